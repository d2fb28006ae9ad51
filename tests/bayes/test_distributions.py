"""`Heaped` and `FrailtyHazard` against brute force and quadrature, and as PyMC's own behave."""

import itertools

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.exceptions import ImputationWarning
from pytensor.graph import rewrite_graph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from scipy import integrate, special, stats

import heapbayes as hb
from heapbayes.distributions.survival import ProbitOrder

STEPS = [1, 5, 10]
W = np.array([0.5, 0.3, 0.2])
TRUE = np.arange(3000)
HEAPS = hb.Heaps([5, 10, 20], reach=[1, 2, 2])
P = np.array([0.6, 0.2])
Q = np.array([0.4, 0.1])
NB = stats.nbinom(3, 3 / 15).pmf(TRUE)
HURDLE = np.r_[0.3, 0.7 * NB[1:] / (1 - NB[0])]
# It only opens the graphs inside other graphs, which would otherwise go to a compiler.
UNCOMPILED = pytensor.compile.Mode("py", RewriteDatabaseQuery(["inline_ofg_expansion"]))
NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(12)
COUNTS = {
    "negative binomial": (lambda: pm.NegativeBinomial.dist(mu=12, alpha=3), NB),
    "hurdle": (lambda: pm.HurdleNegativeBinomial.dist(psi=0.7, mu=12, alpha=3), HURDLE),
}


def value(*graphs):
    """Without a compiler, which these small graphs would wait for."""
    results = pytensor.function([], graphs, mode="FAST_COMPILE")()
    return results if len(results) > 1 else results[0]


def nearest_multiples(true, step):
    down = true // step * step
    candidates = [down, down + step]
    least = min(abs(candidate - true) for candidate in candidates)
    return [candidate for candidate in candidates if abs(candidate - true) == least]


def reports_of(true, steps=STEPS, w=W, minimum=-np.inf):
    """Each report that a true value may give, with its probability."""
    for step, probability in zip(steps, w, strict=True):
        rounded = nearest_multiples(true, step)
        for report in rounded:
            finals = [report]
            if report < minimum and step > min(steps):
                finals = nearest_multiples(true, min(steps))
            for final in finals:
                yield round(final), probability / len(rounded) / len(finals)


def by_steps(mass, steps=STEPS, w=W, minimum=-np.inf):
    reported = np.zeros(len(mass) + max(steps))
    for true, true_mass in enumerate(mass):
        for report, probability in reports_of(true, steps, w, minimum):
            reported[report] += probability * true_mass
    return reported


def by_heaps(mass, p=P, q=Q):
    reported = mass.copy()
    for heap, reach in zip(HEAPS.at, HEAPS.below, strict=True):
        for gap in range(1, reach + 1):
            for true, probability in ((heap - gap, p[gap - 1]), (heap + gap, q[gap - 1])):
                reported[true] -= probability * mass[true]
                reported[heap] += probability * mass[true]
    return reported


def by_quadrature(reference, reports, steps=STEPS, w=W):
    def mass(report, step):
        ends = max(report - step / 2, 0), report + step / 2
        return integrate.quad(reference.pdf, *ends, epsabs=0, epsrel=1e-12)[0]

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


def assert_probabilities(dist, mass, count=60):
    reports = np.arange(-2, count)
    logs = value(pm.logp(dist, reports), pm.logcdf(dist, reports), pm.logccdf(dist, reports))
    masses = np.r_[0, 0, mass[:count]]
    for log, expected in zip(logs, (masses, masses.cumsum(), 1 - masses.cumsum()), strict=True):
        np.testing.assert_allclose(np.exp(log), expected, rtol=1e-8, atol=1e-13)


def assert_draws_follow(dist, mass):
    draws = pm.draw(dist, random_seed=1, mode="FAST_COMPILE")
    seen = np.bincount(draws, minlength=len(mass))[: len(mass)]
    expected = mass * len(draws)
    common = expected > 5
    assert not seen[mass == 0].any()
    cells = [
        np.append(counts[common], len(draws) - counts[common].sum() + 1e-9)
        for counts in (seen, expected)
    ]
    assert stats.chisquare(*cells).pvalue > 1e-3


