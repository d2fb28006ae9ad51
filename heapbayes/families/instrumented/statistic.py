"""The rank statistic, S = Σ over exits of W − (the mean of W among those at risk).

Written as Σ over people of ∫ W (dN − Y dÂ), with Â the Nelson–Aalen estimate, it needs one sort.
Tied times share one risk set, as in Breslow's method.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np

from heapbayes.core.types import Floats, Ints, Mask
from heapbayes.families.instrumented.paths import Paths, Rates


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

    def places(self, edges: Floats) -> Ints:
        """Of the end of each segment, or of the person's own time if that is earlier."""
        if not len(edges):
            return self.place[None]
        inner = np.minimum(np.searchsorted(self.times, edges, "right"), self.place)
        return np.vstack([inner, self.place])


class Piece(NamedTuple):
    """A part of the weights: `values` by parameter, segment and person, times `curve`."""

    edges: Floats
    values: Floats
    curve: Floats | None = None
    """A function of the transformed time, with one row for each side of the instrument."""


class Weighting(Protocol):
    def __call__(self, paths: Paths, rates: Rates, times: Floats) -> Iterator[Piece]: ...


def first_stage(paths: Paths, rates: Rates, times: Floats) -> Iterator[Piece]:
    yield Piece(paths.clock(rates, paths.offered), paths.design)


def _by_segment(cumulative: Floats) -> Floats:
    return cumulative if len(cumulative) == 1 else np.diff(cumulative, axis=0, prepend=0)


@dataclass(frozen=True)
class RankStatistic:
    paths: Paths
    weights: Floats
    """How often each person counts."""
    weighting: Weighting = first_stage

    def reweighted(self, weights: Floats) -> Self:
        return replace(self, weights=weights)

    @cached_property
    def unscaled_exits(self) -> Floats:
        """By effect, the exits of the offered, before any extra censoring."""
        return self.with_exits(np.zeros(len(self.paths.design)))[1]

    @cached_property
    def smoothed(self) -> Self:
        """For slopes. Tied exits cross the extra censoring together, and make S a coarse stair."""
        return replace(self, paths=replace(self.paths, lived=self.paths.spread_out))

    def risk_sets(self, z: Floats) -> tuple[RiskSets, Rates]:
        rates = self.paths.rates(z)
        return RiskSets(*self.paths.transformed(z, rates), self.weights), rates

    def __call__(self, z: Floats) -> Floats:
        return self.with_exits(z)[0]

    @np.errstate(over="ignore", invalid="ignore")
    def with_exits(self, z: Floats) -> tuple[Floats, Floats]:
        """S; and by effect, the exits of the offered that the extra censoring leaves."""
        (risk, rates), total = self.risk_sets(z), np.zeros(len(z))
        hazard, side = risk.exits / risk.at_risk, self.paths.offered.view(np.uint8)
        for edges, values, curve in self.weighting(self.paths, rates, risk.times):
            places = risk.places(edges)
            exited = risk.ended & (places == risk.place)
            if curve is None:
                residual = exited - np.cumsum(np.concatenate([[0], hazard]))[places]
            else:
                expected = np.cumsum(np.hstack([[[0], [0]], curve * hazard]), axis=1)
                residual = exited * curve[side, risk.place - 1] - expected[side, places]
            total += values.reshape(len(z), -1) @ (_by_segment(residual) * self.weights).ravel()
        effects = self.paths.design[self.paths.effects]
        return total, effects.reshape(len(effects), -1) @ (
            _by_segment(1.0 * exited) * self.weights
        ).ravel()

    def variance(self, z: Floats) -> Floats:
        """Σ over exits of (W − W̄)(W − W̄)′, which is n times the paper's (18)."""
        risk, rates = self.risk_sets(z)
        exits, count = np.flatnonzero(risk.ended), len(risk.times)
        at, centred = risk.place[exits] - 1, np.zeros((len(z), len(exits)))
        for edges, values, curve in self.weighting(self.paths, rates, risk.times):
            sides = 1 if curve is None else 2
            side = self.paths.offered * (sides - 1)
            curve = np.ones((1, count)) if curve is None else curve
            places = risk.places(edges)
            segment = (places[:, exits] <= at).sum(axis=0)
            keys = (places + side * (count + 1)).ravel()
            for row, own in zip(centred, values, strict=True):
                # Going back in time, the sum at risk changes at the end of each segment.
                change = own * self.weights
                change[:-1] -= change[1:].copy()
                sums = np.bincount(keys, change.ravel(), sides * (count + 1)).reshape(sides, -1)
                at_risk = (np.cumsum(sums[:, :0:-1], axis=1)[:, ::-1] * curve).sum(axis=0)
                row += own[segment, exits] * curve[side[exits], at] - (at_risk / risk.at_risk)[at]
        return (centred * self.weights[exits]) @ centred.T
