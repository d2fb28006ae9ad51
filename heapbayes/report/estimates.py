"""A table of estimates that may carry the posterior draws behind its rows."""

from collections.abc import Callable

import pandas as pd

from heapbayes.validate.types import Floats

type Source = Callable[[], Floats]
"""The draws, with a column for each row of a table. They are found only when asked for."""

_FIGURE_COLUMNS = ("reported", "untreated", "estimate")
"""A table's figures start at one of these. The columns before it say what each row is."""


class Estimates(pd.DataFrame):
    """A DataFrame whose rows may have posterior draws.

    Operations on it give plain DataFrames, since they may change which rows there are.
    """

    # These are not in pandas' `_metadata`, so that neither a copy nor a pickle takes them along.
    _source: Source | None = None
    _source_labels: pd.Index | None = None
    """The labels of the rows, in the order of the source's columns."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    @property
    def draws(self) -> pd.DataFrame:
        """For a table of a posterior: a row for each draw, and a column for each of its rows."""
        if self._source is None:
            raise AttributeError(
                "Only a posterior's tables of estimates have draws, as their calls return them."
            )
        draws = pd.DataFrame(self._source(), columns=self._source_labels, copy=True)
        draws = draws.rename_axis("draw")
        labels = row_labels(self)
        if draws.columns.equals(labels):
            return draws
        return draws[labels]  # the table was sorted or cut in place


def source_of(frame: pd.DataFrame) -> Source | None:
    """The source of a table's draws, if it has any."""
    if isinstance(frame, Estimates):
        return frame._source  # noqa: SLF001
    return None


def with_draws[F: pd.DataFrame](frame: F, source: Source | None) -> F:
    """The table with these draws behind its rows. Without a source it stays as it is."""
    if source is None:
        return frame
    table = frame if isinstance(frame, Estimates) else Estimates(frame)
    table._source = source  # noqa: SLF001
    table._source_labels = row_labels(table)  # noqa: SLF001
    return table


def has_named_index(frame: pd.DataFrame) -> bool:
    """Whether the index says what the rows are, and does not merely number them."""
    return any(name is not None for name in frame.index.names)


def row_labels(frame: pd.DataFrame) -> pd.Index:
    """What tells the rows apart: a named index, or else the columns before the figures."""
    if has_named_index(frame):
        return frame.index
    label_columns = _columns_before_figures(frame)
    if not label_columns:
        return frame.index
    return frame.set_index(label_columns).index


def _columns_before_figures(frame: pd.DataFrame) -> list[str]:
    for i, name in enumerate(frame.columns):
        if name in _FIGURE_COLUMNS:
            return list(frame.columns[:i])
    return []


def labels_in_words(index: pd.Index) -> list[str]:
    """Each label as text, with commas between the levels of a MultiIndex."""
    words = []
    for label in index:
        levels = label if isinstance(label, tuple) else (label,)
        words.append(", ".join(map(str, levels)))
    return words


def group_titles(index: pd.Index) -> list[str]:
    """Each label with the names of its levels, as in "year = 2009, sex = male"."""
    titles = []
    for label in index:
        values = label if isinstance(index, pd.MultiIndex) else (label,)
        pairs = zip(index.names, values, strict=True)
        titles.append(", ".join(f"{name} = {label_text(value)}" for name, value in pairs))
    return titles


def label_text(value: object) -> str:
    """A group's value as a figure shows it: 2009 for 2009.0, and a date without its midnight."""
    if value is None or value is pd.NA or value != value:
        return "missing"
    if isinstance(value, float):
        return f"{value:.12g}"
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return str(value)
