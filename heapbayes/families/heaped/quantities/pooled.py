"""Figures for the groups of a varying intercept, each of which borrows from the others."""

from typing import Any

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


class PooledGroups:
    """The model's own distribution for each group, averaged over that group's people."""

    def __init__(self, problem: HeapedProblem, rows: list[Ints]) -> None:
        people, self._structure = problem.records.by_row, problem.structure
        group = np.empty(len(people.counts), dtype=np.int64)
        for number, own_rows in enumerate(rows):
            group[own_rows] = number
        shares = people.totals / np.bincount(group, people.totals)[group]
        self._arms: list[tuple[Any, ...]] = []
        for members_of_arm, x, _ in people.by_arm:
            distinct, which = np.unique(
                x[: self._structure.outcome.rows], axis=1, return_inverse=True
            )
            places, own = (which, group[members_of_arm]), shares[members_of_arm]
            shape = distinct.shape[1], len(rows)
            weights = own, own**2 / people.counts[members_of_arm]
            self._arms.append((distinct, *(sparse.csc_array((w, places), shape) for w in weights)))

    def _mass(self, theta: Floats, arm: int, index: Floats) -> Floats:
        return curve(
            self._structure, "true", true_mass(self._structure, defined(theta), arm, index)
        )

    def shares(self, theta: Floats) -> Floats:
        """A row for each group, and a column for each value."""
        total = np.zeros(())
        for arm, (x, weights, _) in enumerate(self._arms):
            index = self._structure.index(theta, x)
            if len(index) > 2 * _MOST_NODES and np.ptp(index):
                index, sharing = nodes_for(index, _MOST_NODES, 3)
                weights = sharing @ weights
            total = total + weights.T @ self._mass(theta, arm, index).T
        return total

    def roots(self, theta: Floats, scores: Floats) -> list[Floats]:
        """By group, of the covariance that its means of `scores` owe to which people were drawn."""
        indices, found = [self._structure.index(theta, x) for x, _, _ in self._arms], []
        for group, mean in enumerate(self.shares(theta) @ scores):
            parts = []
            for arm, (_, _, squares) in enumerate(self._arms):
                run = slice(*squares.indptr[group : group + 2])
                gaps = self._mass(theta, arm, indices[arm][squares.indices[run]]).T @ scores - mean
                parts.append(gaps * np.sqrt(squares.data[run])[:, None])
            root = np.vstack(parts)
            found.append(root if len(root) <= len(mean) else root_of(root.T @ root))
        return found


def group_effects(inference: Inference[HeapedProblem], level: float) -> Table:
    problem, structure = inference.problem, inference.problem.structure
    if not structure.intercepts:
        raise SpecificationError(
            "group_effects() needs varying intercepts, and this model has none. Add a term such as "
            '"+ (1 | district)" to the formula, or to rounding=.'
        )
    where = structure.linear[len(structure.slopes) :]
    found = inference.derived(lambda theta: theta[where] / problem.space.units[where], level)

    def sizes() -> pd.DataFrame:
        counts = problem.records.sample_design.counts
        each = [np.bincount(codes, counts, part.count) for part, codes in members(problem.records)]
        return pd.DataFrame({"n": np.concatenate(each).astype(np.int64)})

    terms = [
        part.grouping.column + ", rounding" * (part in structure.rounding.intercepts)
        for part in structure.intercepts
    ]
    labels = [
        (t, g)
        for t, part in zip(terms, structure.intercepts, strict=True)
        for g in part.grouping.shown
    ]
    frame = found.assign(n=inference.remember("group sizes", sizes)["n"])
    frame.index = pd.MultiIndex.from_tuples(labels, names=["term", "group"])
    facts = ["They are on the scale of the slopes, and drawn towards zero where a group is small."]
    facts += conventions.in_words(problem.specification)
    title = f"Each group's intercept, with {level * 100:g}% intervals"
    return with_draws(titled(frame, title, facts, draw=_ranked), source_of(found))


def _ranked(frame: pd.DataFrame, **options: Any) -> Any:
    terms = {str(term): own.droplevel(0) for term, own in frame.groupby(level=0, sort=False)}
    return parameter_plots.ranked(terms, **options)
