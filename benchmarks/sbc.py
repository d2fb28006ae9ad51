"""Simulation-based calibration (Talts et al. 2018) of the hazard and ordinal posteriors.

    python -m benchmarks.sbc [--draws 250]

Parameters come from the priors and data from a simulator that shares no code with the package.
If the posterior is right, each true value's rank among the draws is uniform.
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import heapbayes as hb
from benchmarks.common import markdown

N, KEPT, THIN, BINS = 200, 99, 8, 10
PRIORS = {
    "beta": hb.Prior("Normal", mu=0, sigma=0.5),
    "baseline": hb.Prior("LogNormal", mu=np.log(0.2), sigma=0.5),
}
KEYS = {"0": 1, "1": 1, "2": 1, "3": 1, "4-8": 5}
SHAPE = {"heaping": hb.Heaps([2, 7]), "flat": [(4, 8)], "start": 0, "censor": 9}


def ranks(law: str, seed: int) -> pd.Series:
    rng = np.random.default_rng(seed)
    slope, (p, q), variance = rng.normal(0, 0.5), rng.random(2), rng.exponential(1)
    baseline, x = rng.lognormal(np.log(0.2), 0.5, len(KEYS)), rng.normal(1, 1, N)
    truth = {"beta[x]": slope, "p[1]": p, "q[1]": q}
    truth |= {f"baseline[{key}]": value for key, value in zip(KEYS, baseline, strict=True)}
    if law == "hazard":
        truth["frailty_var"] = variance
        exposure = (
            rng.exponential(size=N) / rng.gamma(1 / variance, variance, N) / np.exp(slope * x)
        )
    else:
        exposure = np.exp(slope * x + rng.normal(size=N))
    true, chance = (
        np.searchsorted(np.cumsum(baseline.repeat(list(KEYS.values()))), exposure),
        rng.random(N),
    )
    y = true + (np.isin(true, [1, 6]) & (chance < p)) - (np.isin(true, [3, 8]) & (chance < q))
    kind = hb.HeapedHazard if law == "hazard" else hb.HeapedOrdinal
    model = kind("y ~ x", pd.DataFrame({"y": y, "x": x}), priors=PRIORS, **SHAPE)
    posterior = model.sample(KEPT * THIN, chains=1, seed=seed + 10**6, progress=False, tune=400)
    draws = posterior.draws.iloc[::THIN]
    found = (draws < pd.Series(truth)[draws.columns]).sum()
    # The likelihood's rank also catches a posterior that ignores the data (Modrák et al. 2025).
    found["log-likelihood"] = (draws.apply(model.loglike, axis=1) < model.loglike(truth)).sum()
    found["divergences"] = posterior.diagnostics()["divergences"]
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=250)
    parser.add_argument("--first-seed", type=int, default=0, help="other than 0 draws no figure")
    parser.add_argument("--models", nargs="+", default=["hazard", "ordinal"])
    given = parser.parse_args()
    count, seeds = given.draws, range(given.first_seed, given.first_seed + given.draws)
    warnings.simplefilter("ignore", hb.ConvergenceWarning)  # one short chain is all a rank needs
    figure, rows = plt.subplots(2, 10, figsize=(12, 3.4), sharey=True, layout="constrained")
    band, results = stats.binom.ppf([0.005, 0.995], count, 1 / BINS), []
    for law, axes in zip(given.models, rows, strict=False):
        found = pd.DataFrame([ranks(law, seed) for seed in seeds]).astype(int)
        diverged, pvalues = found.pop("divergences"), {}
        for ax, name in zip(axes, found.columns, strict=False):
            counts = np.bincount(found[name] * BINS // (KEPT + 1), minlength=BINS)
            pvalues[name] = stats.chisquare(counts).pvalue
            ax.axhspan(*band, color="#dfe2e6")
            ax.bar(range(BINS), counts, 0.8, color="#12436d")
            ax.set_title(name, fontsize=9)
            ax.set_xticks([])
        for ax in axes[found.shape[1] :]:
            ax.set_visible(False)
        axes[0].set_ylabel(law)
        worst = min(pvalues, key=pvalues.__getitem__)
        results.append(
            [law, count, len(pvalues), f"{pvalues[worst]:.3f} (`{worst}`)", diverged.sum()]
        )
    if not given.first_seed:
        figure.savefig("docs/images/sbc.png", dpi=110)
    markdown(
        ["model", "data sets", "quantities", "smallest chi-square p-value", "divergences"], results
    )


if __name__ == "__main__":
    main()
