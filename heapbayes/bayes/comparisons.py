"""Several posteriors side by side: of several models, or under several priors."""

from collections.abc import Mapping
from functools import partial
from typing import Any, Protocol, Self, cast

import pandas as pd

from heapbayes.bayes.draws import Draws
from heapbayes.bayes.loo import DECIMALS, total_and_error
from heapbayes.bayes.posterior import Posterior
from heapbayes.bayes.quantities import Quantities, read_quantities, summary_of
from heapbayes.bayes.sensitivity import Alternatives, importance_weights, read_alternatives
from heapbayes.compiled.progress import progress_bar
from heapbayes.core.priors import Prior
from heapbayes.core.replicates import check_jobs, generator, in_threads
from heapbayes.errors import SpecificationError
from heapbayes.report import parameter_plots
from heapbayes.report.tables import Table, titled
from heapbayes.results.base import inference_of, require_same_data
from heapbayes.results.compare import name_results
from heapbayes.results.inference import Inference
from heapbayes.validate.types import Seed

_MANY_PATTERNS = 20_000
_LEAST_EFFICIENCY = 1 / 3


class BayesianModel(Protocol):
    def with_priors(self, priors: Mapping[str, Prior]) -> Self: ...

    def sample(self, *, seed: Seed, progress: bool) -> Posterior[object]: ...


def compare_loo(*posteriors: Posterior[object], **named: Posterior[object]) -> Table:
    """Rank posteriors of the same reports, such as heaping schemes, by `loo()`.

    `elpd_diff` is the shortfall from the best, and `dse` its standard error over people.

    Parameters
    ----------
    *posteriors : Posterior
        They are numbered.
    **named : Posterior
        They are named by their keywords.

    Returns
    -------
    Table
        A row for each posterior, the best first.
    """
    everyone = name_results(posteriors, named)
    first = next(iter(everyone.values()))
    for name, one in everyone.items():
        if not hasattr(one, "loo"):
            raise SpecificationError(f"{name} is not a posterior. For fits, use aic or hb.vuong.")
        require_same_data(first, one)
    scores = dict(sorted(((n, p.loo()) for n, p in everyone.items()), key=lambda s: -s[1].elpd))
    best, counts = (
        next(iter(scores.values())).elpd_i.to_numpy(),
        inference_of(first).problem.records.sample_design.counts,
    )
    frame = pd.DataFrame(
        [
            (one.elpd, one.se, one.p, *total_and_error(one.elpd_i.to_numpy() - best, counts))
            for one in scores.values()
        ],
        index=pd.Index(scores, name="model"),
        columns=["elpd", "se", "p", "elpd_diff", "dse"],
    )
    notes = [f"{name}: {note}" for name, one in scores.items() for note in one.notes]
    return titled(frame, "Leave-one-out comparison, best first", notes=notes, decimals=DECIMALS)


def _sweep_plot(frame: pd.DataFrame, **options: Any) -> Any:
    parts = {name: part.set_index("parameter") for name, part in frame.groupby("prior", sort=False)}
    return parameter_plots.forest(parts, **options)


def _by_reweighting(source: Posterior[object], model: Any, seed: int) -> Posterior[object] | None:
    """The posterior of a large model under other priors, if the source's draws will serve."""
    draws, problem = cast(Draws, inference_of(source).estimate), model._problem  # noqa: SLF001
    if draws.is_pseudo or len(problem.records.likelihood.weights) < _MANY_PATTERNS:
        return None
    weights, _ = importance_weights(draws.joint, problem.joint_prior(), draws.flat)
    if weights is None or len(weights) * (weights @ weights) > 1 / _LEAST_EFFICIENCY:
        return None
    moved = draws.resampled(problem, weights, generator(seed))
    return None if moved.warnings() else type(source)(model, Inference.of(moved))


def prior_sweep(
    model: BayesianModel,
    priors: Alternatives,
    *,
    level: float = 0.95,
    seed: Seed = None,
    n_jobs: int = -1,
    progress: bool = True,
    quantities: Quantities | None = None,
    **sample_kwargs: Any,
) -> Table:
    """Sample the model under each named set of priors; an empty set means the model's own.

    Returns a tidy table with one row for each prior and parameter; `.plot()` draws it.
    `quantities` adds rows for what you derive, as in `sensitivity`, and the plot then shows those.
    The work is spread over `n_jobs` threads. From 20,000 distinct records, a set is not sampled
    if the draws of the first, reweighted to it, pass every check of convergence; a note says so.

    Parameters
    ----------
    model : model
        Any of the five models.
    priors : dict
        Sets of priors by name, such as `{"rare": {"p": hb.Prior("Beta", alpha=1, beta=9)}}`.
    level : float, default 0.95
        The coverage of the intervals.
    seed : int or numpy.random.Generator, optional
        Makes the result repeatable.
    n_jobs : int, default -1
        The number of threads; -1 means one a core.
    progress : bool, default True
        Whether to show a bar in a terminal or a notebook.
    quantities : dict of callables, optional
        Each takes a posterior, and returns one of its tables or their draws.
    **sample_kwargs
        They go to `sample`.

    Returns
    -------
    Table
        The columns `prior` and `parameter`, and then those of `summary`.

    Examples
    --------
    >>> priors = {"default": {}, "rare": {"p": hb.Prior("Beta", alpha=1, beta=9)}}
    >>> sweep = hb.prior_sweep(hb.read_model("neonatal"), priors, seed=1)
    >>> by_prior = sweep[sweep.parameter == "p[1]"].set_index("prior").estimate
    >>> bool(by_prior["rare"] < by_prior["default"])
    True
    """
    import joblib

    if not hasattr(model, "with_priors"):
        raise SpecificationError("prior_sweep takes a model. For a result, pass result.model.")
    calls, derived = read_quantities(quantities), list[str]()
    models = {name: model.with_priors(chosen) for name, chosen in read_alternatives(priors).items()}
    seeds = generator(seed).integers(2**63, size=len(models)).tolist()
    jobs, posteriors, notes = joblib.effective_n_jobs(check_jobs(n_jobs)), {}, []
    own_seed, (first, *others) = dict(zip(models, seeds, strict=True)), models

    def sample(name: str, cores: int) -> Posterior[object]:
        settings = {"cores": cores, **sample_kwargs}
        return models[name].sample(seed=own_seed[name], progress=False, **settings)

    with progress_bar("Sampling under each prior", len(models), progress) as show:
        posteriors[first] = sample(first, jobs)
        for name in others:
            if found := _by_reweighting(posteriors[first], models[name], own_seed[name]):
                posteriors[name] = found
                notes.append(f"{name}: reweighted from the draws under {first}.")
        left = [name for name in others if name not in posteriors]
        threads = max(min(jobs, len(left)), 1)
        sampled = in_threads(partial(sample, cores=jobs // threads), left, threads)
        show(len(posteriors))
        for name, posterior in zip(left, sampled, strict=True):
            posteriors[name] = posterior
            show(len(posteriors))
    parts = {}
    for name in models:
        posterior = posteriors[name]
        parts[name] = posterior.summary(level)
        if calls:
            own = summary_of(calls, posterior, len(posterior.draws), level)
            parts[name], derived = pd.concat([own, parts[name]]), list(own.index)
        warnings = cast(Draws, inference_of(posterior).estimate).warnings()
        notes += [f"{name}: {warning}" for warning in warnings]
    frame = pd.concat(parts, names=["prior"]).reset_index()
    title = f"Posterior means and {level * 100:g}% intervals under each prior"
    return titled(frame, title, notes=notes, draw=partial(_sweep_plot, parameters=derived or None))
