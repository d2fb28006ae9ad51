"""Data and likelihoods written out plainly, sharing no code with the package."""

import numpy as np
import pandas as pd
from scipy import stats

import heapbayes as hb

TABLE_1 = {
    "counts": "births",
    "censor": 18,
    "heaping": hb.Heaps([5, 10, 15], reach=[1, 1, 2]),
    "flat": [(12, 15), (16, 17)],
}
ACGY = hb.stata_options()


def acgy_model(n=250, seed=0, model=hb.HeapedHazard, data=None, p=0.7, q=0.7, **options):
    data = hb.datasets.acgy(n, p=p, q=q, seed=seed) if data is None else data
    return model("duration ~ age + school", data, **(ACGY | options))


def heap_matrix(size, heaps, params, end=""):
    """K[true, report], with `heaps` as (point, below, above) and values counted from 0."""
    kernel = np.eye(size)
    for heap, below, above in heaps:
        for true in range(max(heap - below, 0), heap + above + 1):
            if true != heap:
                chance = params[f"{'p' if true < heap else 'q'}{end}[{abs(true - heap)}]"]
                kernel[true, true], kernel[true, heap] = 1 - chance, chance
    return kernel


def grid_matrix(size, steps, params, end="", start=0):
    kernel = np.zeros((size, size + max(steps)))
    for true in range(start, size):
        slope = params.get(f"grid_drift{end}", 0) * np.log(1 + true)
        at_least = [
            1,
            *(stats.logistic.cdf(slope - params[f"grid_cut{end}[{s}]"]) for s in steps),
            0,
        ]
        for step, chance in zip([1, *steps], -np.diff(at_least), strict=True):
            down, up = true // step * step, -(-true // step) * step
            nearest = [x for x in (down, up) if abs(x - true) == min(true - down, up - true)]
            for report in nearest:
                kernel[true, true if report < max(start, 1) else report] += chance / len(nearest)
    return kernel


def survival(law, exposure, variance=0.0):
    """S at exposure H·exp(η), for "hazard", "probit", "logit" or "cloglog"."""
    if law == "hazard" and variance:
        return (1 + variance * exposure) ** (-1 / variance)
    error = {"probit": stats.norm, "logit": stats.logistic}.get(law, stats.gumbel_l)
    with np.errstate(divide="ignore"):
        return error.sf(np.log(exposure))


def round_reports(true, kernel, rng):
    totals = np.cumsum(kernel[np.minimum(true, len(kernel) - 1)], axis=1)
    return (rng.random(len(true))[:, None] > totals).sum(axis=1)


def walk_durations(baseline, risk, rng):
    """Period by period; whoever outlives the baseline gets its length."""
    true = np.full(len(risk), len(baseline))
    for period in reversed(range(len(baseline))):
        true[rng.random(len(risk)) < 1 - np.exp(-baseline[period] * risk)] = period
    return true


def clustered_survey(rng, clusters=150, size=12, p=0.6):
    """People of one cluster share covariate, arm and, through a copula, their luck."""
    cluster = np.arange(clusters).repeat(size)
    luck = 0.6 * rng.normal(size=clusters)[cluster] + 0.8 * rng.normal(size=len(cluster))
    x = rng.normal(size=clusters)[cluster]
    true = np.minimum(-stats.norm.logsf(luck) / (0.12 * np.exp(0.4 * x)), 9).astype(int)
    kernel = heap_matrix(10, [(5, 1, 1)], {"p[1]": p, "q[1]": p})
    return pd.DataFrame(
        {
            "y": round_reports(true, kernel, rng),
            "x": x,
            "arm": cluster % 2,
            "village": cluster,
            "weight": rng.gamma(3, 1, len(cluster)),
        }
    )


SURVEY = {"heaping": hb.Heaps([5]), "flat": [(2, 8)], "censor": 9, "start": 0, "frailty": None}
