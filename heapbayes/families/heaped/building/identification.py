"""Checks on the model and the reports that come before any fitting."""

from dataclasses import replace

import numpy as np

from heapbayes.errors import DataError, SpecificationError
from heapbayes.likelihood.entry import likelihood_of
from heapbayes.likelihood.groups import Groups
from heapbayes.likelihood.links import Gamma
from heapbayes.likelihood.observations import Observations
from heapbayes.likelihood.predictor import Predictor
from heapbayes.likelihood.structure import Structure
from heapbayes.likelihood.windowed import WindowedLikelihood
from heapbayes.validate.types import Floats

_RANK_TOLERANCE = 1e-9


def _unidentified(structure: Structure, levels: int) -> list[str]:
    """The parameters in the null space of the Jacobian of the cell probabilities.

    It is taken at a generic point, for one arm and one covariate with so many `levels`.
    """
    names = ("covariate",) if levels > 1 else ()
    zero = np.zeros(len(names))
    outcome = Predictor("beta", names, zero, zero + 1)
    structure = replace(structure, groups=Groups(), outcome=outcome, rounding=Predictor.empty())
    periods, arm = structure.periods, structure.by_group[0]
    rng = np.random.default_rng(0)
    theta = rng.uniform(0.3, 0.7, structure.space.size)
    reference = structure.reference(2 / periods)
    theta[arm.baseline] = structure.baseline.nearest(reference, np.ones(len(reference)))
    theta[arm.baseline] *= rng.uniform(0.8, 1.2, len(arm.baseline))
    cell = structure.cells.complete.repeat(levels)
    x = np.tile(np.linspace(-1, 1, levels), (len(names), periods + 1))
    observations = Observations.of_one_group(structure.cells, cell)
    likelihood = likelihood_of(structure, observations, x, np.ones(len(cell)))
    scores = np.concatenate([rows for _, rows in likelihood.scores(theta)])
    scores /= np.linalg.norm(scores, axis=0) + 1e-300
    _, sizes, directions = np.linalg.svd(np.linalg.qr(scores, mode="r"))
    rank = int((sizes > _RANK_TOLERANCE * sizes[0]).sum())
    involved = (directions[rank:] ** 2).sum(axis=0) > 1e-10
    return [label for label, flag in zip(structure.space.labels, involved, strict=True) if flag]


def _listed(labels: list[str]) -> str:
    own = [
        label
        for label in labels
        if not label.startswith(("baseline", "spline", "spike", "after_spike", "beta"))
    ]
    others = [
        label
        for label in labels
        if label.startswith(("baseline", "spline", "spike", "after_spike"))
    ]
    return f"{', '.join(own)} from {', '.join(others[:9])}{', ...' if len(others) > 9 else ''}"


def check_identified(structure: Structure, x: Floats) -> list[str]:
    """Refuse a model that the reports cannot determine; return any warning."""
    if structure.has_penalised_shape:  # the penalties tell the rounding from the baseline
        if structure.frailty is not None and not structure.n_slopes:
            raise SpecificationError(
                "The model is not identified: a penalised baseline can mimic any frailty. Add a "
                "covariate, or pass frailty=None."
            )
        return []
    if structure.kernel.groups:
        # Covariates add only the curvature of the law, which is no ground for identification.
        plain = structure if structure.frailty is None else replace(structure, link=Gamma(0.0))
        if labels := _unidentified(plain, 1):
            raise SpecificationError(
                f"The model is not identified: reports cannot tell {_listed(labels)}. Give "
                "flat= a stretch of equal baseline that runs from a correctly reported value "
                "across a heap's reach, or use baseline=hb.Smooth()."
                + " A spike on a heap leaves only its neighbours to show the rounding."
                * any(label.startswith("spike") for label in labels)
            )
    if structure.frailty is None:
        return []
    if structure.n_slopes:
        # With a covariate, two periods suffice; a single one needs three covariate values.
        levels = len(np.unique(np.arange(1, len(x) + 1) @ x)) if structure.periods == 1 else 3
        labels = _unidentified(structure, 2) if levels < 3 else []
    else:
        labels = _unidentified(structure, 1)
    if labels:
        raise SpecificationError(
            f"The model is not identified: reports cannot tell {_listed(labels)}. Add a "
            "covariate, pass frailty=None, or restrict the baseline with flat= or hb.Smooth()."
        )
    if structure.n_slopes:
        return []
    shape = "flat stretches" if structure.baseline.is_stepped else "smoothness"
    return [f"Without a covariate, frailty_var rests on the baseline's {shape} alone."]


def check_reports(likelihood: WindowedLikelihood, outcome: str) -> list[str]:
    """Refuse data without events; return any warning about the censoring."""
    structure, totals = likelihood.structure, likelihood.life_table.totals
    for arm, by_cell in enumerate(totals):
        groups = structure.groups
        where = ""
        if groups.column is not None:
            where = f" where {groups.column!r} is {groups.levels[arm]}"
        if not by_cell.any():
            raise DataError(f"There is no record{where}. A treatment needs both arms.")
        if not by_cell[structure.cells.reported].any():
            raise DataError(
                f"There are no events{where}: every value of {outcome!r} is censored, or is "
                f"{structure.values.labels[-1]} or more. Check that the event column has 1 for an "
                "event, and check censor=."
            )
    censored = totals.sum(axis=0)[structure.cells.censored]
    in_reach = censored * (structure.windows.width[structure.cells.censored] > 1)
    worst = int(in_reach.argmax())
    if in_reach[worst] > max(0.25 * censored.sum(), 0.02 * totals.sum(), 10):
        return [
            f"{in_reach[worst] / censored.sum():.0%} of the censoring falls at "
            f"{structure.values.labels[worst]}, inside a heap's reach. The model takes censoring "
            "to act on reports; if it acts on true values, the rounding probabilities are "
            "biased. Consider a censor= below that reach."
        ]
    return []


def check_entries(likelihood: WindowedLikelihood, name: str | None) -> list[str]:
    """Refuse a gap that the baseline cannot bridge; return a warning of one that it does."""
    if likelihood.observations.entry is None:
        return []
    structure, warnings = likelihood.structure, []
    counted = likelihood.reweighted(np.ones(len(likelihood.patterns))).life_table
    step = structure.baseline.step[: structure.periods]
    for totals, at_risk in zip(counted.totals, counted.at_risk, strict=True):
        survivors = at_risk - totals[structure.cells.reported]
        in_step = np.bincount(step + 1, survivors)[step + 1]
        is_gap = (survivors == 0) & (np.cumsum(at_risk[::-1])[::-1] > at_risk)
        if len(broken := np.flatnonzero(is_gap & (step >= 0) & (in_step == 0))):
            raise DataError(
                f"Nobody who has entered outlives {structure.values.labels[broken[0]]}, yet others "
                f"enter later by {name!r}, so survival up to them is not known. Raise start= to "
                "where enough people are at risk, or bridge the gap with flat= or hb.Smooth()."
            )
        if len(empty := np.flatnonzero(is_gap & (at_risk == 0))):
            first, last = (structure.values.labels[i] for i in empty[[0, -1]])
            warnings.append(
                f"Nobody is at risk at {len(empty)} of the values from {first} to {last}, since "
                f"{name!r} is later. Survival past them rests on the baseline's shape alone."
            )
    return list(dict.fromkeys(warnings))
