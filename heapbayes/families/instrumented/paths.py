"""Each person's time, cut into segments on which the clock U = ∫ λ e^{βX + γD} runs evenly."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from heapbayes.errors import DataError
from heapbayes.families.instrumented.periods import periods_and_shares, spread_ties
from heapbayes.families.instrumented.reading import Durations
from heapbayes.validate import limits
from heapbayes.validate.types import Floats, Ints, Mask


def snapped(times: Floats) -> Floats:
    """To 11 digits, so that equal times stay tied however their sums were rounded."""
    return ((times.view(np.int64) + (1 << 15)) & -(1 << 16)).view(np.float64)


class Rates(NamedTuple):
    """By segment and person."""

    untreated: Floats
    factor: Floats
    """e^γ."""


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
        effect: Sequence[float],
        baseline: Sequence[float],
        grouped: bool,
    ) -> "Paths":
        first, people = spells.first_row, len(spells.duration)
        on, off = _treatment_window(spells)
        grid = np.unique([*effect, *baseline, on, off])
        start, row = _segments(
            spells, grid[(grid > 0) & np.isfinite(grid)], len(x) + len(effect) + len(baseline)
        )
        stop = np.vstack([start[1:], np.full(people, np.inf)])
        # Without start and stop rows everyone shares the segments, and one column serves all.
        times = start[:, :1] if len(spells.person) == people else start
        interval, allowed = np.searchsorted(effect, times, "right"), (times >= on) & (times < off)
        x = x.take(spells.order, axis=1)
        design = np.empty((len(x) + len(effect) + 1 + len(baseline), *start.shape))
        effects = slice(len(x), len(x) + len(effect) + 1)
        design[: len(x)] = x.take(row, axis=1)
        design[effects] = (
            np.equal.outer(range(len(effect) + 1), interval) & allowed & spells.offered
        )
        level = np.searchsorted(baseline, times, "right")
        design[effects.stop :] = np.equal.outer(range(len(baseline)), level)
        changing = np.flatnonzero((x != x.take(first[spells.person], axis=1)).any(axis=1))
        unknown = len(changing) and not spells.is_followed_to_censor
        untied = spells.duration if grouped else spread_ties(spells, design[: len(x), 0])
        return cls(
            start,
            np.maximum(np.minimum(stop, spells.duration) - start, 0),
            np.maximum(np.minimum(stop, untied) - start, 0),
            np.maximum(np.minimum(stop, spells.censor) - start, 0),
            design,
            effects,
            interval,
            spells.treated[row],
            allowed,
            spells.offered,
            spells.ended,
            changing,
            np.unique(x[changing], axis=1) if unknown else None,
            periods_and_shares(spells, x) if grouped else None,
        )

    def of_some(self, people: Ints) -> "Paths":
        names = ["start", "lived", "spread_out", "watched", "design", "treated", "offered", "ended"]
        names += ["interval", "allowed"] * (self.interval.shape[1] > 1)
        names += ["periods"] * (self.periods is not None)
        return replace(self, **{name: getattr(self, name).take(people, -1) for name in names})

    def up_to(self, times: Floats) -> Floats:
        """The length of each segment before a time of each person."""
        return np.diff(np.minimum(self.start, times), axis=0, append=times[None])

    @property
    def has_baseline(self) -> bool:
        return self.effects.stop < len(self.design)

    def rates(self, theta: Floats) -> Rates:
        others = theta.copy()
        others[self.effects] = 0
        index = others @ self.design.reshape(len(theta), -1)
        return Rates(
            np.exp(index).reshape(self.start.shape), np.exp(theta[self.effects])[self.interval]
        )

    def censoring(self, theta: Floats, rates: Rates) -> Floats:
        """The least that the clock could show at the potential censoring time.

        It must depend on neither the treatment nor the exit. So it takes the slower of treated and
        untreated throughout, and the slowest value of a covariate that is unknown after the exit.
        """
        slowest: Any = rates.untreated * np.minimum(rates.factor, 1)
        if self.possible is not None:
            slopes = theta[self.changing]
            own = np.tensordot(slopes, self.design[self.changing], 1)
            slowest = slowest * np.exp((slopes @ self.possible).min() - own)
        return (slowest * self.watched).sum(axis=0)

    def transformed(self, theta: Floats, rates: Rates) -> tuple[Floats, Mask]:
        """Ũ, and whether it is an exit."""
        rate = rates.untreated * np.where(self.treated, rates.factor, 1)
        own, limit = snapped((rate * self.lived).sum(axis=0)), snapped(self.censoring(theta, rates))
        return np.minimum(own, limit), self.ended & (own < limit)

    def clock(self, rates: Rates, treated: Mask | bool) -> Floats:
        """U at the start of each segment but the first, had the treatment been `treated`.

        Weights are read off this clock, since the person's own would make them endogenous. Where
        covariates are unknown after the exit it is the fastest possible, which never gets there.
        """
        if len(self.start) == 1:
            return self.start[1:]
        on = self.allowed & (treated if self.possible is None else rates.factor > 1)
        rate: Any = rates.untreated * np.where(on, rates.factor, 1)
        return snapped(np.cumsum(rate[:-1] * np.diff(self.start, axis=0), axis=0))


def _treatment_window(spells: Durations) -> tuple[float, float]:
    """From the first time at which anybody is treated to the last, if it is ever switched off."""
    treated = spells.treated
    stops = treated[:-1] & ~treated[1:] & (np.diff(spells.person) == 0)
    off = float(spells.stop[treated].max()) if stops.any() else np.inf
    return float(spells.entry[treated].min()), off


def _segments(spells: Durations, grid: Floats, width: int) -> tuple[Floats, Ints]:
    """The start and the row of each segment. People with fewer rows get idle segments."""
    first, person = spells.first_row, spells.person
    place = np.arange(len(person)) - first[person]
    most = int(place.max()) + 1
    if (most + len(grid)) * len(first) * (width + 6) > limits.MAX_DESIGN_CELLS:
        raise DataError(
            f"{len(first):,} people with up to {most + len(grid):,} stretches of time each are too "
            "many to hold in memory. Check unit=, join rows that do not differ, or use fewer knots."
        )
    entries = np.full((most, len(first)), max([spells.stop.max(), *grid]) + 1)
    entries[place, person] = spells.entry
    start = np.vstack([entries, grid[:, None].repeat(len(first), axis=1)])
    if most > 1:
        start.sort(axis=0)
    begun = sum((entry <= start for entry in entries), start=np.zeros(start.shape, dtype=np.int64))
    return start, first + np.minimum(begun, np.bincount(person)) - 1
