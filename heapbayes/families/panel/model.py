"""IntervalPanel: the constructor, and what a user can ask of the model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.bayes.plan import Criterion, Plan
from heapbayes.core.priors import Prior, read_priors
from heapbayes.core.replicates import generator, one_blas_thread
from heapbayes.core.space import Space
from heapbayes.core.types import Floats, Seed
from heapbayes.core.units import Units
from heapbayes.data import columns
from heapbayes.data.covariates import Covariates
from heapbayes.data.formula import Formula
from heapbayes.data.options import choice, known_keywords
from heapbayes.data.readers import Data, as_frame
from heapbayes.data.scaling import standardise
from heapbayes.errors import SpecificationError
from heapbayes.families.model import Model, Params, arguments_of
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
from heapbayes.families.panel.results import GmmFit, PanelFit, PanelPosterior
from heapbayes.families.panel.score_fit import ScoreFit
from heapbayes.families.panel.simulation import draw_bands
from heapbayes.mle.estimate import Estimate

_FITS: dict[str, Any] = {"logit": PanelFit, "gmm": GmmFit, "max_score": ScoreFit}


class IntervalPanel(Model[PanelRecords, PanelFit, PanelPosterior]):
    """A panel whose outcome is recorded only as a bracket (Abrevaya and Muris 2019).

    The unseen outcome is y* = α + xβ − σu, with a fixed effect α for each unit and logistic
    errors u. The cuts are known, so β and σ are on the outcome's own scale.

    Args:
        formula: such as "band ~ smoke + male". The outcome is an interval number from 0, or an
            ordered categorical. With `bounds` there is no left side.
        data: a DataFrame with one row for each unit and period, or the path of a file.
        unit, time: the columns that name the unit and the period.
        cuts: the rising bounds between intervals, or a dict of them by period. They may be left
            out with `bounds`, or if `pd.cut` made the outcome.
        bounds: the columns of each bracket's lower and upper bound, blank for an open end.
        scale: a formula such as "~ z" for log σ, in variables that are constant within units.
        missing: "raise", or "drop" to leave out incomplete rows and say how many.
        priors: a `Prior` for "beta", "sigma" or "scale".
    """

    n_units: int
    _fit_class = PanelFit
    _posterior_class = PanelPosterior

    @known_keywords
    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        unit: str,
        time: str,
        cuts: Sequence[float] | Mapping[Any, Sequence[float]] | None = None,
        bounds: Sequence[str] | None = None,
        scale: str | None = None,
        missing: str = "raise",
        priors: Mapping[str, Prior] | None = None,
    ) -> None:
        self._configure(**arguments_of(locals()))
        names = [*self._outcome, unit, time, *self._formula.variables, *self._scale.variables]
        frame = columns.select(as_frame(data, names), names)
        either = frame[self._outcome].notna().any(axis=1).to_numpy()
        frame, dropped = columns.complete(frame, missing, dict.fromkeys(self._outcome, either))
        frame, once = repeated_units(frame, unit, time)
        with one_blas_thread():
            self._covariates, x = Covariates.learn(self._formula, frame)
            self._scale_covariates, z = Covariates.learn(self._scale, frame)
            self._attach(frame, x, z, None)
        self.nobs, self.n_units = len(frame), self._checked.units.size
        empty = reading.empty_brackets(self._checked.brackets, bounds is not None)
        self._finish([*dropped, *once, *empty])

    def _configure(self, formula: str, priors: Mapping[str, Prior] | None, **options: Any) -> None:
        self._formula, self._priors = Formula(formula), read_priors(priors)
        self._scale = Formula("~ 1" if options["scale"] is None else options["scale"])
        outcome, bounds = self._formula.outcome, options["bounds"]
        if self._scale.outcome is not None:
            raise SpecificationError('scale has no left side. Write it like "~ age + male".')
        if (outcome is None) == (bounds is None):
            raise SpecificationError(
                'Give the outcome once: as in "band ~ x" with cuts=, or as "~ x" with '
                'bounds=("low", "high").'
            )
        if bounds is not None and (not isinstance(bounds, list | tuple) or len(bounds) != 2):
            raise SpecificationError('bounds must name two columns, as in ("low", "high").')
        self._outcome: list[Any] = list(bounds or [outcome])
        for name in self._outcome:
            self._formula.refuse_covariate("outcome", name)
        cuts = None if options["cuts"] is None else reading.read_cuts(options["cuts"])
        self._options = options | {"cuts": cuts}

    def _read_brackets(self, frame: pd.DataFrame) -> reading.Brackets:
        options, given = self._options, [frame[name] for name in self._outcome]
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

    def _attach(self, frame: pd.DataFrame, x: Floats, z: Floats, known: Scaling | None) -> None:
        brackets, options = self._read_brackets(frame), self._options
        unit = pd.factorize(frame[options["unit"]])[0]
        period = pd.factorize(frame[options["time"]], sort=True)[0]
        rows = pair_rows(unit, period, len(x) + len(z))
        pairs = Pairs.of(rows, unit, brackets, x, np.vstack([np.ones(len(frame)), z]))
        if known is None:
            names, scale_names = self._covariates.names, self._scale_covariates.names
            require_constant(z, scale_names, rows, frame[options["unit"]])
            known = Scaling(
                float(np.ptp(np.concatenate(brackets.cuts))),
                names,
                spread_of_changes(pairs, x, names),
                None if options["scale"] is None else scale_names,
                *standardise(z.copy(), scale_names, np.ones(len(frame))),
            )
        np.divide(pairs.change, known.spread[:, None], out=pairs.change)
        pairs.scale[1:] = (pairs.scale[1:] - known.scale_mean[:, None]) / known.scale_spread[
            :, None
        ]
        self._scaling, count = known, len(pairs.unit)
        likelihood = CompositeLikelihood(
            self._space, replace(pairs, span=known.span), np.ones(count)
        )
        units = Units(np.arange(count), np.ones(count, dtype=np.int64), None, pairs.unit)
        self._records = PanelRecords(frame, unit, brackets, x, z, likelihood, units)

    def _learnt(self) -> dict[str, Any]:
        scaling = self._scaling
        return {
            "scale_covariates": self._scale_covariates.state(),
            "n_units": self.n_units,
            "span": scaling.span,
            "spread": scaling.spread,
            "scale_mean": scaling.scale_mean,
            "scale_spread": scaling.scale_spread,
        }

    def _resume(self, learnt: dict[str, Any], frame: pd.DataFrame | None) -> None:
        self._scale_covariates = own = Covariates.restore(
            self._scale, learnt["scale_covariates"], frame
        )
        self.n_units = learnt["n_units"]
        self._scaling = Scaling(
            learnt["span"],
            self._covariates.names,
            np.array(learnt["spread"], float),
            None if self._options["scale"] is None else own.names,
            np.array(learnt["scale_mean"], float),
            np.array(learnt["scale_spread"], float),
        )
        if frame is not None:
            self._attach(frame, self._covariates.matrix(frame), own.matrix(frame), self._scaling)

    @property
    def _space(self) -> Space:
        return self._scaling.space

    @property
    def _sample_size(self) -> int:
        return self.n_units

    def describe(self) -> list[str]:
        options, listed = self._options, reading.listed
        if isinstance(cuts := options["cuts"], dict):
            cuts = "; ".join(f"{listed(own)} in {period}" for period, own in cuts.items())
        else:
            cuts = listed(cuts)
        return [
            f"{self._formula.text}; N = {self.nobs:,} rows of {self.n_units:,} units",
            f"Fixed effects: {options['unit']}; periods: {options['time']}",
            f"Cuts: {cuts}",
            *([] if options["scale"] is None else [f"Log scale: {options['scale']}"]),
        ]

    def loglike(self, params: Params) -> float:
        """The composite conditional log-likelihood at values given by label."""
        return self._checked.likelihood.value(self._space.read(params))

    @known_keywords
    def fit(self, method: str = "logit") -> Any:
        """Estimate β by "logit", "gmm" or "max_score".

        "logit" maximises the conditional likelihood, summed over all pairs of periods and of
        cuts, with errors clustered by unit. "gmm" weights the pairs of cuts optimally, in two
        steps. "max_score" assumes only that a unit's errors have one distribution in all its
        periods; it has no σ, and converges as the cube root of N.
        """
        return _FITS[choice("method", method, list(_FITS))]._estimate(self)

    def _class_of_fit(self, saved: dict[str, Any]) -> type[Estimate]:
        return _FITS[saved["method"]]

    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """A table like the data, with new brackets for the same units and covariates.

        The fixed effects cannot be estimated well. Each is set to the unit's mean of its brackets'
        midpoints less xβ, which no estimator here depends on for its validity.
        """
        records = self._checked
        values = self._space.natural(self._space.read(params))
        slopes, scale = np.split(values, [len(records.x)])
        sigma = (
            scale
            if self._options["scale"] is None
            else np.exp(scale[0] + scale[1:] @ records.scale)
        )
        drawn = draw_bands(
            records.brackets, records.unit, slopes @ records.x, sigma, generator(seed)
        )
        if self._options["bounds"] is not None:
            ends = np.where(np.isfinite(drawn.ends()), drawn.ends(), np.nan)
            return records.frame.assign(**dict(zip(self._outcome, ends, strict=True)))
        dtype = records.frame[self._outcome[0]].dtype
        ordered = getattr(dtype, "ordered", False)
        band = pd.Categorical.from_codes(drawn.band, dtype=dtype) if ordered else drawn.band
        return records.frame.assign(**{self._outcome[0]: band})

    def _plan(self) -> Plan:
        return self._scaling.plan(self._priors)

    @cached_property
    def _sandwich(self) -> tuple[Floats, Floats, Floats]:
        """The estimate and its two covariances, which no prior changes."""
        fit = self.fit()
        return fit._z, fit._covariance.model_based, fit._covariance.matrix

    def _observed(self) -> Criterion:
        return AdjustedLikelihood(self._checked.likelihood, *self._sandwich)
