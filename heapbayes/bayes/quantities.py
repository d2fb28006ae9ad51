"""Quantities that users derive from a posterior, named for a study of prior sensitivity."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.errors import SpecificationError
from heapbayes.report.estimates import labels_in_words, source_of
from heapbayes.results.base import inference_of

type Quantities = Mapping[str, Callable[[Any], Any]]

_EXAMPLE = '{"effect": lambda r: r.incidence_effect()}'


def read_quantities(quantities: Quantities | None) -> Quantities:
    if quantities is None:
        return {}
    if not isinstance(quantities, Mapping) or not all(map(callable, quantities.values())):
        raise SpecificationError(f"quantities must map names to calls, as in {_EXAMPLE}.")
    return quantities


def _labels(name: str, index: pd.Index) -> list[str]:
    return [str(name)] if len(index) == 1 else [f"{name}[{key}]" for key in labels_in_words(index)]


def _as_draws(name: str, found: Any, count: int) -> pd.DataFrame:
    if isinstance(found, pd.DataFrame) and source_of(found) is not None:
        found = found.draws
    elif (
        np.ndim(found) not in (1, 2)
        or len(found) != count
        or "estimate" in getattr(found, "columns", ())
    ):
        raise SpecificationError(
            f"The call for {name!r} gave no draws. Return a table as the posterior gives it, as in "
            f"{_EXAMPLE}; or {count:,} draws, as in r.incidence_effect().draws.iloc[:, -1]."
        )
    frame = pd.DataFrame(found).reset_index(drop=True).astype(float)
    return frame.set_axis(_labels(name, frame.columns), axis=1)


def draws_of(quantities: Quantities, posterior: Any, count: int) -> pd.DataFrame:
    """A column for each row of each quantity."""
    parts = [_as_draws(name, call(posterior), count) for name, call in quantities.items()]
    return pd.concat(parts, axis=1) if parts else pd.DataFrame(index=range(count))


def summary_of(quantities: Quantities, posterior: Any, count: int, level: float) -> pd.DataFrame:
    draws = draws_of(quantities, posterior, count)
    *_, lower, upper = inference_of(posterior).estimate.summarise(draws.to_numpy(), level, "linear")
    found = {"estimate": draws.mean(), "std_error": draws.std(), "lower": lower, "upper": upper}
    return pd.DataFrame(found).rename_axis("parameter")
