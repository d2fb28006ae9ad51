"""Several results side by side."""

import re
from collections.abc import Iterable, Mapping, Sequence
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
from heapbayes.results.base import Result, inference_of, main_figures
from heapbayes.results.inference import Estimate
from heapbayes.validate.options import fraction
from heapbayes.validate.value_labels import index_of

_FIGURES = ["estimate", "lower", "upper"]
_DIFFER = (
    "Estimates differ if they are over a standard error apart, or if one lies outside "
    "the other's interval."
)


def compare(
    *results: Result[object] | pd.DataFrame,
    level: float = 0.95,
    **named: Result[object] | pd.DataFrame,
) -> Table:
    """Estimates and intervals of any number of fits and posteriors, in one table.

    Keywords name the columns: `compare(heaps=a, grids=b)`. The `note` column flags estimates that
    disagree, with the reason where it is known. `.plot()` draws a forest plot. For results of the
    model that `correct` chose, the table opens with the shares at the largest heap.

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
    if any(isinstance(given, pd.DataFrame) for given in (*results, *named.values())):
        return _compare_tables(_name_tables(results, named), level)
    return _compare_results(name_results(cast(Any, results), cast(Any, named)), level)


# Names


def name_results[R: Result[object]](results: Sequence[R], named: Mapping[str, R]) -> dict[str, R]:
    """All the results by name. Those without one are named after their engines."""
    for result in (*results, *named.values()):
        if not isinstance(result, Result):
            raise SpecificationError(
                f"Expected results of fit() or sample(), but got a {type(result).__name__}. "
                "Pass each result as an argument of its own."
            )
    if not results and not named:
        raise SpecificationError("Give at least one result of fit() or sample().")
    engines = [inference_of(result).estimate.engine for result in results]
    return _by_name(results, engines, named)


def _name_tables(tables: Sequence[Any], named: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    """All the tables by name. Those without one are named after their engines, if that is known."""
    for table in (*tables, *named.values()):
        if not (isinstance(table, pd.DataFrame) and set(_FIGURES) <= set(_figures_of(table))):
            raise SpecificationError(
                "Give either results, or tables that all have the columns estimate, lower and "
                "upper, as in compare(mle.incidence_effect(), post.incidence_effect())."
            )
    # Only a posterior's tables have draws. A plain DataFrame, with none beside it, may be anything.
    kinds = ["mle" if source_of(table) is None else "posterior" for table in tables]
    if "posterior" not in kinds and not all(isinstance(table, Table) for table in tables):
        kinds = ["table" for _ in tables]
    return _by_name(tables, kinds, named)


def _by_name[T](unnamed: Sequence[T], kinds: list[str], named: Mapping[str, T]) -> dict[str, T]:
    """Name each after its kind, and add its position where that name would not be its own."""
    by_name = {}
    for position, (item, kind) in enumerate(zip(unnamed, kinds, strict=True), start=1):
        is_unique = kinds.count(kind) == 1 and kind not in named
        name = kind if is_unique else f"{kind}_{position}"
        by_name[name] = item
    return by_name | dict(named)


# Tables


def _figures_of(table: pd.DataFrame) -> pd.DataFrame:
    """The table with its estimates under that name. `answer()` calls them corrected."""
    if "estimate" in table.columns:
        return table
    return table.rename(columns={"corrected": "estimate"})


def _compare_tables(tables: Mapping[str, pd.DataFrame], level: float) -> Table:
    labels = {name: row_labels(table) for name, table in tables.items()}
    index = _all_rows(list(labels.values()))
    parts = {
        name: _figures_of(table).set_axis(labels[name]).reindex(index)
        for name, table in tables.items()
    }

    level = fraction("level", level)
    differs = np.zeros(len(index), dtype=bool)
    for first, second in combinations(parts.values(), 2):
        # An interval of no width would make a rounding error count as a difference.
        is_equal = np.isclose(first.estimate, second.estimate, atol=1e-12)
        differs |= (_disagree(first, second, level) & ~is_equal).to_numpy()
    frame = _side_by_side(parts, index).assign(note=np.where(differs, "differ", ""))

    with_words = {name: table for name, table in tables.items() if isinstance(table, Table)}
    facts = [f"{name}: {table.title}" for name, table in with_words.items()]
    notes = notes_by_name({name: table.notes for name, table in with_words.items()})
    if differs.any():
        notes.append(_DIFFER)
    legends = {name: name for name in tables}
    return titled(frame, "Estimates side by side", facts, notes, partial(_forest, legends))


def _all_rows(indexes: list[pd.Index]) -> pd.Index:
    """The rows of all the tables, each of which must share some with the first."""
    first, *others = indexes
    for index in indexes:
        if not (index.is_unique and index.names == first.names and index.isin(first).any()):
            raise SpecificationError(
                "These tables do not have the same kind of rows. Compare the tables of one call, "
                "with the same by= or newdata."
            )
    return first.append(others).unique()


# Results


def _compare_results(results: Mapping[str, Result[object]], level: float) -> Table:
    figures = _main_rows(results, level)
    figure_labels = _in_order(rows.keys() for rows in figures.values())
    labels = figure_labels + _in_order(result.params.index for result in results.values())
    parts = {}
    for name, result in results.items():
        part = result.conf_int(level).assign(estimate=result.params).reindex(labels)
        for label, row in figures[name].items():
            part.loc[label] = row
        parts[name] = part
    reasons = _reasons_for_differences(results, parts, level)
    frame = _side_by_side(parts, index_of(labels).rename("parameter"))
    frame["note"] = [_difference_in_words(reasons.get(label)) for label in labels]

    facts = []
    legends = {}
    for name, result in results.items():
        inference = inference_of(result)
        model = type(result.model).__name__
        facts.append(f"{name}: {model}, {inference.estimate.heading}, N = {result.nobs:,}")
        legends[name] = _legend(name, inference.estimate)
    notes = notes_by_name({name: inference_of(result).notes() for name, result in results.items()})
    if reasons:
        notes.append(_DIFFER)
    title = f"Estimates with {level * 100:g}% intervals"
    draw = partial(_forest, legends)
    if figure_labels:
        draw = partial(draw, parameters=figure_labels)
    folded = _in_order(inference_of(result).problem.folded_labels() for result in results.values())
    return titled(frame, title, facts, notes, draw, folded=folded)


def _in_order(lists: Iterable[Iterable[str]]) -> list[str]:
    """The distinct labels of several lists, each where it first occurs."""
    return list(dict.fromkeys(label for labels in lists for label in labels))


def _main_rows(
    results: Mapping[str, Result[object]], level: float
) -> dict[str, dict[str, pd.Series]]:
    """Each result's main figures by label, if all the results have some for one outcome."""
    figures = {name: main_figures(result) for name, result in results.items()}
    outcomes = {inference_of(result).problem.formula.outcome for result in results.values()}
    rows: dict[str, dict[str, pd.Series]] = {name: {} for name in results}
    if all(figures.values()) and len(outcomes) == 1:
        for name, result in results.items():
            for label, figure in figures[name].items():
                rows[name][label] = figure.row(result, level)
    return rows


