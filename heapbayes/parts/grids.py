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
from heapbayes.validate.types import Floats, Ints, Tensor

_MAX_DRIFT = 10.0
"""At this slope the probability of rounding jumps from 3% to 97% as the value doubles."""
_STARTS = ((0.4, 0.0), (0.7, 1.5), (0.1, -1.0))
"""The share of each grid, and the drift, at which searches begin."""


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
        if self.drift:
            return f"Grids({list(self.steps)})"
        return f"Grids({list(self.steps)}, drift=False)"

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


def _grid_reports(steps: tuple[int, ...], values: Range) -> Ints:
    """The report by true value from `start`, step and tie.

    The true values run on past `censor` as far as any can be reported below it.
    """
    end = values.censor if values.is_bounded else values.censor + steps[-1] // 2 + 1
    true = np.arange(values.start, end)[:, None, None]
    step = np.array(steps)[:, None]
    # This is floor(true / step + ½) · step in whole numbers. The −1 sends a tie down.
    reports = (2 * true + step + [-1, 0]) // (2 * step) * step
    reports = np.where(reports < max(values.start, 1), true, reports)
    lowest_report = np.minimum(reports, true).min(axis=(1, 2))
    latent = int(np.flatnonzero(lowest_report < values.censor).max()) + 1
    return reports[:latent]


def _cumprod_derivatives(shares: Floats, size: int) -> tuple[Floats, Floats]:
    """The first and second derivatives of cumprod(shares), the first of `size` parameters.

    They leave factors out and do not divide by them, since a share may be zero.
    """
    count = len(shares)
    first = np.zeros((count, size))
    second = np.zeros((count, size, size))
    for i in range(count):
        without_i = shares.copy()
        without_i[i] = 1
        first[i:, i] = np.cumprod(without_i)[i:]
        for j in range(i):
            without_both = without_i.copy()
            without_both[j] = 1
            second[i:, i, j] = np.cumprod(without_both)[i:]
            second[i:, j, i] = second[i:, i, j]
    return first, second


