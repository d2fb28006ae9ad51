"""Results of early releases, which read whole periods as their midpoints.

Only loading a file leads here. Such a result keeps its numbers until it is fitted again.
"""

from dataclasses import replace
from typing import Any

import pandas as pd

from heapbayes.families.instrumented.problem import DurationProblem

_NOTE = (
    "This was saved by a version that read whole periods as their midpoints, which biases the "
    "estimates, most where periods are few. Fit it again: result.model.fit() or .sample() does so "
    "if the file holds the records."
)


class MidpointProblem(DurationProblem):
    """Grouped durations, taken as exact after they and `censor` are moved by half a period."""

    periods_in_words = "periods are read as their midpoints"

    def fitted_state(self) -> dict[str, Any]:
        return super().fitted_state() | {"midpoints": True}

    def restore_state(self, fitted_state: dict[str, Any], frame: pd.DataFrame | None) -> None:
        super().restore_state(fitted_state, frame)
        if _NOTE not in self.notes:
            self.notes = (*self.notes, _NOTE)

    def _restore_records(self, frame: pd.DataFrame) -> None:
        exact = self._read_spells(frame, replace(self.specification, grouped=False))
        moved = replace(exact, duration=exact.duration + 0.5, censor=exact.censor + 0.5)
        self._attach(frame, moved, self.scaled(frame), grouped=False)

    def for_new_fit(self) -> DurationProblem:
        notes = [note for note in self.notes if note != _NOTE]
        fitted_state = self.state()["learnt"] | {"notes": notes}
        return DurationProblem.restore(self.specification, fitted_state, self.table)
