"""The first stage against the one step, as a test in the manner of Hausman.

The difference of their covariances will not serve: the series makes the one step only nearly
efficient. So the variance of the step comes from each person's part in it.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from heapbayes.core.matrices import matrix_power
from heapbayes.core.parameters import ParameterSpace
from heapbayes.core.replicates import one_blas_thread
from heapbayes.errors import DataError
from heapbayes.families.instrumented.problem import DurationRecords
from heapbayes.families.instrumented.solver import slopes_at
from heapbayes.mle.hypothesis import HypothesisTest, chi_square, hotelling

_SAME = 1e-6
"""A direction in which the step has under this share of the estimate's variance is left out."""


def _wald(records: DurationRecords) -> tuple[float, int]:
    """The statistic of the step, and its degrees of freedom."""
    statistic, first, sample_design = records.statistic, records.roots[0], records.sample_design
    optimal, second = records.second_stage
    # On the same differences as the one step's, so that their noise cancels where weights agree.
    slopes = slopes_at(statistic, first.theta, first.covariance, sets=4)
    carried = second.slopes @ np.linalg.pinv(slopes)
    parts = optimal.residuals(first.theta) - statistic.residuals(first.theta) @ carried.T
    parts = parts @ matrix_power(second.variance, -0.5)
    sizes, directions = np.linalg.eigh(sample_design.variance_of_total([(slice(None), parts)]))
    step = (sample_design.row_weights @ parts @ directions)[sizes > _SAME]
    return float(step**2 @ (1 / sizes[sizes > _SAME])), len(step)


def specification_test(records: DurationRecords, space: ParameterSpace) -> HypothesisTest:
    first, sample_design = records.roots[0], records.sample_design
    if not first.converged:
        raise DataError(
            "The rank equations have no root that the search could find, so there is no first "
            "stage to compare. Use fewer knots, or a stronger instrument."
        )
    with one_blas_thread():
        statistic, df = _wald(records)
    theta = records.second_stage[1].theta
    test = chi_square(
        "the first stage and the one step estimate the same parameters",
        "they do not, so the model is misspecified",
        statistic,
        max(df, 1),
        "First stage against one step, Wald",
    )
    stages = {"first_stage": first.theta, "one_step": theta}
    details = pd.DataFrame(
        {name: space.series(space.natural(theta)) for name, theta in stages.items()}
    )
    test = replace(test, details=details.rename_axis("parameter"))
    if df < len(theta):
        same = (
            f"The two sets of weights agree in {len(theta) - df} of {len(theta)} directions, "
            "as they do "
            "where U looks exponential. The test has no power in those."
        )
        test = replace(test, notes=(same,))
    if (sample_design.cluster is None and sample_design.strata is None) or not df:
        return test
    # The variance rests on the design's units alone.
    free = round(min(sample_design.occupied - 1, sample_design.df()))
    words = f"First stage against one step, Wald by cluster; F({df}, {free - df + 1}), rescaled"
    return replace(hotelling(test, df, free, "F"), description=words)
