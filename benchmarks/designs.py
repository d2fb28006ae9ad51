"""Simulated data sets for the speed and memory studies."""

from typing import Any

import numpy as np
import pandas as pd

import heapbayes as hb

COVARIATES = [f"x{i}" for i in range(10)]
FORMULA = f"y ~ {' + '.join(COVARIATES)}"
SLOPES = np.linspace(-0.3, 0.3, 10)
NEONATAL = 1e-4 * np.array([65, 66, 22, 26, 14, 9, 12, 8, 10, 4, 4, 5, 3, 3, 3, 3, 4, 4])
HEAPS = {"heaping": hb.Heaps([5, 10, 15], reach=[1, 1, 2]), "flat": [(12, 15), (16, 17)]}


def covariates(n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """Three continuous and seven binary columns, and their linear index."""
    x = np.column_stack([rng.normal(size=(n, 3)), rng.random((n, 7)) < 0.4])
    return pd.DataFrame(x, columns=COVARIATES), x @ SLOPES


def unheaped(n: int, law: str) -> pd.DataFrame:
    """Nineteen well-filled categories."""
    rng = np.random.default_rng(0)
    data, index = covariates(n, rng)
    if law == "probit":
        return data.assign(y=np.searchsorted(np.linspace(-1.5, 2, 18), index + rng.normal(size=n)))
    return data.assign(y=np.minimum(rng.exponential(size=n) / np.exp(index) // 0.1, 18).astype(int))


def census(n: int) -> pd.DataFrame:
    """Like the neonatal data: 2.5% die within 18 days, with heaps and frailty."""
    rng = np.random.default_rng(0)
    data, index = covariates(n, rng)
    risk = 0.7 * rng.gamma(2, 0.5, n) * np.exp(index)
    true = np.searchsorted(np.cumsum(NEONATAL), rng.exponential(size=n) / risk)
    heap, chance = np.arange(19), np.zeros(19)
    heap[[4, 6, 9, 11, 13, 14, 16, 17]] = 5, 5, 10, 10, 15, 15, 15, 15
    chance[[4, 9, 14, 13, 6, 11, 16, 17]] = 0.3, 0.3, 0.3, 0.5, 0.6, 0.6, 0.6, 0.8
    return data.assign(y=np.where(rng.random(n) < chance[true], heap[true], true))


def census_model(data: pd.DataFrame) -> Any:
    return hb.HeapedHazard(FORMULA, data, censor=18, **HEAPS)


def long_durations(periods: int, n: int = 50_000) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A heap at every tenth period, and the options of its smooth model."""
    rng = np.random.default_rng(0)
    data, index = covariates(n, rng)
    true = (rng.weibull(1.2, n) * periods / 2 / np.exp(index / 1.2)).astype(int)
    near = np.isin(true % 10, [4, 6]) & (rng.random(n) < 0.6)
    data["y"] = np.minimum(np.where(near, true // 10 * 10 + 5, true), periods)
    heaps = hb.Heaps(range(5, periods, 10))
    return data, {"heaping": heaps, "baseline": hb.Smooth(6), "start": 0, "censor": periods}
