"""Checks on a published table, which has a row for each value and not for each person."""

import numpy as np
import pandas as pd

from heapbayes.errors import DataError

_LEAST_VALUES = 5
_LEAST_PEOPLE_A_ROW = 10
"""With fewer values or people, one row could equal the sum of the others by chance."""
_LEAST_TABLE_ROWS = 20
"""So many people hardly give each value of a range exactly once."""


def refuse_stacked_total(outcome: pd.Series, counts: pd.Series) -> None:
    """Refuse a table in which, for every value, the largest count is the sum of other rows.

    The nation may be split in several ways, such as into states and again into districts. The
    counts then add up to a whole multiple of it.
    """
    people = pd.Series(pd.to_numeric(counts, errors="coerce").to_numpy(float, na_value=np.nan))
    by_value = people.groupby(pd.factorize(outcome)[0]).agg(["sum", "max", "count"])
    by_value = by_value[by_value["max"] >= _LEAST_PEOPLE_A_ROW * by_value["count"]]
    if len(by_value) < _LEAST_VALUES:
        return
    times = round(by_value["sum"].sum() / by_value["max"].sum())
    # Each published count may have been rounded, to a person or to a thousand.
    unit = np.gcd.reduce(people.dropna().to_numpy(np.int64))
    slack = np.minimum(unit * by_value["count"] / 2, by_value["max"] / 100)
    adds_up = (by_value["sum"] - times * by_value["max"]).abs() <= slack
    has_parts = (by_value["count"] > times).all()
    if times < 2 or not (adds_up.all() and has_parts):
        return
    largest = people.groupby(pd.factorize(outcome)[0]).idxmax()[by_value.index[:3]]
    raise DataError(
        f"The table seems to hold a total beside its parts, such as a nation and its regions, or "
        f"both sexes and each: for every {outcome.name!r}, the counts in {counts.name!r} add up to "
        f"{times} times their largest (as in rows {', '.join(map(str, counts.index[largest]))}). "
        f"Everyone would count {times} times. Keep the total's rows, or one set of parts."
    )


def weighted_table_warning(values: np.ndarray, weights: str) -> list[str]:
    """`values` are the reports of weighted rows without counts, in steps of their resolution."""
    if len(values) < _LEAST_TABLE_ROWS or np.ptp(values) != len(values) - 1:
        return []
    if len(np.unique(values)) < len(values):
        return []
    return [
        f"Each value has one row, as in a published table, but weights={weights!r} makes each row "
        "one person, among whom no heap can show. Give the numbers of people as counts=; if they "
        "are in thousands, multiply them by 1,000 and round."
    ]
