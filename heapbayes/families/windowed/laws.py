"""The law of the true value, as a survival function S(u) of the exposure u = H(τ) · exp(η).

Gamma frailty of variance v gives S = (1 + v u)^(−1/v). The complementary log-log link is that
law at v = 0 and the logit link is that law at v = 1, so only the probit needs code of its own.
Arrays hold the places of a window as rows and records as columns.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from heapbayes.core.types import Floats, Mask

_SERIES_BELOW = 1e-3
_NORMAL_UNDERFLOWS = 30.0


@dataclass(slots=True)
class Pieces:
    """Probabilities and derivatives of S, each divided by exp(`log_scale`) to stay in range."""

    log_scale: Floats | float
    mass: Floats
    """S at a place less S at the next; in the last place, S itself."""
    du: Floats
    duu: Floats
    dv: Floats | None = None
    duv: Floats | None = None
    dvv: Floats | None = None


def _phi(x: Floats, log1p: Floats) -> tuple[Floats, Floats]:
    """φ(x) = (log1p(x) − x / (1 + x)) / x² and its slope, for d log S / dv = u² φ(v u)."""
    rate = 1 / (1 + x)
    phi = (log1p - x * rate) / (x * x)
    slope = (rate * rate - 2 * phi) / x
    small = x < _SERIES_BELOW  # where both are 0/0
    near = x[small]
    phi[small] = 1 / 2 + near * (-2 / 3 + near * (3 / 4 - near * (4 / 5)))
    slope[small] = -2 / 3 + near * (3 / 2 + near * (-12 / 5 + near * (10 / 3)))
    return phi, slope


class Gamma:
    """`variance` is None where it is a parameter."""

    def __init__(self, variance: float | None) -> None:
        self.variance = variance

    def log_survival(self, u: Floats, v: float) -> Floats:
        return -u if v < 1e-200 else np.log1p(v * u) * (-1 / v)

    def exposure(self, log_survival: Floats, v: float) -> Floats:
        """The inverse of `log_survival`."""
        return -log_survival if v < 1e-200 else np.expm1(-v * log_survival) / v

    def _scaled(self, u: Floats, v: float, gone: Mask | None) -> tuple[Floats, Floats, Floats]:
        log_s = self.log_survival(u, v)
        if len(u) == 1 and gone is None:
            ones = np.ones_like(u)
            return log_s, ones, ones
        survival = np.exp(log_s - log_s[0])
        # expm1 keeps the digits of a small hazard.
        exits = -np.expm1(log_s[1:] - log_s[:-1])
        if gone is not None:
            survival, exits = survival * ~gone, np.where(gone[1:], 1.0, exits)
        mass = survival.copy()
        mass[:-1] *= exits
        return log_s, survival, mass

    def mass(
        self, u: Floats, v: float, gone: Mask | None, ended: Mask
    ) -> tuple[Floats | float, Floats]:
        """`gone` marks places after an infinite baseline, where S is zero whatever u holds."""
        log_s, _, mass = self._scaled(u, v, gone)
        return log_s[0], mass

    def pieces(self, u: Floats, v: float, gone: Mask | None, ended: Mask) -> Pieces:
        log_s, survival, mass = self._scaled(u, v, gone)
        x = v * u
        rate = 1 / (1 + x) if v else 1.0
        du = -rate * survival
        pieces = Pieces(log_s[0], mass, du, du * (-(1 + v) * rate))
        if self.variance is None:
            phi, slope = _phi(x, -v * log_s) if v else (1 / 2, -2 / 3)
            square = u * u
            in_v = square * phi
            pieces.dv = in_v * survival
            pieces.duv = du * (in_v - u * rate)
            pieces.dvv = (square * u * slope + in_v * in_v) * survival
        return pieces


class Probit:
    """S = 1 − Φ(log u)."""

    variance: float | None = 0.0

    def log_survival(self, u: Floats, v: float) -> Floats:
        with np.errstate(divide="ignore"):
            return log_ndtr(-np.log(u))

    def exposure(self, log_survival: Floats, v: float) -> Floats:
        return np.exp(-ndtri(np.exp(log_survival)))

    def _scaled(
        self, u: Floats, gone: Mask | None, ended: Mask
    ) -> tuple[Floats, Floats | float, Floats]:
        score = np.log(u) if gone is None else np.where(gone, np.inf, np.log(u))
        # Differences are taken in the nearer tail, where they keep their digits.
        side = np.where(ended & (score[-1] < 0), 1.0, -1.0)
        nearest = np.maximum(side * score[0], side * score[-1])
        log_scale: Floats | float = 0.0
        if nearest.min() > -_NORMAL_UNDERFLOWS:
            mass = ndtr(side * score)
        else:
            log_scale = np.maximum(log_ndtr(nearest), -1e300)
            mass = np.exp(log_ndtr(side * score) - log_scale)
        mass[:-1] = np.abs(mass[:-1] - mass[1:])
        return score, log_scale, mass

    def mass(
        self, u: Floats, v: float, gone: Mask | None, ended: Mask
    ) -> tuple[Floats | float, Floats]:
        return self._scaled(u, gone, ended)[1:]

    def pieces(self, u: Floats, v: float, gone: Mask | None, ended: Mask) -> Pieces:
        score, log_scale, mass = self._scaled(u, gone, ended)
        du = np.exp(score * (-0.5 * score - 1) - log_scale) * (-1 / np.sqrt(2 * np.pi))
        # Both derivatives vanish at u = 0 and at infinity.
        duu = np.divide(du * (-1 - score), u, out=np.zeros_like(u), where=du != 0)
        return Pieces(log_scale, mass, du, duu)


type Law = Gamma | Probit

LINKS: dict[str, Law] = {"probit": Probit(), "logit": Gamma(1.0), "cloglog": Gamma(0.0)}
