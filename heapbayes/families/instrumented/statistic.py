"""The rank statistic, S = Σ over exits of W − (the mean of W among those at risk).

Written as Σ over people of ∫ W (dN − Y dÂ), with Â the Nelson–Aalen estimate, it needs one sort.
Tied times share one risk set, as in Breslow's method.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np

from heapbayes.families.instrumented.paths import Paths, Rates
from heapbayes.families.instrumented.within import with_exits_placed
from heapbayes.validate.types import Floats, Ints, Mask


def quantiles(values: Floats, weights: Floats, shares: Floats | float) -> Floats:
    """Weighted quantiles. With equal weights they are NumPy's."""
    order = np.argsort(values)
    middles = np.cumsum(weights[order]) - weights[order] / 2
    return np.asarray(np.interp(middles[0] + shares * np.ptp(middles), middles, values[order]))


class RiskSets:
    """The distinct transformed times. A `place` is the number of them at or below some time."""

    def __init__(self, times: Floats, ended: Mask, weights: Floats) -> None:
        order = np.argsort(times)
        ordered = times[order]
        is_new = np.concatenate([[True], ordered[1:] != ordered[:-1]])
        self.times = ordered[is_new]

        # By person.
        self.ended = ended
        self.place = np.empty(len(times), dtype=np.int64)
        self.place[order] = np.cumsum(is_new)

        # By distinct time.
        weight_from_here_on = np.cumsum(weights[order][::-1])[::-1]
        self.at_risk = np.maximum(weight_from_here_on[is_new], 1e-300)
        self.exits = np.bincount(self.place, weights * ended)[1:]
        self.hazard = self.exits / self.at_risk

    def places(self, edges: Floats) -> Ints:
        """The place of the end of each segment, or of the person's own time if that is earlier."""
        if not len(edges):
            return self.place[None]
        inner = np.minimum(np.searchsorted(self.times, edges, "right"), self.place)
        return np.vstack([inner, self.place])

    def has_exited(self, places: Ints) -> Mask:
        """Whether each person has exited by each of these places."""
        return self.ended & (places == self.place)


class WeightTerm(NamedTuple):
    """A part of the weights: `values` by parameter, segment and person, times `curve`."""

    edges: Floats
    """The transformed times at which one segment gives way to the next."""
    values: Floats
    curve: Floats | None = None
    """A function of the transformed time, with one row for each side of the instrument."""


class Weighting(Protocol):
    """The weights W, as terms that add up to them."""

    def __call__(self, paths: Paths, rates: Rates, times: Floats) -> Iterator[WeightTerm]: ...


def first_stage(paths: Paths, rates: Rates, times: Floats) -> Iterator[WeightTerm]:
    """The design itself, with the instrument in place of the treatment."""
    yield WeightTerm(paths.clock(rates, paths.offered), paths.design)


def _by_segment(cumulative: Floats) -> Floats:
    """The increments of a total that is given at the end of each segment."""
    return cumulative if len(cumulative) == 1 else np.diff(cumulative, axis=0, prepend=0)


