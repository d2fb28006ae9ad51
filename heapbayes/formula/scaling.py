"""Centring and scaling the columns of a model, and refusing those that depend on each other."""

import numpy as np

from heapbayes.errors import DataError
from heapbayes.validate.types import Floats

_CONSTANT_SPREAD = 1e-12
"""Relative to the mean. A standard deviation this small is the rounding error of centring."""
_ZERO_EIGENVALUE = 1e-11
"""Below this, an eigenvalue of a correlation matrix is zero but for rounding error."""
_LEAST_LOADING = 1e-4
"""A covariate with less weight in a constant combination is no part of it."""


def standardise(matrix: Floats, names: tuple[str, ...], weights: Floats) -> tuple[Floats, Floats]:
    """Centre and scale the rows in place; return their means and standard deviations."""
    shares = weights / weights.sum()
    means = matrix @ shares
    matrix -= means[:, None]
    covariance = (matrix * shares) @ matrix.T
    deviations = np.sqrt(np.diag(covariance))
    for name, mean, deviation in zip(names, means, deviations, strict=True):
        if deviation <= _CONSTANT_SPREAD * abs(mean):
            raise DataError(
                f"The covariate {name!r} is constant, and the model already has a level. "
                "Leave it out of the formula."
            )
    matrix /= deviations[:, None]
    refuse_collinear(covariance / np.outer(deviations, deviations), names)
    return means, deviations


def dependent_columns(correlation: Floats, names: tuple[str, ...]) -> list[str]:
    """Name the columns in a combination that does not vary, if there is one."""
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    is_singular = len(eigenvalues) > 0 and eigenvalues[0] < _ZERO_EIGENVALUE
    if not is_singular:
        return []
    loadings = np.abs(eigenvectors[:, 0])
    return [name for name, loading in zip(names, loadings, strict=True) if loading > _LEAST_LOADING]


def refuse_collinear(correlation: Floats, names: tuple[str, ...]) -> None:
    if involved := dependent_columns(correlation, names):
        raise DataError(
            f"The covariates {', '.join(map(repr, involved))} are collinear: one is a sum of "
            "multiples of the others. Leave one out, or centre a variable before taking powers."
        )
