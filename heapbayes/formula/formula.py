"""A formula as text: its outcome, its terms, and the columns that they read."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Factor, Term, Token

from heapbayes.errors import SpecificationError
from heapbayes.formula.evaluation import compiled
from heapbayes.formula.expressions import Expression
from heapbayes.formula.interactions import refuse_unbounded
from heapbayes.formula.safety import require_safe

_EXAMPLE = 'Write it like "days ~ age + C(region)", or "days ~ 1" with no covariates.'
_STAND_IN = "\0{}"


def _reason(error: Exception) -> str:
    """Formulaic's message without its terminal colours."""
    return re.sub(r"\x1b\[[0-9;]*m", "", str(error)).splitlines()[0]


@dataclass(frozen=True)
class _Parsed:
    """Formulaic's terms, in which a name stands in for each expression."""

    formula: Any
    expressions: dict[str, Expression]


@lru_cache(maxsize=64)  # building one model reads its formula several times
def _parse(text: str, caret_is_xor: bool) -> _Parsed:
    """Formulaic would read the Python by Python's rules, so it gets only the rest."""
    by_label: dict[str, Expression] = {}
    pieces, done = [], 0
    for token in tokenize(text):
        if token.kind is Token.Kind.PYTHON:
            expression = Expression(token.token, caret_is_xor)
            compiled(expression, caret_is_xor)  # one that is too long fails now
            by_label.setdefault(expression.label, expression)
            number = list(by_label).index(expression.label)
            pieces += [text[done : token.source_start], f"`{_STAND_IN.format(number)}`"]
            done = token.source_end + 1 + (text[token.source_start] == "{")
    expressions = {_STAND_IN.format(i): one for i, one in enumerate(by_label.values())}
    return _Parsed(formulaic.Formula("".join([*pieces, text[done:]])), expressions)


def _without_groups(text: str) -> tuple[str, list[str]]:
    """The text with a 1 in place of each `(1 | column)`, and those columns."""
    tokens, groups, rest = list(tokenize(text)), list[str](), text
    bars = [
        i for i, one in enumerate(tokens) if one.kind is Token.Kind.OPERATOR and "|" in one.token
    ]
    for i in reversed(bars):
        before = [one.token for one in tokens[:i]]
        if before.count("(") == before.count(")"):
            continue  # formulaic's own sign between the parts of a formula
        after = [one.token for one in tokens[i : i + 4]] + ["+"] * 3
        if not (
            before[-3:] in (["+", "(", "1"], ["~", "(", "1"])
            and before.count("(") == before.count(")") + 1
            and [after[0], *after[2:4]] == ["|", ")", "+"]
            and tokens[i + 1].kind is Token.Kind.NAME
        ):
            raise SpecificationError(
                f"In {text!r}, only the intercept can vary, and by one column at a time: add "
                '"+ (1 | district)". For villages within districts, give each village an id of its '
                "own, and add a term for each of the two columns."
            )
        groups.insert(0, after[1])
        rest = f"{rest[: tokens[i - 2].source_start]}1{rest[tokens[i + 2].source_end + 1 :]}"
    return rest, list(dict.fromkeys(groups))


class Formula:
    """A parsed formula: the outcome's column, if any, and the terms other than the intercept."""

    def __init__(self, text: str, caret_is_xor: bool = False, with_groups: bool = False) -> None:
        if not isinstance(text, str) or "~" not in text:
            raise SpecificationError(f"The formula must be text that holds a '~'. {_EXAMPLE}")
        refuse_unbounded(text)
        try:
            fixed, groups = _without_groups(text)
            parsed = _parse(fixed, caret_is_xor)
        except (FormulaicError, SyntaxError) as error:
            reason = re.sub("\0\\d+", "...", _reason(error))
            raise SpecificationError(
                f"The formula {text!r} cannot be read: {reason} {_EXAMPLE} "
                "Put a name that holds spaces or signs between backticks."
            ) from None
        except (RecursionError, MemoryError):
            raise SpecificationError(
                f"The formula {text[:60]!r}... has a term that is too long or too deeply nested. "
                "Compute it as a column of the data."
            ) from None
        left = getattr(parsed.formula, "lhs", [])
        right = getattr(parsed.formula, "rhs", parsed.formula)
        if isinstance(left, tuple) or not isinstance(right, formulaic.SimpleFormula):
            raise SpecificationError(f"The formula {text!r} has several parts. {_EXAMPLE}")
        outcomes = [factor for term in left for factor in term.factors]
        if len(outcomes) > 1 or any(
            _is_literal(factor) or factor.expr in parsed.expressions for factor in outcomes
        ):
            raise SpecificationError(
                f"The left side of {text!r} must be one column. Compute the outcome in the data."
            )
        if groups and not with_groups:
            raise SpecificationError(
                f"Only HeapedHazard and HeapedOrdinal take (1 | {groups[0]}). Here, use "
                f"C({groups[0]}) for a level in each group, or cluster= for the errors."
            )
        self.text, self.groups = text, groups
        """`groups` are the columns by which the intercept varies."""
        self.outcome: str | None = outcomes[0].expr if outcomes else None
        self.factors: dict[str, Expression | None] = {}
        """By label. A factor that is a column as it stands has no expression."""
        self.terms = [
            Term([self._labelled(factor, parsed.expressions) for factor in term.factors])
            for term in right
            if str(term) != "1"
        ]

    def _labelled(self, factor: Factor, expressions: dict[str, Expression]) -> Factor:
        if _is_literal(factor):
            return factor
        expression = expressions.get(factor.expr)
        label = factor.expr if expression is None else expression.label
        self.factors[label] = expression
        return Factor(label, eval_method="lookup")

    def refuse_covariate(self, role: str, name: object) -> None:
        if isinstance(name, str) and name in self.columns:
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
    def expressions(self) -> list[Expression]:
        """The parts that run as Python."""
        return [one for one in self.factors.values() if one is not None]

    @property
    def variables(self) -> list[str]:
        """The columns that the terms read."""
        read = ([label] if one is None else one.columns for label, one in self.factors.items())
        return list(dict.fromkeys(name for names in read for name in names))

    @property
    def columns(self) -> list[str]:
        """All that the right side reads."""
        return list(dict.fromkeys([*self.variables, *self.groups]))


def _is_literal(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LITERAL


def require_safe_formulas(arguments: Mapping[str, Any]) -> None:
    """Check every argument of a model that holds a formula, before it goes to or from a file."""
    for name in ("formula", "scale", "rounding"):
        if arguments.get(name) is not None:
            require_safe(Formula(arguments[name], with_groups=True).expressions)
