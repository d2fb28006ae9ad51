"""InstrumentedDuration: bias and coverage on simulated data, Bijwaard's Table 2, and speed.

    python -m benchmarks.instrumented [--samples 1000] [PART ...]

The parts are bias, generalised, calibration, periods, table2, baseline, speed and growth. Sample i
of every cell has seed i. `table2`, `baseline` and `speed` read illinois.csv.gz from the folder
named in HEAPBAYES_REFERENCE_DATA.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import fields, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import heapbayes as hb
from benchmarks.common import (
    Row,
    Rows,
    machine,
    markdown,
    mean_and_error,
    rate,
    reference_file,
    seconds,
    study,
    timed,
)
from heapbayes.core.replicates import one_blas_thread
from heapbayes.families.instrumented.curves import Curves
from heapbayes.families.instrumented.paths import Paths, Rates
from heapbayes.families.instrumented.solver import solve, standardised
from heapbayes.families.instrumented.starts import starting_points
from heapbayes.families.model import problem_of
from heapbayes.results.base import inference_of

ROLES = {"treatment": "agreed", "instrument": "offered", "censor": 26}
EFFECT = 0.4
ILLINOIS_KNOTS = [2, 4, 6, 10, 25]
# First stage, then one step: (estimate, error) for the constant, the early and the late effect.
# The one-step errors and late effects of the employer group are not legible in our copy.
TABLE_2: dict[tuple[str, str], Any] = {
    ("claimant", "AFT"): [
        [(0.1446, 0.0493), (0.2955, 0.0523), (-0.0720, 0.0608)],
        [(0.1596, 0.0460), (0.3865, 0.0486), (-0.0437, 0.0572)],
    ],
    ("claimant", "GAFT"): [
        [(0.1024, 0.0523), (0.1433, 0.0907), (0.0063, 0.0886)],
        [(0.0932, 0.0380), (0.1439, 0.0578), (-0.0411, 0.0850)],
    ],
    ("employer", "AFT"): [
        [(0.1011, 0.0646), (0.2304, 0.0710), (-0.0783, 0.0836)],
        [(0.1332, 0.0612), (0.6334,), ()],
    ],
    ("employer", "GAFT"): [
        [(0.0721, 0.0470), (0.1103, 0.0736), (-0.0048, 0.1253)],
        [(0.0696, 0.0425), (0.1279,), ()],
    ],
}


class WithoutExtraCensoring(Paths):
    """Each person is censored on their own clock, as one is tempted to do."""

    def censoring(self, z: np.ndarray, rates: Rates) -> np.ndarray:
        own = rates.untreated * np.where(self.treated, rates.factor, 1)
        return (own * self.watched).sum(axis=0)


def simulated(data: pd.DataFrame, **options: Any) -> Any:
    return hb.InstrumentedDuration("weeks ~ log(age) + male", data, **(ROLES | options))


def sample(n: int, design: str, seed: int) -> Row:
    data = hb.datasets.bonus(n, late_effect=0.0 if design == "changing" else None, seed=seed)
    options: dict[str, Any] = {"effect_knots": [11]} if design == "changing" else {}
    if design == "generalised":
        options = {"baseline_knots": [4, 11]}
    if design == "whole weeks":
        data, options = data.assign(weeks=data.weeks // 1), {"grouped": True}
    model, row = simulated(data, **options), {}
    for name, fit in (("first", model.fit()), ("one step", model.fit(efficient=True))):
        low, high = fit.conf_int().iloc[2]
        row |= {name: fit.params.iloc[2] - EFFECT, f"{name} covers": low <= EFFECT <= high}
    if design == "constant":
        statistic = problem_of(model).records.statistic
        paths = WithoutExtraCensoring(*(getattr(statistic.paths, f.name) for f in fields(Paths)))
        row["naive"] = (
            solve(replace(statistic, paths=paths), [inference_of(fit).estimate.theta])[0].theta[2]
            - EFFECT
        )
        table = fit.compare_estimators()
        row["as treated"] = table.estimate["effect", "as_treated"] - EFFECT
    return row


def bias(samples: int, cells: list[tuple[int, str]]) -> None:
    def row(n: int, design: str) -> list[object]:
        found = study(partial(sample, n, design), samples)
        cells = [
            cell
            for name in ("first", "one step")
            for cell in (
                mean_and_error(found[name]),
                f"{found[name].std():.4f}",
                rate(found[f"{name} covers"]),
            )
        ]
        others = (
            mean_and_error(found[name]) if name in found else "" for name in ("as treated", "naive")
        )
        return [f"{n:,}", design, *cells, *others, found.warned.sum()]

    header = ["N", "design", *["bias", "SD", "coverage"] * 2, "as treated", "no extra censoring"]
    markdown([*header, "not converged"], (row(*cell) for cell in cells))


def spells(
    n: int, seed: Any, *, effect: float = EFFECT, clusters: int = 0, law: str = "frailty"
) -> pd.DataFrame:
    """Uncensored times `t`. The frail leave sooner, and more often take up the offer.

    With clusters, `x` and a part of the frailty belong to the cluster.
    """
    rng = np.random.default_rng(seed)
    cluster = np.arange(n) % (clusters or n)
    x, shared = rng.normal(size=(2, clusters or n))[:, cluster]
    frailty, offered = rng.gamma(4, 0.25, n), rng.random(n) < 0.5
    agreed = offered & (rng.logistic(size=n) < 2 * frailty - 1)
    if law == "two humps":
        u = rng.gamma(3, 1 / 3, n) * np.where(rng.random(n) < 0.3, 0.15, 1.3)
    else:
        u = rng.lognormal(0, 0.6, n) if law == "lognormal" else rng.exponential(size=n)
    t = 6 * u / frailty / np.exp(0.4 * x + effect * agreed + 0.3 * shared * bool(clusters))
    return pd.DataFrame({"t": t, "x": x, "agreed": agreed, "offered": offered, "cluster": cluster})


@cache
def true_survival(clustered: bool) -> float:
    """P(T ≥ 3) in the population if nobody were treated."""
    return float(np.mean(spells(2_000_000, 0, effect=0, clusters=2_000_000 * clustered).t >= 3))


def designed(design: str, seed: int) -> Any:
    """The model of one simulated data set."""
    rng, options = np.random.default_rng(seed), dict[str, Any](ROLES, censor=12)
    if design == "weighted and clustered":
        data = spells(3000, rng, clusters=50)
        # Short spells of the offered are oversampled, so that the weights matter.
        data["weight"] = np.where(data.offered & (data.t < 4), 1.0, 2.5)
        data = data[rng.random(len(data)) < 1 / data.weight]
        options |= {"weights": "weight", "cluster": "cluster"}
    else:
        data = spells(2000 if "knot" in design else 1500, rng)
    if design == "individually censored":
        data, options["censor"] = data.assign(limit=rng.uniform(3, 20, len(data))), "limit"
    if design == "grouped":
        data, options = data.assign(t=data.t // 1), options | {"grouped": True, "censor": 6}
    if design == "effect knot":
        options["effect_knots"] = [3]
    if design == "baseline knot":  # the clock runs twice as fast at first
        data = data.assign(t=np.maximum(data.t / 2, data.t - 2))
        options["baseline_knots"] = [2]
    return hb.InstrumentedDuration("t ~ x", data, **options)


def outcomes(design: str, seed: int) -> Row:
    model = designed(design, seed)
    fit, row = model.fit(), {}
    truth = {"beta": 0.4, "effect": EFFECT, "log_baseline": np.log(2)}
    for stage, result in (("", fit), (", one step", model.fit(efficient=True))):
        for label, (low, high) in result.conf_int().iterrows():
            row[f"covers {label}{stage}"] = float(low <= truth[label.split("[")[0]] <= high)
    # Without a root there is nothing to test, and the fit has warned.
    row["rejects specification"] = float(fit.converged and fit.test_specification().pvalue < 0.05)
    return row


def curve_outcomes(design: str, seed: int) -> Row:
    curve = designed(design, seed).fit().predict(treated=False).set_index("value").loc[3]
    return {
        "covers survival": float(curve.lower <= true_survival("clustered" in design) <= curve.upper)
    }


_DESIGNS = ("continuous", "grouped", "individually censored", "weighted and clustered")
CELLS: dict[str, Callable[[int], Row]] = {
    **{name: partial(outcomes, name) for name in (*_DESIGNS, "effect knot", "baseline knot")},
    "weighted and clustered, curve": partial(curve_outcomes, "weighted and clustered"),
}


def calibration(samples: int) -> Rows:
    for name, cell in CELLS.items():
        found = study(cell, samples).drop(columns="warned")
        yield from ([name, outcome, rate(found[outcome])] for outcome in found)


def grouping_error(law: str, length: float, periods: int, seed: int) -> Row:
    data = spells(20_000, seed, law=law).assign(t=lambda d: d.t / length, whole=lambda d: d.t // 1)
    exact, grouped = (
        hb.InstrumentedDuration(formula, data, **ROLES | {"censor": periods}, grouped=flag).fit()
        for formula, flag in (("t ~ x", False), ("whole ~ x", True))
    )
    fullest = data.whole[data.whole < periods].value_counts(normalize=True).max()
    return {**(grouped.params - exact.params), "fullest": fullest}


def periods(samples: int) -> Rows:
    for law in ("frailty", "lognormal", "two humps"):
        for length, count in ((1, 6), (3, 6), (6, 4)):
            found = study(partial(grouping_error, law, length, count), samples)
            gaps = (mean_and_error(found[label]) for label in ("effect", "beta[x]"))
            yield [law, str(count), f"{found.fullest.mean():.0%}", *gaps]


def illinois(data: pd.DataFrame, group: str, **options: Any) -> Any:
    data = data[data.group.isin(["control", group])].assign(offered=lambda d: d.group == group)
    formula = "weeks ~ log(age) + log(earnings + 1) + black + male + log(benefit)"
    return hb.InstrumentedDuration(formula, data, grouped=True, **ROLES, **options)


def table2(data: pd.DataFrame) -> Rows:
    def cell(estimate: float | None = None, error: float | None = None) -> str:
        return "" if estimate is None else f"{estimate:.3f}" + (f" ({error:.3f})" if error else "")

    for (group, kind), printed in TABLE_2.items():
        knots = ILLINOIS_KNOTS if kind == "GAFT" else []
        models = [illinois(data, group, baseline_knots=knots, effect_knots=k) for k in ([], [11])]
        first, step = (
            pd.concat(m.fit(efficient).summary().filter(like="effect", axis=0) for m in models)
            for efficient in (False, True)
        )
        for i, label in enumerate(first.index):
            ours = [cell(*table.iloc[i, :2]) for table in (first, step)]
            yield [
                group,
                kind,
                f"`{label}`",
                ours[0],
                cell(*printed[0][i]),
                ours[1],
                cell(*printed[1][i]),
            ]
        for model in models if kind == "AFT" else ():
            for (label, name), found in model.fit().compare_estimators().iterrows():
                if name != "instrumented":
                    yield [group, name, f"`{label}`", cell(*found[:2]), "", "", ""]


def like_illinois(data: pd.DataFrame, fit: Any, seed: int) -> Row:
    """The claimant experiment's people, with weeks simulated from its generalised fit."""
    records, rng = problem_of(fit.model).records, np.random.default_rng(seed)
    paths, law = (
        records.statistic.paths,
        Curves(inference_of(fit)).kaplan_meier(
            inference_of(fit).estimate.theta, records.sample_design.row_weights
        ),
    )
    u = np.nan_to_num(law.quantile(rng.random(fit.nobs)), nan=np.inf)
    rates = paths.rates(inference_of(fit).estimate.theta)
    speed = rates.untreated * np.where(paths.treated, rates.factor, 1)
    reached = np.cumsum(speed * paths.watched, axis=0) - speed * paths.watched
    weeks = np.clip((u - reached) / speed, 0, paths.watched).sum(axis=0) // 1
    people = data.loc[records.frame.index].assign(weeks=weeks)
    found = illinois(people, "claimant", baseline_knots=ILLINOIS_KNOTS).fit()
    return {**(found.params - fit.params), **found.std_errors.add_prefix("error ")}


