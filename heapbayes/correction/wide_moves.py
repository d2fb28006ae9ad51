"""The moves on a range that is cut into classes.

There a fit takes seconds, and a step has so many heaps that their kin leave little doubt of it.
"""

from dataclasses import replace
from functools import reduce

from heapbayes.correction.candidate import Candidate
from heapbayes.correction.moves import Moves
from heapbayes.correction.ranking import Kin
from heapbayes.parts.ladders import is_power_of_ten
from heapbayes.parts.values import last_moved
from heapbayes.validate.types import Mask


class WideMoves(Moves):
    retries = False

    def _is_seen(self, step: float) -> bool:
        """A fine step moves only the lowest reports. Beyond, it aligns the others' classes."""
        table = self.table
        last = last_moved(step, replace(self.values, busy=self.busy), table.median)
        return bool(table.counts[1:] @ (table.values[1:] < last) > table.counts[1:].sum() / 4)

    def may_be_used(self, step: float) -> bool:
        low, high = self.busy
        nests_with_all = is_power_of_ten(step) or is_power_of_ten(2 * step)
        is_too_fine = (high - low) / step > self.rules.most_heaps
        return not is_too_fine and (nests_with_all or self._is_seen(step))

    def evidence_without_a_fit(self, move: Candidate, scheme: Candidate) -> float | None:
        """If the two differ in one step that no fit can see, what its kin say of that."""
        if len(difference := move.terms ^ scheme.terms) > 1:
            return None
        ((kind, step),) = difference
        if kind != "steps" or self._is_seen(step):
            return None
        evidence = self.promise(self.heaps[step], scheme.without_step(step))
        return evidence if step in move.steps else -evidence

    def is_worth_a_fit(self, move: Candidate, scheme: Candidate, overdispersion: float) -> bool:
        """Whether the kin of its new steps stand out by as much as those steps cost."""
        added = set(move.steps) - set(scheme.steps)
        if not added:
            return True
        if len(move.steps) > self.rules.most_steps:
            return False
        dropped = set(scheme.steps) - set(move.steps)
        kept = reduce(Candidate.without_step, dropped, scheme)
        promise = max(self.promise(self.heaps[step], kept) for step in added)
        if promise == 0:  # with no kin, only a fit can tell
            return True
        promise -= sum(self.promise(self.heaps[step], kept) for step in dropped)
        return promise / overdispersion > max(self.cost(move) - self.cost(scheme), 0)

    def cost(self, scheme: Candidate) -> float:
        rules = self.rules
        further = rules.wide_cost * len(scheme.spikes)
        for step in scheme.steps:
            further += min(rules.heap_cost * len(self.heaps[step]), rules.wide_cost)
        return super().cost(scheme) + further

    def promise_of_step(self, step: float, scheme: Candidate) -> float:
        """Beside 500, a step of 200 shows the heaps of both 100 and 1,000. Those go first."""
        nests = all(max(step, other) % min(step, other) == 0 for other in scheme.steps)
        return super().promise_of_step(step, scheme) * (1 if nests else self.rules.unnested)

    def further_digits(self, scheme: Candidate) -> list[Candidate]:
        return []

    def may_be_spike(self, scheme: Candidate) -> Mask:
        counts = self.table.counts
        is_open = super().may_be_spike(scheme) & (counts >= self.rules.wide_spike * counts.sum())
        # A converted heap may be written one lower or higher, and its class holds both.
        converted = Candidate(tuple(step for step in scheme.steps if step % 1))
        for side in (-1, 1):
            is_open &= ~converted.draws_to(self.table.values + side)
        return is_open

    def further_spikes(self, scheme: Candidate) -> list[Candidate]:
        """All that plainly stand out from no step are first tried together."""
        values = self.table.values[self.may_be_spike(scheme) & ~scheme.draws_to(self.table.values)]
        z_scores = Kin(self.table, scheme).each(values)
        plain = values[z_scores * abs(z_scores) / 2 > self.rules.wide_cost].tolist()
        together = [reduce(Candidate.with_spike, plain, scheme)] if plain else []
        return list(dict.fromkeys([*together, *super().further_spikes(scheme)]))

    def other_reading(self, scheme: Candidate, value: int) -> Candidate:
        """A heap of its own would draw from a few units only, which changes nothing here."""
        return scheme.without_value(value) if value in scheme.spikes else scheme.with_spike(value)
