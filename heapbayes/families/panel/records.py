"""A panel's records, and the checks that they identify the model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from heapbayes.errors import DataError
from heapbayes.families.panel.brackets import Brackets
from heapbayes.families.panel.likelihood import CompositeLikelihood
from heapbayes.families.panel.pairs import Pairs
from heapbayes.formula.scaling import refuse_collinear
from heapbayes.survey.sample_design import SampleDesign
from heapbayes.validate import columns
from heapbayes.validate.types import Floats, Ints, Mask

_SAME_VALUE = 1e-9
_NO_CHANGE = 1e-12
"""Relative to a variable's largest value, differences below these two are rounding error."""


@dataclass(frozen=True)
class PanelRecords:
    """The fitted rows. `unit`, `x` and `scale` go by row; the engines' patterns are the pairs."""

    frame: pd.DataFrame
    unit: Ints
    brackets: Brackets
    x: Floats
    scale: Floats
    """The variables of log σ."""
    likelihood: CompositeLikelihood
    sample_design: SampleDesign
    people: SampleDesign
    """The same design, with a pattern for each unit of the panel."""

    def by_cluster(self, by_unit: Floats) -> Floats:
        """The weighted sums over each cluster, of a table with a row for each unit."""
        assert self.people.cluster is not None
        weighted = by_unit.T * self.people.row_weights
        return np.column_stack([np.bincount(self.people.cluster, column) for column in weighted])


def repeated_units(frame: pd.DataFrame, unit: str, time: str) -> tuple[Mask, list[str]]:
    """The rows of units that were seen more than once, and a warning of the others."""
    unit_of_row, _ = pd.factorize(frame[unit])
    period_of_row, periods = pd.factorize(frame[time])
    unit_and_period = pd.Series(unit_of_row * len(periods) + period_of_row)
    columns.refuse(
        frame[unit],
        unit_and_period.duplicated().to_numpy(),
        f"repeated within one {time!r}",
        "A panel has one row for each unit and period. Drop or merge the repeats.",
    )
    sizes = np.bincount(unit_of_row)
    if (sizes > 1).sum() < 2:
        raise DataError(
            f"Fewer than two values of {unit!r} are seen in more than one period. The data must "
            "be long, with one row for each unit and period; check unit= and time=."
        )
    warnings = []
    seen_once = int((sizes == 1).sum())
    if seen_once:
        dropped = columns.plural(seen_once, "unit")
        warnings.append(f"Dropped {dropped} of {len(sizes):,} seen in only one period.")
    return sizes[unit_of_row] > 1, warnings


def require_constant(scale_x: Floats, names: tuple[str, ...], rows: Ints, unit: pd.Series) -> None:
    """Refuse a variable of the scale that differs between the two rows of a pair."""
    earlier, later = rows
    for name, values in zip(names, scale_x, strict=True):
        varies = np.abs(values[earlier] - values[later]) > _SAME_VALUE * np.abs(values).max()
        if varies.any():
            raise DataError(
                f"The scale variable {name!r} varies within units, as in {unit.name} = "
                f"{unit.iloc[earlier[varies.argmax()]]}. The scale must be the same in all of a "
                "unit's periods: use the variable's mean within each unit."
            )


def _require_identified_scale(pairs: Pairs) -> None:
    """Refuse brackets that say nothing of σ."""
    cells = [switches for _, switches in pairs.blocks()]
    if not cells:
        raise DataError(
            "There are no switchers: every unit stays in the lowest or in the highest interval. "
            "Check the outcome and the cuts."
        )
    # Only a switch across a gap between its two cuts speaks against σ = 0.
    if not any((switches.sign * switches.gap > 0).any() for switches in cells):
        earlier, later = pairs.band
        has_moves = (earlier != later).any()
        what = "No unit ever skips an interval" if has_moves else "There are no switchers"
        raise DataError(
            f"{what}, so the scale is estimated as zero and beta is not identified. The brackets "
            "are too wide for the changes in these data; finer ones or more periods are needed."
        )
    highest_band = np.array([len(cuts) for cuts in pairs.cuts])[pairs.scheme]
    is_middle = (pairs.band > 0) & (pairs.band < highest_band)
    if not is_middle.any():
        raise DataError(
            "No row lies in a middle interval. With fewer than three intervals in use the scale is "
            "not identified; check the outcome and the cuts."
        )


def spread_of_changes(pairs: Pairs, x: Floats, names: tuple[str, ...]) -> Floats:
    """The root mean square change of each covariate among switchers, if the model is identified."""
    _require_identified_scale(pairs)
    gram = np.zeros((len(x), len(x)))
    n_switchers = 0
    for run, _ in pairs.blocks():
        gram += pairs.change[:, run] @ pairs.change[:, run].T
        n_switchers += run.stop - run.start
    mean_products = gram / n_switchers
    spread = np.sqrt(np.diag(mean_products))
    for name, typical_change, values in zip(names, spread, x, strict=True):
        if typical_change <= _NO_CHANGE * np.abs(values).max():
            raise DataError(
                f"The covariate {name!r} is constant within units, or within all that switch, so "
                "the fixed effects absorb it. Leave it out, or interact it with one that changes."
            )
    try:
        refuse_collinear(mean_products / np.outer(spread, spread), names)
    except DataError as error:
        raise DataError(f"Within units: {error}") from None
    return spread
