"""Predictions of the true value, shared by the results of every windowed model."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Final

import numpy as np
import pandas as pd

from heapbayes.core.replicates import one_blas_thread
from heapbayes.errors import warn
from heapbayes.families.shared.problem import WindowedProblem, WindowedRecords
from heapbayes.io.readers import Data
from heapbayes.likelihood.averaging import Sample, Subsample, sampling_errors
from heapbayes.likelihood.structure import Structure
from heapbayes.report.estimates import source_of, with_draws
from heapbayes.results.inference import Inference, stacked
from heapbayes.results.interval import Scale
from heapbayes.validate.options import choice
from heapbayes.validate.types import Floats, Ints, Quantity

KINDS = ("true", "reported", "survival", "hazard")
_VALUES_AT_ONCE = 4000


def curve(structure: Structure, kind: str, mass: Floats) -> Floats:
    """One of the KINDS from probabilities by value, with a column for each person."""
    top = structure.periods
    at_least = np.cumsum(mass[::-1], axis=0)[::-1]
    # Past an undefined period the sum from above is unknown, but the one from below is not.
    from_below = 1 - np.cumsum(np.vstack([np.zeros_like(mass[:1]), mass[:-1]]), axis=0)
    at_least = np.where(np.isnan(at_least), from_below, at_least)
    at_least[0] = 1
    if kind == "survival":
        return np.clip(at_least[: top + 1], 0, 1)
    if kind == "hazard":
        return np.clip(mass[:top] / at_least[:top], 0, 1)
    return np.clip(np.vstack([mass[:top], at_least[top]]), 0, 1)


class Predictions[P: WindowedProblem[WindowedRecords]](ABC):
    """The curves of one result. A family says how its people make them up."""

    def __init__(self, inference: Inference[P]) -> None:
        self.inference: Final = inference
        self.problem: Final = inference.problem
        self.structure = self.problem.structure

    def values_of(self, kind: str) -> Ints:
        return self.structure.values.shown[: self.structure.periods + (kind != "hazard")]

    def new_columns(self, kind: str = "true") -> list[str]:
        return self.problem.formula.columns

    @abstractmethod
    def people(self) -> list[tuple[Floats, Floats]]:
        """For each group of `rows`, the covariates of its people and their shares of everyone."""

    @abstractmethod
    def rows(self) -> tuple[Floats, Ints]:
        """The covariates of each row of the data, and its group."""

    @abstractmethod
    def curve_of(self, kind: str, theta: Floats, sample: Sample) -> Floats:
        """A curve for a mix of people."""

    def averaged(
        self,
        summary: Callable[[Floats, Sample], Floats],
        level: float,
        scale: Scale = "linear",
        of_reports: bool = False,
    ) -> pd.DataFrame:
        """A summary of the whole sample, as an estimate of that of its population."""
        sample, (x, group), structure = self.people(), self.rows(), self.structure
        if not of_reports:  # the rounding's covariates play no part
            rows = structure.outcome.rows
            sample, x = [(own[:rows], w) for own, w in sample], x[:rows]

        def quantity(theta: Floats) -> Floats:
            return summary(
                theta, [Subsample.of(structure, theta, own, shares) for own, shares in sample]
            )

        centre, sample_design = self.inference.estimate.centre, self.problem.records.sample_design
        terms, shift = [(structure.index(centre, x), 1.0)], structure.shift(centre, x)
        with np.errstate(all="ignore"), one_blas_thread():
            errors = sampling_errors(sample_design, group, terms, partial(summary, centre), shift)
        return self.inference.derived(quantity, level, scale, errors)

    @abstractmethod
    def for_rows(self, frame: pd.DataFrame, x: Floats, kind: str) -> Quantity:
        """The curves of new rows, one after another."""

    def of_rows(self, frame: pd.DataFrame, x: Floats, kind: str, level: float) -> pd.DataFrame:
        return self.inference.derived(self.for_rows(frame, x, kind), level, "logit")

    def predict(
        self, newdata: Data | None = None, kind: str = "true", level: float = 0.95
    ) -> pd.DataFrame:
        choice("kind", kind, KINDS)
        shown, values = ["estimate", "lower", "upper"], self.values_of(kind)
        if newdata is None:

            def compute() -> pd.DataFrame:
                found = self.averaged(
                    partial(self.curve_of, kind), level, "logit", kind == "reported"
                )
                return with_draws(found.assign(value=values)[["value", *shown]], source_of(found))

            return self.inference.remember(f"predict {kind} {level}", compute)

        names = self.new_columns(kind)
        frame = self.problem.new_rows(newdata, names)
        x = self.problem.scaled(frame, kind == "reported")
        pieces = min(1 + len(frame) * len(values) // _VALUES_AT_ONCE, len(frame))
        parts = [
            self.of_rows(frame.iloc[rows], x[:, rows], kind, level)
            for rows in np.array_split(np.arange(len(frame)), pieces)
        ]
        found = pd.concat(parts, ignore_index=True)
        found["row"] = frame.index.to_flat_index().repeat(len(values))
        found["value"] = np.tile(values, len(frame))
        return with_draws(
            found[["row", "value", *shown]].join(found.filter(["new_group"])), stacked(parts)
        )

    def warn_of_imputation(self) -> None:
        known = ", ".join(map(str, self.new_columns()))
        warn(
            f"These imputations know {f'only of {known}' if known else 'of no covariate'}. An "
            "analysis of them may use only the model's covariates: the effect of any other "
            "variable shrinks towards zero, and its interval misses. Put every variable of the "
            "analysis in the model's formula first."
        )

    def baselines(self) -> pd.DataFrame:
        return self.inference.remember("baseline", self._find_baselines)

    def _find_baselines(self) -> pd.DataFrame:
        structure = self.structure

        def by_period(theta: Floats) -> Floats:
            values = [
                structure.baseline.values(np, theta[arm.baseline]) for arm in structure.by_group
            ]
            return np.array(values)[:, : structure.periods].ravel()

        return self.inference.derived(by_period, 0.95, "log").assign(
            value=np.tile(self.values_of("hazard"), structure.n_groups),
            arm=np.arange(structure.n_groups).repeat(structure.periods),
        )

    @property
    def baseline_label(self) -> str:
        return "Baseline at the mean covariates" if self.structure.n_slopes else "Baseline"
