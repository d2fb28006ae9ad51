"""A heaped result's figures, and the tables behind them."""

from typing import Any

import numpy as np
import pandas as pd

from heapbayes.families.heaped import effects
from heapbayes.families.heaped.estimates import HeapedEstimate
from heapbayes.families.heaped.predictions import HeapedPredictions
from heapbayes.families.heaped.problem import HeapedProblem
from heapbayes.report import plots
from heapbayes.results.base import Picture
from heapbayes.results.inference import Inference


def _reported_shares(problem: HeapedProblem) -> pd.DataFrame:
    """The life table of the reports, which allows for individual censoring."""
    totals = problem.records.likelihood.support.totals
    at_risk = np.cumsum(totals[:, ::-1], axis=1)[:, ::-1][:, 1::2]
    hazard = np.divide(totals[:, 1::2], at_risk, out=np.zeros_like(at_risk), where=at_risk > 0)
    hazard[:, 1:] *= np.cumprod(1 - hazard, axis=1)[:, :-1]
    return pd.DataFrame({"reported": totals.sum(axis=1) @ hazard / totals.sum()})


def frequencies(curves: HeapedPredictions) -> pd.DataFrame:
    shares = curves.inference.remember("reported", lambda: _reported_shares(curves.problem))[
        "reported"
    ]
    return curves.predict().assign(reported=[*shares, max(1 - shares.sum(), 0)])


def baselines(curves: HeapedPredictions) -> dict[str, pd.DataFrame]:
    def naive() -> pd.DataFrame:
        estimate = HeapedEstimate.of(curves.problem.without_heaping())
        return HeapedPredictions(Inference.of(estimate)).baselines()

    if not curves.problem.is_heaped:
        return {"Baseline": curves.baselines()}
    return {
        "Corrected": curves.baselines(),
        "Ignoring heaping (MLE)": curves.inference.remember("naive", naive),
    }


def pictures(curves: HeapedPredictions) -> dict[str, Picture]:
    structure, outcome = curves.structure, curves.problem.roles.outcome
    heaps = structure.kernel.heaps if structure.kernel.parameters_are_chances else ()

    def shares(**options: Any) -> Any:
        return plots.frequencies(frequencies(curves), outcome, structure.top_label, **options)

    def baseline(**options: Any) -> Any:
        label = curves.baseline_label
        return plots.baselines(baselines(curves), outcome, label, heaps, **options)

    def shifts(**options: Any) -> Any:
        keys = effects.baseline_keys(structure)
        frame = effects.shifts(curves.inference, 0.95).iloc[: len(keys)].set_axis(keys)
        return plots.effects(frame, outcome, "Log of treated / untreated baseline", **options)

    def incidence(**options: Any) -> Any:
        frame = effects.incidence_effect(curves.inference, 0.95).set_index("value")
        return plots.effects(frame, outcome, "Change in cumulative incidence", **options)

    found = {
        "frequencies": Picture(
            "Reported against corrected frequencies, with 95% intervals.",
            shares,
        ),
        "baseline": Picture("The baseline of each period, with 95% bands.", baseline),
    }
    if structure.n_arms > 1:
        found["shifts"] = Picture("The shift of each baseline under treatment.", shifts)
        found["incidence"] = Picture("The effect on cumulative incidence.", incidence)
    return found
