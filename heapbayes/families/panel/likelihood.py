"""The composite conditional likelihood in NumPy, with analytic derivatives.

A switch contributes log Λ(v), with v = sign · (Δx β − gap) / σ. The first entries of z are the
slopes and the others make up log σ. The outcome is in units of the cuts' range.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from heapbayes.core.parameters import ParameterSpace
from heapbayes.core.protocol import Box
from heapbayes.families.panel.pairs import Pairs, Switches
from heapbayes.validate.types import Floats


@dataclass(frozen=True)
class CompositeLikelihood:
    space: ParameterSpace
    pairs: Pairs
    weights: Floats
    dispersion = 1.0

    def _blocks(self, theta: Floats) -> Iterator[tuple[slice, Switches, Floats, Floats]]:
        """With each block, 1 / σ by pair and v by switch and pair."""
        slopes, pairs = len(self.pairs.change), self.pairs
        index, rate = theta[:slopes] @ pairs.change, np.exp(-theta[slopes:] @ pairs.scale)
        for run, found in pairs.blocks():
            v = index[run] - found.gap[:, None]
            v *= found.sign[:, None]
            v *= rate[run]
            yield run, found, rate[run], v

    @np.errstate(all="ignore")
    def value(self, theta: Floats) -> float:
        total = sum(
            found.times @ (np.minimum(v, 0) - np.log1p(np.exp(-np.abs(v)))) @ self.weights[run]
            for run, found, _, v in self._blocks(theta)
        )
        return -np.inf if np.isnan(total) else float(total)

    @np.errstate(all="ignore")
    def _expand(self, theta: Floats) -> Floats:
        """By pair: the value; its slopes in the index and in log σ; and the three curvatures."""
        rows = np.zeros((6, len(self.weights)))
        for run, found, rate, v in self._blocks(theta):
            count, signed = found.times, found.times * found.sign
            small = np.exp(-np.abs(v))
            larger = 1 / (1 + small)
            value = np.minimum(v, 0) - np.log1p(small)
            small *= larger
            miss, spread = np.where(v > 0, small, larger), small * larger
            bend = spread * v - miss
            rows[:, run] = (
                count @ value,
                signed @ miss * rate,
                -count @ (miss * v),
                -count @ spread * rate * rate,
                signed @ bend * rate,
                -count @ (bend * v),
            )
        return rows

    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        x, s = self.pairs.change, self.pairs.scale
        value, in_x, in_s, xx, xs, ss = self._expand(theta) * self.weights
        cross = x @ (s * xs).T
        hessian = np.block([[(x * xx) @ x.T, cross], [cross.T, (s * ss) @ s.T]])
        return float(value.sum()), np.r_[x @ in_x, s @ in_s], hessian

    def scores(self, theta: Floats) -> Iterator[tuple[slice, Floats]]:
        _, in_x, in_s, *_ = self._expand(theta)
        yield slice(None), np.vstack([self.pairs.change * in_x, self.pairs.scale * in_s]).T

    def covariate_moments(self) -> Floats:
        return (self.pairs.change * self.weights) @ self.pairs.change.T

    def box(self) -> Box:
        never = np.zeros(self.space.size, dtype=bool)
        lower, upper = self.space.bounds
        return Box(lower, upper, np.full(self.space.size, 0.5), never, never)

    def start(self) -> Floats:
        """Least squares on the changes in the brackets' midpoints."""
        pairs, middle = self.pairs, np.zeros(self.pairs.band.shape)
        for i, cuts in enumerate(pairs.cuts):
            beyond = pairs.span / max(len(cuts) - 1, 1)
            edges = np.r_[cuts[0] - beyond, cuts, cuts[-1] + beyond] / pairs.span
            own = pairs.scheme == i
            middle[own] = ((edges[1:] + edges[:-1]) / 2)[pairs.band[own]]
        x, y = pairs.change, middle[1] - middle[0]
        slopes = np.linalg.solve((x * self.weights) @ x.T, x @ (y * self.weights))
        square = np.average((y - slopes @ x) ** 2, weights=self.weights)
        # The difference of two standard logistics has variance 2π² / 3.
        spread = max(np.sqrt(square * 1.5) / np.pi, 1e-3)
        return np.r_[slopes, np.log(spread), np.zeros(len(pairs.scale) - 1)]

    def starts(self) -> list[Floats]:
        """With one σ the objective is concave in (β, 1) / σ, so it has a single maximum."""
        start, slopes = self.start(), len(self.pairs.change)
        wider = np.r_[np.zeros(slopes), start[slopes] + 1, start[slopes + 1 :]]
        return [start] if len(self.pairs.scale) == 1 else [start, wider]

    def feasible(self, theta: Floats) -> Floats:
        return theta

    def limit_points(self, theta: Floats) -> Iterator[Floats]:
        return iter(())

    def reweighted(self, weights: Floats) -> Self:
        return replace(self, weights=weights)
