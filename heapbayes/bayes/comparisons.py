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
from heapbayes.results.compare import name_results, notes_by_name
from heapbayes.results.inference import Inference
from heapbayes.validate.types import Seed

_MANY_PATTERNS = 20_000
"""With fewer, sampling again is quick, and the prior often matters too much for reweighting."""
_LEAST_EFFICIENCY = 1 / 3
"""Kish's effective sample size of the weights, as a share of the draws."""


class BayesianModel(Protocol):
    """What `prior_sweep` asks of a model."""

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
    by_name = name_results(posteriors, named)
    first = next(iter(by_name.values()))
    for name, posterior in by_name.items():
        if not hasattr(posterior, "loo"):
            raise SpecificationError(f"{name} is not a posterior. For fits, use aic or hb.vuong.")
        require_same_data(first, posterior)
    scores = {name: posterior.loo() for name, posterior in by_name.items()}
    ranking = sorted(scores, key=lambda name: -scores[name].elpd)
    best_by_row = scores[ranking[0]].elpd_i.to_numpy()
    counts = inference_of(first).problem.records.sample_design.counts

    rows = []
    for name in ranking:
        score = scores[name]
        shortfall, standard_error = total_and_error(score.elpd_i.to_numpy() - best_by_row, counts)
        rows.append([score.elpd, score.se, score.p, shortfall, standard_error])
    notes = notes_by_name({name: scores[name].notes for name in ranking})
    columns = ["elpd", "se", "p", "elpd_diff", "dse"]
    frame = pd.DataFrame(rows, index=pd.Index(ranking, name="model"), columns=columns)
    return titled(frame, "Leave-one-out comparison, best first", notes=notes, decimals=DECIMALS)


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
    calls = read_quantities(quantities)
    models = {name: model.with_priors(chosen) for name, chosen in read_alternatives(priors).items()}
    seeds = generator(seed).integers(2**63, size=len(models)).tolist()
    seed_by_name = dict(zip(models, seeds, strict=True))
    cores = joblib.effective_n_jobs(check_jobs(n_jobs))
    posteriors, notes = _posterior_of_each(models, seed_by_name, cores, progress, sample_kwargs)

    summaries = {}
    plotted = None
    for name in models:
        posterior = posteriors[name]
        summaries[name] = posterior.summary(level)
        if calls:
            derived = summary_of(calls, posterior, len(posterior.draws), level)
            summaries[name] = pd.concat([derived, summaries[name]])
            plotted = list(derived.index)
        notes += [f"{name}: {warning}" for warning in _draws_behind(posterior).warnings()]
    frame = pd.concat(summaries, names=["prior"]).reset_index()
    title = f"Posterior means and {level * 100:g}% intervals under each prior"
    draw = partial(_sweep_plot, parameters=plotted)
    folded = _draws_behind(next(iter(posteriors.values()))).problem.folded_labels()
    return titled(frame, title, notes=notes, draw=draw, folded=folded)


def _posterior_of_each(
    models: dict[str, BayesianModel],
    seeds: dict[str, int],
    cores: int,
    progress: bool,
    sample_kwargs: dict[str, Any],
) -> tuple[dict[str, Posterior[object]], list[str]]:
    """Sample the first model, reweight its draws where they serve, and sample the rest in threads.

    The notes say which were reweighted.
    """

    def sample(name: str, cores: int) -> Posterior[object]:
        settings = {"cores": cores, **sample_kwargs}
        return models[name].sample(seed=seeds[name], progress=False, **settings)

    first, *others = models
    notes = []
    to_sample = []
    with progress_bar("Sampling under each prior", len(models), progress) as show:
        posteriors = {first: sample(first, cores)}
        for name in others:
            reweighted = _by_reweighting(posteriors[first], models[name], seeds[name])
            if reweighted is None:
                to_sample.append(name)
            else:
                posteriors[name] = reweighted
                notes.append(f"{name}: reweighted from the draws under {first}.")
        show(len(posteriors))
        n_threads = max(min(cores, len(to_sample)), 1)
        sampled = in_threads(partial(sample, cores=cores // n_threads), to_sample, n_threads)
        for name, posterior in zip(to_sample, sampled, strict=True):
            posteriors[name] = posterior
            show(len(posteriors))
    return posteriors, notes


def _by_reweighting(source: Posterior[object], model: Any, seed: int) -> Posterior[object] | None:
    """The posterior of a large model under other priors, if the source's draws will serve."""
    draws = _draws_behind(source)
    problem = model._problem  # noqa: SLF001 (`problem_of` lies in a layer above)
    if draws.is_pseudo or len(problem.records.likelihood.weights) < _MANY_PATTERNS:
        return None
    weights, _ = importance_weights(draws.joint, problem.joint_prior(), draws.flat)
    if weights is None:
        return None
    efficiency = 1 / (len(weights) * (weights @ weights))
    if efficiency < _LEAST_EFFICIENCY:
        return None
    resampled = draws.resampled(problem, weights, generator(seed))
    if resampled.warnings():
        return None
    return type(source)(model, Inference.of(resampled))


def _draws_behind(posterior: Posterior[object]) -> Draws:
    return cast(Draws, inference_of(posterior).estimate)


def _sweep_plot(frame: pd.DataFrame, **options: Any) -> Any:
    parts = {name: part.set_index("parameter") for name, part in frame.groupby("prior", sort=False)}
    return parameter_plots.forest(parts, **options)
