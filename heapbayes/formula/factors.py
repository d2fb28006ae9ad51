"""The values of one factor of a formula: numbers, or a categorical with its coding."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from heapbayes.errors import SpecificationError
from heapbayes.formula.column_types import as_floats, as_levels, levels_of
from heapbayes.formula.evaluation import Memory, evaluate
from heapbayes.formula.expressions import Expression
from heapbayes.formula.transforms import Coded
from heapbayes.validate import columns


def _as_factor(value: Any, label: str, index: pd.Index) -> Any:
    """Make an expression's value `Coded`, or else floats: one column, or formulaic's several."""
    if isinstance(value, dict | pd.DataFrame) or np.ndim(value) == 2:
        return value
    data = value.data if isinstance(value, Coded) else value
    if np.ndim(data) != 1 or len(data) != len(index):
        raise SpecificationError(
            f"The term {label!r} does not give one value for each row. Leave out a constant, "
            "since the model already has a level, or compute the term as a column."
        )
    if isinstance(data, pd.Series):
        data = data.array  # by position, whatever its own index
    series = pd.Series(data, index, name=label)
    if isinstance(value, Coded):
        return replace(value, data=series)
    if series.dtype.kind in "mM":
        columns.numbers(series)  # refuses dates and time spans
    if series.dtype.kind == "c":
        raise SpecificationError(f"The term {label!r} gives complex numbers. Check its powers.")
    if series.dtype.kind in "iufb":
        return series.to_numpy(float, na_value=np.nan)
    return Coded(series)


def column_values(column: pd.Series) -> Any:
    """Give the values of a factor that is a column as it stands."""
    if column.dtype.kind in "iufbmM":
        return columns.numbers(column)
    return Coded(column)


def expression_values(
    expression: Expression, typed: pd.DataFrame, memory: Memory, as_stored: bool = False
) -> Any:
    """Give the values of a factor that is an expression.

    Arithmetic is tried in floats first, which cannot wrap round. A categorical result is made
    again from the integers, so that its levels keep their labels.
    """
    inputs = {name: typed[name].reset_index(drop=True) for name in expression.columns}
    numeric = [name for name, column in inputs.items() if column.dtype.kind in "iuf"]
    if numeric and not as_stored and not expression.is_marked_categorical:
        floats = inputs | {name: as_floats(inputs[name]) for name in numeric}
        try:
            value = evaluate(expression, floats, memory)
            factor = _as_factor(value, expression.label, typed.index)
        except SpecificationError:
            pass  # such as k & 1; any other failure comes again below
        else:
            if not isinstance(factor, Coded):
                return factor
    value = evaluate(expression, inputs, memory, as_stored)
    return _as_factor(value, expression.label, typed.index)


def _refuse_no_level(coded: Coded) -> None:
    remedy = "Every row needs a level; for pd.cut, widen the outer bins."
    columns.refuse(coded.data, coded.data.isna().to_numpy(), "in no level", remedy)


def learn_levels(coded: Coded) -> list[Any]:
    """List the levels that `C` was given, or else those that occur."""
    _refuse_no_level(coded)
    return levels_of(coded.data) if coded.levels is None else list(coded.levels)


def width(values: Any) -> int:
    """Count the columns of a factor of numbers."""
    if isinstance(values, dict):
        return len(values)
    if np.ndim(values) == 1:
        return 1
    return int(np.shape(values)[1])


def spans_intercept(values: Any) -> bool:
    """Whether a factor's columns sum to one, as the indicators of its levels do."""
    metadata = getattr(values, "__formulaic_metadata__", values)
    return bool(getattr(metadata, "spans_intercept", False))


def for_formulaic(values: Any, levels: Sequence[Any] | None) -> Any:
    """Give a factor's values as formulaic takes them. One with `levels` is categorical."""
    if levels is None:
        return values
    coded = values if isinstance(values, Coded) else Coded(pd.Series(values))
    contrasts = coded.contrasts
    # Treatment is a function among classes, and all may be written without brackets.
    if inspect.isfunction(contrasts):
        contrasts = contrasts()
    _refuse_no_level(coded)
    matched = as_levels(coded.data, levels).reset_index(drop=True)
    return TRANSFORMS["C"](matched, contrasts, spans_intercept=coded.spans_intercept)


def as_table(values: Any) -> np.ndarray:
    """Give a factor's values with one row a record, for comparing two evaluations."""
    if isinstance(values, Coded):
        return values.data.astype(str).to_numpy(str)
    if isinstance(values, Mapping):
        return np.column_stack(list(values.values()))
    return np.asarray(values)
