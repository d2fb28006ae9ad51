"""A C function finds its data by name, and is never given data of another form."""

from typing import NamedTuple

import numpy as np
import pytest
from numba import carray

from heapbayes.compiled import slots
from heapbayes.compiled.routines import LIKELIHOOD, TOTAL, CFunction, c_function, unpack
from heapbayes.compiled.slots import BoolVector, FloatMatrix, UInt8Vector


class Choice(NamedTuple):
    column: int
    is_used: BoolVector


class Data(NamedTuple):
    small: UInt8Vector
    choice: Choice
    matrix: FloatMatrix


def valid():
    matrix = np.asfortranarray(np.arange(12.0).reshape(3, 4))
    return Data(np.array([7, 200], np.uint8), Choice(2, np.array([True, False, True])), matrix)


def test_compiled_code_reads_what_was_packed():
    @c_function(LIKELIHOOD, reads=Data)
    def read(wanted, inputs, output, table):
        data = unpack(Data, table)
        out = carray(output, 3)
        for row in range(len(data.matrix)):
            if data.choice.is_used[row]:
                out[row] = data.matrix[row, data.choice.column]
        return data.small[-1] + 1000.0 * data.matrix.shape[1]

    totals, outputs = CFunction(read, valid()).each(TOTAL, np.zeros((1, 1)), 3)
    assert totals.tolist() == [4200]
    assert outputs.tolist() == [[2, 0, 10]]
    with pytest.raises(TypeError, match="must be a Data, not a Choice"):
        CFunction(read, valid().choice)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"matrix": np.ones((2, 2), int)}, r"Data\.matrix must be .* of float64, not .* of int64"),
        ({"matrix": np.ones(4)}, "must be a 2-dimensional array of float64, not a 1-dimensional"),
        ({"small": [7, 200]}, r"Data\.small must be .* of uint8, not a list"),
        ({"small": None}, "not a NoneType"),
        ({"choice": Choice(1.5, np.ones(3, bool))}, r"Data\.choice\.column must be a whole number"),
        ({"choice": (1, np.ones(3, bool))}, r"Data\.choice must be a Choice, not a tuple"),
    ],
)
def test_a_wrong_type_is_refused_by_name(change, message):
    with pytest.raises(TypeError, match=message):
        slots.pack(Data, valid()._replace(**change))


def test_data_with_a_missing_or_an_extra_array_are_refused():
    for data in (valid()[:-1], (*valid(), np.ones(1))):
        with pytest.raises(TypeError, match="must be a Data"):
            slots.pack(Data, data)


def test_a_field_must_declare_its_element_type():
    class Vague(NamedTuple):
        values: np.ndarray

    with pytest.raises(TypeError, match=r"Vague\.values cannot go into a table"):
        slots.pack(Vague, Vague(np.ones(1)))


def test_reordering_a_layout_changes_the_name_of_its_compiled_code():
    class Swapped(NamedTuple):
        is_used: BoolVector
        column: int

    assert slots.describe(Swapped) != slots.describe(Choice)
