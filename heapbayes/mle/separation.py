"""Separation: a covariate that predicts the outcome perfectly has no finite slope."""

import numpy as np

from heapbayes.core.protocol import Likelihood
from heapbayes.errors import DataError
from heapbayes.mle.covariance import Covariance
from heapbayes.mle.optimise import Maximum
from heapbayes.validate.types import Floats

# Per standard deviation of the covariate. Honest errors stay far below this in any sample.
_ABSURD_ERROR = 100.0
_NEARLY_COLLINEAR = 100.0


def _error_inflation(moments: Floats) -> Floats:
    """The roots of the variance inflation factors."""
    return np.sqrt(np.abs(np.diag(np.linalg.pinv(moments, rtol=1e-15)) * np.diag(moments)))


def refuse_separation(
    likelihood: Likelihood, found: Maximum, spread: Covariance, otherwise: str
) -> None:
    """At the end of a runaway the likelihood is flat, so the slope's error is absurd."""
    count = likelihood.space.n_slopes
    errors = np.sqrt(np.diag(spread.model_based))[:count]
    flat = (errors > _ABSURD_ERROR) | ~spread.regular[:count]
    if not found.converged:
        flat |= np.abs(found.theta[:count]) > 20
    if not flat.any():
        return
    # Covariates that nearly repeat each other have large errors too, and are not separated.
    inflation = _error_inflation(likelihood.covariate_moments())
    collinear = flat & (inflation > _NEARLY_COLLINEAR) & ~(errors > _ABSURD_ERROR * inflation)
    if collinear.any() and (flat == collinear).all():
        if found.converged and spread.regular[:count].all():
            return
        labels = ", ".join(np.array(likelihood.space.labels[:count])[collinear])
        raise DataError(
            f"The covariates of {labels} are so nearly collinear that their slopes cannot be told "
            "apart. Leave one out, or centre a variable before taking its powers or products, as "
            "poly(year, 2) does."
        )
    flat &= ~collinear
    labels = ", ".join(np.array(likelihood.space.labels[:count])[flat])
    raise DataError(
        f"Separation: {labels} has no finite estimate. The covariate predicts the outcome "
        "perfectly for some records, as when one level has no events. Merge that level or "
        f"leave the covariate out; or {otherwise}."
    )
