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
from heapbayes.validate.types import Floats, Mask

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
_FEWEST_IN_WINDOW = 5
"""The log of a smaller count is far from normal."""
_CREST = np.array([1, -4, 6, -4, 1]) / 16
"""Over half periods, this fourth difference is a wave's amplitude, and blind to a cubic trend."""
_TINY = 1e-12
"""It keeps an empty stretch from dividing by zero."""


class CorrectedShape:
    """The corrected shares of everyone below the top, and the flaws that they may show."""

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
        survival = np.cumsum(everyone.reported[::-1])[::-1][:-1]
        at_risk = records.likelihood.life_table.at_risk.sum(axis=0)
        self._effective_size = at_risk / np.maximum(survival, _TINY) / design_effect

        periods_with_mass = self._values.period_of(np.array([self._values.start, *parts.spikes]))
        self._has_own_mass = np.isin(np.arange(len(self._shares)), periods_with_mass)

    def flaws(self) -> list[str]:
        """At most one warning. A wave comes first, since its crests may be towers."""
        flaw = self.wave()
        if flaw is None:
            flaw = self.tower_or_hole()
        return [] if flaw is None else [flaw]

    def _in_words(self, count: float) -> str:
        return readable(in_unit(count, self._values.resolution))

    def _is_near_own_mass(self, reach: int) -> Mask:
        """The ends wrap around, so the first value's own mass rules out both of them."""
        shifted = [np.roll(self._has_own_mass, by) for by in range(-reach, reach + 1)]
        return np.any(shifted, axis=0)

    def _towers(self, width: int) -> tuple[Floats, Floats]:
        """Compare each run of so many periods with the runs on both sides.

        Returns, by the run's middle period, the ratio of its density to the nearer neighbour's,
        and the z-score of that gap. The score is zero where a gap would be no flaw.
        """

        def summed(by_period: Floats) -> Floats:
            return np.convolve(by_period, np.ones(width), "same")

        length = summed(np.diff(self._edges))
        density = summed(self._shares) / length
        below = np.roll(density, width)
        above = np.roll(density, -width)
        nearer = np.clip(density, np.minimum(below, above), np.maximum(below, above))
        ratios = (density + _TINY) / (nearer + _TINY)

        excess = (density - nearer) * length
        z_scores = excess * np.sqrt(self._effective_size / ((density + nearer) * length + _TINY))
        may_be_flaw = ~self._is_near_own_mass(3 * width // 2) & (np.abs(excess) > _MATTERS)
        if width > 1:
            may_be_flaw &= density * length < _OWN_PEAK
        return ratios, z_scores * may_be_flaw

    def tower_or_hole(self) -> str | None:
        """A warning of the value that stands out most from both neighbours, if any does."""
        typical = self._structure.typical[:-1]
        for width in (1, 3):
            if len(self._shares) < 3 * width:
                continue
            ratios, z_scores = self._towers(width)
            is_suspect = np.abs(np.log(ratios)) > np.log(_TOWER)
            if width > 1:
                # A wide peak is suspect only where a heap was.
                is_suspect &= np.isin(typical, self._structure.kernel.heaps)
            evidence = np.abs(z_scores) * is_suspect
            if evidence.max() > _BEYOND_CHANCE:
                period = evidence.argmax()
                return _tower_in_words(self._in_words(typical[period]), ratios[period])
        return None

    def _amplitudes(self, step: float) -> tuple[Floats, Floats]:
        """The amplitude of a wave of this period at each multiple with room, and its precision."""
        crests = multiples(step, self._edges[1], self._edges[-1])
        # Five windows of half a period each, with the crest in the middle one.
        cuts = crests[:, None] + step / 2 * (np.arange(6) - 2.5)
        has_room = (cuts[:, 0] >= self._edges[1]) & (cuts[:, -1] <= self._edges[-1])
        cuts = cuts[has_room]

        def in_windows(by_period: Floats) -> Floats:
            cumulative = np.r_[0, np.cumsum(by_period)]
            return np.diff(np.interp(cuts, self._edges, cumulative), axis=1)

        shares = in_windows(self._shares)
        counts = in_windows(self._shares * self._effective_size)
        holds_own_mass = in_windows(self._has_own_mass.astype(float)).any(axis=1)
        is_usable = (counts.min(axis=1) >= _FEWEST_IN_WINDOW) & ~holds_own_mass
        # Neighbouring multiples share windows, which about doubles the variance of their mean.
        variance = 2 * (1 / counts[is_usable]) @ _CREST**2 + _ROUGHNESS**2
        return np.log(shares[is_usable]) @ _CREST, 1 / variance

    def _wave_z_score(self, step: float) -> float:
        """The evidence for a wave of this period, or zero if the wave is slight.

        The strongest multiple is left out, since one real bump is no wave.
        """
        amplitudes, precision = self._amplitudes(step)
        if len(amplitudes) < _FEWEST_CRESTS:
            return 0.0
        sign = np.sign(amplitudes @ precision / precision.sum())
        rest = np.argsort(amplitudes * precision * sign)[:-1]
        weighted_sum = amplitudes[rest] @ precision[rest] * sign
        total_precision = precision[rest].sum()
        if weighted_sum / total_precision < _WAVE:
            return 0.0
        return float(weighted_sum / np.sqrt(total_precision))

    def _possible_periods(self) -> list[float]:
        """The round steps to try. One above the standard deviation would be the shape itself."""
        values = self._values
        centres = values.centres(len(self._shares))
        sd = np.sqrt(np.cov(centres, aweights=self._shares + 1e-300, ddof=0))
        if values.busy:
            low, high = values.busy
        else:
            low = values.start
            high = values.censor
        shortest = (high - low) / _MOST_CRESTS
        return [step for step in Ladders(values.resolution).steps if shortest < step <= sd]

    def wave(self) -> str | None:
        """A warning of the clearest wave in step with round numbers, if there is one."""
        z_scores = {step: self._wave_z_score(step) for step in self._possible_periods()}
        step = max(z_scores, key=lambda step: z_scores[step], default=None)
        if step is None or z_scores[step] < _BEYOND_CHANCE:
            return None
        period = self._in_words(step)
        if step in self._steps:
            remedy = "add a coarser step or a favoured last digit to heaping=hb.Preference(...)"
        else:
            remedy = f"add a step of {period} to heaping=hb.Preference(...)"
        return (
            f"The corrected distribution rises and falls with a period of {period}, so some "
            f"rounding may be left in it. Look at plot(), and {remedy}. Shares between multiples "
            f"of {period} suffer least."
        )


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
