"""Digit preference: rounding that fades with distance, leans one way, and favours some heaps."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from heapbayes.errors import SpecificationError
from heapbayes.parts.kernel import Heaping
from heapbayes.parts.ladders import is_power_of_ten
from heapbayes.parts.preference_kernel import PreferenceKernel
from heapbayes.parts.values import Range, as_text
from heapbayes.validate.options import known_keywords, listed, positive_numbers, whole_number


@dataclass(frozen=True, init=False, repr=False)
class Preference(Heaping):
    """A respondent keeps the true value τ, or picks a step s and reports its nearest multiple r.

    The choice is a multinomial logit. Against keeping, the utility of a step is
    `step_level` + `step_drift` · log(1 + τ) − `step_fade` · abs(τ − r) / s + `step_lean` · (½ to
    round down, −½ up) + `pull` + `place`, with the drift and the fade centred. Each heap has a
    `pull`, and each distance from a step's heaps a `place`. Those are normal, with a `pull_sd` and
    a `place_sd` that are learnt from the data. A step of two has no fade.

    A step may be a fraction, such as 4.35 weeks to a month; its multiples are round(k · s). `at`
    adds single heaps, as in `{12: 3}` for a heap at 12 that draws from 9 to 15. `digits=[7]` makes
    a heap of every value that ends in 7, which draws from two places on each side and has the
    terms of a step. A value that would round to zero, or to below the model's `start`, is reported
    as it is.

    Parameters
    ----------
    steps : sequence of float
        The steps to whose multiples people round.
    at : dict, optional
        Single heaps, each with its reach.
    digits : sequence of int, optional
        Favoured last digits. With `resolution=0.1` the last digit is that of the tenths.

    Examples
    --------
    >>> hb.Preference([5, 10])
    Preference([5, 10])
    """

    steps: tuple[float, ...]
    at: tuple[tuple[float, float], ...]
    digits: tuple[int, ...] = ()

    @known_keywords
    def __init__(
        self,
        steps: Sequence[float],
        at: Mapping[Any, float] | Iterable[Sequence[float]] = (),
        digits: Sequence[int] = (),
    ) -> None:
        sorted_steps = tuple(sorted(positive_numbers("steps", steps)))
        heaps_and_reaches = _read_single_heaps(at)
        last_digits = _read_digits(digits)
        is_empty = not (sorted_steps or heaps_and_reaches or last_digits)
        if is_empty or len(set(sorted_steps)) < len(sorted_steps):
            raise SpecificationError(
                "Preference needs steps that differ, such as [5, 10]. For none, pass heaping=None."
            )
        single_heaps = sorted(positive_numbers("at", pair) for pair in heaps_and_reaches)
        object.__setattr__(self, "steps", sorted_steps)
        object.__setattr__(self, "at", tuple(single_heaps))
        object.__setattr__(self, "digits", last_digits)
        # A last digit can be seen only in single values.
        object.__setattr__(self, "allows_classes", not last_digits)

    def arguments(self) -> dict[str, Any]:
        """The keywords that build it again.

        Returns
        -------
        dict
            Plain values by keyword.
        """
        arguments: dict[str, Any] = {"steps": list(self.steps)}
        if self.at:
            arguments["at"] = {as_text(heap): reach for heap, reach in self.at}
        if self.digits:
            arguments["digits"] = list(self.digits)
        return arguments

    def __repr__(self) -> str:
        arguments = [str(list(self.steps))]
        if self.at:
            arguments.append(f"at={dict(self.at)}")
        if self.digits:
            arguments.append(f"digits={list(self.digits)}")
        return f"Preference({', '.join(arguments)})"

    def in_counts_of(self, resolution: float) -> "Preference":
        """The same scheme, for values that are counted in multiples of `resolution`.

        Parameters
        ----------
        resolution : float
            The finest unit recorded, such as 0.1.

        Returns
        -------
        Heaping
            A scheme of the same kind.
        """
        steps = [round(step / resolution, 9) for step in self.steps]
        if steps and steps[0] <= 1:
            raise SpecificationError(
                f"The step {self.steps[0]:g} is no coarser than the unit in which the outcome is "
                f"recorded, {resolution:g}. Leave it out, or give the finest unit as resolution=."
            )
        if self.digits and not is_power_of_ten(resolution):
            raise SpecificationError(
                f"digits= needs a unit with ten last digits, such as 1 or 0.1, and the outcome is "
                f"recorded in units of {resolution:g}. Name the heaps in at= instead."
            )
        at = {
            round(heap / resolution): max(round(reach / resolution), 1) for heap, reach in self.at
        }
        return Preference(steps, at, self.digits)

    def rounding_steps(self) -> tuple[float, ...]:
        """The steps to whose multiples people round.

        Returns
        -------
        tuple of float
            From the finest to the coarsest.
        """
        return self.steps

    def single_heaps(self) -> tuple[tuple[float, float], ...]:
        """The heaps of `at`, each with the farthest distance that it draws from.

        Returns
        -------
        tuple of (float, float)
            From the lowest heap to the highest.
        """
        return self.at

    def favoured_digits(self) -> tuple[int, ...]:
        """The last digits that attract reports.

        Returns
        -------
        tuple of int
            In rising order.
        """
        return self.digits

    def bind(self, values: Range) -> PreferenceKernel:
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
        return PreferenceKernel(self, values)


def _read_single_heaps(at: Any) -> list[tuple[float, float]]:
    """Each heap with its reach. A model file gives the heaps as text."""
    try:
        return [(float(heap), reach) for heap, reach in dict(at).items()]
    except (TypeError, ValueError):
        raise SpecificationError(
            f"at must give each heap its reach, as in {{12: 3}}, not {at!r}."
        ) from None


def _read_digits(digits: Sequence[int]) -> tuple[int, ...]:
    last_digits = sorted(whole_number("Each of digits", digit) for digit in listed(digits))
    if any(digit > 9 for digit in last_digits) or len(set(last_digits)) < len(last_digits):
        raise SpecificationError(
            f"digits must be different last digits from 0 to 9, such as [2, 7], not {digits!r}."
        )
    return tuple(last_digits)
