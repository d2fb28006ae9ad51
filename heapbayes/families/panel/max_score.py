"""The composite maximum score, Σ sign · sgn(Δx β − gap) over all switches (equation 22).

The score is a step function of β. Each switch has a wall, the plane Δx β = gap, and the score is
constant on the plateaus between walls.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import differential_evolution

from heapbayes.families.panel.likelihood import CompositeLikelihood
from heapbayes.validate.types import Floats

_VALUES_AT_ONCE = 1_000_000
_REACH = 8.0
"""Half the side of the box that is searched, in rough standard errors of the estimate."""
_WELL_INSIDE = 0.75
"""The share of that reach within which the best point must lie."""
_MAX_BOXES = 4
_IDLE_LINES = 15
"""For each covariate, the lines without a gain after which the polishing stops."""
_PARALLEL = 1e-12
"""A line along which Δx β changes more slowly never crosses that wall."""
_NARROWEST_PLATEAU = 1e-11
"""Crossings that differ only by rounding have no plateau between them."""
_SAME_HEIGHT = 1e-9
_JUST_PAST = 1e-7


@dataclass(frozen=True)
class Score:
    """The score as a function of the slopes. Arrays have an entry for each switch."""

    change: Floats
    gap: Floats
    weight: Floats
    """With the switch's sign."""

    def __call__(self, slopes: Floats) -> Floats:
        """The score of each row of slopes."""
        n_pieces = 1 + len(slopes) * len(self.gap) // _VALUES_AT_ONCE
        pieces = np.array_split(slopes, n_pieces)
        return np.concatenate(
            [np.sign(piece @ self.change - self.gap) @ self.weight for piece in pieces]
        )

    def at(self, slopes: Floats) -> float:
        """The score of one vector of slopes."""
        return float(self(slopes[None])[0])

    def best_step(self, slopes: Floats, direction: Floats) -> float:
        """The exact maximum along a line, in the middle of its plateau; inf if that has no end."""
        speed = direction @ self.change
        is_crossed = np.abs(speed) > _PARALLEL
        crossings = (self.gap - slopes @ self.change)[is_crossed] / speed[is_crossed]
        gains = (self.weight * np.sign(speed))[is_crossed]
        order = np.argsort(crossings)
        edges = np.r_[-np.inf, crossings[order], np.inf]
        heights = np.r_[0, np.cumsum(gains[order])]
        heights[np.diff(edges) < _NARROWEST_PLATEAU] = -np.inf
        highest = np.flatnonzero(heights >= heights.max() - _SAME_HEIGHT)
        if highest[0] == 0 or highest[-1] == len(crossings):
            return np.inf
        middle = highest[len(highest) // 2]
        return float(edges[middle] + edges[middle + 1]) / 2

    def _across_a_wall(self, slopes: Floats, axes: Floats, rank: int) -> tuple[Floats, Floats]:
        """The point just past the `rank`th nearest switch that is scored wrong, and its normal."""
        shortfall = self.gap - slopes @ self.change
        is_wrong = shortfall * self.weight > 0
        normals = axes.T @ self.change
        distance = np.where(is_wrong, np.abs(shortfall), np.inf) / np.hypot.reduce(normals)
        i = np.argsort(distance)[rank % len(distance)]
        normal = normals[:, i] / np.linalg.norm(normals[:, i])
        length = shortfall[i] / (normal @ normals[:, i]) + _JUST_PAST * np.sign(self.weight[i])
        return slopes + length * axes @ normal, normal

    def polished(self, slopes: Floats, axes: Floats, rng: np.random.Generator) -> Floats:
        """The best point of exact searches along lines: through the point, and along its walls.

        A higher plateau may be a sliver that random lines miss, but it lies beyond such a wall.
        """
        height = self.at(slopes)
        idle = 0
        while idle < _IDLE_LINES * len(slopes):
            origin = slopes
            direction = rng.normal(size=len(slopes))
            # Two lines in three run along a wall, and take the walls from the nearest outwards.
            if idle % 3 != 0:
                walls_tried = idle - idle // 3 - 1
                origin, normal = self._across_a_wall(slopes, axes, walls_tried)
                direction -= normal * (normal @ direction)
            direction = axes @ direction
            direction /= np.linalg.norm(direction)
            idle += 1
            step = self.best_step(origin, direction)
            if not np.isfinite(step):
                continue
            candidate = origin + step * direction
            candidate_height = self.at(candidate)
            if candidate_height > height:
                slopes = candidate
                height = candidate_height
                idle = 0
        return slopes


class Search:
    """A function from the weights of the pairs to the slopes; None if the maximum has no bounds.

    With several covariates, differential evolution searches a box around least squares on the
    midpoints, which exists even where the logit does not. The box moves to the best point and
    grows, until that point lies well inside it.
    """

    def __init__(self, likelihood: CompositeLikelihood) -> None:
        self._likelihood = likelihood
        pair, switches = likelihood.pairs.all_switches()
        # A switch whose covariates do not change scores the same at all slopes.
        matters = likelihood.pairs.change.any(axis=0)[pair]
        self._pair = pair[matters]
        self._gap = switches.gap[matters]
        self._signed_times = (switches.sign * switches.times)[matters]

    def score(self, weights: Floats) -> Score:
        """The score under these weights of the pairs."""
        kept = np.flatnonzero(weights[self._pair] > 0)
        pair = self._pair[kept]
        change = self._likelihood.pairs.change.take(pair, axis=1)
        return Score(change, self._gap[kept], self._signed_times[kept] * weights[pair])

    def __call__(self, weights: Floats) -> Floats | None:
        score = self.score(weights)
        if not len(score.gap):
            return None
        n_slopes = len(score.change)
        if n_slopes == 1:
            slope = score.best_step(np.zeros(1), np.ones(1))
            return np.array([slope]) if np.isfinite(slope) else None

        likelihood = self._likelihood.reweighted(weights)
        start = likelihood.start()
        sigma = np.exp(start[n_slopes])
        shape = np.linalg.cholesky(np.linalg.inv(likelihood.covariate_moments() / weights.sum()))
        n_units = likelihood.pairs.unit_weights(weights).sum()
        # Rough standard errors, which fall as the cube root of N.
        axes = shape * 2 * sigma * n_units ** (-1 / 3)
        return _global_maximum(score, start[:n_slopes], axes)


def _best_in_box(score: Score, centre: Floats, axes: Floats, rng: np.random.Generator) -> Floats:
    size = len(centre)
    best = differential_evolution(
        lambda points: -score(centre + points.T @ axes.T),
        [(-_REACH, _REACH)] * size,
        strategy="randtobest1bin",
        maxiter=30 * size,
        popsize=max(60 // size, 8),
        tol=0,
        recombination=0.9,
        rng=rng,
        polish=False,
        x0=np.zeros(size),
        updating="deferred",
        vectorized=True,
    )
    return score.polished(centre + axes @ best.x, axes, rng)


def _global_maximum(score: Score, centre: Floats, axes: Floats) -> Floats | None:
    rng = np.random.default_rng(0)
    for _ in range(_MAX_BOXES):
        best = _best_in_box(score, centre, axes, rng)
        if np.abs(np.linalg.solve(axes, best - centre)).max() < _WELL_INSIDE * _REACH:
            is_bounded = all(np.isfinite(score.best_step(best, axis)) for axis in np.eye(len(best)))
            return best if is_bounded else None
        centre = best
        axes = 2 * axes
    return None
