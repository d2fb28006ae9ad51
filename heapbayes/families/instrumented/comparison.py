"""The instrumented effect beside two mixed proportional hazards, as in the paper's Table 2."""

from typing import Any

import numpy as np
import pandas as pd

from heapbayes.errors import SpecificationError
from heapbayes.families.heaped.fit import HeapedFit
from heapbayes.families.heaped.model import HeapedHazard
from heapbayes.families.instrumented.problem import DurationProblem
from heapbayes.report import parameter_plots
from heapbayes.report.tables import Table, titled
from heapbayes.results.inference import Inference
from heapbayes.validate.types import Floats

_MAX_PERIODS = 40


def _hazard_fits(
    problem: DurationProblem, interval: int, high: float
) -> dict[str, HeapedFit[HeapedHazard]]:
    """Among those who reach the interval. The baseline is free, so periods need not be equal."""
    spells, paths = problem.records.spells, problem.records.statistic.paths
    inside = (paths.interval == interval) & (paths.watched > 0) & (paths.start < spells.duration)
    inside[0] |= (interval == 0) & ~inside.any(axis=0)
    people = np.flatnonzero(inside.any(axis=0))
    everything = np.concatenate([paths.design[: paths.effects.start], paths.treated[None]])
    values = everything[:, inside.argmax(axis=0), np.arange(inside.shape[1])]
    if ((everything != values[:, None]) & inside).any():
        raise SpecificationError(
            "HeapedHazard takes covariates and treatment that are constant in time, so they may "
            "change only at effect_knots. Put a knot at each change, or leave out what changes."
        )
    time, ended = spells.duration[people], (spells.ended & (spells.duration <= high))[people]
    edges: Floats = np.unique(time[ended])
    if len(edges) > _MAX_PERIODS:
        edges = np.unique(
            np.quantile(time[ended], np.linspace(0, 1, _MAX_PERIODS // 2 + 1)[1:], method="lower")
        )
    # An exit at censor is not seen, so someone censored on an edge has not outlived its period.
    survived = np.searchsorted(edges, np.where(time > high, np.inf, time))
    names = [f"x{i}" for i in range(len(values) - 1)]
    frame = pd.DataFrame(values[:-1, people].T, columns=names).assign(
        period=survived,
        ended=ended,
        as_treated=values[-1, people],
        intention_to_treat=spells.offered[people].astype(float),
    )
    options: dict[str, Any] = {
        "event": "ended",
        "start": 0,
        "censor": len(edges) - bool(ended.all()),
    }
    for role in ("weights", "cluster"):
        if (column := getattr(spells.sample_design, role)) is not None:
            frame[role], options[role] = column[people], role
    if (strata := spells.sample_design.strata) is not None:
        entry = (
            people if spells.sample_design.cluster is None else spells.sample_design.cluster[people]
        )
        frame["strata"], options["strata"] = strata.of[entry], "strata"
    options["frailty"] = "gamma" if names else None
    return {
        name: HeapedHazard(f"period ~ {' + '.join([name, *names])}", frame, **options).fit()
        for name in ("as_treated", "intention_to_treat")
    }


def compare_estimators(
    inference: Inference[DurationProblem], summary: Table, level: float
) -> Table:
    problem = inference.problem
    labels = [label for label in summary.index if label.split("[")[0] == "effect"]
    shown, rows = ["estimate", "std_error", "lower", "upper"], {}
    bounds = [*problem.specification.effect_knots, np.inf]
    for interval, (label, high) in enumerate(zip(labels, bounds, strict=True)):
        rows[label, "instrumented"] = summary.loc[label, shown].tolist()
        for name, fit in _hazard_fits(problem, interval, high).items():
            estimate, error = fit.params[f"beta[{name}]"], fit.std_errors[f"beta[{name}]"]
            half = problem.design.critical(level) * error
            rows[label, name] = [estimate, error, estimate - half, estimate + half]
    frame = pd.DataFrame(rows, shown).T.astype(float).rename_axis(["parameter", "estimator"])
    notes = [
        "as_treated is biased if take-up is selective, and intention_to_treat is the effect of "
        "the offer. Both are log hazard ratios, each among those who reach the interval; the "
        "instrumented effect is a log speed of time. The scales agree only under a constant "
        "hazard.",
        *inference.notes(),
    ]
    title = f"Three estimates of the effect, with {level * 100:g}% intervals"
    return titled(frame, title, problem.describe(), notes, _forest)


def _forest(frame: pd.DataFrame, **options: Any) -> Any:
    parts = {name: part.droplevel(1) for name, part in frame.groupby(level=1, sort=False)}
    return parameter_plots.forest(parts, **options)
