"""How long people are followed, which may depend on their covariates and their entry.

A survival tree (Segal 1988) sorts each arm into groups that are censored alike, and each group
gets the reverse Kaplan–Meier estimate. Where follow-up is unrelated to the covariates, an arm
stays one group.
"""

from dataclasses import dataclass, field

import numpy as np

from heapbayes.likelihood.windowed import WindowedLikelihood
from heapbayes.validate.types import Floats, Ints, Mask

# A needless split only adds a little noise, while a missed one is a bias.
_SPLIT_ABOVE = 8.0
_SMALLEST_GROUP = 25
_MAX_GROUPS = 64
_MAX_CUTS = 63


@dataclass(frozen=True)
class _Censored:
    """Patterns that have the value at which they leave, and whether that is by censoring."""

    value: Ints
    censored: Mask
    weights: Floats
    entry: Ints
    periods: int

    def take(self, rows: Ints | Mask) -> "_Censored":
        own = self.value[rows], self.censored[rows], self.weights[rows], self.entry[rows]
        return _Censored(*own, self.periods)

    def hazard(self, otherwise: Floats) -> Floats:
        """The chance of censoring at each value below `censor`; `otherwise` where none is left."""
        size = self.periods + 1
        at_risk = np.cumsum(np.bincount(self.value, self.weights, size)[::-1])[::-1][:-1]
        waiting = np.cumsum(np.bincount(self.entry, self.weights, size)[:0:-1])[::-1]
        at_risk = np.where(at_risk - waiting > 1e-9 * at_risk, at_risk - waiting, 0)
        lost = np.bincount(self.value, self.weights * self.censored, size)[:-1]
        return np.minimum(np.divide(lost, at_risk, out=otherwise.copy(), where=at_risk > 0), 1)

    def residuals(self, hazard: Floats, emphasis: Floats) -> tuple[Floats, Floats]:
        """Each pattern's part of a weighted log-rank statistic, and of its variance."""
        last = np.minimum(self.value, self.periods - 1)

        def while_at_risk(by_value: Floats) -> Floats:
            total = np.r_[0, np.cumsum(by_value)]
            return total[last + 1] - total[self.entry]

        excess = self.censored * emphasis[last] - while_at_risk(emphasis * hazard)
        variance = while_at_risk(emphasis**2 * hazard * (1 - hazard))
        return self.weights * excess, self.weights * variance


@dataclass
class _Node:
    rows: Ints
    hazard: Floats
    statistic: float = 0.0
    trait: int = 0
    cut: int = 0
    children: list["_Node"] = field(default_factory=list)


