"""Making the draws of a surrogate's posterior into draws of the exact one.

Each draw is weighted by the exact likelihood over the surrogate's, and each chain is resampled in
its own order. R-hat and the effective sample size then see any draws that were repeated.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from heapbayes.bayes.importance import reliable_below, resampled_in_order, smooth
from heapbayes.compiled.progress import progress_bar
from heapbayes.compiled.routines import TOTAL, CFunction
from heapbayes.core.protocol import FullLikelihood, Surrogate
from heapbayes.core.replicates import in_threads
from heapbayes.validate.types import Floats, Ints, Mask

LEAST_EFFICIENCY = 0.8
_HARMLESS_WEIGHT = 2.0
"""Pareto k ignores the scale of the weights. Below this multiple of their mean it says nothing."""
_CLEAR_OF_THE_WALL = 2 / 3
"""If draws go further towards the surrogate's wall, it may be cutting off some of the posterior."""
_PATTERNS_AT_ONCE = 2048
_DRAWS_AT_ONCE = 2500


def log_likelihoods(
    likelihood: FullLikelihood, inputs: Floats, cores: int = -1, progress: bool = False
) -> Floats:
    """The log-likelihood at each row of `inputs`.

    A few patterns meet a whole batch of rows while they are in the processor's cache.
    """
    batches = np.array_split(inputs, 1 + len(inputs) // _DRAWS_AT_ONCE)

    def tasks() -> Iterator[tuple[int, CFunction]]:
        for _, part in likelihood.split(_PATTERNS_AT_ONCE):
            routine = part.routine()
            for batch in range(len(batches)):
                yield batch, routine

    def work(task: tuple[int, CFunction]) -> tuple[int, Floats]:
        batch, routine = task
        subtotals, _ = routine.each(TOTAL, batches[batch])
        return batch, subtotals

    totals = [np.zeros(len(rows)) for rows in batches]
    n_tasks = len(batches) * math.ceil(len(likelihood.weights) / _PATTERNS_AT_ONCE)
    with progress_bar("Computing the exact likelihood", n_tasks, progress) as show:
        for done, (batch, subtotals) in enumerate(in_threads(work, tasks(), cores), start=1):
            totals[batch] += subtotals
            show(done)
    return np.concatenate(totals)


@dataclass(frozen=True)
class ExactPass:
    """The exact likelihood at a surrogate's draws, and whether it can correct them."""

    exact: Floats
    """The log-likelihood, as chains by draws."""
    log_weights: Floats
    efficiency: float
    """Kish's effective sample size of the weights, as a share of the draws."""
    pareto_k: float
    is_sound: bool

    @classmethod
    def of(
        cls,
        likelihood: FullLikelihood,
        surrogate: Surrogate,
        theta: Floats,
        cores: int,
        progress: bool,
    ) -> "ExactPass":
        """Weigh the draws of theta, which are chains by draws by entries."""
        points = theta.reshape(-1, theta.shape[-1])
        inputs = np.array([likelihood.inputs(point) for point in points])
        exact = log_likelihoods(likelihood, inputs, cores, progress).reshape(theta.shape[:2])
        approximate, _ = surrogate.routine().each(TOTAL, inputs)
        log_weights = exact - approximate.reshape(exact.shape)
        if not np.isfinite(log_weights).all():
            return cls(exact, log_weights, efficiency=0.0, pareto_k=np.inf, is_sound=False)

        weights = np.exp(log_weights - log_weights.max()).ravel()
        efficiency = float(weights.mean() ** 2 / (weights**2).mean())
        _, k = smooth(log_weights.ravel())
        is_harmless = weights.max() < _HARMLESS_WEIGHT * weights.mean()
        has_light_tail = k <= reliable_below(len(weights)) or is_harmless
        is_inside = surrogate.distance(points).max() < _CLEAR_OF_THE_WALL
        is_sound = bool(efficiency >= LEAST_EFFICIENCY and has_light_tail and is_inside)
        return cls(exact, log_weights, efficiency, k, is_sound)

    def report(self) -> dict[str, float]:
        """The entries that `diagnostics()` gains."""
        return {
            "importance_efficiency": self.efficiency,
            "importance_pareto_k": self.pareto_k,
            "exact_fallback": float(not self.is_sound),
        }

    def corrected(self, draws: Floats, stats: xr.Dataset, seed: int) -> tuple[Floats, xr.Dataset]:
        """The draws and the sampler's statistics, resampled by the weights."""
        chosen = resampled_in_order(self.log_weights, np.random.default_rng(seed))
        stats = stats.assign(exact_loglike=(("chain", "draw"), self.exact))
        stats["logp"] = stats["logp"] + self.log_weights
        columns = {}
        for name, column in stats.items():
            if name == "diverging":
                values = _carried_divergences(column.to_numpy(), chosen)
            else:
                values = np.take_along_axis(column.to_numpy(), chosen, axis=1)
            columns[name] = (column.dims, values)
        return np.take_along_axis(draws, chosen[..., None], axis=1), xr.Dataset(columns)


def _carried_divergences(diverging: Mask, chosen: Ints) -> Mask:
    """Move each divergence to the nearest resampled draw, so that none is repeated or lost."""
    carried = np.zeros_like(diverging)
    for chain, draw in np.argwhere(diverging):
        free = np.flatnonzero(~carried[chain])
        nearest = free[np.abs(chosen[chain, free] - draw).argmin()]
        carried[chain, nearest] = True
    return carried
