"""A heaped model inside: from its arguments and data to its structure and records."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from heapbayes.core.outsiders import Outsiders
from heapbayes.core.priors import Prior
from heapbayes.core.protocol import Observed
from heapbayes.core.replicates import one_blas_thread
from heapbayes.core.types import Floats
from heapbayes.data import columns, limits
from heapbayes.data.covariates import Covariates
from heapbayes.data.formula import Formula
from heapbayes.data.options import choice, whole_number, whole_numbers
from heapbayes.data.readers import Data, as_frame
from heapbayes.data.scaling import standardise
from heapbayes.errors import DataError, SpecificationError
from heapbayes.families.baseline import Periods, flat_ranges, make_baseline
from heapbayes.families.heaped.checks import predictive_check
from heapbayes.families.heaped.graph import observe
from heapbayes.families.heaped.identification import check_identified, check_reports
from heapbayes.families.heaped.records import (
    HeapedRecords,
    Reports,
    Roles,
    counts_by_rank,
    read_reports,
)
from heapbayes.families.heaped.ridge import Ridge, find_ridge
from heapbayes.families.windowed.laws import LINKS, Gamma, Law
from heapbayes.families.windowed.priors import prior_names
from heapbayes.families.windowed.problem import WindowedProblem
from heapbayes.families.windowed.structure import Predictor, Structure
from heapbayes.heaping.kernel import Exact, Heaping, Range
from heapbayes.heaping.windows import value_windows
from heapbayes.results.checks import PredictiveCheck

_MISORDERED = (
    "The release that saved this result ordered the outcome by its numbers, and not as its "
    "categories were declared. Build the model and fit it again."
)


class HeapedProblem(WindowedProblem[HeapedRecords]):
    """An ordinal model is one with a "link". Its slopes have the opposite `sign`."""

    def __init__(self, formula: str, priors: Mapping[str, Prior] | None, **options: Any) -> None:
        options = {"spikes": (), "maximum": None, "rounding": None} | options  # for older files
        super().__init__(formula, priors, **options)
        self.sign = -1 if "link" in options else 1
        if self.sign < 0:
            choice("link", options["link"], list(LINKS))
        else:
            choice("frailty", options["frailty"], ["auto", "gamma", None])
        outcome = self.formula.require_outcome()
        if not isinstance(options["heaping"], Heaping | None):
            raise SpecificationError(
                f"heaping must be hb.Heaps([5, 10, 15]), hb.Grids([5, 10]) or None, "
                f"not {options['heaping']!r}."
            )
        choice("censored", options["censored"], ["at_least", "beyond"])
        for name in ("start", "censor", "maximum"):
            if options[name] is not None:
                options[name] = whole_number(name, options[name])
        if options["maximum"] is not None and options["censor"] not in (None, options["maximum"]):
            raise SpecificationError(
                "maximum= ends the scale, and censor= leaves it open above. Give one of them."
            )
        spikes = tuple(sorted(set(whole_numbers("spikes", options["spikes"]))))
        self.options = options | {"flat": flat_ranges(options["flat"]), "spikes": spikes}
        self.rounding = self._read_rounding(options["rounding"], outcome)
        self.roles = Roles(outcome, *(options[f.name] for f in fields(Roles)[1:]))
        # It may interact with a covariate, but the arms' baselines already hold its own effect.
        for one in (self.formula, self.rounding):
            if str(self.roles.treatment) in map(str, one.terms):
                one.refuse_covariate("treatment", self.roles.treatment)

    def _read_rounding(self, text: str | None, outcome: str) -> Formula:
        if text is None:
            return Formula("~ 1")
        if not isinstance(text, str) or not text.lstrip().startswith("~"):
            raise SpecificationError(
                f'rounding is a formula with no left side, such as "~ age + educ", not {text!r}.'
            )
        if self.options["heaping"] is None:
            raise SpecificationError(
                "rounding= says who rounds, and this model has no rounding. Give heaping= too."
            )
        formula = Formula(text)
        formula.refuse_covariate("outcome", outcome)
        return formula

    def take(self, data: Data, missing: str) -> list[str]:
        names = [name for name in astuple(self.roles) if name is not None]
        names += [*self.formula.variables, *self.rounding.variables]
        table = columns.select(as_frame(data, names), names)
        self.outsiders, dropped = Outsiders.checked(table, self.options, missing)
        with one_blas_thread():
            return [*dropped, *self._index(self.outsiders.insiders)]

    def remarks(self) -> list[str]:
        return list(self.structure.kernel.notes)

    def _index(self, frame: pd.DataFrame) -> list[str]:
        """Check and index the records; return any warnings."""
        reports = read_reports(frame, self.roles, self.options["censored"])
        self._choose_range(frame, reports)
        self.covariates, x, mean, spread = self._learn(self.formula, frame, reports)
        self._rounding_covariates, w, *moments = self._learn(self.rounding, frame, reports)
        self._rounding_predictor = Predictor("rounding", self._rounding_covariates.names, *moments)
        self.shape(mean, spread)
        x *= self.sign
        x = np.vstack([x, w]) if len(w) else x
        records = HeapedRecords(frame, reports, self.structure, x, self.outsiders.empty_clusters)
        self._records = records
        self.nobs = records.units.nobs
        self.crude = records.likelihood.support.crude_hazard
        return [
            *check_reports(records.likelihood, self.roles.outcome, self.roles.treatment),
            *check_identified(self.structure, x[: self.structure.n_slopes]),
        ]

    def _learn(
        self, formula: Formula, frame: pd.DataFrame, reports: Reports
    ) -> tuple[Covariates, Floats, Floats, Floats]:
        """A formula's recipe; its columns, centred and scaled; and their means and deviations."""
        covariates, x = Covariates.learn(formula, frame, reports.counts)
        mean, spread = standardise(x, covariates.names, reports.row_weights)
        if self.roles.treatment is not None and len(x) and 0 < reports.arm.mean() < 1:
            names = (*covariates.names, self.roles.treatment)
            standardise(np.vstack([x, reports.arm]), names, reports.row_weights)
        return covariates, x, mean, spread

    def scaled(self, frame: pd.DataFrame, with_rounding: bool = True) -> Floats:
        x, predictor = super().scaled(frame), self.structure.rounding
        if not (with_rounding and predictor.covariates):
            return x
        return np.vstack([x, predictor.scaled(self._rounding_covariates.matrix(frame))])

    def learnt(self) -> dict[str, Any]:
        own, state = self.structure.rounding, self._rounding_covariates.state()
        rounding = {"covariates": state, "mean": own.mean, "spread": own.spread}
        return super().learnt() | {"rounding": rounding}

    def resume(self, learnt: dict[str, Any], frame: pd.DataFrame | None) -> None:
        self._rounding_covariates = Covariates(self.rounding, {})
        self._rounding_predictor = Predictor.empty()
        if self.rounding.terms:
            own = learnt["rounding"]
            self._rounding_covariates = Covariates.restore(self.rounding, own["covariates"], frame)
            moments = (np.array(own[name], float) for name in ("mean", "spread"))
            self._rounding_predictor = Predictor(
                "rounding", self._rounding_covariates.names, *moments
            )
        super().resume(learnt, frame)

    def _choose_range(self, frame: pd.DataFrame, reports: Reports) -> None:
        outcome, heaping = frame[self.roles.outcome], self.options["heaping"]
        start, censor = self.options["start"], self.options["censor"]
        seen = reports.value - (~reports.ended & (self.options["censored"] == "beyond"))
        if start is None:
            start = int(seen.min())
        columns.refuse(
            outcome, reports.ended & (seen < start), f"below start={start}", "Lower start=."
        )
        if (top := self.options["maximum"]) is not None:
            remedy = "If they are codes for no answer, make them missing; or else raise maximum=."
            columns.refuse(outcome, reports.value > top, f"above maximum={top}", remedy)
            censor = top
        if censor is None:
            censor = int(seen.max())
            while heaping is not None and (below := heaping.lowest_split(censor)) is not None:
                censor = int(seen.max(where=seen <= below, initial=-1))
        if censor <= start:
            raise DataError(
                f"There are no events to model: {outcome.name!r} starts at {start}, and values "
                f"from {censor} up count as censored. Check the column, start= and censor=."
            )
        if censor - start > limits.MAX_PERIODS:
            raise DataError(
                f"{outcome.name!r} runs over {censor - start:,} periods, from {start:,} to "
                f"{censor:,}; the limit is {limits.MAX_PERIODS:,}. Check that it is the outcome "
                "and holds no missing codes; then use a coarser unit, or set censor=."
            )
        self.options |= {"start": start, "censor": censor}

    def shape(self, mean: Floats, spread: Floats) -> None:
        options = self.options
        start, censor, heaping = options["start"], options["censor"], options["heaping"]
        values = Range(start, censor, options["maximum"] is not None)
        kernel = Exact(values.periods) if heaping is None else heaping.bind(values)
        periods = Periods(start, censor, len(kernel.destinations), options["spikes"])
        widen = f"set start= or {'maximum' if values.is_bounded else 'censor'}="
        self.structure = Structure(
            law=self._law(),
            baseline=make_baseline(options["baseline"], options["flat"], periods, widen),
            windows=value_windows(kernel, values.periods),
            start=start,
            n_arms=1 if self.roles.treatment is None else 2,
            outcome=Predictor("beta", self.covariates.names, mean, spread, sign=self.sign),
            rounding=self._rounding_predictor,
            is_bounded=values.is_bounded,
        )

    @property
    def frailty_by_default(self) -> bool:
        return self.options.get("frailty") == "auto" and self.structure.frailty is not None

    def _law(self) -> Law:
        if (frailty := self.options.get("frailty")) == "auto":
            frailty = "gamma" if self.covariates.names else None
        return LINKS[self.options["link"]] if self.sign < 0 else Gamma(None if frailty else 0.0)

    def describe(self) -> list[str]:
        options, roles = self.options, self.roles
        if "link" in options:
            law = f"{options['link']} link"
        else:
            law = "no frailty" if self.structure.frailty is None else "gamma frailty"
        flat = ", ".join(f"{first}-{last}" for first, last in options["flat"])
        shape = f"flat on {flat}" if flat else str(options["baseline"])
        if options["spikes"]:
            shape += f", with spikes at {', '.join(map(str, options['spikes']))}"
        top = f"{self.structure.censor - 1}, then {self.structure.censor} or more"
        who = "" if options["rounding"] is None else f", with rounding {options['rounding']}"
        lines = [
            f"{self.formula.text}, with {law}; N = {self.nobs:,}",
            f"Heaping: {options['heaping'] or 'none'}{who}",
            f"Baseline: {shape}; values {self.structure.start} to "
            f"{f'{self.structure.censor}, the maximum' if self.structure.is_bounded else top}",
        ]
        if roles.event is not None:
            meaning = "t or more" if options["censored"] == "at_least" else "more than t"
            lines.append(f"Censoring: {roles.event} = 0 at t means {meaning}")
        design = [
            f"{role}: {name}"
            for role in ("treatment", "weights", "cluster")
            if (name := getattr(roles, role)) is not None
        ]
        return lines + (["; ".join(design)[0].upper() + "; ".join(design)[1:]] if design else [])

    def attach(self, frame: pd.DataFrame, x: Floats) -> None:
        reports = read_reports(frame, self.roles, self.options["censored"])
        empty = self.outsiders.empty_clusters
        self._records = HeapedRecords(frame, reports, self.structure, x, empty)

    def rows_in_use(self, table: pd.DataFrame, learnt: dict[str, Any]) -> pd.DataFrame:
        outcome = table[self.roles.outcome]
        ranked = "has_outsiders" not in learnt and counts_by_rank(outcome)
        if ranked and (numbers := outcome.cat.categories.dtype).kind in "iuf":
            table = table.astype({outcome.name: numbers})
            self.notes += (_MISORDERED,)
        return super().rows_in_use(table, learnt)

    def require_treatment(self, what: str) -> None:
        if self.structure.n_arms == 1:
            raise SpecificationError(
                f"{what} compares two arms, and this model has none. Build it with treatment=."
            )

    def without_heaping(self) -> Self:
        state, plain = self.state(), {"heaping": None, "rounding": None}
        gone = prior_names(self.structure.kernel, self.structure.kernel.starts[0]) | {"rounding"}
        priors = {
            n: one for n, one in self.priors.items() if n.removesuffix("_treated") not in gone
        }
        arguments = state["arguments"] | plain | {"priors": priors}
        return self.restore(arguments, state["learnt"], self.table)

    def observations(self) -> list[Any]:
        records, structure = self.records, self.structure
        cells = records.likelihood.keys % (2 * structure.periods + 1) + 2 * structure.start
        design = astuple(replace(records.units, pattern=cells[:0]))
        return [structure.censor, cells[records.units.pattern], *design]

    def simulate(self, z: Floats, rng: np.random.Generator) -> pd.DataFrame:
        roles, frame = self.roles, self.records.frame
        row, cell, count = self.records.by_row.draw(z, rng)
        size = 2 * self.structure.periods + 1
        entries, entry = np.unique(row * size + cell, return_inverse=True)
        row, cell = np.divmod(entries, size)
        value, ended = self.structure.start + cell // 2, cell % 2
        new = {roles.outcome: value}
        if roles.event is not None:
            value -= (
                (ended == 0)
                & (value < self.structure.censor)
                & (self.options["censored"] == "beyond")
            )
            new[roles.event] = ended | (
                self.structure.is_bounded & (value == self.structure.censor)
            )
        table = frame.iloc[row].assign(**new)
        if roles.counts is not None:
            table[roles.counts] = np.bincount(entry, count).astype(np.int64)
        outside = self.outsiders.table[self.outsiders.outside]
        table = self.outsiders.put_back(table, row, outside, np.ones(len(outside), np.int64))
        if roles.counts is None:
            return table
        others = [name for name in table.columns if name != roles.counts]
        return table.groupby(others, as_index=False, observed=True, dropna=False)[
            roles.counts
        ].sum()[frame.columns]

    def check(
        self,
        kind: str,
        z: Floats,
        rng: np.random.Generator,
        level: float,
        progress: bool,
        heaps: Sequence[int] | None = None,
    ) -> PredictiveCheck:
        outcome, heaps = (
            self.roles.outcome,
            self.structure.kernel.heaps if heaps is None else heaps,
        )
        return predictive_check(self.records, z, kind, outcome, heaps, level, rng, progress)

    def reparametrisation(self) -> Ridge | None:
        return find_ridge(
            self.structure, self.joint_prior(), self.records.likelihood.support.totals
        )

    def observed(self) -> Observed:
        return observe(self.records)
