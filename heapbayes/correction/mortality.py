"""Neonatal, infant and under-five mortality from a DHS births recode."""

import warnings
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from heapbayes.data.dhs import ADDED, Births, Period
from heapbayes.errors import DataError, SpecificationError, warn
from heapbayes.families.heaped.estimates import diagnosis_of
from heapbayes.families.heaped.fit import HeapedFit
from heapbayes.families.heaped.model import HeapedHazard
from heapbayes.families.heaped.problem import HeapedProblem
from heapbayes.families.heaped.quantities.by import By
from heapbayes.families.heaped.quantities.sparse_data import degrees_of_freedom_in_words
from heapbayes.families.heaped.quantities.summaries import Summaries
from heapbayes.families.heaped.scheme import AUTO
from heapbayes.families.model import problem_of
from heapbayes.io.readers import Data
from heapbayes.parts.kernel import Heaping
from heapbayes.parts.preference import Preference
from heapbayes.report.tables import Table, titled
from heapbayes.results.base import inference_of
from heapbayes.results.inference import Inference
from heapbayes.validate.options import known_keywords
from heapbayes.validate.types import Floats

HALF_YEARS = Preference([6, 12])
_MONTHS = 24
"""Later deaths are recorded in years."""
_STEPS = _MONTHS + 3
"""Those months, and then the ages of two, three and four years."""
_RATES = {"neonatal": 1, "infant": 12, "under five": _STEPS}
"""Each is the share who die below this step."""
_FEW_AT_RISK = 250
"""DHS reports withhold a rate that rests on fewer children."""
_CORRECTION = (
    "Only the infant rate is corrected. Its least takes every death reported at 12 months or "
    '"1 year" as one after the first birthday, and its most as one before. The reports cannot '
    "settle which side that heap draws from: the estimate rests on a smooth hazard alone.",
    "The reported infant rate may be the right one. In the 82 of 261 surveys that their model of "
    "mortality by age fitted, Romero Prieto, Verhulst and Guillot (PAA 2019, preliminary) found "
    "that the heap came from older deaths, which leaves that rate unbiased. Quote both figures.",
)
_DAYS = (
    'Neonatal deaths are those of days 0 to 29. A death at "30 days" counts as one month, as in '
    "b7; most counts it as neonatal."
)
_NO_DAYS = "Without b6, every age at death is the survey's b7, in which some are imputed."
_YEARS = "Deaths past two years are recorded in years, so only whole years of age count there."


def _steps(months: Floats, rounded: Any = np.floor) -> Floats:
    return np.where(months < _MONTHS, months, _MONTHS - 2 + rounded(months / 12))


def _fit(table: pd.DataFrame, censor: int, heaping: Heaping | None) -> HeapedFit[HeapedHazard]:
    """Without heaping, a share is the life table's whatever the baseline, so one level will do."""
    design = {"weights": "weight", "strata": "stratum", "cluster": "cluster"}
    options: dict[str, Any] = {"event": "died", "entry": "entry", "missing": "drop", **design}
    options |= {"heaping": heaping, "baseline": AUTO} if heaping else {"flat": [(0, censor - 1)]}
    return HeapedHazard("age ~ 1", table, start=0, censor=censor, **options).fit()


def _inference(fit: HeapedFit[HeapedHazard]) -> Inference[HeapedProblem]:
    return cast(Inference[HeapedProblem], inference_of(fit))


def _aligned(by: By, index: pd.Index) -> By:
    """A Series by position in the recode, whose own index may repeat after `pd.concat`."""
    if by is None or isinstance(by, str):
        return by
    if not isinstance(by, pd.Series):
        raise SpecificationError(
            f"by must name a column or be a Series, not a {type(by).__name__}."
        )
    if by.index.equals(index):
        return by.reset_index(drop=True)
    if not (by.index.is_unique and index.isin(by.index).all()):
        raise DataError("The index of by= does not match the data's. Take it from the same table.")
    return by.loc[index].reset_index(drop=True)


def _fewest_at_risk(summaries: Summaries, steps: dict[str, int]) -> pd.Series:
    """By rate and group, the children at risk at whichever of the rate's ages has fewest."""
    fitted = summaries.problem.records.frame
    entry = fitted["entry"].to_numpy(int)
    after = (fitted["age"] + fitted["died"]).to_numpy(int)
    at_risk = []
    for group in summaries.groups:
        entering = np.bincount(entry[group.rows], minlength=_STEPS + 1)
        leaving = np.bincount(after[group.rows], minlength=_STEPS + 1)
        at_risk.append(np.cumsum(entering - leaving))
    by_age = pd.DataFrame(at_risk, summaries.index)
    return pd.concat({rate: by_age.iloc[:, :step].min(axis=1) for rate, step in steps.items()})


def _rates_in_words(flags: pd.Series, is_grouped: bool) -> str:
    """`flags` is by rate and group."""
    groups: dict[str, list[str]] = {}
    for rate, group in flags.index[flags]:
        groups.setdefault(rate, []).append(str(group))
    if not is_grouped:
        return ", ".join(groups)
    return "; ".join(f"{rate} in {', '.join(names)}" for rate, names in groups.items())


def _thin_rates(fewest: pd.Series, is_grouped: bool) -> list[str]:
    """Notes on the rates that rest on few children, or on none. It warns of the latter."""
    notes = []
    if (fewest == 0).any():
        notes.append(
            "No rate is given where nobody was at risk at some of its ages: "
            f"{_rates_in_words(fewest == 0, is_grouped)}. A children's recode (KR) has no child "
            "who has turned five, so use the births recode (BR). Otherwise take a longer period, "
            "or larger groups."
        )
        warn(notes[-1])
    is_few = fewest.between(1, _FEW_AT_RISK - 1)
    if is_few.any():
        notes.append(
            f"Fewer than {_FEW_AT_RISK} children are at risk at some ages, where a DHS report "
            f"would withhold the rate: {_rates_in_words(is_few, is_grouped)}. A longer period, "
            "such as 120, gives more."
        )
    return notes


