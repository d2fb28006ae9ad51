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
from heapbayes.parts.splines import FEWEST_COEFFICIENTS, POWERS, spline_basis
from heapbayes.parts.values import Range, counted
from heapbayes.validate import limits
from heapbayes.validate.options import choice, known_keywords, listed, suggest, whole_number
from heapbayes.validate.types import Floats, Mask, Tensor

_RANK_TOLERANCE = 1e-8
"""A direction of a spline's basis that is so much weaker than the strongest is undetermined."""
_WALK_SPREAD = 3
"""The scale of the random walk over a whole spline's coefficients, however many they are."""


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
        if isinstance(df, str):
            df = choice("df", df, ["auto"])
        else:
            df = whole_number("df", df, FEWEST_COEFFICIENTS)
            if df > limits.MAX_FREE_BASELINE:
                raise SpecificationError(
                    f"Smooth(df={df}) has too many coefficients; the limit is "
                    f"{limits.MAX_FREE_BASELINE}. Lower df: 6 to 10 suit most data."
                )
        if axis is not None and df != "auto":
            raise SpecificationError(
                f'Smooth(df={df}) is always on a log axis. Leave axis= out, or use Smooth("auto").'
            )
        if axis is not None:
            axis = choice("axis", axis, list(POWERS))
        object.__setattr__(self, "df", df)
        object.__setattr__(self, "axis", axis)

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
    malformed = SpecificationError(
        f"flat must be a list of (first, last) ranges, such as [(12, 15)], not {flat!r}."
    )
    if isinstance(flat, str) or not isinstance(flat, Iterable):
        raise malformed
    ranges = []
    for pair in flat:
        ends = [counted("Each value of flat", end, resolution) for end in listed(pair)]
        if len(ends) != 2 or ends[0] > ends[1]:
            raise malformed
        ranges.append((ends[0], ends[1]))
    ranges.sort()
    for earlier, later in pairwise(ranges):
        _, earlier_last = earlier
        later_first, _ = later
        if earlier_last >= later_first:
            raise SpecificationError(
                f"The flat ranges {earlier} and {later} overlap. Both ends are included, so "
                f"start the second at {earlier_last + 1} or join them."
            )
    return tuple(ranges)


def _opens_stretch(flat: tuple[tuple[int, int], ...], values: Range, widen: str) -> Mask:
    """By value below `censor`, whether it is the first of a stretch that shares one baseline."""
    label = values.label
    opens = np.ones(values.censor - values.start, dtype=bool)
    for first, last in flat:
        if first < values.start or last >= values.censor:
            raise SpecificationError(
                f"The flat range ({label(first)}, {label(last)}) leaves the modelled values, "
                f"{label(values.start)} to {label(values.censor - 1)}. Shorten it, or {widen}."
            )
        opens[first - values.start + 1 : last - values.start + 1] = False
    return opens


def _stretch_keys(opens: Mask, values: Range) -> list[str]:
    """The key of each stretch, such as "3" or "12-15"."""
    edges = [*(np.flatnonzero(opens) + values.start), values.censor]
    keys = []
    for first, after in pairwise(edges):
        if after == first + 1:
            keys.append(values.label(first))
        else:
            keys.append(f"{values.label(first)}-{values.label(after - 1)}")
    return keys


