"""A stand-in for a large likelihood near one point, at a cost that does not grow with N.

It only proposes. The sampler corrects its draws by the exact likelihood, and a profile interval
ends on the exact value and gradient.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from heapbayes.core.parameters import ParameterSpace
from heapbayes.core.protocol import Box
from heapbayes.likelihood.expansion import (
    MOST_NODES,
    CellMoments,
    Expansion,
    count_of_powers,
    powers_of,
    to_coefficients,
)
from heapbayes.likelihood.observations import Observations
from heapbayes.likelihood.patterns import Patterns
from heapbayes.likelihood.windowed import WindowedLikelihood
from heapbayes.validate.types import Floats, Ints, Tensor

if TYPE_CHECKING:
    from heapbayes.compiled.routines import CFunction

_FEWEST_NODES = 3
_SPARE_NODES = 3
"""A series counts as converged only if so many further terms were seen to be negligible."""
_SHAKY = 0.2
"""A record whose index has a larger standard error stays exact: an outlier, or a rare level."""
_ERROR = 0.005
"""What interpolation may add to the standard deviation of the log importance weights."""
_PROBES = 12
_SAVING = 2.0
"""A surrogate must be so many times cheaper to be worth its correction."""
_LEAST_COST = 20_000
"""Below it the exact likelihood is sampled in a few seconds."""
_MOST_SLOPES = 100


@dataclass(frozen=True)
class Surrogate:
    exact: WindowedLikelihood
    kept: WindowedLikelihood
    """The patterns that stay as they are."""
    expansion: Expansion

    @property
    def cost(self) -> int:
        return self.kept.cost + self._nodes.cost + self.expansion.moments.size // 2

    def inputs(self, theta: Tensor) -> Tensor:
        return self.exact.inputs(theta)

    def routine(self) -> "CFunction":
        return self.kept.routine_with(self.expansion)

    def distance(self, theta: Floats) -> Floats:
        return self.expansion.distance(theta)

    @cached_property
    def _nodes(self) -> WindowedLikelihood:
        return _pseudo_records(self.kept, self.expansion.keys, self.expansion.index)

    @property
    def space(self) -> ParameterSpace:
        return self.exact.space

    def box(self) -> Box:
        return self.exact.box()

    def starts(self) -> list[Floats]:
        return self.exact.starts()

    def feasible(self, theta: Floats) -> Floats:
        return self.exact.feasible(theta)

    @np.errstate(all="ignore")
    def value(self, theta: Floats) -> float:
        own, slopes = self.expansion, len(self.expansion.centre)
        weights = powers_of(theta[:slopes] - own.centre) @ own.moments
        total = weights @ self._nodes.pointwise(_on_index(theta, slopes))
        total += self.kept.weights @ self.kept.pointwise(theta)
        return float(total) if own.distance(theta) < 1 and np.isfinite(total) else -np.inf

    @np.errstate(all="ignore")
    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        own, slopes = self.expansion, len(self.expansion.centre)
        gap, point = theta[:slopes] - own.centre, _on_index(theta, slopes)
        nodes = self._nodes.reweighted(powers_of(gap) @ own.moments)
        value, gradient, hessian = nodes.derivatives(point)
        logs, in_slopes = nodes.pointwise(point), own.moments[1 : 1 + slopes] + gap @ self._bends
        mixed = sum(in_slopes[:, run] @ rows for run, rows in nodes.scores(point))
        hessian[:slopes], hessian[:, :slopes] = mixed, np.transpose(mixed)
        gradient[:slopes], hessian[:slopes, :slopes] = in_slopes @ logs, self._bends @ logs
        if len(self.kept.patterns):
            kept = self.kept.derivatives(theta)
            value, gradient, hessian = value + kept[0], gradient + kept[1], hessian + kept[2]
        return (
            value if own.distance(theta) < 1 and np.isfinite(value) else -np.inf,
            gradient,
            hessian,
        )

    @cached_property
    def _bends(self) -> Floats:
        """The weights' second derivatives, as slopes by slopes by nodes."""
        own, slopes = self.expansion, len(self.expansion.centre)
        upper = np.zeros((slopes, slopes, len(own.keys)))
        upper[np.triu_indices(slopes)] = own.moments[1 + slopes :]
        return upper + upper.transpose(1, 0, 2)


def _pseudo_records(like: WindowedLikelihood, keys: Ints, index: Floats) -> WindowedLikelihood:
    """They have their index as their first covariate."""
    x = np.eye(len(like.x), 1) * index
    cells = like.observations.cells
    group, cell = np.divmod(keys, len(cells))
    patterns = Patterns(like.structure, Observations(cells, cell, group), x)
    return WindowedLikelihood(patterns, np.ones(len(keys)), has_breslow_ties=like.has_breslow_ties)


