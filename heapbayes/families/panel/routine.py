"""The composite likelihood of a list of switches, as a routine for the sampler."""

import math
from typing import Any

import numpy as np
from numba import carray

from heapbayes.compiled.routines import (
    GRADIENT,
    LIKELIHOOD,
    CFunction,
    add_multiple,
    c_function,
    dot,
    exponentiate,
    matrix,
    vector,
)
from heapbayes.families.panel.pairs import Pairs, Switches
from heapbayes.validate.types import Ints

_BLOCK = 1024


def routine_of(pairs: Pairs, pair: Ints, switches: Switches) -> CFunction:
    real = (np.asarray(one, float) for one in (pairs.change, pairs.scale, *switches))
    return CFunction(_log_likelihood, np.asarray(pair, np.int64), *real)


@c_function(LIKELIHOOD)
def _log_likelihood(wanted: int, given: Any, out: Any, table: Any) -> float:
    pair, change = vector(table, 0, np.int64), matrix(table, 1, np.float64)
    scale, sign = matrix(table, 2, np.float64), vector(table, 3, np.float64)
    gap, times = vector(table, 4, np.float64), vector(table, 5, np.float64)
    slopes, pairs = len(change), scale.shape[1]
    theta, by_pair = carray(given, slopes + len(scale)), np.zeros((5, pairs))
    index, log_rate, rate = by_pair[0], by_pair[1], by_pair[2]
    in_index, in_scale = by_pair[3], by_pair[4]
    for c in range(slopes):
        add_multiple(index, theta[c], change[c])
    for c in range(len(scale)):
        add_multiple(log_rate, -theta[slopes + c], scale[c])
    exponentiate(rate, log_rate)
    total, v, fall, small = 0.0, np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    for start in range(0, len(pair), _BLOCK):
        count = min(_BLOCK, len(pair) - start)
        for i in range(count):
            own = pair[start + i]
            v[i] = (index[own] - gap[start + i]) * sign[start + i] * rate[own]
            fall[i] = -abs(v[i])
        exponentiate(small[:count], fall[:count])
        for i in range(count):
            own, weight = pair[start + i], times[start + i]
            total += weight * (min(v[i], 0.0) - math.log(1 + small[i]))
            pull = weight * (small[i] if v[i] > 0 else 1.0) / (1 + small[i])
            in_index[own] += pull * sign[start + i] * rate[own]
            in_scale[own] -= pull * v[i]
    if wanted == GRADIENT:
        gradient = carray(out, len(theta))
        for c in range(slopes):
            gradient[c] += dot(change[c], in_index)
        for c in range(len(scale)):
            gradient[slopes + c] += dot(scale[c], in_scale)
    return total
