"""What the user typed is what gets fitted, saved and predicted."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import heapbayes as hb
from heapbayes.formula import safety

rng = np.random.default_rng(0)
N = 600
DATA = pd.DataFrame(
    {
        "age": rng.integers(16, 50, N),
        "x": rng.normal(size=N).round(2),
        "k": rng.integers(1, 4, N),
        "flag": rng.random(N) < 0.5,
        "region": rng.choice(["east", "north", "west"], N),
        "income": rng.integers(20_000, 90_000, N),
    }
)
DATA["y"] = np.minimum(rng.exponential(3 / np.exp(0.03 * (DATA.age - 30) + 0.4 * DATA.x)), 6) // 1
DATA = DATA.assign(
    band=pd.cut(DATA.age, [0, 25, 35, 60]),
    wave=pd.to_datetime("2020-01-01") + pd.to_timedelta(DATA.k * 400, "D"),
    pair=list(zip(DATA.flag, DATA.k > 1, strict=True)),
    **{"class": DATA.k, "net pay": DATA.income / 1000},
)


def model(terms, data=DATA, **options):
    return hb.HeapedHazard(f"y ~ {terms}", data, frailty=None, **options)


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(age^2)", DATA.age**2),
        ("I(age^2 / 100 + x)", DATA.age**2 / 100 + DATA.x),
        ("I((age + x)^2)", (DATA.age + DATA.x) ** 2),
        ("I(-x^2)", -(DATA.x**2)),
        ("log(age^-1)", -np.log(DATA.age)),
        ("{2^k}", 2**DATA.k),
        ("I(income**4 / 1e18)", (DATA.income / 1.0) ** 4 / 1e18),
        ("np.power(income, 5)", (DATA.income / 1.0) ** 5),
        ("I(flag + (age > 30))", DATA.flag * 1 + (DATA.age > 30)),
        ("I(flag - (age > 30))", DATA.flag * 1 - (DATA.age > 30)),
        ("I(flag ^ (age > 30))", (DATA.flag != (DATA.age > 30)) * 1),
        ("I(~flag & (k == 2))", (~DATA.flag & (DATA.k == 2)) * 1),
        ("I(k & 1)", DATA.k % 2),
        ("I(`class` * `net pay`)", DATA.k * DATA.income / 1000),
        ("I((region == 'a^b') + x)", DATA.x),
        ("I(wave.dt.year)", DATA.wave.dt.year),
    ],
)
@pytest.mark.filterwarnings("ignore:This model can be fitted", "ignore:Covariates of zero")
def test_arithmetic_is_that_of_the_blackboard(term, by_hand):
    small = DATA.astype({"age": "int8", "k": "uint8", "income": "int32", "x": "float32"})
    expected = model("own", DATA.assign(own=by_hand)).fit().params.iloc[0]
    for data in (DATA, small):
        assert model(term, data).fit().params.iloc[0] == pytest.approx(expected, rel=1e-6)


def test_labels_are_as_typed():
    labels = model("I(age^2) + I(x**2) + C(age // 20) + center(`net pay`) + C(`class`)").labels
    assert labels[:7] == [
        "beta[I(age ^ 2)]",
        "beta[I(x ** 2)]",
        "beta[C(age // 20)[T.1]]",
        "beta[C(age // 20)[T.2]]",
        "beta[center(`net pay`)]",
        "beta[C(`class`)[T.2]]",
        "beta[C(`class`)[T.3]]",
    ]


def test_single_precision_keeps_a_threshold():
    data = DATA.assign(x=DATA.x.round(1))
    single = model("I(x >= 0.7)", data.astype({"x": "float32"})).fit()
    assert single.loglike == pytest.approx(model("I(x >= 0.7)", data).fit().loglike)


USES = {
    "C": ["C(k)", "C(wave)", "C(age // 10)", "C(k, levels=[3, 1, 2])", "C(k):x", "band", "pair"],
    "I": ["I(age^2)", "I(age - age.mean())", "I((x - x.median()) / x.std())", "I(x * 2**0.5)"],
    "Q": ["Q('net pay')", "center(Q('net pay'))"],
    "poly": ["poly(age, 3)", "poly(age, 2, raw=True)"],
    "bs": ["bs(age, df=4)", "bs(age, knots=[25, 35], degree=1)", "bs(`net pay`, df=3):flag"],
    "cr": ["cr(age, df=4)", "cr(age, df=3, constraints='center')", "cr(x, df=3):age"],
    "cc": ["cc(age, df=3)"],
    "np.minimum": ["np.minimum(age, 30)"],
    "np.maximum": ["np.maximum(age, age.quantile(0.3))"],
    "np.where": ["np.where(age > 30, x, 0)", "np.where(k.isin([1, 2]), 'low', 'high')"],
    "np.clip": ["np.clip(x, -1, 1)", "I(x.clip(x.min() + 1, x.max() - 1))"],
    "np.sign": ["np.sign(x)", "I(age.between(20, 30))"],
    "pd.cut": [
        "pd.cut(age, [0, 25, 35, np.inf])",
        "pd.cut(x, 3)",
        "C(pd.cut(age, 3, right=False), Sum)",
    ],
    "pd.qcut": ["pd.qcut(age, 4)"],
    **{name: [f"I(x - {name}(x))"] for name in safety.FUNCTIONS if name[3:] in safety.METHODS[:5]},
    **{
        name: [f"C(region, {name})", f"C(k, {name}())"]
        for name in safety.FUNCTIONS
        if name.startswith("contr.") or name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")
    },
}
TERMS = [term for name in safety.FUNCTIONS for term in USES.get(name, [f"{name}(age / 7)"])]


def saves_and_loads(terms, folder):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "This model can be fitted")
        fit = model(terms, flat=[(0, 5)]).fit()
    # Few rows, so that a transform that learnt afresh would come out otherwise.
    expected = fit.predict(DATA[:20]).query("row < 3").estimate.to_numpy()
    np.testing.assert_allclose(fit.predict(DATA[:3]).estimate, expected)
    for with_data in (True, False):
        fit.save(folder / "fit.nc", data=with_data)
        loaded = hb.load(folder / "fit.nc")
        pd.testing.assert_series_equal(loaded.params, fit.params)
        np.testing.assert_allclose(loaded.predict(DATA[:3]).estimate, expected)
        if with_data:
            assert loaded.model.loglike(loaded.params) == pytest.approx(fit.loglike)


@pytest.mark.parametrize("term", TERMS)
def test_every_listed_function_is_saved_with_what_it_learnt(term, tmp_path):
    saves_and_loads(term, tmp_path)


@settings(max_examples=20)
@given(st.sampled_from(TERMS), st.sampled_from(["+", ":", "*"]), st.sampled_from(TERMS))
@pytest.mark.long
def test_whatever_fits_can_be_saved(tmp_path_factory, first, operator, second):
    try:
        model(f"{first} {operator} {second}", flat=[(0, 5)]).fit()
    except hb.DataError:  # collinear or separated
        return
    saves_and_loads(f"{first} {operator} {second}", tmp_path_factory.mktemp("fit"))


def test_a_formula_that_cannot_be_saved_says_so_before_the_fit():
    with pytest.warns(UserWarning, match="cannot be saved.*np.tanh"):
        model("np.tanh(x)")


def test_a_mean_in_a_term_is_the_fitted_one():
    ours, centred = (model(term).fit() for term in ("I(age - age.mean())", "center(age)"))
    for table in (lambda f: f.predict(pd.DataFrame({"age": [48]})), lambda f: f.marginal_effects()):
        np.testing.assert_allclose(table(ours).estimate, table(centred).estimate)


@pytest.mark.parametrize(
    "term", ["I(age.rank())", "I(x.cumsum())", "I(x - x.groupby(k).transform('mean'))"]
)
@pytest.mark.filterwarnings("ignore:This model can be fitted")
def test_a_term_that_needs_the_other_rows_is_refused_for_new_ones(term):
    fit = model(term).fit()
    assert fit.model.without_heaping().fit().loglike == pytest.approx(fit.loglike)
    for call in (
        lambda: fit.predict(DATA[:5]),
        fit.marginal_effects,
        lambda: model(term, counts="k"),
    ):
        with pytest.raises(hb.SpecificationError, match=r"depends on the other rows.*center\(\)"):
            call()


@pytest.mark.parametrize(
    "term",
    [
        *("center(age)", "scale(x)", "standardize(x)", "poly(age, 2)", "bs(x, df=5)"),
        *("cr(age, df=3, constraints='center')", "I(x - x.median())", "pd.qcut(age, 3)"),
    ],
)
def test_counts_are_repeated_rows_in_every_transform(term):
    data = DATA.assign(n=np.where(DATA.age > 35, 6, 1) * DATA.k)
    counted = model(term, data, counts="n").fit()
    pd.testing.assert_series_equal(
        counted.params, model(term, data.loc[data.index.repeat(data.n)]).fit().params
    )


@pytest.mark.parametrize(
    "terms",
    ["age + I(age >= 30)", "np.floor(age / 10)", "I(age // 7)", "pd.cut(age, [0, 25, 35, 60])"],
)
def test_the_effect_across_a_jump_is_that_of_one_more(terms):
    fit = model(terms).fit()
    before, after = (
        fit.predict(DATA[["age"]] + more).groupby("value").estimate.mean() for more in (0, 1)
    )
    table = fit.marginal_effects()
    np.testing.assert_allclose(table.estimate, after - before, atol=1e-9)
    assert "jumps in age" in str(table)


def test_a_step_stays_within_the_range_of_a_spline_or_of_levels():
    for terms in ("bs(age, df=4) + I(age >= 30)", "C(age // 10)"):
        table = model(terms).fit().marginal_effects()
        assert set(table.variable) == {"age"}
        assert 0 < table.estimate[0] < 0.02


def test_a_variable_is_not_taken_for_one_whose_name_it_begins():
    data = DATA.assign(age_group=DATA.k)
    ours = model("age + C(age_group)", data).fit().marginal_effects()
    assert list(ours.variable.unique()) == ["age", "age_group: 2 vs 1", "age_group: 3 vs 1"]
    np.testing.assert_allclose(ours.estimate, model("age + C(k)").fit().marginal_effects().estimate)


@pytest.mark.parametrize(
    ("terms", "count"),
    [
        ("C(a, Sum) * C(b, Sum)", "1,295"),
        ("C(a + 0):C(b, Helmert)", "1,295"),
        ("bs(x, df=40) * poly(z, 30)", "1,200"),
        ("poly(x, 10**7)", "10,000,000"),
        ("C(a):bs(x, df=20) + C(b):bs(z, df=20)", "1,440"),
    ],
)
def test_the_size_guard_counts_real_columns(terms, count):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.integers(36, size=(3000, 3)), columns=["y", "a", "b"])
    with pytest.raises(hb.DataError, match="limits are") as refusal:
        model(terms, data.assign(x=rng.normal(size=3000), z=rng.normal(size=3000)))
    made = int(str(refusal.value).split(" columns")[0].split()[-1].replace(",", ""))
    assert 0 <= int(count.replace(",", "")) - made <= 1


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(age + x + k)**(20)", "far too many interactions"),
        ("(age + x + k)^((20))", "far too many interactions"),
        ("((age + x + k)**20 + (age + x)**30)**50", "far too many interactions"),
        ("math.log(age)", "only the modules np and pd"),
        ("lg(age)", "calls 'lg'.*Did you mean 'log'"),
        ("C(class)", "backticks"),
        ("I(" + "+".join(["age"] * 2000) + ")", "too long"),
        ("I(region * 2)", "holds text"),
        ("I(age.mean())", "one value for each row"),
        ("pd.cut(age, [20, 30, 60])", "in no level"),
        ("C(region, Treatment('south'))", "south"),
        ("C(region, 3)", "contrasts"),
        ("bs(region, df=4)", "cannot be evaluated"),
        ("I(k[1000])", "cannot be evaluated"),
    ],
)
def test_a_message_names_the_true_cause(terms, message):
    with pytest.raises((hb.SpecificationError, hb.DataError), match=message):
        model(terms)


@pytest.mark.filterwarnings("ignore:Covariates of zero")
def test_near_collinearity_is_not_separation():
    data = DATA.assign(year=2015 + DATA.age % 5)
    centred = model("I(year - 2017) + I((year - 2017)**2)", data).fit()
    raw = model("year + I(year**2)", data).fit()
    assert raw.params.iloc[1] == pytest.approx(centred.params.iloc[1], rel=1e-3)
    assert raw.std_errors.iloc[1] == pytest.approx(centred.std_errors.iloc[1], rel=1e-3)
    with pytest.raises(hb.DataError, match="nearly collinear.*centre"):
        model("year + I(year**2)", data.assign(year=data.year + 20_000)).fit()


def test_a_remedy_names_an_argument_that_the_call_has():
    with pytest.raises(hb.DataError, match="leave those rows out"):
        model("x").fit().predict(pd.DataFrame({"x": [np.nan]}))
    spells = pd.DataFrame({"a": [0, 1, 2], "b": [3, 3, 4]})
    with pytest.raises(hb.SpecificationError, match="widen window="):
        hb.HeapedSpells("~ 1", spells, begin="a", end="b", window=(0, 5), flat=[(1, 9)])
    with pytest.raises(hb.SpecificationError, match="limit is 500"):
        hb.Smooth(501)
    assert len(model("x").simulate(model("x").fit().params, seed=2**70)) == N


@pytest.mark.parametrize("name", ["Sum", "µg", "ﬁ"])
def test_a_column_may_be_named_like_a_contrast_or_hold_a_letter_that_python_respells(name):
    renamed = model(f"log({name})", DATA.rename(columns={"age": name}))
    assert renamed.fit().loglike == pytest.approx(model("log(age)").fit().loglike)


def test_levels_of_mixed_types_or_single_precision_are_found_again():
    third = DATA.age % 3
    data = DATA.assign(m=third.astype(object).replace({2: "many"}), h=(third / 10).astype("f4"))
    assert set(model("m", data).fit().marginal_effects().variable) == {"m: 1 vs 0", "m: many vs 0"}
    fit = model("C(h)", data).fit()
    wide, narrow = (fit.predict(pd.DataFrame({"h": [0.1]}, dtype=kind)) for kind in ("f8", "f4"))
    pd.testing.assert_frame_equal(wide, narrow)


def test_truth_values_among_objects_are_a_factor():
    assert model("f", DATA.assign(f=(DATA.age > 30).astype(object))).labels[0] == "beta[f[T.True]]"


def test_a_factor_of_one_level_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="'c' has one level"):
        model("age + c", DATA.assign(c="a"))
