"""The kernel of `Preference`: a multinomial logit over the ways in which a value can be rounded."""

from collections.abc import Sequence
from dataclasses import replace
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
from heapbayes.parts.ladders import nth_multiple
from heapbayes.parts.values import Range
from heapbayes.validate.types import Floats, Ints, Mask, Tensor

DIGIT_REACH = 2
"""The places on each side from which a favoured last digit draws."""
_FIXED_SDS = {"level": 3.0, "drift": 2.0, "fade": 10.0, "lean": 1.5}
"""The sds of normal priors. Each lets its term carry a probability from near 0 to near 1."""
_LEARNT_SDS = {"pull": 0.3, "place": 0.1}
"""The terms whose standard deviation is learnt, with a usual one."""
_DIMENSIONS = {"step": "step", "heap": "single_heap", "digit": "last_digit"}
"""For each kind of way, the dimension of its parameters in PyMC and ArviZ."""
_NEVER = -30.0
"""A level at which nobody rounds."""
_PLACES = 6
"""The places on each side of a heap. Under a wider step, neighbouring distances share one."""
_LEAST_SPAN_WITH_PLACES = 4
"""In a narrower window, the fade and the lean already give each distance its own probability."""
_LONGEST_WINDOW = 1000
"""The widest step among single values. A range that has room for a wider one is in classes."""


class _Way(NamedTuple):
    """One way to round every true value."""

    kind: str
    """One of "step", "heap" and "digit"."""
    key: str
    """Which step, heap or digit it is, as labels show it."""
    span: float
    """The width of the window from which one of its heaps draws."""
    report: Ints
    """The heap to which each true value would go."""
    share: Floats
    """By true value: 1, or ½ where a tie makes two ways of a step, or 0 where it does not apply."""


def _digit_way(digit: int, true: Floats) -> _Way:
    nearest_heap = (10 * np.floor((true - digit) / 10 + 0.5) + digit).astype(np.int64)
    is_within = np.abs(true - nearest_heap) <= DIGIT_REACH
    return _Way("digit", str(digit), 2 * DIGIT_REACH, nearest_heap, is_within.astype(float))


def _step_ways(step: float, key: str, true: Floats, widths: Ints) -> list[_Way]:
    """The way to a step's nearest multiple; and, if any value is tied, the way to the upper one."""
    heaps = nth_multiple(np.floor(true / step)[:, None] + np.arange(-1, 3), step)
    distances = np.abs(heaps - true[:, None])
    # The middle of a class of even width lies half a unit beside its middle value.
    slack = np.where(widths % 2 == 0, 1, 0)[:, None]
    is_nearest = distances <= distances.min(axis=1, keepdims=True) + slack
    lower = heaps.min(axis=1, where=is_nearest, initial=np.iinfo(np.int64).max)
    upper = heaps.max(axis=1, where=is_nearest, initial=np.iinfo(np.int64).min)
    is_tied = lower != upper
    ways = [_Way("step", key, step, lower, np.where(is_tied, 0.5, 1.0))]
    if is_tied.any():
        ways.append(_Way("step", key, step, upper, np.where(is_tied, 0.5, 0.0)))
    return ways


def _heap_way(heap: float, reach: float, key: str, true: Floats) -> _Way:
    is_within = np.abs(true - heap) <= reach
    return _Way("heap", key, 2 * reach, np.full(len(true), int(heap)), is_within.astype(float))


def _ways(scheme: Heaping, values: Range, true: Floats, widths: Ints) -> list[_Way]:
    """All of a scheme's ways, in the order in which the kernel takes them as fine to coarse."""
    ways = [_digit_way(digit, true) for digit in scheme.favoured_digits()]
    for step in scheme.rounding_steps():
        ways += _step_ways(step, values.label(step), true, widths)
    for heap, reach in scheme.single_heaps():
        ways.append(_heap_way(heap, reach, values.label(heap), true))
    return ways


