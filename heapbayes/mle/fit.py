"""What users can ask of the result of `fit()`."""

from typing import Self

import numpy as np
import pandas as pd

from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Rows, SmoothRecords
from heapbayes.core.replicates import Replication
from heapbayes.errors import warn
from heapbayes.mle.bootstrap import Bootstrap, jackknife
from heapbayes.mle.estimate import PointEstimate
from heapbayes.mle.maximum import MaximumLikelihood
from heapbayes.mle.resampled import Resampled
from heapbayes.results.base import Result
from heapbayes.results.inference import Inference
from heapbayes.validate.options import known_keywords, whole_number
from heapbayes.validate.types import Seed


class Fit[M](Result[M]):
    """Point estimates. After `bootstrap`, errors and intervals are those of the replicates."""

    _estimate: PointEstimate[Problem[Rows]]

    @property
    def converged(self) -> bool:
        """Whether the search reached a solution."""
        return self._estimate.converged

    @property
    def on_boundary(self) -> list[str]:
        """The labels whose estimate is at a limit of its range, infinity included."""
        return self._estimate.labels(self._estimate.on_bound)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of `params`; NaN for a parameter that has no standard error."""
        shown = self._estimate.space.shown
        matrix = self._inference.uncertainty.labelled_covariance[np.ix_(shown, shown)]
        return pd.DataFrame(matrix, index=shown.index, columns=shown.index)

    @property
    def replicates(self) -> pd.DataFrame | None:
        """After `bootstrap` or `jackknife`, the estimates of each replicate that converged."""
        uncertainty = self._inference.uncertainty
        if not isinstance(uncertainty, Resampled):
            return None
        shown = uncertainty.space.shown
        return pd.DataFrame(uncertainty.values[:, shown.to_numpy()], columns=shown.index)

    @known_keywords
    def bootstrap(
        self,
        reps: int = 999,
        method: str = "pairs",
        m: int | None = None,
        seed: Seed = None,
        n_jobs: int = 1,
        *,
        progress: bool = True,
    ) -> Self:
        """A new result whose errors and intervals come from refits on resampled data.

        "pairs" resamples records, or clusters. "moon" draws `m` of them, by default as many as
        the rule of Bickel and Sakov picks, and stays valid on a bound. "parametric" simulates
        from the fit. A seed gives the same numbers for any `n_jobs`.

        Under `replicate_weights`, "pairs" refits once on each of those, whatever `reps` and `seed`
        are, and the other methods are refused.

        Parameters
        ----------
        reps : int, default 999
            The number of replicates.
        method : str, default "pairs"
            How to resample.
        m : int, optional
            The size of a resample under "moon". By default the rule of Bickel and Sakov picks it.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        n_jobs : int, default 1
            The number of worker processes; -1 means one a core.
        progress : bool, default True
            Whether to show a bar in a terminal or a notebook.

        Returns
        -------
        Fit
            Of the same class and with the same estimates.

        Examples
        --------
        >>> fit = hb.read_model("neonatal").fit()
        >>> again = fit.bootstrap(99, "parametric", seed=1)
        >>> again.replicates.shape
        (99, 18)
        """
        self._estimate.require_resampling()
        loop = Replication.checked(reps, seed, n_jobs, progress)
        return self._resampled(self._estimate.resample(method, m, loop))

    def _resampled(self, replicates: Bootstrap) -> Self:
        """This fit with the uncertainty that the replicates give."""
        estimate = self._estimate
        for message in estimate.resampling_doubts():
            warn(message)
        return type(self)(self._model, Inference(estimate, estimate.resampled(replicates)))


class LikelihoodFit[M](Fit[M]):
    """The maximum of a likelihood, or of a composite one."""

    _estimate: MaximumLikelihood[Problem[SmoothRecords]]

    @property
    def loglike(self) -> float:
        """The log-likelihood at the estimate; with weights, they are scaled to a mean of one."""
        return self._estimate.loglike

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return self._estimate.aic

    @property
    def bic(self) -> float:
        """Schwarz's information criterion."""
        return self._estimate.bic

    @known_keywords
    def jackknife(
        self, groups: int = 28, seed: Seed = 0, n_jobs: int = 1, *, progress: bool = True
    ) -> Self:
        """A new result whose errors come from leaving out each of `groups` groups in turn.

        Records, or clusters, go into the groups at random. Intervals use Student's t.

        Parameters
        ----------
        groups : int, default 28
            The number of groups.
        seed : int or numpy.random.Generator, default 0
            Makes the result repeatable.
        n_jobs : int, default 1
            The number of worker processes; -1 means one a core.
        progress : bool, default True
            Whether to show a bar in a terminal or a notebook.

        Returns
        -------
        Fit
            Of the same class and with the same estimates.
        """
        self._estimate.require_resampling()
        groups = whole_number("groups", groups, 2)
        loop = Replication.checked(groups, seed, n_jobs, progress)
        return self._resampled(jackknife(self._estimate.problem.records, loop))
