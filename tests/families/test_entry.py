"""Delayed entry, against enumeration, other software, and people drawn one period at a time."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

import heapbayes as hb
from heapbayes.families.model import problem_of
from tests.support.designs import heap_matrix, round_reports, walk_durations
from tests.support.likelihoods import (
    KERNELS,
    build,
    every_report,
    plain_loglike,
    random_params,
)

TRUTH = pd.Series(
    {"beta[x]": 0.7, "baseline[0-3]": 0.15, "baseline[4-11]": 0.1, "frailty_var": 0.8}
    | {"p[1]": 0.6, "q[1]": 0.3}
)
OPTIONS = {"heaping": hb.Heaps([5, 10]), "flat": [(0, 3), (4, 11)], "censor": 12, "event": "ended"}


def cohorts(n, seed):
    """Each is watched for six periods, and only if its report has not yet come."""
    rng = np.random.default_rng(seed)
    x, opens = rng.normal(size=n).round(), rng.integers(-4, 9, n)
    risk = np.exp(0.7 * x) * rng.gamma(1 / 0.8, 0.8, n)
    true = walk_durations(np.repeat([0.15, 0.1], [4, 10]), risk, rng)
    report = round_reports(true, heap_matrix(15, [(5, 1, 1), (10, 1, 1)], TRUTH), rng)
    stop = np.minimum(opens + 6, 12)
    data = pd.DataFrame({"y": np.minimum(report, stop), "ended": report < stop, "x": x})
    return data.assign(came=np.maximum(opens, 0))[report >= opens]


@pytest.fixture(scope="module")
def model():
    return hb.HeapedHazard("y ~ x", cohorts(40_000, 0), entry="came", **OPTIONS)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_likelihood_is_divided_by_the_chance_of_entering(kernel):
    rng = np.random.default_rng(0)
    data = every_report(rng, 1)
    data["came"] = rng.integers(data.y + 1)
    built = build("hazard", kernel, data, entry="came")
    params = random_params(built, rng)
    entered = plain_loglike("hazard", kernel, data.assign(y=data.came, ended=0), params)
    expected = plain_loglike("hazard", kernel, data, params) - entered
    assert built.loglike(params) == pytest.approx(expected, rel=1e-10)

    problem = problem_of(built)
    likelihood, z = problem.records.likelihood, problem.space.read(params)
    value, gradient, hessian = likelihood.derivatives(z)
    steps = 1e-6 * np.eye(len(z))
    slopes = [(likelihood.value(z + s) - likelihood.value(z - s)) / 2e-6 for s in steps]
    bends = [(likelihood.derivatives(z + s)[1] - likelihood.derivatives(z - s)[1]) for s in steps]
    assert value == pytest.approx(expected)
    np.testing.assert_allclose(gradient, slopes, 1e-5, 1e-5)
    np.testing.assert_allclose(hessian, np.array(bends) / 2e-6, 1e-4, 1e-4)
    summed = sum(likelihood.weights[run] @ rows for run, rows in likelihood.scores(z))
    np.testing.assert_allclose(summed, gradient, 1e-8, 1e-8)


@pytest.mark.filterwarnings("ignore::heapbayes.MisfitWarning")
def test_parameters_are_recovered_and_ignoring_entry_loses_them(model):
    fit = model.fit()
    assert (abs(fit.params - TRUTH) < 3 * fit.std_errors).all()
    ignoring = hb.HeapedHazard("y ~ x", cohorts(40_000, 0), **OPTIONS).fit().params
    assert ignoring["baseline[0-3]"] < 0.6 * TRUTH["baseline[0-3]"]
    assert fit.goodness_of_fit(39, seed=1).pvalue > 0.025
    assert fit.test_heaping(reps=19, seed=1).pvalue == 0.05


def test_the_posterior_agrees_and_its_graph_is_the_likelihood(model, tmp_path):
    post, fit = model.sample(seed=1), model.fit()
    assert (abs(post.params - fit.params) < 0.3 * fit.std_errors).all()
    np.testing.assert_allclose(post.std_errors, fit.std_errors, rtol=0.1)
    table = post.check(200, seed=1).frequencies
    assert table.observed.between(table.lower, table.upper).mean() > 0.8
    assert post.loo().elpd == pytest.approx(fit.loglike - len(TRUTH), abs=2)
    post.save(tmp_path / "post.nc")
    assert hb.load(tmp_path / "post.nc").model.loglike(TRUTH) == model.loglike(TRUTH)

    import pytensor.tensor as pt

    counted = cohorts(40_000, 0).value_counts().reset_index(name="n")
    for one in (model, hb.HeapedHazard("y ~ x", counted, entry="came", counts="n", **OPTIONS)):
        observed, z = problem_of(one).observed(), problem_of(one).space.read(TRUTH)
        graph = observed.logp(pt.as_tensor(z), observed.value).sum()
        assert graph.eval(mode="FAST_COMPILE") == pytest.approx(model.loglike(TRUTH))


def test_simulated_people_enter_and_leave_as_the_real_ones_do(model):
    tables = [
        one.groupby(["came", "y", "ended"]).size()
        for one in (model.simulate(TRUTH, seed=1).astype({"ended": bool}), cohorts(40_000, 0))
    ]
    both = pd.concat(tables, axis=1).fillna(0)
    assert both.index.to_frame().eval("y >= came").all()
    assert stats.chi2_contingency(both).pvalue > 0.01


def test_the_reported_share_is_the_truncated_kaplan_meier_figure():
    data = cohorts(3000, 1).assign(w=1.0)
    options = {"entry": "came", "event": "ended", "censor": 12, "weights": "w"}
    found = hb.HeapedHazard("y ~ 1", data, **options).fit().share(at_least=8).iloc[0]
    peer = SurvfuncRight(data.y + 0.25 + 0.5 * data.ended, data.ended, entry=data.came)
    at = np.searchsorted(peer.surv_times, 8) - 1
    assert found.reported == pytest.approx(peer.surv_prob[at])
    assert found.std_error == pytest.approx(peer.surv_prob_se[at], rel=0.01)  # Greenwood's


def test_correct_finds_the_heaps_and_keeps_the_entry():
    fit = hb.correct("y", cohorts(40_000, 2), event="ended", entry="came", censor=12)
    x = np.arange(-5, 6)
    chances = np.diff(stats.norm.cdf(np.r_[x - 0.5, 5.5]))
    true = chances @ (1 + 0.8 * 0.7 * np.exp(0.7 * x)) ** (-1 / 0.8)
    share = fit.share(at_least=5).iloc[0]
    assert share.lower < true < share.upper
    assert share.reported > true + 0.02


def test_impossible_entries_and_gaps_are_named():
    data = pd.DataFrame({"y": [0, 1, 1, 2, 5, 6, 7, 8], "came": [0, 0, 0, 0, 5, 5, 5, 5]})
    with pytest.raises(hb.DataError, match=r"'came' has 1 value that is above the record's 'y'"):
        hb.HeapedHazard("y ~ 1", data.assign(came=data.came + (data.y == 5)), entry="came")
    with pytest.raises(hb.DataError, match=r"outlives 2, yet others enter later.*flat="):
        hb.HeapedHazard("y ~ 1", data, entry="came")
    with pytest.warns(UserWarning, match="Nobody is at risk at 2 of the values from 3 to 4"):
        fit = hb.HeapedHazard("y ~ 1", data, entry="came", flat=[(0, 7)]).fit()
    assert fit.params.item() == pytest.approx(np.log(17 / 10))
    with pytest.warns(UserWarning, match="run out before others enter"):
        fit.mean()
