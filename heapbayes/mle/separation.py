"""Separation: a covariate that predicts the outcome perfectly has no finite slope."""

import numpy as np

from heapbayes.core.protocol import Likelihood
from heapbayes.errors import DataError
from heapbayes.mle.covariance import Covariance
from heapbayes.mle.optimise import Maximum
from heapbayes.validate.types import Floats, Mask

_ABSURD_ERROR = 100.0
"""Per standard deviation of the covariate. Honest standard errors stay far below it."""
_RUNAWAY_SLOPE = 20
"""Likewise. A search that failed with a larger slope was on its way to infinity."""
_NEARLY_COLLINEAR = 100.0
"""The factor by which the other covariates inflate a standard error."""


def _error_inflation(moments: Floats) -> Floats:
    """The roots of the variance inflation factors."""
    inverse = np.linalg.pinv(moments, rtol=1e-15)
    return np.sqrt(np.abs(np.diag(inverse) * np.diag(moments)))


def _slope_labels(likelihood: Likelihood, slopes: Mask) -> str:
    labels = np.array(likelihood.space.labels[: len(slopes)])
    return ", ".join(labels[slopes])


def refuse_separation(
    likelihood: Likelihood, maximum: Maximum, covariance: Covariance, otherwise: str
) -> None:
    """Refuse a fit whose slopes ran away, or cannot be told apart. `otherwise` is a remedy.

    At the end of a runaway the likelihood is flat, so the slope's standard error is absurd.
    """
    n_slopes = likelihood.space.n_slopes
    errors = np.sqrt(np.diag(covariance.model_based))[:n_slopes]
    regular = covariance.regular[:n_slopes]
    flat = (errors > _ABSURD_ERROR) | ~regular
    if not maximum.converged:
        flat |= np.abs(maximum.theta[:n_slopes]) > _RUNAWAY_SLOPE
    if not flat.any():
        return

    # Covariates that nearly repeat each other have large errors too, and are not separated.
    inflation = _error_inflation(likelihood.covariate_moments())
    is_absurd_anyway = errors > _ABSURD_ERROR * inflation
    collinear = flat & (inflation > _NEARLY_COLLINEAR) & ~is_absurd_anyway
    separated = flat & ~collinear
    if separated.any():
        raise DataError(
            f"Separation: {_slope_labels(likelihood, separated)} has no finite estimate. The "
            "covariate predicts the outcome perfectly for some records, as when one level has no "
            f"events. Merge that level or leave the covariate out; or {otherwise}."
        )
    if not (maximum.converged and regular.all()):
        raise DataError(
            f"The covariates of {_slope_labels(likelihood, collinear)} are so nearly collinear "
            "that their slopes cannot be told apart. Leave one out, or centre a variable before "
            "taking its powers or products, as poly(year, 2) does."
        )
