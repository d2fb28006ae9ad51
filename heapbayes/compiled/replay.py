"""The two compiled loops that replay a tape: forwards for its values, backwards for its gradient.

A tape is a list of *runs*. Each is one operation on a whole array of consecutive nodes, so the
choice of operation is made once for the run, and its own loop has no branch to guess.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from heapbayes.compiled.jit import compiled
from heapbayes.compiled.slots import FloatVector, UInt8Vector, UInt32Vector
from heapbayes.validate.types import Floats, Ints

GIVEN, ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, FIXED_POWER, MINIMUM, MAXIMUM = range(9)
"""A given node is an input or a constant. A fixed power has a constant as its exponent."""
SQRT, EXP, EXPM1, LOG, LOG1P, SOFTPLUS = range(9, 15)
LINEAR = 15
"""A sum of nodes times numbers. Its `left` and `right` are where its terms begin and end."""
MATRIX = 16
"""A run of linear nodes whose terms all name the same nodes: a matrix times a vector."""

FIRST_INPUT = 2
"""The nodes begin with 0, 1 and the inputs. The other constants follow, and then the runs."""


class Steps(NamedTuple):
    """A tape, as the loops read it."""

    given: FloatVector
    """The values of the nodes before the first run, with zeros for the inputs."""
    operation: UInt8Vector
    run_indptr: UInt32Vector
    """Each run's operation; and its first node, and last the number of nodes."""
    left: UInt32Vector
    right: UInt32Vector
    """Each node's operands."""
    term_nodes: UInt32Vector
    term_numbers: FloatVector
    """The terms of all the linear nodes."""


def _matrix_of(numbers: Floats, left: Any, right: Any, start: Any, stop: Any) -> Floats:
    """The numbers of a matrix run, with a row for each of its nodes."""
    n_rows = np.int64(stop - start)
    n_columns = np.int64(right[start] - left[start])
    first = np.int64(left[start])
    return numbers[first : first + n_rows * n_columns].reshape(n_rows, n_columns)


@compiled(_matrix_of)
def forwards(steps: Steps, point: Floats) -> Floats:
    """The value of every node, with `point` as the inputs."""
    given, operation, run_indptr, left, right, term_nodes, term_numbers = steps
    value = np.empty(len(left))
    for i in range(len(given)):
        value[i] = given[i]
    for i in range(len(point)):
        value[FIRST_INPUT + i] = point[i]

    for run in range(len(operation)):
        kind = operation[run]
        # An unsigned position spares each access the test for a negative one.
        start = np.uint64(run_indptr[run])
        stop = np.uint64(run_indptr[run + 1])
        if kind == MULTIPLY:
            for i in range(start, stop):
                value[i] = value[left[i]] * value[right[i]]
        elif kind == ADD:
            for i in range(start, stop):
                value[i] = value[left[i]] + value[right[i]]
        elif kind == SUBTRACT:
            for i in range(start, stop):
                value[i] = value[left[i]] - value[right[i]]
        elif kind == DIVIDE:
            for i in range(start, stop):
                value[i] = value[left[i]] / value[right[i]]
        elif kind == LINEAR:
            for i in range(start, stop):
                total = 0.0
                for t in range(np.uint64(left[i]), np.uint64(right[i])):
                    total += term_numbers[t] * value[term_nodes[t]]
                value[i] = total
        elif kind == MATRIX:
            matrix = _matrix_of(term_numbers, left, right, start, stop)
            vector = np.empty(matrix.shape[1])
            for j in range(len(vector)):
                vector[j] = value[term_nodes[left[start] + j]]
            np.dot(matrix, vector, value[start:stop])
        elif kind == EXP:
            for i in range(start, stop):
                value[i] = math.exp(value[left[i]])
        elif kind == LOG:
            for i in range(start, stop):
                value[i] = math.log(value[left[i]])
        elif kind == SQRT:
            for i in range(start, stop):
                value[i] = math.sqrt(value[left[i]])
        elif kind == EXPM1:
            for i in range(start, stop):
                value[i] = math.expm1(value[left[i]])
        elif kind == LOG1P:
            for i in range(start, stop):
                value[i] = math.log1p(value[left[i]])
        elif kind == SOFTPLUS:
            for i in range(start, stop):
                a = value[left[i]]
                value[i] = max(a, 0.0) + math.log1p(math.exp(-abs(a)))
        elif kind == MINIMUM:
            for i in range(start, stop):
                a = value[left[i]]
                b = value[right[i]]
                value[i] = a if a < b else b
        elif kind == MAXIMUM:
            for i in range(start, stop):
                a = value[left[i]]
                b = value[right[i]]
                value[i] = b if a < b else a
        else:  # POWER and FIXED_POWER
            for i in range(start, stop):
                value[i] = value[left[i]] ** value[right[i]]
    return value


