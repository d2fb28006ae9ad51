"""From the three ways of writing a bracket to interval numbers and cut points."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.errors import DataError, SpecificationError
from heapbayes.validate import columns, limits
from heapbayes.validate.types import Floats, Ints

type Cuts = list[float] | dict[str, list[float]]
"""The same for every period, or by the period's name."""


@dataclass(frozen=True)
class Brackets:
    band: Ints
    scheme: Ints
    """For each row, which of `cuts` applies."""
    cuts: tuple[tuple[float, ...], ...]

    def ends(self) -> Floats:
        """The lower and the upper bound of each row, as two rows."""
        edges = [np.r_[-np.inf, cuts, np.inf] for cuts in self.cuts]
        first = np.cumsum([0, *map(len, edges)])[self.scheme] + self.band
        return np.concatenate(edges)[[first, first + 1]]


def period_name(period: Any) -> str:
    """One spelling for 2020, 2020.0 and the "2020" of a model file."""
    if isinstance(period, float | np.floating) and float(period).is_integer():
        period = int(period)
    return str(period).removesuffix(" 00:00:00")


def listed(cuts: Iterable[float]) -> str:
    return ", ".join(f"{cut:.0f}" if float(cut).is_integer() else f"{cut:.5g}" for cut in cuts)


def _rising(given: Any, where: str) -> list[float]:
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise SpecificationError(
            f"cuts{where} must be a list of finite numbers, such as [2500, 3500, 4500], not "
            f"{given!r}. Leave out the open ends."
        )
    if (np.diff(values) <= 0).any():
        raise SpecificationError(
            f"cuts{where} are out of order: {values.tolist()}. List each once, from low to high."
        )
    if len(values) > limits.MAX_CUTS:
        raise SpecificationError(
            f"There are {len(values):,} cuts{where}; the limit is {limits.MAX_CUTS}. So fine an "
            "outcome suits a linear fixed-effects model."
        )
    return values.tolist()


def read_cuts(given: Any) -> Cuts:
    cuts: Cuts
    if isinstance(given, Mapping):
        cuts = {period_name(t): _rising(own, f" of period {t}") for t, own in given.items()}
        most = max(map(len, cuts.values()), default=0)
    else:
        cuts = _rising(given, "")
        most = len(cuts)
    if most < 2:
        raise SpecificationError(
            "With fewer than three intervals the scale is not identified, and so neither is beta. "
            "Give at least two cuts; for a yes-or-no outcome, use a conditional logit."
        )
    return cuts


def _schemes(cuts: Cuts, period: pd.Series) -> tuple[Ints, tuple[tuple[float, ...], ...]]:
    if isinstance(cuts, list):
        return np.zeros(len(period), dtype=np.int64), (tuple(cuts),)
    codes, periods = pd.factorize(period)
    names = list(map(period_name, periods))
    if absent := [name for name in names if name not in cuts]:
        raise SpecificationError(
            f"cuts has no entry for {period.name} = {', '.join(absent[:5])}. Give every period "
            "its cuts, or one list for all."
        )
    distinct = tuple(dict.fromkeys(tuple(cuts[name]) for name in names))
    return np.array([distinct.index(tuple(cuts[name])) for name in names])[codes], distinct


def cuts_of_categories(column: pd.Series) -> list[float] | None:
    """The cuts of a column that `pd.cut` made."""
    levels = getattr(column.dtype, "categories", None)
    return (
        levels.right[:-1].astype(float).tolist() if isinstance(levels, pd.IntervalIndex) else None
    )


