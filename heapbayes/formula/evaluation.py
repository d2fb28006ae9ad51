"""Running an expression on columns, with what it learnt from the fitted data held fixed."""

import ast
import builtins
import copy
import numbers
from collections.abc import Callable, Mapping
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.errors import DataError, SpecificationError
from heapbayes.formula import transforms
from heapbayes.formula.expressions import COMPREHENSIONS, Expression
from heapbayes.validate.options import suggest

type Memory = dict[str, dict[str, Any]]
"""By the text of a call, what it learnt: a mean, some knots or the edges of bins."""

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod)


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class _Rewriter(ast.NodeTransformer):
    """Rewrites an expression in terms of the hidden functions that `evaluate` supplies.

    Columns are looked up by name, every call that reads one is remembered, and operators are
    guarded.
    """

    def __init__(self, expression: Expression, as_stored: bool) -> None:
        self.expression = expression
        self.as_stored = as_stored
        self.loop_depth = 0

    def visit(self, node: ast.AST) -> Any:
        if node in self.expression.reads:
            return _call("__column", ast.Constant(self.expression.reads[node]))
        if not isinstance(node, (ast.Lambda, *COMPREHENSIONS)):
            return super().visit(node)
        # The body of a lambda or a loop runs many times, so it has no one value to remember.
        self.loop_depth += 1
        visited = super().visit(node)
        self.loop_depth -= 1
        return visited

    def visit_Call(self, node: ast.Call) -> ast.AST:
        # Both are read before the arguments are rewritten.
        key = ast.unparse(node)
        reads_columns = bool(self.expression.columns_under(node))
        self.generic_visit(node)
        if reads_columns and self.loop_depth == 0:
            node.args = [ast.Constant(key), node.func, *node.args]
            node.func = ast.Name("__remembering", ast.Load())
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if self.as_stored:
            return node
        if isinstance(node.op, ast.Pow):
            return _call("__power", node.left, node.right)
        if isinstance(node.op, _ARITHMETIC):
            node.left = _call("__counted", node.left)
            node.right = _call("__counted", node.right)
        if isinstance(node.op, ast.Mult):
            return _call("__product", node.left, node.right)
        return node


def compiled(expression: Expression, as_stored: bool) -> CodeType:
    """Compile an expression for `evaluate`. `as_stored` leaves Python's arithmetic as it is."""
    rewritable = copy.deepcopy(expression)
    tree = _Rewriter(rewritable, as_stored).visit(rewritable.tree)
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def evaluate(
    expression: Expression,
    columns: Mapping[str, pd.Series],
    memory: Memory,
    as_stored: bool = False,
) -> Any:
    """Run an expression. What `memory` lacks is learnt from these columns, and added to it."""

    def remembering(key: str, function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
        if getattr(function, "__is_stateful_transform__", False):
            return function(*args, _state=memory.setdefault(key, {}), **options)
        if key in memory:
            return memory[key]["summary"]
        value = function(*args, **options)
        if isinstance(value, numbers.Real):  # one number for all rows, such as a mean
            memory[key] = {"summary": value}
        return value

    scope = transforms.FUNCTIONS | {
        "__column": columns.__getitem__,
        "__remembering": remembering,
        "__counted": transforms.counted,
        "__product": transforms.product,
        "__power": transforms.power,
    }
    try:
        with np.errstate(all="ignore"):
            return eval(compiled(expression, as_stored), scope)
    except (DataError, MemoryError):
        raise
    except NameError as error:
        known = [name for name in transforms.FUNCTIONS if name not in vars(builtins)]
        raise SpecificationError(
            f"The term {expression.label!r} calls {error.name!r}, which a formula does not know. "
            f"{suggest(error.name, known)} Or compute the term as a column of the data."
        ) from None
    except Exception as error:  # users' code can raise anything
        reason = str(error).splitlines()[0].rstrip(".") if str(error) else type(error).__name__
        raise SpecificationError(
            f"The term {expression.label!r} cannot be evaluated: {reason}. Check the types and "
            "the range of its columns, or compute it as a column of the data."
        ) from None
