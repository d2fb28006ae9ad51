"""Rounding to nearby heaps (Arulampalam, Corradi and Gutknecht 2017, section 2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from types import ModuleType
from typing import Any

import numpy as np

from heapbayes.core.parameters import Group
from heapbayes.errors import SpecificationError
from heapbayes.parts.kernel import Heaping, ValueKernel
from heapbayes.parts.values import Range, counted
from heapbayes.validate import limits
from heapbayes.validate.options import flag, known_keywords, whole_number, whole_numbers
from heapbayes.validate.types import Floats, Tensor

type Reach = int | Sequence[int]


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

        def side(name: str, given: Reach | None) -> tuple[int, ...]:
            name, given = ("reach", reach) if given is None else (name, given)
            sizes = whole_numbers(name, given)
            if np.ndim(given) == 0:
                sizes *= len(points)
            if len(sizes) != len(points):
                raise SpecificationError(
                    f"{name} has {len(sizes)} values for {len(points)} heaps. "
                    "Give one number, or a list with one for each heap."
                )
            if max(sizes) > limits.MAX_REACH:
                raise SpecificationError(
                    f"{name} is {max(sizes):,}; the limit is {limits.MAX_REACH}. "
                    "Count the outcome in a coarser unit."
                )
            return sizes

        heaps = sorted(zip(points, side("below", below), side("above", above), strict=True))
        for (left, _, up), (right, down, _) in pairwise(heaps):
            if left + up >= right - down:
                raise SpecificationError(
                    f"The reaches of the heaps at {left} and {right} overlap: the first runs up "
                    f"to {left + up} and the second down to {right - down}. Shorten one with "
                    "reach=, below= or above=, or use hb.Grids."
                )
        for name, values in zip(("at", "below", "above"), zip(*heaps, strict=True), strict=True):
            object.__setattr__(self, name, values)
        object.__setattr__(self, "symmetric", flag("symmetric", symmetric))

    def arguments(self) -> dict[str, Any]:
        """The shortest arguments that build these heaps again.

        Returns
        -------
        dict
            Plain values by keyword.
        """

        def short(sizes: tuple[int, ...]) -> int | list[int]:
            return sizes[0] if len(set(sizes)) == 1 else list(sizes)

        sides = {"below": short(self.below), "above": short(self.above)}
        if self.below == self.above:
            sides = {"reach": sides["below"]}
        return {"at": list(self.at), **sides} | ({"symmetric": True} if self.symmetric else {})

    def __repr__(self) -> str:
        at, *rest = self.arguments().items()
        return f"Heaps({at[1]}, {', '.join(f'{name}={value}' for name, value in rest)})"

    def _split_by(self, censor: int) -> tuple[int, int, int] | None:
        """The heap, with the ends of its reach, that rounding would carry across `censor`."""
        for heap, below, above in zip(self.at, self.below, self.above, strict=True):
            if heap - below < censor <= heap + above:
                return heap, heap - below, heap + above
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
        return None if (split := self._split_by(censor)) is None else split[1]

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
        start, censor = values.start, values.censor
        if values.is_bounded and (beyond := [heap for heap in self.at if heap > censor]):
            raise SpecificationError(
                f"The heap at {beyond[0]} lies above maximum={censor}. Leave it out."
            )
        if not values.is_bounded and (split := self._split_by(censor)):
            heap, low, high = split
            raise SpecificationError(
                f"censor={censor} lies inside the reach of the heap at {heap} ({low} to {high}). "
                f"Use censor={low} or censor={high + 1}, or shorten that reach."
            )
        if self.at[0] < start:
            raise SpecificationError(
                f"The heap at {self.at[0]} lies below the first value, {start}. "
                "Leave it out, or lower start=."
            )
        return HeapKernel(self, values)


class HeapKernel(ValueKernel):
    """There is one way to round: to the heap in reach. The top of a bounded scale stays."""

    parameters_are_chances = True

    def __init__(self, spec: Heaps, values: Range) -> None:
        start, censor = values.start, values.censor
        moves = {
            heap + gap: gap
            for heap, below, above in zip(spec.at, spec.below, spec.above, strict=True)
            for gap in range(-below, above + 1)
            if gap and start <= heap + gap < censor
        }
        if not moves:
            raise SpecificationError(
                f"No value from {start} to {censor - 1} is within reach of a heap. "
                "Check the heaps and their reach, or raise censor=."
            )
        ups, downs = max(-min(moves.values()), 0), max(max(moves.values()), 0)
        sizes = {"p": max(ups, downs)} if spec.symmetric else {"p": ups, "q": downs}
        self.groups: tuple[Group, ...] = tuple(
            Group(name, tuple(str(gap + 1) for gap in range(size)), f"{name}_distance", (0, 1))
            for name, size in sizes.items()
            if size
        )
        self.aliases = {f"q[{i + 1}]": f"p[{i + 1}]" for i in range(downs) if spec.symmetric}
        self.heaps: tuple[int, ...] = tuple(
            heap for heap in spec.at if heap < censor + values.is_bounded
        )
        self.notes: tuple[str, ...] = ()
        if unused := spec.at[len(self.heaps) :]:
            self.notes = (f"Heaps from {unused[0]} up lie past censor={censor} and play no part.",)
        self.no_heaping: Floats = np.zeros(sum(sizes.values()))
        self.starts: tuple[Floats, ...] = tuple(self.no_heaping + p for p in (0.4, 0.8, 0.05))
        self.destinations = np.arange(values.periods).reshape(-1, 1, 1)
        self._chance = np.full(values.periods, self.size)  # past the parameters lies a zero
        for value, gap in moves.items():
            self.destinations[value - start] -= gap
            self._chance[value - start] = abs(gap) - 1 + ups * (gap > 0 and not spec.symmetric)
        self._unit_slopes = 1.0 * (self._chance[:, None] == np.arange(self.size))

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        return xp.concatenate([params, xp.zeros(1)])[self._chance][:, None]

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
    hstar, jbar = whole_number("hstar", hstar, 1), whole_number("jbar", jbar, 1)
    kbar, rbar = whole_number("kbar", kbar), whole_number("rbar", rbar, 1)
    heaps = Heaps([hstar * j for j in range(1, jbar + 1)], reach=rbar)
    heap = next((point for point in heaps.at if point > kbar), None)
    if heap is None:
        raise SpecificationError(
            f"kbar={kbar} must lie below a heap; the last is at {heaps.at[-1]}. Lower it."
        )
    flat = [(kbar, heap)] + ([(heap + 1, heap + rbar)] if rbar > 1 else [])
    return {"heaping": heaps, "flat": flat, "start": 0, "censor": censor}
