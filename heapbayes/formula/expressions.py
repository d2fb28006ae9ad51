"""The Python inside a formula, as text: its label, the columns that it reads, and its jumps."""

import ast
import copy
import keyword
import re
from collections.abc import Iterator
from functools import cached_property
from unicodedata import normalize

import numpy as np
import pandas as pd

from heapbayes.errors import SpecificationError

CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
TYPE_NAMES = ("int", "float", "str", "bool")
_QUOTED = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`([^`]*)`|\^""")
_STEP_FUNCTIONS = {
    *("C", "cut", "qcut", "digitize", "searchsorted", "isin", "between", "map", "replace"),
    *("floor", "ceil", "trunc", "fix", "rint", "round", "around", "sign", "heaviside", "astype"),
    *("mod", "fmod", "remainder", "floor_divide", "floordiv", "hashed", "int64"),
    *("greater", "greater_equal", "less", "less_equal", "equal", "not_equal", "isclose"),
    *("gt", "ge", "lt", "le", "eq", "ne"),
}
_STEP_OPERATORS = (ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr, ast.RShift)


def function_name(call: ast.Call) -> str:
    """The last part of the name: "log" for np.log(x), and "mean" for x.mean()."""
    return call.func.attr if isinstance(call.func, ast.Attribute) else ast.unparse(call.func)


def is_module(node: ast.Attribute) -> bool:
    """A column may be named like a module, and then its methods tell it apart."""
    if not isinstance(node.value, ast.Name):
        return False
    module = {"np": np, "pd": pd}.get(node.value.id)
    if module is None:
        return node.value.id == "contr"
    return hasattr(module, node.attr) or not hasattr(pd.Series, node.attr)


class Expression:
    """One factor of a term that is more than a column's name, such as `log(age)`.

    `^` is a power, unless `caret_is_xor`, which is how files saved by release 0.1 read it.
    """

    def __init__(self, source: str, caret_is_xor: bool = False) -> None:
        self.source, self._backticked = source, dict[str, str]()
        self._has_caret = False
        text = _QUOTED.sub(lambda found: self._as_python(found, caret_is_xor), source)
        try:
            self.tree = ast.parse(text.strip(), mode="eval")
        except (SyntaxError, ValueError):
            raise SpecificationError(
                f"The term {source!r} cannot be read. Check its brackets and quotes, and put a "
                "name such as class, or one that holds spaces or signs, between backticks."
            ) from None
        # Python reads the µ of "µg" as a Greek mu, but the column keeps its own spelling.
        self._spelling = {normalize("NFKC", word): word for word in re.findall(r"\w+", text)}
        self.reads: dict[ast.AST, str] = dict(self._columns_in(self.tree, frozenset()))
        """The nodes that stand for a column, and its name."""
        self.label = self._label()

    def _as_python(self, found: re.Match[str], caret_is_xor: bool) -> str:
        if found[0] == "^" and not caret_is_xor:
            self._has_caret = True
            return "**"
        if (name := found[1]) is None:
            return found[0]
        if name.isidentifier() and not keyword.iskeyword(name):
            return f" {name} "
        # The names that formulaic gives, since saved states are filed under them.
        alias = re.sub(r"^(?=\d|$)|\W", "_", name)
        alias = alias if alias.isidentifier() else ascii(alias).strip("'").replace("\\", "_")
        taken = {*re.findall(r"\w+", re.sub("`[^`]*`", "", self.source)), *keyword.kwlist}
        while alias in taken or self._backticked.setdefault(alias, name) != name:
            alias += "_"
        return f" {alias} "

    def _label(self) -> str:
        tree = copy.deepcopy(self.tree)
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and node.id in self._backticked:
                node.id = f"`{self._backticked[node.id]}`"
        label = ast.unparse(tree).replace("\n", " ")
        return (
            label.replace(" ** ", " ^ ") if self._has_caret and "**" not in self.source else label
        )

    def _columns_in(self, node: ast.AST, local: frozenset[str]) -> Iterator[tuple[ast.AST, str]]:
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Name):
            if node.id not in local:
                name = self._spelling.get(node.id, node.id)
                yield node, self._backticked.get(name, name)
        elif isinstance(node, ast.Attribute) and is_module(node):
            children = []
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            if node.value.id not in local and not hasattr(pd.Series, node.attr):
                raise SpecificationError(
                    f"The term {self.source!r} uses {ast.unparse(node)}, but a formula knows only "
                    "the modules np and pd. Use those, or compute the term as a column."
                )
        elif isinstance(node, ast.Call):
            first = node.args[0] if node.args else None
            if ast.unparse(node.func) == "Q" and isinstance(first, ast.Constant):
                yield node, str(first.value)
            if isinstance(node.func, ast.Name):
                children.remove(node.func)
            if ast.unparse(node.func) == "C":
                codings = [*node.args[1:], *node.keywords]
                for coding in codings:
                    yield from self._columns_in(coding, local | set(CONTRASTS))
                children = [child for child in children if child not in codings]
            if function_name(node) == "astype":
                local |= set(TYPE_NAMES)
        elif isinstance(node, ast.Lambda):
            local |= {argument.arg for argument in node.args.args}
        for loop in getattr(node, "generators", ()):
            local |= {name.id for name in ast.walk(loop.target) if isinstance(name, ast.Name)}
        for child in children:
            yield from self._columns_in(child, local)

    def columns_under(self, node: ast.AST) -> list[str]:
        return [self.reads[part] for part in ast.walk(node) if part in self.reads]

    @cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.columns_under(self.tree)))

    @property
    def is_marked_categorical(self) -> bool:
        return isinstance(self.tree.body, ast.Call) and ast.unparse(self.tree.body.func) == "C"

    @property
    def factor_column(self) -> str | None:
        """The column, if this is `C` of one as it stands."""
        call = self.tree.body
        if not (self.is_marked_categorical and isinstance(call, ast.Call) and call.args):
            return None
        return self.reads.get(call.args[0])

    def jumps_in(self, column: str) -> bool:
        """Whether the column passes through a comparison, a rounding or the like."""
        return any(
            _is_step(node) and column in self.columns_under(node) for node in ast.walk(self.tree)
        )


def _is_step(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp):
        return isinstance(node.op, _STEP_OPERATORS)
    if not isinstance(node, ast.Call):
        return isinstance(node, ast.Compare)
    flat = any(one.arg == "degree" and ast.unparse(one.value) == "0" for one in node.keywords)
    return flat or function_name(node) in _STEP_FUNCTIONS
