"""The baseline of each period: free, flat over stretches, or a spline."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from types import ModuleType
from typing import Any

import numpy as np

from heapbayes.core.space import Group
from heapbayes.core.types import Floats, Ints, Tensor
from heapbayes.data import limits
from heapbayes.data.options import known_keywords, suggest, whole_number, whole_numbers
from heapbayes.errors import DataError, SpecificationError


@dataclass(frozen=True, init=False)
class Smooth:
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

    def _arguments(self) -> dict[str, Any]:
        return {"df": self.df}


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


class Steps:
    """One value for each period or flat range. Periods past `censor` keep the last value."""

    def __init__(
        self, flat: tuple[tuple[int, int], ...], start: int, censor: int, latent: int, widen: str
    ) -> None:
        opens = np.ones(censor - start, dtype=bool)
        for first, last in flat:
            if first < start or last >= censor:
                raise SpecificationError(
                    f"The flat range ({first}, {last}) leaves the modelled values, {start} to "
                    f"{censor - 1}. Shorten it, or {widen}."
                )
            opens[first - start + 1 : last - start + 1] = False
        self.opening: Ints = np.flatnonzero(opens)
        """The first period of each step."""
        if len(self.opening) > limits.MAX_FREE_BASELINE:
            raise DataError(
                f"The baseline would have {len(self.opening):,} free values; the limit is "
                f"{limits.MAX_FREE_BASELINE}. Use baseline=hb.Smooth(), flat= or a lower censor=."
            )
        self.step: Ints = np.searchsorted(self.opening, np.arange(latent), side="right") - 1
        edges = [*(self.opening + start), censor]
        keys = tuple(f"{a}" if b == a + 1 else f"{a}-{b - 1}" for a, b in pairwise(edges))
        self.group = Group("baseline", keys, "period", (0, np.inf))
        self._slopes = np.eye(len(keys))[self.step]

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        return params[self.step]

    def slopes(self, values: Floats) -> Floats:
        """The derivative of each period's value in each parameter."""
        return self._slopes

    def nearest(self, values: Floats, trust: Floats) -> Floats:
        """The parameters that come closest to given values."""
        return np.bincount(self.step, values * trust) / np.bincount(self.step, trust)


class Spline:
    """Cubic B-splines on equally spaced knots, so that a random walk is a fair prior."""

    def __init__(self, df: int, periods: int, latent: int) -> None:
        from scipy.interpolate import BSpline

        position = np.log1p(np.minimum(np.arange(latent), periods - 1))
        enough = df <= periods
        if enough:
            knots = np.arange(-3, df + 1) / (df - 3)
            self.basis: Floats = BSpline.design_matrix(position / position[-1], knots, 3).toarray()
        if not enough or np.linalg.matrix_rank(self.basis, rtol=1e-8) < df:
            raise SpecificationError(
                f"Smooth(df={df}) has more coefficients than {periods} periods can determine; "
                'its knots are closest among the first ones. Lower df, or use baseline="free".'
            )
        self.group = Group("spline", tuple(map(str, range(df))), "knot")

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        return xp.exp((self.basis * params).sum(axis=1))

    def slopes(self, values: Floats) -> Floats:
        return self.basis * values[:, None]

    def nearest(self, values: Floats, trust: Floats) -> Floats:
        root = np.sqrt(trust)
        return np.linalg.lstsq(self.basis * root[:, None], np.log(values) * root)[0]


def make_baseline(
    baseline: str | Smooth,
    flat: tuple[tuple[int, int], ...],
    start: int,
    censor: int,
    latent: int,
    widen: str = "set start= or censor=",
) -> Steps | Spline:
    """`widen` tells the model's user how to give it more values."""
    if isinstance(baseline, Smooth):
        if flat:
            raise SpecificationError("flat= and Smooth are two shapes of baseline. Keep one.")
        return Spline(baseline.df, censor - start, latent)
    if baseline != "free":
        raise SpecificationError(
            f'baseline must be "free" or hb.Smooth(df=6), not {baseline!r}. '
            + suggest(baseline, ["free", "Smooth"])
        )
    return Steps(flat, start, censor, latent, widen)
