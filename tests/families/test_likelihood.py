"""The likelihood against brute force, quadrature and finite differences."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import heapbayes as hb
from heapbayes.families.model import problem_of
from tests.support.designs import acgy_model
from tests.support.likelihoods import (
    KERNELS,
    LAWS,
    assert_derivatives,
    build,
    every_report,
    plain_loglike,
    random_params,
)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("law", LAWS)
def test_likelihood_equals_a_dense_enumeration(law, kernel):
    rng = np.random.default_rng(0)
    data = every_report(rng, 1)
    model = build(law, kernel, data)
    params = random_params(model, rng)
    assert model.loglike(params) == pytest.approx(
        plain_loglike(law, kernel, data, params), rel=1e-10
    )


@pytest.mark.parametrize("variance", [1e-3, 0.3, 2.5])
def test_frailty_formula_equals_integration_over_the_gamma_density(variance):
    data = pd.DataFrame({"y": [0, 1, 2, 3], "x": [0.5, -1, 2, 0.3]})
    baseline = [0.2, 0.5, 0.1]
    edges, density = (
        np.r_[0, np.cumsum(baseline), np.inf],
        stats.gamma(1 / variance, scale=variance),
    )

    def probability(y, x):
        def given_frailty(level):
            return -np.diff(np.exp(-edges[y : y + 2] * density.ppf(level) * np.exp(0.7 * x)))[0]

        return integrate.quad(given_frailty, 0, 1, epsabs=1e-11)[0]

    params = {f"baseline[{i}]": value for i, value in enumerate(baseline)}
    found = hb.HeapedHazard("y ~ x", data).loglike(
        params | {"beta[x]": 0.7, "frailty_var": variance}
    )
    assert found == pytest.approx(np.log(list(map(probability, data.y, data.x))).sum(), abs=1e-7)


cases = {
    "law": st.sampled_from(LAWS),
    "kernel": st.sampled_from(list(KERNELS)),
    "smooth": st.booleans(),
    "seed": st.integers(0, 10**6),
}


@given(**cases)
@settings(max_examples=40)
def test_cell_probabilities_sum_to_one(law, kernel, smooth, seed):
    rng = np.random.default_rng(seed)
    data = every_report(rng).query("ended == 1").assign(x=lambda d: d["copy"] * 1.5)
    model = build(law, kernel, data, smooth)
    records = problem_of(model).records
    by_row = records.likelihood.pointwise(problem_of(model).space.read(random_params(model, rng)))
    chances = data.assign(chance=np.exp(by_row[records.sample_design.pattern]))
    np.testing.assert_allclose(chances.groupby(["arm", "x"]).chance.sum(), 1, rtol=1e-12)


@given(**cases)
@settings(max_examples=40)
def test_derivatives_match_finite_differences(law, kernel, smooth, seed):
    rng = np.random.default_rng(seed)
    model = build(law, kernel, every_report(rng), smooth, weights="w")
    assert_derivatives(
        problem_of(model).records.likelihood,
        problem_of(model).space.read(random_params(model, rng)),
    )


@pytest.mark.parametrize("variance", [0, 1e-12, 1e-7, 3e-4])
def test_derivatives_are_smooth_through_zero_frailty(variance):
    rng = np.random.default_rng(1)
    model = build("hazard", "heaps", every_report(rng))
    params = random_params(model, rng)
    params["frailty_var"] = 0
    likelihood, at_zero = problem_of(model).records.likelihood, problem_of(model).space.read(params)
    assert_derivatives(likelihood, at_zero)
    params["frailty_var"] = variance
    for near, there in zip(
        *map(likelihood.derivatives, (problem_of(model).space.read(params), at_zero)), strict=True
    ):
        np.testing.assert_allclose(near, there, atol=300 * variance * np.abs(there).max() + 1e-12)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("level", [1e-20, 1e-7, 1e3])
def test_derivatives_hold_in_far_tails(law, level):
    rng = np.random.default_rng(2)
    model = build(law, "heaps", every_report(rng))
    params = random_params(model, rng)
    params[params.index.str.startswith("baseline")] *= level
    assert_derivatives(problem_of(model).records.likelihood, problem_of(model).space.read(params))


def test_many_records_have_the_same_derivatives():
    model = acgy_model(
        data=hb.datasets.acgy(30_000, seed=1).assign(age=lambda d: d.age + d.index / 1e5)
    )
    assert len(problem_of(model).records.likelihood.patterns) > 3 * 8192  # sums go in several runs
    params = hb.datasets.acgy_truth().to_dict() | {"frailty_var": 0.2}
    assert_derivatives(problem_of(model).records.likelihood, problem_of(model).space.read(params))


@pytest.mark.parametrize("threshold", [-45.0, 45.0])
def test_probit_tails_do_not_underflow(threshold):
    model = hb.HeapedOrdinal("y ~ 1", pd.DataFrame({"y": [0, 1, 2]}))
    low, high = threshold, threshold + 1
    params = {"baseline[0]": np.exp(low), "baseline[1]": np.exp(high) - np.exp(low)}
    middle = stats.norm.logcdf(high) if threshold < 0 else stats.norm.logsf(low)
    expected = stats.norm.logcdf(low) + middle + stats.norm.logsf(high)
    assert model.loglike(params) == pytest.approx(expected, rel=1e-12)


@given(seed=st.integers(0, 10**6))
@settings(max_examples=10)
def test_counts_equal_repeated_rows(seed):
    data = hb.datasets.acgy(300, seed=seed)
    data["n"] = np.random.default_rng(seed).integers(0, 4, len(data))
    short = acgy_model(data=data, counts="n").fit()
    long = acgy_model(data=data.loc[data.index.repeat(data.n)]).fit()
    assert (short.nobs, short.loglike) == (long.nobs, pytest.approx(long.loglike, abs=1e-7))
    pd.testing.assert_series_equal(short.params, long.params, rtol=1e-4)
    pd.testing.assert_series_equal(short.std_errors, long.std_errors, rtol=1e-3)


@given(
    seed=st.integers(0, 10**6), unit=st.sampled_from([1e-4, 1e7]), shift=st.sampled_from([-3, 1990])
)
@settings(max_examples=10)
def test_the_unit_and_origin_of_a_covariate_do_not_matter(seed, unit, shift):
    data = hb.datasets.acgy(500, seed=seed)
    plain = acgy_model(data=data).fit()
    model = acgy_model(data=data.assign(school=data.school * unit, age=data.age + shift))
    moved = model.fit()
    assert moved.loglike == pytest.approx(plain.loglike, abs=1e-7)
    assert model.loglike(moved.params) == pytest.approx(moved.loglike, abs=1e-7)
    expected = plain.params
    expected["beta[school]"] /= unit
    expected[expected.index.str.startswith("baseline")] *= np.exp(-shift * expected["beta[age]"])
    np.testing.assert_allclose(moved.params, expected, rtol=1e-4)
    assert moved.std_errors["beta[age]"] == pytest.approx(plain.std_errors["beta[age]"], rel=1e-4)
    np.testing.assert_allclose(moved.predict(), plain.predict(), rtol=2e-3, atol=1e-8)
