"""The fast likelihood of a windowed model: the chain rule from its parts to `sum_records`."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from heapbayes.core.parameters import ParameterSpace
from heapbayes.core.parts import Curvature, SparseJacobian
from heapbayes.core.protocol import Box, Restriction
from heapbayes.likelihood import loglike
from heapbayes.likelihood.expansion import Expansion
from heapbayes.likelihood.latent import BaselineSlopes
from heapbayes.likelihood.life_table import LifeTable
from heapbayes.likelihood.loglike import DRAW, HESSIAN, SCORES, SHARES, VALUE
from heapbayes.likelihood.observations import Observations, Selection
from heapbayes.likelihood.patterns import Patterns
from heapbayes.likelihood.regressors import Regressors
from heapbayes.likelihood.structure import GroupPositions, Structure
from heapbayes.validate.types import Floats, Ints, Tensor

if TYPE_CHECKING:
    from heapbayes.compiled.routines import CFunction

_SCORES_AT_ONCE = 8192
_NO_VECTOR = np.zeros(0)
_NO_MATRIX = np.zeros((0, 0))
_NO_SLOPES = SparseJacobian.of(_NO_MATRIX)


class _Point(NamedTuple):
    """All that the compiled loop needs of one group's parameters."""

    variance: float
    edges: Floats
    """The summed baseline H."""
    probabilities: Floats
    """Of rounding."""


class _Slopes(NamedTuple):
    """How a `_Point` moves with the group's parameters."""

    baseline: BaselineSlopes
    of_probabilities: SparseJacobian
    kernel_curvature: Curvature | None


class _Sums(NamedTuple):
    """The arrays to which `sum_records` writes. It says what each holds."""

    by_record: Floats
    gradient: Floats = _NO_VECTOR
    by_probability: Floats = _NO_MATRIX
    scores: Floats = _NO_MATRIX
    mixed: Floats = _NO_MATRIX
    dense: Floats = _NO_MATRIX
    band: Floats = _NO_MATRIX


