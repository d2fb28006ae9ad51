"""Weights, strata and clusters: against R's survey, the textbook's sums, and repeated rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import heapbayes as hb
from benchmarks import strata as cells
from benchmarks.heaped_cells import Cell
from heapbayes.families.model import problem_of
from heapbayes.families.panel.gmm_errors import influence
from heapbayes.results.base import inference_of
from heapbayes.survey.columns import DesignColumns
from heapbayes.survey.design import DesignSpec
from tests.support.panels import two_steps

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NHANES = {"weights": "wt", "strata": "stratum", "cluster": "psu"}
CELL = Cell("Heaps", "flat", "no frailty", "stratified")
OTHERS = {
    "spells": cells.spells_model,
    "panel": cells.panel_model,
    "instrumented": cells.instrumented_model,
}


@pytest.fixture
def nhanes(reference_data):
    return pd.read_csv(reference_data / "nhanes_weight.csv.gz")


def as_reported(data, **design):
    return hb.HeapedOrdinal("reported_lb ~ 1", data, baseline=hb.Smooth(4), **design).fit()


def test_shares_and_means_equal_those_of_r(nhanes):
    """tests/fixtures/survey.R gives every reference value of this file."""
    fit = as_reported(nhanes, **NHANES)
    found = fit.share(at_least=200)[["reported", "std_error", "lower", "upper"]].iloc[0]
    np.testing.assert_allclose(found, [0.30193001, 0.00490514, 0.29219073, 0.31166929], atol=1e-8)
    plain = as_reported(nhanes, weights="wt", cluster="psu").share(at_least=200)
    assert plain.std_error.item() == pytest.approx(0.00574386, abs=1e-8)
    by_sex = fit.share(at_least=200, by="female").std_error
    np.testing.assert_allclose(by_sex, [0.00781093, 0.00473806], atol=1e-8)


def test_a_thin_subgroup_keeps_the_whole_design_by_any_route(nhanes):
    inside = (nhanes.age >= 79) & (nhanes.educ == 5)
    assert nhanes.psu[inside].nunique() < 0.9 * nhanes.psu.nunique()
    blanked = nhanes.assign(reported_lb=nhanes.reported_lb.where(inside))
    routes = [
        as_reported(nhanes, **NHANES).mean(by=inside).loc[True],
        as_reported(nhanes.assign(wt=nhanes.wt * inside), **NHANES).mean().iloc[0],
        as_reported(blanked, missing="drop", **NHANES).mean().iloc[0],
    ]
    for found in routes:
        np.testing.assert_allclose(found[["estimate", "std_error"]], [160.786794, 1.777086], 1e-6)
        assert found.lower == pytest.approx(routes[0].lower)


def test_a_subgroup_in_seven_clusters_has_the_interval_of_r(nhanes):
    inside = nhanes.psu.isin([601, 602, 611, 612, 621, 622, 631])
    row = as_reported(nhanes, **NHANES).share(at_least=200, by=inside).loc[True]
    np.testing.assert_allclose(row[["lower", "upper"]], [0.218767117, 0.318226208], atol=1e-8)


@pytest.mark.parametrize(
    ("design", "df"),
    [
        ({"strata": "h", "cluster": "psu"}, 7 - 3),
        ({"cluster": "psu"}, 7 - 1),
        ({"strata": "h"}, 7 * 5 - 3),
    ],
)
def test_degrees_of_freedom_count_the_units_that_hold_a_subgroup(design, df, tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"psu": np.arange(300) // 5, "x": rng.normal(size=300), "w": 1.0})
    data["h"] = data.psu // 10
    data["y"] = rng.integers(4, size=300)
    inside = data.psu.isin([0, 1, 2, 10, 11, 20, 21])
    options = {"weights": "w", "maximum": 3, "missing": "drop", **design}
    whole = hb.HeapedOrdinal("y ~ x", data, **options).fit()
    weighted = hb.HeapedOrdinal("y ~ x", data.assign(w=1.0 * inside), **options).fit()
    blanked = hb.HeapedOrdinal("y ~ x", data.assign(y=data.y.where(inside)), **options).fit()
    weighted.save(tmp_path / "fit.nc", data=False)
    for row in (
        whole.mean(by=inside).loc[True],
        weighted.mean().iloc[0],
        blanked.mean().iloc[0],
        weighted.summary().loc["beta[x]"],
        hb.load(tmp_path / "fit.nc").summary(0.95).loc["beta[x]"],
    ):
        assert row.upper - row.estimate == pytest.approx(stats.t.ppf(0.975, df) * row.std_error)
    assert f"t on {df} degrees" in " ".join(weighted.summary().facts)
    assert f"strata: {df} to" in " ".join(whole.mean(by=inside).facts)


def test_slopes_and_errors_equal_svyglm_on_person_periods(reference_data, nhanes):
    births = hb.dhs_births(reference_data / "dhs_model_births.csv.gz", period=60)
    roles = {"weights": "weight", "strata": "stratum", "cluster": "cluster", "entry": "entry"}
    fit = hb.HeapedHazard(
        "age ~ b4 + v025 + bord", births, event="died", censor=18, frailty=None, **roles
    ).fit()
    np.testing.assert_allclose(fit.params[:3], [0.109864525, 0.169100676, 0.009899477], 1e-5)
    np.testing.assert_allclose(fit.std_errors[:3], [0.0937823, 0.1253408, 0.0241022], 0.005)

    classes = nhanes.assign(y=((nhanes.reported_lb - 100) // 25).clip(0, 6))
    fit = hb.HeapedHazard("y ~ female + age", classes, censor=6, frailty=None, **NHANES).fit()
    np.testing.assert_allclose(fit.params[:2], [0.6333232, 0.00111283], 1e-5)
    np.testing.assert_allclose(fit.std_errors[:2], [0.0180627, 0.00064495], 1e-4)


def small_design(clustered):
    """Strata of 2, 3, 9 and 1 clusters, one of which has no weight; and a value for each row."""
    rng = np.random.default_rng(0)
    stratum = np.repeat(list("abcd"), [2, 3, 9, 1]).repeat(3)
    psu = np.r_[0:2, 0:3, 0:9, 0].repeat(3)
    frame = pd.DataFrame({"h": stratum, "psu": psu, "n": rng.integers(1, 4, len(psu))})
    frame["w"] = rng.uniform(1, 3, len(frame)) * ~((stratum == "c") & (psu == 4))
    frame["y"] = rng.normal(size=len(frame)) + 2.0 * (stratum == "c")
    frame["y"] -= np.average(frame.y, weights=frame.w * frame.n)
    options = {
        "weights": "w",
        "strata": "h",
        "counts": "n",
        "cluster": "psu" if clustered else None,
    }
    inside = frame[frame.w > 0]
    units = DesignSpec.learn(DesignColumns(**options), frame, inside)[0].sample_design(
        inside, 0, inside.n.to_numpy()
    )
    people = frame.loc[frame.index.repeat(frame.n)].reset_index()
    people["total"] = people.w * people.y * inside.n.sum() / people.w.sum()
    totals = people.groupby(["h", people.psu if clustered else people.index]).total.sum()
    variance = totals.groupby("h").agg(lambda t: len(t) * t.var() if len(t) > 1 else t.item() ** 2)
    return units, inside.y.to_numpy(), variance.sum()


@pytest.mark.parametrize("clustered", [True, False])
def test_the_variance_and_every_resampling_agree_with_the_textbook(clustered):
    units, y, variance = small_design(clustered)
    parts = [(slice(0, 10), y[:10, None]), (slice(10, None), y[10:, None])]
    assert units.variance_of_total(parts).item() == pytest.approx(variance)
    rng, reps = np.random.default_rng(1), 6000
    for draw in (lambda: units.resample(units.size, rng), lambda: units.perturb(rng)):
        squares = np.array([draw() @ y for _ in range(reps)]) ** 2
        assert squares.mean() == pytest.approx(
            variance, abs=4 * stats.sem(squares) + 0.02 * variance
        )
    for groups in (4, 12):
        found = [
            (groups - 1) / groups * ((units.partition(groups, rng) @ y) ** 2).sum()
            for _ in range(400)
        ]
        assert np.mean(found) == pytest.approx(variance, abs=4 * stats.sem(found) + 0.06 * variance)


@pytest.fixture(scope="module")
def survey():
    return CELL.draw(np.random.default_rng(0))


def test_intervals_and_tests_take_the_designs_degrees_of_freedom(survey, tmp_path):
    fit, t = CELL.fit(survey, heaping=None), stats.t.ppf(0.975, 30)
    row = fit.summary(z=True).loc["beta[x]"]
    assert row.upper - row.estimate == pytest.approx(t * row.std_error)
    assert np.log(row["P>|t|"]) == pytest.approx(np.log(2 * stats.t.sf(row.t, 30)))
    assert "60 clusters in 30 strata" in str(fit)
    assert CELL.fit(survey).test_interior().critical_values[0.05] == pytest.approx(1.697, abs=1e-3)
    for data in (True, False):
        fit.save(tmp_path / "fit.nc", data=data)
        again = hb.load(tmp_path / "fit.nc")
        pd.testing.assert_frame_equal(again.conf_int(0.9), fit.conf_int(0.9))
    renamed = CELL.fit(survey.assign(unit=survey.unit + 2 * survey.stratum), heaping=None)
    pd.testing.assert_series_equal(renamed.std_errors, fit.std_errors)


def test_the_bootstrap_the_jackknife_and_the_posterior_have_the_sandwichs_spread(survey):
    fit = CELL.fit(survey, heaping=None)
    label, width = "baseline[0-2]", lambda result: np.ptp(result.conf_int().loc["baseline[0-2]"])
    ignoring = CELL.fit(
        survey.assign(unit=survey.unit + 2 * survey.stratum, stratum=0), heaping=None
    )
    assert ignoring.std_errors[label] > 1.5 * fit.std_errors[label]
    for other in (fit.bootstrap(999, seed=1), fit.jackknife(60), fit.model.sample(seed=1)):
        assert other.std_errors[label] == pytest.approx(fit.std_errors[label], rel=0.1)
        assert width(other) == pytest.approx(width(fit), rel=0.13)


@pytest.mark.filterwarnings("error::UserWarning")
def test_thin_designs_are_named(survey):
    with pytest.warns(UserWarning, match=r"1 stratum with a single cluster \(3\).*centred"):
        fit = CELL.fit(survey.query("stratum != 3 or unit == 0"))
    with pytest.warns(UserWarning, match="single cluster has no error.*: 3"):
        shares = fit.share(at_least=5, by="stratum")
    assert shares.std_error.isna().tolist() == [one == 3 for one in range(30)]
    assert shares.loc[3, ["lower", "upper"]].tolist() == [0, 1]
    with pytest.raises(hb.DataError, match="Every stratum .* single cluster.*swapped"):
        CELL.fit(survey.assign(unit=survey.stratum))
    with pytest.raises(hb.DataError, match="'stratum' has 1 value that is missing"):
        CELL.fit(survey.assign(stratum=survey.stratum.where(survey.index > 0)))
    with pytest.raises(hb.SpecificationError, match="ignore the strata"):
        CELL.fit(survey, cluster=None).bootstrap(9, "parametric")


def rebuilt(model, change, **options):
    problem = problem_of(model)
    arguments = problem.state()["arguments"] | options
    return type(model)(data=change(problem.table), **arguments)


@pytest.mark.parametrize("name", OTHERS)
def test_the_other_models_take_the_same_design(name, tmp_path):
    model = OTHERS[name](np.random.default_rng(0))
    fit = model.fit()
    assert "60 clusters in 20 strata" in str(fit)
    half = fit.conf_int().iloc[0].diff().iloc[1] / 2
    assert half == pytest.approx(stats.t.ppf(0.975, 40) * fit.std_errors.iloc[0], rel=0.02)

    def repeated(table):
        rows = table.reset_index(drop=True)
        rows = rows.loc[rows.index.repeat((rows.weight / 7.5).astype(int))]
        if name == "panel":
            rows["unit"] = 2 * rows.unit + rows.groupby(level=0).cumcount()
        return rows.reset_index(drop=True)

    copies = rebuilt(model, repeated, weights=None).fit()
    close = 0.15 if name == "instrumented" else 1e-4  # a rank equation's root is a plateau
    assert (abs(copies.params - fit.params) < close * fit.std_errors).all()
    np.testing.assert_allclose(copies.std_errors, fit.std_errors, rtol=close)

    def subgroup(table):
        return table.assign(weight=table.weight * (table.psu != table.psu.iloc[0]))

    part = rebuilt(model, subgroup).fit()
    assert part.nobs < fit.nobs
    part.save(tmp_path / "fit.nc")
    again = hb.load(tmp_path / "fit.nc").model.fit()
    assert "60 clusters in 20 strata" in str(again)
    table = problem_of(part.model).table
    holding = table[table.weight > 0].groupby(["stratum", "psu"]).ngroups
    assert problem_of(again.model).design.df == holding - 20 < 40
    pd.testing.assert_series_equal(again.std_errors, part.std_errors)


@pytest.mark.parametrize("name", OTHERS)
@pytest.mark.long
def test_their_bootstraps_and_posteriors_follow_it(name):
    model = OTHERS[name](np.random.default_rng(1))
    fit = model.fit()
    for other in (fit.bootstrap(100, seed=1), model.sample(500, seed=1)):
        ratio = (other.std_errors / fit.std_errors)[:3]
        assert ratio.between(0.72, 1.35).all()
        assert (abs(other.params - fit.params) < 0.6 * fit.std_errors)[:3].all()


def test_weighted_gmm_errors_are_the_derivatives_in_each_units_weight():
    model = cells.panel_model(np.random.default_rng(0))
    likelihood = problem_of(model).records.likelihood
    z, moments = two_steps(likelihood)
    moves = influence(moments, z, inference_of(model.fit()).estimate.influence())
    push = np.random.default_rng(0).normal(size=model.n_units)
    up, down = (
        two_steps(likelihood.reweighted(likelihood.weights + step * push[likelihood.pairs.unit]))[0]
        for step in (1e-4, -1e-4)
    )
    np.testing.assert_allclose(push @ moves, (up - down) / 2e-4, rtol=1e-3)
    assert np.isfinite(model.fit("max_score").conf_int()).all(axis=None)
    with pytest.raises(hb.DataError, match="unlike the person's first"):
        rebuilt(model, lambda table: table.assign(weight=table.weight * table.period))
