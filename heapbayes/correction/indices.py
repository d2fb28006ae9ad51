"""Indices of digit preference for each group of a column, with a test and no model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chndtrix

from heapbayes.coding.codes import is_settled, meanings_for, read_recode
from heapbayes.coding.decoding import Decoded, Uses
from heapbayes.coding.ranks import counts_by_rank, ranks_numbers
from heapbayes.coding.tabulated import refuse_stacked_total, weighted_table_warning
from heapbayes.coding.wording import open_end
from heapbayes.core.replicates import one_blas_thread
from heapbayes.correction.column import Column, as_formula
from heapbayes.correction.detection import smooth_reference
from heapbayes.errors import DataError, SpecificationError, warn
from heapbayes.families.heaped.checking import digits
from heapbayes.families.heaped.checking.digits import DIGITS, SCORE, DigitScale
from heapbayes.families.heaped.quantities.by import By, crossed, listed_by, with_labels
from heapbayes.families.heaped.scheme import AUTO
from heapbayes.families.heaped.specification import OrdinalSpecification
from heapbayes.io.readers import Data, as_frame
from heapbayes.parts.values import readable
from heapbayes.report.digit_plots import DigitFigures, draw_indices
from heapbayes.report.estimates import labels_in_words
from heapbayes.report.tables import Table, titled
from heapbayes.validate import columns
from heapbayes.validate.options import known_keywords
from heapbayes.validate.types import Floats, Ints, Mask

_LEVEL = 0.05
_FEWEST_TESTED = 10
"""People. From one to a digit, Pearson's test on equal cells keeps near its level."""
_SMALL_GROUP = 100
"""With fewer people, chance alone gives a typical score of over 10."""
_FEWEST_NEGATIVES = 10
"""Distinct values. Fewer are likelier to be codes than measurements."""
_GROUPS_SHOWN = 5

_NOTICEABLE = 0.5
"""The noncentrality from which a distribution's own shape would raise the test's size, to 6.6%."""
_MOST_SMOOTHED = 2000
_MOST_BEYOND = 0.01
"""Where a greater share lies past so many values, the shape is too wide to favour any digit."""
_FEWEST_FOR_A_SHAPE = 200
_MOST_SHAPES = 100
"""Among up to so many groups, one with enough people has a smooth distribution of its own."""
_EVEN = np.full(DIGITS, 1 / DIGITS)
_DECIMALS = {"whipple": 1, "myers": 1, "bachi": 1, "spoorenberg": 2, SCORE: 1, "by_chance": 1}
_DECIMALS |= {"digit_share": 2, "pvalue": 4, "qvalue": 4}


@dataclass(frozen=True)
class _Rows:
    """The rows that count, with their values in counts of the unit."""

    value: Ints
    counts: Ints
    weights: Floats
    """Of a row's people together."""
    group: Ints
    n_groups: int

    def where(self, is_kept: Mask) -> "_Rows":
        return replace(
            self,
            value=self.value[is_kept],
            counts=self.counts[is_kept],
            weights=self.weights[is_kept],
            group=self.group[is_kept],
        )

    @cached_property
    def people(self) -> Ints:
        """By group, whatever their weights."""
        return np.bincount(self.group, self.counts, self.n_groups).astype(np.int64)

    @cached_property
    def effective(self) -> Floats:
        """By group, the people of equal weight that its people are worth (Kish 1965)."""
        totals = np.bincount(self.group, self.weights, self.n_groups)
        squares = np.bincount(self.group, self.weights**2 / self.counts, self.n_groups)
        worth = np.divide(totals**2, squares, out=np.zeros(self.n_groups), where=squares > 0)
        return worth.round(6)

    def tally(self) -> tuple[Ints, Floats]:
        """The distinct values, and the people of equal weight that each is worth."""
        values, place = np.unique(self.value, return_inverse=True)
        scale = self.weights.sum() / (self.weights**2 / self.counts).sum()
        return values, scale * np.bincount(place, self.weights)


# Reading


