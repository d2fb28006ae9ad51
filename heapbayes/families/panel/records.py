"""A panel's rows, checked and turned into pairs of periods."""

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


@dataclass(frozen=True)
class PanelRecords:
    """`unit`, `x` and `scale` go by row. The engines' patterns are the pairs."""

    frame: pd.DataFrame
    unit: Ints
    brackets: Brackets
    x: Floats
    scale: Floats
    likelihood: CompositeLikelihood
    sample_design: SampleDesign
    people: SampleDesign
    """The same design, with a pattern for each unit of the panel."""

    def by_cluster(self, by_unit: Floats) -> Floats:
        """The weighted sums over each cluster, of a table with a row for each unit."""
        assert self.people.cluster is not None
        weighted = by_unit.T * self.people.row_weights
        return np.column_stack([np.bincount(self.people.cluster, one) for one in weighted])


def repeated_units(frame: pd.DataFrame, unit: str, time: str) -> tuple[Mask, list[str]]:
    """The rows of units that were seen more than once, and a note of the others."""
    code, (period, periods) = pd.factorize(frame[unit])[0], pd.factorize(frame[time])
    columns.refuse(
        frame[unit],
        pd.Series(code * len(periods) + period).duplicated().to_numpy(),
        f"repeated within one {time!r}",
        "A panel has one row for each unit and period. Drop or merge the repeats.",
    )
    sizes = np.bincount(code)
    if (sizes > 1).sum() < 2:
        raise DataError(
            f"Fewer than two values of {unit!r} are seen in more than one period. The data must "
            "be long, with one row for each unit and period; check unit= and time=."
        )
    if not (once := int((sizes == 1).sum())):
        return sizes[code] > 1, []
    note = f"Dropped {columns.plural(once, 'unit')} of {len(sizes):,} seen in only one period."
    return sizes[code] > 1, [note]


def require_constant(scale: Floats, names: tuple[str, ...], rows: Ints, unit: pd.Series) -> None:
    for name, values in zip(names, scale, strict=True):
        first, second = values[rows]
        if (varies := np.abs(first - second) > 1e-9 * np.abs(values).max()).any():
            raise DataError(
                f"The scale variable {name!r} varies within units, as in {unit.name} = "
                f"{unit.iloc[rows[0, varies.argmax()]]}. The scale must be the same in all of a "
                "unit's periods: use the variable's mean within each unit."
            )


def spread_of_changes(pairs: Pairs, x: Floats, names: tuple[str, ...]) -> Floats:
    """The root mean square change of each covariate among switchers, if the model is identified."""
    gram, count = np.zeros((len(x), len(x))), 0
    against = False
    for run, found in pairs.blocks():
        gram += pairs.change[:, run] @ pairs.change[:, run].T
        count += run.stop - run.start
        against |= bool((found.sign * found.gap > 0).any())
    if not count:
        raise DataError(
            "There are no switchers: every unit stays in the lowest or in the highest interval. "
            "Check the outcome and the cuts."
        )
    if not against:
        moves = (pairs.band[0] != pairs.band[1]).any()
        what = "No unit ever skips an interval" if moves else "There are no switchers"
        raise DataError(
            f"{what}, so the scale is estimated as zero and beta is not identified. The brackets "
            "are too wide for the changes in these data; finer ones or more periods are needed."
        )
    if not (
        (pairs.band > 0) & (pairs.band < np.array([*map(len, pairs.cuts)])[pairs.scheme])
    ).any():
        raise DataError(
            "No row lies in a middle interval. With fewer than three intervals in use the scale is "
            "not identified; check the outcome and the cuts."
        )
    spread = np.sqrt(np.diag(gram) / count)
    for name, size, values in zip(names, spread, x, strict=True):
        if size <= 1e-12 * np.abs(values).max():
            raise DataError(
                f"The covariate {name!r} is constant within units, or within all that switch, so "
                "the fixed effects absorb it. Leave it out, or interact it with one that changes."
            )
    try:
        refuse_collinear(gram / count / np.outer(spread, spread), names)
    except DataError as error:
        raise DataError(f"Within units: {error}") from None
    return spread
