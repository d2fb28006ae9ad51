"""The groups of rows that `by=` names."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from heapbayes.errors import DataError, SpecificationError
from heapbayes.families.heaped.problem import HeapedProblem
from heapbayes.families.heaped.unrounding.domain import Domain
from heapbayes.validate import columns
from heapbayes.validate.codebook import LABELS, as_code
from heapbayes.validate.value_labels import words_for

type By = str | pd.Series | None

_MOST_GROUPS = 200


def _with_labels(table: pd.DataFrame, name: str) -> pd.Series:
    """In the order of the codes. Two codes with one label stay apart, each with its code."""
    column = table[name]
    labels = table.attrs.get(LABELS, {}).get(name)
    if not labels:
        return column
    values = column.dropna().drop_duplicates().sort_values().tolist()
    codes = [value if isinstance(value, str) else as_code(value) for value in values]
    words = words_for(codes, labels)
    names = [words.get(str(code), value) for code, value in zip(codes, values, strict=True)]
    return column.map(dict(zip(values, names, strict=True))).astype(pd.CategoricalDtype(names))


def _by_column(problem: HeapedProblem, by: str | pd.Series) -> pd.Series:
    frame = problem.records.frame
    source = problem.source
    if isinstance(by, str):
        if by == problem.outcome:
            return frame[by]
        if by in frame:
            return _with_labels(frame, by)
        if source is None:
            raise DataError(
                f"A loaded result holds only its model's columns, and {by!r} is not one. Pass the "
                f"column itself, as in by=data[{by!r}]."
            )
        return _with_labels(source.column(by), by)
    if not isinstance(by, pd.Series):
        raise SpecificationError(
            f"by must name a column or be a Series, not a {type(by).__name__}."
        )
    if source is not None and by.index.equals(source.index):
        source.require_fixed_order()
        return by.iloc[source.rows]
    if by.index.equals(frame.index):
        return by
    if not (by.index.is_unique and frame.index.isin(by.index).all()):
        raise DataError("The index of by= does not match the data's. Take it from the same table.")
    return by.loc[frame.index]


def is_pooled(problem: HeapedProblem, by: By) -> bool:
    """Whether `by` names the groups of a varying intercept of the outcome."""
    return isinstance(by, str) and by in problem.formula.groups


def groups_of(problem: HeapedProblem, by: By) -> tuple[pd.Index, list[Domain]]:
    if by is None:
        return pd.Index(["all"], name="group"), [
            Domain(problem.records, np.arange(len(problem.records.frame)))
        ]
    column = _by_column(problem, by)
    name: Hashable = "group" if column.name is None else column.name
    if (count := column.nunique()) > _MOST_GROUPS and not is_pooled(problem, by):
        raise DataError(
            f"by= has {columns.plural(count, 'value')}; the limit is {_MOST_GROUPS}. Group them "
            "first, as with pd.cut."
        )
    # A missing value makes a group of its own, so that nobody is lost.
    codes, levels = pd.factorize(column, sort=True, use_na_sentinel=False)
    groups = [Domain(problem.records, np.flatnonzero(codes == i)) for i in range(len(levels))]
    return pd.Index(levels, name=name), groups
