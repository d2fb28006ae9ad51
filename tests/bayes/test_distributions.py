"""`Heaped` and `FrailtyHazard` against brute force and quadrature, and as PyMC's own behave."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import heapbayes as hb

STEPS, W = [1, 5, 10], np.array([0.5, 0.3, 0.2])
TRUE = np.arange(3000)
HEAPS = hb.Heaps([5, 10, 20], reach=[1, 2, 2])
P, Q = np.array([0.6, 0.2]), np.array([0.4, 0.1])
NB = stats.nbinom(3, 3 / 15).pmf(TRUE)
HURDLE = np.r_[0.3, 0.7 * NB[1:] / (1 - NB[0])]
COUNTS = {
    "negative binomial": (lambda: pm.NegativeBinomial.dist(mu=12, alpha=3), NB),
    "hurdle": (lambda: pm.HurdleNegativeBinomial.dist(psi=0.7, mu=12, alpha=3), HURDLE),
}


def value(*graphs):
    """Without a compiler, which these small graphs would wait for."""
    found = pytensor.function([], graphs, mode="FAST_COMPILE")()
    return found if len(found) > 1 else found[0]


def by_steps(mass, steps=STEPS, w=W):
    found = np.zeros(len(mass) + max(steps))
    for step, chance in zip(steps, w, strict=True):
        for true, own in enumerate(mass):
            down, up = true // step * step, -(-true // step) * step
            nearest = {r for r in (down, up) if abs(r - true) == min(true - down, up - true)}
            for report in nearest:
                found[report] += chance * own / len(nearest)
    return found


def by_heaps(mass, p=P, q=Q):
    found = mass.copy()
    for heap, reach in zip(HEAPS.at, HEAPS.below, strict=True):
        for gap in range(1, reach + 1):
            for true, chance in ((heap - gap, p[gap - 1]), (heap + gap, q[gap - 1])):
                found[true] -= chance * mass[true]
                found[heap] += chance * mass[true]
    return found


def by_quadrature(law, reports, steps=STEPS, w=W):
    def mass(report, step):
        ends = max(report - step / 2, 0), report + step / 2
        return integrate.quad(law.pdf, *ends, epsabs=0, epsrel=1e-12)[0]

    return np.array(
        [
            sum(
                c * mass(r, s)
                for s, c in zip(steps, w, strict=True)
                if np.isclose(r / s, round(r / s))
            )
            for r in reports
        ]
    )


def assert_law(dist, mass, count=60):
    reports = np.arange(-2, count)
    logs = value(pm.logp(dist, reports), pm.logcdf(dist, reports), pm.logccdf(dist, reports))
    own = np.r_[0, 0, mass[:count]]
    for found, expected in zip(logs, (own, own.cumsum(), 1 - own.cumsum()), strict=True):
        np.testing.assert_allclose(np.exp(found), expected, rtol=1e-8, atol=1e-13)


def assert_draws_follow(dist, mass):
    draws = pm.draw(dist, random_seed=1, mode="FAST_COMPILE")
    seen, expected = np.bincount(draws, minlength=len(mass))[: len(mass)], mass * len(draws)
    common = expected > 5
    assert not seen[mass == 0].any()
    cells = [
        np.append(one[common], len(draws) - one[common].sum() + 1e-9) for one in (seen, expected)
    ]
    assert stats.chisquare(*cells).pvalue > 1e-3


@pytest.mark.parametrize("name", COUNTS)
def test_a_count_is_rounded_as_brute_force_has_it(name):
    latent, mass = COUNTS[name]
    for options, expected in (
        ({"steps": STEPS, "w": W}, by_steps(mass)),
        ({"heaps": HEAPS, "p": P, "q": Q}, by_heaps(mass)),
    ):
        assert_law(hb.Heaped.dist(latent(), **options), expected)
        assert_draws_follow(hb.Heaped.dist(latent(), **options, shape=20_000), expected)


def test_a_wide_step_of_a_count_takes_the_cdf():
    dist = hb.Heaped.dist(pm.NegativeBinomial.dist(mu=300, alpha=9), steps=[1, 250], w=[0.4, 0.6])
    assert_law(dist, by_steps(stats.nbinom(9, 9 / 309).pmf(TRUE), [1, 250], [0.4, 0.6]), 800)


def test_a_log_normal_is_rounded_as_quadrature_has_it():
    law, latent = stats.lognorm(0.6, scale=np.exp(2.5)), pm.LogNormal.dist(2.5, 0.6)
    expected = by_quadrature(law, range(200))
    assert_law(hb.Heaped.dist(latent, steps=STEPS, w=W), expected)
    assert_draws_follow(hb.Heaped.dist(latent, steps=STEPS, w=W, shape=20_000), expected)
    whole = by_heaps(by_quadrature(law, range(200), [1], [1]))
    assert_law(hb.Heaped.dist(latent, heaps=HEAPS, p=P, q=Q), whole)
    assert_draws_follow(hb.Heaped.dist(latent, heaps=HEAPS, p=P, q=Q, shape=20_000), whole)


def test_a_continuous_hurdle_keeps_its_zeros():
    expected = 0.7 * by_quadrature(stats.lognorm(0.6, scale=np.exp(2.5)), range(60))
    expected[0] += 0.3
    assert_law(hb.Heaped.dist(pm.HurdleLogNormal.dist(0.7, 2.5, 0.6), steps=STEPS, w=W), expected)


def test_fractional_steps():
    steps, reports = [0.1, 0.5, 1], np.arange(1, 80) / 10
    dist = hb.Heaped.dist(pm.LogNormal.dist(1, 0.4), steps=steps, w=W)
    expected = by_quadrature(stats.lognorm(0.4, scale=np.e), reports, steps)
    np.testing.assert_allclose(value(pm.logp(dist, reports)), np.log(expected), rtol=1e-7)
    draws = pm.draw(dist, 200, random_seed=0, mode="FAST_COMPILE")
    assert (draws == draws.round(1)).all()
    with pytest.raises(hb.SpecificationError, match="whole numbers"):
        pm.logp(pm.Censored.dist(dist, upper=5.0), 5.0)


@pytest.mark.parametrize(
    ("latent", "law", "reports"),
    [
        (
            lambda s: pm.LogNormal.dist(2.5, 0.3 * s),
            stats.lognorm(0.3, scale=np.exp(2.5)),
            [1, 0, 97, 110, 150, 3000],
        ),
        (lambda s: pm.Gamma.dist(4, 0.5 * s), stats.gamma(4, scale=2), [0, 61, 70, 80, 100, 400]),
    ],
    ids=["log-normal", "gamma"],
)
def test_far_tails_keep_their_digits_and_their_gradients(latent, law, reports):
    scale = pytensor.shared(1.0)
    logs = pm.logp(hb.Heaped.dist(latent(scale), steps=STEPS, w=W), np.array(reports))
    both = pytensor.function([], [logs, pt.grad(logs.sum(), scale)], mode="FAST_COMPILE")
    found, slope = both()
    np.testing.assert_allclose(found, np.log(by_quadrature(law, reports)), atol=2e-4)
    ends = [(scale.set_value(1 + side * 1e-3), both()[0].sum())[1] for side in (-1, 1)]
    assert slope == pytest.approx((ends[1] - ends[0]) / 2e-3, rel=1e-3)


def test_the_far_tail_of_a_count():
    dist = hb.Heaped.dist(pm.Poisson.dist(2.0), steps=[1, 10], w=[0.0, 1.0])
    near = stats.poisson(2).logpmf(np.arange(495, 506))
    expected = special.logsumexp(near, b=[0.5, *[1] * 9, 0.5])
    np.testing.assert_allclose(value(pm.logp(dist, np.array([500, 501]))), [expected, -np.inf])


def test_chances_may_differ_by_record():
    w, p = np.array([[1, 0, 0], [0, 1, 0], W]), np.array([[0.1, 0.0], [0.9, 0.5], P])
    latent, reports = COUNTS["negative binomial"][0], np.array([[10], [9]])
    dists = (
        hb.Heaped.dist(latent(), steps=STEPS, w=w),
        hb.Heaped.dist(latent(), heaps=HEAPS, p=p, q=Q),
    )
    expected = [by_steps(NB, w=own) for own in w], [by_heaps(NB, p=own) for own in p]
    for dist, masses in zip(dists, expected, strict=True):
        np.testing.assert_allclose(
            np.exp(value(pm.logp(dist, reports))), np.array(masses).T[[10, 9]]
        )
    draws = pm.draw(
        hb.Heaped.dist(latent(), steps=STEPS, w=w, shape=(500, 3)),
        random_seed=0,
        mode="FAST_COMPILE",
    )
    assert (draws[:, 1] % 5 == 0).all() and (draws[:, 0] % 5).any()
    one_each = hb.Heaped.dist(latent(), heaps=hb.Heaps([5]), p=np.array([0.0, 0.5, 1.0]), q=0.2)
    np.testing.assert_allclose(np.exp(value(pm.logp(one_each, 4))), NB[4] * np.array([1, 0.5, 0]))


@pytest.mark.parametrize("variance", [0.0, 1e-7, 0.8])
def test_the_frailty_hazard_is_the_mixture_over_its_frailty(variance):
    baseline, eta = np.array([0.3, 0.0, 1e-9, 0.2, 0.5]), 0.4
    exposure = np.r_[0, baseline.cumsum()] * np.exp(eta)

    def masses(frailty):
        return np.exp(-frailty * exposure) * np.r_[-np.expm1(-frailty * baseline * np.exp(eta)), 1]

    mass = masses(1.0)
    if variance > 0.1:
        law = stats.gamma(1 / variance, scale=variance)
        mass = np.array([law.expect(lambda f, t=t: masses(f)[t], epsabs=0) for t in range(6)])
    dist = hb.FrailtyHazard.dist(baseline, eta, variance)
    np.testing.assert_allclose(np.exp(value(pm.logp(dist, np.arange(6)))), mass, rtol=1e-6)
    assert value(pm.logp(dist, np.array([-1, 6]))).tolist() == [-np.inf] * 2
    np.testing.assert_allclose(
        np.exp(value(pm.logcdf(dist, np.arange(6)))), mass.cumsum(), rtol=1e-6
    )
    assert_draws_follow(hb.FrailtyHazard.dist(baseline, eta, variance, shape=20_000), mass)


def test_censoring_acts_on_the_report():
    latent, mass = COUNTS["negative binomial"][0](), by_steps(NB)
    dist = pm.Censored.dist(hb.Heaped.dist(latent, steps=STEPS, w=W), lower=5, upper=20)
    expected = [mass[:6].sum(), mass[10], mass[20:].sum(), 0]
    np.testing.assert_allclose(np.exp(value(pm.logp(dist, np.array([5, 10, 20, 21])))), expected)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.long
def test_a_model_of_ones_own_samples_predicts_and_takes_new_data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    step = rng.choice([1, 5], 300, p=[0.4, 0.6])
    y = np.minimum(np.round(rng.poisson(np.exp(2.3 + 0.3 * x)) / step) * step, 20).astype(int)
    with pm.Model(coords={"person": range(300)}):
        data = pm.Data("x", x, dims="person")
        mean = pm.math.exp(pm.Normal("a", 2) + pm.Normal("b") * data)
        report = hb.Heaped.dist(pm.Poisson.dist(mean), steps=[1, 5], w=pm.Dirichlet("w", [1, 1]))
        pm.Censored("y", report, lower=None, upper=20, observed=y, dims="person")
        trace = pm.sample(300, tune=300, chains=1, random_seed=1, progressbar=False, quiet=True)
        quick = {"progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
        few = trace.isel(draw=slice(5))
        assert pm.compute_log_likelihood(few, **quick)["log_likelihood"]["y"].shape == (1, 5, 300)
        pm.set_data({"x": np.array([-9.0, 9.0])}, coords={"person": [0, 1]})
        new = pm.sample_posterior_predictive(few, predictions=True, random_seed=0, **quick)
    drawn = trace["posterior"]
    for draws, truth in ((drawn["a"], 2.3), (drawn["b"], 0.3), (drawn["w"][..., 1], 0.6)):
        assert abs(draws.mean() - truth) < 3.5 * draws.std()
    low, high = new["predictions"]["y"].to_numpy()[0].T
    assert (low <= 5).all() and (high == 20).all()


def test_it_has_dims_a_start_and_a_name_when_it_is_not_observed():
    with pm.Model(coords={"person": range(4)}) as model:
        hb.Heaped("y", pm.Poisson.dist(pm.Gamma("mu", 12, 1)), steps=[5], dims="person")
        hb.Heaped("t", hb.FrailtyHazard.dist(np.full(12, 0.1)), heaps=hb.Heaps([5]), p=0.5, q=0.5)
    start = model.initial_point()
    assert start["y"].tolist() == [10] * 4 and start["t"] == 5
    assert "Heaped(Poisson(mu)" in model.str_repr()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": [1, 5], "w": W}, "a chance for each of the 2 steps"),
        ({"steps": [1, 5]}, "a chance for each"),
        ({"steps": [0.5, 1], "w": [0.5, 0.5]}, "whole numbers"),
        ({"steps": [5], "heaps": HEAPS}, "one way of rounding"),
        ({}, "one way of rounding"),
        ({"heaps": HEAPS, "p": P}, "needs q="),
        ({"heaps": HEAPS, "p": W, "q": Q}, "each distance from 1 to 2"),
        ({"heaps": [5, 10], "p": P, "q": Q}, "must be like hb.Heaps"),
    ],
)
def test_a_wrong_rounding_is_refused(options, message):
    with pytest.raises(hb.SpecificationError, match=message):
        hb.Heaped.dist(pm.Poisson.dist(3), **options)


def test_impossible_reports_and_named_variables_are_refused():
    with pm.Model():
        with pytest.raises(hb.DataError, match="such as 2.5"):
            hb.Heaped("y", pm.Gamma.dist(3, 1), steps=STEPS, w=W, observed=[1, 2.5])
        with pytest.raises(ValueError, match="already registered"):
            hb.Heaped("y", pm.Poisson("true", 3), steps=STEPS, w=W)
        with pytest.raises(hb.SpecificationError, match=r"from .dist\(\)"):
            hb.Heaped("y", 3.0, steps=STEPS, w=W)
