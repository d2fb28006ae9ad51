"""One column's distinct values, and what `recode=` and the file's labels make of each."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from heapbayes.coding.codes import KEEP, Meanings, range_of
from heapbayes.coding.wording import has_opposite, means_no_answer, open_end
from heapbayes.errors import DataError
from heapbayes.validate import codebook
from heapbayes.validate.codebook import Code, DeclaredMissing, as_code


def _is_number(code: object) -> bool:
    return isinstance(code, int | float)


def _width(key: Code) -> float:
    lowest, highest = range_of(key) or (0, 0)
    return highest - lowest


class CodedColumn:
    """`codes` are the distinct values, and then the codes that the file declares missing.

    The sets and mappings here hold places in `codes`.
    """

    def __init__(self, table: pd.DataFrame, name: str) -> None:
        self.name = name
        self.column = table[name]
        self.labels = codebook.labels_of(table, name)
        if isinstance(self.column.dtype, pd.CategoricalDtype):
            places = self.column.cat.codes.to_numpy()
            distinct = self.column.cat.categories
        else:
            places, distinct = pd.factorize(self.column)
        self.places = places.astype(np.int64)
        """Of each row; -1 for a blank."""
        self.stored = distinct.tolist()
        self.codes = [as_code(value) for value in self.stored]
        self.has_lost_rows = False
        """Whether it is no longer known which blank had which declared code."""
        self._add_declared(table)
        self.is_used = np.bincount(self.places + 1, minlength=len(self.codes) + 1)[1:] > 0
        self.meanings: dict[int, Code | None] = {}
        """As `recode=` gives them."""
        self.labelled_no_answer: set[int] = set()
        self._ranges: dict[int, Code] = {}
        """The range in `recode=`, if any, that gave a code its meaning."""

    def _add_declared(self, table: pd.DataFrame) -> None:
        declared = codebook.declared_in(table, self.name)
        is_blank = self.places < 0
        if not declared or not is_blank.any():
            return
        by_row = declared.codes_of(self.column) if isinstance(declared, DeclaredMissing) else None
        self.has_lost_rows = by_row is None
        for code, label in declared.items():
            if by_row is not None:
                self.places[by_row.isin([code]).to_numpy()] = len(self.codes)
            self.codes.append(as_code(code))
            if label:
                self.labels[as_code(code)] = label

    @property
    def declared(self) -> range:
        return range(len(self.stored), len(self.codes))

    def shown(self, place: int) -> str:
        """The code with its label; or the range that took it, which may hold hundreds."""
        if place in self._ranges:
            return str(self._ranges[place])
        code = self.codes[place]
        text = f"{code:.7g}" if isinstance(code, float) else str(code)
        return f'{text} "{self.labels[code]}"' if code in self.labels else text

    def rows_of(self, places: Collection[int]) -> NDArray[np.bool_]:
        return np.isin(self.places, list(places))

    def _matches(self, key: Code) -> list[int]:
        """A key is a value; failing that a label or a tag; failing that a range."""
        numbers = np.array([code if _is_number(code) else np.nan for code in self.codes], float)
        if isinstance(key, float):
            # Stata's default type holds 999.9 as 999.900024.
            return np.flatnonzero((numbers == key) | (numbers == float(np.float32(key)))).tolist()
        if same := [i for i, code in enumerate(self.codes) if code == key]:
            return same
        if named := [i for i, code in enumerate(self.codes) if self.labels.get(code) == key]:
            return named
        if tagged := [i for i in self.declared if self.codes[i] == str(key).lower()]:
            return tagged
        if (ends := range_of(key)) is None:
            return []
        lowest = min(ends[0], float(np.float32(ends[0]))) if ends[0] % 1 else ends[0]
        highest = max(ends[1], float(np.float32(ends[1]))) if ends[1] % 1 else ends[1]
        return np.flatnonzero((numbers >= lowest) & (numbers <= highest)).tolist()

    def apply(self, meanings: Meanings) -> set[Code]:
        """Take the user's word, in which a narrower key overrides a wider. Gives the keys used."""
        used = set()
        for key in sorted(meanings, key=_width, reverse=True):
            for place in self._matches(key):
                self.meanings[place] = meanings[key]
                self._ranges.pop(place, None)
                if range_of(key) is not None:
                    self._ranges[place] = key
                if self.is_used[place] or (self.has_lost_rows and place in self.declared):
                    used.add(key)
        for place in self.declared:
            if self.has_lost_rows and self.meanings.get(place) is not None:
                raise DataError(
                    f"The file declares {self.shown(place)} missing in {self.name!r}, and the "
                    "table has changed since it was read, so recode= cannot find those rows. Give "
                    "the file's path, or keep that column and the index as read_table made them."
                )
        return used

    def believe_labels(self, exempt: Collection[float] = ()) -> None:
        """Mark the values whose label, or own text, says that there is no answer."""
        texts: dict[Code, str] = {code: code for code in self.codes if isinstance(code, str)}
        labels = texts | self.labels
        marked = {
            code
            for code, label in labels.items()
            if means_no_answer(label) and open_end(label) != code
        }
        answers = {*self.codes[: len(self.stored)], *self.labels} - marked
        for code in list(marked):
            is_on_scale = isinstance(code, str) or (code >= 0 and answers & {code - 1, code + 1})
            if is_on_scale and has_opposite(labels[code], labels.values()):
                marked.remove(code)
        if len(answers) == 1 and not isinstance(answer := answers.pop(), str):
            # In a yes-or-no column, such as the take-up of an offer, "Refused" is the other side.
            marked -= {answer - 1, answer + 1}
        self.labelled_no_answer = {
            place
            for place, code in enumerate(self.codes[: len(self.stored)])
            if code in marked and code not in exempt and place not in self.meanings
        }

    @property
    def recoded_no_answer(self) -> set[int]:
        return {place for place, meaning in self.meanings.items() if meaning is None}

    @property
    def no_answer(self) -> set[int]:
        return self.recoded_no_answer | self.labelled_no_answer

    def _replacements(self) -> dict[int, Code]:
        replacements = {}
        for place, meaning in self.meanings.items():
            if meaning == KEEP and place in self.declared and _is_number(self.codes[place]):
                replacements[place] = self.codes[place]
            elif meaning is not None and meaning != KEEP:
                replacements[place] = meaning
        return replacements

    def answers(self, is_outcome: bool) -> pd.Series:
        """The column with its codes replaced, and blank where there is no answer.

        An ordered outcome keeps its order, even if only numbers are left.
        """
        column = self.column
        replacements = self._replacements()
        no_answer = self.no_answer
        if not (replacements or no_answer):
            return column
        values = [*self.stored, *(None for _ in self.declared)]
        for place in no_answer:
            values[place] = None
        # A code that is merged into another takes its spelling, such as "02".
        spellings = dict(zip(self.codes, self.stored, strict=False))
        for place, number in replacements.items():
            values[place] = spellings.get(number, number)
        kept = [value for value in values if value is not None]
        is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
        had_words = not all(map(_is_number, self.codes[: len(self.stored)]))
        # Numbers that were text or a factor only because of a word among them are numbers again.
        is_numeric = column.dtype.kind in "iufb" or (
            (had_words or is_outcome) and all(_is_number(as_code(value)) for value in kept)
        )
        if not is_numeric and all(isinstance(value, str) for value in self.stored):
            values = [None if value is None else str(value) for value in values]
        by_row = pd.Series([*values, None], dtype=object).take(self.places)
        by_row = by_row.set_axis(column.index).rename(self.name)
        if is_categorical and (not is_numeric or (is_outcome and column.cat.ordered)):
            levels = [value for value in dict.fromkeys(values) if value is not None]
            return by_row.astype(pd.CategoricalDtype(levels, column.cat.ordered))
        return by_row.astype(float) if is_numeric else by_row.infer_objects()
