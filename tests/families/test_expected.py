"""`expected` and `analyse`, on simulated data."""

import math
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf

import heapbayes as hb

pytestmark = pytest.mark.filterwarnings(
    "ignore:The top is open", "ignore:Dropped", "ignore:The frailty", "ignore:.*of the censoring"
)


def counts_data(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 2, n)
    z = rng.normal(size=n).round(1)
    true = np.exp(rng.normal(2.4 + 0.3 * x, 0.4)).round().clip(1, 40).astype(int)
    rounds = rng.random(n) < 1 / (1 + np.exp(-z))
    y = np.where(rounds & (true > 2), 5 * np.round(true / 5), true).astype(int)
    return pd.DataFrame({"y": y, "true": true, "x": x, "z": z, "note": "text"})


def fitted(data, formula="y ~ x", kind=hb.HeapedOrdinal, **options):
    options = {"heaping": hb.Grids([5], drift=False), "baseline": hb.Smooth(5)} | options
    return kind(formula, data, **options).fit()


@pytest.fixture(scope="module")
def data():
    return counts_data()


@pytest.fixture(scope="module")
def fit(data):
    return fitted(data)


def bayes_rule(fit, data, f, rounding_probability, event=None):
    """By enumeration, from the predicted true distribution and rounding to the nearest five."""
    predicted = fit.predict(data).pivot(index="row", columns="value", values="estimate")
    values = predicted.columns.to_numpy()
    nearest = 5 * np.round(values / 5)
    nearest = np.where(nearest < values[0], values, nearest)
    expected = []
    for i, mass in enumerate(predicted.to_numpy()):
        gives = np.equal if event is None or event[i] else np.greater_equal
        report = data.y.iloc[i]
        p = rounding_probability[i]
        joint = mass * (p * gives(nearest, report) + (1 - p) * gives(values, report))
        expected.append(joint @ f(values) / joint.sum())
    return np.array(expected)


def test_expected_is_bayes_rule(data):
    fit = fitted(data, rounding="~ z", maximum=40)
    rows = data.head(150)
    # At a value next to a heap, P(report) / P(true) is the probability of not rounding.
    at_14 = [fit.predict(rows, kind).query("value == 14").estimate for kind in ("reported", "true")]
    rounds = 1 - at_14[0].to_numpy() / at_14[1].to_numpy()
    assert np.ptp(rounds) > 0.5
    for f in (np.log, lambda value: value >= 15):
        expected = fit.expected(f).head(150).to_numpy()
        assert expected == pytest.approx(bayes_rule(fit, rows, f, rounds), abs=1e-9)


def test_expected_of_censored_records_is_bayes_rule(data):
    limit = np.random.default_rng(1).integers(5, 40, len(data))
    censored = data.assign(y=np.minimum(data.y, limit), ended=data.y < limit)
    fit = fitted(censored, kind=hb.HeapedHazard, event="ended", censored="at_least", censor=28)
    rows = censored.query("y < 28").head(150)
    at_14 = [fit.predict(rows, kind).query("value == 14").estimate for kind in ("reported", "true")]
    rounds = 1 - at_14[0].to_numpy() / at_14[1].to_numpy()
    with pytest.warns(UserWarning, match="The top is open"):
        expected = fit.expected()
    by_hand = bayes_rule(fit, rows, np.asarray, rounds, rows.ended.to_numpy())
    assert not rows.ended.all()
    assert expected[rows.index].to_numpy() == pytest.approx(by_hand, abs=1e-8)
    far_above = censored.y > 32
    assert expected[far_above].tolist() == pytest.approx(censored.y[far_above].tolist())


@pytest.mark.filterwarnings("ignore::heapbayes.MisfitWarning")
@pytest.mark.parametrize("options", [{}, {"separate": "x"}, {"formula": "y ~ z + (1 | g)"}])
def test_the_mean_of_expected_is_the_corrected_figure(data, options):
    data = data.assign(g=data.index % 6, w=1 + data.x)
    fit = fitted(data, **{"formula": "y ~ z", "weights": "w"} | options)
    share = np.average(fit.expected(lambda value: value >= 15), weights=data.w)
    assert share == pytest.approx(fit.share(at_least=15).estimate.item(), abs=1e-9)
    assert np.average(fit.expected(), weights=data.w) == pytest.approx(fit.mean().estimate.item())


