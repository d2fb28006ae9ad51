"""The baseline of each period: free, flat over stretches, or a spline; and spikes beside any."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from types import ModuleType
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from heapbayes.core.parts import WIDE, Curvature, DefaultPrior, Option, Part, wide_prior
from heapbayes.core.priors import Prior
from heapbayes.core.space import Group
from heapbayes.core.types import Floats, Ints, Mask, Tensor
from heapbayes.data import limits
from heapbayes.data.options import known_keywords, suggest, whole_number, whole_numbers
from heapbayes.errors import DataError, SpecificationError


@dataclass(frozen=True)
class Periods:
    """The periods that need a baseline. Those from `censor` up keep the one before it."""

    start: int
    censor: int
    count: int
    spikes: tuple[int, ...] = ()
    """Values that have a baseline of their own, so that the rest need not serve them."""

    @property
    def elapsed(self) -> Ints:
        """For each period, the whole periods since `start`, held from `censor` on."""
        return np.minimum(np.arange(self.count), self.censor - self.start - 1)

    @property
    def served(self) -> Mask:
        """By period below `censor`, whether it is no spike."""
        return ~np.isin(np.arange(self.start, self.censor), self.spikes)


class Hazards(Part):
    """Its values are the baseline of each period. One group must have a `level`."""

    @cached_property
    def step(self) -> Ints:
        """For each period, the parameter that is its baseline as it stands, or −1.

        Such a parameter may be estimated as zero or infinite, or be undefined.
        """
        return np.full(len(self.values(np, np.ones(self.size))), -1)

    @cached_property
    def steps(self) -> tuple[Ints, Ints]:
        """Those parameters, and the first period of each."""
        parameter, opening = np.unique(self.step, return_index=True)
        return parameter[parameter >= 0], opening[parameter >= 0]

    @property
    def is_stepped(self) -> bool:
        return bool((self.step >= 0).all())

    def nearest(self, values: Floats, trust: Floats) -> Floats:
        """The parameters that come closest to given values, each of which has a weight."""

        def gaps(params: Floats) -> Floats:
            return np.sqrt(trust) * np.log(self.values(np, params) / values)

        limits = np.array([group.limits for group in self.groups for _ in group.labels]).T
        return least_squares(gaps, np.where(limits[0] == 0, 0.5, 0.0), bounds=limits).x


class Baseline(Option, ABC):
    """A choice for `baseline=`."""

    @abstractmethod
    def bind(self, periods: Periods) -> Hazards:
        """The baseline over a model's periods."""


@dataclass(frozen=True, init=False)
class Smooth(Baseline):
    """The log baseline is a cubic spline in log(1 + value − start) with evenly spaced knots.

    `df` is the number of coefficients, the level included; 4 gives a single cubic.
    """

    df: int

    @known_keywords
    def __init__(self, df: int = 6) -> None:
        object.__setattr__(self, "df", whole_number("df", df, 4))
        if self.df > limits.MAX_FREE_BASELINE:
            raise SpecificationError(
                f"Smooth(df={self.df}) has too many coefficients; the limit is "
                f"{limits.MAX_FREE_BASELINE}. Lower df: 6 to 10 suit most data."
            )

    def bind(self, periods: Periods) -> Hazards:
        """The spline over a model's periods."""
        return Spline(self.df, periods)


def flat_ranges(flat: Any) -> tuple[tuple[int, int], ...]:
    """Sorted inclusive ranges, from what the user gave as `flat`."""
    listed = isinstance(flat, Iterable) and not isinstance(flat, str)
    ranges = sorted(whole_numbers("flat", pair) for pair in flat) if listed else [()]
    if any(len(pair) != 2 or pair[0] > pair[1] for pair in ranges):
        raise SpecificationError(
            f"flat must be a list of (first, last) ranges, such as [(12, 15)], not {flat!r}."
        )
    for earlier, later in pairwise(ranges):
        if earlier[1] >= later[0]:
            raise SpecificationError(
                f"The flat ranges {earlier} and {later} overlap. Both ends are included, so "
                f"start the second at {earlier[1] + 1} or join them."
            )
    return tuple((pair[0], pair[1]) for pair in ranges)


