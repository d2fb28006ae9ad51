"""From a table to checked spells, with one row a person or with start and stop rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.errors import DataError, SpecificationError
from heapbayes.formula.scaling import dependent_columns
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate import columns
from heapbayes.validate.types import Floats, Ints, Mask

_USELESS_F, _WEAK_F, _WEAK_DIFFERENCE = 1.0, 10.0, 0.1
_FEW_CLUSTERS = 30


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
        return np.flatnonzero(np.diff(self.person, prepend=-1))


def read_knots(name: str, given: Any) -> list[float]:
    try:
        knots = np.atleast_1d(np.array(given, dtype=float))
    except (TypeError, ValueError):
        knots = np.array([np.nan])
    if knots.ndim != 1 or not (np.isfinite(knots) & (knots > 0)).all():
        raise SpecificationError(f"{name} must be a list of times above zero, not {given!r}.")
    if (np.diff(knots) <= 0).any():
        raise SpecificationError(f"{name} are out of order: {given!r}. List each once, rising.")
    return knots.tolist()


def interval_names(knots: list[float]) -> tuple[str, ...]:
    ends = [f"{knot:.10g}" for knot in knots]
    return tuple(f"{a}-{b}" for a, b in zip(["0", *ends], [*ends, ""], strict=True))


def _of_person(column: pd.Series, values: np.ndarray, person: Ints, first: Ints) -> Any:
    remedy = "It is fixed at the start, so give it one value for each person."
    columns.refuse(column, values != values[first][person], "unlike the person's first", remedy)
    return values[first]


def _before_exit(entry: Floats, duration: Floats) -> Mask:
    """The rows that a person lives through. A duration of zero still has its first."""
    return (entry < duration) | (entry == 0)


def read_spells(
    frame: pd.DataFrame,
    outcome: str,
    options: dict[str, Any],
    units_of: Callable[..., SampleDesign],
    midpoints: bool = False,
) -> Durations:
    """`midpoints` is the rule of older saved results, which also moved `censor` by a half."""
    stop = columns.non_negative(frame[outcome])
    entry: Floats = np.zeros(len(frame))
    if options["grouped"]:
        columns.whole(frame[outcome], "grouped=True is for whole periods; leave it out.")
    order = person = np.arange(len(frame))
    if options["unit"] is not None:
        person, entry = (
            pd.factorize(frame[options["unit"]])[0],
            columns.non_negative(frame[options["entry"]]),
        )
        order = np.lexsort((stop, entry, person))
        frame, person, entry, stop = frame.iloc[order], person[order], entry[order], stop[order]
        columns.refuse(frame[outcome], stop < entry, "before their entry", "Check the row's times.")
        columns.refuse(
            frame[options["entry"]],
            entry != np.where(np.diff(person, prepend=-1), 0, np.roll(stop, 1)),
            "not where the person's previous row ends",
            "A person's rows must start at 0 and follow each other without gap or overlap.",
        )
    first = np.flatnonzero(np.diff(person, prepend=-1))
    last = np.r_[first[1:], len(person)] - 1
    if isinstance(name := options["censor"], str):
        censor = _of_person(frame[name], columns.non_negative(frame[name]), person, first)
    else:
        censor = np.full(len(first), np.inf if name is None else float(name))
    duration = stop[last]
    if options["event"] is not None:
        duration = _exits(frame[options["event"]], person, stop, last, censor)
    treated = columns.binary(frame[options["treatment"]], "1 for treated and 0 for untreated")
    instrument = frame[options["instrument"]]
    offered = _of_person(
        instrument, columns.binary(instrument, "1 for assigned, 0 for not"), person, first
    )
    took_up = np.bincount(person, treated & _before_exit(entry, duration[person])) > 0
    sample_design = _by_name(units_of(frame, person=person), frame.iloc[first], options)
    if offered.any() and not offered.all() and np.less(*_take_up(took_up, offered, sample_design)):
        offered = ~offered
    is_followed = bool((stop[last] >= np.minimum(censor, duration.max())).all())
    if options["grouped"]:
        # Exits are seen in the periods that begin before `censor`, and so to the end of the last.
        duration, censor = duration + 0.5, censor + 0.5 if midpoints else np.ceil(censor)
    return Durations(
        order,
        person,
        entry,
        stop,
        treated,
        np.minimum(duration, censor),
        censor,
        offered,
        took_up,
        is_followed,
        sample_design,
    )


def _by_name(
    sample_design: SampleDesign, people: pd.DataFrame, options: dict[str, Any]
) -> SampleDesign:
    """With the clusters numbered by name, so that nothing depends on the order of the rows."""
    if sample_design.cluster is None:
        return sample_design
    firsts = people.iloc[np.unique(sample_design.cluster, return_index=True)[1]]
    names = [options[role] for role in ("cluster", "strata") if options[role] is not None]
    order = np.lexsort([firsts[name].to_numpy(dtype=str) for name in names])
    strata = sample_design.strata and replace(
        sample_design.strata, of=sample_design.strata.of[order]
    )
    return replace(sample_design, cluster=np.argsort(order)[sample_design.cluster], strata=strata)


def _exits(event: pd.Series, person: Ints, stop: Floats, last: Ints, censor: Floats) -> Floats:
    marked = columns.binary(event, "1 in the row at whose end the spell ends, and 0 elsewhere")
    count = np.bincount(person, marked)
    columns.refuse(
        event, marked & (count[person] > 1), "one of a person's several exits", "Mark one."
    )
    early = np.zeros(len(person), dtype=bool)
    early[last] = (count == 0) & (stop[last] < censor)
    columns.refuse(
        event,
        early,
        "0 for a spell that stops before censor",
        "This method needs everyone's potential censoring time, whether they reached it or not. "
        "Give it as a column in censor=.",
    )
    duration = stop[last]
    duration[person[marked]] = stop[marked]
    return duration


def _take_up(took_up: Mask, offered: Mask, sample_design: SampleDesign) -> tuple[float, float]:
    on, off = (
        np.average(took_up, weights=sample_design.row_weights * s) for s in (offered, ~offered)
    )
    return float(on), float(off)


def check_clusters(sample_design: SampleDesign, parameters: int, name: str | None) -> list[str]:
    if sample_design.cluster is None:
        return []
    if min(sample_design.occupied - 1, sample_design.df()) < parameters:
        raise DataError(
            f"{name!r} has {sample_design.occupied} clusters, too few for the errors of "
            f"{parameters} "
            "parameters. Use fewer covariates or knots, or a finer sampling unit."
        )
    few = f"{name!r} has only {sample_design.occupied} clusters, so intervals may be too narrow."
    return [few] * (sample_design.occupied < _FEW_CLUSTERS and sample_design.strata is None)


def check_instrument(spells: Durations, treatment: str, instrument: str) -> tuple[str, list[str]]:
    """The take-up rates in words, and a warning if they are close."""
    took_up, offered, sample_design = spells.took_up, spells.offered, spells.sample_design
    if offered.all() or not offered.any():
        raise DataError(
            f"{instrument!r} has one value for everyone, so it does not move take-up. "
            "Keep both the assigned and the controls in the data."
        )
    high, low = _take_up(took_up, offered, sample_design)
    sizes = sample_design.row_weights @ offered, sample_design.row_weights @ ~offered
    parts = np.where(offered, (took_up - high) / sizes[0], (low - took_up) / sizes[1])
    variance = sample_design.variance_of_total([(slice(None), parts[:, None])]).item()
    strength = (high - low) ** 2 / variance if variance else np.inf
    rates = f"{high:.1%} against {low:.1%}"
    if high == low or strength < _USELESS_F:
        raise DataError(
            f"{instrument!r} does not move take-up: {treatment!r} is 1 for {rates} on its two "
            "sides, which is within chance. Check the two columns; the effect is not identified."
        )
    weak = (
        f"{instrument!r} is a weak instrument: take-up is {rates} (F = {strength:.1f}). The "
        "effect is poorly determined, and its interval may be too narrow."
    )
    return rates, [weak] * bool(strength < _WEAK_F or high - low < _WEAK_DIFFERENCE)


def check_exits(spells: Durations, outcome: str, options: dict[str, Any]) -> list[str]:
    if not spells.ended.any():
        raise DataError(
            f"Every {outcome!r} is at or above censor, so no spell ends. Raise censor=."
        )
    rows = _before_exit(spells.entry, spells.duration[spells.person])
    at_exit = np.zeros(len(spells.duration), dtype=bool)
    at_exit[spells.person[rows]] = spells.treated[rows]  # the last row assigned stays
    for name, among, who in (
        ("baseline_knots", True, "exits"),
        ("effect_knots", True, "exits"),
        ("effect_knots", at_exit, "exits under treatment"),
    ):
        knots = options[name]
        places = np.searchsorted(knots, spells.duration[spells.ended & among])
        if not (counts := np.bincount(places, minlength=len(knots) + 1)).all():
            where = f" in the interval {interval_names(knots)[counts.argmin()]}" * bool(knots)
            remedy = f"Take a knot out of {name}." if knots else "Check treatment= and censor=."
            raise DataError(
                f"There are no {who}{where}, so nothing can be estimated there. {remedy}"
            )
    return _piles(spells, outcome) + (_coarse(spells) if options["grouped"] else [])


def _coarse(spells: Durations) -> list[str]:
    periods = np.unique(spells.duration[spells.ended], return_inverse=True)[1]
    exits = np.bincount(periods, spells.sample_design.row_weights[spells.ended])
    if len(exits) == 1:
        return [
            "Every exit falls in one period, so the data cannot tell how much faster time runs. "
            "The signs of the estimates hold, but not their sizes. Use finer periods."
        ]
    coarse = (
        f"{exits.max() / exits.sum():.0%} of the exits fall in one period, so the estimates lean "
        "on the shape assumed within it, and the errors may be too small. Use bootstrap(), which "
        "estimates that shape afresh, or finer periods."
    )
    return [coarse] * bool(exits.max() > exits.sum() / 2)


def _piles(spells: Durations, outcome: str) -> list[str]:
    warnings, counts = [], np.unique(spells.duration, return_counts=True)[1]
    if zeros := int((spells.ended & (spells.duration == 0)).sum()):
        warnings.append(
            f"{columns.plural(zeros, 'duration')} of zero count as tied exits that no "
            "covariate or treatment could have delayed. If durations are whole periods, pass "
            "grouped=True."
        )
    if spells.ended.all() and counts[-1] > max(0.01 * counts.sum(), 3 * counts[-2:][0], 5):
        warnings.append(
            f"{counts[-1]:,} values of {outcome!r} pile up on the largest, yet all count as exits. "
            "If they were censored there, set censor= to it; otherwise the estimates are wrong."
        )
    return warnings


def refuse_separation(spells: Durations, x: Floats, names: tuple[str, ...]) -> None:
    """A group without exits has a rate of zero, which the equations would approach unnoticed."""
    own = x.take(spells.order[spells.ended[spells.person]], axis=1)
    own = own - own.mean(axis=1, keepdims=True)
    if involved := dependent_columns(own @ own.T / own.shape[1], names):
        raise DataError(
            f"Separation: no spell ends in some group of {', '.join(map(repr, involved))}, so its "
            "coefficient has no finite estimate. Merge that level, or leave the covariate out."
        )
