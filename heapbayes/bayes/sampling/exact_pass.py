"""Making the draws of a surrogate's posterior into draws of the exact one.

Each draw is weighted by the exact likelihood over the surrogate's, and each chain is resampled in
its own order. R-hat and the effective sample size then see any draws that were repeated.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from heapbayes.bayes.importance import reliable_below, resampled_in_order, smooth
from heapbayes.compiled.progress import progress_bar
from heapbayes.compiled.routines import TOTAL
from heapbayes.core.protocol import FullLikelihood, Surrogate
from heapbayes.core.replicates import in_threads
from heapbayes.validate.types import Floats, Ints

LEAST_EFFICIENCY = 0.8
_HARMLESS_WEIGHT = 2.0
"""Pareto k ignores the scale of the weights. Below this multiple of their mean it says nothing."""
_CLEAR_OF_THE_WALL = 2 / 3
_PATTERNS_AT_ONCE = 2048
_DRAWS_AT_ONCE = 2500


def log_likelihoods(
    likelihood: FullLikelihood, inputs: Floats, cores: int = -1, progress: bool = False
) -> Floats:
    """At each row of `inputs`. A few patterns meet all the rows while they are in the cache."""
    batches = np.array_split(inputs, 1 + len(inputs) // _DRAWS_AT_ONCE)
    tasks = (
        (place, routine)
        for routine in (part.routine() for _, part in likelihood.split(_PATTERNS_AT_ONCE))
        for place in range(len(batches))
    )
    totals = [np.zeros(len(batch)) for batch in batches]
    count = len(batches) * -(-len(likelihood.weights) // _PATTERNS_AT_ONCE)
    found = in_threads(lambda task: task[1].each(TOTAL, batches[task[0]])[0], tasks, cores)
    with progress_bar("Computing the exact likelihood", count, progress) as show:
        for done, part in enumerate(found):
            totals[done % len(batches)] += part
            show(done + 1)
    return np.concatenate(totals)


@dataclass(frozen=True)
class ExactPass:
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
        """`z` is chains by draws by entries."""
        flat = theta.reshape(-1, theta.shape[-1])
        inputs = np.array([likelihood.inputs(row) for row in flat])
        exact = log_likelihoods(likelihood, inputs, cores, progress)
        logs = exact - surrogate.routine().each(TOTAL, inputs)[0]
        efficiency, k, is_sound = 0.0, np.inf, False
        if np.isfinite(logs).all():
            weights = np.exp(logs - logs.max())
            efficiency, k = float(weights.mean() ** 2 / (weights**2).mean()), smooth(logs)[1]
            is_light = k <= reliable_below(len(logs)) or weights.mean() * _HARMLESS_WEIGHT > 1
            is_inside = surrogate.distance(flat).max() < _CLEAR_OF_THE_WALL
            is_sound = bool(efficiency >= LEAST_EFFICIENCY and is_light and is_inside)
        return cls(
            exact.reshape(theta.shape[:2]), logs.reshape(theta.shape[:2]), efficiency, k, is_sound
        )

    def report(self) -> dict[str, float]:
        return {
            "importance_efficiency": self.efficiency,
            "importance_pareto_k": self.pareto_k,
            "exact_fallback": float(not self.is_sound),
        }

    def corrected(self, values: Floats, stats: xr.Dataset, seed: int) -> tuple[Floats, xr.Dataset]:
        chosen = resampled_in_order(self.log_weights, np.random.default_rng(seed))
        stats = stats.assign(exact_loglike=(("chain", "draw"), self.exact))
        stats["logp"] = stats["logp"] + self.log_weights
        moved = {
            name: (column.dims, _moved(name, column.to_numpy(), chosen))
            for name, column in stats.items()
        }
        return np.take_along_axis(values, chosen[..., None], axis=1), xr.Dataset(moved)


def _moved(name: object, column: np.ndarray, chosen: Ints) -> np.ndarray:
    """A divergence is neither repeated with its draw nor lost with it."""
    if name != "diverging":
        return np.take_along_axis(column, chosen, axis=1)
    found = np.zeros_like(column)
    for chain, draw in np.argwhere(column):
        free = np.flatnonzero(~found[chain])
        found[chain, free[np.abs(chosen[chain, free] - draw).argmin()]] = True
    return found