class Steps(Hazards):
    """One value for each period or flat range."""

    def __init__(self, flat: tuple[tuple[int, int], ...], periods: Periods, widen: str) -> None:
        start, censor = periods.start, periods.censor
        opens = np.ones(censor - start, dtype=bool)
        for first, last in flat:
            if first < start or last >= censor:
                raise SpecificationError(
                    f"The flat range ({first}, {last}) leaves the modelled values, {start} to "
                    f"{censor - 1}. Shorten it, or {widen}."
                )
            opens[first - start + 1 : last - start + 1] = False
        edges, stretch = [*(np.flatnonzero(opens) + start), censor], np.cumsum(opens) - 1
        used = np.unique(stretch[periods.served])
        if len(used) > limits.MAX_FREE_BASELINE:
            raise DataError(
                f"The baseline would have {len(used):,} free values; the limit is "
                f"{limits.MAX_FREE_BASELINE}. Use baseline=hb.Smooth(), flat= or a lower censor=."
            )
        self.step = np.maximum(np.searchsorted(used, stretch[periods.elapsed], "right") - 1, 0)
        keys = [f"{a}" if b == a + 1 else f"{a}-{b - 1}" for a, b in pairwise(edges)]
        self.groups = (
            Group("baseline", tuple(keys[i] for i in used), "period", (0, np.inf), level="factor"),
        )
        self._unit_slopes = np.eye(len(used))[self.step]

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        return params[self.step]

    def derivatives(self, params: Floats) -> tuple[Floats, None]:
        return self._unit_slopes, None

    def nearest(self, values: Floats, trust: Floats) -> Floats:
        return np.bincount(self.step, values * trust) / np.bincount(self.step, trust)


class Spline(Hazards):
    """Cubic B-splines on equally spaced knots, so that a random walk is a fair prior.

    A spike takes many out of those at risk. For the distribution to go on smoothly, the baseline
    of the rest must step up after it, so each spike among the values adds such a step.
    """

    def __init__(self, df: int, periods: Periods) -> None:
        from scipy.interpolate import BSpline

        served = np.flatnonzero(periods.served)
        position = np.log1p(np.clip(periods.elapsed, served[0], served[-1]) - served[0])
        # Neighbouring spikes share one step.
        inner = served[1:][np.diff(served) > 1] - 1
        if enough := df + len(inner) <= len(served):
            knots = np.arange(-3, df + 1) / (df - 3)
            curve = BSpline.design_matrix(position / position[-1], knots, 3).toarray()
            self.basis: Floats = np.hstack([curve, periods.elapsed[:, None] > inner])
        if not enough or np.linalg.matrix_rank(self.basis[served], rtol=1e-8) < df + len(inner):
            raise SpecificationError(
                f"Smooth(df={df}) has more coefficients than {len(served)} periods can determine; "
                'its knots are closest among the first ones. Lower df, or use baseline="free".'
            )
        self.groups = (Group("spline", tuple(map(str, range(df))), "knot", level="term"),)
        if len(inner):
            self.groups += (
                Group("after_spike", tuple(map(str, inner + periods.start)), "inner_spike"),
            )

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        return xp.exp(xp.dot(self.basis, params))

    def derivatives(self, params: Floats) -> tuple[Floats, Curvature]:
        slopes = self.basis * self.values(np, params)[:, None]
        return slopes, lambda factors: (slopes.T * factors) @ self.basis

    def nearest(self, values: Floats, trust: Floats) -> Floats:
        root = np.sqrt(trust)
        return np.linalg.lstsq(self.basis * root[:, None], np.log(values) * root)[0]

    def default_priors(self, centre: Floats) -> list[DefaultPrior]:
        """A random walk about `centre`. Heavy tails let it take the one sharp turn it may need."""
        (spline, centre), *after = self.by_group(centre)
        shape, keys = centre - centre.mean(), tuple(map(str, range(1, len(centre))))
        level = Group("spline_level", None), Prior("Normal", mu=centre.mean(), sigma=WIDE)
        spread = 3 / np.sqrt(len(centre))
        steps = Group("spline_step", keys, "knot_step"), Prior("StudentT", nu=4, mu=0, sigma=spread)

        def coefficients(xp: ModuleType, level: Tensor, steps: Tensor) -> Tensor:
            walk = xp.concatenate([xp.zeros(1), xp.cumsum(steps)])
            return level + walk - walk.mean() + shape

        def variables(z: Floats) -> list[Floats]:
            return [(z - shape).mean(keepdims=True), np.diff(z - shape)]

        walk = DefaultPrior((spline,), (level, steps), coefficients, variables)
        return [walk, *(DefaultPrior.of(group, Prior("Normal")) for group, _ in after)]