def _by_column(frame: pd.DataFrame, by: str | pd.Series) -> pd.Series:
    if isinstance(by, str):
        return with_labels(frame, by)
    if not isinstance(by, pd.Series):
        raise SpecificationError(
            "by must name a column or be a Series, or be a list of those, not a "
            f"{type(by).__name__}."
        )
    if by.index.equals(frame.index):
        return by
    if not (by.index.is_unique and frame.index.isin(by.index).all()):
        raise DataError("The index of by= does not match the data's. Take it from the same table.")
    return by.loc[frame.index]


def _groups(frame: pd.DataFrame, by: By) -> tuple[pd.Index, Ints]:
    """The label of each group, and the group of each row."""
    if by is None:
        return pd.Index(["all"], name="group"), np.zeros(len(frame), dtype=np.int64)
    return crossed([_by_column(frame, item) for item in listed_by(by)])


def _is_signed(column: pd.Series) -> bool:
    """Whether the negative values are measurements, as those of a z-score are."""
    return column.dtype.kind in "if" and column[column < 0].nunique() >= _FEWEST_NEGATIVES


def _without_signs(frame: pd.DataFrame, name: str, recode: Any) -> pd.Series:
    """The column's absolute values. A code keeps its sign, so that it is still known."""
    column = frame[name]
    decoded = Decoded(frame[[name]], read_recode(recode), Uses([name])).table[name]
    is_answer = (decoded == column).fillna(False)
    return column.mask(is_answer, column.abs())


def _with_open_top(column: pd.Series, recode: Any) -> Any:
    """Add to `recode` that text such as "85+", the last row of a census table, is left out."""
    if column.dtype.kind != "O" or ranks_numbers(column):
        return recode
    meanings = read_recode(recode)
    stated = meanings_for(meanings, str(column.name), is_outcome=True)
    words = [value for value in column.dropna().unique() if isinstance(value, str)]
    open_tops = [word for word in words if open_end(word) is not None and word not in stated]
    return dict.fromkeys(open_tops) | dict(meanings) if open_tops else recode


def _read(frame: pd.DataFrame, name: str, arguments: Mapping[str, Any]) -> tuple[Column, list[str]]:
    """Read the column as `correct` would, and say what was left out."""
    if len(frame) and not frame[name].notna().any():
        raise DataError(f"{name!r} is blank in every row. Check that this is the right column.")
    given = {key: value for key, value in arguments.items() if value is not None}
    given |= {"missing": "drop", "baseline": AUTO}
    # A total is a group like any other, so totals are sought within each group instead.
    column = Column(as_formula(name, frame), frame, OrdinalSpecification, given, has_totals=True)
    if counts_by_rank(column.outcome):
        raise DataError(f"{name!r} holds ranked words, which have no last digit. Give numbers.")
    dropped = column.table.row_warnings
    _, warnings = column.leave_out_suspects()
    notes = [*dropped, *warnings]
    n_weightless = int(column.table.out_of_domain.outside.sum())
    if n_weightless:
        notes.append(f"Left out {columns.plural(n_weightless, 'row')} of weight zero.")
    return column, notes


def _check_published_table(column: Column, rows: _Rows) -> list[str]:
    """Refuse a total beside its parts in one group, and warn of counts given as weights."""
    specification = column.specification
    if specification.counts is not None:
        cells = pd.Series(rows.value * rows.n_groups + rows.group, name=column.name)
        refuse_stacked_total(cells, column.table.frame[specification.counts])
    elif specification.weights is not None:
        of_one_group = rows.value[rows.group == rows.group[0]]
        warnings = weighted_table_warning(of_one_group, specification.weights)
        for message in warnings:
            warn(message)
        return warnings
    return []


def _without_piles(column: Column, rows: _Rows) -> tuple[_Rows, list[str]]:
    """Leave out an open top and a pile of zeros, unless `recode=` keeps them."""
    values, people = rows.tally()
    is_pile = digits.piles(values, people)
    top_codes = [code for code in column.reports.top_codes if not isinstance(code, str)]
    is_pile[-1] |= bool(np.isclose(values[-1] * column.unit, top_codes).any())
    meanings = meanings_for(column.specification.recode, column.name, is_outcome=True)
    for place in np.flatnonzero(is_pile):
        is_pile[place] = not is_settled(round(values[place] * column.unit, 9), meanings)
    if not is_pile.any() or is_pile.all():
        return rows, []
    notes = digits.piles_in_words(values[is_pile], people[is_pile] / people.sum(), column.unit)
    for number, value in enumerate(values[is_pile]):
        shown = readable(value * column.unit)
        notes[number] += f" recode={{{shown}: {shown}}} would keep them."
    return rows.where(~np.isin(rows.value, values[is_pile])), notes


