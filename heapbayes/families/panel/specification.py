"""The model's arguments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from heapbayes.core.specification import Specification
from heapbayes.survey.columns import DesignColumns


@dataclass(frozen=True, kw_only=True)
class PanelSpecification(Specification):
    unit: str
    time: str
    cuts: Sequence[float] | Mapping[Any, Sequence[float]] | None = None
    bounds: Sequence[str] | None = None
    scale: str | None = None

    @property
    def design_columns(self) -> DesignColumns:
        return DesignColumns(self.weights, self.strata, self.cluster, unit=self.unit)
