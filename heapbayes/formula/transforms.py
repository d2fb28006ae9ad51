"""The functions that a formula can call: formulaic's, with guards, and a few more."""

import builtins
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.transforms import TRANSFORMS, stateful_transform

from heapbayes.errors import DataError
from heapbayes.validate import limits


@dataclass(frozen=True)
class Coded:
    """What `C` returns: values that are a factor, and how it is to be coded."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


def refuse_oversize(columns: float, rows: int, is_exact: bool = True) -> None:
    if columns > limits.MAX_DESIGN_COLUMNS or columns * rows > limits.MAX_DESIGN_CELLS:
        raise DataError(
            f"The formula makes {'' if is_exact else 'at least '}{columns:,.0f} columns of "
            f"{rows:,} rows; the limits are {limits.MAX_DESIGN_COLUMNS:,} columns and "
            f"{limits.MAX_DESIGN_CELLS:,} cells. Merge levels, lower a degree, or leave out "
            "interactions."
        )


def _basis(name: str) -> Callable[..., Any]:
    """A transform that makes several columns, with their number checked before it does."""

    @stateful_transform
    def basis(x: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
        for size in (*args[:1], *args[2:3] * (name == "bs"), *map(options.get, ("df", "degree"))):
            refuse_oversize(size or 0, len(x), is_exact=False)
        if isinstance(_state.get("constraints"), list):  # as a file holds them
            _state["constraints"] = np.array(_state["constraints"])
        made = TRANSFORMS[name](x, *args, _state=_state, **options)
        if name in ("poly", "bs") or _state["constraints"] is not None:
            return made
        # These columns sum to one, so beside the baseline the first must go.
        return FactorValues(made, spans_intercept=True, drop_field=1)

    return basis


def _binning(find: Callable[..., Any]) -> Callable[..., Any]:
    """Bins that are found from the data stay as they were found."""

    @stateful_transform
    def binned(x: Any, *args: Any, _state: dict[str, Any], **options: Any) -> pd.Categorical:
        x = np.asarray(x, dtype=float)
        if not _state:
            count: Any = [*args, options.get("bins", options.get("q"))][0]
            refuse_oversize(count if np.ndim(count) == 0 else 0, 1, is_exact=False)
            found, edges = find(x, *args, **options, retbins=True)
            if not isinstance(found, pd.Categorical):
                raise ValueError("bins make a factor, so labels=False does not apply")
            closed = options.get("right", args[1] if len(args) > 1 and find is pd.cut else True)
            _state |= {"edges": edges, "right": closed, "names": list(map(str, found.categories))}
            _state["lowest"] = find is pd.qcut or options.get("include_lowest", False)
        edges, names = _state["edges"], _state["names"]
        return pd.cut(x, edges, _state["right"], names, include_lowest=_state["lowest"])

    return binned


class _Pandas:
    cut, qcut = staticmethod(_binning(pd.cut)), staticmethod(_binning(pd.qcut))

    def __getattr__(self, name: str) -> Any:
        return getattr(pd, name)


FUNCTIONS: dict[str, Any] = {
    **vars(builtins),
    **TRANSFORMS,
    **{name: _basis(name) for name in ("poly", "bs", "cr", "cs", "cc")},
    "C": Coded,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
    "pd": _Pandas(),
}


def _is_boolean(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "") == "b"


def counted(value: Any) -> Any:
    """True and False as 1 and 0. NumPy would take their sum for "or"."""
    return value.astype(np.int64) if _is_boolean(value) else value


def product(left: Any, right: Any) -> Any:
    for side in (left, right):
        if isinstance(side, pd.Series) and pd.api.types.is_string_dtype(side):
            raise TypeError(f"{side.name!r} holds text, which cannot be multiplied")
    return left * right


def power(base: Any, exponent: Any) -> Any:
    """Between two conditions, `^` can only mean "one but not both"."""
    if _is_boolean(base) and _is_boolean(exponent):
        return base ^ exponent
    is_whole = isinstance(exponent, int) and 0 <= exponent <= 100
    return counted(base) ** (exponent if is_whole else 1.0 * exponent)
