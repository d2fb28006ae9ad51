"""The likelihood of spells as a PyTensor graph, on the completions that EM uses too."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from heapbayes.core.types import Floats, Ints, Tensor
from heapbayes.families.spells.records import Completions, SpellRecords, decode, encode


class ObservedSpells:
    """One number a person, as `encode` gives it."""

    def __init__(self, records: SpellRecords, shape: str) -> None:
        self.people, self.kernel = records.simulator, records.completions.kernel
        self.value: np.ndarray = encode(records.spells, self.people.calendar.months)
        self.coords: Mapping[str, Any] = {"person": np.arange(len(self.value))}
        self.signature = "spells", shape, self.people.calendar, len(self.people.x)

    def index(self, value: np.ndarray) -> dict[str, np.ndarray]:
        people = self.people
        likelihood, pattern = people.index(decode(value, people.calendar.months, people.last_seen))
        complete = Completions(likelihood)
        low, ended = np.divmod(complete.likelihood.keys, 2)
        return complete.kernel.pairs | {
            "slot_of_pair": complete.slot_of_pair,
            "slot": complete.slot,
            "pattern": complete.pattern,
            "low": low,
            "high": low + ended,
            "ended": ended.astype(float),
            "x": likelihood.x,
            "person_pattern": pattern,
        }

    def logp(self, z: Tensor, index: Mapping[str, Tensor], shape: tuple[int, ...]) -> Tensor:
        import pytensor.tensor as pt

        structure = self.people.structure
        slopes, size = structure.n_slopes, int(structure.arms[0].baseline[-1]) + 1
        beginning, begin, end = self.kernel.factors(pt, z[size:], dict(index))
        chance = beginning * begin * end
        # There are no more slots than pairs, so a vector as long as the pairs holds them all.
        by_slot = pt.zeros_like(chance)[index["slot_of_pair"]].inc(chance)
        total = pt.concatenate(
            [pt.zeros(1), pt.cumsum(structure.baseline.values(pt, z[slopes:size]))]
        )
        risk = pt.exp(pt.dot(z[:slopes], index["x"])) if slopes else pt.ones(index["x"].shape[1])
        low, high = (total[index[edge]] * risk[index["pattern"]] for edge in ("low", "high"))
        mass = pt.exp(-low) * (1 - index["ended"] - pt.expm1(low - high))
        chances = pt.zeros_like(risk)[index["pattern"]].inc(by_slot[index["slot"]] * mass)
        return pt.log(chances)[index["person_pattern"]]

    def draw(self, z: Floats, rng: np.random.Generator) -> Ints:
        return encode(self.people.draw(z, rng), self.people.calendar.months)
