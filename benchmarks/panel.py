"""IntervalPanel: the simulations of Abrevaya and Muris (2019), calibration, and speed.

    python -m benchmarks.panel [--samples 1000] [table1 table2 calibration tests score speed]

Sample i of every cell has seed i. `speed` reads birthweight.csv.gz from the folder named in
HEAPBAYES_REFERENCE_DATA; all other data are simulated.
"""

import argparse
import tracemalloc
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import ndtr

import heapbayes as hb
from benchmarks.common import (
    Row,
    Rows,
    agree,
    machine,
    markdown,
    mean_and_error,
    rate,
    reference_file,
    seconds,
    study,
    timed,
)
from heapbayes.families.model import problem_of
from heapbayes.results.base import inference_of

# n, β and σ; then 100 × the bias of β and of σ, their RMSEs, and the efficiency.
TABLE_1 = {
    (250, 1, 5): (0.33, -2.58, 0.63, 0.41, 0.94),
    (250, 1, 10): (-2.99, 1.69, 1.23, 0.98, 0.94),
    (250, 2, 5): (0.11, -2.82, 0.61, 0.42, 0.92),
    (250, 2, 10): (0.34, -1.34, 1.23, 1.04, 0.96),
    (500, 1, 5): (-0.41, -1.06, 0.43, 0.29, 0.94),
    (500, 1, 10): (-0.35, -2.20, 0.85, 0.70, 0.96),
    (500, 2, 5): (1.62, -2.13, 0.44, 0.29, 0.92),
    (500, 2, 10): (3.06, -0.53, 0.89, 0.73, 0.93),
    (750, 1, 5): (0.28, -0.44, 0.37, 0.24, 0.91),
    (750, 1, 10): (-0.65, -2.49, 0.68, 0.59, 0.95),
    (750, 2, 5): (0.45, -1.06, 0.36, 0.24, 0.92),
    (750, 2, 10): (1.59, 1.85, 0.71, 0.58, 0.93),
}
# γ₁; then bias and SD of β with one σ, and of β, γ₀ and γ₁ with scale=.
TABLE_2 = {
    -2: ((0.17, 0.35), (0.02, 0.37), (0.03, 0.16), (0.12, 0.35)),
    0: ((0.00, 0.16), (0.00, 0.16), (0.08, 0.06), (0.00, 0.06)),
    1: ((0.04, 0.27), (0.03, 0.28), (0.07, 0.12), (0.03, 0.15)),
    2: ((0.17, 0.33), (0.02, 0.37), (0.04, 0.16), (0.10, 0.34)),
}
FINE = [54, 60, 65, 70, 76]


def model(data: pd.DataFrame, cuts: Any = (60, 70), formula: str = "band ~ x", **more: Any) -> Any:
    data = data.assign(band=np.searchsorted(cuts, data.latent))
    return hb.IntervalPanel(formula, data, unit="unit", time="period", cuts=cuts, **more)


def covers(fit: Any, truth: Any) -> pd.Series:
    ends = fit.conf_int()
    return (ends.lower <= truth) & (ends.upper >= truth)


def homoskedastic(n: int, beta: float, sigma: float, cuts: Any, seed: int) -> Row:
    data = hb.datasets.brackets(n, beta=beta, sigma=sigma, seed=seed)
    fit = model(data, cuts).fit()
    x, y = (np.diff(data[name].to_numpy())[::2] for name in ("x", "latent"))
    error, spread = fit.params - [beta, sigma], inference_of(fit).estimate.covariance
    unclustered = fit.std_errors.iloc[0] * np.sqrt(spread.model_based / spread.matrix)[0, 0]
    return {
        **error,
        **covers(fit, [beta, sigma]).add_prefix("covers "),
        "H⁻¹ covers": abs(error.iloc[0]) < 1.96 * unclustered,
        "infeasible": x @ y / (x @ x) - beta,
    }


