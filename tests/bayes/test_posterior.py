"""Posteriors against quadrature, refits and the MLE."""

import arviz as az
import numpy as np
import pandas as pd
import pytensor
import pytest
from scipy import stats
from scipy.special import logsumexp, xlogy

import heapbayes as hb
from heapbayes.bayes.sampling import plan
from tests.support.designs import SURVEY, acgy_model, clustered_survey

SMALL = pd.DataFrame({"y": [0, 1, 2, 3], "n": [30, 14, 28, 90]})
BASELINE = hb.Prior("Gamma", alpha=2, beta=8)


def small_model(data=SMALL, **options):
    shape = {"heaping": hb.Heaps([2], above=0), "flat": [(0, 1)], "counts": "n"}
    return hb.HeapedHazard("y ~ 1", data, priors={"baseline": BASELINE}, **(shape | options))


def quadrature(alpha=1, beta=1, counts=SMALL.n, heaping=True):
    """The log marginal likelihood, and the means and deviations of both baselines and p."""
    nodes, weights = np.polynomial.legendre.leggauss(70)
    unit, weights = (nodes + 1) / 2, weights / 2
    a, b, p = np.meshgrid(0.5 * unit, 0.7 * unit, unit, indexing="ij")
    mass = np.einsum("i,j,k->ijk", 0.5 * weights, 0.7 * weights, weights)
    second = np.exp(-a) - np.exp(-2 * a)
    moved = p * second * heaping
    cells = [
        1 - np.exp(-a),
        second - moved,
        np.exp(-2 * a) * (1 - np.exp(-b)) + moved,
        np.exp(-2 * a - b),
    ]
    log = sum(map(xlogy, counts, cells)) + stats.beta.logpdf(p, alpha, beta) + np.log(mass)
    log += stats.gamma.logpdf(a, 2, scale=1 / 8) + stats.gamma.logpdf(b, 2, scale=1 / 8)
    share = np.exp(log - logsumexp(log))
    means = np.array([(share * x).sum() for x in (a, b, p)])
    return logsumexp(log), means, np.sqrt([(share * x**2).sum() for x in (a, b, p)] - means**2)


@pytest.fixture(scope="module")
def small():
    return small_model().sample(2000, seed=0)


def test_the_neonatal_posterior_converges_with_the_defaults(neonatal_posterior):
    found = neonatal_posterior.diagnostics()
    assert found["max_rhat"] <= 1.01
    assert found["min_ess_bulk"] >= 400
    assert found["divergences"] == 0
    table = az.summary(neonatal_posterior.idata, round_to="none")
    np.testing.assert_allclose(
        table.loc[neonatal_posterior.params.index, "mean"], neonatal_posterior.params
    )
    assert table.ess_bulk.min() == pytest.approx(found["min_ess_bulk"])
    assert "log_likelihood" not in neonatal_posterior.idata


def test_a_seed_repeats_and_short_chains_warn(neonatal):
    with pytest.warns(hb.ConvergenceWarning, match="have not converged"):
        first, second = (neonatal.sample(30, 2, seed=3, tune=50) for _ in range(2))
    pd.testing.assert_frame_equal(first.draws, second.draws)
    assert "have not converged" in str(first)


def test_means_match_quadrature(small):
    _, means, deviations = quadrature()
    errors = deviations / np.sqrt(small.summary().ess_bulk)
    assert (abs(small.params - means) < 4 * errors).all()
    np.testing.assert_allclose(small.std_errors, deviations, rtol=0.06)


def test_the_route_of_large_models_matches_quadrature_too(monkeypatch):
    monkeypatch.setattr(plan, "_CHEAP_BELOW", 0)
    posterior = small_model().sample(seed=0, cores=1)
    _, means, deviations = quadrature()
    assert (
        abs(posterior.params - means) < 4 * deviations / np.sqrt(posterior.summary().ess_bulk)
    ).all()
    np.testing.assert_allclose(posterior.std_errors, deviations, rtol=0.08)


@pytest.mark.long
def test_other_keywords_go_to_pm_sample():
    posterior = small_model().sample(
        600, 2, seed=0, progress=False, nuts_sampler="pymc", tune=500, cores=1
    )
    _, means, deviations = quadrature()
    assert (
        abs(posterior.params - means) < 4 * deviations / np.sqrt(posterior.summary().ess_bulk)
    ).all()


def test_the_bayes_factor_matches_quadrature(small):
    evidence = small.heaping_evidence()
    exact = quadrature()[0] - quadrature(heaping=False)[0]
    assert 0 < evidence.mc_error < 0.03
    assert evidence.log_bayes_factor == pytest.approx(exact, abs=4 * evidence.mc_error)
    below = evidence.below_threshold.loc["p[1]"]
    assert below.posterior == (small.draws["p[1]"] < 0.05).mean()
    assert below.prior == pytest.approx(0.05, abs=0.006)


