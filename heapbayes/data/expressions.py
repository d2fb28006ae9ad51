"""The Python inside a formula: which columns it reads, and whether a file may hold it."""

import ast
import re

from heapbayes.errors import SpecificationError

_NUMPY = ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs", "floor", "minimum", "maximum")
_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_PLAIN = ("C", "I", "Q", "center", "scale", "standardize", "poly", "bs", "cr", "abs")
FUNCTIONS = (
    *_PLAIN,
    *("log", "log1p", "log2", "log10", "exp", "sqrt"),
    *_CONTRASTS,
    *(f"contr.{name.lower()}" for name in _CONTRASTS),
    *(f"np.{name}" for name in _NUMPY),
)
_MODULES = ("np", "contr")
_SYNTAX = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword, ast.Name),
    *(ast.Constant, ast.List, ast.Tuple, ast.Load, ast.operator, ast.unaryop, ast.cmpop),
)
_MAX_NUMBER_ARGUMENT = 100


def _parse(expression: str) -> tuple[ast.Expression, dict[str, str]]:
    """The syntax tree, with backticked names replaced by stand-ins."""
    quoted: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        quoted[f"_quoted_{len(quoted)}"] = match[1]
        return f"_quoted_{len(quoted) - 1}"

    text = re.sub(r""""[^"]*"|'[^']*'|`([^`]*)`""", stand_in, expression)
    try:
        return ast.parse(text.strip(), mode="eval"), quoted
    except SyntaxError:
        raise SpecificationError(
            f"The term {expression!r} cannot be read. Check its brackets and quotes."
        ) from None


def column_names(expression: str) -> list[str]:
    tree, quoted = _parse(expression)
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    names = [
        quoted.get(node.id, node.id)
        for node in ast.walk(tree)
        if isinstance(node, ast.Name)
        and node.id not in (*_MODULES, *_CONTRASTS)
        and not any(call.func is node for call in calls)
    ]
    for call in calls:
        if ast.unparse(call.func) == "Q" and call.args and isinstance(call.args[0], ast.Constant):
            names.append(str(call.args[0].value))
    return names


def _reads_a_column(node: ast.AST) -> bool:
    functions = {id(part.func) for part in ast.walk(node) if isinstance(part, ast.Call)}
    return any(
        isinstance(part, ast.Name) and id(part) not in functions and part.id not in _MODULES
        for part in ast.walk(node)
    )


def _objection(node: ast.AST) -> str | None:
    """The first piece of the tree that is not a column, an operator or a listed function."""
    if isinstance(node, ast.Attribute):
        return None if ast.unparse(node) in FUNCTIONS else ast.unparse(node)
    if not isinstance(node, _SYNTAX):
        return ast.unparse(node)
    if isinstance(node, ast.Name) and node.id.startswith("__"):
        return node.id
    if isinstance(node, ast.Call):
        name = ast.unparse(node.func)
        if name not in FUNCTIONS:
            return name
        # A degree or a df in the millions would fill the memory.
        sizes = [*node.args[1:2], *(k.value for k in node.keywords if k.arg in ("df", "degree"))]
        if name in ("poly", "bs", "cr") and not all(
            isinstance(size, ast.Constant)
            and isinstance(size.value, int)
            and size.value <= _MAX_NUMBER_ARGUMENT
            for size in sizes
        ):
            return ast.unparse(node)
    if isinstance(node, ast.BinOp):
        # Python's integers, strings and lists grow without limit: 9**9**9, "a" * 10**12.
        sides = (node.left, node.right)
        explosive = isinstance(node.op, ast.Pow | ast.LShift) and not _reads_a_column(node)
        if explosive or any(
            isinstance(side, ast.List | ast.Tuple)
            or (isinstance(side, ast.Constant) and isinstance(side.value, str | bytes))
            for side in sides
        ):
            return ast.unparse(node)
    return next(filter(None, map(_objection, ast.iter_child_nodes(node))), None)


def require_safe(expressions: list[str]) -> None:
    """Refuse Python that a model file or a saved fit could use to act on the machine."""
    for expression in expressions:
        # With a backslash or a quote inside backticks, formulaic might split the text otherwise.
        ambiguous = "\\" in expression or ("`" in expression and re.search("['\"]", expression))
        piece = expression if ambiguous else _objection(_parse(expression)[0])
        if piece is not None:
            raise SpecificationError(
                f"A formula in a file may not use {piece!r}. It may hold columns, operators and "
                f"these functions: {', '.join(FUNCTIONS)}. Compute the term as a column instead."
            )
