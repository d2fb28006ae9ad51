"""Which steps and single values stand out from their neighbours, before any model is fitted.

The counts are regressed on a stiff curve and on a term for the multiples of each step. They are
overdispersed, so a real bump widens the errors and does not pass for a heap.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import eigh
from scipy.special import stdtrit

from heapbayes.core.types import Floats, Ints
from heapbayes.heaping.splines import AXES, MOST_COEFFICIENTS, position_on, spline_basis
from heapbayes.heaping.values import multiples

_USUAL = (2, 3, 4, 6, 7, 8, 12, 14, 15, 16, 20, 24, 30, 40, 52, 60)
"""Pairs, weeks, dozens, ounces to a pound, packs, and the steps of clocks and calendars."""
CONVERSIONS = {
    4.333: "months in weeks",
    4.35: "months in weeks",
    30.4: "months in days",
    365.25: "years in days",
    2.54: "inches in centimetres",
    28.35: "ounces in grams",
    453.6: "pounds in grams",
    0.4536: "pounds in kilograms",
    2.268: "five pounds in kilograms",
    2.205: "kilograms in pounds",
    83.333: "yearly thousands in months",
    416.667: "yearly five thousands in months",
}
_MOST_VALUES = 20_000
_TAIL = 0.0025
_FALSE_STEP = 0.04
"""The chance that any of the usual steps passes by chance."""
_WORTH_A_LOOK = 2.0
_WITHOUT_ITS_BEST = 1.5
_ALONE = 4.0
BEYOND_DOUBT = 6.0
_NOTABLE_SHARE = 0.005
_MOST_TERMS = 12


def busy_range(values: Ints, counts: Floats) -> tuple[int, int]:
    """Where nearly all reports lie. The two ends often hold a pile, so they are not counted."""
    if len(values) < 4:
        return int(values[0]), int(values[-1])
    shares = np.cumsum(counts[1:-1]) / counts[1:-1].sum()
    low, high = values[1:-1][np.searchsorted(shares, [_TAIL, 1 - _TAIL])]
    return int(low), int(high)


@dataclass(frozen=True, order=True)
class Candidate:
    """The multiples of a step, or one value. Both are in counts of the resolution."""

    size: float
    is_step: bool = True


def _is_odd(step: Candidate, five: Candidate) -> bool:
    """Such as 15, 25 or 30: a multiple of five, but not 1, 2 or 5 times a power of ten."""
    times = step.size / five.size
    return times % 1 == 0 and f"{5 * times:.3e}"[:5] not in ("1.000", "2.000", "5.000")


@dataclass(frozen=True)
class Regression:
    terms: tuple[Candidate, ...]
    design: Floats
    covariance: Floats
    coefficients: Floats
    expected: Floats
    scatter: float
    """The variance of the log counts about the fit, beyond Poisson's."""

    @property
    def weights(self) -> Floats:
        return 1 / (1 / self.expected + self.scatter)

    @cached_property
    def strengths(self) -> dict[Candidate, float]:
        """Each term's t statistic."""
        own = (self.coefficients / np.sqrt(self.covariance.diagonal()))[::-1]
        return dict(zip(self.terms[::-1], own.tolist(), strict=False))


@dataclass(frozen=True)
class Screen:
    """What stands out, with t statistics. `doubtful` steps fell just short."""

    steps: dict[float, float]
    doubtful: dict[float, float]
    singles: list[int]
    """Values that stand out from their kind, the largest excess first."""


