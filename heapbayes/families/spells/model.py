"""HeapedSpells: a proportional hazard for spells whose dates, not durations, were rounded."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import Any, Self

import numpy as np
import pandas as pd

from heapbayes.bayes.plan import Observed
from heapbayes.core.priors import Prior, read_priors
from heapbayes.core.replicates import generator, one_blas_thread
from heapbayes.core.types import Floats, Seed
from heapbayes.data import columns
from heapbayes.data.covariates import Covariates
from heapbayes.data.formula import Formula
from heapbayes.data.months import Window
from heapbayes.data.options import choice, known_keywords, whole_number
from heapbayes.data.readers import Data, as_frame
from heapbayes.data.scaling import standardise
from heapbayes.errors import SpecificationError
from heapbayes.families.baseline import Baseline, Periods, flat_ranges, make_baseline
from heapbayes.families.model import Params, arguments_of
from heapbayes.families.spells.em import expectation_maximisation
from heapbayes.families.spells.graph import ObservedSpells
from heapbayes.families.spells.reading import complete_spells, read_spells
from heapbayes.families.spells.records import People, SpellRecords
from heapbayes.families.spells.reports import count_months, month_index
from heapbayes.families.spells.results import SpellsFit, SpellsPosterior
from heapbayes.families.spells.uniformity import uniformity_warning
from heapbayes.families.windowed.laws import Gamma
from heapbayes.families.windowed.likelihood import BreslowLikelihood
from heapbayes.families.windowed.model import WindowedModel
from heapbayes.families.windowed.structure import Predictor, Structure
from heapbayes.heaping.dates import DATES, Calendar, Spells, date_windows
from heapbayes.report import plots
from heapbayes.results.checks import PredictiveCheck, Request, compare_replicates, excess_at

_MAX_TREND = 8


class HeapedSpells(WindowedModel[SpellRecords, SpellsFit, SpellsPosterior]):
    """Spells whose begin and end months may be rounded (Petoussis, Gill and Zeelenberg 1995).

    A date off a heaping month moves to the previous one (`back`), to the next (`forward`), or
    stays. The duration is end − begin + 1, with P(duration > d | x) = exp(−H(d) e^{xβ}). The
    likelihood sums over all true pairs of months that could give the report.

    Args:
        formula: the covariates, such as "~ age + sex".
        data: a pandas, polars or Arrow table, or the path of a file that `read_table` reads.
        begin, end: columns of months, as whole numbers, dates, or text such as "1985-04". For a
            censored spell, `end` is its last month, which is not rounded and may be left blank.
        window: the panel's first and last month. True begins are uniform over it.
        event: a 0/1 column; 0 marks a spell that was still running.
        last_seen: a column of months, where people leave the panel before the window ends.
        begin_heaps, end_heaps: the heaping months. With dates, "Apr" means every April.
        begin_trend: the degree of a polynomial trend in the log chance of beginning; 0 for none.
        flat: inclusive ranges of durations that share one baseline value.
        baseline: "free", or `Smooth`.
        cluster: a column that ties spells together, such as the person.
        missing: "raise", or "drop" to leave out incomplete rows and say how many.
        priors: as for `HeapedHazard`; "begin" and "end" take a Dirichlet on (back, forward, stay).
    """

    _fit_class = SpellsFit
    _posterior_class = SpellsPosterior
    _heaping_arguments = "begin_heaps= or end_heaps="

    @known_keywords
    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        begin: str,
        end: str,
        window: Sequence[Any],
        event: str | None = None,
        last_seen: str | None = None,
        begin_heaps: Sequence[Any] = (),
        end_heaps: Sequence[Any] = (),
        begin_trend: int = 0,
        flat: Sequence[Sequence[int]] = (),
        baseline: str | Baseline = "free",
        cluster: str | None = None,
        missing: str = "raise",
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        self._configure(**arguments_of(locals()))
        names = [name for name in (begin, end, event, last_seen, cluster) if name is not None]
        names += self._formula.variables
        frame = columns.select(as_frame(data, names), names)
        frame, warnings = complete_spells(frame, self._options, missing)
        with one_blas_thread():
            self._covariates, x = Covariates.learn(self._formula, frame)
            self._shape(*standardise(x, self._covariates.names, np.ones(len(frame))))
            self._attach(frame, x)
        self.nobs, self._crude = len(frame), self._checked.likelihood.support.crude_hazard
        if not self._calendar.trend:
            warnings += uniformity_warning(self._calendar, self._checked.spells)
        self._finish(warnings)

    def _configure(self, formula: str, priors: Mapping[str, Prior] | None, **options: Any) -> None:
        self._formula, self._priors = Formula(formula), read_priors(priors)
        if self._formula.outcome is not None:
            raise SpecificationError(
                'The dates are the outcome, so the formula has no left side: write "~ age + sex".'
            )
        self._window = window = Window.between(options["window"])
        begins, ends = (window.heaps(f"{date}_heaps", options[f"{date}_heaps"]) for date in DATES)
        trend = whole_number("begin_trend", options["begin_trend"])
        if trend > min(_MAX_TREND, window.size // 3):
            raise SpecificationError(
                f"begin_trend={trend} is too high a degree for {window.size} months. Try 1 to 3."
            )
        self._calendar = Calendar(window.size, (begins, ends), trend)
        for date, moves, heaps in zip(DATES, self._calendar.moves, (begins, ends), strict=True):
            if heaps and not (moves[:, :2] != moves[:, 2:]).any(axis=0).all():
                raise SpecificationError(
                    f"With these {date}_heaps no month can be rounded both back and forward, so "
                    "one of the chances is not identified. Check the heaping months."
                )
        self._options = options | {
            "window": [window.label(0), window.label(window.size - 1)],
            "begin_heaps": [window.label(month) for month in begins],
            "end_heaps": [window.label(month) for month in ends],
            "flat": flat_ranges(options["flat"]),
        }

    def _shape(self, mean: Floats, spread: Floats) -> None:
        months, options = self._calendar.months, self._options
        # The windows depend on the reports; these, of one spell, serve where there are none.
        whole = Spells(
            np.array([0]), np.array([months - 1]), np.array([False]), np.array([months - 1])
        )
        self._structure = Structure(
            law=Gamma(0.0),
            baseline=make_baseline(
                options["baseline"],
                options["flat"],
                Periods(1, months + 1, months),
                "widen window=",
            ),
            windows=date_windows(self._calendar, whole),
            start=1,
            n_arms=1,
            outcome=Predictor("beta", self._covariates.names, mean, spread),
        )

    def _attach(self, frame: pd.DataFrame, x: Floats) -> None:
        spells = read_spells(frame, self._options, self._window, self._calendar)
        cluster = None
        if self._options["cluster"] is not None:
            cluster = columns.clusters(frame[self._options["cluster"]])
        people = People(self._structure, self._calendar, x, spells.last_seen)
        self._records = SpellRecords(frame, spells, people, cluster)

    def describe(self) -> list[str]:
        options = self._options
        heaps = (", ".join(map(str, options[f"{date}_heaps"])) or "none" for date in DATES)
        trend = self._calendar.trend
        flat = ", ".join(f"{first}-{last}" for first, last in options["flat"])
        return [
            self._formula.text,
            f"Spells from {options['begin']} to {options['end']}; N = {self.nobs:,}",
            "Heaping months of begins: {}; of ends: {}".format(*heaps),
            f"Begins: {f'trend of degree {trend}' if trend else 'uniform'} over {self._window}",
            f"Baseline: {f'flat on {flat}' if flat else options['baseline']}",
        ]

    def loglike(self, params: Params) -> float:
        """The exact log-likelihood at values given by label."""
        return self._checked.likelihood.value(self._read(params))

    def _read(self, params: Params) -> Floats:
        z = self._space.read(params)
        for date in DATES:
            if z[self._space.mask(f"{date}_back", f"{date}_forward")].sum() > 1:
                raise SpecificationError(f"{date}_back and {date}_forward must sum to at most 1.")
        return z

    def _with_breslow(self) -> Self:
        """For a fit's own use: its profiles and refits follow the objective that it maximised."""
        other = copy.copy(self)
        other._records = self._records and self._records.of_kind(BreslowLikelihood)
        return other

    @known_keywords
    def fit(self, method: str = "direct", ties: str = "exact") -> SpellsFit:
        """Maximum likelihood, by Newton's method ("direct") or by the paper's algorithm ("em").

        With `ties="breslow"`, EM's M-step is Cox regression with Breslow's baseline, as in the
        paper; that shrinks the slopes when monthly hazards are large. EM only creeps towards a
        bound, so Newton's method takes its last steps. Errors come from the observed information.
        """
        choice("method", method, ["direct", "em"])
        breslow = choice("ties", ties, ["exact", "breslow"]) == "breslow"
        model = self._with_breslow() if breslow else self
        if method == "direct" and not breslow:
            return SpellsFit._maximise(model)
        with one_blas_thread():
            z, path = expectation_maximisation(model._checked)
        fit = SpellsFit._maximise(model, model._checked.likelihood.feasible(z))
        exact = self._checked.likelihood.value(fit._z) if breslow else None
        fit._set(_path=tuple(path), _exact=exact, _given=self)
        return fit

    @property
    def _is_heaped(self) -> bool:
        return any(self._calendar.heaps)

    def _proof_of_heaping(self) -> str | None:
        spells = self._checked.spells
        impossible = (spells.begin > spells.end) | (spells.end > spells.last_seen)
        if count := int(impossible.sum()):
            return f"{columns.plural(count, 'report')} could not arise without rounding."
        return None

    def without_heaping(self) -> Self:
        """The same model and data, taking every date as true."""
        state = self._state()
        priors = {name: prior for name, prior in self._priors.items() if name not in DATES}
        arguments = state["arguments"] | {"begin_heaps": (), "end_heaps": (), "priors": priors}
        return self._restore(arguments, state["learnt"], self._checked.frame)

    def _same_reports(self, other: object) -> bool:
        """Whether another model gives probabilities to the very same observations."""
        if not isinstance(other, HeapedSpells) or self._window != other._window:
            return False
        mine, theirs = (
            (*astuple(m._checked.spells), m._checked.units.cluster) for m in (self, other)
        )
        return all(
            np.array_equal(np.asarray(a), np.asarray(b)) for a, b in zip(mine, theirs, strict=True)
        )

    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """A table like the data, with new dates for the same people, followed for as long."""
        spells, options = (
            self._checked.simulator.draw(self._read(params), generator(seed)),
            self._options,
        )
        return self._checked.frame.assign(
            **{
                options["begin"]: self._window.values(spells.begin),
                options["end"]: self._window.values(spells.end),
                options["event"] or "ended": spells.ended.astype(int),
            }
        )

    def _check(
        self, kind: str, z: Floats, rng: np.random.Generator, level: float, progress: bool
    ) -> PredictiveCheck:
        records, months, index = self._checked, self._calendar.months, month_index(self._window)
        parts = {
            date: excess_at(pd.RangeIndex(months), heaps).rename(columns=self._window.label)
            for date, heaps in zip(DATES, self._calendar.heaps, strict=True)
        }
        blocks = {date: pd.concat({date: part}) for date, part in parts.items()}
        excess = pd.concat(blocks, axis=1, names=["date"]).fillna(0).set_axis(index)
        return compare_replicates(
            pd.Series(count_months(records.spells, months), index),
            lambda point: count_months(records.simulator.draw(point, rng), months),
            z,
            excess,
            lambda table, ax: plots.replicated_dates(table, ax=ax),
            Request(kind, level, progress, records.units.cluster is not None),
            ["Censored ends are left out."],
        )

    def _observed(self) -> Observed:
        return ObservedSpells(self._checked)
