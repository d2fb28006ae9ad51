"""Rubin's rules for analyses of imputed data."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from heapbayes.errors import SpecificationError
from heapbayes.report.tables import Table, titled
from heapbayes.results.base import Result, inference_of
from heapbayes.validate.options import fraction
from heapbayes.validate.types import Floats

_ROWS = (pd.Series, np.ndarray, list, tuple, dict)
_NAMES_SHOWN = 5
_AS_NORMAL = 1e12
"""Degrees of freedom at which Student's t is the normal, to the last digits that are printed."""


def _listed(names: Sequence[Any]) -> str:
    shown = ", ".join(map(str, names[:_NAMES_SHOWN]))
    return f"{shown}, ..." if len(names) > _NAMES_SHOWN else shown


def _as_rows(analyses: Any) -> pd.DataFrame:
    """A row for each imputation. A term that some lack may have changed what the others mean."""
    if isinstance(analyses, Sequence) and all(isinstance(row, _ROWS) for row in analyses):
        terms = [pd.Series(row).index for row in analyses]
        for number, others in enumerate(terms[1:], start=2):
            differing = terms[0].symmetric_difference(others, sort=False)
            if len(differing):
                raise SpecificationError(
                    f"Analyses 1 and {number} have different terms: only one has "
                    f"{_listed(list(differing))}. Where a level is absent, the others may have "
                    "another reference, so they cannot be pooled. Give every analysis the same "
                    "levels and range (merge rare levels; fix start= and censor=), or pass "
                    "estimates and std_errors for the terms that mean the same in all."
                )
    return pd.DataFrame(analyses).astype(float)


def _degrees_of_freedom(fit: Any) -> pd.Series:
    """By term, those that the fit's own intervals take."""
    df: float | Floats = np.inf
    if isinstance(fit, Result):
        inference = inference_of(fit)
        by_parameter = np.minimum(
            inference.uncertainty.degrees_of_freedom(), inference.problem.design.df
        )
        space = inference.estimate.space
        return space.series(np.broadcast_to(by_parameter, space.size))
    if getattr(fit, "use_t", False):
        # With clustered errors, statsmodels counts the clusters and not the rows.
        df = getattr(fit, "df_resid_inference", None) or fit.df_resid
    return pd.Series(df, pd.Series(fit.params).index, dtype=float)


def _checked_df(df_complete: Any) -> float:
    is_number = isinstance(df_complete, Real) and not isinstance(df_complete, bool)
    if not (is_number and df_complete > 0):
        raise SpecificationError(
            f"df_complete must be a number above zero, or infinity, but {df_complete!r} was given."
        )
    return float(df_complete)


def _barnard_rubin(share: Floats, m: int, df_complete: Floats) -> Floats:
    """The pooled degrees of freedom, from the `share` of the variance that imputing causes."""
    inverse_large_sample = share**2 / (m - 1)
    # Written in 1 / df, so that an infinite one leaves Rubin's large-sample rule.
    inverse = 1 / df_complete
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse_observed = inverse * (1 + 3 * inverse) / ((1 + inverse) * (1 - share))
        return 1 / (inverse_large_sample + np.where(inverse > 0, inverse_observed, 0))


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
    (1 + 1/m) times the variance between imputations. The degrees of freedom are Barnard and
    Rubin's (1999), from those of one analysis. Results whose terms differ are refused.

    Parameters
    ----------
    estimates : list of results, or array
        One result, or one row of estimates, for each imputation.
    std_errors : array, optional
        The errors of an array of estimates.
    level : float, default 0.95
        The coverage of the intervals.
    df_complete : float, optional
        The degrees of freedom of one analysis, which may be infinite. By default they are the
        fewest that the results' own intervals take, and infinite for an array.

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
    fits = []
    if std_errors is None:
        if not (isinstance(estimates, Sequence) and all(hasattr(e, "params") for e in estimates)):
            raise SpecificationError("Give a list of fitted results, or estimates and std_errors.")
        fits = list(estimates)
        std_errors = [fit.bse if hasattr(fit, "bse") else fit.std_errors for fit in fits]
        estimates = [fit.params for fit in fits]
    values = _as_rows(estimates)
    errors = _as_rows(std_errors)
    if len(values) < 2 or values.shape != errors.shape:
        raise SpecificationError(
            "Give estimates and std_errors of one shape, with a row for each of at least two "
            "imputations."
        )
    if set(errors.columns) == set(values.columns):
        errors = errors[values.columns]
    complete = np.full(values.shape[1], np.inf)
    if df_complete is not None:
        complete[:] = _checked_df(df_complete)
    elif fits:
        by_fit = pd.DataFrame([_degrees_of_freedom(fit) for fit in fits])
        complete = by_fit.min().loc[values.columns].to_numpy()

    m = len(values)
    with np.errstate(invalid="ignore"):  # an estimate may be infinite
        mean = values.to_numpy().mean(axis=0)
        between = (1 + 1 / m) * values.to_numpy().var(axis=0, ddof=1)
    total = (errors.to_numpy() ** 2).mean(axis=0) + between
    share = between / np.where(total == 0, 1, total)
    df = _barnard_rubin(share, m, complete)
    half = stdtrit(np.minimum(df, _AS_NORMAL), (1 + fraction("level", level)) / 2) * np.sqrt(total)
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
    facts = []
    if np.isfinite(complete).any():
        span = " to ".join(dict.fromkeys(f"{end:,.6g}" for end in (complete.min(), complete.max())))
        facts.append(f"One analysis has {span} degrees of freedom.")
    notes = []
    if unknown := list(values.columns[~np.isfinite(total)]):
        notes.append(
            f"Some analyses give no finite estimate or error, as on a bound, so there is no "
            f"interval for: {_listed(unknown)}."
        )
    title = f"Pooled over {m} imputations, with {level * 100:g}% intervals"
    return titled(frame, title, facts, notes)
