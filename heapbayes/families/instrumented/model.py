"""InstrumentedDuration: the constructor, the parameters and their priors."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.bayes.plan import Block, Criterion, Plan
from heapbayes.bayes.priors import Prior, read_priors, refuse_unknown
from heapbayes.core.replicates import one_blas_thread
from heapbayes.core.space import Group, Space
from heapbayes.core.types import Floats, Tensor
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
from heapbayes.families.instrumented.paths import Paths
from heapbayes.families.instrumented.results import RankFit, RankPosterior
from heapbayes.families.instrumented.solver import Root, solve
from heapbayes.families.instrumented.starts import starting_points
from heapbayes.families.instrumented.statistic import RankStatistic
from heapbayes.families.model import Model, arguments_of

_ROLES = ("treatment", "instrument", "unit", "entry", "event")
_UNKNOWN_FUTURE = (
    "Covariates change, but are not known after the exit. The extra censoring must then assume "
    "their slowest values, which costs precision. To avoid that, continue each person's rows up to "
    "censor and mark the exit with event=."
)


@dataclass(frozen=True)
class DurationRecords:
    frame: pd.DataFrame
    spells: reading.Spells
    statistic: RankStatistic

    @cached_property
    def units(self) -> Units:
        people = len(self.spells.duration)
        return Units(np.arange(people), np.ones(people, dtype=np.int64))

    @property
    def first_covariates(self) -> Floats:
        paths = self.statistic.paths
        return paths.design[: paths.effects.start, 0]

    @cached_property
    def roots(self) -> tuple[Root, list[Root]]:
        """The first stage, on which every fit and the sampler build, and any other roots."""
        with one_blas_thread():
            return solve(self.statistic, starting_points(self.statistic))


class InstrumentedDuration(Model[DurationRecords, RankFit, RankPosterior]):
    """Durations with a treatment that people may choose, and an instrument for it (Bijwaard).

    U = ∫₀ᵀ λ(s) exp(β X(s) + effect(s) D(s)) ds has one unknown distribution, whatever the
    covariates and the instrument. A positive coefficient speeds up time, and shortens durations.

    Args:
        formula: such as "weeks ~ log(age) + male", without the treatment and the instrument.
        data: a DataFrame, or the path of a file that `read_table` reads.
        treatment: a 0/1 column for the treatment taken.
        instrument: a 0/1 column, such as a random offer, that acts only through the treatment.
        censor: the potential censoring time, as one number or a column that is known for
            everyone. A duration at or above it is censored. None means no censoring.
        baseline_knots: times at which λ steps; it is 1 after the last. None gives the AFT model.
        effect_knots: times at which the effect may change.
        grouped: durations are whole periods, read as their midpoints: 0.5 is added to them and
            to `censor`.
        unit, entry: for several rows a person, each running from `entry` to the outcome.
        event: a 0/1 column that marks the row with the exit, so that later rows can give the
            covariates up to `censor`. Without it, the last row ends the spell.
        missing: "raise", or "drop" to leave out people with incomplete rows and say how many.
        priors: a `Prior` for "beta", "effect" or "log_baseline".
    """

    _fit_class = RankFit
    _posterior_class = RankPosterior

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
        missing: str = "raise",
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        self._configure(**arguments_of(locals()))
        names = [self._outcome, *self._named_columns(), *self._formula.variables]
        whole = columns.select(as_frame(data, names), names)
        frame, warnings = columns.complete(whole, missing)
        if warnings and unit is not None:
            frame = frame[~frame[unit].isin(whole[unit][whole.isna().any(axis=1)])]
            warnings[0] += f" With those people's other rows, {len(whole) - len(frame):,} went."
            columns.complete(frame, missing)
        spells = reading.read_spells(frame, self._outcome, self._options)
        self._take_up, weak = reading.check_instrument(spells, treatment, instrument)
        warnings += weak + reading.check_exits(spells, self._outcome, self._options)
        with one_blas_thread():
            self._covariates, x = Covariates.learn(self._formula, frame)
            share = np.empty(len(frame))
            share[spells.order] = 1 / np.bincount(spells.person)[spells.person]
            self._mean, self._spread = standardise(x, self._covariates.names, share)
            reading.refuse_separation(spells, x, self._covariates.names)
            offered = np.empty(len(frame))
            offered[spells.order] = spells.offered[spells.person]
            standardise(np.vstack([x, offered]), (*self._covariates.names, instrument), share)
            self._attach(frame, spells, x)
        self.nobs, self._longest = len(spells.duration), float(spells.duration.max())
        unknown = self._checked.statistic.paths.possible is not None and censor is not None
        self._finish(warnings + [_UNKNOWN_FUTURE] * unknown)

    def _configure(self, formula: str, priors: Mapping[str, Prior] | None, **options: Any) -> None:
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

    def _attach(self, frame: pd.DataFrame, spells: reading.Spells, x: Floats) -> None:
        paths = Paths.of(spells, x, self._options["effect_knots"], self._options["baseline_knots"])
        self._records = DurationRecords(
            frame, spells, RankStatistic(paths, np.ones(len(paths.ended)))
        )

    def _scaled(self, frame: pd.DataFrame) -> Floats:
        return (self._covariates.matrix(frame) - self._mean[:, None]) / self._spread[:, None]

    def _learnt(self) -> dict[str, Any]:
        scaling = {"mean": self._mean, "spread": self._spread}
        return scaling | {"take_up": self._take_up, "longest": self._longest}

    def _resume(self, learnt: dict[str, Any], frame: pd.DataFrame | None) -> None:
        self._mean, self._spread = (np.array(learnt[name], float) for name in ("mean", "spread"))
        self._take_up, self._longest = learnt["take_up"], learnt["longest"]
        if frame is not None:
            spells = reading.read_spells(frame, self._outcome, self._options)
            self._attach(frame, spells, self._scaled(frame))

    @cached_property
    def _space(self) -> Space:
        names, groups = self._covariates.names, []
        if names:
            groups.append(Group("beta", names, "covariate"))
        knots = self._options["effect_knots"]
        groups.append(
            Group("effect", reading.interval_names(knots) if knots else None, "effect_interval")
        )
        if knots := self._options["baseline_knots"]:
            groups.append(
                Group("log_baseline", reading.interval_names(knots)[:-1], "baseline_interval")
            )
        return Space(tuple(groups), self._spread, np.zeros_like(self._spread))

    def _time_grid(self) -> Floats:
        """The values of a prediction: whole periods where there are some, and not too many."""
        if self._longest <= 200 and (self._longest >= 10 or self._options["grouped"]):
            return np.arange(int(self._longest) + 1.0)
        return np.linspace(0, self._longest, 101)

    def describe(self) -> list[str]:
        options = self._options
        kind = "generalised " * bool(options["baseline_knots"]) + "accelerated failure time"
        censor = "none" if options["censor"] is None else f"at {options['censor']}"
        return [
            f"{self._formula.text}, as {kind}; N = {self.nobs:,}",
            f"Treatment: {options['treatment']}; instrument: {options['instrument']}; take-up "
            f"{self._take_up}",
            f"Censoring: {censor}" + "; periods are read as their midpoints" * options["grouped"],
        ]

    @known_keywords
    def fit(self, efficient: bool = False) -> RankFit:
        """The linear rank estimate, with sandwich errors.

        With `efficient`, one more step follows, with weights from a Laguerre series for U.
        """
        return RankFit._estimate(self, flag("efficient", efficient))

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
        return QuadraticForm(self._checked.statistic, self._checked.roots[0])
