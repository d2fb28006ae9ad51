"""How far the posterior moves under other priors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from heapbayes.bayes.draws import Draws
from heapbayes.bayes.importance import reliable_below, smooth
from heapbayes.bayes.prior_influence import (
    DOMINATED,
    NOTICEABLE,
    in_standard_deviations,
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
from heapbayes.validate.types import Floats, Ints, Seed
from heapbayes.validate.value_labels import index_of

type Alternatives = Mapping[str, Mapping[str, Prior]]
type Derived = Callable[[Draws[Problem[Rows]]], pd.DataFrame]
"""Gives the draws of the quantities that a user derives from a posterior."""

_SENSITIVE = 0.5
"""A shift in posterior standard deviations."""
_FEWEST_EFFECTIVE_DRAWS = 200
"""With so many, a shift's Monte Carlo error is 0.07, well below what counts as noticeable."""
_FACTS = (
    "Shifts of the posterior mean, in posterior standard deviations: when the power of the "
    "prior or of the likelihood doubles, and under each alternative prior.",
    f"Below {NOTICEABLE} is robust, and from {_SENSITIVE} sensitive. Power-scaling cannot move a "
    "flat prior; the alternatives do. A prior dominates where the posterior keeps over "
    f"{DOMINATED:.0%} of its width.",
)


def read_alternatives(alternatives: Alternatives) -> dict[str, dict[str, Prior]]:
    """Check a user's named sets of priors."""
    if not isinstance(alternatives, Mapping) or not alternatives:
        raise SpecificationError(
            'Give named sets of priors, as in {"rare": {"p": hb.Prior("Beta", alpha=1, beta=9)}}.'
        )
    return {str(name): read_priors(priors) for name, priors in alternatives.items()}


def default_alternatives(joint: JointPrior) -> dict[str, dict[str, Prior]]:
    """Rarer and commoner rounding, and half and twice the spread of every other prior."""
    others = [block for block in joint.blocks if block.is_stated and not block.is_probability]
    alternatives = {
        "rounding_rare": _rounding_priors(joint, rounds=1, stays=3),
        "rounding_common": _rounding_priors(joint, rounds=3, stays=1),
        "narrower": {block.key: widened(block.prior, 1 / 2) for block in others},
        "wider": {block.key: widened(block.prior, 2) for block in others},
    }
    return {name: priors for name, priors in alternatives.items() if priors}


def _rounding_priors(joint: JointPrior, rounds: float, stays: float) -> dict[str, Prior]:
    """A prior for each probability of rounding, with these pseudo-counts."""
    parents = {name for block in joint.blocks for name in block.parents.values()}
    priors = {}
    for block in joint.blocks:
        if not (block.is_probability and block.is_stated) or block.name in parents:
            continue
        if block.remainder:
            priors[block.key] = Prior("Dirichlet", a=[rounds] * block.size + [stays])
        else:
            priors[block.key] = Prior("Beta", alpha=rounds, beta=stays)
    return priors


def _support(joint: JointPrior) -> tuple[Floats, Floats]:
    """The lowest and the highest value that the prior allows for each entry."""
    lowest = []
    highest = []
    for block in joint.blocks:
        low, high = block.prior.support
        lowest.append(np.broadcast_to(low, block.size))
        highest.append(np.broadcast_to(high, block.size))
    return np.concatenate(lowest), np.concatenate(highest)


def importance_weights(
    old: JointPrior, new: JointPrior, draws: Floats
) -> tuple[Floats | None, str]:
    """The weights that lead from one prior to another, or None; and a clause on their quality."""
    if old.labels != new.labels:
        return None, "it samples other variables"
    old_low, old_high = _support(old)
    new_low, new_high = _support(new)
    if np.any(new_low < old_low) or np.any(new_high > old_high):
        return None, "it allows values that the present prior rules out"
    log_weights, k = smooth((new.log_density(draws) - old.log_density(draws)).sum(axis=1))
    if k > reliable_below(len(draws)):
        return None, f"Pareto k is {k:.2f}"
    weights = np.exp(log_weights)
    effective_draws = 1 / (weights @ weights)
    if effective_draws < min(_FEWEST_EFFECTIVE_DRAWS, len(draws) / 2):
        return None, f"the weights leave {effective_draws:.0f} effective draws"
    return weights, f"Pareto k = {k:.2f}"


