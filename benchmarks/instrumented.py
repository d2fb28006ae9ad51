"""InstrumentedDuration: bias and coverage on simulated data, Bijwaard's Table 2, and speed.

    python -m benchmarks.instrumented [--samples 1000] [bias generalised table2 speed growth]

Sample i of every cell has seed i. `table2` and `speed` read illinois.csv.gz from the folder named
in HEAPBAYES_REFERENCE_DATA.
"""

import argparse
import warnings
from dataclasses import fields, replace
from functools import partial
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
from heapbayes.families.instrumented.paths import Paths, Rates
from heapbayes.families.instrumented.solver import solve, standardised
from heapbayes.families.instrumented.starts import starting_points

ROLES = {"treatment": "agreed", "instrument": "offered", "censor": 26}
EFFECT = 0.4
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
        statistic = model._checked.statistic
        paths = WithoutExtraCensoring(*(getattr(statistic.paths, f.name) for f in fields(Paths)))
        row["naive"] = solve(replace(statistic, paths=paths), [fit._z])[0].z[2] - EFFECT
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


def illinois(data: pd.DataFrame, group: str, **options: Any) -> Any:
    data = data[data.group.isin(["control", group])].assign(offered=lambda d: d.group == group)
    formula = "weeks ~ log(age) + log(earnings + 1) + black + male + log(benefit)"
    return hb.InstrumentedDuration(formula, data, grouped=True, **ROLES, **options)


def table2(data: pd.DataFrame) -> Rows:
    def cell(estimate: float | None = None, error: float | None = None) -> str:
        return "" if estimate is None else f"{estimate:.3f}" + (f" ({error:.3f})" if error else "")

    for (group, kind), printed in TABLE_2.items():
        knots = [2, 4, 6, 10, 25] if kind == "GAFT" else []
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


def powell(model: Any, precision: float) -> tuple[float, int, np.ndarray]:
    """From our first start, on our standardised equations, restarted until as near to zero."""
    statistic = model._checked.statistic
    z = starting_points(statistic)[0]
    equations = standardised(statistic, statistic.variance(z))
    final, calls = standardised(statistic, model._checked.roots[0].variance), 0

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
            once = timed(partial(fit.model._checked.statistic, fit._z), 9)[0]
        yield [f"{n:,}", seconds(once), seconds(spent), f"{1e9 * spent / (n * np.log2(n)):.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", default=["bias", "generalised", "table2", "speed", "growth"]
    )
    parser.add_argument("--samples", type=int, default=1000)
    given = parser.parse_args()
    warnings.filterwarnings("ignore", "The baseline is barely identified")
    print(machine())
    if "bias" in given.parts:
        designs = ("constant", "changing", "whole weeks")
        bias(given.samples, [(1000, "constant"), *((4000, design) for design in designs)])
    if "generalised" in given.parts:
        bias(given.samples // 5, [(4000, "generalised")])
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
