"""A fit does not depend on how its columns are stored, nor on rows that have no weight."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import heapbayes as hb

rng = np.random.default_rng(0)
N = 500
DATA = pd.DataFrame(
    {
        "age": rng.integers(16, 50, N),
        "x": rng.integers(-16, 16, N) / 8,
        "k": rng.integers(1, 4, N),
        "flag": rng.random(N) < 0.5,
        "region": rng.choice(["east", "north", "west"], N),
        "arm": rng.integers(2, size=N),
        "psu": np.arange(N) % 50,
    }
)
DATA["y"] = np.minimum(rng.exponential(3 / np.exp(0.4 * DATA.x)), 6).astype(int)
DATA["weeks"] = DATA.y + 1 + DATA.index % 7 / 8
DATA["took_up"] = DATA.arm * (rng.random(N) < 0.8)
DATA["first"] = rng.integers(6, size=N)
DATA["last"] = DATA["first"] + DATA.y
DATA["unit"], DATA["time"] = np.divmod(DATA.index, 2)
TERMS = "age + I(age^2) + x:flag + C(k) + region"
MODELS = {
    "hazard": lambda d: hb.HeapedHazard(f"y ~ {TERMS}", d, frailty=None, cluster="psu"),
    "ordinal": lambda d: hb.HeapedOrdinal(f"y ~ {TERMS}", d, treatment="arm"),
    "spells": lambda d: hb.HeapedSpells(
        f"~ {TERMS}", d, begin="first", end="last", window=(0, 11), flat=[(1, 12)]
    ),
    "panel": lambda d: hb.IntervalPanel(f"y ~ {TERMS}", d, unit="unit", time="time", cuts=range(6)),
    "instrumented": lambda d: hb.InstrumentedDuration(
        "weeks ~ I(age^2) + region", d, treatment="took_up", instrument="arm", censor=6.5
    ),
}
WHOLE = ["int8", "uint8", "int64", "Int16", "float32", "Float64", "int8[pyarrow]", object]
TEXT = ["str", "string", "string[pyarrow]", object, "category", pd.ArrowDtype(pa.large_string())]
STORAGE = {
    **dict.fromkeys(("age", "k", "y", "arm", "psu", "first"), (*WHOLE, pd.SparseDtype(int))),
    "x": [
        "float16",
        "float32",
        "Float32",
        "double[pyarrow]",
        object,
        pd.ArrowDtype(pa.decimal128(9, 3)),
    ],
    "flag": ["bool", "boolean", "bool[pyarrow]", "int8"],
    "region": [*TEXT, pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))],
}
INDEXES = [
    pd.RangeIndex(N),
    [7] * N,
    [f"p{i}" for i in range(N)],
    pd.MultiIndex.from_frame(DATA[["k", "psu"]]),
]
storage = st.fixed_dictionaries({name: st.sampled_from(kinds) for name, kinds in STORAGE.items()})
pytestmark = pytest.mark.filterwarnings("ignore:.*not uniform", "ignore:.*[Bb]egins")


@pytest.fixture(scope="module", params=MODELS)
def reference(request):
    return MODELS[request.param], MODELS[request.param](DATA).fit()


@settings(max_examples=8)
@given(storage, storage, st.integers(0, 100), st.sampled_from(range(len(INDEXES))))
def test_storage_row_order_and_index_change_nothing(
    tmp_path_factory, reference, own, new, seed, index
):
    build, expected = reference
    # An Arrow dictionary lists its levels as they first occur, so it is made before shuffling.
    data = DATA.sort_values("region").astype(own).sample(frac=1, random_state=seed)
    fit = build(data.set_axis(INDEXES[index]).rename_axis([None] * (1 + (index == 3)))).fit()
    gaps = np.abs(fit.params.to_numpy() - expected.params) / expected.std_errors
    # The rank equations are step functions, and have a small set of roots.
    assert gaps.max() < (0.05 if "effect" in fit.params else 1e-4)
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    fit.save(path)
    loaded = hb.load(path)
    pd.testing.assert_series_equal(loaded.params, fit.params)
    if not isinstance(fit.model, hb.IntervalPanel):
        wanted = fit.predict(DATA[:2]).estimate
        for result in (fit, loaded):
            np.testing.assert_allclose(result.predict(DATA[:2].astype(new)).estimate, wanted)


def test_new_data_take_the_fitted_types():
    data = DATA.astype({"k": "category"}).assign(code=DATA.psu.mod(3).astype("string"))
    fit = hb.HeapedHazard("y ~ x + k + code + I(region == 'west')", data, frailty=None).fit()
    assert "beta[code[T.2]]" in fit.params
    expected = fit.predict(data[:1]).estimate
    row = data.iloc[0]
    for new in (
        row.to_frame().T,
        pd.DataFrame([row.to_dict()]).astype({"k": float, "code": int}),
        pd.DataFrame([row.astype(str).to_dict()]),
        pd.DataFrame([row.to_dict() | {"x": Decimal(row.x)}]),
    ):
        np.testing.assert_allclose(fit.predict(new).estimate, expected)
    for change, message in (
        ({"k": 2.5}, "'k'.*not seen.*\n.*1, 2, 3"),
        ({"region": "West"}, "'region'.*not seen"),
        ({"x": "high"}, "'x'.*not numeric"),
    ):
        with pytest.raises(hb.DataError, match=message):
            fit.predict(data[:1].assign(**change))


@pytest.mark.parametrize(
    "levels", [list("gfedcba"), [6, 5, 4, 3, 2, 1, 0], [3, 1, 2, 9, 8, 7, 0], np.linspace(-1, 1, 7)]
)
def test_an_ordered_outcome_keeps_its_declared_order(levels, tmp_path):
    data = DATA.assign(y=pd.Categorical.from_codes(DATA.y, levels, ordered=True))
    fit = hb.HeapedOrdinal("y ~ x", data).fit()
    pd.testing.assert_series_equal(fit.params, hb.HeapedOrdinal("y ~ x", DATA).fit().params)
    fit.save(tmp_path / "fit.nc")
    assert hb.load(tmp_path / "fit.nc").model.loglike(fit.params) == pytest.approx(fit.loglike)


def with_outsiders():
    """Twenty more clusters, whose rows are out of range, of new levels, or blank."""
    inside = DATA.assign(w=1 + DATA.k / 2, n=DATA.k)
    outside = inside[:100].assign(
        w=0.0, y=998, age=99, region="abroad", psu=100 + np.arange(100) % 20
    )
    outside.loc[:9, ["y", "x", "region"]] = None
    return inside, pd.concat([outside[:50], inside, outside[50:]], ignore_index=True)


@pytest.mark.parametrize("counts", [None, "n"])
def test_rows_of_weight_zero_change_nothing_but_the_design(counts, tmp_path):
    options = {"weights": "w", "cluster": "psu", "frailty": None, "counts": counts}
    inside, whole = with_outsiders()
    alone, fit = (
        hb.HeapedHazard("y ~ bs(age, df=4) + center(x) + region", data, **options).fit()
        for data in (inside, whole)
    )
    pd.testing.assert_series_equal(fit.params, alone.params)
    assert (fit.nobs, fit.model.censor) == (alone.nobs, 6)
    assert fit.loglike == pytest.approx(alone.loglike)
    np.testing.assert_allclose(fit.std_errors, alone.std_errors * np.sqrt(70 / 69 * 49 / 50))
    np.testing.assert_allclose(fit.marginal_effects().estimate, alone.marginal_effects().estimate)
    assert "50 clusters, of 70 in the design" in str(fit)
    assert len(fit.jackknife(70).replicates) == 70

    fit.save(tmp_path / "fit.nc")
    for again in (hb.load(tmp_path / "fit.nc").model, fit.model.without_heaping()):
        pd.testing.assert_series_equal(again.fit().std_errors, fit.std_errors)
    new = fit.model.simulate(fit.params, seed=0)
    assert new.psu.nunique() == 70
    with pytest.warns(UserWarning, match="imputations know"):
        imputed = fit.impute(2, seed=0)
    assert imputed.index.equals(whole.index.repeat(whole.n if counts else 1))


def test_clusters_without_weight_pass_no_guard():
    def fit(clusters):
        data = DATA.assign(w=1.0 * (DATA.psu < clusters))
        return hb.HeapedHazard("y ~ x", data, weights="w", cluster="psu", frailty=None).fit()

    with pytest.raises(hb.DataError, match="single cluster"):
        fit(1)
    with pytest.warns(UserWarning, match="only 12 clusters"):
        fit(12)


def test_a_labelled_factor_shows_its_labels_and_answers_to_its_codes(tmp_path):
    data = DATA.astype({"k": float})
    plain = hb.HeapedHazard("y ~ C(k) * x", data, frailty=None).fit()
    data.attrs["value_labels"] = {"k": {1: "North", 2: "South", 3: "East"}}
    model = hb.HeapedHazard("y ~ C(k) * x", data, frailty=None)
    fit = model.fit()
    fit.save(tmp_path / "fit.nc", data=False)
    words, code = "beta[C(k)[T.South]:x]", "beta[C(k)[T.2.0]:x]"
    assert model.labels == list(plain.params.index)
    for result in (fit, hb.load(tmp_path / "fit.nc")):
        assert words in list(result.params.index)
        assert "T.East" in str(result) and "T.3.0" not in str(result)
        for name in (words, code):
            assert name in result.params
            assert result.params[name] == result.params.loc[name] == plain.params[code]
            assert result.std_errors[[name]].iloc[0] == plain.std_errors[code]
            assert result.summary().loc[name, "lower"] == plain.conf_int().lower[code]
            assert result.conf_int().upper[name] == plain.conf_int().upper[code]
            assert result.cov.loc[name, name] == plain.cov.loc[code, code]
            assert hb.compare(result).mle[name] == plain.params[code]
    assert list(fit.params[model.labels]) == list(plain.params)
    assert model.loglike(plain.params) == model.loglike(fit.params) == pytest.approx(fit.loglike)
    assert "k: South vs North" in set(fit.marginal_effects().variable)
    assert any(
        "South" in tick.get_text() for tick in fit.plot("estimates").axes[0].get_yticklabels()
    )
    assert pickle.loads(pickle.dumps(fit.params))[words] == fit.params[words]


def test_instrumented_durations_have_outsiders_too(tmp_path):
    roles = {"treatment": "took_up", "instrument": "arm", "weights": "w", "cluster": "psu"}
    alone, fit = (
        hb.InstrumentedDuration("weeks ~ x + region", data, censor=6.5, **roles).fit()
        for data in with_outsiders()
    )
    pd.testing.assert_series_equal(fit.params, alone.params)
    assert fit.nobs == N
    np.testing.assert_allclose(fit.std_errors, alone.std_errors, rtol=0.02)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(
        hb.load(tmp_path / "fit.nc").model.fit().std_errors, fit.std_errors
    )
