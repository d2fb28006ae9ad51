"""Groups of records that each have a baseline and a rounding of their own. Slopes are shared."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Groups:
    """The groups of a model. The two arms of a treatment are one case, and everyone is another."""

    column: str | None = None
    """The column that tells them apart."""
    levels: tuple[Any, ...] = ("all",)
    suffixes: tuple[str, ...] = ("",)
    """What ends the names of each group's parameters."""
    are_arms: bool = False
    """Whether they are the untreated and the treated."""

    @classmethod
    def arms(cls, treatment: str) -> "Groups":
        return cls(treatment, (0, 1), ("", "_treated"), are_arms=True)

    @classmethod
    def separate(cls, column: str, levels: Sequence[Any]) -> "Groups":
        """Their parameters are named like `p_region_north[1]`."""
        # A name is also that of a PyMC variable and of a netCDF one, which few signs suit.
        suffixes = [re.sub(r"\W+", "_", f"_{column}_{level}") for level in levels]
        if _are_ambiguous(suffixes):
            suffixes = [f"{suffix}_no{number}" for number, suffix in enumerate(suffixes, 1)]
        return cls(column, tuple(levels), tuple(suffixes))

    def __len__(self) -> int:
        return len(self.levels)


def _are_ambiguous(suffixes: Sequence[str]) -> bool:
    """Whether a name that ends in one of them could be taken for another group's."""
    for number, suffix in enumerate(suffixes):
        others = [*suffixes[:number], *suffixes[number + 1 :]]
        if any(other.endswith(suffix) for other in others):
            return True
    return False
