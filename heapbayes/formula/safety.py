"""The Python that a model file or a saved result may hold in a formula."""

import ast

from heapbayes.errors import SpecificationError
from heapbayes.formula.expressions import CONTRASTS, Expression, is_module
from heapbayes.validate import limits

_ELEMENTWISE = ("log", "log1p", "log2", "log10", "exp", "sqrt")
_SUMMARIES = ("mean", "median", "std", "min", "max")
_NUMPY = ("abs", "floor", "ceil", "round", "sign", "sin", "cos", "minimum", "maximum", "where")
FUNCTIONS = (
    *("C", "I", "Q", "center", "scale", "standardize", "poly", "bs", "cr", "cc", "abs"),
    *_ELEMENTWISE,
    *CONTRASTS,
    *(f"contr.{name.lower()}" for name in CONTRASTS),
    *(f"np.{name}" for name in (*_ELEMENTWISE, *_NUMPY, "clip", *_SUMMARIES)),
    *("pd.cut", "pd.qcut"),
)
METHODS = (*_SUMMARIES, "sum", "abs", "quantile", "clip", "isin", "between")
_CONSTANTS = ("np.pi", "np.inf")
_SYNTAX = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword, ast.Name),
    *(ast.Constant, ast.List, ast.Tuple, ast.Dict),
    *(ast.Load, ast.operator, ast.unaryop, ast.cmpop),
)
_SMALL = 100


def _is_number(node: ast.AST, largest: float) -> bool:
    if isinstance(node, ast.UnaryOp):
        node = node.operand
    value = getattr(node, "value", "")
    return isinstance(node, ast.Constant) and isinstance(value, int | float) and value <= largest


def _is_allowed_attribute(node: ast.Attribute, expression: Expression) -> bool:
    if is_module(node):
        return ast.unparse(node) in (*FUNCTIONS, *_CONSTANTS)
    return node.attr in METHODS and bool(expression.columns_under(node.value))


def _is_too_large(call: ast.Call) -> bool:
    """A degree or a df in the millions would fill the memory."""
    sizes = [*call.args[1:2], *(k.value for k in call.keywords if k.arg in ("df", "degree"))]
    return ast.unparse(call.func) in ("poly", "bs", "cr", "cc") and not all(
        ast.unparse(size) == "None" or _is_number(size, limits.MAX_DESIGN_COLUMNS) for size in sizes
    )


def _can_explode(node: ast.BinOp, expression: Expression) -> bool:
    """Python's integers, strings and lists grow without limit: 9**9**9, "a" * 10**12."""
    sides = node.left, node.right
    if isinstance(node.op, ast.Pow | ast.LShift) and not expression.columns_under(node):
        return not all(_is_number(side, _SMALL) for side in sides)
    return any(
        isinstance(side, ast.List | ast.Tuple)
        or (isinstance(side, ast.Constant) and isinstance(side.value, str | bytes))
        for side in sides
    )


def _objection(node: ast.AST, expression: Expression) -> str | None:
    """The piece, if it is not a column, an operator or a listed function."""
    if isinstance(node, ast.Attribute):
        refused = not _is_allowed_attribute(node, expression)
    elif isinstance(node, ast.Call):
        if not isinstance(node.func, ast.Attribute) and ast.unparse(node.func) not in FUNCTIONS:
            return ast.unparse(node.func)
        refused = _is_too_large(node)
    elif isinstance(node, ast.BinOp):
        refused = _can_explode(node, expression)
    else:
        refused = not isinstance(node, _SYNTAX) or getattr(node, "id", "").startswith("__")
    return ast.unparse(node) if refused else None


def require_safe(expressions: list[Expression]) -> None:
    """Refuse Python that a model file or a saved fit could use to act on the machine."""
    for expression in expressions:
        pieces = (_objection(node, expression) for node in ast.walk(expression.tree))
        if (piece := next(filter(None, pieces), None)) is not None:
            raise SpecificationError(
                f"A formula in a file may not use {piece!r}. It may hold columns, operators, the "
                f"functions {', '.join(FUNCTIONS)}, and a column's methods {', '.join(METHODS)}. "
                "Compute the term as a column instead."
            )