def table1(samples: int) -> None:
    rows, gaps, cells = [], [], {}
    for (n, beta, sigma), printed in TABLE_1.items():
        found = study(partial(homoskedastic, n, beta, sigma, (60, 70)), samples)
        errors = found[["beta[x]", "sigma"]]
        rmse = np.sqrt((errors**2).mean())
        efficiency = np.sqrt((found.infeasible**2).mean()) / rmse.iloc[0]
        ours = np.r_[100 * errors.mean(), rmse, efficiency]
        ratio = found.infeasible**2 / (found.infeasible**2).mean() - (errors / rmse).iloc[:, 0] ** 2
        spread = np.r_[
            100 * errors.std(), (errors**2).std() / (2 * rmse), efficiency * ratio.std() / 2
        ]
        # The paper's 1,000 samples and its rounding add to our own Monte Carlo error.
        gaps += [*(ours - printed) / np.sqrt(spread**2 * (1 / samples + 1 / 1000) + 0.01**2 / 12)]
        rows.append([n, beta, sigma, *map("{:.2f} ({:.2f})".format, ours, printed)])
        cells[f"n = {n}, β = {beta}, σ = {sigma}"] = found
    markdown(
        ["n", "β", "σ", "100 × bias, β", "100 × bias, σ", "RMSE, β", "RMSE, σ", "efficiency"], rows
    )
    print(f"\nGaps in Monte Carlo errors: SD {np.std(gaps):.2f}, largest {np.abs(gaps).max():.2f}")
    cells["n = 750, six intervals"] = study(partial(homoskedastic, 750, 1, 5, FINE), samples)
    shown = ["covers beta[x]", "covers sigma", "H⁻¹ covers"]
    markdown(
        ["design", *shown], ([name, *(rate(c[k]) for k in shown)] for name, c in cells.items())
    )


def heteroskedastic(slope: float, seed: int) -> Row:
    data = hb.datasets.brackets(1000, sigma=2, scale_slope=slope, seed=seed)
    fit, truth = model(data, scale="~ x_sum").fit(), [1, np.log(2), slope]
    plain = model(data).fit().params.iloc[0] - 1
    return {"plain": plain, **(fit.params - truth), "covers": covers(fit, truth).iloc[0]}


def table2(samples: int) -> None:
    def row(slope: int) -> list[object]:
        found = study(partial(heteroskedastic, slope), samples)
        cells = (
            f"{found[name].mean():.2f}, {found[name].std():.2f} ({bias:.2f}, {sd:.2f})"
            for name, (bias, sd) in zip(found.columns[:4], TABLE_2[slope], strict=True)
        )
        return [slope, *cells, rate(found.covers), found.warned.sum()]

    markdown(["γ₁", "β, one σ", "β", "γ₀", "γ₁", "coverage of β", "warned"], map(row, TABLE_2))


def specification(n: int, slope: float, seed: int) -> Row:
    built = model(hb.datasets.brackets(n, beta=2, scale_slope=slope, seed=seed), FINE)
    fit, gmm = built.fit(), built.fit("gmm")
    return {
        "J": gmm.test_overidentification().pvalue < 0.05,
        "coarsening": fit.test_coarsening().pvalue < 0.05,
        "covers": covers(gmm, [2, 5]).iloc[0],
        "gmm": gmm.params.iloc[0],
        "logit": fit.params.iloc[0],
    }


def tests(samples: int) -> None:
    def row(n: int, slope: float) -> list[object]:
        found = study(partial(specification, n, slope), samples)
        ratio = f"{found.gmm.std() / found.logit.std():.2f}"
        return [n, slope, rate(found.J), rate(found.coarsening), rate(found.covers), ratio]

    header = [
        "n",
        "ignored γ₁",
        "J rejects",
        "coarsening rejects",
        "GMM covers",
        "SD, GMM over logit",
    ]
    markdown(header, (row(*cell) for cell in [(500, 0), (2000, 0), (2000, 0.3)]))


