"""Functions of symmetric matrices."""

import numpy as np

from heapbayes.validate.types import Floats


def matrix_power(matrix: Floats, power: float) -> Floats:
    """Of a covariance in scaled parameters. Eigenvalues next to zero are lifted to a floor."""
    sizes, directions = np.linalg.eigh(matrix)
    return (directions * np.maximum(sizes, 1e-12) ** power) @ directions.T
