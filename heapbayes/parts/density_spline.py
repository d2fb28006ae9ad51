"""A baseline whose log probabilities are a penalised spline (Eilers and Marx 1996)."""

from types import ModuleType
from typing import Any

import numpy as np

from heapbayes.core.parameters import Group, Shrinkage
from heapbayes.core.parts import Curvature, DefaultPrior
from heapbayes.core.priors import Prior
from heapbayes.parts.hazards import Hazards, Periods
from heapbayes.parts.splines import MOST_COEFFICIENTS, position_on, spline_basis
from heapbayes.validate.types import Floats, Tensor

_SMOOTHEST = 0.01
"""A second difference at which the curve is as good as straight."""
_SPIKE_SD = 3.0
_TOP_SD = 4.0
"""Of the log ratio of the last period to the top, which may hold nobody or nearly everybody."""
_TREND_SD = 15.0
_STEP = 1e-4


class DensitySpline(Hazards):
    """At the mean covariates, log P(value) / P(`censor` or more) is a spline.

    The first value and each spike depart from it by a `log_spike` of their own. The law then
    turns the odds of lying below each value into the summed baseline.
    """

    follows_reports = True

    def __init__(self, periods: Periods) -> None:
        values, count = periods.values, periods.values.periods
        self._law, self._size = periods.law, max(min(MOST_COEFFICIENTS, count), 4)
        position = position_on(values.centres(count), periods.power)
        spikes = sorted({values.start, *periods.spikes})
        own = np.arange(count)[:, None] == values.period_of(np.array(spikes))
        self.basis: Floats = np.hstack([spline_basis(position, self._size), own])
        widths = values.widths(periods.count)
        self._log_widths = np.log(widths[:count] / widths[count - 1])
        self._source = np.minimum(np.arange(periods.count), count - 1)
        self._stretch = widths / widths[self._source]
        self.step = np.full(periods.count, -1)
        keys, bends = (
            tuple(map(str, range(self._size))),
            Shrinkage(_SMOOTHEST, "spline_sd", 2, _TOP_SD),
        )
        self.groups = (
            Group("spline", keys, "knot", shrinkage=bends),
            Group("spline_sd", None, limits=(0, np.inf)),
            Group(
                "log_spike",
                tuple(map(values.label, spikes)),
                "spike_value",
                shrinkage=Shrinkage(_SPIKE_SD),
            ),
        )
        self.basis = np.insert(self.basis, self._size, 0, axis=1)  # spline_sd moves nothing

    def _sides(self, xp: ModuleType, params: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each period's mass, the mass up to its end, and the mass beyond it."""
        mass = xp.exp(xp.dot(self.basis, params) + self._log_widths)
        return mass, xp.cumsum(mass), xp.cumsum(xp.concatenate([xp.ones(1), mass[:0:-1]]))[::-1]

    def _steps(self, xp: ModuleType, total: Tensor) -> Tensor:
        rises = xp.concatenate([total[:1], total[1:] - total[:-1]])
        return rises[self._source] * (self._stretch[:, None] if total.ndim == 2 else self._stretch)

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        _, below, above = self._sides(xp, params)
        return self._steps(xp, self._law.exposure_at(xp, xp.log(below / above)))

    def derivatives(self, params: Floats) -> tuple[Floats, Curvature]:
        mass, below, above = self._sides(np, params)
        moved = self.basis * mass[:, None]
        in_below = np.cumsum(moved, axis=0) / below[:, None]
        in_above = np.vstack([np.cumsum(moved[:0:-1], axis=0)[::-1], 0 * moved[0]]) / above[:, None]
        in_logit, logit = in_below - in_above, np.log(below / above)
        low, rate, high = (
            self._law.exposure_at(np, logit + step + 1e-30j).imag / 1e-30
            for step in (-_STEP, 0, _STEP)
        )

        def curvature(factors: Floats) -> Floats:
            by_total = -np.diff(np.bincount(self._source, factors * self._stretch), append=0)
            first, second = by_total * rate, by_total * (high - low) / (2 * _STEP)
            by_mass = (
                np.cumsum((first / below)[::-1])[::-1] - np.r_[0, np.cumsum(first / above)[:-1]]
            )
            pairs = (in_logit, second), (in_below, -first), (in_above, first)
            own = (moved.T * by_mass) @ self.basis
            return sum(((slopes.T * weights) @ slopes for slopes, weights in pairs), own)

        return self._steps(np, in_logit * rate[:, None]), curvature

    def nearest(self, values: Floats, trust: Floats) -> Floats:
        """A smooth Poisson regression on the counts that these baselines give `trust[0]` people."""
        total = np.r_[0, np.cumsum(values[: len(self.basis)])]
        alive = trust[0] * np.exp(self._law.log_survival(np, total, self._law.variance or 0.0))
        counts, bends = -np.diff(alive), np.diff(np.eye(self.size)[: self._size], 2, axis=0)
        rough = 0.1
        penalty = bends.T @ bends / rough**2 + np.diag((np.arange(self.size) >= self._size) / 9)
        offset = self._log_widths + np.log(alive[-1] + min(trust[0] / 1000, 0.1))
        expected = counts + min(counts.mean(), 1) / 2
        for _ in range(6):
            working = np.log(expected) - offset + counts / expected - 1
            weighted = self.basis.T * expected
            params = np.linalg.solve(weighted @ self.basis + penalty, weighted @ working)
            expected = np.exp(np.clip(self.basis @ params + offset, -30, np.log(trust[0]) + 1))
        params[self._size] = rough
        return params

    def default_priors(self, centre: Floats) -> list[DefaultPrior]:
        """A second-order random walk, as a line plus the walk's own orthogonal modes."""
        spline, spread, spikes = self.groups
        _, sizes, modes = np.linalg.svd(np.diff(np.eye(self._size), 2, axis=0), full_matrices=False)
        shapes = np.c_[np.linspace(0, 1, self._size), (modes.T / sizes)[:, ::-1]]
        design = np.c_[np.ones(self._size), shapes - shapes[-2]]
        keys = tuple(map(str, range(self._size - 2)))
        variables = (
            (Group("spline_level", None), Prior("Normal", mu=0, sigma=_TOP_SD)),
            (Group("spline_trend", None), Prior("Normal", mu=0, sigma=_TREND_SD)),
            (Group("spline_mode", keys, "mode", shrinkage=spline.shrinkage), Prior("Normal")),
            (spread, Prior("LogNormal", mu=np.log(0.05), sigma=1.5)),
        )

        def coefficients(xp: ModuleType, *values: Any) -> Tensor:
            level, trend, modes, sd = values
            return xp.concatenate([xp.dot(design, xp.concatenate([level, trend, modes * sd])), sd])

        def parts(theta: Floats) -> list[Floats]:
            found = np.linalg.solve(design, theta[:-1])
            return [found[:1], found[1:2], found[2:] / theta[-1], theta[-1:]]

        return [
            DefaultPrior((spline, spread), variables, coefficients, parts),
            DefaultPrior.of(spikes, Prior("Normal", mu=0, sigma=_SPIKE_SD)),
        ]
