"""HeapedSpells inside: its specification, its structure, and the likelihood of its records."""

import copy
from collections.abc import Sequence
from dataclasses import astuple
from typing import Any, Self

import numpy as np
import pandas as pd

from heapbayes.coding.codes import describe_recode
from heapbayes.coding.months import Window
from heapbayes.core.protocol import Observed
from heapbayes.core.replicates import one_blas_thread
from heapbayes.errors import SpecificationError
from heapbayes.families.model import Params
from heapbayes.families.shared.problem import WindowedProblem
from heapbayes.families.spells.graph import ObservedSpells, ReportedDurations
from heapbayes.families.spells.reading import complete_spells, read_spells
from heapbayes.families.spells.records import SpellPopulation, SpellRecords
from heapbayes.families.spells.reports import count_months, month_index
from heapbayes.families.spells.specification import SpellsSpecification
from heapbayes.families.spells.uniformity import uniformity_warning
from heapbayes.formula.covariates import Covariates
from heapbayes.formula.scaling import standardise
from heapbayes.io.readers import Data, as_frame
from heapbayes.likelihood.links import Gamma
from heapbayes.likelihood.predictor import Predictor
from heapbayes.likelihood.structure import Structure
from heapbayes.parts.baseline import flat_ranges, make_baseline
from heapbayes.parts.dates import DATES, Calendar, Spells, date_windows
from heapbayes.parts.hazards import Periods
from heapbayes.parts.values import Range
from heapbayes.report import plots
from heapbayes.results.checks import PredictiveCheck, Request, compare_replicates, excess_at
from heapbayes.validate import columns
from heapbayes.validate.types import Floats, Ints


def _listed(months: Sequence[Any]) -> str:
    if not months:
        return "none"
    return ", ".join(str(month) for month in months)


