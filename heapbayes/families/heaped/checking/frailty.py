"""Whether a frailty that nobody asked for costs the slopes their precision."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from heapbayes.core.protocol import Restriction, outer_information
from heapbayes.errors import warn
from heapbayes.families.heaped.building.records import HeapedRecords
from heapbayes.likelihood.windowed import WindowedLikelihood
from heapbayes.mle.covariance import covariance, invert_information
from heapbayes.mle.likelihood_ratio import restricted_maximum
from heapbayes.survey.design import critical_value
from heapbayes.validate.types import Floats

FRAILTY_WIDENS = 'The frailty that frailty="auto" added widens the 95% intervals of slopes:'
_WIDER = 1.5
"""Worth a note. Small samples often reach it, so a warning waits for `_MUCH_WIDER`."""
_MUCH_WIDER = 2.5
_FAR_WIDER = 3.0
"""Where the frailty improves the fit, which it may do by bending a baseline that is too stiff."""
_SLOPES_TRIED = 3
"""Each costs a profile interval."""
_HARMLESS = 0.2
"""A variance stretches slopes by about itself times the share who exit."""
_EVIDENT = chdtri(1, 0.02)
"""The likelihood ratio that rejects a variance of zero at the 1% level."""


class SlopeInterval(NamedTuple):
    """A slope's estimate, and the ends of its 95% interval."""

    estimate: float
    lower: float
    upper: float

    def in_words(self, digits: int) -> str:
        return f"{self.estimate:.{digits}f} ({self.lower:.{digits}f} to {self.upper:.{digits}f})"


class _FitWithoutFrailty(NamedTuple):
    """The maximum at a variance of zero. The slopes are in their covariates' own units."""

    loglike: float
    slopes: Floats
    standard_errors: Floats
    design_effect: float


def rough_ceiling(likelihood: WindowedLikelihood, theta: Floats) -> float:
    """The variance's estimate plus two standard errors, which the scores give on the bound too."""
    information = outer_information(likelihood, theta)
    inverse, is_determined = invert_information(information, np.isfinite(theta))
    j = likelihood.structure.frailty
    if not is_determined[j]:
        return np.inf
    return float(theta[j] + 2 * np.sqrt(inverse[j, j]))


def could_matter(likelihood: WindowedLikelihood, variance: float) -> bool:
    """Whether a frailty of this variance would stretch the slopes noticeably."""
    totals = likelihood.life_table.totals.sum(axis=0)
    exits = totals @ likelihood.structure.windows.ended
    return bool(variance * exits > _HARMLESS * totals.sum())


def _fit_without_frailty(records: HeapedRecords, theta: Floats) -> _FitWithoutFrailty | None:
    """None if that fit fails, or leaves some slope without a standard error."""
    likelihood = records.likelihood
    structure = likelihood.structure
    assert structure.frailty is not None
    maximum = restricted_maximum(likelihood, Restriction({structure.frailty: 0.0}), theta)
    hessian = np.nan_to_num(maximum.hessian)
    covariances = covariance(likelihood, records.sample_design, maximum.theta, hessian)
    slopes = slice(structure.n_slopes)
    robust_variances = np.diag(covariances.matrix)[slopes]
    model_variances = np.diag(covariances.model_based)[slopes]
    if not (maximum.converged and model_variances.all()):
        return None
    return _FitWithoutFrailty(
        loglike=maximum.value,
        slopes=maximum.theta[slopes] / structure.outcome.spread,
        standard_errors=np.sqrt(robust_variances) / structure.outcome.spread,
        design_effect=max(np.mean(robust_variances / model_variances), 1),
    )


def confounding_notes(
    records: HeapedRecords,
    theta: Floats,
    loglike: float,
    standard_errors: Floats,
    interval_of: Callable[[int], SlopeInterval],
) -> list[str]:
    """What to tell the user where the data cannot tell the frailty from the baseline.

    The likelihood has its maximum `loglike` at `theta`. The standard errors, and the interval of
    the slope with a given number, are the result's own.
    """
    plain = _fit_without_frailty(records, theta)
    if plain is None:
        return []
    is_evident = 2 * (loglike - plain.loglike) > _EVIDENT * plain.design_effect
    labels = records.likelihood.structure.space.labels

    comparisons = []
    greatest_widening = 0.0
    # A frailty stretches all slopes alike, so the clearest ones lose most.
    clearest_first = np.argsort(-np.abs(plain.slopes) / plain.standard_errors)
    for j in clearest_first[:_SLOPES_TRIED].tolist():
        if is_evident and not standard_errors[j] > _FAR_WIDER * plain.standard_errors[j]:
            continue
        with_frailty = interval_of(j)
        half_width = critical_value(0.95, records.sample_design.df()) * plain.standard_errors[j]
        widening = (with_frailty.upper - with_frailty.lower) / (2 * half_width)
        if widening > _WIDER:
            greatest_widening = max(greatest_widening, widening)
            comparisons.append(_comparison(labels[j], with_frailty, plain.slopes[j], half_width))
    if not comparisons:
        return []

    if is_evident:
        doubt = "The evidence for it may come from the shape given to the baseline"
    else:
        doubt = "These data cannot tell it from the baseline"
    note = (
        f"{FRAILTY_WIDENS} {'; '.join(comparisons)}. {doubt}. Pass frailty=None for hazard ratios "
        'in the population, or frailty="gamma" to keep it without this remark.'
    )
    if greatest_widening > _MUCH_WIDER:
        warn(note)
    return [note]


def _comparison(label: str, with_frailty: SlopeInterval, slope: float, half_width: float) -> str:
    """A slope with and without frailty, to a tenth of the narrower interval or finer."""
    without = SlopeInterval(slope, slope - half_width, slope + half_width)
    digits = max(int(np.ceil(-np.log10(half_width / 5))), 0)
    return (
        f"{label} is {with_frailty.in_words(digits)} with it and {without.in_words(digits)} without"
    )
