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
from heapbayes.families.instrumented.solver import ALL_SETS, slopes_at
from heapbayes.mle.hypothesis import HypothesisTest, chi_square, hotelling

_SAME = 1e-6
"""A direction in which the step has under this share of the estimate's variance is left out."""


def _wald(records: DurationRecords) -> tuple[float, int]:
    """The statistic of the step, and its degrees of freedom."""
    first, _ = records.roots
    optimal, second = records.second_stage
    sample_design = records.sample_design
    # On the same differences as the one step's, so that their noise cancels where weights agree.
    first_slopes = slopes_at(records.statistic, first.theta, first.covariance, sets=ALL_SETS)
    first_to_second = second.slopes @ np.linalg.pinv(first_slopes)
    through_first = records.statistic.residuals(first.theta) @ first_to_second.T
    by_person = optimal.residuals(first.theta) - through_first
    by_person = by_person @ matrix_power(second.variance, -0.5)

    variance = sample_design.variance_of_total([(slice(None), by_person)])
    eigenvalues, eigenvectors = np.linalg.eigh(variance)
    differs = eigenvalues > _SAME
    step = (sample_design.row_weights @ by_person @ eigenvectors)[differs]
    return float(step**2 @ (1 / eigenvalues[differs])), len(step)


def specification_test(records: DurationRecords, space: ParameterSpace) -> HypothesisTest:
    """The Wald test that the one step does not move the first stage."""
    first, _ = records.roots
    if not first.converged:
        raise DataError(
            "The rank equations have no root that the search could find, so there is no first "
            "stage to compare. Use fewer knots, or a stronger instrument."
        )
    with one_blas_thread():
        statistic, df = _wald(records)
    test = chi_square(
        "the first stage and the one step estimate the same parameters",
        "they do not, so the model is misspecified",
        statistic,
        max(df, 1),
        "First stage against one step, Wald",
    )
    _, second = records.second_stage
    estimates = {
        "first_stage": space.series(space.natural(first.theta)),
        "one_step": space.series(space.natural(second.theta)),
    }
    test = replace(test, details=pd.DataFrame(estimates).rename_axis("parameter"))
    if df < space.size:
        note = (
            f"The two sets of weights agree in {space.size - df} of {space.size} directions, as "
            "they do where U looks exponential. The test has no power in those."
        )
        test = replace(test, notes=(note,))

    sample_design = records.sample_design
    if df == 0 or sample_design.is_independent:
        return test
    # The variance rests on the design's units alone.
    design_df = round(sample_design.variance_df)
    description = (
        f"First stage against one step, Wald by cluster; F({df}, {design_df - df + 1}), rescaled"
    )
    return replace(hotelling(test, df, design_df, "F"), description=description)
