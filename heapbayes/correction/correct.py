"""One call from a survey column to a corrected answer."""

import itertools
from typing import Any

import pandas as pd

from heapbayes.core.progress import progress_bar
from heapbayes.core.replicates import one_blas_thread
from heapbayes.correction.column import Column, as_formula, defaults_of
from heapbayes.data.codes import codes_in_words, remedy_for
from heapbayes.data.readers import Data
from heapbayes.errors import DataError, warn
from heapbayes.families.heaped.estimates import HeapedEstimate
from heapbayes.families.heaped.fit import HeapedFit
from heapbayes.families.heaped.model import HeapedHazard, HeapedModel, HeapedOrdinal
from heapbayes.families.heaped.structure import AUTO
from heapbayes.families.model import problem_of
from heapbayes.results.inference import Inference

_FEW_CODES = 0.05
"""More than this share of codes is likelier to mean "none" or "never" than "no answer"."""
_USUAL_FITS = 8


def correct(
    formula: str, data: Data, *, progress: bool = True, **options: Any
) -> HeapedFit[HeapedModel]:
    """Find how a column was rounded, undo that, and say how far the answer can be trusted.

    It chooses whatever is not given: the steps of a `Preference`, any real spikes, the unit, the
    range, and `Smooth("auto")` as the baseline. The result is an ordinary fit, of `HeapedOrdinal`,
    or with `event=` or `entry=` of `HeapedHazard` without frailty. It prints the answer first. The
    intervals of `corrected`, `share`, `mean` and `quantile` include the choice among its
    `candidates`.

    A few values that stand apart like codes are left out, with a warning. Many are refused,
    since they may mean "none": say what they are in `recode=`.

    Parameters
    ----------
    formula : str
        A column's name, or a formula such as "cigs ~ age + female".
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


def corrected_fit(
    formula: str, data: Data, progress: bool, options: dict[str, Any]
) -> tuple[HeapedFit[HeapedModel], dict[str, Any]]:
    """The fit, and the options that build its model again."""
    is_hazard = any(options.get(role) for role in ("event", "entry")) or "frailty" in options
    kind = HeapedHazard if is_hazard else HeapedOrdinal
    chosen: dict[str, Any] = {"frailty": None} if is_hazard else {}
    chosen |= {"missing": "drop"} | ({} if options.get("flat") else {"baseline": AUTO})
    options = chosen | options
    column = Column(formula, data, defaults_of(kind, options))
    if codes := column.codes():
        found = f"{column.roles.outcome!r} has values that stand apart like codes"
        if sum(codes.values()) > _FEW_CODES * column.reports.counts.sum():
            raise DataError(f"{found}: {codes_in_words(codes)}.\n{remedy_for(codes)}")
        warn(f"{found}, so they are left out: {codes_in_words(codes)}. {remedy_for(codes)}")
        column.leave_out(codes)
    done = itertools.count(1)
    with progress_bar("Trying schemes", _USUAL_FITS, progress) as show, one_blas_thread():
        search = column.search(lambda: show(min(next(done), _USUAL_FITS - 1)))
        choice = None if "heaping" in options else search.run(finds_spikes="spikes" not in options)
        if choice is not None:
            column.adopt(choice)
            if choice.heaping() is None and options.get("rounding"):
                warn("No rounding stands out, so rounding= has nothing to explain and is left out.")
                options["rounding"] = None
        model = kind(formula, data, **(options := options | column.chosen))
        problem = problem_of(model)
        estimate = HeapedEstimate.of(problem)
        if choice is None:
            given = {"scheme": [str(options["heaping"] or "no heaping")], "log_evidence": 0.0}
            estimate.diagnosis.chose(pd.DataFrame(given).assign(weight=1.0, chosen=True), [])
        else:
            estimate.diagnosis.chose(
                search.candidates(choice), search.rivals(choice, problem.values)
            )
    return HeapedFit(model, Inference.of(estimate)), options
