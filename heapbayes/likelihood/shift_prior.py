"""The treated arm's baseline as the untreated one's, moved by log shifts that have a prior."""

from collections.abc import Mapping
from types import ModuleType

import numpy as np

from heapbayes.core.joint_prior import Block
from heapbayes.core.parameters import Group
from heapbayes.core.priors import Prior
from heapbayes.errors import SpecificationError
from heapbayes.likelihood.structure import Structure
from heapbayes.validate.types import Floats, Tensor

SHIFT = "shift"


class Shifts:
    """A positive parameter is multiplied by exp(shift), and to one on a log scale it is added."""

    def __init__(self, structure: Structure, prior: Prior) -> None:
        if not structure.groups.are_arms:
            raise SpecificationError(
                "A prior for shift is about what treatment does, and this model has none. "
                "Build it with treatment=."
            )
        (self._before, self._after), space = (
            (a.baseline for a in structure.by_group),
            structure.space,
        )
        is_spread = space.is_spread[self._before]
        self._moved = [
            g for g in structure.baseline.groups if not space.is_spread[space.index(g.name)[0]]
        ]
        self._groups = structure.baseline.groups
        if any(group.limits not in ((0, np.inf), (-np.inf, np.inf)) for group in self._moved):
            raise SpecificationError(
                "This baseline has bounded parameters, which a log shift would carry out of "
                "range. Give each arm its own prior, in place of shift."
            )
        first, *others = self._moved
        keys = (*(first.keys or first.labels), *(label for one in others for label in one.labels))
        self.block = Block(Group(SHIFT, keys, "shifted"), prior, SHIFT)
        self._is_moved, self._is_factor = ~is_spread, space.limits[0, self._before] == 0

    def treated(
        self, xp: ModuleType, untreated: Mapping[str, Tensor], shifts: Tensor
    ) -> dict[str, Tensor]:
        """The internal values of each group. Both arms share a learnt smoothness."""
        found, done = {f"{g.name}_treated": untreated[g.name] for g in self._groups}, 0
        for group in self._moved:
            own, before = shifts[done : done + len(group.labels)], untreated[group.name]
            is_factor = group.limits[0] == 0
            found[f"{group.name}_treated"] = before * xp.exp(own) if is_factor else before + own
            done += len(group.labels)
        return found

    def of(self, theta: Floats) -> Floats:
        before, after = theta[self._before], theta[self._after]
        with np.errstate(all="ignore"):
            shifts = np.where(self._is_factor, np.log(after / before), after - before)
        return np.where(np.isfinite(shifts), shifts, np.nan)[self._is_moved]
