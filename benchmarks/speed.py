"""heapbayes beside its peers, in one run, with a check that the answers agree.

    python -m benchmarks.speed [fits replicate gradient sample tenfold growth start workers demo]

Run it on an idle machine. The data are simulated (see designs.py).
"""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

import heapbayes as hb
from benchmarks import designs, peers
from benchmarks.common import Rows, agree, machine, markdown, seconds, timed
from benchmarks.memory import measure
from heapbayes.bayes.sampling.log_posterior import Density
from heapbayes.families.model import problem_of
from heapbayes.results.base import inference_of

CENSUS = 156_679


def row(work: str, peer: str, ours: float, theirs: float, check: str) -> list[str]:
    return [work, seconds(ours), peer, seconds(theirs), f"{theirs / ours:.3g}×", check]


def fits() -> Rows:
    def ours(kind: Any, data: Any, **options: Any) -> tuple[float, np.ndarray]:
        fit = kind(designs.FORMULA, data, **options).fit()
        return fit.loglike, fit.std_errors.to_numpy()[:10]

    data = designs.unheaped(20_000, "probit")
    own, (loglike, errors) = timed(lambda: ours(hb.HeapedOrdinal, data), 21)
    peer, found = timed(lambda: peers.ordered_model(data), 3)
    agree(errors / found[1], 1, 1e-3)
    work = "ordered probit, N = 20,000"
    yield row(work, "statsmodels `OrderedModel`", own, peer, agree(loglike, found[0], 1e-3))
    if in_r := peers.clm(data):
        yield row(work, "R `ordinal::clm`", own, in_r[0], agree(loglike, in_r[1], 1e-5))

    data = designs.unheaped(20_000, "hazard")
    own, (loglike, errors) = timed(lambda: ours(hb.HeapedHazard, data, frailty=None), 21)
    peer, found = timed(lambda: peers.person_period_glm(data), 3)
    agree(errors / found[1], 1, 1e-2)  # the GLM uses the expected information
    yield row(
        "hazard, N = 20,000", "statsmodels cloglog GLM", own, peer, agree(loglike, found[0], 1e-5)
    )


def replicate() -> Rows:
    """Ours is a whole fit, from three starts. The peer starts from the full-sample estimate."""
    own, peer, gaps = [], [], []
    for seed in range(10):
        data = hb.datasets.acgy(250, seed=seed)
        fit = hb.HeapedHazard("duration ~ age + school", data, **hb.stata_options()).fit()
        own.append(timed(lambda fit=fit: fit.bootstrap(200, seed=0, progress=False), 1)[0] / 200)
        x = data[["age", "school"]].to_numpy(float)
        x, start = (
            (x - x.mean(axis=0)) / x.std(axis=0),
            np.nan_to_num(inference_of(fit).estimate.theta, nan=1, posinf=30),
        )
        for rows in np.random.default_rng(seed + 100).integers(250, size=(3, 250)):
            y = data.duration.to_numpy()[rows]
            spent, loglike = timed(lambda y=y, x=x[rows], start=start: peers.lbfgsb(y, x, start), 1)
            again = hb.HeapedHazard(
                "duration ~ age + school", data.iloc[rows], **hb.stata_options()
            )
            peer.append(spent)
            gaps.append(again.fit().loglike - loglike)
    agree(np.minimum(gaps, 0), 0, 1e-5)  # the peer may stop short, but must not get higher
    check = agree(np.median(gaps), 0, 1e-3) + " (median)"
    yield row(
        "one bootstrap replicate, N = 250", "SciPy L-BFGS-B", np.mean(own), np.mean(peer), check
    )


def log_density(graph: Any) -> Callable[[], Any]:
    function = graph.logp_dlogp_function(ravel_inputs=True)
    function.set_extra_values({})
    point = np.concatenate([np.ravel(value) for value in graph.initial_point().values()]) + 0.01
    function(point)
    return lambda: function(point)


@cache
def gradient_times() -> tuple[Any, float, float, str]:
    data = designs.census(CENSUS)
    model = designs.census_model(data)
    sides = log_density(model.to_pymc()), log_density(peers.direct_pymc(data, model.priors))
    # In turns, so that both meet the same drift in the machine's speed.
    own, peer = np.median([(timed(sides[0], 41)[0], timed(sides[1], 3)[0]) for _ in range(11)], 0)
    ours, theirs = (side() for side in sides)
    agree(ours[1] / theirs[1], 1, 1e-5)
    return model, own, peer, agree(ours[0], theirs[0], 1e-4)


def gradient() -> Rows:
    yield row("log density and gradient, N = 156,679", "direct PyMC model", *gradient_times()[1:])


