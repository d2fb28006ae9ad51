"""Centring and scaling the columns of a model, and refusing those that depend on each other."""

import numpy as np
from numpy.typing import NDArray

from heapbayes.errors import DataError


def standardise(
    matrix: NDArray[np.floating], names: tuple[str, ...], weights: NDArray[np.floating]
) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """Centre and scale the rows in place; return their means and standard deviations."""
    share = weights / weights.sum()
    mean = matrix @ share
    matrix -= mean[:, None]
    gram = (matrix * share) @ matrix.T
    spread = np.sqrt(np.diag(gram))
    for name, centre, deviation in zip(names, mean, spread, strict=True):
        if deviation <= 1e-12 * abs(centre):
            raise DataError(
                f"The covariate {name!r} is constant, and the model already has a level. "
                "Leave it out of the formula."
            )
    matrix /= spread[:, None]
    refuse_collinear(gram / np.outer(spread, spread), names)
    return mean, spread


def dependent_columns(correlation: NDArray[np.floating], names: tuple[str, ...]) -> list[str]:
    """The names in a combination that does not vary, if there is one."""
    sizes, directions = np.linalg.eigh(correlation)
    if not (len(sizes) and sizes[0] < 1e-11):
        return []
    return [name for name, load in zip(names, directions[:, 0], strict=True) if abs(load) > 1e-4]


def refuse_collinear(correlation: NDArray[np.floating], names: tuple[str, ...]) -> None:
    if involved := dependent_columns(correlation, names):
        raise DataError(
            f"The covariates {', '.join(map(repr, involved))} are collinear: one is a sum of "
            "multiples of the others. Leave one out, or centre a variable before taking powers."
        )