# The test


def _smooth_digit_shares(rows: _Rows, scale: DigitScale) -> Floats:
    """The share of each last digit under a smooth curve through these rows' values."""
    values, people = rows.tally()
    in_places = scale.in_places(values)
    offsets = in_places - in_places[0]
    is_near = offsets < _MOST_SMOOTHED
    if people[~is_near].sum() > _MOST_BEYOND * people.sum() or offsets[is_near][-1] + 1 < DIGITS:
        return _EVEN
    smooth = smooth_reference(np.bincount(offsets[is_near], people[is_near]))
    by_digit = np.bincount((in_places[0] + np.arange(len(smooth))) % DIGITS, smooth)
    by_digit += people[~is_near].sum() / DIGITS
    return by_digit / by_digit.sum()


def _expected_shares(rows: _Rows, scale: DigitScale) -> Floats:
    """By group, the digits' shares if nobody prefers any.

    They are equal, unless the distribution is so narrow or steep that the test would notice.
    """
    expected = np.tile(_smooth_digit_shares(rows, scale), (rows.n_groups, 1))
    if 1 < rows.n_groups <= _MOST_SHAPES:
        for group in np.flatnonzero(rows.effective >= _FEWEST_FOR_A_SHAPE):
            expected[group] = _smooth_digit_shares(rows.where(rows.group == group), scale)
    noncentrality = rows.effective * digits.distance_from_even(expected)
    expected[noncentrality < _NOTICEABLE] = _EVEN
    return expected


def _score_by_chance(people: Floats, noncentrality: Floats | float = 0.0) -> Floats:
    """The score that so many people without a preference exceed one time in twenty."""
    return 100 * np.sqrt(chndtrix(1 - _LEVEL, DIGITS - 1, noncentrality) / (DIGITS - 1) / people)


def _test(shares: Floats, expected: Floats, people: Floats, is_tested: Mask) -> pd.DataFrame:
    """Pearson's test of each group's last digits, and the false discovery rate among groups."""
    from scipy.stats import false_discovery_control

    people = np.where(is_tested, people, np.nan)
    expected_counts = people[:, None] * expected
    squares = (people[:, None] * shares - expected_counts) ** 2
    # Where less than one person is expected, a single one would otherwise decide the test.
    statistic = (squares / np.maximum(expected_counts, 1)).sum(axis=1)
    pvalues = chdtrc(DIGITS - 1, statistic)
    by_chance = _score_by_chance(people, people * digits.distance_from_even(expected))
    test = pd.DataFrame({"by_chance": by_chance, "pvalue": pvalues})
    if len(test) > 1:
        qvalues = np.full(len(test), np.nan)
        if is_tested.any():
            qvalues[is_tested] = false_discovery_control(pvalues[is_tested])
        test["qvalue"] = qvalues
    return test


def _favourite_digits(shares: Floats, expected: Floats) -> pd.DataFrame:
    """By group, the digit that most exceeds its expected share, and the share that it has."""
    digit = np.nan_to_num(shares - expected).argmax(axis=1)
    share = shares[np.arange(len(shares)), digit]
    return pd.DataFrame({"digit": np.where(np.isnan(share), np.nan, digit), "digit_share": share})


# The words


def _named(labels: pd.Index, is_chosen: Mask) -> str:
    """List the first few of the chosen groups."""
    names = labels_in_words(labels[is_chosen])
    if labels.nlevels > 1:
        names = [f"({name})" for name in names]
    listed = ", ".join(names[:_GROUPS_SHOWN])
    if len(names) > _GROUPS_SHOWN:
        return f"{listed} and {len(names) - _GROUPS_SHOWN:,} more"
    return listed


