"""Short names for array types, and the range in which floats count exactly."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Floats = NDArray[np.floating[Any]]
type Ints = NDArray[np.int64]
type Mask = NDArray[np.bool_]
type Seed = int | np.random.Generator | None
type Quantity = Callable[[Floats], Floats]
"""A vector computed from the internal parameters."""
type Tensor = Any
"""A NumPy array or a PyTensor variable, in code that serves both."""

FLOATS_EXACT_BELOW = 2**53
"""From here on, a float64 cannot tell every whole number from the next."""
