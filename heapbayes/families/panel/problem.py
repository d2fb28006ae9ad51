"""IntervalPanel inside: from its specification and data to pairs of periods."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.coding.codes import describe_recode
from heapbayes.coding.decoding import Decoded, Uses
from heapbayes.core.joint_prior import JointPrior
from heapbayes.core.parameters import ParameterSpace
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Criterion
from heapbayes.core.replicates import one_blas_thread
from heapbayes.errors import SpecificationError
from heapbayes.families.panel.brackets import (
    Brackets,
    Cuts,
    cuts_of_bounds,
    cuts_of_categories,
    empty_brackets,
    from_bounds,
    from_numbers,
    listed,
    read_bounds,
    read_cuts,
)
from heapbayes.families.panel.graph import AdjustedLikelihood
from heapbayes.families.panel.likelihood import CompositeLikelihood
from heapbayes.families.panel.pairs import Pairs, pair_rows
from heapbayes.families.panel.parameters import Scaling
from heapbayes.families.panel.records import (
    PanelRecords,
    repeated_units,
    require_constant,
    spread_of_changes,
)
from heapbayes.families.panel.simulation import draw_bands
from heapbayes.families.panel.specification import PanelSpecification
from heapbayes.formula.covariates import Covariates
from heapbayes.formula.formula import Formula
from heapbayes.formula.scaling import standardise
from heapbayes.io.readers import Data, as_frame
from heapbayes.mle.maximum import MaximumLikelihood
from heapbayes.survey.out_of_domain import OutOfDomain
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate import columns
from heapbayes.validate.types import Floats, Ints, Mask

_STEEP_SCALE = 0.7
"""If log σ moves more for a standard deviation of its variables, a few units carry the slopes."""


class PanelProblem(Problem[PanelRecords]):
    """A panel of brackets, as the engines and the results see it."""

    specification: PanelSpecification
    cuts: Cuts
    """Those that the user gave, or else those that the data show."""
    scaling: Scaling
    n_units: int
    _scale_covariates: Covariates

    @property
    def formulas(self) -> list[Formula]:
        return [self.formula, self.specification.scale_formula]

    def saved_specification(self) -> PanelSpecification:
        return replace(self.specification, cuts=self.cuts)

    def read_data(self, data: Data, missing: str) -> list[str]:
        specification = self.specification
        names = specification.columns
        whole = columns.select(as_frame(data, names), names)
        self.out_of_domain, warnings = self._usable_rows(whole, missing)
        frame = self.out_of_domain.in_domain
        warnings += self.learn_design(whole, frame)
        with one_blas_thread():
            self.covariates, x = Covariates.learn(self.formula, frame)
            self._scale_covariates, scale_x = Covariates.learn(specification.scale_formula, frame)
            self.cuts, brackets = self._read_brackets(frame)
            self._attach(frame, brackets, x, scale_x, scaling=None)
        self.nobs = len(frame)
        self.n_units = len(self.records.people.counts)
        return warnings + empty_brackets(brackets, by_bounds=specification.bounds is not None)

    def _allowed_blanks(self, table: pd.DataFrame) -> dict[str, Mask]:
        """The rows in which a column may be blank: a bracket needs only one of its two bounds."""
        outcome = self.specification.outcome_columns
        has_a_bound = table[outcome].notna().any(axis=1).to_numpy()
        return dict.fromkeys(outcome, has_a_bound)

    def _usable_rows(self, whole: pd.DataFrame, missing: str) -> tuple[OutOfDomain, list[str]]:
        """The complete rows of units that were seen more than once; and warnings of the rest."""
        specification = self.specification
        uses = Uses(specification.outcome_columns, self.formulas, weights=specification.weights)
        decoded = Decoded(whole, specification.recode, uses)
        answered, code_warnings = decoded.answered(self._allowed_blanks(decoded.table))
        complete, row_warnings = OutOfDomain.checked(
            answered, self.design.names, missing, self._allowed_blanks(answered)
        )
        is_repeated, unit_warnings = repeated_units(
            complete.in_domain, specification.unit, specification.time
        )
        kept = complete.outside.copy()
        kept[~complete.outside] = is_repeated
        usable = OutOfDomain(complete.table[kept], complete.outside[kept], self.design.names)
        return usable, [*code_warnings, *row_warnings, *unit_warnings]

    def _read_brackets(self, frame: pd.DataFrame) -> tuple[Cuts, Brackets]:
        """The cuts in force, and each row's bracket among them."""
        specification = self.specification
        period = frame[specification.time]
        cuts = None if specification.cuts is None else read_cuts(specification.cuts)

        if specification.bounds is not None:
            low, high = specification.bounds
            ends = read_bounds(frame[low], frame[high])
            if cuts is None:
                cuts = cuts_of_bounds(ends, period)
            return cuts, from_bounds(ends, frame[low], cuts, period)

        outcome = frame[self.formula.require_outcome()]
        if cuts is None:
            category_cuts = cuts_of_categories(outcome)
            if category_cuts is None:
                raise SpecificationError(
                    "Give cuts=, the bounds between the intervals, as in cuts=[2500, 3500, 4500]."
                )
            cuts = read_cuts(category_cuts)
        return cuts, from_numbers(outcome, cuts, period)

    def _attach(
        self,
        frame: pd.DataFrame,
        brackets: Brackets,
        x: Floats,
        scale_x: Floats,
        scaling: Scaling | None,
    ) -> None:
        """Pair the rows and set the records. Without a saved scaling, the pairs give one."""
        unit_column = frame[self.specification.unit]
        unit, _ = pd.factorize(unit_column)
        period, _ = pd.factorize(frame[self.specification.time], sort=True)
        rows = pair_rows(unit, period, len(x) + len(scale_x))
        pairs = Pairs.of(rows, unit, brackets, x, np.vstack([np.ones(len(frame)), scale_x]))
        if scaling is None:
            require_constant(scale_x, self._scale_covariates.names, rows, unit_column)
            scaling = self._scaling_of(pairs, x, scale_x)
        self.scaling = scaling

        # In place, since the pairs may fill much of the memory.
        np.divide(pairs.change, scaling.spread[:, None], out=pairs.change)
        pairs.scale[1:] -= scaling.scale_mean[:, None]
        pairs.scale[1:] /= scaling.scale_spread[:, None]
        pairs = replace(pairs, span=scaling.span)

        of_units, of_pairs = self._sample_designs(frame, unit, pairs)
        self._records = PanelRecords(
            frame=frame,
            unit=unit,
            brackets=brackets,
            x=x,
            scale=scale_x,
            likelihood=CompositeLikelihood(self.space, pairs, of_pairs.row_weights),
            sample_design=of_pairs,
            people=of_units,
        )

    @property
    def _scale_names(self) -> tuple[str, ...] | None:
        """The variables of log σ; None where σ itself is the parameter."""
        return None if self.specification.scale is None else self._scale_covariates.names

    def _scaling_of(self, pairs: Pairs, x: Floats, scale_x: Floats) -> Scaling:
        spread = spread_of_changes(pairs, x, self.covariates.names)
        scale_mean, scale_spread = standardise(
            scale_x.copy(), self._scale_covariates.names, np.ones(scale_x.shape[1])
        )
        return Scaling(
            span=float(np.ptp(np.concatenate(pairs.cuts))),
            covariates=self.covariates.names,
            spread=spread,
            scale_names=self._scale_names,
            scale_mean=scale_mean,
            scale_spread=scale_spread,
        )

    def _sample_designs(
        self, frame: pd.DataFrame, unit: Ints, pairs: Pairs
    ) -> tuple[SampleDesign, SampleDesign]:
        """The survey's design by unit, and by pair. Without clusters, each unit is one."""
        of_units = self.design.sample_design(frame, self.out_of_domain.empty_clusters, person=unit)
        cluster = of_units.pattern if of_units.cluster is None else of_units.cluster
        of_units = replace(of_units, cluster=cluster)
        return of_units, of_units.take(pairs.unit)

    def fitted_state(self) -> dict[str, Any]:
        return {
            "scale_covariates": self._scale_covariates.state(),
            "n_units": self.n_units,
            "span": self.scaling.span,
            "spread": self.scaling.spread,
            "scale_mean": self.scaling.scale_mean,
            "scale_spread": self.scaling.scale_spread,
        }

    def restore_state(self, fitted_state: dict[str, Any], frame: pd.DataFrame | None) -> None:
        self.cuts = read_cuts(self.specification.cuts)
        self.n_units = fitted_state["n_units"]
        self._scale_covariates = Covariates.restore(
            self.specification.scale_formula, fitted_state["scale_covariates"], frame
        )
        self.scaling = Scaling(
            span=fitted_state["span"],
            covariates=self.covariates.names,
            spread=np.array(fitted_state["spread"], float),
            scale_names=self._scale_names,
            scale_mean=np.array(fitted_state["scale_mean"], float),
            scale_spread=np.array(fitted_state["scale_spread"], float),
        )
        if frame is not None:
            x = self.covariates.matrix(frame)
            scale_x = self._scale_covariates.matrix(frame)
            _, brackets = self._read_brackets(frame)
            self._attach(frame, brackets, x, scale_x, self.scaling)

    @property
    def has_design(self) -> bool:
        """Whether the user gave weights, strata or clusters."""
        return bool(self.design.names.names)

    @property
    def errors_in_words(self) -> str:
        return "by the survey's design" if self.has_design else "clustered by unit"

    @property
    def space(self) -> ParameterSpace:
        return self.scaling.space

    @property
    def sample_size(self) -> int:
        return self.n_units

    def describe(self) -> list[str]:
        specification = self.specification
        if isinstance(self.cuts, dict):
            cuts = "; ".join(f"{listed(cuts)} in {period}" for period, cuts in self.cuts.items())
        else:
            cuts = listed(self.cuts)
        lines = [
            f"{self.formula.text}; N = {self.nobs:,} rows of {self.n_units:,} units",
            f"Fixed effects: {specification.unit}; periods: {specification.time}",
            f"Cuts: {cuts}",
        ]
        if specification.scale is not None:
            lines.append(f"Log scale: {specification.scale}")
        lines += describe_recode(specification.recode)
        if self.has_design:
            lines.append(f"Sampling {'; '.join(self.design.names.in_words())}")
        return lines

    def simulate(self, theta: Floats, rng: np.random.Generator) -> pd.DataFrame:
        """The fitted table with new brackets, written as the user wrote them."""
        records = self.records
        slopes, scale = np.split(self.space.natural(theta), [len(records.x)])
        if self.specification.scale is None:
            sigma = scale
        else:
            sigma = np.exp(scale[0] + scale[1:] @ records.scale)
        drawn = draw_bands(records.brackets, records.unit, slopes @ records.x, sigma, rng)

        if self.specification.bounds is not None:
            low, high = self.specification.bounds
            ends = drawn.ends()
            ends[np.isinf(ends)] = np.nan
            return records.frame.assign(**{low: ends[0], high: ends[1]})
        outcome = self.formula.require_outcome()
        dtype = records.frame[outcome].dtype
        band: Any = drawn.band
        if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
            band = pd.Categorical.from_codes(band, dtype=dtype)
        return records.frame.assign(**{outcome: band})

    def joint_prior(self) -> JointPrior:
        return self.scaling.joint(self.priors)

    @cached_property
    def _sandwich(self) -> tuple[Floats, Floats, Floats]:
        """The estimate and its two covariances, which no prior changes."""
        maximum = LogitMaximum.of(self)
        return maximum.theta, maximum.covariance.model_based, maximum.covariance.matrix

    def observed(self) -> Criterion:
        theta, model_based, sandwich = self._sandwich
        return AdjustedLikelihood(self.records.likelihood, theta, model_based, sandwich)

    def is_steep(self, theta: Floats) -> bool:
        """Whether σ varies so much that a few units carry the slopes."""
        n_slopes = self.space.n_slopes
        # Each is the change in log σ for a standard deviation of its variable.
        scale_slopes = theta[n_slopes + 1 :]
        return bool(n_slopes > 0 and np.linalg.norm(scale_slopes) > _STEEP_SCALE)


class LogitMaximum(MaximumLikelihood[PanelProblem]):
    """The maximum of the composite likelihood, which both the fits and the sampler build on."""

    without_a_maximum = "pool more periods"
