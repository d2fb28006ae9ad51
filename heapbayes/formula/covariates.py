"""From a formula and a table to a matrix of covariates, for the fitted data and for any other."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from itertools import product
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term
from numpy.typing import NDArray

from heapbayes.errors import DataError, SpecificationError, warn
from heapbayes.formula import factors
from heapbayes.formula.column_types import ColumnType, refuse_numbers_as_text
from heapbayes.formula.evaluation import Memory
from heapbayes.formula.formula import Formula
from heapbayes.formula.transforms import Coded, refuse_oversize
from heapbayes.validate import columns
from heapbayes.validate.value_labels import with_words, words_for

_MAX_REPEATED_ROWS = 5_000_000
_MISREAD = (
    "The release that saved this result misread the formula: it took ^ for exclusive or, or let "
    "integers wrap round. The estimates are as it saved them. Build the model and fit it again."
)


@dataclass(frozen=True)
class Covariates:
    """The recipe that turns a table into the columns of the model. It is learnt once."""

    formula: Formula
    types: dict[str, ColumnType]
    names: tuple[str, ...] = ()
    memory: Memory = field(default_factory=dict)
    levels: dict[str, list[Any]] = field(default_factory=dict)
    """Of each factor that is categorical."""
    words: dict[str, dict[str, str]] = field(default_factory=dict)
    """The value labels of factors whose levels are codes."""
    tied_to_rows: tuple[str, ...] = ()
    """Factors, such as a rank, that have a value only among the fitted rows."""
    as_stored: bool = False
    """Arithmetic is Python's own, on columns as they are stored, as an old result had it."""
    fitted: pd.DataFrame | None = field(default=None, repr=False)

    @classmethod
    def learn(
        cls, formula: Formula, frame: pd.DataFrame, counts: NDArray[np.int64] | None = None
    ) -> tuple["Covariates", NDArray[np.floating]]:
        """A row with `counts` teaches a transform as much as that many rows would."""
        types = {name: ColumnType.of(frame[name]) for name in formula.variables}
        for label, expression in formula.factors.items():
            if expression is None and types[label].kind == "text":
                refuse_numbers_as_text(frame[label])
        learnt = cls(formula, types, fitted=frame)
        values = learnt.values(frame)
        is_repeated = counts is not None and bool((counts > 1).any())
        if counts is not None and is_repeated and learnt.memory:
            learnt = learnt.taught_by(frame, counts)
            values = learnt.values(frame)
        levels = {n: factors.learn_levels(v) for n, v in values.items() if isinstance(v, Coded)}
        for label in (label for label, found in levels.items() if len(found) == 1):
            warn(f"The factor {label!r} has one level in these rows, so it gets no slope.")
        tied = tuple(learnt.factors_tied_to_rows(frame, values))
        learnt = replace(learnt, levels=levels, tied_to_rows=tied)
        if is_repeated:
            learnt.refuse_other_rows("cannot allow for counts=")
        learnt.check_size(values, len(frame))
        names, matrix = learnt.build(values, frame)
        words = dict(learnt.level_words(frame.attrs.get("value_labels", {})))
        return replace(learnt, names=with_words(names, words), words=words), matrix

    def matrix(self, frame: pd.DataFrame) -> NDArray[np.floating]:
        """One row for each column of the model, one column for each row of the table."""
        if frame is not self.fitted:
            self.refuse_other_rows("has no value for new or changed data")
        return self.build(self.values(frame), frame)[1]

    def values(self, frame: pd.DataFrame) -> dict[str, Any]:
        typed = {name: frame[name] for name in self.formula.variables}
        if not self.as_stored:
            typed = {
                name: (self.types.get(name) or ColumnType.of(column)).impose(column)
                for name, column in typed.items()
            }
        values = {}
        for label, expression in self.formula.factors.items():
            if expression is None:
                values[label] = factors.column_values(typed[label])
            else:
                own = {name: typed[name].array for name in expression.columns}
                values[label] = factors.expression_values(
                    expression, pd.DataFrame(own, frame.index), self.memory, self.as_stored
                )
            if not isinstance(values[label], Coded):
                refuse_oversize(factors.width(values[label]), len(frame), is_exact=False)
        return values

    def taught_by(self, frame: pd.DataFrame, counts: NDArray[np.int64]) -> "Covariates":
        """Past a few million people, a share of each row's stands for them."""
        thinned = np.round(counts * min(_MAX_REPEATED_ROWS / counts.sum(), 1))
        rows = np.arange(len(frame)).repeat(np.maximum(thinned, 1).astype(np.int64))
        taught = replace(self, memory={})
        for expression in self.formula.expressions:
            own = {
                name: self.types[name].impose(frame[name]).array[rows]
                for name in expression.columns
            }
            factors.expression_values(expression, pd.DataFrame(own), taught.memory, False)
        return taught

    def factors_tied_to_rows(self, frame: pd.DataFrame, values: dict[str, Any]) -> Iterator[str]:
        """The factors that come out otherwise on a part of the rows, taken in another order."""
        if not self.formula.expressions:
            return
        rows = np.random.default_rng(0).permutation(len(frame))[: min(len(frame) // 2 + 1, 500)]
        for expression in self.formula.expressions:
            if expression.factor_column is not None:
                continue
            part = {n: self.types[n].impose(frame[n].iloc[rows]).array for n in expression.columns}
            whole = factors.as_table(values[expression.label])[rows]
            try:
                again = factors.expression_values(
                    expression, pd.DataFrame(part), self.memory, False
                )
            except SpecificationError:
                yield expression.label
            else:
                if not _agree(factors.as_table(again), whole):
                    yield expression.label

    def refuse_other_rows(self, what: str) -> None:
        if self.tied_to_rows:
            raise SpecificationError(
                f"The term {self.tied_to_rows[0]!r} depends on the other rows, so it {what}. "
                "Use center(), scale() or pd.qcut(), which keep what they learn from the fitted "
                "data, or compute the term as a column."
            )

    def check_size(self, values: dict[str, Any], rows: int) -> None:
        """A factor that spans the intercept enters a term without one column, or not at all."""
        widths = {
            label: len(self.levels[label]) if label in self.levels else factors.width(one)
            for label, one in values.items()
        }
        counted: set[frozenset[str]] = {frozenset()}
        total = 0
        for term in self.formula.terms:
            labels = [factor.expr for factor in term.factors if factor.expr in values]
            refuse_oversize(math.prod(widths[label] for label in labels) - 1, rows, is_exact=False)
            optional = {n: factors.spans_intercept(values[n]) for n in labels}
            ways = ([n] * (widths[n] > optional[n]) + [None] * optional[n] for n in labels)
            for chosen in {frozenset(filter(None, way)) for way in product(*ways)} - counted:
                counted.add(chosen)
                total += math.prod(widths[label] - optional[label] for label in chosen)
            refuse_oversize(total, rows, is_exact=term is self.formula.terms[-1])

    def build(
        self, values: dict[str, Any], frame: pd.DataFrame
    ) -> tuple[tuple[str, ...], NDArray[np.floating]]:
        terms = self.formula.terms
        is_plain = all(type(one) is np.ndarray and one.ndim == 1 for one in values.values())
        if is_plain and not self.levels and all(len(term.factors) == 1 for term in terms):
            names = tuple(values)
            matrix = np.array([*values.values()], dtype=float).reshape(len(names), len(frame))
        else:
            names, matrix = self._multiplied_out(values, len(frame))
        for name, row in zip(names, matrix, strict=True):
            if not np.isfinite(row).all():
                remedy = "Check the function's range, such as the log of zero."
                shown = pd.Series(row, frame.index, name=name)
                columns.refuse(shown, ~np.isfinite(row), "not finite", remedy)
        return names, matrix

    def _multiplied_out(
        self, values: dict[str, Any], rows: int
    ) -> tuple[tuple[str, ...], NDArray[np.floating]]:
        # The intercept makes factors keep a reference level; the baseline then absorbs it.
        terms = [Term([Factor("1", eval_method="literal")]), *self.formula.terms]
        spec = formulaic.ModelSpec(
            formulaic.SimpleFormula(terms), na_action="ignore", output="numpy"
        )
        context = {n: factors.for_formulaic(one, self.levels.get(n)) for n, one in values.items()}
        try:
            with np.errstate(all="ignore"):
                built = spec.get_model_matrix(pd.DataFrame(index=range(rows)), context=context)
            matrix = np.array(np.asarray(built, dtype=float)[:, 1:].T, order="C")
        except (FormulaicError, TypeError, ValueError, LookupError) as error:
            raise SpecificationError(
                f"The formula {self.formula.text!r} cannot be evaluated: "
                f"{str(error).splitlines()[0]} Check the contrasts and levels given to C()."
            ) from None
        return tuple(built.model_spec.column_names[1:]), matrix

    def level_words(
        self, labels: dict[str, dict[Any, str]]
    ) -> Iterator[tuple[str, dict[str, str]]]:
        for label, levels in self.levels.items():
            expression = self.formula.factors[label]
            column = label if expression is None else expression.factor_column
            if words := words_for(levels, labels.get(column or "", {})):
                yield label, words

    def is_factor(self, column: str) -> bool:
        """Whether the formula takes each value of the column as a level of its own."""
        marked = any(one.factor_column == column for one in self.formula.expressions)
        return marked or self.types[column].kind != "number"

    def jumps_in(self, column: str) -> bool:
        return any(
            column in one.columns and (one.label in self.levels or one.jumps_in(column))
            for one in self.formula.expressions
        )

    def level_in_words(self, column: str, level: Any) -> str:
        for label, words in self.words.items():
            expression = self.formula.factors[label]
            if column == (label if expression is None else expression.factor_column):
                return words.get(str(level), str(level))
        return str(level)

    @property
    def notes(self) -> list[str]:
        return [_MISREAD] * self.as_stored

    def state(self) -> dict[str, Any]:
        """What was learnt from the data (types, levels, means, knots), as plain values."""
        return {
            "names": self.names,
            "types": {name: asdict(kind) for name, kind in self.types.items()},
            "transforms": self.memory,
            "encoders": {n: ["categorical", {"categories": one}] for n, one in self.levels.items()},
            "words": self.words,
            "tied_to_rows": self.tied_to_rows,
            "as_stored": self.as_stored,
        }

    @classmethod
    def restore(
        cls, formula: Formula, state: dict[str, Any], frame: pd.DataFrame | None
    ) -> "Covariates":
        """`frame` holds the fitted rows, if they were saved."""
        encoders, words = state.get("encoders", {}), state.get("words", {})
        restored = cls(
            formula,
            {name: ColumnType(**kind) for name, kind in state.get("types", {}).items()},
            with_words(map(str, state["names"]), words),
            state.get("transforms", {}),
            {n: one["categories"] for n, (_, one) in encoders.items() if "categories" in one},
            words,
            tuple(state.get("tied_to_rows", ())),
            fitted=frame,
        )
        if "types" not in state:
            return restored.with_types(frame)
        return restored.read_as_stored() if state["as_stored"] else restored

    def read_as_stored(self) -> "Covariates":
        return replace(self, formula=Formula(self.formula.text, caret_is_xor=True), as_stored=True)

    def with_types(self, frame: pd.DataFrame | None) -> "Covariates":
        """For a result that was saved without types. One that was misread stays as it was."""
        types = (
            {} if frame is None else {n: ColumnType.of(frame[n]) for n in self.formula.variables}
        )
        for label, expression in self.formula.factors.items():
            if expression is None and label not in self.levels:
                types[label] = ColumnType("number")
            elif expression is None and (label not in types or types[label].levels is None):
                types[label] = ColumnType("category", self.levels[label])
        typed = replace(self, types=types)
        before = typed.read_as_stored()
        if frame is None:
            return before if any("^" in one.source for one in self.formula.expressions) else typed
        try:
            same = not self.formula.expressions or np.allclose(
                typed.matrix(frame), before.matrix(frame), rtol=1e-5
            )
        except (DataError, SpecificationError, ValueError):
            same = False
        return typed if same else before


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    if first.shape != second.shape or "U" in (first.dtype.kind, second.dtype.kind):
        return np.array_equal(first, second)
    return np.allclose(first, second, rtol=1e-9, atol=1e-12, equal_nan=True)