def skewed(n: int, slopes: int, seed: int) -> pd.DataFrame:
    """Errors are exponential, correlated over time, and wider for units with a high x."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(slopes, n, 2))
    normal = np.sqrt(0.6) * rng.normal(size=(n, 1)) + np.sqrt(0.4) * rng.normal(size=(n, 2))
    level = x[0].mean(axis=1, keepdims=True)
    errors = -6 * np.exp(0.5 * level) * np.log(ndtr(normal))
    latent = 59 + level + rng.logistic(size=(n, 1)) + 4 * x[0] - 2 * x[1:].sum(axis=0) + errors
    columns = {"x": x[0].ravel(), "w": x[-1].ravel(), "latent": latent.ravel()}
    return pd.DataFrame(columns).assign(unit=np.arange(n).repeat(2), period=np.tile([1, 2], n))


def scored(n: int, slopes: int, seed: int) -> Row:
    built = model(skewed(n, slopes, seed), FINE, ["band ~ x", "band ~ x + w"][slopes - 1])
    fit, logit = built.fit("max_score"), built.fit()
    return {
        "error": fit.params.iloc[0] - 4,
        "covers": covers(fit.bootstrap(99, seed=seed, progress=False), [4, -2][:slopes]).iloc[0],
        "logit error": logit.params.iloc[0] - 4,
        "logit covers": covers(logit, 4).iloc[0],
    }


def score(samples: int) -> None:
    sizes, rows, spreads = [500, 2000, 8000, 32_000], [], []
    for n, slopes, count in [*((n, 1, samples) for n in sizes), (2000, 2, samples // 16)]:
        found = study(partial(scored, n, slopes), count)
        spreads.append(np.sqrt((found.error**2).mean()))
        own = mean_and_error(found.error), f"{spreads[-1]:.3f}", rate(found.covers)
        rows.append(
            [
                f"{n:,}",
                slopes,
                *own,
                mean_and_error(found["logit error"]),
                rate(found["logit covers"]),
            ]
        )
    markdown(
        ["n", "covariates", "bias", "RMSE", "coverage", "logit's bias", "logit's coverage"], rows
    )
    power = np.polyfit(np.log(sizes), np.log(spreads[:4]), 1)[0]
    error = 1 / np.sqrt(2 * samples * 4 * np.var(np.log(sizes)))
    print(f"\nThe RMSE falls as n to the power {power:.3f} ± {error:.3f}.")


type Design = Callable[[int], tuple[Any, dict[str, float]]]
"""From a seed to a model of simulated data, and the truth by label."""


def one_scale(n: int, beta: float, cuts: Any, seed: int) -> tuple[Any, Row]:
    return model(hb.datasets.brackets(n, beta=beta, seed=seed), cuts), {"beta[x]": beta, "sigma": 5}


def varying_scale(n: int, slope: float, cuts: Any, seed: int) -> tuple[Any, Row]:
    data = hb.datasets.brackets(n, sigma=2, scale_slope=slope, seed=seed)
    truth = {"beta[x]": 1, "scale[Intercept]": np.log(2), "scale[x_sum]": slope}
    return model(data, cuts, scale="~ x_sum"), truth


def unbalanced(n: int, seed: int) -> tuple[Any, Row]:
    """Four periods with a fifth of the rows missing, so that a unit is a cluster of pairs."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 4))
    effect = rng.logistic(65 + x.mean(axis=1, keepdims=True))
    columns = {"x": x.ravel(), "latent": rng.logistic(effect + 2 * x, 5).ravel()}
    data = pd.DataFrame(columns).assign(unit=np.arange(n).repeat(4), period=np.tile(range(4), n))
    data = data[rng.random(4 * n) < 0.8]
    return model(data[data.duplicated("unit", keep=False)], [58, 65, 72]), {
        "beta[x]": 2,
        "sigma": 5,
    }


def not_logistic(n: int, seed: int) -> tuple[Any, Row]:
    return model(skewed(n, 1, seed), FINE), {"beta[x]": 4}


METHODS: dict[str, Callable[[Any, int], Any]] = {
    "logit": lambda built, seed: built.fit(),
    "gmm": lambda built, seed: built.fit("gmm"),
    "max_score": lambda built, seed: built.fit("max_score"),
    "jackknife": lambda built, seed: built.fit().jackknife(progress=False),
    # 39 replicates are the fewest whose extremes make an exact 95% interval.
    "bootstrap": lambda built, seed: built.fit().bootstrap(39, seed=seed, progress=False),
    "gmm bootstrap": lambda built, seed: built.fit("gmm").bootstrap(19, seed=seed, progress=False),
    "posterior": lambda built, seed: built.sample(500, 2, seed, False, tune=200, cores=1),
}


def outcomes(design: Design, method: str, seed: int) -> Row:
    built, truth = design(seed)
    result = METHODS[method](built, seed)
    row = dict(covers(result, pd.Series(truth)).add_prefix("covers "))
    if method == "gmm":
        row["rejects J"] = result.test_overidentification().pvalue < 0.05
    if method == "logit" and len(problem_of(built).cuts) > 2:
        row["rejects coarsening"] = result.test_coarsening().pvalue < 0.05
    return {name: float(value) for name, value in row.items()}


