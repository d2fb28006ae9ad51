"""How far the posterior moves under other priors."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd

from heapbayes.bayes.draws import Draws
from heapbayes.bayes.importance import reliable_below, smooth
from heapbayes.bayes.prior_influence import (
    DOMINATED,
    NOTICEABLE,
    in_spreads,
    keeps_its_prior,
    power_shift,
    prior_pull,
)
from heapbayes.core.joint_prior import JointPrior
from heapbayes.core.priors import Prior, read_priors, widened
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Rows
from heapbayes.core.replicates import generator
from heapbayes.errors import SpecificationError
from heapbayes.report import parameter_plots
from heapbayes.report.tables import Table, titled
from heapbayes.validate.types import Floats, Seed
from heapbayes.validate.value_labels import index_of

type Alternatives = Mapping[str, Mapping[str, Prior]]

_LARGE = 0.5
_FEWEST_EFFECTIVE_DRAWS = 200


def read_alternatives(alternatives: Alternatives) -> dict[str, dict[str, Prior]]:
    if not isinstance(alternatives, Mapping) or not alternatives:
        raise SpecificationError(
            'Give named sets of priors, as in {"rare": {"p": hb.Prior("Beta", alpha=1, beta=9)}}.'
        )
    return {str(name): read_priors(priors) for name, priors in alternatives.items()}


def default_alternatives(joint: JointPrior) -> dict[str, dict[str, Prior]]:
    parents = {name for block in joint.blocks for name in block.parents.values()}

    def chances(rounds: float, stays: float) -> dict[str, Prior]:
        return {
            block.key: Prior("Dirichlet", a=[rounds] * block.size + [stays])
            if block.remainder
            else Prior("Beta", alpha=rounds, beta=stays)
            for block in joint.blocks
            if block.is_probability and block.is_stated and block.name not in parents
        }

    others = [block for block in joint.blocks if block.is_stated and not block.is_probability]
    alternatives = {
        "rounding_rare": chances(1, 3),
        "rounding_common": chances(3, 1),
        "narrower": {block.key: widened(block.prior, 1 / 2) for block in others},
        "wider": {block.key: widened(block.prior, 2) for block in others},
    }
    return {name: priors for name, priors in alternatives.items() if priors}


def _supports(joint: JointPrior) -> Floats:
    return np.hstack(
        [[np.broadcast_to(end, b.size) for end in b.prior.support] for b in joint.blocks]
    )


def importance_weights(
    old: JointPrior, new: JointPrior, draws: Floats
) -> tuple[Floats | None, str]:
    """Importance weights, or the reason why there are none."""
    if old.labels != new.labels:
        return None, "it samples other variables"
    (low, high), (new_low, new_high) = _supports(old), _supports(new)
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
    posterior: Draws[Problem[Rows]],
    alternatives: Alternatives | None,
    refit: bool,
    seed: Seed,
    progress: bool,
    quantities: Callable[[Draws[Problem[Rows]]], pd.DataFrame],
) -> Table:
    """`quantities` gives the draws of what the user derives from a posterior."""
    joint, draws, space = posterior.joint, posterior.flat, posterior.space
    chosen = (
        default_alternatives(joint) if alternatives is None else read_alternatives(alternatives)
    )
    shown, derived = space.shown[~space.is_intercept[space.shown]], quantities(posterior)
    labels = index_of([*derived.columns, *shown.index]).rename("parameter")
    if not labels.is_unique:
        raise SpecificationError(
            f"{labels[labels.duplicated()][0]!r} is a label already. Rename that quantity."
        )
    own = posterior.values[:, shown.to_numpy()]
    values = np.hstack([derived.to_numpy(), own])
    mean, spread = values.mean(axis=0), values.std(axis=0, ddof=1)
    pull, source = prior_pull(joint, draws, values)
    columns = {
        "mean": mean,
        "sd": spread,
        "prior_power": pull,
        "likelihood_power": power_shift(values, posterior.log_likelihoods),
    }
    if clash := chosen.keys() & {*columns, "verdict"}:
        raise SpecificationError(f"{clash.pop()!r} names a column of the table. Choose another.")
    notes, rng = [], generator(seed)
    for name, priors in chosen.items():
        other = posterior.problem.with_priors(priors)
        weights, how = importance_weights(joint, other.joint_prior(), draws)
        moved: Floats
        if weights is not None:
            moved, how = weights @ values, f"reweighted, {how}"
        elif refit:
            again = posterior.again(other, rng, progress)
            moved = np.append(quantities(again).mean(), again.estimates()[shown.to_numpy()])
            how = " ".join([f"refitted, as {how}.", *again.warnings()])
        else:
            moved, how = np.nan * mean, f"left blank, as {how}; pass refit=True"
        columns[name] = in_spreads(moved - mean, values)
        stated = "; ".join(f"{key} ~ {prior}" for key, prior in priors.items())
        notes.append(f"{name} ({how.rstrip('.')}): {stated}.")
    frame, moves = pd.DataFrame(columns, labels), ["prior_power", *chosen]
    dominated = keeps_its_prior(own, posterior.prior_values[:, shown.to_numpy()])
    dominated = np.append(np.zeros(derived.shape[1], dtype=bool), dominated)
    rows = zip(frame.iterrows(), dominated.tolist(), strict=True)
    frame["verdict"] = [_verdict(row, moves, is_dominated) for (_, row), is_dominated in rows]
    pulled = pd.Series(source, labels)[frame["prior_power"].abs() >= NOTICEABLE]
    notes += [
        f"prior_power comes mostly from the prior of {name} for {', '.join(labels.index)}."
        for name, labels in pulled.groupby(pulled, sort=False)
    ]
    facts = [
        "Shifts of the posterior mean, in posterior standard deviations: when the power of the "
        "prior or of the likelihood doubles, and under each alternative prior.",
        f"Below {NOTICEABLE} is robust, and from {_LARGE} sensitive. Power-scaling cannot move a "
        "flat prior; the alternatives do. A prior dominates where the posterior keeps over "
        f"{DOMINATED:.0%} of its width.",
    ]
    draw = partial(parameter_plots.shifts_in_sd, columns=moves, threshold=NOTICEABLE)
    draw = partial(draw, parameters=list(derived.columns)) if derived.shape[1] else draw
    return titled(
        frame,
        "Prior sensitivity",
        facts,
        notes,
        draw,
        decimals=dict.fromkeys(["likelihood_power", *moves], 2),
    )
