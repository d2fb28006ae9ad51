"""The varying intercepts of a heaped model: the checks of their groups."""

from collections.abc import Iterator

from heapbayes.errors import SpecificationError, warn
from heapbayes.families.heaped.building.records import HeapedRecords
from heapbayes.likelihood.predictor import Intercepts
from heapbayes.validate.types import Ints

_FEW_GROUPS = 5
"""Fewer say little about their own spread."""
_FEW_EVENTS = 10
"""With fewer in a group, the likelihood of its intercept is far from normal."""


def _is_factor(column: str, covariates: tuple[str, ...]) -> bool:
    """Whether the column's levels are among the covariates, other than in an interaction."""
    prefixes = (f"{column}[", f"C({column})[")
    return any(name.startswith(prefixes) and "]:" not in name for name in covariates)


def members(records: HeapedRecords) -> Iterator[tuple[Intercepts, Ints]]:
    """Each term, with the group of each row."""
    for part in records.likelihood.structure.intercepts:
        yield part, part.grouping.codes(records.frame)


def check_groups(records: HeapedRecords) -> list[str]:
    """Refuse groups that something else already accounts for; return any warning."""
    structure = records.likelihood.structure
    warnings = []
    for part, codes in members(records):
        name = part.grouping.column
        is_of_outcome = part in structure.outcome.intercepts
        predictor = structure.outcome if is_of_outcome else structure.rounding
        if _is_factor(name, predictor.covariates):
            raise SpecificationError(
                f"{name!r} is a factor of the formula, which gives each group a level of its own, "
                f"so (1 | {name}) has nothing left to vary. Keep one of the two."
            )
        if records.sample_design.lie_in_one_cluster(codes).mean() > 0.5:
            argument = (
                "cluster" if records.sample_design.replicates is None else "replicate_weights"
            )
            raise SpecificationError(
                f"Most groups of {name!r} lie within one cluster. (1 | {name}) already allows "
                "for what their people share, and errors by cluster would count it again. "
                f"Leave out {argument}= or that term."
            )
        if part.count < _FEW_GROUPS:
            warnings.append(
                f"{name!r} has only {part.count} groups, so {part.groups[1].name} rests largely "
                f"on its prior. C({name}) needs none."
            )
    return warnings


def thin_groups(records: HeapedRecords) -> list[str]:
    """Warn of groups too small for the Laplace approximation, and return the notes."""
    n_events = records.sample_design.counts @ records.observations.ended
    notes = []
    for part in records.likelihood.structure.intercepts:
        events_per_group = n_events / part.count
        if events_per_group < _FEW_EVENTS:
            note = (
                f"The groups of {part.grouping.column!r} have {events_per_group:.1f} uncensored "
                "reports on average. With so few, the Laplace approximation tends to put slopes "
                f"and {part.groups[1].name} too near zero. sample() makes no such approximation."
            )
            warn(note)
            notes.append(note)
    return notes
