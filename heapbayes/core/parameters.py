"""The parameters: the internal vector that engines work on, and the labelled one users see."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from heapbayes.errors import SpecificationError
from heapbayes.validate.options import suggest
from heapbayes.validate.types import Floats, Ints, Mask, Tensor
from heapbayes.validate.value_labels import Name, index_of


class Recoding(Protocol):
    """A change of coordinates for a few neighbouring parameters, along the last axis."""

    def natural(self, internal: Tensor, xp: ModuleType = np) -> Tensor: ...
    def internal(self, natural: Tensor, xp: ModuleType = np) -> Tensor: ...


@runtime_checkable
class BoundedRecoding(Recoding, Protocol):
    """One whose internal values have bounds, so that its labels may need a profile."""

    def beside(self, entry: int, internal: Floats) -> Floats:
        """Coordinates, with the bounds of the internal ones, that move while one label is held."""
        ...

    def holding(self, entry: int, label: float, others: Floats) -> Floats:
        """The internal values for that label and those coordinates, which may be complex."""
        ...


@dataclass(frozen=True)
class Shrinkage:
    """A group's values, or their differences of some `order`, are independent normals about 0."""

    sd: float
    """Their standard deviation; or, if that is learnt, a usual one."""
    sd_label: str | None = None
    """The group that holds a learnt standard deviation."""
    order: int = 0
    anchor: float | None = None
    """Differences leave the level free. This is the sd of the last value but one."""
    of_intercepts: bool = False
    """Whether the values are those of groups of people, drawn from a population of groups."""

    @property
    def is_learnt(self) -> bool:
        return self.sd_label is not None


@dataclass(frozen=True)
class Group:
    """Parameters that share a name, such as `beta` or `p`. No keys means a scalar."""

    name: str
    keys: tuple[str, ...] | None
    dim: str = ""
    limits: tuple[float, float] = (-np.inf, np.inf)
    internal_limits: tuple[float, float] | None = None
    level: Literal["factor", "term"] | None = None
    """How the group holds the model's level, into which centring the covariates moved their
    means: as a factor of the baseline, or as a term of its log."""
    unit: tuple[float, ...] | None = None
    """For slopes, the standard deviations by which their covariates were divided."""
    shrinkage: Shrinkage | None = None

    def ending_in(self, end: str) -> "Group":
        """A treatment arm's own copy."""
        own = self.shrinkage
        if own is not None and own.sd_label is not None:
            own = replace(own, sd_label=own.sd_label + end)
        return replace(self, name=self.name + end, shrinkage=own)

    def internal(self, xp: ModuleType, values: Tensor, offset: Tensor) -> Tensor:
        if self.level is not None:
            return values * xp.exp(offset) if self.level == "factor" else values + offset
        return values if self.unit is None else values * np.array(self.unit)

    @property
    def labels(self) -> list[str]:
        return [self.name] if self.keys is None else [f"{self.name}[{key}]" for key in self.keys]

    @property
    def shown_labels(self) -> list[str]:
        """With a factor's value labels in place of its codes, to which they still answer."""
        return [
            Name(f"{self.name}[{key.other}]", label) if isinstance(key, Name) else label
            for key, label in zip(self.keys or [""] * len(self.labels), self.labels, strict=True)
        ]


