"""The baseline of each period: free, flat over stretches, or a spline; and spikes beside any."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from types import ModuleType
from typing import Any

import numpy as np

from heapbayes.core.parameters import Group
from heapbayes.core.parts import WIDE, Curvature, DefaultPrior, wide_prior
from heapbayes.core.priors import Prior
from heapbayes.errors import DataError, SpecificationError
from heapbayes.parts.density_spline import DensitySpline
from heapbayes.parts.hazards import Baseline, Hazards, Periods
from heapbayes.parts.splines import POWERS, spline_basis
from heapbayes.parts.values import counted
from heapbayes.validate import limits
from heapbayes.validate.options import choice, known_keywords, listed, suggest, whole_number
from heapbayes.validate.types import Floats, Tensor


@dataclass(frozen=True, init=False, repr=False)
class Smooth(Baseline):
    """The log baseline is a cubic spline in log(1 + value − start) with evenly spaced knots.

    `df` is the number of coefficients, the level included; 4 gives a single cubic. With
    `"auto"`, the log probabilities are a spline of up to 45 coefficients, whose axis and
    smoothness are learnt from the data. That follows peaks and bumps, and suits real surveys.

    Parameters
    ----------
    df : int or "auto", default 6
        The number of coefficients.
    axis : {"linear", "square-root", "log"}, optional
        For "auto", the axis on which the knots are evenly spaced. By default it is the one with
        the highest marginal likelihood.
    """

    df: int | str
    axis: str | None = None
    allows_classes = True

    @known_keywords
    def __init__(self, df: int | str = 6, *, axis: str | None = None) -> None:
        df = choice("df", df, ["auto"]) if isinstance(df, str) else whole_number("df", df, 4)
        object.__setattr__(self, "df", df)
        if isinstance(df, int) and df > limits.MAX_FREE_BASELINE:
            raise SpecificationError(
                f"Smooth(df={self.df}) has too many coefficients; the limit is "
                f"{limits.MAX_FREE_BASELINE}. Lower df: 6 to 10 suit most data."
            )
        if axis is not None and df != "auto":
            raise SpecificationError(
                f'Smooth(df={df}) is always on a log axis. Leave axis= out, or use Smooth("auto").'
            )
        object.__setattr__(self, "axis", axis and choice("axis", axis, list(POWERS)))

    def arguments(self) -> dict[str, Any]:
        """The keywords that build it again.

        Returns
        -------
        dict
            Plain values by keyword.
        """
        return {"df": self.df} if self.axis is None else {"df": self.df, "axis": self.axis}

    def __repr__(self) -> str:
        listed_arguments = (f"{name}={value!r}" for name, value in self.arguments().items())
        return f"Smooth({', '.join(listed_arguments)})"

    def shape_in_words(self) -> str:
        """What completes "We took the baseline to be" in a report's account of the methods.

        Returns
        -------
        str
            The option as it prints, and its kind of curve.
        """
        return f"{self}, a cubic spline"

    def bind(self, periods: Periods) -> Hazards:
        """The spline over a model's periods.

        Parameters
        ----------
        periods : Periods
            The periods that the model describes.

        Returns
        -------
        object
            The part that a model is built from; see `heapbayes.parts`.
        """
        return Spline(self.df, periods) if isinstance(self.df, int) else DensitySpline(periods)


def is_penalised_spline(baseline: Any) -> bool:
    """Whether it is `Smooth("auto")`, on any axis."""
    return isinstance(baseline, Smooth) and baseline.df == "auto"


def flat_ranges(flat: Any, resolution: float = 1) -> tuple[tuple[int, int], ...]:
    """Sorted inclusive ranges, from what the user gave as `flat`."""
    pairs = flat if isinstance(flat, Iterable) and not isinstance(flat, str) else [()]
    ranges = sorted(
        tuple(counted("Each value of flat", end, resolution) for end in listed(pair))
        for pair in pairs
    )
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
        start, censor, label = periods.values.start, periods.values.censor, periods.values.label
        opens = np.ones(censor - start, dtype=bool)
        for first, last in flat:
            if first < start or last >= censor:
                raise SpecificationError(
                    f"The flat range ({label(first)}, {label(last)}) leaves the modelled values, "
                    f"{label(start)} to {label(censor - 1)}. Shorten it, or {widen}."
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
        keys = [label(a) + f"-{label(b - 1)}" * bool(b > a + 1) for a, b in pairwise(edges)]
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
        served, values = np.flatnonzero(periods.served), periods.values
        centres = values.centres(values.periods)[np.clip(periods.elapsed, served[0], served[-1])]
        position = np.log1p(centres - centres[0])
        self._widths = values.widths(periods.count)
        # Neighbouring spikes share one step.
        inner = served[1:][np.diff(served) > 1] - 1
        if enough := df + len(inner) <= len(served):
            curve = spline_basis(position / position[-1], df)
            self.basis: Floats = np.hstack([curve, periods.elapsed[:, None] > inner])
        if not enough or np.linalg.matrix_rank(self.basis[served], rtol=1e-8) < df + len(inner):
            raise SpecificationError(
                f"Smooth(df={df}) has more coefficients than {len(served)} periods can determine; "
                'its knots are closest among the first ones. Lower df, or use baseline="free".'
            )
        self.groups = (Group("spline", tuple(map(str, range(df))), "knot", level="term"),)
        if len(inner):
            self.groups += (
                Group("after_spike", tuple(values.labels[i] for i in inner), "inner_spike"),
            )

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        return xp.exp(xp.dot(self.basis, params)) * self._widths

    def derivatives(self, params: Floats) -> tuple[Floats, Curvature]:
        slopes = self.basis * self.values(np, params)[:, None]
        return slopes, lambda factors: (slopes.T * factors) @ self.basis

    def nearest(self, values: Floats, trust: Floats) -> Floats:
        root = np.sqrt(trust)
        return np.linalg.lstsq(self.basis * root[:, None], np.log(values / self._widths) * root)[0]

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

        def variables(theta: Floats) -> list[Floats]:
            return [(theta - shape).mean(keepdims=True), np.diff(theta - shape)]

        walk = DefaultPrior((spline,), (level, steps), coefficients, variables)
        return [walk, *(DefaultPrior.of(group, Prior("Normal")) for group, _ in after)]


class Spiked(Hazards):
    """Another baseline, except at a few values that each have their own."""

    def __init__(self, others: Hazards, periods: Periods) -> None:
        self.others, self._at = others, periods.values.period_of(np.array(periods.spikes))
        keys = tuple(map(periods.values.label, periods.spikes))
        self.groups = (
            *others.groups,
            Group("spike", keys, "spike_value", (0, np.inf), level="factor"),
        )
        self._source, self.step = np.arange(periods.count), others.step.copy()
        self._source[self._at] = periods.count + np.arange(len(keys))
        self.step[self._at] = others.size + np.arange(len(keys))
        self._served = self._source < periods.count

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        size = self.others.size
        return xp.concatenate([self.others.values(xp, params[:size]), params[size:]])[self._source]

    def derivatives(self, params: Floats) -> tuple[Floats, Curvature | None]:
        size = self.others.size
        inner, bend = self.others.derivatives(params[:size])
        slopes = np.pad(inner * self._served[:, None], ((0, 0), (0, len(self._at))))
        slopes[self._at, self.step[self._at]] = 1
        if bend is None:
            return slopes, None
        return slopes, lambda factors: np.pad(bend(factors * self._served), (0, len(self._at)))

    def nearest(self, values: Floats, trust: Floats) -> Floats:
        return np.r_[self.others.nearest(values, trust * self._served), values[self._at]]

    def default_priors(self, centre: Floats) -> list[DefaultPrior]:
        size = self.others.size
        return [
            *self.others.default_priors(centre[:size]),
            wide_prior(self.groups[-1], centre[size:]),
        ]


def make_baseline(
    baseline: str | Baseline,
    flat: tuple[tuple[int, int], ...],
    periods: Periods,
    widen: str = "set start= or censor=",
) -> Hazards:
    """`widen` tells the model's user how to give it more values."""
    values = periods.values
    for spike in periods.spikes:
        if not values.start <= spike < values.censor:
            raise SpecificationError(
                f"The spike at {values.label(spike)} is not among the values with a baseline, "
                f"{values.labels[0]} to {values.label(values.censor - 1)}. Leave it out, or "
                f"{widen}. The top value already has whatever mass is left."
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
    has_spikes = isinstance(hazards, DensitySpline) or not periods.spikes
    return hazards if has_spikes else Spiked(hazards, periods)
