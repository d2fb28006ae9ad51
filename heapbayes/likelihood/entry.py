"""Delayed entry: a record is in the data only because its report reached `entry`.

Its likelihood is P(report) / P(report ≥ entry). The denominator is the probability of a record
that is censored at `entry`, so it is one more windowed likelihood, taken from the first.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from heapbayes.errors import DataError
from heapbayes.likelihood.life_table import LifeTable
from heapbayes.likelihood.structure import Structure
from heapbayes.likelihood.windowed import WindowedLikelihood
from heapbayes.survey.sample_design import merge_rows
from heapbayes.validate.types import Floats, Ints


class TruncatedLikelihood(WindowedLikelihood):
    """`entry` is the period at which each pattern enters. At least one is above zero."""

    entry: Ints

    def __init__(
        self, structure: Structure, keys: Ints, x: Floats, weights: Floats, entry: Ints
    ) -> None:
        super().__init__(structure, keys, x, weights)
        self.entry, self.late = entry, np.flatnonzero(entry > 0)
        own = (self.keys - self.cells + 2 * entry)[self.late]
        rows, self.denominator = merge_rows(own, self.x[:, self.late])
        """For each `late` pattern, its pattern in `entered`."""
        x, weights = self.x[:, self.late[rows]], np.zeros(len(rows))
        self._unweighted = WindowedLikelihood(structure, own[rows], x, weights)

    @cached_property
    def entered(self) -> WindowedLikelihood:
        weights = np.bincount(self.denominator, self.weights[self.late]).astype(float)
        return self._unweighted.restricted(self.restriction).reweighted(weights)

    @cached_property
    def support(self) -> LifeTable:
        return replace(self._own_support(), entries=self.entered.support.totals)

    def reweighted(self, weights: Floats) -> Self:
        other = super().reweighted(weights)
        vars(other).pop("entered", None)
        return other

    def take(self, rows: slice | Ints) -> Self:
        own = self.keys[rows], self.x[:, rows], self.weights[rows], self.entry[rows]
        return cast(Self, likelihood_of(self.structure, *own))

    @np.errstate(invalid="ignore")
    def pointwise(self, theta: Floats) -> Floats:
        logs = super().pointwise(theta)
        logs[self.late] -= self.entered.pointwise(theta)[self.denominator]
        return logs

    @cached_property
    def cost(self) -> int:
        return super().cost + self.entered.cost

    def signed(self) -> WindowedLikelihood:
        keys, x = np.r_[self.keys, self.entered.keys], np.hstack([self.x, self.entered.x])
        weights, order = np.r_[self.weights, -self.entered.weights], np.argsort(keys, kind="stable")
        return WindowedLikelihood(self.structure, keys[order], x[:, order], weights[order])

    @np.errstate(invalid="ignore")
    def pointwise_at(self, inputs: Floats) -> Floats:
        logs = super().pointwise_at(inputs)
        logs[:, self.late] -= self.entered.pointwise_at(inputs)[:, self.denominator]
        return logs

    @np.errstate(invalid="ignore")
    def derivatives(self, theta: Floats) -> tuple[float, Floats, Floats]:
        own, entered = super().derivatives(theta), self.entered.derivatives(theta)
        return own[0] - entered[0], own[1] - entered[1], own[2] - entered[2]

    def scores(self, theta: Floats) -> Iterator[tuple[slice, Floats]]:
        for run, rows in super().scores(theta):
            inside = slice(*np.searchsorted(self.late, [run.start, run.stop]))
            needed, which = np.unique(self.denominator[inside], return_inverse=True)
            if len(needed):
                part = self.entered.take(needed).restricted(self.restriction)
                found = np.vstack([own for _, own in part.scores(theta)])
                rows[self.late[inside] - run.start] -= found[which]
            yield run, rows


def likelihood_of(
    structure: Structure, keys: Ints, x: Floats, weights: Floats, entry: Ints | None
) -> WindowedLikelihood:
    if entry is None or not entry.any():
        return WindowedLikelihood(structure, keys, x, weights)
    return TruncatedLikelihood(structure, keys, x, weights, entry)


def merged_likelihood(
    structure: Structure, keys: Ints, x: Floats, weights: Floats, entry: Ints | None
) -> tuple[WindowedLikelihood, Ints]:
    """The likelihood of rows in any order, with equal ones merged; and the pattern of each."""
    rows, pattern = merge_rows(keys, x if entry is None else np.vstack([x, entry]))
    own = keys[rows], x.take(rows, axis=1), np.bincount(pattern, weights).astype(float)
    return likelihood_of(structure, *own, None if entry is None else entry[rows]), pattern


def check_entries(likelihood: WindowedLikelihood, name: str | None) -> list[str]:
    """Refuse a gap that the baseline cannot bridge; return a warning of one that it does."""
    if likelihood.entry is None:
        return []
    structure, warnings = likelihood.structure, []
    counted = likelihood.reweighted(np.ones(len(likelihood.keys))).support
    step = structure.baseline.step[: structure.periods]
    for totals, at_risk in zip(counted.totals, counted.at_risk, strict=True):
        survivors = at_risk - totals[1::2]
        in_step = np.bincount(step + 1, survivors)[step + 1]
        is_gap = (survivors == 0) & (np.cumsum(at_risk[::-1])[::-1] > at_risk)
        if len(broken := np.flatnonzero(is_gap & (step >= 0) & (in_step == 0))):
            raise DataError(
                f"Nobody who has entered outlives {structure.values.labels[broken[0]]}, yet others "
                f"enter later by {name!r}, so survival up to them is not known. Raise start= to "
                "where enough people are at risk, or bridge the gap with flat= or hb.Smooth()."
            )
        if len(empty := np.flatnonzero(is_gap & (at_risk == 0))):
            first, last = (structure.values.labels[i] for i in empty[[0, -1]])
            warnings.append(
                f"Nobody is at risk at {len(empty)} of the values from {first} to {last}, since "
                f"{name!r} is later. Survival past them rests on the baseline's shape alone."
            )
    return list(dict.fromkeys(warnings))
