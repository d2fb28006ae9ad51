"""The reports counted by value, and a model's fit to those counts alone.

Without covariates a fit takes a moment, so many schemes or axes can be compared.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import chdtri, xlog1py, xlogy

from heapbayes.families.heaped.records import (
    MOST_PEOPLE,
    Reports,
    cells_of,
    entries_of,
    people_worth,
)
from heapbayes.likelihood.entry import merged_likelihood
from heapbayes.likelihood.structure import Structure
from heapbayes.likelihood.windowed import WindowedLikelihood
from heapbayes.mle.covariance import effective_parameters
from heapbayes.mle.optimise import Maximum, maximise
from heapbayes.parts.values import Range
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate.types import Floats, Ints

_ROUGH = 10.0
"""In log units, the tolerance of a first fit. It shows how precise the last need be."""
_PRECISE = 0.01
"""The same for the last, times the overdispersion, by which the evidence will be divided."""
_FEWEST_SINGLES = 3
_SMALLEST_SAMPLE = 2000
"""A census in thousands has a tail like a sample's, and must still count for so many people."""
_CHANCE = 0.1
"""A deviance counts as misfit beyond this upper quantile. Few cells make it large by chance."""


@dataclass(frozen=True)
class TableFit:
    likelihood: WindowedLikelihood
    mode: Maximum

    @property
    def evidence(self) -> float:
        """The log marginal likelihood."""
        return self.mode.value if self.mode.converged else -np.inf

    @cached_property
    def overdispersion(self) -> float:
        """The factor by which the deviance exceeds what chance may give, and at least 1."""
        likelihood = self.likelihood
        exits = likelihood.support.totals[0, 1::2]
        at_risk = np.maximum(likelihood.support.at_risk[0], exits)
        hazard = np.divide(exits, at_risk, out=np.zeros(len(exits)), where=at_risk > 0)
        saturated = (xlogy(exits, hazard) + xlog1py(at_risk - exits, -hazard)).sum()
        deviance = 2 * (saturated - likelihood.value(self.mode.theta)) / likelihood.dispersion
        parameters = effective_parameters(likelihood, self.mode.theta, self.mode.hessian)
        # A spline that nearly interpolates leaves too few degrees of freedom to divide by.
        df = max((exits > 0).sum() - parameters, len(exits) / 4)
        return max(float(deviance / chdtri(df, _CHANCE)), 1.0)


class FrequencyTable:
    """`values` are the distinct reports and the two ends of the range, in counts of the unit.

    `counts` are the independent people that each is worth.
    """

    def __init__(self, reports: Reports, values: Range) -> None:
        self.values, counts = reports.tally(values)
        expansion = _expansion(self.values, counts)
        self.counts = counts / expansion
        self._reports = _merged(reports)
        kish = SampleDesign(reports.value, reports.counts, reports.weights).kish
        self._likelihood_scale = kish * max(people_worth(reports, values) / MOST_PEOPLE, expansion)

    @property
    def median(self) -> int:
        return int(self.values[np.searchsorted(np.cumsum(self.counts), self.counts.sum() / 2)])

    def counts_at(self, values: Ints) -> Floats:
        places = np.searchsorted(self.values, values).clip(max=len(self.values) - 1)
        return np.where(self.values[places] == values, self.counts[places], 0.0)

    def fit(self, structure: Structure, near: TableFit | None = None) -> TableFit:
        """`near` is a fit of the same scheme on other classes, from which this one may start."""
        reports = self._reports
        cells = cells_of(reports, structure.values)
        entries = entries_of(reports, structure.values)
        no_covariates = np.zeros((0, len(cells)))
        likelihood, _ = merged_likelihood(
            structure, cells, no_covariates, reports.row_weights, entries
        )
        likelihood.dispersion = self._likelihood_scale
        starts = likelihood.starts()
        if near is not None:
            known = dict(zip(near.likelihood.space.labels, near.mode.theta, strict=True))
            pairs = zip(likelihood.space.labels, starts[0], strict=True)
            starts = [np.array([known.get(label, usual) for label, usual in pairs])]
        tolerance = _ROUGH
        while True:
            fit = TableFit(likelihood, maximise(likelihood, starts, tolerance))
            needed = _PRECISE * (fit.overdispersion if fit.mode.converged else 1)
            if tolerance <= 2 * needed:
                return fit
            tolerance = needed
            starts = [fit.mode.theta]


def _expansion(values: Ints, counts: Floats) -> float:
    """The people whom one respondent stands for, where a sample was raised to its population.

    Its tail then has empty values beside several that hold one respondent each.
    """
    seen = counts[counts > 0]
    has_gaps = np.diff(values).max() > 1
    if not (len(seen) and has_gaps and (seen < 2 * seen.min()).sum() >= _FEWEST_SINGLES):
        return 1.0
    return float(np.clip(seen.sum() / _SMALLEST_SAMPLE, 1, max(float(seen.min()), 1)))


def _merged(reports: Reports) -> Reports:
    """One row for each distinct report, ending and entry, with the weight of all who share it."""
    kinds = np.unique(2 * reports.value + reports.ended, return_inverse=True)[1]
    if reports.entry is not None:
        kinds = kinds + len(kinds) * np.unique(reports.entry, return_inverse=True)[1]
    _, rows, kind_of_row = np.unique(kinds, return_index=True, return_inverse=True)
    return Reports(
        value=reports.value[rows],
        ended=reports.ended[rows],
        arm=np.zeros(len(rows), dtype=np.int64),
        counts=np.ones(len(rows), dtype=np.int64),
        weights=np.bincount(kind_of_row, reports.row_weights),
        entry=None if reports.entry is None else reports.entry[rows],
    )
