"""The likelihood of a windowed model in NumPy, with analytic derivatives."""

import copy
from collections.abc import Iterator
from itertools import groupby
from typing import Self

import numpy as np

from heapbayes.core.protocol import Box, Restriction
from heapbayes.core.space import Space
from heapbayes.core.types import Floats, Ints
from heapbayes.families.baseline import Spline
from heapbayes.families.windowed.blocks import Block, Expansion, Point, make_blocks
from heapbayes.families.windowed.structure import Arm, Structure
from heapbayes.families.windowed.support import Support
from heapbayes.heaping.windows import Weights

_NO_DERIVATIVES = np.zeros(0)


class WindowedLikelihood:
    """Patterns come sorted by key = arm · (number of cells) + cell; `x` has one column each."""

    can_be_infinite = True

    def __init__(self, structure: Structure, keys: Ints, x: Floats, weights: Floats) -> None:
        self.structure, self.keys, self.x, self.weights = structure, keys, x, weights
        self.blocks = list(make_blocks(structure.windows, keys))
        self.arms = structure.arms
        self._restriction = Restriction()
        self._support: Support | None = None

    @property
    def space(self) -> Space:
        return self.structure.space

    @property
    def support(self) -> Support:
        if self._support is None:
            cells = len(self.structure.windows.first)
            totals = np.bincount(self.keys, self.weights, len(self.arms) * cells)
            self._support = Support(
                self.structure,
                self.arms,
                totals.reshape(-1, cells),
                self._restriction,
                self.can_be_infinite,
            )
        return self._support

    def reweighted(self, weights: Floats) -> Self:
        other = copy.copy(self)
        other.weights, other._support = weights, None
        return other

    def restricted(self, restriction: Restriction) -> Self:
        other = self.reweighted(self.weights)
        source = np.arange(self.space.size)
        source[list(restriction.tied)] = list(restriction.tied.values())
        other.arms = tuple(Arm(source[a.baseline], source[a.kernel]) for a in self.structure.arms)
        other._restriction = restriction
        return other

    def split(self, size: int) -> Iterator[tuple[slice, Self]]:
        for start in range(0, len(self.keys), size):
            run = slice(start, start + size)
            yield run, type(self)(self.structure, self.keys[run], self.x[:, run], self.weights[run])

    def covariate_moments(self) -> Floats:
        return (self.x * self.weights) @ self.x.T

    def box(self) -> Box:
        return self.support.box

    def start(self) -> Floats:
        return self.support.start(0)

    def starts(self) -> list[Floats]:
        return self.support.starts()

    def feasible(self, z: Floats) -> Floats:
        return self.support.feasible(z)

    def limit_points(self, z: Floats) -> Iterator[Floats]:
        return self.support.limit_points(z)

    def _point(self, z: Floats, arm: Arm, derivatives: bool) -> tuple[Point, Floats]:
        structure, windows = self.structure, self.structure.windows
        values = structure.baseline.values(np, z[arm.baseline])
        closed = None
        if not np.isfinite(values).all():
            if np.isinf(values).any():
                closed = int(np.isinf(values).argmax()) + 1
            values = np.where(np.isfinite(values), values, 0.0)
        cumulative = np.empty(windows.latent + len(windows.true))
        cumulative[0] = 0
        np.cumsum(values, out=cumulative[1 : windows.latent + 1])
        cumulative[windows.latent + 1 :] = cumulative[windows.latent]
        if derivatives:
            kernel = windows.with_derivatives(z[arm.kernel])
        else:
            kernel = Weights(windows.weights(z[arm.kernel]), _NO_DERIVATIVES, None)
        slopes = z[: structure.n_slopes]
        return Point(slopes, structure.variance(z), cumulative, closed, kernel), values

    def terms(self, z: Floats) -> Iterator[tuple[Block, Floats]]:
        """For each block, P(true value and report) by place, up to a factor for each pattern."""
        points = [self._point(z, arm, derivatives=False)[0] for arm in self.arms]
        for block in self.blocks:
            with np.errstate(all="ignore"):
                _, terms = block.terms(self.structure.law, points[block.arm], self.x[:, block.run])
            yield block, terms

    @np.errstate(all="ignore")
    def pointwise(self, z: Floats) -> Floats:
        points = [self._point(z, arm, derivatives=False)[0] for arm in self.arms]
        result = np.empty(len(self.keys))
        for block in self.blocks:
            result[block.run] = self._log_probability(
                block, points[block.arm], self.x[:, block.run]
            )
        return result

    def value(self, z: Floats) -> float:
        total = float(self.weights @ np.where(self.weights > 0, self.pointwise(z), 0.0))
        return -np.inf if np.isnan(total) else total

    def _expand(self, block: Block, point: Point, x: Floats, weights: Floats) -> Expansion:
        return block.expand(self.structure.law, point, x, weights)

    def _log_probability(self, block: Block, point: Point, x: Floats) -> Floats:
        return block.log_probability(self.structure.law, point, x)

    def _expansions(self, z: Floats) -> Iterator[tuple[Expansion, Floats]]:
        """Each block's expansion, and the derivative of its coordinates in z."""
        structure, windows = self.structure, self.structure.windows
        shared = list(range(structure.n_slopes))
        if structure.frailty is not None:
            shared.append(structure.frailty)
        current = -1
        for block in self.blocks:
            if block.arm != current:
                current, arm = block.arm, self.arms[block.arm]
                point, values = self._point(z, arm, derivatives=True)
                direct = np.zeros((len(shared) + len(arm.kernel), len(z)))
                direct[np.arange(len(direct)), [*shared, *arm.kernel]] = 1
                edges = np.zeros((len(point.cumulative), len(z)))
                edges[1 : windows.latent + 1, arm.baseline] = structure.baseline.slopes(values)
                np.cumsum(edges, axis=0, out=edges)
            x, weights = self.x[:, block.run], self.weights[block.run]
            chain = np.concatenate([direct, edges[block.edges]])
            yield self._expand(block, point, x, weights), chain

    def scores(self, z: Floats) -> Iterator[tuple[slice, Floats]]:
        expansions = self._expansions(z)
        for block in self.blocks:
            with np.errstate(all="ignore"):
                expansion, chain = next(expansions)
                rows = expansion.scores.T @ chain
            yield block.run, rows

    @np.errstate(all="ignore")
    def derivatives(self, z: Floats) -> tuple[float, Floats, Floats]:
        value, gradient, hessian = 0.0, np.zeros(len(z)), np.zeros((len(z), len(z)))
        baseline, windows = self.structure.baseline, self.structure.windows
        for arm, expansions in groupby(self._expansions(z), lambda found: found[0].block.arm):
            on_edges = np.zeros(windows.latent + len(windows.true))
            on_weights = np.zeros(windows.true.shape)
            for expansion, chain in expansions:
                block, kernel = expansion.block, expansion.kernel
                slope, curvature = expansion.gradient_and_hessian()
                value += expansion.value
                gradient += slope @ chain
                hessian += chain.T @ curvature @ chain
                on_edges[block.edges] += slope[expansion.edges]
                if kernel.curvature is not None:
                    on_weights[: block.width, block.cells] += expansion.in_weights()
            # Where H or the weights are not linear in the parameters, their own curvature adds.
            if kernel.curvature is not None:
                where = self.arms[arm].kernel
                hessian[np.ix_(where, where)] += kernel.curvature(on_weights)
            if isinstance(baseline, Spline):
                where = self.arms[arm].baseline
                on_periods = np.cumsum(on_edges[::-1])[::-1][1 : windows.latent + 1]
                on_periods = on_periods * baseline.values(np, z[where])
                hessian[np.ix_(where, where)] += (baseline.basis.T * on_periods) @ baseline.basis
        return value, gradient, hessian
