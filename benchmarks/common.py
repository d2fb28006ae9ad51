"""What the studies share."""

import os
import platform
import re
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import heapbayes as hb

Row = dict[str, float]
Rows = Iterator[list[str]]


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a table, each row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def percent(share: float, error: float) -> str:
    return f"{100 * share:.1f} ± {100 * error:.1f}"


def rate(events: Any) -> str:
    """A percentage with its binomial error."""
    share = float(np.mean(events))
    return percent(share, np.sqrt(share * (1 - share) / len(events)))


def machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.processor()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"


def timed(work: Callable[[], Any], repeats: int = 5) -> tuple[float, Any]:
    """The median time of a call in seconds, and its result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return float(np.median(times)), result


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


def agree(ours: Any, theirs: Any, within: float) -> str:
    gap = float(np.max(np.abs(np.subtract(ours, theirs))))
    if not gap < within:
        raise AssertionError(f"The answers differ by {gap:g}.")
    return f"{gap:.0e}"


def quietly(sample: Callable[[int], Row], seed: int) -> Row:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        row = sample(seed)
    return row | {"warned": any(w.category is hb.ConvergenceWarning for w in caught)}


def study(sample: Callable[[int], Row], samples: int, jobs: int = 2) -> pd.DataFrame:
    return pd.DataFrame(Parallel(jobs)(delayed(quietly)(sample, seed) for seed in range(samples)))


def one_replicate(name: str, test: Callable[..., Any], seed: int, **options: Any) -> Row:
    """A resampling test's statistic and, under `name*`, one replicate of it."""
    try:
        found = test(reps=1, seed=seed + 10**6, progress=False, **options)
    except hb.DataError:  # the only replicate did not converge
        return {}
    statistic = found.deviance if hasattr(found, "deviance") else found.statistic
    return {name: statistic, f"{name}*": found.replicates[0]}


def rejections(results: pd.DataFrame, name: str) -> pd.Series:
    """Whether each sample rejects at 5%, from its p-value or against the pooled replicates.

    A statistic on the edge of the top 5% of the replicates counts in part, so that the size is
    exact for any number of them.
    """
    if f"{name}*" not in results:
        return (results[name].dropna() <= 0.05).astype(float)
    statistics, pooled = results[name].dropna(), results[f"{name}*"].dropna().to_numpy()
    above = (pooled >= statistics.to_numpy()[:, None] - 1e-7).sum(axis=1)
    return pd.Series(np.clip(0.05 * (len(pooled) + 1) - above, 0, 1), statistics.index)


def rejection(results: pd.DataFrame, name: str) -> tuple[float, float]:
    """The rate at the 5% level, and its error. Pooled replicates double the variance."""
    found, noise = rejections(results, name), 2 if f"{name}*" in results else 1
    return found.mean(), np.sqrt(noise * found.mean() * (1 - found.mean()) / len(found))


def covers(interval: pd.Series, truth: float) -> bool:
    return bool(interval["lower"] <= truth <= interval["upper"])


def mean_and_error(values: pd.Series) -> str:
    return f"{values.mean():.3f} ± {values.sem():.3f}"


def reference_file(name: str) -> Path:
    if (folder := os.environ.get("HEAPBAYES_REFERENCE_DATA")) is None:
        raise SystemExit(f"Set HEAPBAYES_REFERENCE_DATA to a folder that holds {name}.")
    return Path(folder) / name
