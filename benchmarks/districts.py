"""Rates of 60 simulated districts: pooled by varying intercepts, against each district alone.

    python -m benchmarks.districts [--samples 100] [--jobs 2]

The rate is the share who leave before period 5, which is a heap. Districts have 20 to 200 people.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import heapbayes as hb
from benchmarks.common import Row, Rows, covers, markdown, percent, rate, study

DISTRICTS, SD, SLOPE = 60, 0.35, 0.4
BASELINE = np.r_[0.15, np.full(8, 0.06)]
NODES, WEIGHTS = special.roots_hermitenorm(40)
SPREADS = {
    "normal": lambda rng: rng.normal(0, SD, DISTRICTS),
    "skewed": lambda rng: SD * (rng.exponential(size=DISTRICTS) - 1),
}


def simulated(spread: str, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """The reports, and each district's true rate."""
    effects = SPREADS[spread](rng)
    district = np.arange(DISTRICTS).repeat(np.geomspace(20, 200, DISTRICTS).astype(int))
    x = rng.normal(size=len(district))
    waiting = rng.exponential(size=len(x)) / np.exp(SLOPE * x + effects[district])
    true = np.searchsorted(np.cumsum(BASELINE), waiting)
    y = np.where((np.abs(true - 5) == 1) & (rng.random(len(x)) < 0.6), 5, true)
    staying = np.exp(-BASELINE[:5].sum() * np.exp(effects[:, None] + SLOPE * NODES))
    rates = 1 - np.average(staying, axis=1, weights=WEIGHTS)
    return pd.DataFrame({"y": y, "x": x, "district": district}), rates


def one_sample(spread: str, with_posterior: bool, seed: int) -> Row:
    data, rates = simulated(spread, np.random.default_rng(seed))
    shape = {"heaping": hb.Heaps([5]), "flat": [(1, 8)], "censor": 9, "frailty": None}
    model = hb.HeapedHazard("y ~ x + (1 | district)", data, **shape)
    results = {"each alone": hb.HeapedHazard("y ~ x", data, **shape).fit(), "`fit()`": model.fit()}
    if with_posterior:
        results["`sample()`"] = model.sample(500, 2, seed=seed, progress=False)
    row = {}
    for name, result in results.items():
        table = result.share(below=5, by="district")
        row[f"{name} error"] = ((table.estimate - rates) ** 2).mean()
        row[f"{name} covers"] = ((table.lower <= rates) & (rates <= table.upper)).mean()
        row[f"{name} width"] = (table.upper - table.lower).mean()
        if result.model is model:
            row[f"{name} sd"] = covers(result.conf_int().loc["sd[district]"], SD)
    return row


def rows(samples: int, jobs: int) -> Rows:
    for spread in SPREADS:
        found = study(partial(one_sample, spread, False), samples, jobs)
        slower = study(partial(one_sample, spread, True), samples // 5, jobs)
        for name, own in (("each alone", found), ("`fit()`", found), ("`sample()`", slower)):
            error, covered = np.sqrt(own[f"{name} error"].mean()), own[f"{name} covers"]
            width = f"{100 * own[f'{name} width'].mean():.1f}"
            coverage = percent(covered.mean(), covered.sem())
            of_sd = rate(own[f"{name} sd"]) if f"{name} sd" in own else ""
            yield [spread, name, str(len(own)), f"{100 * error:.2f}", coverage, width, of_sd]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    header = ["districts are", "rates", "samples", "RMSE, points", "covers, %", "width, points"]
    markdown([*header, "covers `sd`, %"], rows(given.samples, given.jobs))


if __name__ == "__main__":
    main()
