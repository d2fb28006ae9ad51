"""The likelihood of a heaped model as a PyTensor graph, on the windows that NumPy uses too.

Most censored records need one survival term. The others need one term for each true value
that could have given their report. Nothing of size N × periods is built.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from heapbayes.core.types import Floats, Ints, Tensor
from heapbayes.core.units import merge_rows
from heapbayes.families.heaped.population import Population
from heapbayes.families.heaped.records import HeapedRecords
from heapbayes.families.heaped.survivors import Survivors
from heapbayes.families.windowed.laws import Probit
from heapbayes.families.windowed.structure import Structure

_TINY = 1e-300
_MAX_UNROLLED = 16
_MANY_SURVIVORS = 10_000


def _log_survival(pt: Any, structure: Structure, u: Tensor, variance: Tensor) -> Tensor:
    """With frailty, `u` has already been multiplied by the variance, which is never zero here."""
    if isinstance(structure.law, Probit):
        return _log_normal_cdf(pt, -pt.log(u + _TINY))
    if structure.law.variance is not None:
        return -pt.log1p(u) if structure.law.variance else -u
    return pt.log1p(u) * (-1 / variance)


def _log_normal_cdf(pt: Any, score: Tensor) -> Tensor:
    depth = pt.abs(score) / np.sqrt(2)
    log_tail = pt.log(pt.erfcx(depth) / 2) - depth * depth
    return pt.switch(score < 0, log_tail, pt.log1p(-pt.erfc(score / np.sqrt(2)) / 2 * (score >= 0)))


def _log_mass(
    pt: Any, structure: Structure, low: Tensor, high: Tensor, closed: Tensor, variance: Tensor
) -> Tensor:
    """log(S(low) − S(high)), or log S(low) for a term that is not `closed` above."""
    if isinstance(structure.law, Probit):
        start, stop = pt.log(low + _TINY), pt.log(high + _TINY)
        flip = (stop < 0) & (closed > 0)
        larger = _log_normal_cdf(pt, pt.switch(flip, stop, -start))
        smaller = _log_normal_cdf(pt, pt.switch(flip, start, -stop))
    else:
        larger, smaller = (_log_survival(pt, structure, u, variance) for u in (low, high))
    return larger + pt.log(-pt.expm1(pt.switch(closed > 0, smaller - larger, -700.0)))


def _linear_index(pt: Any, z: Tensor, x: Tensor, count: int) -> Tensor:
    """Written out, a short sum is one pass over the records; `dot` would call a matrix routine."""
    if count > _MAX_UNROLLED:
        return pt.dot(z[:count], x)
    return sum((z[k] * x[k] for k in range(count)), start=pt.zeros(()))


def _cumulative(pt: Any, structure: Structure, z: Tensor) -> Tensor:
    """H at every edge, arm after arm."""
    parts = []
    for arm in structure.arms:
        baseline = structure.baseline.values(pt, z[arm.baseline[0] : arm.baseline[-1] + 1])
        parts += [pt.zeros(1), pt.cumsum(baseline)]
    return pt.concatenate(parts)


class _Terms(ABC):
    """Shared by the two layouts of the observed variable."""

    value: np.ndarray

    def __init__(self, population: Population, shape: str) -> None:
        self.population, self.structure = population, population.likelihood.structure
        self._shape = shape

    @abstractmethod
    def index(self, value: np.ndarray) -> dict[str, np.ndarray]: ...

    @property
    def signature(self) -> tuple[Any, ...]:
        structure = self.structure
        law = type(structure.law).__name__, structure.law.variance
        parts = tuple(self.index(self.value))
        layout = self.value.shape if self.value.ndim > 1 else None
        return self._shape, law, structure.periods, structure.n_arms, parts, layout

    def _index(self, group: Ints, cell: Ints) -> tuple[dict[str, np.ndarray], Ints]:
        """The arrays for distinct (group, cell) pairs, and where each given pair is among them."""
        windows, population = self.structure.windows, self.population
        arm, several = population.arm[group], windows.width[cell] > 1
        cells = len(windows.first)
        keys = cell + cells * (arm + self.structure.n_arms * several)
        rows, place = merge_rows(keys, population.x[:, group])
        group, cell, arm, several = group[rows], cell[rows], arm[rows], several[rows]
        edge = windows.first[cell] + arm * (windows.latent + 1)
        arrays: dict[str, np.ndarray] = {}
        if not several.all():
            arrays["tail_edge"] = edge[~several]
        if several.any():
            size = windows.width[cell[several]] - cell[several] % 2
            opening = np.cumsum(size) - size
            record = np.arange(len(size)).repeat(size)
            position = np.arange(size.sum()) - opening[record]
            term_cell = cell[several][record]
            closed = position < windows.width[term_cell] - 1
            low = edge[several][record] + position
            arrays |= {
                "term_record": record,
                "term_low": low,
                "term_high": low + closed,
                "term_closed": closed.astype(float),
                "term_weight": arm[several][record] * windows.true.size
                + position * cells
                + term_cell,
                "term_ends": np.array([opening, opening + size - 1]),
            }
        if self.structure.n_slopes:
            arrays["x"] = np.ascontiguousarray(population.x[:, group])
        return arrays, place

    def _log_probabilities(self, z: Tensor, index: Mapping[str, Tensor]) -> Tensor:
        import pytensor.tensor as pt
        from pytensor.gradient import disconnected_grad

        structure, windows = self.structure, self.structure.windows
        variance = None if structure.frailty is None else z[structure.frailty]
        weights = []
        # Each window weight is a sum of at most a few of the kernel's options.
        sources = windows.gather.tolil().rows
        padded = np.full((len(sources), max(map(len, sources))), windows.gather.shape[1])
        for row, options in zip(padded, sources, strict=True):
            row[: len(options)] = options
        for arm in structure.arms:
            if len(arm.kernel):
                chances = structure.kernel.probabilities(pt, z[arm.kernel[0] : arm.kernel[-1] + 1])
                options = pt.concatenate([chances.ravel(), pt.zeros(1)])
                weights.append(options[padded].sum(axis=1) + windows.settled.ravel())
        total = _cumulative(pt, structure, z) * (1.0 if variance is None else variance)

        tail_index = term_index = _linear_index(pt, z, index.get("x"), structure.n_slopes)
        if structure.n_slopes and "tail_edge" in index and "term_record" in index:
            # Splitting after the sum keeps it, and its gradient, in loops that vectorise.
            sizes = index["tail_edge"].shape[0], index["term_ends"].shape[1]
            tail_index, term_index = pt.split(tail_index, sizes, n_splits=2)

        parts = []
        if "tail_edge" in index:
            u = total[index["tail_edge"]] * pt.exp(tail_index)
            parts.append(_log_survival(pt, structure, u, variance))
        if "term_record" in index:
            record = index["term_record"]
            scale = pt.exp(term_index)[record] if structure.n_slopes else 1.0
            low, high = total[index["term_low"]] * scale, total[index["term_high"]] * scale
            mass = _log_mass(pt, structure, low, high, index["term_closed"], variance)
            if weights:
                # The larger of a record's end terms sets a scale, on which the sum does not depend.
                top = disconnected_grad(mass[index["term_ends"]].max(axis=0))
                terms = pt.concatenate(weights)[index["term_weight"]] * pt.exp(mass - top[record])
                mass = top + pt.log(pt.zeros_like(top)[record].inc(terms))
            parts.append(mass)
        return pt.concatenate(parts)


def _cell_names(structure: Structure) -> list[str]:
    cells = range(len(structure.windows.first))
    return [f"{structure.start + cell // 2}{'' if cell % 2 else '+'}" for cell in cells]


class CountTable(_Terms):
    """The number of people of each covariate group in each cell; "7+" is censored at 7."""

    def __init__(
        self, population: Population, group: Ints, cell: Ints, counts: Ints, shape: str
    ) -> None:
        super().__init__(population, shape)
        names = _cell_names(self.structure)
        self.coords: Mapping[str, Any] = {"group": np.arange(len(population.counts)), "cell": names}
        self.value = self._table(group, cell, counts)

    def _table(self, group: Ints, cell: Ints, counts: Ints) -> Ints:
        table = np.zeros(tuple(map(len, self.coords.values())), dtype=np.int64)
        np.add.at(table, (group, cell), counts)
        return table

    def index(self, value: np.ndarray) -> dict[str, np.ndarray]:
        group, cell = np.nonzero(value)
        arrays, place = self._index(group, cell)
        weights = 1.0 if self.population.weights is None else self.population.weights[group]
        return arrays | {
            "entry": np.flatnonzero(value),
            "entry_place": place,
            "entry_weight": value[group, cell] * weights,
        }

    def logp(self, z: Tensor, index: Mapping[str, Tensor], shape: tuple[int, ...]) -> Tensor:
        import pytensor.tensor as pt

        values = self._log_probabilities(z, index)[index["entry_place"]] * index["entry_weight"]
        return pt.zeros(int(np.prod(shape)))[index["entry"]].inc(values).reshape(shape)

    def draw(self, z: Floats, rng: np.random.Generator) -> Ints:
        return self._table(*self.population.draw(z, rng))


class People(_Terms):
    """Each person's cell: 2 · (value − start), plus 1 for an event. The coordinate is their row.

    Unless `by_row`, people are put in the order in which the graph computes them, to save a pass.
    """

    def __init__(self, rows: Population, cell: Ints, shape: str, by_row: bool = False) -> None:
        super().__init__(rows, shape)
        row = np.arange(len(cell)).repeat(rows.counts)
        if not by_row:
            row = row[np.argsort(self._index(row, cell[row])[1], kind="stable")]
        self.population = replace(rows.take(row), counts=np.ones_like(row))
        self.coords: Mapping[str, Any] = {"person": row}
        self.value = cell[row]

    def index(self, value: np.ndarray) -> dict[str, np.ndarray]:
        people = np.arange(len(value))
        arrays, place = self._index(people, value)
        if not np.array_equal(place, people):
            arrays["person_place"] = place
        if self.population.weights is not None:
            arrays["person_weight"] = self.population.weights
        return arrays

    def logp(self, z: Tensor, index: Mapping[str, Tensor], shape: tuple[int, ...]) -> Tensor:
        values = self._log_probabilities(z, index)
        if "person_place" in index:
            values = values[index["person_place"]]
        return values * index.get("person_weight", 1.0)

    def draw(self, z: Floats, rng: np.random.Generator) -> Ints:
        person, cell, _ = self.population.draw(z, rng)
        return cell[np.argsort(person)]

    def divide(self) -> tuple["People", Survivors] | None:
        structure, people = self.structure, self.population
        alone = structure.windows.width[self.value] == 1
        if isinstance(structure.law, Probit) or alone.all() or alone.sum() < _MANY_SURVIVORS:
            return None
        arrays, place = self._index(np.flatnonzero(alone), self.value[alone])
        if len(arrays["tail_edge"]) < _MANY_SURVIVORS:
            return None

        def inputs(z: Tensor) -> Tensor:
            import pytensor.tensor as pt

            free = structure.frailty
            variance = [structure.law.variance] if free is None else z[free : free + 1]
            parts = z[: structure.n_slopes], variance, _cumulative(pt, structure, z)
            return pt.concatenate(parts)

        weights = np.bincount(place, people.totals[alone]).astype(float)
        survivors = Survivors(inputs, arrays["tail_edge"], arrays["x"], weights)
        rest = np.flatnonzero(~alone)
        return People(people.take(rest), self.value[rest], self._shape), survivors


def observe(records: HeapedRecords, shape: str, by_row: bool) -> CountTable | People:
    """`shape` tells apart the baselines and kernels, whose layout the graph holds as constants.

    With `by_row`, people and groups come in the order of the rows, and one person a row stays so.
    """
    rows = records.by_row
    cell = records.likelihood.keys[records.units.pattern] % len(
        rows.likelihood.structure.windows.first
    )
    population, group = rows.merged()
    if not population.is_table or (by_row and (rows.counts == 1).all()):
        return People(rows, cell, shape, by_row)
    if by_row:
        order = np.argsort(np.unique(group, return_index=True)[1])
        population, group = population.take(order), np.argsort(order)[group]
    return CountTable(population, group, cell, rows.counts, shape)
