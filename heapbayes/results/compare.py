"""Several results side by side."""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from heapbayes.data.value_labels import index_of
from heapbayes.errors import SpecificationError
from heapbayes.report import plots
from heapbayes.report.tables import Table, titled
from heapbayes.results.base import Result, inference_of


def name_results[R: Result[object]](results: Sequence[R], named: Mapping[str, R]) -> dict[str, R]:
    for result in (*results, *named.values()):
        if not isinstance(result, Result):
            raise SpecificationError(
                f"Expected results of fit() or sample(), but got a {type(result).__name__}. "
                "Pass each result as an argument of its own."
            )
    if not results and not named:
        raise SpecificationError("Give at least one result of fit() or sample().")
    kinds = [inference_of(result).estimate.engine for result in results]
    names = [
        kind if kinds.count(kind) == 1 and kind not in named else f"{kind}_{i + 1}"
        for i, kind in enumerate(kinds)
    ]
    return dict(zip(names, results, strict=True)) | dict(named)


def _disagree(a: pd.DataFrame, b: pd.DataFrame, critical: float) -> pd.Series:
    """Further apart than the larger standard error, or one outside the other's interval."""
    error = np.fmax(a.upper - a.lower, b.upper - b.lower) / (2 * critical)
    outside = (a.estimate < b.lower) | (a.estimate > b.upper)
    outside |= (b.estimate < a.lower) | (b.estimate > a.upper)
    return outside | ((a.estimate - b.estimate).abs() > error)


def compare(*results: Result[object], level: float = 0.95, **named: Result[object]) -> Table:
    """Estimates and intervals of any number of fits and posteriors, in one table.

    Keywords name the columns: `compare(heaps=a, grids=b)`. The `note` column flags estimates that
    disagree, with the reason where it is known. `.plot()` draws a forest plot.
    """
    everyone = name_results(results, named)
    labels = list(dict.fromkeys(label for one in everyone.values() for label in one.params.index))
    parts = {
        name: one.conf_int(level).assign(estimate=one.params).reindex(labels)
        for name, one in everyone.items()
    }
    inner = {name: inference_of(one) for name, one in everyone.items()}
    caveats = {name: one.estimate.caveats() for name, one in inner.items()}
    reasons: dict[str, dict[str, None]] = {}
    for a, b in combinations(everyone, 2):
        other_model = inner[a].problem.describe() != inner[b].problem.describe()
        bounded = [name for name in (a, b) if getattr(everyone[name], "on_boundary", None)]
        for label in parts[a].index[_disagree(parts[a], parts[b], ndtri((1 + level) / 2))]:
            known = [
                f"in {name} {caveats[name][label]}" for name in (a, b) if label in caveats[name]
            ]
            if not known and other_model:
                known = ["the models or data differ"]
            elif not known and bounded:
                known = [f"in {bounded[0]} another estimate is on a bound"]
            reasons.setdefault(label, {}).update(dict.fromkeys(known))

    frame = pd.DataFrame(index=index_of(labels).rename("parameter"))
    for name, part in parts.items():
        frame[[name, f"{name}_lower", f"{name}_upper"]] = part[["estimate", "lower", "upper"]]
    frame["note"] = [
        "" if label not in reasons else f"differ: {'; '.join(reasons[label])}".rstrip(": ")
        for label in labels
    ]
    facts = [
        f"{name}: {type(one.model).__name__}, {inner[name].estimate.heading}, N = {one.nobs:,}"
        for name, one in everyone.items()
    ]
    notes = [f"{name}: {note}" for name, one in inner.items() for note in one.notes()]
    if reasons:
        notes.append(
            "Estimates differ if they are over a standard error apart, or if one lies outside "
            "the other's interval."
        )
    title = f"Estimates with {level * 100:g}% intervals"
    return titled(frame, title, facts, notes, partial(_forest, list(everyone)))


def _forest(names: list[str], frame: pd.DataFrame, **options: Any) -> Any:
    parts = {
        name: frame[[name, f"{name}_lower", f"{name}_upper"]].set_axis(
            ["estimate", "lower", "upper"], axis=1
        )
        for name in names
    }
    return plots.forest(parts, **options)
