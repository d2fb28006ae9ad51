"""Digit preference: rounding that fades with distance, leans one way, and favours some heaps."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from heapbayes.compiled.jit import compiled
from heapbayes.core.parameters import Group, Shrinkage
from heapbayes.core.parts import Curvature, DefaultPrior, SparseJacobian
from heapbayes.core.priors import Prior
from heapbayes.errors import SpecificationError
from heapbayes.parts.kernel import Heaping, ValueKernel
from heapbayes.parts.ladders import is_power_of_ten
from heapbayes.parts.values import Range, as_text
from heapbayes.validate.options import known_keywords, listed, positive_numbers, whole_number
from heapbayes.validate.types import Floats, Ints, Mask, Tensor

_SPREADS = {"level": 3.0, "drift": 2.0, "fade": 10.0, "lean": 1.5}
"""Of the normal priors. Each lets its term carry a chance from near 0 to near 1."""
_DIMENSIONS = {"step": "step", "heap": "single_heap", "digit": "last_digit"}
_NEVER = -30.0
_USUAL = {"pull": 0.3, "place": 0.1}
"""The terms whose standard deviation is learnt, with a usual one."""
_PLACES = 6
"""On each side of a heap. Under a wider step, neighbouring distances share a place."""
_LONGEST_WINDOW = 1000
DIGIT_REACH = 2
"""The places on each side from which a favoured last digit draws."""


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
        sizes = tuple(sorted(positive_numbers("steps", steps)))
        try:
            pairs = [(float(heap), reach) for heap, reach in dict(at).items()]  # type: ignore[arg-type]
        except (TypeError, ValueError):
            raise SpecificationError(
                f"at must give each heap its reach, as in {{12: 3}}, not {at!r}."
            ) from None
        last_digits = _read_digits(digits)
        if not (sizes or pairs or last_digits) or len(set(sizes)) < len(sizes):
            raise SpecificationError(
                "Preference needs steps that differ, such as [5, 10]. For none, pass heaping=None."
            )
        object.__setattr__(self, "steps", sizes)
        object.__setattr__(self, "at", tuple(sorted(positive_numbers("at", p) for p in pairs)))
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
        single = f", at={dict(self.at)}" if self.at else ""
        digits = f", digits={list(self.digits)}" if self.digits else ""
        return f"Preference({list(self.steps)}{single}{digits})"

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
        at = [(round(heap / resolution), max(round(far / resolution), 1)) for heap, far in self.at]
        if self.digits and not is_power_of_ten(resolution):
            raise SpecificationError(
                f"digits= needs a unit with ten last digits, such as 1 or 0.1, and the outcome is "
                f"recorded in units of {resolution:g}. Name the heaps in at= instead."
            )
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

    def bind(self, values: Range) -> "PreferenceKernel":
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


def _read_digits(digits: Sequence[int]) -> tuple[int, ...]:
    last_digits = sorted(whole_number("Each of digits", digit) for digit in listed(digits))
    if any(digit > 9 for digit in last_digits) or len(set(last_digits)) < len(last_digits):
        raise SpecificationError(
            f"digits must be different last digits from 0 to 9, such as [2, 7], not {digits!r}."
        )
    return tuple(last_digits)


class _Way(NamedTuple):
    """For each true value: the heap to which it would go, and the share of this way in that."""

    kind: str
    key: str
    span: float
    report: Ints
    share: Floats


def _ways(spec: Preference, values: Range, true: Floats, widths: Ints) -> Iterator[_Way]:
    for digit in spec.digits:
        nearest_heap = (10 * np.floor((true - digit) / 10 + 0.5) + digit).astype(np.int64)
        is_within = np.abs(true - nearest_heap) <= DIGIT_REACH
        yield _Way("digit", str(digit), 2 * DIGIT_REACH, nearest_heap, 1.0 * is_within)
    for step in spec.steps:
        near = np.floor(true / step)[:, None] + np.arange(-1, 3)
        heaps = np.floor(near * step + 0.5 + 1e-9).astype(np.int64)
        gaps = np.abs(heaps - true[:, None])
        # The middle of a class of even width lies half a unit beside its middle value.
        nearest = gaps <= gaps.min(axis=1, keepdims=True) + (widths[:, None] % 2 == 0)
        down, up = (pick(heaps, 1, where=nearest, initial=i) for pick, i in _EXTREMES)
        yield _Way("step", values.label(step), step, down, np.where(down == up, 1.0, 0.5))
        if (down != up).any():
            yield _Way("step", values.label(step), step, up, np.where(down == up, 0.0, 0.5))
    for heap, reach in spec.at:
        within = 1.0 * (np.abs(true - heap) <= reach)
        yield _Way("heap", values.label(heap), 2 * reach, np.full(len(true), int(heap)), within)


_EXTREMES = (np.min, 2**62), (np.max, -(2**62))


class _Term(NamedTuple):
    """For each true value: which of a group's `keys` applies, and the number that it multiplies."""

    name: str
    keys: list[str]
    which: Ints
    numbers: Floats


