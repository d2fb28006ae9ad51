"""How much the posterior owes to the priors."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from heapbayes.bayes.importance import reliable_below, smooth
from heapbayes.bayes.plan import Plan
from heapbayes.bayes.precision import double_precision
from heapbayes.core.priors import Prior, read_priors
from heapbayes.core.replicates import check_jobs, generator
from heapbayes.core.types import Floats, Mask, Seed
from heapbayes.errors import SpecificationError
from heapbayes.report import plots
from heapbayes.report.tables import Table

if TYPE_CHECKING:
    from heapbayes.bayes.posterior import Posterior

type Alternatives = Mapping[str, Mapping[str, Prior]]

NOTICEABLE = 0.25
"""A shift in posterior standard deviations."""
_LARGE = 0.5
_DOMINATED = 0.7
"""At this share of the prior's width, prior and data have equal weight."""
_FEWEST_EFFECTIVE_DRAWS = 200


def _checked(alternatives: Alternatives) -> dict[str, dict[str, Prior]]:
    if not isinstance(alternatives, Mapping) or not alternatives:
        raise SpecificationError(
            'Give named sets of priors, as in {"rare": {"p": hb.Prior("Beta", alpha=1, beta=9)}}.'
        )
    return {str(name): read_priors(priors) for name, priors in alternatives.items()}


def default_alternatives(plan: Plan) -> dict[str, dict[str, Prior]]:
    def chances(rounds: float, stays: float) -> dict[str, Prior]:
        return {
            block.key: Prior("Dirichlet", a=[rounds] * block.size + [stays])
            if block.remainder
            else Prior("Beta", alpha=rounds, beta=stays)
            for block in plan.blocks
            if block.is_probability
        }

    others = [block for block in plan.blocks if not block.is_probability]
    alternatives = {
        "rounding_rare": chances(1, 3),
        "rounding_common": chances(3, 1),
        "narrower": {block.key: block.prior._widened(1 / 2) for block in others},
        "wider": {block.key: block.prior._widened(2) for block in others},
    }
    return {name: priors for name, priors in alternatives.items() if priors}


def power_shift(values: Floats, log_density: Floats) -> Floats:
    """How far each mean moves, in standard deviations, when a density's power doubles.

    The slope of a mean in the log of the power is its covariance with the log density
    (Kallioinen et al. 2024); this carries that slope over log 2.
    """
    covariance = (log_density - log_density.mean()) @ (values - values.mean(axis=0)) / len(values)
    return np.log(2) * covariance / values.std(axis=0)


def stated_log_priors(plan: Plan, draws: Floats) -> dict[str, Floats]:
    """By variable. A log-normal is stated on the log scale; its 1/x would pass for information."""
    density, parts = plan.log_density(draws), {}
    for block in plan.blocks:
        run = plan.runs[block.name]
        parts[block.key] = density[:, run].sum(axis=1)
        if block.prior.distribution == "LogNormal":
            parts[block.key] += np.log(draws[:, run]).sum(axis=1)
    return parts


def prior_pull(plan: Plan, draws: Floats, values: Floats) -> tuple[Floats, list[str]]:
    """Each value's `power_shift` under all the priors, and the prior that gives most of it."""
    parts = stated_log_priors(plan, draws)
    shifts = np.array([power_shift(values, density) for density in parts.values()])
    total = shifts.sum(axis=0)
    return total, [list(parts)[i] for i in (shifts * np.sign(total)).argmax(axis=0)]


def keeps_its_prior(values: Floats, prior_values: Floats) -> Mask:
    """Where the posterior is nearly as wide as its own prior, so that the data said little.

    Widths are between quartiles, on the scale that makes the prior normal. Beyond the prior's
    draws that scale is unknown, and the plain one serves.
    """
    quartiles = np.quantile(values, [0.25, 0.75], axis=0)
    scores = ndtri(np.mean(prior_values[:, None] < quartiles, axis=0))
    with np.errstate(all="ignore"):
        plain = np.diff(quartiles, axis=0) / np.diff(
            np.quantile(prior_values, [0.25, 0.75], 0), axis=0
        )
        normal = np.diff(scores, axis=0) / (2 * ndtri(0.75))
    return np.where((np.abs(scores) < 3).all(axis=0), normal[0], plain[0]) > _DOMINATED


def _reweighted(old: Plan, new: Plan, draws: Floats) -> tuple[Floats | None, str]:
    """Importance weights, or the reason why there are none."""
    if old.runs != new.runs:
        return None, "it samples other variables"
    for before, after in zip(old.blocks, new.blocks, strict=True):
        (low, high), (new_low, new_high) = before.prior.support, after.prior.support
        if np.any(new_low < low) or np.any(new_high > high):
            return None, "it allows values that the present prior rules out"
    log_weights, k = smooth((new.log_density(draws) - old.log_density(draws)).sum(axis=1))
    weights = np.exp(log_weights)
    if k > reliable_below(len(draws)):
        return None, f"Pareto k is {k:.2f}"
    if (effective := 1 / (weights @ weights)) < min(_FEWEST_EFFECTIVE_DRAWS, len(draws) / 2):
        return None, f"the weights leave {effective:.0f} effective draws"
    return weights, f"Pareto k = {k:.2f}"


