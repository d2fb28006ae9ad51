"""The choice of route and settings, and the route of models with over 400 variables."""

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy import special, stats

import heapbayes as hb
from heapbayes.bayes.sampling.log_posterior import Density
from heapbayes.bayes.sampling.noncentring import PowerNoncentring
from heapbayes.bayes.sampling.plan import Route, allows_second_try, choose_plan
from heapbayes.bayes.sampling.settings import Case, nuts_settings
from heapbayes.families.model import problem_of
from tests.support.monte_carlo import ERRORS_ALLOWED, error_of_mean

N_GROUPS = 420


def plan_of(model):
    problem = problem_of(model)
    return choose_plan(problem, problem.joint_prior())


def simulated(n_people, formula, n_groups=6, **options):
    data = hb.datasets.acgy(n_people, seed=0)
    data["x"] = np.random.default_rng(0).normal(size=n_people)
    data["g"] = data.index % n_groups
    data["h"] = data.index % 7
    return hb.HeapedHazard(f"duration ~ {formula}", data, **hb.stata_options(), **options)


MODELS = {
    "small": lambda: hb.read_model("neonatal"),
    "panel": lambda: hb.read_model("brackets"),
    "two variances": lambda: simulated(400, "age + (1 | g) + (1 | h)"),
    "many records": lambda: simulated(6000, "age + x"),
    "two indices": lambda: simulated(6000, "age + x", rounding="~ school"),
    "many groups": lambda: simulated(6000, "x + (1 | g)", N_GROUPS),
}


@pytest.mark.parametrize(
    ("name", "route", "tune", "target_accept"),
    [
        ("small", Route.PLAIN, 600, 0.95),
        ("panel", Route.PLAIN, 600, 0.8),
        ("two variances", Route.PLAIN, 600, 0.97),
        ("many records", Route.SURROGATE, 300, 0.95),
        ("two indices", Route.WHITENED, 300, 0.95),
        ("many groups", Route.PLAIN, 600, 0.9),
    ],
)
def test_each_kind_of_model_gets_its_documented_settings(name, route, tune, target_accept):
    plan = plan_of(MODELS[name]())
    settings = nuts_settings(plan.cases)
    assert (plan.route, settings["tune"], settings["target_accept"]) == (route, tune, target_accept)


def test_a_surrogate_overrides_the_settings_of_the_exact_likelihood():
    settings = nuts_settings([Case.ON_SURROGATE, Case.COSTLY_AND_WHITENED])
    assert (settings["tune"], settings["target_accept"]) == (600, 0.98)


def test_the_coordinates_of_many_variables_carry_their_jacobian():
    problem = problem_of(simulated(5000, "age + (1 | g)", N_GROUPS))
    joint = problem.joint_prior()
    plan = choose_plan(problem, joint)
    forward = plan.reparametrisation.forward
    w = plan.start + np.random.default_rng(0).normal(0, 0.3, len(plan.start))
    real, log_jacobian = forward(w)
    steps = 1e-6 * np.eye(len(w))
    jacobian = np.array([forward(w + step)[0] - forward(w - step)[0] for step in steps]) / 2e-6
    plain = Density(joint, problem.differentiable(), None)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-4)
    assert plan.density(w)[0] == pytest.approx(plain(real)[0] + log_jacobian)
    np.testing.assert_allclose(plan.reparametrisation.inverse(real), w, atol=1e-8)
    assert not allows_second_try(problem, joint)


def by_quadrature(left, stayed):
    """The exact posterior moments of a model with one period and an intercept u for each group.

    A person leaves with probability 1 − exp(−b e^u), where b is LogNormal(0, 1), u is Normal(0, sd)
    and sd is HalfNormal(1). Returns the first two moments of b, of sd and of each u.
    """
    scores, score_weights = hermegauss(120)
    log_weights = []
    moments = []
    for log_b in np.linspace(-1.0, -0.4, 41):
        for sd in np.linspace(0.35, 0.9, 41):
            u = sd * scores
            hazard = np.exp(log_b + u)
            log_joint = np.outer(left, np.log(-np.expm1(-hazard))) - np.outer(stayed, hazard)
            log_joint += np.log(score_weights)
            log_prior = stats.norm.logpdf(log_b) + stats.halfnorm.logpdf(sd)
            log_weights.append(log_prior + special.logsumexp(log_joint, axis=1).sum())
            given_group = special.softmax(log_joint, axis=1)
            moments.append(
                [np.r_[np.exp(k * log_b), sd**k, given_group @ u**k] for k in (1, 2)],
            )
    weights = special.softmax(log_weights)
    grid = weights.reshape(41, 41)
    assert grid[[0, -1]].sum() + grid[:, [0, -1]].sum() < 1e-6  # the grid holds the posterior
    return np.tensordot(weights, moments, axes=1)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::heapbayes.ConvergenceWarning")  # the largest of 422 R-hats
def test_a_posterior_of_many_variables_matches_quadrature():
    rng = np.random.default_rng(0)
    sizes = rng.integers(4, 40, N_GROUPS)
    left = rng.binomial(sizes, -np.expm1(-0.5 * np.exp(rng.normal(0, 0.6, N_GROUPS))))
    table = pd.DataFrame(
        {
            "y": np.repeat([0, 1], N_GROUPS),
            "g": np.tile(np.arange(N_GROUPS), 2),
            "n": np.concatenate([left, sizes - left]),
        }
    )
    model = hb.HeapedHazard(
        "y ~ (1 | g)",
        table[table.n > 0],
        counts="n",
        censor=1,
        frailty=None,
        priors={"baseline": hb.Prior("LogNormal", mu=0, sigma=1)},
    )
    reparametrisation = plan_of(model).reparametrisation
    assert isinstance(reparametrisation, PowerNoncentring)
    assert 0.3 < np.median(reparametrisation.powers) < 0.9  # neither centred nor non-centred

    posterior = model.sample(600, 2, seed=0, progress=False, tune=250)
    labels = ["baseline[0]", "sd[g]"] + [f"g_effect[{group}]" for group in range(N_GROUPS)]
    draws = posterior.draws[labels].to_numpy()
    mean, mean_square = by_quadrature(left, sizes - left)
    assert posterior.diagnostics()["divergences"] == 0
    # Of 420 normal errors, the largest passes this as rarely as a single one passes 4.
    allowed_among_groups = stats.norm.isf(stats.norm.sf(ERRORS_ALLOWED) / N_GROUPS)
    for values, exact in ((draws, mean), ((draws - mean) ** 2, mean_square - mean**2)):
        errors = np.array([error_of_mean(column, chains=2) for column in values.T])
        misses = np.abs(values.mean(axis=0) - exact) / errors
        assert misses[:2].max() < ERRORS_ALLOWED
        assert misses[2:].max() < allowed_among_groups
