"""Checks on a published table, which has a row for each value and not for each person."""

import numpy as np
import pandas as pd

from heapbayes.errors import DataError

_LEAST_VALUES = 5
_LEAST_PEOPLE_A_ROW = 10
"""With fewer values or people, one row could equal the sum of the others by accident."""
_MOST_ROUNDING_PERCENT = 1
"""Of a total. However coarsely counts were rounded, parts that miss it by more are not its own."""
_ROWS_SHOWN = 3
_LEAST_TABLE_ROWS = 20
"""So many people hardly give each value of a range exactly once."""


def refuse_stacked_total(outcome: pd.Series, counts: pd.Series) -> None:
    """Refuse a table in which, for every value, the largest count is the sum of other rows.

    The nation may be split in several ways, such as into states and again into districts. The
    counts then add up to a whole multiple of it.
    """
    people = pd.Series(pd.to_numeric(counts, errors="coerce").to_numpy(float, na_value=np.nan))
    value_of_row, _ = pd.factorize(outcome)
    rows_by_value = people.groupby(value_of_row)
    by_value = rows_by_value.agg(total="sum", largest="max", n_rows="count")
    by_value = by_value[by_value["largest"] >= _LEAST_PEOPLE_A_ROW * by_value["n_rows"]]
    if len(by_value) < _LEAST_VALUES:
        return

    times = round(by_value["total"].sum() / by_value["largest"].sum())
    # Each published count may have been rounded, to a person or to a thousand.
    unit = np.gcd.reduce(people.dropna().to_numpy(np.int64))
    slack = np.minimum(
        unit * by_value["n_rows"] / 2, _MOST_ROUNDING_PERCENT * by_value["largest"] / 100
    )
    adds_up = (by_value["total"] - times * by_value["largest"]).abs() <= slack
    has_parts = by_value["n_rows"] > times
    if times < 2 or not adds_up.all() or not has_parts.all():
        return

    largest_rows = rows_by_value.idxmax()[by_value.index[:_ROWS_SHOWN]]
    examples = ", ".join(map(str, counts.index[largest_rows]))
    raise DataError(
        f"The table seems to hold a total beside its parts, such as a nation and its regions, or "
        f"both sexes and each: for every {outcome.name!r}, the counts in {counts.name!r} add up to "
        f"{times} times their largest (as in rows {examples}). "
        f"Everyone would count {times} times. Keep the total's rows, or one set of parts."
    )


def weighted_table_warning(values: np.ndarray, weights: str) -> list[str]:
    """Warn if what was given as weights seems to be the counts of a published table.

    `values` are the reports of weighted rows without counts, in steps of their resolution.
    """
    if len(values) < _LEAST_TABLE_ROWS:
        return []
    has_each_value_once = np.ptp(values) + 1 == len(values) == len(np.unique(values))
    if not has_each_value_once:
        return []
    return [
        f"Each value has one row, as in a published table, but weights={weights!r} makes each row "
        "one person, among whom no heap can show. Give the numbers of people as counts=; if they "
        "are in thousands, multiply them by 1,000 and round."
    ]
