"""Published and independently computed values."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.miscmodels.ordinal_model import OrderedModel

import heapbayes as hb
from tests.support.designs import TABLE_1, acgy_model, heap_matrix, round_reports, walk_durations


@pytest.mark.parametrize(
    ("arms", "loglike", "plain", "rounding", "bound"),
    [
        ([0, 1], -27242.641, -27344.027, [0.174, 0.586, 0.619, 0.822], "baseline[5]"),
        ([0], -21372.857, -21464.150, [0.218, 0.561, 0.601, 0.863], "baseline[5]"),
        ([1], -5853.690, -5865.701, [0, 0.714, 0.667, 0.556], "p[1]"),
    ],
)
def test_neonatal_table(arms, loglike, plain, rounding, bound):
    data = hb.datasets.neonatal()
    model = hb.HeapedHazard("days ~ 1", data[data.treated.isin(arms)], **TABLE_1)
    fit = model.fit()
    assert fit.converged
    assert fit.loglike == pytest.approx(loglike, abs=6e-4)
    assert model.loglike(fit.params) == pytest.approx(fit.loglike, abs=1e-8)
    assert model.without_heaping().fit().loglike == pytest.approx(plain, abs=6e-4)
    np.testing.assert_allclose(fit.params[["p[1]", "p[2]", "q[1]", "q[2]"]], rounding, atol=6e-4)
    assert fit.on_boundary == [bound]
    assert fit.params[bound] == 0


def test_neonatal_counts_add_up_to_the_published_totals():
    assert list(hb.datasets.neonatal().groupby("treated").births.sum()) == [119_289, 37_390]


def test_the_treatment_model_is_the_sum_of_its_arms(policy_fit):
    assert policy_fit.loglike == pytest.approx(-27226.547, abs=6e-4)
    assert policy_fit.on_boundary == ["baseline[5]", "p_treated[1]"]
    assert policy_fit.test_heaping(reps=19, seed=0).statistic == pytest.approx(206.61, abs=6e-3)


def person_periods(data, periods):
    rows = data.loc[data.index.repeat(np.minimum(data.duration + data.ended, periods))]
    period = rows.groupby(level=0).cumcount().to_numpy()
    design = np.column_stack([rows[["age", "school"]], np.eye(periods)[period]])
    return rows, (rows.duration == period).to_numpy(float), design


CLOGLOG = sm.families.Binomial(sm.families.links.CLogLog())


@pytest.mark.parametrize("censoring", ["fixed", "at_least", "beyond"])
def test_hazard_equals_the_cloglog_glm(censoring):
    data = hb.datasets.acgy(3000, p=0, q=0, seed=1).assign(ended=1)
    if censoring != "fixed":
        stop = np.random.default_rng(1).integers(1, 30, len(data))
        data = data.assign(
            ended=1 * (data.duration < stop), duration=np.minimum(data.duration, stop)
        )
    _, exits, design = person_periods(data, 18)
    glm = sm.GLM(exits, design, family=CLOGLOG).fit(tol=1e-13)
    options = {} if censoring == "fixed" else {"event": "ended", "censored": censoring}
    if censoring == "beyond":
        data = data.assign(duration=data.duration - (1 - data.ended))
    fit = hb.HeapedHazard("duration ~ age + school", data, censor=18, frailty=None, **options).fit()
    assert fit.loglike == pytest.approx(glm.llf, abs=1e-6)
    np.testing.assert_allclose(fit.params.iloc[:2], glm.params[:2], atol=1e-6)
    np.testing.assert_allclose(np.log(fit.params.iloc[2:]), glm.params[2:], atol=1e-6)
    observed = np.sqrt(np.diag(np.linalg.inv(-glm.model.hessian(glm.params, observed=True))))
    np.testing.assert_allclose(fit.std_errors.iloc[:2], observed[:2], rtol=1e-4)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
def test_weights_and_clusters_equal_the_glm_with_a_cluster_sandwich():
    rng = np.random.default_rng(2)
    data = hb.datasets.acgy(2000, p=0, q=0, seed=2)
    data = data.assign(ended=1, w=rng.gamma(2, 1, 2000), village=rng.integers(0, 80, 2000))
    rows, exits, design = person_periods(data, 18)
    model = sm.GLM(exits, design, family=CLOGLOG, var_weights=rows.w.to_numpy())
    params = model.fit(tol=1e-13).params
    totals = pd.DataFrame(model.score_obs(params)).groupby(rows.village.to_numpy()).sum().to_numpy()
    bread = np.linalg.inv(-model.hessian(params, observed=True))
    errors = np.sqrt(np.diag(bread @ totals.T @ totals @ bread) * 80 / 79)
    fit = hb.HeapedHazard(
        "duration ~ age + school", data, censor=18, frailty=None, weights="w", cluster="village"
    ).fit()
    np.testing.assert_allclose(fit.params.iloc[:2], params[:2], atol=1e-6)
    np.testing.assert_allclose(fit.std_errors.iloc[:2], errors[:2], rtol=1e-4)
    np.testing.assert_allclose((fit.std_errors / fit.params).iloc[2:], errors[2:], rtol=1e-4)


@pytest.mark.parametrize("link", ["probit", "logit"])
def test_ordinal_equals_statsmodels(link):
    data = hb.datasets.acgy(1500, p=0, q=0, law="probit", seed=3)
    data = data.assign(y=data.duration // 3, young=data.age < 22)
    fit = hb.HeapedOrdinal("y ~ school + young", data, link=link).fit()
    peer = OrderedModel(data.y, data[["school", "young"]].astype(float), distr=link)
    found = peer.fit(peer.fit(method="bfgs", disp=0).params, method="newton", disp=0)
    assert fit.loglike == pytest.approx(found.llf, abs=1e-6)
    np.testing.assert_allclose(fit.params.iloc[:2], found.params.iloc[:2], atol=1e-6)
    np.testing.assert_allclose(fit.std_errors.iloc[:2], found.bse.iloc[:2], rtol=1e-4)
    cuts = fit.cutpoints()
    thresholds = peer.transform_threshold_params(found.params)[1:-1]
    np.testing.assert_allclose(cuts.estimate, thresholds, atol=1e-5)
    slopes = np.tril(np.tile(np.r_[1, np.exp(found.params.iloc[3:])], (6, 1)))
    errors = np.sqrt(np.diag(slopes @ found.cov_params().iloc[2:, 2:] @ slopes.T))
    np.testing.assert_allclose(cuts.std_error, errors, rtol=1e-3)

    def shares(**changes):
        return found.predict(data[["school", "young"]].assign(**changes).astype(float)).mean()

    effects = fit.marginal_effects().set_index("variable").estimate
    slope = (shares(school=data.school + 1e-4) - shares(school=data.school - 1e-4)) / 2e-4
    np.testing.assert_allclose(effects["school"], slope, atol=2e-5)
    np.testing.assert_allclose(effects["young"], shares(young=1) - shares(young=0), atol=2e-5)


def test_the_cloglog_link_is_the_hazard_without_frailty():
    hazard = acgy_model(1000, frailty=None).fit()
    ordinal = acgy_model(1000, model=hb.HeapedOrdinal, link="cloglog").fit()
    assert ordinal.loglike == pytest.approx(hazard.loglike, abs=1e-8)
    sign = np.where(hazard.params.index.str.startswith("beta"), -1, 1)
    np.testing.assert_allclose(ordinal.params * sign, hazard.params, rtol=1e-5)


@pytest.mark.parametrize("censoring", ["none", "on reports", "on true values"])
def test_parameters_are_recovered_from_an_independent_simulation(censoring):
    rng, n = np.random.default_rng(4), 200_000
    truth = {"beta[x]": 0.8, "beta[C(g)[T.b]]": -0.5, "frailty_var": 0.6}
    truth |= {"p[1]": 0.7, "q[1]": 0.7, "q[2]": 0.3, "baseline[0]": 0.1, "baseline[7-13]": 0.15}
    baseline = np.r_[0.1, 0.05, 0.08, 0.1, 0.12, 0.09, 0.2, [0.15] * 7]
    data = pd.DataFrame({"x": rng.normal(size=n).round(1), "g": rng.choice(["a", "b"], n)})
    risk = rng.gamma(1 / 0.6, 0.6, n) * np.exp(0.8 * data.x - 0.5 * (data.g == "b"))
    true = walk_durations(baseline, risk.to_numpy(), rng)
    report = round_reports(true, heap_matrix(15, [(4, 1, 1), (10, 1, 2)], truth), rng)
    stop = np.full(n, 99) if censoring == "none" else rng.integers(1, 31, n)
    ended = (true if censoring == "on true values" else report) < stop
    data = data.assign(y=np.where(ended, report, stop), ended=ended)
    heaps = hb.Heaps([4, 10], below=1, above=[1, 2])
    fit = hb.HeapedHazard(
        "y ~ x + C(g)", data, heaping=heaps, flat=[(7, 13)], censor=14, event="ended"
    ).fit()
    truth = pd.Series(truth)
    # Censoring of true values is only approximated, so it is allowed a small bias.
    allowed = 3.5 * fit.std_errors[truth.index] + 0.02 * truth.abs() * (
        censoring == "on true values"
    )
    assert ((fit.params[truth.index] - truth).abs() < allowed).all()
    assert fit.std_errors["p[1]"] < 0.01
