"""Rubin's rules for analyses of imputed data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from heapbayes.data.options import fraction
from heapbayes.errors import SpecificationError
from heapbayes.report.tables import Table, titled


def pool(
    estimates: Any,
    std_errors: Any = None,
    *,
    level: float = 0.95,
    df_complete: float | None = None,
) -> Table:
    """Combine one analysis of each imputed data set (Rubin 1987).

    Give a list of fitted results from heapbayes or statsmodels, or else the estimates and their
    standard errors with one row an imputation. The variance is the mean squared error plus
    (1 + 1/m) times the variance between imputations. In small samples give `df_complete`, the
    degrees of freedom of one analysis, for the correction of Barnard and Rubin (1999).

    Parameters
    ----------
    estimates : list of results, or array
        One result, or one row of estimates, for each imputation.
    std_errors : array, optional
        The errors of an array of estimates.
    level : float, default 0.95
        The coverage of the intervals.
    df_complete : float, optional
        The degrees of freedom of one analysis.

    Returns
    -------
    Table
        A row for each estimate, with its error and interval.

    Examples
    --------
    >>> pooled = hb.pool([[1.0], [1.2], [1.4]], [[0.3], [0.3], [0.3]])
    >>> pooled[["estimate", "std_error"]].round(3).to_numpy().tolist()
    [[1.2, 0.379]]
    """
    if std_errors is None:
        if not (isinstance(estimates, Sequence) and all(hasattr(e, "params") for e in estimates)):
            raise SpecificationError("Give a list of fitted results, or estimates and std_errors.")
        std_errors = [one.bse if hasattr(one, "bse") else one.std_errors for one in estimates]
        estimates = [one.params for one in estimates]
    values, errors = pd.DataFrame(estimates).astype(float), pd.DataFrame(std_errors).astype(float)
    if len(values) < 2 or values.shape != errors.shape:
        raise SpecificationError(
            "Give estimates and std_errors of one shape, with a row for each of at least two "
            "imputations."
        )
    if set(errors.columns) == set(values.columns):
        errors = errors[values.columns]
    m, mean = len(values), values.to_numpy().mean(axis=0)
    between = (1 + 1 / m) * values.to_numpy().var(axis=0, ddof=1)
    total = (errors.to_numpy() ** 2).mean(axis=0) + between
    with np.errstate(divide="ignore", invalid="ignore"):
        share = between / total
        df = (m - 1) / share**2
        if df_complete is not None:
            observed = (df_complete + 1) / (df_complete + 3) * df_complete * (1 - share)
            df = 1 / (1 / df + 1 / observed)
    half = stdtrit(np.minimum(df, 1e12), (1 + fraction("level", level)) / 2) * np.sqrt(total)
    frame = pd.DataFrame(
        {
            "estimate": mean,
            "std_error": np.sqrt(total),
            "lower": mean - half,
            "upper": mean + half,
            "df": df,
            "share_from_imputation": share,
        },
        index=values.columns.rename("parameter"),
    )
    return titled(frame, f"Pooled over {m} imputations, with {level * 100:g}% intervals")
