"""A windowed likelihood as a C function: from its inputs to `sum_records`, and back.

The inputs are the coefficients of the linear predictors, and then for each arm the frailty's
variance, the cumulative baseline at each edge, and the probabilities of rounding.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import carray, njit

from heapbayes.compiled.routines import (
    GRADIENT,
    LIKELIHOOD,
    POINTWISE,
    CFunction,
    add_multiple,
    c_function,
    dot,
    exponentiate,
    unpack,
)
from heapbayes.compiled.slots import BoolVector, FloatMatrix, FloatVector, IntMatrix, IntVector
from heapbayes.likelihood import loglike
from heapbayes.likelihood.expansion import Expansion
from heapbayes.likelihood.regressors import Regressors
from heapbayes.parts.windows import Windows
from heapbayes.validate.types import Floats, Ints

_BLOCK = 1024
"""Records whose working arrays fit in the processor's fastest memory."""
_OUTCOME, _ROUNDING = range(2)
"""The two linear predictors, as rows of the working arrays."""
_LOG_PROBABILITY, _IN_INDEX, _IN_SHIFT = range(3)
"""The rows that `sum_records` writes for each record: its value, and that value's derivatives."""

_sum_records = loglike.sum_records.dispatcher
_inlined = njit(inline="always")
"""Or the compiler would optimise all of `sum_records` again for each function above it."""


class _WindowArrays(NamedTuple):
    """`Windows.arrays`, in its order."""

    first_edge: IntVector
    indptr: IntVector
    ended: BoolVector
    constant: FloatVector
    term_indptr: IntVector
    term_source: IntVector
    term_share: FloatVector


class _Patterns(NamedTuple):
    """The distinct records, sorted by arm and then by cell. `Regressors` describes x and codes."""

    arm_indptr: IntVector
    cells: IntVector
    weights: FloatVector
    x: FloatMatrix
    codes: IntMatrix
    n_outcome_slopes: int
    n_outcome_terms: int
    n_predictors: int
    """Two if the rounding has a linear predictor too, and otherwise one."""


class _Nodes(NamedTuple):
    """The pseudo-records of an `Expansion`, sorted likewise."""

    arm_indptr: IntVector
    cells: IntVector
    linear_index: FloatVector
    risk: FloatVector
    moments: FloatMatrix
    centre: FloatVector
    wall: FloatMatrix


class _Data(NamedTuple):
    link: int
    n_inputs: int
    n_coefficients: int
    n_inputs_per_arm: int
    n_edges: int
    widest_window: int
    windows: _WindowArrays
    patterns: _Patterns
    nodes: _Nodes


def routine_of(
    link: int,
    windows: Windows,
    n_arms: int,
    n_inputs: int,
    keys: Ints,
    weights: Floats,
    regressors: Regressors,
    expansion: Expansion,
) -> CFunction:
    """The log-likelihood of the patterns, plus that of the expansion's pseudo-records."""
    n_cells = len(windows.first)
    first_key_of_arm = np.arange(n_arms + 1) * n_cells
    patterns = _Patterns(
        arm_indptr=np.searchsorted(keys, first_key_of_arm),
        cells=np.asarray(keys % n_cells, np.int64),
        weights=np.asarray(weights, float),
        x=np.asarray(regressors.x, float),
        codes=regressors.codes,
        n_outcome_slopes=regressors.count,
        n_outcome_terms=regressors.terms,
        n_predictors=2 if regressors.has_shift else 1,
    )
    nodes = _Nodes(
        arm_indptr=np.searchsorted(expansion.keys, first_key_of_arm),
        cells=np.asarray(expansion.keys % n_cells, np.int64),
        linear_index=expansion.index,
        risk=np.exp(expansion.index),
        moments=expansion.moments,
        centre=expansion.centre,
        wall=expansion.wall,
    )
    used_cells = np.concatenate([patterns.cells, nodes.cells])
    data = _Data(
        link=link,
        n_inputs=n_inputs,
        n_coefficients=regressors.size,
        n_inputs_per_arm=(n_inputs - regressors.size) // n_arms,
        n_edges=windows.n_true + 1,
        widest_window=windows.width[used_cells].max(initial=1),
        windows=_WindowArrays(*windows.arrays),
        patterns=patterns,
        nodes=nodes,
    )
    return CFunction(_log_likelihood, data)