def test_expected_recovers_a_jump_that_reports_and_imputations_lose():
    rng = np.random.default_rng(0)
    n = 40_000
    age = rng.normal(60, 12, n).round().clip(20, 99)
    report = np.where(rng.random(n) < 0.6, 5 * np.round(age / 5), age)
    y = 1.0 * (age >= 65) + 0.02 * age + rng.normal(0, 1, n)
    data = pd.DataFrame({"age": report, "y": y})
    fit = hb.correct("age", data, heaping=hb.Preference([5]))
    near = data.age.between(53, 77)

    terms = data.assign(
        past=fit.expected(lambda age: age >= 65),
        age=fit.expected(),
        since=fit.expected(lambda age: np.maximum(age - 65, 0)),
    )
    corrected = smf.ols("y ~ past + age + since", terms[near]).fit()
    error = corrected.bse["past"]
    assert corrected.params["past"] == pytest.approx(1, abs=3 * error)

    def on_values(table):
        table = table.assign(past=1 * (table.age >= 65), since=np.maximum(table.age - 65, 0))
        return smf.ols("y ~ past + age + since", table[near]).fit()

    assert on_values(data).params["past"] < 1 - 5 * error
    with pytest.warns(UserWarning, match=r"'age' is a regressor.*Use expected\(\)"):
        assert fit.analyse(on_values, 3, seed=0).estimate["past"] < 1 - 5 * error
    with pytest.warns(UserWarning, match=r"lose any jump.*use expected\(\)"):
        fit.impute(1, seed=0)


def test_a_threshold_on_a_measurement_splits_its_recorded_value(data):
    fit = fitted(data, continuous=True)
    share = fit.expected(lambda value: value < 10).mean()
    at_10 = fit.corrected().set_index("value").estimate[10]
    assert share == pytest.approx(fit.share(below=10).estimate.item(), abs=0.0025 * at_10)
    assert share > fitted(data).share(below=10).estimate.item() + at_10 / 3


def test_among_classes_unmoved_reports_stay_exact():
    rng = np.random.default_rng(0)
    true = rng.lognormal(7, 0.6, 2000).astype(int)
    data = pd.DataFrame({"y": np.where(rng.random(2000) < 0.5, true.round(-2), true)})
    fit = hb.correct("y", data, heaping=hb.Preference([100]))
    expected = fit.expected()
    is_exact = data.y % 100 != 0
    assert expected[is_exact].to_numpy() == pytest.approx(data.y[is_exact].to_numpy())
    assert expected.mean() == pytest.approx(fit.mean().estimate.item())
    share = fit.expected(lambda value: value >= 1010).mean()
    assert share == pytest.approx(fit.share(at_least=1010).estimate.item())


