"""From the numbers of a saved file, in any format, to those of its model as it is built today."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.errors import DataError
from heapbayes.report.archive import Archive
from heapbayes.results.formats import format1, format2
from heapbayes.validate.types import Ints

_FORMATS = {1: format1, 2: format2}
_BY_LABEL = ("z", "regular", "replicates", "draws", "effective", "bias")
"""Arrays, and lists in the metadata, whose last axis goes by label."""
_BY_TWO_LABELS = ("matrix", "model_based")


def _reordered_profile(profile: list[Any], order: Ints) -> list[Any]:
    """A profile is its key, which starts with the parameter's position, and then its two ends."""
    (position, *rest_of_key), *ends = profile
    new_position = int(np.argsort(order)[position])
    new_ends = [[value, np.take(theta, order), is_reliable] for value, theta, is_reliable in ends]
    return [[new_position, *rest_of_key], *new_ends]


def _reordered(name: str, value: Any, order: Ints) -> Any:
    if isinstance(value, dict):
        return {key: _reordered(key, item, order) for key, item in value.items()}
    if name == "profiles":
        return [_reordered_profile(profile, order) for profile in value]
    if name in _BY_TWO_LABELS:
        return value[np.ix_(order, order)]
    if name in _BY_LABEL and value is not None:
        return np.take(value, order, axis=-1)
    return value


def in_order(content: Archive, labels: Sequence[str]) -> Archive:
    """`labels` are a fit's parameters, or a posterior's sampled variables."""
    saved = _FORMATS[content.version].saved_order(labels, content.metadata)
    if saved == list(labels):
        return content
    odd = set(saved) ^ set(labels)
    if odd:
        raise DataError(
            f"The saved numbers and their model disagree about {', '.join(sorted(odd))}. If the "
            "model has a part from outside heapbayes, import the version that saved it."
        )
    order = np.array([saved.index(label) for label in labels])
    metadata = content.metadata | {"result": _reordered("", content.metadata["result"], order)}
    return replace(content, metadata=metadata, arrays=_reordered("", content.arrays, order))


def require_saved_estimates(estimates: pd.Series, content: Archive) -> None:
    """The file also holds the estimates as users saw them, which guards every step of reading."""
    saved = content.tables["params"]["estimate"].reindex(list(estimates.index))
    if not np.allclose(estimates, saved, rtol=1e-8, atol=1e-12, equal_nan=True):
        raise DataError(
            "The estimates that this heapbayes reads from the file are not those that were saved. "
            "If the model has a part from outside heapbayes, import the version that saved it; "
            "otherwise open the file with the release that wrote it, and report this."
        )
