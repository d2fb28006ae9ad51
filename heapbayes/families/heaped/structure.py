"""From a heaped model's options and reports to its range of values and its parts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from heapbayes.core.replicates import one_blas_thread
from heapbayes.errors import DataError, SpecificationError
from heapbayes.families.heaped.frequency_table import FrequencyTable
from heapbayes.families.heaped.records import Reports
from heapbayes.likelihood.links import LINKS, Link
from heapbayes.likelihood.predictor import Predictor
from heapbayes.likelihood.structure import Structure
from heapbayes.parts.baseline import Smooth, flat_ranges, is_penalised_spline, make_baseline
from heapbayes.parts.hazards import Baseline, Periods
from heapbayes.parts.kernel import Exact, Heaping
from heapbayes.parts.preference import Preference
from heapbayes.parts.splines import AXES, POWERS
from heapbayes.parts.values import (
    MOST_SINGLE_VALUES,
    Range,
    as_text,
    busy_range,
    class_edges,
    counted,
)
from heapbayes.parts.windows import value_windows
from heapbayes.validate import columns, limits
from heapbayes.validate.options import listed, positive_numbers

AUTO = Smooth("auto")
_MOST_PULLS = 120
"""Among classes. Rarer heaps say little of their own pull, and a fit grows with its cube."""


@dataclass(frozen=True)
class PartsSpec:
    """The rounding and the baseline, in counts of the resolution."""

    heaping: Heaping | None
    baseline: str | Baseline
    flat: tuple[tuple[int, int], ...] = ()
    spikes: tuple[int, ...] = ()

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "PartsSpec":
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
        return () if self.heaping is None else self.heaping.rounding_steps()

    @property
    def _single_heaps(self) -> tuple[tuple[float, float], ...]:
        return () if self.heaping is None else self.heaping.single_heaps()

    @property
    def singles(self) -> tuple[int, ...]:
        return tuple(int(heap) for heap, _ in self._single_heaps)

    @property
    def learns_from_reports(self) -> bool:
        return is_penalised_spline(self.baseline) or isinstance(self.heaping, Preference)

    def laid_out(self, values: Range, table: FrequencyTable) -> Range:
        """The range, with what these parts need to know of the reports, and in classes if wide."""
        if self.learns_from_reports:
            values = replace(values, busy=busy_range(table.values, table.counts))
        most_periods = MOST_SINGLE_VALUES if self.learns_from_reports else limits.MAX_PERIODS
        takes_classes = isinstance(self.baseline, Baseline) and self.baseline.allows_classes
        if self.heaping is not None and not self.heaping.allows_classes:
            takes_classes = False
        if values.censor - values.start <= most_periods or not takes_classes:
            return values
        kept_apart = [*self.spikes, *self.singles]
        for heap, reach in self._single_heaps:
            kept_apart += [int(heap - reach), int(heap + reach)]
        edges = class_edges(values, self.steps, kept_apart, table.median)
        commonest = table.values[np.argsort(-table.counts, kind="stable")[:_MOST_PULLS]]
        return replace(values, edges=edges, commonest=tuple(commonest.tolist()))

    def on(self, values: Range, reports: Reports) -> tuple[Range, float]:
        """The range as it is laid out, and the power of the spline's axis."""
        if not self.learns_from_reports and values.periods <= limits.MAX_PERIODS:
            return values, 0.0
        table = FrequencyTable(reports, values)
        values = self.laid_out(values, table)
        if not is_penalised_spline(self.baseline) or values.periods > limits.MAX_PERIODS:
            return values, 0.0
        if (axis := cast(Smooth, self.baseline).axis) is not None:
            return values, POWERS[axis]

        def evidence(power: float) -> float:
            # Under the logit link the log probabilities are exactly the spline.
            return table.fit(self.structure(values, power, LINKS["logit"])).evidence

        with one_blas_thread():
            return values, max(AXES, key=evidence)

    def structure(
        self,
        values: Range,
        power: float,
        law: Link,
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