@pytest.mark.parametrize("name", COUNTS)
def test_a_count_is_rounded_as_brute_force_has_it(name):
    latent, mass = COUNTS[name]
    for options, expected in (
        ({"steps": STEPS, "w": W}, by_steps(mass)),
        ({"heaps": HEAPS, "p": P, "q": Q}, by_heaps(mass)),
    ):
        assert_probabilities(hb.Heaped.dist(latent(), **options), expected)
        assert_draws_follow(hb.Heaped.dist(latent(), **options, shape=20_000), expected)


def test_a_wide_step_of_a_count_takes_the_cdf():
    dist = hb.Heaped.dist(pm.NegativeBinomial.dist(mu=300, alpha=9), steps=[1, 250], w=[0.4, 0.6])
    assert_probabilities(
        dist, by_steps(stats.nbinom(9, 9 / 309).pmf(TRUE), [1, 250], [0.4, 0.6]), 800
    )


def test_a_log_normal_is_rounded_as_quadrature_has_it():
    reference = stats.lognorm(0.6, scale=np.exp(2.5))
    latent = pm.LogNormal.dist(2.5, 0.6)
    expected = by_quadrature(reference, range(200))
    assert_probabilities(hb.Heaped.dist(latent, steps=STEPS, w=W), expected)
    assert_draws_follow(hb.Heaped.dist(latent, steps=STEPS, w=W, shape=20_000), expected)
    whole = by_heaps(by_quadrature(reference, range(200), [1], [1]))
    assert_probabilities(hb.Heaped.dist(latent, heaps=HEAPS, p=P, q=Q), whole)
    assert_draws_follow(hb.Heaped.dist(latent, heaps=HEAPS, p=P, q=Q, shape=20_000), whole)


def test_a_continuous_hurdle_keeps_its_zeros():
    expected = 0.7 * by_quadrature(stats.lognorm(0.6, scale=np.exp(2.5)), range(60))
    expected[0] += 0.3
    assert_probabilities(
        hb.Heaped.dist(pm.HurdleLogNormal.dist(0.7, 2.5, 0.6), steps=STEPS, w=W), expected
    )


def test_fractional_steps():
    steps = [0.1, 0.5, 1]
    reports = np.arange(1, 80) / 10
    dist = hb.Heaped.dist(pm.LogNormal.dist(1, 0.4), steps=steps, w=W)
    expected = by_quadrature(stats.lognorm(0.4, scale=np.e), reports, steps)
    np.testing.assert_allclose(value(pm.logp(dist, reports)), np.log(expected), rtol=1e-7)
    draws = pm.draw(dist, 200, random_seed=0, mode="FAST_COMPILE")
    assert (draws == draws.round(1)).all()
    with pytest.raises(hb.SpecificationError, match="whole numbers"):
        pm.logp(pm.Censored.dist(dist, upper=5.0), 5.0)


