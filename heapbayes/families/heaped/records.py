"""From a checked table to the patterns of a heaped likelihood."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.coding.levels import is_of_numbers
from heapbayes.coding.resolution import in_counts
from heapbayes.coding.wording import open_end
from heapbayes.errors import DataError
from heapbayes.families.heaped.population import Population
from heapbayes.likelihood.entry import merged_likelihood
from heapbayes.likelihood.structure import Structure
from heapbayes.parts.values import Range
from heapbayes.parts.windows import cell_of
from heapbayes.survey.design import read_weights
from heapbayes.survey.out_of_domain import read_counts
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate import columns
from heapbayes.validate.codebook import Code, labels_of
from heapbayes.validate.types import Floats, Ints, Mask

MOST_PEOPLE = 100_000
"""Past so many, the errors of a model outweigh those of sampling."""


@dataclass(frozen=True)
class Roles:
    """The columns that play a part other than covariate."""

    outcome: str
    event: str | None
    treatment: str | None
    counts: str | None
    weights: str | None
    strata: str | None
    cluster: str | None
    entry: str | None

    @classmethod
    def of(cls, outcome: str, options: Mapping[str, Any]) -> "Roles":
        return cls(outcome, *(options.get(role.name) for role in fields(cls)[1:]))

    @property
    def columns(self) -> list[str]:
        return [name for name in astuple(self) if name is not None]


@dataclass(frozen=True)
class Reports:
    """One entry a row. A censored row's `value` is the least that it might have reported."""

    value: Ints
    ended: Mask
    arm: Ints
    counts: Ints
    weights: Floats | None
    entry: Ints | None = None
    name: str | None = None
    """The outcome's."""
    top_codes: tuple[Code, ...] = ()
    """The values whose label is such as "99 or more", in the outcome's own unit."""

    @property
    def row_weights(self) -> Floats:
        return self.counts * (1.0 if self.weights is None else self.weights)

    def tally(self, values: Range) -> tuple[Ints, Floats]:
        """The distinct reports and the two ends, with the independent people that each is worth."""
        seen = np.minimum(self.value, values.censor)[self.ended]
        distinct, which = np.unique(np.r_[values.start, values.censor, seen], return_inverse=True)
        kish = SampleDesign(seen, self.counts, self.weights).kish
        return distinct, np.bincount(which[2:], self.row_weights[self.ended], len(distinct)) / kish


def read_arm(frame: pd.DataFrame, name: str | None) -> Ints:
    if name is None:
        return np.zeros(len(frame), dtype=np.int64)
    return columns.binary(frame[name], "1 for treated and 0 for untreated").astype(np.int64)


def counts_by_rank(outcome: pd.Series) -> bool:
    """An ordered categorical's levels count from 0, unless they are rising whole numbers."""
    if not (isinstance(outcome.dtype, pd.CategoricalDtype) and outcome.cat.ordered):
        return False
    levels = outcome.cat.categories
    if levels.dtype.kind not in "iuf":
        return True
    # An unused code for no answer, such as −9, does not make the others ranks.
    used = levels[np.unique(outcome.cat.codes)]
    return not (used.is_monotonic_increasing and (used >= 0).all() and (used % 1 == 0).all())


def ranks_numbers(outcome: pd.Series) -> bool:
    """Whether the levels that would count by rank are numbers, and so could be taken for values."""
    return is_of_numbers(outcome) and counts_by_rank(outcome.dropna())


def read_reports(frame: pd.DataFrame, roles: Roles, options: Mapping[str, Any]) -> Reports:
    outcome = frame[roles.outcome]
    if counts_by_rank(outcome):
        outcome = outcome.cat.codes.rename(roles.outcome)
    value = in_counts(outcome, options["resolution"])
    ended = np.ones(len(frame), dtype=bool)
    if roles.event is not None:
        ended = columns.binary(frame[roles.event], "1 for an event and 0 for a censored record")
        value = value + (~ended & (options["censored"] == "beyond"))
    counts = np.ones(len(frame), dtype=np.int64)
    if roles.counts is not None:
        counts = read_counts(frame, roles.counts)
    weights = None if roles.weights is None else read_weights(frame[roles.weights], counts)
    entry = None
    if roles.entry is not None:
        entry = in_counts(frame[roles.entry], options["resolution"])
        columns.refuse(
            frame[roles.entry],
            entry > value,
            f"above the record's {roles.outcome!r}",
            "entry= is the least report with which a record could be in the data. Leave out those "
            "who ended before it, and check that both columns have one unit.",
        )
    labels = labels_of(frame, roles.outcome)
    top_codes = tuple(code for code, label in labels.items() if open_end(label) == code)
    arm = read_arm(frame, roles.treatment)
    return Reports(value, ended, arm, counts, weights, entry, roles.outcome, top_codes)


def people_worth(reports: Reports, values: Range) -> float:
    """The independent people that the reports below the top are worth."""
    below = reports.ended & (reports.value < values.censor)
    kish = SampleDesign(reports.value, reports.counts, reports.weights).kish
    return float(reports.row_weights[below].sum() / kish)


def cells_of(reports: Reports, values: Range) -> Ints:
    period = np.clip(values.period_of(reports.value), 0, values.periods)
    return cell_of(period, reports.ended & (reports.value < values.censor))


def entries_of(reports: Reports, values: Range) -> Ints | None:
    """The period at which each row enters; None if all do so at the start."""
    if reports.entry is None or not (reports.entry > values.start).any():
        return None
    if values.edges:
        raise DataError(
            "entry= needs single periods, and this range is so wide that it is cut into classes. "
            "Use a coarser unit, such as months for days, or lower censor=."
        )
    return np.clip(reports.entry - values.start, 0, values.periods)


class HeapedRecords:
    def __init__(
        self,
        frame: pd.DataFrame,
        reports: Reports,
        structure: Structure,
        x: Floats,
        sample_design: SampleDesign,
        discount: float = 1.0,
    ) -> None:
        self.frame, self.reports = frame, reports
        keys = cells_of(reports, structure.values) + reports.arm * len(structure.windows.first)
        self.entry = entries_of(reports, structure.values)
        self.likelihood, pattern = merged_likelihood(
            structure, keys, x, sample_design.row_weights, self.entry
        )
        self.sample_design = replace(sample_design, pattern=pattern)
        self.likelihood.dispersion = self.sample_design.kish * discount

    @cached_property
    def by_row(self) -> Population:
        """The people of each row, for draws that go back into the user's table."""
        arm = (
            self.likelihood.keys[self.sample_design.pattern]
            // self.likelihood.support.totals.shape[1]
        )
        x = self.likelihood.x[:, self.sample_design.pattern]
        return Population(
            self.likelihood,
            x,
            arm,
            self.sample_design.counts,
            self.sample_design.weights,
            self.entry,
        )

    @cached_property
    def simulator(self) -> Population:
        """The same people, merged where their covariates and weights are equal."""
        return self.by_row.merged()[0]
