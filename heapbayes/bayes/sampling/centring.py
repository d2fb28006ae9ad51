"""Coordinates for terms with a learnt variance, between the centred and the non-centred ones.

A term's standard normal scores suit a sampler where the data say little, and its plain values
where they say much. Each score is therefore scaled by the standard deviation to the power of the
data's share in it (Papaspiliopoulos, Roberts and Sköld 2007). The posterior stays exact. This
serves models that are too large for `conditioning.py`.
"""

from dataclasses import dataclass

import numpy as np

from heapbayes.core.joint_prior import JointPrior
from heapbayes.validate.types import Floats, Ints, Tensor


def learnt_terms(joint: JointPrior) -> dict[str, int]:
    """The variables that hold a term's scores, and where its standard deviation lies."""
    return {
        block.name: joint.runs[own.sd_label].start
        for block in joint.blocks
        if (own := block.group.shrinkage) is not None and own.sd_label in joint.runs
    }


@dataclass(frozen=True)
class Centring:
    sd_at: Ints
    powers: Floats
    usual: Floats

    @classmethod
    def of(cls, joint: JointPrior, parameter_draws: Floats) -> "Centring":
        """`plausible` has rows of z about the mode, with the standard deviations held."""
        real = joint.start(parameter_draws.mean(axis=0))[0]
        with np.errstate(all="ignore"):
            draws = [joint.disassemble(theta) for theta in parameter_draws]
        sd_at, powers = np.arange(len(real)), np.zeros(len(real))
        for name, own in learnt_terms(joint).items():
            spread = np.var([draw[name] for draw in draws], axis=0)
            sd_at[joint.runs[name]], powers[joint.runs[name]] = own, np.clip(1 - spread, 0, 1)
        return cls(sd_at, powers, real[sd_at])

    def _log_scale(self, point: Tensor) -> Tensor:
        return self.powers * (self.usual - point[self.sd_at])

    def forward(self, w: Tensor) -> tuple[Tensor, Tensor]:
        log_scale = self._log_scale(w)
        return w * np.exp(log_scale), log_scale.sum()

    def inverse(self, real: Floats) -> Floats:
        return real * np.exp(-self._log_scale(real))
