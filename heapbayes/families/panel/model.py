"""IntervalPanel: the constructor, and what a user can ask of the model."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, Self, overload

import pandas as pd

from heapbayes.core.priors import Prior
from heapbayes.core.replicate_weights import ReplicateWeights
from heapbayes.core.replicates import generator
from heapbayes.families.model import Model, Params
from heapbayes.families.panel.estimates import CompositeLogit, PanelDraws, TwoStepGmm
from heapbayes.families.panel.old_files import TextbookGmm
from heapbayes.families.panel.problem import PanelProblem
from heapbayes.families.panel.results import GmmFit, PanelFit, PanelPosterior, ScoreFit
from heapbayes.families.panel.score_estimate import MaximumScore
from heapbayes.families.panel.specification import PanelSpecification
from heapbayes.io.readers import Data
from heapbayes.results.inference import Inference
from heapbayes.validate.options import choice, known_keywords
from heapbayes.validate.types import Seed


class IntervalPanel(Model[PanelProblem, "PanelPosterior[IntervalPanel]"]):
    """A panel whose outcome is recorded only as a bracket (Abrevaya and Muris 2019).

    The unseen outcome is y* = α + xβ − σu, with a fixed effect α for each unit and logistic
    errors u. The cuts are known, so β and σ are on the outcome's own scale.

    Parameters
    ----------
    formula : str
        Such as "band ~ smoke + male". The outcome is an interval number from 0, or an ordered
        categorical. With `bounds` there is no left side.
    data : table or path
        A DataFrame with one row for each unit and period, or the path of a file.
    unit, time : str
        The columns that name the unit and the period.
    cuts : sequence of float, or dict, optional
        The rising bounds between intervals, or a dict of them by period. They may be left out with
        `bounds`, or if `pd.cut` made the outcome.
    bounds : pair of str, optional
        The columns of each bracket's lower and upper bound, blank for an open end.
    scale : str, optional
        A formula such as "~ z" for log σ, in variables that are constant within units.
    weights, strata, cluster : str, optional
        The survey's design, as for `HeapedHazard`. Each is constant within a unit. Without
        `cluster`, the units themselves were drawn.
    replicate_weights : ReplicateWeights, optional
        The survey's replicates of `weights`, in place of `strata` and `cluster`.
    missing : {"raise", "drop"}, default "raise"
        "raise", or "drop" to leave out incomplete rows and say how many.
    priors : dict of Prior, optional
        A `Prior` for "beta", "sigma" or "scale".
    recode : dict, optional
        Codes and what they stand for, as for `HeapedHazard`. Those under no column's name are of
        the outcome, or of both `bounds`.

    Examples
    --------
    >>> data = hb.datasets.brackets(seed=1)  # simulated, with beta = 1
    >>> model = hb.IntervalPanel("band ~ x", data, unit="unit", time="period", cuts=[60, 70])
    >>> lower, upper = model.fit().conf_int().loc["beta[x]"]
    >>> lower < 1 < upper
    True
    """

    _problem_class = PanelProblem
    _specification_class = PanelSpecification
    _fits: ClassVar = {
        "logit": (PanelFit, CompositeLogit),
        "gmm": (GmmFit, TwoStepGmm),
        "max_score": (ScoreFit, MaximumScore),
        "textbook_gmm": (GmmFit, TextbookGmm),  # only in the files of early releases
    }
    _posterior = PanelPosterior, PanelDraws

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
        weights: str | None = None,
        strata: str | None = None,
        cluster: str | None = None,
        replicate_weights: ReplicateWeights | None = None,
        missing: str = "raise",
        priors: Mapping[str, Prior] | None = None,
        recode: Mapping[Any, Any] | None = None,
    ) -> None:
        specification = PanelSpecification.read(
            formula=formula,
            unit=unit,
            time=time,
            cuts=cuts,
            bounds=bounds,
            scale=scale,
            weights=weights,
            strata=strata,
            cluster=cluster,
            replicate_weights=replicate_weights,
            priors=priors,
            recode=recode,
        )
        self._problem = PanelProblem.build(specification, data, missing)

    @property
    def n_units(self) -> int:
        """The number of units that were seen more than once."""
        return self._problem.n_units

    def loglike(self, params: Params) -> float:
        """The composite conditional log-likelihood at values given by label.

        Parameters
        ----------
        params : mapping or pandas.Series
            A value for every label, like a result's `params`.

        Returns
        -------
        float
            The log-likelihood.
        """
        theta = self._problem.space.read(params)
        return self._problem.records.likelihood.value(theta)

    @overload
    def fit(self, method: Literal["logit"] = "logit") -> PanelFit[Self]: ...
    @overload
    def fit(self, method: Literal["gmm"]) -> GmmFit[Self]: ...
    @overload
    def fit(self, method: Literal["max_score"]) -> ScoreFit[Self]: ...
    @known_keywords
    def fit(self, method: str = "logit") -> PanelFit[Self] | GmmFit[Self] | ScoreFit[Self]:
        """Estimate β by "logit", "gmm" or "max_score".

        "logit" maximises the conditional likelihood, summed over all pairs of periods and of
        cuts, with errors clustered by unit. "gmm" weights the pairs of cuts optimally, in two
        steps. "max_score" assumes only that a unit's errors have one distribution in all its
        periods; it has no σ, and converges as the cube root of N.

        Parameters
        ----------
        method : str, default "logit"
            The estimator.

        Returns
        -------
        PanelFit, GmmFit or ScoreFit
            The estimates, with their intervals and tests.
        """
        choice("method", method, ["logit", "gmm", "max_score"])
        if method == "gmm":
            return GmmFit(self, Inference.of(TwoStepGmm.of(self._problem)))
        if method == "max_score":
            return ScoreFit(self, Inference.of(MaximumScore.of(self._problem)))
        return PanelFit(self, Inference.of(CompositeLogit.of(self._problem)))

    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """A table like the data, with new brackets for the same units and covariates.

        The fixed effects cannot be estimated well. Each is set to the unit's mean of its brackets'
        midpoints less xβ, which no estimator here depends on for its validity. Units of
        weight zero are left out.

        Parameters
        ----------
        params : mapping or pandas.Series
            A value for every label, like a result's `params`.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.

        Returns
        -------
        pandas.DataFrame
            The model's own columns, with a new outcome.
        """
        return self._problem.simulate(self._problem.space.read(params), generator(seed))
