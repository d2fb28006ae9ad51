"""What a file says of its own values. It travels with the table, in `attrs`."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, Self

import pandas as pd

type Code = int | float | str

LABELS = "value_labels"
"""The key in `attrs` of the value labels, by column and then by code."""
OTHER_LABELS = "variable_value_labels"
"""Where `pd.read_spss` leaves them. These mark codes, but give no names to a factor's levels."""
DECLARED = "declared_missing"
"""The key in `attrs` of each column's `DeclaredMissing`."""
_SECTIONS = (LABELS, OTHER_LABELS, DECLARED)


def as_code(value: Any) -> Code:
    """Give a value one form however it is stored: 2, 2.0 and a model file's "2" are all 2."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        return str(value)
    return int(number) if number % 1 == 0 else number


class DeclaredMissing(dict[Code, str]):
    """The labels of the codes that a file declares missing in one column, such as 99 or ".a".

    The column holds NaN in their place, so this also remembers which row had which code. It is a
    dict because pandas writes `attrs` as JSON.
    """

    def __init__(self, column: pd.Series, codes: pd.Series, labels: Mapping[Any, str]) -> None:
        """`codes` has an entry for each of the column's rows that held one."""
        label_by_code = {as_code(code): label for code, label in labels.items()}
        present = [as_code(code) for code in codes.unique()]
        super().__init__({code: label_by_code.get(code, "") for code in present})
        self._column = column.copy(deep=False)
        self._codes = codes

    def codes_of(self, column: pd.Series) -> pd.Series | None:
        """The code of each row, if any; None if the index no longer tells the file's rows."""
        if not column.index.isin(self._column.index).all():
            return None
        as_read = self._column.loc[column.index]
        if not as_read.equals(column):
            return None
        return self._codes.reindex(column.index)

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled table then opens without heapbayes.
        return dict, (dict(self),)


class _ByColumn(dict[str, Any]):
    """A section of the codebook, whose copies share their entries.

    pandas copies `attrs` deeply at every step, which a survey's labels would make slow.
    """

    def __deepcopy__(self, memo: Any) -> "_ByColumn":
        return _ByColumn(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def _entry(frame: pd.DataFrame, section: str, name: str) -> Mapping[Any, Any]:
    return frame.attrs.get(section, {}).get(name, {})


def labels_of(frame: pd.DataFrame, name: str) -> dict[Code, str]:
    """The value labels of a column."""
    labels = {}
    for section in (OTHER_LABELS, LABELS):
        for code, label in _entry(frame, section, name).items():
            labels[as_code(code)] = str(label)
    return labels


def declared_in(frame: pd.DataFrame, name: str) -> Mapping[Code, str]:
    """The labels of the codes that the file declares missing in a column."""
    return _entry(frame, DECLARED, name)


def of_columns(attrs: Mapping[Any, Any], names: Collection[str]) -> dict[Any, Any]:
    """The codebook of these columns alone."""
    codebook = {}
    for section in _SECTIONS:
        entries = {name: entry for name, entry in attrs.get(section, {}).items() if name in names}
        if entries:
            codebook[section] = entries
    return codebook


def renamed(attrs: Mapping[Any, Any], new_name: Callable[[Any], str]) -> dict[Any, Any]:
    """The `attrs` of a table that was read, once its columns have their final names."""
    new_attrs = {LABELS: {}, **attrs}
    for section in _SECTIONS:
        if section in new_attrs:
            entries = {new_name(name): entry for name, entry in new_attrs[section].items()}
            new_attrs[section] = _ByColumn(entries)
    return new_attrs
