"""What a user passes as `replicate_weights=`."""

import numbers
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from heapbayes.core.parts import Option
from heapbayes.errors import SpecificationError
from heapbayes.survey.columns import ReplicateColumns
from heapbayes.validate.options import choice

_METHODS = {
    "brr": "balanced repeated replication",
    "fay": "Fay's method",
    "jk1": "the delete-one jackknife",
    "bootstrap": "the bootstrap",
    "sdr": "successive differences",
}
_RANGE = re.compile(
    r"(?P<stem>.*?)(?P<first>[0-9]{1,5})(?P<tail>[^0-9]*?) *- *"
    r"(?P=stem)(?P<last>[0-9]{1,5})(?P=tail)"
)


def _names_in_range(text: str) -> tuple[str, ...]:
    """The names that "w1-w80" stands for. Leading zeros are kept, as in "w001-w160"."""
    ends = _RANGE.fullmatch(text.strip())
    if ends is None:
        raise SpecificationError(
            f"{text!r} is no range of replicate weights. Give the first and the last column, as in "
            '"PWGTP1-PWGTP80", or a list of names.'
        )
    width = len(ends["first"])
    numbered = range(int(ends["first"]), int(ends["last"]) + 1)
    return tuple(f"{ends['stem']}{number:0{width}}{ends['tail']}" for number in numbered)


def _listed_names(columns: Any) -> tuple[str, ...]:
    names = list(columns) if isinstance(columns, Iterable) else [columns]
    for name in names:
        if not isinstance(name, str):
            raise SpecificationError(
                f"Replicate weights are given by name, but a {type(name).__name__} was given. Add "
                'them to the data, and name them as in "PWGTP1-PWGTP80".'
            )
    for name, times in Counter(names).items():
        if times > 1:
            raise SpecificationError(f"The replicate weights name {name!r} twice. Name it once.")
    return tuple(map(str, names))


def _checked_rho(method: str, rho: Any) -> float | None:
    if method != "fay":
        if rho is not None:
            raise SpecificationError(
                f'rho belongs to method="fay", not {method!r}. Leave it out, or use that method.'
            )
        return None
    if rho is None:
        raise SpecificationError(
            "Fay's method needs rho, the share of its weight that the lighter half keeps in a "
            "replicate. The survey's documentation gives it; PISA has rho=0.5."
        )
    if isinstance(rho, bool) or not isinstance(rho, numbers.Real) or not 0 <= float(rho) < 1:
        raise SpecificationError(f"rho must be at least 0 and below 1, but {rho!r} was given.")
    return float(rho)


@dataclass(frozen=True, init=False, repr=False)
class ReplicateWeights(Option):
    """A survey's replicate weights, which stand in for its strata and clusters.

    With θ_r the estimate under the r-th of R columns, the variance is c Σ_r (θ_r − θ)².

    Parameters
    ----------
    columns : str or sequence of str
        A range of numbered columns, such as "PWGTP1-PWGTP80", or a list of names. They hold full
        weights, on the scale of `weights=`, and not factors.
    method : {"brr", "fay", "jk1", "bootstrap", "sdr"}
        How the survey made them. c is 1 / R for balanced repeated replication, 1 / (R (1 − rho)²)
        for Fay's method, (R − 1) / R for the delete-one jackknife, 1 / (R − 1) for the bootstrap,
        and 4 / R for successive differences, as in the ACS and the CPS.
    rho : float, optional
        Fay's coefficient, which only that method takes. It is 0.5 in PISA.

    Examples
    --------
    >>> hb.ReplicateWeights("W_FSTURWT1-W_FSTURWT80", "fay", rho=0.5)
    ReplicateWeights('W_FSTURWT1-W_FSTURWT80', 'fay', rho=0.5)
    """

    columns: str | tuple[str, ...]
    method: str
    rho: float | None

    def __init__(self, columns: str | Iterable[str], method: str, rho: float | None = None) -> None:
        if not isinstance(columns, str):
            columns = _listed_names(columns)
        object.__setattr__(self, "columns", columns)
        object.__setattr__(self, "method", choice("method", method, list(_METHODS)))
        object.__setattr__(self, "rho", _checked_rho(method, rho))
        if len(_names_of(self)) < 2:
            raise SpecificationError(
                f"A variance needs at least two replicate weights, but {columns!r} names "
                f"{len(_names_of(self))}. Name them all, from the first to the last."
            )

    def arguments(self) -> dict[str, Any]:
        """The keywords that build it again.

        Returns
        -------
        dict
            Plain values by keyword.
        """
        return {name: value for name, value in super().arguments().items() if value is not None}

    def __repr__(self) -> str:
        columns = self.columns if isinstance(self.columns, str) else list(self.columns)
        rho = "" if self.rho is None else f", rho={self.rho}"
        return f"ReplicateWeights({columns!r}, {self.method!r}{rho})"


def _names_of(weights: ReplicateWeights) -> tuple[str, ...]:
    if isinstance(weights.columns, str):
        return _names_in_range(weights.columns)
    return weights.columns


def replicate_columns(weights: ReplicateWeights) -> ReplicateColumns:
    """The columns one by one, with the scale that their method gives a variance."""
    names = _names_of(weights)
    count = len(names)
    words = _METHODS[weights.method]
    rho = 0.0
    if weights.rho is not None:
        rho = weights.rho
        words += f" with rho = {rho:g}"
    scales = {
        "brr": 1 / count,
        "fay": 1 / (count * (1 - rho) ** 2),
        "jk1": (count - 1) / count,
        "bootstrap": 1 / (count - 1),
        "sdr": 4 / count,
    }
    return ReplicateColumns(names, scales[weights.method], words)