def baseline(data: pd.DataFrame, samples: int) -> Rows:
    fit = illinois(data, "claimant", baseline_knots=ILLINOIS_KNOTS).fit()
    found = study(partial(like_illinois, data, fit), samples)
    for label in fit.params.index:
        gap, error = found[label], found[f"error {label}"]
        spreads = (f"{one:.3f}" for one in (gap.std(), error.median()))
        yield [f"`{label}`", mean_and_error(gap), *spreads, rate(gap.abs() < 1.96 * error)]


def powell(model: Any, precision: float) -> tuple[float, int, np.ndarray]:
    """From our first start, on our standardised equations, restarted until as near to zero."""
    statistic = problem_of(model).records.statistic
    z = starting_points(statistic)[0]
    equations = standardised(statistic, statistic.variance(z))
    final, calls = standardised(statistic, problem_of(model).records.roots[0].variance), 0

    def stop(intermediate_result: Any) -> None:
        if np.linalg.norm(final(intermediate_result.x)) <= precision:
            raise StopIteration

    for _ in range(10):
        found = minimize(lambda z: np.sum(equations(z) ** 2), z, method="Powell", callback=stop)
        z, calls = found.x, calls + found.nfev
        if (distance := float(np.linalg.norm(final(z)))) <= precision:
            break
    return distance, calls, z