class Spiked(Hazards):
    """Another baseline, except at a few values that each have their own."""

    def __init__(self, others: Hazards, periods: Periods) -> None:
        self._others, self._at = others, np.array(periods.spikes) - periods.start
        keys = tuple(map(str, periods.spikes))
        self.groups = (
            *others.groups,
            Group("spike", keys, "spike_value", (0, np.inf), level="factor"),
        )
        self._source, self.step = np.arange(periods.count), others.step.copy()
        self._source[self._at] = periods.count + np.arange(len(keys))
        self.step[self._at] = others.size + np.arange(len(keys))
        self._served = self._source < periods.count

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        size = self._others.size
        return xp.concatenate([self._others.values(xp, params[:size]), params[size:]])[self._source]

    def derivatives(self, params: Floats) -> tuple[Floats, Curvature | None]:
        size = self._others.size
        inner, bend = self._others.derivatives(params[:size])
        slopes = np.pad(inner * self._served[:, None], ((0, 0), (0, len(self._at))))
        slopes[self._at, self.step[self._at]] = 1
        if bend is None:
            return slopes, None
        return slopes, lambda factors: np.pad(bend(factors * self._served), (0, len(self._at)))

    def nearest(self, values: Floats, trust: Floats) -> Floats:
        return np.r_[self._others.nearest(values, trust * self._served), values[self._at]]

    def default_priors(self, centre: Floats) -> list[DefaultPrior]:
        size = self._others.size
        return [
            *self._others.default_priors(centre[:size]),
            wide_prior(self.groups[-1], centre[size:]),
        ]


def make_baseline(
    baseline: str | Baseline,
    flat: tuple[tuple[int, int], ...],
    periods: Periods,
    widen: str = "set start= or censor=",
) -> Hazards:
    """`widen` tells the model's user how to give it more values."""
    for spike in periods.spikes:
        if not periods.start <= spike < periods.censor:
            raise SpecificationError(
                f"The spike at {spike} is not among the values with a baseline, {periods.start} "
                f"to {periods.censor - 1}. Leave it out, or {widen}. The top value already has "
                "whatever mass is left."
            )
    if not periods.served.any():
        raise SpecificationError(
            'Every value is a spike. Leave out spikes=; baseline="free" does that.'
        )
    if isinstance(baseline, Baseline):
        if flat:
            raise SpecificationError(
                f"flat= and {type(baseline).__name__} are two shapes of baseline. Keep one."
            )
        hazards = baseline.bind(periods)
    elif baseline == "free":
        hazards = Steps(flat, periods, widen)
    else:
        raise SpecificationError(
            f'baseline must be "free" or hb.Smooth(df=6), not {baseline!r}. '
            + suggest(baseline, ["free", "Smooth"])
        )
    return Spiked(hazards, periods) if periods.spikes else hazards
