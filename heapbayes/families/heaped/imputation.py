"""Draws of true values given the reports."""

import numpy as np

from heapbayes.core.types import Floats, Ints
from heapbayes.families.heaped.records import HeapedRecords
from heapbayes.families.windowed.mass import draw_true


def impute(records: HeapedRecords, z: Floats, rng: np.random.Generator) -> Ints:
    """One true value for each person, counted from start and held at `censor`."""
    structure = records.likelihood.structure
    pattern = records.units.pattern.repeat(records.units.counts)
    order = np.argsort(pattern, kind="stable")
    people, windows = records.likelihood.take(pattern[order]), structure.windows
    drawn = windows.first[people.cells] + people.draw_places(z, rng)
    # A censored record's last place stands for everything beyond it.
    beyond = (drawn == windows.last[people.cells]) & (drawn < structure.periods)
    for arm in range(structure.n_arms):
        own = beyond & (people.keys // len(windows.first) == arm)
        drawn[own] = draw_true(
            structure, z, arm, structure.index(z, people.x[:, own]), drawn[own], rng
        )
    return np.minimum(drawn, structure.periods)[np.argsort(order)]