@pytest.mark.parametrize(
    ("latent", "reference", "reports"),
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
def test_far_tails_keep_their_digits_and_their_gradients(latent, reference, reports):
    scale = pytensor.shared(1.0)
    logs = pm.logp(hb.Heaped.dist(latent(scale), steps=STEPS, w=W), np.array(reports))
    both = pytensor.function([], [logs, pt.grad(logs.sum(), scale)], mode="FAST_COMPILE")
    actual, slope = both()
    np.testing.assert_allclose(actual, np.log(by_quadrature(reference, reports)), atol=2e-4)
    ends = []
    for side in (-1, 1):
        scale.set_value(1 + side * 1e-3)
        ends.append(both()[0].sum())
    assert slope == pytest.approx((ends[1] - ends[0]) / 2e-3, rel=1e-3)


def test_the_far_tail_of_a_count():
    dist = hb.Heaped.dist(pm.Poisson.dist(2.0), steps=[1, 10], w=[0.0, 1.0])
    near = stats.poisson(2).logpmf(np.arange(495, 506))
    expected = special.logsumexp(near, b=[0.5, *[1] * 9, 0.5])
    np.testing.assert_allclose(value(pm.logp(dist, np.array([500, 501]))), [expected, -np.inf])


def log_integral(log_density, low, high):
    """Gauss's rule in logs, on several hundred pieces that shrink towards both ends."""
    near_ends = np.geomspace(1e-14, 0.5, 60)
    shares = np.unique(np.r_[near_ends, np.linspace(0, 1, 101), 1 - near_ends])
    widths = (high - low) * np.diff(shares)
    points = low + (high - low) * shares[:-1] + widths * (NODES[:, None] + 1) / 2
    return special.logsumexp(log_density(points), b=widths * NODE_WEIGHTS[:, None] / 2)


class Continuous:
    """Reports of a density from SciPy, with a share of exact zeros."""

    def __init__(self, log_density, support=(0, 1e30), zeros=0.0):
        self.log_density = log_density
        self.support = support
        self.zeros = zeros

    def log_between(self, low, high):
        log_zeros = np.log(self.zeros) if self.zeros and low < 0 <= high else -np.inf
        low, high = np.clip([low, high], *self.support)
        if low == high:
            return log_zeros
        # Pieces that grow tenfold reach the end of a long tail.
        inner = low + 10.0 ** np.arange(2, 30, 4)
        ends = [low, *inner[inner < high], high]
        logs = [log_integral(self.log_density, *piece) for piece in itertools.pairwise(ends)]
        return np.logaddexp(log_zeros, np.log1p(-self.zeros) + special.logsumexp(logs))

    def logs(self, report):
        """Of the report, of all up to it, and of all above it."""
        by_step = []
        for step in STEPS:
            edge = report // step * step + step / 2
            exactly = -np.inf if report % step else self.log_between(edge - step, edge)
            by_step.append([exactly, self.log_between(-1e3, edge), self.log_between(edge, 1e30)])
        return special.logsumexp(by_step, b=W[:, None], axis=0)


class Count:
    """Reports of the log-probabilities of 0, 1, 2 and so on."""

    def __init__(self, log_mass, steps=STEPS):
        self.log_mass = log_mass(np.arange(12_000))
        self.steps = steps

    def logs(self, report):
        """Of the report, of all up to it, and of all above it."""
        true = np.arange(len(self.log_mass))
        is_near = abs(true - report) <= max(self.steps)
        shares = np.array([true == report, true < report, true > report]) * ~is_near * 1.0
        for near in true[is_near]:
            for given, probability in reports_of(near, self.steps):
                holds = np.array([given == report, given <= report, given > report])
                shares[:, near] += probability * holds
        return special.logsumexp(self.log_mass, b=shares, axis=1)


def inflated(log_mass, zeros):
    return lambda k: np.logaddexp(np.log1p(-zeros) + log_mass(k), np.log(zeros * (k == 0)))


def without_zero(dist):
    return lambda k: np.where(k > 0, dist.logpmf(k) - dist.logsf(0), -np.inf)


def two_log_normals(x):
    logs = [stats.lognorm(0.5, scale=np.exp(mu)).logpdf(x) for mu in (1, 3)]
    return np.logaddexp(np.log(0.3) + logs[0], np.log(0.7) + logs[1])


NEAR = [0, 1, 2, 5, 10, 23]
NEGATIVE_BINOMIAL = stats.nbinom(3, 3 / 9)
# PyMC's distribution when two parameters are multiplied by a and b, the same from SciPy at
# a = b = 1, and the reports. The last reports of a closed form lie where a probability underflows.
CLOSED_FORMS = {
    "Weibull": (
        lambda a, b: pm.Weibull.dist(1.5 * a, 9 * b),
        lambda: Continuous(stats.weibull_min(1.5, scale=9).logpdf),
        [*NEAR, 100, 1501],
    ),
    "narrow Weibull": (
        lambda a, b: pm.Weibull.dist(200 * a, 90 * b),
        lambda: Continuous(lambda x: np.log(200 / 90) + 199 * np.log(x / 90) - (x / 90) ** 200),
        [0, 1, 10, 73, 90, 93],
    ),
    "log-normal": (
        lambda a, b: pm.LogNormal.dist(2.5 * a, 0.06 * b),
        lambda: Continuous(stats.lognorm(0.06, scale=np.exp(2.5)).logpdf),
        [*NEAR, 12, 66, 68, 3000],
    ),
    "normal": (
        lambda a, b: pm.Normal.dist(5.5 * a, 2 * b),
        lambda: Continuous(stats.norm(5.5, 2).logpdf, support=(-1e3, 1e3)),
        [-101, -5, *NEAR, 200],
    ),
    "gamma": (
        lambda a, b: pm.Gamma.dist(0.7 * a, 0.5 * b),
        lambda: Continuous(stats.gamma(0.7, scale=2).logpdf),
        [*NEAR, 81, 1283, 1290, 4000],
    ),
    "narrow gamma": (
        lambda a, b: pm.Gamma.dist(2000 * a, 20 * b),
        lambda: Continuous(stats.gamma(2000, scale=1 / 20).logpdf),
        [0, 10, 37, 41, 100, 203, 211],
    ),
    "exponential": (
        lambda a, b: pm.Exponential.dist(0.3 * a * b),
        lambda: Continuous(stats.expon(scale=1 / 0.3).logpdf),
        [*NEAR, 5000],
    ),
    "Poisson": (
        lambda a, b: pm.Poisson.dist(3 * a * b),
        lambda: Count(stats.poisson(3).logpmf),
        [*NEAR, 60, 500],
    ),
    "large Poisson": (
        lambda a, b: pm.Poisson.dist(2000 * a * b),
        lambda: Count(stats.poisson(2000).logpmf),
        [0, 10, 500, 2000, 3900],
    ),
    "negative binomial": (
        lambda a, b: pm.NegativeBinomial.dist(mu=6 * a, alpha=3 * b),
        lambda: Count(NEGATIVE_BINOMIAL.logpmf),
        [*NEAR, 200, 3000],
    ),
    "large negative binomial": (
        lambda a, b: pm.NegativeBinomial.dist(mu=2000 * a, alpha=2000 * b),
        lambda: Count(stats.nbinom(2000, 0.5).logpmf),
        [0, 100, 2000, 5500],
    ),
    "zero-inflated Poisson": (
        lambda a, b: pm.ZeroInflatedPoisson.dist(0.7 * a, 3 * b),
        lambda: Count(inflated(stats.poisson(3).logpmf, 0.3)),
        [*NEAR, 6, 500],
    ),
    "hurdle Poisson": (
        lambda a, b: pm.HurdlePoisson.dist(0.7 * a, 3 * b),
        lambda: Count(inflated(without_zero(stats.poisson(3)), 0.3)),
        [*NEAR, 6, 500],
    ),
    "hurdle gamma": (
        lambda a, b: pm.HurdleGamma.dist(0.7 * a, 2 * b, 0.5),
        lambda: Continuous(stats.gamma(2, scale=2).logpdf, zeros=0.3),
        [*NEAR, 4000],
    ),
    "two log-normals": (
        lambda a, b: pm.Mixture.dist([0.3, 0.7], pm.LogNormal.dist(np.array([1, 3]) * a, 0.5 * b)),
        lambda: Continuous(two_log_normals),
        [*NEAR, 4000],
    ),
    "truncated normal": (
        lambda a, b: pm.TruncatedNormal.dist(4 * a, 3 * b, lower=0.2),
        lambda: Continuous(stats.truncnorm(-3.8 / 3, np.inf, 4, 3).logpdf, support=(0.2, 1e3)),
        [*NEAR, 200],
    ),
    "truncated exponential": (
        lambda a, b: pm.Truncated.dist(pm.Exponential.dist(0.3 * a * b), lower=1, upper=21),
        lambda: Continuous(stats.truncexpon(6, 1, 1 / 0.3).logpdf, support=(1, 21)),
        [*NEAR, 20],
    ),
}
FROM_PYMC = {
    "inverse gamma": (
        lambda a, b: pm.InverseGamma.dist(3 * a, 20 * b),
        lambda: Continuous(stats.invgamma(3, scale=20).logpdf),
        [*NEAR, 200],
    ),
    "Wald": (
        lambda a, b: pm.Wald.dist(9 * a, 12 * b),
        lambda: Continuous(stats.invgauss(9 / 12, scale=12).logpdf),
        [*NEAR, 100],
    ),
    "half-normal": (
        lambda a, b: pm.HalfNormal.dist(6 * a * b),
        lambda: Continuous(stats.halfnorm(scale=6).logpdf),
        [*NEAR, 100],
    ),
    "half-Cauchy": (
        lambda a, b: pm.HalfCauchy.dist(6 * a * b),
        lambda: Continuous(stats.halfcauchy(scale=6).logpdf),
        [*NEAR, 1000],
    ),
    "Pareto": (
        lambda a, b: pm.Pareto.dist(2 * a, 1.2 * b),
        lambda: Continuous(stats.pareto(2, scale=1.2).logpdf, support=(1.2, 1e30)),
        [*NEAR, 1000],
    ),
    "binomial": (
        lambda a, b: pm.Binomial.dist(30, 0.4 * a * b),
        lambda: Count(stats.binom(30, 0.4).logpmf),
        [*NEAR[:-1], 17, 30, 40],
    ),
    "geometric": (
        lambda a, b: pm.Geometric.dist(0.2 * a * b),
        lambda: Count(stats.geom(0.2).logpmf),
        [*NEAR, 1000],
    ),
}


def assert_logs_and_gradients(make_dist, expected, reports, steps=STEPS, within=1e-7):
    """Compare `logp`, and as many of `logcdf` and `logccdf` as there are expected columns."""
    factors = pt.dvector("factors")
    dist = hb.Heaped.dist(make_dist(factors[0], factors[1]), steps=steps, w=W)
    logs = [log(dist, np.array(reports)) for log in (pm.logp, pm.logcdf, pm.logccdf)]
    logs = pt.stack(logs[: expected.shape[1]], axis=1)
    ones = np.ones(2)
    actual = logs.eval({factors: ones}, mode=UNCOMPILED)
    np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=within)

    # Each log counts relative to its size. An impossible one is left out, as pm.Censored does it.
    is_possible = np.isfinite(expected)
    total = pt.switch(is_possible, logs / (1 + abs(np.where(is_possible, expected, 0))), 0).sum()
    # The default sampler rewrites a graph in this way before it takes the gradient.
    with pytensor.config.change_flags(cxx=""):  # Or it would compile C for each constant.
        total = rewrite_graph(total, include=["canonicalize", "stabilize"])
    gradient = pytensor.function([factors], pt.grad(total, factors), mode=UNCOMPILED)
    total_at = pytensor.function([factors], total, mode=UNCOMPILED)

    slopes = [
        (total_at(ones + nudge) - total_at(ones - nudge)) / 2e-6 for nudge in 1e-6 * np.eye(2)
    ]
    np.testing.assert_allclose(gradient(ones), slopes, rtol=1e-4, atol=1e-6)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", CLOSED_FORMS | FROM_PYMC)