@dataclass(frozen=True)
class ParameterSpace:
    """Maps the internal vector z, with covariates centred and scaled, to labelled values.

    This is the only place that knows a parameter's position. The outcome's slopes come first,
    and centring moved `centre` · z into the groups that have a `level`. An entry of z may be
    infinite, or NaN where the data say nothing of it.
    """

    groups: tuple[Group, ...]
    centre: Floats
    recoded: tuple[tuple[Ints, Recoding], ...] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)
    """Labels that are shown but only repeat another, as q does when it is set equal to p."""

    @cached_property
    def labels(self) -> list[str]:
        return [label for group in self.groups for label in group.labels]

    @property
    def size(self) -> int:
        return len(self.labels)

    def _each(self, values: list[Any]) -> Any:
        return np.repeat(values, [len(group.labels) for group in self.groups], axis=0)

    def mask(self, *names: str) -> Mask:
        return self._each([group.name in names for group in self.groups])

    def index(self, *names: str) -> Ints:
        return np.flatnonzero(self.mask(*names))

    @cached_property
    def limits(self) -> Floats:
        """The lower and the upper limits of the labelled values, as two rows."""
        return self._each([group.limits for group in self.groups]).T.astype(float)

    @cached_property
    def bounds(self) -> Floats:
        """The lower and the upper limits of z, as two rows."""
        return self._each([g.internal_limits or g.limits for g in self.groups]).T.astype(float)

    @property
    def n_slopes(self) -> int:
        return len(self.centre)

    @cached_property
    def units(self) -> Floats:
        return np.concatenate([group.unit or np.ones(len(group.labels)) for group in self.groups])

    @cached_property
    def factors(self) -> Mask:
        """Positive parameters that hold the level as a factor."""
        return self._each([group.level == "factor" for group in self.groups])

    @cached_property
    def terms(self) -> Mask:
        """Parameters that hold the log of the level as a term."""
        return self._each([group.level == "term" for group in self.groups])

    @cached_property
    def is_penalised(self) -> bool:
        return any(group.shrinkage for group in self.groups)

    @cached_property
    def is_spread(self) -> Mask:
        """The learnt standard deviations, on which the likelihood does not depend."""
        return self.mask(*(g.shrinkage.sd_label or "" for g in self.groups if g.shrinkage))

    @cached_property
    def is_intercept(self) -> Mask:
        """The varying intercepts."""
        return self._each([bool(g.shrinkage and g.shrinkage.of_intercepts) for g in self.groups])

    def offset(self, theta: Floats) -> Floats:
        return theta[..., : self.n_slopes] @ self.centre

    def natural(self, theta: Floats) -> Floats:
        values, offset = theta / self.units, self.offset(theta)[..., None]
        with np.errstate(over="ignore", invalid="ignore"):
            values[..., self.factors] *= np.exp(-offset)
        values[..., self.terms] -= offset
        for where, recoding in self.recoded:
            values[..., where] = recoding.natural(theta[..., where])
        return values

    def runs(self) -> dict[str, slice]:
        """Where each group lies in z."""
        ends = np.cumsum([len(group.labels) for group in self.groups]).tolist()
        return {
            g.name: slice(end - len(g.labels), end)
            for g, end in zip(self.groups, ends, strict=True)
        }

    def internal(self, values: Floats) -> Floats:
        theta = values * self.units
        offset = self.offset(theta)[..., None]
        with np.errstate(over="ignore", invalid="ignore"):
            theta[..., self.factors] *= np.exp(offset)
        theta[..., self.terms] += offset
        for where, recoding in self.recoded:
            theta[..., where] = recoding.internal(values[..., where])
        return theta

    @cached_property
    def shown(self) -> pd.Series:
        """The position in z of every label that users see."""
        labels = [label for group in self.groups for label in group.shown_labels]
        position = {label: i for i, label in enumerate(labels)}
        position |= {new: position[old] for new, old in self.aliases.items()}
        return pd.Series(list(position.values()), index_of(list(position)))

    def series(self, values: np.ndarray, name: str | None = None) -> pd.Series:
        return pd.Series(values[self.shown.to_numpy()], index=self.shown.index, name=name)

    def read(self, params: Mapping[str, float] | pd.Series) -> Floats:
        """The internal vector for values that a user gave by label."""
        if not isinstance(params, Mapping | pd.Series):
            raise SpecificationError("params must map labels to values, like a result's params.")
        given = dict(params)
        for label in given:
            if label not in self.shown:
                raise SpecificationError(
                    f"The model has no parameter {label!r}. {suggest(label, self.labels)}"
                )
        spelt = {label: label.other for label in self.shown.index if isinstance(label, Name)}
        given = {spelt.get(label, label): value for label, value in given.items()}
        if absent := [label for label in self.labels if label not in given]:
            raise SpecificationError(f"params lacks {', '.join(absent)}. Give every parameter.")
        for new, old in self.aliases.items():
            if abs(given.get(new, given[old]) - given[old]) > 0:
                raise SpecificationError(f"This model sets {new} equal to {old}. Give one value.")
        values = np.array([given[label] for label in self.labels], dtype=float)
        theta = self.internal(values)
        outside = (values < self.limits[0]) | (values > self.limits[1])
        for where, _ in self.recoded:
            outside[where] |= (theta < self.bounds[0])[where] | (theta > self.bounds[1])[where]
        if outside.any():
            i = int(outside.argmax())
            raise SpecificationError(
                f"{self.labels[i]} = {values[i]:g} is outside its range or out of order. "
                f"Give a value from {self.limits[0, i]:g} to {self.limits[1, i]:g}."
            )
        return theta
