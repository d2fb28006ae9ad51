"""A heaped model inside: from its arguments and data to its structure and records."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self, cast

import numpy as np
import pandas as pd

from heapbayes.coding.codes import describe_recode
from heapbayes.coding.durations import with_durations_in_numbers
from heapbayes.coding.tabulated import weighted_table_warning
from heapbayes.core.parts import DefaultPrior, Part
from heapbayes.core.priors import Prior
from heapbayes.core.protocol import Observed, Reparametrisation, Reported
from heapbayes.core.replicates import one_blas_thread
from heapbayes.errors import DataError, SpecificationError
from heapbayes.families.heaped import conventions
from heapbayes.families.heaped.checks import predictive_check
from heapbayes.families.heaped.graph import OwnValues, observe
from heapbayes.families.heaped.identification import check_identified, check_reports
from heapbayes.families.heaped.intercepts import check_groups, intercepts_of
from heapbayes.families.heaped.ordinal_priors import ordinal_defaults
from heapbayes.families.heaped.records import (
    HeapedRecords,
    Reports,
    Roles,
    counts_by_rank,
    ranks_numbers,
    read_reports,
)
from heapbayes.families.heaped.ridge import find_ridge
from heapbayes.families.heaped.source import Source, code_warnings, recoded_outcome
from heapbayes.families.heaped.structure import (
    PartsSpec,
    choose_range,
    given_ends,
    read_resolution,
    refuse_too_many,
)
from heapbayes.families.shared.problem import WindowedProblem
from heapbayes.formula.covariates import Covariates
from heapbayes.formula.formula import Formula
from heapbayes.formula.groups import Grouping
from heapbayes.formula.scaling import standardise
from heapbayes.io.readers import Data
from heapbayes.likelihood.entry import check_entries
from heapbayes.likelihood.links import LINKS, Gamma, Link
from heapbayes.likelihood.predictor import Predictor
from heapbayes.likelihood.priors import prior_names
from heapbayes.parts.baseline import is_penalised_spline
from heapbayes.parts.splines import AXES
from heapbayes.parts.values import Range, as_text, in_unit
from heapbayes.results.checks import PredictiveCheck
from heapbayes.survey.design import in_words
from heapbayes.survey.out_of_domain import OutOfDomain
from heapbayes.validate.options import choice, flag
from heapbayes.validate.types import Floats

_LATER_OPTIONS = {"spikes": ()} | dict.fromkeys(("maximum", "rounding", "resolution"))
"""A saved file may be without these."""
_MISORDERED = (
    "The release that saved this result ordered the outcome by its numbers, and not as its "
    "categories were declared. Build the model and fit it again."
)
_RANKED = (
    "{!r} is an ordered categorical of numbers that are not all whole, rising and zero or more, so "
    "its levels count from 0 by rank. Slopes hold, but heaps, means and quantiles would be of "
    "ranks. For the numbers themselves, give resolution=, and recode= for any code or word."
)
_SAVED_BY_RANK = (
    "The outcome is an ordered categorical of numbers, and this result counts its levels from 0 by "
    "rank. For means and quantiles of the numbers themselves, build the model and fit it again."
)


class HeapedProblem(WindowedProblem[HeapedRecords]):
    """An ordinal model is one with a "link". Its slopes have the opposite `sign`."""

    takes_groups = True
    source: Source | None = None
    time_unit: str | None = None
    """The unit of an outcome that came as durations."""
    discount = 1.0
    """In a census, the factor by which a penalised fit counts its records for less."""
    ranks_numbers = False
    """Whether the outcome's levels are numbers, of which the model knows only the order."""
    prior_version = 2
    """Saved results keep theirs. Under 1, an ordinal model has the defaults of a hazard."""

    def __init__(self, formula: str, priors: Mapping[str, Prior] | None, **options: Any) -> None:
        super().__init__(formula, priors, **(_LATER_OPTIONS | options))
        options = dict(self.options)
        self.sign = -1 if "link" in options else 1
        if self.sign < 0:
            choice("link", options["link"], list(LINKS))
        else:
            choice("frailty", options["frailty"], ["auto", "gamma", None])
        outcome = self.formula.require_outcome()
        if self.options.setdefault("continuous") is not None:
            self.options["continuous"] = flag("continuous", options["continuous"])
        choice("censored", options["censored"], ["at_least", "beyond"])
        self._is_censoring_stated = conventions.is_stated(options["censored"])
        self.options["censored"] = str(options["censored"])
        self.options["resolution"] = unit = read_resolution(options["resolution"])
        self.scheme = PartsSpec.of(self.options)
        given_ends(self.options)
        self.options["flat"] = tuple(map(tuple, in_unit(np.array(self.scheme.flat), unit).tolist()))
        self.options["spikes"] = tuple(in_unit(np.array(self.scheme.spikes), unit).tolist())
        self.rounding = self._read_rounding(options["rounding"], outcome)
        self.roles = Roles.of(outcome, options)
        # It may interact with a covariate, but the arms' baselines already hold its own effect.
        for one in (self.formula, self.rounding):
            if str(self.roles.treatment) in map(str, [*one.terms, *one.groups]):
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
        formula = Formula(text, with_groups=True)
        formula.refuse_covariate("outcome", outcome)
        return formula

    @property
    def formulas(self) -> list[Formula]:
        return [self.formula, self.rounding]

    def take(self, data: Data, missing: str) -> list[str]:
        names = [*self.roles.columns, *self.formula.columns, *self.rounding.columns]
        self.source = Source(data, names)
        table, self.time_unit = with_durations_in_numbers(
            self.source.table, self.roles.outcome, self.roles.entry
        )
        table, gone = recoded_outcome(
            table,
            self.roles,
            self.options["recode"],
            self.formulas,
            whole_or_ranks=self.options["resolution"] == 1,
        )
        self.out_of_domain, dropped = OutOfDomain.checked(table, self.options, missing)
        dropped += self.learn_design(self.source.table, self.out_of_domain.in_domain)
        self.source.keep(self.out_of_domain)
        with one_blas_thread():
            return [*gone, *dropped, *self._index(self.out_of_domain.in_domain)]

    def remarks(self) -> list[str]:
        return list(self.structure.kernel.notes)

    def _index(self, frame: pd.DataFrame) -> list[str]:
        """Check and index the records; return any warnings."""
        reports = read_reports(frame, self.roles, self.options)
        outcome, self.has_top_code = frame[self.roles.outcome], self.options["censor"] is not None
        doubts = code_warnings(outcome, reports, self.options)
        self.ranks_numbers = ranks_numbers(outcome)
        if self.ranks_numbers:
            doubts.append(_RANKED.format(self.roles.outcome))
        if self.roles.weights is not None and self.roles.counts is None:
            doubts += weighted_table_warning(reports.value, self.roles.weights)
        values = choose_range(self.options, self.scheme.heaping, outcome, reports)
        self.values, self.power = self.scheme.on(values, reports)
        refuse_too_many(self.values, self.roles.outcome)
        start, censor = self.values.shown[[0, -1]].tolist()
        self.options |= {"start": start, "censor": censor}
        self.options["maximum"] = censor if values.is_bounded else None
        self.covariates, x, mean, spread = self._learn(self.formula, frame, reports)
        self._rounding_covariates, w, *moments = self._learn(self.rounding, frame, reports)
        self._rounding_moments = moments
        grouped = dict.fromkeys([*self.formula.groups, *self.rounding.groups])
        self.groupings = {name: Grouping.learn(frame, name) for name in grouped}
        self.shape(mean, spread)
        x *= self.sign
        x = self.structure.outcome.with_groups(x, frame)
        w = self.structure.rounding.with_groups(w, frame)
        x = np.vstack([x, w]) if len(w) else x
        self._records = records = self._records_of(frame, reports, x)
        self.nobs = records.sample_design.nobs
        self.crude = records.likelihood.support.crude_hazard
        return [
            *doubts,
            *check_reports(records.likelihood, self.roles.outcome, self.roles.treatment),
            *conventions.check_conventions(
                reports, values, self.options, self._is_censoring_stated, self.has_top_code
            ),
            *check_entries(records.likelihood, self.roles.entry),
            *check_groups(records),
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
        if not (with_rounding and predictor.rows):
            return x
        w = predictor.scaled(self._rounding_covariates.matrix(frame))
        return np.vstack([x, predictor.with_groups(w, frame)])

    def fitted_state(self) -> dict[str, Any]:
        own, state = self.structure.rounding, self._rounding_covariates.state()
        return super().fitted_state() | {
            "edges": self.values.edges,
            "busy": self.values.busy,
            "commonest": self.values.commonest,
            "power": self.power,
            "rounding": {"covariates": state, "mean": own.mean, "spread": own.spread},
            "has_top_code": self.has_top_code,
            "groups": [vars(one) for one in self.groupings.values()],
            "prior_version": self.prior_version,
            "time_unit": self.time_unit,
            "ranks_numbers": self.ranks_numbers,
        }

    def restore_state(self, fitted_state: dict[str, Any], frame: pd.DataFrame | None) -> None:
        start, censor, top = given_ends(self.options)
        edges, busy = tuple(fitted_state.get("edges", ())), fitted_state.get("busy")
        ends = cast(int, start), cast(int, censor), top is not None
        commonest = tuple(fitted_state.get("commonest", ()))
        resolution = self.options["resolution"]
        self.values = Range(*ends, resolution, edges, busy and tuple(busy), commonest)
        self.power, self.has_top_code = (
            fitted_state.get("power", 0.0),
            fitted_state.get("has_top_code", True),
        )
        self._rounding_covariates = Covariates(self.rounding, {})
        self._rounding_moments = [np.zeros(0), np.zeros(0)]
        if self.rounding.terms:
            own = fitted_state["rounding"]
            self._rounding_covariates = Covariates.restore(self.rounding, own["covariates"], frame)
            self._rounding_moments = [np.array(own[name], float) for name in ("mean", "spread")]
        self.groupings = {one["column"]: Grouping(**one) for one in fitted_state.get("groups", ())}
        self.prior_version = fitted_state.get("prior_version", 1)
        self.time_unit = fitted_state.get("time_unit")
        self.ranks_numbers = fitted_state.get("ranks_numbers", False)
        super().restore_state(fitted_state, frame)

    def shape(self, mean: Floats, spread: Floats) -> None:
        own, who = intercepts_of(self.groupings, self.formula, self.rounding, self.sign)
        names = self.covariates.names, self._rounding_covariates.names
        self.structure = self.scheme.structure(
            self.values,
            self.power,
            self._law(),
            1 if self.roles.treatment is None else 2,
            Predictor("beta", names[0], mean, spread, sign=self.sign, intercepts=own),
            Predictor("rounding", names[1], *self._rounding_moments, intercepts=who),
        )

    def default_priors(self, part: Part) -> list[DefaultPrior]:
        if self.sign > 0 or self.prior_version == 1:
            return super().default_priors(part)
        return ordinal_defaults(self.structure, self.crude, part)

    @property
    def is_continuous(self) -> bool:
        return bool(self.options["continuous"])

    @property
    def frailty_by_default(self) -> bool:
        return self.options.get("frailty") == "auto" and self.structure.frailty is not None

    def _law(self) -> Link:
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
        if is_penalised_spline(options["baseline"]):
            shape = shape.replace(
                str(options["baseline"]), f"a penalised spline on a {AXES[self.power]} axis"
            )
        values, last = self.values, self.values.labels[-1]
        top = f"{values.label(values.censor - 1)}, then {last} or more"
        top = f"{last}, the maximum" if values.is_bounded else top
        top += f", by {as_text(values.resolution)}" * (values.resolution != 1)
        top += f", in {self.time_unit}" if self.time_unit else ""
        top += f", in {values.periods:,} classes" * bool(values.edges)
        who = "" if options["rounding"] is None else f", with rounding {options['rounding']}"
        lines = [
            f"{self.formula.text}, with {law}; N = {self.nobs:,}",
            f"Heaping: {options['heaping'] or 'none'}{who}",
            f"Baseline: {shape}; values {values.labels[0]} to {top}",
        ]
        lines += describe_recode(options["recode"])
        lines += conventions.in_words(options)
        if varying := dict.fromkeys(one.grouping.column for one in self.structure.intercepts):
            counts = (f"{len(self.groupings[name].levels):,} of {name}" for name in varying)
            lines.append(f"Groups: {', '.join(counts)}")
        design = [f"treatment: {roles.treatment}"] * (roles.treatment is not None)
        design += in_words(options)
        return lines + (["; ".join(design)[0].upper() + "; ".join(design)[1:]] if design else [])

    def _records_of(self, frame: pd.DataFrame, reports: Reports, x: Floats) -> HeapedRecords:
        sample_design = self.design.sample_design(
            frame, self.out_of_domain.empty_clusters, reports.counts
        )
        return HeapedRecords(frame, reports, self.structure, x, sample_design, self.discount)

    def attach(self, frame: pd.DataFrame, x: Floats) -> None:
        self._records = self._records_of(frame, read_reports(frame, self.roles, self.options), x)

    def discounted(self, discount: float) -> Self:
        other = copy.copy(self)
        other.discount = discount
        vars(other).pop("mode", None)
        if self.has_records:
            other.attach(
                self.records.frame, self.records.likelihood.x[:, self.records.sample_design.pattern]
            )
        return other

    def rows_in_use(self, table: pd.DataFrame, fitted_state: dict[str, Any]) -> pd.DataFrame:
        outcome = table[self.roles.outcome]
        ranked = "has_outsiders" not in fitted_state and counts_by_rank(outcome)
        if ranked and (numbers := outcome.cat.categories.dtype).kind in "iuf":
            table = table.astype({outcome.name: numbers})
            self.notes += (_MISORDERED,)
        elif "ranks_numbers" not in fitted_state and ranks_numbers(outcome):
            self.notes += (_SAVED_BY_RANK,)
        return super().rows_in_use(table, fitted_state)

    def require_values(self) -> None:
        if self.ranks_numbers:
            raise DataError(_RANKED.format(self.roles.outcome))

    def require_treatment(self, what: str) -> None:
        if self.structure.n_arms == 1:
            raise SpecificationError(
                f"{what} compares two arms, and this model has none. Build it with treatment=."
            )

    def without_heaping(self) -> Self:
        state, plain = self.state(), {"heaping": None, "rounding": None}
        gone = prior_names(self.structure.kernel, self.structure.kernel.starts[0]) | {"rounding"}
        for part in self.structure.rounding.intercepts:
            gone |= prior_names(part, part.start)
        # Those of single labels, of the treated arm and of a prior's parameters go too.
        openings = tuple(name + sign for name in gone for sign in "[_")
        priors = {n: one for n, one in self.priors.items() if not f"{n}_".startswith(openings)}
        arguments = state["arguments"] | plain | {"priors": priors}
        other = self.restore(arguments, state["learnt"], self.table)
        other.source = self.source
        return other

    def observations(self) -> list[Any]:
        records, values = self.records, self.values
        period, ended = np.divmod(records.likelihood.cells[records.sample_design.pattern], 2)
        design = records.sample_design.description
        return [values.shown[-1], values.edges, values.shown[period], ended, records.entry, *design]

    def simulate(self, theta: Floats, rng: np.random.Generator) -> pd.DataFrame:
        roles, frame, values = self.roles, self.records.frame, self.values
        row, cell, count = self.records.by_row.draw(theta, rng)
        size = 2 * values.periods + 1
        entries, entry = np.unique(row * size + cell, return_inverse=True)
        row, cell = np.divmod(entries, size)
        value, ended = self.structure.typical[cell // 2], cell % 2
        new = {}
        if roles.event is not None:
            value -= (ended == 0) & (value < values.censor) & (self.options["censored"] == "beyond")
            new[roles.event] = ended | (values.is_bounded & (value == values.censor))
        new[roles.outcome] = in_unit(value, values.resolution)
        table = frame.iloc[row].assign(**new)
        if roles.counts is not None:
            table[roles.counts] = np.bincount(entry, count).astype(np.int64)
        outside = self.out_of_domain.table[self.out_of_domain.outside]
        table = self.out_of_domain.put_back(table, row, outside, np.ones(len(outside), np.int64))
        if roles.counts is None:
            return table
        others = [name for name in table.columns if name != roles.counts]
        return table.groupby(others, as_index=False, observed=True, dropna=False)[
            roles.counts
        ].sum()[frame.columns]

    def check(
        self,
        kind: str,
        theta: Floats,
        rng: np.random.Generator,
        level: float,
        progress: bool,
        heaps: Sequence[int] | None = None,
    ) -> PredictiveCheck:
        heaps = self.structure.kernel.heaps if heaps is None else heaps
        return predictive_check(
            self.records, theta, kind, self.roles.outcome, heaps, level, rng, progress
        )

    def reparametrisation(self) -> Reparametrisation | None:
        totals = self.records.likelihood.support.totals
        return find_ridge(self.structure, self.joint_prior(), totals)

    def observed(self) -> Observed:
        return observe(self.records)

    def reported(self) -> Reported:
        return OwnValues(self.records, self.options["censored"] == "beyond")
