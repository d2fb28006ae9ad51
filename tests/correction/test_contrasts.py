"""Contrasts, trends, several quantiles and any statistic, against the textbook's formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.genmod.families import Poisson

import heapbayes as hb

pytestmark = pytest.mark.filterwarnings("ignore::heapbayes.MisfitWarning")


@pytest.fixture(scope="module")
def survey():
    """Every cluster holds all groups, so that their figures are correlated."""
    rng = np.random.default_rng(0)
    cluster = np.arange(60).repeat(48)
    year = rng.choice([2000, 2004, 2012], len(cluster))
    sex = rng.choice(["f", "m"], len(cluster))
    level = 2 + 0.01 * (year - 2000) + 0.1 * (sex == "m") + rng.normal(0, 0.3, 60)[cluster]
    columns = {"y": rng.poisson(np.exp(level)), "year": year, "sex": sex, "psu": cluster}
    return pd.DataFrame(columns).assign(w=rng.gamma(4, 1, len(cluster)))


@pytest.fixture(scope="module")
def unrounded(survey):
    """Without rounding, every corrected figure is the reported one, whose errors are known."""
    options = {"baseline": hb.Smooth(4), "weights": "w", "cluster": "psu"}
    return hb.HeapedOrdinal("y ~ 1", survey, **options, maximum=int(survey.y.max())).fit()


def regression(formula, survey):
    options = {"groups": survey.psu, "use_correction": False}
    fit = smf.wls(formula, survey, weights=survey.w).fit(cov_type="cluster", cov_kwds=options)
    return fit.params, fit.bse * np.sqrt(60 / 59)


def test_a_difference_of_means_is_a_regression_with_clustered_errors(unrounded, survey):
    table = unrounded.mean(by="year")
    contrast = table.contrast()
    estimates, errors = regression("y ~ C(year)", survey)
    assert list(contrast.columns) == [
        "reported",
        "estimate",
        "std_error",
        "lower",
        "upper",
        "pvalue",
    ]
    assert contrast.index.tolist() == [2004, 2012]
    np.testing.assert_allclose(contrast.estimate, estimates[1:])
    np.testing.assert_allclose(contrast.std_error, errors[1:], rtol=1e-6)
    # Taken as independent, the rows would give a far larger error.
    assert np.hypot(*table.std_error.iloc[:2]) > 1.5 * contrast.std_error.iloc[0]
    p = 2 * stats.t.sf(np.abs(contrast.estimate / contrast.std_error), 60 - 1)
    np.testing.assert_allclose(contrast.pvalue, p)


def test_a_difference_in_differences_is_an_interaction(unrounded, survey):
    table = unrounded.share(at_least=9, by=["year", "sex"])
    assert table.index.names == ["year", "sex"]
    row = table.contrast(weights=[1, -1, 0, 0, -1, 1]).iloc[0]
    estimates, errors = regression("high ~ C(year) * sex", survey.assign(high=1 * (survey.y >= 9)))
    assert row.estimate == pytest.approx(estimates.iloc[-1])
    assert row.std_error == pytest.approx(errors.iloc[-1], rel=1e-6)
    other = table.contrast((2012, "m"))
    assert other.estimate[2000, "f"] == pytest.approx(
        table.estimate.iloc[0] - table.estimate.iloc[-1]
    )


def test_a_ratio_is_a_poisson_regression(unrounded, survey):
    row = unrounded.mean(by="sex").contrast("f", ratio=True, level=0.9).iloc[0]

    with pytest.warns(UserWarning, match="not fully supported"):
        model = smf.glm("y ~ sex", survey, family=Poisson(), var_weights=survey.w)
        fit = model.fit(
            cov_type="cluster", cov_kwds={"groups": survey.psu, "use_correction": False}
        )
    half_width = stats.norm.ppf(0.95) * fit.bse.iloc[1] * np.sqrt(60 / 59)
    expected = np.exp(fit.params.iloc[1] + np.array([0, -half_width, half_width]))
    np.testing.assert_allclose(row[["estimate", "lower", "upper"]], expected, rtol=1e-6)


def test_a_trend_is_the_line_through_the_rows_of_each_other_group(unrounded):
    table = unrounded.mean(by=["sex", "year"])
    trend = table.trend()
    years = np.array([2000, 2004, 2012])
    assert trend.index.tolist() == ["f", "m"]
    assert trend.estimate["m"] == pytest.approx(np.polyfit(years, table.estimate["m"], 1)[0])
    centred = years - years.mean()
    by_hand = table.contrast(weights=[0, 0, 0, *centred / (centred @ centred)])
    assert trend.std_error["m"] == pytest.approx(by_hand.std_error.item())


def test_the_error_that_rows_share_cancels_in_their_difference():
    data = hb.datasets.smokers().assign(half=lambda frame: frame.index % 2)
    table = hb.correct("cigarettes", data).share(at_least=20, by="half")
    binomial = np.sqrt(2 * 0.25 / (len(data) / 2))
    assert table.std_error.min() > 2 * binomial
    # Where those who rounded truly are is not shared, so it adds to the binomial error.
    assert binomial < table.contrast().std_error.item() < 0.5 * np.hypot(*table.std_error)


def test_several_quantiles_are_the_single_ones(unrounded):
    table = unrounded.quantile([0.1, 0.5, 0.9], by="sex")
    assert table.index.names == ["sex", "q"]
    for q in (0.1, 0.5, 0.9):
        single = pd.DataFrame(unrounded.quantile(q, by="sex"))
        pd.testing.assert_frame_equal(table.xs(q, level="q"), single)
    contrast = table.contrast()
    assert contrast.index.tolist() == [("m", 0.1), ("m", 0.5), ("m", 0.9)]
    np.testing.assert_array_equal(contrast.estimate, table.estimate["m"] - table.estimate["f"])
    quartiles = unrounded.quantile([0.25, 0.75])
    assert quartiles.contrast().estimate.item() == np.ptp(quartiles.estimate)


def test_a_statistic_that_is_the_mean_has_the_means_interval():
    fit = hb.correct("cigarettes", hb.datasets.smokers())
    ours = fit.statistic(lambda values, shares: shares @ values, by="female")
    np.testing.assert_allclose(ours, fit.mean(by="female"), rtol=1e-4)


def pairwise_gini(values, weights):
    differences = weights @ np.abs(values[:, None] - values) @ weights
    return differences / (2 * weights.sum() * (weights @ values))


def test_the_gini_index_is_its_definition_and_its_error_the_jackknifes(unrounded, survey):
    row = unrounded.statistic("gini").iloc[0]
    by_cluster = survey.pivot_table("w", "psu", "y", "sum", fill_value=0)
    values = by_cluster.columns.to_numpy(float)
    totals = by_cluster.sum().to_numpy()
    assert row.estimate == pytest.approx(pairwise_gini(values, totals))
    assert row.reported == pytest.approx(row.estimate)
    without_one = [pairwise_gini(values, totals - weights) for weights in by_cluster.to_numpy()]
    assert row.std_error == pytest.approx(np.sqrt(59) * np.std(without_one), rel=0.05)
    sd = np.sqrt(np.cov(survey.y, aweights=survey.w, ddof=0))
    assert unrounded.statistic("sd").estimate.item() == pytest.approx(sd)


def test_among_classes_a_statistic_still_knows_the_exact_reports():
    rng = np.random.default_rng(0)
    true = rng.lognormal(np.log(2500), 0.5, 1500).round()
    pay = np.where(rng.random(1500) < 0.5, np.maximum((true / 500).round(), 1) * 500, true)
    options = {"heaping": hb.Preference([500]), "baseline": hb.Smooth("auto", axis="log")}
    fit = hb.HeapedOrdinal("pay ~ 1", pd.DataFrame({"pay": pay}), **options).fit()
    assert "classes" in str(fit.model)
    row = fit.statistic("gini").iloc[0]
    assert row.reported == pytest.approx(pairwise_gini(pay, np.ones(1500)))
    assert abs(row.estimate - pairwise_gini(true, np.ones(1500))) < row.std_error / 2


def test_a_statistic_that_jumps_draws_a_warning_and_keeps_an_error():
    fit = hb.correct("cigarettes", hb.datasets.smokers())
    with pytest.warns(UserWarning, match="does not change smoothly"):
        table = fit.statistic(lambda values, shares: values[np.argmax(np.cumsum(shares) >= 0.5)])
    assert table.std_error.item() > 0.2


def test_rates_of_mortality_are_compared_within_each_rate():
    table = hb.child_mortality(hb.datasets.births(8000, seed=1), by="v025")
    contrast = table.contrast("urban")
    by_group = table.estimate.unstack()
    np.testing.assert_allclose(contrast.estimate.unstack().rural, by_group.rural - by_group.urban)
    # No cluster is both urban and rural.
    independent = np.hypot(*table.std_error["under five"])
    assert contrast.std_error["under five"].item() == pytest.approx(independent, rel=0.02)
    np.testing.assert_allclose(table.contrast(weights=[1, -1]).estimate, contrast.estimate)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.mean().contrast(), "a row for each group"),
        (lambda fit: fit.corrected(by="sex").contrast(), "a row for each group"),
        (lambda fit: pickle.loads(pickle.dumps(fit.mean(by="sex"))).trend(), "a copy"),
        (lambda fit: fit.mean(by="sex").contrast("x"), "no row of this table.*f, m"),
        (lambda fit: fit.mean(by="sex").contrast(weights=[1, -1, 0]), "3 numbers.*2 groups"),
        (lambda fit: fit.mean(by="sex").contrast(weights="ab"), "a number for each row"),
        (lambda fit: fit.mean(by="sex").contrast("f", weights=[1, -1]), "not both"),
        (lambda fit: fit.share(at_least=999, by="sex").contrast(ratio=True), "above zero"),
        (lambda fit: fit.mean(by="sex").trend(), "numbers or dates"),
        (lambda fit: fit.mean(by="year").trend("age"), "not among the table's groups"),
        (lambda fit: fit.mean(by=["sex", "sex"]), "twice"),
        (lambda fit: fit.mean(by=[1, 2]), "list of those"),
        (lambda fit: fit.quantile([0.5, 0.5]), "different ones"),
        (lambda fit: fit.statistic("giny"), "gini"),
        (lambda fit: fit.statistic(lambda values, shares: values), "one number"),
        (lambda fit: fit.statistic(lambda values, shares: np.nan), "gives nan"),
    ],
)
def test_a_question_without_an_answer_is_refused(unrounded, call, message):
    with pytest.raises(hb.SpecificationError, match=message):
        call(unrounded)


def test_a_table_that_was_sorted_in_place_is_refused(unrounded):
    table = unrounded.mean(by="year")
    table.sort_index(ascending=False, inplace=True)
    with pytest.raises(hb.SpecificationError, match="changed in place"):
        table.contrast()


def test_the_mean_of_one_person_is_not_certain():
    data = hb.datasets.smokers().assign(alone=lambda frame: frame.index == 3)
    table = hb.HeapedOrdinal("cigarettes ~ 1", data, baseline=hb.Smooth(4)).fit().mean(by="alone")
    assert table.loc[True, ["lower", "upper"]].tolist() == [-np.inf, np.inf]
    assert "one person has no error or interval. This holds for: True." in " ".join(table.notes)
    assert table.contrast()[["std_error", "pvalue"]].isna().all(axis=None)
