"""From a formula and a table to a matrix of covariates."""

import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from numpy.typing import NDArray

from heapbayes.data import columns, limits
from heapbayes.data.expressions import column_names, require_safe
from heapbayes.data.interactions import refuse_unbounded
from heapbayes.errors import DataError, SpecificationError


def _reason(error: Exception) -> str:
    """Formulaic's message without its terminal colours."""
    return re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()[0]


class Formula:
    """A parsed formula: the outcome's column, if any, and the terms other than the intercept."""

    def __init__(self, text: str) -> None:
        example = 'Write it like "days ~ age + C(region)", or "days ~ 1" with no covariates.'
        if not isinstance(text, str) or "~" not in text:
            raise SpecificationError(f"The formula must be text that holds a '~'. {example}")
        refuse_unbounded(text)
        try:
            parsed = formulaic.Formula(text)
        except (FormulaicError, SyntaxError) as error:
            raise SpecificationError(
                f"The formula {text!r} cannot be read: {_reason(error)} {example} "
                "Put a name that holds spaces or signs between backticks."
            ) from None
        left, right = getattr(parsed, "lhs", []), getattr(parsed, "rhs", parsed)
        if isinstance(left, tuple) or not isinstance(right, formulaic.SimpleFormula):
            raise SpecificationError(f"The formula {text!r} has several parts. {example}")
        outcomes = [factor for term in left for factor in term.factors]
        if len(outcomes) > 1 or any(_method(factor) != "lookup" for factor in outcomes):
            raise SpecificationError(
                f"The left side of {text!r} must be one column. Compute the outcome in the data."
            )
        self.text = text
        self.outcome: str | None = outcomes[0].expr if outcomes else None
        self.terms = [term for term in right if str(term) != "1"]
        self.factors = [factor for term in self.terms for factor in term.factors]

    def refuse_covariate(self, role: str, name: object) -> None:
        if isinstance(name, str) and name in self.variables:
            raise SpecificationError(
                f"{name!r} is the {role}, so it cannot also be a covariate. "
                "Take it out of the right side of the formula."
            )

    def require_outcome(self) -> str:
        if self.outcome is None:
            raise SpecificationError(f'The formula needs an outcome, as in "days {self.text}".')
        self.refuse_covariate("outcome", self.outcome)
        return self.outcome

    @property
    def expressions(self) -> list[str]:
        """The parts that formulaic runs as Python."""
        return [factor.expr for factor in self.factors if _method(factor) == "python"]

    @property
    def variables(self) -> list[str]:
        """The columns that the right side reads."""
        return list(dict.fromkeys(name for factor in self.factors for name in _reads(factor)))


def require_safe_formulas(arguments: Mapping[str, Any]) -> None:
    """Check every argument of a model that holds a formula, before it goes to or from a file."""
    for name in ("formula", "scale"):
        if arguments.get(name) is not None:
            require_safe(Formula(arguments[name]).expressions)


def _method(factor: Factor) -> str:
    return str(factor.eval_method.value)


def _reads(factor: Factor) -> list[str]:
    if _method(factor) == "python":
        return column_names(factor.expr)
    return [factor.expr] if _method(factor) == "lookup" else []


def _levels(column: pd.Series) -> int:
    count = int(column.nunique())
    if count > limits.MAX_FACTOR_LEVELS:
        raise DataError(
            f"{column.name!r} would be a factor with {count:,} levels; the limit is "
            f"{limits.MAX_FACTOR_LEVELS}. If it is a number, convert it; if it is an identifier, "
            "leave it out or pass it as cluster=."
        )
    return count


def _checked_factor(values: Any, *args: Any, **kwargs: Any) -> Any:
    _levels(pd.Series(values))
    return TRANSFORMS["C"](values, *args, **kwargs)


