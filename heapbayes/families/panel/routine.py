"""The composite likelihood of a list of switches, as a C function for the sampler.

A switch has the log-probability log Λ(v), where Λ is the logistic distribution function and
v = sign · (Δx β − gap) / σ. The inputs are β, and then the coefficients of log σ.
"""

import math
from typing import Any, NamedTuple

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
    unpack,
)
from heapbayes.compiled.slots import FloatMatrix, FloatVector, IntVector
from heapbayes.families.panel.pairs import Pairs, Switches
from heapbayes.validate.types import Ints

_BLOCK = 1024
"""Switches whose working arrays fit in the processor's fastest memory."""


class _Data(NamedTuple):
    """The two matrices have a column for each pair, and the vectors an entry for each switch."""

    change: FloatMatrix
    scale: FloatMatrix
    pair: IntVector
    sign: FloatVector
    gap: FloatVector
    times: FloatVector


def routine_of(pairs: Pairs, pair: Ints, switches: Switches) -> CFunction:
    """The log-likelihood of the switches. `pair` says to which pair each belongs."""
    data = _Data(
        change=np.asarray(pairs.change, float),
        scale=np.asarray(pairs.scale, float),
        pair=np.asarray(pair, np.int64),
        sign=np.asarray(switches.sign, float),
        gap=np.asarray(switches.gap, float),
        times=np.asarray(switches.times, float),
    )
    return CFunction(_log_likelihood, data)


@c_function(LIKELIHOOD, reads=_Data)
def _log_likelihood(wanted: int, input_pointer: Any, output_pointer: Any, table: Any) -> float:
    data = unpack(_Data, table)
    n_slopes = len(data.change)
    theta = carray(input_pointer, n_slopes + len(data.scale))

    by_pair = np.zeros((5, data.scale.shape[1]))  # one allocation costs less than five
    index = by_pair[0]
    log_inverse_scale = by_pair[1]
    inverse_scale = by_pair[2]
    in_index = by_pair[3]
    in_log_scale = by_pair[4]
    for c in range(n_slopes):
        add_multiple(index, theta[c], data.change[c])
    for c in range(len(data.scale)):
        add_multiple(log_inverse_scale, -theta[n_slopes + c], data.scale[c])
    exponentiate(inverse_scale, log_inverse_scale)

    # Written with exp(−|v|), the odds of the less likely outcome, log Λ(v) cannot overflow.
    v = np.empty(_BLOCK)
    log_odds = np.empty(_BLOCK)
    odds = np.empty(_BLOCK)
    total = 0.0
    for start in range(0, len(data.pair), _BLOCK):
        count = min(_BLOCK, len(data.pair) - start)
        for i in range(count):
            pair = data.pair[start + i]
            v[i] = (index[pair] - data.gap[start + i]) * data.sign[start + i] * inverse_scale[pair]
            log_odds[i] = -abs(v[i])
        exponentiate(odds[:count], log_odds[:count])
        for i in range(count):
            pair = data.pair[start + i]
            weight = data.times[start + i]
            total += weight * (min(v[i], 0.0) - math.log(1 + odds[i]))
            in_v = weight * (odds[i] if v[i] > 0 else 1.0) / (1 + odds[i])
            in_index[pair] += in_v * data.sign[start + i] * inverse_scale[pair]
            in_log_scale[pair] -= in_v * v[i]

    if wanted == GRADIENT:
        gradient = carray(output_pointer, len(theta))
        for c in range(n_slopes):
            gradient[c] += dot(data.change[c], in_index)
        for c in range(len(data.scale)):
            gradient[n_slopes + c] += dot(data.scale[c], in_log_scale)
    return total
