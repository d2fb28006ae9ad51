"""Several results side by side."""

import re
from collections.abc import Container, Mapping, Sequence
from functools import partial
from itertools import combinations
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import ndtri

from heapbayes.errors import SpecificationError
from heapbayes.report import parameter_plots
from heapbayes.report.estimates import labels_in_words, row_labels, source_of
from heapbayes.report.tables import Table, titled
from heapbayes.results.base import Result, inference_of
from heapbayes.results.inference import Estimate
from heapbayes.validate.options import fraction
from heapbayes.validate.value_labels import index_of

_DIFFER = (
    "Estimates differ if they are over a standard error apart, or if one lies outside "
    "the other's interval."
)


def _distinct(kinds: list[str], taken: Container[str]) -> list[str]:
    return [
        kind if kinds.count(kind) == 1 and kind not in taken else f"{kind}_{i + 1}"
        for i, kind in enumerate(kinds)
    ]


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
    return dict(zip(_distinct(kinds, named), results, strict=True)) | dict(named)


def _disagree(a: pd.DataFrame, b: pd.DataFrame, critical: float) -> pd.Series:
    """Further apart than the larger standard error, or one outside the other's interval."""
    error = np.fmax(a.upper - a.lower, b.upper - b.lower) / (2 * critical)
    outside = (a.estimate < b.lower) | (a.estimate > b.upper)
    outside |= (b.estimate < a.lower) | (b.estimate > a.upper)
    return outside | ((a.estimate - b.estimate).abs() > error)


def compare(
    *results: Result[object] | pd.DataFrame,
    level: float = 0.95,
    **named: Result[object] | pd.DataFrame,
) -> Table:
    """Estimates and intervals of any number of fits and posteriors, in one table.

    Keywords name the columns: `compare(heaps=a, grids=b)`. The `note` column flags estimates that
    disagree, with the reason where it is known. `.plot()` draws a forest plot.

    It also takes tables of one kind, as in `compare(mle.shifts(), post.shifts())`. Their intervals
    stay as they are, and `level` says which those are.

    Parameters
    ----------
    *results : Result or table
        They are named after their engines.
    level : float, default 0.95
        The coverage of the intervals.
    **named : Result or table
        They are named by their keywords.

    Returns
    -------
    Table
        For each of them its estimate and the ends of its interval, and then a `note`.

    Examples
    --------
    >>> model = hb.read_model("neonatal")
    >>> table = hb.compare(model.fit(), model.sample(seed=1))
    >>> list(table.columns[::3])
    ['mle', 'posterior', 'note']
    """
    if any(isinstance(one, pd.DataFrame) for one in (*results, *named.values())):
        return _compare_tables(results, named, level)
    return _compare_results(name_results(cast(Any, results), cast(Any, named)), level)


def _side_by_side(parts: Mapping[str, pd.DataFrame], index: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(index=index)
    for name, part in parts.items():
        own = part[["estimate", "lower", "upper"]].to_numpy()
        frame[[name, f"{name}_lower", f"{name}_upper"]] = own
    return frame


def _compare_tables(results: Sequence[Any], named: Mapping[str, Any], level: float) -> Table:
    for one in (*results, *named.values()):
        if not (isinstance(one, pd.DataFrame) and {"estimate", "lower", "upper"} <= {*one.columns}):
            raise SpecificationError(
                "Give either results, or tables that all have the columns estimate, lower and "
                "upper, as in compare(mle.incidence_effect(), post.incidence_effect())."
            )
    kinds = ["mle" if source_of(one) is None else "posterior" for one in results]
    if (
        not all(isinstance(one, Table) or source_of(one) for one in results)
        and "posterior" not in kinds
    ):
        kinds = ["table"] * len(kinds)
    everyone = dict(zip(_distinct(kinds, named), results, strict=True)) | dict(named)
    first, *others = indexes = [row_labels(one) for one in everyone.values()]
    if not all(
        own.is_unique and own.names == first.names and own.isin(first).any() for own in indexes
    ):
        raise SpecificationError(
            "These tables do not have the same kind of rows. Compare the tables of one call, with "
            "the same by= or newdata."
        )
    index = first.append(others).unique()
    parts = {
        name: one.set_axis(own).reindex(index)
        for (name, one), own in zip(everyone.items(), indexes, strict=True)
    }
    differs, critical = np.zeros(len(index), dtype=bool), ndtri((1 + fraction("level", level)) / 2)
    for a, b in combinations(parts.values(), 2):
        differs |= (
            _disagree(a, b, critical) & ~np.isclose(a.estimate, b.estimate, atol=1e-12)
        ).to_numpy()
    frame = _side_by_side(parts, index).assign(note=np.where(differs, "differ", ""))
    tables = {name: one for name, one in everyone.items() if isinstance(one, Table)}
    facts = [f"{name}: {one.title}" for name, one in tables.items()]
    notes = [f"{name}: {note}" for name, one in tables.items() for note in one.notes]
    notes += [_DIFFER] * bool(differs.any())
    return titled(
        frame,
        "Estimates side by side",
        facts,
        notes,
        partial(_forest, dict(zip(everyone, everyone, strict=True))),
    )


def _compare_results(everyone: Mapping[str, Result[object]], level: float) -> Table:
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

    frame = _side_by_side(parts, index_of(labels).rename("parameter"))
    frame["note"] = [
        "" if label not in reasons else f"differ: {'; '.join(reasons[label])}".rstrip(": ")
        for label in labels
    ]
    facts = [
        f"{name}: {type(one.model).__name__}, {inner[name].estimate.heading}, N = {one.nobs:,}"
        for name, one in everyone.items()
    ]
    notes = [f"{name}: {note}" for name, one in inner.items() for note in one.notes()]
    notes += [_DIFFER] * bool(reasons)
    title = f"Estimates with {level * 100:g}% intervals"
    legends = {name: _legend(name, one.estimate) for name, one in inner.items()}
    return titled(frame, title, facts, notes, partial(_forest, legends))


def _legend(name: str, estimate: Estimate[Any]) -> str:
    """A column is named after its engine, which a composite fit or a pseudo-posterior is not."""
    kind = estimate.stand_in_for_engine
    if not kind or re.sub(r"\W|_", "", kind).lower() in re.sub(r"\W|_", "", name).lower():
        return name
    if re.fullmatch(rf"{estimate.engine}(_\d+)?", name):
        return kind + name.removeprefix(estimate.engine).replace("_", " ")
    return f"{name} ({kind})"


def _forest(legends: dict[str, str], frame: pd.DataFrame, **options: Any) -> Any:
    if frame.index.name != "parameter":  # any other table is drawn whole
        named = ", ".join(str(name) for name in frame.index.names if name is not None)
        frame = frame.set_axis(labels_in_words(frame.index))
        options = {"parameters": list(frame.index), "row_label": named} | options
    parts = {
        legend: frame[[name, f"{name}_lower", f"{name}_upper"]].set_axis(
            ["estimate", "lower", "upper"], axis=1
        )
        for name, legend in legends.items()
    }
    return parameter_plots.forest(parts, **options)
