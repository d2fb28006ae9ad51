"""The compiled pieces that stand in for NumPy's and ArviZ's, and nutpie's private record."""

import dataclasses
import os
import signal
import sys
import threading

import numba
import numpy as np
import pytensor
import pytest
from arviz_stats.base import array_stats
from nutpie.compile_pymc import CompiledPyMCModel
from scipy.special import logsumexp

from heapbayes.bayes.pareto import leave_each_out
from heapbayes.bayes.precision import double_precision
from heapbayes.compiled.routines import exponentiate


def test_our_exponential_is_numpys():
    run = numba.njit(lambda found, values: exponentiate(found, values))
    rng = np.random.default_rng(0)
    edges = np.array([0, -720, 709.5, 800, -800, np.inf, -np.inf, np.nan])
    for values in (rng.uniform(-708, 708, 10**5), rng.normal(0, 1e-3, 100), edges, edges[-1:]):
        found = np.empty(len(values))
        run(found, values)
        with np.errstate(over="ignore"):
            np.testing.assert_allclose(found, np.exp(values), rtol=5e-16)


@pytest.mark.parametrize(("draws", "efficiency"), [(4000, 0.4), (100, 1.0)])
def test_leaving_records_out_is_as_in_arviz(draws, efficiency):
    scores = np.random.default_rng(0).normal(size=(draws, 70))
    logs = -np.geomspace(1e-5, 40, 70) * np.where(np.arange(70) % 2, scores, scores**2) - 3
    weights, k = array_stats.psislw(logs.T, r_eff=efficiency)
    left_out, fitted, own = leave_each_out(logs, efficiency)
    assert k.min() < 0 and k.max() > 5
    np.testing.assert_allclose(own, k, atol=1e-5, rtol=1e-6)
    np.testing.assert_allclose(left_out, logsumexp(logs.T + weights, axis=1), rtol=1e-7)
    np.testing.assert_allclose(fitted, logsumexp(logs, axis=0) - np.log(draws), rtol=1e-10)
    np.testing.assert_allclose(leave_each_out(np.full((draws, 1), -2.0), 1), [[-2], [-2], [0]])


def test_nutpies_record_has_the_private_fields_that_we_fill():
    fields = dataclasses.fields(CompiledPyMCModel)
    required = {one.name for one in fields if one.default is dataclasses.MISSING}
    assert {name for name in required if name.startswith("_")} == {"_n_dim", "_shapes", "_coords"}


def test_the_number_of_cores_does_not_change_the_draws(neonatal, neonatal_posterior):
    assert neonatal.sample(seed=1, cores=1).draws.equals(neonatal_posterior.draws)


@pytest.fixture
def interruptible():
    """A job in the background, as under `make test &`, starts with SIGINT ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a signal")
def test_an_interrupt_stops_the_chains(neonatal, neonatal_posterior, interruptible):
    timer = threading.Timer(1, os.kill, [os.getpid(), signal.SIGINT])
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            neonatal.sample(10**6, seed=1)
    finally:
        timer.cancel()
    assert neonatal.sample(seed=1).draws.equals(neonatal_posterior.draws)


def test_double_precision_lasts_until_the_last_thread_has_left():
    first = double_precision()
    second = double_precision()
    with pytensor.config.change_flags(floatX="float32"):
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert pytensor.config.floatX == "float64"
        second.__exit__(None, None, None)
        assert pytensor.config.floatX == "float32"
