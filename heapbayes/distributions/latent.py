"""What rounding asks of the true value's distribution: the probabilities of windows and tails."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from heapbayes.distributions.tensors import in_front, log_mixture, log_or_minus_infinity
from heapbayes.validate.types import Tensor


class Probability(NamedTuple):
    """A probability as factor · exp(log_scale).

    The scale keeps a far tail from underflowing, and the factor saves a log and its exponential.
    """

    factor: Tensor
    log_scale: Tensor

    def log(self) -> Tensor:
        return self.log_scale + log_or_minus_infinity(self.factor)


class Latent(ABC):
    """The distribution of a true value X. Each result has a finite gradient, even at zero.

    Points are any finite numbers, inside the support or not, and broadcast against the parameters.
    """

    is_discrete: bool
    conditions: tuple[Tensor, ...] = ()
    """What must hold of the parameters, where the results do not check it themselves."""

    @abstractmethod
    def between(self, low: Tensor, high: Tensor) -> Probability:
        """Give P(low < X ≤ high), where low ≤ high."""

    @abstractmethod
    def log_up_to(self, point: Tensor) -> Tensor:
        """Give log P(X ≤ point)."""

    @abstractmethod
    def log_above(self, point: Tensor) -> Tensor:
        """Give log P(X > point)."""

    def log_mass(self, whole: Tensor) -> Tensor:
        """Give the log of the probability that X is this whole number, or lies nearest to it."""
        return self.between(whole - 0.5, whole + 0.5).log()


class Neighbours:
    """The whole true values within `reach` of a report, on a first axis.

    Rounding moves no value further than that, so those beyond it all stay on their own side.
    """

    def __init__(self, latent: Latent, report: Tensor, reach: int) -> None:
        self._latent = latent
        self._below = report - (reach + 0.5)
        self._above = report + (reach + 0.5)
        self.values = report + in_front(np.arange(-reach, reach + 1), report)

    def log_total(self, weights: Tensor) -> Tensor:
        """Give the log of the sum of their probabilities, each times its weight."""
        return log_mixture(weights, self._latent.log_mass(self.values))

    def log_total_and_below(self, weights: Tensor) -> Tensor:
        """Add all lower values to `log_total`, with a weight of one."""
        return log_sum(self.log_total(weights), self._latent.log_up_to(self._below))

    def log_total_and_above(self, weights: Tensor) -> Tensor:
        """Add all higher values to `log_total`, with a weight of one."""
        return log_sum(self.log_total(weights), self._latent.log_above(self._above))


def log_sum(*logs: Tensor) -> Tensor:
    """Give the log of a sum of probabilities, of which all may be zero."""
    stacked = pt.stack(pt.broadcast_arrays(*logs))
    return log_mixture(pt.ones_like(stacked), stacked)
