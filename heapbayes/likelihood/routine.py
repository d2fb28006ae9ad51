"""A windowed likelihood as a routine: from its inputs to `sum_records`, and back."""

from typing import Any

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
    matrix,
    vector,
)
from heapbayes.likelihood import loglike
from heapbayes.likelihood.expansion import Expansion
from heapbayes.likelihood.regressors import Regressors
from heapbayes.parts.windows import Windows
from heapbayes.validate.types import Floats, Ints

_BLOCK = 1024
"""Records whose working arrays fit in the processor's fastest memory."""
_sum_records = loglike.sum_records.dispatcher
_inlined = njit(inline="always")
"""Or the compiler would optimise all of `sum_records` again for each function above it."""


def routine_of(
    law: int,
    windows: Windows,
    n_arms: int,
    n_inputs: int,
    keys: Ints,
    weights: Floats,
    regressors: Regressors,
    expansion: Expansion,
) -> CFunction:
    """The log-likelihood of the patterns, plus that of the expansion's pseudo-records."""
    count = len(windows.first)
    ends = np.arange(n_arms + 1) * count
    widest = windows.width[np.r_[keys, expansion.keys] % count].max(initial=1)
    own = regressors.size, regressors.count, regressors.terms, regressors.has_shift
    sizes = [law, n_inputs, windows.latent + 1, widest, *own]
    whole = sizes, np.searchsorted(keys, ends), keys % count, regressors.codes
    nodes = np.searchsorted(expansion.keys, ends), expansion.keys % count
    real = weights, regressors.x, expansion.index, np.exp(expansion.index), expansion.moments
    return CFunction(
        _log_likelihood,
        *(np.asarray(one, np.int64) for one in (*whole, *nodes)),
        *(np.asarray(one, float) for one in (*real, expansion.centre, expansion.wall)),
        *windows.arrays,
    )


