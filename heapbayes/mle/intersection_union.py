"""Intersection-union tests: reject only if every one-sided test rejects."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from heapbayes.core.protocol import FullLikelihood, Restriction
from heapbayes.mle.hypothesis import LEVELS, HypothesisTest, critical_values
from heapbayes.mle.likelihood_ratio import restricted_maximum
from heapbayes.validate.types import Floats


def signed_root(
    likelihood: FullLikelihood, theta: Floats, value: float, restriction: Restriction, sign: float
) -> float:
    """The likelihood-ratio counterpart of estimate / error, which needs no standard error."""
    if sign == 0 or np.isnan(sign):
        return 0.0
    null = restricted_maximum(likelihood, restriction, theta)
    return float(np.sign(sign) * np.sqrt(2 * max(value - null.value, 0)))


def intersection_union(
    null: str,
    alternative: str,
    method: str,
    labels: Sequence[str],
    estimates: Floats,
    statistics: Floats,
    side: int,
    notes: Sequence[str],
    df: float,
) -> HypothesisTest:
    """The test that every parameter is positive (`side` +1), or that every one is negative (−1)."""
    pvalues = stdtr(df, -side * statistics)
    weakest = int(pvalues.argmax())
    if method == "wald":
        statistic_in_words = "estimate / standard error"
    else:
        statistic_in_words = "signed root of the likelihood ratio"
    details = pd.DataFrame(
        {"estimate": estimates, "statistic": statistics, "pvalue": pvalues},
        index=pd.Index(labels, name="parameter"),
    )
    return HypothesisTest(
        null=null,
        alternative=alternative,
        statistic=float(statistics[weakest]),
        pvalue=float(pvalues[weakest]),
        critical_values=critical_values(-side * stdtrit(df, LEVELS)),
        method=method,
        description=f"Intersection-union test; one-sided tests by {statistic_in_words}",
        notes=(f"The test is as strong as its weakest part, here {labels[weakest]}.", *notes),
        details=details,
    )
