"""How long posteriors take, and what follows them on a census.

    python -m benchmarks.posteriors [models workflow tenfold agreement]

Run it on an idle machine. A time is of the whole call, once Numba's cache is filled.
"""

import argparse
import warnings
from functools import partial
from typing import Any
from unittest import mock

import arviz as az
import numpy as np
import pandas as pd

import heapbayes as hb
from benchmarks import designs, districts
from benchmarks.common import Rows, machine, markdown, seconds, timed
from benchmarks.memory import measure
from heapbayes.families.shared.problem import WindowedProblem
from heapbayes.likelihood import surrogate

CENSUS = 156_679
PRIORS = {
    "default": {},
    "rounding is rare": dict.fromkeys("pq", hb.Prior("Beta", alpha=1, beta=3)),
    "rounding is common": dict.fromkeys("pq", hb.Prior("Beta", alpha=3, beta=1)),
    "small slopes": {"beta": hb.Prior("Normal", sigma=0.5)},
    "little frailty": {"frailty_var": hb.Prior("Exponential", lam=4)},
}


def smokers(*names: str) -> Any:
    data = hb.datasets.rdataset("causaldata", "nhefs")
    shape = {"heaping": hb.Grids([5, 10, 20]), "baseline": hb.Smooth(6)}
    return hb.HeapedOrdinal(f"smokeintensity ~ {' + '.join(names)}", data, **shape)


def models() -> Rows:
    grouped = districts.simulated("normal", np.random.default_rng(0))[0]
    more = "race", "education", "wt71", "smokeyrs", "exercise"
    cases = {
        "the neonatal table": hb.read_model("neonatal"),
        "the same, by arm": hb.read_model("policy"),
        "`nhefs`: 1,629 smokers, `Grids`, `Smooth(6)`, two covariates": smokers("sex", "age"),
        "the same, with seven": smokers("sex", "age", *more),
        "the census design": designs.census_model(designs.census(CENSUS)),
        "spells, N = 756": hb.read_model("spells"),
        "a bracketed panel (`brackets`)": hb.read_model("brackets"),
        f"60 varying intercepts, N = {len(grouped):,}": hb.HeapedHazard(
            "y ~ x + (1 | district)", grouped, heaping=hb.Heaps([5]), flat=[(1, 8)], frailty=None
        ),
    }
    for name in ("ordinal", "brackets"):
        hb.read_model(name).sample(seed=0, progress=False)
    for name, model in cases.items():
        runs = [timed(partial(model.sample, seed=seed, progress=False), 1) for seed in range(3)]
        spent = np.array([one for one, _ in runs])
        found = pd.DataFrame([post.diagnostics() for _, post in runs])
        repeat = timed(partial(model.sample, seed=0, progress=False), 1)[0]
        ess, diverged = found.min_ess_bulk.median(), found.divergences.sum()
        rate = np.median(found.min_ess_bulk / spent)
        figures = f"{ess:,.0f}", f"{rate:,.0f}", f"{diverged:.0f}", f"{spent[0] / repeat:.2f}"
        yield [name, seconds(np.median(spent)), *figures]


def workflow() -> Rows:
    data = designs.census(CENSUS)
    model, small = designs.census_model(data), hb.read_model("ordinal")
    small.sample(seed=0, progress=False).loo(progress=False)

    def after(first: Any, call: Any, repeats: int) -> float:
        """Results remember what they have computed, so each turn has a new one."""
        return float(np.median([timed(partial(call, first()), 1)[0] for _ in range(repeats)]))

    fit, whole = timed(model.fit, 5)[0], timed(lambda: designs.census_model(data).fit(), 5)[0]
    yield ["`fit()`", seconds(fit), ""]
    yield ["building the model, and `fit()`", seconds(whole), f"{whole / fit:.1f} fits"]
    for name, call in {"`print(fit)`": str, "`predict()`": lambda one: one.predict()}.items():
        spent = after(model.fit, call, 5)
        yield [name, seconds(spent), f"{spent / fit:.1f} fits"]
    sample, post = timed(partial(model.sample, seed=0, progress=False), 3)
    yield ["`sample()`", seconds(sample), ""]
    calls = {
        "`sensitivity()`": partial(post.sensitivity, progress=False),
        "`prior_sweep` over five priors": partial(
            hb.prior_sweep, model, PRIORS, seed=0, progress=False
        ),
        "`loo()`": partial(post.loo, progress=False),
    }
    for name, call in calls.items():
        spent = timed(call, 1)[0]
        yield [name, seconds(spent), f"{spent / sample:.1f} samples"]


def tenfold() -> Rows:
    for n in (CENSUS, 10 * CENSUS):
        setup = f"model = designs.census_model(designs.census({n}))\n"
        setup += "hb.read_model('ordinal').sample(seed=0)"
        spent, gigabytes = measure(setup, "model.sample(seed=0)")
        yield [f"{n:,}", seconds(spent), f"{gigabytes:.2f}"]


def agreement() -> Rows:
    """The gaps between the two routes, in Monte Carlo errors, over all means and deviations."""
    data = hb.datasets.rdataset("causaldata", "nhefs")
    data["rare"] = (np.arange(len(data)) % 300 == 0).astype(int)
    data["far"] = data.age.where(np.arange(len(data)) > 0, 500)
    data["strong"] = data.smokeintensity + np.random.default_rng(0).normal(0, 5, len(data))
    shape = {"heaping": hb.Grids([5, 10, 20]), "baseline": hb.Smooth(6), "censor": 63}
    cases = {
        name: hb.HeapedOrdinal(f"smokeintensity ~ sex + {term}", data.iloc[:n], **shape)
        for name, term, n in [
            ("a strong covariate: the report plus noise", "strong", None),
            ("an age of 500", "far", None),
            ("a level with six people", "age + rare", None),
            ("N = 100", "age", 100),
        ]
    }
    for name, model in cases.items():
        with mock.patch.multiple(surrogate, _SAVING=0, _LEAST_COST=0):
            fast = model.sample(seed=0, progress=False)
        with mock.patch.object(WindowedProblem, "may_have_surrogate", False):
            exact = model.sample(seed=1, progress=False)
        a, b = (az.summary(one.idata, round_to="none").loc[model.labels] for one in (fast, exact))
        gaps = np.concatenate(
            [(a[n] - b[n]) / np.hypot(a[f"mcse_{n}"], b[f"mcse_{n}"]) for n in ("mean", "sd")]
        )
        efficiency = fast.diagnostics().get("importance_efficiency", np.nan)
        spread = f"{np.sqrt(np.mean(gaps**2)):.2f}", f"{abs(gaps).max():.1f} of {len(gaps)}"
        yield [name, f"{efficiency:.2%}", *spread]


TABLES = {
    models: ["model", "`sample()`", "bulk ESS", "a second", "divergences", "new shape / repeat"],
    workflow: ["call", "time", "as"],
    tenfold: ["records", "`sample()`", "peak GB"],
    agreement: ["data", "importance efficiency", "root mean square gap", "largest gap"],
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[one.__name__ for one in TABLES])
    parts = parser.parse_args().parts
    warnings.simplefilter("ignore", hb.MisfitWarning)
    print(machine())
    for table, header in TABLES.items():
        if table.__name__ in parts:
            markdown(header, table())


if __name__ == "__main__":
    main()