def test_logs_and_gradients_are_right_from_zero_to_the_far_tail(name):
    make_dist, make_reference, reports = (CLOSED_FORMS | FROM_PYMC)[name]
    reference = make_reference()
    expected = np.array([reference.logs(report) for report in reports])
    assert_logs_and_gradients(make_dist, expected, reports)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("name", "reports"), [("Wald", [0, 10, 301, 20_000]), ("half-normal", [0, 10, 61, 400])]
)
def test_where_pymcs_cdf_has_no_digits_the_density_is_integrated(name, reports):
    make_dist, make_reference, _ = FROM_PYMC[name]
    expected = np.array([make_reference().logs(report)[:1] for report in reports])
    assert_logs_and_gradients(make_dist, expected, reports, within=1e-6)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_wide_step_of_any_count_is_right_in_the_far_tail():
    steps = [1, 10, 250]
    reports = [0, 7, 250, 5000]
    reference = Count(stats.geom(0.2).logpmf, steps)
    expected = np.array([reference.logs(report)[:1] for report in reports])
    assert_logs_and_gradients(FROM_PYMC["geometric"][0], expected, reports, steps)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("name", "log_mass"),
    [("Poisson", stats.poisson(3).logpmf), ("negative binomial", NEGATIVE_BINOMIAL.logpmf)],
)
def test_a_wide_step_of_a_count_is_right_in_the_far_tail(name, log_mass):
    steps = [1, 10, 250]
    reports = [0, 7, 250, 3000]
    expected = np.array([Count(log_mass, steps).logs(report) for report in reports])
    assert_logs_and_gradients(CLOSED_FORMS[name][0], expected, reports, steps)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_poisson_with_no_exposure_is_zero_and_has_a_gradient():
    rate = pytensor.shared(2.0)
    dist = hb.Heaped.dist(pm.Poisson.dist(rate * np.zeros(2)), steps=STEPS, w=W)
    logs = pm.logp(dist, np.array([0, 1]))
    assert np.exp(value(logs)).tolist() == [1, 0]
    assert value(pt.grad(logs[0], rate)) == 0


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("options", [{"steps": [5]}, {"heaps": HEAPS, "p": P, "q": Q}])
def test_an_invalid_parameter_of_the_true_value_is_refused(options):
    with pytest.raises(ValueError, match="parameters are valid"):
        value(pm.logp(hb.Heaped.dist(pm.Weibull.dist(-1, 3), **options), 5))