@dataclass(frozen=True)
class _Rows:
    """What the table follows: the derived quantities, and then the parameters."""

    posterior: Draws[Problem[Rows]]
    derive: Derived
    derived_labels: list[str]
    parameters: Ints
    labels: pd.Index
    values: Floats
    """The draws, with a column for each label."""

    @classmethod
    def of(cls, posterior: Draws[Problem[Rows]], derive: Derived) -> "_Rows":
        space = posterior.space
        shown = space.shown[~space.is_intercept[space.shown]]
        derived = derive(posterior)
        labels = index_of([*derived.columns, *shown.index]).rename("parameter")
        if not labels.is_unique:
            raise SpecificationError(
                f"{labels[labels.duplicated()][0]!r} is a label already. Rename that quantity."
            )
        parameters = shown.to_numpy()
        values = np.hstack([derived.to_numpy(), posterior.values[:, parameters]])
        return cls(posterior, derive, list(derived.columns), parameters, labels, values)

    def means_under(
        self, priors: dict[str, Prior], refit: bool, rng: np.random.Generator, progress: bool
    ) -> tuple[Floats, str]:
        """The posterior means under other priors, and how they were found."""
        posterior = self.posterior
        variant = posterior.problem.with_priors(priors)
        weights, reason = importance_weights(posterior.joint, variant.joint_prior(), posterior.flat)
        if weights is not None:
            return weights @ self.values, f"reweighted, {reason}"
        if not refit:
            return np.full(len(self.labels), np.nan), f"left blank, as {reason}; pass refit=True"
        refitted = posterior.again(variant, rng, progress)
        means = np.append(self.derive(refitted).mean(), refitted.estimates()[self.parameters])
        return means, " ".join([f"refitted, as {reason}.", *refitted.warnings()])

    def dominated(self) -> list[bool]:
        """Whether each row's prior dominates it.

        A derived quantity has no prior of its own, and an auxiliary parameter is meant to be held
        by its prior wherever the data say little.
        """
        of_parameters = keeps_its_prior(
            self.posterior.values[:, self.parameters],
            self.posterior.prior_values[:, self.parameters],
        )
        parameter_labels = self.labels[len(self.derived_labels) :]
        of_parameters &= ~parameter_labels.isin(self.posterior.problem.auxiliary_labels())
        return [False] * len(self.derived_labels) + of_parameters.tolist()


def sensitivity(
    posterior: Draws[Problem[Rows]],
    alternatives: Alternatives | None,
    refit: bool,
    seed: Seed,
    progress: bool,
    derive: Derived,
) -> Table:
    """The table of `Posterior.sensitivity`."""
    joint = posterior.joint
    if alternatives is None:
        sets_of_priors = default_alternatives(joint)
    else:
        sets_of_priors = read_alternatives(alternatives)
    rows = _Rows.of(posterior, derive)
    means = rows.values.mean(axis=0)
    prior_power, sources = prior_pull(joint, posterior.flat, rows.values)
    columns = {
        "mean": means,
        "sd": rows.values.std(axis=0, ddof=1),
        "prior_power": prior_power,
        "likelihood_power": power_shift(rows.values, posterior.log_likelihoods),
    }
    for name in sets_of_priors:
        if name in columns or name == "verdict":
            raise SpecificationError(f"{name!r} names a column of the table. Choose another.")

    notes = []
    rng = generator(seed)
    for name, priors in sets_of_priors.items():
        other_means, method = rows.means_under(priors, refit, rng, progress)
        columns[name] = in_standard_deviations(other_means - means, rows.values)
        stated = "; ".join(f"{key} ~ {prior}" for key, prior in priors.items())
        notes.append(f"{name} ({method.rstrip('.')}): {stated}.")
    folded = posterior.problem.folded_labels()
    notes += _notes_on_sources(rows.labels, prior_power, sources, folded)

    frame = pd.DataFrame(columns, rows.labels)
    judged = ["prior_power", *sets_of_priors]
    frame["verdict"] = [
        _verdict(frame[judged].iloc[i], is_dominated)
        for i, is_dominated in enumerate(rows.dominated())
    ]
    draw = partial(parameter_plots.shifts_in_sd, columns=judged, threshold=NOTICEABLE)
    if rows.derived_labels:
        draw = partial(draw, parameters=rows.derived_labels)
    decimals = dict.fromkeys(["likelihood_power", *judged], 2)
    return titled(frame, "Prior sensitivity", _FACTS, notes, draw, decimals=decimals, folded=folded)


def _verdict(shifts: pd.Series, is_dominated: bool) -> str:
    sizes = shifts.abs()
    largest = sizes.idxmax()
    if sizes[largest] < NOTICEABLE:
        return "not fully checked" if sizes.isna().any() else "robust"
    if is_dominated:
        return "the prior dominates"
    if sizes[largest] >= _SENSITIVE:
        return f"sensitive ({largest})"
    return f"mildly sensitive ({largest})"


def _notes_on_sources(
    labels: pd.Index, prior_power: Floats, sources: list[str], folded: list[str]
) -> list[str]:
    """For each prior that moves some printed rows noticeably, a sentence that names them."""
    moved_by: dict[str, list[str]] = {}
    for label, shift, source in zip(labels, prior_power, sources, strict=True):
        if abs(shift) >= NOTICEABLE and label not in folded:
            moved_by.setdefault(source, []).append(label)
    return [
        f"prior_power comes mostly from the prior of {source} for {', '.join(moved)}."
        for source, moved in moved_by.items()
    ]
