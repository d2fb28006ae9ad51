"""Power, coverage and bias on simulated data of the ACGY design.

python -m benchmarks.acgy [--samples 400] [--jobs 2]
"""

import argparse
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import heapbayes as hb
from benchmarks.common import (
    Row,
    machine,
    markdown,
    one_replicate,
    percent,
    rate,
    rejection,
    study,
)


def model(data: pd.DataFrame, **options: Any) -> hb.HeapedHazard:
    return hb.HeapedHazard("duration ~ age + school", data, **(hb.stata_options() | options))


def declining(n: int, seed: int) -> pd.DataFrame:
    """Treatment halves every baseline but the first: the null nearest to a uniform decline."""
    data = hb.datasets.acgy(n, seed=seed)
    truth = hb.datasets.acgy_truth()
    shared = truth.drop(["beta[age]", "beta[school]"])
    treated = shared * np.where(shared.index.str.startswith("baseline"), 0.5, 1)
    treated["baseline[0]"] = truth["baseline[0]"]
    params = pd.concat([truth, treated.rename(lambda label: label.replace("[", "_treated["))])
    return model(data, treatment="treated", frailty=None).simulate(params, seed=seed + 10**7)


def null_sample(n: int, seed: int) -> Row:
    unheaped = hb.datasets.acgy(n, p=0, q=0, seed=seed)
    heaped = hb.datasets.acgy(n, seed=seed)
    arms = model(heaped, treatment="treated").fit()
    edge = model(hb.datasets.acgy(n, p=0, seed=seed)).fit()
    decline = model(declining(n, seed), treatment="treated").fit()
    full = model(heaped).fit()
    symmetric = model(heaped, heaping=hb.Heaps([5, 10, 15], symmetric=True)).fit()
    return {
        **one_replicate("test_heaping", model(unheaped).fit().test_heaping, seed),
        **one_replicate("test_heaping_change", arms.test_heaping_change, seed),
        **one_replicate("test_baseline_change", arms.test_baseline_change, seed),
        "test_frailty": full.test_frailty().pvalue,
        **one_replicate('test_frailty("parametric")', full.test_frailty, seed, method="parametric"),
        "test_interior": edge.test_interior().pvalue,
        'test_interior("lr")': edge.test_interior("lr").pvalue,
        "test_uniform_decline": decline.test_uniform_decline().pvalue,
        "vuong": hb.vuong(full, symmetric).pvalue,
    }


def power_sample(seed: int) -> Row:
    fit = model(hb.datasets.acgy(500, seed=seed)).fit()
    # The published procedure's critical value follows its own sample, so it cannot be pooled.
    return {
        **one_replicate('"parametric"', fit.test_heaping, seed),
        '"moon-paper"': fit.test_heaping("moon-paper", reps=19, seed=seed).pvalue,
    }


def estimation_sample(p: float, seed: int) -> Row:
    heaped = model(hb.datasets.acgy(5000, p=p, seed=seed))
    fit, naive, truth = heaped.fit(), heaped.without_heaping().fit(), hb.datasets.acgy_truth(p=p)
    ends = fit.conf_int().loc[truth.index]
    covers = (ends.lower <= truth) & (truth <= ends.upper)
    errors = {"ours": fit.params / truth - 1, "naive": naive.params / truth - 1}
    return {
        **covers.add_prefix("covers "),
        **{
            f"{name} {label}": value
            for name, part in errors.items()
            for label, value in part.items()
        },
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    run = partial(study, samples=given.samples, jobs=given.jobs)
    print(f"{given.samples} samples a cell; {machine()}")
    power = run(power_sample)
    markdown(
        ["test_heaping at N = 500", "power, %"],
        ([name, percent(*rejection(power, name))] for name in ('"parametric"', '"moon-paper"')),
    )
    inside, edge = (run(partial(estimation_sample, p)) for p in (0.7, 0.0))
    labels = ["beta[age]", "beta[school]", "p[1]", "q[1]", "baseline[5]"]
    rows = [[f"`{x}`", rate(inside[f"covers {x}"]), rate(edge[f"covers {x}"])] for x in labels]
    rows.append(["samples with a convergence warning", inside.warned.sum(), edge.warned.sum()])
    markdown(["95% coverage at N = 5,000", "p = 0.7", "p = 0"], rows)
    labels = [
        *labels[:2],
        *(f"baseline[{key}]" for key in (0, 4, 5, 6, 9, 10, 11, "12-15", 16)),
    ]
    biases = [[inside[f"{name} {x}"] for name in ("naive", "ours")] for x in labels]
    markdown(
        ["mean error, % of the true value", "heaping ignored", "heaping modelled"],
        (
            [f"`{x}`", *(percent(errors.mean(), errors.sem()) for errors in pair)]
            for x, pair in zip(labels, biases, strict=True)
        ),
    )


if __name__ == "__main__":
    main()
