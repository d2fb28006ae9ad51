"""Reverse-mode derivatives of a small NumPy function, at compiled speed and with no compiling.

This is how priors, baselines and kernels reach the sampler, whoever wrote them. `tracing.py`
records the function's scalar operations. This module drops those that nothing needs and lays the
rest out as operations on whole arrays, which the two fixed loops of `replay.py` then run.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from heapbayes.compiled.replay import (
    ADD,
    FIRST_INPUT,
    GIVEN,
    LINEAR,
    MATRIX,
    MULTIPLY,
    Steps,
    backwards,
    forwards,
)
from heapbayes.compiled.tracing import Nodes, trace
from heapbayes.validate.types import Floats, Ints, Mask

_TERMS_PER_NODE = 3
"""So many terms of a linear node cost about as much as another node."""
_FEWEST_MATRIX_TERMS = 150
"""With fewer, calling BLAS costs more than it saves."""
_ENTRIES_PER_TERM = 5
"""So many entries of a matrix, zeros included, cost about as much as one term taken singly."""


def _with_factors_in_terms(nodes: Nodes, n_inputs: int) -> Nodes:
    """Let a term that names a node times a constant name the node, and take the constant in."""
    is_constant = nodes.operation == GIVEN
    is_constant[FIRST_INPUT : FIRST_INPUT + n_inputs] = False
    products = np.flatnonzero(nodes.operation == MULTIPLY)
    source = np.arange(len(is_constant))
    factor = np.ones(len(is_constant))
    for constants, others in ((nodes.left, nodes.right), (nodes.right, nodes.left)):
        scaled = products[is_constant[constants[products]]]
        source[scaled] = others[scaled]
        factor[scaled] = nodes.constant[constants[scaled]]

    term_nodes = nodes.term_nodes
    term_numbers = nodes.term_numbers
    while (source[term_nodes] != term_nodes).any():
        term_numbers = term_numbers * factor[term_nodes]
        term_nodes = source[term_nodes]
    return nodes._replace(term_nodes=term_nodes, term_numbers=term_numbers)


def _batches(nodes: Nodes, among: Ints) -> list[Ints]:
    """Some nodes, split by the call that made them."""
    if len(among) == 0:
        return []
    return np.split(among, np.flatnonzero(np.diff(nodes.batch[among])) + 1)


def _terms_of(nodes: Nodes, linear: Ints) -> tuple[Ints, Ints]:
    """The positions of these linear nodes' terms, and how many each has."""
    counts = nodes.right[linear] - nodes.left[linear]
    earlier = np.cumsum(counts) - counts
    return np.arange(counts.sum()) + (nodes.left[linear] - earlier).repeat(counts), counts


def _is_needed(nodes: Nodes, outputs: Ints, n_inputs: int) -> Mask:
    """The nodes on which an output depends, and the inputs."""
    is_needed = np.zeros(len(nodes.operation), dtype=bool)
    is_needed[: FIRST_INPUT + n_inputs] = True
    is_needed[outputs] = True
    for batch in reversed(_batches(nodes, np.flatnonzero(nodes.operation != GIVEN))):
        needed = batch[is_needed[batch]]
        if nodes.operation[batch[0]] == LINEAR:
            terms, _ = _terms_of(nodes, needed)
            is_needed[nodes.term_nodes[terms]] = True
        else:
            is_needed[nodes.left[needed]] = True
            is_needed[nodes.right[needed]] = True
    return is_needed


