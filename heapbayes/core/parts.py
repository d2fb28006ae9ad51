"""What every part of a model has: parameters, their default priors, and derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from heapbayes.core.parameters import Group
from heapbayes.core.priors import Prior
from heapbayes.validate.types import Floats, Ints, Tensor

type Curvature = Callable[[Floats], Floats]
"""Given a factor for each value, the sum of the values' Hessians with those factors."""

_COMPLEX_STEP = 1e-30
_STEP = 1e-5
WIDE = 2.0
"""The standard deviation of a default prior on a log or logit scale."""


class SparseJacobian(NamedTuple):
    """Row by row, the few `parameters` that move a value, and its slopes in them. Repeats add."""

    parameters: Ints
    values: Floats
    size: int

    @classmethod
    def of(cls, matrix: Floats) -> "SparseJacobian":
        size = matrix.shape[1]
        every = np.arange(size)[None].repeat(len(matrix), axis=0)
        return cls(every, np.require(matrix, float, ["C", "W"]), size)

    def weighted_sum(self, factors: Floats) -> Floats:
        weighted = (self.values * factors[:, None]).ravel()
        return np.bincount(self.parameters.ravel(), weighted, self.size).astype(float)

    def matrix(self, factors: Floats | float = 1.0) -> sparse.csr_array:
        """With each row multiplied by its factor."""
        rows, width = self.values.shape
        entries = (self.values.T * factors).T.ravel(), self.parameters.ravel()
        return sparse.csr_array((*entries, np.arange(rows + 1) * width), (rows, self.size))


class Option:
    """What a user passes to choose a part, such as `Heaps(...)`. Files name it by its class."""

    kinds: ClassVar[dict[str, type["Option"]]] = {}

    def __init_subclass__(cls) -> None:
        Option.kinds[cls.__name__] = cls

    def arguments(self) -> dict[str, Any]:
        """The keywords that build it again, as plain values; by default a dataclass's fields.

        Returns
        -------
        dict
            Plain values by keyword.
        """
        return {name: getattr(self, name) for name in getattr(self, "__dataclass_fields__", ())}


@dataclass(frozen=True)
class DefaultPrior:
    """The variables that are sampled for some groups, unless the user gives other priors."""

    groups: tuple[Group, ...]
    variables: tuple[tuple[Group, Prior], ...]
    to_internal: Callable[..., Tensor] = lambda xp, values: values
    """From `xp` and the value of each variable to the groups' internal values."""
    from_internal: Callable[[Floats], Sequence[Floats]] = lambda theta: [theta]
    remainder: str | None = None
    """For shares that sum to one, the name of the last."""
    as_labelled: tuple[str, Callable[[ModuleType, Tensor, Mapping[str, Tensor]], Tensor]] | None = (
        None
    )
    """For a recoded group whose label the user gives a prior: the name of that variable, and
    the map to the internal values from it and from the part's other variables, by name."""

    @classmethod
    def of(cls, group: Group, prior: Prior) -> "DefaultPrior":
        return cls((group,), ((group, prior),))


def wide_prior(group: Group, centre: Floats) -> DefaultPrior:
    """Flat for a probability; otherwise wide about `centre`, on the log scale if positive."""
    if group.limits == (0, 1):
        return DefaultPrior.of(group, Prior("Beta", alpha=1, beta=1))
    if group.limits[0] == 0:
        return DefaultPrior.of(group, Prior("LogNormal", mu=np.log(centre), sigma=WIDE))
    return DefaultPrior.of(group, Prior("Normal", mu=centre, sigma=WIDE))


class Part(ABC):
    """Its parameters come as one vector, in the order of its `groups`."""

    groups: tuple[Group, ...]

    @property
    def size(self) -> int:
        return sum(len(group.labels) for group in self.groups)

    def by_group(self, params: Floats) -> list[tuple[Group, Floats]]:
        ends = np.cumsum([len(group.labels) for group in self.groups], dtype=int)
        return list(zip(self.groups, np.split(params, ends)[:-1], strict=True))

    @abstractmethod
    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        """What it gives the likelihood. `xp` is numpy or pytensor.tensor, so use what both have."""

    def default_priors(self, centre: Floats) -> list[DefaultPrior]:
        """`centre` holds ordinary values of the parameters for the data at hand."""
        return [wide_prior(*pair) for pair in self.by_group(centre)]

    def _slopes(self, params: Floats) -> Floats:
        steps = params + 1j * _COMPLEX_STEP * np.eye(len(params))
        columns = [np.ravel(self.values(np, step)).imag / _COMPLEX_STEP for step in steps]
        return np.array(columns).T

    def derivatives(self, params: Floats) -> tuple[Floats, Curvature | None]:
        """The slopes of the flattened values, one column a parameter; and their curvature.

        By default they are numerical, through complex steps. None stands for no curvature.
        """

        def curvature(factors: Floats) -> Floats:
            steps = _STEP * np.eye(len(params))
            change = [
                factors @ (self._slopes(params + s) - self._slopes(params - s)) for s in steps
            ]
            return (change + np.transpose(change)) / (4 * _STEP)

        return self._slopes(params), curvature
