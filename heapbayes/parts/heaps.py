"""Rounding to nearby heaps (Arulampalam, Corradi and Gutknecht 2017, section 2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from heapbayes.core.parameters import Group
from heapbayes.errors import SpecificationError
from heapbayes.parts.kernel import Heaping, ValueKernel
from heapbayes.parts.values import Range, counted
from heapbayes.validate import limits
from heapbayes.validate.options import flag, known_keywords, whole_number, whole_numbers
from heapbayes.validate.types import Floats, Tensor

type Reach = int | Sequence[int]

_STARTING_PROBABILITIES = (0.4, 0.8, 0.05)
"""Where searches begin: with some rounding, with much, and with almost none."""


class _Catchment(NamedTuple):
    """A heap, with the lowest and the highest true value that may be reported as it."""

    heap: int
    lowest: int
    highest: int


@dataclass(frozen=True, init=False, repr=False)
class Heaps(Heaping):
    """Values near a heap may be reported as the heap.

    A true value l below a heap moves up to it with probability `p[l]`, and one l above moves
    down with probability `q[l]`. `reach` is the largest such l: one number, or a list with one
    for each heap. `below` and `above` replace it on one side. `symmetric` sets p = q.

    Parameters
    ----------
    at : sequence of float
        The heaps.
    reach : int or sequence of int, default 1
        How far a value may lie from a heap and still be reported as it.
    below : int or sequence of int, optional
        The reach below the heaps, if it differs.
    above : int or sequence of int, optional
        The reach above them.
    symmetric : bool, default False
        Whether moving up and moving down are equally likely.

    Examples
    --------
    >>> heaps = hb.Heaps([5, 10, 15], reach=[1, 1, 2])  # 13 to 17 may be reported as 15
    >>> heaps.at
    (5, 10, 15)
    """

    at: tuple[int, ...]
    below: tuple[int, ...]
    above: tuple[int, ...]
    symmetric: bool

    @known_keywords
    def __init__(
        self,
        at: Sequence[int],
        reach: Reach = 1,
        below: Reach | None = None,
        above: Reach | None = None,
        symmetric: bool = False,
    ) -> None:
        points = whole_numbers("at", at)
        if not points:
            raise SpecificationError("Heaps needs at least one point. For none, pass heaping=None.")
        reaches_below = _read_reaches("below", below, reach, len(points))
        reaches_above = _read_reaches("above", above, reach, len(points))
        rising = sorted(zip(points, reaches_below, reaches_above, strict=True))
        points, reaches_below, reaches_above = zip(*rising, strict=True)
        object.__setattr__(self, "at", points)
        object.__setattr__(self, "below", reaches_below)
        object.__setattr__(self, "above", reaches_above)
        for left, right in pairwise(self._catchments()):
            if left.highest >= right.lowest:
                raise SpecificationError(
                    f"The reaches of the heaps at {left.heap} and {right.heap} overlap: the first "
                    f"runs up to {left.highest} and the second down to {right.lowest}. Shorten one "
                    "with reach=, below= or above=, or use hb.Grids."
                )
        object.__setattr__(self, "symmetric", flag("symmetric", symmetric))

    def arguments(self) -> dict[str, Any]:
        """The shortest arguments that build these heaps again.

        Returns
        -------
        dict
            Plain values by keyword.
        """
        arguments: dict[str, Any] = {"at": list(self.at)}
        if self.below == self.above:
            arguments["reach"] = _one_or_all(self.below)
        else:
            arguments["below"] = _one_or_all(self.below)
            arguments["above"] = _one_or_all(self.above)
        if self.symmetric:
            arguments["symmetric"] = True
        return arguments

    def __repr__(self) -> str:
        arguments = self.arguments()
        at = arguments.pop("at")
        keywords = ", ".join(f"{name}={value}" for name, value in arguments.items())
        return f"Heaps({at}, {keywords})"

    def _catchments(self) -> list[_Catchment]:
        return [
            _Catchment(heap, heap - below, heap + above)
            for heap, below, above in zip(self.at, self.below, self.above, strict=True)
        ]

    def _split_by(self, censor: int) -> _Catchment | None:
        """The heap, if any, whose rounding would carry reports across `censor`."""
        for catchment in self._catchments():
            if catchment.lowest < censor <= catchment.highest:
                return catchment
        return None

    def in_counts_of(self, resolution: float) -> "Heaps":
        """For values in multiples of `resolution`. A reach is a number of such values.

        Parameters
        ----------
        resolution : float
            The finest unit recorded, such as 0.1.

        Returns
        -------
        Heaping
            A scheme of the same kind.
        """
        at = [counted("A heap", heap, resolution) for heap in self.at]
        return Heaps(at, below=self.below, above=self.above, symmetric=self.symmetric)

    def lowest_split(self, censor: int) -> int | None:
        """If `censor` lies inside a heap's reach, the lower end of that reach.

        Parameters
        ----------
        censor : int
            The value from which reports count as that much or more.

        Returns
        -------
        int or None
            None if `censor` may stay where it is.
        """
        split = self._split_by(censor)
        return None if split is None else split.lowest

    def single_heaps(self) -> tuple[tuple[float, float], ...]:
        """The heaps of `at`, each with the farthest distance that it draws from.

        Returns
        -------
        tuple of (float, float)
            From the lowest heap to the highest.
        """
        reaches = map(max, self.below, self.above)
        return tuple(zip(self.at, reaches, strict=True))

    def bind(self, values: Range) -> "HeapKernel":
        """The kernel over a model's values.

        Parameters
        ----------
        values : Range
            The values that the model describes.

        Returns
        -------
        object
            The part that a model is built from; see `heapbayes.parts`.
        """
        self._check_top(values)
        if self.at[0] < values.start:
            raise SpecificationError(
                f"The heap at {self.at[0]} lies below the first value, {values.start}. "
                "Leave it out, or lower start=."
            )
        return HeapKernel(self, values)

    def _check_top(self, values: Range) -> None:
        """No heap may lie past the end of a bounded scale, nor reach across an open top."""
        censor = values.censor
        if values.is_bounded:
            for heap in self.at:
                if heap > censor:
                    raise SpecificationError(
                        f"The heap at {heap} lies above maximum={censor}. Leave it out."
                    )
        elif split := self._split_by(censor):
            raise SpecificationError(
                f"censor={censor} lies inside the reach of the heap at {split.heap} "
                f"({split.lowest} to {split.highest}). Use censor={split.lowest} or "
                f"censor={split.highest + 1}, or shorten that reach."
            )


def _read_reaches(name: str, given: Reach | None, reach: Reach, n_heaps: int) -> tuple[int, ...]:
    """Each heap's reach on one side: as `given` under that side's name, or else `reach`."""
    if given is None:
        name = "reach"
        given = reach
    reaches = whole_numbers(name, given)
    if np.ndim(given) == 0:
        reaches *= n_heaps
    if len(reaches) != n_heaps:
        raise SpecificationError(
            f"{name} has {len(reaches)} values for {n_heaps} heaps. "
            "Give one number, or a list with one for each heap."
        )
    if max(reaches) > limits.MAX_REACH:
        raise SpecificationError(
            f"{name} is {max(reaches):,}; the limit is {limits.MAX_REACH}. "
            "Count the outcome in a coarser unit."
        )
    return reaches


def _one_or_all(reaches: tuple[int, ...]) -> int | list[int]:
    """One number if all the reaches are equal, and otherwise their list."""
    return reaches[0] if len(set(reaches)) == 1 else list(reaches)


def _offsets_from_heaps(scheme: Heaps, values: Range) -> dict[int, int]:
    """For each true value that may move, how far it lies above its heap; negative if below."""
    offsets = {}
    for heap, below, above in zip(scheme.at, scheme.below, scheme.above, strict=True):
        for offset in range(-below, above + 1):
            if offset != 0 and values.start <= heap + offset < values.censor:
                offsets[heap + offset] = offset
    return offsets


def _by_distance(name: str, farthest: int) -> Group:
    """The probabilities of moving in one direction, from each distance up to the farthest."""
    distances = tuple(str(distance) for distance in range(1, farthest + 1))
    return Group(name, distances, f"{name}_distance", (0, 1))


class HeapKernel(ValueKernel):
    """There is one way to round: to the heap in reach. The top of a bounded scale stays."""

    parameters_are_chances = True

    def __init__(self, scheme: Heaps, values: Range) -> None:
        offsets = _offsets_from_heaps(scheme, values)
        if not offsets:
            raise SpecificationError(
                f"No value from {values.start} to {values.censor - 1} is within reach of a heap. "
                "Check the heaps and their reach, or raise censor=."
            )
        self.heaps = tuple(heap for heap in scheme.at if heap <= values.last_exact)
        unused = scheme.at[len(self.heaps) :]
        if unused:
            self.notes = (
                f"Heaps from {unused[0]} up lie past censor={values.censor} and play no part.",
            )

        farthest_up = max(-min(offsets.values()), 0)
        farthest_down = max(max(offsets.values()), 0)
        if scheme.symmetric:
            groups = [_by_distance("p", max(farthest_up, farthest_down))]
            self.aliases = {f"q[{i}]": f"p[{i}]" for i in range(1, farthest_down + 1)}
            first_q = 0
        else:
            groups = [_by_distance("p", farthest_up), _by_distance("q", farthest_down)]
            first_q = farthest_up
        self.groups = tuple(group for group in groups if group.keys)
        self.no_heaping = np.zeros(self.size)
        self.starts = tuple(np.full(self.size, p) for p in _STARTING_PROBABILITIES)

        self.destinations = np.arange(values.periods).reshape(-1, 1, 1)
        # A period that cannot move points past the parameters, where `values` puts a zero.
        self._parameter = np.full(values.periods, self.size)
        for value, offset in offsets.items():
            period = value - values.start
            self.destinations[period] -= offset
            first_parameter = first_q if offset > 0 else 0
            self._parameter[period] = first_parameter + abs(offset) - 1
        self._unit_slopes = (self._parameter[:, None] == np.arange(self.size)).astype(float)

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        with_zero = xp.concatenate([params, xp.zeros(1)])
        return with_zero[self._parameter][:, None]

    def derivatives(self, params: Floats) -> tuple[Floats, None]:
        return self._unit_slopes, None


@known_keywords
def stata_options(
    hstar: int = 5, jbar: int = 3, kbar: int = 12, rbar: int = 1, censor: int | None = 18
) -> dict[str, Any]:
    """The keyword arguments of the model that Stata's `heapmph` and `heapop` fit.

    There are `jbar` heaps at the multiples of `hstar`, each with reach `rbar`. The baseline is
    flat from `kbar` to the next heap, and at a second level over the reach above that heap.

    Parameters
    ----------
    hstar : int, default 5
        The distance between heaps.
    jbar : int, default 3
        The number of heaps.
    kbar : int, default 12
        The period from which the baseline is flat.
    rbar : int, default 1
        The reach of each heap.
    censor : int, default 18
        The value from which reports count as that much or more.

    Returns
    -------
    dict
        Keywords for `HeapedHazard` or `HeapedOrdinal`.
    """
    hstar = whole_number("hstar", hstar, 1)
    jbar = whole_number("jbar", jbar, 1)
    kbar = whole_number("kbar", kbar)
    rbar = whole_number("rbar", rbar, 1)
    heaps = Heaps([hstar * j for j in range(1, jbar + 1)], reach=rbar)
    if kbar >= heaps.at[-1]:
        raise SpecificationError(
            f"kbar={kbar} must lie below a heap; the last is at {heaps.at[-1]}. Lower it."
        )
    next_heap = min(heap for heap in heaps.at if heap > kbar)
    flat = [(kbar, next_heap)]
    if rbar > 1:
        flat.append((next_heap + 1, next_heap + rbar))
    return {"heaping": heaps, "flat": flat, "start": 0, "censor": censor}
