"""HeapedSpells inside: from its arguments and data to its calendar and records."""

import copy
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
from heapbayes.validate.options import whole_number
from heapbayes.validate.types import Floats, Ints

_MAX_TREND = 8


class SpellsProblem(WindowedProblem[SpellRecords]):
    heaping_arguments = "begin_heaps= or end_heaps="

    def saved_specification(self) -> SpellsSpecification:
        arguments: dict[str, Any] = self.options | {"priors": self.priors}
        return SpellsSpecification(**arguments)

    def __init__(self, specification: SpellsSpecification) -> None:
        super().__init__(specification)
        self.options = options = specification.arguments()
        if self.formula.outcome is not None:
            raise SpecificationError(
                'The dates are the outcome, so the formula has no left side: write "~ age + sex".'
            )
        self.window = window = Window.between(options["window"])
        begins, ends = (window.heaps(f"{date}_heaps", options[f"{date}_heaps"]) for date in DATES)
        trend = whole_number("begin_trend", options["begin_trend"])
        if trend > min(_MAX_TREND, window.size // 3):
            raise SpecificationError(
                f"begin_trend={trend} is too high a degree for {window.size} months. Try 1 to 3."
            )
        self.calendar = Calendar(window.size, (begins, ends), trend)
        for date, moves, heaps in zip(DATES, self.calendar.moves, (begins, ends), strict=True):
            if heaps and not (moves[:, :2] != moves[:, 2:]).any(axis=0).all():
                raise SpecificationError(
                    f"With these {date}_heaps no month can be rounded both back and forward, so "
                    "one of the chances is not identified. Check the heaping months."
                )
        self.options |= {
            "window": [window.label(0), window.label(window.size - 1)],
            "begin_heaps": [window.label(month) for month in begins],
            "end_heaps": [window.label(month) for month in ends],
            "flat": flat_ranges(options["flat"]),
        }

    def read_data(self, data: Data, missing: str) -> list[str]:
        roles = ("begin", "end", "event", "last_seen")
        names = [self.options[role] for role in roles if self.options[role] is not None]
        names += [*self.design.names.names, *self.formula.variables]
        whole = columns.select(as_frame(data, names), names)
        self.out_of_domain, warnings = complete_spells(whole, self.formula, self.options, missing)
        frame = self.out_of_domain.in_domain
        warnings += self.learn_design(whole, frame)
        sample_design = self.design.sample_design(frame, self.out_of_domain.empty_clusters)
        with one_blas_thread():
            self.covariates, x = Covariates.learn(self.formula, frame)
            self.shape(*standardise(x, self.covariates.names, sample_design.row_weights))
            self.attach(frame, x)
        self.nobs, self.crude = len(frame), self.records.likelihood.life_table.crude_hazard
        if not self.calendar.trend:
            warnings += uniformity_warning(self.calendar, self.records.spells, sample_design)
        return warnings

    def restore_state(self, fitted_state: dict[str, Any], frame: pd.DataFrame | None) -> None:
        self.shape(np.array(fitted_state["mean"], float), np.array(fitted_state["spread"], float))
        self.crude = fitted_state["crude_hazard"]
        if frame is not None:
            self.attach(frame, self.scaled(frame))

    def shape(self, mean: Floats, spread: Floats) -> None:
        months, options = self.calendar.months, self.options
        values, law = Range(1, months + 1), Gamma(0.0)
        # The windows depend on the reports; these, of one spell, serve where there are none.
        whole = Spells(
            np.array([0]), np.array([months - 1]), np.array([False]), np.array([months - 1])
        )
        self.structure = Structure(
            link=law,
            baseline=make_baseline(
                options["baseline"],
                options["flat"],
                Periods(values, months, law),
                "widen window=",
            ),
            windows=date_windows(self.calendar, whole),
            values=values,
            outcome=Predictor("beta", self.covariates.names, mean, spread),
        )

    def attach(self, frame: pd.DataFrame, x: Floats) -> None:
        spells = read_spells(frame, self.options, self.window, self.calendar)
        sample_design = self.design.sample_design(frame, self.out_of_domain.empty_clusters)
        people = SpellPopulation(self.structure, self.calendar, x, spells.last_seen, sample_design)
        self._records = SpellRecords(frame, spells, people)

    def describe(self) -> list[str]:
        options = self.options
        heaps = (", ".join(map(str, options[f"{date}_heaps"])) or "none" for date in DATES)
        trend = self.calendar.trend
        flat = ", ".join(f"{first}-{last}" for first, last in options["flat"])
        design = "; ".join(self.design.names.in_words())
        return [
            self.formula.text,
            f"Spells from {options['begin']} to {options['end']}; N = {self.nobs:,}",
            "Heaping months of begins: {}; of ends: {}".format(*heaps),
            f"Begins: {f'trend of degree {trend}' if trend else 'uniform'} over {self.window}",
            f"Baseline: {f'flat on {flat}' if flat else options['baseline']}",
            *describe_recode(options["recode"]),
            *[f"Sampling {design}"] * bool(design),
        ]

    def read(self, params: Params) -> Floats:
        theta = self.space.read(params)
        for date in DATES:
            if theta[self.space.mask(f"{date}_back", f"{date}_forward")].sum() > 1:
                raise SpecificationError(f"{date}_back and {date}_forward must sum to at most 1.")
        return theta

    def with_breslow(self) -> Self:
        """For a fit's own use: its profiles and refits follow the objective that it maximised."""
        other = copy.copy(self)
        other._records = self._records and self._records.with_breslow_ties()  # noqa: SLF001
        return other

    @property
    def is_heaped(self) -> bool:
        return any(self.calendar.heaps)

    def proof_of_heaping(self) -> str | None:
        spells = self.records.spells
        impossible = (spells.begin > spells.end) | (spells.end > spells.last_seen)
        if count := int(impossible.sum()):
            return f"{columns.plural(count, 'report')} could not arise without rounding."
        return None

    def without_heaping(self) -> Self:
        state = self.state()
        priors = {name: prior for name, prior in self.priors.items() if name not in DATES}
        arguments = state["arguments"] | {"begin_heaps": (), "end_heaps": (), "priors": priors}
        return self.restore(SpellsSpecification(**arguments), state["learnt"], self.table)

    def observations(self) -> list[Any]:
        return [
            *astuple(self.window),
            *astuple(self.records.spells),
            *self.records.sample_design.description,
        ]

    @property
    def rounded_dates(self) -> list[str]:
        return [date for date, heaps in zip(DATES, self.calendar.heaps, strict=True) if heaps]

    @property
    def rounding_places(self) -> Ints:
        return self.structure.by_group[0].kernel[: self.calendar.runs[1].stop]

    def staying(self, theta: Floats) -> Floats:
        rounding, dates = theta[self.structure.by_group[0].kernel], self.rounded_dates
        return np.array([self.calendar.choices(np, rounding, DATES.index(d))[2] for d in dates])

    def facts_at(self, theta: Floats) -> list[str]:
        chances = zip(self.rounded_dates, self.staying(theta), strict=True)
        stays = ", ".join(f"{date} {chance:.3f}" for date, chance in chances)
        return [f"Chance that a date stays: {stays}"] * bool(stays)

    def simulate(self, theta: Floats, rng: np.random.Generator) -> pd.DataFrame:
        spells, options = self.records.simulator.draw(theta, rng), self.options
        return self.records.frame.assign(
            **{
                options["begin"]: self.window.values(spells.begin),
                options["end"]: self.window.values(spells.end),
                options["event"] or "ended": spells.ended.astype(int),
            }
        )

    def check(
        self, kind: str, theta: Floats, rng: np.random.Generator, level: float, progress: bool
    ) -> PredictiveCheck:
        records, months, index = self.records, self.calendar.months, month_index(self.window)
        weights = records.sample_design.row_weights
        parts = {
            date: excess_at(pd.RangeIndex(months), heaps).rename(columns=self.window.label)
            for date, heaps in zip(DATES, self.calendar.heaps, strict=True)
        }
        blocks = {date: pd.concat({date: part}) for date, part in parts.items()}
        excess = pd.concat(blocks, axis=1, names=["date"]).fillna(0).set_axis(index)
        return compare_replicates(
            pd.Series(count_months(records.spells, months, weights), index),
            lambda point: count_months(records.simulator.draw(point, rng), months, weights),
            theta,
            excess,
            lambda table, ax: plots.replicated_dates(table, ax=ax),
            Request(kind, level, progress, records.sample_design.cluster is not None),
            ["Censored ends are left out."],
        )

    def reported(self) -> ReportedDurations:
        return ReportedDurations(self.records)

    def observed(self) -> Observed:
        return ObservedSpells(self.records)