def from_numbers(column: pd.Series, cuts: Cuts, period: pd.Series) -> Brackets:
    scheme, distinct = _schemes(cuts, period)
    count = np.array(list(map(len, distinct))) + 1
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) and (
        dtype.ordered or dtype.categories.dtype.kind not in "iuf"
    ):
        if not dtype.ordered or len(dtype.categories) != count.max():
            raise DataError(
                f"The cuts make {count.max()} intervals, so {column.name!r} needs as many ordered "
                f"categories; it has {len(dtype.categories)}{'' if dtype.ordered else ' unordered'}"
                ". Use pd.Categorical(values, categories=[lowest, ..., highest], ordered=True)."
            )
        own = cuts_of_categories(column)
        # pd.cut rounds its labels.
        if own and not all(
            len(c) == len(own) and np.allclose(c, own, 1e-2, 1e-3) for c in distinct
        ):
            raise DataError(
                f"The categories of {column.name!r} are cut at {own}, not at cuts=. Leave cuts= "
                "out, or correct it."
            )
        band = column.cat.codes.to_numpy(np.int64)
    else:
        band = columns.whole(column, "Number the intervals from 0, or give bounds=.")
    if band.min() == 1 and (band - count[scheme]).max() == 0:
        raise DataError(
            f"The intervals in {column.name!r} seem to be numbered from 1, up to {band.max()}. "
            "The lowest must be 0: subtract one."
        )
    remedy = "J − 1 cuts make intervals 0 to J − 1. Check cuts=, and recode any missing codes."
    columns.refuse(column, band >= count[scheme], "beyond the last interval", remedy)
    return Brackets(band, scheme, distinct)


def read_bounds(low: pd.Series, high: pd.Series) -> Floats:
    ends = np.array([[-np.inf], [np.inf]]).repeat(len(low), axis=1)
    for row, column in zip(ends, (low, high), strict=True):
        given = ~(column.isna() | (column.astype(object) == row[0])).to_numpy()
        row[given] = columns.numbers(column[given])
    remedy = "Give the lower bound first. An exact value needs a bracket around it."
    columns.refuse(low, ends[0] >= ends[1], f"not below {high.name!r}", remedy)
    return ends


def cuts_of_bounds(ends: Floats, period: pd.Series) -> Cuts:
    """All the bounds, for every period if no bracket then holds a cut, or else period by period."""

    def seen(part: Floats) -> Floats:
        return np.unique(part[np.isfinite(part)])

    every = seen(ends)
    if (np.searchsorted(every, ends[1]) == np.searchsorted(every, ends[0], "right")).all():
        return read_cuts(every)
    rows = period.groupby(period.to_numpy(), sort=False).indices
    return read_cuts({name: seen(ends[:, own]) for name, own in rows.items()})


def from_bounds(ends: Floats, low: pd.Series, cuts: Cuts, period: pd.Series) -> Brackets:
    scheme, distinct = _schemes(cuts, period)
    band = np.zeros(len(scheme), dtype=np.int64)
    for i, own in enumerate(distinct):
        band[scheme == i] = np.searchsorted(own, ends[0, scheme == i], "right")
    brackets = Brackets(band, scheme, distinct)
    columns.refuse(
        low,
        (brackets.ends() != ends).any(axis=0),
        "in brackets that do not run from one cut of their period to the next",
        "Within a period everyone needs the same brackets. Merge those that overlap.",
    )
    return brackets


def empty_brackets(brackets: Brackets, by_bounds: bool) -> list[str]:
    """An empty bracket is allowed, but is more often a slip that would bias the estimates."""
    notes = []
    for i, cuts in enumerate(brackets.cuts):
        counts = np.bincount(brackets.band[brackets.scheme == i], minlength=len(cuts) + 1)
        edges = -np.inf, *cuts, np.inf
        if empty := [f"{edges[j]:g} to {edges[j + 1]:g}" for j in np.flatnonzero(counts == 0)]:
            advice = "Check cuts=, and that the intervals are numbered from 0."
            if by_bounds:
                advice = "Leave an open end blank, and let each bracket end where the next begins."
            notes.append(f"No row lies in the interval from {', '.join(empty[:4])}. {advice}")
    return list(dict.fromkeys(notes))[:3]
