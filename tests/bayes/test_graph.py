"""The PyTensor graph equals the NumPy likelihood."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import heapbayes as hb
from heapbayes.bayes.sampling.log_posterior import Density
from heapbayes.core.priors import from_real, log_kernel, to_real
from heapbayes.families.model import problem_of
from tests.support.designs import TABLE_1, acgy_model
from tests.support.likelihoods import KERNELS, LAWS, UNCOMPILED, build, every_report, random_params


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("law", LAWS)
def test_value_and_gradient_agree(law, kernel):
    case = LAWS.index(law) + list(KERNELS).index(kernel)
    rng = np.random.default_rng(case)
    data = every_report(rng)
    options = {"weights": "w"}
    if case % 3 == 0:
        data, options = (
            data.assign(x=data["copy"], n=rng.integers(1, 50, len(data))),
            {"counts": "n"},
        )
    model = build(law, kernel, data, smooth=case % 2 == 1, **options)
    observed, z = problem_of(model).observed(), pt.vector(shape=(problem_of(model).space.size,))
    logp = observed.logp(z, observed.value).sum()
    function = pytensor.function([z], [logp, pt.grad(logp, z)], mode=UNCOMPILED)
    for level, variance in [(1, 0.4), (1, 1e-6), (1e-6, 1e-4), (1e-20, 3), (30, 1e-3)]:
        point = problem_of(model).space.read(random_params(model, rng))
        scaled = problem_of(model).space.mask("baseline", "baseline_treated")
        point[scaled] *= level
        point[problem_of(model).space.mask("frailty_var")] = variance
        value, gradient, _ = problem_of(model).records.likelihood.derivatives(point)
        found, size = function(point), np.where(scaled, point, 1)
        assert found[0] == pytest.approx(value, rel=1e-10)
        np.testing.assert_allclose(
            found[1] * size, gradient * size, rtol=1e-6, atol=1e-9 * abs(value)
        )


PRIORS = [
    hb.Prior("Normal", mu=1, sigma=2),
    hb.Prior("StudentT", nu=3, mu=1, sigma=2),
    hb.Prior("Cauchy", alpha=-1, beta=2),
    hb.Prior("Laplace", mu=1, b=2),
    hb.Prior("HalfNormal", sigma=2),
    hb.Prior("HalfCauchy", beta=2),
    hb.Prior("Exponential", lam=2),
    hb.Prior("Gamma", alpha=3, beta=2),
    hb.Prior("InverseGamma", alpha=3, beta=2),
    hb.Prior("LogNormal", mu=1, sigma=2),
    hb.Prior("Beta", alpha=3, beta=2),
    hb.Prior("Uniform", lower=0.1, upper=0.8),
]


@pytest.mark.parametrize("prior", PRIORS, ids=repr)
def test_priors_and_their_transforms_equal_pymcs(prior):
    with pm.Model() as model:
        getattr(pm, prior.distribution)("x", **prior.parameters)
    value, stretch = from_real(prior, np.array(0.3))
    expected = model.logp().eval({model.value_vars[0]: 0.3}, mode=UNCOMPILED)
    assert prior.to_scipy().logpdf(value) + stretch == pytest.approx(expected, rel=1e-6)
    assert to_real(prior, value) == pytest.approx(0.3)
    real = np.linspace(-3, 3, 5)
    values, stretches = from_real(prior, real)
    assert np.ptp(prior.to_scipy().logpdf(values) + stretches - log_kernel(prior, real)) < 1e-12


SMOOTH_GRIDS = {"heaping": hb.Grids([5, 10]), "baseline": hb.Smooth(4), "flat": ()}


@pytest.mark.parametrize(
    "options",
    [
        {"treatment": "treated", "heaping": hb.Heaps([5, 10, 15], symmetric=True)},
        {"priors": {"baseline": hb.Prior("Gamma", alpha=2, beta=3), "p": PRIORS[-1]}},
        SMOOTH_GRIDS | {"treatment": "treated"},
        SMOOTH_GRIDS | {"priors": {"spline": PRIORS[0], "grid_cut": PRIORS[1]}},
    ],
)
def test_the_pymc_model_is_the_priors_times_the_likelihood(options):
    model = acgy_model(200, **options)
    joint, graph = problem_of(model).joint_prior(), model.to_pymc()
    real = np.random.default_rng(0).normal(size=problem_of(model).space.size) * 0.1 - 0.1
    point = {
        value.name: real[run].reshape(value.type.shape)
        for value, run in zip(graph.value_vars, joint.runs.values(), strict=True)
    }
    shown = [graph[name] for name in dict.fromkeys(x.split("[")[0] for x in model.labels)]
    outputs = [graph.logp(), *graph.replace_rvs_by_values(shown)]
    logp, *values = pytensor.function(graph.value_vars, outputs, mode=UNCOMPILED)(**point)
    params = dict(zip(model.labels, np.hstack(values), strict=True))
    assert logp == pytest.approx(model.loglike(params) + joint.log_density_of_real(real).sum())
    assert not graph.potentials
    assert Density(joint, problem_of(model).differentiable(), None)(real)[0] == pytest.approx(logp)


def test_a_users_prior_applies_to_the_label_as_reported():
    prior = hb.Prior("Gamma", alpha=2, beta=3)
    model = acgy_model(priors={"baseline": prior}, treatment="treated")
    assert model.priors["baseline"] == model.priors["baseline_treated"] == prior
    assert model.priors["p"] == hb.Prior("Beta", alpha=1, beta=1)
    joint = problem_of(model).joint_prior()
    draws = problem_of(model).space.natural(joint.theta(joint.draw(2000, np.random.default_rng(0))))
    assert (
        stats.kstest(
            draws[:, problem_of(model).space.shown["baseline[3]"]], prior.to_scipy().cdf
        ).pvalue
        > 1e-3
    )


def test_default_priors_do_not_depend_on_a_covariates_unit():
    data = hb.datasets.acgy(300, seed=0)
    joints = [
        problem_of(acgy_model(data=d)).joint_prior()
        for d in (data, data.assign(age=data.age * 1e6 + 3e7))
    ]
    np.testing.assert_allclose(
        *(joint.theta(joint.draw(5, np.random.default_rng(0))) for joint in joints)
    )


@pytest.mark.parametrize("frailty", [False, True])
def test_the_samplers_coordinates_carry_their_jacobian(neonatal, frailty):
    model = acgy_model() if frailty else neonatal
    joint = problem_of(model).joint_prior()
    reparametrisation = problem_of(model).reparametrisation()
    density = Density(joint, problem_of(model).differentiable(), reparametrisation)
    w = reparametrisation.inverse(joint.start(problem_of(model).records.likelihood.start())[0])

    def forward(w):
        return reparametrisation.forward(w)[0]

    steps = 1e-6 * np.eye(len(w))
    slopes = np.array([forward(w + step) - forward(w - step) for step in steps]) / 2e-6
    real = forward(w)
    expected = problem_of(model).records.likelihood.value(
        joint.theta(joint.from_real(real[None]))[0]
    )
    expected += joint.log_density_of_real(real).sum() + np.linalg.slogdet(slopes)[1]
    assert density(w)[0] == pytest.approx(expected, abs=1e-5)
    np.testing.assert_allclose(reparametrisation.inverse(real), w)


@pytest.mark.parametrize("counts", [True, False])
def test_pymc_draws_predictions_and_pointwise_likelihoods(counts, neonatal):
    model = neonatal if counts else acgy_model(120)
    mode = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
    with model.to_pymc() as graph:
        prior = pm.sample_prior_predictive(6, random_seed=0, **mode)
        prior["posterior"] = prior["prior"]
        pm.compute_log_likelihood(prior, progressbar=False, **mode)
    drawn = prior["prior_predictive"]["reported"].to_numpy()[0]
    if counts:
        assert (drawn.sum(axis=(1, 2)) == 156_679).all()
    else:
        assert drawn.shape == (6, 120)
        assert set(drawn.ravel()) <= {*range(1, 36, 2), 36}
    first = prior["prior"].isel(chain=0, draw=0)
    names = dict.fromkeys(label.split("[")[0] for label in model.labels)
    params = dict(zip(model.labels, np.hstack([first[name] for name in names]), strict=True))
    pointwise = prior["log_likelihood"]["reported"].isel(chain=0, draw=0)
    assert float(pointwise.sum()) == pytest.approx(model.loglike(params))
    z = graph["reported"].owner.inputs[1]
    other = (
        pm.logp(graph["reported"], drawn[1])
        .sum()
        .eval({z: problem_of(model).space.read(params).reshape(z.type.shape)}, mode=UNCOMPILED)
    )
    if counts:
        cells = np.flatnonzero(drawn[1].sum(axis=0))
        data = pd.DataFrame({"days": cells // 2, "births": drawn[1].sum(axis=0)[cells]})
        again = hb.HeapedHazard("days ~ 1", data, start=0, **TABLE_1)
    else:
        again = acgy_model(data=hb.datasets.acgy(120, seed=0).assign(duration=drawn[1] // 2))
    assert other == pytest.approx(again.loglike(params))


def test_fitting_imports_neither_pymc_nor_matplotlib():
    code = (
        "import sys, heapbayes as hb\n"
        "prior = {'p': hb.Prior('Beta', alpha=1, beta=2)}\n"
        "print(hb.read_model('neonatal').with_priors(prior).fit())\n"
        "assert not {'pymc', 'pytensor', 'matplotlib', 'arviz'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


@pytest.mark.parametrize("name", ["neonatal", "policy", "spells", "brackets"])
def test_the_samplers_density_is_that_of_the_pymc_model(name):
    model = hb.read_model(name)
    joint, graph = problem_of(model).joint_prior(), model.to_pymc()
    real = joint.start(problem_of(model).records.likelihood.start())[0] + 0.05
    outputs = [graph.logp(), *pt.grad(graph.logp(), graph.value_vars)]
    logp, *gradient = pytensor.function(graph.value_vars, outputs, mode=UNCOMPILED)(
        *(
            real[run].reshape(value.type.shape if value.ndim == 0 else -1)
            for value, run in zip(graph.value_vars, joint.runs.values(), strict=True)
        )
    )
    value, slopes = Density(joint, problem_of(model).differentiable(), None)(real)
    assert value == pytest.approx(logp, abs=1e-5)
    np.testing.assert_allclose(slopes, np.hstack(gradient), rtol=1e-6, atol=1e-6)


def test_sampling_a_new_shape_of_model_compiles_nothing():
    code = (
        "import heapbayes as hb, numba.core.event as event\n"
        "hb.read_model('neonatal').sample(5, 1, tune=5, progress=False)\n"
        "data, grids = hb.datasets.acgy(200, seed=0), hb.Grids([5])\n"
        "with event.install_recorder('numba:compile') as compiles:\n"
        "    shape = {'heaping': grids, 'baseline': hb.Smooth(4), 'rounding': '~ age'}\n"
        "    hb.HeapedOrdinal('duration ~ age', data, **shape).sample(5, 1, tune=5)\n"
        "    hb.read_model('spells').sample(5, 1, tune=5, progress=False)\n"
        "assert not compiles.buffer"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
