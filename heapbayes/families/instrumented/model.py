"""InstrumentedDuration: the constructor, the parameters and their priors."""

import copy
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any, Self

import numpy as np
import pandas as pd

from heapbayes.bayes.plan import Block, Criterion, Plan
from heapbayes.core.priors import Prior, read_priors, refuse_unknown
from heapbayes.core.replicates import one_blas_thread
from heapbayes.core.space import Group, Space
from heapbayes.core.types import Floats, Seed, Tensor
from heapbayes.core.units import Units
from heapbayes.data import columns
from heapbayes.data.covariates import Covariates
from heapbayes.data.formula import Formula
from heapbayes.data.options import flag, known_keywords
from heapbayes.data.readers import Data, as_frame
from heapbayes.data.scaling import standardise
from heapbayes.errors import SpecificationError
from heapbayes.families.instrumented import reading
from heapbayes.families.instrumented.criterion import QuadraticForm
from heapbayes.families.instrumented.efficient import one_step
from heapbayes.families.instrumented.estimator import as_sampled, find_roots
from heapbayes.families.instrumented.paths import Paths
from heapbayes.families.instrumented.results import RankFit, RankPosterior
from heapbayes.families.instrumented.solver import Root
from heapbayes.families.instrumented.statistic import RankStatistic
from heapbayes.families.instrumented.within import with_exits_placed
from heapbayes.families.model import Model, arguments_of
from heapbayes.families.outsiders import Outsiders

_ROLES = ("treatment", "instrument", "unit", "entry", "event", "weights", "cluster")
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
    spells: reading.Spells
    statistic: RankStatistic

    @property
    def units(self) -> Units:
        return self.spells.units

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
            return as_sampled(root, self.statistic, root.z, self.units)

    @cached_property
    def second_stage(self) -> tuple[RankStatistic, Root]:
        with one_blas_thread():
            return one_step(self.statistic, self.roots[0])


