"""Whether the spells can support the rank estimator: refusals, and warnings."""

from collections.abc import Sequence

import numpy as np

from heapbayes.errors import DataError
from heapbayes.families.instrumented.reading import Durations, before_exit, take_up_rates
from heapbayes.families.instrumented.specification import DurationSpecification, interval_names
from heapbayes.formula.scaling import dependent_columns
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate import columns
from heapbayes.validate.types import Floats

_USELESS_F = 1.0
"""Below this, the two rates of take-up are within one standard error of each other."""
_WEAK_F = 10.0
"""The usual rule of thumb for a first stage."""
_WEAK_DIFFERENCE = 0.1
"""A smaller difference in take-up leaves the effect poorly determined even in a large sample."""


def check_clusters(sample_design: SampleDesign, parameters: int, name: str | None) -> list[str]:
    """Refuse too few clusters for a variance of full rank, and warn of few."""
    clusters = sample_design.occupied
    if sample_design.is_clustered and sample_design.variance_df < parameters:
        if name is None:
            raise DataError(
                f"The replicate weights have {sample_design.variance_df:.0f} degrees of freedom, "
                f"too few for the errors of {parameters} parameters. Use fewer covariates or knots."
            )
        raise DataError(
            f"{name!r} has {clusters} clusters, too few for the errors of {parameters} "
            "parameters. Use fewer covariates or knots, or a finer sampling unit."
        )
    if sample_design.has_few_clusters:
        return [f"{name!r} has only {clusters} clusters, so intervals may be too narrow."]
    return []


def check_instrument(spells: Durations, treatment: str, instrument: str) -> tuple[str, list[str]]:
    """The take-up rates in words, and a warning if they are close."""
    if spells.offered.all() or not spells.offered.any():
        raise DataError(
            f"{instrument!r} has one value for everyone, so it does not move take-up. "
            "Keep both the assigned and the controls in the data."
        )
    high, low = take_up_rates(spells.took_up, spells.offered, spells.sample_design)
    strength = _first_stage_f(spells, high, low)
    rates = f"{high:.1%} against {low:.1%}"
    if high == low or strength < _USELESS_F:
        raise DataError(
            f"{instrument!r} does not move take-up: {treatment!r} is 1 for {rates} on its two "
            "sides, which is within chance. Check the two columns; the effect is not identified."
        )
    warnings = []
    if strength < _WEAK_F or high - low < _WEAK_DIFFERENCE:
        warnings.append(
            f"{instrument!r} is a weak instrument: take-up is {rates} (F = {strength:.1f}). The "
            "effect is poorly determined, and its interval may be too narrow."
        )
    return rates, warnings


def _first_stage_f(spells: Durations, high: float, low: float) -> float:
    """The squared difference of the two take-up rates, over its variance under the design."""
    weights = spells.sample_design.row_weights
    influence = np.where(
        spells.offered,
        (spells.took_up - high) / (weights @ spells.offered),
        (low - spells.took_up) / (weights @ ~spells.offered),
    )
    variance = spells.sample_design.variance_of_total([(slice(None), influence[:, None])]).item()
    return (high - low) ** 2 / variance if variance else np.inf


def check_exits(spells: Durations, specification: DurationSpecification) -> list[str]:
    """Refuse an interval without exits, and warn of exits that pile up."""
    outcome = specification.outcome
    if not spells.ended.any():
        raise DataError(
            f"Every {outcome!r} is at or above censor, so no spell ends. Raise censor=."
        )
    is_lived = before_exit(spells.entry, spells.duration[spells.person])
    treated_at_exit = np.zeros(len(spells.duration), dtype=bool)
    # Of a person's rows, the last that is assigned stays.
    treated_at_exit[spells.person[is_lived]] = spells.treated[is_lived]
    exits = spells.duration[spells.ended]
    treated_exits = spells.duration[spells.ended & treated_at_exit]

    effect_knots = specification.effect_knots
    _require_in_every_interval(exits, "exits", specification.baseline_knots, "baseline_knots")
    _require_in_every_interval(exits, "exits", effect_knots, "effect_knots")
    _require_in_every_interval(treated_exits, "exits under treatment", effect_knots, "effect_knots")

    warnings = _pile_warnings(spells, outcome)
    if specification.grouped:
        warnings += _coarse_period_warnings(spells)
    return warnings


def _require_in_every_interval(
    times: Floats, what: str, knots: Sequence[float], argument: str
) -> None:
    counts = np.bincount(np.searchsorted(knots, times), minlength=len(knots) + 1)
    if counts.all():
        return
    if knots:
        where = f" in the interval {interval_names(knots)[counts.argmin()]}"
        remedy = f"Take a knot out of {argument}."
    else:
        where = ""
        remedy = "Check treatment= and censor=."
    raise DataError(f"There are no {what}{where}, so nothing can be estimated there. {remedy}")


def _coarse_period_warnings(spells: Durations) -> list[str]:
    _, period = np.unique(spells.duration[spells.ended], return_inverse=True)
    exits = np.bincount(period, spells.sample_design.row_weights[spells.ended])
    if len(exits) == 1:
        return [
            "Every exit falls in one period, so the data cannot tell how much faster time runs. "
            "The signs of the estimates hold, but not their sizes. Use finer periods."
        ]
    if exits.max() > exits.sum() / 2:
        return [
            f"{exits.max() / exits.sum():.0%} of the exits fall in one period, so the estimates "
            "lean on the shape assumed within it, and the errors may be too small. Use "
            "bootstrap(), which estimates that shape afresh, or finer periods."
        ]
    return []


def _pile_warnings(spells: Durations, outcome: str) -> list[str]:
    """Warnings of exits at zero, and of a pile on the largest value that looks like censoring."""
    warnings = []
    zeros = int((spells.ended & (spells.duration == 0)).sum())
    if zeros:
        warnings.append(
            f"{columns.plural(zeros, 'duration')} of zero count as tied exits that no "
            "covariate or treatment could have delayed. If durations are whole periods, pass "
            "grouped=True."
        )
    _, counts = np.unique(spells.duration, return_counts=True)
    if spells.ended.all() and len(counts) > 1:
        # A pile stands out from the sample, from its neighbour, and from a few ties.
        most_without_a_pile = max(0.01 * counts.sum(), 3 * counts[-2], 5)
        if counts[-1] > most_without_a_pile:
            warnings.append(
                f"{counts[-1]:,} values of {outcome!r} pile up on the largest, yet all count as "
                "exits. If they were censored there, set censor= to it; otherwise the estimates "
                "are wrong."
            )
    return warnings


def refuse_separation(spells: Durations, x: Floats, names: tuple[str, ...]) -> None:
    """Refuse a group without exits: the equations would approach its rate of zero unnoticed."""
    among_exits = x.take(spells.order[spells.ended[spells.person]], axis=1)
    centred = among_exits - among_exits.mean(axis=1, keepdims=True)
    involved = dependent_columns(centred @ centred.T / centred.shape[1], names)
    if involved:
        raise DataError(
            f"Separation: no spell ends in some group of {', '.join(map(repr, involved))}, so its "
            "coefficient has no finite estimate. Merge that level, or leave the covariate out."
        )