@pytest.mark.parametrize(
    ("steps", "minimum"), [(STEPS, 1), (STEPS, 7), ([10, 2, 6], 1), ([2, 10, 250], 11)]
)
def test_below_the_minimum_a_count_takes_the_finest_step(steps, minimum):
    options = {"steps": steps, "w": W, "minimum": minimum}
    latent, mass = COUNTS["negative binomial"]
    expected = by_steps(mass, steps, W, minimum)
    assert_probabilities(hb.Heaped.dist(latent(), **options), expected)
    assert_draws_follow(hb.Heaped.dist(latent(), **options, shape=20_000), expected)


@pytest.mark.parametrize("unit", [1, 0.1])
def test_below_the_minimum_a_measurement_takes_the_finest_step(unit):
    # All edges are multiples of a half, so each half is reported as its middle is.
    edges = np.arange(400) / 2
    expected = np.zeros(220)
    for low, mass in zip(edges, np.diff(stats.weibull_min(1.2, scale=9).cdf(edges)), strict=False):
        for report, probability in reports_of(low + 0.25, minimum=6):
            expected[report] += probability * mass
    options = {"steps": unit * np.array(STEPS), "w": W, "minimum": 6 * unit}
    dist = hb.Heaped.dist(pm.Weibull.dist(1.2, 9 * unit), **options)
    reports = unit * np.arange(40)
    np.testing.assert_allclose(np.exp(value(pm.logp(dist, reports))), expected[:40])
    np.testing.assert_allclose(np.exp(value(pm.logcdf(dist, reports))), expected[:40].cumsum())
    many = hb.Heaped.dist(pm.Weibull.dist(1.2, 9 * unit), **options, shape=20_000)
    assert_draws_follow(pt.round(many / unit).astype(int), expected)


