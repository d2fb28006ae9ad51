"""Where the search for a root begins."""

from dataclasses import replace

import numpy as np

from heapbayes.families.instrumented.solver import solve
from heapbayes.families.instrumented.statistic import RankStatistic
from heapbayes.validate.types import Floats


def starting_points(statistic: RankStatistic) -> list[Floats]:
    """Three starts, which lie far enough apart to show a second root."""
    paths = statistic.paths
    if not paths.has_baseline:
        with_effect = np.zeros(len(paths.design))
        with_effect[paths.effects] = 0.5
        return [np.zeros(len(paths.design)), with_effect, -with_effect]

    # Without any slope everyone is in the same baseline interval at once, and its equation is
    # empty. So a generalised model starts from the proportional hazard that has the data's own
    # baseline, from the plain model, and from halfway between them.
    n_plain = paths.effects.stop
    without_baseline = replace(statistic, paths=replace(paths, design=paths.design[:n_plain]))
    plain, _ = solve(without_baseline, [np.zeros(n_plain)])
    log_baseline = _crude_log_baseline(statistic)
    return [
        np.r_[0.7 * plain.theta, log_baseline],
        np.r_[plain.theta, np.zeros(len(log_baseline))],
        np.r_[0.85 * plain.theta, 0.5 * log_baseline],
    ]


def _crude_log_baseline(statistic: RankStatistic) -> Floats:
    """The log rate of exits in each of the baseline's intervals, less that in the last."""
    paths = statistic.paths
    in_earlier = paths.design[paths.effects.stop :]
    in_interval = np.concatenate([in_earlier, 1 - in_earlier.sum(axis=0, keepdims=True)])
    is_reached = np.cumsum(paths.lived[::-1], axis=0)[::-1] > 0
    is_last = is_reached.copy()
    is_last[:-1] &= ~is_reached[1:]
    exits = (in_interval * (is_last & paths.ended)).sum(axis=1) @ statistic.weights
    time_at_risk = (in_interval * paths.lived).sum(axis=1) @ statistic.weights
    # Half an exit keeps the log finite.
    log_rate = np.log((exits + 0.5) / np.maximum(time_at_risk, 1e-12))
    return log_rate[:-1] - log_rate[-1]
