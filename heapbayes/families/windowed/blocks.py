"""The arithmetic of the likelihood, on one block of records at a time.

A record has probability P = Σ_j K_j · mass_j over the places j of its window. Records are
sorted by cell, so a block touches a short run of the cumulative baseline H. Derivatives are
taken in that run (the block's "edges") and only then carried to the parameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from heapbayes.core.types import Floats, Ints, Mask
from heapbayes.families.windowed.laws import Law, Pieces
from heapbayes.heaping.windows import Weights, Windows

# Blocks fit the processor's cache, and their memory does not grow with the data.
_MAX_RECORDS = 8192
_MAX_EDGES = 64
_OWN_BLOCK = 2048
_MAX_PADDING = 4000
_DENSE_BELOW = 2000


@dataclass(slots=True)
class Point:
    """One arm's parameters, in the form that blocks use."""

    slopes: Floats
    variance: float
    cumulative: Floats
    closed: int | None
    """The first edge after an infinite baseline."""
    kernel: Weights


class _Summing:
    """Stands on the right of @ for a matrix with a single 1 in each row, at `targets`."""

    __array_ufunc__ = None  # makes NumPy hand the product to __rmatmul__

    def __init__(self, targets: Ints, size: int) -> None:
        self.targets, self.size = targets, size

    def __rmatmul__(self, rows: Floats) -> Floats:
        sums = [np.bincount(self.targets, row, self.size) for row in np.atleast_2d(rows)]
        return np.reshape(sums, (*rows.shape[:-1], self.size)).astype(float)


class Block:
    def __init__(self, windows: Windows, arm: int, cells: Ints, sizes: Ints, start: int) -> None:
        self.arm, self.cells, self.sizes = arm, cells, sizes
        consecutive = cells[-1] - cells[0] == len(cells) - 1
        self._columns = slice(cells[0], cells[-1] + 1) if consecutive else cells
        self.count = int(sizes.sum())
        self.run = slice(start, start + self.count)
        self.width = int(windows.width[cells].max())
        self.true = windows.true[: self.width, cells]
        self.edges = slice(int(self.true.min()), int(self.true.max()) + 1)
        self.ended: Mask = self.spread(windows.ended[cells])

    def spread[A: np.ndarray](self, by_cell: A) -> A:
        """From one column a cell to one a record; a lone cell is left to broadcast."""
        return by_cell if len(self.cells) == 1 else by_cell.repeat(self.sizes, axis=-1)  # type: ignore[return-value]

    def take(self, by_window: Floats) -> Floats:
        return by_window[..., : self.width, self._columns]

    @cached_property
    def layout(self) -> tuple[Ints, Ints, Any]:
        """Where each place goes among rows of edges; each cell's first record; places to edges."""
        local = self.true - self.edges.start
        scatter = self.spread(local * self.count) + np.arange(self.count)
        shape = local.size, self.edges.stop - self.edges.start
        to_edges: Any
        if local.size < _DENSE_BELOW:
            to_edges = np.eye(shape[1])[local.ravel()]
        else:
            to_edges = _Summing(local.ravel(), shape[1])
        return scatter, np.cumsum(self.sizes) - self.sizes, to_edges

    def exposure(self, point: Point, x: Floats) -> tuple[Floats, Floats, Mask | None]:
        risk = np.exp(point.slopes @ x)
        gone = None if point.closed is None else self.spread(self.true >= point.closed)
        return risk, self.spread(point.cumulative[self.true]) * risk, gone

    def terms(self, law: Law, point: Point, x: Floats) -> tuple[Floats | float, Floats]:
        """The log of a scale, and P(report and true value) at each place over that scale."""
        _, u, gone = self.exposure(point, x)
        log_scale, mass = law.mass(u, point.variance, gone, self.ended)
        return log_scale, self.spread(self.take(point.kernel.value)) * mass

    def log_probability(self, law: Law, point: Point, x: Floats) -> Floats:
        log_scale, terms = self.terms(law, point, x)
        return log_scale + np.log(terms.sum(axis=0))

    def expand(self, law: Law, point: Point, x: Floats, weights: Floats) -> "Expansion":
        risk, u, gone = self.exposure(point, x)
        pieces = law.pieces(u, point.variance, gone, self.ended)
        return Expansion(self, point.kernel, pieces, x, weights, risk, u)


def by_edge(weights: Floats) -> Floats:
    """Σ K_j (S_j − S_{j+1}) = Σ c_j S_j, with c the differences of K."""
    change = weights.copy()
    change[..., 1:, :] -= weights[..., :-1, :]
    return change


