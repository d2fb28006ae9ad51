"""Replicate weights of each kind for a stratified sample, and a simulated survey to put them on.

`python -m tests.families.replicate_designs FOLDER NHANES` writes the tables that
tests/fixtures/replicate_weights.R reads.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import hadamard
from scipy.special import expit

import heapbayes as hb

METHODS = ("brr", "fay", "jk1", "bootstrap", "sdr")
RHO = 0.3


def signs(rows):
    """Orthogonal rows of ±1 that each sum to zero."""
    return hadamard(2 ** int(rows).bit_length())[1 : rows + 1]


def factors(data, method):
    """A column for each replicate, from the columns `stratum` and `psu`."""
    cluster = data.groupby(["stratum", "psu"]).ngroup().to_numpy()
    stratum = data.groupby("stratum").ngroup().to_numpy()
    count = cluster.max() + 1
    if method in ("brr", "fay"):
        place = cluster - pd.Series(cluster).groupby(stratum).transform("min").to_numpy()
        halves = np.where(place % 2, -1, 1)[:, None] * signs(stratum.max() + 1)[stratum]
        return 1 + halves * (1 - RHO if method == "fay" else 1)
    if method == "jk1":
        return (1 - np.eye(count))[cluster] * count / (count - 1)
    if method == "sdr":
        rows = signs(count)
        return (1 + (rows - np.roll(rows, 1, axis=0)) / 2**1.5)[cluster]
    rng = np.random.default_rng(1)
    drawn = np.zeros((count, 50))
    for members in pd.Series(cluster).groupby(stratum).unique():
        n = len(members)
        drawn[members] = rng.multinomial(n - 1, np.full(n, 1 / n), 50).T * n / (n - 1)
    return drawn[cluster]


def with_replicates(data, method, weights="wt"):
    """The table with columns rep1, rep2 and so on, and the arguments that name its design."""
    replicates = pd.DataFrame(factors(data, method) * data[[weights]].to_numpy(), data.index)
    replicates.columns = [f"rep{number + 1}" for number in replicates]
    rho = RHO if method == "fay" else None
    named = hb.ReplicateWeights(f"rep1-rep{replicates.shape[1]}", method, rho)
    return pd.concat([data, replicates], axis=1), {"weights": weights, "replicate_weights": named}


def simulated_survey():
    """15 strata of two unequal clusters, with a count `y`, a yes or no, and three regions."""
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(30), rng.integers(20, 80, 30))
    n = len(cluster)
    data = pd.DataFrame({"stratum": cluster // 2, "psu": cluster % 2})
    data["wt"] = (rng.uniform(20, 80, 30)[cluster] * rng.uniform(1, 3, n)).round(2)
    data["x"] = (rng.normal(0, 0.5, 30)[cluster] + rng.normal(size=n)).round(3)
    data["female"] = rng.integers(2, size=n)
    data["region"] = np.where(rng.random(n) < 0.7, cluster % 3, rng.integers(3, size=n))
    index = 0.6 * data.x - 0.4 * data.female + rng.normal(0, 0.4, 30)[cluster]
    data["y"] = rng.binomial(12, expit(index))
    data["yes"] = (rng.random(n) < expit(index - 0.5)).astype(int)
    return data


def nhanes_survey(path):
    """NHANES 2007-10 under the same names. Its strata and clusters are the survey's own."""
    people = pd.read_csv(path).query("cycle < 2011")
    roles = {"y": people.reported_lb, "yes": (people.reported_lb >= 200).astype(int)}
    roles |= {"x": people.age, "region": people.educ.fillna(0).clip(2, 4).astype(int) - 2}
    return people[["stratum", "psu", "wt", "female"]].assign(**roles)


if __name__ == "__main__":
    surveys = {"simulated": simulated_survey(), "nhanes": nhanes_survey(sys.argv[2])}
    for name, survey in surveys.items():
        for method in METHODS:
            table, _ = with_replicates(survey, method)
            table.to_csv(Path(sys.argv[1]) / f"{name}_{method}.csv", index=False)
