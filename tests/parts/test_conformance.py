"""What every part must satisfy, in every pairing. To try a new one, add it to a list here."""

from itertools import product

import numpy as np
import pandas as pd
import pytensor
import pytest
from scipy import stats

import heapbayes as hb
from heapbayes.bayes.sampling.log_posterior import Density
from heapbayes.families.heaped import structure
from heapbayes.families.model import problem_of
from tests.bayes.test_graph import UNCOMPILED
from tests.families.test_likelihood import assert_derivatives
from tests.parts.truncation import Truncation
from tests.parts.weibull import Weibull

TOP = 15
KERNELS = {
    "exact": None,
    "Heaps": hb.Heaps([4, 10], below=[1, 2], above=[2, 1]),
    "Grids": hb.Grids([2, 5]),
    "Preference": hb.Preference([2, 4.35], at={7: 2}, digits=[3]),
    "Truncation": Truncation(4),
}
BASELINES = {
    "flat": {"flat": [(0, 6), (7, 14)]},
    "flat with spikes": {"flat": [(1, 14)], "spikes": [0, 10]},
    "Smooth": {"baseline": hb.Smooth(5)},
    "Smooth with spikes": {"baseline": hb.Smooth(4), "spikes": [0, 10]},
    "auto with a spike": {"baseline": hb.Smooth("auto"), "spikes": [10]},
    "Weibull": {"baseline": Weibull()},
}
LAWS = ["frailty", "probit", "logit", "cloglog"]
SWITCHES = [
    {"censor": TOP},
    {"maximum": TOP, "rounding": "~ w + x"},
    {"censor": TOP, "rounding": "~ w", "treatment": "arm"},
    {"maximum": TOP, "treatment": "arm"},
]
# Each kernel meets each baseline and law, and the switches take turns among them.
CASES = [
    (kernel, baseline, law, (i + j + k) % len(SWITCHES))
    for (i, kernel), (j, baseline), (k, law) in product(*map(enumerate, (KERNELS, BASELINES, LAWS)))
]
pytestmark = pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case)))


def build(case, data, **more):
    kernel, baseline, law, switches = case
    options = BASELINES[baseline] | SWITCHES[switches] | {"heaping": KERNELS[kernel]} | more
    if kernel == "exact":
        options.pop("rounding", None)
    if law == "frailty":
        return hb.HeapedHazard("y ~ x", data, start=0, frailty="gamma", **options)
    return hb.HeapedOrdinal("y ~ x", data, start=0, link=law, **options)


def every_report():
    """Each value, for six kinds of people."""
    people = pd.DataFrame({"x": [0, 1, 2, 0, 2, 1], "w": [0, 0, 1, 2, -1, 3], "arm": [0, 1] * 3})
    return people.reset_index(names="kind").merge(pd.DataFrame({"y": range(TOP + 1)}), "cross")


def ordinary_point(model):
    """Near the start of the search, which is ordinary whatever the parameters mean."""
    z = problem_of(model).records.likelihood.start()
    z = z * np.random.default_rng(0).uniform(0.9, 1.1, len(z))
    return np.where(z == 0, 0.3, z)


def test_probabilities_sum_to_one_and_simulations_follow_them(case):
    data = every_report().assign(n=2000)
    model = build(case, data, counts="n")
    z, records = ordinary_point(model), problem_of(model).records
    chances = np.exp(records.likelihood.pointwise(z))[records.sample_design.pattern]
    np.testing.assert_allclose(np.bincount(data.kind, chances), 1, rtol=1e-12)

    params, people = (
        problem_of(model).space.series(problem_of(model).space.natural(z)),
        ["x", "w", "arm"],
    )
    used = [name for name in people if name in records.frame]
    expected = data.assign(n=chances * 2000 * (TOP + 1)).groupby([*used, "y"]).n.sum()
    # Counts are drawn as a table, and single people one by one.
    single = build(
        case, data.loc[data.index.repeat(100)].assign(x=lambda d: d.x + 1e-9 * np.arange(len(d)))
    )
    drawn = single.simulate(params, seed=0).assign(x=lambda d: d.x.round().astype(int), n=1)
    for new, scale in ((model.simulate(params, seed=0), 1), (drawn, 1 / 20)):
        seen = new.groupby([*used, "y"]).n.sum().reindex(expected.index, fill_value=0)
        statistic = 4 * ((np.sqrt(seen + 3 / 8) - np.sqrt(expected * scale + 3 / 8)) ** 2).sum()
        assert stats.chi2.sf(statistic, len(expected)) > 1e-5


def test_derivatives_and_the_two_implementations_agree(case):
    rng, data = np.random.default_rng(0), pd.concat([every_report()] * 2)
    data = data.assign(ended=np.arange(len(data)) < len(data) / 2, weight=rng.random(len(data)))
    model = build(case, data, event="ended", weights="weight")
    z, joint, likelihood = (
        ordinary_point(model),
        problem_of(model).joint_prior(),
        problem_of(model).records.likelihood,
    )
    assert_derivatives(likelihood, z)

    graph, real = model.to_pymc(), joint.start(z)[0]
    point = [
        real[run].reshape(value.type.shape)
        for value, run in zip(graph.value_vars, joint.runs.values(), strict=True)
    ]
    terms = pytensor.function(graph.value_vars, graph.logp(sum=False), mode=UNCOMPILED)(*point)
    readable = sum(term.sum() for term in terms)
    density = Density(joint, likelihood, None)
    value, gradient = density(real)
    assert value == pytest.approx(readable, abs=1e-5)
    assert value == pytest.approx(likelihood.value(z) + joint.log_density_of_real(real).sum())
    steps = 1e-6 * np.eye(len(real))
    slopes = [(density(real + step)[0] - density(real - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-5)


def test_a_fit_finds_the_truth_and_survives_saving(case, tmp_path, monkeypatch):
    monkeypatch.setattr(structure, "AXES", {1.0: "linear"})  # or the labels would shift
    people = 1000 if "Preference" in case or "auto" in case[1] else 20_000  # short of a census
    model = build(case, every_report().assign(n=people), counts="n")
    truth = problem_of(model).space.series(problem_of(model).space.natural(ordinary_point(model)))
    model = build(case, model.simulate(truth, seed=1), counts="n")
    fit = model.fit()
    assert fit.converged
    gain = 2 * (fit.loglike - model.loglike(truth))
    # A penalty may hold the fit a little below the truth.
    least = -len(truth) if problem_of(model).space.is_penalised else 0
    assert least < gain < stats.chi2.isf(1e-5, len(truth))
    fit.save(tmp_path / "fit.nc")
    loaded = hb.load(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(loaded.params, fit.params)
    assert loaded.model.loglike(fit.params) == pytest.approx(fit.loglike)
