"""What users can ask of the result of `sample()`."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from heapbayes.bayes.draws import Draws
from heapbayes.bayes.loo import Loo, leave_one_out
from heapbayes.bayes.sensitivity import Alternatives, sensitivity
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Records, Rows
from heapbayes.core.replicates import one_blas_thread
from heapbayes.core.types import Floats, Seed
from heapbayes.data.options import known_keywords
from heapbayes.report import plots
from heapbayes.report.tables import Table
from heapbayes.results.base import Picture, Result

if TYPE_CHECKING:
    import xarray as xr


class Posterior[M](Result[M]):
    """Draws from the posterior. `params` are means, and intervals are equal-tailed."""

    _estimate: Draws[Problem[Rows]]

    def _by_label(self, values: Floats) -> pd.DataFrame:
        shown = self._estimate.space.shown
        return pd.DataFrame(values[:, shown.to_numpy()], columns=shown.index)

    @property
    def draws(self) -> pd.DataFrame:
        """The draws of all chains, with one column a label."""
        return self._by_label(self._estimate.values)

    @cached_property
    def idata(self) -> "xr.DataTree":
        """The ArviZ DataTree. It has a log-likelihood where each row is one of a few people."""
        from heapbayes.bayes.datatree import to_datatree

        return to_datatree(self._estimate)

    def diagnostics(self) -> pd.Series:
        """The worst R-hat and effective sample sizes over all parameters, and the divergences."""
        return self._estimate.diagnostics()

    def loo(self, *, progress: bool = True) -> Loo:
        """Leave-one-out cross-validation. With `counts` it leaves out one person, not one row."""
        draws = self._estimate
        draws.require_true_posterior("loo()")
        if "_loo" not in vars(self):
            efficiency = float(draws.convergence["ess_bulk"].mean()) / len(draws.z)
            records = cast(Records, draws.problem.records)
            with one_blas_thread():
                vars(self)["_loo"] = leave_one_out(records, draws.z, efficiency, progress)
        return vars(self)["_loo"]

    @known_keywords
    def sensitivity(
        self,
        alternatives: Alternatives | None = None,
        *,
        refit: bool = True,
        seed: Seed = 0,
        progress: bool = True,
    ) -> Table:
        """How far each parameter moves under power-scaling and under other priors, with a verdict.

        `alternatives` maps names to sets of priors. By default the rounding probabilities get
        Beta(1, 3) and Beta(3, 1), and the other priors half and twice their spread. The draws are
        reweighted; where that is unreliable the model is sampled again, unless `refit` is false.
        `.plot()` draws the table.
        """
        return sensitivity(self._estimate, alternatives, refit, seed, progress)

    def _pictures(self) -> dict[str, Picture]:
        def prior(**options: Any) -> Any:
            before = self._by_label(self._estimate.prior_values)
            return plots.prior_and_posterior(before, self.draws, **options)

        caption = (
            "Prior (dashed) against posterior (shaded). Where they match, the data said little."
        )
        return super()._pictures() | {"prior": Picture(caption, prior)}