def _times(in_node: float, slope: float) -> float:
    """The chain rule. A node that does not matter passes nothing back, even an infinite slope."""
    return 0.0 if in_node == 0 else in_node * slope


def _slope_of_power(base: float, exponent: float, power: float) -> float:
    if power == 0:
        return exponent * base ** (exponent - 1)
    if exponent == 0:
        return 0.0
    return exponent * power / base


@compiled(_matrix_of, _times, _slope_of_power)
def backwards(steps: Steps, value: Floats, outputs: Ints, in_outputs: Floats) -> Floats:
    """A function's derivative in every node, given its derivatives in the output nodes."""
    _, operation, run_indptr, left, right, term_nodes, term_numbers = steps
    derivative = np.zeros(len(value))
    for i in range(len(outputs)):
        derivative[outputs[i]] += in_outputs[i]

    for run in range(len(operation) - 1, -1, -1):
        kind = operation[run]
        start = np.uint64(run_indptr[run])
        stop = np.uint64(run_indptr[run + 1])
        # Sums and products may use the node before them, as cumulative ones do, so they are
        # undone from the last to the first: the k-th from the end is node `last - k`.
        last: Any = stop - np.uint64(1)
        if kind == MULTIPLY:
            for k in range(stop - start):
                i = last - k
                in_node = derivative[i]
                derivative[left[i]] += _times(in_node, value[right[i]])
                derivative[right[i]] += _times(in_node, value[left[i]])
        elif kind == ADD:
            for k in range(stop - start):
                i = last - k
                in_node = derivative[i]
                derivative[left[i]] += in_node
                derivative[right[i]] += in_node
        elif kind == SUBTRACT:
            for i in range(start, stop):
                in_node = derivative[i]
                derivative[left[i]] += in_node
                derivative[right[i]] -= in_node
        elif kind == DIVIDE:
            for i in range(start, stop):
                in_numerator = _times(derivative[i], 1 / value[right[i]])
                derivative[left[i]] += in_numerator
                derivative[right[i]] -= _times(in_numerator, value[i])
        elif kind == LINEAR:
            for i in range(start, stop):
                in_node = derivative[i]
                for t in range(np.uint64(left[i]), np.uint64(right[i])):
                    derivative[term_nodes[t]] += in_node * term_numbers[t]
        elif kind == MATRIX:
            matrix = _matrix_of(term_numbers, left, right, start, stop)
            in_vector = np.dot(derivative[start:stop], matrix)
            for j in range(len(in_vector)):
                derivative[term_nodes[left[start] + j]] += in_vector[j]
        elif kind == EXP:
            for i in range(start, stop):
                derivative[left[i]] += _times(derivative[i], value[i])
        elif kind == LOG:
            for i in range(start, stop):
                derivative[left[i]] += _times(derivative[i], 1 / value[left[i]])
        elif kind == SQRT:
            for i in range(start, stop):
                derivative[left[i]] += _times(derivative[i], 0.5 / value[i])
        elif kind == EXPM1:
            for i in range(start, stop):
                derivative[left[i]] += _times(derivative[i], math.exp(value[left[i]]))
        elif kind == LOG1P:
            for i in range(start, stop):
                derivative[left[i]] += _times(derivative[i], 1 / (1 + value[left[i]]))
        elif kind == SOFTPLUS:
            for i in range(start, stop):
                derivative[left[i]] += _times(derivative[i], -math.expm1(-value[i]))
        elif kind == MINIMUM or kind == MAXIMUM:  # noqa: SIM109 (`in` compiles to a loop)
            for i in range(start, stop):
                chosen = left[i] if value[i] == value[left[i]] else right[i]
                derivative[chosen] += derivative[i]
        else:  # POWER and FIXED_POWER
            for i in range(start, stop):
                base = value[left[i]]
                in_base = _slope_of_power(base, value[right[i]], value[i])
                derivative[left[i]] += _times(derivative[i], in_base)
                if kind == POWER and base > 0:
                    derivative[right[i]] += _times(derivative[i], value[i] * math.log(base))
    return derivative
