"""Another way of rounding that the data allow, beside a model's own."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from heapbayes.core.parts import Option
from heapbayes.errors import SpecificationError
from heapbayes.parts.hazards import Baseline
from heapbayes.parts.kernel import Heaping
from heapbayes.validate.options import fraction, listed


@dataclass(frozen=True, repr=False)
class Alternative(Option):
    """A scheme that might hold in place of a model's own, for `alternatives=`.

    It leaves the estimates as they are. Each corrected share, mean and quantile is also found
    under this scheme, from the reports without their covariates, and its interval widens towards
    that figure. `correct` lists in this way the schemes that lost its search narrowly.

    Parameters
    ----------
    heaping : Heaps, Grids, Preference or None
        The rounding under this scheme.
    weight : float
        Its probability. The model's own scheme has what the alternatives leave.
    spikes : sequence of float, optional
        The values that have a real mass of their own under it.
    baseline : Smooth, optional
        Its baseline; by default the model's own.
    disputed : float, optional
        A value that one of the two schemes takes as a real spike and the other as rounding. The
        answer then gives both readings.

    Examples
    --------
    >>> hb.Alternative(hb.Preference([5, 10]), weight=0.25, spikes=[20], disputed=20)
    Alternative(Preference([5, 10]), weight=0.25, spikes=[20], disputed=20)
    """

    heaping: Heaping | None
    _: KW_ONLY
    weight: float
    spikes: Sequence[float] = ()
    baseline: Baseline | None = None
    disputed: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.heaping, Heaping | None):
            raise SpecificationError(
                "An Alternative starts with its rounding, such as hb.Preference([5, 10]) or None, "
                f"not {self.heaping!r}."
            )
        if not isinstance(self.baseline, Baseline | None):
            raise SpecificationError(
                'The baseline of an Alternative is such as hb.Smooth("auto"), not '
                f"{self.baseline!r}."
            )
        object.__setattr__(self, "weight", fraction("weight", self.weight))
        object.__setattr__(self, "spikes", tuple(listed(self.spikes)))

    def arguments(self) -> dict[str, Any]:
        """The keywords that build it again, without those that have their default.

        Returns
        -------
        dict
            Values by keyword.
        """
        arguments: dict[str, Any] = {"heaping": self.heaping, "weight": self.weight}
        if self.spikes:
            arguments["spikes"] = list(self.spikes)
        if self.baseline is not None:
            arguments["baseline"] = self.baseline
        if self.disputed is not None:
            arguments["disputed"] = self.disputed
        return arguments

    @property
    def name(self) -> str:
        """The scheme as tables show it."""
        name = "no heaping" if self.heaping is None else str(self.heaping)
        return f"{name}, spikes={list(self.spikes)}" if self.spikes else name

    def __repr__(self) -> str:
        keywords = self.arguments()
        shown = [repr(keywords.pop("heaping"))]
        shown += [f"{name}={value!r}" for name, value in keywords.items()]
        return f"Alternative({', '.join(shown)})"
