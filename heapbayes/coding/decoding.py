"""From a table with codes to a table of answers, in one way for every model.

The user's `recode=` comes first, and then the file's own labels. What only looks like a code is
warned of, and stays.
"""

import ast
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from heapbayes.coding.coded_column import CodedColumn
from heapbayes.coding.codes import (
    KEEP,
    Recode,
    codes_in_words,
    columns_in,
    is_settled,
    meanings_for,
    remedy_for,
    written,
)
from heapbayes.coding.suspects import labelled_apart, negative_codes, suspected_codes
from heapbayes.coding.wording import means_no_answer, states_its_number
from heapbayes.errors import DataError, SpecificationError
from heapbayes.formula.formula import Formula
from heapbayes.validate import codebook, columns
from heapbayes.validate.codebook import Code
from heapbayes.validate.options import suggest

type Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Uses:
    """What a model does with its columns. A role that it lacks may be None."""

    outcomes: Sequence[str] = ()
    formulas: Sequence[Formula] = ()
    others: Sequence[str | None] = ()
    """Further columns of answers, such as the event or the entry."""
    weights: str | None = None
    counts: str | None = None
    guesses_outcome: bool = False
    """Whether to warn of an outcome's far values here, for a model with no check of its own."""

    def numeric_covariates(self, table: pd.DataFrame) -> list[str]:
        """In a factor, "Don't know" is a level like any other, and distorts no slope."""
        names = []
        for formula in self.formulas:
            for label, expression in formula.factors.items():
                if expression is None:
                    names.append(label)
                elif expression.factor_column is None:
                    names += expression.columns
        present = [name for name in dict.fromkeys(names) if name in table]
        return [name for name in present if table[name].dtype.kind in "iuf"]

    def compared_with(self, name: str) -> set[float]:
        """The values that a formula singles out, as `I(school == 98)` does: it handles those."""
        values = set()
        for formula in self.formulas:
            for expression in formula.expressions:
                for node in ast.walk(expression.tree):
                    if _is_comparison(node) and name in expression.columns_under(node):
                        values |= _numbers_in(node)
        return values


def _is_comparison(node: ast.AST) -> bool:
    is_membership = isinstance(node, ast.Call) and ast.unparse(node.func).endswith(".isin")
    return is_membership or isinstance(node, ast.Compare)


def _numbers_in(node: ast.AST) -> set[float]:
    if isinstance(node, ast.Constant):
        return {node.value} if isinstance(node.value, int | float) else set()
    numbers = set().union(*map(_numbers_in, ast.iter_child_nodes(node)))
    is_negated = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)
    return {-number for number in numbers} if is_negated else numbers


def _numbers_or_nan(column: pd.Series) -> NDArray[np.floating]:
    return pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)


