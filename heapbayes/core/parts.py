"""What every part of a model has: parameters, their default priors, and derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from heapbayes.core.parameters import Group
from heapbayes.core.priors import Prior
from heapbayes.validate.types import Floats, Ints, Tensor

type Curvature = Callable[[Floats], Floats]
"""Given a factor for each value, the sum of the values' Hessians with those factors."""
type FromLabelled = Callable[[ModuleType, Tensor, Mapping[str, Tensor]], Tensor]
"""From `xp`, a group's labelled values and the part's other variables to its internal values."""

COMPLEX_STEP = 1e-30
"""An imaginary step subtracts nothing, so it can be small enough to give a slope exactly."""
_DIFFERENCE_STEP = 1e-5
"""About the cube root of the machine's precision, which is best for a central difference."""
WIDE = 2.0
"""The standard deviation of a default prior on a log or logit scale."""


class SparseJacobian(NamedTuple):
    """Row by row, the few `parameters` that move a value, and its slopes in them. Repeats add."""

    parameters: Ints
    values: Floats
    size: int
    """The number of parameters in all."""

    @classmethod
    def of(cls, matrix: Floats) -> "SparseJacobian":
        """A dense Jacobian, in which each row lists every parameter."""
        rows, size = matrix.shape
        parameters = np.arange(size)[None].repeat(rows, axis=0)
        return cls(parameters, np.require(matrix, float, ["C", "W"]), size)

    def weighted_sum(self, factors: Floats) -> Floats:
        """The sum of the rows, each times its factor."""
        weighted = self.values * factors[:, None]
        return np.bincount(self.parameters.ravel(), weighted.ravel(), self.size).astype(float)

    def matrix(self, factors: Floats | float = 1.0) -> sparse.csr_array:
        """The Jacobian as a sparse matrix, with each row times its factor."""
        rows, width = self.values.shape
        weighted = (self.values.T * factors).T
        indptr = np.arange(rows + 1) * width
        shape = rows, self.size
        return sparse.csr_array((weighted.ravel(), self.parameters.ravel(), indptr), shape)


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
        if not is_dataclass(self):
            return {}
        return {field.name: getattr(self, field.name) for field in fields(self)}


def _unchanged(xp: ModuleType, values: Tensor) -> Tensor:
    return values


def _as_one_variable(theta: Floats) -> list[Floats]:
    return [theta]


@dataclass(frozen=True)
class DefaultPrior:
    """The variables that are sampled for some groups, unless the user gives other priors."""

    groups: tuple[Group, ...]
    variables: tuple[tuple[Group, Prior], ...]
    to_internal: Callable[..., Tensor] = _unchanged
    """From `xp` and the value of each variable to the groups' internal values."""
    from_internal: Callable[[Floats], Sequence[Floats]] = _as_one_variable
    """From the groups' internal values to the value of each variable."""
    remainder: str | None = None
    """For shares that sum to one, the name of the last."""
    as_labelled: tuple[str, FromLabelled] | None = None
    """For a recoded group whose label the user gives a prior: that variable's name, and its map."""

    @classmethod
    def of(cls, group: Group, prior: Prior) -> "DefaultPrior":
        """A group that is sampled as it is."""
        return cls((group,), ((group, prior),))


def wide_prior(group: Group, centre: Floats) -> DefaultPrior:
    """A flat prior for a probability; or a wide one about `centre`, on a log scale if positive."""
    if group.limits == (0, 1):
        return DefaultPrior.of(group, Prior("Beta", alpha=1, beta=1))
    lower, _ = group.limits
    if lower == 0:
        return DefaultPrior.of(group, Prior("LogNormal", mu=np.log(centre), sigma=WIDE))
    return DefaultPrior.of(group, Prior("Normal", mu=centre, sigma=WIDE))


class Part(ABC):
    """A piece of a model. Its parameters come as one vector, in the order of its `groups`."""

    groups: tuple[Group, ...]

    @property
    def size(self) -> int:
        """The number of its parameters."""
        return sum(len(group.labels) for group in self.groups)

    def by_group(self, params: Floats) -> list[tuple[Group, Floats]]:
        """Each group, with its share of the parameters."""
        ends = np.cumsum([len(group.labels) for group in self.groups], dtype=int)
        pieces = np.split(params, ends)[:-1]
        return list(zip(self.groups, pieces, strict=True))

    @abstractmethod
    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        """What it gives the likelihood. `xp` is numpy or pytensor.tensor, so use what both have."""

    def default_priors(self, centre: Floats) -> list[DefaultPrior]:
        """Its priors, given ordinary values of its parameters for the data at hand."""
        return [wide_prior(group, values) for group, values in self.by_group(centre)]

    def derivatives(self, params: Floats) -> tuple[Floats, Curvature | None]:
        """The slopes of the flattened values, one column a parameter; and their curvature.

        By default they are numerical, through complex steps. None stands for no curvature.
        """

        def curvature(factors: Floats) -> Floats:
            rows = []
            for step in _DIFFERENCE_STEP * np.eye(len(params)):
                rows.append(factors @ (self._slopes(params + step) - self._slopes(params - step)))
            changes = np.array(rows)
            # Central differences, made symmetric.
            return (changes + changes.T) / (4 * _DIFFERENCE_STEP)

        return self._slopes(params), curvature

    def _slopes(self, params: Floats) -> Floats:
        points = params + 1j * COMPLEX_STEP * np.eye(len(params))
        columns = [np.ravel(self.values(np, point)).imag / COMPLEX_STEP for point in points]
        return np.array(columns).T
