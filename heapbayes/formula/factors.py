"""The values of one factor of a formula: numbers, or a categorical with its coding."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from heapbayes.errors import SpecificationError
from heapbayes.formula.column_types import as_levels, as_typed, levels_of
from heapbayes.formula.evaluation import Memory, evaluate
from heapbayes.formula.expressions import Expression
from heapbayes.formula.transforms import Coded
from heapbayes.validate import columns


def _classified(value: Any, label: str, index: pd.Index) -> Any:
    """`Coded` with a Series, or else floats: one column, or formulaic's several."""
    inner = value.data if isinstance(value, Coded) else value
    if isinstance(value, dict | pd.DataFrame) or np.ndim(value) == 2:
        return value
    if np.ndim(inner) != 1 or len(inner) != len(index):
        raise SpecificationError(
            f"The term {label!r} does not give one value for each row. Leave out a constant, "
            "since the model already has a level, or compute the term as a column."
        )
    series = pd.Series(inner.array if isinstance(inner, pd.Series) else inner, index, name=label)
    if isinstance(value, Coded):
        return Coded(series, value.contrasts, value.levels, value.spans_intercept)
    if series.dtype.kind in "mM":
        columns.numbers(series)
    if series.dtype.kind == "c":
        raise SpecificationError(f"The term {label!r} gives complex numbers. Check its powers.")
    return series.to_numpy(float, na_value=np.nan) if series.dtype.kind in "iufb" else Coded(series)


def column_values(column: pd.Series) -> Any:
    if column.dtype.kind in "iufbmM":
        return columns.numbers(column)
    return Coded(column)


def expression_values(
    expression: Expression, typed: pd.DataFrame, memory: Memory, as_stored: bool
) -> Any:
    """Arithmetic is in floats, which cannot wrap round. Levels keep their integers' labels."""
    given = {name: typed[name].reset_index(drop=True) for name in expression.columns}
    numeric = {name: column for name, column in given.items() if column.dtype.kind in "iuf"}
    if numeric and not (as_stored or expression.is_marked_categorical):
        floats = given | {name: as_typed(column) for name, column in numeric.items()}
        try:
            found = _classified(evaluate(expression, floats, memory), expression.label, typed.index)
        except SpecificationError:
            pass  # such as k & 1; any other failure comes again below
        else:
            if not isinstance(found, Coded):
                return found
    return _classified(
        evaluate(expression, given, memory, as_stored), expression.label, typed.index
    )


def _refuse_no_level(coded: Coded) -> None:
    remedy = "Every row needs a level; for pd.cut, widen the outer bins."
    columns.refuse(coded.data, coded.data.isna().to_numpy(), "in no level", remedy)


def learn_levels(coded: Coded) -> list[Any]:
    _refuse_no_level(coded)
    return levels_of(coded.data) if coded.levels is None else list(coded.levels)


def width(values: Any) -> int:
    """The number of columns of a factor of numbers."""
    if isinstance(values, dict):
        return len(values)
    return 1 if np.ndim(values) == 1 else int(np.shape(values)[1])


def spans_intercept(values: Any) -> bool:
    return bool(getattr(getattr(values, "__formulaic_metadata__", values), "spans_intercept", 0))


def for_formulaic(values: Any, levels: Sequence[Any] | None) -> Any:
    if levels is None:
        return values
    coded = values if isinstance(values, Coded) else Coded(pd.Series(values))
    # Treatment is a function among classes, and all may be written without brackets.
    contrasts = coded.contrasts() if inspect.isfunction(coded.contrasts) else coded.contrasts
    _refuse_no_level(coded)
    matched = as_levels(coded.data, levels).reset_index(drop=True)
    return TRANSFORMS["C"](matched, contrasts, spans_intercept=coded.spans_intercept)


def as_table(values: Any) -> np.ndarray:
    """With one row a record, for comparing two evaluations."""
    if isinstance(values, Coded):
        return values.data.astype(str).to_numpy(str)
    return (
        np.column_stack([*values.values()]) if isinstance(values, Mapping) else np.asarray(values)
    )