@dataclass(frozen=True, eq=False)
class WindowedLikelihood:
    """A weighted sum of log-probabilities over patterns. It never changes; variants are copies."""

    patterns: Patterns
    weights: Floats
    dispersion: float = 1.0
    """How many of its records are worth an independent one, where that meets a penalty."""
    restriction: Restriction = field(default_factory=Restriction)
    has_breslow_ties: bool = False
    """Whether it is the likelihood behind Cox regression with Breslow's ties (Johansen 1983).

    An exit then contributes h e^η · exp(−H e^η), with H summed through its period, in place of the
    difference of two survivals. Maximising over h gives Breslow's estimator and leaves Cox's
    partial likelihood. It is close to the exact one only where the hazards are small.
    """

    @property
    def structure(self) -> Structure:
        return self.patterns.structure

    @property
    def observations(self) -> Observations:
        return self.patterns.observations

    @property
    def x(self) -> Floats:
        return self.patterns.x

    @property
    def regressors(self) -> Regressors:
        return self.patterns.regressors

    @property
    def space(self) -> ParameterSpace:
        return self.structure.space

    @cached_property
    def by_group(self) -> tuple[GroupPositions, ...]:
        """Where each group finds its parameters. One that is tied is read from its leader."""
        tied = self.restriction.tied
        if not tied:
            return self.structure.by_group
        leader = np.arange(self.space.size)
        leader[list(tied)] = list(tied.values())
        return tuple(
            GroupPositions(leader[positions.baseline], leader[positions.kernel])
            for positions in self.structure.by_group
        )

    @cached_property
    def life_table(self) -> LifeTable:
        return LifeTable(
            structure=self.structure,
            by_group=self.by_group,
            totals=self.observations.totals(self.weights, self.structure.n_groups),
            restriction=self.restriction,
            can_be_infinite=not self.has_breslow_ties,
            entries=self._late_entries(),
        )

    def _late_entries(self) -> Floats | None:
        """The weight that enters late, by group and cell."""
        return None

    def reweighted(self, weights: Floats) -> Self:
        return replace(self, weights=np.array(weights, dtype=float))

    def restricted(self, restriction: Restriction) -> Self:
        return replace(self, restriction=restriction)

    def with_dispersion(self, dispersion: float) -> Self:
        return replace(self, dispersion=dispersion)

    def take(self, rows: Selection) -> Self:
        """Some of the patterns, without any restriction."""
        weights = np.array(self.weights[rows])
        patterns = self.patterns.take(rows)
        return type(self)(patterns, weights, has_breslow_ties=self.has_breslow_ties)

    def split(self, size: int) -> Iterator[tuple[slice, Self]]:
        for start in range(0, len(self.patterns), size):
            run = slice(start, start + size)
            yield run, self.take(run)

    def covariate_moments(self) -> Floats:
        x = self.x[: self.structure.n_slopes]
        return (x * self.weights) @ x.T

    def box(self) -> Box:
        return self.life_table.box

    def start(self) -> Floats:
        return self.life_table.start(0)

    def starts(self) -> list[Floats]:
        return self.life_table.starts()

    def feasible(self, theta: Floats) -> Floats:
        return self.life_table.feasible(theta)

    def limit_points(self, theta: Floats) -> Iterator[Floats]:
        return self.life_table.limit_points(theta)

    def _records(self, theta: Floats) -> tuple[Any, ...]:
        """The records as `sum_records` takes them."""
        regressors = self.regressors
        linear = theta[self.structure.linear]
        index = regressors.index(linear)
        odds = np.exp(regressors.shift(linear)) if regressors.has_shift else _NO_VECTOR
        return (
            self.patterns.cell,
            self.weights,
            regressors.x,
            regressors.count,
            regressors.codes,
            regressors.terms,
            index,
            np.exp(index),
            odds,
        )

    def _point(self, theta: Floats, positions: GroupPositions) -> _Point:
        latent = self.structure.latent
        probabilities = self.structure.kernel.values(np, theta[positions.kernel]).ravel()
        return _Point(
            variance=latent.variance(theta),
            edges=latent.edges(theta[positions.baseline]),
            probabilities=np.require(probabilities, float, ["C", "W"]),
        )

    def _slopes(self, theta: Floats, positions: GroupPositions) -> _Slopes:
        structure = self.structure
        of_probabilities, curvature = structure.kernel.sparse_derivatives(theta[positions.kernel])
        baseline = structure.latent.edge_slopes(theta[positions.baseline])
        return _Slopes(baseline, of_probabilities, curvature)

    @property
    def _link_code(self) -> int:
        return loglike.BRESLOW if self.has_breslow_ties else self.structure.link.code

    def _sum(
        self,
        wanted: int,
        run: slice,
        records: tuple[Any, ...],
        point: _Point,
        sums: _Sums,
        of_probabilities: SparseJacobian = _NO_SLOPES,
    ) -> float:
        return loglike.sum_records(
            wanted,
            self._link_code,
            run.start,
            run.stop,
            records,
            self.structure.windows.arrays,
            (*point, tuple(of_probabilities), self.patterns.widest),
            tuple(sums),
        )

    @np.errstate(all="ignore")
    def _sum_all_groups(self, wanted: int, theta: Floats, sums: _Sums) -> None:
        records = self._records(theta)
        for run, positions in zip(self.patterns.runs, self.by_group, strict=True):
            self._sum(wanted, run, records, self._point(theta, positions), sums)

    def _by_record(self, wanted: int, theta: Floats) -> Floats:
        sums = _Sums(by_record=np.empty((1, len(self.patterns))))
        self._sum_all_groups(wanted, theta, sums)
        return sums.by_record[0]

    def pointwise(self, theta: Floats) -> Floats:
        return self._by_record(VALUE, theta)

    def draw_places(self, theta: Floats, rng: np.random.Generator) -> Ints:
        """For each pattern, the place of a true value in its window, given its report."""
        with_uniforms = self.reweighted(rng.random(len(self.patterns)))
        return with_uniforms._by_record(DRAW, theta).astype(np.int64)  # noqa: SLF001

    def shares(self, theta: Floats) -> Floats:
        """By place of the windows, the weight that is truly there, given the reports."""
        by_place = np.zeros(self.structure.windows.indptr[-1])
        sums = _Sums(by_record=np.empty((1, len(self.patterns))), gradient=by_place)
        self._sum_all_groups(SHARES, theta, sums)
        return by_place

    def value(self, theta: Floats) -> float:
        # A record that a resample leaves out may be impossible.
        logs = np.where(self.weights > 0, self.pointwise(theta), 0.0)
        total = float(self.weights @ logs)
        return -np.inf if np.isnan(total) else total

    def inputs(self, theta: Tensor) -> Tensor:
        """All that the routine needs of theta, in one vector. It may be traced."""
        structure = self.structure
        pieces = [theta[structure.linear]]
        for positions in self.by_group:
            pieces.append(structure.link.values(np, theta[structure.link_parameters]))
            pieces.append(np.zeros(1))
            pieces.append(np.cumsum(structure.baseline.values(np, theta[positions.baseline])))
            pieces.append(structure.kernel.values(np, theta[positions.kernel]).ravel())
        return np.concatenate(pieces)

    @cached_property
    def cost(self) -> int:
        """Roughly, the numbers that one gradient touches."""
        n_places = self.structure.windows.width[self.patterns.cell].sum()
        return int(self.x.size + 6 * n_places)

    def signed(self) -> "WindowedLikelihood":
        """The same total as a plain sum over patterns, some of whose weights may be negative."""
        return self

    def routine(self) -> "CFunction":
        return self.signed().routine_with(Expansion.empty())

    def routine_with(self, expansion: Expansion) -> "CFunction":
        from heapbayes.likelihood.routine import routine_of

        windows = self.structure.windows
        n_groups = self.structure.n_groups
        n_edges = windows.n_true + 1
        inputs_of_a_group = 1 + n_edges + windows.coefficients.shape[1]
        n_inputs = self.regressors.size + n_groups * inputs_of_a_group
        return routine_of(
            self._link_code,
            windows,
            n_groups,
            n_inputs,
            self.observations.keys,
            self.weights,
            self.regressors,
            expansion,
        )

    def pointwise_at(self, inputs: Floats) -> Floats:
        from heapbayes.compiled.routines import POINTWISE

        routine = self.routine_with(Expansion.empty())
        return routine.each(POINTWISE, inputs, len(self.patterns))[1]

    @np.errstate(all="ignore")
    def value_and_gradient(self, routine: "CFunction", theta: Floats) -> tuple[float, Floats]:
        from heapbayes.compiled.routines import GRADIENT

        structure = self.structure
        pieces = [theta[structure.linear]]
        pieces += [np.hstack(self._point(theta, positions)) for positions in self.by_group]
        inputs = np.concatenate(pieces)
        (value,), (in_inputs,) = routine.each(GRADIENT, inputs[None], len(inputs))
        in_linear, *in_points = np.split(in_inputs, np.cumsum([*map(len, pieces[:-1])]))

        gradient = np.zeros(len(theta))
        gradient[structure.linear] = in_linear
        for positions, in_point in zip(self.by_group, in_points, strict=True):
            slopes = self._slopes(theta, positions)
            of_edges = slopes.baseline.of_edges
            in_variance, in_edges, in_probabilities = np.split(in_point, [1, 1 + len(of_edges)])
            gradient[structure.link_parameters] += in_variance[self._unused_places :]
            gradient[positions.baseline] += in_edges @ of_edges
            gradient[positions.kernel] += slopes.of_probabilities.weighted_sum(in_probabilities)
        return float(value), gradient

    @property
    def _unused_places(self) -> int:
        """`sum_records` always has a place for the variance; 1 if that is no parameter."""
        return 1 - len(self.structure.link_parameters)

    def scores(self, theta: Floats) -> Iterator[tuple[slice, Floats]]:
        structure = self.structure
        by_record = np.zeros((3, len(self.patterns)))
        with np.errstate(all="ignore"):
            records = self._records(theta)
        for group_run, positions in zip(self.patterns.runs, self.by_group, strict=True):
            with np.errstate(all="ignore"):
                point = self._point(theta, positions)
                slopes = self._slopes(theta, positions)
            of_edges = slopes.baseline.of_edges
            columns = np.r_[structure.link_parameters, positions.kernel, positions.baseline]
            for first in range(group_run.start, group_run.stop, _SCORES_AT_ONCE):
                run = slice(first, min(first + _SCORES_AT_ONCE, group_run.stop))
                sums = _Sums(
                    by_record=by_record,
                    gradient=np.zeros(1 + len(positions.kernel) + len(of_edges)),
                    by_probability=np.zeros((2, len(point.probabilities))),
                    scores=np.zeros((run.stop - first, self._unused_places + len(columns))),
                    band=of_edges,
                )
                self._sum(SCORES, run, records, point, sums, slopes.of_probabilities)
                rows = np.zeros((run.stop - first, len(theta)))
                rows[:, columns] = sums.scores[:, self._unused_places :]
                in_index, in_shift = by_record[1:, run]
                rows[:, structure.linear] = self.regressors.scores(run, in_index, in_shift)
                yield run, rows

    def _group_hessian(self, sums: _Sums, slopes: _Slopes) -> Floats:
        """In the order: both predictors, the variance, the rounding, and then the baseline."""
        of_edges = slopes.baseline.of_edges
        n_linear = self.regressors.size
        # The loop differentiates in the variance and the rounding directly, but the baseline only
        # through the edges.
        n_direct = len(sums.dense)
        linear = slice(0, n_linear)
        direct = slice(n_linear, n_linear + n_direct)
        kernel = slice(n_linear + 1, n_linear + n_direct)
        baseline = slice(n_linear + n_direct, None)

        size = n_linear + n_direct + of_edges.shape[1]
        upper = np.zeros((size, size))
        upper[linear, direct] = sums.mixed[:n_direct].T
        upper[direct, direct] = sums.dense[:, :n_direct]
        upper[linear, baseline] = sums.mixed[n_direct:].T @ of_edges
        upper[direct, baseline] = sums.dense[:, n_direct:] @ of_edges
        hessian = upper + upper.T
        hessian.flat[:: size + 1] /= 2
        hessian[baseline, baseline] = of_edges.T @ loglike.band_times(sums.band, of_edges)

        # Where H or the probabilities are not linear in the parameters, their own curvature adds.
        if slopes.baseline.curvature is not None:
            in_later_edges = np.cumsum(sums.gradient[:n_direct:-1])[::-1]
            hessian[baseline, baseline] += slopes.baseline.curvature(in_later_edges)
        if slopes.kernel_curvature is not None:
            hessian[kernel, kernel] += slopes.kernel_curvature(sums.by_probability[0])
        if self.regressors.has_shift:
            weighted = slopes.of_probabilities.matrix(sums.by_probability[1])
            hessian[kernel, kernel] += (weighted.T @ slopes.of_probabilities.matrix()).toarray()
        return hessian

    @np.errstate(all="ignore")
    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        structure = self.structure
        regressors = self.regressors
        records = self._records(theta)
        by_record = np.zeros((6, len(self.patterns)))
        value = 0.0
        gradient = np.zeros(len(theta))
        hessian = np.zeros((len(theta), len(theta)))
        for run, positions in zip(self.patterns.runs, self.by_group, strict=True):
            point = self._point(theta, positions)
            slopes = self._slopes(theta, positions)
            n_direct = 1 + len(positions.kernel)
            n_coordinates = n_direct + len(point.edges)
            sums = _Sums(
                by_record=by_record,
                gradient=np.zeros(n_coordinates),
                by_probability=np.zeros((2, len(point.probabilities))),
                mixed=np.zeros((n_coordinates, regressors.size)),
                dense=np.zeros((n_direct, n_coordinates)),
                band=np.zeros((len(point.edges), self.patterns.widest)),
            )
            value += self._sum(HESSIAN, run, records, point, sums, slopes.of_probabilities)

            in_probabilities = sums.by_probability[0]
            gradient[structure.link_parameters] += sums.gradient[self._unused_places : 1]
            gradient[positions.kernel] += slopes.of_probabilities.weighted_sum(in_probabilities)
            gradient[positions.baseline] += sums.gradient[n_direct:] @ slopes.baseline.of_edges

            in_theta = np.concatenate(
                [structure.linear, structure.link_parameters, positions.kernel, positions.baseline]
            )
            in_group = np.arange(len(in_theta))
            in_group[regressors.size :] += self._unused_places
            group_hessian = self._group_hessian(sums, slopes)
            hessian[in_theta[:, None], in_theta] += group_hessian[in_group[:, None], in_group]
        linear = structure.linear
        if len(linear):
            _, in_index, in_shift, index_index, index_shift, shift_shift = by_record
            gradient[linear] = regressors.gradient(in_index, in_shift, self.weights)
            curvature = regressors.hessian(index_index, index_shift, shift_shift)
            hessian[linear[:, None], linear] = curvature
        return value, gradient, hessian
