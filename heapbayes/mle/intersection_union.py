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
    if not abs(sign) > 0:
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
    """`side` is +1 where the alternative says that all are positive, −1 for negative."""
    pvalues = stdtr(df, -side * statistics)
    weakest = int(pvalues.argmax())
    kind = (
        "estimate / standard error" if method == "wald" else "signed root of the likelihood ratio"
    )
    return HypothesisTest(
        null,
        alternative,
        float(statistics[weakest]),
        float(pvalues[weakest]),
        critical_values(-side * stdtrit(df, LEVELS)),
        method,
        f"Intersection-union test; one-sided tests by {kind}",
        (f"The test is as strong as its weakest part, here {labels[weakest]}.", *notes),
        pd.DataFrame(
            {"estimate": estimates, "statistic": statistics, "pvalue": pvalues},
            index=pd.Index(labels, name="parameter"),
        ),
    )