def _terms(way: _Way, values: Range, above: Floats, sizes: Floats, pulls: Mask) -> list[_Term]:
    """`above` is by how much each true value lies above its heap."""
    count, side = len(above), np.sign(np.trunc(above))
    applies = way.share[:count] > 0
    numbers: dict[str, Any] = {
        "level": 1,
        "drift": sizes,
        "fade": 0.25 - np.abs(above) / way.span,
        "lean": side / 2,
    }
    if way.kind == "heap":
        del numbers["drift"]
    elif way.span <= 2:
        # All who move go one place. A fade would only offer a second account of the same excess.
        del numbers["fade"]
    found = [
        _Term(f"{way.kind}_{name}", [way.key], np.zeros(count, dtype=np.int64), applies * own)
        for name, own in numbers.items()
    ]

    def each(name: str, prefix: str, levels: np.ndarray, used: Mask) -> _Term:
        distinct = np.unique(levels[used])
        which = np.where(used, np.searchsorted(distinct, levels), 0)
        return _Term(name, [prefix + values.label(v) for v in distinct], which, 1.0 * used)

    if way.kind != "heap":
        found.append(each("pull", "", way.report[:count], pulls))
    if way.span >= 4:  # below that, the fade and the lean already give each place its own
        width = np.ceil(way.span // 2 / _PLACES)
        found.append(
            each(
                "place",
                f"digit {way.key}:" if way.kind == "digit" else f"{way.key}:",
                side * np.ceil(np.abs(above) / width) * width,
                applies & (side != 0),
            )
        )
    return found


def _groups(terms: list[_Term]) -> Iterator[Group]:
    fixed = {f"{kind}_{name}": sd for kind in _DIMENSIONS for name, sd in _SPREADS.items()}
    for name, sd in (fixed | _USUAL).items():
        keys = tuple(dict.fromkeys(key for term in terms if term.name == name for key in term.keys))
        if keys and name in fixed:
            dim = _DIMENSIONS[name.partition("_")[0]]
            dim = "fading_step" if name == "step_fade" else dim  # a step of two is not among them
            yield Group(name, keys, dim, shrinkage=Shrinkage(sd))
        elif keys:
            yield Group(name, keys, f"{name}_of", shrinkage=Shrinkage(sd, f"{name}_sd"))
            yield Group(f"{name}_sd", None, limits=(0, np.inf))


def _compact_design(parameters: Ints, numbers: Floats) -> tuple[Ints, Floats]:
    """For each true value: the few parameters that move it, and their numbers in each way."""
    count, ways, _ = numbers.shape
    value, way, term = np.nonzero(numbers)
    size = parameters.max() + 1
    pairs, pair_of_term = np.unique(
        value * size + parameters[value, way, term], return_inverse=True
    )
    pair_value, pair_parameter = np.divmod(pairs, size)
    column = np.arange(len(pairs)) - np.searchsorted(pair_value, pair_value)
    in_use = np.zeros((count, column.max() + 1), dtype=np.int64)
    in_use[pair_value, column] = pair_parameter
    design = np.zeros((count, ways, column.max() + 1))
    design[value, way, column[pair_of_term]] = numbers[value, way, term]
    return in_use, design


class PreferenceKernel(ValueKernel):
    """Each way's utility is a sum of terms, each a parameter times a number."""

    def __init__(self, spec: Preference, values: Range) -> None:
        reaches = [reach for _, reach in spec.at] + [DIGIT_REACH for _ in spec.digits]
        widest = max([*spec.steps, *(2 * reach for reach in reaches)])
        count = values.count_to(values.censor + (-1 if values.is_bounded else int(widest // 2)))
        if widest > _LONGEST_WINDOW and not values.edges:
            raise SpecificationError(
                f"A step of {values.label(widest)} is wider than the range of the outcome. "
                "Leave it out."
            )
        true, own = values.centres(count), np.arange(count)[:, None]
        ways = list(_ways(spec, values, true, values.widths(count)))
        reports = np.array([way.report for way in ways]).T
        shares = np.array([way.share for way in ways]).T
        spans = np.array([way.span for way in ways])
        # Where a class is wider than a step, that step moves nobody out of it.
        moves = (shares > 0) & (reports >= max(values.start, 1))
        moves &= values.widths(count)[:, None] < spans
        goes = np.where(moves, values.period_of(reports), own)
        latent = int(np.flatnonzero(np.minimum(goes, own).min(axis=1) < values.periods).max()) + 1
        self.destinations, self._shares = goes[:latent, :, None], shares[:latent]
        drawing = np.unique(reports[goes != own])
        drawing = drawing[drawing < values.censor + values.is_bounded]
        if not (goes != own)[:latent].any():
            raise SpecificationError(
                f"No value from {values.labels[0]} to {values.labels[-1]} would be rounded under "
                "this Preference. Check its steps against the unit of the outcome."
            )
        self.heaps = tuple(drawing.tolist())
        low, high = values.busy or (values.start, values.censor)
        above, sizes = true[:, None] - reports, np.log1p(true) - np.log1p([low, high]).mean()
        pulls = (goes != own) & np.isin(reports, drawing) & (reports >= low) & (reports <= high)
        if values.commonest:
            pulls &= np.isin(reports, values.commonest)
        terms = [
            _terms(way, values, above[:latent, k], sizes[:latent], pulls[:latent, k])
            for k, way in enumerate(ways)
        ]
        self.groups = tuple(_groups([term for own in terms for term in own]))
        self._lay_out(terms)

    def _lay_out(self, terms: list[list[_Term]]) -> None:
        labels = [label for group in self.groups for label in group.labels]
        place = {label: i for i, label in enumerate(labels)}
        count, ways = self._shares.shape
        self._parameters = np.zeros((count, ways, max(map(len, terms))), dtype=np.int64)
        self._numbers = np.zeros(self._parameters.shape)
        for k, own in enumerate(terms):
            for t, term in enumerate(own):
                places = np.array([place[f"{term.name}[{key}]"] for key in term.keys] or [0])
                self._parameters[:, k, t], self._numbers[:, k, t] = places[term.which], term.numbers
        self._coarser = np.tri(ways)
        in_use, self._design = _compact_design(self._parameters, self._numbers)
        self._by_chance = in_use.repeat(ways, axis=0)
        self.no_heaping = np.array([_NEVER * ("_level[" in label) for label in labels])
        self.starts = (np.array([_USUAL.get(label.removesuffix("_sd"), 0) for label in labels]),)

    def _choices(self, xp: ModuleType, params: Tensor) -> Tensor:
        odds = xp.exp((params[self._parameters] * self._numbers).sum(axis=2)) * self._shares
        return odds / (1 + odds.sum(axis=1))[:, None]

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        return xp.dot(self._choices(xp, params), self._coarser)

    def sparse_derivatives(self, params: Floats) -> tuple[SparseJacobian, Curvature]:
        choices = self._choices(np, params)
        in_utility = (self._coarser.T - (choices @ self._coarser)[..., None]) * choices[:, None]
        slopes = (in_utility @ self._design).reshape(self._by_chance.shape)

        def curvature(factors: Floats) -> Floats:
            on_choice = factors.reshape(choices.shape) @ self._coarser.T
            excess = choices * (on_choice - (on_choice * choices).sum(axis=1, keepdims=True))
            return _curvature(self._parameters, self._numbers, choices, excess, self.size)

        return SparseJacobian(self._by_chance, slopes, self.size), curvature

    def derivatives(self, params: Floats) -> tuple[Floats, Curvature]:
        slopes, curvature = self.sparse_derivatives(params)
        return slopes.matrix().toarray(), curvature

    def default_priors(self, centre: Floats) -> list[DefaultPrior]:
        """The very priors under which `fit()` finds its mode, apart from the learnt ones."""
        priors = [
            DefaultPrior.of(group, Prior("Normal", mu=0, sigma=group.shrinkage.sd))
            for group in self.groups
            if group.shrinkage and not group.shrinkage.is_learnt
        ]
        for group, spread in pairwise(self.groups):
            if group.shrinkage and group.shrinkage.is_learnt:
                scores = replace(group, name=f"{group.name}_score")
                usual = Prior("LogNormal", mu=np.log(group.shrinkage.sd))
                variables = (scores, Prior("Normal")), (spread, usual)
                priors.append(DefaultPrior((group, spread), variables, _scaled, _scores))
        return priors

    def summaries(self, draws: Floats) -> dict[str, Floats]:
        """The chance that a value is moved, on average over the values."""
        moves = self.destinations[..., 0] != np.arange(len(self.destinations))[:, None]
        moved = [(self._choices(np, row) * moves).sum(axis=1).mean() for row in draws]
        return {"P(rounding)": np.array(moved)}


def _scaled(xp: ModuleType, scores: Tensor, sd: Tensor) -> Tensor:
    return xp.concatenate([scores * sd, sd])


def _scores(theta: Floats) -> list[Floats]:
    return [theta[:-1] / theta[-1], theta[-1:]]


@compiled()
def _curvature(parameters: Any, numbers: Any, choices: Floats, excess: Floats, size: int) -> Floats:
    """Σ X′ (diag(a) − a p′ − p a′) X over the true values, for chances p and their `excess` a."""
    found = np.zeros((size, size))
    values, ways, terms = parameters.shape
    for i in range(values):
        for j in range(ways):
            for k in range(ways):
                bend = excess[i, j] * ((j == k) - choices[i, k]) - choices[i, j] * excess[i, k]
                for a in range(terms if bend else 0):
                    row, scaled = parameters[i, j, a], bend * numbers[i, j, a]
                    for b in range(terms):
                        found[row, parameters[i, k, b]] += scaled * numbers[i, k, b]
    return found
