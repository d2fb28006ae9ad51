"""Replicate weights: against R's survey, refits by hand, and the designs that they stand for."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit
from typer.testing import CliRunner

import heapbayes as hb
from heapbayes.cli import app
from heapbayes.families.model import problem_of
from tests.families.replicate_designs import (
    METHODS,
    nhanes_survey,
    simulated_survey,
    with_replicates,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FROM_R = pd.read_csv(Path(__file__).parents[1] / "fixtures/replicate_weights.csv", index_col=[0, 1])
"""Standard errors and degrees of freedom. replicate_weights.R, beside it, says how they came."""
SURVEY = simulated_survey()
BRR, BRR_DESIGN = with_replicates(SURVEY, "brr")
FAY, FAY_DESIGN = with_replicates(SURVEY, "fay")
REPLICATES = [f"rep{number}" for number in range(1, 17)]
STRATIFIED = {"weights": "wt", "strata": "stratum", "cluster": "psu"}


def as_reported(data, **design):
    return hb.HeapedOrdinal("y ~ 1", data, baseline=hb.Smooth(4), **design).fit()


def logit(data, formula="yes ~ x + female", **design):
    return hb.HeapedOrdinal(formula, data, link="logit", maximum=1, **design).fit()


def student_factor(row):
    return (row.upper - row.estimate) / row.std_error


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["simulated", "nhanes"])
def test_errors_and_degrees_of_freedom_equal_those_of_r(name, method, request):
    survey = SURVEY
    if name == "nhanes":
        survey = nhanes_survey(request.getfixturevalue("reference_data") / "nhanes_weight.csv.gz")
    data, design = with_replicates(survey, method)
    r = FROM_R.loc[name, method]

    fit = as_reported(data, **design)
    mean = fit.mean().iloc[0]
    assert mean.std_error == pytest.approx(r["mean"], rel=1e-6)
    assert student_factor(mean) == pytest.approx(stats.t.ppf(0.975, r.df))
    by_region = fit.mean(by="region").std_error
    np.testing.assert_allclose(by_region, r[["region1", "region2", "region3"]], 1e-6)
    few = fit.mean(by=data.stratum < data.stratum.min() + 6).loc[True]
    assert student_factor(few) == pytest.approx(stats.t.ppf(0.975, r.df_of_few))
    share = logit(data, "yes ~ 1", **design).share(at_least=1)
    assert share.std_error.item() == pytest.approx(r.share, rel=1e-6)

    regression = logit(data, **design)
    np.testing.assert_allclose(regression.std_errors[:2], r[["x", "female"]], 1e-4)
    # The baseline is the odds of a no, whose logarithm is minus the intercept.
    of_intercept = regression.std_errors.iloc[2] / regression.params.iloc[2]
    assert of_intercept == pytest.approx(r.intercept, rel=0.01)
    np.testing.assert_allclose(regression.bootstrap().std_errors[:2], r[["x", "female"]], 1e-4)


def logit_by_hand(data, weights):
    x = np.column_stack([data.x, data.female, np.ones(len(data))])
    return optimize.fsolve(lambda b: (weights * (data.yes - expit(x @ b))) @ x, np.zeros(3))[:2]


def test_negative_replicate_weights_count_as_they_are():
    data, design = with_replicates(SURVEY, "sdr")
    names = [f"rep{number}" for number in range(1, 33)]
    data[names] *= np.where(np.random.default_rng(0).random((len(data), 32)) < 0.02, -0.5, 1)
    means = np.array([data[name] @ data.y / data[name].sum() for name in ["wt", *names]])
    slopes = np.array([logit_by_hand(data, data[name]) for name in ["wt", *names]])

    def errors(estimates):
        return np.sqrt(4 / 32 * ((estimates[1:] - estimates[0]) ** 2).sum(axis=0))

    assert as_reported(data, **design).mean().std_error.item() == pytest.approx(errors(means))
    fit = logit(data, **design)
    np.testing.assert_allclose(fit.std_errors[:2], errors(slopes), 1e-4)
    with pytest.raises(hb.SpecificationError, match="negative weight"):
        fit.bootstrap()


def test_a_replicate_that_cannot_give_a_slope_keeps_its_linear_term_and_is_counted():
    in_two_clusters = (BRR.stratum < 2) & (BRR.psu == 0)
    data = BRR.assign(rare=in_two_clusters.astype(int))
    fit = logit(data, "yes ~ x + rare", **BRR_DESIGN)
    assert "refitted on the 12 that determine them" in " ".join(fit.summary().facts)
    linear = logit(data, "yes ~ x + rare", **STRATIFIED)
    assert 0.5 < fit.std_errors["beta[rare]"] / linear.std_errors["beta[rare]"] < 2


def test_counts_stand_for_repeated_rows():
    counted = FAY.assign(n=1 + np.arange(len(FAY)) % 3)
    repeated = counted.loc[counted.index.repeat(counted.n)]
    first, second = logit(counted, counts="n", **FAY_DESIGN), logit(repeated, **FAY_DESIGN)
    np.testing.assert_allclose(first.std_errors, second.std_errors, 1e-5)
    np.testing.assert_allclose(first.mean(by="region"), second.mean(by="region"), 1e-6)


def test_a_subgroup_has_the_same_error_by_any_route():
    inside = FAY.region == 1
    zeroed = FAY.assign(wt=FAY.wt * inside, rep3=FAY.rep3.where(inside))
    expected = as_reported(FAY, **FAY_DESIGN).mean(by=inside).loc[True]
    for data in (zeroed, FAY[inside]):
        np.testing.assert_allclose(as_reported(data, **FAY_DESIGN).mean().iloc[0], expected, 1e-6)


def test_thin_subgroups_are_named():
    group = np.select(
        [(BRR.stratum == 0) & (BRR.psu == 0), (BRR.stratum < 3) & (BRR.psu == 0)], [1, 2]
    )
    table = as_reported(BRR, **BRR_DESIGN).mean(by=pd.Series(group))
    assert table.std_error.isna().tolist() == [False, True, False]
    notes = " ".join(table.notes)
    assert "single cluster has no error or interval. This holds for: 1." in notes
    assert "may be too small. This happens in: 2." in notes
    assert "the rank of its replicate weights, less one" in " ".join(table.facts)


@pytest.fixture(scope="module")
def smokers():
    """Real reports with a simulated design: pairs of equal clusters, each of one age."""
    people = hb.datasets.smokers().sort_values("age", kind="stable").iloc[:1620]
    cluster = np.random.default_rng(0).permutation(30).repeat(54)
    return people.assign(stratum=cluster // 2, psu=cluster % 2, wt=10.0)


@pytest.fixture(scope="module")
def heaped_pair(smokers):
    """With equal clusters nothing is nonlinear in a total, and BRR is the stratified design."""
    data, design = with_replicates(smokers, "brr")
    options = {"heaping": hb.Preference([5, 10]), "baseline": hb.Smooth("auto"), "censor": 41}
    return [
        hb.HeapedOrdinal("cigarettes ~ age", data, **options, **own) for own in (design, STRATIFIED)
    ]


def test_a_corrected_fit_equals_that_of_the_design_behind_the_replicates(heaped_pair):
    fits = [model.fit() for model in heaped_pair]
    for figures in (
        lambda fit: fit.std_errors,
        lambda fit: fit.share(at_least=20),
        lambda fit: fit.mean(),
        lambda fit: fit.quantile(0.6),
        lambda fit: fit.predict(kind="true").select_dtypes("number"),
    ):
        np.testing.assert_allclose(figures(fits[0]), figures(fits[1]), 1e-5)
    deviances = [[line for line in fit.summary().facts if "design effect" in line] for fit in fits]
    assert deviances[0] == deviances[1] != []
    assert fits[0].impute(2, seed=0).shape == (1620, 2)


def test_tests_and_the_posterior_follow_the_replicates(smokers):
    data, design = with_replicates(smokers.assign(heavy=smokers.cigarettes // 10), "brr")
    options = {"maximum": 3, "treatment": "psu"}
    data["heavy"] = data.heavy.clip(upper=3)
    models = [
        hb.HeapedOrdinal("heavy ~ age", data, **options, **own) for own in (design, STRATIFIED)
    ]
    tests = [model.fit().test_baseline_change(reps=40, seed=0) for model in models]
    assert tests[0].method == "rao-scott"
    np.testing.assert_allclose(tests[0].replicates, tests[1].replicates, 1e-4)
    draws = [model.sample(100, 1, seed=0, progress=False, tune=100).draws for model in models]
    np.testing.assert_allclose(draws[0], draws[1], 1e-5)


@pytest.mark.parametrize("method", ["brr", "fay"])
def test_perturbed_weights_are_positive_with_the_variance_of_the_design(smokers, method):
    data, design = with_replicates(smokers, method)
    model = hb.HeapedOrdinal("cigarettes ~ age", data, baseline=hb.Smooth(4), **design)
    sample_design = problem_of(model).records.sample_design
    values = np.zeros(len(sample_design.pattern_weights))
    values[sample_design.pattern] = data.age
    rng = np.random.default_rng(0)
    weights = np.array([sample_design.perturb(rng) for _ in range(2000)])
    assert weights.min() > 0
    expected = sample_design.variance_of_total([(slice(None), values[:, None])]).item()
    assert (weights @ values).var() == pytest.approx(expected, rel=4 * np.sqrt(2 / 2000))


def paired(data, person):
    """Twelve equal clusters in pairs, for people numbered from zero."""
    return data.assign(stratum=person % 12 // 2, psu=person % 2, wt=10.0 + 5 * (person // 12 % 2))


def spells(data=None, **design):
    if data is None:
        return paired(hb.datasets.pgz(1200, seed=0), np.arange(1200))
    roles = {"begin": "first", "end": "last", "event": "ended", "window": (0, 42)}
    heaps = {"begin_heaps": [6, 12, 18, 24, 30], "end_heaps": [17, 23, 29, 35]}
    return hb.HeapedSpells("~ age", data, flat=[(2, 3), (4, 43)], **roles, **heaps, **design)


def panel(data=None, **design):
    cuts = [55, 60, 65, 70, 75]
    if data is None:
        rows = hb.datasets.brackets(1200, beta=2, seed=0)
        rows["band"] = np.searchsorted(cuts, rows.latent, "right")
        return paired(rows, pd.factorize(rows.unit)[0])
    return hb.IntervalPanel("band ~ x", data, unit="unit", time="period", cuts=cuts, **design)


def instrumented(data=None, **design):
    if data is None:
        return paired(hb.datasets.bonus(1200, seed=0), np.arange(1200))
    roles = {"treatment": "agreed", "instrument": "offered", "censor": 26}
    return hb.InstrumentedDuration("weeks ~ male", data, **roles, **design)


@pytest.mark.parametrize("family", [spells, panel])
def test_slopes_of_other_likelihoods_have_the_errors_of_refits(family):
    data, design = with_replicates(family(), "fay")
    fit = family(data, **design).fit()
    refits = [family(data, weights=f"rep{r}").fit().params.iloc[0] for r in range(1, 9)]
    by_hand = np.sqrt(np.mean((np.array(refits) - fit.params.iloc[0]) ** 2)) / 0.7
    assert fit.std_errors.iloc[0] == pytest.approx(by_hand, rel=0.01)
    refitted = fit.bootstrap()
    np.testing.assert_allclose(refitted.replicates.iloc[:, 0], refits, 1e-4)
    assert refitted.std_errors.iloc[0] == pytest.approx(by_hand, rel=1e-3)
    assert "replicate weights: 8 from rep1 to rep8" in " ".join(fit.model.describe())


def test_gmm_and_the_rank_estimator_equal_the_design_behind_the_replicates():
    data, design = with_replicates(panel(), "brr")
    fits = [panel(data, **own).fit("gmm") for own in (design, STRATIFIED)]
    np.testing.assert_allclose(fits[0].std_errors, fits[1].std_errors, 1e-6)
    pvalues = [fit.test_overidentification().pvalue for fit in fits]
    assert pvalues[0] == pytest.approx(pvalues[1])
    with pytest.raises(hb.SpecificationError, match="maximum score needs the survey's sampling"):
        panel(data, **design).fit("max_score")

    data, design = with_replicates(instrumented(), "brr")
    fits = [instrumented(data, **own).fit() for own in (design, STRATIFIED)]
    np.testing.assert_allclose(fits[0].summary(), fits[1].summary(), 1e-6)
    pvalues = [fit.test_specification().pvalue for fit in fits]
    assert pvalues[0] == pytest.approx(pvalues[1])
    assert len(fits[0].bootstrap().replicates) == 8


def test_the_hazards_beside_the_rank_estimator_take_the_replicates():
    data, design = with_replicates(instrumented(), "fay")
    data["weeks"] = np.ceil(data.weeks / 4).mul(4).clip(upper=26)
    table = instrumented(data, **design).fit().compare_estimators()
    data["period"] = np.searchsorted(np.unique(data.weeks), data.weeks)
    hazard = hb.HeapedHazard("period ~ offered + male", data, censor=6, frailty="gamma", **design)
    expected = hazard.fit().std_errors["beta[offered]"]
    assert table.std_error["effect", "intention_to_treat"] == pytest.approx(expected, rel=1e-3)


def test_a_person_has_one_set_of_replicate_weights():
    data, design = with_replicates(panel(), "fay")
    data.loc[1, "rep2"] += 1
    with pytest.raises(hb.DataError, match="'rep2' has 1 value that is unlike the person's first"):
        panel(data, **design)


@pytest.mark.parametrize("with_data", [True, False])
def test_saved_results_keep_the_design(with_data, tmp_path):
    fit = logit(FAY.assign(wt=FAY.wt * (FAY.region > 0)), **FAY_DESIGN)
    for result in (fit, fit.bootstrap()):
        result.save(tmp_path / "fit.nc", data=with_data)
        loaded = hb.load(tmp_path / "fit.nc")
        pd.testing.assert_frame_equal(loaded.summary(), result.summary())
        assert loaded.summary().facts == result.summary().facts
        if with_data:
            np.testing.assert_allclose(loaded.mean(by="female"), result.mean(by="female"))


def test_the_design_is_described():
    fit = logit(FAY, **FAY_DESIGN)
    replicates = "16 from rep1 to rep16, by Fay's method with rho = 0.3"
    facts = " ".join(fit.summary().facts)
    assert f"replicate weights: {replicates}" in facts
    assert "sandwich by 16 replicate weights, with the slopes refitted on each" in facts
    assert "Student's t on 15 degrees of freedom" in facts
    assert f"weights (wt) and replicate weights ({replicates})" in " ".join(fit.methods().split())


def test_the_command_line_prints_a_model_file_that_repeats_its_answer(smokers, tmp_path):
    data, _ = with_replicates(smokers, "fay")
    data.rename(columns=str.upper).to_csv(tmp_path / "survey.csv", index=False)
    command = ["correct", str(tmp_path / "survey.csv"), "cigarettes", "--weights", "wt", "--json"]
    command += ["--replicate-weights", "rep1-rep16"]
    refused = CliRunner().invoke(app, command)
    assert refused.exit_code != 0
    assert "--replicate-method" in refused.output + str(refused.exception)

    printed = CliRunner().invoke(app, [*command, "--replicate-method", "fay", "--rho", "0.3"])
    summary = json.loads(printed.stdout)
    assert 'columns = "rep1-rep16", method = "fay", rho = 0.3 }' in summary["model_file"]
    (tmp_path / "model.toml").write_text(summary["model_file"])
    model = hb.read_model(tmp_path / "model.toml")
    assert list(problem_of(model).table) == ["cigarettes", "wt", *REPLICATES]
    upper_ends = [row["upper"] for row in summary["corrected"]]
    np.testing.assert_allclose(model.fit().corrected().upper, upper_ends, 1e-3)


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        ("PWGTP8-PWGTP10", ["PWGTP8", "PWGTP9", "PWGTP10"]),
        ("w009 - w011", ["w009", "w010", "w011"]),
        ("r2020_1_wt-r2020_3_wt", ["r2020_1_wt", "r2020_2_wt", "r2020_3_wt"]),
        (pd.Index(["a", "b", "c"]), ["a", "b", "c"]),
    ],
)
def test_columns_are_named_by_a_range_or_a_list(columns, names):
    data, _ = with_replicates(SURVEY.assign(stratum=0, psu=SURVEY.region), "jk1")
    data = data.rename(columns=dict(zip(REPLICATES, names, strict=False)))
    named = hb.ReplicateWeights(columns, "jk1")
    model = hb.HeapedOrdinal("y ~ 1", data, weights="wt", replicate_weights=named)
    assert list(problem_of(model).table) == ["y", "wt", *names]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("rep1-rep16", "fay"), "needs rho"),
        (("rep1-rep16", "fay", 1), "at least 0 and below 1"),
        (("rep1-rep16", "fay", "0.5"), "at least 0 and below 1"),
        (("rep1-rep16", "brr", 0.5), 'rho belongs to method="fay"'),
        (("rep1-rep16", "BRR"), "Did you mean 'brr'"),
        (("rep*", "brr"), "first and the last column"),
        (("rep16-rep1", "brr"), "at least two"),
        ((["rep1"], "brr"), "at least two"),
        ((["rep1", "rep1"], "brr"), "'rep1' twice"),
        ((np.ones((3, 2)), "brr"), "given by name"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(hb.SpecificationError, match=message):
        hb.ReplicateWeights(*arguments)


@pytest.mark.parametrize("build", [hb.HeapedOrdinal, hb.correct])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"strata": "stratum"}, "either replicate_weights=, or strata= and cluster="),
        ({"cluster": "psu"}, "either replicate_weights=, or strata= and cluster="),
        ({"weights": None}, "Name the full sample's weight"),
        ({"weights": "rep1"}, "and so no replicate"),
        ({"replicate_weights": REPLICATES}, "needs the columns and the method"),
    ],
)
def test_a_design_at_odds_with_itself_is_refused(build, change, message):
    with pytest.raises(hb.SpecificationError, match=message):
        build("y ~ 1", BRR, **(BRR_DESIGN | change))


def as_factors(data, mean_weight):
    factors = data[REPLICATES].div(data.wt, axis=0)
    return data.assign(**factors, wt=data.wt * mean_weight / data.wt.mean())


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (BRR.drop(columns="rep16"), "no column 'rep16'"),
        (BRR.assign(rep2="many"), "'rep2' has .* not numeric"),
        (BRR.assign(rep2=BRR.rep2.where(BRR.index > 0)), "'rep2' has 1 value that is missing"),
        (BRR.assign(rep2=np.inf), "infinite"),
        (as_factors(BRR, 100), "look like factors"),
        (as_factors(BRR, 1), "look like factors"),
        (BRR.assign(wt=BRR.wt / 100), "same implied decimals"),
        (BRR.assign(**dict.fromkeys(REPLICATES, BRR.wt)), "gives no standard errors"),
        (BRR[(BRR.stratum == 0) & (BRR.psu == 0)], "more than one cluster"),
    ],
)
def test_bad_columns_are_refused(data, message):
    with pytest.raises(hb.DataError, match=message):
        hb.HeapedOrdinal("y ~ 1", data, **BRR_DESIGN)


@pytest.mark.parametrize("method", METHODS)
def test_only_the_wrong_method_draws_a_warning(method):
    data, design = with_replicates(SURVEY, method)
    assert hb.HeapedOrdinal("yes ~ 1", data, maximum=1, **design).notes == ()
    wrong = hb.ReplicateWeights(design["replicate_weights"].columns, "fay", 0.8)
    if method == "jk1":
        wrong = hb.ReplicateWeights(wrong.columns, "brr")
    with pytest.warns(UserWarning, match="times as much as is usual"):
        hb.HeapedOrdinal("yes ~ 1", data, maximum=1, weights="wt", replicate_weights=wrong)


def test_replicates_without_weight_draw_a_warning():
    with pytest.warns(
        UserWarning, match="In 4 of the 16 replicates the fitted rows have no weight"
    ):
        hb.HeapedOrdinal("y ~ 1", BRR[(BRR.stratum < 2) & (BRR.psu == 0)], **BRR_DESIGN)


def test_what_needs_the_sampling_units_is_refused():
    fit = logit(BRR, **BRR_DESIGN)
    for call in (
        fit.jackknife,
        lambda: fit.bootstrap(method="moon"),
        lambda: fit.bootstrap(method="moon", m=10),
        lambda: fit.bootstrap(method="parametric"),
    ):
        with pytest.raises(hb.SpecificationError, match="which replicate weights hide"):
            call()
    with pytest.raises(hb.SpecificationError, match="Leave out replicate_weights= or that term"):
        logit(BRR.assign(school=2 * BRR.stratum + BRR.psu), "yes ~ (1 | school)", **BRR_DESIGN)