def test_nobody_moves_to_a_heap_below_the_minimum():
    expected = by_heaps(NB)
    expected[4:7] = NB[4:7]
    latent = COUNTS["negative binomial"][0]()
    assert_probabilities(hb.Heaped.dist(latent, heaps=HEAPS, p=P, q=Q, minimum=6), expected)


@pytest.mark.parametrize(("lower", "upper"), [(1, None), (None, 12), (5, 20)])
def test_truncation_acts_on_the_report(lower, upper):
    for options, mass in (
        ({"steps": STEPS, "w": W}, by_steps(NB)),
        ({"heaps": HEAPS, "p": P, "q": Q}, by_heaps(NB)),
    ):
        reports = np.arange(len(mass))
        expected = mass * (reports >= (lower or 0)) * (reports <= (upper or np.inf))
        expected /= expected.sum()
        report = hb.Heaped.dist(COUNTS["negative binomial"][0](), **options)
        logs = pm.logp(pm.Truncated.dist(report, lower, upper), reports[:30])
        np.testing.assert_allclose(np.exp(value(logs)), expected[:30])


def test_a_truncated_draw_takes_a_new_true_value_each_time_it_tries():
    # Most true values cannot give a report of ten, however often they are rounded.
    mean = pytensor.shared(5.0)
    report = hb.Heaped.dist(pm.ZeroInflatedPoisson.dist(0.7, mean), steps=STEPS, w=W)
    expected = by_steps(stats.poisson(5).pmf(TRUE[:100]))
    expected[:10] = 0
    truncated = pm.Truncated.dist(report, lower=10, shape=5000)
    assert_draws_follow(truncated, expected / expected.sum())


def test_fractional_steps_cannot_be_truncated():
    report = hb.Heaped.dist(pm.LogNormal.dist(1, 0.4), steps=[0.5])
    with pytest.raises(hb.SpecificationError, match="pm.Truncated would lose"):
        pm.Truncated.dist(report, lower=1, upper=5)


