"""Separation: a covariate that predicts the outcome perfectly has no finite slope."""

import numpy as np

from heapbayes.core.protocol import Likelihood
from heapbayes.errors import DataError
from heapbayes.mle.covariance import Covariance
from heapbayes.mle.optimise import Maximum

# Per standard deviation of the covariate. Honest errors stay far below this in any sample.
_ABSURD_ERROR = 100.0


def refuse_separation(
    likelihood: Likelihood, found: Maximum, spread: Covariance, otherwise: str
) -> None:
    """At the end of a runaway the likelihood is flat, so the slope's error is absurd."""
    count = len(likelihood.space.spread)
    errors = np.sqrt(np.diag(spread.model_based))[:count]
    flat = (errors > _ABSURD_ERROR) | ~spread.regular[:count]
    if not found.converged:
        flat |= np.abs(found.z[:count]) > 20
    if flat.any():
        labels = ", ".join(np.array(likelihood.space.labels[:count])[flat])
        raise DataError(
            f"Separation: {labels} has no finite estimate. The covariate predicts the outcome "
            "perfectly for some records, as when one level has no events. Merge that level or "
            f"leave the covariate out; or {otherwise}."
        )
