"""InstrumentedDuration inside: its records, its parameters and their priors."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.coding.codes import describe_recode
from heapbayes.coding.decoding import Decoded, Uses
from heapbayes.core.joint_prior import Block, JointPrior
from heapbayes.core.parameters import Group, ParameterSpace
from heapbayes.core.prior_choice import with_own_priors
from heapbayes.core.priors import Prior
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Criterion
from heapbayes.core.replicates import one_blas_thread
from heapbayes.families.instrumented import checks
from heapbayes.families.instrumented.criterion import QuadraticForm
from heapbayes.families.instrumented.efficient import one_step
from heapbayes.families.instrumented.estimator import as_sampled, find_roots
from heapbayes.families.instrumented.paths import Paths
from heapbayes.families.instrumented.reading import Durations, read_spells
from heapbayes.families.instrumented.solver import Root
from heapbayes.families.instrumented.specification import DurationSpecification, interval_names
from heapbayes.families.instrumented.statistic import RankStatistic
from heapbayes.families.instrumented.within import with_exits_placed
from heapbayes.formula.covariates import Covariates
from heapbayes.formula.scaling import standardise
from heapbayes.io.readers import Data, as_frame
from heapbayes.survey.out_of_domain import OutOfDomain
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate import columns
from heapbayes.validate.types import Floats, Tensor

_UNKNOWN_FUTURE = (
    "Covariates change, but are not known after the exit. The extra censoring must then assume "
    "their slowest values, which costs precision. To avoid that, continue each person's rows up to "
    "censor and mark the exit with event=."
)
_FEWEST_WHOLE_PERIODS = 10
_MOST_WHOLE_PERIODS = 200
"""Between these two, whole periods make a curve that is neither too coarse nor too long."""


@dataclass(frozen=True)
class DurationRecords:
    """The checked spells, their rank statistic, and its roots once they are asked for."""

    frame: pd.DataFrame
    spells: Durations
    statistic: RankStatistic

    @property
    def sample_design(self) -> SampleDesign:
        return self.spells.sample_design

    @property
    def first_covariates(self) -> Floats:
        """The standardised covariates at time zero, with a column for each person."""
        paths = self.statistic.paths
        return paths.design[: paths.effects.start, 0]

    @cached_property
    def roots(self) -> tuple[Root, list[Root]]:
        """The first stage, on which every fit and the sampler build, and any other roots."""
        with one_blas_thread():
            return find_roots(self.statistic)

    @cached_property
    def first_stage(self) -> Root:
        """The root, with the variance of the sampling design."""
        root, _ = self.roots
        with one_blas_thread():
            return as_sampled(root, self.statistic, root.theta, self.sample_design)

    @cached_property
    def second_stage(self) -> tuple[RankStatistic, Root]:
        """The statistic with optimal weights, and the one step that it gives."""
        root, _ = self.roots
        with one_blas_thread():
            return one_step(self.statistic, root)


class DurationProblem(Problem[DurationRecords]):
    """Durations with an instrumented treatment, as the engines and the results see them."""

    specification: DurationSpecification
    periods_in_words = "exits are spread over their periods"

    _mean: Floats
    _spread: Floats
    _take_up: str
    _longest: float

    def read_data(self, data: Data, missing: str) -> list[str]:
        specification = self.specification
        names = specification.columns
        whole = columns.select(as_frame(data, names), names)
        self.out_of_domain, warnings = self._complete_people(whole, missing)
        frame = self.out_of_domain.in_domain
        warnings += self.learn_design(whole, frame)

        spells = self._read_spells(frame, specification)
        self._take_up, instrument_warnings = checks.check_instrument(
            spells, specification.treatment, specification.instrument
        )
        warnings += instrument_warnings
        warnings += checks.check_exits(spells, specification)
        with one_blas_thread():
            x = self._learn_covariates(frame, spells)
            self._attach(frame, spells, x, specification.grouped)
        self.nobs = len(spells.duration)
        self._longest = float(spells.duration.max())

        warnings += checks.check_clusters(
            spells.sample_design, self.space.size, specification.cluster
        )
        has_unknown_future = self.records.statistic.paths.possible is not None
        if has_unknown_future and specification.censor is not None:
            warnings.append(_UNKNOWN_FUTURE)
        return warnings

    def _complete_people(self, whole: pd.DataFrame, missing: str) -> tuple[OutOfDomain, list[str]]:
        """The rows of people who have an answer in every row; and warnings of the rest."""
        specification = self.specification
        unit = specification.unit
        answers: list[Any] = [
            specification.treatment,
            specification.instrument,
            specification.entry,
            specification.event,
            specification.censor,
        ]
        uses = Uses(
            [specification.outcome],
            self.formulas,
            answers,
            specification.weights,
            guesses_outcome=True,
        )
        answered, code_warnings = Decoded(whole, specification.recode, uses).answered(person=unit)
        complete, row_warnings = OutOfDomain.checked(answered, self.design.names, missing)
        if row_warnings and unit is not None:
            in_domain = OutOfDomain.among(answered, self.design.names).in_domain
            incomplete_people = in_domain[unit][in_domain.isna().any(axis=1)]
            table = complete.table[~complete.table[unit].isin(incomplete_people)]
            n_dropped = len(answered) - len(table)
            row_warnings[0] += f" With those people's other rows, {n_dropped:,} went."
            complete, _ = OutOfDomain.checked(table, self.design.names, missing)
        return complete, code_warnings + row_warnings

    def _read_spells(self, frame: pd.DataFrame, specification: DurationSpecification) -> Durations:
        empty_clusters = self.out_of_domain.empty_clusters
        sample_design_of = partial(self.design.sample_design, empty_clusters=empty_clusters)
        return read_spells(frame, specification, sample_design_of)

    def _learn_covariates(self, frame: pd.DataFrame, spells: Durations) -> Floats:
        """Learn and check the covariates; return them standardised, with a column for each row."""
        self.covariates, x = Covariates.learn(self.formula, frame)
        names = self.covariates.names
        # A person's rows share that person's weight.
        weights = spells.by_table_row(spells.sample_design.row_weights / np.bincount(spells.person))
        self._mean, self._spread = standardise(x, names, weights)
        checks.refuse_separation(spells, x, names)
        # This only refuses an instrument that is collinear with the covariates.
        with_instrument = np.vstack([x, spells.by_table_row(spells.offered)])
        standardise(with_instrument, (*names, self.specification.instrument), weights)
        return x

    def _attach(self, frame: pd.DataFrame, spells: Durations, x: Floats, grouped: bool) -> None:
        specification = self.specification
        paths = Paths.of(
            spells, x, specification.effect_knots, specification.baseline_knots, grouped
        )
        weights = spells.sample_design.row_weights
        with one_blas_thread():
            statistic = RankStatistic(with_exits_placed(paths, weights), weights)
        self._records = DurationRecords(frame, spells, statistic)

    def scaled(self, frame: pd.DataFrame) -> Floats:
        """A table's covariates, standardised as the fitted ones were."""
        return (self.covariates.matrix(frame) - self._mean[:, None]) / self._spread[:, None]

    def fitted_state(self) -> dict[str, Any]:
        return {
            "mean": self._mean,
            "spread": self._spread,
            "take_up": self._take_up,
            "longest": self._longest,
            "midpoints": False,  # A file without this entry is read as one of an early release.
        }

    def restore_state(self, fitted_state: dict[str, Any], frame: pd.DataFrame | None) -> None:
        self._mean = np.array(fitted_state["mean"], float)
        self._spread = np.array(fitted_state["spread"], float)
        self._take_up = fitted_state["take_up"]
        self._longest = fitted_state["longest"]
        if frame is not None:
            self._restore_records(frame)

    def _restore_records(self, frame: pd.DataFrame) -> None:
        spells = self._read_spells(frame, self.specification)
        self._attach(frame, spells, self.scaled(frame), self.specification.grouped)

    def for_new_fit(self) -> "DurationProblem":
        """The problem that a new fit uses. Only one from an early release's file gives another."""
        return self

    @cached_property
    def space(self) -> ParameterSpace:
        effect_knots = self.specification.effect_knots
        baseline_knots = self.specification.baseline_knots
        groups = []
        if self.covariates.names:
            groups.append(
                Group("beta", self.covariates.names, "covariate", unit=tuple(self._spread))
            )
        effect_intervals = interval_names(effect_knots) if effect_knots else None
        groups.append(Group("effect", effect_intervals, "effect_interval"))
        if baseline_knots:
            # The last interval is the reference, where the baseline is one.
            baseline_intervals = interval_names(baseline_knots)[:-1]
            groups.append(Group("log_baseline", baseline_intervals, "baseline_interval"))
        return ParameterSpace(tuple(groups), np.zeros_like(self._spread))

    def time_grid(self) -> Floats:
        """The values of a prediction: whole periods where there are some, and not too many."""
        has_enough = self.specification.grouped or self._longest >= _FEWEST_WHOLE_PERIODS
        if has_enough and self._longest <= _MOST_WHOLE_PERIODS:
            return np.arange(int(self._longest) + 1.0)
        return np.linspace(0, self._longest, 101)

    def describe(self) -> list[str]:
        specification = self.specification
        kind = "accelerated failure time"
        if specification.baseline_knots:
            kind = f"generalised {kind}"
        censoring = "none" if specification.censor is None else f"at {specification.censor}"
        if specification.grouped:
            censoring += f"; {self.periods_in_words}"
        lines = [
            f"{self.formula.text}, as {kind}; N = {self.nobs:,}",
            f"Treatment: {specification.treatment}; instrument: {specification.instrument}; "
            f"take-up {self._take_up}",
            f"Censoring: {censoring}",
            *describe_recode(specification.recode),
        ]
        design = self.design.names.in_words()
        if design:
            lines.append(f"Sampling {'; '.join(design)}")
        return lines

    def joint_prior(self) -> JointPrior:
        space = self.space
        default_sd = {"beta": 2.5 / self._spread, "effect": 1.5, "log_baseline": 2.0}
        names = [group.name for group in space.groups]
        blocks = []
        for group in space.groups:
            default = Prior("Normal", sigma=default_sd[group.name])
            blocks.append(Block(group, self.priors.get(group.name, default), group.name))

        def assemble(
            xp: ModuleType, values: Mapping[str, Tensor], data: Mapping[str, Tensor]
        ) -> Tensor:
            return xp.concatenate([values[block.name] for block in blocks]) * data["spread"]

        def disassemble(theta: Floats) -> dict[str, Floats]:
            natural = space.natural(theta)
            return {name: natural[run] for name, run in space.runs().items()}

        data = {"spread": space.internal(np.ones(space.size))}
        joint = JointPrior(tuple(blocks), assemble, disassemble, data)
        return with_own_priors(joint, self.priors, names)

    def observed(self) -> Criterion:
        return QuadraticForm(self.records.statistic, self.records.first_stage)