class GridKernel(ValueKernel):
    """A way of rounding is a step, and its ties are the nearest multiple down and up.

    Inside, each cut is replaced by a share: P(step ≥ s | step ≥ the one before) at a middling
    value. A grid that nobody uses then has a share of zero, which an optimiser can reach. The
    kernel is its own `BoundedRecoding` between the two.
    """

    def __init__(self, scheme: Grids, values: Range) -> None:
        self._n_steps = len(scheme.steps)
        self._has_drift = scheme.drift
        self.destinations = _grid_reports(scheme.steps, values) - values.start
        self.heaps = tuple(
            value
            for value in range(max(values.start, 1), values.last_exact + 1)
            if any(value % step == 0 for step in scheme.steps)
        )
        true = values.start + np.arange(len(self.destinations))
        self._mean_log_size = float(np.log1p(np.arange(values.start, values.censor)).mean())
        self._centred_log_size = np.log1p(true)[:, None] - self._mean_log_size

        step_keys = tuple(map(values.label, scheme.steps))
        cuts = Group("grid_cut", step_keys, "step", internal_limits=(0, 1), is_auxiliary=True)
        self.groups = (cuts,)
        if scheme.drift:
            self.groups += (Group("grid_drift", None, limits=(-_MAX_DRIFT, _MAX_DRIFT)),)
        self.recoding = self
        self.no_heaping = np.zeros(self.size)
        is_share = np.arange(self.size) < self._n_steps
        self.starts = tuple(np.where(is_share, share, drift) for share, drift in _STARTS)

    def _drift(self, params: Tensor) -> Tensor:
        """The drift, which is the same in internal and in labelled values."""
        return params[..., self._n_steps :] if self._has_drift else 0.0

    def natural(self, internal: Tensor, xp: ModuleType = np) -> Tensor:
        """The cuts and the drift, from the shares and the drift."""
        at_least = xp.cumprod(internal[..., : self._n_steps], axis=-1)
        drift_term = self._drift(internal) * self._mean_log_size
        with np.errstate(divide="ignore"):
            cuts = drift_term - xp.log(at_least) + xp.log1p(-at_least)
        return xp.concatenate([cuts, internal[..., self._n_steps :]], axis=-1)

    def internal(self, natural: Tensor, xp: ModuleType = np) -> Tensor:
        """The shares and the drift, from the cuts and the drift."""
        logits = self._drift(natural) * self._mean_log_size - natural[..., : self._n_steps]
        at_least = expit(logits) if xp is np else xp.sigmoid(logits)
        before = xp.concatenate([xp.ones_like(at_least[..., :1]), at_least[..., :-1]], axis=-1)
        shares = at_least / xp.where(at_least > 0, before, 1.0)
        return xp.concatenate([shares, natural[..., self._n_steps :]], axis=-1)

    def beside(self, entry: int, internal: Floats) -> Floats:
        """Coordinates that can move while one cut is held.

        The finer grids' shares count from the other end: P(step < s | step < the next).
        """
        finer = 1 - np.cumprod(internal[: entry + 1])
        others = internal.copy()
        others[:entry] = np.divide(finer[:-1], finer[1:], out=np.ones(entry), where=finer[1:] > 0)
        others[entry] = 0
        return others

    def holding(self, entry: int, label: float, others: Floats) -> Floats:
        """The internal values for that cut and the coordinates of `beside`."""
        if self._has_drift:
            drift_term = others[..., -1] * self._mean_log_size
        else:
            drift_term = np.zeros_like(others[..., 0])
        at_least = 1 / (1 + np.exp(label - drift_term))
        internal = others.copy()
        for i in reversed(range(entry)):
            at_least_finer = at_least + (1 - others[..., i]) * (1 - at_least)
            internal[..., i + 1] = at_least / at_least_finer
            at_least = at_least_finer
        internal[..., 0] = at_least
        return internal

    def _shares(self, xp: ModuleType, cuts: Tensor, others: Mapping[str, Tensor]) -> Tensor:
        """The internal shares for cuts that are finite, in any order."""
        rising_cuts = xp.sort(cuts)
        drift_term = others.get("grid_drift", 0.0) * self._mean_log_size
        at_least = 1 / (1 + xp.exp(rising_cuts - drift_term))
        return at_least / xp.concatenate([xp.ones(1), at_least[:-1]])

    def default_priors(self, centre: Floats) -> list[DefaultPrior]:
        """Flat priors on the shares, and a wide one on the drift."""
        cuts = self.groups[0]
        shares = Group("grid_share", cuts.keys, cuts.dim, (0, 1))
        flat = Prior("Beta", alpha=1, beta=1)
        from_cuts = "grid_cut_unsorted", self._shares
        priors = [DefaultPrior((cuts,), ((shares, flat),), as_labelled=from_cuts)]
        if self._has_drift:
            # The drift's limits are only for the optimiser.
            unlimited_drift = Group("grid_drift", None)
            wide = Prior("Normal", mu=0, sigma=WIDE)
            priors.append(DefaultPrior((self.groups[1],), ((unlimited_drift, wide),)))
        return priors

    def summaries(self, draws: Floats) -> dict[str, Floats]:
        """The share who use each grid or a coarser one, at a middling value."""
        steps = self.groups[0].keys or ()
        at_least = np.cumprod(draws[:, : self._n_steps], axis=1)
        return {f"P(step ≥ {step})": at_least[:, k] for k, step in enumerate(steps)}

    def values(self, xp: ModuleType, params: Tensor) -> Tensor:
        odds_ratio = xp.exp(self._drift(params) * self._centred_log_size)
        return shifted(xp.cumprod(params[: self._n_steps]), odds_ratio)

    def derivatives(self, params: Floats) -> tuple[Floats, Curvature]:
        """The chain rule through m = cumprod(shares), for the value m r / (1 − m + m r).

        The odds ratio r is exp(drift · the centred log of the true value).
        """
        size = len(params)
        log_size = self._centred_log_size
        shares = params[: self._n_steps]
        m = np.cumprod(shares)
        d_m, dd_m = _cumprod_derivatives(shares, size)
        r = np.exp(self._drift(params) * log_size)
        denominator = 1 - m + m * r
        slope_in_m = r / denominator**2
        curvature_in_m = -2 * slope_in_m * (r - 1) / denominator

        first = slope_in_m[..., None] * d_m
        second = slope_in_m[..., None, None] * dd_m
        second += curvature_in_m[..., None, None] * (d_m[:, :, None] * d_m[:, None, :])
        if self._has_drift:
            drift = self._n_steps  # its position
            at_least = m * r / denominator
            first[..., drift] = log_size * at_least * (1 - at_least)
            # A derivative in the drift multiplies every first derivative by the same factor.
            factor = log_size * (1 - 2 * at_least)
            second[..., drift, :] = first * factor[..., None]
            second[..., :, drift] = second[..., drift, :]
        flat_hessians = second.reshape(-1, size**2)

        def curvature(factors: Floats) -> Floats:
            return (factors @ flat_hessians).reshape(size, size)

        return first.reshape(-1, size), curvature
