"""Coordinates in which the posterior of a free baseline under `Heaps` is nearly round.

The reports pin down (1 − p) · h beside a heap, and h + inflow on it, so p, q and the baselines
move together along a thin, curved ridge. The sampler moves in the logs of those pinned
quantities instead. This is a change of variables with its Jacobian: the posterior stays exact.
"""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from heapbayes.bayes.plan import Plan
from heapbayes.core.types import Floats, Ints, Tensor
from heapbayes.families.baseline import Steps
from heapbayes.families.windowed.structure import Structure

_CUBIC = 0.15
_SHARPNESS = 2.5


def _softplus(xp: ModuleType, x: Tensor) -> Tensor:
    return np.logaddexp(0, x) if xp is np else xp.softplus(x)


def _inverse_softplus(x: Floats) -> Floats:
    return x + np.log(-np.expm1(-x))


def _put(xp: ModuleType, vector: Tensor, where: Ints | int, values: Tensor) -> Tensor:
    if xp is not np:
        return vector[where].set(values)
    vector[where] = values
    return vector


@dataclass(frozen=True)
class Ridge:
    """Positions refer to the vector of log baselines, logit probabilities and the rest."""

    variance: int | None
    is_chance: Floats
    beside: Ints
    chance: Ints
    """For each baseline `beside` a heap, the probability with which it is left."""
    heap: Ints
    source: Ints
    source_chance: Ints
    feeds: Floats
    """Heaps by sources."""
    data: dict[str, Floats]

    def _lifted(self, xp: ModuleType, w: Tensor, sign: int) -> Tensor:
        lift = np.zeros(w.shape[0] if xp is np else w.type.shape[0])
        chance = np.zeros(len(lift), dtype=int)
        lift[self.beside], chance[self.beside] = sign, self.chance
        return w + lift * _softplus(xp, w[chance])

    def _log_inflow(self, xp: ModuleType, real: Tensor) -> Tensor:
        flows = xp.exp(real[self.source] - _softplus(xp, -real[self.source_chance]))
        return xp.log((self.feeds * flows).sum(axis=1))

    def forward(self, xp: ModuleType, w: Tensor, data: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        # A logit has long tails; a cubic term draws them in.
        cubic = self.is_chance * _CUBIC * w * w
        real, stretch = self._lifted(xp, w * (1 + cubic), 1), xp.log1p(3 * cubic).sum()
        if self.variance is not None:
            # The cube root of a variance is close to normal (Wilson and Hilferty 1931).
            own = _SHARPNESS * w[self.variance]
            log_root = xp.log(_softplus(xp, own))
            real = _put(xp, real, self.variance, 3 * (log_root - np.log(_SHARPNESS)))
            stretch += np.log(3 * _SHARPNESS) - _softplus(xp, -own) - log_root
        if not len(self.heap):
            return real, stretch
        # Where the inflow would exceed the heap's total, its own baseline fades smoothly to zero.
        inflow, width = self._log_inflow(xp, real), data["ridge_width"]
        excess = (w[self.heap] - inflow) / width
        gap = width * _softplus(xp, excess)
        log_share = xp.log(-xp.expm1(-gap))
        real = _put(xp, real, self.heap, inflow + gap + log_share)
        return real, stretch - (_softplus(xp, -excess) + log_share).sum()

    def inverse(self, real: Floats) -> Floats:
        w = self._lifted(np, real, -1)
        inflow, width = self._log_inflow(np, real), self.data["ridge_width"]
        scaled = np.logaddexp(0, real[self.heap] - inflow) / width
        w[self.heap] = inflow + width * _inverse_softplus(scaled)
        if self.variance is not None:
            scaled = _SHARPNESS * np.exp(real[self.variance] / 3)
            w[self.variance] = _inverse_softplus(scaled) / _SHARPNESS
        root = np.sqrt(3 * _CUBIC)
        return np.where(self.is_chance, 2 / root * np.sinh(np.arcsinh(1.5 * root * w) / 3), w)


def find_ridge(structure: Structure, plan: Plan, totals: Floats) -> Ridge | None:
    """`totals` is the weight in each cell by arm, which tells how sharply a heap is pinned."""
    baseline, kernel = structure.baseline, structure.kernel
    if not (isinstance(baseline, Steps) and kernel.groups and kernel.is_linear):
        return None
    usual = {"baseline": (0, np.inf), "p": (0, 1), "q": (0, 1), "frailty": (0, np.inf)}
    for block in plan.blocks:
        support = usual.get(block.name.split("_")[0])
        if support and not all(map(np.array_equiv, block.prior.support, support)):
            return None
    alone = np.bincount(baseline.step)[baseline.step] == 1
    moving, which = np.nonzero(kernel.derivatives(kernel.no_heaping)[0][:, 1])
    target = kernel.destinations[moving, 1]
    beside, fed = alone[moving], alone[target]
    heaps, heap_of = np.unique(target[fed], return_inverse=True)

    # With a free baseline, the sampled variables are laid out as z is.
    def steps(periods: Ints) -> Ints:
        return np.concatenate([arm.baseline[baseline.step[periods]] for arm in structure.arms])

    def chances(chosen: Ints) -> Ints:
        return np.concatenate([arm.kernel[chosen] for arm in structure.arms])

    return Ridge(
        structure.frailty,
        1.0
        * structure.space.mask(
            *(g.name + end for g in kernel.groups for end in structure.suffixes)
        ),
        steps(moving[beside]),
        chances(which[beside]),
        steps(heaps),
        steps(moving[fed]),
        chances(which[fed]),
        np.kron(np.eye(structure.n_arms), np.eye(len(heaps))[heap_of].T),
        {"ridge_width": 1 / np.sqrt(1 + totals[:, 2 * heaps + 1].ravel())},
    )
