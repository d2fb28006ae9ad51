"""The reports of spells as PyMC's observed variable."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from heapbayes.families.spells.records import SpellRecords, decode, encode
from heapbayes.likelihood.graph import log_probabilities
from heapbayes.parts.dates import Spells
from heapbayes.validate.types import Floats, Ints, Tensor


class ObservedSpells:
    """The reports as one number a person, which `encode` gives."""

    def __init__(self, records: SpellRecords) -> None:
        self.people = records.simulator
        self.value: np.ndarray = encode(records.spells, self.people.calendar.months)
        self.coords: Mapping[str, Any] = {"person": np.arange(len(self.value))}

    def logp(self, theta: Tensor, value: np.ndarray) -> Tensor:
        people = self.people
        spells = decode(value, people.calendar.months, people.last_seen)
        likelihood, pattern = people.likelihood_of(spells)
        by_person = log_probabilities(likelihood, theta, likelihood.structure.latent)[pattern]
        weights = people.sample_design.weights
        return by_person if weights is None else by_person * weights

    def draw(self, theta: Floats, rng: np.random.Generator) -> Ints:
        return encode(self.people.draw(theta, rng), self.people.calendar.months)


def _durations(spells: Spells) -> Ints:
    return spells.end - spells.begin + 1


class ReportedDurations:
    """The months from each reported begin to the reported end, both counted."""

    def __init__(self, records: SpellRecords) -> None:
        self._people = records.simulator
        self.value: np.ndarray = _durations(records.spells)
        self.columns: Mapping[str, np.ndarray] = {
            "row": np.arange(len(self.value)),
            "censored": (~records.spells.ended).astype(int),
        }

    def draw(self, theta: Floats, rng: np.random.Generator) -> Ints:
        return _durations(self._people.draw(theta, rng))
