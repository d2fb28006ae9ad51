"""Intervals for figures that rest on few people, on few clusters, or on a follow-up that ends."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from heapbayes.families.heaped.unrounding.domain import Domain
from heapbayes.survey.design import critical_value
from heapbayes.validate.types import Floats

_FEW_PEOPLE = 10
"""With fewer on either side of a share, the usual rule of thumb distrusts a normal interval."""
_THIN_FOLLOW_UP = 0.25
"""A share that keeps less of the sample's worth owes most of its variance to the last few events.

Greenwood's error is then too small whenever those happen not to occur.
"""


def wilson(share: Floats, people: Floats, level: float) -> tuple[Floats, Floats]:
    """Wilson's (1927) interval for a share among so many people."""
    pull = critical_value(level, np.inf) ** 2 / people
    centre = (share + pull / 2) / (1 + pull)
    half = np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return centre - half, centre + half


def for_rare_shares(
    table: pd.DataFrame, groups: Sequence[Domain], theta: Floats, scores: Floats, level: float
) -> pd.DataFrame:
    """A few people or late events give no error to go by, so Wilson's interval must fit inside.

    The table has a row for each group and column of `scores`.
    """
    people = np.concatenate([group.effective_sizes(theta, scores) for group in groups])
    best = np.array([group.people / group.life_table.least_inflation for group in groups])
    share = table["estimate"].to_numpy()
    lower, upper = wilson(share, people, level)
    is_rare = people * np.minimum(share, 1 - share) < _FEW_PEOPLE
    is_rare |= people < _THIN_FOLLOW_UP * best.repeat(scores.shape[1])
    return table.assign(
        lower=table["lower"].mask(is_rare, np.clip(np.fmin(table["lower"], lower), 0, share)),
        upper=table["upper"].mask(is_rare, np.clip(np.fmax(table["upper"], upper), share, 1)),
    )


def for_short_follow_up(
    table: pd.DataFrame, groups: Sequence[Domain], scores: Floats
) -> pd.DataFrame:
    """Those who outlast a group's follow-up count as the top, but may end at any later value."""
    falls = []
    rises = []
    for group in groups:
        life_table = group.life_table
        possible = scores[life_table.end_of_follow_up :]
        falls.append(life_table.unfollowed * (scores[-1] - possible.min(axis=0)))
        rises.append(life_table.unfollowed * (possible.max(axis=0) - scores[-1]))
    fall = np.concatenate(falls)
    rise = np.concatenate(rises)
    least = np.tile(scores.min(axis=0), len(groups))
    most = np.tile(scores.max(axis=0), len(groups))
    return table.assign(
        lower=table["lower"].mask(fall > 0, np.maximum(table["lower"] - fall, least)),
        upper=table["upper"].mask(rise > 0, np.minimum(table["upper"] + rise, most)),
    )


def follow_up_in_words(labels: pd.Index, groups: Sequence[Domain]) -> list[str]:
    """A note of the groups whose follow-up ends below the top."""
    values = groups[0].structure.values
    ends = [
        f"{label} at {values.labels[group.life_table.end_of_follow_up]}"
        for label, group in zip(labels, groups, strict=True)
        if group.life_table.unfollowed
    ]
    if not ends:
        return []
    return [
        f"Follow-up ends early for: {', '.join(ends)}. Nobody is at risk from there on. Estimates "
        f"count those who remain as {values.labels[-1]} or more, and intervals allow them any "
        "value from there up."
    ]


def degrees_of_freedom_in_words(groups: Sequence[Domain]) -> list[str]:
    """A line on the groups' degrees of freedom, unless they are those of the whole sample."""
    by_group = [group.sample_design.df(group.rows) for group in groups]
    if all(df == groups[0].sample_design.df() for df in by_group):
        return []
    span = " to ".join(f"{df:,.0f}" for df in sorted({min(by_group), max(by_group)}))
    units = "units" if groups[0].sample_design.cluster is None else "clusters"
    return [
        f"A group's interval takes Student's t on the {units} that hold it, less their strata: "
        f"{span} degrees of freedom."
    ]
