"""Rounding that depends on who answers: what modelling it recovers, and what ignoring it costs.

    python -m benchmarks.rounding [--samples 400]

One covariate raises the hazard and lowers the chance of rounding. The data are simulated here.
`CELLS` also go into the calibration's table, with one for `spikes=` and `maximum=`.
"""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

import heapbayes as hb
from benchmarks.common import Row, covers, markdown, mean_and_error, one_replicate, rate, study

PEOPLE, TOP, HAZARD = 3000, 18, 0.1
SLOPE, ROUNDING = 0.4, -1.0
HEAPINGS = {
    "Heaps": hb.Heaps([5, 10, 15], below=2, above=0),
    "Grids": hb.Grids([5], drift=False),
}


def draw(kernel: str, is_survey: bool, rounding: float, rng: np.random.Generator) -> pd.DataFrame:
    """Under Heaps people only round up. In a survey, clusters of ten share x and some luck."""
    unit = np.arange(PEOPLE) // (10 if is_survey else 1)
    x = rng.permutation(np.arange(unit[-1] + 1) % 3 - 1)[unit]
    luck = 0.5 * rng.normal(size=PEOPLE)[unit] + np.sqrt(0.75) * rng.normal(size=PEOPLE)
    true = (-stats.norm.logsf(luck) / (HAZARD * np.exp(SLOPE * x))).astype(int)
    moves = (true % 5 >= 3) & (true < 15) if kernel == "Heaps" else true > 2
    moves &= rng.random(PEOPLE) < special.expit(rounding * x)
    y = np.minimum(np.where(moves, (true + 2) // 5 * 5, true), TOP)
    data = pd.DataFrame({"y": y, "x": x})
    if is_survey:
        return data.assign(unit=unit, weight=rng.choice([0.5, 1, 2], PEOPLE))
    return data.value_counts().reset_index(name="n")


def fit(kernel: str, data: pd.DataFrame, rounding: str | None = "~ x") -> Any:
    design = {"weights": "weight", "cluster": "unit"} if "unit" in data else {"counts": "n"}
    shape = {"heaping": HEAPINGS[kernel], "flat": [(0, TOP - 1)], "censor": TOP, "frailty": None}
    return hb.HeapedHazard("y ~ x", data, rounding=rounding, **shape, **design).fit()


def who_rounds(kernel: str, is_survey: bool, seed: int) -> Row:
    rng = np.random.default_rng([seed, len(kernel) + is_survey, ord(kernel[0])])
    ends = fit(kernel, draw(kernel, is_survey, ROUNDING, rng)).conf_int()
    alike = fit(kernel, draw(kernel, is_survey, 0, rng))
    return {
        "covers the outcome's slope": covers(ends.loc["beta[x]"], SLOPE),
        "covers the rounding's slope": covers(ends.loc["rounding[x]"], ROUNDING),
        **one_replicate("test_rounding", alike.test_rounding, seed),
    }


def without_heaping(kernel: str, seed: int) -> Row:
    rng = np.random.default_rng([seed, ord(kernel[0])])
    x = rng.integers(-1, 2, PEOPLE)
    true = rng.exponential(1 / (HAZARD * np.exp(SLOPE * x))).astype(int)
    data = pd.DataFrame({"y": np.minimum(true, TOP), "x": x}).value_counts().reset_index(name="n")
    return one_replicate("test_heaping", fit(kernel, data).test_heaping, seed)


def spiked_and_bounded(seed: int) -> Row:
    """Days out of 30, with a real mass at zero and at ten."""
    rng, hazards = np.random.default_rng([seed, 3]), 0.1 * np.arange(1, 31) ** -0.2
    hazards[[0, 10]] = 0.7, 0.3
    true = np.searchsorted(np.cumsum(hazards), rng.exponential(size=PEOPLE))
    y = np.where((rng.random(PEOPLE) < 0.4) & (true > 2), (true + 2) // 5 * 5, true)
    shape = {"heaping": HEAPINGS["Grids"], "baseline": hb.Smooth(), "maximum": 30}
    found = hb.HeapedHazard("y ~ 1", pd.DataFrame({"y": y}), spikes=[0, 10], **shape).fit()
    return {
        "covers a spike on a heap": covers(found.conf_int().loc["spike[10]"], 0.3),
        "covers the share at the maximum": covers(found.predict().iloc[-1], np.exp(-hazards.sum())),
    }


CELLS = {
    **{
        f"{kernel}, {'survey' if is_survey else 'plain'}": partial(who_rounds, kernel, is_survey)
        for kernel in HEAPINGS
        for is_survey in (False, True)
    },
    **{f"{kernel}, no heaping": partial(without_heaping, kernel) for kernel in HEAPINGS},
    "spikes and a maximum": spiked_and_bounded,
}


def cost_of_ignoring(kernel: str, seed: int) -> Row:
    data, row = draw(kernel, False, ROUNDING, np.random.default_rng(seed)), {}
    true_share = -np.diff(np.exp(-HAZARD * np.exp(-SLOPE) * np.array([5, 6])))[0]
    for name, rounding in (("modelled", "~ x"), ("ignored", None)):
        found = fit(kernel, data, rounding)
        imputed = found.impute(1, seed=seed)[0]
        group = data.x.reindex(imputed.index) == -1  # those who round most
        row |= {
            f"{name} slope": found.params["beta[x]"],
            f"{name} covers": covers(found.conf_int().loc["beta[x]"], SLOPE),
            f"{name} share": (imputed[group] == 5).mean() / true_share,
        }
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    samples = parser.parse_args().samples
    found = {kernel: study(partial(cost_of_ignoring, kernel), samples) for kernel in HEAPINGS}
    markdown(
        [
            "heaping",
            "who rounds is",
            f"slope (true {SLOPE})",
            "covers, %",
            "imputed share at 5 over the true one, at x = −1",
        ],
        (
            [
                kernel,
                name,
                mean_and_error(one[f"{name} slope"]),
                rate(one[f"{name} covers"]),
                mean_and_error(one[f"{name} share"]),
            ]
            for kernel, one in found.items()
            for name in ("modelled", "ignored")
        ),
    )


if __name__ == "__main__":
    main()
