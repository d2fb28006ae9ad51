"""What a rounding scheme offers, as a user chooses it and once it is tied to a range of values."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType, ModuleType

import numpy as np

from heapbayes.core.parameters import Recoding
from heapbayes.core.parts import Curvature, Option, Part, SparseJacobian
from heapbayes.errors import SpecificationError
from heapbayes.parts.values import Range
from heapbayes.validate.types import Floats, Ints, Tensor


class Kernel(Part):
    """A part whose values are probabilities of rounding. `Windows` turns them into reports."""

    starts: tuple[Floats, ...]
    """Where searches begin. Give two or three, from little rounding to much."""
    no_heaping: Floats
    """Parameters under which every report is true."""
    heaps: tuple[int, ...] = ()
    """The values that attract reports, in counts of the resolution."""
    parameters_are_chances = False
    """Each value is one of the parameters, or zero. All are then identified without heaping."""
    aliases: Mapping[str, str] = MappingProxyType({})
    """Labels that are shown but only repeat another, each with the one that it repeats."""
    recoding: Recoding | None = None
    """The map to its labelled parameters, if the internal ones differ from them."""
    notes: tuple[str, ...] = ()
    """What results should tell the user about it."""

    def sparse_derivatives(self, params: Floats) -> tuple[SparseJacobian, Curvature | None]:
        """`derivatives`, as the likelihood takes them. Override it where parameters are many."""
        slopes, curvature = self.derivatives(params)
        return SparseJacobian.of(slopes), curvature


class ValueKernel(Kernel):
    """Rounding of a whole number, in a few ways that run from fine to coarse.

    `values` has a row for each true value from `start`, and in column k the probability of way k
    or a coarser one; the rest report the truth. Covariates of the rounding shift those
    probabilities on the logit scale. True values past the last row are reported at `censor` or
    above.
    """

    destinations: Ints
    """Reports, counted from `start`: by true value, way, and equally likely tie."""

    def summaries(self, draws: Floats) -> dict[str, Floats]:
        """A few named probabilities of rounding, by row of `draws`. All are 0 without heaping."""
        any_rounding = [self.values(np, params)[:, 0].mean() for params in draws]
        return {"P(rounding)": np.array(any_rounding)}


class Heaping(Option, ABC):
    """A choice for `heaping=`. The package asks of it only what is declared here."""

    allows_classes = False
    """Whether its kernel can work on a `Range` that has `edges`."""

    def in_counts_of(self, resolution: float) -> "Heaping":
        """The same scheme, for values that are counted in multiples of `resolution`."""
        if resolution != 1:
            raise SpecificationError(f"{type(self).__name__} needs whole numbers, not resolution=.")
        return self

    @abstractmethod
    def bind(self, values: Range) -> ValueKernel:
        """The kernel over a model's values."""

    def lowest_split(self, censor: int) -> int | None:
        """If `censor` may not lie here, the highest place below where it may.

        Parameters
        ----------
        censor : int
            The value from which reports count as that much or more.

        Returns
        -------
        int or None
            None if `censor` may stay where it is.
        """
        return None

    def rounding_steps(self) -> tuple[float, ...]:
        """The steps to whose multiples people round.

        Reports name them, and the classes of a wide range keep their multiples apart. By default
        there are none, unless the scheme `allows_classes` and has a list of `steps` as an argument.

        Returns
        -------
        tuple of float
            In the scheme's own unit.
        """
        steps = self._argument_for_classes("steps")
        return tuple(steps.tolist()) if steps.ndim == 1 else ()

    def single_heaps(self) -> tuple[tuple[float, float], ...]:
        """The heaps that are listed one by one, each with the farthest distance that it draws from.

        Reports name them, and the classes of a wide range keep them apart. By default there are
        none, unless the scheme `allows_classes` and has a list of such pairs as its argument `at`.

        Returns
        -------
        tuple of (float, float)
            In the scheme's own unit.
        """
        pairs = self._argument_for_classes("at")
        if pairs.shape[1:] != (2,):
            return ()
        return tuple((heap, reach) for heap, reach in pairs.tolist())

    def favoured_digits(self) -> tuple[int, ...]:
        """The last digits that attract reports. Reports name them.

        Returns
        -------
        tuple of int
            By default there are none.
        """
        return ()

    def _argument_for_classes(self, name: str) -> Floats:
        """An argument's numbers, if it may shape the classes; or else an empty array."""
        if not self.allows_classes:
            return np.zeros(0)
        try:
            return np.array(self.arguments().get(name, ()), dtype=float)
        except (TypeError, ValueError):
            return np.zeros(0)


class Exact(ValueKernel):
    """The kernel of a model without rounding, in which every report is true."""

    groups = ()
    parameters_are_chances = True

    def __init__(self, periods: int) -> None:
        self.destinations = np.zeros((periods, 0, 1), dtype=np.int64)
        self.no_heaping = np.zeros(0)
        self.starts = (self.no_heaping,)

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        return np.zeros(self.destinations.shape[:2])

    def derivatives(self, params: Floats) -> tuple[Floats, None]:
        return np.zeros((0, 0)), None


def shifted(probabilities: Tensor, odds_ratio: Tensor) -> Tensor:
    """The probabilities with their odds multiplied, as the rounding's covariates have them."""
    return probabilities * odds_ratio / (1 - probabilities + probabilities * odds_ratio)