def _absent_groups(births: Births, table: pd.DataFrame, by: By) -> list[str]:
    if by is None:
        return []
    column = births.frame[by] if isinstance(by, str) else by
    absent = column[~column.isin(column.loc[table.index])].unique()
    if not len(absent):
        return []
    return [f"These groups had no child at risk, and have no rows: {', '.join(map(str, absent))}."]


def _stacking(births: Births) -> list[str]:
    if len(births.surveys) == 1:
        return []
    return [
        f"Surveys: {', '.join(births.surveys)}, whose clusters and strata are kept apart by v000. "
        "A rate across surveys counts each by its sum of v005, which follows its sample and not "
        "its population."
    ]


@known_keywords
def child_mortality(
    data: Data,
    *,
    period: int | Sequence[int] | None = 60,
    by: str | pd.Series | None = None,
    heaping: Heaping | None = HALF_YEARS,
    level: float = 0.95,
    strata: str | Sequence[str] | None = None,
) -> Table:
    """Neonatal, infant and under-five deaths per 1,000 births, reported beside corrected.

    The reported rates are those of a life table, by month of age to two years and then by year.
    The errors are those of the survey's weights, strata and clusters. `least` and `most` bound
    each rate whichever side its heap draws from. A rate is missing, with a warning, if nobody was
    at risk at one of its ages.

    Parameters
    ----------
    data : table or path
        A DHS births recode, as a table or a file; the zip will do as it is downloaded. Several
        surveys may be stacked, each with its own v000.
    period : int, pair of int or None, default 60
        The months before the interview in which exposure counts; None for all births. A pair gives
        an earlier period: (60, 120) is 5 to 9 years before the survey.
    by : str or pandas.Series, optional
        A column of the recode, such as "v025", or a Series with the table's index.
    heaping : Heaps, Grids, Preference or None, default Preference([6, 12])
        How ages in months were rounded; None leaves the rates as reported.
    level : float, default 0.95
        The coverage of the intervals.
    strata : str or sequence of str, optional
        The columns whose combinations are the strata, such as ["v024", "v025"]; by default v022,
        or else v023.

    Returns
    -------
    Table
        A row for each rate and group, reported beside corrected.

    Examples
    --------
    >>> rates = hb.child_mortality(hb.datasets.births(seed=1))  # simulated
    >>> len(rates)
    3
    """
    months = Period.read(period)
    births = Births(data, [by] if isinstance(by, str) else [], strata, ADDED)
    by = _aligned(by, births.frame.index)
    births.frame = births.frame.reset_index(drop=True)
    opens, closes = births.exposure(months)
    age = _steps(births.months)
    entry = _steps(opens, np.ceil)
    limit = np.minimum(_steps(closes), _STEPS)
    births.warn_of_ages(age, limit, entry, "months")
    table = births.table(age, limit, entry)
    if not len(table):
        raise DataError(
            "No child under five was at risk in the period. A children's recode (KR) has the last "
            "five years only: use the births recode (BR), or check period=."
        )
    if not table["died"].any():
        raise DataError("No child under five died in the period. Check b5, or lengthen period=.")

    with_day_30 = np.where(births.in_days & (births.days == 30), 0, age)
    with warnings.catch_warnings():  # the level baseline misfits, and is not used
        warnings.simplefilter("ignore")
        plain = _fit(table, _STEPS, None)
        rates = {name: plain.share(below=step, by=by, level=level) for name, step in _RATES.items()}
        wider = _fit(births.table(with_day_30, limit, entry), _STEPS, None).share(below=1, by=by)
        rates["neonatal"]["most"] = wider["reported"]
    problem = problem_of(plain.model)
    summaries = Summaries(_inference(plain), by, level)
    # The correction needs the deaths that were reported at 12 months too.
    steps = _RATES if heaping is None else _RATES | {"infant": _RATES["infant"] + 1}
    fewest = _fewest_at_risk(summaries, steps)
    notes = [*_thin_rates(fewest, by is not None), *_absent_groups(births, table, by)]
    notes += [*problem.notes, *summaries.doubts()]
    facts = [*_stacking(births), *problem.design.facts()]
    facts += degrees_of_freedom_in_words(summaries.groups)

    if heaping is not None and fewest["infant"].any():
        fit = _fit(table, _MONTHS, heaping)
        rates["infant"] = fit.share(below=_RATES["infant"], by=by, level=level)
        diagnosis = diagnosis_of(_inference(fit))
        notes += [*diagnosis.warnings, *_CORRECTION]
        facts += [
            f"Heaping in months: {heaping}, on a smooth hazard",
            *diagnosis.facts(is_heaped=True),
        ]
    else:
        for note in problem.notes:
            warn(note)
    notes += [_DAYS if births.has_stated_ages else _NO_DAYS, _YEARS]

    frame = 1000 * pd.concat({name: pd.DataFrame(rates[name]) for name in _RATES}, names=["rate"])
    frame.loc[fewest.to_numpy() == 0] = np.nan
    exposure = (
        f"Exposure: {months or 'all births'}; {problem.nobs:,} children, "
        f"{table['died'].sum():,} deaths"
    )
    return titled(
        frame.droplevel(1) if by is None else frame,
        f"Deaths per 1,000 births, reported and corrected, with {level * 100:g}% intervals",
        [exposure, *facts],
        notes,
        decimals=dict.fromkeys(frame.columns, 1) | {"std_error": 2},
    )
