"""The composite maximum score, Σ sign · sgn(Δx β − gap) over all switches (equation 22)."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import differential_evolution

from heapbayes.families.panel.likelihood import CompositeLikelihood
from heapbayes.validate.types import Floats

_VALUES_AT_ONCE = 1_000_000
_REACH = 8.0
"""Half the side of the box that is searched, in rough standard errors of the estimate."""
_IDLE_LINES = 15
"""For each covariate, the lines without a gain after which the polishing stops."""


@dataclass(frozen=True)
class Score:
    """One entry for each switch; `weight` carries its sign."""

    change: Floats
    gap: Floats
    weight: Floats

    def __call__(self, slopes: Floats) -> Floats:
        """The score of each row of slopes."""
        pieces = np.array_split(slopes, 1 + len(slopes) * len(self.gap) // _VALUES_AT_ONCE)
        return np.concatenate([np.sign(b @ self.change - self.gap) @ self.weight for b in pieces])

    def best_step(self, slopes: Floats, direction: Floats) -> float:
        """The exact maximum along a line, in the middle of its plateau; inf if that has no end."""
        pace = direction @ self.change
        moves = np.abs(pace) > 1e-12
        crossing = (self.gap - slopes @ self.change)[moves] / pace[moves]
        order = np.argsort(crossing)
        crossing = crossing[order]
        height = np.r_[0, np.cumsum((self.weight * np.sign(pace))[moves][order])]
        edges = np.r_[-np.inf, crossing, np.inf]
        # Crossings that differ only by rounding have no plateau between them.
        height[np.diff(edges) < 1e-11] = -np.inf
        best = np.flatnonzero(height >= height.max() - 1e-9)
        if best[0] == 0 or best[-1] == len(crossing):
            return np.inf
        middle = best[len(best) // 2]
        return float(edges[middle] + edges[middle + 1]) / 2

    def _across_a_wall(self, slopes: Floats, root: Floats, rank: int) -> tuple[Floats, Floats]:
        """The point just past the `rank`th nearest switch that is scored wrong, and its normal."""
        miss, normals = self.gap - slopes @ self.change, root.T @ self.change
        distance = np.where(miss * self.weight > 0, np.abs(miss), np.inf) / np.hypot.reduce(normals)
        i = np.argsort(distance)[rank % len(distance)]
        normal = normals[:, i] / np.linalg.norm(normals[:, i])
        reach = miss[i] / (normal @ normals[:, i]) + 1e-7 * np.sign(self.weight[i])
        return slopes + reach * root @ normal, normal

    def polished(self, slopes: Floats, root: Floats, rng: np.random.Generator) -> Floats:
        """Exact searches along lines: through the point, and along the walls around it.

        A higher plateau may be a sliver that random lines miss, but it lies beyond such a wall.
        """
        height, idle = self(slopes[None])[0], 0
        while idle < _IDLE_LINES * len(slopes):
            origin, direction = slopes, rng.normal(size=len(slopes))
            if idle % 3:
                origin, normal = self._across_a_wall(slopes, root, idle - idle // 3 - 1)
                direction -= normal * (normal @ direction)
            direction = root @ direction / np.linalg.norm(root @ direction)
            idle += 1
            if np.isfinite(step := self.best_step(origin, direction)):
                there = origin + step * direction
                if (reached := self(there[None])[0]) > height:
                    slopes, height, idle = there, reached, 0
        return slopes


class Search:
    """From the weights of the pairs to the slopes; None if the maximum has no bounds.

    With several covariates, differential evolution searches a box around least squares on the
    midpoints, which exists even where the logit does not. The box moves to the best point and
    grows, until that point lies well inside it.
    """

    def __init__(self, likelihood: CompositeLikelihood) -> None:
        self._likelihood, pairs = likelihood, likelihood.pairs
        pair, (sign, gap, times) = pairs.terms()
        moves = pairs.change.any(axis=0)[pair]
        self._change, self._pair, self._gap = pairs.change, pair[moves], gap[moves]
        self._weight = (sign * times)[moves]

    def score(self, weights: Floats) -> Score:
        kept = np.flatnonzero(weights[self._pair] > 0)
        pair = self._pair[kept]
        weight = self._weight[kept] * weights[pair]
        return Score(self._change.take(pair, axis=1), self._gap[kept], weight)

    def __call__(self, weights: Floats) -> Floats | None:
        if not len((score := self.score(weights)).gap):
            return None
        if len(x := self._change) == 1:
            step = score.best_step(np.zeros(1), np.ones(1))
            return np.array([step]) if np.isfinite(step) else None
        start = self._likelihood.reweighted(weights).start()
        shape = np.linalg.cholesky(np.linalg.inv((x * weights) @ x.T / weights.sum()))
        units = self._likelihood.pairs.unit_weights(weights).sum()
        return _maximum(
            score, start[: len(x)], shape * 2 * np.exp(start[len(x)]) * units ** (-1 / 3)
        )


def _maximum(score: Score, guess: Floats, root: Floats) -> Floats | None:
    size = len(guess)
    rng = np.random.default_rng(0)
    for _ in range(4):
        found = differential_evolution(
            lambda points, centre=guess, axes=root: -score(centre + points.T @ axes.T),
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
        centre, guess = guess, score.polished(guess + root @ found.x, root, rng)
        if np.abs(np.linalg.solve(root, guess - centre)).max() < 0.75 * _REACH:
            bounded = all(np.isfinite(score.best_step(guess, axis)) for axis in np.eye(size))
            return guess if bounded else None
        root = 2 * root
    return None