def test_rows_left_out_are_blank_or_absent(data, tmp_path):
    messy = data.assign(w=1.0).set_axis(np.arange(len(data))[::-1] // 2)  # labels repeat
    messy.iloc[:5, 0] = -9
    messy.iloc[5:8, -1] = 0
    messy["x"] = messy.x.mask(np.arange(len(data)) == 8)
    before = messy.copy()
    with pytest.warns(UserWarning, match="Left out for a code"):
        fit = fitted(messy, weights="w", recode={-9: None}, missing="drop")
    expected = fit.expected()
    assert expected.index.equals(messy.index) and expected.iloc[:9].isna().all()
    assert expected.iloc[9:].to_numpy() == pytest.approx(fitted(data[9:]).expected().to_numpy())

    tables = []

    def analysis(table):
        tables.append(table.copy())
        table["true"] = 0
        return smf.ols("y ~ x", table).fit()

    pooled = fit.analyse(analysis, 2, seed=0)
    pd.testing.assert_frame_equal(tables[1].drop(columns="y"), messy.iloc[9:].drop(columns="y"))
    assert "lacks the 9 rows" in " ".join(pooled.facts)
    pd.testing.assert_frame_equal(messy, before)

    fit.save(tmp_path / "fit.nc")
    loaded = hb.load(tmp_path / "fit.nc")
    assert loaded.expected().to_numpy() == pytest.approx(expected.iloc[9:].to_numpy())
    assert loaded.analyse(analysis, 2, seed=0).estimate.tolist() == pytest.approx(pooled.estimate)
    fit.save(tmp_path / "bare.nc", data=False)
    bare = hb.load(tmp_path / "bare.nc")
    for call in (bare.expected, bare.indices, lambda: bare.analyse(analysis)):
        with pytest.raises((hb.DataError, hb.SpecificationError), match="records"):
            call()


def test_counts_are_people(data, fit):
    tallied = data.groupby(["y", "x"]).size().rename("people").reset_index()
    of_counts = fitted(tallied, counts="people")
    by_cell = fit.expected().groupby([data.y, data.x]).first()
    assert of_counts.expected().to_numpy() == pytest.approx(by_cell.to_numpy(), abs=1e-5)
    sizes = of_counts.analyse(lambda table: ([len(table), table.people.sum()], [1, 1]), 2, seed=0)
    assert sizes.estimate.tolist() == [len(data), len(data)]


def test_a_function_of_one_number_will_do(fit):
    assert fit.expected(math.log).tolist() == pytest.approx(fit.expected(np.log).tolist())
    by_if = fit.expected(lambda value: 1 if 10 <= value < 15 else 0)
    assert by_if.mean() == pytest.approx(fit.share(10, 15).estimate.item())


@pytest.mark.parametrize(
    ("f", "message"),
    [
        ("log", "must be a function"),
        (lambda value: value - value.mean(), "depends on the others"),
        (np.mean, "one number for each"),
        (lambda value: np.c_[value, value], "one number for each"),
        (lambda value: np.log(np.abs(value - 14)), "-inf at 14, which may be the true value"),
    ],
)
def test_functions_that_expected_refuses(fit, f, message):
    with pytest.raises(hb.SpecificationError, match=message):
        fit.expected(f)


def test_analyse_is_impute_and_pool_and_finds_the_true_regression(data, fit):
    def regression(table):
        return smf.ols("np.log(y) ~ x", table).fit()

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pooled = fit.analyse(regression, 4, seed=1)
    with pytest.warns(UserWarning, match="imputations know"):
        draws = fit.impute(4, seed=1)
    by_hand = hb.pool([regression(data.assign(y=draws[k])) for k in draws])
    pd.testing.assert_frame_equal(pd.DataFrame(pooled), pd.DataFrame(by_hand))
    on_truth = regression(data.assign(y=data.true)).params
    assert ((pooled.estimate - on_truth).abs() < pooled.std_error).all()
    with pytest.warns(UserWarning, match="uses 'z', which the model's formula lacks"):
        fit.analyse(lambda table: smf.ols("y ~ C(x) + I(z ** 2)", table).fit(), 2, seed=1)


@pytest.mark.parametrize("form", ["file", "polars"])
def test_analyse_reads_the_other_columns_of_any_data(data, form, tmp_path):
    data.to_csv(tmp_path / "d.csv", index=False)
    fit = fitted(tmp_path / "d.csv" if form == "file" else pl.read_csv(tmp_path / "d.csv"))

    def distance(table):
        assert table.note.eq("text").all()
        return (table.y - table.true).abs().max(), 1.0

    assert fit.analyse(distance, 2, seed=0).estimate.item() <= 4


@pytest.mark.parametrize(("convention", "at_top"), [("at_least", 28), ("beyond", 27)])
def test_analyse_completes_censored_records(data, convention, at_top):
    ended = (data.index % 3 != 0) | (data.y < 12)
    censored = data.assign(y=data.y.where(ended, 11), ended=ended)
    fit = fitted(censored, kind=hb.HeapedHazard, event="ended", censored=convention, censor=28)
    tables = []

    def analysis(table):
        tables.append(table)
        return table.y.mean(), 1.0

    pooled = fit.analyse(analysis, 2, seed=0)
    table = tables[0]
    assert table.ended[ended].all() and table.ended[~ended].mean() > 0.8
    assert set(table.y[~table.ended]) == {at_top}
    assert table.y[~ended].mean() > 15
    assert table.y[censored.y > 32].equals(censored.y[censored.y > 32])
    assert "The top is open" in " ".join(pooled.notes)


@pytest.mark.parametrize(
    ("f", "m", "message"),
    [
        ("y ~ x", 2, "must be a function of a table"),
        (lambda table: smf.ols("y ~ x", table), 2, r"Add \.fit\(\)"),
        (lambda table: table.y.mean(), 2, "or a pair"),
        (len, 1, "2 or more"),
    ],
)
def test_analyses_that_are_refused(fit, f, m, message):
    with pytest.raises(hb.SpecificationError, match=message):
        fit.analyse(f, m, seed=0)


def test_a_posterior_averages_over_its_draws(neonatal_posterior):
    posterior = neonatal_posterior
    births = hb.datasets.neonatal().births
    expected = posterior.expected(lambda days: days < 5)
    share = posterior.share(below=5).iloc[0]
    # It averages 100 draws, and their spread is part of the standard error.
    tolerance = 3 * share.std_error / np.sqrt(100)
    assert np.average(expected, weights=births) == pytest.approx(share.estimate, abs=tolerance)
    assert expected.equals(posterior.expected(lambda days: days < 5))
    reported, corrected = posterior.indices().loc["digit_preference"]
    assert 0 < corrected != reported
    pooled = posterior.analyse(lambda table: ((table.days < 5).mean(), 0.0), 5, seed=0)
    assert pooled.estimate.item() == pytest.approx(share.estimate, abs=3 * share.std_error)