def _reasons_for_differences(
    results: Mapping[str, Result[object]], parts: Mapping[str, pd.DataFrame], level: float
) -> dict[str, list[str]]:
    """For each label on which some pair disagrees, the known reasons. There may be none."""
    caveats = {name: inference_of(result).estimate.caveats() for name, result in results.items()}
    reasons: dict[str, list[str]] = {}
    for pair in combinations(results, 2):
        first, second = pair
        general = _general_reasons(results, first, second)
        disagrees = _disagree(parts[first], parts[second], level)
        for label in parts[first].index[disagrees]:
            specific = [
                f"in {name} {caveats[name][label]}" for name in pair if label in caveats[name]
            ]
            reasons.setdefault(label, []).extend(specific if specific else general)
    return reasons


def _general_reasons(results: Mapping[str, Result[object]], first: str, second: str) -> list[str]:
    """Why two results may disagree on a label about which neither has a caveat."""
    first_problem = inference_of(results[first]).problem
    second_problem = inference_of(results[second]).problem
    if first_problem.describe() != second_problem.describe():
        return ["the models or data differ"]
    for name in (first, second):
        # Only a fit has this, and fits belong to a higher layer.
        if getattr(results[name], "on_boundary", None):
            return [f"in {name} another estimate is on a bound"]
    return []


def _difference_in_words(reasons: list[str] | None) -> str:
    """The note of a row. Its reasons are None if the estimates agree."""
    if reasons is None:
        return ""
    if not reasons:
        return "differ"
    return "differ: " + "; ".join(dict.fromkeys(reasons))


def _legend(name: str, estimate: Estimate[Any]) -> str:
    """The legend for a result's column, which also says if it is no plain fit or posterior."""
    kind = estimate.stand_in_for_engine
    if not kind or _letters_of(kind) in _letters_of(name):
        return name
    is_named_after_engine = re.fullmatch(rf"{estimate.engine}(_\d+)?", name)
    if is_named_after_engine:
        return kind + name.removeprefix(estimate.engine).replace("_", " ")
    return f"{name} ({kind})"


def _letters_of(text: str) -> str:
    """The text in lower case, without spaces or punctuation."""
    return re.sub(r"\W|_", "", text).lower()


# What tables and results share


def notes_by_name(notes: Mapping[str, Sequence[str]]) -> list[str]:
    """Each distinct note once, after the names of all the parts that have it."""
    lines = []
    for note in _in_order(notes.values()):
        names = [name for name, its_notes in notes.items() if note in its_notes]
        lines.append(f"{', '.join(names)}: {note}")
    return lines


def _disagree(first: pd.DataFrame, second: pd.DataFrame, level: float) -> pd.Series:
    """The rows that are over the larger standard error apart, or outside the other's interval."""
    widest = np.fmax(first.upper - first.lower, second.upper - second.lower)
    error = widest / (2 * ndtri((1 + level) / 2))
    is_apart = (first.estimate - second.estimate).abs() > error
    first_is_outside = (first.estimate < second.lower) | (first.estimate > second.upper)
    second_is_outside = (second.estimate < first.lower) | (second.estimate > first.upper)
    return is_apart | first_is_outside | second_is_outside


def _columns_of(name: str) -> list[str]:
    """The columns of a comparison that hold one part's estimate and interval."""
    return [name, f"{name}_lower", f"{name}_upper"]


def _side_by_side(parts: Mapping[str, pd.DataFrame], index: pd.Index) -> pd.DataFrame:
    frame = pd.DataFrame(index=index)
    for name, part in parts.items():
        frame[_columns_of(name)] = part[_FIGURES].to_numpy()
    return frame


def _forest(legends: dict[str, str], frame: pd.DataFrame, **options: Any) -> Any:
    """Draw a comparison, with a series for each name in `legends`."""
    if frame.index.name != "parameter":  # any other table is drawn whole
        row_label = ", ".join(str(name) for name in frame.index.names if name is not None)
        frame = frame.set_axis(labels_in_words(frame.index))
        options = {"parameters": list(frame.index), "row_label": row_label} | options
    parts = {}
    for name, legend in legends.items():
        parts[legend] = frame[_columns_of(name)].set_axis(_FIGURES, axis=1)
    return parameter_plots.forest(parts, **options)