@_inlined
def _sum_in_arm(
    wanted: int,
    data: _Data,
    arm: int,
    inputs: Any,
    gradient: Any,
    cells: Any,
    weights: Any,
    index: Any,
    risk: Any,
    odds: Any,
    by_record: Any,
) -> float:
    """The log-likelihood of some records of one arm.

    Its derivatives in the arm's inputs are added to `gradient`.
    """
    variance_at = data.n_coefficients + arm * data.n_inputs_per_arm
    edges_at = variance_at + 1
    probabilities_at = edges_at + data.n_edges
    end = variance_at + data.n_inputs_per_arm
    cumulative = inputs[edges_at:probabilities_at]
    probabilities = inputs[probabilities_at:end]
    by_probability = np.zeros((2, len(probabilities)))

    # Only the Hessian and the scores read these, so any arrays of their types will do.
    unused = data.patterns.x
    unused_codes = data.patterns.codes
    unused_jacobian = (unused_codes, unused, 0)
    records = (cells, weights, unused, 0, unused_codes, 0, index, risk, odds)
    point = (inputs[variance_at], cumulative, probabilities, unused_jacobian, data.widest_window)
    out = (by_record, gradient[variance_at:end], by_probability, unused, unused, unused, unused)

    order = loglike.GRADIENT if wanted == GRADIENT else loglike.VALUE
    total = _sum_records(
        np.int64(order), data.link, np.int64(0), len(cells), records, data.windows, point, out
    )
    if wanted == GRADIENT:
        add_multiple(gradient[probabilities_at:end], 1.0, by_probability[0])
    return total


@_inlined
def _fill_predictors(linear: Any, patterns: _Patterns, inputs: Any, start: int, stop: int) -> None:
    """Write the linear predictors of a block of patterns into the rows of `linear`."""
    count = stop - start
    for row in range(patterns.n_predictors):
        linear[row].fill(0.0)
    for c in range(len(patterns.x)):
        row = _OUTCOME if c < patterns.n_outcome_slopes else _ROUNDING
        add_multiple(linear[row][:count], inputs[c], patterns.x[c][start:stop])
    for c in range(len(patterns.codes)):
        row = _OUTCOME if c < patterns.n_outcome_terms else _ROUNDING
        for i in range(count):
            linear[row, i] += inputs[patterns.codes[c, start + i]]


@_inlined
def _add_coefficient_gradient(
    gradient: Any, patterns: _Patterns, in_predictors: Any, start: int, stop: int
) -> None:
    """Carry a block's derivatives in its linear predictors back to the coefficients."""
    count = stop - start
    for c in range(len(patterns.x)):
        row = _OUTCOME if c < patterns.n_outcome_slopes else _ROUNDING
        gradient[c] += dot(in_predictors[row][:count], patterns.x[c][start:stop])
    for c in range(len(patterns.codes)):
        row = _OUTCOME if c < patterns.n_outcome_terms else _ROUNDING
        for i in range(count):
            gradient[patterns.codes[c, start + i]] += in_predictors[row, i]


@_inlined
def _sum_patterns(wanted: int, data: _Data, inputs: Any, gradient: Any, pointwise: Any) -> float:
    """The log-likelihood of the patterns, a block at a time."""
    patterns = data.patterns
    block_size = min(_BLOCK, len(patterns.cells))
    linear = np.empty((2, block_size))
    exponential = np.empty((2, block_size))
    by_record = np.zeros((3, block_size))
    total = 0.0
    for arm in range(len(patterns.arm_indptr) - 1):
        arm_end = patterns.arm_indptr[arm + 1]
        for start in range(patterns.arm_indptr[arm], arm_end, _BLOCK):
            stop = min(start + _BLOCK, arm_end)
            count = stop - start
            _fill_predictors(linear, patterns, inputs, start, stop)
            for row in range(patterns.n_predictors):
                exponentiate(exponential[row][:count], linear[row][:count])
            weights = patterns.weights[start:stop]
            n_odds = count if patterns.n_predictors == 2 else 0
            total += _sum_in_arm(
                wanted,
                data,
                arm,
                inputs,
                gradient,
                patterns.cells[start:stop],
                weights,
                linear[_OUTCOME],
                exponential[_OUTCOME],
                exponential[_ROUNDING][:n_odds],
                by_record,
            )
            if wanted == POINTWISE:
                for i in range(count):
                    pointwise[start + i] = by_record[_LOG_PROBABILITY, i]
            elif wanted == GRADIENT:
                in_predictors = linear  # the predictors are no longer needed
                for row in range(patterns.n_predictors):
                    for i in range(count):
                        in_predictors[row, i] = by_record[_IN_INDEX + row, i] * weights[i]
                by_record[_IN_SHIFT].fill(0.0)  # records that nothing rounds leave it as it was
                _add_coefficient_gradient(gradient, patterns, in_predictors, start, stop)
    return total


