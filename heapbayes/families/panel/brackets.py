"""From the three ways of writing a bracket to interval numbers and cut points.

A bracket is written as an interval number, as an ordered category, or as two bounds. A scheme is
one list of cuts, which several periods may share.
"""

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
type Schemes = tuple[tuple[float, ...], ...]
"""The distinct lists of cuts."""


@dataclass(frozen=True)
class Brackets:
    """Each row's bracket."""

    band: Ints
    """The interval's number, from 0."""
    scheme: Ints
    """Which of `cuts` applies."""
    cuts: Schemes

    def ends(self) -> Floats:
        """The lower and the upper bound of each row, as two rows."""
        edges = [np.r_[-np.inf, cuts, np.inf] for cuts in self.cuts]
        indptr = np.cumsum([0, *map(len, edges)])
        lower = indptr[self.scheme] + self.band
        return np.concatenate(edges)[[lower, lower + 1]]


def period_name(period: Any) -> str:
    """One spelling for 2020, 2020.0 and the "2020" of a model file."""
    if isinstance(period, float | np.floating) and float(period).is_integer():
        period = int(period)
    return str(period).removesuffix(" 00:00:00")


def listed(cuts: Iterable[float]) -> str:
    """Cuts in words. Whole numbers are never shortened."""
    return ", ".join(f"{cut:.0f}" if float(cut).is_integer() else f"{cut:.5g}" for cut in cuts)


def _rising(given: Any, where: str) -> list[float]:
    """One checked list of cuts. `where` names its period in a message."""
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
    """Checked cuts, from one list or from a mapping of lists by period."""
    cuts: Cuts
    if isinstance(given, Mapping):
        cuts = {}
        for period, of_period in given.items():
            cuts[period_name(period)] = _rising(of_period, f" of period {period}")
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


def _schemes(cuts: Cuts, period: pd.Series) -> tuple[Ints, Schemes]:
    """The number of each row's scheme, and the schemes."""
    if isinstance(cuts, list):
        return np.zeros(len(period), dtype=np.int64), (tuple(cuts),)
    period_of_row, periods = pd.factorize(period)
    names = [period_name(value) for value in periods]
    absent = [name for name in names if name not in cuts]
    if absent:
        raise SpecificationError(
            f"cuts has no entry for {period.name} = {', '.join(absent[:5])}. Give every period "
            "its cuts, or one list for all."
        )
    by_period = [tuple(cuts[name]) for name in names]
    schemes = tuple(dict.fromkeys(by_period))
    scheme_of_period = np.array([schemes.index(scheme) for scheme in by_period])
    return scheme_of_period[period_of_row], schemes


def cuts_of_categories(column: pd.Series) -> list[float] | None:
    """The cuts of a column that `pd.cut` made; None for any other."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return None
    levels = column.dtype.categories
    if not isinstance(levels, pd.IntervalIndex):
        return None
    return levels.right[:-1].astype(float).tolist()


def _counts_by_category(column: pd.Series) -> bool:
    """Whether the outcome is its category's rank. Unordered numbers stand for themselves."""
    dtype = column.dtype
    if not isinstance(dtype, pd.CategoricalDtype):
        return False
    return bool(dtype.ordered) or dtype.categories.dtype.kind not in "iuf"


def _category_ranks(column: pd.Series, schemes: Schemes) -> Ints:
    """The interval numbers of a categorical, whose categories must agree with the cuts."""
    n_intervals = max(map(len, schemes)) + 1
    n_categories = len(column.cat.categories)
    if not column.cat.ordered or n_categories != n_intervals:
        unordered = "" if column.cat.ordered else " unordered"
        raise DataError(
            f"The cuts make {n_intervals} intervals, so {column.name!r} needs as many ordered "
            f"categories; it has {n_categories}{unordered}. Use pd.Categorical(values, "
            "categories=[lowest, ..., highest], ordered=True)."
        )
    labelled = cuts_of_categories(column)
    if labelled and not all(_agree(cuts, labelled) for cuts in schemes):
        raise DataError(
            f"The categories of {column.name!r} are cut at {labelled}, not at cuts=. Leave cuts= "
            "out, or correct it."
        )
    return column.cat.codes.to_numpy(np.int64)


