"""From a table to checked spells."""

import numpy as np
import pandas as pd

from heapbayes.coding.decoding import Decoded, Uses
from heapbayes.errors import DataError
from heapbayes.families.spells.specification import SpellsSpecification
from heapbayes.parts.dates import Spells
from heapbayes.survey.out_of_domain import OutOfDomain
from heapbayes.validate import columns
from heapbayes.validate.types import Mask

_EVENT = "1 for a spell that ended and 0 for one still running"


def _allowed_blanks(frame: pd.DataFrame, specification: SpellsSpecification) -> dict[str, Mask]:
    """The rows in which a column may be blank: a spell that is still running needs no end."""
    if specification.event is None:
        return {}
    event = frame[specification.event]
    outside = OutOfDomain.among(frame, specification.design_columns).outside
    is_known = event.notna().to_numpy() & ~outside
    is_running = np.zeros(len(frame), dtype=bool)
    is_running[is_known] = ~columns.binary(event[is_known], _EVENT)
    return {specification.end: is_running}


def complete_spells(
    frame: pd.DataFrame, specification: SpellsSpecification, missing: str
) -> tuple[OutOfDomain, list[str]]:
    """The table without spells that have a code or a blank for a needed value; and warnings."""
    uses = Uses(
        [specification.begin, specification.end],
        [specification.parsed_formula],
        [specification.event, specification.last_seen],
        specification.weights,
    )
    decoded = Decoded(frame, specification.recode, uses)
    answered, code_warnings = decoded.answered(_allowed_blanks(decoded.table, specification))
    out_of_domain, row_warnings = OutOfDomain.checked(
        answered, specification.design_columns, missing, _allowed_blanks(answered, specification)
    )
    return out_of_domain, code_warnings + row_warnings


def read_spells(frame: pd.DataFrame, specification: SpellsSpecification) -> Spells:
    """The reported months of a complete table, counted from the window's first."""
    window = specification.parsed_window
    ended = _read_ended(frame, specification.event)
    if specification.last_seen is None:
        last_seen = np.full(len(frame), window.size - 1)
    else:
        last_seen = window.read(frame[specification.last_seen])

    has_end = frame[specification.end].notna().to_numpy()
    end = last_seen.copy()
    end[has_end] = window.read(frame[specification.end][has_end])
    # A spell that stops short without ending shows when its owner left the panel.
    last_seen = np.where(ended, last_seen, np.minimum(end, last_seen))

    begin = window.read(frame[specification.begin])
    spells = Spells(begin, end, ended, last_seen)
    _refuse_impossible(spells, frame.index, specification)
    return spells


def _read_ended(frame: pd.DataFrame, event: str | None) -> Mask:
    ended = np.ones(len(frame), dtype=bool)
    if event is not None:
        ended = columns.binary(frame[event], _EVENT)
    if not ended.any():
        raise DataError(f"There are no events: no spell ended. Check that {event!r} is {_EVENT}.")
    return ended


def _refuse_impossible(spells: Spells, index: pd.Index, specification: SpellsSpecification) -> None:
    """Refuse reports that no rounding of a true spell could give."""
    _, longest = spells.durations(specification.calendar)
    is_impossible = longest < 1
    if not is_impossible.any():
        return
    window = specification.parsed_window
    dates = [
        f"{window.label(begin)} to {window.label(end)}"
        for begin, end in zip(spells.begin, spells.end, strict=True)
    ]
    columns.refuse(
        pd.Series(dates, index, name=f"{specification.begin} to {specification.end}"),
        is_impossible,
        "impossible for any true spell",
        "Even with rounding, they end before they begin or after the person was last seen. "
        "Correct those rows, or check begin_heaps= and end_heaps=.",
    )