def _verdict(row: pd.Series, moves: list[str], dominated: bool) -> str:
    sizes = row[moves].abs()
    worst = sizes.idxmax()
    if sizes[worst] < NOTICEABLE:
        return "not fully checked" if sizes.isna().any() else "robust"
    if dominated:
        return "the prior dominates"
    return f"{'sensitive' if sizes[worst] >= _LARGE else 'mildly sensitive'} ({worst})"


def sensitivity(
    posterior: "Posterior",
    alternatives: Alternatives | None,
    refit: bool,
    seed: Seed,
    progress: bool,
) -> Table:
    plan, draws, values = posterior._plan, posterior._flat, posterior._values
    chosen = default_alternatives(plan) if alternatives is None else _checked(alternatives)
    mean, spread = values.mean(axis=0), values.std(axis=0, ddof=1)
    pull, source = prior_pull(plan, draws, values)
    columns = {
        "mean": mean,
        "sd": spread,
        "prior_power": pull,
        "likelihood_power": power_shift(values, posterior._log_likelihoods),
    }
    if clash := chosen.keys() & {*columns, "verdict"}:
        raise SpecificationError(f"{clash.pop()!r} names a column of the table. Choose another.")
    notes, rng = [], generator(seed)
    for name, priors in chosen.items():
        other = posterior._model.with_priors(priors)
        weights, how = _reweighted(plan, other._plan(), draws)
        moved: Floats
        if weights is not None:
            moved, how = weights @ values, f"reweighted, {how}"
        elif refit:
            again = posterior._sample_like(other, rng, progress)
            moved, how = again._estimates(), " ".join([f"refitted, as {how}.", *again._warnings()])
        else:
            moved, how = np.nan * mean, f"left blank, as {how}; pass refit=True"
        columns[name] = (moved - mean) / spread
        stated = "; ".join(f"{key} ~ {prior}" for key, prior in priors.items())
        notes.append(f"{name} ({how.rstrip('.')}): {stated}.")
    space = posterior._model._space
    frame = pd.DataFrame({name: space.series(column) for name, column in columns.items()})
    moves = ["prior_power", *chosen]
    dominated = space.series(keeps_its_prior(values, posterior._prior_values))
    frame["verdict"] = [_verdict(row, moves, dominated[label]) for label, row in frame.iterrows()]
    pulled = space.series(np.array(source))[frame["prior_power"].abs() >= NOTICEABLE]
    notes += [
        f"prior_power comes mostly from the prior of {name} for {', '.join(labels.index)}."
        for name, labels in pulled.groupby(pulled, sort=False)
    ]
    facts = [
        "Shifts of the posterior mean, in posterior standard deviations: when the power of the "
        "prior or of the likelihood doubles, and under each alternative prior.",
        f"Below {NOTICEABLE} is robust, and from {_LARGE} sensitive. Power-scaling cannot move a "
        "flat prior; the alternatives do. A prior dominates where the posterior keeps over "
        f"{_DOMINATED:.0%} of its width.",
    ]
    draw = partial(plots.shifts_in_sd, columns=moves, threshold=NOTICEABLE)
    return Table._of(
        frame.set_axis(space.shown.index.rename("parameter")),
        "Prior sensitivity",
        facts,
        notes,
        draw,
        decimals=dict.fromkeys(["likelihood_power", *moves], 2),
    )


def _sweep_plot(frame: pd.DataFrame, **options: Any) -> Any:
    parts = {name: part.set_index("parameter") for name, part in frame.groupby("prior", sort=False)}
    return plots.forest(parts, **options)


def prior_sweep(
    model: Any,
    priors: Alternatives,
    *,
    level: float = 0.95,
    seed: Seed = None,
    n_jobs: int = -1,
    progress: bool = True,
    **sample_kwargs: Any,
) -> Table:
    """Sample the model under each named set of priors; an empty set means the model's own.

    Returns a tidy table with one row for each prior and parameter; `.plot()` draws it. The
    sets run in `n_jobs` threads,
    except that small models, which take seconds, are quicker in turn.
    """
    import joblib

    from heapbayes.core.progress import progress_bar

    if not hasattr(model, "with_priors"):
        raise SpecificationError("prior_sweep takes a model. For a result, pass result.model.")
    models = {name: model.with_priors(chosen) for name, chosen in _checked(priors).items()}
    seeds = generator(seed).integers(2**63, size=len(models)).tolist()
    threads = min(joblib.effective_n_jobs(check_jobs(n_jobs)), len(models))
    settings = {"cores": max(joblib.cpu_count() // threads, 1), **sample_kwargs}
    parts, notes = {}, []
    label = "Sampling under each prior"
    # The setting is global, so it is made once for all threads.
    with double_precision(), progress_bar(label, len(models), progress) as show:
        posteriors = joblib.Parallel(threads, backend="threading", return_as="generator")(
            joblib.delayed(one.sample)(seed=own, progress=False, **settings)
            for one, own in zip(models.values(), seeds, strict=True)
        )
        for name, posterior in zip(models, posteriors, strict=True):
            parts[name] = posterior.summary(level)
            notes += [f"{name}: {warning}" for warning in posterior._warnings()]
            show(len(parts))
    frame = pd.concat(parts, names=["prior"]).reset_index()
    title = f"Posterior means and {level * 100:g}% intervals under each prior"
    return Table._of(frame, title, notes=notes, draw=_sweep_plot)
