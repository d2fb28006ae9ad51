"""Whether a frailty that nobody asked for costs the slopes their precision."""

from collections.abc import Callable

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
_HARMLESS = 0.2
"""A variance stretches slopes by about itself times the share who exit."""
_EVIDENT = chdtri(1, 0.02)
"""The likelihood ratio that rejects a variance of zero at the 1% level."""


def rough_ceiling(likelihood: WindowedLikelihood, theta: Floats) -> float:
    """Two errors above the variance's estimate. The scores give an error on the bound too."""
    inverse, determined = invert_information(
        outer_information(likelihood, theta), np.isfinite(theta)
    )
    j = likelihood.structure.frailty
    return float(theta[j] + 2 * np.sqrt(inverse[j, j])) if determined[j] else np.inf


def could_matter(likelihood: WindowedLikelihood, variance: float) -> bool:
    totals = likelihood.life_table.totals.sum(axis=0)
    return bool(variance * (totals @ likelihood.structure.windows.ended) > _HARMLESS * totals.sum())


def confounding_notes(
    records: HeapedRecords,
    theta: Floats,
    value: float,
    errors: Floats,
    slope: Callable[[int], tuple[float, float, float]],
) -> list[str]:
    """What to tell the user where the data cannot tell the frailty from the baseline.

    The likelihood has its maximum `value` at z. `errors` are the result's own, and `slope` gives
    a slope's estimate and the ends of its 95% interval.
    """
    likelihood = records.likelihood
    structure = likelihood.structure
    assert structure.frailty is not None
    null = restricted_maximum(likelihood, Restriction({structure.frailty: 0.0}), theta)
    spread = covariance(likelihood, records.sample_design, null.theta, np.nan_to_num(null.hessian))
    slopes = slice(structure.n_slopes)
    robust, plain = (np.diag(matrix)[slopes] for matrix in (spread.matrix, spread.model_based))
    if not (null.converged and plain.all()):
        return []
    evident = 2 * (value - null.value) > _EVIDENT * max(np.mean(robust / plain), 1)
    estimates, own = (
        null.theta[slopes] / structure.outcome.spread,
        np.sqrt(robust) / structure.outcome.spread,
    )
    lines, widest = [], 0.0
    # A frailty stretches all slopes alike, so the clearest ones lose most.
    for j in np.argsort(-np.abs(estimates) / own)[:_SLOPES_TRIED].tolist():
        if evident and not errors[j] > _FAR_WIDER * own[j]:
            continue
        (estimate, lower, upper), half = (
            slope(j),
            critical_value(0.95, records.sample_design.df()) * own[j],
        )
        if (wider := (upper - lower) / (2 * half)) > _WIDER:
            widest = max(widest, wider)
            without = _shown(estimates[j], estimates[j] - half, estimates[j] + half, half)
            lines.append(
                f"{structure.space.labels[j]} is {_shown(estimate, lower, upper, half)} with it "
                f"and {without} without"
            )
    if not lines:
        return []
    doubt = (
        "The evidence for it may come from the shape given to the baseline"
        if evident
        else "These data cannot tell it from the baseline"
    )
    note = (
        f"{FRAILTY_WIDENS} {'; '.join(lines)}. {doubt}. Pass frailty=None for hazard ratios in "
        'the population, or frailty="gamma" to keep it without this remark.'
    )
    if widest > _MUCH_WIDER:
        warn(note)
    return [note]


def _shown(estimate: float, lower: float, upper: float, half: float) -> str:
    digits = max(int(np.ceil(-np.log10(half / 5))), 0)
    return f"{estimate:.{digits}f} ({lower:.{digits}f} to {upper:.{digits}f})"
