"""The fast route through a surrogate likelihood, against the exact one."""

import pickle
from dataclasses import replace

import arviz as az
import numpy as np
import pandas as pd
import pytest

import heapbayes as hb
from benchmarks import designs
from heapbayes.bayes.importance import resampled_in_order
from heapbayes.compiled.routines import GRADIENT
from heapbayes.families.model import problem_of
from heapbayes.families.shared.problem import WindowedProblem
from heapbayes.likelihood import surrogate
from heapbayes.mle import profile_ends
from heapbayes.results.base import inference_of

SHAPE = {"heaping": hb.Heaps([3]), "flat": [(1, 5)], "censor": 6, "frailty": None}


@pytest.fixture(autouse=True)
def for_small_samples_too(monkeypatch):
    monkeypatch.setattr(surrogate, "_LEAST_COST", 0)


def simulated(n, slope=0.4, outlier=None, rare=0):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=n), "w": rng.normal(size=n), "rare": 0})
    data.loc[: rare - 1, "rare"] = 1
    risk = 0.12 * np.exp(slope * data.x + 0.2 * data.w + 0.5 * data.rare)
    true = np.minimum(rng.exponential(size=n) // risk, 6).astype(int)
    data["y"] = np.where((abs(true - 3) == 1) & (rng.random(n) < 0.5), 3, true)
    if outlier:
        data.loc[0, ["w", "y"]] = outlier, 4
    return data


def model_of(n, **options):
    formula = "y ~ x + w" + " + rare" * ("rare" in options)
    return hb.HeapedHazard(formula, simulated(n, **options), **SHAPE)


def exactly(model, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(WindowedProblem, "may_have_surrogate", False)
        return model.sample(seed=1, progress=False)


def assert_agree(first, second):
    """In means and standard deviations, to four Monte Carlo errors."""
    a, b = (
        az.summary(one.idata, round_to="none").loc[first.params.index] for one in (first, second)
    )
    for name in ("mean", "sd"):
        errors = np.hypot(a[f"mcse_{name}"], b[f"mcse_{name}"])
        assert (abs(a[name] - b[name]) < 4 * errors).all()


@pytest.mark.parametrize(
    "options",
    [{"n": 1200, "slope": 2.0}, {"n": 1200, "outlier": 40}, {"n": 1200, "rare": 5}, {"n": 100}],
    ids=["strong covariate", "far outlier", "rare level", "N = 100"],
)
def test_the_two_routes_agree(options, monkeypatch):
    monkeypatch.setattr(surrogate, "_SAVING", 0)  # N = 100 would not be worth it
    model = model_of(**options)
    fast, exact = model.sample(seed=0, progress=False), exactly(model, monkeypatch)
    found = fast.diagnostics()
    assert found["exact_fallback"] == 0 and found["importance_efficiency"] > 0.95
    assert "exact_fallback" not in exact.diagnostics()
    assert_agree(fast, exact)


def tilt(monkeypatch, errors):
    """Spoil every surrogate, so that its first slope is off by so many standard errors."""
    build = WindowedProblem.surrogate

    def spoilt(self, z, covariance):
        found = build(self, z, covariance)
        moved = found.expansion.centre + np.eye(2)[0] * errors * np.sqrt(covariance[0, 0])
        return replace(found, expansion=replace(found.expansion, centre=moved))

    monkeypatch.setattr(WindowedProblem, "surrogate", spoilt)


def test_the_correction_removes_a_surrogates_bias(monkeypatch):
    model = model_of(1200)
    exact = exactly(model, monkeypatch)
    tilt(monkeypatch, 0.35)  # some 14 Monte Carlo errors
    fast = model.sample(seed=0, progress=False)
    assert 0.8 < fast.diagnostics()["importance_efficiency"] < 0.92
    assert fast.diagnostics()["exact_fallback"] == 0
    assert_agree(fast, exact)


def test_a_poor_surrogate_gives_way_to_the_exact_likelihood(monkeypatch, tmp_path):
    model = model_of(1200)
    exact = exactly(model, monkeypatch)
    tilt(monkeypatch, 2)
    post = model.sample(seed=1, progress=False)
    assert post.diagnostics()["exact_fallback"] == 1
    assert post.diagnostics()["importance_efficiency"] < 0.2
    assert "the exact one was sampled" in " ".join(str(post).split())
    assert_agree(post, exact)
    post.save(tmp_path / "post.nc")
    pd.testing.assert_series_equal(hb.load(tmp_path / "post.nc").diagnostics(), post.diagnostics())


def test_resampling_keeps_the_order_and_the_weights():
    weights = np.random.default_rng(0).gamma(5, size=(2, 500))
    for row, own in zip(
        resampled_in_order(np.log(weights), np.random.default_rng(1)), weights, strict=True
    ):
        assert (np.diff(row) >= 0).all()
        assert (abs(np.bincount(row, minlength=500) - own / own.mean()) < 1).all()


def variants():
    data = simulated(3000).assign(
        arm=lambda d: d.index % 2, entry=lambda d: d.y * (d.index % 3) // 2
    )
    data["weight"] = 0.5 + data.index % 4
    shape = {"heaping": hb.Heaps([3]), "flat": [(1, 5)], "censor": 6}
    yield hb.HeapedHazard("y ~ x + w", data, treatment="arm", frailty="gamma", **shape)
    yield hb.HeapedHazard("y ~ x + w", data, entry="entry", weights="weight", **SHAPE)
    yield hb.HeapedOrdinal(
        "y ~ x + w", data, heaping=hb.Grids([3]), baseline=hb.Smooth(4), censor=6
    )


@pytest.mark.parametrize("model", list(variants()), ids=["arms", "entry and weights", "probit"])
def test_a_surrogate_has_the_derivatives_of_the_likelihood_at_its_centre(model):
    problem, estimate = problem_of(model), inference_of(model.fit()).estimate
    likelihood, z = problem.records.likelihood, estimate.theta
    near = problem.surrogate(z, estimate.covariance.model_based)
    assert near.cost < likelihood.cost / 2
    exact, own = likelihood.derivatives(z), near.derivatives(z)
    scale = np.sqrt(np.abs(np.diag(exact[2])))
    assert own[0] == pytest.approx(exact[0], abs=0.05)
    np.testing.assert_allclose(own[1] / scale, exact[1] / scale, atol=0.02)
    np.testing.assert_allclose(
        *(one[2] / np.outer(scale, scale) for one in (own, exact)), atol=0.02
    )

    moved = z + np.eye(len(z))[0] * 0.03
    for one in (likelihood, near):
        value, gradient, _ = one.derivatives(moved)
        found = likelihood.value_and_gradient(one.routine(), moved)
        assert found[0] == pytest.approx(value, rel=1e-12) == one.value(moved)
        np.testing.assert_allclose(found[1], gradient, rtol=1e-8, atol=1e-8)
    inputs = likelihood.inputs(z + np.eye(len(z))[0] * 5)[None]
    assert near.routine().each(GRADIENT, inputs, inputs.size)[0][0] == -np.inf


@pytest.fixture(scope="module")
def census():
    data = designs.census(30_000)
    return hb.HeapedHazard("y ~ x0 + x1 + x9", data, censor=18, frailty="gamma", **designs.HEAPS)


def test_profiles_that_a_surrogate_guides_are_the_exact_ones(census, monkeypatch):
    fit = census.fit()
    guided = fit.conf_int()
    assert inference_of(fit).estimate.profile_ends.surrogate is not None
    assert pickle.loads(pickle.dumps(fit)).conf_int().equals(guided)
    monkeypatch.setattr(profile_ends, "_MANY_PATTERNS", np.inf)
    plain = census.fit().conf_int()
    width = (plain.upper - plain.lower).clip(upper=1)
    assert ((guided - plain).fillna(0).abs().max(axis=1) < 1e-3 * width).all()


def test_a_sweep_reweights_only_where_the_draws_will_serve(census):
    mild = {"p": hb.Prior("Beta", alpha=1.3, beta=1)}
    firm = {"p": hb.Prior("Beta", alpha=1, beta=200)}
    sweep = hb.prior_sweep(census, {"own": {}, "mild": mild, "firm": firm}, seed=0, progress=False)
    assert [note for note in sweep.notes if "reweighted" in note] == [
        "mild: reweighted from the draws under own."
    ]
    direct = census.with_priors(mild).sample(seed=1, progress=False)
    found = sweep.set_index(["prior", "parameter"])["estimate"]
    # Each has at least 400 effective draws.
    assert (abs(found["mild"] - direct.params) < 4 * direct.std_errors * (2 / 400) ** 0.5).all()
    assert found["mild", "p[2]"] > found["own", "p[2]"] > 10 * found["firm", "p[2]"]
