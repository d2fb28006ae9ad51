"""Running an expression on columns, with what it learnt from the fitted data held fixed."""

import ast
import builtins
import copy
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.errors import DataError, SpecificationError
from heapbayes.formula import transforms
from heapbayes.formula.expressions import Expression
from heapbayes.validate.options import suggest

type Memory = dict[str, dict[str, Any]]
"""By the text of a call, what it learnt: a mean, some knots or the edges of bins."""

_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod)


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class _Rewriter(ast.NodeTransformer):
    """Looks columns up by name, and sends every call that reads one through `_remembering`."""

    def __init__(self, expression: Expression, is_plain: bool) -> None:
        self.expression, self.is_plain, self.depth = expression, is_plain, 0

    def visit(self, node: ast.AST) -> Any:
        if node in self.expression.reads:
            return _call("__column", ast.Constant(self.expression.reads[node]))
        # The body of a lambda or a loop runs many times, so it has no one value to remember.
        repeats = isinstance(node, ast.Lambda) or hasattr(node, "generators")
        self.depth += repeats
        visited = super().visit(node)
        self.depth -= repeats
        return visited

    def visit_Call(self, node: ast.Call) -> ast.AST:
        key, reads = ast.unparse(node), self.expression.columns_under(node)
        self.generic_visit(node)
        if reads and not self.depth:
            node.args[:0] = ast.Constant(key), node.func
            node.func = ast.Name("__remembering", ast.Load())
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if self.is_plain:
            return node
        if isinstance(node.op, ast.Pow):
            return _call("__power", node.left, node.right)
        if isinstance(node.op, _ARITHMETIC):
            node.left, node.right = _call("__counted", node.left), _call("__counted", node.right)
        return _call("__product", node.left, node.right) if isinstance(node.op, ast.Mult) else node


def compiled(expression: Expression, is_plain: bool) -> Any:
    """`is_plain` leaves Python's arithmetic as it is."""
    own = copy.deepcopy(expression)
    tree = ast.fix_missing_locations(_Rewriter(own, is_plain).visit(own.tree))
    return compile(tree, "<formula>", "eval")


def evaluate(
    expression: Expression, columns: Mapping[str, pd.Series], memory: Memory, is_plain: bool = False
) -> Any:
    """What `memory` lacks is learnt from these columns, and added to it."""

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
            return eval(compiled(expression, is_plain), scope)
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