class InstrumentedDuration(Model[DurationRecords, RankFit, RankPosterior]):
    """Durations with a treatment that people may choose, and an instrument for it (Bijwaard).

    U = ∫₀ᵀ λ(s) exp(β X(s) + effect(s) D(s)) ds has one unknown distribution, whatever the
    covariates and the instrument. A positive coefficient speeds up time, and shortens durations.

    Args:
        formula: such as "weeks ~ log(age) + male", without the treatment and the instrument.
        data: a pandas, polars or Arrow table, or the path of a file that `read_table` reads.
        treatment: a 0/1 column for the treatment taken.
        instrument: a 0/1 column, such as a random offer, that acts only through the treatment.
        censor: the potential censoring time, as one number or a column that is known for
            everyone. A duration at or above it is censored. None means no censoring.
        baseline_knots: times at which λ steps; it is 1 after the last. None gives the AFT model.
        effect_knots: times at which the effect may change.
        grouped: durations count completed periods, so 3 is an exit between 3 and 4. The exits
            of a period are spread over it by a fixed rule; `censor` and the knots are exact.
        unit, entry: for several rows a person, each running from `entry` to the outcome.
        event: a 0/1 column that marks the row with the exit, so that later rows can give the
            covariates up to `censor`. Without it, the last row ends the spell.
        weights: a column of survey weights. People of weight zero are outside the population:
            they are not checked, fitted or counted, but their clusters stay in the design.
        cluster: a column of sampling units.
        missing: "raise", or "drop" to leave out people with incomplete rows and say how many.
        priors: a `Prior` for "beta", "effect" or "log_baseline".
    """

    _fit_class = RankFit
    _posterior_class = RankPosterior
    _midpoints = False
    """True only in a result that an older version saved, which keeps its numbers."""

    @known_keywords
    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        treatment: str,
        instrument: str,
        censor: float | str | None = None,
        baseline_knots: Sequence[float] = (),
        effect_knots: Sequence[float] = (),
        grouped: bool = False,
        unit: str | None = None,
        entry: str | None = None,
        event: str | None = None,
        weights: str | None = None,
        cluster: str | None = None,
        missing: str = "raise",
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        self._configure(**arguments_of(locals()))
        names = [self._outcome, *self._named_columns(), *self._formula.variables]
        whole = columns.select(as_frame(data, names), names)
        self._outsiders, warnings = Outsiders.checked(whole, self._options, missing)
        if warnings and unit is not None:
            inside = Outsiders.among(whole, self._options).insiders
            table = self._outsiders.table
            table = table[~table[unit].isin(inside[unit][inside.isna().any(axis=1)])]
            warnings[0] += f" With those people's other rows, {len(whole) - len(table):,} went."
            self._outsiders = Outsiders.checked(table, self._options, missing)[0]
        frame = self._outsiders.insiders
        spells = self._read_spells(frame)
        self._take_up, weak = reading.check_instrument(spells, treatment, instrument)
        warnings += weak + reading.check_exits(spells, self._outcome, self._options)
        with one_blas_thread():
            self._covariates, x = Covariates.learn(self._formula, frame)
            share = np.empty(len(frame))
            share[spells.order] = (spells.units.row_weights / np.bincount(spells.person))[
                spells.person
            ]
            self._mean, self._spread = standardise(x, self._covariates.names, share)
            reading.refuse_separation(spells, x, self._covariates.names)
            offered = np.empty(len(frame))
            offered[spells.order] = spells.offered[spells.person]
            standardise(np.vstack([x, offered]), (*self._covariates.names, instrument), share)
            self._attach(frame, spells, x)
        warnings += reading.check_clusters(spells.units, self._space.size, cluster)
        self.nobs, self._longest = len(spells.duration), float(spells.duration.max())
        unknown = self._checked.statistic.paths.possible is not None and censor is not None
        self._finish(warnings + [_UNKNOWN_FUTURE] * unknown)

    def _configure(self, formula: str, priors: Mapping[str, Prior] | None, **options: Any) -> None:
        options = {"weights": None, "cluster": None} | options  # older files have neither
        self._formula, self._priors = Formula(formula), read_priors(priors)
        self._outcome, censor = self._formula.require_outcome(), options["censor"]
        real = isinstance(censor, numbers.Real) and not isinstance(censor, bool)
        if not (isinstance(censor, str | None) or (real and censor > 0)):
            raise SpecificationError(
                f"censor must be a time above zero or a column, not {censor!r}."
            )
        if (options["unit"] is None) != (options["entry"] is None):
            raise SpecificationError("Start and stop rows need both unit= and entry=.")
        for role in _ROLES[:2]:
            self._formula.refuse_covariate(role, options[role])
        knots = {n: reading.read_knots(n, options[n]) for n in ("baseline_knots", "effect_knots")}
        self._options = options | knots | {"grouped": flag("grouped", options["grouped"])}
        if knots["baseline_knots"] and not self._formula.terms:
            raise SpecificationError(
                "Without a covariate, the baseline cannot be told from the distribution of U. "
                "Add a covariate, or leave out baseline_knots."
            )

    def _named_columns(self) -> list[str]:
        censor = self._options["censor"]
        named = [self._options[role] for role in _ROLES[2:] if self._options[role] is not None]
        return [
            *(self._options[role] for role in _ROLES[:2]),
            *named,
            *[censor] * isinstance(censor, str),
        ]

    def _read_spells(self, frame: pd.DataFrame) -> reading.Spells:
        spells = reading.read_spells(frame, self._outcome, self._options, self._midpoints)
        units = replace(spells.units, empty_clusters=self._outsiders.empty_clusters)
        return replace(spells, units=units)

    def _attach(self, frame: pd.DataFrame, spells: reading.Spells, x: Floats) -> None:
        knots = self._options["effect_knots"], self._options["baseline_knots"]
        paths = Paths.of(spells, x, *knots, self._options["grouped"] and not self._midpoints)
        weights = spells.units.row_weights
        with one_blas_thread():
            statistic = RankStatistic(with_exits_placed(paths, weights), weights)
        self._records = DurationRecords(frame, spells, statistic)

    def _scaled(self, frame: pd.DataFrame) -> Floats:
        return (self._covariates.matrix(frame) - self._mean[:, None]) / self._spread[:, None]

    def _learnt(self) -> dict[str, Any]:
        scaling = {"mean": self._mean, "spread": self._spread}
        return scaling | {
            "take_up": self._take_up,
            "longest": self._longest,
            "midpoints": self._midpoints,
        }

    def _resume(self, learnt: dict[str, Any], frame: pd.DataFrame | None) -> None:
        self._mean, self._spread = (np.array(learnt[name], float) for name in ("mean", "spread"))
        self._take_up, self._longest = learnt["take_up"], learnt["longest"]
        self._midpoints = learnt.get("midpoints", self._options["grouped"])
        if self._midpoints and _MIDPOINTS not in self.notes:
            self.notes = (*self.notes, _MIDPOINTS)
        if frame is not None:
            spells = self._read_spells(frame)
            self._attach(frame, spells, self._scaled(frame))

    def _current(self) -> Self:
        """For a new fit, which never reads periods as their midpoints."""
        if not self._midpoints:
            return self
        model = copy.copy(self)
        model.notes = tuple(note for note in self.notes if note != _MIDPOINTS)
        model._resume(self._learnt() | {"midpoints": False}, self._checked.frame)
        return model

    @cached_property
    def _space(self) -> Space:
        names, groups = self._covariates.names, []
        if names:
            groups.append(Group("beta", names, "covariate", unit=tuple(self._spread)))
        knots = self._options["effect_knots"]
        groups.append(
            Group("effect", reading.interval_names(knots) if knots else None, "effect_interval")
        )
        if knots := self._options["baseline_knots"]:
            groups.append(
                Group("log_baseline", reading.interval_names(knots)[:-1], "baseline_interval")
            )
        return Space(tuple(groups), np.zeros_like(self._spread))

    def _time_grid(self) -> Floats:
        """The values of a prediction: whole periods where there are some, and not too many."""
        if self._longest <= 200 and (self._longest >= 10 or self._options["grouped"]):
            return np.arange(int(self._longest) + 1.0)
        return np.linspace(0, self._longest, 101)

    def describe(self) -> list[str]:
        options = self._options
        kind = "generalised " * bool(options["baseline_knots"]) + "accelerated failure time"
        censor = "none" if options["censor"] is None else f"at {options['censor']}"
        periods = (
            "periods are read as their midpoints"
            if self._midpoints
            else "exits are spread over their periods"
        )
        design = [f"{role}: {options[role]}" for role in _ROLES[-2:] if options[role] is not None]
        return [
            f"{self._formula.text}, as {kind}; N = {self.nobs:,}",
            f"Treatment: {options['treatment']}; instrument: {options['instrument']}; take-up "
            f"{self._take_up}",
            f"Censoring: {censor}" + f"; {periods}" * options["grouped"],
            *[f"Sampling {'; '.join(design)}"] * bool(design),
        ]

    @known_keywords
    def fit(self, efficient: bool = False) -> RankFit:
        """The linear rank estimate, with sandwich errors.

        With `efficient`, one more step follows, with weights from a Laguerre series for U.
        """
        return RankFit._estimate(self._current(), flag("efficient", efficient))

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        progress: bool = True,
        **pm_sample_kwargs: Any,
    ) -> RankPosterior:
        """Draw from the quasi-posterior, and warn if the chains have not converged.

        There is no gradient, so `pm.sample` runs a random walk, and receives any other keyword.
        """
        model = self._current()
        return RankPosterior._sample(model, draws, chains, seed, progress, pm_sample_kwargs)

    def _plan(self) -> Plan:
        space = self._space
        spreads = {"beta": 2.5 / self._spread, "effect": 1.5, "log_baseline": 2.0}
        refuse_unknown(self._priors, [group.name for group in space.groups])
        blocks = tuple(
            Block(g, self._priors.get(g.name, Prior("Normal", sigma=spreads[g.name])), g.name)
            for g in space.groups
        )

        def assemble(
            xp: ModuleType, values: Mapping[str, Tensor], data: Mapping[str, Tensor]
        ) -> Tensor:
            return xp.concatenate([values[block.name] for block in blocks]) * data["spread"]

        def disassemble(z: Floats) -> dict[str, Floats]:
            return {name: space.natural(z)[run] for name, run in space.runs().items()}

        return Plan(blocks, assemble, disassemble, {"spread": space.internal(np.ones(space.size))})

    def _observed(self) -> Criterion:
        return QuadraticForm(self._checked.statistic, self._checked.first_stage)
