"""The outcome of a hypothesis test."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri, fdtrc, fdtri

from heapbayes.report.tables import Printed, Table, number, titled
from heapbayes.validate.types import Floats

LEVELS = np.array([0.10, 0.05, 0.01])
_TIE = 1e-5
"""Statistics this close are equal, so the optimiser's tolerance breaks no tie, as at zero."""


@dataclass(frozen=True, repr=False, eq=False)
class HypothesisTest(Printed):
    """The result of a test.

    Attributes
    ----------
    null, alternative : str
        The hypotheses in words.
    statistic, pvalue : float
        The result.
    critical_values : pandas.Series
        Indexed by level: 0.10, 0.05 and 0.01.
    method, description : str
        How the test was made.
    notes : tuple of str
        What limits it.
    details : pandas.DataFrame or None
        The parts of a test that has several.
    replicates : array or None
        The resampled statistics.
    failed : int
        The number of replicates that did not converge.
    """

    null: str
    alternative: str
    statistic: float
    pvalue: float
    critical_values: pd.Series
    method: str
    description: str
    notes: tuple[str, ...] = ()
    details: pd.DataFrame | None = None
    replicates: Floats | None = None
    failed: int = 0

    def _tables(self) -> list[Table]:
        critical = ", ".join(
            f"{number(value)} at {level:.0%}" for level, value in self.critical_values.items()
        )
        facts = [
            f"H0: {self.null}",
            f"H1: {self.alternative}",
            f"Statistic {number(self.statistic)}, p-value {self.pvalue:.4g}",
            f"Critical values: {critical}",
        ]
        frame = pd.DataFrame() if self.details is None else self.details
        return [titled(frame, self.description, facts, self.notes)]


def critical_values(values: Floats) -> pd.Series:
    """A critical value for each of `LEVELS`, as a test holds them."""
    return pd.Series(values, index=pd.Index(LEVELS, name="level"), name="critical_value")


def chi_square(
    null: str, alternative: str, statistic: float, df: int, description: str
) -> HypothesisTest:
    """The test that refers a statistic to the chi-square distribution."""
    return HypothesisTest(
        null=null,
        alternative=alternative,
        statistic=statistic,
        pvalue=float(chdtrc(df, statistic)),
        critical_values=critical_values(chdtri(df, LEVELS)),
        method="chi2",
        description=f"{description}; chi-square({df})",
    )


def hotelling(test: HypothesisTest, size: int, df: float, method: str) -> HypothesisTest:
    """A chi-square(`size`) test, referred to T² since its variance has `df` degrees of freedom."""
    denominator_df = max(df - size + 1, 1)
    f_to_t_squared = df * size / denominator_df
    return replace(
        test,
        pvalue=float(fdtrc(size, denominator_df, test.statistic / f_to_t_squared)),
        critical_values=critical_values(f_to_t_squared * fdtri(size, denominator_df, 1 - LEVELS)),
        method=method,
        description=test.description.replace(f"chi-square({size})", f"T²({size}, {df:.1f})"),
    )


def simulated_reference(statistic: float, replicates: Floats) -> tuple[float, pd.Series]:
    """The Monte Carlo p-value, and the critical values that agree with it."""
    count = len(replicates)
    as_large = np.sum(replicates >= statistic - _TIE)
    pvalue = (1 + as_large) / (count + 1)
    # With too few replicates for a level, nothing is rejected at it.
    ordered = np.append(np.sort(replicates), np.inf)
    ranks = np.ceil((1 - LEVELS) * (count + 1) - 1e-9).astype(int)
    return float(pvalue), critical_values(ordered[ranks - 1])
