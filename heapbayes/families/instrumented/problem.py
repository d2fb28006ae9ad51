"""InstrumentedDuration inside: its records, its parameters and their priors."""

import copy
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from types import ModuleType
from typing import Any, Self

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
from heapbayes.errors import SpecificationError
from heapbayes.families.instrumented import reading
from heapbayes.families.instrumented.arguments import DurationSpecification
from heapbayes.families.instrumented.criterion import QuadraticForm
from heapbayes.families.instrumented.efficient import one_step
from heapbayes.families.instrumented.estimator import as_sampled, find_roots
from heapbayes.families.instrumented.paths import Paths
from heapbayes.families.instrumented.solver import Root
from heapbayes.families.instrumented.statistic import RankStatistic
from heapbayes.families.instrumented.within import with_exits_placed
from heapbayes.formula.covariates import Covariates
from heapbayes.formula.scaling import standardise
from heapbayes.io.readers import Data, as_frame
from heapbayes.survey.out_of_domain import OutOfDomain
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate import columns
from heapbayes.validate.options import flag
from heapbayes.validate.types import Floats, Tensor

_ROLES = ("treatment", "instrument", "unit", "entry", "event", "weights", "strata", "cluster")
_UNKNOWN_FUTURE = (
    "Covariates change, but are not known after the exit. The extra censoring must then assume "
    "their slowest values, which costs precision. To avoid that, continue each person's rows up to "
    "censor and mark the exit with event=."
)
_MIDPOINTS = (
    "This was saved by a version that read whole periods as their midpoints, which biases the "
    "estimates, most where periods are few. Fit it again: result.model.fit() or .sample() does so "
    "if the file holds the records."
)


@dataclass(frozen=True)
class DurationRecords:
    frame: pd.DataFrame
    spells: reading.Durations
    statistic: RankStatistic

    @property
    def sample_design(self) -> SampleDesign:
        return self.spells.sample_design

    @property
    def first_covariates(self) -> Floats:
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
        root = self.roots[0]
        with one_blas_thread():
            return as_sampled(root, self.statistic, root.theta, self.sample_design)

    @cached_property
    def second_stage(self) -> tuple[RankStatistic, Root]:
        with one_blas_thread():
            return one_step(self.statistic, self.roots[0])


