"""The tape replays NumPy, and its loops need no folder of the package's to be writable."""

import subprocess
import sys

import numpy as np
import pytest

import heapbayes as hb
from heapbayes.compiled.tape import Tape

MATRIX = np.array([[1.0, 0, 2, -1], [0, 0, 1, 0.5], [3, 1, 0, 0]])
DENSE = np.random.default_rng(1).normal(size=(50, 4))
FUNCTIONS = [
    lambda x: np.concatenate([np.exp(x) / (1 + x * x), np.zeros(2), -x[::-1]]),
    lambda x: np.sort(x) * np.cumprod(x) - np.cumsum(x) + x.mean(),
    lambda x: np.log1p(np.square(MATRIX @ x)) + np.expm1(np.dot(x[:3], MATRIX))[1:],
    lambda x: np.logaddexp(x, 2 * x[0]) + abs(x) + np.sqrt(x * x + 1) + 2.0**x,
    lambda x: (x[:, None] * x).sum(axis=0, keepdims=True).ravel() + np.log(np.maximum(x, 0.2)) ** 3,
    lambda x: ((MATRIX * x) @ MATRIX.T + (0 * MATRIX) @ x + MATRIX @ (x[:, None] * x[:3])).ravel(),
    lambda x: np.exp(DENSE @ (2 * x * 0.1)) @ DENSE + (DENSE * x[[0, 0, 1, 3]]).sum(axis=1)[:4],
    lambda x: np.cumprod(np.cumsum(x[:, None] * x, axis=1), axis=0)[::-1].ravel()[3:],
    lambda x: (x**2 + 1) ** np.array([0.0, 1, -0.25, 3]) + (x**2 + 1) ** x,
    lambda x: np.concatenate([x, [2.5]]),
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_values_and_gradients(function):
    rng = np.random.default_rng(0)
    tape = Tape(function, 4)
    for point in rng.normal(size=(3, 4)):
        values, pull_back = tape(point)
        np.testing.assert_allclose(values, function(point), rtol=1e-12, atol=1e-14)
        pull, steps = rng.normal(size=len(values)), 1e-6 * np.eye(4)
        slopes = [pull @ (function(point + s) - function(point - s)) / 2e-6 for s in steps]
        np.testing.assert_allclose(pull_back(pull), slopes, rtol=1e-6, atol=1e-8)


def test_a_node_that_does_not_matter_passes_no_infinity_back():
    _, pull_back = Tape(lambda x: np.log(x) * np.sqrt(x) / x, 2)(np.array([0.0, 1.0]))
    np.testing.assert_array_equal(pull_back(np.array([0.0, 1.0])), [0.0, 1.0])


def test_a_function_that_it_cannot_follow_is_named():
    with pytest.raises(hb.SpecificationError, match="cannot follow sin"):
        Tape(np.sin, 2)


def test_the_loops_run_where_no_cache_can_be_written():
    code = (
        "import numba.core.caching as caching, numpy as np\n"
        "def refuse(self): raise PermissionError\n"
        "caching._CacheLocator.ensure_cache_path = refuse\n"
        "from heapbayes.compiled.tape import Tape\n"
        "assert Tape(np.exp, 1)(np.zeros(1))[0] == 1"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
