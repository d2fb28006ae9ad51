"""HeapedHazard and HeapedOrdinal, which differ only in the law of the true value."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from heapbayes.bayes.plan import Observed
from heapbayes.core.priors import Prior, read_priors
from heapbayes.core.replicates import generator, one_blas_thread
from heapbayes.core.types import Floats, Seed
from heapbayes.data import columns, limits
from heapbayes.data.covariates import Covariates
from heapbayes.data.formula import Formula
from heapbayes.data.options import choice, known_keywords, whole_number, whole_numbers
from heapbayes.data.readers import Data, as_frame
from heapbayes.data.scaling import standardise
from heapbayes.errors import DataError, SpecificationError
from heapbayes.families.baseline import Baseline, Periods, flat_ranges, make_baseline
from heapbayes.families.heaped.checks import predictive_check
from heapbayes.families.heaped.fit import HeapedFit
from heapbayes.families.heaped.graph import observe
from heapbayes.families.heaped.identification import check_identified, check_reports
from heapbayes.families.heaped.posterior import HeapedPosterior
from heapbayes.families.heaped.records import (
    HeapedRecords,
    Reports,
    Roles,
    counts_by_rank,
    read_reports,
)
from heapbayes.families.heaped.ridge import Ridge, find_ridge
from heapbayes.families.model import Params, arguments_of
from heapbayes.families.outsiders import Outsiders
from heapbayes.families.windowed.laws import LINKS, Gamma, Law
from heapbayes.families.windowed.model import WindowedModel
from heapbayes.families.windowed.priors import prior_names
from heapbayes.families.windowed.structure import Predictor, Structure
from heapbayes.heaping.kernel import Exact, Heaping, Range
from heapbayes.heaping.windows import value_windows
from heapbayes.results.checks import PredictiveCheck

_MISORDERED = (
    "The release that saved this result ordered the outcome by its numbers, and not as its "
    "categories were declared. Build the model and fit it again."
)


class HeapedModel(WindowedModel[HeapedRecords, HeapedFit, HeapedPosterior]):
    _fit_class = HeapedFit
    _posterior_class = HeapedPosterior
    _sign: ClassVar[int]

    def _law(self, has_covariates: bool) -> Law:
        return LINKS[self._options["link"]]

    def _configure(self, formula: str, priors: Mapping[str, Prior] | None, **options: Any) -> None:
        options = {"spikes": (), "maximum": None, "rounding": None} | options  # for older files
        self._formula = Formula(formula)
        outcome = self._formula.require_outcome()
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
        self._options = options | {"flat": flat_ranges(options["flat"]), "spikes": spikes}
        self._rounding = self._read_rounding(options["rounding"], outcome)
        self._roles = Roles(outcome, *(options[f.name] for f in fields(Roles)[1:]))
        self._priors = read_priors(priors)
        # It may interact with a covariate, but the arms' baselines already hold its own effect.
        for one in (self._formula, self._rounding):
            if str(self._roles.treatment) in map(str, one.terms):
                one.refuse_covariate("treatment", self._roles.treatment)

    def _read_rounding(self, text: str | None, outcome: str) -> Formula:
        if text is None:
            return Formula("~ 1")
        if not isinstance(text, str) or not text.lstrip().startswith("~"):
            raise SpecificationError(
                f'rounding is a formula with no left side, such as "~ age + educ", not {text!r}.'
            )
        if self._options["heaping"] is None:
            raise SpecificationError(
                "rounding= says who rounds, and this model has no rounding. Give heaping= too."
            )
        formula = Formula(text)
        formula.refuse_covariate("outcome", outcome)
        return formula

    def _build(self, data: Data, missing: str, **arguments: Any) -> None:
        self._configure(**arguments)
        names = [name for name in astuple(self._roles) if name is not None]
        names += [*self._formula.variables, *self._rounding.variables]
        table = columns.select(as_frame(data, names), names)
        self._outsiders, dropped = Outsiders.checked(table, self._options, missing)
        with one_blas_thread():
            warnings = [*dropped, *self._take(self._outsiders.insiders)]
        self._finish(warnings, tuple(self._structure.kernel.notes))

    def _take(self, frame: pd.DataFrame) -> list[str]:
        """Check and index the records; return any warnings."""
        reports = read_reports(frame, self._roles, self._options["censored"])
        self._choose_range(frame, reports)
        self._covariates, x, mean, spread = self._learn(self._formula, frame, reports)
        self._rounding_covariates, w, *moments = self._learn(self._rounding, frame, reports)
        self._rounding_predictor = Predictor("rounding", self._rounding_covariates.names, *moments)
        self._shape(mean, spread)
        x *= self._sign
        x = np.vstack([x, w]) if len(w) else x
        records = HeapedRecords(frame, reports, self._structure, x, self._outsiders.empty_clusters)
        self._records = records
        self.nobs = records.units.nobs
        self._crude = records.likelihood.support.crude_hazard
        return [
            *check_reports(records.likelihood, self._roles.outcome, self._roles.treatment),
            *check_identified(self._structure, x[: self._structure.n_slopes]),
        ]

    def _learn(
        self, formula: Formula, frame: pd.DataFrame, reports: Reports
    ) -> tuple[Covariates, Floats, Floats, Floats]:
        """A formula's recipe; its columns, centred and scaled; and their means and deviations."""
        covariates, x = Covariates.learn(formula, frame, reports.counts)
        mean, spread = standardise(x, covariates.names, reports.row_weights)
        if self._roles.treatment is not None and len(x) and 0 < reports.arm.mean() < 1:
            names = (*covariates.names, self._roles.treatment)
            standardise(np.vstack([x, reports.arm]), names, reports.row_weights)
        return covariates, x, mean, spread

    def _scaled(self, frame: pd.DataFrame, with_rounding: bool = True) -> Floats:
        x, predictor = super()._scaled(frame), self._structure.rounding
        if not (with_rounding and predictor.covariates):
            return x
        return np.vstack([x, predictor.scaled(self._rounding_covariates.matrix(frame))])

    def _learnt(self) -> dict[str, Any]:
        own, state = self._structure.rounding, self._rounding_covariates.state()
        rounding = {"covariates": state, "mean": own.mean, "spread": own.spread}
        return super()._learnt() | {"rounding": rounding}

    def _resume(self, learnt: dict[str, Any], frame: pd.DataFrame | None) -> None:
        self._rounding_covariates = Covariates(self._rounding, {})
        self._rounding_predictor = Predictor.empty()
        if self._rounding.terms:
            own = learnt["rounding"]
            self._rounding_covariates = Covariates.restore(self._rounding, own["covariates"], frame)
            moments = (np.array(own[name], float) for name in ("mean", "spread"))
            self._rounding_predictor = Predictor(
                "rounding", self._rounding_covariates.names, *moments
            )
        super()._resume(learnt, frame)

    def _choose_range(self, frame: pd.DataFrame, reports: Reports) -> None:
        outcome, heaping = frame[self._roles.outcome], self._options["heaping"]
        start, censor = self._options["start"], self._options["censor"]
        seen = reports.value - (~reports.ended & (self._options["censored"] == "beyond"))
        if start is None:
            start = int(seen.min())
        columns.refuse(
            outcome, reports.ended & (seen < start), f"below start={start}", "Lower start=."
        )
        if (top := self._options["maximum"]) is not None:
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
        self._options |= {"start": start, "censor": censor}

    def _shape(self, mean: Floats, spread: Floats) -> None:
        options = self._options
        start, censor, heaping = options["start"], options["censor"], options["heaping"]
        values = Range(start, censor, options["maximum"] is not None)
        kernel = Exact(values.periods) if heaping is None else heaping.bind(values)
        periods = Periods(start, censor, len(kernel.destinations), options["spikes"])
        widen = f"set start= or {'maximum' if values.is_bounded else 'censor'}="
        self._structure = Structure(
            law=self._law(bool(self._covariates.names)),
            baseline=make_baseline(options["baseline"], options["flat"], periods, widen),
            windows=value_windows(kernel, values.periods),
            start=start,
            n_arms=1 if self._roles.treatment is None else 2,
            outcome=Predictor("beta", self._covariates.names, mean, spread, sign=self._sign),
            rounding=self._rounding_predictor,
            is_bounded=values.is_bounded,
        )

    @property
    def _frailty_by_default(self) -> bool:
        return self._options.get("frailty") == "auto" and self._structure.frailty is not None

    @property
    def start(self) -> int:
        """The first possible value."""
        return self._structure.start

    @property
    def censor(self) -> int:
        """Values from here up count as "`censor` or more". With `maximum=`, it is that value."""
        return self._structure.censor

    def describe(self) -> list[str]:
        options, roles = self._options, self._roles
        if "link" in options:
            law = f"{options['link']} link"
        else:
            law = "no frailty" if self._structure.frailty is None else "gamma frailty"
        flat = ", ".join(f"{first}-{last}" for first, last in options["flat"])
        shape = f"flat on {flat}" if flat else str(options["baseline"])
        if options["spikes"]:
            shape += f", with spikes at {', '.join(map(str, options['spikes']))}"
        top = f"{self.censor - 1}, then {self.censor} or more"
        who = "" if options["rounding"] is None else f", with rounding {options['rounding']}"
        lines = [
            f"{self._formula.text}, with {law}; N = {self.nobs:,}",
            f"Heaping: {options['heaping'] or 'none'}{who}",
            f"Baseline: {shape}; values {self.start} to "
            f"{f'{self.censor}, the maximum' if self._structure.is_bounded else top}",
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

    def _attach(self, frame: pd.DataFrame, x: Floats) -> None:
        reports = read_reports(frame, self._roles, self._options["censored"])
        empty = self._outsiders.empty_clusters
        self._records = HeapedRecords(frame, reports, self._structure, x, empty)

    def _rows_in_use(self, table: pd.DataFrame, learnt: dict[str, Any]) -> pd.DataFrame:
        outcome = table[self._roles.outcome]
        ranked = "has_outsiders" not in learnt and counts_by_rank(outcome)
        if ranked and (numbers := outcome.cat.categories.dtype).kind in "iuf":
            table = table.astype({outcome.name: numbers})
            self.notes += (_MISORDERED,)
        return super()._rows_in_use(table, learnt)

    def without_heaping(self) -> Self:
        """The same model and data, taking every report as true."""
        state, plain = self._state(), {"heaping": None, "rounding": None}
        gone = prior_names(self._structure.kernel, self._structure.kernel.starts[0]) | {"rounding"}
        priors = {
            n: one for n, one in self._priors.items() if n.removesuffix("_treated") not in gone
        }
        arguments = state["arguments"] | plain | {"priors": priors}
        return self._restore(arguments, state["learnt"], self._table)

    def _same_reports(self, other: object) -> bool:
        """Whether another model gives probabilities to the very same observations."""
        if not isinstance(other, HeapedModel) or self.censor != other.censor:
            return False

        def observations(model: HeapedModel) -> list[Any]:
            records = model._checked
            cells = records.likelihood.keys % (2 * model._structure.periods + 1) + 2 * model.start
            return [
                cells[records.units.pattern],
                *astuple(replace(records.units, pattern=cells[:0])),
            ]

        return all(map(np.array_equal, observations(self), observations(other)))

    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """A table like the data, with new reports drawn for the same people.

        Reports of `censor` or more are given as `censor`. With `event=`, censoring times come
        from reverse Kaplan–Meier estimates, within groups of covariates that are censored alike.
        Rows of weight zero stay as they are.
        """
        roles, frame = self._roles, self._checked.frame
        row, cell, count = self._checked.by_row.draw(self._space.read(params), generator(seed))
        size = 2 * self._structure.periods + 1
        entries, entry = np.unique(row * size + cell, return_inverse=True)
        row, cell = np.divmod(entries, size)
        value, ended = self.start + cell // 2, cell % 2
        new = {roles.outcome: value}
        if roles.event is not None:
            value -= (ended == 0) & (value < self.censor) & (self._options["censored"] == "beyond")
            new[roles.event] = ended | (self._structure.is_bounded & (value == self.censor))
        table = frame.iloc[row].assign(**new)
        if roles.counts is not None:
            table[roles.counts] = np.bincount(entry, count).astype(np.int64)
        outside = self._outsiders.table[self._outsiders.outside]
        table = self._outsiders.put_back(table, row, outside, np.ones(len(outside), np.int64))
        if roles.counts is None:
            return table
        others = [name for name in table.columns if name != roles.counts]
        return table.groupby(others, as_index=False, observed=True, dropna=False)[
            roles.counts
        ].sum()[frame.columns]

    def _check(
        self,
        kind: str,
        z: Floats,
        rng: np.random.Generator,
        level: float,
        progress: bool,
        heaps: Sequence[int] | None = None,
    ) -> PredictiveCheck:
        outcome, heaps = (
            self._roles.outcome,
            self._structure.kernel.heaps if heaps is None else heaps,
        )
        return predictive_check(self._checked, z, kind, outcome, heaps, level, rng, progress)

    def _straightening(self) -> Ridge | None:
        return find_ridge(self._structure, self._plan(), self._checked.likelihood.support.totals)

    def _observed(self) -> Observed:
        return observe(self._checked)


class HeapedHazard(HeapedModel):
    """A discrete-time proportional hazard whose durations may be rounded.

    P(report t | x) = Σ_τ K(t | τ) [S(τ | x) − S(τ + 1 | x)], where K is the rounding and
    S(τ | x) = (1 + v H(τ) e^{xβ})^(−1/v), with H the summed baseline and v the frailty variance.

    Args:
        formula: such as "days ~ age + C(region)". The baseline absorbs the intercept.
        data: a pandas, polars or Arrow table, or the path of a file that `read_table` reads.
        heaping: `Heaps`, `Grids`, or None.
        flat: inclusive ranges of periods that share one baseline value.
        baseline: "free", or `Smooth`.
        start: the first possible value; by default the smallest reported one.
        censor: values from here up count as "`censor` or more"; by default the largest reported
            value that splits no heap's reach.
        event: a 0/1 column; 0 marks a censored record.
        censored: censored at t means t or more ("at_least"), or more than t ("beyond").
        treatment: a 0/1 column; each arm gets its own baseline and rounding.
        counts: a column of frequencies, the same as repeating the rows.
        weights: a column of survey weights. Rows of weight zero are outside the population:
            they are not checked, fitted or counted, but their clusters stay in the design.
        cluster: a column of sampling units.
        frailty: "gamma", None, or "auto" for gamma whenever there is a covariate. "auto" warns
            where the data cannot tell the frailty from the baseline.
        missing: "raise", or "drop" to leave out incomplete rows and say how many.
        priors: a `Prior` for any label without its brackets, such as "p" or "beta".
        rounding: a formula such as "~ age + educ" for who rounds. Its covariates are centred, and
            shift each chance of rounding on the logit scale; a positive slope means more.
        spikes: values with a real mass of their own, such as 0 or 40 hours, beside any baseline.
        maximum: the top of a bounded scale, in place of `censor`. It can be a heap.
    """

    _sign = 1

    @known_keywords
    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        heaping: Heaping | None = None,
        flat: Sequence[Sequence[int]] = (),
        baseline: str | Baseline = "free",
        start: int | None = None,
        censor: int | None = None,
        event: str | None = None,
        censored: str = "at_least",
        treatment: str | None = None,
        counts: str | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        frailty: str | None = "auto",
        missing: str = "raise",
        priors: Mapping[str, Prior] | None = None,
        rounding: str | None = None,
        spikes: Sequence[int] = (),
        maximum: int | None = None,
    ) -> None:
        choice("frailty", frailty, ["auto", "gamma", None])
        self._build(data, missing, **arguments_of(locals()))

    def _law(self, has_covariates: bool) -> Law:
        frailty = self._options["frailty"]
        return Gamma(None if frailty == "gamma" or (frailty == "auto" and has_covariates) else 0.0)


class HeapedOrdinal(HeapedModel):
    """An ordered outcome, such as a count, whose values may be rounded.

    P(true value < τ | x) = G(log H(τ) − xβ), where `link` names G ("probit", "logit" or
    "cloglog") and H is the summed baseline. A positive β raises the outcome. The outcome is a
    whole number, or an ordered categorical, whose levels count from 0 in their declared order;
    levels that are rising whole numbers keep their values. The other arguments are those of
    `HeapedHazard`.
    """

    _sign = -1

    @known_keywords
    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        heaping: Heaping | None = None,
        flat: Sequence[Sequence[int]] = (),
        baseline: str | Baseline = "free",
        start: int | None = None,
        censor: int | None = None,
        event: str | None = None,
        censored: str = "at_least",
        treatment: str | None = None,
        counts: str | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        link: str = "probit",
        missing: str = "raise",
        priors: Mapping[str, Prior] | None = None,
        rounding: str | None = None,
        spikes: Sequence[int] = (),
        maximum: int | None = None,
    ) -> None:
        choice("link", link, list(LINKS))
        self._build(data, missing, **arguments_of(locals()))
