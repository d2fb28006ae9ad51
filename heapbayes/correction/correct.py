"""One call from a survey column to a corrected answer."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from heapbayes.coding.codes import codes_in_words, remedy_for
from heapbayes.compiled.progress import progress_bar
from heapbayes.core.replicates import one_blas_thread
from heapbayes.correction.alternatives import Alternatives
from heapbayes.correction.column import Column, Options, as_formula
from heapbayes.errors import DataError, warn
from heapbayes.families.heaped.estimates import HeapedEstimate
from heapbayes.families.heaped.fit import HeapedFit
from heapbayes.families.heaped.model import HeapedHazard, HeapedModel, HeapedOrdinal
from heapbayes.families.heaped.structure import AUTO
from heapbayes.families.model import problem_of
from heapbayes.io.readers import Data
from heapbayes.parts.values import as_text, in_unit
from heapbayes.results.inference import Inference

_FEW_CODES = 0.05
"""More than this share of codes is likelier to mean "none" or "never" than "no answer"."""
_USUAL_FITS = 25


def correct(
    formula: str, data: Data, *, progress: bool = True, **options: Any
) -> HeapedFit[HeapedModel]:
    """Find how a column was rounded, undo that, and say how far the answer can be trusted.

    It chooses whatever is not given: the steps and last digits of a `Preference`, any real spikes,
    the unit, the range, and `Smooth("auto")` with its axis as the baseline. The result is a fit of
    `HeapedOrdinal`, or with `event=` or `entry=` of `HeapedHazard` without frailty. It prints the
    answer first. The intervals of `corrected`, `share`, `mean` and `quantile` include the choice
    among its `candidates`. Where it infers a unit other than one, it takes the truth as
    `continuous`.

    A few values that stand apart like codes, or lie far from all others, are left out with a
    warning. Many codes are refused, since they may mean "none": say what they are in `recode=`.

    Parameters
    ----------
    formula : str
        A column's name, or a formula such as "cigs ~ age + female". The column holds numbers, time
        spans, or hours and minutes such as "7:30".
    data : table or path
        A pandas, polars or Arrow table, or the path of a file that `read_table` reads.
    progress : bool, default True
        Whether to show a bar in a terminal or a notebook.
    **options
        Any argument of `HeapedHazard` or `HeapedOrdinal`. Rows with no outcome are left out and
        counted, unless `missing="raise"`.

    Returns
    -------
    HeapedFit
        The fit of the chosen model. Print it for the answer.

    Examples
    --------
    >>> fit = hb.correct("cigarettes", hb.datasets.smokers())
    >>> print(fit)
    cigarettes, corrected for rounding, with 95% intervals
    Rounded: people round to multiples of 2, 5, 10 and 20...
    """
    return corrected_fit(as_formula(formula, data), data, progress, options)[0]


def _with_own_defaults(given: Options) -> tuple[type[HeapedHazard | HeapedOrdinal], Options]:
    """The kind of model, and the arguments in which `correct` differs from that model's own."""
    is_hazard = any(given.get(role) for role in ("event", "entry")) or "frailty" in given
    defaults: Options = {"frailty": None} if is_hazard else {}
    defaults["missing"] = "drop"
    if not given.get("flat"):
        defaults["baseline"] = AUTO
    return HeapedHazard if is_hazard else HeapedOrdinal, defaults | given


def _leave_out_codes(column: Column) -> None:
    if not (codes := column.codes()):
        return
    finding = f"{column.roles.outcome!r} has values that stand apart like codes"
    if sum(codes.values()) > _FEW_CODES * column.reports.counts.sum():
        raise DataError(f"{finding}: {codes_in_words(codes)}.\n{remedy_for(codes)}")
    warn(f"{finding}, so they are left out: {codes_in_words(codes)}. {remedy_for(codes)}")
    column.recode(dict.fromkeys(codes))


def _refuse_a_constant(column: Column, distinct: np.ndarray) -> None:
    if len(distinct) == 1:
        value = as_text(in_unit(distinct[0], column.unit))
        raise DataError(
            f"Every answer in {column.roles.outcome!r} is {value}, so there is nothing to tell "
            "rounding by. Check that this is the right column."
        )


def corrected_fit(
    formula: str, data: Data, progress: bool, given: Options
) -> tuple[HeapedFit[HeapedModel], Options]:
    """The fit, and the options that build its model again."""
    kind, options = _with_own_defaults(given)
    column = Column(formula, data, kind, options)
    _leave_out_codes(column)
    remarks = column.settle_strays()
    distinct = np.unique(column.reports.value)
    _refuse_a_constant(column, distinct)
    remarks += column.on_a_grid()
    for remark in remarks:
        warn(remark)
    if len(distinct) == 2:
        # Two values show no heap, and two adjacent ones leave a spline nothing to describe.
        options.setdefault("heaping", None)
        if np.ptp(distinct) == 1 and "baseline" not in given:
            options["baseline"] = "free"

    fits_done = itertools.count(1)
    with progress_bar("Trying schemes", _USUAL_FITS, progress) as show, one_blas_thread():
        search = None
        if "heaping" not in options:
            search = column.search(lambda: show(min(next(fits_done), _USUAL_FITS - 1)))
            column.adopt(search.run())
        options |= column.chosen
        if "heaping" not in given and options["heaping"] is None and options.get("rounding"):
            warn("No rounding stands out, so rounding= has nothing to explain and is left out.")
            options["rounding"] = None
        model = kind(formula, data, **options)
        problem = problem_of(model)
        estimate = HeapedEstimate.of(problem)
        if search is None:
            name = str(options["heaping"] or "no heaping")
            row = {"scheme": name, "log_evidence": 0.0, "weight": 1.0, "chosen": True}
            estimate.diagnosis.chose(pd.DataFrame([row]), [], remarks)
        else:
            alternatives = Alternatives(search)
            rivals = alternatives.rivals(problem.values)
            estimate.diagnosis.chose(alternatives.table(), rivals, remarks)
    return HeapedFit(model, Inference.of(estimate)), options
