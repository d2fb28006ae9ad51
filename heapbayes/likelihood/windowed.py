"""The fast likelihood of a windowed model: the chain rule from its parts to `sum_records`."""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from heapbayes.core.parameters import ParameterSpace
from heapbayes.core.parts import SparseJacobian
from heapbayes.core.protocol import Box, Restriction
from heapbayes.likelihood import loglike
from heapbayes.likelihood.expansion import Expansion
from heapbayes.likelihood.life_table import LifeTable
from heapbayes.likelihood.loglike import DRAW, HESSIAN, SCORES, SHARES, VALUE
from heapbayes.likelihood.regressors import Regressors
from heapbayes.likelihood.structure import Arm, Structure
from heapbayes.validate.types import Floats, Ints, Tensor

if TYPE_CHECKING:
    from heapbayes.compiled.routines import CFunction

_SCORES_AT_ONCE = 8192
_NO_VECTOR, _NO_MATRIX = np.zeros(0), np.zeros((0, 0))
_NO_SLOPES = tuple(SparseJacobian.of(_NO_MATRIX))


class WindowedLikelihood:
    """Patterns come sorted by key = arm · (number of cells) + cell.

    `x` has a column for each: the rows of the outcome's `Predictor`, and then the rounding's.
    """

    has_breslow_ties = False
    dispersion = 1.0
    entry: Ints | None = None
    """Under delayed entry, the period at which each pattern enters."""

    def __init__(self, structure: Structure, keys: Ints, x: Floats, weights: Floats) -> None:
        self.structure, self.keys, self.weights = structure, keys, np.array(weights, dtype=float)
        self.x = np.require(x, float, ["C", "W"])
        self.regressors = Regressors(structure, self.x)
        arm, self.cells = np.divmod(keys.astype(np.int64), len(structure.windows.first))
        self._opening = np.searchsorted(arm, np.arange(structure.n_arms + 1)).tolist()
        self._widest = int(structure.windows.width[self.cells].max(initial=1))
        self.arms, self.restriction = structure.arms, Restriction()

    @property
    def space(self) -> ParameterSpace:
        return self.structure.space

    @cached_property
    def support(self) -> LifeTable:
        return self._own_support()

    def _own_support(self) -> LifeTable:
        cells = len(self.structure.windows.first)
        totals = np.bincount(self.keys, self.weights, len(self.arms) * cells).reshape(-1, cells)
        return LifeTable(
            self.structure, self.arms, totals, self.restriction, not self.has_breslow_ties
        )

    def reweighted(self, weights: Floats) -> Self:
        other = copy.copy(self)
        other.weights = np.array(weights, dtype=float)
        vars(other).pop("support", None)
        return other

    def restricted(self, restriction: Restriction) -> Self:
        other = self.reweighted(self.weights)
        source = np.arange(self.space.size)
        source[list(restriction.tied)] = list(restriction.tied.values())
        other.arms = tuple(Arm(source[a.baseline], source[a.kernel]) for a in self.structure.arms)
        other.restriction = restriction
        return other

    def take(self, rows: slice | Ints) -> Self:
        return type(self)(self.structure, self.keys[rows], self.x[:, rows], self.weights[rows])

    def split(self, size: int) -> Iterator[tuple[slice, Self]]:
        for start in range(0, len(self.keys), size):
            yield slice(start, start + size), self.take(slice(start, start + size))

    def covariate_moments(self) -> Floats:
        x = self.x[: self.structure.n_slopes]
        return (x * self.weights) @ x.T

    def box(self) -> Box:
        return self.support.box

    def start(self) -> Floats:
        return self.support.start(0)

    def starts(self) -> list[Floats]:
        return self.support.starts()

    def feasible(self, theta: Floats) -> Floats:
        return self.support.feasible(theta)

    def limit_points(self, theta: Floats) -> Iterator[Floats]:
        return self.support.limit_points(theta)

    def _records(self, linear: Floats) -> tuple[Any, ...]:
        """The records as `sum_records` takes them, given the parameters of both predictors."""
        own = self.regressors
        index, odds = own.index(linear), np.exp(own.shift(linear)) if own.has_shift else _NO_VECTOR
        regressors = own.x, own.count, own.codes, own.terms
        return self.cells, self.weights, *regressors, index, np.exp(index), odds

    @property
    def _law(self) -> int:
        return loglike.BRESLOW if self.has_breslow_ties else self.structure.law.code

    def _sum(self, wanted: int, run: Any, records: Any, point: Any, out: Any) -> float:
        windows = self.structure.windows.arrays
        return loglike.sum_records(
            wanted, self._law, *run, records, windows, (*point, self._widest), out
        )

    def _point(self, theta: Floats, arm: Arm) -> tuple[float, Floats, Floats]:
        """The variance, H and the chances. Nobody exits in a period that is undefined."""
        structure = self.structure
        values = structure.baseline.values(np, theta[arm.baseline])
        cumulative = np.zeros(len(values) + 1)
        np.cumsum(np.where(np.isnan(values), 0.0, values), out=cumulative[1:])
        chances = structure.kernel.values(np, theta[arm.kernel]).ravel()
        return structure.variance(theta), cumulative, np.require(chances, float, ["C", "W"])

    @np.errstate(all="ignore")
    def by_record(self, wanted: int, theta: Floats) -> Floats:
        records, found = self._records(theta[self.structure.linear]), np.empty((1, len(self.keys)))
        out = found, _NO_VECTOR, *[_NO_MATRIX] * 5
        for a, arm in enumerate(self.arms):
            point = *self._point(theta, arm), _NO_SLOPES
            self._sum(wanted, self._opening[a : a + 2], records, point, out)
        return found[0]

    def pointwise(self, theta: Floats) -> Floats:
        return self.by_record(VALUE, theta)

    def draw_places(self, theta: Floats, rng: np.random.Generator) -> Ints:
        """For each pattern, the place of a true value in its window, given its report."""
        return self.reweighted(rng.random(len(self.keys))).by_record(DRAW, theta).astype(np.int64)

    @np.errstate(all="ignore")
    def shares(self, theta: Floats) -> Floats:
        """By place of the windows, the weight that is truly there, given the reports."""
        records, found = (
            self._records(theta[self.structure.linear]),
            np.zeros(self.structure.windows.opening[-1]),
        )
        out = np.empty((1, len(self.keys))), found, *[_NO_MATRIX] * 5
        for a, arm in enumerate(self.arms):
            point = *self._point(theta, arm), _NO_SLOPES
            self._sum(SHARES, self._opening[a : a + 2], records, point, out)
        return found

    def value(self, theta: Floats) -> float:
        total = float(self.weights @ np.where(self.weights > 0, self.pointwise(theta), 0.0))
        return -np.inf if np.isnan(total) else total

    def inputs(self, theta: Tensor) -> Tensor:
        """All that the routine needs of z, in one vector. It may be traced."""
        structure = self.structure
        parts = [theta[structure.linear]]
        for arm in self.arms:
            parts += [structure.law.values(np, theta[structure.law_parameters])]
            parts += [np.zeros(1), np.cumsum(structure.baseline.values(np, theta[arm.baseline]))]
            parts += [structure.kernel.values(np, theta[arm.kernel]).ravel()]
        return np.concatenate(parts)

    @cached_property
    def cost(self) -> int:
        """Roughly, the numbers that one gradient touches."""
        return int(self.x.size + 6 * self.structure.windows.width[self.cells].sum())

    def signed(self) -> "WindowedLikelihood":
        """The same total as a plain sum over patterns, some of whose weights may be negative."""
        return self

    def routine(self) -> "CFunction":
        return self.signed().routine_with(Expansion.empty())

    def routine_with(self, expansion: Expansion) -> "CFunction":
        from heapbayes.likelihood.routine import routine_of

        windows, arms = self.structure.windows, len(self.arms)
        size = self.regressors.size + arms * (2 + windows.latent + windows.gather.shape[1])
        own = self.keys, self.weights, self.regressors
        return routine_of(self._law, windows, arms, size, *own, expansion)

    def pointwise_at(self, inputs: Floats) -> Floats:
        from heapbayes.compiled.routines import POINTWISE

        return self.routine_with(Expansion.empty()).each(POINTWISE, inputs, len(self.keys))[1]

    @np.errstate(all="ignore")
    def value_and_gradient(self, routine: "CFunction", theta: Floats) -> tuple[float, Floats]:
        from heapbayes.compiled.routines import GRADIENT

        structure, expansions = self.structure, [self._expansion(theta, arm) for arm in self.arms]
        parts = [theta[structure.linear], *(np.hstack(point[:3]) for point, *_ in expansions)]
        inputs, gradient = np.concatenate(parts), np.zeros(len(theta))
        (value,), (slopes,) = routine.each(GRADIENT, inputs[None], len(inputs))
        gradient[structure.linear], *by_arm = np.split(slopes, np.cumsum([*map(len, parts[:-1])]))
        for arm, slope, (point, _, of_edges, _) in zip(self.arms, by_arm, expansions, strict=True):
            gradient[structure.law_parameters] += slope[self._lead : 1]
            gradient[arm.baseline] += slope[1 : 1 + len(of_edges)] @ of_edges
            gradient[arm.kernel] += SparseJacobian(*point[3]).weighted_sum(
                slope[1 + len(of_edges) :]
            )
        return float(value), gradient

    def _expansion(self, theta: Floats, arm: Arm) -> tuple[Any, Any, Floats, Any]:
        """The arm's point, the kernel's curvature, the slopes of H, the baseline's curvature."""
        structure = self.structure
        of_chances, kernel_bend = structure.kernel.sparse_derivatives(theta[arm.kernel])
        finite = np.where(np.isfinite(theta[arm.baseline]), theta[arm.baseline], 0.0)
        of_values, baseline_bend = structure.baseline.derivatives(finite)
        of_edges = np.zeros((len(of_values) + 1, len(finite)))
        np.cumsum(of_values, axis=0, out=of_edges[1:])
        point = *self._point(theta, arm), tuple(of_chances)
        return point, kernel_bend, of_edges, baseline_bend

    def scores(self, theta: Floats) -> Iterator[tuple[slice, Floats]]:
        structure = self.structure
        with np.errstate(all="ignore"):
            records, by_record = (
                self._records(theta[structure.linear]),
                np.zeros((3, len(self.keys))),
            )
            expansions = [self._expansion(theta, arm) for arm in self.arms]
        for a, (arm, (point, _, of_edges, _)) in enumerate(zip(self.arms, expansions, strict=True)):
            where, lead = np.r_[structure.law_parameters, arm.kernel, arm.baseline], self._lead
            for first in range(self._opening[a], self._opening[a + 1], _SCORES_AT_ONCE):
                run = slice(first, min(first + _SCORES_AT_ONCE, self._opening[a + 1]))
                own = np.zeros((run.stop - first, lead + len(where)))
                sums = np.zeros(1 + len(arm.kernel) + len(of_edges)), np.zeros((2, len(point[2])))
                out = by_record, *sums, own, _NO_MATRIX, _NO_MATRIX, of_edges
                self._sum(SCORES, (first, run.stop), records, point, out)
                rows = np.zeros((len(own), len(theta)))
                rows[:, where] = own[:, lead:]
                rows[:, structure.linear] = self.regressors.scores(run, *by_record[1:, run])
                yield run, rows

    @property
    def _lead(self) -> int:
        """`sum_records` always has a place for the variance; 1 if that is no parameter."""
        return 1 - len(self.structure.law_parameters)

    @np.errstate(all="ignore")
    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        structure, regressors, lead = self.structure, self.regressors, self._lead
        records, by_record = self._records(theta[structure.linear]), np.zeros((6, len(self.keys)))
        value, gradient, hessian = 0.0, np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
        for a, arm in enumerate(self.arms):
            point, kernel_bend, of_edges, baseline_bend = self._expansion(theta, arm)
            of_chances, direct = SparseJacobian(*point[3]), 1 + len(arm.kernel)
            size = direct + len(of_edges)
            slope, by_chance = np.zeros(size), np.zeros((2, len(point[2])))
            mixed, dense = np.zeros((size, regressors.size)), np.zeros((direct, size))
            band = np.zeros((len(of_edges), self._widest))
            out = by_record, slope, by_chance, _NO_MATRIX, mixed, dense, band
            value += self._sum(HESSIAN, self._opening[a : a + 2], records, point, out)

            # The arm's own order: both predictors, the variance, the rounding, then the baseline.
            law, baseline = regressors.size, regressors.size + direct
            kernel = slice(law + 1, baseline)
            upper = np.zeros((baseline + len(arm.baseline),) * 2)
            upper[:law, law:baseline], upper[law:baseline, law:baseline] = (
                mixed[:direct].T,
                dense[:, :direct],
            )
            upper[:law, baseline:] = mixed[direct:].T @ of_edges
            upper[law:baseline, baseline:] = dense[:, direct:] @ of_edges
            own = upper + upper.T
            own.flat[:: len(own) + 1] /= 2
            own[baseline:, baseline:] = of_edges.T @ loglike.band_times(band, of_edges)
            # Where H or the chances are not linear in the parameters, their own curvature adds.
            if baseline_bend is not None:
                own[baseline:, baseline:] += baseline_bend(np.cumsum(slope[:direct:-1])[::-1])
            if kernel_bend is not None:
                own[kernel, kernel] += kernel_bend(by_chance[0])
            if regressors.has_shift:
                own[kernel, kernel] += (
                    of_chances.matrix(by_chance[1]).T @ of_chances.matrix()
                ).toarray()
            where = np.concatenate(
                [structure.linear, structure.law_parameters, arm.kernel, arm.baseline]
            )
            kept = np.arange(len(where))
            kept[law:] += lead
            hessian[where[:, None], where] += own[kept[:, None], kept]
            parts = slope[lead:1], of_chances.weighted_sum(by_chance[0]), slope[direct:] @ of_edges
            gradient[where[law:]] += np.concatenate(parts)
        if len(linear := structure.linear):
            gradient[linear] = regressors.gradient(by_record[1], by_record[2], self.weights)
            hessian[linear[:, None], linear] = regressors.hessian(*by_record[3:])
        return value, gradient, hessian


class BreslowLikelihood(WindowedLikelihood):
    """The likelihood behind Cox regression with Breslow's ties (Johansen 1983).

    An exit contributes h e^η · exp(−H e^η), with H summed through its period, in place of the
    difference of two survivals. Maximising over h gives Breslow's estimator and leaves Cox's
    partial likelihood. It is close to the exact one only where the hazards are small.
    """

    has_breslow_ties = True
