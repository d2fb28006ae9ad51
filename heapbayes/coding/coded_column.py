"""One column's distinct values, and what `recode=` and the file's labels make of each."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.coding.codes import KEEP, Meanings, range_of
from heapbayes.coding.wording import has_opposite, means_no_answer, open_end
from heapbayes.errors import DataError
from heapbayes.validate import codebook
from heapbayes.validate.codebook import Code, DeclaredMissing, as_code
from heapbayes.validate.types import Mask


def _is_number(code: object) -> bool:
    return isinstance(code, int | float)


def _width(key: Code) -> float:
    """Give the length of a range of codes; zero for a single code."""
    ends = range_of(key)
    return 0 if ends is None else ends.highest - ends.lowest


def _in_single_precision(number: float) -> float:
    """Give a number as Stata's default type holds it: 999.9 as 999.900024."""
    return float(np.float32(number))


class CodedColumn:
    """A column as its distinct `codes`: the values, and then those the file declares missing.

    Everything else here refers to a code by its position in that list.
    """

    def __init__(self, table: pd.DataFrame, name: str) -> None:
        self.name = name
        self.column = table[name]
        self.labels = codebook.labels_of(table, name)
        if isinstance(self.column.dtype, pd.CategoricalDtype):
            positions = self.column.cat.codes.to_numpy()
            distinct = self.column.cat.categories
        else:
            positions, distinct = pd.factorize(self.column)
        self.positions = positions.astype(np.int64)
        """The position of each row's code; -1 for a blank."""
        self.stored = distinct.tolist()
        """The distinct values as the table spells them, such as "02"."""
        self.codes = [as_code(value) for value in self.stored]
        self.has_lost_rows = False
        """Whether it is no longer known which blank had which declared code."""
        self._add_declared(table)
        n_blanks_and_codes = np.bincount(self.positions + 1, minlength=len(self.codes) + 1)
        self.is_used = n_blanks_and_codes[1:] > 0
        self.meanings: dict[int, Code | None] = {}
        """The meanings that `recode=` gives."""
        self.labelled_no_answer: set[int] = set()
        self._ranges: dict[int, Code] = {}
        """The range in `recode=`, if any, that gave a code its meaning."""

    def _add_declared(self, table: pd.DataFrame) -> None:
        """Append the codes that the file declares missing, which the table holds as blanks."""
        declared = codebook.declared_in(table, self.name)
        is_blank = self.positions < 0
        if not declared or not is_blank.any():
            return
        by_row = declared.codes_of(self.column) if isinstance(declared, DeclaredMissing) else None
        self.has_lost_rows = by_row is None
        for code, label in declared.items():
            if by_row is not None:
                self.positions[by_row.isin([code]).to_numpy()] = len(self.codes)
            self.codes.append(as_code(code))
            if label:
                self.labels[as_code(code)] = label

    @property
    def declared(self) -> range:
        """The positions of the codes that the file declares missing."""
        return range(len(self.stored), len(self.codes))

    @property
    def _stored_codes(self) -> list[Code]:
        return self.codes[: len(self.stored)]

    def shown(self, position: int) -> str:
        """Write a code with its label; or the range that took it, which may hold hundreds."""
        if position in self._ranges:
            return str(self._ranges[position])
        code = self.codes[position]
        text = f"{code:.7g}" if isinstance(code, float) else str(code)
        return f'{text} "{self.labels[code]}"' if code in self.labels else text

    def rows_of(self, positions: Collection[int]) -> Mask:
        return np.isin(self.positions, list(positions))

    def _matches(self, key: Code) -> list[int]:
        """Find the codes that a key names: as a value, else as a label or tag, else as a range."""
        numbers = np.array([code if _is_number(code) else np.nan for code in self.codes], float)
        if isinstance(key, float):
            is_equal = (numbers == key) | (numbers == _in_single_precision(key))
            return np.flatnonzero(is_equal).tolist()
        if equal := [i for i, code in enumerate(self.codes) if code == key]:
            return equal
        if named := [i for i, code in enumerate(self.codes) if self.labels.get(code) == key]:
            return named
        if tagged := [i for i in self.declared if self.codes[i] == str(key).lower()]:
            return tagged
        ends = range_of(key)
        if ends is None:
            return []
        lowest, highest = ends
        if lowest % 1 != 0:
            lowest = min(lowest, _in_single_precision(lowest))
        if highest % 1 != 0:
            highest = max(highest, _in_single_precision(highest))
        return np.flatnonzero((numbers >= lowest) & (numbers <= highest)).tolist()

    def apply(self, meanings: Meanings) -> set[Code]:
        """Take the user's meanings, in which a narrower key overrides a wider.

        Returns the keys that some row has.
        """
        used_keys = set()
        for key in sorted(meanings, key=_width, reverse=True):
            for position in self._matches(key):
                self.meanings[position] = meanings[key]
                self._ranges.pop(position, None)
                if range_of(key) is not None:
                    self._ranges[position] = key
                if self.is_used[position] or (self.has_lost_rows and position in self.declared):
                    used_keys.add(key)
        if self.has_lost_rows:
            self._refuse_values_for_declared()
        return used_keys

    def _refuse_values_for_declared(self) -> None:
        for position in self.declared:
            if self.meanings.get(position) is not None:
                raise DataError(
                    f"The file declares {self.shown(position)} missing in {self.name!r}, and the "
                    "table has changed since it was read, so recode= cannot find those rows. Give "
                    "the file's path, or keep that column and the index as read_table made them."
                )

    def believe_labels(self, exempt: Collection[float] = ()) -> None:
        """Mark the values whose label, or own text, says that there is no answer."""
        no_answer = self._codes_labelled_no_answer()
        self.labelled_no_answer = {
            position
            for position, code in enumerate(self._stored_codes)
            if code in no_answer and code not in exempt and position not in self.meanings
        }

    def _codes_labelled_no_answer(self) -> set[Code]:
        texts: dict[Code, str] = {code: code for code in self.codes if isinstance(code, str)}
        labels = texts | self.labels
        no_answer = {
            code
            for code, label in labels.items()
            if means_no_answer(label) and open_end(label) != code
        }
        answers = {*self._stored_codes, *self.labels} - no_answer
        # "Does not apply" is an answer where it is a point on a scale that also has "Applies".
        for code in list(no_answer):
            if _may_be_on_scale(code, answers) and has_opposite(labels[code], labels.values()):
                no_answer.remove(code)
        if len(answers) == 1:
            answer = answers.pop()
            # In a yes-or-no column, such as the take-up of an offer, "Refused" is the other side.
            if not isinstance(answer, str):
                no_answer -= {answer - 1, answer + 1}
        return no_answer

    @property
    def recoded_no_answer(self) -> set[int]:
        return {position for position, meaning in self.meanings.items() if meaning is None}

    @property
    def no_answer(self) -> set[int]:
        return self.recoded_no_answer | self.labelled_no_answer

    def _replacements(self) -> dict[int, Code]:
        """Give the new value of each code that gets one."""
        replacements = {}
        for position, meaning in self.meanings.items():
            if meaning == KEEP:
                # A declared code is a blank in the table, so keeping it means putting it back.
                if position in self.declared and _is_number(self.codes[position]):
                    replacements[position] = self.codes[position]
            elif meaning is not None:
                replacements[position] = meaning
        return replacements

    def _new_values(self, replacements: dict[int, Code]) -> list[Any]:
        """Give what each code becomes; None where there is no answer."""
        values = self.stored + [None] * len(self.declared)
        for position in self.no_answer:
            values[position] = None
        # A code that is merged into another takes its spelling, such as "02".
        spellings = dict(zip(self._stored_codes, self.stored, strict=True))
        for position, number in replacements.items():
            values[position] = spellings.get(number, number)
        return values

    def _becomes_numeric(self, values: list[Any], is_outcome: bool) -> bool:
        """Whether it holds numbers, or was text or a factor only for a word that has gone."""
        if self.column.dtype.kind in "iufb":
            return True
        had_words = not all(map(_is_number, self._stored_codes))
        if not (had_words or is_outcome):
            return False
        return all(_is_number(as_code(value)) for value in values if value is not None)

    def answers(self, is_outcome: bool) -> pd.Series:
        """Give the column with its codes replaced, and blank where there is no answer.

        An ordered outcome keeps its order, even if only numbers are left.
        """
        column = self.column
        replacements = self._replacements()
        if not replacements and not self.no_answer:
            return column
        values = self._new_values(replacements)
        is_numeric = self._becomes_numeric(values, is_outcome)
        if not is_numeric and all(isinstance(value, str) for value in self.stored):
            values = [None if value is None else str(value) for value in values]

        # A blank has position -1, and so takes the last entry.
        by_row = pd.Series([*values, None], dtype=object).take(self.positions)
        by_row = by_row.set_axis(column.index).rename(self.name)
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        is_ordered_outcome = is_outcome and is_categorical and column.cat.ordered
        if is_ordered_outcome or (is_categorical and not is_numeric):
            levels = [value for value in dict.fromkeys(values) if value is not None]
            return by_row.astype(pd.CategoricalDtype(levels, column.cat.ordered))
        return by_row.astype(float) if is_numeric else by_row.infer_objects()


def _may_be_on_scale(code: Code, answers: set[Code]) -> bool:
    """Whether a code is a word, or a number that is not negative and is next to an answer."""
    if isinstance(code, str):
        return True
    return code >= 0 and (code - 1 in answers or code + 1 in answers)
