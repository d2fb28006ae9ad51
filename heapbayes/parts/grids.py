"""Rounding to one of several grids (after Heitjan and Rubin 1990)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from scipy.special import expit

from heapbayes.core.parameters import Group
from heapbayes.core.parts import WIDE, Curvature, DefaultPrior
from heapbayes.core.priors import Prior
from heapbayes.errors import SpecificationError
from heapbayes.parts.kernel import Heaping, ValueKernel, shifted
from heapbayes.parts.values import Range, counted
from heapbayes.validate import limits
from heapbayes.validate.options import flag, known_keywords, whole_numbers
from heapbayes.validate.types import Floats, Tensor

# At this slope the chance of rounding jumps from 3% to 97% as the value doubles.
_MAX_DRIFT = 10.0


@dataclass(frozen=True, init=False, repr=False)
class Grids(Heaping):
    """Each respondent picks a step, 1 or one of `steps`, and reports the nearest multiple.

    P(step ≥ s | true value τ) = logistic(grid_drift · log(1 + τ) − grid_cut[s]), so with `drift`
    larger values may be rounded more coarsely. Ties split evenly. A value that would round to
    zero, or to below the model's `start`, is reported as it is. With `maximum=`, one that would
    round past the top is reported as the top, and the top itself stays.

    Parameters
    ----------
    steps : sequence of float
        The grids, from the finest to the coarsest.
    drift : bool, default True
        Whether the choice of a grid may depend on the true value.

    Examples
    --------
    >>> hb.Grids([5, 10, 20])
    Grids([5, 10, 20])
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
                "Use hb.Preference, or count the outcome in a coarser unit."
            )
        object.__setattr__(self, "steps", tuple(sorted(sizes)))
        object.__setattr__(self, "drift", flag("drift", drift))

    def arguments(self) -> dict[str, Any]:
        """The keywords that build these grids again.

        Returns
        -------
        dict
            Plain values by keyword.
        """
        return {"steps": list(self.steps), "drift": self.drift}

    def __repr__(self) -> str:
        return f"Grids({list(self.steps)}{'' if self.drift else ', drift=False'})"

    def in_counts_of(self, resolution: float) -> "Grids":
        """The same scheme, for values that are counted in multiples of `resolution`.

        Parameters
        ----------
        resolution : float
            The finest unit recorded, such as 0.1.

        Returns
        -------
        Heaping
            A scheme of the same kind.
        """
        return Grids([counted("A step", step, resolution) for step in self.steps], self.drift)

    def rounding_steps(self) -> tuple[float, ...]:
        """The steps to whose multiples people round.

        Returns
        -------
        tuple of float
            From the finest to the coarsest.
        """
        return self.steps

    def bind(self, values: Range) -> "GridKernel":
        """The kernel over a model's values. Any `censor` will do: true values run on past it.

        Parameters
        ----------
        values : Range
            The values that the model describes.

        Returns
        -------
        object
            The part that a model is built from; see `heapbayes.parts`.
        """
        return GridKernel(self, values)


class GridKernel(ValueKernel):
    """A way of rounding is a step, and its ties are the nearest multiple down and up.

    Inside, each cut is replaced by a share: P(step ≥ s | step ≥ the one before) at a middling
    value. A grid that nobody uses then has a share of zero, which an optimiser can reach.
    """

    def __init__(self, spec: Grids, values: Range) -> None:
        start, censor, steps = values.start, values.censor, np.array(spec.steps)[:, None]
        self._count, self._drifts = len(spec.steps), spec.drift
        true = np.arange(start, censor + (0 if values.is_bounded else spec.steps[-1] // 2 + 1))
        own = true[:, None, None]
        reports = (2 * own + steps + [-1, 0]) // (2 * steps) * steps
        reports = np.where(reports < max(start, 1), own, reports)
        latent = int(np.flatnonzero(np.minimum(reports.min(axis=(1, 2)), true) < censor).max()) + 1
        self.destinations = reports[:latent] - start
        self._middle = float(np.log1p(np.arange(start, censor)).mean())
        self._size = np.log1p(true[:latent])[:, None] - self._middle

        cuts = Group(
            "grid_cut", tuple(map(values.label, spec.steps)), "step", internal_limits=(0, 1)
        )
        drift = Group("grid_drift", None, limits=(-_MAX_DRIFT, _MAX_DRIFT))
        self.groups: tuple[Group, ...] = (cuts, drift) if spec.drift else (cuts,)
        self.recoding = self
        self.heaps: tuple[int, ...] = tuple(
            value
            for value in range(max(start, 1), censor + values.is_bounded)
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

    def internal(self, natural: Tensor, xp: ModuleType = np) -> Tensor:
        logits = self._drift(natural) * self._middle - natural[..., : self._count]
        at_least = expit(logits) if xp is np else xp.sigmoid(logits)
        before = xp.concatenate([xp.ones_like(at_least[..., :1]), at_least[..., :-1]], axis=-1)
        shares = at_least / xp.where(at_least > 0, before, 1.0)
        return xp.concatenate([shares, natural[..., self._count :]], axis=-1)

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

    def _shares(self, xp: ModuleType, cuts: Tensor, others: Mapping[str, Tensor]) -> Tensor:
        """The internal shares for cuts that are finite, in any order."""
        at_least = 1 / (1 + xp.exp(xp.sort(cuts) - others.get("grid_drift", 0.0) * self._middle))
        return at_least / xp.concatenate([xp.ones(1), at_least[:-1]])

    def default_priors(self, centre: Floats) -> list[DefaultPrior]:
        cuts, *drift = self.groups
        shares = Group("grid_share", cuts.keys, cuts.dim, (0, 1)), Prior("Beta", alpha=1, beta=1)
        slope = Group("grid_drift", None), Prior("Normal", mu=0, sigma=WIDE)
        return [
            DefaultPrior((cuts,), (shares,), as_labelled=("grid_cut_unsorted", self._shares)),
            *(DefaultPrior((group,), (slope,)) for group in drift),
        ]

    def summaries(self, draws: Floats) -> dict[str, Floats]:
        """The share who use each grid or a coarser one, at a middling value."""
        steps, at_least = self.groups[0].keys or (), np.cumprod(draws[:, : self._count], axis=1)
        return {f"P(step ≥ {step})": at_least[:, k] for k, step in enumerate(steps)}

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        odds = xp.exp(self._drift(params) * self._size)
        return shifted(xp.cumprod(params[: self._count]), odds)

    def derivatives(self, params: Floats) -> tuple[Floats, Curvature]:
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
        flat = second.reshape(-1, len(params) ** 2)
        return first.reshape(len(flat), -1), lambda factors: (factors @ flat).reshape(
            len(params), -1
        )
