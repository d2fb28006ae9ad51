"""Coordinates for variables whose prior has a sampled location or scale.

If prior and likelihood were both normal, such a variable would be normal given its parents, with
the precisions adding. The sampler moves in the standard scores of that law. They are the
non-centred coordinates where the data say nothing, and the centred ones where they say much.
"""

from dataclasses import dataclass

import numpy as np

from heapbayes.bayes.sampling.whitening import LogDensity, whiten_given
from heapbayes.core.joint_prior import Block, JointPrior
from heapbayes.core.prior_families import DISTRIBUTIONS
from heapbayes.core.priors import from_real, parameters_given
from heapbayes.validate.types import Floats, Tensor


def _location_and_scale(joint: JointPrior, block: Block, real: Tensor) -> list[Tensor] | None:
    names = DISTRIBUTIONS[block.prior.distribution].location_and_scale
    if not (names and block.parents) or joint.is_parent[joint.runs[block.name].start]:
        return None
    parents = {b.name: b.prior for b in joint.blocks if b.name in block.parents.values()}
    values = {name: from_real(prior, real[joint.runs[name]])[0] for name, prior in parents.items()}
    parameters = parameters_given(block.prior, block.parents_in(values))
    return [parameters[name] for name in names]


@dataclass(frozen=True)
class Nesting:
    joint: JointPrior
    mode: Floats
    """With the parents held at their start."""
    spread: Floats

    @classmethod
    def of(cls, joint: JointPrior, density: LogDensity, start: Floats, scale: Floats) -> "Nesting":
        free, mode, spread = np.flatnonzero(~joint.is_parent), start.copy(), np.ones(len(start))
        white = whiten_given(density, start, free, scale[free])
        mode[free], spread[free] = white.centre, np.linalg.norm(white.root, axis=0)
        return cls(joint, mode, spread)

    def _lines(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Each entry's mean and its spread, given the parents in `point`."""
        means, spreads = [], []
        for block in self.joint.blocks:
            run = self.joint.runs[block.name]
            mean, spread = self.mode[run], self.spread[run]
            if usual := _location_and_scale(self.joint, block, self.mode):
                location, scale = _location_and_scale(self.joint, block, point) or usual
                of_data = np.maximum(spread**-2 - usual[1] ** -2, 0)
                pull = (mean / spread**2 - usual[0] / usual[1] ** 2) * (of_data > 0)
                precision = of_data + scale**-2
                mean, spread = (pull + location * scale**-2) / precision, precision**-0.5
            means.append(mean)
            spreads.append(spread)
        return np.concatenate(means), np.concatenate(spreads)

    def forward(self, w: Tensor) -> tuple[Tensor, Tensor]:
        mean, spread = self._lines(w)
        return mean + (w - self.mode) * (spread / self.spread), np.log(spread / self.spread).sum()

    def inverse(self, real: Floats) -> Floats:
        mean, spread = self._lines(real)
        return self.mode + (real - mean) * (self.spread / spread)
