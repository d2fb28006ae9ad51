"""Draws of true values given the reports."""

import numpy as np

from heapbayes.core.types import Floats, Ints
from heapbayes.families.heaped.records import HeapedRecords
from heapbayes.families.windowed.mass import draw_true


def impute(records: HeapedRecords, z: Floats, rng: np.random.Generator) -> Ints:
    """One true value for each person, counted from start and held at `censor`."""
    likelihood = records.likelihood
    structure = likelihood.structure
    pattern = records.units.pattern.repeat(records.units.counts)
    order = np.argsort(pattern, kind="stable")
    ordered, true = pattern[order], np.empty(len(pattern), dtype=np.int64)
    for block, terms in likelihood.terms(z):
        first, last = np.searchsorted(ordered, [block.run.start, block.run.stop])
        mine = ordered[first:last]
        total = np.cumsum(terms, axis=0)[:, mine - block.run.start]
        place = (total[:-1] <= rng.random(len(mine)) * total[-1]).sum(axis=0)
        cell = likelihood.keys[mine] % len(structure.windows.first)
        drawn = np.minimum(structure.windows.first[cell] + place, structure.windows.latent)
        # A censored record's last place stands for everything beyond it.
        beyond = (place == block.width - 1) & (drawn < structure.periods)
        index = z[: structure.n_slopes] @ likelihood.x[:, mine[beyond]]
        drawn[beyond] = draw_true(structure, z, block.arm, index, drawn[beyond], rng)
        true[order[first:last]] = np.minimum(drawn, structure.periods)
    return true
