"""A column as a heaped model will read it, before there is a model."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.coding.codes import codes_in_words, is_settled, meanings_for, read_recode
from heapbayes.coding.durations import with_durations_in_numbers
from heapbayes.coding.resolution import FINEST_UNIT, is_off_the_grid
from heapbayes.correction.candidate import Candidate
from heapbayes.correction.rules import RULES, SearchRules
from heapbayes.correction.search import SchemeSearch
from heapbayes.correction.strays import far_above, far_below, finest_unit, unit_of_most
from heapbayes.errors import DataError, SpecificationError
from heapbayes.families.heaped.frequency_table import FrequencyTable
from heapbayes.families.heaped.model import HeapedModel
from heapbayes.families.heaped.records import Roles, counts_by_rank, read_reports
from heapbayes.families.heaped.source import codes_among, recoded_outcome
from heapbayes.families.heaped.structure import PartsSpec, choose_range, given_ends, read_resolution
from heapbayes.formula.formula import Formula
from heapbayes.io.readers import Data, as_frame
from heapbayes.likelihood.links import LINKS
from heapbayes.parts.baseline import is_penalised_spline
from heapbayes.parts.values import as_text, in_unit, readable
from heapbayes.survey.out_of_domain import OutOfDomain
from heapbayes.validate import columns
from heapbayes.validate.codebook import Code, as_code
from heapbayes.validate.options import listed, suggest
from heapbayes.validate.types import Floats

type Options = dict[str, Any]

_FEWEST_GROUPS = 6
"""Fewer values may be evenly spaced by chance."""


def as_formula(text: str, data: Data) -> str:
    if not isinstance(text, str):
        raise SpecificationError(
            f'Give a column\'s name, such as "cigs", or a formula, not a {type(text).__name__}.'
        )
    if "~" in text and not (isinstance(data, pd.DataFrame) and text in data.columns):
        return text
    return f"{text if text.isidentifier() else f'`{text}`'} ~ 1"


def _counted(values: Floats, people: Floats) -> dict[Code, int]:
    keys = map(as_code, values.tolist())
    return dict(zip(keys, people.astype(int).tolist(), strict=True))


def _with_defaults(kind: type[HeapedModel], given: Options) -> Options:
    known = {
        n: one.default
        for n, one in inspect.signature(kind).parameters.items()
        if one.kind is one.KEYWORD_ONLY
    }
    for name in given.keys() - known.keys():
        raise SpecificationError(f"correct has no option {name!r}. {suggest(name, known)}")
    return known | given


class Column:
    """The outcome as the model will read it. `chosen` gathers the options that were left open."""

    def __init__(self, formula: str, data: Data, kind: type[HeapedModel], given: Options) -> None:
        self.formula = formula
        self.given = given
        self.options = _with_defaults(kind, given)
        self.chosen: Options = {}
        rounding = self.options["rounding"] or "~ 1"
        self._formulas = [Formula(text, with_groups=True) for text in (formula, rounding)]
        self.roles = Roles.of(self._formulas[0].require_outcome(), self.options)
        names = [*self.roles.columns, *self._formulas[0].columns, *self._formulas[1].columns]
        table = columns.select(as_frame(data, names), names)
        self.table = with_durations_in_numbers(table, self.roles.outcome, self.roles.entry)[0]
        self.options["recode"] = read_recode(self.options["recode"])
        self._read()

    def _choose(self, **options: Any) -> None:
        self.options |= options
        self.chosen |= options

    def _read(self) -> None:
        """Until the unit is chosen, the reports are counted in the finest that any of them has."""
        recode = self.options["recode"]
        table, self.notes = recoded_outcome(self.table, self.roles, recode, self._formulas)
        frame = OutOfDomain.checked(table, self.options, self.options["missing"])[0].in_domain
        self.outcome = frame[self.roles.outcome]
        self.unit = read_resolution(self.options["resolution"])
        if not counts_by_rank(self.outcome):
            self._values = columns.non_negative(self.outcome)
            if self.options["resolution"] is None:
                self.unit = finest_unit(np.unique(self._values)) or FINEST_UNIT
                on_grid = np.round(self._values / self.unit) * self.unit
                frame = frame.assign(**{self.roles.outcome: on_grid})
        self.reports = read_reports(frame, self.roles, self.settings)

    @property
    def settings(self) -> Options:
        return self.options | {"resolution": self.unit}

    def codes(self) -> dict[Any, int]:
        return codes_among(self.reports, self.settings)

    def recode(self, meanings: dict[Any, float | None]) -> None:
        self._choose(recode=self.options["recode"] | meanings)
        self._read()

    def _tally(self) -> tuple[Floats, Floats]:
        """The distinct values, and the people who gave each."""
        values, place = np.unique(self._values, return_inverse=True)
        return values, np.bincount(place, self.reports.counts)

    def _suits(self, unit: float) -> bool:
        """Whether the user's entries, steps, spikes and ends are all multiples of it."""
        entry = self.reports.entry
        if entry is not None and is_off_the_grid(entry * self.unit, unit).any():
            return False
        settings = self.options | {"resolution": unit}
        try:
            given_ends(settings)
            PartsSpec.of(settings)
        except SpecificationError:
            return False
        return True

    def settle_strays(self) -> list[str]:
        """Leave out values far from all others, and choose the unit. Returns what to warn of."""
        if counts_by_rank(self.outcome):
            return []
        warnings = self._leave_out_far_values()
        if self.options["resolution"] is None:
            warnings += self._choose_unit()
        return warnings

    def _leave_out_far_values(self) -> list[str]:
        values, people = self._tally()
        is_far = np.zeros(len(values), dtype=bool)
        if self.options["censor"] is None and self.options["maximum"] is None:
            is_far |= far_above(values, people, self.unit)
        if self.options["start"] is None:
            is_far |= far_below(values, people, self.unit)
        meanings = meanings_for(self.options["recode"], self.roles.outcome, is_outcome=True)
        for place in np.flatnonzero(is_far):
            is_spike = values[place] in listed(self.options["spikes"])
            is_far[place] = not (is_spike or is_settled(values[place], meanings))
        if not is_far.any():
            return []
        strays = _counted(values[is_far], people[is_far])
        low, high = values[~is_far][[0, -1]]
        self.recode(dict.fromkeys(strays))
        first = next(iter(strays))
        return [
            f"{self.roles.outcome!r} runs from {as_text(low)} to {as_text(high)}, apart from "
            f"{codes_in_words(strays)}. So far a value is likelier an error than an answer, and is "
            f"left out. recode={{{first}: {first}}} would keep that one."
        ]

    def _choose_unit(self) -> list[str]:
        values, people = self._tally()
        unit, is_off = unit_of_most(values, people, self.roles.outcome, self._suits)
        if unit != 1:
            self._choose(resolution=unit)
            if self.options["continuous"] is None:
                self._choose(continuous=True)
        self.options["resolution"] = unit
        if not is_off.any():
            if unit != self.unit:
                self._read()
            return []
        strays = _counted(values[is_off], people[is_off])
        nearest = in_unit(np.round(values[is_off] / unit).astype(np.int64), unit)
        self.recode(dict(zip(strays, nearest.tolist(), strict=True)))
        return [
            f"{self.roles.outcome!r} is recorded in units of {readable(unit)}, apart from "
            f"{codes_in_words(strays)}. Each is read as the nearest multiple. If the unit is "
            "finer, give it as resolution=."
        ]

    def on_a_grid(self) -> list[str]:
        """A warning if the values are so evenly spaced that they may be the names of groups."""
        distinct = np.unique(self.reports.value)
        # The first two groups are often narrower, as those of ages 0 and 1 to 4 are.
        spacing = int(np.gcd.reduce(distinct[2:]))
        if spacing < 2 or len(distinct) < _FEWEST_GROUPS or self.given.get("heaping"):
            return []
        width = readable(spacing * self.unit)
        return [
            f"The values of {self.roles.outcome!r} are multiples of {width}, and are taken as "
            "rounded to the nearest. If they are groups named by their lower ends, that is wrong: "
            f"pass resolution={width}, and shares at those ends are then the reported ones."
        ]

    def search(
        self, tick: Callable[[], None] = lambda: None, rules: SearchRules = RULES
    ) -> SchemeSearch:
        """One that has yet to run. It leaves alone the spikes and the axis that were given."""
        given = Candidate(spikes=PartsSpec.of(self.settings | {"heaping": None}).spikes)
        settled = {"spikes"} & self.given.keys()
        baseline = self.options["baseline"]
        if is_penalised_spline(baseline) and baseline.axis is not None:
            given = replace(given, axis=baseline.axis)
            settled.add("axis")
        values = choose_range(self.settings, None, self.outcome, self.reports)
        if not self.reports.ended.any():
            raise DataError(
                f"Every record is censored by {self.roles.event!r}, so there is no report to tell "
                "rounding by. Check that 1 marks an event."
            )
        table = FrequencyTable(self.reports, values)
        law = LINKS[self.options.get("link", "cloglog")]
        return SchemeSearch(table, values, law, given, settled, rules, tick)

    def adopt(self, scheme: Candidate) -> None:
        self._choose(heaping=scheme.heaping(self.unit))
        if is_penalised_spline(self.options["baseline"]):
            self._choose(baseline=scheme.baseline)
        if scheme.spikes:
            self._choose(spikes=in_unit(np.array(scheme.spikes), self.unit).tolist())
