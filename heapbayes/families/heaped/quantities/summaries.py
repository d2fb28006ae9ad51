"""The corrected distribution, and its shares, means and quantiles, beside the reported ones."""

from collections.abc import Iterator
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.coding.durations import in_time_unit
from heapbayes.core.replicates import one_blas_thread
from heapbayes.errors import SpecificationError, warn
from heapbayes.families.heaped.building import conventions
from heapbayes.families.heaped.estimates import diagnosis_of
from heapbayes.families.heaped.problem import HeapedProblem
from heapbayes.families.heaped.quantities import sparse_data
from heapbayes.families.heaped.quantities.by import By, groups_of, is_pooled
from heapbayes.families.heaped.quantities.pooled import PooledGroups
from heapbayes.families.heaped.quantities.thresholds import Measurement
from heapbayes.families.heaped.unrounding.within_classes import Functional, WithinClasses
from heapbayes.parts.values import in_unit
from heapbayes.report.estimates import Source, source_of, with_draws
from heapbayes.report.tables import Table, titled
from heapbayes.report.words import figure
from heapbayes.results.inference import RANGES, Inference, Scale
from heapbayes.results.sampling import SamplingVariance, root_of
from heapbayes.survey.design import critical_value
from heapbayes.validate.options import fraction
from heapbayes.validate.types import Floats, Ints

_COLUMNS = ["reported", "estimate", "std_error", "lower", "upper"]
_PILE = 0.005
_GAP = (
    "Where those at risk run out before others enter, later figures are not to be trusted. Use "
    "larger groups, or predict(). This happens in"
)
_POOLED = (
    "Each estimate is the model's for that group's people, and borrows from the other groups. For "
    "a group's own reports alone, pass the column itself as by=."
)
_ONE_CLUSTER = "A group that lies in a single cluster has no error or interval. This holds for"


def _whole(threshold: float) -> float:
    """The first whole value at or above it."""
    return float(np.ceil(threshold - 1e-6))


def share_between(low: Floats, high: Floats) -> Functional:
    """Of the values from `low` up to `high`, which is left out."""
    return lambda first, after: (
        np.maximum(np.minimum(after[:, None], high) - np.maximum(first[:, None], low), 0)
        / (after - first)[:, None]
    )


def _interpolated(q: float, cumulative: Floats, first: Ints, points: Floats) -> Floats:
    """The position at which the share is q. `cumulative[first]` is the first to reach it."""
    padded = np.concatenate([np.zeros_like(cumulative[..., :1]), cumulative], axis=-1)
    before = np.take_along_axis(padded, first[..., None], axis=-1)[..., 0]
    after = np.take_along_axis(cumulative, first[..., None], axis=-1)[..., 0]
    part = np.clip((q - before) / np.maximum(after - before, 1e-300), 1e-9, 1)
    ends = np.r_[points[0], points + 1]
    return ends[first] + part * (ends[first + 1] - ends[first])


