"""Covariates that were saved without the types of their columns, brought up to today's state.

The release that wrote them ran a formula by Python's own rules, on columns as they were stored.
Where that gave other columns than today's reading, the result must go on being read that way.
"""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.errors import DataError, SpecificationError
from heapbayes.formula.column_types import ColumnType
from heapbayes.formula.covariates import Covariates
from heapbayes.formula.formula import Formula

type State = dict[str, Any]

_MISREAD = (
    "The release that saved this result misread the formula: it took ^ for exclusive or, or let "
    "integers wrap round. The estimates are as it saved them. Build the model and fit it again."
)
_SINGLE_PRECISION = 1e-5
"""The relative difference that arithmetic on single-precision columns can explain."""


def with_typed_covariates(
    fitted_state: State, arguments: Mapping[str, Any], records: pd.DataFrame | None
) -> State:
    """Bring the covariates of each of a saved model's formulas up to date."""
    state = dict(fitted_state)
    state["covariates"] = _updated(state["covariates"], arguments["formula"], records)
    if state["covariates"]["as_stored"] and _MISREAD not in state["notes"]:
        state["notes"] = [*state["notes"], _MISREAD]
    if "scale_covariates" in state:
        scale = arguments.get("scale")
        state["scale_covariates"] = _updated(state["scale_covariates"], scale, records)
    if state.get("rounding") is not None:
        covariates = _updated(state["rounding"]["covariates"], arguments.get("rounding"), records)
        state["rounding"] = state["rounding"] | {"covariates": covariates}
    return state


def _updated(saved: State, formula_text: str | None, records: pd.DataFrame | None) -> State:
    """Give the state of one formula's covariates with every key that `Covariates` reads."""
    state: State = {"transforms": {}, "encoders": {}, "words": {}, "tied_to_rows": ()} | saved
    # Formulaic listed an encoder for factors of numbers too.
    state["encoders"] = {
        label: [kind, encoder]
        for label, (kind, encoder) in state["encoders"].items()
        if "categories" in encoder
    }
    if "types" in state:
        return state
    formula = Formula("~ 1" if formula_text is None else formula_text, with_groups=True)
    types = _inferred_types(formula, state["encoders"], records)
    state["types"] = {name: asdict(column_type) for name, column_type in types.items()}
    state["as_stored"] = _was_misread(formula, state, records)
    return state


def _inferred_types(
    formula: Formula, encoders: State, records: pd.DataFrame | None
) -> dict[str, ColumnType]:
    """Take the types from the records if there are any, and from how each column was coded."""
    types = {}
    if records is not None:
        types = {name: ColumnType.of(records[name]) for name in formula.variables}
    for label, expression in formula.factors.items():
        if expression is not None:
            continue
        if label not in encoders:
            types[label] = ColumnType("number")
        elif label not in types or types[label].levels is None:
            _, encoder = encoders[label]
            types[label] = ColumnType("category", encoder["categories"])
    return types


def _was_misread(formula: Formula, state: State, records: pd.DataFrame | None) -> bool:
    """Whether the two readings differ. Without the records, only a caret shows that they may."""
    if not formula.expressions:
        return False
    if records is None:
        return any("^" in expression.source for expression in formula.expressions)
    today = Covariates.restore(formula, state | {"as_stored": False}, records)
    as_saved = Covariates.restore(formula, state | {"as_stored": True}, records)
    try:
        agree = np.allclose(today.matrix(records), as_saved.matrix(records), rtol=_SINGLE_PRECISION)
    except (DataError, SpecificationError, ValueError):
        return True
    return not agree
