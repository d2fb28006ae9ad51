"""Whether an ordered categorical counts by its levels' values, or by their ranks."""

import numpy as np
import pandas as pd

from heapbayes.coding.levels import is_of_numbers


def counts_by_rank(outcome: pd.Series) -> bool:
    """An ordered categorical's levels count from 0, unless they are rising whole numbers."""
    if not (isinstance(outcome.dtype, pd.CategoricalDtype) and outcome.cat.ordered):
        return False
    levels = outcome.cat.categories
    if levels.dtype.kind not in "iuf":
        return True
    # An unused code for no answer, such as −9, does not make the others ranks.
    used = levels[np.unique(outcome.cat.codes)]
    are_values = used.is_monotonic_increasing and (used >= 0).all() and (used % 1 == 0).all()
    return not are_values


def ranks_numbers(outcome: pd.Series) -> bool:
    """Whether the levels that would count by rank are numbers, and so could be taken for values."""
    return is_of_numbers(outcome) and counts_by_rank(outcome.dropna())