def test_reports_are_checked_after_new_data_are_set():
    with pm.Model() as model:
        reports = pm.Data("reports", np.array([5.0, 10, 20]))
        hb.Heaped("y", pm.Poisson.dist(9), steps=[2, 5], w=[0.6, 0.4], observed=reports)
        compiled = pytensor.function([], model.logp(sum=False)[0], mode="FAST_COMPILE")
        for stray in (10.9, 7):
            pm.set_data({"reports": np.array([5.0, stray, 20])})
            assert np.isfinite(compiled()).tolist() == [True, False, True]
            with pytest.raises(hb.DataError, match=f"such as {stray}, are no multiple of 2 or 5"):
                model.logp()


@pytest.mark.parametrize("wrapper", [pm.Censored, pm.Truncated])
@pytest.mark.parametrize("options", [{"steps": [5]}, {"heaps": HEAPS, "p": P, "q": Q}])
def test_fractions_in_the_data_of_a_bounded_report_are_refused(wrapper, options):
    with pm.Model() as model:
        reports = pm.Data("reports", np.array([5.0, 10]))
        report = hb.Heaped.dist(pm.Poisson.dist(9), **options)
        wrapper("y", report, lower=None, upper=18, observed=reports)
        assert np.isfinite(value(model.logp()))
        pm.set_data({"reports": np.array([5.5, 10])})
        with pytest.raises(hb.DataError, match="such as 5.5"):
            model.logp()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_missing_reports_are_imputed():
    with pm.Model() as model, pytest.warns(ImputationWarning):
        hb.Heaped("y", pm.Poisson.dist(9), steps=STEPS, w=W, observed=np.array([7, np.nan, 10]))
    logs = model.logp(model["y_observed"]).eval(
        {"y_unobserved": [5]}, on_unused_input="ignore", mode=UNCOMPILED
    )
    assert logs == pytest.approx(np.log(by_steps(stats.poisson(9).pmf(TRUE[:99]))[[7, 10]]).sum())


# PyMC's distribution, NumPy's draws, and the parameters at which the two are the same.
SAMPLED = {
    "Weibull": (
        lambda scale, shape: pm.Weibull.dist(shape, scale),
        lambda rng, n: 6 * rng.weibull(1.5, n),
        [6, 1.5],
    ),
    "log-normal": (
        lambda scale, shape: pm.LogNormal.dist(pt.log(scale), 1 / shape),
        lambda rng, n: rng.lognormal(np.log(6), 1 / 1.5, n),
        [6, 1.5],
    ),
    "gamma": (
        lambda scale, shape: pm.Gamma.dist(shape, shape / scale),
        lambda rng, n: rng.gamma(1.5, 6 / 1.5, n),
        [6, 1.5],
    ),
    "negative binomial": (
        lambda scale, shape: pm.NegativeBinomial.dist(mu=scale, alpha=shape),
        lambda rng, n: rng.poisson(rng.gamma(1.5, 6 / 1.5, n)),
        [6, 1.5],
    ),
    "exponential": (
        lambda scale: pm.Exponential.dist(scale=scale),
        lambda rng, n: rng.exponential(6, n),
        [6],
    ),
    "Poisson": (lambda scale: pm.Poisson.dist(scale), lambda rng, n: rng.poisson(6, n), [6]),
}


def simulated_reports(rng, true):
    step = rng.choice(STEPS, len(true), p=W)
    tie_breaker = rng.choice([-1e-9, 1e-9], len(true))
    return (np.round(true / step + tie_breaker) * step).astype(int)


