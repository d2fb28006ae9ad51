"""The model's arguments."""

from collections.abc import Sequence
from dataclasses import dataclass

from heapbayes.core.specification import Specification
from heapbayes.survey.columns import DesignColumns


@dataclass(frozen=True, kw_only=True)
class DurationSpecification(Specification):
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
    def design_columns(self) -> DesignColumns:
        return DesignColumns(self.weights, self.strata, self.cluster, unit=self.unit)
