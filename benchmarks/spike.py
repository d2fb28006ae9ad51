"""What the correction does when a heap is partly real.

    python -m benchmarks.spike

Simulated durations have a constant hazard, tripled in period 12, and p = q = 0.3 around it.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import heapbayes as hb
from benchmarks.common import markdown

N = 50_000


def main() -> None:
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
    rows = []
    for ax, (name, factor) in zip(axes, {"No real spike": 1, "Real spike": 3}.items(), strict=True):
        rng, baseline = np.random.default_rng(0), np.where(np.arange(24) == 12, factor, 1) * 0.05
        true = np.searchsorted(np.cumsum(baseline), rng.exponential(size=N))
        reports = np.where((np.abs(true - 12) == 1) & (rng.random(N) < 0.3), 12, true)
        data = pd.DataFrame({"weeks": reports})
        fit = hb.HeapedHazard(
            "weeks ~ 1", data, heaping=hb.Heaps([12]), baseline=hb.Smooth(6)
        ).fit()
        fit.plot("frequencies", ax=ax)
        ax.plot(np.bincount(true)[:24] / N, "x", color="#e07b00", label="True")
        ax.set_title(name)
        ax.legend(frameon=False).set_visible(factor == 1)
        shares = (np.mean(true == 12), fit.predict().estimate[12])
        pvalue = fit.goodness_of_fit(seed=0).pvalue
        rows.append([name, *(f"{x:.3f}" for x in (*shares, *fit.params[["p[1]", "q[1]"]], pvalue))])
    figure.savefig("docs/images/spike.png", dpi=100)
    markdown(["hazard", "true share at 12", "corrected share", "p", "q", "goodness-of-fit p"], rows)


if __name__ == "__main__":
    main()
