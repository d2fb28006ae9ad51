"""The schemes that lost the search: their weights, and which of them a model keeps."""

from collections import defaultdict

import numpy as np
import pandas as pd

from heapbayes.correction.candidate import Candidate
from heapbayes.correction.search import SchemeSearch
from heapbayes.families.heaped.specification import HeapedSpecification
from heapbayes.parts.alternative import Alternative
from heapbayes.parts.baseline import Smooth, is_penalised_spline
from heapbayes.parts.values import in_unit

_WEIGHT_DIGITS = 5
"""Enough that no interval moves, and few enough to read in a model file."""


class Weighing:
    """The weight of each scheme that a finished search has tried."""

    def __init__(self, search: SchemeSearch) -> None:
        self._search = search
        self._chosen = search.best
        self._unit = search.values.resolution
        self._disputed = self._other_readings()
        self._weights = self._weigh()

    def _other_readings(self) -> dict[Candidate, int]:
        """For each value that may be a heap or a real spike, the scheme that reads it otherwise."""
        search = self._search
        chosen = self._chosen
        if "spikes" in search.settled:
            return {}
        readings = {}
        for value in search.moves.notable_values(chosen):
            reading = search.moves.other_reading(chosen, value)
            if reading.draws_to(np.array(value)) or value in reading.single_values:
                search.gain(reading)
                readings[reading] = value
        # A spike on a heap is disputed too if the evidence is for it, and only its cost against.
        gains: dict[int, dict[Candidate, float]] = defaultdict(dict)
        for reading in search.moves.further_spikes(chosen):
            added = set(reading.spikes) - set(chosen.spikes)
            if len(added) != 1:
                continue
            (value,) = added
            if value in search.moves.notable_values(reading) and chosen.draws_to(np.array(value)):
                gains[value][reading] = search.gain(reading)
        for value, by_reading in gains.items():
            reading = max(by_reading, key=lambda reading: by_reading[reading])
            if by_reading[reading] > -search.rules.spike_cost:
                readings[reading] = value
        return readings

    def _weigh(self) -> dict[Candidate, float]:
        """By the root of the posterior odds, since no scheme is quite true."""
        standings = self._search.standings
        scores = np.array([standing.score for standing in standings.values()])
        weights = np.exp(np.minimum(scores, 0) / 2)
        is_disputed = np.array([scheme in self._disputed for scheme in standings])
        floors = self._search.rules.disputed_weight * is_disputed / max(is_disputed.sum(), 1)
        weights = floors + (1 - floors.sum()) * weights / weights.sum()
        return dict(zip(standings, weights.tolist(), strict=True))

    def table(self) -> pd.DataFrame:
        rows = [
            {
                "scheme": scheme.name(self._unit),
                "log_evidence": standing.evidence,
                "weight": self._weights[scheme],
                "chosen": scheme == self._chosen,
                "axis": scheme.axis,
                "score": standing.score,
            }
            for scheme, standing in self._search.standings.items()
        ]
        table = pd.DataFrame(rows)
        return table.sort_values(["chosen", "score"], ascending=False, ignore_index=True)

    def alternatives(self, model: HeapedSpecification) -> list[Alternative]:
        """The schemes with any weight to speak of, for a model that has adopted the chosen one."""
        alternatives = []
        for scheme, weight in self._weights.items():
            if scheme == self._chosen or weight < self._search.rules.smallest_weight:
                continue
            disputed = None
            if scheme in self._disputed:
                disputed = in_unit(np.array(self._disputed[scheme]), self._unit).item()
            alternative = Alternative(
                scheme.heaping(self._unit),
                weight=round(weight, _WEIGHT_DIGITS),
                spikes=in_unit(np.array(scheme.spikes, dtype=int), self._unit).tolist(),
                baseline=_baseline_beside(model, scheme),
                disputed=disputed,
            )
            alternatives.append(alternative)
        return alternatives


def _baseline_beside(model: HeapedSpecification, scheme: Candidate) -> Smooth | None:
    """The scheme's own spline, where the model's baseline will not do for it; or else None."""
    if is_penalised_spline(model.baseline):
        return None if scheme.baseline == model.baseline else scheme.baseline
    # A free baseline could mimic any rounding.
    is_free = model.baseline == "free" and not model.flat
    return scheme.baseline if is_free else None
