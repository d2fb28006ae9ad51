"""Predictions of the true value, shared by the results of every windowed model."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.core.replicates import one_blas_thread
from heapbayes.core.types import Floats, Ints, Quantity
from heapbayes.data import columns
from heapbayes.data.options import choice, known_keywords
from heapbayes.data.readers import Data, as_frame
from heapbayes.errors import warn
from heapbayes.families.windowed.averaging import Crowd, Mix, sampling_errors
from heapbayes.families.windowed.structure import Structure
from heapbayes.report.tables import Table
from heapbayes.results.base import Result, Scale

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


class Predictions(Result):
    _model: Any
    _plausible: Any
    """From the engine: `count` vectors z that reflect the uncertainty, given a seed."""

    @property
    def _structure(self) -> Structure:
        return self._model._structure

    def _values_of(self, kind: str) -> Ints:
        return np.arange(self._structure.start, self._structure.censor + (kind != "hazard"))

    def _new_columns(self, kind: str = "true") -> list[str]:
        return self._model._formula.variables

    @abstractmethod
    def _people(self) -> list[tuple[Floats, Floats]]:
        """For each group of `_rows`, the covariates of its people and their shares of everyone."""

    @abstractmethod
    def _rows(self) -> tuple[Floats, Ints]:
        """The covariates of each row of the data, and its group."""

    @abstractmethod
    def _curve_of(self, kind: str, z: Floats, mix: Mix) -> Floats:
        """A curve for a mix of people."""

    def _averaged(
        self,
        summary: Callable[[Floats, Mix], Floats],
        level: float,
        scale: Scale = "linear",
        of_reports: bool = False,
    ) -> pd.DataFrame:
        """A summary of the whole sample, as an estimate of that of its population."""
        sample, (x, group), structure = self._people(), self._rows(), self._structure
        if not of_reports:  # the rounding's covariates play no part
            sample, x = (
                [(own[: structure.n_slopes], w) for own, w in sample],
                x[: structure.n_slopes],
            )

        def quantity(z: Floats) -> Floats:
            return summary(z, [Crowd.of(structure, z, own, shares) for own, shares in sample])

        centre, units = self._centre, self._model._checked.units
        terms, shift = [(structure.index(centre, x), 1.0)], structure.shift(centre, x)
        with np.errstate(all="ignore"), one_blas_thread():
            errors = sampling_errors(units, group, terms, partial(summary, centre), shift)
        return self._derived(quantity, level, scale, errors)

    @abstractmethod
    def _for_rows(self, frame: pd.DataFrame, x: Floats, kind: str) -> Quantity:
        """The curves of new rows, one after another."""

    @known_keywords
    def predict(
        self, newdata: Data | None = None, kind: str = "true", *, level: float = 0.95
    ) -> pd.DataFrame:
        """Probabilities by value, with intervals: over the sample, or for each row of `newdata`.

        "true" and "reported" are distributions, whose last value stands for that much or more.
        "survival" is P(true ≥ value), and "hazard" is P(true = value | true ≥ value).
        Intervals over the sample are for its population: they allow for which people were drawn.
        """
        choice("kind", kind, KINDS)
        shown, values = ["estimate", "lower", "upper"], self._values_of(kind)
        if newdata is None:

            def compute() -> pd.DataFrame:
                found = self._averaged(
                    partial(self._curve_of, kind), level, "logit", kind == "reported"
                )
                return found.assign(value=values)[["value", *shown]]

            return self._remember(f"predict {kind} {level}", compute)

        names = self._new_columns(kind)
        frame = columns.new_rows(as_frame(newdata, names), names)
        x = self._model._scaled(frame, kind == "reported")
        pieces = min(1 + len(frame) * len(values) // _VALUES_AT_ONCE, len(frame))
        parts = [
            self._derived(self._for_rows(frame.iloc[rows], x[:, rows], kind), level, "logit")
            for rows in np.array_split(np.arange(len(frame)), pieces)
        ]
        found = pd.concat(parts, ignore_index=True)
        found["row"] = frame.index.to_flat_index().repeat(len(values))
        found["value"] = np.tile(values, len(frame))
        return found[["row", "value", *shown]]

    def _warn_of_imputation(self) -> None:
        known = ", ".join(map(str, self._new_columns()))
        warn(
            f"These imputations know {f'only of {known}' if known else 'of no covariate'}. An "
            "analysis of them may use only the model's covariates: the effect of any other "
            "variable shrinks towards zero, and its interval misses. Put every variable of the "
            "analysis in the model's formula first."
        )

    def _baselines(self) -> pd.DataFrame:
        structure = self._structure

        def by_period(z: Floats) -> Floats:
            values = [structure.baseline.values(np, z[arm.baseline]) for arm in structure.arms]
            return np.array(values)[:, : structure.periods].ravel()

        return self._derived(by_period, 0.95, "log").assign(
            value=np.tile(self._values_of("hazard"), structure.n_arms),
            arm=np.arange(structure.n_arms).repeat(structure.periods),
        )

    @property
    def _baseline_label(self) -> str:
        return "Baseline at the mean covariates" if self._structure.n_slopes else "Baseline"

    def _keep_tables(self) -> None:
        super()._keep_tables()
        for kind in KINDS:
            self.predict(kind=kind)

    def _report_tables(self) -> dict[str, Table]:
        table = Table._of(self.predict(), "The true distribution")
        return super()._report_tables() | {"true_distribution": table}
