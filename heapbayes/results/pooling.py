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

_ROW_TYPES = (pd.Series, np.ndarray, list, tuple, dict)
_NAMES_SHOWN = 5
_AS_NORMAL = 1e12
"""Degrees of freedom at which Student's t is the normal, to the last digits that are printed."""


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
        fits = _checked_fits(estimates)
        estimates = [fit.params for fit in fits]
        std_errors = [_std_errors_of(fit) for fit in fits]
    values, errors = _matching_tables(estimates, std_errors)
    terms = values.columns
    complete_df = _complete_df(df_complete, fits, terms)
    level = fraction("level", level)

    frame = _rubins_rules(values.to_numpy(), errors.to_numpy(), complete_df, level)
    frame = frame.set_axis(terms.rename("parameter"))

    facts = []
    if np.isfinite(complete_df).any():
        fewest = f"{complete_df.min():,.6g}"
        most = f"{complete_df.max():,.6g}"
        span = fewest if fewest == most else f"{fewest} to {most}"
        facts.append(f"One analysis has {span} degrees of freedom.")
    notes = []
    without_interval = list(terms[~np.isfinite(frame["std_error"].to_numpy())])
    if without_interval:
        notes.append(
            "Some analyses give no finite estimate or error, as on a bound, so there is no "
            f"interval for: {_listed(without_interval)}."
        )
    title = f"Pooled over {len(values)} imputations, with {level * 100:g}% intervals"
    return titled(frame, title, facts, notes)


def _rubins_rules(
    estimates: Floats, errors: Floats, complete_df: Floats, level: float
) -> pd.DataFrame:
    """The pooled figures of each column, from a row for each of m imputations."""
    m = len(estimates)
    with np.errstate(invalid="ignore"):  # an estimate may be infinite
        mean = estimates.mean(axis=0)
        between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    within = (errors**2).mean(axis=0)
    total = within + between
    share = between / np.where(total == 0, 1, total)
    df = _barnard_rubin(share, m, complete_df)
    std_error = np.sqrt(total)
    half_width = stdtrit(np.minimum(df, _AS_NORMAL), (1 + level) / 2) * std_error
    return pd.DataFrame(
        {
            "estimate": mean,
            "std_error": std_error,
            "lower": mean - half_width,
            "upper": mean + half_width,
            "df": df,
            "share_from_imputation": share,
        }
    )


def _barnard_rubin(share: Floats, m: int, complete_df: Floats) -> Floats:
    """The pooled degrees of freedom, from the `share` of the variance that imputing causes."""
    inverse_large_sample = share**2 / (m - 1)
    # Written in 1 / df, so that an infinite one leaves Rubin's large-sample rule.
    inverse = 1 / complete_df
    with np.errstate(divide="ignore", invalid="ignore"):
        inverse_observed = inverse * (1 + 3 * inverse) / ((1 + inverse) * (1 - share))
        return 1 / (inverse_large_sample + np.where(inverse > 0, inverse_observed, 0))


# Reading the analyses. Other libraries' results are known by their attributes, not their classes.


def _checked_fits(fits: Any) -> list[Any]:
    if not (isinstance(fits, Sequence) and all(hasattr(fit, "params") for fit in fits)):
        raise SpecificationError("Give a list of fitted results, or estimates and std_errors.")
    return list(fits)


def _std_errors_of(fit: Any) -> Any:
    """A fit's standard errors, which statsmodels calls `bse`."""
    return fit.bse if hasattr(fit, "bse") else fit.std_errors


def _matching_tables(estimates: Any, std_errors: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The estimates and their standard errors, each with a row for each imputation."""
    values = _as_rows(estimates)
    errors = _as_rows(std_errors)
    if len(values) < 2 or values.shape != errors.shape:
        raise SpecificationError(
            "Give estimates and std_errors of one shape, with a row for each of at least two "
            "imputations."
        )
    if set(errors.columns) == set(values.columns):
        errors = errors[values.columns]
    return values, errors


def _as_rows(analyses: Any) -> pd.DataFrame:
    if isinstance(analyses, Sequence) and all(isinstance(row, _ROW_TYPES) for row in analyses):
        _require_same_terms([pd.Series(row).index for row in analyses])
    return pd.DataFrame(analyses).astype(float)


def _require_same_terms(terms: list[pd.Index]) -> None:
    """Refuse a term that some analyses lack, since it may have changed what the others mean."""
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


def _complete_df(df_complete: Any, fits: list[Any], terms: pd.Index) -> Floats:
    """By term, the degrees of freedom of one analysis: the user's, or else the fits' fewest."""
    if df_complete is not None:
        return np.full(len(terms), _checked_df(df_complete))
    if not fits:
        return np.full(len(terms), np.inf)
    by_fit = pd.DataFrame([_degrees_of_freedom(fit) for fit in fits])
    return by_fit.min().loc[terms].to_numpy()


def _checked_df(df_complete: Any) -> float:
    is_number = isinstance(df_complete, Real) and not isinstance(df_complete, bool)
    if not (is_number and df_complete > 0):
        raise SpecificationError(
            f"df_complete must be a number above zero, or infinity, but {df_complete!r} was given."
        )
    return float(df_complete)


def _degrees_of_freedom(fit: Any) -> pd.Series:
    """By term, the degrees of freedom that a fit's own intervals take."""
    if isinstance(fit, Result):
        inference = inference_of(fit)
        space = inference.estimate.space
        df = np.minimum(inference.uncertainty.degrees_of_freedom(), inference.problem.design.df)
        return space.series(np.broadcast_to(df, space.size))
    return pd.Series(_statsmodels_df(fit), pd.Series(fit.params).index, dtype=float)


def _statsmodels_df(fit: Any) -> float:
    if not getattr(fit, "use_t", False):
        return np.inf
    # With clustered standard errors, statsmodels counts the clusters and not the rows.
    cluster_df = getattr(fit, "df_resid_inference", None)
    return cluster_df if cluster_df else fit.df_resid


def _listed(names: Sequence[Any]) -> str:
    """The first few names, for a message."""
    shown = ", ".join(map(str, names[:_NAMES_SHOWN]))
    return f"{shown}, ..." if len(names) > _NAMES_SHOWN else shown
