"""How far the reports lie from what a fitted model expects, without any resampling."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import chdtrc, gammaln, xlogy

from heapbayes.families.heaped.building.records import HeapedRecords
from heapbayes.families.heaped.checking.goodness import by_report, cluster_effect, deviances
from heapbayes.parts.values import readable
from heapbayes.validate.types import Floats

_BEYOND_CHANCE = 0.001
_MATTERS = 0.01
"""The share of the reports that is misplaced beyond chance."""
_CELLS_SHOWN = 3
_MEANS = np.geomspace(1e-4, 100, 120)


@cache
def _poisson_moments() -> Floats:
    """For each of `_MEANS`: a cell's mean deviance, its variance, and the mean gap over √mean."""
    counts = np.arange(250.0)[:, None]
    chances = np.exp(xlogy(counts, _MEANS) - _MEANS - gammaln(counts + 1))
    own = deviances(counts, _MEANS)
    mean, gap = (chances * own).sum(axis=0), (chances * np.abs(counts - _MEANS)).sum(axis=0)
    return np.array([mean, (chances * (own - mean) ** 2).sum(axis=0), gap / np.sqrt(_MEANS)])


def _name_of(records: HeapedRecords, period: int) -> str:
    """A class goes by the value that most of its reports give, or else by its two ends."""
    structure = records.likelihood.structure
    values = structure.values
    if period == values.periods:
        return structure.top_label
    first, after = values.bounds(period + 1)[-2:]
    ends = first, after - 1
    if after - first > 1:
        reports = records.reports
        inside = reports.ended & (reports.value >= first) & (reports.value < after)
        distinct, place = np.unique(reports.value[inside], return_inverse=True)
        weights = np.bincount(place, reports.row_weights[inside])
        if weights.max(initial=0) > weights.sum() / 2:
            ends = (distinct[weights.argmax()],) * 2
    return " to ".join(dict.fromkeys(readable(end * values.resolution) for end in ends))


@dataclass(frozen=True)
class Misfit:
    deviance: float
    df: float
    """The deviance to be expected of independent records. A sparse cell adds less than one."""
    design_effect: float
    pvalue: float
    misplaced: float
    """The share of the reports below the top that lie in other cells than chance explains."""
    worst: list[tuple[str, float, float]]
    """Values, with the number seen and the number expected."""

    @classmethod
    def of(cls, records: HeapedRecords, theta: Floats, parameters: float) -> "Misfit":
        structure, sample_design = records.likelihood.structure, records.sample_design
        observed = by_report(records.likelihood.life_table.totals)
        expected = np.maximum(by_report(records.by_row.expected(theta)), 0)
        effect = sample_design.kish * (
            1.0 if sample_design.cluster is None else max(cluster_effect(records), 1)
        )
        own, worth = deviances(observed, expected), expected.ravel() / effect
        mean, variance, gap = (np.interp(worth, _MEANS, row, left=0) for row in _poisson_moments())
        df = mean.sum() - structure.n_groups - parameters
        pvalue = 1.0
        if df >= 1:  # a chi-square with the first two moments of the deviance
            scale = max(variance.sum() / (2 * mean.sum()), 0.5)
            pvalue = float(chdtrc(df / scale, own.sum() / effect / scale))
        excess = np.abs(observed - expected).sum() - effect * gap @ np.sqrt(worth)
        arms = [""] if structure.n_groups == 1 else [", untreated", ", treated"]
        order = np.unravel_index(np.argsort(-own.ravel())[:_CELLS_SHOWN], own.shape)
        worst = [
            (_name_of(records, i) + arms[arm], float(observed[arm, i]), float(expected[arm, i]))
            for arm, i in zip(*order, strict=True)
            if own[arm, i] > 1e-6
        ]
        misplaced = max(excess, 0) / 2 / observed[:, :-1].sum()
        return cls(float(own.sum()), max(float(df), 0), effect, pvalue, float(misplaced), worst)

    @property
    def overdispersion(self) -> float:
        """The factor by which the cells scatter more than chance allows, if that is evident."""
        return self.deviance / self.design_effect / self.df if self.pvalue < 0.01 else 1.0

    @property
    def is_slight(self) -> bool:
        return self.misplaced <= _MATTERS

    @property
    def is_grave(self) -> bool:
        return self.pvalue < _BEYOND_CHANCE and not self.is_slight

    @property
    def _figures(self) -> str:
        design = f", with a design effect of {self.design_effect:.2f}" * (self.design_effect != 1)
        return f"{self.deviance:,.1f} on {self.df:,.0f} degrees of freedom{design}"

    @property
    def _cells(self) -> str:
        return "; ".join(
            f"{value} ({seen:,.0f} seen, {expected:,.{int(expected < 10)}f} expected)"
            for value, seen, expected in self.worst
        )

    def in_figures(self) -> str:
        chance = f"p = {self.pvalue:.2g}" if self.pvalue >= 1e-4 else "p < 0.0001"
        return self._figures + f" ({chance})" * (self.df >= 1)

    def in_words(self) -> str:
        return f"Deviance {self.in_figures()}" + f". Worst cells: {self._cells}" * bool(self.worst)

    def warning(self, remedy: str) -> str:
        return (
            f"The model does not describe the reports: its deviance is {self._figures}, and "
            f"{self.misplaced:.1%} of them are misplaced beyond chance, above all at "
            f"{self._cells}. Its correction may be wrong there, by more than its intervals allow. "
            f"{remedy}"
        )
