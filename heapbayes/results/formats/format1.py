"""Format 1 stores numbers by position. This is its order, which never changes."""

from collections.abc import Sequence
from typing import Any

_BASELINE = ("baseline", "baseline_at_mean", "spline", "spline_level", "spline_step")
_ROUNDING = ("p", "q", "grid_cut", "grid_share", "grid_cut_unsorted", "grid_drift")
_ORDER = (
    "beta",
    *_BASELINE,
    *(f"{name}_treated" for name in _BASELINE),
    "frailty_var",
    *_ROUNDING,
    *(f"{name}_treated" for name in _ROUNDING),
    *("begin", "begin_back", "begin_forward", "end", "end_back", "end_forward", "begin_trend"),
    *("sigma", "scale", "scale_at_mean", "scale_slope"),
    *("effect", "log_baseline"),
)


def saved_order(labels: Sequence[str], metadata: dict[str, Any]) -> list[str]:
    """Within a name, labels were in the order of their keys, as they still are."""
    return sorted(labels, key=lambda label: _ORDER.index(label.partition("[")[0]))
