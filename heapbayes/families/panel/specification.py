"""The arguments of IntervalPanel, checked and frozen."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from heapbayes.core.specification import Specification
from heapbayes.errors import SpecificationError
from heapbayes.families.panel.brackets import read_cuts
from heapbayes.formula.formula import Formula
from heapbayes.survey.columns import DesignColumns


@dataclass(frozen=True, kw_only=True)
class PanelSpecification(Specification):
    """`IntervalPanel` describes each field."""

    unit: str
    time: str
    cuts: Sequence[float] | Mapping[Any, Sequence[float]] | None = None
    """None leaves them to the data. The problem holds those that are in force."""
    bounds: Sequence[str] | None = None
    scale: str | None = None

    @cached_property
    def scale_formula(self) -> Formula:
        return Formula("~ 1" if self.scale is None else self.scale)

    @property
    def outcome_columns(self) -> list[str]:
        """The column of interval numbers, or the two of bounds."""
        if self.bounds is None:
            return [self.parsed_formula.require_outcome()]
        return list(self.bounds)

    @property
    def design_columns(self) -> DesignColumns:
        return replace(super().design_columns, unit=self.unit)

    @property
    def columns(self) -> list[str]:
        """Every column that the model reads."""
        return [
            *self.outcome_columns,
            self.unit,
            self.time,
            *self.parsed_formula.variables,
            *self.scale_formula.variables,
            *self.design_columns.names,
        ]

    def checked(self) -> Self:
        has_left_side = self.parsed_formula.outcome is not None
        has_bounds = self.bounds is not None
        if self.scale_formula.outcome is not None:
            raise SpecificationError('scale has no left side. Write it like "~ age + male".')
        if has_left_side == has_bounds:
            raise SpecificationError(
                'Give the outcome once: as in "band ~ x" with cuts=, or as "~ x" with '
                'bounds=("low", "high").'
            )
        is_pair = isinstance(self.bounds, list | tuple) and len(self.bounds) == 2
        if has_bounds and not is_pair:
            raise SpecificationError('bounds must name two columns, as in ("low", "high").')
        for name in self.outcome_columns:
            self.parsed_formula.refuse_covariate("outcome", name)
        return replace(
            self,
            cuts=None if self.cuts is None else read_cuts(self.cuts),
            bounds=None if self.bounds is None else tuple(self.bounds),
        )
