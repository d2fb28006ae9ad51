"""The model's arguments."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from heapbayes.core.specification import Specification
from heapbayes.parts.hazards import Baseline


@dataclass(frozen=True, kw_only=True)
class SpellsSpecification(Specification):
    begin: str
    end: str
    window: Sequence[Any]
    event: str | None = None
    last_seen: str | None = None
    begin_heaps: Sequence[Any] = ()
    end_heaps: Sequence[Any] = ()
    begin_trend: int = 0
    flat: Sequence[Sequence[int]] = ()
    baseline: str | Baseline = "free"