class SpellsProblem(WindowedProblem[SpellRecords]):
    """Spells with rounded dates, as the engines and the results see them."""

    specification: SpellsSpecification
    heaping_arguments = "begin_heaps= or end_heaps="

    @property
    def window(self) -> Window:
        return self.specification.parsed_window

    @property
    def calendar(self) -> Calendar:
        return self.specification.calendar

    def read_data(self, data: Data, missing: str) -> list[str]:
        names = self.specification.columns
        whole = columns.select(as_frame(data, names), names)
        self.out_of_domain, warnings = complete_spells(whole, self.specification, missing)
        frame = self.out_of_domain.in_domain
        warnings += self.learn_design(whole, frame)
        sample_design = self.design.sample_design(frame, self.out_of_domain.empty_clusters)
        with one_blas_thread():
            self.covariates, x = Covariates.learn(self.formula, frame)
            mean, spread = standardise(x, self.covariates.names, sample_design.row_weights)
            self.structure = self._structure(mean, spread)
            self._attach(frame, x)
        self.nobs = len(frame)
        self.crude = self.records.likelihood.life_table.crude_hazard
        if not self.calendar.trend:
            warnings += uniformity_warning(self.calendar, self.records.spells, sample_design)
        return warnings

    def restore_state(self, fitted_state: dict[str, Any], frame: pd.DataFrame | None) -> None:
        mean = np.array(fitted_state["mean"], float)
        spread = np.array(fitted_state["spread"], float)
        self.structure = self._structure(mean, spread)
        self.crude = fitted_state["crude_hazard"]
        if frame is not None:
            self._attach(frame, self.scaled(frame))

    def _structure(self, mean: Floats, spread: Floats) -> Structure:
        """The model's parts, given the covariates' means and standard deviations."""
        months = self.calendar.months
        durations = Range(1, months + 1)
        without_frailty = Gamma(0.0)
        baseline = make_baseline(
            self.specification.baseline,
            flat_ranges(self.specification.flat),
            Periods(durations, months, without_frailty),
            "widen window=",
        )
        # The windows depend on the reports; those of one spell serve where there are none.
        spell_over_the_window = Spells(
            begin=np.array([0]),
            end=np.array([months - 1]),
            ended=np.array([False]),
            last_seen=np.array([months - 1]),
        )
        return Structure(
            link=without_frailty,
            baseline=baseline,
            windows=date_windows(self.calendar, spell_over_the_window),
            values=durations,
            outcome=Predictor("beta", self.covariates.names, mean, spread),
        )

    def _attach(self, frame: pd.DataFrame, x: Floats) -> None:
        spells = read_spells(frame, self.specification)
        sample_design = self.design.sample_design(frame, self.out_of_domain.empty_clusters)
        people = SpellPopulation(self.structure, self.calendar, x, spells.last_seen, sample_design)
        self._records = SpellRecords(frame, spells, people)

    def describe(self) -> list[str]:
        specification = self.specification
        begins = "uniform"
        if self.calendar.trend:
            begins = f"trend of degree {self.calendar.trend}"
        baseline = specification.baseline
        if specification.flat:
            ranges = ", ".join(f"{first}-{last}" for first, last in specification.flat)
            baseline = f"flat on {ranges}"
        lines = [
            self.formula.text,
            f"Spells from {specification.begin} to {specification.end}; N = {self.nobs:,}",
            f"Heaping months of begins: {_listed(specification.begin_heaps)}; "
            f"of ends: {_listed(specification.end_heaps)}",
            f"Begins: {begins} over {self.window}",
            f"Baseline: {baseline}",
            *describe_recode(specification.recode),
        ]
        design = "; ".join(self.design.names.in_words())
        if design:
            lines.append(f"Sampling {design}")
        return lines

    def read(self, params: Params) -> Floats:
        theta = self.space.read(params)
        for date in DATES:
            moving = theta[self.space.mask(f"{date}_back", f"{date}_forward")]
            if moving.sum() > 1:
                raise SpecificationError(f"{date}_back and {date}_forward must sum to at most 1.")
        return theta

    def with_breslow(self) -> Self:
        """A copy with Breslow's ties, so that a fit's profiles follow what it maximised."""
        other = copy.copy(self)
        if self.has_records:
            other._records = self.records.with_breslow_ties()  # noqa: SLF001
        return other

    @property
    def is_heaped(self) -> bool:
        return any(self.calendar.heaps)

    def proof_of_heaping(self) -> str | None:
        spells = self.records.spells
        is_impossible = (spells.begin > spells.end) | (spells.end > spells.last_seen)
        count = int(is_impossible.sum())
        if not count:
            return None
        return f"{columns.plural(count, 'report')} could not arise without rounding."

    def without_heaping(self) -> Self:
        fitted_state = self.state()["learnt"]
        return self.restore(self.specification.without_heaping(), fitted_state, self.table)

    def observations(self) -> list[Any]:
        return [
            *astuple(self.window),
            *astuple(self.records.spells),
            *self.records.sample_design.description,
        ]

    @property
    def rounded_dates(self) -> list[str]:
        """Those of "begin" and "end" that have heaping months."""
        return [date for date, heaps in zip(DATES, self.calendar.heaps, strict=True) if heaps]

    @property
    def rounding_places(self) -> Ints:
        """Where the probabilities of rounding lie in theta. The trend follows them."""
        _, of_ends, _ = self.calendar.runs
        return self.structure.by_group[0].kernel[: of_ends.stop]

    def date_parameters(self, theta: Floats) -> Floats:
        """The part of theta that the calendar reads: the rounding and the trend."""
        return theta[self.structure.by_group[0].kernel]

    def staying(self, theta: Floats) -> Floats:
        """For each rounded date, the probability that it is reported as it is."""
        parameters = self.date_parameters(theta)
        probabilities = []
        for date in self.rounded_dates:
            _, _, stay = self.calendar.choices(np, parameters, DATES.index(date))
            probabilities.append(stay)
        return np.array(probabilities)

    def facts_at(self, theta: Floats) -> list[str]:
        if not self.rounded_dates:
            return []
        by_date = zip(self.rounded_dates, self.staying(theta), strict=True)
        stays = ", ".join(f"{date} {probability:.3f}" for date, probability in by_date)
        return [f"Chance that a date stays: {stays}"]

    def simulate(self, theta: Floats, rng: np.random.Generator) -> pd.DataFrame:
        specification = self.specification
        spells = self.records.simulator.draw(theta, rng)
        event = "ended" if specification.event is None else specification.event
        drawn = {
            specification.begin: self.window.values(spells.begin),
            specification.end: self.window.values(spells.end),
            event: spells.ended.astype(int),
        }
        return self.records.frame.assign(**drawn)

    def check(
        self, kind: str, theta: Floats, rng: np.random.Generator, level: float, progress: bool
    ) -> PredictiveCheck:
        records = self.records
        months = self.calendar.months
        weights = records.sample_design.row_weights
        is_clustered = records.sample_design.is_clustered

        def replicate(point: Floats) -> Floats:
            return count_months(records.simulator.draw(point, rng), months, weights)

        return compare_replicates(
            pd.Series(count_months(records.spells, months, weights), month_index(self.window)),
            replicate,
            theta,
            self._excess_at_heaps(),
            lambda table, ax: plots.replicated_dates(table, ax=ax),
            Request(kind, level, progress, is_clustered),
            ["Censored ends are left out."],
        )

    def _excess_at_heaps(self) -> pd.DataFrame:
        """A column for each heap, which turns the counts by date and month into its excess."""
        months = pd.RangeIndex(self.calendar.months)
        blocks = {}
        for date, heaps in zip(DATES, self.calendar.heaps, strict=True):
            contrasts = excess_at(months, heaps).rename(columns=self.window.label)
            blocks[date] = pd.concat({date: contrasts})
        block_diagonal = pd.concat(blocks, axis=1, names=["date"]).fillna(0)
        return block_diagonal.set_axis(month_index(self.window))

    def reported(self) -> ReportedDurations:
        return ReportedDurations(self.records)

    def observed(self) -> Observed:
        return ObservedSpells(self.records)
