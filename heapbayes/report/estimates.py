"""A table of estimates that may carry the posterior draws behind its rows."""

from collections.abc import Callable

import pandas as pd

from heapbayes.validate.types import Floats

type Source = Callable[[], Floats]
"""The draws, with a column for each row of a table. They are found only when asked for."""

_FIGURES = ("reported", "untreated", "estimate")


class Estimates(pd.DataFrame):
    """Operations on it give plain DataFrames, since they may change which rows there are."""

    @property
    def _constructor(self) -> type[pd.DataFrame]:
        return pd.DataFrame

    @property
    def draws(self) -> pd.DataFrame:
        """For a table of a posterior: a row for each draw, and a column for each of its rows."""
        if (source := source_of(self)) is None:
            raise AttributeError(
                "Only a posterior's tables of estimates have draws, as their calls return them."
            )
        labels, index = vars(self)["_labels"], row_labels(self)
        frame = pd.DataFrame(source(), columns=labels, copy=True).rename_axis("draw")
        return frame if labels.equals(index) else frame[index]  # sorted or cut in place


def source_of(frame: pd.DataFrame) -> Source | None:
    return vars(frame).get("_source")


def with_draws[F: pd.DataFrame](frame: F, source: Source | None) -> F:
    if source is None:
        return frame
    found = frame if isinstance(frame, Estimates) else Estimates(frame)
    object.__setattr__(found, "_source", source)
    object.__setattr__(found, "_labels", row_labels(found))
    return found


def row_labels(frame: pd.DataFrame) -> pd.Index:
    """What tells the rows apart: a named index, or else the columns before the figures."""
    first = next((i for i, name in enumerate(frame.columns) if name in _FIGURES), 0)
    if any(name is not None for name in frame.index.names) or not first:
        return frame.index
    return frame.set_index(list(frame.columns[:first])).index


def labels_in_words(index: pd.Index) -> list[str]:
    return [", ".join(map(str, one)) if isinstance(one, tuple) else str(one) for one in index]