def test_loo_matches_exact_refits_and_repeated_rows(small):
    whole = quadrature()[0]
    exact = [whole - quadrature(counts=SMALL.n - (SMALL.y == y))[0] for y in SMALL.y]
    np.testing.assert_allclose(small.loo().elpd_i, exact, atol=0.015)
    rows = small_model(SMALL.loc[SMALL.index.repeat(SMALL.n)], counts=None).sample(2000, seed=0)
    for name in ("elpd", "se", "p", "n_data_points"):
        assert getattr(rows.loo(), name) == pytest.approx(getattr(small.loo(), name), rel=1e-9)
    peer = az.loo(rows.idata)
    assert (peer.elpd, peer.se, peer.p) == pytest.approx(
        (rows.loo().elpd, rows.loo().se, rows.loo().p), abs=0.01
    )


def test_reweighting_matches_quadrature_and_a_refit(small):
    sceptic = {"p": hb.Prior("Beta", alpha=1, beta=3)}
    table = small.sensitivity()
    assert "reweighted" in table.notes[0]
    assert table.prior_power.notna().all()
    moved = table["mean"] + table.rounding_rare * table.sd
    _, means, deviations = quadrature(1, 3)
    assert (abs(moved - means) < 0.08 * deviations).all()
    assert (
        abs(moved - small.model.with_priors(sceptic).sample(2000, seed=1).params) < 0.1 * deviations
    ).all()
    assert "sensitive" in table.verdict["p[1]"]


def test_power_scaling_matches_a_prior_raised_to_a_power():
    """Beta(1, 9) to the power 1.1 is Beta(1, 9.8); the baselines' priors are left flat."""
    flat = hb.Prior("Uniform", lower=0, upper=1)
    model = small_model().with_priors({"p": hb.Prior("Beta", alpha=1, beta=9), "baseline": flat})
    table = model.sample(1000, seed=0).sensitivity(
        {"raised": {"p": hb.Prior("Beta", alpha=1, beta=9.8)}}
    )
    np.testing.assert_allclose(
        table.prior_power * np.log(1.1) / np.log(2), table.raised, atol=0.006
    )


def test_a_far_prior_is_refitted_or_left_blank(small):
    far = {"far": {"p": hb.Prior("Beta", alpha=400, beta=20)}}
    table = small.sensitivity(far)
    assert "refitted" in table.notes[0]
    _, means, deviations = quadrature(400, 20)
    assert (abs(table["mean"] + table.far * table.sd - means) < 0.1 * deviations).all()
    assert small.sensitivity(far, refit=False).far.isna().all()


def test_a_sweep_is_repeatable(small):
    priors = {"flat": {}, "sceptic": {"p": hb.Prior("Beta", alpha=1, beta=9)}}
    table = hb.prior_sweep(small.model, priors, seed=0, n_jobs=2)
    assert list(table.columns[:3]) == ["prior", "parameter", "estimate"]
    _, means, deviations = quadrature(1, 9)
    assert (abs(table.query("prior == 'sceptic'").estimate - means) < 0.12 * deviations).all()
    pd.testing.assert_frame_equal(
        table.copy(), hb.prior_sweep(small.model, priors, seed=0, n_jobs=1).copy()
    )
    assert [text.get_text() for text in table.plot().axes[0].get_legend().texts] == list(priors)


def test_compare_flags_a_bound_and_a_dominant_prior(neonatal_fit, neonatal_posterior, small):
    table = hb.compare(neonatal_fit, neonatal_posterior)
    pd.testing.assert_series_equal(table["mle"], neonatal_fit.params, check_names=False)
    assert "on a bound" in table.note["baseline[5]"]
    assert table.note["baseline[0]"] == ""
    dogmatic = small.model.with_priors({"p": hb.Prior("Beta", alpha=400, beta=20)}).sample(seed=0)
    table = hb.compare(small.model.fit(), flat=small, dogmatic=dogmatic)
    assert "in dogmatic the prior dominates" in table.note["p[1]"]


def test_checks_and_loo_expose_ignored_heaping(neonatal, neonatal_posterior):
    plain = neonatal.without_heaping().sample(seed=0)
    good, bad = neonatal_posterior.check(seed=0), plain.check(seed=0, heaps=[15])
    assert good.excess.observed[15] == 165 - (27 + 20) / 2
    assert good.excess.pvalue.between(0.02, 0.98).all()
    assert bad.excess.pvalue[15] == 0
    assert (good.replicates.sum(axis=1) == 156_679).all()
    table = hb.compare_loo(none=plain, heaps=neonatal_posterior)
    assert list(table.index) == ["heaps", "none"]
    assert table.elpd_diff["none"] == pytest.approx(-101 + 4, abs=3)


def test_prior_predictive_draws_cover_the_data(neonatal):
    frequencies = neonatal.prior_predictive(500, seed=0).frequencies
    assert frequencies.pvalue.between(0.01, 0.99).all()
    assert (frequencies.upper > 20 * frequencies.lower).iloc[:-1].all()