def sample() -> Rows:
    """The direct model would run for hours, so it is charged for our own steps at its gradient's
    time, on all cores. That lends it our coordinates, and leaves out its compiling. Warm-up is
    counted at the mean number of steps of the draws.
    """
    model, _, peer_gradient, check = gradient_times()
    hb.read_model("ordinal").sample(seed=0, progress=False)
    spent, posterior = timed(lambda: model.sample(seed=0, progress=False), 1)
    steps = float(posterior.idata["sample_stats"]["n_steps"].sum()) * (1000 + 600) / 1000
    theirs = steps * peer_gradient / min(4, os.cpu_count() or 1)
    yield row("`sample()`, N = 156,679", f"direct model, {steps:,.0f} steps", spent, theirs, check)


def start() -> Rows:
    def importing(names: str) -> float:
        return timed(
            lambda: subprocess.run([sys.executable, "-c", f"import {names}"], check=True), 9
        )[0]

    names = "pandas, scipy.optimize, formulaic"
    yield row(
        "`import heapbayes`", f"`import {names}`", importing("heapbayes"), importing(names), ""
    )


def workers() -> Rows:
    fit = hb.HeapedHazard(
        "duration ~ age + school", hb.datasets.acgy(seed=0), **hb.stata_options()
    ).fit()
    fit.bootstrap(4, seed=0, n_jobs=2, progress=False)  # starts the workers
    two, a = timed(lambda: fit.bootstrap(4000, seed=0, n_jobs=2, progress=False), 1)
    one, b = timed(lambda: fit.bootstrap(4000, seed=0, progress=False), 1)
    same = "identical" if a.replicates.equals(b.replicates) else agree(1, 0, 0)
    yield row("4,000 replicates on two workers", "one worker", two, one, same)


def growth() -> Rows:
    gradient = (
        "from heapbayes.bayes.sampling.log_posterior import Density\n"
        "from heapbayes.core.replicates import one_blas_thread\n"
        "one_blas_thread()  # as while sampling\n"
        "from heapbayes.families.model import problem_of\n"
        "model = build(); joint = problem_of(model).joint_prior()\n"
        "density = Density(joint, problem_of(model).differentiable(), None)\n"
        "point = joint.start(problem_of(model).records.likelihood.start())[0]"
    )
    cases = {
        f"N = {n:,}": f"data = designs.census({n}); build = lambda: designs.census_model(data)"
        for n in (150_000, 1_500_000)
    } | {
        f"{periods:,} periods": f"data, options = designs.long_durations({periods})\n"
        "build = lambda: hb.HeapedHazard(designs.FORMULA, data, **options)"
        for periods in (20, 200, 2000)
    }
    for name, setup in cases.items():
        fit = measure(setup, "assert build().fit().converged")
        slope = measure(f"{setup}\n{gradient}", "for _ in range(200): density(point)")
        yield [name, seconds(fit[0]), f"{fit[1]:.2f}", seconds(slope[0] / 200), f"{slope[1]:.2f}"]


def tenfold() -> Rows:
    """Separate processes meet different drift, so here the two sizes take turns in one."""
    from heapbayes.core.replicates import one_blas_thread

    def gradient(n: int) -> Callable[[], Any]:
        model = designs.census_model(designs.census(n))
        joint = problem_of(model).joint_prior()
        density = Density(joint, problem_of(model).differentiable(), None)
        return partial(density, joint.start(problem_of(model).records.likelihood.start())[0])

    small, large = gradient(150_000), gradient(1_500_000)
    with one_blas_thread():
        times = np.median([(timed(small, 101)[0], timed(large, 11)[0]) for _ in range(31)], axis=0)
    yield row("the sampler's gradient, N = 150,000", "N = 1,500,000", *times, "")


def demo() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["git", "clone", "--quiet", ".", f"{folder}/clone"], check=True)
        empty = {
            "UV_CACHE_DIR": f"{folder}/uv",
        }

        def make(target: str) -> str:
            started = time.perf_counter()
            options = {"cwd": f"{folder}/clone", "env": os.environ | empty, "capture_output": True}
            subprocess.run(["make", target], check=True, **options)
            return seconds(time.perf_counter() - started)

        yield [make(".venv/.core"), make("demo"), make("demo")]


def main() -> None:
    ratios = {
        one.__name__: one for one in (fits, replicate, gradient, sample, tenfold, start, workers)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*ratios, "growth", "demo"])
    parts = parser.parse_args().parts
    print(machine())
    if chosen := [ratios[name]() for name in parts if name in ratios]:
        header = ["work", "heapbayes", "peer", "peer's time", "ratio", "answers differ by"]
        markdown(header, itertools.chain(*chosen))
    if "growth" in parts:
        markdown(["size", "`fit()`", "peak GB", "one gradient", "peak GB"], growth())
    if "demo" in parts:
        markdown(["installing", "first `make demo`", "later `make demo`"], demo())


if __name__ == "__main__":
    main()