class Expansion:
    """A block's derivatives in its own coordinates: slopes, frailty, rounding, then edges."""

    def __init__(
        self,
        block: Block,
        kernel: Weights,
        pieces: Pieces,
        x: Floats,
        weights: Floats,
        risk: Floats,
        u: Floats,
    ) -> None:
        self.block, self.kernel, self.pieces = block, kernel, pieces
        self.x, self.weights, self.risk, self.u = x, weights, risk, u
        by_cell = block.take(kernel.value)
        total = (block.spread(by_cell) * pieces.mass).sum(axis=0)
        if not weights.all():
            # A record left out of a resample may be impossible at its estimate.
            total[(weights == 0) & ~(total > 1e-150)] = 1.0
        self.value = float(weights @ (pieces.log_scale + np.log(total)))
        self.inverse, self.mass = 1 / total, pieces.mass
        self.change = by_edge(by_cell)
        self.relative = block.spread(self.change) * self.inverse

        self.frailty = len(x)
        first = self.frailty + (pieces.dv is not None)
        self.rounding = slice(first, first + len(kernel.first))
        self.edges = slice(self.rounding.stop, None)
        self.d_kernel = block.take(kernel.first)

        self.in_u = self.relative * pieces.du
        self.in_index = (self.in_u * u).sum(axis=0)
        self.scores = self._rows(self.in_index, self.in_u, pieces.dv, self.d_kernel, pieces.mass)

    def _rows(
        self, in_index: Floats, in_u: Floats, in_v: Floats | None, d_kernel: Floats, partner: Floats
    ) -> Floats:
        """One row for each coordinate and one column for each record."""
        block = self.block
        rows = np.zeros((self.edges.start + block.edges.stop - block.edges.start, block.count))
        np.multiply(self.x, in_index, out=rows[: self.frailty])
        if in_v is not None:
            rows[self.frailty] = (self.relative * in_v).sum(axis=0)
        if len(block.cells) == 1:
            rows[self.rounding] = d_kernel[..., 0] @ partner * self.inverse
            rows[self.edges] = in_u * self.risk
            return rows
        if len(d_kernel):
            rows[self.rounding] = (block.spread(d_kernel) * partner).sum(axis=1) * self.inverse
        rows[self.edges].reshape(-1)[block.layout[0]] = in_u * self.risk
        return rows

    def gradient_and_hessian(self) -> tuple[Floats, Floats]:
        """The Hessian is Σ w (P″/P − s s′), with s the score, less the kernel's own curvature."""
        pieces, u, risk, frailty = self.pieces, self.u, self.risk, self.frailty
        weighted = self.scores * self.weights
        hessian = -(weighted @ self.scores.T)
        half = np.zeros_like(hessian)  # added together with its transpose
        d_change = by_edge(self.d_kernel)
        if frailty:
            mixed = self.relative * pieces.duu * u + self.in_u
            in_v = None if pieces.duv is None else pieces.duv * u
            with_index = self._rows(
                0.5 * (mixed * u).sum(axis=0), mixed, in_v, d_change, pieces.du * u
            )
            half[:frailty] = (self.x * self.weights) @ with_index.T

        # The remaining terms hold no covariate, so they can be summed by cell first.
        _, starts, to_edges = self.block.layout
        share = self.weights * self.inverse
        exposed = share * risk

        def by_cell(values: Floats) -> Floats:
            return np.add.reduceat(values, starts, axis=1)

        diagonal = (self.change * by_cell(pieces.duu * (exposed * risk))).ravel() @ to_edges
        half[self.edges, self.edges] = np.diag(0.5 * diagonal)
        flat_change = d_change.reshape(len(d_change), self.change.size)
        if len(d_change):
            half[self.rounding, self.edges] = (
                flat_change * by_cell(pieces.du * exposed).ravel()
            ) @ to_edges
        if pieces.dv is not None and pieces.duv is not None and pieces.dvv is not None:
            cross = self.change * by_cell(pieces.duv * exposed)
            half[frailty, self.edges] = cross.ravel() @ to_edges
            half[frailty, frailty] = 0.5 * (self.relative * pieces.dvv).sum(axis=0) @ self.weights
            half[frailty, self.rounding] = flat_change @ by_cell(pieces.dv * share).ravel()
        return weighted.sum(axis=1), hessian + half + half.T

    def in_weights(self) -> Floats:
        """The derivative in the window's weights, by place and cell."""
        return np.add.reduceat(self.mass * (self.weights * self.inverse), self.block.layout[1], 1)


def make_blocks(windows: Windows, keys: Ints) -> Iterator[Block]:
    """Cut patterns, sorted by key = arm · (number of cells) + cell, into blocks."""
    opening = np.flatnonzero(np.diff(keys, prepend=-1))
    arms, cells = np.divmod(keys[opening], len(windows.first))
    sizes = np.diff(opening, append=len(keys))
    listed = list(zip(arms.tolist(), windows.first[cells].tolist(), sizes.tolist(), strict=True))
    widths = windows.width[cells].tolist()
    i = 0
    while i < len(listed):
        arm, edge, count = listed[i]
        j, width = i + 1, widths[i]
        while count < _OWN_BLOCK and j < len(listed):
            next_arm, next_edge, size = listed[j]
            if next_arm != arm or size >= _OWN_BLOCK or abs(next_edge - edge) > _MAX_EDGES:
                break
            if widths[j] > width and (widths[j] - widths[i]) * count > _MAX_PADDING:
                break
            count, j, width = count + size, j + 1, max(width, widths[j])
        if j > i + 1:
            yield Block(windows, arm, cells[i:j], sizes[i:j], int(opening[i]))
        else:
            for done in range(0, count, _MAX_RECORDS):
                size = np.array([min(_MAX_RECORDS, count - done)])
                yield Block(windows, arm, cells[i:j], size, int(opening[i]) + done)
        i = j