@dataclass(frozen=True)
class RankStatistic:
    """S as a function of theta, with its variance and each person's part in it."""

    paths: Paths
    weights: Floats
    """How often each person counts."""
    weighting: Weighting = first_stage

    def reweighted(self, weights: Floats) -> Self:
        """The statistic of a resample, in which grouped exits are placed afresh."""
        people = np.flatnonzero(weights)
        paths = with_exits_placed(self.paths.of_some(people), weights[people])
        return replace(self, paths=paths, weights=weights[people])

    @cached_property
    def exits_at_zero(self) -> Floats:
        """By effect, the exits of the offered at theta = 0, where there is no extra censoring."""
        _, exits = self.with_exits(np.zeros(len(self.paths.design)))
        return exits

    @cached_property
    def smoothed(self) -> Self:
        """The statistic with tied exits spread out, for slopes. Ties make S a coarse stair."""
        return replace(self, paths=replace(self.paths, lived=self.paths.spread_out))

    @property
    def _side(self) -> np.ndarray:
        """Each person's row of a term's `curve`."""
        return self.paths.offered.view(np.uint8)

    def risk_sets(self, theta: Floats) -> tuple[RiskSets, Rates]:
        rates = self.paths.rates(theta)
        times, ended = self.paths.transformed(theta, rates)
        return RiskSets(times, ended, self.weights), rates

    def __call__(self, theta: Floats) -> Floats:
        total, _ = self.with_exits(theta)
        return total

    def _weighted_total(self, values: Floats, by_segment: Floats) -> Floats:
        """For each row of `values`, its sum against `by_segment` over segments and people."""
        return values.reshape(len(values), -1) @ (by_segment * self.weights).ravel()

    @np.errstate(over="ignore", invalid="ignore")
    def with_exits(self, theta: Floats) -> tuple[Floats, Floats]:
        """S; and by effect, the exits of the offered that the extra censoring leaves."""
        risk, rates = self.risk_sets(theta)
        total = np.zeros(len(theta))
        for term in self.weighting(self.paths, rates, risk.times):
            places = risk.places(term.edges)
            total += self._weighted_total(term.values, self._martingale(risk, term, places))
        # The last term's segments say to which effect an exit belongs.
        exits = _by_segment(risk.has_exited(places).astype(float))
        return total, self._weighted_total(self.paths.design[self.paths.effects], exits)

    def _martingale(self, risk: RiskSets, term: WeightTerm, places: Ints) -> Floats:
        """By segment and person, ∫ curve (dN − Y dÂ)."""
        has_exited = risk.has_exited(places)
        if term.curve is None:
            cumulative_hazard = np.cumsum(np.concatenate([[0], risk.hazard]))
            return _by_segment(has_exited - cumulative_hazard[places])
        observed = has_exited * term.curve[self._side, risk.place - 1]
        expected = np.cumsum(np.hstack([np.zeros((2, 1)), term.curve * risk.hazard]), axis=1)
        return _by_segment(observed - expected[self._side, places])

    def _mean_at_risk(self, risk: RiskSets, term: WeightTerm, places: Ints) -> Iterator[Floats]:
        """For each parameter, the term's part of W̄ at every distinct time."""
        n_places = len(risk.times) + 1
        curve: Floats | float
        if term.curve is None:
            n_sides = 1
            curve = 1.0
            keys = places.ravel()
        else:
            n_sides = 2
            curve = term.curve
            keys = (places + self.paths.offered * n_places).ravel()
        for values in term.values:
            # Going back in time, the sum at risk changes at the end of each segment.
            change = values * self.weights
            change[:-1] -= change[1:].copy()
            by_place = np.bincount(keys, change.ravel(), n_sides * n_places).reshape(n_sides, -1)
            sum_at_risk = np.cumsum(by_place[:, :0:-1], axis=1)[:, ::-1]
            yield (sum_at_risk * curve).sum(axis=0) / risk.at_risk

    def variance(self, theta: Floats) -> Floats:
        """Σ over exits of (W − W̄)(W − W̄)′, which is n times the paper's (18)."""
        risk, rates = self.risk_sets(theta)
        exits = np.flatnonzero(risk.ended)
        time = risk.place[exits] - 1
        centred = np.zeros((len(theta), len(exits)))
        for term in self.weighting(self.paths, rates, risk.times):
            places = risk.places(term.edges)
            segment = (places[:, exits] <= time).sum(axis=0)
            curve = 1.0 if term.curve is None else term.curve[self._side[exits], time]
            means = self._mean_at_risk(risk, term, places)
            for row, values, mean in zip(centred, term.values, means, strict=True):
                row += values[segment, exits] * curve - mean[time]
        return (centred * self.weights[exits]) @ centred.T

    def residuals(self, theta: Floats) -> Floats:
        """A row for each person, ∫ (W − W̄)(dN − Y dÂ): the slope of S in that person's weight."""
        risk, rates = self.risk_sets(theta)
        time = risk.place - 1
        residuals = np.zeros((len(theta), len(self.weights)))
        for term in self.weighting(self.paths, rates, risk.times):
            places = risk.places(term.edges)
            martingale = self._martingale(risk, term, places)
            means = self._mean_at_risk(risk, term, places)
            for row, values, mean in zip(residuals, term.values, means, strict=True):
                observed_mean = risk.ended * mean[time]
                expected_mean = np.cumsum(mean * risk.hazard)[time]
                row += (values * martingale).sum(axis=0) - observed_mean + expected_mean
        return residuals.T
