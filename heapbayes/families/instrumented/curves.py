"""Survival curves and effects on quantiles, for a treatment that is set from outside.

Both read the Kaplan–Meier estimate of U through a person's clock. Intervals come from draws of the
parameters, each with a Bayesian bootstrap of the sample that gives the law of U and the covariates.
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
from heapbayes.validate.types import Floats

_DRAWS = 512
_NODES = 100
_TAILS = (0.2, 5)
"""Past the data the hazard is taken to go on, and intervals allow for these multiples of it."""


class KaplanMeier(NamedTuple):
    """One value of z, with the cumulative hazard of U at its distinct times."""

    theta: Floats
    weights: Floats
    """Of the people."""
    times: Floats
    hazard: Floats
    tail: float
    """The hazard past the last time at which anyone is at risk."""

    def survival(self, u: Floats) -> Floats:
        """P(U ≥ u)."""
        seen = np.r_[0, self.hazard][np.searchsorted(self.times, u)]
        return np.exp(-seen - self.tail * np.maximum(u - self.times[-1], 0))

    def quantile(self, survival: Floats) -> Floats:
        return np.r_[self.times, np.nan][np.searchsorted(self.hazard, -np.log(survival))]


class Curves:
    def __init__(self, inference: Inference[DurationProblem]) -> None:
        self.inference, self.problem = inference, inference.problem

    def _parameters(self) -> Floats:
        if not isinstance(found := self.inference.uncertainty, Resampled):
            return self.inference.estimate.parameter_draws(_DRAWS, 0)
        spread = np.atleast_2d(np.cov(found.replicates.theta.T)) * found.replicates.shrink**2
        return normal_draws(found.theta, spread, _DRAWS, 0)

    def law(self, theta: Floats, weights: Floats) -> KaplanMeier:
        statistic = replace(self.problem.records.statistic, weights=weights)
        risk = statistic.risk_sets(theta)[0]
        # With ties, the Kaplan–Meier step is the right size and the Nelson–Aalen step too small.
        step = -np.log1p(-np.minimum(risk.hazard, 1 - 1e-12))
        late = np.searchsorted(np.cumsum(risk.exits), 0.9 * risk.exits.sum())
        exposure = risk.at_risk[late:] @ np.diff(risk.times, prepend=0)[late:]
        return KaplanMeier(
            theta, weights, risk.times, np.cumsum(step), risk.exits[late:].sum() / exposure
        )

    def _laws(self) -> Iterator[KaplanMeier]:
        """Each reweighting gets the draw of z that is nearest to the estimate it would give.

        So the two move together, as they do from sample to sample, and z keeps its distribution.
        """
        from scipy.optimize import linear_sum_assignment

        records, draws = self.problem.records, self._parameters()
        root, sample_design = records.first_stage, records.sample_design
        whiten = matrix_power(root.variance, -0.5)
        parts = records.statistic.residuals(root.theta) @ whiten

        def weights(number: int) -> Floats:  # drawn twice, as all of them would not fit in memory
            return sample_design.perturb(generator(1 + number))

        scores = np.array([weights(number) @ parts for number in range(_DRAWS)])
        pairs = linear_sum_assignment(scores @ whiten @ root.slopes @ (draws - root.theta).T)
        return (self.law(draws[j], weights(i)) for i, j in zip(*pairs, strict=True))

    def _with_intervals(self, quantity: Callable[[KaplanMeier], Floats], level: float) -> Floats:
        """The estimate and the two ends, along a first axis; NaN where the data give out."""
        tails = (1 + np.array([-1, 1]) * fraction("level", level)) / 2
        weights = self.problem.records.sample_design.row_weights
        with one_blas_thread(), np.errstate(all="ignore"):
            laws = self._laws()
            draws = np.array(
                [[quantity(law._replace(tail=law.tail * f)) for f in _TAILS] for law in laws]
            )
            estimate = quantity(
                self.law(self.problem.space.internal(self.inference.estimate.estimates()), weights)
            )
        known = np.isnan(draws).mean(axis=(0, 1)) < 0.1 * tails[0]
        lower, upper = np.nanquantile(np.where(known, draws, 0), tails, axis=0)
        return np.array(
            [estimate, *np.where(known, [lower.min(axis=0), upper.max(axis=0)], np.nan)]
        )

    def _clock(self, theta: Floats, treated: int) -> tuple[Floats, Floats, Floats]:
        """At the mean covariates: the start of each stretch of time, U there, and its rate."""
        specification, slopes = self.problem.specification, self.problem.space.n_slopes
        effect, baseline = specification.effect_knots, specification.baseline_knots
        start = np.unique([0.0, *effect, *baseline])
        effects, levels = np.split(np.r_[theta[slopes:], 0], [len(effect) + 1])
        rate = np.exp(
            levels[np.searchsorted(baseline, start, "right")]
            + treated * effects[np.searchsorted(effect, start, "right")]
        )
        return start, np.r_[0, np.cumsum(rate[:-1] * np.diff(start))], rate

    def _new_rows(self, newdata: Data, *also: str) -> tuple[pd.DataFrame, Floats]:
        names = [*self.problem.formula.variables, *also]
        frame = self.problem.new_rows(newdata, names)
        return frame, self.problem.scaled(frame)

    def predict(
        self, newdata: Data | None, kind: str, treated: bool | None, level: float
    ) -> pd.DataFrame:
        problem = self.problem
        own: Any
        if newdata is None:
            x, own = problem.records.first_covariates, problem.records.spells.took_up
        else:
            name = problem.specification.treatment
            if treated is None and name not in as_frame(newdata, [name]):
                raise DataError(
                    f"newdata needs the column {name!r}, or pass treated=True or False."
                )
            frame, x = self._new_rows(newdata, *[name] * (treated is None))
            own = columns.binary(frame[name], "1 for treated") if treated is None else None
        own = own if treated is None else np.full(x.shape[1], bool(treated))
        values = problem.time_grid()

        def curves(law: KaplanMeier) -> Floats:
            risk, clocks = np.exp(law.theta[: len(x)] @ x), []
            for start, reached, rate in (self._clock(law.theta, d) for d in (0, 1)):
                i = np.searchsorted(start, values, "right") - 1
                clocks.append(reached[i] + rate[i] * (values - start[i]))
            survival: Any
            if newdata is not None:
                survival = law.survival(risk[:, None] * np.array(clocks)[own.astype(int)])
            else:
                shares = law.weights / law.weights.sum()
                arms = (_nodes(risk[own == d], shares[own == d]) for d in (0, 1))
                survival = sum(
                    share[None] @ law.survival(np.outer(nodes, clock))
                    for (nodes, share), clock in zip(arms, clocks, strict=True)
                )
                survival = survival / survival[:, :1]  # exactly one at the start
            if kind == "survival":
                return survival
            ending = -np.diff(survival, append=0)
            return ending if kind == "true" else (ending / survival)[:, :-1]

        found = self._with_intervals(curves, level)
        table = pd.DataFrame(found.reshape(3, -1).T, columns=["estimate", "lower", "upper"])
        table.insert(0, "value", np.tile(values[: found.shape[2]], found.shape[1]))
        if newdata is not None:
            table.insert(0, "row", frame.index.to_flat_index().repeat(found.shape[2]))
        return table

    def quantile_effects(
        self, newdata: Data | None, survival: Floats, level: float
    ) -> pd.DataFrame:
        records = self.problem.records
        rows: Any = ["mean covariates"]
        x: Floats = np.zeros((self.problem.space.n_slopes, 1))
        if newdata is not None:
            frame, x = self._new_rows(newdata)
            rows = frame.index.to_flat_index()

        def effects(law: KaplanMeier) -> Floats:
            at = x
            if newdata is None:  # the mean covariates vary with the sample
                moved = (
                    law.weights / law.weights.sum()
                    - records.sample_design.row_weights / records.sample_design.nobs
                )
                at = records.first_covariates @ moved[:, None]
            u = np.outer(np.exp(-law.theta[: len(x)] @ at), law.quantile(survival))
            times, rates = [], []
            for start, reached, rate in (self._clock(law.theta, d) for d in (0, 1)):
                i = np.maximum(np.searchsorted(reached, u) - 1, 0)
                times.append(start[i] + (u - reached[i]) / rate[i])
                rates.append(np.where(np.isnan(u), np.nan, rate[i]))
            return np.array([*times, rates[0] / rates[1]]).reshape(3, -1)

        found = self._with_intervals(effects, level)
        names = ["untreated", "treated", "effect", "lower", "upper"]
        index = pd.MultiIndex.from_product([rows, survival], names=["row", "survival"])
        return pd.DataFrame(np.vstack([found[0], found[1:, 2]]).T, index, names)


def _nodes(risk: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Risks and weights. A large sample is stood in for by evenly spaced quantiles."""
    if len(risk) <= _NODES:
        return risk, weights
    shares = (np.arange(_NODES) + 0.5) / _NODES
    return quantiles(risk, weights, shares), np.full(_NODES, weights.sum() / _NODES)