def test_at_large_n_the_posterior_approaches_the_mle():
    data = hb.datasets.acgy(2_000_000, frailty_var=0.5, seed=0)
    data = data[data.age.isin([18, 24, 30]) & data.school.isin([0, 12])]
    model = acgy_model(data=data, treatment="treated")
    fit, posterior = model.fit(), model.sample(600, seed=0)
    assert (abs(posterior.params - fit.params) < 0.35 * fit.std_errors).all()
    np.testing.assert_allclose(posterior.std_errors, fit.std_errors, rtol=0.12)
    for call in ("shifts", "incidence_effect"):
        a, b = (getattr(result, call)() for result in (fit, posterior))
        assert (abs(a.upper - b.upper) < 0.5 * a.std_error).all()
    chances = posterior.policy_probabilities().probability
    shift = fit.shifts().loc["gamma[0]"]
    assert chances["baseline[0] fell"] == pytest.approx(
        stats.norm.cdf(-shift.estimate / shift.std_error), abs=0.05
    )
    assert chances["the baseline fell in every period"] < 0.01


def test_a_survey_gives_a_labelled_pseudo_posterior_with_sandwich_spread():
    data = clustered_survey(np.random.default_rng(0))
    model = hb.HeapedHazard("y ~ x", data, weights="weight", cluster="village", **SURVEY)
    posterior = model.sample(seed=0)
    np.testing.assert_allclose(posterior.std_errors, model.fit().std_errors, rtol=0.15)
    assert "pseudo-posterior" in str(posterior)
    with pytest.raises(hb.SpecificationError, match="true likelihood"):
        posterior.heaping_evidence()


def test_a_posterior_survives_saving(neonatal_posterior, tmp_path):
    for data in (True, False):
        neonatal_posterior.save(tmp_path / "post.nc", data=data)
        loaded = hb.load(tmp_path / "post.nc")
        assert str(loaded) == str(neonatal_posterior)
        pd.testing.assert_frame_equal(loaded.draws, neonatal_posterior.draws, check_exact=True)
        pd.testing.assert_frame_equal(loaded.predict(), neonatal_posterior.predict())
        assert ("observed_data" in loaded.idata) == data
        loaded.report(tmp_path / "page.html")


def test_a_wide_prior_is_not_said_to_dominate():
    """The frailty's prior moves these slopes, but their own is 29 times wider than they are."""
    model = acgy_model(250, seed=1)
    posterior = model.sample(seed=1)
    table = posterior.sensitivity(refit=False)
    assert not table.verdict.filter(like="beta").str.contains("dominates").any()
    assert "beta[age]" in next(note for note in table.notes if "prior_power comes" in note)
    assert (
        not hb.compare(model.fit(), posterior).note.filter(like="beta").str.contains("domin").any()
    )
    firm = model.with_priors({"p": hb.Prior("Beta", alpha=40, beta=40)}).sample(seed=1)
    assert firm.sensitivity({"low": {"p": hb.Prior("Beta", alpha=34, beta=46)}}).verdict[
        "p[1]"
    ] == ("the prior dominates")


def test_policy_probabilities_stand_beside_their_priors(policy_fit):
    table = policy_fit.model.sample(100, 2, seed=0).policy_probabilities()
    assert list(table.columns) == ["probability", "prior"]
    assert table.prior["the baseline fell in every period"] == pytest.approx(0.5**14, rel=0.1)
    assert table.prior["baseline[0] fell"] == pytest.approx(0.5, abs=0.015)


def test_people_keep_the_order_of_the_rows():
    data = hb.datasets.acgy(250, seed=1)
    many = hb.datasets.acgy(3000, seed=1).assign(
        age=lambda d: d.age > 24, school=lambda d: d.school > 5
    )
    for table in (data, many):
        model = acgy_model(data=table)
        for one in (model, model.without_heaping()):
            graph = one.to_pymc()
            assert list(graph.coords["person"]) == list(range(len(table)))
            reports = graph.rvs_to_values[graph["reported"]].data // 2
            np.testing.assert_array_equal(reports, table.duration)
    tree = acgy_model(data=data).sample(100, 2, seed=0).idata
    assert tree["log_likelihood"]["reported"].dims == ("chain", "draw", "person")
    np.testing.assert_array_equal(tree["observed_data"]["reported"] // 2, data.duration)
    assert az.loo(tree, pointwise=True).elpd_i.dims == ("person",)


def test_single_precision_in_a_users_settings_changes_nothing():
    with pytensor.config.change_flags(floatX="float32"):
        model = hb.HeapedHazard("y ~ 1", SMALL, counts="n")
        single = model.sample(200, 2, seed=0)
        assert all(variable.dtype == "float64" for variable in model.to_pymc().free_RVs)
        assert pytensor.config.floatX == "float32"
    pd.testing.assert_frame_equal(single.draws, model.sample(200, 2, seed=0).draws)
