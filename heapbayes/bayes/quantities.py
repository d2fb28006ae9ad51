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
    """Check a user's named calls."""
    if quantities is None:
        return {}
    if not isinstance(quantities, Mapping) or not all(map(callable, quantities.values())):
        raise SpecificationError(f"quantities must map names to calls, as in {_EXAMPLE}.")
    return quantities


def _labels(name: str, index: pd.Index) -> list[str]:
    if len(index) == 1:
        return [str(name)]
    return [f"{name}[{key}]" for key in labels_in_words(index)]


def _looks_like_draws(answer: Any, count: int) -> bool:
    if np.ndim(answer) not in (1, 2) or len(answer) != count:
        return False
    is_summary = isinstance(answer, pd.DataFrame) and "estimate" in answer.columns
    return not is_summary


def _as_draws(name: str, answer: Any, count: int) -> pd.DataFrame:
    """What a user's call returned, as `count` rows of labelled draws."""
    if isinstance(answer, pd.DataFrame) and source_of(answer) is not None:
        answer = answer.draws
    elif not _looks_like_draws(answer, count):
        raise SpecificationError(
            f"The call for {name!r} gave no draws. Return a table as the posterior gives it, as in "
            f"{_EXAMPLE}; or {count:,} draws, as in r.incidence_effect().draws.iloc[:, -1]."
        )
    frame = pd.DataFrame(answer).reset_index(drop=True).astype(float)
    return frame.set_axis(_labels(name, frame.columns), axis=1)


def draws_of(quantities: Quantities, posterior: Any, count: int) -> pd.DataFrame:
    """The `count` draws of the quantities, with a column for each row of each."""
    if not quantities:
        return pd.DataFrame(index=range(count))
    parts = [_as_draws(name, call(posterior), count) for name, call in quantities.items()]
    return pd.concat(parts, axis=1)


def summary_of(quantities: Quantities, posterior: Any, count: int, level: float) -> pd.DataFrame:
    """The quantities' means, standard deviations and intervals, in the columns of `summary`."""
    draws = draws_of(quantities, posterior, count)
    estimate = inference_of(posterior).estimate
    _, _, lower, upper = estimate.summarise(draws.to_numpy(), level, "linear")
    columns = {"estimate": draws.mean(), "std_error": draws.std(), "lower": lower, "upper": upper}
    return pd.DataFrame(columns).rename_axis("parameter")
