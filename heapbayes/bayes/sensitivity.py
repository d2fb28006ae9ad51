"""How far the posterior moves under other priors."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import pandas as pd

from heapbayes.bayes.draws import Draws
from heapbayes.bayes.importance import reliable_below, smooth
from heapbayes.bayes.prior_influence import (
    DOMINATED,
    NOTICEABLE,
    keeps_its_prior,
    power_shift,
    prior_pull,
)
from heapbayes.core.joint_prior import JointPrior
from heapbayes.core.priors import Prior, read_priors, widened
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Rows
from heapbayes.core.replicates import generator
from heapbayes.core.types import Floats, Seed
from heapbayes.errors import SpecificationError
from heapbayes.report import plots
from heapbayes.report.tables import Table, titled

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
    def chances(rounds: float, stays: float) -> dict[str, Prior]:
        return {
            block.key: Prior("Dirichlet", a=[rounds] * block.size + [stays])
            if block.remainder
            else Prior("Beta", alpha=rounds, beta=stays)
            for block in joint.blocks
            if block.is_probability
        }

    others = [block for block in joint.blocks if not block.is_probability]
    alternatives = {
        "rounding_rare": chances(1, 3),
        "rounding_common": chances(3, 1),
        "narrower": {block.key: widened(block.prior, 1 / 2) for block in others},
        "wider": {block.key: widened(block.prior, 2) for block in others},
    }
    return {name: priors for name, priors in alternatives.items() if priors}


def _reweighted(old: JointPrior, new: JointPrior, draws: Floats) -> tuple[Floats | None, str]:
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
    posterior: Draws[Problem[Rows]],
    alternatives: Alternatives | None,
    refit: bool,
    seed: Seed,
    progress: bool,
) -> Table:
    joint, draws, values = posterior.joint, posterior.flat, posterior.values
    chosen = (
        default_alternatives(joint) if alternatives is None else read_alternatives(alternatives)
    )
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
        weights, how = _reweighted(joint, other.joint_prior(), draws)
        moved: Floats
        if weights is not None:
            moved, how = weights @ values, f"reweighted, {how}"
        elif refit:
            again = posterior.again(other, rng, progress)
            moved, how = again.estimates(), " ".join([f"refitted, as {how}.", *again.warnings()])
        else:
            moved, how = np.nan * mean, f"left blank, as {how}; pass refit=True"
        columns[name] = (moved - mean) / spread
        stated = "; ".join(f"{key} ~ {prior}" for key, prior in priors.items())
        notes.append(f"{name} ({how.rstrip('.')}): {stated}.")
    space = posterior.space
    frame = pd.DataFrame({name: space.series(column) for name, column in columns.items()})
    moves = ["prior_power", *chosen]
    dominated = space.series(keeps_its_prior(values, posterior.prior_values))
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
        f"{DOMINATED:.0%} of its width.",
    ]
    draw = partial(plots.shifts_in_sd, columns=moves, threshold=NOTICEABLE)
    return titled(
        frame.set_axis(space.shown.index.rename("parameter")),
        "Prior sensitivity",
        facts,
        notes,
        draw,
        decimals=dict.fromkeys(["likelihood_power", *moves], 2),
    )
