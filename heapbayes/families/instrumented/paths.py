"""Each person's time, cut into segments on which the clock U = ∫ λ e^{βX + γD} runs evenly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from heapbayes.errors import DataError
from heapbayes.families.instrumented.periods import periods_and_shares, spread_ties
from heapbayes.families.instrumented.reading import Durations
from heapbayes.validate import limits
from heapbayes.validate.types import Floats, Ints, Mask

_DROPPED_BITS = 16
"""Of a double's 52, which leaves 11 digits."""
_OTHER_ARRAYS = 6
"""About how many numbers a segment needs besides its design."""


def snapped(times: Floats) -> Floats:
    """Times rounded to 11 digits, so that equal ones stay tied however their sums were rounded."""
    step = 1 << _DROPPED_BITS
    bits = times.view(np.int64)
    return ((bits + step // 2) & -step).view(np.float64)


def _indicators(values: Ints, count: int) -> Mask:
    """Whether each value is 0, 1, and so on, along a new first axis."""
    return np.equal.outer(range(count), values)


class Rates(NamedTuple):
    """The speed of the clock, by segment and person."""

    untreated: Floats
    factor: Floats
    """e^γ, by which treatment multiplies it."""


@dataclass(frozen=True)
class Paths:
    """Arrays are segments by people; `design` has a first axis for the parameters."""

    start: Floats
    lived: Floats
    """The length of each segment up to the exit or the censoring."""
    spread_out: Floats
    """`lived`, had tied exits been spread evenly over their period."""
    watched: Floats
    """The same up to the potential censoring time."""
    design: Floats
    """The first stage's weights: covariates, the instrument by interval, and baseline intervals."""
    effects: slice
    """Where the effects lie among the parameters."""
    interval: Ints
    """Which effect applies."""
    treated: Mask
    allowed: Mask
    """Whether anybody is treated at this time."""
    offered: Mask
    ended: Mask
    changing: Ints
    """The covariates that change over time."""
    possible: Floats | None
    """Where they are unknown after the exit: every value that they take, as columns."""
    periods: Floats | None
    """For grouped durations, from which `with_exits_placed` sets `lived`."""

    @classmethod
    def of(
        cls,
        spells: Durations,
        x: Floats,
        effect_knots: Sequence[float],
        baseline_knots: Sequence[float],
        grouped: bool,
    ) -> "Paths":
        """The paths of these spells. `x` has a column for each row of the table."""
        n_people = len(spells.duration)
        n_effects = len(effect_knots) + 1
        n_levels = len(baseline_knots)
        effects = slice(len(x), len(x) + n_effects)

        treated_from, treated_until = _treatment_window(spells)
        grid = np.unique([*effect_knots, *baseline_knots, treated_from, treated_until])
        grid = grid[(grid > 0) & np.isfinite(grid)]
        start, row = _segments(spells, grid, len(x) + len(effect_knots) + n_levels)
        stop = np.vstack([start[1:], np.full(n_people, np.inf)])

        # Without start and stop rows everyone shares the segments, and one column serves all.
        times = start[:, :1] if len(spells.person) == n_people else start
        interval = np.searchsorted(effect_knots, times, "right")
        level = np.searchsorted(baseline_knots, times, "right")
        allowed = (times >= treated_from) & (times < treated_until)

        x = x.take(spells.order, axis=1)
        design = np.empty((effects.stop + n_levels, *start.shape))
        design[: len(x)] = x.take(row, axis=1)
        design[effects] = _indicators(interval, n_effects) & allowed & spells.offered
        design[effects.stop :] = _indicators(level, n_levels)

        first_x = x.take(spells.first_row[spells.person], axis=1)
        changing = np.flatnonzero((x != first_x).any(axis=1))
        possible = None
        if len(changing) and not spells.is_followed_to_censor:
            possible = np.unique(x[changing], axis=1)

        def length_before(time: Floats) -> Floats:
            return np.maximum(np.minimum(stop, time) - start, 0)

        untied = spells.duration if grouped else spread_ties(spells, design[: len(x), 0])
        return cls(
            start=start,
            lived=length_before(spells.duration),
            spread_out=length_before(untied),
            watched=length_before(spells.censor),
            design=design,
            effects=effects,
            interval=interval,
            treated=spells.treated[row],
            allowed=allowed,
            offered=spells.offered,
            ended=spells.ended,
            changing=changing,
            possible=possible,
            periods=periods_and_shares(spells, x) if grouped else None,
        )

    def of_some(self, people: Ints) -> "Paths":
        """The paths of these people only."""
        names = ["start", "lived", "spread_out", "watched", "design", "treated", "offered", "ended"]
        has_own_segments = self.interval.shape[1] > 1
        if has_own_segments:
            names += ["interval", "allowed"]
        if self.periods is not None:
            names.append("periods")
        return replace(self, **{name: getattr(self, name).take(people, -1) for name in names})

    def up_to(self, times: Floats) -> Floats:
        """The length of each segment before a time of each person."""
        return np.diff(np.minimum(self.start, times), axis=0, append=times[None])

    def in_effect_interval(self) -> Mask:
        """For each effect, the segments to which it applies."""
        return _indicators(self.interval, self.effects.stop - self.effects.start)

    @property
    def has_baseline(self) -> bool:
        return self.effects.stop < len(self.design)

    def rates(self, theta: Floats) -> Rates:
        without_effects = theta.copy()
        without_effects[self.effects] = 0
        index = without_effects @ self.design.reshape(len(theta), -1)
        return Rates(
            untreated=np.exp(index).reshape(self.start.shape),
            factor=np.exp(theta[self.effects])[self.interval],
        )

    def censoring(self, theta: Floats, rates: Rates) -> Floats:
        """The least that the clock could show at the potential censoring time.

        It must depend on neither the treatment nor the exit. So it takes the slower of treated and
        untreated throughout, and the slowest value of a covariate that is unknown after the exit.
        """
        slowest: Floats = rates.untreated * np.minimum(rates.factor, 1)
        if self.possible is not None:
            slopes = theta[self.changing]
            index = np.tensordot(slopes, self.design[self.changing], 1)
            lowest_index = (slopes @ self.possible).min()
            slowest = slowest * np.exp(lowest_index - index)
        return (slowest * self.watched).sum(axis=0)

    def transformed(self, theta: Floats, rates: Rates) -> tuple[Floats, Mask]:
        """Ũ, the clock at the exit or at the extra censoring; and whether it is an exit."""
        rate = rates.untreated * np.where(self.treated, rates.factor, 1)
        u = snapped((rate * self.lived).sum(axis=0))
        limit = snapped(self.censoring(theta, rates))
        return np.minimum(u, limit), self.ended & (u < limit)

    def clock(self, rates: Rates, treated: Mask | bool) -> Floats:
        """U at the start of each segment but the first, had the treatment been `treated`.

        Weights are read off this clock, since the person's own would make them endogenous. Where
        covariates are unknown after the exit it is the fastest possible, which never gets there.
        """
        if len(self.start) == 1:
            return self.start[1:]
        if self.possible is not None:
            treated = rates.factor > 1
        rate: Floats = rates.untreated * np.where(self.allowed & treated, rates.factor, 1)
        return snapped(np.cumsum(rate[:-1] * np.diff(self.start, axis=0), axis=0))


def _treatment_window(spells: Durations) -> tuple[float, float]:
    """From the first time at which anybody is treated to the last, if it is ever switched off."""
    treated = spells.treated
    is_same_person = np.diff(spells.person) == 0
    switches_off = treated[:-1] & ~treated[1:] & is_same_person
    until = float(spells.stop[treated].max()) if switches_off.any() else np.inf
    return float(spells.entry[treated].min()), until


def _segments(spells: Durations, grid: Floats, n_variables: int) -> tuple[Floats, Ints]:
    """The start and the row of each segment. People with fewer rows get idle segments."""
    person = spells.person
    first_row = spells.first_row
    n_people = len(first_row)
    row_of_person = np.arange(len(person)) - first_row[person]
    most_rows = int(row_of_person.max()) + 1
    n_segments = most_rows + len(grid)
    if n_segments * n_people * (n_variables + _OTHER_ARRAYS) > limits.MAX_DESIGN_CELLS:
        raise DataError(
            f"{n_people:,} people with up to {n_segments:,} stretches of time each are too "
            "many to hold in memory. Check unit=, join rows that do not differ, or use fewer knots."
        )
    after_everything = max([spells.stop.max(), *grid]) + 1
    entries = np.full((most_rows, n_people), after_everything)
    entries[row_of_person, person] = spells.entry
    start = np.vstack([entries, grid[:, None].repeat(n_people, axis=1)])
    if most_rows > 1:
        start.sort(axis=0)
    rows_begun = np.zeros(start.shape, dtype=np.int64)
    for entry in entries:
        rows_begun += entry <= start
    return start, first_row + np.minimum(rows_begun, np.bincount(person)) - 1