class _Tree:
    """One arm. Its traits are the covariates, and the sum of them that best predicts censoring."""

    def __init__(self, patterns: _Censored, x: Floats) -> None:
        self.patterns = patterns
        self.root = _Node(np.arange(x.shape[1]), patterns.hazard(np.zeros(patterns.periods)))
        self.leaves = [self.root]
        if not (len(x) and self.root.hazard.any()):
            return
        excess, _ = patterns.residuals(self.root.hazard, np.ones(patterns.periods))
        self.direction = np.linalg.lstsq((x * patterns.weights) @ x.T, x @ excess)[0]
        self.cuts = [_cuts(trait) for trait in self._traits(x)]
        self.bins = self._bins(x)
        self._find_split(self.root)
        while len(self.leaves) < _MAX_GROUPS:
            best = max(range(len(self.leaves)), key=lambda i: self.leaves[i].statistic)
            if self.leaves[best].statistic <= _SPLIT_ABOVE:
                break
            self.leaves[best : best + 1] = self._split(self.leaves[best])

    def _traits(self, x: Floats) -> list[Floats]:
        return [*x, self.direction @ x] if len(x) > 1 else [*x]

    def _bins(self, x: Floats) -> list[Ints]:
        return [
            np.searchsorted(cuts, trait).astype(np.int8)
            for cuts, trait in zip(self.cuts, self._traits(x), strict=True)
        ]

    def _find_split(self, node: _Node) -> None:
        mine, hazard = self.patterns.take(node.rows), node.hazard
        # The second statistic sets early against late, for follow-up that differs in its spread.
        followed = np.cumprod(1 - hazard)
        contrast = followed + followed * hazard / 2 - (1 + followed[-1]) / 2
        parts = [mine.residuals(hazard, emphasis) for emphasis in (np.ones_like(hazard), contrast)]
        for trait, bins in enumerate(self.bins):
            left = _below_each_cut(bins[node.rows], [mine.weights, *parts[0], *parts[1]])
            right = left[:, -1:] - left
            allowed = np.minimum(left[0], right[0]) >= _SMALLEST_GROUP
            variance = left[2::2] * right[2::2] / np.maximum(left[2::2, -1:], 1e-300)
            statistics = np.divide(
                left[1::2] ** 2, variance, out=np.zeros_like(variance), where=variance > 1e-9
            )
            statistics = statistics.max(axis=0) * allowed
            if statistics.max() > node.statistic:
                node.statistic, node.trait = float(statistics.max()), trait
                node.cut = int(statistics.argmax())

    def _split(self, node: _Node) -> list[_Node]:
        left = self.bins[node.trait][node.rows] <= node.cut
        for rows in (node.rows[left], node.rows[~left]):
            node.children.append(_Node(rows, self.patterns.take(rows).hazard(node.hazard)))
            self._find_split(node.children[-1])
        return node.children

    def leaf_of(self, x: Floats) -> Ints:
        found = np.zeros(x.shape[1], dtype=np.int64)
        if len(self.leaves) == 1:
            return found
        number = {id(leaf): i for i, leaf in enumerate(self.leaves)}
        bins, waiting = self._bins(x), [(self.root, np.arange(len(found)))]
        while waiting:
            node, rows = waiting.pop()
            if not node.children:
                found[rows] = number[id(node)]
                continue
            left = bins[node.trait][rows] <= node.cut
            waiting += zip(node.children, (rows[left], rows[~left]), strict=True)
        return found


def _cuts(trait: Floats) -> Floats:
    """Midway between neighbouring values, so that rounding error moves nobody across."""
    values = np.unique(trait.round(9))
    between = (values[:-1] + values[1:]) / 2
    if len(between) <= _MAX_CUTS:
        return between
    wanted = np.quantile(trait, np.arange(1, _MAX_CUTS + 1) / (_MAX_CUTS + 1))
    return np.unique(between[np.minimum(np.searchsorted(between, wanted), len(between) - 1)])


def _below_each_cut(bins: Ints, columns: list[Floats]) -> Floats:
    bins = bins.astype(np.intp)
    return np.cumsum([np.bincount(bins, column) for column in columns], axis=1)


class FollowUp:
    """The distribution of the first value that is not observed, by arm and group."""

    def __init__(self, likelihood: WindowedLikelihood) -> None:
        structure = likelihood.structure
        observed = likelihood.observations
        arm = observed.group
        entry = observed.entry_or_start
        patterns = _Censored(
            observed.lowest, observed.is_lost, likelihood.weights, entry, structure.periods
        )
        self._usual_entry = np.average(entry, weights=likelihood.weights)
        traits = self._traits(likelihood.x, entry)
        members = [(arm == a) & (likelihood.weights > 0) for a in range(structure.n_groups)]
        self._trees = [_Tree(patterns.take(rows), traits[:, rows]) for rows in members]

    def _traits(self, x: Floats, entry: Ints) -> Floats:
        return np.vstack([x, entry - self._usual_entry]) if self._usual_entry else x

    def stops(self, arm: int, x: Floats, entry: Ints | None) -> tuple[Floats, Ints]:
        """Distributions as rows, and the row that holds for each of these people.

        The last column is the chance of being followed to `censor`.
        """
        tree, entry = self._trees[arm], np.zeros(x.shape[1], np.int64) if entry is None else entry
        hazard = np.array([np.append(leaf.hazard, 1) for leaf in tree.leaves])
        size = hazard.shape[1]
        kinds, own = np.unique(
            tree.leaf_of(self._traits(x, entry)) * size + entry, return_inverse=True
        )
        hazard = hazard[kinds // size] * (np.arange(size) >= kinds[:, None] % size)
        hazard[:, 1:] *= np.cumprod(1 - hazard, axis=1)[:, :-1]
        return hazard, own
