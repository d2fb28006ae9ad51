"""The likelihood behind Cox regression with Breslow's ties (Johansen 1983).

An exit in a month contributes h e^η · exp(−H e^η), with H summed through that month, in place of
the difference of two survivals. Maximising over h gives Breslow's estimator and leaves Cox's
partial likelihood. It is close to the exact one only where monthly hazards are small.
"""

import numpy as np

from heapbayes.core.types import Floats
from heapbayes.families.windowed.blocks import Block, Expansion, Point
from heapbayes.families.windowed.likelihood import WindowedLikelihood


def _previous(values: Floats) -> Floats:
    return np.concatenate([np.zeros_like(values[..., :1, :]), values[..., :-1, :]], axis=-2)


def _next(values: Floats) -> Floats:
    return np.concatenate([values[..., 1:, :], np.zeros_like(values[..., :1, :])], axis=-2)


class _Terms:
    """P is linear in the window's weights K, so the same terms serve K and its derivatives."""

    def __init__(self, block: Block, point: Point, x: Floats) -> None:
        self.block = block
        self.risk, self.u, _ = block.exposure(point, x)
        self.alive, self.gap = np.exp(self.u[0] - self.u), self.u - _previous(self.u)

    def of(self, by_window: Floats) -> tuple[Floats, Floats]:
        """P's term at each edge, and that term's slope through the hazard before the edge."""
        weights = self.block.spread(self.block.take(by_window))
        lead = self.block.ended * _previous(weights) * self.alive
        change = (weights - _previous(weights)) * self.alive
        return np.where(self.block.ended, lead * self.gap, change), lead


class _BreslowExpansion(Expansion):
    def __init__(self, block: Block, point: Point, x: Floats, weights: Floats) -> None:
        self.block, self.kernel, self.x, self.weights = block, point.kernel, x, weights
        self.terms = terms = _Terms(block, point, x)
        self.own, self.lead = terms.of(point.kernel.value)
        total = self.own.sum(axis=0)
        total[(weights == 0) & ~(total > 1e-150)] = 1.0
        self.value, self.inverse = float(weights @ (np.log(total) - terms.u[0])), 1 / total
        alive = terms.alive
        self.mass = np.where(block.ended, _next(terms.gap * alive), alive - _next(alive))
        self.rounding = slice(len(x), len(x) + len(point.kernel.first))
        self.edges = slice(self.rounding.stop, None)
        self.in_u = self.lead - _next(self.lead) - self.own
        moved, lead = terms.of(point.kernel.first)
        self.moved_in_u = lead - _next(lead) - moved
        self.scores = self._stack((self.in_u * terms.u).sum(axis=0), moved.sum(axis=1), self.in_u)

    def _on_edges(self, in_u: Floats) -> Floats:
        block = self.block
        rows = np.zeros((block.edges.stop - block.edges.start, block.count))
        rows.reshape(-1)[block.layout[0]] = in_u * self.terms.risk
        return rows

    def _stack(self, in_index: Floats, in_rounding: Floats, in_u: Floats) -> Floats:
        return np.vstack([self.x * in_index, in_rounding, self._on_edges(in_u)]) * self.inverse

    def gradient_and_hessian(self) -> tuple[Floats, Floats]:
        u, risk, share = self.terms.u, self.terms.risk, self.weights * self.inverse
        weighted = self.scores * self.weights
        half = np.zeros((len(weighted), len(weighted)))  # added together with its transpose
        diagonal = self.own - 2 * self.lead
        mixed = diagonal * u + self.lead * _previous(u) + _next(self.lead * u) + self.in_u
        with_index = self._stack((mixed * u).sum(0) / 2, (self.moved_in_u * u).sum(axis=1), mixed)
        half[: len(self.x)] = (self.x * self.weights) @ with_index.T
        along, beside = (self._on_edges(part) @ (share * risk) for part in (diagonal, self.lead))
        half[self.edges, self.edges] = np.diag(along / 2) + np.diag(beside[1:], -1)
        for row, in_u in zip(half[self.rounding], self.moved_in_u, strict=True):
            row[self.edges] = self._on_edges(in_u) @ share
        return weighted.sum(axis=1), half + half.T - weighted @ self.scores.T


class BreslowLikelihood(WindowedLikelihood):
    can_be_infinite = False

    def _expand(self, block: Block, point: Point, x: Floats, weights: Floats) -> Expansion:
        return _BreslowExpansion(block, point, x, weights)

    def _log_probability(self, block: Block, point: Point, x: Floats) -> Floats:
        terms = _Terms(block, point, x)
        return np.log(terms.of(point.kernel.value)[0].sum(axis=0)) - terms.u[0]
