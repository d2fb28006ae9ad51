"""Small models of every kind, with their likelihoods and derivatives found the plain way."""

import numpy as np
import pandas as pd
import pytensor
import pytest

import heapbayes as hb
from tests.support.designs import grid_matrix, heap_matrix, survival

LAWS = ["hazard", "probit", "logit", "cloglog"]
HEAPS = [(3, 1, 2), (8, 2, 0), (11, 0, 1)]
KERNELS = {
    "none": None,
    "heaps": hb.Heaps([3, 8, 11], below=[1, 2, 0], above=[2, 0, 1]),
    "grids": hb.Grids([2, 5]),
}
CENSOR = 14


def every_report(rng, repeats=2):
    """Each value, ended and censored, in both arms."""
    grid = pd.MultiIndex.from_product(
        [range(CENSOR + 1), [0, 1], [0, 1], range(repeats)], names=["y", "ended", "arm", "copy"]
    ).to_frame(index=False)
    return grid.assign(x=rng.normal(1, 1, len(grid)), w=rng.uniform(0.5, 2, len(grid)))


def build(law, kernel, data, smooth=False, **options):
    shape = {"baseline": hb.Smooth(5)} if smooth else {"flat": [(0, 6), (7, 12)]}
    options |= {"heaping": KERNELS[kernel], "event": "ended", "treatment": "arm", "censor": CENSOR}
    if law == "hazard":
        return hb.HeapedHazard("y ~ x", data, **shape, **options)
    return hb.HeapedOrdinal("y ~ x", data, link=law, **shape, **options)


def random_params(model, rng):
    params = pd.Series(rng.uniform(0.05, 0.6, len(model.labels)), model.labels)
    params[params.index.str.startswith("spline")] -= 2.5
    params[params.index.str.match(r"grid_cut.*\[5")] += 1
    return params


def plain_loglike(law, kernel, data, params):
    total, size = 0.0, 40
    for row in data.itertuples():
        end = "_treated" * row.arm
        levels = [params[f"baseline{end}[{key}]"] for key in ("0-6", "7-12", "13")]
        cumulative = np.r_[0, np.cumsum(np.repeat(levels, [7, 6, size - 14]))]
        risk = np.exp(params["beta[x]"] * row.x * (1 if law == "hazard" else -1))
        alive = survival(law, cumulative * risk, params.get("frailty_var", 0))
        matrix = np.eye(size)
        if kernel == "heaps":
            matrix = heap_matrix(size, HEAPS, params, end)
        elif kernel == "grids":
            matrix = grid_matrix(size, [2, 5], params, end)
        reported = -np.diff(alive, append=0) @ matrix
        total += np.log(
            reported[row.y] if row.ended and row.y < CENSOR else reported[row.y :].sum()
        )
    return total


def assert_derivatives(likelihood, z):
    """One-sided second-order differences, which also serve on a lower bound.

    Baselines are measured against their own size, so that far tails are tested as sharply.
    """
    value, gradient, hessian = likelihood.derivatives(z)
    assert np.isfinite(value)
    assert value == pytest.approx(likelihood.value(z), rel=1e-12)
    size = np.where(likelihood.space.mask("baseline", "baseline_treated"), z, 1)
    close = {"rtol": 1e-5, "atol": 1e-7 * abs(value)}
    for i in range(len(z)):
        step = np.eye(len(z))[i] * size * 1e-6
        near, far = likelihood.derivatives(z + step), likelihood.derivatives(z + 2 * step)
        slope = (4 * near[0] - 3 * value - far[0]) / 2e-6
        np.testing.assert_allclose(gradient[i] * size[i], slope, **close)
        bend = (4 * near[1] - 3 * gradient - far[1]) / 2e-6
        np.testing.assert_allclose(hessian[i] * size[i] * size, bend * size, **close)
    scores = np.concatenate([rows for _, rows in likelihood.scores(z)])
    np.testing.assert_allclose(likelihood.weights @ scores * size, gradient * size, **close)


UNCOMPILED = pytensor.compile.Mode(linker="py", optimizer=None)
