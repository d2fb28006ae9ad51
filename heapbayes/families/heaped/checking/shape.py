"""A check of the corrected distribution itself.

A spline can take a missing step's heaps for real, and the reports then fit well. What is left is a
tower, a hole, or a wave in step with round numbers.
"""

import numpy as np

from heapbayes.families.heaped.building.records import HeapedRecords
from heapbayes.families.heaped.scheme import PartsSpec
from heapbayes.families.heaped.unrounding.domain import Domain
from heapbayes.parts.ladders import Ladders
from heapbayes.parts.values import in_unit, multiples, readable
from heapbayes.validate.types import Floats

_BEYOND_CHANCE = 4.5
"""In standard errors, since every value and every step is looked at."""
_TOWER = 1.75
"""The ratio to both neighbours that makes a tower, or a hole."""
_MATTERS = 0.005
"""The share of the people that a tower must hold in excess, or a hole lack."""
_OWN_PEAK = 0.25
"""Several values that hold this share of the people are the distribution's own peak."""
_WAVE = 0.08
"""The amplitude of a wave, in the log of the density."""
_ROUGHNESS = 0.03
"""The amplitude that a real distribution may have at any one multiple."""
_FEWEST_CRESTS = 3
_MOST_CRESTS = 100
_CREST = np.array([1, -4, 6, -4, 1]) / 16
"""Over half periods, this fourth difference is a wave's amplitude, and blind to a cubic trend."""


class CorrectedShape:
    def __init__(
        self, records: HeapedRecords, parts: PartsSpec, theta: Floats, design_effect: float
    ) -> None:
        everyone = Domain(records, np.arange(len(records.frame)))
        self._structure = records.likelihood.structure
        self._steps = parts.steps
        self._values = self._structure.values
        self._shares = everyone.corrected(theta)[:-1]
        self._edges = self._values.bounds(self._values.periods) - 0.5
        # Under censoring, a late share rests on fewer people than an early one.
        alive = np.cumsum(everyone.reported[::-1])[::-1][:-1]
        at_risk = records.likelihood.life_table.at_risk.sum(axis=0)
        self._people = at_risk / np.maximum(alive, 1e-12) / design_effect
        own_mass = np.array([self._values.start, *parts.spikes])
        self._has_own_mass = np.isin(np.arange(len(self._shares)), self._values.period_of(own_mass))

    def _in_words(self, count: float) -> str:
        return readable(in_unit(count, self._values.resolution))

    def _towers(self, width: int) -> tuple[Floats, Floats]:
        """For runs of so many periods, by the middle one: the ratio to both neighbours, and z."""

        def summed(by_period: Floats) -> Floats:
            return np.convolve(by_period, np.ones(width), "same")

        length = summed(np.diff(self._edges))
        density = summed(self._shares) / length
        # The ends wrap around, and the first value's own mass then rules them out.
        below = np.roll(density, width)
        above = np.roll(density, -width)
        nearer = np.clip(density, np.minimum(below, above), np.maximum(below, above))
        excess = (density - nearer) * length
        theta = excess * np.sqrt(self._people / ((density + nearer) * length + 1e-12))
        reach = 3 * width // 2
        is_beside_mass = sum(np.roll(self._has_own_mass, by) for by in range(-reach, reach + 1))
        is_open = (is_beside_mass == 0) & (np.abs(excess) > _MATTERS)
        if width > 1:
            is_open &= density * length < _OWN_PEAK
        return (density + 1e-12) / (nearer + 1e-12), theta * is_open

    def tower_or_hole(self) -> str | None:
        typical = self._structure.typical[:-1]
        is_heap = np.isin(typical, self._structure.kernel.heaps)
        # Three values wide, a peak is suspect only where a heap was.
        for width, is_suspect in ((1, True), (3, is_heap)):
            if len(self._shares) < 3 * width:
                continue
            ratios, theta = self._towers(width)
            theta = np.abs(theta) * is_suspect * (np.abs(np.log(ratios)) > np.log(_TOWER))
            if theta.max() > _BEYOND_CHANCE:
                return self._tower_in_words(
                    self._in_words(typical[theta.argmax()]), ratios[theta.argmax()]
                )
        return None

    @staticmethod
    def _tower_in_words(value: str, ratio: float) -> str:
        if ratio > 1:
            return (
                f"The corrected distribution has a tower at {value}, well above the values beside "
                f"it. If that is real, pass spikes=[{value}]. If it is rounding, add a step that "
                "reaches it, or give it a heap of its own in Preference(at=)."
            )
        return (
            f"The corrected distribution has a hole at {value}, well below the values beside it. "
            "People may avoid that value, or round it to a heap that the scheme lacks. Ask for "
            "shares over a range that holds it and its neighbours, or add that heap."
        )

    def _amplitudes(self, step: float) -> tuple[Floats, Floats]:
        """At each multiple that has room, the amplitude of a wave of this period; its precision."""
        crests = multiples(step, self._edges[1], self._edges[-1])
        cuts = crests[:, None] + step / 2 * (np.arange(6) - 2.5)
        cuts = cuts[(cuts[:, 0] >= self._edges[1]) & (cuts[:, -1] <= self._edges[-1])]

        def in_windows(by_period: Floats) -> Floats:
            return np.diff(np.interp(cuts, self._edges, np.r_[0, np.cumsum(by_period)]), axis=1)

        shares = in_windows(self._shares)
        counts = in_windows(self._shares * self._people)
        is_usable = (counts.min(axis=1) >= 5) & ~in_windows(1.0 * self._has_own_mass).any(axis=1)
        # Neighbouring multiples share windows, which about doubles the variance of their mean.
        variance = 2 * (1 / counts[is_usable]) @ _CREST**2 + _ROUGHNESS**2
        return np.log(shares[is_usable]) @ _CREST, 1 / variance

    def _wave_z(self, step: float) -> float:
        """Without the strongest multiple, since one real bump is no wave. Zero if it is slight."""
        amplitudes, precision = self._amplitudes(step)
        if len(amplitudes) < _FEWEST_CRESTS:
            return 0.0
        pooled = amplitudes @ precision / precision.sum()
        rest = np.argsort(amplitudes * precision * np.sign(pooled))[:-1]
        weighted = amplitudes[rest] @ precision[rest] * np.sign(pooled)
        if weighted / precision[rest].sum() < _WAVE:
            return 0.0
        return float(weighted / np.sqrt(precision[rest].sum()))

    def wave(self) -> str | None:
        centres = self._values.centres(len(self._shares))
        sd = np.sqrt(np.cov(centres, aweights=self._shares + 1e-300, ddof=0))
        low, high = self._values.busy or (self._values.start, self._values.censor)
        # A period longer than the standard deviation is the distribution's own shape.
        steps = Ladders(self._values.resolution).steps
        theta = {
            step: self._wave_z(step) for step in steps if (high - low) / _MOST_CRESTS < step <= sd
        }
        step = max(theta, key=lambda step: theta[step], default=None)
        if step is None or theta[step] < _BEYOND_CHANCE:
            return None
        period = self._in_words(step)
        remedy = f"add a step of {period} to heaping=hb.Preference(...)"
        if step in self._steps:
            remedy = "add a coarser step or a favoured last digit to heaping=hb.Preference(...)"
        return (
            f"The corrected distribution rises and falls with a period of {period}, so some "
            f"rounding may be left in it. Look at plot(), and {remedy}. Shares between multiples "
            f"of {period} suffer least."
        )

    def flaws(self) -> list[str]:
        """A wave comes first, since its crests may be towers."""
        flaw = self.wave() or self.tower_or_hole()
        return [] if flaw is None else [flaw]
