"""From a table to spells, with one row a person or with start and stop rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from heapbayes.families.instrumented.specification import DurationSpecification
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate import columns
from heapbayes.validate.types import Floats, Ints, Mask


@dataclass(frozen=True)
class Durations:
    """The first five fields go by row, in order of person and time; the others by person."""

    order: Ints
    """Where each row is in the table."""
    person: Ints
    entry: Floats
    stop: Floats
    treated: Mask
    duration: Floats
    """A grouped exit is at the middle of its period."""
    censor: Floats
    offered: Mask
    """The side of the instrument with the higher take-up."""
    took_up: Mask
    is_followed_to_censor: bool
    """Whether everyone's rows go on after the exit, up to the censoring time."""
    sample_design: SampleDesign

    @property
    def ended(self) -> Mask:
        return self.duration < self.censor

    @property
    def first_row(self) -> Ints:
        return _first_rows(self.person)

    def by_table_row(self, by_person: np.ndarray) -> Floats:
        """Each person's value in all their rows, in the table's own order."""
        values = np.empty(len(self.order))
        values[self.order] = by_person[self.person]
        return values


class _Rows(NamedTuple):
    """The rows in order of person and time. `order` is where each is in the table."""

    order: Ints
    person: Ints
    entry: Floats
    stop: Floats


def _first_rows(person: Ints) -> Ints:
    return np.flatnonzero(np.diff(person, prepend=-1))


def before_exit(entry: Floats, duration: Floats) -> Mask:
    """The rows that a person lives through. A duration of zero still has its first."""
    return (entry < duration) | (entry == 0)


def take_up_rates(took_up: Mask, offered: Mask, sample_design: SampleDesign) -> tuple[float, float]:
    """The weighted shares that took the treatment, among the offered and among the others."""
    weights = sample_design.row_weights
    among_offered = np.average(took_up, weights=weights * offered)
    among_others = np.average(took_up, weights=weights * ~offered)
    return float(among_offered), float(among_others)


def read_spells(
    frame: pd.DataFrame,
    specification: DurationSpecification,
    sample_design_of: Callable[..., SampleDesign],
) -> Durations:
    """The spells of a complete table. `sample_design_of` takes the rows and each one's `person`."""
    frame, rows = _sorted_rows(frame, specification)
    first = _first_rows(rows.person)
    last = np.r_[first[1:], len(rows.person)] - 1

    censor = _censoring_times(frame, specification.censor, rows.person, first)
    duration = rows.stop[last]
    if specification.event is not None:
        duration = _marked_exits(frame[specification.event], rows, last, censor)

    treated = columns.binary(frame[specification.treatment], "1 for treated and 0 for untreated")
    instrument = frame[specification.instrument]
    assigned = columns.binary(instrument, "1 for assigned, 0 for not")
    offered = _of_person(instrument, assigned, rows.person, first)
    treated_in_spell = treated & before_exit(rows.entry, duration[rows.person])
    took_up = np.bincount(rows.person, treated_in_spell) > 0

    sample_design = sample_design_of(frame, person=rows.person)
    sample_design = _with_clusters_by_name(sample_design, frame.iloc[first], specification)
    if offered.any() and not offered.all():
        among_offered, among_others = take_up_rates(took_up, offered, sample_design)
        if among_offered < among_others:
            offered = ~offered

    is_followed_to_censor = bool((rows.stop[last] >= np.minimum(censor, duration.max())).all())
    if specification.grouped:
        duration = duration + 0.5
        # Exits are seen in the periods that begin before `censor`, and so to the end of the last.
        censor = np.ceil(censor)
    return Durations(
        order=rows.order,
        person=rows.person,
        entry=rows.entry,
        stop=rows.stop,
        treated=treated,
        duration=np.minimum(duration, censor),
        censor=censor,
        offered=offered,
        took_up=took_up,
        is_followed_to_censor=is_followed_to_censor,
        sample_design=sample_design,
    )


def _sorted_rows(
    frame: pd.DataFrame, specification: DurationSpecification
) -> tuple[pd.DataFrame, _Rows]:
    """The table and its times in order of person and time. A person's rows must join up."""
    outcome = specification.outcome
    stop = columns.non_negative(frame[outcome])
    if specification.grouped:
        columns.whole(frame[outcome], "grouped=True is for whole periods; leave it out.")
    if specification.unit is None or specification.entry is None:
        every_row = np.arange(len(frame))
        return frame, _Rows(every_row, every_row, np.zeros(len(frame)), stop)

    person, _ = pd.factorize(frame[specification.unit])
    entry = columns.non_negative(frame[specification.entry])
    order = np.lexsort((stop, entry, person))
    frame = frame.iloc[order]
    rows = _Rows(order, person[order], entry[order], stop[order])
    columns.refuse(
        frame[outcome], rows.stop < rows.entry, "before their entry", "Check the row's times."
    )
    previous_stop = np.roll(rows.stop, 1)
    previous_stop[_first_rows(rows.person)] = 0
    columns.refuse(
        frame[specification.entry],
        rows.entry != previous_stop,
        "not where the person's previous row ends",
        "A person's rows must start at 0 and follow each other without gap or overlap.",
    )
    return frame, rows


def _of_person(column: pd.Series, values: np.ndarray, person: Ints, first: Ints) -> Any:
    """Each person's value, which must be the same in all their rows."""
    remedy = "It is fixed at the start, so give it one value for each person."
    columns.refuse(column, values != values[first][person], "unlike the person's first", remedy)
    return values[first]


def _censoring_times(
    frame: pd.DataFrame, censor: float | str | None, person: Ints, first: Ints
) -> Floats:
    """Each person's potential censoring time."""
    if censor is None:
        return np.full(len(first), np.inf)
    if isinstance(censor, str):
        return _of_person(frame[censor], columns.non_negative(frame[censor]), person, first)
    return np.full(len(first), float(censor))


def _marked_exits(event: pd.Series, rows: _Rows, last: Ints, censor: Floats) -> Floats:
    """Each person's duration: the end of the row that `event` marks, or else of the last."""
    is_exit = columns.binary(event, "1 in the row at whose end the spell ends, and 0 elsewhere")
    exits = np.bincount(rows.person, is_exit)
    is_repeated = is_exit & (exits[rows.person] > 1)
    columns.refuse(event, is_repeated, "one of a person's several exits", "Mark one.")
    stops_early = np.zeros(len(rows.person), dtype=bool)
    stops_early[last] = (exits == 0) & (rows.stop[last] < censor)
    columns.refuse(
        event,
        stops_early,
        "0 for a spell that stops before censor",
        "This method needs everyone's potential censoring time, whether they reached it or not. "
        "Give it as a column in censor=.",
    )
    duration = rows.stop[last]
    duration[rows.person[is_exit]] = rows.stop[is_exit]
    return duration


def _with_clusters_by_name(
    sample_design: SampleDesign, people: pd.DataFrame, specification: DurationSpecification
) -> SampleDesign:
    """The design with its clusters numbered by name, so that the rows' order does not matter."""
    if sample_design.cluster is None:
        return sample_design
    _, first_member = np.unique(sample_design.cluster, return_index=True)
    clusters = people.iloc[first_member]
    names = [name for name in (specification.cluster, specification.strata) if name is not None]
    order = np.lexsort([clusters[name].to_numpy(dtype=str) for name in names])
    strata = sample_design.strata
    if strata is not None:
        strata = replace(strata, of=strata.of[order])
    return replace(sample_design, cluster=np.argsort(order)[sample_design.cluster], strata=strata)