def _periods_in_reach(scheme: Heaping, values: Range) -> int:
    """The number of true periods that might be reported within the range."""
    spans = [*scheme.rounding_steps(), *(2 * reach for _, reach in scheme.single_heaps())]
    if scheme.favoured_digits():
        spans.append(2 * DIGIT_REACH)
    widest = max(spans)
    if widest > _LONGEST_WINDOW and not values.edges:
        raise SpecificationError(
            f"A step of {values.label(widest)} is wider than the range of the outcome. "
            "Leave it out."
        )
    if values.is_bounded:
        return values.count_to(values.censor - 1)
    return values.count_to(values.censor + int(widest // 2))


class _Term(NamedTuple):
    """One term of a way's utility: a parameter of the group `name`, times a number."""

    name: str
    keys: list[str]
    which: Ints
    """By true value, the position in `keys` of the parameter that applies."""
    numbers: Floats
    """By true value, what multiplies that parameter."""


def _terms(
    way: _Way, values: Range, above: Floats, log_size: Floats, has_pull: Mask
) -> list[_Term]:
    """The terms of a way's utility.

    By true value, `above` is how far it lies above its heap, `log_size` is its centred log, and
    `has_pull` is whether its heap has a pull of its own.
    """
    count = len(above)
    applies = way.share[:count] > 0
    side = np.sign(np.trunc(above))
    is_single_heap = way.kind == "heap"

    numbers: dict[str, Floats] = {"level": np.ones(count)}
    if not is_single_heap:
        numbers["drift"] = log_size
    # Under a step of two, all who move go one place, so a fade would only repeat the level.
    if is_single_heap or way.span > 2:
        numbers["fade"] = 0.25 - np.abs(above) / way.span
    numbers["lean"] = side / 2
    only_key = np.zeros(count, dtype=np.int64)
    terms = [
        _Term(f"{way.kind}_{name}", [way.key], only_key, np.where(applies, by_value, 0.0))
        for name, by_value in numbers.items()
    ]

    if not is_single_heap:
        terms.append(_indicator_term("pull", "", way.report[:count], has_pull, values))
    if way.span >= _LEAST_SPAN_WITH_PLACES:
        place_width = np.ceil(way.span // 2 / _PLACES)
        places = side * np.ceil(np.abs(above) / place_width) * place_width
        prefix = f"digit {way.key}:" if way.kind == "digit" else f"{way.key}:"
        terms.append(_indicator_term("place", prefix, places, applies & (side != 0), values))
    return terms


def _indicator_term(name: str, prefix: str, levels: np.ndarray, used: Mask, values: Range) -> _Term:
    """A term with a parameter for each distinct level among the `used` true values."""
    distinct = np.unique(levels[used])
    keys = [prefix + values.label(level) for level in distinct]
    which = np.where(used, np.searchsorted(distinct, levels), 0)
    return _Term(name, keys, which, used.astype(float))


def _groups(terms: Sequence[_Term]) -> tuple[Group, ...]:
    """The parameters that the terms use. A learnt standard deviation follows its group."""

    def keys_of(name: str) -> tuple[str, ...]:
        keys = [key for term in terms if term.name == name for key in term.keys]
        return tuple(dict.fromkeys(keys))

    groups = []
    for kind, dimension in _DIMENSIONS.items():
        for effect, sd in _FIXED_SDS.items():
            name = f"{kind}_{effect}"
            # A step of two has no fade, so the fades need a dimension of their own.
            dim = "fading_step" if name == "step_fade" else dimension
            if keys := keys_of(name):
                groups.append(Group(name, keys, dim, shrinkage=Shrinkage(sd)))
    for name, sd in _LEARNT_SDS.items():
        if keys := keys_of(name):
            shrinkage = Shrinkage(sd, f"{name}_sd")
            groups.append(Group(name, keys, f"{name}_of", shrinkage=shrinkage, is_auxiliary=True))
            groups.append(Group(f"{name}_sd", None, limits=(0, np.inf)))
    return tuple(groups)


def _term_arrays(terms: list[list[_Term]], labels: list[str], count: int) -> tuple[Ints, Floats]:
    """By true value, way and term: the position of the parameter, and the number it multiplies."""
    position = {label: i for i, label in enumerate(labels)}
    shape = count, len(terms), max(map(len, terms))
    parameters = np.zeros(shape, dtype=np.int64)
    numbers = np.zeros(shape)
    for k, way_terms in enumerate(terms):
        for t, term in enumerate(way_terms):
            if term.keys:
                positions = np.array([position[f"{term.name}[{key}]"] for key in term.keys])
                parameters[:, k, t] = positions[term.which]
                numbers[:, k, t] = term.numbers
    return parameters, numbers


def _compact_design(parameters: Ints, numbers: Floats) -> tuple[Ints, Floats]:
    """For each true value: the few parameters that move it, and their numbers in each way."""
    count, ways, _ = numbers.shape
    value, way, term = np.nonzero(numbers)
    size = parameters.max() + 1
    # Each distinct pair of a true value and a parameter gets the value's next free column.
    codes = value * size + parameters[value, way, term]
    pairs, pair_of_term = np.unique(codes, return_inverse=True)
    pair_value, pair_parameter = np.divmod(pairs, size)
    column = np.arange(len(pairs)) - np.searchsorted(pair_value, pair_value)
    width = column.max() + 1

    in_use = np.zeros((count, width), dtype=np.int64)
    in_use[pair_value, column] = pair_parameter
    design = np.zeros((count, ways, width))
    design[value, way, column[pair_of_term]] = numbers[value, way, term]
    return in_use, design


class PreferenceKernel(ValueKernel):
    """Each way's utility is a sum of terms, each a parameter times a number."""

    def __init__(self, scheme: Heaping, values: Range) -> None:
        count = _periods_in_reach(scheme, values)
        true = values.centres(count)
        widths = values.widths(count)
        ways = _ways(scheme, values, true, widths)

        # These have a row for each true period and a column for each way.
        reports = np.array([way.report for way in ways]).T
        shares = np.array([way.share for way in ways]).T
        applies = (shares > 0) & (reports >= max(values.start, 1))
        # Where a class is wider than a step, that step moves nobody out of it.
        applies &= widths[:, None] < np.array([way.span for way in ways])
        true_period = np.arange(count)[:, None]
        reported_period = np.where(applies, values.period_of(reports), true_period)
        is_moved = reported_period != true_period

        # True periods past the last that can be reported inside the range need no row.
        lowest_report = np.minimum(reported_period, true_period).min(axis=1)
        latent = int(np.flatnonzero(lowest_report < values.periods).max()) + 1
        if not is_moved[:latent].any():
            raise SpecificationError(
                f"No value from {values.labels[0]} to {values.labels[-1]} would be rounded under "
                "this Preference. Check its steps against the unit of the outcome."
            )
        self.destinations = reported_period[:latent, :, None]
        self._shares = shares[:latent]
        heaps = np.unique(reports[is_moved])
        heaps = heaps[heaps <= values.last_exact]
        self.heaps = tuple(heaps.tolist())

        low, high = (values.start, values.censor) if values.busy is None else values.busy
        has_pull = is_moved & np.isin(reports, heaps) & (reports >= low) & (reports <= high)
        if values.commonest:
            has_pull &= np.isin(reports, values.commonest)
        above = true[:, None] - reports
        log_size = np.log1p(true) - np.log1p([low, high]).mean()
        terms = [
            _terms(way, values, above[:latent, k], log_size[:latent], has_pull[:latent, k])
            for k, way in enumerate(ways)
        ]
        self._set_parameters(terms)

    def _set_parameters(self, terms: list[list[_Term]]) -> None:
        """Lay out the parameters of each way's terms, and the arrays that compute with them."""
        count, ways = self._shares.shape
        self.groups = _groups([term for way_terms in terms for term in way_terms])
        labels = [label for group in self.groups for label in group.labels]
        self.no_heaping = np.array([_NEVER if "_level[" in label else 0.0 for label in labels])
        usual_sds = {f"{name}_sd": sd for name, sd in _LEARNT_SDS.items()}
        self.starts = (np.array([usual_sds.get(label, 0.0) for label in labels]),)

        self._parameters, self._numbers = _term_arrays(terms, labels, count)
        in_use, self._design = _compact_design(self._parameters, self._numbers)
        self._jacobian_columns = in_use.repeat(ways, axis=0)
        # Multiplying by this turns the probability of each way into that of it or a coarser one.
        self._or_coarser = np.tri(ways)

    def _choices(self, xp: ModuleType, params: Tensor) -> Tensor:
        """The probability of each way, by true value."""
        utility = (params[self._parameters] * self._numbers).sum(axis=2)
        odds = xp.exp(utility) * self._shares
        return odds / (1 + odds.sum(axis=1))[:, None]

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        coarsest_first = self._choices(xp, params)[:, ::-1]
        return xp.cumsum(coarsest_first, axis=1)[:, ::-1]

    def sparse_derivatives(self, params: Floats) -> tuple[SparseJacobian, Curvature]:
        choices = self._choices(np, params)
        cumulative = choices @ self._or_coarser
        slopes_in_utility = (self._or_coarser.T - cumulative[..., None]) * choices[:, None]
        slopes = (slopes_in_utility @ self._design).reshape(self._jacobian_columns.shape)

        def curvature(factors: Floats) -> Floats:
            choice_factors = factors.reshape(choices.shape) @ self._or_coarser.T
            mean_factor = (choice_factors * choices).sum(axis=1, keepdims=True)
            excess = choices * (choice_factors - mean_factor)
            return _curvature(self._parameters, self._numbers, choices, excess, self.size)

        return SparseJacobian(self._jacobian_columns, slopes, self.size), curvature

    def derivatives(self, params: Floats) -> tuple[Floats, Curvature]:
        slopes, curvature = self.sparse_derivatives(params)
        return slopes.matrix().toarray(), curvature

    def default_priors(self, centre: Floats) -> list[DefaultPrior]:
        """The very priors under which `fit()` finds its mode, apart from the learnt ones."""
        priors = []
        for group in self.groups:
            if group.shrinkage is not None and not group.shrinkage.is_learnt:
                normal = Prior("Normal", mu=0, sigma=group.shrinkage.sd)
                priors.append(DefaultPrior.of(group, normal))
        for group, spread in pairwise(self.groups):
            if group.shrinkage is not None and group.shrinkage.is_learnt:
                variables = (
                    (replace(group, name=f"{group.name}_score"), Prior("Normal")),
                    (spread, Prior("LogNormal", mu=np.log(group.shrinkage.sd))),
                )
                priors.append(DefaultPrior((group, spread), variables, _from_scores, _to_scores))
        return priors

    def moves(self, params: Floats) -> Floats:
        """By true value and way, the probability of taking that way to another report."""
        true_period = np.arange(len(self.destinations))[:, None]
        is_moved = self.destinations[..., 0] != true_period
        return self._choices(np, params) * is_moved

    def numbers_of(self, parameter: int) -> Floats:
        """By true value and way, what multiplies the parameter at this position in the utility."""
        return (self._numbers * (self._parameters == parameter)).sum(axis=2)

    def slopes_by_level(self) -> dict[int, list[int]]:
        """For the position of each level, those of the same way's fade, if any, and lean."""
        labels = [label for group in self.groups for label in group.labels]
        by_level = {}
        for i, label in enumerate(labels):
            if "_level[" in label:
                slopes = [label.replace("_level[", f"_{name}[") for name in ("fade", "lean")]
                by_level[i] = [labels.index(slope) for slope in slopes if slope in labels]
        return by_level

    def summaries(self, draws: Floats) -> dict[str, Floats]:
        """The probability that a value is moved, on average over the values."""
        moved = [self.moves(params).sum(axis=1).mean() for params in draws]
        return {"P(rounding)": np.array(moved)}


def _from_scores(xp: ModuleType, scores: Tensor, sd: Tensor) -> Tensor:
    """A group's values and then their standard deviation, from standard normal scores."""
    return xp.concatenate([scores * sd, sd])


def _to_scores(theta: Floats) -> list[Floats]:
    sd = theta[-1:]
    return [theta[:-1] / sd, sd]


@compiled()
def _curvature(parameters: Any, numbers: Any, choices: Floats, excess: Floats, size: int) -> Floats:
    """Σ X′ (diag(a) − a p′ − p a′) X over the true values.

    Here p is `choices`, a is `excess`, and X is the design that `parameters` and `numbers` hold.
    """
    hessian = np.zeros((size, size))
    count, ways, terms = parameters.shape
    for i in range(count):
        for j in range(ways):
            for k in range(ways):
                identity = 1.0 if j == k else 0.0
                weight = excess[i, j] * (identity - choices[i, k]) - choices[i, j] * excess[i, k]
                if weight == 0:
                    continue
                for s in range(terms):
                    row = parameters[i, j, s]
                    scaled = weight * numbers[i, j, s]
                    for t in range(terms):
                        hessian[row, parameters[i, k, t]] += scaled * numbers[i, k, t]
    return hessian
