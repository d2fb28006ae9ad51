"""Survival curves and effects on quantiles, for a treatment that is set from outside.

Both read the Kaplan–Meier estimate of U through a person's clock. Intervals come from draws of the
parameters, each with a Bayesian bootstrap of the sample, which gives the distributions of U and of
the covariates.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from heapbayes.core.matrices import matrix_power
from heapbayes.core.replicates import generator, one_blas_thread
from heapbayes.errors import DataError
from heapbayes.families.instrumented.problem import DurationProblem
from heapbayes.families.instrumented.statistic import quantiles
from heapbayes.io.readers import Data, as_frame
from heapbayes.mle.estimate import normal_draws
from heapbayes.mle.resampled import Resampled
from heapbayes.results.inference import Inference
from heapbayes.validate import columns
from heapbayes.validate.options import fraction
from heapbayes.validate.types import Floats, Mask

_DRAWS = 512
_NODES = 100
"""A larger sample's speeds are stood in for by so many quantiles."""
_TAIL_FACTORS = (0.2, 5)
"""Past the data the hazard is taken to go on, and intervals allow for these multiples of it."""
_EARLY_EXITS = 0.9
"""The exits after this share give the hazard that goes on."""
_MOST_UNKNOWN = 0.1
"""The share of a tail's draws that may be past the data, for an interval to be given."""


class KaplanMeier(NamedTuple):
    """One value of theta, with the cumulative hazard of U at its distinct times."""

    theta: Floats
    weights: Floats
    """Of the people."""
    times: Floats
    cumulative_hazard: Floats
    tail_hazard: float
    """The hazard past the last time at which anyone is at risk."""

    def survival(self, u: Floats) -> Floats:
        """P(U ≥ u)."""
        within_data = np.r_[0, self.cumulative_hazard][np.searchsorted(self.times, u)]
        past_data = self.tail_hazard * np.maximum(u - self.times[-1], 0)
        return np.exp(-within_data - past_data)

    def quantile(self, survival: Floats) -> Floats:
        """The U at which these shares remain; NaN past the data."""
        place = np.searchsorted(self.cumulative_hazard, -np.log(survival))
        return np.r_[self.times, np.nan][place]


class _Clock(NamedTuple):
    """U against time at the mean covariates. It is linear on each stretch between knots."""

    start: Floats
    u_at_start: Floats
    rate: Floats

    def u_at(self, time: Floats) -> Floats:
        i = np.searchsorted(self.start, time, "right") - 1
        return self.u_at_start[i] + self.rate[i] * (time - self.start[i])

    def time_and_rate_at(self, u: Floats) -> tuple[Floats, Floats]:
        i = np.maximum(np.searchsorted(self.u_at_start, u) - 1, 0)
        time = self.start[i] + (u - self.u_at_start[i]) / self.rate[i]
        return time, np.where(np.isnan(u), np.nan, self.rate[i])


class _Band(NamedTuple):
    """A quantity with its interval; NaN where the data give out."""

    estimate: Floats
    lower: Floats
    upper: Floats


