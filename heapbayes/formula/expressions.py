"""The Python inside a formula, as text: its label, the columns that it reads, and its jumps."""

import ast
import copy
import keyword
import re
from functools import cached_property
from unicodedata import normalize

import numpy as np
import pandas as pd

from heapbayes.errors import SpecificationError

CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
COMPREHENSIONS = (ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_TYPE_NAMES = ("int", "float", "str", "bool")
_QUOTED_OR_CARET = re.compile(r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|`(?P<name>[^`]*)`|\^""")
"""Strings are matched too, so that a backtick or a caret inside one is left alone."""
_STEP_FUNCTIONS = {
    *("C", "cut", "qcut", "digitize", "searchsorted", "isin", "between", "map", "replace"),
    *("floor", "ceil", "trunc", "fix", "rint", "round", "around", "sign", "heaviside", "astype"),
    *("mod", "fmod", "remainder", "floor_divide", "floordiv", "hashed", "int64"),
    *("greater", "greater_equal", "less", "less_equal", "equal", "not_equal", "isclose"),
    *("gt", "ge", "lt", "le", "eq", "ne"),
}
_STEP_OPERATORS = (ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr, ast.RShift)


def _function_name(call: ast.Call) -> str:
    """Give the last part of the name: "log" for np.log(x), and "mean" for x.mean()."""
    return call.func.attr if isinstance(call.func, ast.Attribute) else ast.unparse(call.func)


def is_module(node: ast.Attribute) -> bool:
    """Whether an attribute is a module's, as in np.log, and not a column's, as in x.mean.

    A column may be named like a module, and then its methods tell it apart.
    """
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
        self.source = source
        self._caret_is_xor = caret_is_xor
        self._has_caret = False
        self._backticked: dict[str, str] = {}
        """By its alias, each name between backticks that Python could not read."""
        python = _QUOTED_OR_CARET.sub(self._as_python, source)
        try:
            self.tree = ast.parse(python.strip(), mode="eval")
        except (SyntaxError, ValueError):
            raise SpecificationError(
                f"The term {source!r} cannot be read. Check its brackets and quotes, and put a "
                "name such as class, or one that holds spaces or signs, between backticks."
            ) from None
        # Python reads the µ of "µg" as a Greek mu, but the column keeps its own spelling.
        self._spelling = {normalize("NFKC", word): word for word in re.findall(r"\w+", python)}
        self.reads: dict[ast.AST, str] = {}
        """The nodes that stand for a column, and its name."""
        self._record_columns(self.tree, frozenset())
        self.label = self._label()

    def _as_python(self, match: re.Match[str]) -> str:
        """Translate a caret or a name between backticks. A string stays as it is."""
        if match.group() == "^" and not self._caret_is_xor:
            self._has_caret = True
            return "**"
        name = match["name"]
        if name is None:
            return match.group()
        if name.isidentifier() and not keyword.iskeyword(name):
            return f" {name} "
        return f" {self._alias_for(name)} "

    def _alias_for(self, name: str) -> str:
        """Choose the identifier that formulaic would, since saved states are filed under it."""
        alias = re.sub(r"^(?=\d|$)|\W", "_", name)
        if not alias.isidentifier():
            alias = ascii(alias).strip("'").replace("\\", "_")
        outside_backticks = re.sub("`[^`]*`", "", self.source)
        taken = {*re.findall(r"\w+", outside_backticks), *keyword.kwlist}
        taken |= {used for used, other in self._backticked.items() if other != name}
        while alias in taken:
            alias += "_"
        self._backticked[alias] = name
        return alias

    def _label(self) -> str:
        """Write the expression with standard spacing, and the user's backticks and carets."""
        tree = copy.deepcopy(self.tree)
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and node.id in self._backticked:
                node.id = f"`{self._backticked[node.id]}`"
        label = ast.unparse(tree).replace("\n", " ")
        if self._has_caret and "**" not in self.source:
            return label.replace(" ** ", " ^ ")
        return label

    def _record_columns(self, node: ast.AST, bound: frozenset[str]) -> None:
        """Add the columns under a node to `reads`. The `bound` names mean something else here."""
        if isinstance(node, ast.Name):
            if node.id not in bound:
                name = self._spelling.get(node.id, node.id)
                self.reads[node] = self._backticked.get(name, name)
            return
        if isinstance(node, ast.Call):
            self._record_columns_of_call(node, bound)
            return
        if isinstance(node, ast.Attribute):
            if is_module(node):
                return
            self._refuse_unknown_module(node, bound)
        bound |= _names_bound_by(node)
        for child in ast.iter_child_nodes(node):
            self._record_columns(child, bound)

    def _record_columns_of_call(self, call: ast.Call, bound: frozenset[str]) -> None:
        function = ast.unparse(call.func)
        if function == "Q" and call.args and isinstance(call.args[0], ast.Constant):
            self.reads[call] = str(call.args[0].value)
        children = list(ast.iter_child_nodes(call))
        if isinstance(call.func, ast.Name):
            children.remove(call.func)
        if function == "C":
            for coding in [*call.args[1:], *call.keywords]:
                self._record_columns(coding, bound | set(CONTRASTS))
                children.remove(coding)
        if _function_name(call) == "astype":
            bound |= set(_TYPE_NAMES)
        for child in children:
            self._record_columns(child, bound)

    def _refuse_unknown_module(self, node: ast.Attribute, bound: frozenset[str]) -> None:
        """Refuse such as math.log, whose first part would otherwise be taken for a column."""
        is_free_name = isinstance(node.value, ast.Name) and node.value.id not in bound
        if is_free_name and not hasattr(pd.Series, node.attr):
            raise SpecificationError(
                f"The term {self.source!r} uses {ast.unparse(node)}, but a formula knows only "
                "the modules np and pd. Use those, or compute the term as a column."
            )

    def columns_under(self, node: ast.AST) -> list[str]:
        """List the columns that a part of the expression reads, with repeats."""
        return [self.reads[part] for part in ast.walk(node) if part in self.reads]

    @cached_property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.columns_under(self.tree)))

    @property
    def is_marked_categorical(self) -> bool:
        """Whether the whole expression is a call of `C`."""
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


def _names_bound_by(node: ast.AST) -> set[str]:
    """Give the arguments of a lambda, or the loop variables of a comprehension."""
    if isinstance(node, ast.Lambda):
        return {argument.arg for argument in node.args.args}
    names = set()
    if isinstance(node, COMPREHENSIONS):
        for loop in node.generators:
            names |= {part.id for part in ast.walk(loop.target) if isinstance(part, ast.Name)}
    return names


def _is_step(node: ast.AST) -> bool:
    """Whether a node is a step function of its arguments."""
    if isinstance(node, ast.BinOp):
        return isinstance(node.op, _STEP_OPERATORS)
    if isinstance(node, ast.Call):
        is_spline_of_steps = any(
            option.arg == "degree" and ast.unparse(option.value) == "0" for option in node.keywords
        )
        return is_spline_of_steps or _function_name(node) in _STEP_FUNCTIONS
    return isinstance(node, ast.Compare)
