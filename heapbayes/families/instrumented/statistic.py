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
    """With equal weights these are NumPy's."""
    order = np.argsort(values)
    middles = np.cumsum(weights[order]) - weights[order] / 2
    return np.asarray(np.interp(middles[0] + shares * np.ptp(middles), middles, values[order]))


class RiskSets:
    """The distinct transformed times. A `place` is the number of them at or below some time."""

    def __init__(self, times: Floats, ended: Mask, weights: Floats) -> None:
        order = np.argsort(times)
        ordered = times[order]
        new = np.concatenate([[True], ordered[1:] != ordered[:-1]])
        self.times, self.weights, self.ended = ordered[new], weights, ended
        self.place = np.empty(len(times), dtype=np.int64)
        self.place[order] = np.cumsum(new)
        self.at_risk = np.maximum(np.cumsum(weights[order][::-1])[::-1][new], 1e-300)
        self.exits = np.bincount(self.place, weights * ended)[1:]
        self.hazard = self.exits / self.at_risk

    def places(self, edges: Floats) -> Ints:
        """Of the end of each segment, or of the person's own time if that is earlier."""
        if not len(edges):
            return self.place[None]
        inner = np.minimum(np.searchsorted(self.times, edges, "right"), self.place)
        return np.vstack([inner, self.place])


class WeightTerm(NamedTuple):
    """A part of the weights: `values` by parameter, segment and person, times `curve`."""

    edges: Floats
    values: Floats
    curve: Floats | None = None
    """A function of the transformed time, with one row for each side of the instrument."""


class Weighting(Protocol):
    def __call__(self, paths: Paths, rates: Rates, times: Floats) -> Iterator[WeightTerm]: ...


def first_stage(paths: Paths, rates: Rates, times: Floats) -> Iterator[WeightTerm]:
    yield WeightTerm(paths.clock(rates, paths.offered), paths.design)


def _by_segment(cumulative: Floats) -> Floats:
    return cumulative if len(cumulative) == 1 else np.diff(cumulative, axis=0, prepend=0)


@dataclass(frozen=True)
class RankStatistic:
    paths: Paths
    weights: Floats
    """How often each person counts."""
    weighting: Weighting = first_stage

    def reweighted(self, weights: Floats) -> Self:
        people = np.flatnonzero(weights)
        paths = with_exits_placed(self.paths.of_some(people), weights[people])
        return replace(self, paths=paths, weights=weights[people])

    @cached_property
    def unscaled_exits(self) -> Floats:
        """By effect, the exits of the offered, before any extra censoring."""
        return self.with_exits(np.zeros(len(self.paths.design)))[1]

    @cached_property
    def smoothed(self) -> Self:
        """For slopes. Tied exits cross the extra censoring together, and make S a coarse stair."""
        return replace(self, paths=replace(self.paths, lived=self.paths.spread_out))

    def risk_sets(self, theta: Floats) -> tuple[RiskSets, Rates]:
        rates = self.paths.rates(theta)
        return RiskSets(*self.paths.transformed(theta, rates), self.weights), rates

    def __call__(self, theta: Floats) -> Floats:
        return self.with_exits(theta)[0]

    @np.errstate(over="ignore", invalid="ignore")
    def with_exits(self, theta: Floats) -> tuple[Floats, Floats]:
        """S; and by effect, the exits of the offered that the extra censoring leaves."""
        (risk, rates), total = self.risk_sets(theta), np.zeros(len(theta))
        for piece in self.weighting(self.paths, rates, risk.times):
            places = risk.places(piece.edges)
            surprise = self._surprise(risk, piece, places)
            total += piece.values.reshape(len(theta), -1) @ (surprise * self.weights).ravel()
        exited = risk.ended & (places == risk.place)
        effects = self.paths.design[self.paths.effects]
        return total, effects.reshape(len(effects), -1) @ (
            _by_segment(1.0 * exited) * self.weights
        ).ravel()

    def _surprise(self, risk: RiskSets, piece: WeightTerm, places: Ints) -> Floats:
        """By segment and person, ∫ curve (dN − Y dÂ)."""
        exited, side = risk.ended & (places == risk.place), self.paths.offered.view(np.uint8)
        if piece.curve is None:
            return _by_segment(exited - np.cumsum(np.concatenate([[0], risk.hazard]))[places])
        expected = np.cumsum(np.hstack([[[0], [0]], piece.curve * risk.hazard]), axis=1)
        return _by_segment(exited * piece.curve[side, risk.place - 1] - expected[side, places])

    def _mean_at_risk(self, risk: RiskSets, piece: WeightTerm, places: Ints) -> Iterator[Floats]:
        """For each parameter, the piece's part of W̄ at every distinct time."""
        count, sides = len(risk.times), 1 if piece.curve is None else 2
        curve = 1.0 if piece.curve is None else piece.curve
        keys = (places + self.paths.offered * (sides - 1) * (count + 1)).ravel()
        for own in piece.values:
            # Going back in time, the sum at risk changes at the end of each segment.
            change = own * self.weights
            change[:-1] -= change[1:].copy()
            sums = np.bincount(keys, change.ravel(), sides * (count + 1)).reshape(sides, -1)
            yield (np.cumsum(sums[:, :0:-1], axis=1)[:, ::-1] * curve).sum(axis=0) / risk.at_risk

    def variance(self, theta: Floats) -> Floats:
        """Σ over exits of (W − W̄)(W − W̄)′, which is n times the paper's (18)."""
        risk, rates = self.risk_sets(theta)
        exits = np.flatnonzero(risk.ended)
        at, centred = risk.place[exits] - 1, np.zeros((len(theta), len(exits)))
        side = self.paths.offered.view(np.uint8)[exits]
        for piece in self.weighting(self.paths, rates, risk.times):
            places = risk.places(piece.edges)
            segment = (places[:, exits] <= at).sum(axis=0)
            curve = 1.0 if piece.curve is None else piece.curve[side, at]
            means = self._mean_at_risk(risk, piece, places)
            for row, own, mean in zip(centred, piece.values, means, strict=True):
                row += own[segment, exits] * curve - mean[at]
        return (centred * self.weights[exits]) @ centred.T

    def residuals(self, theta: Floats) -> Floats:
        """A row for each person, ∫ (W − W̄)(dN − Y dÂ): the slope of S in that person's weight."""
        risk, rates = self.risk_sets(theta)
        parts, at = np.zeros((len(theta), len(self.weights))), risk.place - 1
        for piece in self.weighting(self.paths, rates, risk.times):
            places = risk.places(piece.edges)
            surprise = self._surprise(risk, piece, places)
            means = self._mean_at_risk(risk, piece, places)
            for row, own, mean in zip(parts, piece.values, means, strict=True):
                expected = np.cumsum(mean * risk.hazard)[at]
                row += (own * surprise).sum(axis=0) - risk.ended * mean[at] + expected
        return parts.T
