"""What users can ask of the result of `sample()`."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from heapbayes.bayes.draws import Draws
from heapbayes.bayes.loo import Loo
from heapbayes.bayes.quantities import Quantities, draws_of, read_quantities
from heapbayes.bayes.sensitivity import Alternatives, sensitivity
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Rows
from heapbayes.report import parameter_plots
from heapbayes.report.content import Picture
from heapbayes.report.tables import Table
from heapbayes.results.base import Result
from heapbayes.results.inference import Inference
from heapbayes.validate.options import known_keywords
from heapbayes.validate.types import Floats, Seed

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
        """The DataTree of `to_pymc()`'s variables. For ArviZ's functions, use `to_arviz()`."""
        from heapbayes.bayes.datatree import to_datatree

        return to_datatree(self._estimate)

    @known_keywords
    def to_arviz(
        self, draws: int | None = None, seed: Seed = 0, *, progress: bool = True
    ) -> "xr.DataTree":
        """A DataTree that ArviZ's functions take as it is.

        Beside the posterior it has the prior, both predictive groups, the log prior and the
        log-likelihood. `reported` holds each person's report in its own unit, in the order of the
        rows; a row with `counts` is repeated. `draws` keeps so many of each chain, evenly spaced.
        A group that would pass 50 million values is thinned or left out, and a warning says what
        to call instead.

        Parameters
        ----------
        draws : int, optional
            The number to keep of each chain; by default all.
        seed : int or numpy.random.Generator, default 0
            Makes the result repeatable.
        progress : bool, default True
            Whether to show a bar in a terminal or a notebook.

        Returns
        -------
        xarray.DataTree
            With ArviZ's usual groups.
        """
        from heapbayes.bayes.datatree import to_arviz

        return to_arviz(self._estimate, draws, seed, progress)

    def diagnostics(self) -> pd.Series:
        """The worst R-hat and effective sample sizes over all parameters, and the divergences.

        Where a surrogate likelihood sped the chains up, three more entries describe its exact
        correction: the `importance_efficiency` of the weights, where 1 is perfect; their
        `importance_pareto_k`; and `exact_fallback`, which is 1 if they were too poor, so that the
        draws come from the exact likelihood instead.

        Returns
        -------
        pandas.Series
            `max_rhat`, `min_ess_bulk`, `min_ess_tail` and `divergences`, and any of those three.

        Examples
        --------
        >>> post = hb.read_model("neonatal").sample(seed=1)
        >>> bool(post.diagnostics()["max_rhat"] < 1.01)
        True
        """
        return self._estimate.diagnostics()

    def loo(self, *, progress: bool = True) -> Loo:
        """Leave-one-out cross-validation. With `counts` it leaves out one person, not one row.

        Parameters
        ----------
        progress : bool, default True
            Whether to show a bar in a terminal or a notebook.

        Returns
        -------
        Loo
            The expected log predictive density, in total and by row.
        """
        return self._estimate.loo(progress)

    @known_keywords
    def sensitivity(
        self,
        alternatives: Alternatives | None = None,
        *,
        refit: bool = True,
        seed: Seed = 0,
        progress: bool = True,
        quantities: Quantities | None = None,
    ) -> Table:
        """How far each parameter moves under power-scaling and under other priors, with a verdict.

        `alternatives` maps names to sets of priors. By default the rounding probabilities get
        Beta(1, 3) and Beta(3, 1), and the other priors half and twice their spread. The draws are
        reweighted; where that is unreliable the model is sampled again, unless `refit` is false.
        `quantities` adds rows for what you derive, as `{"effect": lambda r: r.incidence_effect()}`
        does. For the model that `correct` chose, they are by default the shares at the largest
        heap. `.plot()` draws those rows, or else the parameters.

        Parameters
        ----------
        alternatives : dict, optional
            Such as `{"rare": {"p": hb.Prior("Beta", alpha=1, beta=9)}}`.
        refit : bool, default True
            Whether to sample again where reweighting is unreliable.
        seed : int or numpy.random.Generator, default 0
            Makes the result repeatable.
        progress : bool, default True
            Whether to show a bar in a terminal or a notebook.
        quantities : dict of callables, optional
            Each takes a posterior, and returns one of its tables or their draws.

        Returns
        -------
        Table
            A row for each parameter, with its shifts in posterior standard deviations and a
            `verdict`.

        Examples
        --------
        >>> post = hb.read_model("neonatal").sample(seed=1)
        >>> post.sensitivity(refit=False).loc["baseline[0]", "verdict"]
        '...'
        """
        calls = read_quantities(quantities)
        if quantities is None:
            calls = {label: figure.draws for label, figure in self._main_figures().items()}

        def derived(draws: Draws[Problem[Rows]]) -> pd.DataFrame:
            posterior = self
            if draws is not self._estimate:  # they were sampled again, under other priors
                posterior = type(self)(self._model, Inference.of(draws))
            return draws_of(calls, posterior, len(draws.theta))

        return sensitivity(self._estimate, alternatives, refit, seed, progress, derived)

    def _pictures(self) -> dict[str, Picture]:
        def prior(**options: Any) -> Any:
            prior_draws = self._by_label(self._estimate.prior_values)
            name = self._estimate.heading.capitalize()
            return parameter_plots.prior_and_posterior(prior_draws, self.draws, name, **options)

        caption = (
            "Prior (dashed) against posterior (shaded). Where they match, the data said little."
        )
        return super()._pictures() | {"prior": Picture(caption, prior)}
