"""What users can ask of any model with rounding."""

from typing import Self

from heapbayes.bayes.posterior import Posterior
from heapbayes.core.replicates import generator
from heapbayes.families.model import Model, Params
from heapbayes.families.shared.problem import WindowedProblem, WindowedRecords
from heapbayes.results.checks import PredictiveCheck
from heapbayes.validate.options import whole_number
from heapbayes.validate.types import Seed


class WindowedModel[Q: WindowedProblem[WindowedRecords], P: Posterior](Model[Q, P]):
    """A model in which each report comes from a window of true values."""

    def loglike(self, params: Params) -> float:
        """The exact log-likelihood at values given by label.

        Parameters
        ----------
        params : mapping or pandas.Series
            A value for every label, like a result's `params`.

        Returns
        -------
        float
            The log-likelihood.
        """
        return self._problem.records.likelihood.value(self._problem.read(params))

    def without_heaping(self) -> Self:
        """The same model and data, taking every report as true.

        Returns
        -------
        model
            A new model of the same class.
        """
        return self._of(self._problem.without_heaping())

    def prior_predictive(
        self, draws: int = 1000, seed: Seed = None, *, level: float = 0.95, progress: bool = True
    ) -> PredictiveCheck:
        """Data sets drawn from the priors alone, beside the observed one.

        Parameters
        ----------
        draws : int, default 1000
            The number of data sets to simulate.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        level : float, default 0.95
            The coverage of the intervals.
        progress : bool, default True
            Whether to show a bar in a terminal or a notebook.

        Returns
        -------
        PredictiveCheck
            The observed and the simulated frequencies, with a `plot`.
        """
        joint = self._problem.joint_prior()
        rng = generator(seed)
        n_draws = whole_number("draws", draws, 2)
        theta = joint.theta(joint.draw(n_draws, rng))
        return self._problem.check("Prior", theta, rng, level, progress)