class Decoded:
    """`table` has every row, with its codes replaced, and is blank where there is no answer."""

    def __init__(self, table: pd.DataFrame, recode: Recode, uses: Uses) -> None:
        self._recode = recode
        self._uses = uses
        self._covariates = uses.numeric_covariates(table)
        self._columns: dict[str, CodedColumn] = {}
        self._used_keys: dict[str, set[Code]] = {}
        answers = [*uses.outcomes, *self._covariates, *uses.others]
        for name in table.columns:
            meanings = meanings_for(recode, name, name in uses.outcomes)
            has_words = table[name].dtype.kind not in "iufbmM"
            has_labels = codebook.labels_of(table, name) or codebook.declared_in(table, name)
            if not (meanings or (name in answers and (has_words or has_labels))):
                continue
            coded = CodedColumn(table, name)
            self._used_keys[name] = coded.apply(meanings)
            if name in answers:
                coded.believe_labels(uses.compared_with(name))
            self._columns[name] = coded
        self.table = table.copy(deep=False)
        for name, coded in self._columns.items():
            self.table[name] = coded.answers(is_outcome=name in uses.outcomes).array

    def answered(
        self, blanks: Mapping[str, Mask] | None = None, person: str | None = None
    ) -> tuple[pd.DataFrame, list[str]]:
        """The table without the records that gave no answer, and warnings.

        `blanks` gives, by column, the rows that need no value. With `person`, all of a person's
        rows go together.
        """
        self._refuse_unknown_columns()
        table = self.table
        # Rows of weight zero are not fitted, and their clusters must stay in the design.
        is_fitted = np.ones(len(table), dtype=bool)
        if self._uses.weights is not None:
            is_fitted = _numbers_or_nan(table[self._uses.weights]) != 0
        warnings = self._unmatched_keys()
        left_out = np.zeros(len(table), dtype=bool)
        for name, coded in self._columns.items():
            needs_value = is_fitted & ~(blanks or {}).get(name, np.zeros(len(table), dtype=bool))
            left_out |= coded.rows_of(coded.no_answer) & needs_value
            warnings += self._left_out_notes(coded, needs_value)
            if left_out.any() and left_out[is_fitted].all():
                raise DataError(
                    f"recode= or the labels leave out every record of {name!r}. Check its codes."
                )
        if person is not None and left_out.any():
            left_out |= table[person].isin(table[person][left_out].dropna()).to_numpy()
            warnings.append(f"With those people's other rows, {left_out.sum():,} went for a code.")
        for name in dict.fromkeys([*self._uses.outcomes, *self._covariates]):
            warnings += self._doubts(name, is_fitted & ~left_out)
        warnings += self._numbers_as_factors()
        return self._with_integers(table[~left_out] if left_out.any() else table), warnings

    def new_rows(self) -> pd.DataFrame:
        """The table, as one to predict for: there, no row may be left out."""
        for coded in self._columns.values():
            columns.refuse(
                coded.column,
                coded.rows_of(coded.no_answer),
                "a code for no answer",
                "Fill them in, or leave those rows out.",
            )
        return self._with_integers(self.table)

    def _with_integers(self, table: pd.DataFrame) -> pd.DataFrame:
        """Blanks made floats of integers, which would rename a factor's levels."""
        for name, coded in self._columns.items():
            was_integer = coded.column.dtype.kind in "iub"
            if was_integer and table[name].dtype.kind == "f" and (table[name] % 1 == 0).all():
                table = table.astype({name: np.int64})
        return table

    def _refuse_unknown_columns(self) -> None:
        for name in columns_in(self._recode):
            if name in self.table:
                continue
            remedy = suggest(
                name, [column for column in self.table.columns if column.isprintable()]
            )
            if name.lstrip("-").isdigit():
                remedy = 'In a model file, put a code with decimals in quotes, as "999.9".'
            raise SpecificationError(
                f"recode= names {name!r}, which is no column that the model uses. {remedy}"
            )

    def _unmatched_keys(self) -> list[str]:
        targets = [(self._uses.outcomes, meanings_for(self._recode, None, True))]
        targets += [([name], self._recode[name]) for name in columns_in(self._recode)]
        warnings = []
        for names, meanings in targets:
            used = set().union(*(self._used_keys.get(name, ()) for name in names))
            if unmatched := [repr(key) for key in meanings if key not in used]:
                warnings.append(
                    f"recode= has {', '.join(unmatched)}, which no value of "
                    f"{' or '.join(map(repr, names))} matches. Check the codebook and the column."
                )
        return warnings

    def _counted(self, coded: CodedColumn, places: Collection[int], among: Mask) -> dict[int, int]:
        """The people with each of these codes that anyone has, in the order of the codes."""
        rows = among & coded.rows_of(places)
        people = np.ones(rows.sum())
        if self._uses.counts is not None:
            people = np.nan_to_num(_numbers_or_nan(self.table[self._uses.counts][rows]))
        totals = pd.Series(people).groupby(coded.places[rows]).sum()
        in_order = sorted(totals.index, key=lambda i: _sort_key(coded.codes[i]))
        return {place: int(totals[place]) for place in in_order}

    def _argument(self, name: str, meanings: Mapping[Code, object]) -> str:
        return written(meanings, None if name in self._uses.outcomes else name)

    def _left_out_notes(self, coded: CodedColumn, among: Mask) -> list[str]:
        name = coded.name
        notes = []
        if recoded := self._counted(coded, coded.recoded_no_answer, among):
            notes.append(f"Left out for a code in {name!r}: {_listed(coded, recoded)}.")
        if labelled := self._counted(coded, coded.labelled_no_answer, among):
            commonest = coded.codes[max(labelled, key=lambda place: labelled[place])]
            notes.append(
                f"Left out for a label that means no answer in {name!r}: "
                f"{_listed(coded, labelled)}. If one is an answer after all, give its value or "
                f"{KEEP!r}, as in {self._argument(name, {commonest: KEEP})}."
            )
        may_be_answers = [
            place
            for place in coded.declared
            if place not in coded.meanings
            and not means_no_answer(coded.labels.get(coded.codes[place], "missing"))
        ]
        if declared := self._counted(coded, may_be_answers, among):
            commonest = coded.codes[max(declared, key=lambda place: declared[place])]
            notes.append(
                f"The file declares missing in {name!r}: {_listed(coded, declared)}. If one stands "
                f"for a number, say so, as in {self._argument(name, {commonest: 0})}."
            )
        return notes

    def _doubts(self, name: str, among: Mask) -> list[str]:
        """Of values that are fitted as numbers, though they may be codes."""
        column = self.table[name]
        is_outcome = name in self._uses.outcomes
        labels = codebook.labels_of(self.table, name)
        guesses = self._uses.guesses_outcome or not is_outcome
        if column.dtype.kind not in "iuf" or not (guesses or labels):
            return []
        numbers = _numbers_or_nan(column)[among]
        values, counts = np.unique(numbers[np.isfinite(numbers)], return_counts=True)
        if not len(values):
            return []
        meanings = meanings_for(self._recode, name, is_outcome)
        doubtful = {code: int(counts[values == code][0]) for code in labelled_apart(values, labels)}
        if guesses:
            doubtful |= negative_codes(values, counts)
            doubtful |= suspected_codes(values, counts, only_far=True)
        handled = self._uses.compared_with(name)
        doubtful = {
            code: count
            for code, count in doubtful.items()
            if not is_settled(code, meanings)
            and code not in handled
            and not states_its_number(code, labels.get(code, ""))
        }
        if not doubtful:
            return []
        shown = {
            f'{code} "{labels[code]}"' if code in labels else code: count
            for code, count in doubtful.items()
        }
        return [
            f"{name!r} has values that stand apart like codes, and they are fitted as numbers: "
            f"{codes_in_words(shown)}. {remedy_for(doubtful, None if is_outcome else name)}"
        ]

    def _numbers_as_factors(self) -> list[str]:
        """`pd.read_stata` makes a factor of years of school, if one value is "Don't know"."""
        warnings = []
        for formula in self._uses.formulas:
            for name, expression in formula.factors.items():
                if expression is not None or self.table[name].dtype != "category":
                    continue
                levels = [codebook.as_code(level) for level in self.table[name].cat.categories]
                words = [level for level in levels if isinstance(level, str)]
                if 0 < len(words) < len(levels) / 2 and all(map(means_no_answer, words)):
                    warnings.append(
                        f"{name!r} is a categorical of numbers and {words[0]!r}, so each number "
                        f"gets a slope of its own. For one slope, give "
                        f"{written(dict.fromkeys(words), name)}; for a factor, write C({name})."
                    )
        return list(dict.fromkeys(warnings))


def _sort_key(code: Code) -> tuple[bool, Code]:
    return isinstance(code, str), code


def _listed(coded: CodedColumn, people: Mapping[int, int]) -> str:
    totals = Counter[str]()
    for place, count in people.items():
        totals[coded.shown(place)] += count
    return codes_in_words(totals)