class Summaries:
    """Of one result, for the groups that `by` makes."""

    def __init__(self, inference: Inference[HeapedProblem], by: By, level: float) -> None:
        self.inference, self.problem, self.values = (
            inference,
            inference.problem,
            inference.problem.values,
        )
        self.level, self.is_grouped = fraction("level", level), by is not None
        self.index, self.groups = groups_of(self.problem, by)
        self.critical = np.array(
            [critical_value(level, g.sample_design.df(g.rows)) for g in self.groups]
        )
        self.diagnosis = diagnosis_of(inference)
        rows = [group.rows for group in self.groups]
        self.pooled = PooledGroups(self.problem, rows) if is_pooled(self.problem, by) else None
        bounds = self.values.bounds(self.values.periods).astype(float)
        self.classes = bounds, np.r_[bounds[1:], bounds[-1] + 1]

    @cached_property
    def measurement(self) -> Measurement:
        return Measurement(self.problem, self.inference.estimate.centre, self.has_open_top)

    @property
    def has_open_top(self) -> bool:
        return bool(self._open().any())

    def _within_classes(self, score: Functional | None, scores: Floats) -> list[WithinClasses]:
        if score is None or not self.values.edges:
            return []
        return [WithinClasses(group, score, scores) for group in self.groups]

    def table(self, score: Functional | None, scale: Scale) -> pd.DataFrame:
        """A row for each group and column of `score`; without one, for each group and period."""
        scores = np.eye(len(self.classes[0])) if score is None else score(*self.classes)
        exact = self._within_classes(score, scores)
        reported = np.array([group.reported for group in self.groups]) @ scores
        within = np.zeros(reported.shape)
        if exact:
            reported = np.array([part.reported for part in exact])
            within = np.array([part.addition for part in exact])
        if self.pooled is not None:
            estimates = self._pooled_table(self.pooled, scores, scale)
            return with_draws(
                estimates.assign(reported=reported.ravel())[_COLUMNS], source_of(estimates)
            )

        def quantity(theta: Floats) -> Floats:
            figures = np.array([group.corrected(theta) for group in self.groups])
            figures = (figures if score is None else figures @ scores + within).ravel()
            return np.clip(figures, 0, 1) if scale == "logit" else figures

        def covariances() -> Iterator[Floats]:
            theta, scatter = self.inference.estimate.centre, self.diagnosis.overdispersion
            for number, group in enumerate(self.groups):
                covariance = group.covariance(theta, scores, scatter)
                if exact:
                    covariance = covariance + exact[number].covariance(theta, scale == "logit")
                yield covariance

        with one_blas_thread():
            errors = np.sqrt([np.maximum(own.diagonal(), 0) for own in covariances()]).ravel()
            sampling = SamplingVariance.of_roots(
                errors, lambda: [root_of(own) for own in covariances()]
            )
            critical = self.critical.repeat(scores.shape[1])
            estimates = self.inference.derived(quantity, self.level, scale, sampling, critical)
        source = source_of(estimates)
        estimates = estimates.assign(
            reported=reported.ravel(), std_error=estimates["std_error"].fillna(0)
        )
        if scale == "logit":
            theta = self.inference.estimate.centre
            estimates = sparse_data.for_rare_shares(
                estimates, self.groups, theta, scores, self.level
            )
        estimates = sparse_data.for_short_follow_up(estimates, self.groups, scores)
        estimates = self._with_rivals(estimates[_COLUMNS], scores, scale)
        unknown = np.repeat([g.is_one_cluster for g in self.groups], scores.shape[1])
        estimates.loc[unknown, ["std_error", "lower", "upper"]] = np.nan, *RANGES[scale]
        return with_draws(estimates, source)

    def _pooled_table(self, pooled: PooledGroups, scores: Floats, scale: Scale) -> pd.DataFrame:
        def quantity(theta: Floats) -> Floats:
            return np.clip(pooled.shares(theta) @ scores, *RANGES[scale]).ravel()

        with one_blas_thread():
            roots = pooled.roots(self.inference.estimate.centre, scores)
            errors = np.concatenate([np.linalg.norm(root, axis=0) for root in roots])
            sampling = SamplingVariance.of_roots(errors, lambda: roots)
            return self.inference.derived(quantity, self.level, scale, sampling)

    def _with_rivals(self, found: pd.DataFrame, scores: Floats, scale: Scale) -> pd.DataFrame:
        """A rival widens the side on which it lies, at most to hold an interval about itself."""
        if not (rivals := self.problem.layout.alternatives):
            return found
        shifts = np.array(
            [[one.change(g.reported) @ scores for g in self.groups] for one in rivals]
        )
        shifts, weights = shifts.reshape(len(rivals), -1), np.array([one.weight for one in rivals])
        ends = {}
        for name, side in (("lower", -1), ("upper", 1)):
            own, half = np.maximum(side * shifts, 0), (found[name] - found["estimate"]).abs()
            further = critical_value(self.level, np.inf) * np.sqrt(2 * weights @ own**2)
            reach = np.minimum(np.hypot(half, further), half + own.max(axis=0))
            ends[name] = (found["estimate"] + side * reach).clip(*RANGES[scale])
        return found.assign(
            std_error=np.sqrt(found["std_error"] ** 2 + weights @ shifts**2), **ends
        )

    def _open(self) -> np.ndarray:
        """By group, whether anyone is known only to lie at the top or above."""
        reports, top = self.problem.records.reports, self.values.censor
        unknown = (reports.value > top) | (
            (reports.value == top) & (self.problem.layout.has_top_code | ~reports.ended)
        )
        unknown &= not self.values.is_bounded
        return np.array([group.has_rest or unknown[group.rows].any() for group in self.groups])

    def doubts(self) -> list[str]:
        """Of groups that are too thin for their figures. It warns of them."""
        found = []
        for flags, words in (
            ([group.has_gap for group in self.groups], _GAP),
            ([group.is_one_cluster for group in self.groups], _ONE_CLUSTER),
        ):
            if any(flags) and self.pooled is None:
                found.append(f"{words}: {', '.join(map(str, self.index[flags]))}.")
                warn(found[-1])
        return found

    def _titled(self, frame: pd.DataFrame, source: Source | None, what: str, *notes: str) -> Table:
        facts = [_POOLED] * (self.pooled is not None)
        if any(group.has_rest or group.totals[:-1:2].any() for group in self.groups):
            facts.append("With censored records, the reported figure is Kaplan and Meier's.")
        elif self.problem.records.observations.entry is not None:
            facts.append("With delayed entry, the reported figure is Kaplan and Meier's.")
        facts += conventions.in_words(self.problem.specification)
        if self.pooled is None:
            facts += sparse_data.degrees_of_freedom_in_words(self.groups)
            notes = (*sparse_data.follow_up_in_words(self.index, self.groups), *notes)
        notes = (*self.doubts(), *notes)
        title = f"{what}, reported and corrected, with {self.level * 100:g}% intervals"
        return with_draws(titled(frame, title, facts, [*self.diagnosis.warnings, *notes]), source)

    def corrected(self) -> Table:
        found, shown = self.table(None, "logit"), self.values.shown
        frame = found.drop(columns="std_error")
        frame.insert(0, "value", np.tile(shown, len(self.groups)))
        if self.is_grouped:
            name = self.index.name if self.index.name not in frame else "group"
            frame.insert(0, name, self.index.repeat(len(shown)))
        notes = ["A row stands for the values from its own up to the next."] * bool(
            self.values.edges
        )
        notes += [f"The last value stands for {self.values.labels[-1]} or more."] * bool(
            self._open().any()
        )
        return self._titled(
            frame,
            source_of(found),
            f"The share at each value of {self.problem.outcome}",
            *notes,
        )

    def _threshold(self, name: str, value: Any, otherwise: float) -> float:
        """In counts of the resolution."""
        if value is None:
            return otherwise
        if isinstance(value, bool) or not isinstance(value, Real) or np.isnan(float(value)):
            raise SpecificationError(f"{name} must be a number, but {value!r} was given.")
        threshold = float(value) / self.values.resolution
        if _whole(threshold) > self.values.censor and self.has_open_top:
            top = self.values.labels[-1]
            raise SpecificationError(
                f"{name}={value:g} lies above {top}, and values from {top} up are known only to be "
                f"so large. Ask for {top} or less, or raise censor=."
            )
        return threshold

    def _band(self, thresholds: list[float], continuous: bool) -> Functional:
        position_of = self.measurement.position_of if continuous else _whole
        low, high = (np.array([position_of(threshold)]) for threshold in thresholds)
        return share_between(low, high)

    def _reported_share(self, band: Functional) -> Floats:
        scores = band(*self.classes)
        if exact := self._within_classes(band, scores):
            return np.array([part.reported[0] for part in exact])
        return np.array([group.reported @ scores[:, 0] for group in self.groups])

    def _reading(self, thresholds: list[float], errors: pd.Series) -> list[str]:
        """A note on how the thresholds were read, if the other reading gives another share."""
        bands = (self._band(thresholds, continuous) for continuous in (True, False))
        difference = np.subtract(*(band(*self.classes)[:, 0] for band in bands))
        theta = self.inference.estimate.centre
        changes = np.array([abs(group.corrected(theta) @ difference) for group in self.groups])
        if not (changes > errors).any():
            return []
        points = f"{figure(100 * float(changes.max()))} points"
        if self.problem.is_continuous:
            return [
                "A threshold is read on the measurement itself, and splits the recorded value that "
                f"it falls on. For whole recorded values, pass continuous=False: that differs by "
                f"up to {points}."
            ]
        return [
            "A threshold is read on whole recorded values, as suits counts and completed years. "
            f"For a measurement, pass continuous=True: that differs by up to {points}."
        ]

    def share(self, at_least: Any, below: Any) -> Table:
        if unit := self.problem.layout.time_unit:
            at_least = in_time_unit(at_least, unit)
            below = in_time_unit(below, unit)
        low = self._threshold("at_least", at_least, -np.inf)
        high = self._threshold("below", below, np.inf)
        is_empty = low >= high if self.problem.is_continuous else _whole(low) >= _whole(high)
        if (at_least is None and below is None) or is_empty:
            raise SpecificationError("Give at_least=, below= or both, with at_least the lower.")
        score = self._band([low, high], self.problem.is_continuous)
        shares = self.table(score, "logit")
        shares["reported"] = self._reported_share(self._band([low, high], continuous=False))
        scores = score(*self.classes)[:, 0]
        windows, top = self.problem.structure.windows, self.values.periods
        cells = np.r_[np.arange(1, 2 * top, 2), 2 * top]
        reach = [
            scores[a : min(b, top + 1)]
            for a, b in zip(
                windows.first[cells], (windows.last + ~windows.ended)[cells], strict=True
            )
        ]
        least, most = (
            np.array([group.reported for group in self.groups])
            @ np.array([end(one) for one in reach])
            for end in (lambda one: np.floor(one.min()), lambda one: np.ceil(one.max()))
        )
        ends = [
            f"at {at_least:g} or more" if at_least is not None else "",
            f"below {below:g}" if below is not None else "",
        ]
        return self._titled(
            shares.set_axis(self.index).assign(least=least, most=most),
            source_of(shares),
            f"The share with {self.problem.outcome} {' and '.join(filter(None, ends))}",
            "least and most send every report on a heap to one end of its window or the other.",
            *self._reading([low, high], shares["std_error"]),
        )

    def mean(self) -> Table:
        unit, top = self.values.resolution, self.values.labels[-1]
        frame = self.table(lambda first, after: unit * (first + after - 1)[:, None] / 2, "linear")
        is_open, notes = self._open(), []
        frame.loc[is_open, "upper"] = np.inf
        if is_open.any():
            notes.append(
                f"The top is open: values of {top} or more count as {top}, so the mean is a lower "
                "limit."
            )
        elif not self.values.is_bounded and any(
            g.reported[-1] > max(_PILE, 5 / self.problem.nobs) for g in self.groups
        ):
            notes.append(
                f"Reports pile up on the largest value, {top}. If that is a top code, the top is "
                f"open and the mean is a lower limit; if the scale ends there, pass maximum={top}."
            )
        return self._titled(
            frame.set_axis(self.index),
            source_of(frame),
            f"The mean of {self.problem.outcome}",
            *notes,
        )

    def quantile(self, q: float) -> Table:
        """The interval holds the values whose cumulative share may be q (Woodruff 1952)."""
        q, theta = fraction("q", q), self.inference.estimate.centre
        points = self.classes[0]
        if self.values.edges:  # between the edges, the reports and an even spread fill in
            seen = np.minimum(self.problem.records.reports.value, self.values.censor)
            levels = np.clip(q + np.linspace(-0.1, 0.1, 401), 0, 1)
            cumulative = np.cumsum(sum(group.corrected(theta) for group in self.groups)) / len(
                self.groups
            )
            even = np.interp(levels, np.r_[0, cumulative[:-1]], points).round()
            own = [
                np.quantile(seen[g.rows], q, weights=g.weights, method="inverted_cdf")
                for g in self.groups
            ]
            points = np.unique(np.r_[points, even, own])
        found = self.table(share_between(np.array([-np.inf]), points + 1), "logit")

        def reaching(cumulative: Floats, continuous: bool = self.problem.is_continuous) -> Floats:
            shares = cumulative.reshape(*cumulative.shape[:-1], len(self.groups), -1)
            is_reached = (shares >= q - 1e-12) | (points == points[-1])
            first = is_reached.argmax(axis=-1)
            if not continuous:
                return in_unit(points[first], self.values.resolution)
            positions = _interpolated(q, shares, first, points)
            return self.measurement.threshold_at(positions) * self.values.resolution

        names = {"estimate": "estimate", "lower": "upper", "upper": "lower"}
        frame = pd.DataFrame(
            {name: reaching(found[own].to_numpy()) for name, own in names.items()},
            self.index,
            dtype=float,
        )
        frame["reported"] = 1.0 * reaching(found["reported"].to_numpy(), continuous=False)
        is_open = self._open() & (frame["upper"] >= self.values.shown[-1])
        frame.loc[is_open, "upper"] = np.inf
        frame["std_error"] = (frame["upper"] - frame["lower"]) / (2 * self.critical)
        top = self.values.labels[-1]
        note = f"The top is open: {top} stands for {top} or more, so there is no upper end."
        source = source_of(found)
        what = "The median" if q == 0.5 else f"The {q:g} quantile"
        return self._titled(
            frame[_COLUMNS],
            source and (lambda: 1.0 * reaching(source())),
            f"{what} of {self.problem.outcome}",
            *[note] * bool(is_open.any()),
        )
