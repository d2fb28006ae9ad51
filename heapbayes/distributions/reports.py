"""The check that observed reports are possible. PyMC would cut off a fraction in silence."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.scalar import Cast

from heapbayes.errors import DataError
from heapbayes.validate.types import Floats, Tensor

TOLERANCE = 1e-6
"""How far a report may lie from a multiple of a step, in steps, and still be that multiple."""


def _is_multiple(reports: Floats, steps: Sequence[float]) -> np.ndarray:
    """Say of each report whether it is a multiple of any of the steps."""
    counts = reports[:, None] / np.array(steps)
    return (np.abs(counts - counts.round()) <= TOLERANCE).any(axis=1)


def _known_numbers(observed: Any) -> Floats:
    """Give the reports that are not missing. An expression has none that are known."""
    if isinstance(observed, SharedVariable):
        observed = observed.get_value()
    elif isinstance(observed, Constant):
        observed = observed.data
    values = np.asarray(observed)
    if values.dtype.kind not in "iuf":
        return np.empty(0)
    return values[np.isfinite(values) & ~np.ma.getmask(observed)]


@dataclass(frozen=True)
class PossibleReports:
    """The multiples of the steps, or without steps the whole numbers."""

    steps: tuple[float, ...] | None = None
    minimum: float = -np.inf

    def check(self, observed: Any) -> None:
        reports = _known_numbers(observed)
        steps = (1,) if self.steps is None else self.steps
        strays = reports[~_is_multiple(reports, steps)]
        if len(strays):
            remedy = "Add the unit of the reports to steps=."
            if self.steps is None:
                remedy = "Round them first."
            raise DataError(
                f"{len(strays):,} of the reports, such as {strays[0]:g}, are no multiple of "
                f"{' or '.join(f'{step:g}' for step in steps)}, so they would be impossible. "
                f"{remedy}"
            )
        finest = min(steps)
        is_low = reports < self.minimum - TOLERANCE * min(finest, 1)
        strays = reports[is_low & ~_is_multiple(reports, [finest])]
        if len(strays):
            raise DataError(
                f"{len(strays):,} of the reports, such as {strays[0]:g}, lie below "
                f"minimum={self.minimum:g} and are no multiple of the finest step, {finest:g}, so "
                "they would be impossible. Lower minimum=."
            )

    def watch(self, observed: Any) -> None:
        """Check the reports now and, if `pm.set_data` can change them, whenever they are used."""
        self.check(observed)
        if isinstance(observed, SharedVariable):
            observed.tag.possible_reports = self


def as_reported(value: Tensor) -> Tensor:
    """Give the reports of a log-probability as they were before PyMC cast them, and check them.

    A function that is already compiled cannot refuse new data. It finds a fraction impossible.
    """
    source = value
    if value.owner is not None and isinstance(getattr(value.owner.op, "scalar_op", None), Cast):
        source = value.owner.inputs[0]
    if not isinstance(source, SharedVariable | Constant):
        return value
    if hasattr(source.tag, "possible_reports"):
        source.tag.possible_reports.check(source)
    elif source is not value and value.dtype.startswith("int"):
        PossibleReports().check(source)
    return source
