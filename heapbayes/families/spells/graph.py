"""The reports of spells as PyMC's observed variable."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from heapbayes.families.spells.records import SpellRecords, decode, encode
from heapbayes.likelihood.graph import log_probabilities
from heapbayes.validate.types import Floats, Ints, Tensor


class ObservedSpells:
    """One number a person, as `encode` gives it."""

    def __init__(self, records: SpellRecords) -> None:
        self.people = records.simulator
        self.value: np.ndarray = encode(records.spells, self.people.calendar.months)
        self.coords: Mapping[str, Any] = {"person": np.arange(len(self.value))}

    def logp(self, theta: Tensor, value: np.ndarray) -> Tensor:
        people = self.people
        likelihood, pattern = people.index(decode(value, people.calendar.months, people.last_seen))
        logs, weights = (
            log_probabilities(likelihood, theta, likelihood.structure.latent)[pattern],
            people.sample_design.weights,
        )
        return logs if weights is None else logs * weights

    def draw(self, theta: Floats, rng: np.random.Generator) -> Ints:
        return encode(self.people.draw(theta, rng), self.people.calendar.months)


class ReportedDurations:
    """The months from each reported begin to the reported end, both counted."""

    def __init__(self, records: SpellRecords) -> None:
        self._people, spells = records.simulator, records.spells
        self.value: np.ndarray = spells.end - spells.begin + 1
        self.columns: Mapping[str, np.ndarray] = {
            "row": np.arange(len(self.value)),
            "censored": 1 * ~spells.ended,
        }

    def draw(self, theta: Floats, rng: np.random.Generator) -> Ints:
        spells = self._people.draw(theta, rng)
        return spells.end - spells.begin + 1
