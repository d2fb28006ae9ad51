"""The arguments of InstrumentedDuration, checked and frozen."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from heapbayes.core.specification import Specification
from heapbayes.errors import SpecificationError
from heapbayes.survey.columns import DesignColumns
from heapbayes.validate.options import flag


def _read_knots(name: str, given: Any) -> tuple[float, ...]:
    try:
        knots = np.atleast_1d(np.array(given, dtype=float))
    except (TypeError, ValueError):
        knots = np.array([np.nan])
    if knots.ndim != 1 or not (np.isfinite(knots) & (knots > 0)).all():
        raise SpecificationError(f"{name} must be a list of times above zero, not {given!r}.")
    if (np.diff(knots) <= 0).any():
        raise SpecificationError(f"{name} are out of order: {given!r}. List each once, rising.")
    return tuple(knots.tolist())


def interval_names(knots: Sequence[float]) -> tuple[str, ...]:
    """The labels of the intervals that knots make, such as "0-4" and "4-"."""
    labels = [f"{knot:.10g}" for knot in knots]
    starts = ["0", *labels]
    ends = [*labels, ""]
    return tuple(f"{start}-{end}" for start, end in zip(starts, ends, strict=True))


@dataclass(frozen=True, kw_only=True)
class DurationSpecification(Specification):
    """`InstrumentedDuration` describes each field."""

    treatment: str
    instrument: str
    censor: float | str | None = None
    baseline_knots: Sequence[float] = ()
    effect_knots: Sequence[float] = ()
    grouped: bool = False
    unit: str | None = None
    entry: str | None = None
    event: str | None = None

    @property
    def outcome(self) -> str:
        return self.parsed_formula.require_outcome()

    @property
    def design_columns(self) -> DesignColumns:
        return replace(super().design_columns, unit=self.unit)

    @property
    def columns(self) -> list[str]:
        """Every column that the model reads."""
        optional = [self.unit, self.entry, self.event, *self.design_columns.names]
        names = [self.outcome, self.treatment, self.instrument]
        names += [name for name in optional if name is not None]
        if isinstance(self.censor, str):
            names.append(self.censor)
        return [*names, *self.parsed_formula.variables]

    def checked(self) -> Self:
        formula = self.parsed_formula
        formula.require_outcome()
        self._check_censor()
        if (self.unit is None) != (self.entry is None):
            raise SpecificationError("Start and stop rows need both unit= and entry=.")
        formula.refuse_covariate("treatment", self.treatment)
        formula.refuse_covariate("instrument", self.instrument)
        baseline_knots = _read_knots("baseline_knots", self.baseline_knots)
        effect_knots = _read_knots("effect_knots", self.effect_knots)
        grouped = flag("grouped", self.grouped)
        if baseline_knots and not formula.terms:
            raise SpecificationError(
                "Without a covariate, the baseline cannot be told from the distribution of U. "
                "Add a covariate, or leave out baseline_knots."
            )
        return replace(
            self, baseline_knots=baseline_knots, effect_knots=effect_knots, grouped=grouped
        )

    def _check_censor(self) -> None:
        censor: Any = self.censor
        if censor is None or isinstance(censor, str):
            return
        is_number = isinstance(censor, numbers.Real) and not isinstance(censor, bool)
        if not (is_number and censor > 0):
            raise SpecificationError(
                f"censor must be a time above zero or a column, not {censor!r}."
            )