def _check_size(formula: Formula, frame: pd.DataFrame) -> None:
    def width(factor: Factor) -> int:
        named = [frame[name] for name in _reads(factor)]
        if len(named) != 1:
            return 1
        plain_text = _method(factor) == "lookup" and named[0].dtype.kind not in "iufb"
        wrapped = factor.expr in (f"C({named[0].name})", f"C(`{named[0].name}`)")
        return max(_levels(named[0]) - 1, 1) if plain_text or wrapped else 1

    total = sum(math.prod(map(width, term.factors)) for term in formula.terms)
    if total > limits.MAX_DESIGN_COLUMNS or total * len(frame) > limits.MAX_DESIGN_CELLS:
        raise DataError(
            f"The formula makes {total:,} columns of {len(frame):,} rows; the limits are "
            f"{limits.MAX_DESIGN_COLUMNS:,} columns and {limits.MAX_DESIGN_CELLS:,} cells. "
            "Merge levels or leave out interactions."
        )


def _check_kinds(formula: Formula, frame: pd.DataFrame) -> None:
    """Numbers with a stray word among them must not turn into a factor unnoticed."""
    for factor in formula.factors:
        if _method(factor) != "lookup":
            continue
        column = frame[factor.expr]
        if column.dtype.kind in "mM":
            columns.numbers(column)
        if column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype):
            distinct = pd.to_numeric(pd.Series(column.unique(), dtype=object), errors="coerce")
            count = distinct.notna().sum()
            if count >= 20 or (count >= 5 and count > 0.7 * len(distinct)):
                remedy = f"Convert it to numbers, or write C({factor.expr}) for a factor."
                words = pd.to_numeric(column, errors="coerce").isna().to_numpy()
                columns.refuse(column, words, "not numeric", remedy)
                raise DataError(f"{factor.expr!r} holds numbers stored as text. {remedy}")


@dataclass(frozen=True)
class Covariates:
    """The recipe that turns a table into the columns of the model, new data included."""

    formula: Formula
    names: tuple[str, ...]
    spec: Any  # formulaic's ModelSpec; None where every term is a plain numeric column

    @classmethod
    def learn(
        cls, formula: Formula, frame: pd.DataFrame
    ) -> tuple["Covariates", NDArray[np.floating]]:
        _check_kinds(formula, frame)
        _check_size(formula, frame)
        plain = len(formula.factors) == len(formula.terms) and all(
            _method(factor) == "lookup" and frame[factor.expr].dtype.kind in "iufb"
            for factor in formula.factors
        )
        if plain:
            learnt = cls(formula, tuple(factor.expr for factor in formula.factors), None)
            return learnt, learnt.matrix(frame)
        frame = frame[formula.variables]
        for name in frame.select_dtypes("category"):
            frame[name] = frame[name].cat.remove_unused_categories()
        matrix = _evaluate(_blank_spec(formula), frame, formula)
        learnt = cls(formula, tuple(matrix.model_spec.column_names[1:]), matrix.model_spec)
        return learnt, learnt._finite(matrix, frame)

    def matrix(self, frame: pd.DataFrame) -> NDArray[np.floating]:
        """One row for each column of the model, one column for each row of the table."""
        if self.spec is not None:
            frame = frame[self.formula.variables]
            return self._finite(_evaluate(self.spec, frame, self.formula), frame)
        matrix = np.empty((len(self.names), len(frame)))
        for row, name in zip(matrix, self.names, strict=True):
            row[:] = columns.numbers(frame[name])
        return matrix

    def _finite(self, evaluated: Any, frame: pd.DataFrame) -> NDArray[np.floating]:
        matrix = np.array(np.asarray(evaluated, dtype=float)[:, 1:].T, order="C")
        for name, row in zip(self.names, matrix, strict=True):
            columns.refuse(
                pd.Series(row, index=frame.index, name=name),
                ~np.isfinite(row),
                "not finite",
                "Check the function's range, such as the log of zero.",
            )
        return matrix

    def state(self) -> dict[str, Any]:
        """What was learnt from the data (levels, means, knots), as plain values."""
        if self.spec is None:
            return {"names": self.names}
        return {
            "names": self.names,
            "transforms": self.spec.transform_state,
            "encoders": {
                expression: [kind.value, {k: v for k, v in state.items() if k == "categories"}]
                for expression, (kind, state) in self.spec.encoder_state.items()
            },
        }

    @classmethod
    def restore(cls, formula: Formula, state: dict[str, Any]) -> "Covariates":
        spec = None
        if "encoders" in state:
            encoders = {
                expression: (Factor.Kind(kind), learnt)
                for expression, (kind, learnt) in state["encoders"].items()
            }
            transforms = {
                expression: _with_arrays(learnt)
                for expression, learnt in state["transforms"].items()
            }
            spec = _blank_spec(formula).update(transform_state=transforms, encoder_state=encoders)
        return cls(formula, tuple(state["names"]), spec)


