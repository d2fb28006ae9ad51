"""InstrumentedDuration: the constructor, and what a user can ask of the model."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

from heapbayes.core.priors import Prior
from heapbayes.core.replicate_weights import ReplicateWeights
from heapbayes.families.instrumented.estimates import RankDraws, RankEstimate
from heapbayes.families.instrumented.old_files import MidpointProblem
from heapbayes.families.instrumented.problem import DurationProblem
from heapbayes.families.instrumented.results import RankFit, RankPosterior
from heapbayes.families.instrumented.specification import DurationSpecification
from heapbayes.families.model import Model, problem_of
from heapbayes.io.readers import Data
from heapbayes.results.inference import Inference
from heapbayes.validate.options import flag, known_keywords
from heapbayes.validate.types import Seed


class InstrumentedDuration(Model[DurationProblem, "RankPosterior[InstrumentedDuration]"]):
    """Durations with a treatment that people may choose, and an instrument for it (Bijwaard).

    U = ∫₀ᵀ λ(s) exp(β X(s) + effect(s) D(s)) ds has one unknown distribution, whatever the
    covariates and the instrument. A positive coefficient speeds up time, and shortens durations.

    Parameters
    ----------
    formula : str
        Such as "weeks ~ log(age) + male", without the treatment and the instrument.
    data : table or path
        A pandas, polars or Arrow table, or the path of a file that `read_table` reads.
    treatment : str
        A 0/1 column for the treatment taken.
    instrument : str
        A 0/1 column, such as a random offer, that acts only through the treatment.
    censor : float or str, optional
        The potential censoring time, as one number or a column that is known for everyone. A
        duration at or above it is censored. None means no censoring.
    baseline_knots : sequence of float, optional
        Times at which λ steps; it is 1 after the last. Without any, the model is the accelerated
        failure time model.
    effect_knots : sequence of float, optional
        Times at which the effect may change.
    grouped : bool, default False
        Durations count completed periods, so 3 is an exit between 3 and 4. The exits of a period
        are spread over it by a fixed rule; `censor` and the knots are exact.
    unit, entry : str, optional
        For several rows a person, each running from `entry` to the outcome.
    event : str, optional
        A 0/1 column that marks the row with the exit, so that later rows can give the covariates up
        to `censor`. Without it, the last row ends the spell.
    weights : str, optional
        A column of survey weights. People of weight zero are outside the population: they are not
        checked, fitted or counted, but their clusters stay in the design.
    strata, cluster : str, optional
        Columns of sampling strata and units, as for `HeapedHazard`.
    replicate_weights : ReplicateWeights, optional
        The survey's replicates of `weights`, in place of `strata` and `cluster`.
    missing : {"raise", "drop"}, default "raise"
        "raise", or "drop" to leave out people with incomplete rows and say how many.
    priors : dict of Prior, optional
        A `Prior` for "beta", "effect" or "log_baseline".
    recode : dict, optional
        Codes and what they stand for, as for `HeapedHazard`. A person with no answer in one row
        is left out with all rows.

    Examples
    --------
    >>> data = hb.datasets.bonus(seed=1)  # simulated, with an effect of 0.4
    >>> fit = hb.InstrumentedDuration(
    ...     "weeks ~ log(age) + male", data, treatment="agreed", instrument="offered", censor=26
    ... ).fit()
    >>> lower, upper = fit.conf_int().loc["effect"]
    >>> lower < 0.4 < upper
    True
    """

    _problem_class = DurationProblem
    _specification_class = DurationSpecification
    _fits: ClassVar = {None: (RankFit, RankEstimate)}
    _posterior = RankPosterior, RankDraws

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
        strata: str | None = None,
        cluster: str | None = None,
        replicate_weights: ReplicateWeights | None = None,
        missing: str = "raise",
        priors: Mapping[str, Prior] | None = None,
        recode: Mapping[Any, Any] | None = None,
    ) -> None:
        specification = DurationSpecification.read(
            formula=formula,
            treatment=treatment,
            instrument=instrument,
            censor=censor,
            baseline_knots=baseline_knots,
            effect_knots=effect_knots,
            grouped=grouped,
            unit=unit,
            entry=entry,
            event=event,
            weights=weights,
            strata=strata,
            cluster=cluster,
            replicate_weights=replicate_weights,
            priors=priors,
            recode=recode,
        )
        self._problem = DurationProblem.build(specification, data, missing)

    @classmethod
    def _saved_problem_class(cls, fitted_state: dict[str, Any]) -> type[DurationProblem]:
        return MidpointProblem if fitted_state["midpoints"] else DurationProblem

    def _for_new_fit(self) -> Self:
        """This model, unless it came from the file of an early release."""
        problem = self._problem.for_new_fit()
        return self if problem is self._problem else self._of(problem)

    @known_keywords
    def fit(self, efficient: bool = False) -> RankFit[Self]:
        """The linear rank estimate, with sandwich errors.

        With `efficient`, one more step follows, with weights from a Laguerre series for U.

        Parameters
        ----------
        efficient : bool, default False
            Whether to take the further step.

        Returns
        -------
        RankFit
            The estimates, with their intervals, tests and curves.
        """
        model = self._for_new_fit()
        estimate = RankEstimate.of(problem_of(model), flag("efficient", efficient))
        return RankFit(model, Inference.of(estimate))

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        progress: bool = True,
        **pm_sample_kwargs: Any,
    ) -> "RankPosterior[InstrumentedDuration]":
        """Draw from the quasi-posterior, and warn if the chains have not converged.

        There is no gradient, so `pm.sample` runs a random walk, and receives any other keyword.

        Parameters
        ----------
        draws : int, default 1000
            The number of draws that each chain keeps.
        chains : int, default 4
            The number of chains.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        progress : bool, default True
            Whether to show a bar in a terminal or a notebook.
        **pm_sample_kwargs
            Settings of the sampler, as described above.

        Returns
        -------
        RankPosterior
            The draws, with their summaries and plots.
        """
        return Model.sample(self._for_new_fit(), draws, chains, seed, progress, **pm_sample_kwargs)