def _verdict(frame: pd.DataFrame) -> list[str]:
    """Say who prefers digits beyond chance."""
    n_tested = int(frame["pvalue"].notna().sum())
    if not n_tested:
        return []
    if len(frame) == 1:
        if frame["pvalue"].iloc[0] > _LEVEL:
            return ["The last digits are no more uneven than chance allows."]
        return ["The last digits are more uneven than chance allows."]
    ranked = frame.sort_values(SCORE, ascending=False, kind="stable")
    stands_out = (ranked["qvalue"] <= _LEVEL).to_numpy()
    verdict = (
        f"At a false discovery rate of {_LEVEL:.0%}, digits are preferred in {stands_out.sum():,} "
        f"of {columns.plural(n_tested, 'group')}"
    )
    if not stands_out.any():
        return [f"{verdict}."]
    return [f"{verdict}. From the highest score down: {_named(ranked.index, stands_out)}."]


def _of_everyone(rows: _Rows, scale: DigitScale) -> list[str]:
    """Give the indices of all groups together, if there are several."""
    if rows.n_groups == 1:
        return []
    together = scale.indices(rows.value, rows.weights, np.zeros_like(rows.group), 1).iloc[0]
    figures = [f"{name} {number:.{_DECIMALS[str(name)]}f}" for name, number in together.items()]
    return [f"For all groups together: {', '.join(figures)}."]


def _notes_on_the_test(
    labels: pd.Index, rows: _Rows, scale: DigitScale, expected: Floats
) -> list[str]:
    if not scale.spans_every_digit:
        return [
            "The values span less than one round of the ten digits. So the score shows their "
            "range and not a preference, and there is no test. Use scan to look for heaps."
        ]
    notes = [
        "by_chance is the score that people without a preference exceed one time in 20. digit is "
        "the most favoured last digit."
    ]
    is_tested = rows.effective >= _FEWEST_TESTED
    if (rows.effective[is_tested] < _SMALL_GROUP).any():
        notes.append(
            f"Under {_SMALL_GROUP} people, chance alone raises every index. Judge a score by "
            "by_chance, and not by fixed grades or by a larger group's."
        )
    else:
        notes.append(
            "For measurements, SMART surveys call a score under 8 excellent, under 12 good and "
            "under 20 acceptable."
        )
    if not is_tested.all():
        notes.append(
            f"No test for under {_FEWEST_TESTED} people, as in "
            f"{columns.plural(int((~is_tested).sum()), 'group')}: {_named(labels, ~is_tested)}."
        )
    of_shape = digits.preference_score(expected[is_tested]).max(initial=0)
    if of_shape > 0:
        notes.append(
            f"The distribution's own shape makes the last digits uneven, for a score of up to "
            f"{of_shape:.2g}. by_chance allows for that, and the test compares the digits with "
            "those of a smooth curve."
        )
    if not np.allclose(rows.effective, rows.people):
        notes.append(
            f"The indices are weighted. The test counts the {rows.people.sum():,} people as the "
            f"{rows.effective.sum():,.0f} of equal weight that they are worth."
        )
    return notes


def _blank_short_ranges(frame: pd.DataFrame, rows: _Rows, scale: DigitScale) -> list[str]:
    """Blank the indices of age for the groups that lack part of their range, and say so."""
    if not scale.spans_adult_ages:
        if scale.unit != 1:
            return []
        return ["Whipple's and the other indices of age need whole years that span 23 to 62."]
    by_age = scale.by_age(rows.value, rows.weights, rows.group, rows.n_groups)
    for name, is_lacking in digits.lacks_ages(scale, by_age, rows.effective).items():
        frame.loc[is_lacking, name] = np.nan
    is_blank = frame[list(digits.AGE_INDICES)].isna().any(axis=1).to_numpy()
    if not is_blank.any():
        return []
    return [
        "An index of age is blank where a group's ages do not cover its range: "
        f"{_named(frame.index, is_blank)}."
    ]