DESIGNS: dict[str, tuple[Design, list[str]]] = {
    "three intervals, n = 250": (partial(one_scale, 250, 1, (60, 70)), ["logit", "posterior"]),
    "six intervals, n = 500": (
        partial(one_scale, 500, 2, FINE),
        ["logit", "gmm", "jackknife", "bootstrap", "gmm bootstrap"],
    ),
    "six intervals, n = 2,000": (partial(one_scale, 2000, 2, FINE), ["gmm"]),
    "four periods, unbalanced, n = 500": (partial(unbalanced, 500), ["logit", "gmm"]),
    "γ₁ = 0.4, n = 1,000": (partial(varying_scale, 1000, 0.4, (60, 70)), ["posterior"]),
    "γ₁ = 1, n = 300": (partial(varying_scale, 300, 1, (60, 70)), ["logit"]),
    "γ₁ = 0.4, six intervals, n = 1,000": (partial(varying_scale, 1000, 0.4, FINE), ["gmm"]),
    "γ₁ = 1, six intervals, n = 1,000": (partial(varying_scale, 1000, 1, FINE), ["gmm"]),
    "γ₁ = 2, six intervals, n = 1,000": (partial(varying_scale, 1000, 2, FINE), ["logit"]),
    "γ₁ = 2, n = 1,000": (
        partial(varying_scale, 1000, 2, (60, 70)),
        ["logit", "jackknife", "bootstrap", "posterior"],
    ),
    "skewed errors, n = 500": (partial(not_logistic, 500), ["max_score"]),
}
CELLS: dict[str, Callable[[int], dict[str, float]]] = {
    f"{method}: {name}": partial(outcomes, design, method)
    for name, (design, methods) in DESIGNS.items()
    for method in methods
}


def calibration(samples: int) -> None:
    def row(name: str) -> list[str]:
        found = study(CELLS[name], samples).drop(columns="warned")
        return [name, "; ".join(f"{key} {rate(found[key])}" for key in found)]

    markdown(["cell", "percent"], map(row, CELLS))


def stacked_logit(data: pd.DataFrame, names: list[str], cuts: list[int]) -> np.ndarray:
    """The slope of smoking and its error, from statsmodels on one row for each switch."""
    x, band = data[names].to_numpy(float), data.band.to_numpy()
    change, parts = x[1::2] - x[::2], []
    for (j, low), (k, high) in product(enumerate(cuts), repeat=2):
        unit = np.flatnonzero((band[::2] > j) != (band[1::2] > k))
        gap = np.full(len(unit), low - high)
        parts.append(np.column_stack([change[unit], gap, band[1::2][unit] > k, unit]))
    rows = np.concatenate(parts)
    groups = {"groups": rows[:, -1].astype(int)}
    fit = sm.Logit(rows[:, -2], rows[:, :-2]).fit(disp=0, cov_type="cluster", cov_kwds=groups)
    both = [names.index("smoke"), -1]
    slope, inverse = fit.params[both]
    gradient = np.array([1, -slope / inverse]) / inverse
    variance = gradient @ fit.cov_params()[np.ix_(both, both)] @ gradient
    return np.array([slope / inverse, np.sqrt(variance)])


def speed() -> Rows:
    data = pd.read_csv(reference_file("birthweight.csv.gz")).eval("age2 = age ** 2")
    names = ["birth", "year", "age", "age2", "smoke", "male", "novisit", "pretri2", "pretri3"]

    def ours(cuts: Any) -> np.ndarray:
        formula = f"band ~ {' + '.join(names)}"
        fit = hb.IntervalPanel(formula, data, unit="mother", time="birth", cuts=cuts).fit()
        return np.array([fit.params["beta[smoke]"], fit.std_errors["beta[smoke]"]])

    def megabytes(work: Any) -> str:
        tracemalloc.start()
        work()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return f"{peak / 1e6:,.0f}"

    for count in (5, 11):
        cuts = np.linspace(2500, 4500, count).tolist()
        data["band"] = np.searchsorted(cuts, data.grams)
        sides = partial(ours, cuts), partial(stacked_logit, data, names, cuts)
        (own, mine), (peer, theirs) = (timed(side, 7 if count == 5 else 1) for side in sides)
        agree(mine, theirs, 1e-3)
        yield [
            str(count + 1),
            seconds(own),
            seconds(peer),
            f"{peer / own:.0f}×",
            *map(megabytes, sides),
        ]


def main() -> None:
    studies = {one.__name__: one for one in (table1, table2, calibration, tests, score)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*studies, "speed"])
    parser.add_argument("--samples", type=int, default=1000)
    given = parser.parse_args()
    print(machine())
    for name in given.parts:
        if name == "speed":
            markdown(
                ["intervals", "heapbayes", "statsmodels", "ratio", "our MB", "its MB"], speed()
            )
        else:
            studies[name](given.samples)


if __name__ == "__main__":
    main()