def speed(data: pd.DataFrame) -> Rows:
    for group in ("claimant", "employer"):
        rounds = []
        for model in (illinois(data, group) for _ in range(9)):  # in turns, to share any drift
            own, fit = timed(model.fit, 1)
            with one_blas_thread():
                peer, (distance, calls, z) = timed(partial(powell, model, 1.1 * fit.distance), 1)
            rounds.append((own, peer))
        own, peer = np.median(rounds, axis=0)
        effects = f"{fit.params['effect']:.3f}, {z[-1]:.3f}"
        theirs = f"{seconds(peer)} ({calls:,} calls)"
        yield [
            group,
            seconds(own),
            f"{fit.distance:.3f}",
            theirs,
            f"{distance:.3f}",
            f"{peer / own:.0f}×",
            effects,
        ]


def growth() -> Rows:
    for n in (10_000, 100_000, 1_000_000):
        data = hb.datasets.bonus(n, seed=0)
        spent, fit = timed(lambda data=data: simulated(data).fit(), 3)
        with one_blas_thread():
            once = timed(
                partial(problem_of(fit.model).records.statistic, inference_of(fit).estimate.theta),
                9,
            )[0]
        yield [f"{n:,}", seconds(once), seconds(spent), f"{1e9 * spent / (n * np.log2(n)):.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = "bias generalised calibration periods table2 baseline speed growth"
    parser.add_argument("parts", nargs="*", default=parts.split())
    parser.add_argument("--samples", type=int, default=1000)
    given = parser.parse_args()
    warnings.filterwarnings("ignore", "The baseline is barely identified")
    print(machine())
    if "bias" in given.parts:
        designs = ("constant", "changing", "whole weeks")
        bias(given.samples, [(1000, "constant"), *((4000, design) for design in designs)])
    if "generalised" in given.parts:
        bias(given.samples // 5, [(4000, "generalised")])
    if "calibration" in given.parts:
        markdown(["design", "outcome", "%"], calibration(given.samples))
    if "periods" in given.parts:
        header = ["law of U", "periods", "exits in the fullest", "effect", "`beta[x]`"]
        markdown(header, periods(given.samples // 100))
    if "baseline" in given.parts:
        header = ["parameter", "bias", "SD", "median error", "coverage"]
        markdown(
            header, baseline(pd.read_csv(reference_file("illinois.csv.gz")), given.samples // 10)
        )
    if "table2" in given.parts:
        header = ["group", "model", "effect", "first stage", "printed", "one step", "printed"]
        markdown(header, table2(pd.read_csv(reference_file("illinois.csv.gz"))))
    if "speed" in given.parts:
        header = ["group", "`fit()`", "distance", "Powell", "distance", "ratio", "the two effects"]
        markdown(header, speed(pd.read_csv(reference_file("illinois.csv.gz"))))
    if "growth" in given.parts:
        markdown(["N", "the statistic", "building and `fit()`", "ns for each N log₂ N"], growth())


if __name__ == "__main__":
    main()
