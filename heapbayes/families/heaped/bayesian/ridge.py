"""Coordinates in which the posterior of a free baseline under `Heaps` is nearly round.

The reports pin down (1 − p) · h beside a heap, and h + inflow on it, so p, q and the baselines
move together along a thin, curved ridge. The sampler moves in the logs of those pinned
quantities instead. This is a change of variables with its Jacobian: the posterior stays exact.
"""

from dataclasses import dataclass

import numpy as np

from heapbayes.core.joint_prior import JointPrior
from heapbayes.likelihood.shift_prior import SHIFT
from heapbayes.likelihood.structure import Structure
from heapbayes.parts.kernel import ValueKernel
from heapbayes.validate.types import Floats, Ints, Tensor

_CUBIC = 0.15
_SHARPNESS = 2.5


def _softplus(x: Tensor) -> Tensor:
    return np.logaddexp(0, x)


def _inverse_softplus(x: Floats) -> Floats:
    return x + np.log(-np.expm1(-x))


def _put(vector: Tensor, where: Ints, values: Tensor) -> Tensor:
    source = np.arange(len(vector))
    source[where] = len(vector) + np.arange(len(where))
    return np.concatenate([vector, values])[source]


@dataclass(frozen=True)
class HeapReparametrisation:
    """Positions refer to the vector of log baselines, logit probabilities and the rest."""

    variance: Ints
    is_chance: Floats
    beside: Ints
    chance: Ints
    """For each baseline `beside` a heap, the probability with which it is left."""
    heap: Ints
    source: Ints
    source_chance: Ints
    feeds: Floats
    """Heaps by sources."""
    width: Floats

    def _lifted(self, w: Tensor, sign: int) -> Tensor:
        return _put(w, self.beside, w[self.beside] + sign * _softplus(w[self.chance]))

    def _log_inflow(self, real: Tensor) -> Tensor:
        flows = np.exp(real[self.source] - _softplus(-real[self.source_chance]))
        return np.log((self.feeds * flows).sum(axis=1))

    def forward(self, w: Tensor) -> tuple[Tensor, Tensor]:
        # A logit has long tails; a cubic term draws them in.
        cubic = self.is_chance * _CUBIC * w * w
        real, stretch = self._lifted(w * (1 + cubic), 1), np.log1p(3 * cubic).sum()
        if len(self.variance):
            # The cube root of a variance is close to normal (Wilson and Hilferty 1931).
            own = _SHARPNESS * w[self.variance]
            log_root = np.log(_softplus(own))
            real = _put(real, self.variance, 3 * (log_root - np.log(_SHARPNESS)))
            stretch += (np.log(3 * _SHARPNESS) - _softplus(-own) - log_root).sum()
        if not len(self.heap):
            return real, stretch
        # Where the inflow would exceed the heap's total, its own baseline fades smoothly to zero.
        inflow, width = self._log_inflow(real), self.width
        excess = (w[self.heap] - inflow) / width
        gap = width * _softplus(excess)
        log_share = np.log(-np.expm1(-gap))
        real = _put(real, self.heap, inflow + gap + log_share)
        return real, stretch - (_softplus(-excess) + log_share).sum()

    def inverse(self, real: Floats) -> Floats:
        w = self._lifted(real, -1)
        inflow, width = self._log_inflow(real), self.width
        scaled = np.logaddexp(0, real[self.heap] - inflow) / width
        w[self.heap] = inflow + width * _inverse_softplus(scaled)
        if len(self.variance):
            scaled = _SHARPNESS * np.exp(real[self.variance] / 3)
            w[self.variance] = _inverse_softplus(scaled) / _SHARPNESS
        root = np.sqrt(3 * _CUBIC)
        return np.where(self.is_chance, 2 / root * np.sinh(np.arcsinh(1.5 * root * w) / 3), w)


def find_ridge(
    structure: Structure, joint: JointPrior, totals: Floats
) -> HeapReparametrisation | None:
    """`totals` is the weight in each cell by arm, which tells how sharply a heap is pinned."""
    baseline, kernel = structure.baseline, structure.kernel
    assert isinstance(kernel, ValueKernel)
    if not (
        baseline.is_stepped
        and kernel.parameters_are_chances
        and kernel.destinations.shape[1:] == (1, 1)
    ):
        return None
    if SHIFT in joint.runs or any(label.startswith(f"{SHIFT}[") for label in joint.runs):
        return None
    for block in joint.blocks[: len(joint.blocks) - joint.is_parent.sum()]:
        bounded = np.isfinite(block.group.limits).any()
        if bounded and not all(map(np.array_equiv, block.prior.support, block.group.limits)):
            return None
    alone = np.append(np.bincount(baseline.step)[baseline.step] == 1, False)  # the top has none
    moving, which = np.nonzero(kernel.derivatives(kernel.no_heaping)[0])
    target = np.minimum(kernel.destinations[moving, 0, 0], len(alone) - 1)
    beside, fed = alone[moving], alone[target]
    heaps, heap_of = np.unique(target[fed], return_inverse=True)

    # With a free baseline, the sampled variables are laid out as z is.
    def steps(periods: Ints) -> Ints:
        return np.concatenate([arm.baseline[baseline.step[periods]] for arm in structure.by_group])

    def chances(chosen: Ints) -> Ints:
        return np.concatenate([arm.kernel[chosen] for arm in structure.by_group])

    names = (group.name + end for group in kernel.groups for end in structure.suffixes)
    return HeapReparametrisation(
        structure.link_parameters,
        np.append(structure.space.mask(*names), np.zeros(joint.is_parent.sum())),
        steps(moving[beside]),
        chances(which[beside]),
        steps(heaps),
        steps(moving[fed]),
        chances(which[fed]),
        np.kron(np.eye(structure.n_groups), np.eye(len(heaps))[heap_of].T),
        1 / np.sqrt(1 + totals[:, 2 * heaps + 1].ravel()),
    )
