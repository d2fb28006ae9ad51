"""Figures for the groups of a varying intercept, each of which borrows from the others."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from heapbayes.errors import SpecificationError
from heapbayes.families.heaped.building import conventions
from heapbayes.families.heaped.building.intercepts import members
from heapbayes.families.heaped.problem import HeapedProblem
from heapbayes.families.shared.predictions import curve
from heapbayes.likelihood.mass import defined, nodes_for, true_mass
from heapbayes.report import parameter_plots
from heapbayes.report.estimates import source_of, with_draws
from heapbayes.report.tables import Table, titled
from heapbayes.results.inference import Inference
from heapbayes.results.sampling import root_of
from heapbayes.validate.types import Floats, Ints

_MOST_NODES = 96


class _Profiles(NamedTuple):
    """The distinct covariates of the people who share one baseline."""

    x: Floats
    shares: sparse.csc_array
    """Each profile's share of each pooled group, with a column for each of those."""
    squared_shares: sparse.csc_array
    """The sum of the squares of its people's shares."""


class PooledGroups:
    """The model's own distribution for each group, averaged over that group's people."""

    def __init__(self, problem: HeapedProblem, rows: list[Ints]) -> None:
        records = problem.records
        self._structure = problem.structure
        sample_design = records.sample_design
        pooled_group = np.empty(len(sample_design.counts), dtype=np.int64)
        for number, group_rows in enumerate(rows):
            pooled_group[group_rows] = number
        weights = sample_design.row_weights
        shares = weights / np.bincount(pooled_group, weights)[pooled_group]
        squared_shares = shares**2 / sample_design.counts
        x = records.by_row.x[: self._structure.outcome.rows]

        self._by_baseline = []
        for baseline in range(self._structure.n_groups):
            has_it = records.observations.group == baseline
            distinct, profile = np.unique(x[:, has_it], axis=1, return_inverse=True)
            places = profile, pooled_group[has_it]
            shape = distinct.shape[1], len(rows)
            profiles = _Profiles(
                x=distinct,
                shares=sparse.csc_array((shares[has_it], places), shape),
                squared_shares=sparse.csc_array((squared_shares[has_it], places), shape),
            )
            self._by_baseline.append(profiles)

    def _mass(self, theta: Floats, baseline: int, index: Floats) -> Floats:
        mass = true_mass(self._structure, defined(theta), baseline, index)
        return curve(self._structure, "true", mass)

    def shares(self, theta: Floats) -> Floats:
        """A row for each group, and a column for each value."""
        total = np.zeros(())
        for baseline, profiles in enumerate(self._by_baseline):
            index = self._structure.index(theta, profiles.x)
            shares = profiles.shares
            if len(index) > 2 * _MOST_NODES and np.ptp(index):
                index, sharing = nodes_for(index, _MOST_NODES, 3)
                shares = sharing @ shares
            total = total + shares.T @ self._mass(theta, baseline, index).T
        return total

    def roots(self, theta: Floats, scores: Sequence[Floats]) -> list[Floats]:
        """By group, of the covariance that the means of its scores owe to who was drawn."""
        indices = [self._structure.index(theta, profiles.x) for profiles in self._by_baseline]
        roots = []
        for group, shares in enumerate(self.shares(theta)):
            mean = shares @ scores[group]
            pieces = []
            for baseline, profiles in enumerate(self._by_baseline):
                squares = profiles.squared_shares
                in_group = slice(squares.indptr[group], squares.indptr[group + 1])
                index = indices[baseline][squares.indices[in_group]]
                gaps = self._mass(theta, baseline, index).T @ scores[group] - mean
                pieces.append(gaps * np.sqrt(squares.data[in_group])[:, None])
            root = np.vstack(pieces)
            roots.append(root if len(root) <= len(mean) else root_of(root.T @ root))
        return roots


def group_effects(inference: Inference[HeapedProblem], level: float) -> Table:
    problem = inference.problem
    structure = problem.structure
    if not structure.intercepts:
        raise SpecificationError(
            "group_effects() needs varying intercepts, and this model has none. Add a term such as "
            '"+ (1 | district)" to the formula, or to rounding=.'
        )
    positions = structure.linear[len(structure.slopes) :]
    units = problem.space.units[positions]
    effects = inference.derived(lambda theta: theta[positions] / units, level)

    def sizes() -> pd.DataFrame:
        counts = problem.records.sample_design.counts
        by_term = [
            np.bincount(codes, counts, term.count) for term, codes in members(problem.records)
        ]
        return pd.DataFrame({"n": np.concatenate(by_term).astype(np.int64)})

    labels = []
    for term in structure.intercepts:
        name = term.grouping.column
        if term in structure.rounding.intercepts:
            name += ", rounding"
        labels += [(name, group) for group in term.grouping.shown]
    frame = effects.assign(n=inference.remember("group sizes", sizes)["n"])
    frame.index = pd.MultiIndex.from_tuples(labels, names=["term", "group"])
    facts = ["They are on the scale of the slopes, and drawn towards zero where a group is small."]
    facts += conventions.in_words(problem.specification)
    title = f"Each group's intercept, with {level * 100:g}% intervals"
    return with_draws(titled(frame, title, facts, draw=_ranked), source_of(effects))


def _ranked(frame: pd.DataFrame, **options: Any) -> Any:
    by_term = frame.groupby(level=0, sort=False)
    return parameter_plots.ranked(
        {str(term): rows.droplevel(0) for term, rows in by_term}, **options
    )