def _with_arrays(learnt: dict[str, Any]) -> dict[str, Any]:
    """A file holds a spline's constraints as lists, and formulaic needs them as an array."""
    if isinstance(learnt.get("constraints"), list):
        return learnt | {"constraints": np.array(learnt["constraints"])}
    return learnt


def _blank_spec(formula: Formula) -> Any:
    # The intercept makes factors keep a reference level; the baseline then absorbs it.
    intercept = Term([Factor("1", eval_method="literal")])
    terms = formulaic.SimpleFormula([intercept, *formula.terms])
    return formulaic.ModelSpec(formula=terms, na_action="ignore", output="numpy")


def _evaluate(spec: Any, frame: pd.DataFrame, formula: Formula) -> Any:
    context = {"C": _checked_factor, "sqrt": np.sqrt, "log1p": np.log1p}
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            return spec.get_model_matrix(frame.reset_index(drop=True), context=context)
    except DataMismatchWarning as error:
        raise DataError(
            f"The new data hold a level that the fit has not seen. {_reason(error).split('. ')[0]}."
            " Recode it to a level of the fitted data."
        ) from None
    except (FormulaicError, TypeError, ValueError) as error:
        if isinstance(error.__cause__, DataError):
            raise error.__cause__ from None
        raise SpecificationError(
            f"The formula {formula.text!r} cannot be evaluated: {_reason(error)} "
            "Compute the term as a column of the data."
        ) from None


def standardise(
    matrix: NDArray[np.floating], names: tuple[str, ...], weights: NDArray[np.floating]
) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """Centre and scale the rows in place; return their means and standard deviations."""
    share = weights / weights.sum()
    mean = matrix @ share
    matrix -= mean[:, None]
    gram = (matrix * share) @ matrix.T
    spread = np.sqrt(np.diag(gram))
    for name, centre, deviation in zip(names, mean, spread, strict=True):
        if deviation <= 1e-12 * abs(centre):
            raise DataError(
                f"The covariate {name!r} is constant, and the model already has a level. "
                "Leave it out of the formula."
            )
    matrix /= spread[:, None]
    refuse_collinear(gram / np.outer(spread, spread), names)
    return mean, spread


def dependent_columns(correlation: NDArray[np.floating], names: tuple[str, ...]) -> list[str]:
    """The names in a combination that does not vary, if there is one."""
    sizes, directions = np.linalg.eigh(correlation)
    if not (len(sizes) and sizes[0] < 1e-11):
        return []
    return [name for name, load in zip(names, directions[:, 0], strict=True) if abs(load) > 1e-4]


def refuse_collinear(correlation: NDArray[np.floating], names: tuple[str, ...]) -> None:
    if involved := dependent_columns(correlation, names):
        raise DataError(
            f"The covariates {', '.join(map(repr, involved))} are collinear: one is a sum of "
            "multiples of the others. Leave one out, or centre a variable before taking powers."
        )
