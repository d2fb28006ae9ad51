"""How far groups depart from the common model, learnt from all of them together.

Each aspect of a departure is normal about zero, with a standard deviation that all groups share.
That deviation may be zero, and is not estimated but averaged over a grid, so that two groups
suffice. A small group thus borrows from the rest, and a large one stands alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from heapbayes.families.heaped.unrounding.departure import Departure, Expansion
from heapbayes.validate.types import Floats

_TILTS = (0.0, 0.05, 0.15, 0.4, 1.2)
"""A tilt of one moves a normal distribution by its standard deviation."""
_BENDS = (0.0, 0.1, 0.3, 1.0)
_ROUNDINGS = (0.0, 0.15, 0.4, 1.0, 2.5)
"""In the log odds of rounding. The widest spans groups of which nobody or everybody rounds."""
_NEW_STEP = 3.0
"""A step is added only where the group's reports demand it, so it is hardly shrunk."""
_GRID = np.array([(*point, _NEW_STEP) for point in product(_TILTS, _BENDS, _ROUNDINGS)])
"""The standard deviation of each `Aspect`, with a row for each point."""
_GRID_SHAPE = (len(_TILTS), len(_BENDS), len(_ROUNDINGS))
_ALIKE = 0.5
"""The prior probability that the groups do not differ in one aspect."""
_OUTLIER = 0.02
"""That of one group standing out from the others, in its shape; and again in its rounding."""
_ROUNDS = 3
"""Of finding each group's mode, and then the deviations that those modes imply."""
_MOST_STEPS = 50
_LONGEST_STEP = 2.0
_GAIN = 1e-3
"""In log units, the gain below which the search for a mode stops."""


class Posterior(NamedTuple):
    """Of one group's departure."""

    mean: Floats
    covariance: Floats


@dataclass(frozen=True)
class Shrunk:
    posteriors: list[Posterior]
    rounding_differs: float
    """The probability that any group rounds otherwise than the rest."""
    converged: bool


def _log_prior() -> Floats:
    def of_aspect(deviations: tuple[float, ...]) -> Floats:
        n_positive = len(deviations) - 1
        return np.log([_ALIKE, *[(1 - _ALIKE) / n_positive] * n_positive])

    tilt, bend, rounding = np.ix_(of_aspect(_TILTS), of_aspect(_BENDS), of_aspect(_ROUNDINGS))
    return tilt + bend + rounding


class Mode(NamedTuple):
    delta: Floats
    expansion: Expansion
    converged: bool


def find_mode(departure: Departure, deviations: Floats, start: Floats) -> Mode:
    """Fisher scoring under independent normal priors with these standard deviations."""
    precision = 1 / deviations**2
    delta = start
    here = departure.expansion(delta)
    for _ in range(_MOST_STEPS):
        gradient = here.score - precision * delta
        step = np.linalg.solve(here.information + np.diag(precision), gradient)
        if gradient @ step < _GAIN:
            return Mode(delta, here, converged=True)
        step *= min(1, _LONGEST_STEP / np.abs(step).max())
        objective = here.value - precision @ delta**2 / 2
        while True:
            there = departure.expansion(delta + step)
            if there.value - precision @ (delta + step) ** 2 / 2 >= objective:
                break
            step /= 2
            if gradient @ step < _GAIN:
                return Mode(delta, here, converged=True)
        delta = delta + step
        here = there
    return Mode(delta, here, converged=False)


def widest_mode(departure: Departure) -> Mode:
    """The group's departure if it borrows next to nothing from the others."""
    return find_mode(departure, _GRID[-1, departure.aspects], np.zeros(len(departure.aspects)))


class _OnGrid:
    """One group at every point of the grid, with its log-likelihood taken as a quadratic."""

    def __init__(self, departure: Departure, mode: Mode) -> None:
        information = mode.expansion.information
        score_at_zero = mode.expansion.score + information @ mode.delta
        # In units of the prior's deviations, nothing is divided by a deviation of zero.
        self._deviations = _GRID[:, departure.aspects]
        scaled_score = self._deviations * score_at_zero
        self._scales = self._deviations[:, :, None] * self._deviations[:, None, :]
        self._precisions = self._scales * information + np.eye(len(mode.delta))
        scaled_means = np.linalg.solve(self._precisions, scaled_score[..., None])[..., 0]
        self._means = self._deviations * scaled_means
        _, log_determinants = np.linalg.slogdet(self._precisions)
        log_evidence = ((scaled_score * scaled_means).sum(axis=1) - log_determinants) / 2
        self.log_evidence = log_evidence.reshape(_GRID_SHAPE)

    def posterior(self, weights: Floats) -> Posterior:
        """The moments of the mixture over the grid's points with these probabilities."""
        matters = weights > 1e-4 * weights.max()
        weights = weights[matters] / weights[matters].sum()
        means = self._means[matters]
        mean = weights @ means
        covariances = self._scales[matters] * np.linalg.inv(self._precisions[matters])
        within = np.tensordot(weights, covariances, axes=1)
        between = ((means - mean).T * weights) @ (means - mean)
        return Posterior(mean, within + between)


def _weigh(log_evidence: Floats) -> tuple[Floats, float]:
    """For each group, the probability of each point of the grid; and that rounding differs.

    A group follows the shared deviations, or else has the widest in its shape or in its rounding.
    """
    usual = log_evidence + np.log1p(-2 * _OUTLIER)
    odd_shape = log_evidence[:, -1:, -1:, :] + np.log(_OUTLIER)
    odd_rounding = log_evidence[:, :, :, -1:] + np.log(_OUTLIER)
    rounds_as_usual = np.logaddexp(usual, odd_shape)
    by_group = np.logaddexp(rounds_as_usual, odd_rounding)
    log_posterior = _log_prior() + by_group.sum(axis=0)
    log_total = logsumexp(log_posterior)
    shared = np.exp(log_posterior - log_total)

    weights = shared * np.exp(usual - by_group)
    weights[:, -1, -1, :] += (shared * np.exp(odd_shape - by_group)).sum(axis=(1, 2))
    weights[:, :, :, -1] += (shared * np.exp(odd_rounding - by_group)).sum(axis=3)
    all_round_alike = logsumexp((_log_prior() + rounds_as_usual.sum(axis=0))[:, :, 0])
    return weights.reshape(len(weights), -1), float(-np.expm1(all_round_alike - log_total))


def shrink(departures: Sequence[Departure], modes: Sequence[Mode]) -> Shrunk:
    """`modes` are those of `widest_mode`, from which the search starts."""
    modes = list(modes)
    for round_number in range(_ROUNDS):
        grids = [_OnGrid(*pair) for pair in zip(departures, modes, strict=True)]
        weights, rounding_differs = _weigh(np.array([grid.log_evidence for grid in grids]))
        if round_number == _ROUNDS - 1:
            break
        # A quadratic is good only near its point, which therefore moves to where the posterior is.
        for number, departure in enumerate(departures):
            variances = weights[number] @ _GRID**2
            deviations = np.maximum(np.sqrt(variances), 1e-3)[departure.aspects]
            modes[number] = find_mode(departure, deviations, modes[number].delta)
    posteriors = [grid.posterior(row) for grid, row in zip(grids, weights, strict=True)]
    return Shrunk(posteriors, rounding_differs, all(mode.converged for mode in modes))