class Curves:
    """The predictions of one result."""

    def __init__(self, inference: Inference[DurationProblem]) -> None:
        self.inference = inference
        self.problem = inference.problem

    def _parameter_draws(self) -> Floats:
        uncertainty = self.inference.uncertainty
        if not isinstance(uncertainty, Resampled):
            return self.inference.estimate.parameter_draws(_DRAWS, 0)
        replicates = uncertainty.replicates
        covariance = np.atleast_2d(np.cov(replicates.theta.T)) * replicates.shrink**2
        return normal_draws(uncertainty.theta, covariance, _DRAWS, 0)

    def kaplan_meier(self, theta: Floats, weights: Floats) -> KaplanMeier:
        """The distribution of U at theta, with these weights of the people."""
        statistic = replace(self.problem.records.statistic, weights=weights)
        risk, _ = statistic.risk_sets(theta)
        # With ties, the Kaplan–Meier step is the right size and the Nelson–Aalen step too small.
        steps = -np.log1p(-np.minimum(risk.hazard, 1 - 1e-12))
        late = np.searchsorted(np.cumsum(risk.exits), _EARLY_EXITS * risk.exits.sum())
        time_at_risk = risk.at_risk[late:] @ np.diff(risk.times, prepend=0)[late:]
        tail_hazard = risk.exits[late:].sum() / time_at_risk
        return KaplanMeier(theta, weights, risk.times, np.cumsum(steps), tail_hazard)

    def _resampled_distributions(self) -> Iterator[KaplanMeier]:
        """Reweightings, each with the draw of theta that is nearest to the estimate it would give.

        So the two move together, as they do from sample to sample, and theta keeps its
        distribution.
        """
        from scipy.optimize import linear_sum_assignment

        records = self.problem.records
        draws = self._parameter_draws()
        root = records.first_stage
        whiten = matrix_power(root.variance, -0.5)
        residuals = records.statistic.residuals(root.theta) @ whiten

        def weights(number: int) -> Floats:
            # Each is drawn twice, since all of them would not fit in memory.
            return records.sample_design.perturb(generator(1 + number))

        scores = np.array([weights(number) @ residuals for number in range(_DRAWS)])
        cost = scores @ whiten @ root.slopes @ (draws - root.theta).T
        reweightings, matched_draws = linear_sum_assignment(cost)
        for number, draw in zip(reweightings, matched_draws, strict=True):
            yield self.kaplan_meier(draws[draw], weights(number))

    def _band(self, quantity: Callable[[KaplanMeier], Floats], level: float) -> _Band:
        level = fraction("level", level)
        lower_tail = (1 - level) / 2
        upper_tail = (1 + level) / 2
        weights = self.problem.records.sample_design.row_weights
        with one_blas_thread(), np.errstate(all="ignore"):
            by_draw = []
            for drawn in self._resampled_distributions():
                tail_hazards = [drawn.tail_hazard * factor for factor in _TAIL_FACTORS]
                by_draw.append([quantity(drawn._replace(tail_hazard=h)) for h in tail_hazards])
            theta = self.problem.space.internal(self.inference.estimate.estimates())
            estimate = quantity(self.kaplan_meier(theta, weights))
        draws = np.array(by_draw)
        is_known = np.isnan(draws).mean(axis=(0, 1)) < _MOST_UNKNOWN * lower_tail
        # Each end still has a row for each tail factor.
        lower, upper = np.nanquantile(
            np.where(is_known, draws, 0), [lower_tail, upper_tail], axis=0
        )
        return _Band(
            estimate,
            np.where(is_known, lower.min(axis=0), np.nan),
            np.where(is_known, upper.max(axis=0), np.nan),
        )

    def _clocks(self, theta: Floats) -> tuple[_Clock, _Clock]:
        """The clock without treatment, and with it."""
        effect_knots = self.problem.specification.effect_knots
        baseline_knots = self.problem.specification.baseline_knots
        start = np.unique([0.0, *effect_knots, *baseline_knots])
        effects = theta[self.problem.records.statistic.paths.effects]
        # The baseline's last level is the reference.
        levels = np.r_[theta[self.problem.space.n_slopes + len(effects) :], 0]
        log_baseline = levels[np.searchsorted(baseline_knots, start, "right")]
        effect = effects[np.searchsorted(effect_knots, start, "right")]

        def clock(log_rate: Floats) -> _Clock:
            rate = np.exp(log_rate)
            return _Clock(start, np.r_[0, np.cumsum(rate[:-1] * np.diff(start))], rate)

        return clock(log_baseline), clock(log_baseline + effect)

    def _new_rows(self, newdata: Data, treated: bool | None) -> tuple[pd.DataFrame, Mask]:
        """The table to predict for, and who in it is treated."""
        variables = self.problem.formula.variables
        if treated is not None:
            frame = self.problem.new_rows(newdata, list(variables))
            return frame, np.full(len(frame), bool(treated))
        name = self.problem.specification.treatment
        if name not in as_frame(newdata, [name]):
            raise DataError(f"newdata needs the column {name!r}, or pass treated=True or False.")
        frame = self.problem.new_rows(newdata, [*variables, name])
        return frame, columns.binary(frame[name], "1 for treated")

    def predict(
        self, newdata: Data | None, kind: str, treated: bool | None, level: float
    ) -> pd.DataFrame:
        """A curve for the sample as a whole, or one for each row of `newdata`."""
        problem = self.problem
        if newdata is None:
            x = problem.records.first_covariates
            is_treated = problem.records.spells.took_up
            if treated is not None:
                is_treated = np.full(len(is_treated), bool(treated))
        else:
            frame, is_treated = self._new_rows(newdata, treated)
            x = problem.scaled(frame)
        times = problem.time_grid()

        def curves(distribution: KaplanMeier) -> Floats:
            speed = np.exp(distribution.theta[: len(x)] @ x)
            u_by_arm = np.array([clock.u_at(times) for clock in self._clocks(distribution.theta)])
            if newdata is None:
                survival = _mean_survival(distribution, speed, is_treated, u_by_arm)
            else:
                survival = distribution.survival(speed[:, None] * u_by_arm[is_treated.astype(int)])
            return _curve_of_kind(kind, survival)

        band = self._band(curves, level)
        n_curves, n_times = band.estimate.shape
        table = pd.DataFrame(
            {
                "value": np.tile(times[:n_times], n_curves),
                "estimate": band.estimate.ravel(),
                "lower": band.lower.ravel(),
                "upper": band.upper.ravel(),
            }
        )
        if newdata is not None:
            table.insert(0, "row", frame.index.to_flat_index().repeat(n_times))
        return table

    def _mean_covariates(self, weights: Floats) -> Floats:
        """The standardised means under a reweighting, as a column. The sample's own are zero."""
        records = self.problem.records
        usual_shares = records.sample_design.row_weights / records.sample_design.nobs
        change = weights / weights.sum() - usual_shares
        return records.first_covariates @ change[:, None]

    def quantile_effects(
        self, newdata: Data | None, survival: Floats, level: float
    ) -> pd.DataFrame:
        """When these shares remain, without and with treatment, and the effect there."""
        rows: Any = ["mean covariates"]
        new_x = None
        if newdata is not None:
            frame = self.problem.new_rows(newdata, list(self.problem.formula.variables))
            rows = frame.index.to_flat_index()
            new_x = self.problem.scaled(frame)

        def times_and_effects(distribution: KaplanMeier) -> Floats:
            x = self._mean_covariates(distribution.weights) if new_x is None else new_x
            slowness = np.exp(-distribution.theta[: len(x)] @ x)
            u = np.outer(slowness, distribution.quantile(survival)).ravel()
            untreated, treated = self._clocks(distribution.theta)
            untreated_time, untreated_rate = untreated.time_and_rate_at(u)
            treated_time, treated_rate = treated.time_and_rate_at(u)
            return np.array([untreated_time, treated_time, untreated_rate / treated_rate])

        band = self._band(times_and_effects, level)
        untreated_time, treated_time, effect = band.estimate
        table = {
            "untreated": untreated_time,
            "treated": treated_time,
            "effect": effect,
            "lower": band.lower[-1],
            "upper": band.upper[-1],
        }
        index = pd.MultiIndex.from_product([rows, survival], names=["row", "survival"])
        return pd.DataFrame(table, index)


def _mean_survival(
    distribution: KaplanMeier, speed: Floats, is_treated: Mask, u_by_arm: Floats
) -> Floats:
    """The sample's survival as one row. `u_by_arm` has the untreated clock, then the treated."""
    shares = distribution.weights / distribution.weights.sum()
    survival = np.zeros((1, u_by_arm.shape[1]))
    for in_arm, u in zip((~is_treated, is_treated), u_by_arm, strict=True):
        nodes, node_shares = _nodes(speed[in_arm], shares[in_arm])
        survival += node_shares[None] @ distribution.survival(np.outer(nodes, u))
    return survival / survival[:, :1]  # exactly one at the start


def _nodes(speed: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Speeds and their weights, with a large sample replaced by evenly spaced quantiles."""
    if len(speed) <= _NODES:
        return speed, weights
    shares = (np.arange(_NODES) + 0.5) / _NODES
    return quantiles(speed, weights, shares), np.full(_NODES, weights.sum() / _NODES)


def _curve_of_kind(kind: str, survival: Floats) -> Floats:
    if kind == "survival":
        return survival
    ending = -np.diff(survival, append=0)
    if kind == "true":
        return ending
    # The last value holds everything after it, so its hazard is one.
    return (ending / survival)[:, :-1]
