"""The schemes that lost the search: their weights, and how their corrections differ."""

from collections import defaultdict

import numpy as np
import pandas as pd
from scipy import sparse

from heapbayes.correction.candidate import Candidate
from heapbayes.correction.search import SchemeSearch
from heapbayes.families.heaped.moved import transfers
from heapbayes.families.heaped.rivals import Alternative
from heapbayes.parts.values import Range, in_unit

_NEGLIGIBLE = 1e-3
"""A difference in P(true value | report) that is no more than the optimiser's tolerance."""


class Alternatives:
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

    def _transfers(self, scheme: Candidate, values: Range) -> sparse.csr_array:
        fit = self._search.fit(scheme, values)
        cells = fit.likelihood.cells
        is_exact = (cells % 2 == 1) | (cells == 2 * values.periods)
        return transfers(fit.likelihood.reweighted(1.0 * is_exact), fit.mode.theta)

    def rivals(self, values: Range) -> list[Alternative]:
        """On the periods of the final model, whose `values` these are."""
        chosen_transfers = self._transfers(self._chosen, values)
        rivals = []
        for scheme, weight in self._weights.items():
            if scheme == self._chosen or weight < self._search.rules.smallest_weight:
                continue
            difference = (self._transfers(scheme, values) - chosen_transfers).tocoo()
            # A report is kept or dropped whole, so that its differences still add up to zero.
            kept = np.isin(difference.row, difference.row[np.abs(difference.data) > _NEGLIGIBLE])
            reports = difference.row[kept].tolist()
            true_values = difference.col[kept].tolist()
            entries = reports, true_values, difference.data[kept].tolist()
            disputed = None
            if scheme in self._disputed:
                disputed = float(in_unit(self._disputed[scheme], self._unit))
            rivals.append(Alternative(scheme.name(self._unit), weight, entries, disputed))
        return rivals
