"""Other schemes that the data allow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from heapbayes.validate.types import Floats


@dataclass(frozen=True)
class Alternative:
    """Another scheme that the data allow, and by how much its `transfers` differ."""

    name: str
    weight: float
    entries: tuple[Sequence[int], Sequence[int], Sequence[float]]
    """Reports, true values and differences."""
    disputed: float | None = None
    """The value that one scheme takes as a real spike and the other as rounding."""

    def change(self, reported: Floats) -> Floats:
        rows, values, differences = self.entries
        moved = reported[np.array(rows, dtype=int)] * differences
        return np.bincount(np.array(values, dtype=int), moved, len(reported)).astype(float)
