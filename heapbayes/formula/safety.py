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
_BASES = ("poly", "bs", "cr", "cc")
_LARGEST_OPERAND = 100
"""Of a power or a shift between constants. 100**100 is still computed at once."""


def _is_number_up_to(node: ast.AST, largest: float) -> bool:
    """Whether a node is a written number, with or without a sign, and no larger than this."""
    if isinstance(node, ast.UnaryOp):
        node = node.operand
    if not isinstance(node, ast.Constant):
        return False
    return isinstance(node.value, int | float) and node.value <= largest


def _is_allowed_attribute(node: ast.Attribute, expression: Expression) -> bool:
    if is_module(node):
        return ast.unparse(node) in (*FUNCTIONS, *_CONSTANTS)
    return node.attr in METHODS and bool(expression.columns_under(node.value))


def _is_too_large(call: ast.Call) -> bool:
    """Whether a basis may have a degree or a df so large that it would fill the memory."""
    if ast.unparse(call.func) not in _BASES:
        return False
    sizes = call.args[1:2]
    sizes += [option.value for option in call.keywords if option.arg in ("df", "degree")]
    return not all(
        ast.unparse(size) == "None" or _is_number_up_to(size, limits.MAX_DESIGN_COLUMNS)
        for size in sizes
    )


def _is_sequence(node: ast.AST) -> bool:
    if isinstance(node, ast.Constant):
        return isinstance(node.value, str | bytes)
    return isinstance(node, ast.List | ast.Tuple)


def _can_explode(node: ast.BinOp, expression: Expression) -> bool:
    """Whether an integer, a string or a list may grow without limit: 9**9**9, "a" * 10**12."""
    operands = (node.left, node.right)
    if isinstance(node.op, ast.Pow | ast.LShift) and not expression.columns_under(node):
        return not all(_is_number_up_to(operand, _LARGEST_OPERAND) for operand in operands)
    return any(_is_sequence(operand) for operand in operands)


def _refused_piece(node: ast.AST, expression: Expression) -> str | None:
    """Give the text of a node that is not a column, an operator or a listed function."""
    if isinstance(node, ast.Attribute):
        is_refused = not _is_allowed_attribute(node, expression)
    elif isinstance(node, ast.Call):
        # A function that is an attribute is judged as a node of its own.
        if not isinstance(node.func, ast.Attribute) and ast.unparse(node.func) not in FUNCTIONS:
            return ast.unparse(node.func)
        is_refused = _is_too_large(node)
    elif isinstance(node, ast.BinOp):
        is_refused = _can_explode(node, expression)
    elif isinstance(node, ast.Name):
        is_refused = node.id.startswith("__")
    else:
        is_refused = not isinstance(node, _SYNTAX)
    return ast.unparse(node) if is_refused else None


def require_safe(expressions: list[Expression]) -> None:
    """Refuse Python that a model file or a saved fit could use to act on the machine."""
    for expression in expressions:
        for node in ast.walk(expression.tree):
            if piece := _refused_piece(node, expression):
                raise SpecificationError(
                    f"A formula in a file may not use {piece!r}. It may hold columns, operators, "
                    f"the functions {', '.join(FUNCTIONS)}, and a column's methods "
                    f"{', '.join(METHODS)}. Compute the term as a column instead."
                )
