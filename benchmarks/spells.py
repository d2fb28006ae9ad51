"""HeapedSpells on simulated data of the PGZ design: bias, coverage and speed.

python -m benchmarks.spells [--samples 1000] [coverage speed]
"""

import argparse
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import minimize
from statsmodels.duration.hazard_regression import PHReg

import heapbayes as hb
from benchmarks.common import (
    Row,
    agree,
    covers,
    machine,
    markdown,
    one_replicate,
    rate,
    seconds,
    study,
    timed,
)
from heapbayes.families.model import problem_of

TRUTH = hb.datasets.pgz_truth()
SLOPES = list(TRUTH.index[:9])
COVARIATES = [label[5:-1] for label in SLOPES]


def model(data: pd.DataFrame) -> Any:
    return hb.read_model("spells", data)


def sample(seed: int) -> dict[str, float]:
    data = hb.datasets.pgz(seed=seed)
    spells = model(data)
    fit = spells.fit()
    ends = fit.conf_int()
    # Cox regression cannot take a duration below one, so those count as one month.
    durations = np.maximum(data["last"] - data["first"] + 1, 1)
    cox = PHReg(durations, data[COVARIATES].astype(float), data.ended, ties="breslow").fit()
    errors = pd.Series(cox.params, SLOPES) - TRUTH[SLOPES]
    return {
        **(fit.params - TRUTH).add_prefix("error "),
        **((ends.lower <= TRUTH) & (ends.upper >= TRUTH)).add_prefix("covers "),
        **errors.add_prefix("cox error "),
        **(errors.abs() < 1.96 * cox.bse).add_prefix("cox covers "),
        "uniformity warning": bool(spells.notes),
    }


def calibration_cell(baseline: str, design: str, seed: int) -> Row:
    """500 spells and one covariate. Clusters are pairs that share it and are followed alike."""
    rng, months, heaps, count = np.random.default_rng([seed, len(design)]), 18, [3, 9, 15], 500
    unit = np.arange(count) // (2 if design == "clustered" else 1)
    x = rng.integers(2, size=count)[unit]
    last_seen = np.full(count, months - 1)
    if design == "dropouts":
        last_seen = np.minimum(rng.integers(8, np.where(x == 1, 20, 40)), months - 1)
    luck = 0.6 * rng.normal(size=count)[unit] + 0.8 * rng.normal(size=count)
    begin = rng.integers(last_seen + 1)
    end = begin + (-stats.norm.logsf(luck) / (0.15 * np.exp(0.5 * x))).astype(int)
    ended, end = end <= last_seen, np.minimum(end, last_seen)

    def reported(true: np.ndarray, chance: float) -> np.ndarray:
        before = np.array([max((h for h in heaps if h <= t), default=t) for t in true])
        after = np.array([min((h for h in heaps if h >= t), default=t) for t in true])
        draw = rng.random(count)
        return np.select([draw < chance, draw < 1.5 * chance], [before, after], true)

    def fitted(chance: float) -> Any:
        last = np.where(ended, reported(end, chance), end)
        data = pd.DataFrame(
            {"first": reported(begin, chance), "last": last, "ended": ended, "x": x}
        ).assign(seen=last_seen, unit=unit)
        shape = (
            {"flat": [(1, 3), (4, months)]} if baseline == "flat" else {"baseline": hb.Smooth(4)}
        )
        return hb.HeapedSpells(
            "~ x",
            data,
            begin="first",
            end="last",
            event="ended",
            last_seen="seen",
            window=(0, months - 1),
            begin_heaps=heaps,
            end_heaps=heaps,
            cluster="unit" if design == "clustered" else None,
            **shape,
        ).fit()

    fit = fitted(0.2)
    ends, survival = fit.conf_int(), np.exp(-5 * 0.15 * np.exp([0, 0.5])).mean()
    return {
        "covers a slope": covers(ends.loc["beta[x]"], 0.5),
        "covers a rounding parameter": covers(ends.loc["end_back"], 0.2),
        "covers `staying_probabilities()`": covers(fit.staying_probabilities().iloc[0], 0.7),
        "covers `predict()`": covers(fit.predict(kind="survival").iloc[5], survival),
        **one_replicate("test_heaping", fitted(0).test_heaping, seed),
    }


CELLS = {
    f"{baseline}, {design}": partial(calibration_cell, baseline, design)
    for baseline, design in (("flat", "plain"), ("Smooth", "dropouts"), ("flat", "clustered"))
}


def coverage(samples: int) -> None:
    found = study(sample, samples, 2)

    def cells(prefix: str, label: str) -> list[str]:
        if f"{prefix}error {label}" not in found:
            return ["", ""]
        errors = found[f"{prefix}error {label}"]
        return [f"{errors.mean():.4f} ± {errors.sem():.4f}", rate(found[f"{prefix}covers {label}"])]

    labels = [label for label in TRUTH.index if not label.startswith("baseline")]
    markdown(
        ["parameter", "true", "bias", "coverage, %", "Cox bias", "Cox coverage, %"],
        ([f"`{x}`", TRUTH[x], *cells("", x), *cells("cox ", x)] for x in labels),
    )
    print(f"\nConvergence warnings: {found.warned.sum()} of {samples}.")
    print(f"Uniformity warnings: {rate(found['uniformity warning'])}%.")


def lbfgsb(spells: Any, scaled: bool) -> float:
    """The package's own likelihood and start, in the labelled parameters or in its scaled ones."""
    likelihood, space = problem_of(spells).records.likelihood, problem_of(spells).space
    bounds = [(None, None)] * 9 + [(1e-8, None)] * 3 + [(1e-8, 0.5)] * 4

    def loss(values: np.ndarray) -> float:
        return -max(likelihood.value(values if scaled else space.internal(values)), -1e7)

    start = likelihood.start() if scaled else space.natural(likelihood.start())
    return -minimize(loss, start, method="L-BFGS-B", bounds=bounds).fun


def speed() -> Iterator[list[str]]:
    spells = model(hb.datasets.pgz(seed=0))
    own, fit = timed(spells.fit, 11)
    yield ["`fit()`, N = 756", seconds(own)]
    for scaled, name in enumerate(("in the labelled parameters", "in our scaled parameters")):
        peer, loglike = timed(lambda scaled=scaled: lbfgsb(spells, scaled), 3)
        agree(fit.loglike, loglike, 1e-2)
        yield [f"L-BFGS-B with numerical gradients, {name}", f"{seconds(peer)}: {peer / own:.0f}×"]
    yield ['`fit(method="em")`', seconds(timed(lambda: spells.fit(method="em"))[0])]
    yield ["`jackknife(groups=28)`", seconds(timed(lambda: fit.jackknife(progress=False))[0])]
    for n in (10_000, 100_000):
        data = hb.datasets.pgz(n, seed=0)
        yield [
            f"building and `fit()`, N = {n:,}",
            seconds(timed(lambda d=data: model(d).fit(), 3)[0]),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["coverage", "speed"])
    parser.add_argument("--samples", type=int, default=1000)
    given = parser.parse_args()
    warnings.filterwarnings("ignore", "The begins are not uniform")
    print(machine())
    if "speed" in given.parts:
        markdown(["work", "time"], speed())
    if "coverage" in given.parts:
        coverage(given.samples)


if __name__ == "__main__":
    main()
