"""Figures that rest on few people, on few clusters, or on a follow-up that ends."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from heapbayes.families.heaped.unrounding.domain import Domain
from heapbayes.families.heaped.unrounding.groups import CorrectedGroup
from heapbayes.report.estimates import labels_in_words
from heapbayes.results.interval import Ends, Unfollowed
from heapbayes.survey.design import critical_value
from heapbayes.validate.types import Floats

_FEW_PEOPLE = 10
"""With fewer on either side of a share, the usual rule of thumb distrusts a normal interval."""
_THIN_FOLLOW_UP = 0.25
"""A share that keeps less of the sample's worth owes most of its variance to the last few events.

Greenwood's error is then too small whenever those happen not to occur.
"""
_GAP = (
    "Where those at risk run out before others enter, later figures are not to be trusted. Use "
    "larger groups, or predict(). This happens in"
)
_ONE_CLUSTER = "A group that lies in a single cluster has no error or interval. This holds for"
_MISSES_REPLICATES = (
    "A replicate that gives a group no weight adds nothing to its variance, so its errors may be "
    "too small. This happens in"
)


def wilson(share: Floats, people: Floats, level: float) -> tuple[Floats, Floats]:
    """Wilson's (1927) interval for a share among so many people."""
    pull = critical_value(level, np.inf) ** 2 / people
    centre = (share + pull / 2) / (1 + pull)
    half_width = np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return centre - half_width, centre + half_width


def rare_shares(
    share: Floats, groups: Sequence[CorrectedGroup], scores: Sequence[Floats], level: float
) -> Ends:
    """Wilson's interval where a few people or late events give no error to go by; else NaN."""
    by_group = []
    at_best = []
    for group, group_scores in zip(groups, scores, strict=True):
        domain = group.domain
        by_group.append(domain.effective_sizes(group.transfers, group_scores))
        at_best.append(domain.people / domain.life_table.least_inflation)
    people = np.concatenate(by_group)
    is_rare = people * np.minimum(share, 1 - share) < _FEW_PEOPLE
    is_rare |= people < _THIN_FOLLOW_UP * np.repeat(at_best, len(by_group[0]))
    lower, upper = wilson(share, people, level)
    return Ends(np.where(is_rare, lower, np.nan), np.where(is_rare, upper, np.nan))


def unfollowed(
    domains: Sequence[Domain], scores_by_group: Sequence[Floats], is_mean: bool
) -> Unfollowed:
    """Those who outlast a group's follow-up count as the top, but may end at any later value."""
    falls = []
    rises = []
    for domain, scores in zip(domains, scores_by_group, strict=True):
        life_table = domain.life_table
        possible = scores[life_table.end_of_follow_up :]
        falls.append(life_table.unfollowed * (scores[-1] - possible.min(axis=0)))
        rises.append(life_table.unfollowed * (possible.max(axis=0) - scores[-1]))
    least = np.concatenate([scores.min(axis=0) for scores in scores_by_group])
    most = np.concatenate([scores.max(axis=0) for scores in scores_by_group])
    if not is_mean:
        # Only a mean must lie among its scores.
        least = np.full(len(least), -np.inf)
        most = np.full(len(most), np.inf)
    return Unfollowed(np.concatenate(falls), np.concatenate(rises), Ends(least, most))


def thin_groups(labels: pd.Index, domains: Sequence[Domain]) -> list[str]:
    """Notes of the groups that are too thin for their figures."""
    has_gap = [domain.life_table.has_gap for domain in domains]
    is_one_cluster = [domain.is_one_cluster for domain in domains]
    misses_replicates = [
        not domain.is_one_cluster and domain.sample_design.misses_replicates(domain.rows)
        for domain in domains
    ]
    doubts = {_GAP: has_gap, _ONE_CLUSTER: is_one_cluster, _MISSES_REPLICATES: misses_replicates}
    notes = []
    for words, flags in doubts.items():
        if any(flags):
            notes.append(f"{words}: {', '.join(map(str, labels[flags]))}.")
    return notes


def single_people(labels: pd.Index, domains: Sequence[Domain]) -> list[str]:
    """A note of the groups of one person, unless their single cluster already has one."""
    is_single = [domain.is_one_person and not domain.is_one_cluster for domain in domains]
    if not any(is_single):
        return []
    names = "; ".join(labels_in_words(labels[is_single]))
    return [f"A group of one person has no error or interval. This holds for: {names}."]


def follow_up_in_words(labels: pd.Index, domains: Sequence[Domain]) -> list[str]:
    """A note of the groups whose follow-up ends below the top."""
    values = domains[0].structure.values
    ends = [
        f"{label} at {values.labels[domain.life_table.end_of_follow_up]}"
        for label, domain in zip(labels_in_words(labels), domains, strict=True)
        if domain.life_table.unfollowed
    ]
    if not ends:
        return []
    return [
        f"Follow-up ends early for: {', '.join(ends)}. Nobody is at risk from there on. Estimates "
        f"count those who remain as {values.labels[-1]} or more, and intervals allow them any "
        "value from there up."
    ]


def degrees_of_freedom_in_words(domains: Sequence[Domain]) -> list[str]:
    """A line on the groups' degrees of freedom, unless they are those of the whole sample."""
    sample_design = domains[0].sample_design
    by_group = [sample_design.df(domain.rows) for domain in domains]
    if all(df == sample_design.df() for df in by_group):
        return []
    span = " to ".join(f"{df:,.0f}" for df in sorted({min(by_group), max(by_group)}))
    return [
        f"A group's interval takes Student's t on {sample_design.subgroup_df_in_words()}: "
        f"{span} degrees of freedom."
    ]
