"""Where the search for a root begins."""

from dataclasses import replace

import numpy as np

from heapbayes.families.instrumented.solver import solve
from heapbayes.families.instrumented.statistic import RankStatistic
from heapbayes.validate.types import Floats


def starting_points(statistic: RankStatistic) -> list[Floats]:
    paths = statistic.paths
    size, shared = len(paths.design), paths.effects.stop
    if not paths.has_baseline:
        moved = np.zeros(size)
        moved[paths.effects] = 0.5
        return [np.zeros(size), moved, -moved]
    # Without any slope everyone is in the same baseline interval at once, and its equation is
    # empty. So a generalised model starts from the plain one, and from the proportional hazard
    # that has the data's own baseline.
    plain = replace(statistic, paths=replace(paths, design=paths.design[:shared]))
    slopes = solve(plain, [np.zeros(shared)])[0].theta
    level = paths.design[shared:]
    level = np.concatenate([level, 1 - level.sum(axis=0, keepdims=True)])
    last = np.cumsum(paths.lived[::-1], axis=0)[::-1] > 0
    last[:-1] &= ~last[1:]
    exits, exposure = (
        (level * part).sum(axis=1) @ statistic.weights for part in (last & paths.ended, paths.lived)
    )
    hazard = np.log((exits + 0.5) / np.maximum(exposure, 1e-12))
    shape = hazard[:-1] - hazard[-1]
    return [np.r_[slopes * power, shape * bend] for power, bend in ((0.7, 1), (1, 0), (0.85, 0.5))]