class DurationProblem(Problem[DurationRecords]):
    midpoints = False
    """True only in a result that an older version saved, which keeps its numbers."""

    def saved_specification(self) -> DurationSpecification:
        arguments: dict[str, Any] = self.options | {"priors": self.priors}
        return DurationSpecification(**arguments)

    def __init__(self, specification: DurationSpecification) -> None:
        super().__init__(specification)
        self.options = options = specification.arguments()
        self.outcome, censor = self.formula.require_outcome(), options["censor"]
        real = isinstance(censor, numbers.Real) and not isinstance(censor, bool)
        if not (isinstance(censor, str | None) or (real and censor > 0)):
            raise SpecificationError(
                f"censor must be a time above zero or a column, not {censor!r}."
            )
        if (options["unit"] is None) != (options["entry"] is None):
            raise SpecificationError("Start and stop rows need both unit= and entry=.")
        for role in _ROLES[:2]:
            self.formula.refuse_covariate(role, options[role])
        knots = {n: reading.read_knots(n, options[n]) for n in ("baseline_knots", "effect_knots")}
        self.options |= knots | {"grouped": flag("grouped", options["grouped"])}
        if knots["baseline_knots"] and not self.formula.terms:
            raise SpecificationError(
                "Without a covariate, the baseline cannot be told from the distribution of U. "
                "Add a covariate, or leave out baseline_knots."
            )

    def read_data(self, data: Data, missing: str) -> list[str]:
        roles = ("treatment", "instrument", "unit", "cluster", "censor")
        treatment, instrument, unit, cluster, censor = (self.options[role] for role in roles)
        names = [self.outcome, *self._named_columns(), *self.formula.variables]
        whole = columns.select(as_frame(data, names), names)
        answers = [treatment, instrument, self.options["entry"], self.options["event"], censor]
        weights = self.options["weights"]
        uses = Uses([self.outcome], self.formulas, answers, weights, guesses_outcome=True)
        answered, warnings = Decoded(whole, self.options["recode"], uses).answered(person=unit)
        self.out_of_domain, dropped = OutOfDomain.checked(answered, self.design.names, missing)
        if dropped and unit is not None:
            inside = OutOfDomain.among(answered, self.design.names).in_domain
            table = self.out_of_domain.table
            table = table[~table[unit].isin(inside[unit][inside.isna().any(axis=1)])]
            dropped[0] += f" With those people's other rows, {len(answered) - len(table):,} went."
            self.out_of_domain = OutOfDomain.checked(table, self.design.names, missing)[0]
        warnings += dropped
        frame = self.out_of_domain.in_domain
        warnings += self.learn_design(whole, frame)
        spells = self._read_spells(frame)
        self._take_up, weak = reading.check_instrument(spells, treatment, instrument)
        warnings += weak + reading.check_exits(spells, self.outcome, self.options)
        with one_blas_thread():
            self.covariates, x = Covariates.learn(self.formula, frame)
            share = np.empty(len(frame))
            share[spells.order] = (spells.sample_design.row_weights / np.bincount(spells.person))[
                spells.person
            ]
            self._mean, self._spread = standardise(x, self.covariates.names, share)
            reading.refuse_separation(spells, x, self.covariates.names)
            offered = np.empty(len(frame))
            offered[spells.order] = spells.offered[spells.person]
            standardise(np.vstack([x, offered]), (*self.covariates.names, instrument), share)
            self.attach(frame, spells, x)
        warnings += reading.check_clusters(spells.sample_design, self.space.size, cluster)
        self.nobs, self._longest = len(spells.duration), float(spells.duration.max())
        unknown = self.records.statistic.paths.possible is not None and censor is not None
        return warnings + [_UNKNOWN_FUTURE] * unknown

    def _named_columns(self) -> list[str]:
        censor = self.options["censor"]
        named = [self.options[role] for role in _ROLES[2:] if self.options[role] is not None]
        return [
            *(self.options[role] for role in _ROLES[:2]),
            *named,
            *[censor] * isinstance(censor, str),
        ]

    def _read_spells(self, frame: pd.DataFrame) -> reading.Durations:
        sample_design = partial(
            self.design.sample_design, empty_clusters=self.out_of_domain.empty_clusters
        )
        return reading.read_spells(frame, self.outcome, self.options, sample_design, self.midpoints)

    def attach(self, frame: pd.DataFrame, spells: reading.Durations, x: Floats) -> None:
        knots = self.options["effect_knots"], self.options["baseline_knots"]
        paths = Paths.of(spells, x, *knots, self.options["grouped"] and not self.midpoints)
        weights = spells.sample_design.row_weights
        with one_blas_thread():
            statistic = RankStatistic(with_exits_placed(paths, weights), weights)
        self._records = DurationRecords(frame, spells, statistic)

    def scaled(self, frame: pd.DataFrame) -> Floats:
        return (self.covariates.matrix(frame) - self._mean[:, None]) / self._spread[:, None]

    def fitted_state(self) -> dict[str, Any]:
        scaling = {"mean": self._mean, "spread": self._spread}
        return scaling | {
            "take_up": self._take_up,
            "longest": self._longest,
            "midpoints": self.midpoints,
        }

    def restore_state(self, fitted_state: dict[str, Any], frame: pd.DataFrame | None) -> None:
        self._mean, self._spread = (
            np.array(fitted_state[name], float) for name in ("mean", "spread")
        )
        self._take_up, self._longest = fitted_state["take_up"], fitted_state["longest"]
        self.midpoints = fitted_state.get("midpoints", self.options["grouped"])
        if self.midpoints and _MIDPOINTS not in self.notes:
            self.notes = (*self.notes, _MIDPOINTS)
        if frame is not None:
            spells = self._read_spells(frame)
            self.attach(frame, spells, self.scaled(frame))

    def current(self) -> Self:
        """For a new fit, which never reads periods as their midpoints."""
        if not self.midpoints:
            return self
        other = copy.copy(self)
        other.notes = tuple(note for note in self.notes if note != _MIDPOINTS)
        other.restore_state(self.fitted_state() | {"midpoints": False}, self.records.frame)
        return other

    @cached_property
    def space(self) -> ParameterSpace:
        names, groups = self.covariates.names, []
        if names:
            groups.append(Group("beta", names, "covariate", unit=tuple(self._spread)))
        knots = self.options["effect_knots"]
        groups.append(
            Group("effect", reading.interval_names(knots) if knots else None, "effect_interval")
        )
        if knots := self.options["baseline_knots"]:
            groups.append(
                Group("log_baseline", reading.interval_names(knots)[:-1], "baseline_interval")
            )
        return ParameterSpace(tuple(groups), np.zeros_like(self._spread))

    def time_grid(self) -> Floats:
        """The values of a prediction: whole periods where there are some, and not too many."""
        if self._longest <= 200 and (self._longest >= 10 or self.options["grouped"]):
            return np.arange(int(self._longest) + 1.0)
        return np.linspace(0, self._longest, 101)

    def describe(self) -> list[str]:
        options = self.options
        kind = "generalised " * bool(options["baseline_knots"]) + "accelerated failure time"
        censor = "none" if options["censor"] is None else f"at {options['censor']}"
        periods = (
            "periods are read as their midpoints"
            if self.midpoints
            else "exits are spread over their periods"
        )
        design = self.design.names.in_words()
        return [
            f"{self.formula.text}, as {kind}; N = {self.nobs:,}",
            f"Treatment: {options['treatment']}; instrument: {options['instrument']}; take-up "
            f"{self._take_up}",
            f"Censoring: {censor}" + f"; {periods}" * options["grouped"],
            *describe_recode(options["recode"]),
            *[f"Sampling {'; '.join(design)}"] * bool(design),
        ]

    def joint_prior(self) -> JointPrior:
        space = self.space
        spreads = {"beta": 2.5 / self._spread, "effect": 1.5, "log_baseline": 2.0}
        blocks = tuple(
            Block(g, self.priors.get(g.name, Prior("Normal", sigma=spreads[g.name])), g.name)
            for g in space.groups
        )

        def assemble(
            xp: ModuleType, values: Mapping[str, Tensor], data: Mapping[str, Tensor]
        ) -> Tensor:
            return xp.concatenate([values[block.name] for block in blocks]) * data["spread"]

        def disassemble(theta: Floats) -> dict[str, Floats]:
            return {name: space.natural(theta)[run] for name, run in space.runs().items()}

        data = {"spread": space.internal(np.ones(space.size))}
        joint = JointPrior(blocks, assemble, disassemble, data)
        return with_own_priors(joint, self.priors, [group.name for group in space.groups])

    def observed(self) -> Criterion:
        return QuadraticForm(self.records.statistic, self.records.first_stage)
