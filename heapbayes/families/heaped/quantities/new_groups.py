"""Curves for a group that the fit has not seen, whose intercept may be any of its population."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from heapbayes.formula.groups import NEW
from heapbayes.likelihood.structure import Structure
from heapbayes.results.sampling import SamplingVariance
from heapbayes.validate.types import Floats

type Curves = Callable[[Floats, Floats], Floats]
"""From z, and what is added to each row's index and to its shift, to the rows' curves."""

_NODES = 21, 9
"""Of Gauss and Hermite's rule, for the index and for the shift."""
_SPREAD_POINTS = 233, 144
"""A Fibonacci lattice: its size and its step."""


class NewGroups:
    def __init__(self, structure: Structure, x: Floats) -> None:
        self._terms, first = list[list[tuple[int, Floats]]](), 0
        for predictor in (structure.outcome, structure.rounding):
            codes = x[first + len(predictor.covariates) : first + predictor.rows]
            pairs = zip(predictor.intercepts, codes, strict=False)
            self._terms.append([(structure.varying[part][-1], own == NEW) for part, own in pairs])
            first += predictor.rows
        self._size = x.shape[1]
        self._is_new = self._spreads(np.ones(structure.space.size)) > 0
        self.rows = self._is_new.any(axis=0)

    def _spreads(self, theta: Floats) -> Floats:
        """Of each row's index and of its shift."""
        none = np.zeros(self._size)
        return np.sqrt(
            [sum((theta[sd] ** 2 * new for sd, new in own), none) for own in self._terms]
        )

    def average(self, curves: Curves, theta: Floats) -> Floats:
        counts = np.where(self._is_new.any(axis=1), _NODES, 1)
        rules = (zip(*roots_hermitenorm(count), strict=True) for count in counts)
        spreads = self._spreads(theta)
        parts = (v * w * curves(theta, spreads * [[a], [b]]) for (a, v), (b, w) in product(*rules))
        return np.asarray(sum(parts)) / (2 * np.pi)

    def sampling(self, curves: Curves, theta: Floats, level: float) -> SamplingVariance | None:
        """How far one new group's own curve may lie from the average."""
        if not self.rows.any():
            return None
        count, step = _SPREAD_POINTS
        scores = ndtri((np.outer(np.arange(count), [1, step]) % count + 0.5) / count)
        each = np.array([curves(theta, self._spreads(theta) * own[:, None]) for own in scores])
        gaps = each - self.average(curves, theta)
        ends = np.quantile(gaps, [(1 - level) / 2, (1 + level) / 2], axis=0, method="hazen")
        reach = np.maximum(ends * [[-1], [1]], 0)
        return SamplingVariance(gaps.std(axis=0), lambda size, rng: rng.choice(gaps, size), reach)
