"""What every part must satisfy, in every pairing. To try a new one, add it to a list here."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytensor
import pytest
from scipy import stats

import heapbayes as hb
from heapbayes.bayes.sampling.log_posterior import Density
from heapbayes.families.heaped.building import frequency_table
from heapbayes.families.model import problem_of
from tests.parts.truncation import Truncation
from tests.parts.weibull import Weibull
from tests.support.likelihoods import UNCOMPILED, assert_derivatives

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
LINKS = ["frailty", "probit", "logit", "cloglog"]
SWITCHES = [
    {"censor": TOP},
    {"maximum": TOP, "rounding": "~ w + x"},
    {"censor": TOP, "rounding": "~ w", "treatment": "arm"},
    {"maximum": TOP, "treatment": "arm"},
]


class Case(NamedTuple):
    kernel: str
    baseline: str
    link: str
    switches: int


# Each kernel meets each baseline and link, and the switches take turns among them.
CASES = [
    Case(kernel, baseline, link, (i + j + k) % len(SWITCHES))
    for (i, kernel), (j, baseline), (k, link) in product(
        enumerate(KERNELS), enumerate(BASELINES), enumerate(LINKS)
    )
]
pytestmark = pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case)))


def build(case, data, **more):
    options = BASELINES[case.baseline] | SWITCHES[case.switches] | more
    options["heaping"] = KERNELS[case.kernel]
    if case.kernel == "exact":
        options.pop("rounding", None)
    if case.link == "frailty":
        return hb.HeapedHazard("y ~ x", data, start=0, frailty="gamma", **options)
    return hb.HeapedOrdinal("y ~ x", data, start=0, link=case.link, **options)


def every_report():
    """Each value, for six kinds of people."""
    people = pd.DataFrame({"x": [0, 1, 2, 0, 2, 1], "w": [0, 0, 1, 2, -1, 3], "arm": [0, 1] * 3})
    return people.reset_index(names="kind").merge(pd.DataFrame({"y": range(TOP + 1)}), "cross")


def ordinary_point(model):
    """A point near the start of the search, which is ordinary whatever the parameters mean."""
    start = problem_of(model).records.likelihood.start()
    theta = start * np.random.default_rng(0).uniform(0.9, 1.1, len(start))
    return np.where(theta == 0, 0.3, theta)


def labelled(model, theta):
    space = problem_of(model).space
    return space.series(space.natural(theta))


def assert_counts_follow(simulated, expected):
    """A chi-squared test on the square roots of the counts, which suits small ones."""
    seen = simulated.groupby(expected.index.names).n.sum().reindex(expected.index, fill_value=0)
    statistic = 4 * ((np.sqrt(seen + 3 / 8) - np.sqrt(expected + 3 / 8)) ** 2).sum()
    assert stats.chi2.sf(statistic, len(expected)) > 1e-5


def test_probabilities_sum_to_one_and_simulations_follow_them(case):
    data = every_report().assign(n=2000)
    model = build(case, data, counts="n")
    theta = ordinary_point(model)
    records = problem_of(model).records
    probabilities = np.exp(records.likelihood.pointwise(theta))[records.sample_design.pattern]
    np.testing.assert_allclose(np.bincount(data.kind, probabilities), 1, rtol=1e-12)

    # Counts are drawn as a table.
    params = labelled(model, theta)
    used = [name for name in ("x", "w", "arm") if name in records.frame]
    expected = data.assign(n=probabilities * 2000 * (TOP + 1)).groupby([*used, "y"]).n.sum()
    assert_counts_follow(model.simulate(params, seed=0), expected)

    # People who all differ a little are drawn one by one.
    people = data.loc[data.index.repeat(100)]
    people = people.assign(x=people.x + 1e-9 * np.arange(len(people)))
    drawn = build(case, people).simulate(params, seed=0)
    assert_counts_follow(drawn.assign(x=drawn.x.round().astype(int), n=1), expected / 20)


def test_derivatives_and_the_two_implementations_agree(case):
    rng = np.random.default_rng(0)
    data = pd.concat([every_report()] * 2)
    data = data.assign(ended=np.arange(len(data)) < len(data) / 2, weight=rng.random(len(data)))
    model = build(case, data, event="ended", weights="weight")
    theta = ordinary_point(model)
    joint = problem_of(model).joint_prior()
    likelihood = problem_of(model).records.likelihood
    assert_derivatives(likelihood, theta)

    graph = model.to_pymc()
    real, _ = joint.start(theta)
    point = [
        real[run].reshape(value.type.shape)
        for value, run in zip(graph.value_vars, joint.runs.values(), strict=True)
    ]
    terms = pytensor.function(graph.value_vars, graph.logp(sum=False), mode=UNCOMPILED)(*point)
    readable = sum(term.sum() for term in terms)
    density = Density(joint, likelihood, None)
    value, gradient = density(real)
    assert value == pytest.approx(readable, abs=1e-5)
    assert value == pytest.approx(likelihood.value(theta) + joint.log_density_of_real(real).sum())
    steps = 1e-6 * np.eye(len(real))
    slopes = [(density(real + step)[0] - density(real - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-5)


def test_a_fit_finds_the_truth_and_survives_saving(case, tmp_path, monkeypatch):
    monkeypatch.setattr(frequency_table, "AXES", {1.0: "linear"})  # or the labels would shift
    is_flexible = case.kernel == "Preference" or "auto" in case.baseline
    people = 1000 if is_flexible else 20_000  # short of a census
    model = build(case, every_report().assign(n=people), counts="n")
    truth = labelled(model, ordinary_point(model))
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
