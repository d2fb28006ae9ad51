"""HeapedSpells on simulated data of the PGZ design: bias, coverage and speed.

python -m benchmarks.spells [--samples 1000] [coverage speed]
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from statsmodels.duration.hazard_regression import PHReg

import heapbayes as hb
from benchmarks.common import agree, machine, markdown, rate, seconds, study, timed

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
    likelihood, space = spells._checked.likelihood, spells._space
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
