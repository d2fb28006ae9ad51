"""From a table to checked spells."""

from typing import Any

import numpy as np
import pandas as pd

from heapbayes.coding.decoding import Decoded, Uses
from heapbayes.coding.months import Window
from heapbayes.errors import DataError
from heapbayes.formula.formula import Formula
from heapbayes.parts.dates import Calendar, Spells
from heapbayes.survey.columns import DesignColumns
from heapbayes.survey.out_of_domain import OutOfDomain
from heapbayes.validate import columns
from heapbayes.validate.types import Mask

_EVENT = "1 for a spell that ended and 0 for one still running"


def _design(roles: dict[str, Any]) -> DesignColumns:
    return DesignColumns(roles["weights"], roles["strata"], roles["cluster"])


def _blanks(frame: pd.DataFrame, roles: dict[str, Any]) -> dict[str, Mask]:
    """A spell that is still running needs no end."""
    if roles["event"] is None:
        return {}
    known = (
        frame[roles["event"]].notna().to_numpy() & ~OutOfDomain.among(frame, _design(roles)).outside
    )
    running = np.zeros(len(frame), dtype=bool)
    running[known] = ~columns.binary(frame[roles["event"]][known], _EVENT)
    return {roles["end"]: running}


def complete_spells(
    frame: pd.DataFrame, formula: Formula, roles: dict[str, Any], missing: str
) -> tuple[OutOfDomain, list[str]]:
    """Without the spells that have a code or a blank where they need a value; and warnings."""
    dates = [roles["begin"], roles["end"]]
    uses = Uses(dates, [formula], [roles["event"], roles["last_seen"]], roles["weights"])
    decoded = Decoded(frame, roles["recode"], uses)
    frame, warnings = decoded.answered(_blanks(decoded.table, roles))
    out_of_domain, dropped = OutOfDomain.checked(
        frame, _design(roles), missing, _blanks(frame, roles)
    )
    return out_of_domain, warnings + dropped


def read_spells(
    frame: pd.DataFrame, roles: dict[str, Any], window: Window, calendar: Calendar
) -> Spells:
    ended = np.ones(len(frame), dtype=bool)
    if roles["event"] is not None:
        ended = columns.binary(frame[roles["event"]], _EVENT)
    if not ended.any():
        raise DataError(
            f"There are no events: no spell ended. Check that {roles['event']!r} is {_EVENT}."
        )
    last_seen = np.full(len(frame), window.size - 1)
    if roles["last_seen"] is not None:
        last_seen = window.read(frame[roles["last_seen"]])
    stated, end = frame[roles["end"]].notna().to_numpy(), last_seen.copy()
    end[stated] = window.read(frame[roles["end"]][stated])
    # A spell that stops short without ending shows when its owner left the panel.
    last_seen = np.where(ended, last_seen, np.minimum(end, last_seen))
    spells = Spells(window.read(frame[roles["begin"]]), end, ended, last_seen)
    impossible = spells.durations(calendar)[1] < 1
    if impossible.any():
        dates = [
            f"{window.label(b)} to {window.label(e)}"
            for b, e in zip(spells.begin, end, strict=True)
        ]
        columns.refuse(
            pd.Series(dates, frame.index, name=f"{roles['begin']} to {roles['end']}"),
            impossible,
            "impossible for any true spell",
            "Even with rounding, they end before they begin or after the person was last seen. "
            "Correct those rows, or check begin_heaps= and end_heaps=.",
        )
    return spells
