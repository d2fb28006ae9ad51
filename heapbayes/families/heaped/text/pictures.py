"""A heaped result's figures, and the tables behind them."""

from typing import Any

import numpy as np
import pandas as pd

from heapbayes.families.heaped.checking.goodness import last_row, residual_table
from heapbayes.families.heaped.estimates import diagnosis_of
from heapbayes.families.heaped.problem import HeapedProblem
from heapbayes.families.heaped.quantities import effects, rounding_probability
from heapbayes.families.heaped.quantities.predictions import HeapedPredictions
from heapbayes.families.heaped.quantities.shares import corrected, share_between
from heapbayes.families.heaped.quantities.summaries import Summaries
from heapbayes.families.heaped.unrounding.domain import Domain
from heapbayes.families.shared.estimate import WindowedEstimate
from heapbayes.report import parameter_plots, plots
from heapbayes.report.content import Picture
from heapbayes.results.inference import Inference

_WIDE_BARS = 250


def frequencies(curves: HeapedPredictions) -> pd.DataFrame:
    """A penalised model shows the reports moved back, and any other its own curve."""
    inference, problem = curves.inference, curves.problem

    def reported() -> pd.DataFrame:
        everyone = Domain(problem.records, np.arange(len(problem.records.frame)))
        return pd.DataFrame({"reported": everyone.reported[:-1]})

    if problem.specification.parts.learns_from_reports:
        return inference.remember(
            "frequencies", lambda: _moved_back(Summaries(inference, None, 0.95))
        )
    shares = inference.remember("reported", reported)["reported"]
    return curves.predict().assign(reported=[*shares, max(1 - shares.sum(), 0)])


def _moved_back(own: Summaries) -> pd.DataFrame:
    """Classes of any width would not do as bars, so they are cut again by a round step."""
    values = own.values
    if not values.edges:
        return pd.DataFrame(corrected(own))
    reach = (values.busy or (0, values.censor))[1] - values.start
    steps = np.outer(10.0 ** np.arange(12), [1, 2, 5]).ravel()
    step = steps[np.searchsorted(steps, reach / _WIDE_BARS)]
    middles = np.arange(round(values.start / step), (values.start + reach) // step + 1) * step
    cuts = np.r_[-np.inf, np.ceil(middles[1:] - step / 2), np.inf]
    table = own.table(share_between(cuts[:-1], cuts[1:]), "logit")
    return table.assign(value=middles * values.resolution)


def baselines(curves: HeapedPredictions) -> dict[str, pd.DataFrame]:
    def naive() -> pd.DataFrame:
        estimate = WindowedEstimate[HeapedProblem].of(curves.problem.without_heaping())
        return HeapedPredictions(Inference.of(estimate)).baselines()

    if not curves.problem.is_heaped:
        return {"Baseline": curves.baselines()}
    return {
        "Corrected": curves.baselines(),
        "Ignoring heaping (MLE)": curves.inference.remember("naive", naive),
    }


def residuals(inference: Inference[HeapedProblem]) -> pd.DataFrame:
    """Scaled by the design effect, so that chance gives each a variance of one."""

    def compute() -> pd.DataFrame:
        records, structure = inference.problem.records, inference.problem.structure
        table = residual_table(records.by_row, inference.estimate.centre)
        misfit, values = diagnosis_of(inference).misfit, structure.values
        heaps = values.period_of(np.array(structure.kernel.heaps, dtype=int))
        return pd.DataFrame(
            {
                "value": np.tile(values.shown, structure.n_groups),
                "arm": np.arange(structure.n_groups).repeat(len(values.shown)),
                "residual": table["residual"].to_numpy()
                / np.sqrt(misfit.design_effect if misfit else records.sample_design.kish),
                "heap": np.tile(np.isin(np.arange(len(values.shown)), heaps), structure.n_groups),
                "top": last_row(records)[0],
            }
        )

    return inference.remember("residuals", compute)


def who_rounds(inference: Inference[HeapedProblem]) -> pd.DataFrame:
    return inference.remember("who rounds", lambda: rounding_probability.by_covariate(inference))


def _of_the_rounding(inference: Inference[HeapedProblem]) -> dict[str, Picture]:
    problem, found = inference.problem, {}

    def by_value(**options: Any) -> Any:
        frame = inference.remember("rounding", lambda: rounding_probability.by_value(inference))
        return plots.chance_of_rounding(frame, problem.outcome, **options)

    def by_covariate(**options: Any) -> Any:
        return parameter_plots.who_rounds(who_rounds(inference).set_index("who"), **options)

    if problem.is_heaped and (problem.has_records or "rounding" in inference.kept):
        found["rounding"] = Picture("How often each true value is reported as another.", by_value)
    if problem.structure.rounding.covariates and (
        problem.has_records or "who rounds" in inference.kept
    ):
        caption = "Who rounds, among people with the same true values and otherwise alike."
        found["who_rounds"] = Picture(caption, by_covariate)
    return found


def keep_tables(curves: HeapedPredictions) -> None:
    """For a file without the records."""
    inference, problem = curves.inference, curves.problem
    frequencies(curves)
    baselines(curves)
    if problem.has_records:
        residuals(inference)
        if problem.is_heaped:
            inference.remember("rounding", lambda: rounding_probability.by_value(inference))
        if problem.structure.rounding.covariates:
            who_rounds(inference)


def pictures(curves: HeapedPredictions) -> dict[str, Picture]:
    structure, outcome = curves.structure, curves.problem.outcome
    heaps = [
        heap * structure.values.resolution
        for heap in structure.kernel.heaps
        if structure.kernel.parameters_are_chances
    ]

    def shares(**options: Any) -> Any:
        frame = frequencies(curves)
        top = f"{frame['value'].iloc[-1]:.12g}+" if structure.values.edges else structure.top_label
        return plots.frequencies(frame, outcome, top, **options)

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

    def misfit(**options: Any) -> Any:
        frame = residuals(curves.inference)
        return plots.residuals(frame, outcome, frame["top"].iloc[0], **options)

    found = {
        "frequencies": Picture(
            "Reported against corrected frequencies, with 95% intervals.",
            shares,
        ),
        "baseline": Picture("The baseline of each period, with 95% bands.", baseline),
    }
    if structure.n_groups > 1:
        found["shifts"] = Picture("The shift of each baseline under treatment.", shifts)
        found["incidence"] = Picture("The effect on cumulative incidence.", incidence)
    if curves.problem.has_records or "residuals" in curves.inference.kept:
        caption = "Reports seen less reports expected. Above the band, the model expects too few."
        found["residuals"] = Picture(caption, misfit)
    return found | _of_the_rounding(curves.inference)
