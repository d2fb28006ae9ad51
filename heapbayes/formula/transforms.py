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

_LARGEST_WHOLE_EXPONENT = 100
"""Past this a power is taken in floats, since Python's integers would grow without limit."""


@dataclass(frozen=True)
class Coded:
    """What `C` returns: values that are a factor, and how it is to be coded."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


def refuse_oversize(columns: float, rows: int, is_exact: bool = True) -> None:
    """Refuse a matrix past the limits. Unless `is_exact`, `columns` is a lower bound."""
    if columns > limits.MAX_DESIGN_COLUMNS or columns * rows > limits.MAX_DESIGN_CELLS:
        count = f"{columns:,.0f}" if is_exact else f"at least {columns:,.0f}"
        raise DataError(
            f"The formula makes {count} columns of {rows:,} rows; the limits are "
            f"{limits.MAX_DESIGN_COLUMNS:,} columns and {limits.MAX_DESIGN_CELLS:,} cells. "
            "Merge levels, lower a degree, or leave out interactions."
        )


def _basis(name: str) -> Callable[..., Any]:
    """Wrap a transform that makes several columns, so that their number is checked first."""

    @stateful_transform
    def basis(x: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
        sizes = list(args[:1])
        if name == "bs":
            sizes += args[2:3]  # bs(x, df, knots, degree)
        sizes += [options.get("df"), options.get("degree")]
        for size in sizes:
            if size:
                refuse_oversize(size, len(x), is_exact=False)
        if isinstance(_state.get("constraints"), list):  # as a file holds them
            _state["constraints"] = np.array(_state["constraints"])
        columns = TRANSFORMS[name](x, *args, _state=_state, **options)
        if name in ("poly", "bs") or _state["constraints"] is not None:
            return columns
        # These columns sum to one, so beside the baseline the first must go.
        return FactorValues(columns, spans_intercept=True, drop_field=1)

    return basis


def _learn_bins(
    cut: Callable[..., Any], x: np.ndarray, args: tuple[Any, ...], options: dict[str, Any]
) -> dict[str, Any]:
    """Call `pd.cut` or `pd.qcut` as the user did, and give what repeats its bins on other rows."""
    bins: Any = args[0] if args else options.get("bins", options.get("q"))
    if np.ndim(bins) == 0:
        refuse_oversize(bins, 1, is_exact=False)
    categorical, edges = cut(x, *args, **options, retbins=True)
    if not isinstance(categorical, pd.Categorical):
        raise ValueError("bins make a factor, so labels=False does not apply")
    closed_right = options.get("right", True)
    if cut is pd.cut and len(args) > 1:
        closed_right = args[1]  # pd.cut(x, bins, right)
    return {
        "edges": edges,
        "right": closed_right,
        "names": [str(category) for category in categorical.categories],
        "lowest": True if cut is pd.qcut else options.get("include_lowest", False),
    }


def _binning(cut: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `pd.cut` or `pd.qcut`, so that the bins of the fitted data serve for any other."""

    @stateful_transform
    def binned(x: Any, *args: Any, _state: dict[str, Any], **options: Any) -> pd.Categorical:
        x = np.asarray(x, dtype=float)
        if not _state:
            _state.update(_learn_bins(cut, x, args, options))
        return pd.cut(
            x,
            _state["edges"],
            right=_state["right"],
            labels=_state["names"],
            include_lowest=_state["lowest"],
        )

    return binned


class _Pandas:
    """What `pd` is in a formula: pandas, but with bins that are remembered."""

    cut = staticmethod(_binning(pd.cut))
    qcut = staticmethod(_binning(pd.qcut))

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
    dtype = getattr(value, "dtype", None)
    return getattr(dtype, "kind", None) == "b"


def counted(value: Any) -> Any:
    """Turn True and False into 1 and 0. NumPy would take their sum for "or"."""
    return value.astype(np.int64) if _is_boolean(value) else value


def product(left: Any, right: Any) -> Any:
    """Multiply, but refuse text, which pandas would repeat."""
    for operand in (left, right):
        if isinstance(operand, pd.Series) and pd.api.types.is_string_dtype(operand):
            raise TypeError(f"{operand.name!r} holds text, which cannot be multiplied")
    return left * right


def power(base: Any, exponent: Any) -> Any:
    """Raise to a power. Between two conditions, `^` can only mean "one but not both"."""
    if _is_boolean(base) and _is_boolean(exponent):
        return base ^ exponent
    stays_whole = isinstance(exponent, int) and 0 <= exponent <= _LARGEST_WHOLE_EXPONENT
    if not stays_whole:
        exponent = 1.0 * exponent  # a float, whether it is a number or a column
    return counted(base) ** exponent
