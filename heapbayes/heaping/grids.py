"""Rounding to one of several grids (after Heitjan and Rubin 1990)."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from scipy.special import expit

from heapbayes.core.space import Group, Recoding
from heapbayes.core.types import Floats, Ints, Tensor
from heapbayes.data import limits
from heapbayes.data.options import flag, known_keywords, whole_numbers
from heapbayes.errors import SpecificationError

# At this slope the chance of rounding jumps from 3% to 97% as the value doubles.
_MAX_DRIFT = 10.0


@dataclass(frozen=True, init=False, repr=False)
class Grids:
    """Each respondent picks a step, 1 or one of `steps`, and reports the nearest multiple.

    P(step ≥ s | true value τ) = logistic(grid_drift · log(1 + τ) − grid_cut[s]), so with `drift`
    larger values may be rounded more coarsely. Ties split evenly. A value that would round to
    zero, or to below the model's `start`, is reported as it is.
    """

    steps: tuple[int, ...]
    drift: bool

    @known_keywords
    def __init__(self, steps: Sequence[int], drift: bool = True) -> None:
        sizes = whole_numbers("steps", steps, 2)
        if not sizes or len(set(sizes)) < len(sizes):
            raise SpecificationError("Grids needs steps that differ, such as [5, 10, 20].")
        if max(sizes) > 2 * limits.MAX_REACH:
            raise SpecificationError(
                f"A step is {max(sizes):,}; the limit is {2 * limits.MAX_REACH}. "
                "Count the outcome in a coarser unit."
            )
        object.__setattr__(self, "steps", tuple(sorted(sizes)))
        object.__setattr__(self, "drift", flag("drift", drift))

    def _arguments(self) -> dict[str, Any]:
        return {"steps": list(self.steps), "drift": self.drift}

    def __repr__(self) -> str:
        return f"Grids({list(self.steps)}{'' if self.drift else ', drift=False'})"

    def _split_by(self, censor: int) -> None:
        """Any `censor` will do, since the true values are extended past it."""

    def _bind(self, start: int, censor: int) -> "GridKernel":
        return GridKernel(self, start, censor)


class GridKernel:
    """The options are the true value, then the nearest multiple of each step, down and up on ties.

    Inside, each cut is replaced by a share: P(step ≥ s | step ≥ the one before) at a middling
    value. A grid that nobody uses then has a share of zero, which an optimiser can reach.
    """

    is_linear = False
    notes: tuple[str, ...] = ()

    def __init__(self, spec: Grids, start: int, censor: int) -> None:
        self._count, self._drifts = len(spec.steps), spec.drift
        true = np.arange(start, censor + spec.steps[-1] // 2 + 1)
        options = [true]
        for step in spec.steps:
            for tie in (step - 1, step):
                rounded = (2 * true + tie) // (2 * step) * step
                options.append(np.where(rounded < max(start, 1), true, rounded))
        reports = np.column_stack(options)
        latent = int(np.flatnonzero(reports.min(axis=1) < censor).max()) + 1
        self.destinations: Ints = reports[:latent] - start
        self._middle = float(np.log1p(np.arange(start, censor)).mean())
        self._size = np.log1p(true[:latent])[:, None] - self._middle
        # Row k: what P(step ≥ steps[k]) adds to its own two options and takes from those before.
        halves = np.repeat(np.eye(self._count + 1), 2, axis=1)[:, 1:] / 2
        halves[0, 0] = 1
        self._exact, self._transfer = halves[0], np.diff(halves, axis=0)

        cuts = Group("grid_cut", tuple(map(str, spec.steps)), "step", internal_limits=(0, 1))
        drift = Group("grid_drift", None, limits=(-_MAX_DRIFT, _MAX_DRIFT))
        self.groups: tuple[Group, ...] = (cuts, drift) if spec.drift else (cuts,)
        self.aliases: dict[str, str] = {}
        self.recoding: Recoding | None = self
        self.heaps: tuple[int, ...] = tuple(
            value
            for value in range(max(start, 1), censor)
            if any(value % step == 0 for step in spec.steps)
        )
        self.starts: tuple[Floats, ...] = tuple(
            np.array([share] * self._count + [slope] * spec.drift)
            for share, slope in ((0.4, 0.0), (0.7, 1.5), (0.1, -1.0))
        )
        self.no_heaping: Floats = np.zeros(self._count + spec.drift)

    def _drift(self, params: Tensor) -> Tensor:
        return params[..., self._count :] if self._drifts else 0.0

    def natural(self, internal: Tensor, xp: ModuleType = np) -> Tensor:
        at_least = xp.cumprod(internal[..., : self._count], axis=-1)
        with np.errstate(divide="ignore"):
            cuts = self._drift(internal) * self._middle - xp.log(at_least) + xp.log1p(-at_least)
        return xp.concatenate([cuts, internal[..., self._count :]], axis=-1)

    def internal(self, natural: Floats) -> Floats:
        at_least = expit(self._drift(natural) * self._middle - natural[..., : self._count])
        before = np.concatenate([np.ones_like(at_least[..., :1]), at_least[..., :-1]], axis=-1)
        shares = np.divide(at_least, before, out=np.zeros_like(before), where=at_least > 0)
        return np.concatenate([shares, natural[..., self._count :]], axis=-1)

    def beside(self, entry: int, internal: Floats) -> Floats:
        """The finer grids' shares count from the other end: P(step < s | step < the next)."""
        finer = 1 - np.cumprod(internal[: entry + 1])
        others = internal.copy()
        others[:entry] = np.divide(finer[:-1], finer[1:], out=np.ones(entry), where=finer[1:] > 0)
        others[entry] = 0
        return others

    def holding(self, entry: int, label: float, others: Floats) -> Floats:
        tilt = others[..., -1] * self._middle if self._drifts else 0 * others[..., 0]
        at_least, internal = 1 / (1 + np.exp(label - tilt)), others.copy()
        for i in reversed(range(entry)):
            before = at_least + (1 - others[..., i]) * (1 - at_least)
            internal[..., i + 1], at_least = at_least / before, before
        internal[..., 0] = at_least
        return internal

    def shares(self, xp: ModuleType, cuts: Tensor, drift: Tensor) -> Tensor:
        """The internal shares for cuts that are finite and in order."""
        at_least = 1 / (1 + xp.exp(cuts - drift * self._middle))
        return at_least / xp.concatenate([xp.ones(1), at_least[:-1]])

    def probabilities(self, xp: ModuleType, params: Tensor) -> Tensor:
        middling = xp.cumprod(params[: self._count])
        tilted = middling * xp.exp(self._drift(params) * self._size)
        at_least = tilted / (1 - middling + tilted)
        return self._exact + (at_least[:, :, None] * self._transfer).sum(axis=1)

    def derivatives(self, params: Floats) -> tuple[Floats, Floats]:
        count, size = self._count, self._size
        shares = params[:count]
        middling = np.cumprod(shares)
        # Derivatives of those products, by leaving factors out: a share may be zero.
        d_middling = np.zeros((count, len(params)))
        dd_middling = np.zeros((count, len(params), len(params)))
        for i in range(count):
            others = shares.copy()
            others[i] = 1
            d_middling[i:, i] = np.cumprod(others)[i:]
            for j in range(i):
                rest = others.copy()
                rest[j] = 1
                dd_middling[i:, i, j] = dd_middling[i:, j, i] = np.cumprod(rest)[i:]
        tilt = np.exp(self._drift(params) * size)
        total = 1 - middling + middling * tilt
        at_least, slope = middling * tilt / total, tilt / total**2
        bend = -2 * slope * (tilt - 1) / total
        first = slope[..., None] * d_middling
        second = slope[..., None, None] * dd_middling
        second += bend[..., None, None] * (d_middling[:, :, None] * d_middling[:, None, :])
        if self._drifts:
            skew = size * (1 - 2 * at_least)
            second[..., count, :] = second[..., :, count] = first * skew[..., None]
            first[..., count] = size * at_least * (1 - at_least)
            second[..., count, count] = first[..., count] * skew
        return (
            np.einsum("tkm,ko->tom", first, self._transfer),
            np.einsum("tkmn,ko->tomn", second, self._transfer),
        )