@pytest.mark.long
@pytest.mark.parametrize("name", SAMPLED)
def test_the_default_sampler_recovers_the_parameters_plain_and_censored(name):
    make_dist, simulate, truth = SAMPLED[name]
    rng = np.random.default_rng(0)
    # Rounding and censoring hide most of what a count says about its overdispersion.
    records = 600 if name == "negative binomial" else 200
    plain = simulated_reports(rng, simulate(rng, records))
    censored = np.minimum(simulated_reports(rng, simulate(rng, records)), 10)
    assert {0, 10} <= set(plain) & set(censored)

    # The two likelihoods share a model, so that it is compiled once, but they share no parameter.
    with pm.Model():
        parameters = pt.exp(pm.Normal("logs", 1, 1, shape=(2, len(truth))))
        w = pm.Dirichlet("w", np.ones(3), shape=(2, 3))
        hb.Heaped("plain", make_dist(*parameters[0]), steps=STEPS, w=w[0], observed=plain)
        report = hb.Heaped.dist(make_dist(*parameters[1]), steps=STEPS, w=w[1])
        pm.Censored("censored", report, lower=None, upper=10, observed=censored)
        trace = pm.sample(200, tune=200, chains=1, random_seed=1, progressbar=False, quiet=True)

    assert trace["sample_stats"]["diverging"].sum() == 0
    # Of all 56 estimates, one would lie 4 standard deviations out in about one run of 300.
    for variable, expected, widest in (("logs", np.log(truth), 0.35), ("w", W, 0.1)):
        draws = trace["posterior"][variable].to_numpy()[0]
        assert (draws.std(axis=0) < widest).all()
        assert (abs(draws.mean(axis=0) - expected) < 4 * draws.std(axis=0)).all()


def test_probabilities_may_differ_by_record():
    w = np.array([[1, 0, 0], [0, 1, 0], W])
    p = np.array([[0.1, 0.0], [0.9, 0.5], P])
    latent = COUNTS["negative binomial"][0]
    reports = np.array([[10], [9]])
    dists = (
        hb.Heaped.dist(latent(), steps=STEPS, w=w),
        hb.Heaped.dist(latent(), heaps=HEAPS, p=p, q=Q),
    )
    expected = [by_steps(NB, w=row) for row in w], [by_heaps(NB, p=row) for row in p]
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
    baseline = np.array([0.3, 0.0, 1e-9, 0.2, 0.5])
    eta = 0.4
    hazard = np.r_[0, baseline.cumsum()] * np.exp(eta)

    def masses(frailty):
        return np.exp(-frailty * hazard) * np.r_[-np.expm1(-frailty * baseline * np.exp(eta)), 1]

    mass = masses(1.0)
    if variance > 0.1:
        frailty = stats.gamma(1 / variance, scale=variance)
        mass = np.array([frailty.expect(lambda f, t=t: masses(f)[t], epsabs=0) for t in range(6)])
    dist = hb.FrailtyHazard.dist(baseline, eta, variance)
    np.testing.assert_allclose(np.exp(value(pm.logp(dist, np.arange(6)))), mass, rtol=1e-6)
    assert value(pm.logp(dist, np.array([-1, 6]))).tolist() == [-np.inf] * 2
    np.testing.assert_allclose(
        np.exp(value(pm.logcdf(dist, np.arange(6)))), mass.cumsum(), rtol=1e-6
    )
    assert_draws_follow(hb.FrailtyHazard.dist(baseline, eta, variance, shape=20_000), mass)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_probit_has_its_gradient_where_half_have_left():
    eta = pytensor.shared(0.0)
    log_half = pm.logccdf(ProbitOrder.dist(np.array([1.0, 2.0]), eta), 0)
    assert value(pt.grad(log_half, eta)) == pytest.approx(-2 * stats.norm.pdf(0))


def test_censoring_acts_on_the_report():
    latent = COUNTS["negative binomial"][0]()
    mass = by_steps(NB)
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
        ({"steps": [5], "minimum": "1"}, "minimum must be one finite number"),
        ({"steps": [5], "minimum": np.nan}, "minimum must be one finite number"),
    ],
)
def test_a_wrong_rounding_is_refused(options, message):
    with pytest.raises(hb.SpecificationError, match=message):
        hb.Heaped.dist(pm.Poisson.dist(3), **options)


def test_impossible_reports_and_named_variables_are_refused():
    with pm.Model():
        with pytest.raises(hb.DataError, match="such as 2.5"):
            hb.Heaped("y", pm.Gamma.dist(3, 1), steps=STEPS, w=W, observed=[1, 2.5])
        with pytest.raises(hb.DataError, match="such as 5, lie below minimum=6"):
            hb.Heaped("y", pm.Gamma.dist(3, 1), steps=[2, 5, 10], w=W, minimum=6, observed=[4, 5])
        with pytest.raises(ValueError, match="already registered"):
            hb.Heaped("y", pm.Poisson("true", 3), steps=STEPS, w=W)
        with pytest.raises(hb.SpecificationError, match=r"from .dist\(\)"):
            hb.Heaped("y", 3.0, steps=STEPS, w=W)