class _Layout:
    """The steps of a tape, to which one batch of nodes is added after another."""

    def __init__(self, nodes: Nodes, is_needed: Mask) -> None:
        self._nodes = nodes
        given = np.flatnonzero(is_needed & (nodes.operation == GIVEN))
        computed = np.flatnonzero(is_needed & (nodes.operation != GIVEN))
        size = len(given) + len(computed)
        self.position = np.zeros(len(is_needed), dtype=np.int64)
        """Where each needed node lies on the tape."""
        self.position[np.concatenate([given, computed])] = np.arange(size)

        self._given = nodes.constant[given]
        self._operations: list[int] = []
        self._run_starts: list[int] = []
        self._left = np.zeros(size, dtype=np.uint32)
        self._right = np.zeros(size, dtype=np.uint32)
        self._n_terms = 0
        self._term_nodes: list[Ints] = [np.zeros(0, dtype=np.int64)]
        self._term_numbers: list[Floats] = [np.zeros(0)]
        for batch in _batches(nodes, computed):
            if nodes.operation[batch[0]] == LINEAR:
                self._add_linear(batch)
            else:
                self._add_elementwise(batch)

    def _start_run(self, operation: int, batch: Ints) -> None:
        self._operations.append(operation)
        self._run_starts.append(self.position[batch[0]])

    def _add_elementwise(self, batch: Ints) -> None:
        at = self.position[batch]
        self._left[at] = self.position[self._nodes.left[batch]]
        self._right[at] = self.position[self._nodes.right[batch]]
        operation = self._nodes.operation[batch[0]]
        # A cumulative sum or product comes one node at a time, and makes a single run.
        continues_run = operation in (ADD, MULTIPLY) and self._operations[-1:] == [operation]
        if not continues_run:
            self._start_run(operation, batch)

    def _add_linear(self, batch: Ints) -> None:
        terms, counts = _terms_of(self._nodes, batch)
        sources = self.position[self._nodes.term_nodes[terms]]
        numbers = self._nodes.term_numbers[terms]
        distinct, columns = np.unique(sources, return_inverse=True)
        is_dense = len(batch) * len(distinct) <= _ENTRIES_PER_TERM * len(terms)
        if is_dense and len(terms) >= _FEWEST_MATRIX_TERMS:
            matrix = np.zeros((len(batch), len(distinct)))
            np.add.at(matrix, (np.arange(len(batch)).repeat(counts), columns), numbers)
            sources = np.tile(distinct, len(batch))
            numbers = matrix.ravel()
            counts = np.full(len(batch), len(distinct))
            self._start_run(MATRIX, batch)
        else:
            self._start_run(LINEAR, batch)

        at = self.position[batch]
        ends = self._n_terms + np.cumsum(counts)
        self._left[at] = ends - counts
        self._right[at] = ends
        self._n_terms += len(sources)
        self._term_nodes.append(sources)
        self._term_numbers.append(numbers)

    def steps(self) -> Steps:
        return Steps(
            given=self._given,
            operation=np.array(self._operations, dtype=np.uint8),
            run_indptr=np.array([*self._run_starts, len(self._left)], dtype=np.uint32),
            left=self._left,
            right=self._right,
            term_nodes=np.concatenate(self._term_nodes).astype(np.uint32),
            term_numbers=np.concatenate(self._term_numbers),
        )


class Tape:
    """A recorded function from a vector of `size` numbers to another vector."""

    def __init__(self, function: Callable[[Any], Any], size: int) -> None:
        nodes, outputs = trace(function, size)
        self.length = len(nodes.operation) + len(nodes.term_nodes) // _TERMS_PER_NODE
        """The size of the function, in scalar operations."""
        nodes = _with_factors_in_terms(nodes, size)
        layout = _Layout(nodes, _is_needed(nodes, outputs, size))
        self.steps = layout.steps()
        self.outputs = layout.position[outputs]
        self._inputs = slice(FIRST_INPUT, FIRST_INPUT + size)

    def __call__(self, point: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
        """The outputs, and the map from a gradient in them to the gradient in the point."""
        values = forwards(self.steps, np.array(point, dtype=float))

        def pull_back(gradient: Floats) -> Floats:
            return backwards(self.steps, values, self.outputs, gradient)[self._inputs]

        return values[self.outputs], pull_back

    def of_rows(self, points: Floats) -> Floats:
        """The outputs for each row of `points`."""
        points = np.require(points, float, ["C", "W"])
        return np.array([forwards(self.steps, point)[self.outputs] for point in points])
