"""IntervalPanel's errors, intervals and tests, against brute force and by simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import log_expit

import heapbayes as hb
from benchmarks.panel import CELLS, FINE, model, one_scale, unbalanced, varying_scale
from heapbayes.families.model import problem_of
from heapbayes.families.panel import gmm
from heapbayes.families.panel.gmm_errors import influence, skewness_effects
from heapbayes.families.panel.student import effective_df, effective_units
from heapbayes.mle.hypothesis import chi_square, hotelling
from heapbayes.report.archive import read_archive, write_archive
from heapbayes.results.base import inference_of
from tests.support.panels import stacked, two_steps

STEEP = "a few units carry the slopes"


@pytest.mark.parametrize("built", [unbalanced(500, 0)[0], varying_scale(1000, 0.3, FINE, 0)[0]])
def test_gmm_errors_are_the_derivatives_in_each_units_weight(built):
    likelihood = problem_of(built).records.likelihood
    z, moments = two_steps(likelihood)
    assert moments.df > 1
    moves = influence(moments, z, inference_of(built.fit()).estimate.influence())
    for push in np.random.default_rng(0).normal(size=(3, built.n_units)):
        up, down = (
            two_steps(likelihood.reweighted(1 + step * push[likelihood.pairs.unit]))[0]
            for step in (1e-4, -1e-4)
        )
        np.testing.assert_allclose(push @ moves, (up - down) / 2e-4, rtol=1e-3)
    np.testing.assert_allclose(
        inference_of(built.fit("gmm")).estimate.covariance.matrix, moves.T @ moves, rtol=1e-3
    )


def test_the_correction_of_j_equals_its_double_sum(monkeypatch):
    z, moments = two_steps(problem_of(one_scale(500, 2, FINE, 0)[0]).records.likelihood)
    ((_, totals),) = moments.of_units()
    units, slopes = moments.root @ totals, moments.whitened(z)[1]
    left = units - slopes @ np.linalg.lstsq(slopes, units)[0]
    products = left.T @ left
    excess = (products**3).sum() + products.diagonal() @ products @ products.diagonal()
    monkeypatch.setattr(gmm, "_UNITS_AT_ONCE", 120)
    assert skewness_effects(moments, z)[1] == pytest.approx(1 + excess / moments.df)


def test_gmm_less_its_bias_is_centred_on_the_logit():
    """The logit has no weights to estimate, and the difference has little noise."""
    gaps, biases = [], []
    for seed in range(60):
        logit = one_scale(500, 2, FINE, seed)[0].fit()
        fit = logit.model.fit("gmm")
        gaps.append(inference_of(fit).estimate.theta - inference_of(logit).estimate.theta)
        biases.append(inference_of(fit).estimate.correction["bias"])
    assert (np.abs(stats.ttest_1samp(gaps, 0).statistic) > 3).all()
    assert (np.abs(stats.ttest_rel(gaps, biases).statistic) < 3).all()


def test_a_slopes_interval_ends_where_an_independent_score_test_rejects():
    built, _ = varying_scale(400, 1, (60, 70), 0)
    fit, data = built.fit(), problem_of(built).records.frame
    rows = stacked(data, ["x"], {1: [60, 70], 2: [60, 70]})
    unit, level = rows.index.to_numpy(), data.groupby("unit").x_sum.first()[rows.index].to_numpy()
    x, gap, sign = rows.x.to_numpy(), rows.gap.to_numpy(), np.where(rows.up, 1, -1)

    def by_unit(p):
        return np.bincount(unit, log_expit(sign * (p[0] * x + gap) / np.exp(p[1] + p[2] * level)))

    def slopes(f, p):
        return np.array([f(p + h) - f(p - h) for h in 1e-4 * np.eye(3)]) / 2e-4

    def moves(p):
        return np.linalg.solve(slopes(lambda q: slopes(by_unit, q).sum(1), p), slopes(by_unit, p))[
            0
        ]

    own = moves(fit.params.to_numpy())
    critical = stats.t.ppf(0.95, (own @ own) ** 2 / np.sum(own**4))
    for end in fit.conf_int(0.9).iloc[0]:
        rest = optimize.minimize(lambda p, b=end: -by_unit([b, *p]).sum(), fit.params[1:]).x
        own = moves(np.r_[end, rest])
        assert abs(own.sum()) / np.linalg.norm(own) == pytest.approx(critical, rel=5e-3)


def test_hotellings_test_of_one_restriction_is_students():
    moves = np.random.default_rng(0).standard_t(3, size=(50, 1))
    df = effective_df(1, moves[:, 0] ** 2 / np.sum(moves**2))
    test = hotelling(chi_square("", "", 4.0, 1, ""), 1, df, "hotelling")
    law = stats.t(effective_units(moves)[0])
    assert test.pvalue == pytest.approx(2 * law.sf(2))
    assert test.critical_values[0.05] == pytest.approx(law.ppf(0.975) ** 2)


@pytest.mark.parametrize("cell", ["logit: γ₁ = 1, n = 300", "gmm: six intervals, n = 500"])
@pytest.mark.long
def test_calibration(cell):
    """Of 150 samples at a true 5%, more than 16 miss with a chance of 0.1%."""
    found = pd.DataFrame(map(CELLS[cell], range(150)))
    for name, outcomes in found.items():
        misses = (outcomes == name.startswith("rejects")).sum()
        assert misses <= 16, name


@pytest.mark.parametrize("size", [800, 400])
@pytest.mark.parametrize("method", ["logit", "gmm", "max_score"])
def test_a_replicate_is_the_fit_to_the_resampled_units(method, size):
    data, formula = hb.datasets.brackets(800, beta=2, seed=0), "band ~ x + w"
    data["w"] = np.random.default_rng(1).normal(size=len(data))
    drawn = np.random.default_rng(0).integers(800, size=size)
    fit = model(data, FINE, formula).fit(method)
    weights = np.bincount(drawn, minlength=800)[problem_of(fit.model).records.likelihood.pairs.unit]
    replicate = inference_of(fit).estimate.space.natural(
        inference_of(fit).estimate.estimator()(weights.astype(float))
    )
    copy = data.set_index("unit").loc[drawn].reset_index().assign(unit=np.arange(size).repeat(2))
    np.testing.assert_allclose(replicate, model(copy, FINE, formula).fit(method).params, rtol=1e-4)


@pytest.mark.parametrize("method", ["logit", "gmm"])
@pytest.mark.parametrize("data", [True, False])
def test_intervals_survive_saving(method, data, tmp_path):
    fit = varying_scale(1000, 0.3, FINE, 0)[0].fit(method)
    fit.save(tmp_path / "fit.nc", data=data)
    loaded = hb.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit)
    if data or method == "gmm":
        np.testing.assert_allclose(loaded.conf_int(0.8), fit.conf_int(0.8))
    else:
        with pytest.warns(UserWarning, match="approximate"):
            ends = loaded.conf_int(0.8)
        np.testing.assert_allclose(ends, fit.conf_int(0.8), atol=0.1 * fit.std_errors.iloc[0])


@pytest.mark.filterwarnings("ignore::heapbayes.ConvergenceWarning")  # the chains are short
def test_with_a_steep_scale_the_other_intervals_warn():
    built = varying_scale(1000, 2, FINE, 0)[0]
    fit = built.fit()
    assert "errors run small" in str(fit) and "score test" in str(fit)
    assert fit.test_coarsening().method == "hotelling"
    for call in (
        lambda: built.fit("gmm"),
        lambda: fit.jackknife(4),
        lambda: fit.bootstrap(4, seed=0),
        lambda: built.sample(50, 1, seed=0, tune=100),
    ):
        with pytest.warns(UserWarning, match=STEEP):
            assert STEEP in str(call())
    assert STEEP not in str(varying_scale(1000, 0.2, FINE, 0)[0].fit())


def test_pymc_sees_no_records_that_could_be_paired_wrongly():
    graph = one_scale(100, 1, FINE, 0)[0].to_pymc()
    assert not graph.observed_RVs and set(graph.coords) == {"covariate"}


def test_gmm_saved_without_its_correction_keeps_wald_intervals(tmp_path):
    fit = one_scale(500, 2, FINE, 0)[0].fit("gmm")
    fit.save(tmp_path / "old.nc")
    content = read_archive(tmp_path / "old.nc")
    del content.metadata["result"]["correction"]
    write_archive(tmp_path / "old.nc", content)
    hb.load(tmp_path / "old.nc").save(tmp_path / "again.nc")
    assert read_archive(tmp_path / "again.nc").metadata["result"]["method"] == "gmm"
    for name in ("old.nc", "again.nc"):
        loaded = hb.load(tmp_path / name)
        half_width = stats.norm.ppf(0.95) * fit.std_errors.iloc[0]
        wald = fit.params.iloc[0] + np.array([-half_width, half_width])
        np.testing.assert_allclose(loaded.conf_int(0.9).iloc[0], wald)
        assert "skewness" not in loaded.test_overidentification().description
        assert any("leave out the noise" in note for note in inference_of(loaded).notes())