def _on_index(theta: Floats, slopes: int) -> Floats:
    return np.concatenate([[1.0], np.zeros(slopes - 1), theta[slopes:]])


@np.errstate(invalid="ignore")
def _probes(theta: Floats, covariance: Floats, bounds: Floats) -> Floats:
    """Plausible points, none of them on a bound where z is not."""
    sizes, directions = np.linalg.eigh(covariance)
    scores = np.random.default_rng(0).normal(size=(_PROBES, len(theta)))
    moved = theta + (scores * np.sqrt(np.maximum(sizes, 0))) @ directions.T
    return np.where(np.isfinite(theta), np.clip(moved, *(theta + 0.7 * (bounds - theta))), theta)


@np.errstate(invalid="ignore")
def _nodes_needed(
    like: WindowedLikelihood, cells: dict[int, CellMoments], probes: Floats, centre: Floats
) -> Ints:
    """For each cell, the terms of its series that vary noticeably between the probes."""
    index = np.concatenate([one.nodes(MOST_NODES) for one in cells.values()])
    nodes = _pseudo_records(like, np.repeat(list(cells), MOST_NODES), index)
    logs = np.array([nodes.pointwise(_on_index(theta, len(centre))) for theta in probes])
    series = logs.reshape(len(probes), len(cells), -1) @ to_coefficients(MOST_NODES).T
    powers = powers_of((probes[:, : len(centre)] - centre).T).T
    terms = series * np.stack([powers @ one.sums for one in cells.values()], axis=1)
    left_out = np.cumsum(terms[..., ::-1], axis=-1).std(axis=0)
    matters = ~(np.maximum.accumulate(left_out, axis=1) < _ERROR / np.sqrt(len(cells)))
    return np.maximum(matters.sum(axis=1), _FEWEST_NODES)


def may_have_surrogate(likelihood: WindowedLikelihood) -> bool:
    """Varying intercepts and covariates of the rounding bring more than one index."""
    slopes, cells = likelihood.structure.n_slopes, len(np.unique(likelihood.observations.keys))
    least = cells * _FEWEST_NODES * (count_of_powers(slopes) // 2 + 12)
    is_costly = likelihood.cost > max(_SAVING * least, _LEAST_COST)
    return is_costly and 0 < slopes == len(likelihood.x) <= _MOST_SLOPES


def surrogate_of(exact: WindowedLikelihood, theta: Floats, covariance: Floats) -> Surrogate | None:
    """About z, for parameters that vary by `covariance`. None if it would save too little."""
    whole, slopes = exact.signed(), exact.structure.n_slopes
    centre, spread = theta[:slopes], covariance[:slopes, :slopes]
    if not (np.isfinite(covariance).all() and np.isfinite(centre).all()):
        return None
    is_expanded = np.einsum("ai,ai->i", spread @ whole.x, whole.x) < _SHAKY**2
    keys, opening = np.unique(whole.observations.keys, return_index=True)
    runs = dict(zip(keys.tolist(), map(slice, opening, [*opening[1:], None]), strict=True))
    cells = {
        key: CellMoments.of(whole.x[:, run].compress(own, 1), whole.weights[run][own], centre)
        for key, run in runs.items()
        if (own := is_expanded[run]).sum() > 2 * _FEWEST_NODES
    }
    if not cells:
        return None
    needed = _nodes_needed(whole, cells, _probes(theta, covariance, exact.space.bounds), centre)
    counts = {
        key: count
        for key, count in zip(cells, needed.tolist(), strict=True)
        if count <= min(MOST_NODES - _SPARE_NODES, is_expanded[runs[key]].sum() - 1)
    }
    if not counts:
        return None
    is_expanded &= np.isin(whole.observations.keys, list(counts))
    radius = 3 * (np.sqrt(slopes) + 4)  # three times as far as a normal's draws ever go
    expansion = Expansion(
        np.repeat(list(counts), list(counts.values())),
        np.concatenate([cells[key].nodes(count) for key, count in counts.items()]),
        np.hstack([cells[key].on_nodes(count) for key, count in counts.items()]),
        centre,
        np.linalg.pinv(spread, hermitian=True) / radius**2,
    )
    found = Surrogate(exact, whole.take(np.flatnonzero(~is_expanded)), expansion)
    return found if _SAVING * found.cost < exact.cost else None