def _agree(cuts: tuple[float, ...], labelled: list[float]) -> bool:
    """Whether cuts are those in the labels of `pd.cut`, which rounds them."""
    return len(cuts) == len(labelled) and np.allclose(cuts, labelled, rtol=1e-2, atol=1e-3)


def from_numbers(column: pd.Series, cuts: Cuts, period: pd.Series) -> Brackets:
    """The brackets of a column of interval numbers or of ordered categories."""
    scheme, schemes = _schemes(cuts, period)
    if _counts_by_category(column):
        band = _category_ranks(column, schemes)
    else:
        band = columns.whole(column, "Number the intervals from 0, or give bounds=.")
    n_intervals = np.array([len(cuts) + 1 for cuts in schemes])[scheme]
    if band.min() == 1 and (band - n_intervals).max() == 0:
        raise DataError(
            f"The intervals in {column.name!r} seem to be numbered from 1, up to {band.max()}. "
            "The lowest must be 0: subtract one."
        )
    remedy = "J − 1 cuts make intervals 0 to J − 1. Check cuts=, and recode any missing codes."
    columns.refuse(column, band >= n_intervals, "beyond the last interval", remedy)
    return Brackets(band, scheme, schemes)


def _read_bound(column: pd.Series, open_end: float) -> Floats:
    is_open = (column.isna() | (column.astype(object) == open_end)).to_numpy()
    bound = np.full(len(column), open_end)
    bound[~is_open] = columns.numbers(column[~is_open])
    return bound


def read_bounds(low: pd.Series, high: pd.Series) -> Floats:
    """The lower and the upper bounds as two rows. A blank is an open end."""
    lower = _read_bound(low, -np.inf)
    upper = _read_bound(high, np.inf)
    remedy = "Give the lower bound first. An exact value needs a bracket around it."
    columns.refuse(low, lower >= upper, f"not below {high.name!r}", remedy)
    return np.array([lower, upper])


def _distinct_finite(values: Floats) -> Floats:
    return np.unique(values[np.isfinite(values)])


def cuts_of_bounds(ends: Floats, period: pd.Series) -> Cuts:
    """All the bounds, for every period if no bracket then holds a cut, or else period by period."""
    lower, upper = ends
    all_cuts = _distinct_finite(ends)
    cuts_inside = np.searchsorted(all_cuts, upper) - np.searchsorted(all_cuts, lower, "right")
    if not cuts_inside.any():
        return read_cuts(all_cuts)
    rows_by_period = period.groupby(period.to_numpy(), sort=False).indices
    return read_cuts(
        {name: _distinct_finite(ends[:, rows]) for name, rows in rows_by_period.items()}
    )


def bands_of(values: Floats, scheme: Ints, schemes: Schemes) -> Ints:
    """The interval in which each value lies. A value on a cut belongs to the one above."""
    band = np.zeros(len(scheme), dtype=np.int64)
    for i, cuts in enumerate(schemes):
        rows = scheme == i
        band[rows] = np.searchsorted(cuts, values[rows], "right")
    return band


def from_bounds(ends: Floats, low: pd.Series, cuts: Cuts, period: pd.Series) -> Brackets:
    """The brackets of `read_bounds`. The column `low` names the rows in a refusal."""
    scheme, schemes = _schemes(cuts, period)
    brackets = Brackets(bands_of(ends[0], scheme, schemes), scheme, schemes)
    columns.refuse(
        low,
        (brackets.ends() != ends).any(axis=0),
        "in brackets that do not run from one cut of their period to the next",
        "Within a period everyone needs the same brackets. Merge those that overlap.",
    )
    return brackets


def empty_brackets(brackets: Brackets, by_bounds: bool) -> list[str]:
    """Warnings of empty brackets, which are allowed but more often a slip that causes bias."""
    if by_bounds:
        advice = "Leave an open end blank, and let each bracket end where the next begins."
    else:
        advice = "Check cuts=, and that the intervals are numbered from 0."
    warnings = []
    for i, cuts in enumerate(brackets.cuts):
        counts = np.bincount(brackets.band[brackets.scheme == i], minlength=len(cuts) + 1)
        edges = (-np.inf, *cuts, np.inf)
        empty = [f"{edges[j]:g} to {edges[j + 1]:g}" for j in np.flatnonzero(counts == 0)]
        if empty:
            warnings.append(f"No row lies in the interval from {', '.join(empty[:4])}. {advice}")
    return list(dict.fromkeys(warnings))[:3]