class Tally:
    """`counts` are of the rising `values`, and are worth as many independent reports."""

    def __init__(self, values: Ints, counts: Floats) -> None:
        self.values, self.total = values, counts.sum()
        low, high = busy_range(values, counts)
        # A very wide range is counted in tens, hundreds or more.
        self.grain = 10 ** max(int(np.ceil(np.log10(max(high - low, 1) / _MOST_VALUES))), 0)
        self.finer = self._finer_steps(counts)
        binned = (values + self.grain // 2) // self.grain
        first = max(low // self.grain - 3, binned[0] + 1)
        self.grid = np.arange(first, min(high // self.grain + 4, binned[-1]))
        inside = np.isin(binned, self.grid)
        self.counts = np.bincount(binned[inside] - first, counts[inside], len(self.grid))

    @property
    def is_usable(self) -> bool:
        return bool(len(self.grid) >= 6 and self.counts.sum() >= 10)

    def _finer_steps(self, counts: Floats) -> dict[float, float]:
        """Powers of ten up to the grain, whose multiples take far more than their tenth."""
        found = {}
        for step in 10 ** np.arange(1, round(np.log10(self.grain)) + 1):
            finer = (self.values % (step // 10) == 0) & (self.values % (10 * step) != 0)
            own, all_ = counts[finer & (self.values % step == 0)].sum(), counts[finer].sum()
            if own > all_ / 5 and (t := (own - all_ / 11) / np.sqrt(all_ / 12)) > _ALONE:
                found[float(step)] = float(t)
        return found

    def column(self, term: Candidate) -> Floats:
        marked = np.array([term.size])
        if term.is_step:
            marked = multiples(term.size, *self.grid[[0, -1]] * self.grain)
        places = (marked.astype(np.int64) + self.grain // 2) // self.grain - self.grid[0]
        column = np.zeros(len(self.grid))
        column[places[(places >= 0) & (places < len(column))]] = 1
        return column

    @cached_property
    def _curve(self) -> Floats:
        size = int(np.clip(len(self.grid) // 4, 4, 16))
        return spline_basis(position_on(self.grid, 0.5), size)

    def regress(self, terms: Sequence[Candidate], near: Regression | None = None) -> Regression:
        design, size = (
            np.column_stack([self._curve, *map(self.column, terms)]),
            self._curve.shape[1],
        )
        bends = np.diff(np.eye(design.shape[1])[:size], 2, axis=0)
        penalty = bends.T @ bends + np.diag((np.arange(design.shape[1]) >= size) / 25)
        counts, scatter = self.counts, 1.0 if near is None else near.scatter
        expected = (counts + counts.mean()) / 2 if near is None else near.expected
        for _ in range(40):
            weights = 1 / (1 / expected + scatter)
            working = np.log(expected) + np.minimum(counts / expected - 1, 3 + 1 / expected)
            covariance = np.linalg.inv((design.T * weights) @ design + penalty)
            coefficients = covariance @ (weights * working @ design)
            before = expected
            expected = np.exp(np.clip(design @ coefficients, -20, np.log(before) + 2))
            weights, gaps = 1 / (1 / expected + scatter), counts / expected - 1
            kept = np.maximum(1 - weights * ((design @ covariance) * design).sum(axis=1), 0)
            excess = weights**2 @ (gaps**2 - kept / expected) / (weights**2 @ kept)
            moved, scatter = abs(excess - scatter), (scatter + np.clip(excess, 0, 4)) / 2
            if weights @ np.log(expected / before) ** 2 < 0.01 and moved * np.median(
                weights
            ) < 0.1 + (excess < 0):
                break
        return Regression(tuple(terms), design, covariance, coefficients, expected, float(scatter))

    def candidates(self, resolution: float) -> list[Candidate]:
        if not self.is_usable:
            return []
        decimal = (size * 10.0**power for size in (1, 2.5, 5) for power in range(-3, 10))
        sizes = {round(size / resolution, 9) for size in (*_USUAL, *decimal) if size >= resolution}
        sizes = {size for size in sizes if size % 1 == 0 and size >= 2 * self.grain}
        converted = (round(size / resolution, 9) for size in CONVERSIONS)
        terms = map(
            Candidate, sorted(sizes | {size for size in converted if size > 2 * self.grain})
        )
        reported = self.counts > 0
        return [
            t
            for t in terms
            if t.size < self.grid[-1] * self.grain and self.column(t) @ reported >= 2
        ]

    def _scores(self, fit: Regression, columns: Floats) -> Floats:
        """The t statistic that each of these columns would have, if it were added."""
        weighted = columns.T * fit.weights
        shared = weighted @ fit.design
        whole = weighted.sum(axis=1)
        left = whole - ((shared @ fit.covariance) * shared).sum(axis=1)
        scores = weighted @ (self.counts / fit.expected - 1) / np.sqrt(np.maximum(left, 1e-9))
        return np.where(left > 0.02 * whole, scores, 0)

    def _standing_out(self, fit: Regression) -> Floats:
        """Each value's log ratio to its fit, in standard errors; 0 if it hardly matters."""
        ratio = np.log((self.counts + 0.5) / (fit.expected + 0.5))
        matters = self.counts - fit.expected > np.maximum(_NOTABLE_SHARE * self.total, 10)
        return matters * ratio * np.sqrt(fit.weights)

    def _is_consistent(self, fit: Regression, step: Candidate, without: int) -> bool:
        """Whether the multiples still stand out without the few that do so most."""
        own = self.column(step) > 0
        effect = fit.coefficients[fit.terms.index(step) - len(fit.terms)]
        weights, gaps = fit.weights[own], self.counts[own] / fit.expected[own] - 1
        parts = weights * (effect + gaps)
        rest = np.argsort(parts)[:-without]
        return bool(parts[rest].sum() > _WITHOUT_ITS_BEST * np.sqrt(weights[rest].sum()))

    def _grown(self, fit: Regression, steps: list[Candidate]) -> Regression:
        """With the promising terms, added one at a time. Steps go before single values."""
        columns = np.array([self.column(step) for step in steps]).reshape(-1, len(self.grid)).T
        while len(fit.terms) < min(_MOST_TERMS, len(self.grid) // 4):
            scores, singles = np.append(self._scores(fit, columns), 0.0), self._standing_out(fit)
            has_single = bool(singles.max() > _WORTH_A_LOOK)
            if scores.max() > _WORTH_A_LOOK + has_single:
                term = steps[int(scores.argmax())]
            elif has_single:
                term = Candidate(float(self.grid[singles.argmax()] * self.grain), is_step=False)
            else:
                break
            if term in fit.terms:
                break
            fit = self.regress([*fit.terms, term], fit)
        return fit

    def _margin(self, fit: Regression, term: Candidate, needed: float, five: Candidate) -> float:
        """By how much a term's t exceeds what it needs."""
        t = fit.strengths[term]
        if not term.is_step:  # a heap that outdoes its kind is worth a second model sooner
            on_heap = any(self.column(one) @ self.column(term) for one in fit.terms if one.is_step)
            return t - _ALONE + 1.5 * on_heap
        if five in fit.terms and _is_odd(term, five):  # it would only widen the fives' windows
            return t - needed if t > BEYOND_DOUBT and self._is_consistent(fit, term, 3) else -np.inf
        return t - needed if self._is_consistent(fit, term, 1) else -np.inf

    def _pruned(self, fit: Regression, tried: int, five: Candidate, keep: bool) -> Screen:
        df = max(min(len(self.grid), (self.counts > 0).sum() + 10) - fit.design.shape[1], 3)
        needed, doubtful = stdtrit(df, 1 - _FALSE_STEP / max(tried, 1)), {}
        while judged := [term for term in fit.terms if not (keep and term == five)]:
            margin, weakest = min((self._margin(fit, term, needed, five), term) for term in judged)
            if margin > 0:
                break
            if weakest.is_step and margin > -1:
                doubtful[weakest.size] = fit.strengths[weakest]
            fit = self.regress([term for term in fit.terms if term != weakest], fit)
        singles = [int(term.size) for term in fit.terms if not term.is_step]
        singles.sort(key=lambda value: -self.counts[value // self.grain - self.grid[0]])
        steps = {term.size: t for term, t in fit.strengths.items() if term.is_step}
        return Screen(dict(sorted((self.finer | steps).items())), doubtful, singles)

    def _least_prominence(self, step: Candidate) -> float:
        """By how many errors the weakest multiple is over half again its higher neighbour.

        A short range has too few values to tell its heaps from its scatter in any other way.
        """
        own = 1 + np.flatnonzero(self.column(step)[1:-1])
        if len(own) < 2:
            return 0.0
        beside = 1.5 * np.maximum(self.counts[own - 1], self.counts[own + 1])
        errors = np.sqrt(self.counts[own] + 1.5 * beside + 1)
        return float(((self.counts[own] - beside) / errors).min())

    def screen(self, resolution: float = 1) -> Screen:
        if not self.is_usable:
            return Screen({}, {}, [])
        steps, five = self.candidates(resolution), Candidate(round(5 / resolution, 9))
        found = self._pruned(self._grown(self.regress([]), steps), len(steps), five, False)
        if not found.steps:
            towering = {s.size: t for s in steps if (t := self._least_prominence(s)) > _ALONE}
            return replace(found, doubtful=towering | found.doubtful)
        fives = [Candidate(size) for size in found.steps if size % five.size == 0]
        if five in fives or len(fives) < 2 or not any(_is_odd(term, five) for term in fives):
            return found
        # Heaps on 15, 25 and tens are likelier to be fives of uneven pull. Those move less, too.
        return self._pruned(self._grown(self.regress([five]), steps), len(steps), five, True)

    def smoothest_axis(self, steps: Sequence[float], spikes: Sequence[int]) -> float:
        """The power whose penalised spline best explains the counts, once heaps are taken off."""
        if not self.is_usable:
            return 0.5
        terms = [Candidate(step) for step in steps if step >= 2 * self.grain]
        fit = self.regress([*terms, *(Candidate(spike, False) for spike in spikes)])
        heaps = fit.design[:, self._curve.shape[1] :] @ fit.coefficients[self._curve.shape[1] :]
        # Halfway to its count, each value has a working response that holds for any of the curves.
        near = np.where(self.counts > 3, self.counts, (self.counts + fit.expected) / 2)
        working = np.log(near) - heaps + self.counts / near - 1
        first, last = self.values[[0, -1]] / self.grain
        size = max(min(MOST_COEFFICIENTS, int(last - first)), 4)
        bends = np.diff(np.eye(size), 2, axis=0)
        penalty, precision = bends.T @ bends, np.geomspace(0.03, 1e4, 30)[:, None]

        def evidence(basis: Floats, scatter: float) -> float:
            weights = 1 / (1 / near + scatter)
            both = (basis.T * weights) @ basis + penalty + 1e-9 * np.eye(size)
            rough, directions = eigh(penalty, both)
            sizes = 1 - rough + precision * rough
            explained = (weights * working @ basis @ directions) ** 2 / sizes - np.log(sizes)
            best = (explained.sum(axis=1) + (size - 2) * np.log(precision[:, 0])).max()
            return best - np.linalg.slogdet(both)[1] + np.log(weights).sum() - weights @ working**2

        def best_evidence(power: float) -> float:
            position = position_on(np.r_[first, self.grid, last], power)
            basis = spline_basis(position[1:-1], size)
            return max(evidence(basis, share * fit.scatter) for share in (1, 0.3, 0.05))

        return max(AXES, key=best_evidence)