@_inlined
def _sum(
    wanted: int,
    table: Any,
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
    """Some records of one arm. Their slopes in the arm's inputs are added to `gradient`."""
    sizes, arms = vector(table, 0, np.int64), len(vector(table, 1, np.int64)) - 1
    edges, each = sizes[2], (sizes[1] - sizes[4]) // arms
    first = sizes[4] + arm * each
    windows = (
        vector(table, 13, np.int64),
        vector(table, 14, np.int64),
        vector(table, 15, np.bool_),
        vector(table, 16, np.float64),
        vector(table, 17, np.int64),
        vector(table, 18, np.int64),
        vector(table, 19, np.float64),
    )
    x, codes = matrix(table, 7, np.float64), matrix(table, 3, np.int64)
    # Only the Hessian and the scores need the other arrays, so any of their types will do.
    chances = inputs[first + 1 + edges : first + each]
    point = inputs[first], inputs[first + 1 : first + 1 + edges], chances, (codes, x, 0), sizes[3]
    records = cells, weights, x, 0, codes, 0, index, risk, odds
    by_chance = np.zeros((2, len(chances)))
    out = by_record, gradient[first : first + each], by_chance, x, x, x, x
    own = loglike.GRADIENT if wanted == GRADIENT else loglike.VALUE
    total = _sum_records(
        np.int64(own), sizes[0], np.int64(0), len(cells), records, windows, point, out
    )
    if wanted == GRADIENT:
        add_multiple(gradient[first + 1 + edges : first + each], 1.0, by_chance[0])
    return total


@_inlined
def _of_patterns(wanted: int, table: Any, inputs: Any, gradient: Any, logs: Any) -> float:
    sizes, opening = vector(table, 0, np.int64), vector(table, 1, np.int64)
    cells, codes = vector(table, 2, np.int64), matrix(table, 3, np.int64)
    weights, x = vector(table, 6, np.float64), matrix(table, 7, np.float64)
    slopes, terms, shifts = sizes[5], sizes[6], sizes[7]
    size, total = min(_BLOCK, len(cells)), 0.0
    # The first row is of the outcome's predictor, and the second of the rounding's.
    linear, exponential, by_record = np.empty((2, size)), np.empty((2, size)), np.zeros((3, size))
    for arm in range(len(opening) - 1):
        for start in range(opening[arm], opening[arm + 1], _BLOCK):
            stop = min(start + _BLOCK, opening[arm + 1])
            count = stop - start
            for row in range(1 + shifts):
                linear[row].fill(0.0)
            for c in range(len(x)):
                add_multiple(linear[int(c >= slopes)][:count], inputs[c], x[c][start:stop])
            for c in range(len(codes)):
                for i in range(count):
                    linear[int(c >= terms), i] += inputs[codes[c, start + i]]
            for row in range(1 + shifts):
                exponentiate(exponential[row][:count], linear[row][:count])
            own, odds = weights[start:stop], exponential[1][: count * shifts]
            total += _sum(
                wanted,
                table,
                arm,
                inputs,
                gradient,
                cells[start:stop],
                own,
                linear[0],
                exponential[0],
                odds,
                by_record,
            )
            if wanted == POINTWISE:
                for i in range(count):
                    logs[start + i] = by_record[0, i]
            if wanted != GRADIENT:
                continue
            for row in range(1 + shifts):
                for i in range(count):
                    linear[row, i] = by_record[1 + row, i] * own[i]
            by_record[2].fill(0.0)  # records that nothing rounds leave it as it was
            for c in range(len(x)):
                gradient[c] += dot(linear[int(c >= slopes)][:count], x[c][start:stop])
            for c in range(len(codes)):
                for i in range(count):
                    gradient[codes[c, start + i]] += linear[int(c >= terms), i]
    return total


@_inlined
def _of_nodes(wanted: int, table: Any, inputs: Any, gradient: Any) -> float:
    """`Expansion` says what these are."""
    opening, cells = vector(table, 4, np.int64), vector(table, 5, np.int64)
    index, risk = vector(table, 8, np.float64), vector(table, 9, np.float64)
    moments, centre = matrix(table, 10, np.float64), vector(table, 11, np.float64)
    wall, slopes = matrix(table, 12, np.float64), len(centre)
    powers, distance, place = np.empty(len(moments)), 0.0, 1 + slopes
    powers[0] = 1.0
    for a in range(slopes):
        powers[1 + a] = inputs[a] - centre[a]
    for a in range(slopes):
        distance += powers[1 + a] * dot(wall[a], powers[1:])
        for b in range(a, slopes):
            powers[place], place = powers[1 + a] * powers[1 + b], place + 1
    if not distance < 1:
        return -np.inf
    weights, logs, total = np.zeros(len(cells)), np.empty(len(cells)), 0.0
    for term in range(len(powers)):
        add_multiple(weights, powers[term], moments[term])
    by_record = np.empty((3, len(cells)))
    for arm in range(len(opening) - 1):
        start, stop = opening[arm], opening[arm + 1]
        total += _sum(
            wanted,
            table,
            arm,
            inputs,
            gradient,
            cells[start:stop],
            weights[start:stop],
            index[start:stop],
            risk[start:stop],
            risk[:0],
            by_record,
        )
        for i in range(start, stop):
            logs[i] = by_record[0, i - start]
    place = 1 + slopes
    for a in range(slopes if wanted == GRADIENT else 0):
        gradient[a] += dot(moments[1 + a], logs)
        for b in range(a, slopes):
            pull, place = dot(moments[place], logs), place + 1
            gradient[a] += pull * powers[1 + b]
            gradient[b] += pull * powers[1 + a]
    return total


@c_function(LIKELIHOOD, loglike)
def _log_likelihood(wanted: int, given: Any, out: Any, table: Any) -> float:
    size, patterns = vector(table, 0, np.int64)[1], len(vector(table, 2, np.int64))
    inputs = carray(given, size)
    gradient = carray(out, size if wanted == GRADIENT else 0)
    total = _of_patterns(wanted, table, inputs, gradient, carray(out, patterns))
    if len(vector(table, 5, np.int64)):
        total += _of_nodes(wanted, table, inputs, gradient)
    return total
