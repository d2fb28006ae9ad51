"""What the table of reports alone says: where to start, and which baselines are not finite."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from heapbayes.core.protocol import Box, Restriction
from heapbayes.likelihood.structure import GroupPositions, Structure
from heapbayes.validate.types import Floats

_STARTING_VARIANCES = (0.0, 1.0, 0.3)


@dataclass(frozen=True)
class LifeTable:
    structure: Structure
    by_group: tuple[GroupPositions, ...]
    totals: Floats
    """The weight in each cell, with one row an arm."""
    restriction: Restriction
    can_be_infinite: bool
    entries: Floats | None = None
    """Likewise, the weight that enters late, in the censored cell of its entry."""

    @cached_property
    def waiting(self) -> Floats:
        """By arm and true value, the weight that has yet to enter."""
        found = np.zeros((len(self.totals), self.structure.windows.n_true))
        if self.entries is not None:
            entering = self.entries[:, self.structure.cells.at_least[1:]]
            later = np.cumsum(entering[:, ::-1], axis=1)[:, ::-1]
            found[:, : later.shape[1]] = later
        return found

    @property
    def at_risk(self) -> Floats:
        """By arm and value, with the reports taken as true. Only for rounded whole numbers."""
        reaching = np.cumsum(self.totals[:, ::-1], axis=1)[:, ::-1]
        reaching = reaching[:, self.structure.cells.reported]
        return reaching - self.waiting[:, : reaching.shape[1]]

    @cached_property
    def crude_hazard(self) -> float:
        """The constant hazard that fits the reports when they are taken as true."""
        windows, totals = self.structure.windows, self.totals.sum(axis=0)
        survived = max(float(totals @ windows.cells.lowest - self.waiting.sum()), 0.0)
        return float(np.log1p((totals @ windows.ended + 0.5) / (survived + 0.5)))

    @cached_property
    def _reference(self) -> Floats:
        return self.structure.reference(self.crude_hazard)

    @cached_property
    def _forced(self) -> Floats:
        """NaN for a baseline that nobody reaches, inf for one that nobody outlives, else 0."""
        structure, windows = self.structure, self.structure.windows
        forced = np.zeros(structure.space.size)
        reached, outlived = np.zeros((2, len(forced)), dtype=bool)
        steps, opening = structure.baseline.steps
        for arm, totals in zip(self.by_group, self.totals, strict=True):
            ends, own = windows.last * (totals > 0), arm.baseline[steps]
            reached[own] |= opening < ends.max()
            outlived[own] |= opening < (ends - windows.ended * self.can_be_infinite).max()
        for own in (arm.baseline[steps] for arm in self.by_group):
            forced[own] = np.where(outlived[own], 0, np.where(reached[own], np.inf, np.nan))
        return forced

    @cached_property
    def box(self) -> Box:
        structure, windows = self.structure, self.structure.windows
        lower, upper = structure.space.bounds.copy()
        stride = np.ones(len(lower))
        open_lower, open_upper = np.zeros((2, len(lower)), dtype=bool)
        one_source = windows.ended & (windows.width == 2)
        kernel, (steps, opening) = structure.kernel, structure.baseline.steps
        for arm, totals in zip(self.by_group, self.totals, strict=True):
            certain = np.flatnonzero(one_source & (totals > 0))
            stride[arm.baseline[steps]] = self._reference[opening]
            needed = structure.baseline.step[windows.first[certain]]
            open_lower[arm.baseline[needed[needed >= 0]]] = True
            if kernel.parameters_are_chances:
                # A value that was reported as it is cannot be sure to move.
                stayed = np.zeros(windows.n_true)
                stayed[windows.first[certain]] = 1
                slopes = kernel.derivatives(kernel.no_heaping)[0]
                open_upper[arm.kernel] |= stayed.repeat(len(slopes) // len(stayed)) @ slopes > 0
        held = [*self.restriction.fixed, *self.restriction.tied]
        lower[held] = upper[held] = self.restriction.impose(np.zeros(len(lower)))[held]
        return Box(lower, upper, stride, open_lower, open_upper)

    def _life_table(self, arms: list[int], rounding: Floats, variance: float) -> Floats:
        """Baseline parameters from reports shared out among their possible true values."""
        structure, windows = self.structure, self.structure.windows
        totals, waiting = self.totals[arms].sum(axis=0), self.waiting[arms].sum(axis=0)
        size, (cell, true) = windows.n_true + 1, windows.places
        weights = windows.weights(rounding)
        shares = weights * (totals * windows.ended / np.bincount(cell, weights))[cell]
        exits = np.bincount(true, shares, size)
        leaving = exits + np.bincount(windows.last, totals * ~windows.ended, size + 1)[1:]
        at_risk = np.cumsum(leaving[::-1])[::-1][: windows.n_true] + 0.5
        at_risk = np.maximum(at_risk - waiting, exits[: windows.n_true] + 0.5)
        log_survival = np.cumsum(np.log1p(-exits[: windows.n_true] / at_risk))
        values = np.diff(structure.link.cumulative_hazard(log_survival, variance), prepend=0.0)
        # A curve starts level: periods without exits would drag its log down without end.
        stepped = (structure.baseline.step >= 0) | structure.baseline.follows_reports
        return structure.baseline.nearest(np.where(stepped, values, self._reference), at_risk)

    def start(self, number: int) -> Floats:
        structure = self.structure
        rounding = structure.kernel.starts[number % len(structure.kernel.starts)]
        theta = np.zeros(structure.space.size)
        if structure.frailty is not None:
            theta[structure.frailty] = _STARTING_VARIANCES[number % len(_STARTING_VARIANCES)]
        for part, where in structure.varying.items():
            theta[where] = part.start
        shared = np.isin(self.by_group[0].baseline, self.by_group[-1].baseline)
        everyone = list(range(len(self.by_group)))
        for a, arm in enumerate(self.by_group):
            theta[arm.kernel] = rounding
            theta[arm.baseline] = self._life_table([a], rounding, structure.latent.variance(theta))
        if len(self.by_group) > 1 and shared.any():
            together = self._life_table(everyone, rounding, structure.latent.variance(theta))
            theta[self.by_group[0].baseline[shared]] = together[shared]
        return self.restriction.impose(np.where(self._forced == 0, theta, self._forced))

    def starts(self) -> list[Floats]:
        count = max(len(self.structure.kernel.starts), 1 if self.structure.frailty is None else 2)
        return [self.start(number) for number in range(count)]

    def feasible(self, theta: Floats) -> Floats:
        box = self.box
        stale = ~np.isfinite(theta) | (box.open_lower & (theta <= box.lower))
        stale |= box.open_upper & (theta >= box.upper)
        stale &= self._forced == 0
        if stale.any():
            theta = np.where(stale, self.start(0), theta)
        return self.restriction.impose(np.where(self._forced == 0, theta, self._forced))

    def limit_points(self, theta: Floats) -> Iterator[Floats]:
        """Where the last reports lie on a heap, any baseline in its reach may be infinite."""
        (steps, opening), windows = self.structure.baseline.steps, self.structure.windows
        for arm, totals in zip(self.by_group, self.totals, strict=True):
            needed, own = (windows.first * (totals > 0)).max(), arm.baseline[steps]
            for i in np.flatnonzero(
                (opening >= needed) & np.isfinite(theta[own]) & self.can_be_infinite
            ):
                point = theta.copy()
                point[own[opening > opening[i]]] = np.nan
                point[own[i]] = np.inf
                yield self.restriction.impose(point)
