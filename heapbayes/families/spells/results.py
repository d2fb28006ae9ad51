"""The fit and the posterior of HeapedSpells."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from heapbayes.core.protocol import Restriction
from heapbayes.core.replicates import Loop, generator
from heapbayes.core.types import Floats, Ints, Quantity, Seed
from heapbayes.data.options import choice, known_keywords, whole_number
from heapbayes.families.spells.reports import (
    count_months,
    expected_months,
    mass_by_group,
    month_index,
    people_by_last_month,
    reported_durations,
)
from heapbayes.families.windowed.averaging import Crowd, Mix
from heapbayes.families.windowed.evidence import RoundingPosterior
from heapbayes.families.windowed.mass import average_mass, defined, true_mass
from heapbayes.families.windowed.predictions import Predictions, curve
from heapbayes.families.windowed.sinking import sunk_notes
from heapbayes.heaping.dates import DATES
from heapbayes.mle.fit import Fit
from heapbayes.mle.hypothesis import LEVELS, HypothesisTest, critical_values
from heapbayes.report import plots
from heapbayes.report.tables import Table
from heapbayes.results.base import Picture
from heapbayes.results.checks import PredictiveCheck

if TYPE_CHECKING:
    from heapbayes.families.spells.model import HeapedSpells


class SpellQuantities(Predictions):
    """Predictions are of durations in months. "reported" is among spells that are seen to end."""

    _model: "HeapedSpells"

    def _rounding(self) -> Ints:
        return self._structure.arms[0].kernel[: self._model._calendar.runs[1].stop]

    def _values_of(self, kind: str) -> Ints:
        if kind != "reported":
            return super()._values_of(kind)
        begin, end = self._model._calendar.moves
        shortest = (
            np.minimum.accumulate(end.min(axis=1)[::-1])[::-1] - begin.max(axis=1)
        ).min() + 1
        return np.arange(shortest, self._structure.censor)

    def _reported(self, z: Floats, mass: Floats, last_seen: Ints) -> Floats:
        rounding, values = z[self._structure.arms[0].kernel], self._values_of("reported")
        found = reported_durations(self._model._calendar, rounding, mass, last_seen, values)
        return found / found.sum()

    @cached_property
    def _last_months(self) -> tuple[list[Floats], Ints]:
        return people_by_last_month(self._model._checked.simulator)

    def _people(self) -> list[tuple[Floats, Floats]]:
        return [(x, np.full(x.shape[1], 1 / self.nobs)) for x in self._last_months[0]]

    def _rows(self) -> tuple[Floats, Ints]:
        people = self._model._checked.simulator
        return people.x, np.searchsorted(self._last_months[1], people.last_seen)

    def _curve_of(self, kind: str, z: Floats, mix: Mix) -> Floats:
        structure = self._structure
        if kind == "reported":
            return self._reported(
                z, mass_by_group(structure, defined(z), mix), self._last_months[1]
            )
        index, shares = map(np.concatenate, zip(*((c.index, c.shares) for c in mix), strict=True))
        return curve(structure, kind, average_mass(structure, z, 0, index, shares))[:, 0]

    def _for_rows(self, frame: pd.DataFrame, x: Floats, kind: str) -> Quantity:
        structure = self._structure
        whole_window = np.array([structure.periods - 1])

        def curves(z: Floats) -> Floats:
            if kind != "reported":
                return curve(structure, kind, true_mass(structure, z, 0, z[: len(x)] @ x)).T.ravel()
            mass = true_mass(structure, defined(z), 0, z[: len(x)] @ x)
            return np.concatenate([self._reported(z, m[:, None], whole_window) for m in mass.T])

        return curves

    def impute(self, m: int = 20, seed: Seed = None) -> pd.DataFrame:
        """`m` draws of each spell's true dates, as `["begin"]`, `["end"]` and `["duration"]`.

        Each of those has one column an imputation. A censored spell keeps its last month, so its
        duration is the time that it had run by then. An analysis of the draws may use only the
        model's own covariates, and a warning says so.
        """
        rng, records, window = generator(seed), self._model._checked, self._model._window
        draws = [records.impute(z, rng) for z in self._plausible(whole_number("m", m, 1), rng)]
        self._warn_of_imputation()
        parts = {("begin", i): window.values(begin) for i, (begin, _) in enumerate(draws)}
        parts |= {("end", i): window.values(end) for i, (_, end) in enumerate(draws)}
        parts |= {("duration", i): end - begin + 1 for i, (begin, end) in enumerate(draws)}
        return pd.DataFrame(parts, records.frame.index).rename_axis(columns=["date", "imputation"])

    def _staying(self, z: Floats) -> Floats:
        rounding, calendar = z[self._structure.arms[0].kernel], self._model._calendar
        return np.array([calendar.choices(np, rounding, DATES.index(d))[2] for d in self._rounded])

    @property
    def _rounded(self) -> list[str]:
        return [
            date for date, heaps in zip(DATES, self._model._calendar.heaps, strict=True) if heaps
        ]

    def staying_probabilities(self, level: float = 0.95) -> Table:
        """The chance that a date off a heaping month is reported as it is: PGZ's r_b and r_e."""
        self._model._require_heaping("staying_probabilities()")
        frame = self._remember(
            f"staying {level}", lambda: self._derived(self._staying, level, "logit")
        )
        frame.index = pd.Index([f"{date}_stay" for date in self._rounded], name="parameter")
        return Table._of(frame, f"Chances that a date stays, with {level * 100:g}% intervals")

    def _facts(self, level: float) -> list[str]:
        chances = zip(self._rounded, self._staying(self._centre), strict=True)
        stays = ", ".join(f"{date} {chance:.3f}" for date, chance in chances)
        return [*super()._facts(level), *[f"Chance that a date stays: {stays}"] * bool(stays)]

    def _months(self) -> pd.DataFrame:
        def compute() -> pd.DataFrame:
            records, calendar = self._model._checked, self._model._calendar
            z = self._model._space.internal(self._estimates())
            mix = [Crowd.of(self._structure, z, x, w * self.nobs) for x, w in self._people()]
            mass, last_seen = mass_by_group(self._structure, defined(z), mix), self._last_months[1]
            expected = expected_months(calendar, z[self._structure.arms[0].kernel], mass, last_seen)
            observed = count_months(records.spells, calendar.months)
            index = month_index(self._model._window)
            return pd.DataFrame({"observed": observed, "expected": expected}, index)

        return self._remember("months", compute)

    def _keep_tables(self) -> None:
        super()._keep_tables()
        self._months()
        if self._rounded:
            self.staying_probabilities()
        self._remember("baseline", self._baselines)

    def _pictures(self) -> dict[str, Picture]:
        def baseline(**options: Any) -> Any:
            curves = {"Baseline": self._remember("baseline", self._baselines)}
            return plots.baselines(curves, "Months", self._baseline_label, (), **options)

        return {
            "frequencies": Picture(
                "Reported begin and end months against the fitted numbers; censored ends left out.",
                lambda **options: plots.replicated_dates(self._months(), **options),
            ),
            "baseline": Picture("The baseline by duration, with a 95% band.", baseline),
        } | super()._pictures()


