"""Uncertainty that the parameters do not carry, such as that of who was sampled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from heapbayes.validate.types import Floats

_RAKES = 10


@dataclass(frozen=True)
class SamplingVariance:
    """It is independent of the parameters' own, and has an entry for each value of a quantity."""

    errors: Floats
    draw: Callable[[int, np.random.Generator], Floats]
    """So many deviations, as rows."""
    reach: Floats | None = None
    """How far an interval runs below and above, as two rows, if not by a critical value."""

    @classmethod
    def of_roots(cls, errors: Floats, roots: Callable[[], Sequence[Floats]]) -> "SamplingVariance":
        """Normal, in independent runs of entries. Each has the covariance R′R of its root R."""

        def draw(count: int, rng: np.random.Generator) -> Floats:
            return np.hstack([rng.standard_normal((count, len(own))) @ own for own in roots()])

        return cls(errors, draw)

    def added_to(self, values: Floats, limits: tuple[float, float]) -> Floats:
        """The draws keep their means, and stay within the limits."""
        noise, mean = self.draw(len(values), np.random.default_rng(0)), values.mean(axis=0)
        found = np.clip(values + noise - noise.mean(axis=0), *limits)
        # Clipping moved a mean away from its limit, so the draws shrink towards that limit.
        reached = found.mean(axis=0)
        limit = np.where(reached > mean, *limits)
        with np.errstate(all="ignore"):
            factor = (mean - limit) / (reached - limit)
            found = np.where(np.isfinite(factor), limit + (found - limit) * factor, found)
        if limits == (0, 1) and np.allclose((values + noise).sum(axis=1), 1, rtol=0, atol=1e-7):
            # Shares of one whole must still add up, so rows and columns are raked in turn.
            for _ in range(_RAKES):
                found /= found.sum(axis=1, keepdims=True)
                found *= mean / np.where(mean > 0, found.mean(axis=0), 1)
        return found


def root_of(covariance: Floats) -> Floats:
    sizes, directions = np.linalg.eigh(np.nan_to_num(covariance))
    kept = sizes > 1e-12 * sizes.max()
    return (directions[:, kept] * np.sqrt(sizes[kept])).T
