"""Functions of symmetric matrices."""

import numpy as np

from heapbayes.validate.types import Floats

_LEAST_EIGENVALUE = 1e-12
"""Rounding can leave an eigenvalue at or below zero, which has no root and no inverse."""


def matrix_power(matrix: Floats, power: float) -> Floats:
    """A power of a covariance in scaled parameters, with tiny eigenvalues lifted to a floor."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    powers = np.maximum(eigenvalues, _LEAST_EIGENVALUE) ** power
    return (eigenvectors * powers) @ eigenvectors.T