class SpellsFit(SpellQuantities, Fit):
    """The result of `HeapedSpells.fit`."""

    _path: tuple[float, ...] = ()
    _exact: float | None = None
    _given: "HeapedSpells"

    @property
    def model(self) -> Any:
        """The model that gave this result."""
        return self._given

    @property
    def em_path(self) -> pd.Series:
        """After `method="em"`, the objective at each step; otherwise empty."""
        return pd.Series(self._path, dtype=float, name="objective").rename_axis("step")

    @property
    def loglike(self) -> float:
        """The exact log-likelihood at the estimate, which Breslow's ties do not maximise."""
        return self._value if self._exact is None else self._exact

    def _state(self, with_records: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        metadata, arrays = super()._state(with_records)
        return metadata | {"em_path": self._path, "exact_loglike": self._exact}, arrays

    @classmethod
    def _restore(cls, model: Any, metadata: dict[str, Any], *stored: Any) -> "SpellsFit":
        exact = metadata.get("exact_loglike")
        fit = super()._restore(model if exact is None else model._with_breslow(), metadata, *stored)
        fit._set(_path=tuple(metadata.get("em_path", ())), _exact=exact, _given=model)
        return fit

    def _examine(self) -> list[str]:
        return sunk_notes(self._structure, self._z, self._regular)

    def _heading(self) -> str:
        if self._exact is not None:
            return "Cox regression with Breslow's ties, by EM"
        return "maximum likelihood" + ", by EM" * bool(self._path)

    @known_keywords
    def test_heaping(
        self,
        method: str = "parametric",
        reps: int = 999,
        seed: Seed = None,
        n_jobs: int = 1,
        *,
        m: int | None = None,
        progress: bool = True,
    ) -> HypothesisTest:
        """Is any date rounded? By "parametric" bootstrap, "chibar", "moon" or "moon-paper".

        A spell that is reported to end before it begins settles the question with no resampling.
        """
        self._model._require_heaping("test_heaping()")
        methods = ("parametric", "chibar", "moon", "moon-paper")
        words = "there is no heaping; every date is true", "some dates are rounded"
        restriction = Restriction(dict.fromkeys(self._rounding().tolist(), 0.0))
        loop = Loop.checked(reps, seed, n_jobs, progress)
        if proof := self._model._proof_of_heaping():
            choice("method", method, methods)
            bounds = critical_values(chdtri(restriction.size, LEVELS))
            notes = proof, "The critical values are those of chi-square, which are upper limits."
            return HypothesisTest(
                *words, np.inf, 0.0, bounds, "exact", "Likelihood-ratio test", notes
            )
        return self._ratio_test(restriction, *words, methods).run(method, m, loop)


class SpellsPosterior(SpellQuantities, RoundingPosterior):
    """The result of `HeapedSpells.sample`."""

    _model: "HeapedSpells"

    @known_keywords
    def check(
        self, draws: int = 1000, seed: Seed = None, *, level: float = 0.95, progress: bool = True
    ) -> PredictiveCheck:
        """Replicated against observed begin and end months, and the excess at each heap."""
        rng = generator(seed)
        z = self._plausible(whole_number("draws", draws, 2), rng)
        return self._model._check("Posterior", z, rng, level, progress)

    def _chances(self, z: Floats) -> pd.DataFrame:
        rounding = self._rounding()
        return pd.DataFrame(z[:, rounding], columns=np.array(self._model._space.labels)[rounding])
