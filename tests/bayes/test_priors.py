"""Priors for one label, nested priors, the treatment's shifts, and the ordinal defaults."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
from scipy import special, stats

import heapbayes as hb
from heapbayes.bayes.sampling import sampler
from heapbayes.bayes.sampling.log_posterior import Density
from heapbayes.bayes.sampling.noncentring import NestedNoncentring
from heapbayes.bayes.sampling.plan import choose_plan
from heapbayes.core.prior_families import log_gamma
from heapbayes.families.model import problem_of
from tests.support.designs import TABLE_1, acgy_model

UNCOMPILED = pytensor.compile.Mode(linker="py", optimizer=None)
Prior, HALF = hb.Prior, hb.Prior("HalfNormal", sigma=1)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("Normal", {"mu": 1, "tau": 4}),
        ("LogNormal", {"mu": 1, "tau": 4}),
        ("HalfNormal", {"tau": 4}),
        ("StudentT", {"nu": 3, "lam": 4}),
        ("Exponential", {"scale": 3}),
        ("Gamma", {"mu": 2, "sigma": 0.7}),
        ("InverseGamma", {"mu": 2, "sigma": 0.7}),
        ("Beta", {"mu": 0.3, "sigma": 0.1}),
        ("Beta", {"mu": 0.3, "nu": 12}),
    ],
)
def test_other_parameterisations_are_pymcs(name, parameters):
    expected = pm.logp(getattr(pm, name).dist(**parameters), 0.4).eval(mode=UNCOMPILED)
    assert Prior(name, **parameters).to_scipy().logpdf(0.4) == pytest.approx(expected, rel=1e-5)


def test_the_traced_log_gamma_is_scipys():
    x = np.geomspace(1e-3, 1e4, 50)
    np.testing.assert_allclose(log_gamma(x), special.gammaln(x), atol=1e-10)


NESTED = [
    {"beta": Prior("Normal", mu=Prior("Normal"), tau=Prior("Gamma", alpha=2, beta=HALF))},
    {"beta": Prior("StudentT", nu=Prior("Gamma", alpha=2, beta=0.1), sigma=HALF)},
    {"beta": Prior("Laplace", mu=0, b=HALF), "beta[age]": Prior("Cauchy", alpha=0, beta=HALF)},
    {"p": Prior("Beta", mu=Prior("Beta", alpha=2, beta=2), nu=HALF), "q[1]": Prior("Uniform")},
    {
        "baseline": Prior("Gamma", mu=HALF, sigma=HALF),
        "frailty_var": Prior("Exponential", lam=HALF),
    },
    {
        "baseline": Prior("InverseGamma", alpha=HALF, beta=HALF),
        "frailty_var": Prior("HalfCauchy", beta=HALF),
    },
    {
        "baseline": Prior("LogNormal", mu=Prior("Normal"), sigma=HALF),
        "frailty_var": Prior("HalfNormal", sigma=HALF),
    },
]


@pytest.mark.parametrize("priors", NESTED, ids=lambda priors: repr(next(iter(priors.values()))))
def test_the_sampler_has_pymcs_density_for_nested_priors(priors):
    model = acgy_model(100, priors=priors)
    joint, graph = problem_of(model).joint_prior(), model.to_pymc()
    density = Density(joint, problem_of(model).differentiable(), None)
    logp = pytensor.function(graph.value_vars, graph.logp(sum=False), mode=UNCOMPILED)
    for real in np.random.default_rng(0).normal(-0.3, 0.3, (2, len(joint.labels))):
        point = [real[joint.runs[rv.name]].reshape(rv.type.shape) for rv in graph.free_RVs]
        assert density(real)[0] == pytest.approx(sum(one.sum() for one in logp(*point)), abs=1e-5)


def test_the_nested_reparametrisation_has_its_jacobian():
    problem = problem_of(acgy_model(100, priors=NESTED[0]))
    joint = problem.joint_prior()
    start = joint.start(problem.start())
    reparametrisation = NestedNoncentring.of(
        joint, Density(joint, problem.differentiable(), None), *start
    )
    w = start[0] + np.linspace(-1, 1, len(start[0]))
    real, stretch = reparametrisation.forward(w)
    slopes = [
        (reparametrisation.forward(w + step)[0] - real) / 1e-6 for step in 1e-6 * np.eye(len(w))
    ]
    assert stretch == pytest.approx(np.linalg.slogdet(slopes)[1], rel=1e-3) and stretch != 0
    np.testing.assert_allclose(reparametrisation.inverse(real), w)


def test_a_nested_posterior_is_that_of_quadrature(tmp_path):
    data = pd.DataFrame({"y": [0, 1, 0, 1], "x": [0, 0, 1, 1], "n": [8, 12, 13, 7]})
    priors = {"beta": Prior("Normal", mu=0, sigma=HALF), "baseline": Prior("LogNormal")}
    model = hb.HeapedHazard("y ~ x", data, counts="n", frailty=None, priors=priors)
    post = model.sample(seed=0, progress=False)
    slope, level, sd = np.meshgrid(
        np.linspace(-3, 4, 300), np.linspace(-3, 2, 60), np.linspace(0.01, 4, 200)
    )
    u, v = np.exp(level), np.exp(level + slope)
    weights = (1 - np.exp(-u)) ** 8 * np.exp(-12 * u) * (1 - np.exp(-v)) ** 13 * np.exp(-7 * v)
    weights *= stats.norm.pdf(slope, 0, sd) * stats.norm.pdf(level) * stats.norm.pdf(sd)
    drawn = post.idata["posterior"]
    for draws, grid in ((drawn["beta"], slope), (drawn["beta_sigma"], sd)):
        assert abs(draws.mean() - np.average(grid, weights=weights)) < 4 * draws.std() / np.sqrt(
            1000
        )
    post.save(tmp_path / "nested.nc")
    loaded = hb.load(tmp_path / "nested.nc")
    assert loaded.model.priors == model.priors and loaded.draws.equals(post.draws)
    assert "beta_sigma ~" in " ".join(post.sensitivity(progress=False).notes)


def test_one_label_gets_its_own_prior_in_both_arms():
    firm = Prior("Beta", alpha=500, beta=500)
    model = hb.HeapedHazard("days ~ 1", hb.datasets.neonatal(), treatment="treated", **TABLE_1)
    priors = model.with_priors({"p[2]": firm}).priors
    assert priors["p[2]"] == priors["p_treated[2]"] == firm
    assert priors["p[1]"] == Prior("Beta", alpha=1, beta=1)
    own = model.with_priors({"p[2]": firm, "p_treated": Prior("Uniform")})
    assert own.priors["p_treated"] == Prior("Uniform")
    assert "p[2]" not in own.without_heaping().priors


def test_a_labels_prior_can_be_reached_by_reweighting(neonatal, neonatal_posterior):
    priors = {"q[1]": Prior("Beta", mu=0.7, sigma=0.12)}
    table = neonatal_posterior.sensitivity({"own": priors}, refit=False)
    moved = table["mean"] + table["own"] * table["sd"]
    again = neonatal.with_priors(priors).sample(seed=0, progress=False)
    assert abs(table.loc["q[1]", "own"]) > 0.3
    assert ((moved - again.params).abs() < 0.2 * again.std_errors).all()


@pytest.mark.parametrize("name", ["spells", "panel", "instrumented"])
def test_every_model_takes_a_label_and_a_nested_prior(name):
    model = hb.read_model({"panel": "brackets", "instrumented": "bonus"}.get(name, name))
    label = model.labels[0]
    priors = {
        "beta": Prior("Normal", sigma=HALF),
        label: Prior("Normal", mu=Prior("Normal", mu=0.03, sigma=1e-4), sigma=1e-4),
    }
    with pytest.warns(hb.ConvergenceWarning):
        post = model.with_priors(priors).sample(60, 1, seed=0, progress=False, tune=100)
    assert post.params[label] == pytest.approx(0.03, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"baseline": hb.Smooth(5), "flat": (), "spikes": [0]}])
def test_a_prior_on_the_shifts_is_that_of_the_hazard_ratios(options):
    model = hb.HeapedHazard(
        "days ~ 1", hb.datasets.neonatal(), treatment="treated", **(TABLE_1 | options)
    ).with_priors({"shift": Prior("Normal", mu=0.1, sigma=0.2)})
    problem = problem_of(model)
    joint, structure = problem.joint_prior(), problem.structure
    draws = joint.draw(2000, np.random.default_rng(0))
    z = joint.theta(draws)
    before, after = (
        np.array([structure.baseline.values(np, one[a.baseline])[0] for one in z])
        for a in structure.by_group
    )
    assert stats.kstest(np.log(after / before), stats.norm(0.1, 0.2).cdf).pvalue > 0.001
    np.testing.assert_allclose(joint.disassemble(z[0])["shift"], draws[0, joint.runs["shift"]])
    with pytest.raises(hb.SpecificationError, match="set the same thing"):
        model.with_priors({"spike_treated" if options else "baseline_treated": HALF})


def test_pymc_extras_priors_are_read_by_their_parts():
    def theirs(distribution, dims=None, transform=None, **parameters):
        return SimpleNamespace(
            distribution=distribution, parameters=parameters, dims=dims, transform=transform
        )

    given = theirs("Normal", dims=("covariate",), mu=0, sigma=theirs("HalfNormal", sigma=1))
    assert acgy_model(priors={"beta": given}).priors["beta"] == Prior("Normal", sigma=HALF)
    with pytest.raises(hb.SpecificationError, match="has a transform"):
        acgy_model(priors={"p": theirs("Normal", transform="sigmoid")})


def test_a_model_file_takes_labels_and_nested_priors(tmp_path):
    (tmp_path / "m.toml").write_text(
        'model = "HeapedHazard"\nformula = "duration ~ age"\ndataset = "acgy"\ncensor = 9\n'
        '[priors."beta[age]"]\ndistribution = "Normal"\nsigma = { distribution = "HalfNormal" }\n'
    )
    assert hb.read_model(tmp_path / "m.toml").priors["beta[age]"] == Prior("Normal", sigma=HALF)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Prior("Normal", sigma=1, tau=1), "sigma and tau together"),
        (lambda: Prior("Normal", sigma=Prior("Normal")), "reaches outside"),
        (lambda: Prior("Beta", mu=0.5, sigma=0.6), "sigma² below"),
        (lambda: Prior("Uniform", upper=HALF), "needs numbers"),
        (lambda: Prior("Normal", sigma=HALF).to_scipy(), "SciPy has no such law"),
        (lambda: acgy_model(priors={"beta[aeg]": HALF}), r"beta\[age\]"),
        (lambda: acgy_model(priors={"baseline[3]": HALF}), "Give a prior for baseline as well"),
        (lambda: acgy_model(priors={"shift": HALF}), "treatment="),
        (lambda: acgy_model(priors={"p[1]": HALF}), "lies between 0 and 1"),
    ],
)
def test_a_wrong_prior_is_refused(make, message):
    with pytest.raises(hb.SpecificationError, match=message):
        make()


@pytest.mark.parametrize("link", ["probit", "logit", "cloglog"])
@pytest.mark.parametrize("baseline", [hb.Smooth(6), "free"], ids=str)
def test_ordinal_defaults_draw_data_that_look_like_data(link, baseline):
    data = hb.datasets.rdataset("causaldata", "nhefs")
    model = hb.HeapedOrdinal(
        "smokeintensity ~ sex + age", data, baseline=baseline, censor=63, link=link
    )
    shares = model.prior_predictive(300, seed=0, progress=False).frequencies.expected / len(data)
    assert shares.iloc[0] < 0.12 and shares.iloc[-1] < 0.12


def test_ordinal_defaults_leave_a_strong_slope_and_a_peaked_shape_to_the_data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(500, 6)), columns=list("abcdef"))
    data["y"] = np.round(30 + 2.5 * (1.5 * data.a + rng.normal(size=500))).astype(int)
    model = hb.HeapedOrdinal("y ~ a + b + c + d + e + f", data, baseline=hb.Smooth(6))
    fit, post = model.fit(), model.sample(500, 2, seed=0, progress=False)
    assert post.params["beta[a]"] == pytest.approx(fit.params["beta[a]"], rel=0.05)


def learnt_model():
    data = hb.datasets.acgy(400, seed=0).assign(g=lambda d: d.index % 6)
    options = {"heaping": hb.Preference([5]), "baseline": hb.Smooth("auto"), "censor": 13}
    return hb.HeapedOrdinal("duration ~ age + (1 | g)", data, **options)


def test_the_reparametrisation_of_learnt_terms_has_its_jacobian_and_its_inverse():
    problem = problem_of(learnt_model())
    joint = problem.joint_prior()
    start = joint.start(problem.start())
    reparametrisation = choose_plan(problem, joint).reparametrisation
    w = reparametrisation.inverse(start[0]) + np.random.default_rng(0).normal(0, 0.5, len(start[0]))
    real, stretch = reparametrisation.forward(w)
    slopes = [
        (reparametrisation.forward(w + step)[0] - real) / 1e-7 for step in 1e-7 * np.eye(len(w))
    ]
    assert stretch == pytest.approx(np.linalg.slogdet(slopes)[1], abs=1e-3) and abs(stretch) > 1
    np.testing.assert_allclose(reparametrisation.inverse(real), w, atol=1e-8)
    density = Density(joint, problem.differentiable(), reparametrisation)
    plain = Density(joint, problem.differentiable(), None)
    assert density(w)[0] == pytest.approx(plain(real)[0] + stretch)


def test_learnt_terms_get_a_second_try_only_by_default(monkeypatch):
    tries, run_chains = [], sampler.run_chains

    def too_short(problem, run, options):
        tries.append(bool(run.remedy))
        return run_chains(problem, run._replace(draws=10, chains=1), {"tune": 10})

    monkeypatch.setattr(sampler, "run_chains", too_short)
    for options in ({}, {"draws": 500}, {"tune": 900}):
        with pytest.warns(hb.ConvergenceWarning):
            learnt_model().sample(seed=0, progress=False, **options)
    assert tries == [False, True, False, False]