class Steps(Hazards):
    """A baseline with one parameter for each stretch: a single period, or a flat range."""

    def __init__(self, flat: tuple[tuple[int, int], ...], periods: Periods, widen: str) -> None:
        opens = _opens_stretch(flat, periods.values, widen)
        stretch = np.cumsum(opens) - 1
        used = np.unique(stretch[periods.served])
        if len(used) > limits.MAX_FREE_BASELINE:
            raise DataError(
                f"The baseline would have {len(used):,} free values; the limit is "
                f"{limits.MAX_FREE_BASELINE}. Use baseline=hb.Smooth(), flat= or a lower censor=."
            )
        # A stretch that is all spikes has no parameter, and borrows that of a neighbour.
        last_used = np.searchsorted(used, stretch[periods.elapsed], "right") - 1
        self.step = np.maximum(last_used, 0)
        all_keys = _stretch_keys(opens, periods.values)
        keys = tuple(all_keys[i] for i in used)
        self.groups = (Group("baseline", keys, "period", (0, np.inf), level="factor"),)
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
        values = periods.values
        served = np.flatnonzero(periods.served)
        # Neighbouring spikes share one step, which follows the last of them.
        inner_spikes = served[1:][np.diff(served) > 1] - 1
        size = df + len(inner_spikes)
        undetermined = SpecificationError(
            f"Smooth(df={df}) has more coefficients than {len(served)} periods can determine; "
            'its knots are closest among the first ones. Lower df, or use baseline="free".'
        )
        if size > len(served):
            raise undetermined

        # The curve spans the periods that it serves, and is level outside them.
        period_on_curve = np.clip(periods.elapsed, served[0], served[-1])
        centres = values.centres(values.periods)[period_on_curve]
        position = np.log1p(centres - centres[0])
        curve = spline_basis(position / position[-1], df)
        is_after_spike = periods.elapsed[:, None] > inner_spikes
        self.basis: Floats = np.hstack([curve, is_after_spike])
        if np.linalg.matrix_rank(self.basis[served], rtol=_RANK_TOLERANCE) < size:
            raise undetermined
        self._widths = values.widths(periods.count)

        knots = tuple(map(str, range(df)))
        self.groups = (Group("spline", knots, "knot", level="term", is_auxiliary=True),)
        if len(inner_spikes):
            spike_keys = tuple(values.labels[i] for i in inner_spikes)
            self.groups += (Group("after_spike", spike_keys, "inner_spike"),)

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        return xp.exp(xp.dot(self.basis, params)) * self._widths

    def derivatives(self, params: Floats) -> tuple[Floats, Curvature]:
        slopes = self.basis * self.values(np, params)[:, None]
        return slopes, lambda factors: (slopes.T * factors) @ self.basis

    def nearest(self, values: Floats, trust: Floats) -> Floats:
        """Weighted least squares on the log scale."""
        root_weights = np.sqrt(trust)
        design = self.basis * root_weights[:, None]
        response = np.log(values / self._widths) * root_weights
        coefficients, *_ = np.linalg.lstsq(design, response)
        return coefficients

    def default_priors(self, centre: Floats) -> list[DefaultPrior]:
        """A random walk about `centre`. Heavy tails let it take the one sharp turn it may need."""
        spline, *spike_steps = self.groups
        df = len(spline.labels)
        usual_level = centre[:df].mean()
        usual_shape = centre[:df] - usual_level
        step_keys = tuple(map(str, range(1, df)))
        step_prior = Prior("StudentT", nu=4, mu=0, sigma=_WALK_SPREAD / np.sqrt(df))
        variables = (
            (Group("spline_level", None), Prior("Normal", mu=usual_level, sigma=WIDE)),
            (Group("spline_step", step_keys, "knot_step"), step_prior),
        )

        def to_internal(xp: ModuleType, level: Tensor, steps: Tensor) -> Tensor:
            walk = xp.concatenate([xp.zeros(1), xp.cumsum(steps)])
            return level + walk - walk.mean() + usual_shape

        def from_internal(theta: Floats) -> list[Floats]:
            departures = theta - usual_shape
            return [departures.mean(keepdims=True), np.diff(departures)]

        priors = [DefaultPrior((spline,), variables, to_internal, from_internal)]
        priors += [DefaultPrior.of(group, Prior("Normal")) for group in spike_steps]
        return priors


class Spiked(Hazards):
    """Another baseline, except at a few values that each have their own."""

    def __init__(self, others: Hazards, periods: Periods) -> None:
        self.others = others
        keys = tuple(map(periods.values.label, periods.spikes))
        spikes = Group("spike", keys, "spike_value", (0, np.inf), level="factor")
        self.groups = (*others.groups, spikes)

        self._spike_periods = periods.values.period_of(np.array(periods.spikes))
        spike_numbers = np.arange(len(keys))
        self.step = others.step.copy()
        self.step[self._spike_periods] = others.size + spike_numbers
        # Each period's place in the other baseline's values, followed by the spikes.
        self._source = np.arange(periods.count)
        self._source[self._spike_periods] = periods.count + spike_numbers
        self._served = self._source < periods.count

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        size = self.others.size
        other_values = self.others.values(xp, params[:size])
        return xp.concatenate([other_values, params[size:]])[self._source]

    def derivatives(self, params: Floats) -> tuple[Floats, Curvature | None]:
        n_spikes = len(self._spike_periods)
        other_slopes, other_curvature = self.others.derivatives(params[: self.others.size])
        slopes = np.pad(other_slopes * self._served[:, None], ((0, 0), (0, n_spikes)))
        slopes[self._spike_periods, self.step[self._spike_periods]] = 1
        if other_curvature is None:
            return slopes, None

        def curvature(factors: Floats) -> Floats:
            return np.pad(other_curvature(factors * self._served), (0, n_spikes))

        return slopes, curvature

    def nearest(self, values: Floats, trust: Floats) -> Floats:
        other_params = self.others.nearest(values, trust * self._served)
        return np.r_[other_params, values[self._spike_periods]]

    def default_priors(self, centre: Floats) -> list[DefaultPrior]:
        size = self.others.size
        spike_prior = wide_prior(self.groups[-1], centre[size:])
        return [*self.others.default_priors(centre[:size]), spike_prior]


def _check_spikes(periods: Periods, widen: str) -> None:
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


def make_baseline(
    baseline: str | Baseline,
    flat: tuple[tuple[int, int], ...],
    periods: Periods,
    widen: str = "set start= or censor=",
) -> Hazards:
    """The baseline that the options describe, with its spikes.

    `widen` tells the model's user how to give it more values.
    """
    _check_spikes(periods, widen)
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
    # A density spline makes its own spikes.
    if periods.spikes and not isinstance(hazards, DensitySpline):
        return Spiked(hazards, periods)
    return hazards
