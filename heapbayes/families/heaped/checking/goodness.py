"""Observed against expected reports."""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import xlogy

from heapbayes.core.replicates import Replication
from heapbayes.families.heaped.building.records import HeapedRecords
from heapbayes.families.heaped.simulation.population import Population
from heapbayes.likelihood.structure import Structure
from heapbayes.mle.hypothesis import simulated_reference
from heapbayes.mle.optimise import maximum_likelihood
from heapbayes.parts.cells import ValueCells
from heapbayes.report import plots
from heapbayes.report.tables import Printed, Table, titled
from heapbayes.validate.types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def by_report(totals: Floats) -> Floats:
    """From cells on the last axis to each value reported, then all censored records together."""
    cells = ValueCells.of(totals.shape[-1] // 2)
    censored = totals[..., cells.at_least].sum(-1, keepdims=True)
    return np.concatenate([totals[..., cells.reported], censored], axis=-1)


def last_row(records: HeapedRecords) -> tuple[str, list[str]]:
    """The label of `by_report`'s last entry in a plot, and what a table must say of it."""
    structure, note = records.likelihood.structure, "The last value holds all censored records."
    if records.likelihood.observations.is_lost.any():
        return f"{structure.top_label}\nor censored", [note]
    return structure.top_label, [] if structure.values.is_bounded else [note]


def report_index(structure: Structure) -> pd.Index:
    values = pd.Index(structure.values.shown, name="value")
    if structure.n_groups == 1:
        return values
    return pd.MultiIndex.from_product([pd.Index([0, 1], name="treated"), values])


def deviances(observed: Floats, expected: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        terms = xlogy(observed, observed) - xlogy(observed, expected) - observed + expected
    return 2 * np.maximum(terms, 0)


def _tables(people: Population, theta: Floats) -> tuple[Floats, Floats]:
    return by_report(people.likelihood.life_table.totals).ravel(), by_report(
        people.expected(theta)
    ).ravel()


def residual_table(people: Population, theta: Floats) -> pd.DataFrame:
    observed, expected = _tables(people, theta)
    residuals = np.sign(observed - expected) * np.sqrt(deviances(observed, np.maximum(expected, 0)))
    columns = {"observed": observed, "expected": expected, "residual": residuals}
    return pd.DataFrame(columns, index=report_index(people.likelihood.structure))


def _replicate(people: Population, theta: Floats, rng: np.random.Generator) -> float | None:
    likelihood = people(theta, rng)
    found = maximum_likelihood(likelihood)
    if not found.converged:
        return None
    return float(deviances(*_tables(replace(people, likelihood=likelihood), found.theta)).sum())


def cluster_effect(records: HeapedRecords) -> float:
    """The mean factor by which clusters and strata scale the variance of a cell's share."""
    sample_design, (_, cell) = (
        records.sample_design,
        np.unique(records.likelihood.observations.keys, return_inverse=True),
    )
    assert sample_design.cluster is not None
    cell, weights = cell[sample_design.pattern], sample_design.row_weights
    share = np.bincount(cell, weights) / weights.sum()
    pairs, pair = np.unique(sample_design.cluster * len(share) + cell, return_inverse=True)
    in_pair, sizes = np.bincount(pair, weights), np.bincount(sample_design.cluster, weights)
    cluster, of = np.divmod(pairs, len(share))
    strata = sample_design.strata
    factor = np.ones(len(sizes)) if strata is None else strata.factors[strata.of]
    if strata is not None:
        factor = factor + strata.is_lonely[strata.of]
    between = np.bincount(
        of, factor[cluster] * in_pair * (in_pair - 2 * share[of] * sizes[cluster])
    )
    between += share**2 * (factor @ sizes**2)
    if strata is not None:
        totals = -np.outer(np.bincount(strata.of, sizes), share)
        np.add.at(totals, (strata.of[cluster], of), in_pair)
        between -= strata.factors / strata.sizes @ totals**2
    squares = weights**2 / sample_design.counts
    within = np.bincount(cell, squares) * (1 - 2 * share) + share**2 * squares.sum()
    return float(np.mean(between[share > 0] / within[share > 0]))


@dataclass(frozen=True, repr=False, eq=False)
class GoodnessOfFit(Printed):
    """The reports beside those that a fit expects.

    Attributes
    ----------
    table : pandas.DataFrame
        The observed and expected number of each report, and its deviance residual.
    deviance, pvalue : float
        The result.
    outcome : str
        The name of the column.
    notes : tuple of str
        How the p-value was found.
    replicates : array
        The deviances against which it is counted.
    """

    table: pd.DataFrame
    deviance: float
    pvalue: float
    outcome: str
    notes: tuple[str, ...]
    replicates: Floats | None = None
    _top_label: str = ""

    def _tables(self) -> list[Table]:
        facts = [
            f"Deviance {self.deviance:.1f} over {len(self.table)} cells, p-value {self.pvalue:.4g}"
        ]
        return [titled(self.table, "Goodness of fit", facts, self.notes)]

    def plot(self, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the observed reports against the expected ones, on `ax` if one is given.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        frame = self.table[["observed", "expected"]].groupby(level="value").sum()
        return plots.replicated(frame, self.outcome, self._top_label, ax=ax)


def goodness_of_fit(
    records: HeapedRecords, theta: Floats, outcome: str, loop: Replication
) -> GoodnessOfFit:
    people = records.simulator
    table = residual_table(people, theta)
    found = loop.run(partial(_replicate, people, theta), "Goodness of fit")
    top, of_top = last_row(records)
    notes = [
        f"The p-value is from {len(found.values)} parametric bootstrap replicates.",
        *of_top,
        *found.notes,
    ]
    effect = 1.0
    if records.sample_design.cluster is not None:
        effect = cluster_effect(records)
        notes.append(f"Replicates are scaled by a Rao-Scott design effect of {effect:.2f}.")
    deviance, replicates = float(table["residual"].pow(2).sum()), found.values * effect
    pvalue = simulated_reference(deviance, replicates)[0]
    return GoodnessOfFit(table, deviance, pvalue, outcome, tuple(notes), replicates, top)
