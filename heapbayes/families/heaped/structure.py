"""From a heaped model's options and reports to its range of values and its parts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.data import columns, limits
from heapbayes.data.options import listed, positive_numbers
from heapbayes.errors import DataError, SpecificationError
from heapbayes.families.baseline import Smooth, flat_ranges, make_baseline
from heapbayes.families.hazards import Baseline, Periods
from heapbayes.families.heaped.records import Reports
from heapbayes.families.windowed.laws import Law
from heapbayes.families.windowed.predictor import Predictor
from heapbayes.families.windowed.structure import Structure
from heapbayes.heaping.kernel import Exact, Heaping
from heapbayes.heaping.preference import Preference
from heapbayes.heaping.screen import Tally, busy_range
from heapbayes.heaping.values import MOST_SINGLE_VALUES, Range, as_text, class_edges, counted
from heapbayes.heaping.windows import value_windows

AUTO = Smooth("auto")


@dataclass(frozen=True)
class Scheme:
    """The rounding and the baseline, in counts of the resolution."""

    heaping: Heaping | None
    baseline: str | Baseline
    flat: tuple[tuple[int, int], ...] = ()
    spikes: tuple[int, ...] = ()

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Scheme":
        heaping, unit = options["heaping"], options["resolution"]
        if not isinstance(heaping, Heaping | None):
            raise SpecificationError(
                "heaping must be hb.Heaps([5, 10, 15]), hb.Grids([5, 10]), hb.Preference([5, 10]) "
                f"or None, not {heaping!r}."
            )
        flat = flat_ranges(options["flat"], unit)
        if isinstance(heaping, Preference) and options["baseline"] == "free" and not flat:
            raise SpecificationError(
                "The model is not identified: a free baseline can mimic any Preference. Add "
                'baseline=hb.Smooth("auto").'
            )
        spikes = sorted(
            {counted("Each value of spikes", v, unit) for v in listed(options["spikes"])}
        )
        return cls(heaping and heaping.in_counts_of(unit), options["baseline"], flat, tuple(spikes))

    @property
    def steps(self) -> tuple[float, ...]:
        return getattr(self.heaping, "steps", ())

    @property
    def singles(self) -> tuple[int, ...]:
        return tuple(int(np.ravel(heap)[0]) for heap in getattr(self.heaping, "at", ()))

    @property
    def learns_from_reports(self) -> bool:
        return self.baseline == AUTO or isinstance(self.heaping, Preference)

    def on(self, values: Range, reports: Reports) -> tuple[Range, float]:
        """The range with what these parts need to know of the reports, and the spline's axis."""
        wide = values.censor - values.start
        takes_classes = all(
            getattr(part, "allows_classes", part is None) for part in (self.heaping, self.baseline)
        )
        if (
            wide > (MOST_SINGLE_VALUES if self.learns_from_reports else limits.MAX_PERIODS)
            and takes_classes
        ):
            singles = [
                *self.spikes,
                *self.singles,
                *(
                    int(heap + side * far)
                    for heap, far in getattr(self.heaping, "at", ())
                    for side in (-1, 1)
                ),
            ]
            values = replace(
                values, edges=class_edges(values.start, values.censor, self.steps, singles)
            )
        if not self.learns_from_reports:
            return values, 0.0
        seen, counts = reports.tally(values)
        values = replace(values, busy=busy_range(seen, counts))
        if self.baseline != AUTO:
            return values, 0.0
        return values, Tally(seen, counts).smoothest_axis(self.steps, self.spikes + self.singles)

    def structure(
        self,
        values: Range,
        power: float,
        law: Law,
        n_arms: int = 1,
        outcome: Predictor | None = None,
        rounding: Predictor | None = None,
    ) -> Structure:
        kernel = Exact(values.periods) if self.heaping is None else self.heaping.bind(values)
        periods = Periods(values, len(kernel.destinations), law, self.spikes, power)
        widen = f"set start= or {'maximum' if values.is_bounded else 'censor'}="
        return Structure(
            law,
            make_baseline(self.baseline, self.flat, periods, widen),
            value_windows(kernel, values.periods),
            values,
            n_arms,
            outcome or Predictor.empty(),
            rounding or Predictor.empty(),
        )


def read_resolution(given: Any) -> float:
    return 1 if given is None else positive_numbers("resolution", [given])[0]


def given_ends(options: Mapping[str, Any]) -> list[int | None]:
    """`start`, `censor` and `maximum`, in counts of the resolution."""
    ends = [
        None if options[name] is None else counted(name, options[name], options["resolution"])
        for name in ("start", "censor", "maximum")
    ]
    if ends[2] is not None and ends[1] not in (None, ends[2]):
        raise SpecificationError(
            "maximum= ends the scale, and censor= leaves it open above. Give one of them."
        )
    return ends


def choose_range(
    options: Mapping[str, Any], heaping: Heaping | None, outcome: pd.Series, reports: Reports
) -> Range:
    (start, censor, top), unit = given_ends(options), options["resolution"]
    seen = reports.value - (~reports.ended & (options["censored"] == "beyond"))
    start = int(seen.min()) if start is None else start
    low = reports.ended & (seen < start)
    columns.refuse(outcome, low, f"below start={as_text(start * unit)}", "Lower start=.")
    if top is not None:
        remedy = "If they are codes for no answer, give recode=; or else raise maximum=."
        columns.refuse(outcome, reports.value > top, f"above maximum={as_text(top * unit)}", remedy)
        censor = top
    if censor is None:
        censor = int(seen.max())
        while heaping is not None and (below := heaping.lowest_split(censor)) is not None:
            censor = int(seen.max(where=seen <= below, initial=-1))
    if censor <= start:
        raise DataError(
            f"There are no events to model: {outcome.name!r} starts at {as_text(start * unit)}, "
            f"and values from {as_text(censor * unit)} up count as censored. Check the column, "
            "start= and censor=."
        )
    return Range(start, censor, top is not None, unit)


def refuse_too_many(values: Range, name: str) -> None:
    if values.periods > limits.MAX_PERIODS:
        raise DataError(
            f"{name!r} runs over {values.periods:,} periods, from "
            f"{values.start * values.resolution:,} to {values.censor * values.resolution:,}; the "
            f"limit is {limits.MAX_PERIODS:,}. Check that it is the outcome and holds no missing "
            "codes. Amounts of any range fit with "
            'baseline=hb.Smooth("auto") and hb.Preference; or else set censor=.'
        )
