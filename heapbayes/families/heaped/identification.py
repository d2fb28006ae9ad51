"""Checks on the model and the reports that come before any fitting."""

from dataclasses import replace

import numpy as np

from heapbayes.errors import DataError, SpecificationError
from heapbayes.likelihood.links import Gamma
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
    structure = replace(structure, n_arms=1, outcome=outcome, rounding=Predictor.empty())
    periods, arm = structure.periods, structure.arms[0]
    rng = np.random.default_rng(0)
    theta = rng.uniform(0.3, 0.7, structure.space.size)
    reference = structure.reference(2 / periods)
    theta[arm.baseline] = structure.baseline.nearest(reference, np.ones(len(reference)))
    theta[arm.baseline] *= rng.uniform(0.8, 1.2, len(arm.baseline))
    keys = np.append(np.arange(1, 2 * periods, 2), 2 * periods).repeat(levels)
    x = np.tile(np.linspace(-1, 1, levels), (len(names), periods + 1))
    likelihood = WindowedLikelihood(structure, keys, x, np.ones(len(keys)))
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
        plain = structure if structure.frailty is None else replace(structure, law=Gamma(0.0))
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


def check_reports(likelihood: WindowedLikelihood, outcome: str, treatment: str | None) -> list[str]:
    """Refuse data without events; return any warning about the censoring."""
    structure, totals = likelihood.structure, likelihood.support.totals
    for arm, by_cell in enumerate(totals):
        where = f" where {treatment!r} is {arm}" if treatment else ""
        if not by_cell.any():
            raise DataError(f"There is no record{where}. A treatment needs both arms.")
        if not by_cell[1::2].any():
            raise DataError(
                f"There are no events{where}: every value of {outcome!r} is censored, or is "
                f"{structure.values.labels[-1]} or more. Check that the event column has 1 for an "
                "event, and check censor=."
            )
    censored = totals.sum(axis=0)[:-1:2]
    in_reach = censored * (structure.windows.width[:-1:2] > 1)
    worst = int(in_reach.argmax())
    if in_reach[worst] > max(0.25 * censored.sum(), 0.02 * totals.sum(), 10):
        return [
            f"{in_reach[worst] / censored.sum():.0%} of the censoring falls at "
            f"{structure.values.labels[worst]}, inside a heap's reach. The model takes censoring "
            "to act on reports; if it acts on true values, the rounding probabilities are "
            "biased. Consider a censor= below that reach."
        ]
    return []
