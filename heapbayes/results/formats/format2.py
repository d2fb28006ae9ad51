"""Format 2 lists the labels of its numbers, so the library is free to order them otherwise."""

from collections.abc import Sequence
from typing import Any


def saved_order(labels: Sequence[str], metadata: dict[str, Any]) -> list[str]:
    return list(metadata["labels"])
