"""The reports of a heaped model as PyMC's observed variable: by person, or as a table."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from heapbayes.families.heaped.building.records import HeapedRecords
from heapbayes.families.heaped.simulation.population import Population
from heapbayes.likelihood.entry import TruncatedLikelihood, merged_likelihood
from heapbayes.likelihood.graph import log_probabilities
from heapbayes.parts.values import in_unit
from heapbayes.validate.types import Floats, Ints, Tensor


def _weighted_logs(population: Population, theta: Tensor, group: Ints, cell: Ints) -> Tensor:
    """For pairs of a group and a cell. Each distinct pair is computed once."""
    structure, x = population.likelihood.structure, population.x[:, group]
    observations = population.observations(group, cell)
    patterns, pattern = merged_likelihood(structure, observations, x, np.ones(len(cell)))
    logs = log_probabilities(patterns, theta, structure.latent)
    if isinstance(patterns, TruncatedLikelihood):
        denominators = patterns.denominators
        entered = log_probabilities(patterns.entered, theta, structure.latent)
        logs = logs[denominators.late].inc(-entered[denominators.of_late])
    logs = logs[pattern]
    return logs if population.weights is None else logs * population.weights[group]


class CountTable:
    """The number of people of each covariate group in each cell; "7+" is censored at 7."""

    def __init__(self, population: Population, group: Ints, cell: Ints, counts: Ints) -> None:
        self.population, structure = population, population.likelihood.structure
        labels = structure.values.labels
        names = [
            labels[period] if ended else f"{labels[period]}+"
            for period, ended in zip(structure.cells.lowest, structure.cells.ended, strict=True)
        ]
        self.coords: Mapping[str, Any] = {"group": np.arange(len(population.counts)), "cell": names}
        self.value: np.ndarray = self._table(group, cell, counts)

    def _table(self, group: Ints, cell: Ints, counts: Ints) -> Ints:
        table = np.zeros(tuple(map(len, self.coords.values())), dtype=np.int64)
        np.add.at(table, (group, cell), counts)
        return table

    def logp(self, theta: Tensor, value: np.ndarray) -> Tensor:
        import pytensor.tensor as pt

        group, cell = np.nonzero(value)
        logs = _weighted_logs(self.population, theta, group, cell) * value[group, cell]
        return pt.zeros(value.size)[np.flatnonzero(value)].inc(logs).reshape(value.shape)

    def draw(self, theta: Floats, rng: np.random.Generator) -> Ints:
        return self._table(*self.population.draw(theta, rng))


class PersonCells:
    """Each person's cell: 2 · (value − start), plus 1 for an event. The coordinate is their row."""

    def __init__(self, rows: Population, cell: Ints) -> None:
        row = np.arange(len(cell)).repeat(rows.counts)
        self.population = replace(rows.take(row), counts=np.ones_like(row))
        self.coords: Mapping[str, Any] = {"person": row}
        self.value: np.ndarray = cell[row]

    def logp(self, theta: Tensor, value: np.ndarray) -> Tensor:
        return _weighted_logs(self.population, theta, np.arange(len(value)), value)

    def draw(self, theta: Floats, rng: np.random.Generator) -> Ints:
        person, cell, _ = self.population.draw(theta, rng)
        return cell[np.argsort(person)]


class OwnValues:
    """A report of `censor` or more is `censor`. With `event=`, some draws are censored too."""

    def __init__(self, records: HeapedRecords, is_beyond: bool) -> None:
        structure, rows = records.likelihood.structure, records.by_row
        cell, values = records.observations.cell, structure.values
        is_early = ~structure.cells.is_complete
        typical = structure.typical[structure.cells.lowest]
        shown = in_unit(typical - is_early * is_beyond, values.resolution)
        self._shown = (
            shown.astype(np.int32) if shown.dtype.kind == "i" and shown.max() < 2**31 else shown
        )
        self._row = np.arange(len(cell)).repeat(rows.counts)
        self.value: np.ndarray = self._shown[cell[self._row]]
        self.columns: Mapping[str, np.ndarray] = {
            "row": self._row,
            "censored": 1 * is_early[cell[self._row]],
        }
        if structure.n_groups > 1:
            self.columns = {**self.columns, "treated": rows.arm[self._row]}
        self._merged, group = rows.merged()
        self._order = np.argsort(group[self._row], kind="stable")

    def draw(self, theta: Floats, rng: np.random.Generator) -> np.ndarray:
        """People who are alike are drawn together, and then shuffled."""
        group, cell, count = self._merged.draw(theta, rng)
        order = np.argsort(group.repeat(count) + rng.random(len(self.value)) / 2)
        found = np.empty_like(self.value)
        found[self._order] = self._shown[cell.repeat(count)[order]]
        return found


def observe(records: HeapedRecords) -> CountTable | PersonCells:
    """People and groups come in the order of the rows, and one person a row stays so."""
    rows, cell = records.by_row, records.observations.cell
    population, group = rows.merged()
    if not population.is_table or (rows.counts == 1).all():
        return PersonCells(rows, cell)
    order = np.argsort(np.unique(group, return_index=True)[1])
    return CountTable(population.take(order), np.argsort(order)[group], cell, rows.counts)
