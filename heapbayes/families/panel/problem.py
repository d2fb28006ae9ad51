"""IntervalPanel inside: from its arguments and data to pairs of periods."""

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
from heapbayes.families.panel import brackets as reading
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
from heapbayes.validate import columns
from heapbayes.validate.types import Floats, Mask

_STEEP_SCALE = 0.7


class PanelProblem(Problem[PanelRecords]):
    def saved_specification(self) -> PanelSpecification:
        arguments: dict[str, Any] = self.options | {"priors": self.priors}
        return PanelSpecification(**arguments)

    def __init__(self, specification: PanelSpecification) -> None:
        super().__init__(specification)
        self.options = options = specification.arguments()
        self._scale = Formula("~ 1" if options["scale"] is None else options["scale"])
        outcome, bounds = self.formula.outcome, options["bounds"]
        if self._scale.outcome is not None:
            raise SpecificationError('scale has no left side. Write it like "~ age + male".')
        if (outcome is None) == (bounds is None):
            raise SpecificationError(
                'Give the outcome once: as in "band ~ x" with cuts=, or as "~ x" with '
                'bounds=("low", "high").'
            )
        if bounds is not None and (not isinstance(bounds, list | tuple) or len(bounds) != 2):
            raise SpecificationError('bounds must name two columns, as in ("low", "high").')
        self.outcome: list[Any] = list(bounds or [outcome])
        for name in self.outcome:
            self.formula.refuse_covariate("outcome", name)
        cuts = None if options["cuts"] is None else reading.read_cuts(options["cuts"])
        self.options["cuts"] = cuts

    @property
    def formulas(self) -> list[Formula]:
        return [self.formula, self._scale]

    def _open_ends(self, table: pd.DataFrame) -> dict[str, Mask]:
        """A bracket needs only one of its two bounds."""
        return dict.fromkeys(self.outcome, table[self.outcome].notna().any(axis=1).to_numpy())

    def read_data(self, data: Data, missing: str) -> list[str]:
        unit, time, bounds = (self.options[name] for name in ("unit", "time", "bounds"))
        names = [*self.outcome, unit, time, *self.formula.variables, *self._scale.variables]
        names += self.design.names.names
        whole = columns.select(as_frame(data, names), names)
        uses = Uses(self.outcome, self.formulas, weights=self.options["weights"])
        decoded = Decoded(whole, self.options["recode"], uses)
        table, coded = decoded.answered(self._open_ends(decoded.table))
        found, dropped = OutOfDomain.checked(
            table, self.design.names, missing, self._open_ends(table)
        )
        kept = found.outside.copy()
        kept[~found.outside], once = repeated_units(found.in_domain, unit, time)
        self.out_of_domain = OutOfDomain(found.table[kept], found.outside[kept], self.design.names)
        frame = self.out_of_domain.in_domain
        lonely = self.learn_design(whole, frame)
        with one_blas_thread():
            self.covariates, x = Covariates.learn(self.formula, frame)
            self._scale_covariates, theta = Covariates.learn(self._scale, frame)
            self.attach(frame, x, theta, None)
        self.nobs, self.n_units = len(frame), len(self.records.people.counts)
        empty = reading.empty_brackets(self.records.brackets, bounds is not None)
        return [*coded, *dropped, *once, *lonely, *empty]

    def _read_brackets(self, frame: pd.DataFrame) -> reading.Brackets:
        options, given = self.options, [frame[name] for name in self.outcome]
        period = frame[options["time"]]
        if options["bounds"] is not None:
            ends = reading.read_bounds(*given)
            options["cuts"] = options["cuts"] or reading.cuts_of_bounds(ends, period)
            return reading.from_bounds(ends, given[0], options["cuts"], period)
        if options["cuts"] is None:
            if (own := reading.cuts_of_categories(given[0])) is None:
                raise SpecificationError(
                    "Give cuts=, the bounds between the intervals, as in cuts=[2500, 3500, 4500]."
                )
            options["cuts"] = reading.read_cuts(own)
        return reading.from_numbers(given[0], options["cuts"], period)

    def attach(self, frame: pd.DataFrame, x: Floats, theta: Floats, known: Scaling | None) -> None:
        brackets, options = self._read_brackets(frame), self.options
        unit = pd.factorize(frame[options["unit"]])[0]
        period = pd.factorize(frame[options["time"]], sort=True)[0]
        rows = pair_rows(unit, period, len(x) + len(theta))
        pairs = Pairs.of(rows, unit, brackets, x, np.vstack([np.ones(len(frame)), theta]))
        if known is None:
            names, scale_names = self.covariates.names, self._scale_covariates.names
            require_constant(theta, scale_names, rows, frame[options["unit"]])
            known = Scaling(
                float(np.ptp(np.concatenate(brackets.cuts))),
                names,
                spread_of_changes(pairs, x, names),
                None if options["scale"] is None else scale_names,
                *standardise(theta.copy(), scale_names, np.ones(len(frame))),
            )
        np.divide(pairs.change, known.spread[:, None], out=pairs.change)
        pairs.scale[1:] = (pairs.scale[1:] - known.scale_mean[:, None]) / known.scale_spread[
            :, None
        ]
        people = self.design.sample_design(frame, self.out_of_domain.empty_clusters, person=unit)
        if people.cluster is None:
            people = replace(people, cluster=people.pattern)
        assert people.cluster is not None
        self.scaling, own = known, pairs.unit
        sample_design = replace(
            people,
            pattern=np.arange(len(own)),
            counts=people.counts[own],
            weights=None if people.weights is None else people.weights[own],
            cluster=people.cluster[own],
        )
        likelihood = CompositeLikelihood(
            self.space, replace(pairs, span=known.span), sample_design.row_weights
        )
        self._records = PanelRecords(
            frame, unit, brackets, x, theta, likelihood, sample_design, people
        )

    @property
    def has_design(self) -> bool:
        return bool(self.design.names.names)

    @property
    def errors_in_words(self) -> str:
        return "by the survey's design" if self.has_design else "clustered by unit"

    def fitted_state(self) -> dict[str, Any]:
        scaling = self.scaling
        return {
            "scale_covariates": self._scale_covariates.state(),
            "n_units": self.n_units,
            "span": scaling.span,
            "spread": scaling.spread,
            "scale_mean": scaling.scale_mean,
            "scale_spread": scaling.scale_spread,
        }

    def restore_state(self, fitted_state: dict[str, Any], frame: pd.DataFrame | None) -> None:
        self._scale_covariates = own = Covariates.restore(
            self._scale, fitted_state["scale_covariates"], frame
        )
        self.n_units = fitted_state["n_units"]
        self.scaling = Scaling(
            fitted_state["span"],
            self.covariates.names,
            np.array(fitted_state["spread"], float),
            None if self.options["scale"] is None else own.names,
            np.array(fitted_state["scale_mean"], float),
            np.array(fitted_state["scale_spread"], float),
        )
        if frame is not None:
            self.attach(frame, self.covariates.matrix(frame), own.matrix(frame), self.scaling)

    @property
    def space(self) -> ParameterSpace:
        return self.scaling.space

    @property
    def sample_size(self) -> int:
        return self.n_units

    def describe(self) -> list[str]:
        options, listed = self.options, reading.listed
        if isinstance(cuts := options["cuts"], dict):
            cuts = "; ".join(f"{listed(own)} in {period}" for period, own in cuts.items())
        else:
            cuts = listed(cuts)
        return [
            f"{self.formula.text}; N = {self.nobs:,} rows of {self.n_units:,} units",
            f"Fixed effects: {options['unit']}; periods: {options['time']}",
            f"Cuts: {cuts}",
            *([] if options["scale"] is None else [f"Log scale: {options['scale']}"]),
            *describe_recode(options["recode"]),
            *[f"Sampling {'; '.join(self.design.names.in_words())}"] * self.has_design,
        ]

    def simulate(self, theta: Floats, rng: np.random.Generator) -> pd.DataFrame:
        records = self.records
        values = self.space.natural(theta)
        slopes, scale = np.split(values, [len(records.x)])
        sigma = (
            scale if self.options["scale"] is None else np.exp(scale[0] + scale[1:] @ records.scale)
        )
        drawn = draw_bands(records.brackets, records.unit, slopes @ records.x, sigma, rng)
        if self.options["bounds"] is not None:
            ends = np.where(np.isfinite(drawn.ends()), drawn.ends(), np.nan)
            return records.frame.assign(**dict(zip(self.outcome, ends, strict=True)))
        dtype = records.frame[self.outcome[0]].dtype
        ordered = getattr(dtype, "ordered", False)
        band = pd.Categorical.from_codes(drawn.band, dtype=dtype) if ordered else drawn.band
        return records.frame.assign(**{self.outcome[0]: band})

    def joint_prior(self) -> JointPrior:
        return self.scaling.joint(self.priors)

    @cached_property
    def _sandwich(self) -> tuple[Floats, Floats, Floats]:
        """The estimate and its two covariances, which no prior changes."""
        found = LogitMaximum.of(self)
        return found.theta, found.covariance.model_based, found.covariance.matrix

    def observed(self) -> Criterion:
        return AdjustedLikelihood(self.records.likelihood, *self._sandwich)

    def is_steep(self, theta: Floats) -> bool:
        # Each is the change in log σ for a standard deviation of its variable.
        changes = theta[self.space.n_slopes + 1 :]
        return bool(self.space.n_slopes and np.linalg.norm(changes) > _STEEP_SCALE)


class LogitMaximum(MaximumLikelihood[PanelProblem]):
    without_a_maximum = "pool more periods"
