"""Size, power, coverage and bias on simulated data of the ACGY design.

    python -m benchmarks.calibration [--samples 1000] [--jobs 2] [size sparse power coverage survey]

Sample i of every cell has seed i. A bootstrap test draws one replicate in each sample, and the
replicates are pooled into one null distribution (Giacomini, Politis and White 2013).
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import heapbayes as hb
from benchmarks.common import Row, machine, markdown, percent, rate, study

SIZES = (250, 5000)


def model(data: pd.DataFrame, **options: Any) -> hb.HeapedHazard:
    return hb.HeapedHazard("duration ~ age + school", data, **(hb.stata_options() | options))


def one_replicate(name: str, test: Callable[..., Any], seed: int, **options: Any) -> Row:
    try:
        found = test(reps=1, seed=seed + 10**6, **options)
    except hb.DataError:  # the only replicate did not converge
        return {}
    return {name: found.statistic, f"{name}*": found.replicates[0]}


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


def sparse_sample(seed: int) -> Row:
    """The hardest cell: thirty baselines on 250 records."""
    arms = model(hb.datasets.acgy(250, seed=seed), treatment="treated").fit()
    return one_replicate("test_baseline_change", arms.test_baseline_change, seed)


def power_sample(seed: int) -> Row:
    fit = model(hb.datasets.acgy(500, seed=seed)).fit()
    # The published procedure's critical value follows its own sample, so it cannot be pooled.
    return {
        **one_replicate('"parametric"', fit.test_heaping, seed),
        '"moon-paper"': fit.test_heaping("moon-paper", reps=19, seed=seed).pvalue,
    }


def survey_sample(seed: int) -> Row:
    """200 clusters of 10 that share covariates, arm and part of their luck, with weights."""
    rng = np.random.default_rng([seed, 1])  # a stream apart from the covariates'
    data = hb.datasets.acgy(200, seed=seed)
    data = data.loc[data.index.repeat(10)].reset_index(names="cluster")
    luck = 0.5 * rng.normal(size=200)[data.cluster] + np.sqrt(0.75) * rng.normal(size=2000)
    truth = hb.datasets.acgy_truth().filter(like="baseline")
    edges = np.cumsum(truth.repeat([4 if "-" in label else 1 for label in truth.index]))
    exposure = -stats.norm.logsf(luck) / np.exp(0.1 * (data.school - data.age))
    data = data.assign(duration=np.searchsorted(edges, exposure), weight=rng.gamma(4, 1, 2000))
    design = {"weights": "weight", "cluster": "cluster", "frailty": None}
    fit, arms = model(data, **design).fit(), model(data, treatment="treated", **design).fit()
    miss = abs(fit.params["beta[age]"] + 0.1) / fit.std_errors["beta[age]"]
    return {
        "test_heaping": fit.test_heaping(reps=39, seed=seed).pvalue,
        "test_baseline_change": arms.test_baseline_change(reps=39, seed=seed).pvalue,
        "beta[age] = -0.1": 2 * stats.norm.sf(miss),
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


def rejection(results: pd.DataFrame, name: str) -> tuple[float, float]:
    """The rate at the 5% level, and its error, which for pooled replicates includes theirs."""
    if f"{name}*" not in results:
        share = float((results[name] <= 0.05).mean())
        return share, np.sqrt(share * (1 - share) / len(results))
    pairs = results[[name, f"{name}*"]].dropna().to_numpy()

    def share_of(rows: np.ndarray) -> float:
        return float(np.mean(rows[:, 0] > np.quantile(rows[:, 1], 0.95)))

    rng = np.random.default_rng(0)
    return share_of(pairs), float(
        np.std([share_of(rng.choice(pairs, len(pairs))) for _ in range(300)])
    )


def rejection_rows(*cells: pd.DataFrame) -> Iterator[list[str]]:
    for name in cells[0].columns:
        if name == "warned":
            yield ["samples with a convergence warning", *(str(c.warned.sum()) for c in cells)]
        elif not name.endswith("*"):
            yield [f"`{name}`", *(percent(*rejection(cell, name)) for cell in cells)]
            if lost := sum(cell[name].isna().sum() for cell in cells):
                yield [f"`{name}`: replicates that failed", str(lost)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["size", "sparse", "power", "coverage", "survey"]
    )
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    run = partial(study, samples=given.samples, jobs=given.jobs)
    print(f"{given.samples} samples a cell; {machine()}")
    if "size" in given.parts:
        cells = [run(partial(null_sample, n)) for n in SIZES]
        markdown(["true null rejected, %", *(f"N = {n:,}" for n in SIZES)], rejection_rows(*cells))
    if "sparse" in given.parts:
        cell = run(sparse_sample, samples=5 * given.samples)
        markdown(["N = 250, five times the samples", "true null rejected, %"], rejection_rows(cell))
    if "power" in given.parts:
        markdown(["test_heaping at N = 500", "power, %"], rejection_rows(run(power_sample)))
    if "survey" in given.parts:
        markdown(["weights and clusters", "%"], rejection_rows(run(survey_sample)))
    if "coverage" in given.parts:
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