@_inlined
def _powers_of_gap(nodes: _Nodes, inputs: Any) -> Any:
    """`expansion.powers_of`, for the slopes less their centre."""
    n_slopes = len(nodes.centre)
    powers = np.empty(len(nodes.moments))
    powers[0] = 1.0
    for a in range(n_slopes):
        powers[1 + a] = inputs[a] - nodes.centre[a]
    term = 1 + n_slopes
    for a in range(n_slopes):
        for b in range(a, n_slopes):
            powers[term] = powers[1 + a] * powers[1 + b]
            term += 1
    return powers


@_inlined
def _add_slope_gradient(gradient: Any, nodes: _Nodes, powers: Any, log_probabilities: Any) -> None:
    """Add the derivatives in the slopes, which enter only through the nodes' weights."""
    n_slopes = len(nodes.centre)
    term = 1 + n_slopes
    for a in range(n_slopes):
        gradient[a] += dot(nodes.moments[1 + a], log_probabilities)
        for b in range(a, n_slopes):
            in_product = dot(nodes.moments[term], log_probabilities)
            gradient[a] += in_product * powers[1 + b]
            gradient[b] += in_product * powers[1 + a]
            term += 1


@_inlined
def _sum_nodes(wanted: int, data: _Data, inputs: Any, gradient: Any) -> float:
    """The log-likelihood of the pseudo-records, which is −∞ beyond the expansion's wall."""
    nodes = data.nodes
    powers = _powers_of_gap(nodes, inputs)
    squared_distance = 0.0
    for a in range(len(nodes.centre)):
        squared_distance += powers[1 + a] * dot(nodes.wall[a], powers[1:])
    if not squared_distance < 1:
        return -np.inf

    weights = np.zeros(len(nodes.cells))
    for term in range(len(powers)):
        add_multiple(weights, powers[term], nodes.moments[term])
    log_probabilities = np.empty(len(nodes.cells))
    by_record = np.empty((3, len(nodes.cells)))
    no_odds = nodes.risk[:0]
    total = 0.0
    for arm in range(len(nodes.arm_indptr) - 1):
        start = nodes.arm_indptr[arm]
        stop = nodes.arm_indptr[arm + 1]
        total += _sum_in_arm(
            wanted,
            data,
            arm,
            inputs,
            gradient,
            nodes.cells[start:stop],
            weights[start:stop],
            nodes.linear_index[start:stop],
            nodes.risk[start:stop],
            no_odds,
            by_record,
        )
        for i in range(start, stop):
            log_probabilities[i] = by_record[_LOG_PROBABILITY, i - start]
    if wanted == GRADIENT:
        _add_slope_gradient(gradient, nodes, powers, log_probabilities)
    return total


@c_function(LIKELIHOOD, loglike, reads=_Data)
def _log_likelihood(wanted: int, input_pointer: Any, output_pointer: Any, table: Any) -> float:
    data = unpack(_Data, table)
    inputs = carray(input_pointer, data.n_inputs)
    # These two share the output, and at most one of them is written.
    gradient = carray(output_pointer, data.n_inputs if wanted == GRADIENT else 0)
    pointwise = carray(output_pointer, len(data.patterns.cells))
    total = _sum_patterns(wanted, data, inputs, gradient, pointwise)
    if len(data.nodes.cells):
        total += _sum_nodes(wanted, data, inputs, gradient)
    return total
