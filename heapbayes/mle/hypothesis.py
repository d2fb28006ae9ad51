"""The outcome of a hypothesis test."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri, fdtrc, fdtri

from heapbayes.report.tables import Printed, Table, number, titled
from heapbayes.validate.types import Floats

LEVELS = np.array([0.10, 0.05, 0.01])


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
    """The single tests behind an intersection-union test."""
    replicates: Floats | None = None
    """The resampled statistics."""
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
    return pd.Series(values, index=pd.Index(LEVELS, name="level"), name="critical_value")


def chi_square(
    null: str, alternative: str, statistic: float, df: int, description: str
) -> HypothesisTest:
    pvalue, critical = float(chdtrc(df, statistic)), critical_values(chdtri(df, LEVELS))
    words = f"{description}; chi-square({df})"
    return HypothesisTest(null, alternative, statistic, pvalue, critical, "chi2", words)


def hotelling(test: HypothesisTest, size: int, df: float, method: str) -> HypothesisTest:
    """A chi-square(`size`) test, referred to T² since its variance has `df` degrees of freedom."""
    below = max(df - size + 1, 1)
    factor = df * size / below
    return replace(
        test,
        pvalue=float(fdtrc(size, below, test.statistic / factor)),
        critical_values=critical_values(factor * fdtri(size, below, 1 - LEVELS)),
        method=method,
        description=test.description.replace(f"chi-square({size})", f"T²({size}, {df:.1f})"),
    )


def simulated_reference(statistic: float, replicates: Floats) -> tuple[float, pd.Series]:
    """The Monte Carlo p-value, and the critical values that agree with it."""
    # The optimiser's tolerance must not break a tie, as at a statistic of zero.
    pvalue = (1 + np.sum(replicates >= statistic - 1e-5)) / (len(replicates) + 1)
    rank = np.ceil((1 - LEVELS) * (len(replicates) + 1) - 1e-9).astype(int)
    return float(pvalue), critical_values(np.append(np.sort(replicates), np.inf)[rank - 1])