def _table(name: str, labels: pd.Index, rows: _Rows, unit: float, notes: list[str]) -> Table:
    scale = DigitScale(int(rows.value.min()), int(rows.value.max()), unit)
    shares = scale.digit_shares(rows.value, rows.weights, rows.group, rows.n_groups)
    with one_blas_thread():
        expected = _expected_shares(rows, scale)
    is_tested = (rows.effective >= _FEWEST_TESTED) & scale.spans_every_digit
    parts = [
        pd.DataFrame({"n": rows.people}),
        scale.indices(rows.value, rows.weights, rows.group, rows.n_groups),
        _test(shares, expected, rows.effective, is_tested),
        _favourite_digits(shares, expected),
    ]
    frame = pd.concat(parts, axis=1)
    level_names = [f"{level}_group" if level in frame else level for level in labels.names]
    frame = frame.set_axis(labels.set_names(level_names))

    of_ages = _blank_short_ranges(frame, rows, scale)
    all_notes = [*notes, *_notes_on_the_test(labels, rows, scale, expected), *of_ages]
    figures = DigitFigures(
        column=name,
        names=digits.NAMES,
        labels=frame.index,
        shares=shares,
        expected=expected,
        people=rows.effective,
    )
    title = f"Digit preference in {name}"
    facts = [*_verdict(frame), *_of_everyone(rows, scale), *scale.in_words()]
    draw = partial(draw_indices, figures)
    return titled(frame, title, facts, all_notes, draw, decimals=_DECIMALS)


@known_keywords
def indices(
    column: str,
    data: Data,
    *,
    by: By = None,
    counts: str | None = None,
    weights: str | None = None,
    recode: Mapping[Any, float | None] | None = None,
    resolution: float | None = None,
) -> Table:
    """Measure how strongly a column's last digits are preferred, in each group. It fits no model.

    Any column gets the digit preference score, 100 √(χ² / 9N) for its last recorded digit, with
    Pearson's test. Whole numbers that span the ages 23 to 62 also get the indices of Whipple,
    Myers, Bachi and Spoorenberg. Blanks, codes, an open top and a pile of zeros are left out, and
    the table says so. `.plot()` draws the scores, or for one group its digits; `show="digits"` or
    the name of an index chooses.

    Parameters
    ----------
    column : str
        The name of a column of numbers.
    data : table or path
        A pandas, polars or Arrow table, or the path of a file that `read_table` reads.
    by : str, pandas.Series or list of them, optional
        Columns of the data, or Series with its index, whose values make groups.
    counts : str, optional
        A column of frequencies, as in a census table.
    weights : str, optional
        A column of survey weights. The test counts weighted people as the number of unweighted
        ones that they are worth.
    recode : dict, optional
        Codes and what they stand for, such as {88: 0, 77: None}.
    resolution : float, optional
        The finest unit recorded, such as 0.1. By default it is inferred.

    Returns
    -------
    Table
        A row for each group: its people `n`; `whipple`, `myers`, `bachi` and `spoorenberg`, for
        ages; `digit_preference`; `by_chance`, the score that chance exceeds one time in 20;
        `pvalue`, and among several groups `qvalue`; and the favourite `digit`, with its
        `digit_share`.

    Examples
    --------
    >>> table = hb.indices("cigarettes", hb.datasets.smokers(), by="female")
    >>> table.digit.tolist()
    [0.0, 0.0]
    """
    if not isinstance(column, str):
        raise SpecificationError(
            f"Give a column's name and then its table, as in indices('age', data), not a "
            f"{type(column).__name__}."
        )
    by_names = [item for item in listed_by(by) if isinstance(item, str)]
    names = [name for name in (column, counts, weights, *by_names) if name is not None]
    frame = columns.select(as_frame(data, names), names)
    labels, group = _groups(frame, by)

    is_signed = _is_signed(frame[column])
    if is_signed:
        frame[column] = _without_signs(frame, column, recode)
    recode = _with_open_top(frame[column], recode)
    arguments = {"counts": counts, "weights": weights, "recode": recode, "resolution": resolution}
    read, notes = _read(frame, column, arguments)
    if is_signed:
        notes.append("Negative values count by their digits, without the sign.")

    reports = read.reports
    group_of_report = group[read.table.source.rows]
    rows = _Rows(reports.value, reports.counts, reports.row_weights, group_of_report, len(labels))
    notes += _check_published_table(read, rows)
    rows, of_piles = _without_piles(read, rows)
    return _table(column, labels, rows, read.unit, notes + of_piles)
