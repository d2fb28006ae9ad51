"""Neonatal, infant and under-five mortality from a DHS births recode."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from heapbayes.data.dhs import ADDED, Births, Period
from heapbayes.errors import DataError, SpecificationError, warn
from heapbayes.families.heaped.estimates import diagnosis_of
from heapbayes.families.heaped.fit import HeapedFit
from heapbayes.families.heaped.model import HeapedHazard
from heapbayes.families.heaped.problem import HeapedProblem
from heapbayes.families.heaped.quantities.by import By, listed_by
from heapbayes.families.heaped.quantities.sparse_data import degrees_of_freedom_in_words
from heapbayes.families.heaped.quantities.summaries import Summaries
from heapbayes.families.heaped.scheme import AUTO
from heapbayes.families.model import problem_of
from heapbayes.io.readers import Data
from heapbayes.parts.kernel import Heaping
from heapbayes.parts.preference import Preference
from heapbayes.report.contrasts import JointEstimates
from heapbayes.report.corrected.group_plots import reported_and_corrected
from heapbayes.report.tables import Table, joint_of, titled, with_joint
from heapbayes.results.base import inference_of
from heapbayes.results.inference import Inference
from heapbayes.validate.options import known_keywords
from heapbayes.validate.types import Floats, Mask

HALF_YEARS = Preference([6, 12])
_MONTHS = 24
"""Later deaths are recorded in years."""
_STEPS = _MONTHS + 3
"""Those months, and then the ages of two, three and four years."""
_RATES = {"neonatal": 1, "infant": 12, "under five": _STEPS}
"""Each is the share who die below this step."""
_DISPUTED_DAY = 30
"""A death at this age in days is one month old in b7, but may have been neonatal."""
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


def _steps(months: Floats, to_whole_years: Callable[[Floats], Floats] = np.floor) -> Floats:
    """Convert ages in months to the life table's steps: months up to two years, and then years."""
    years_past_two = to_whole_years(months / 12) - _MONTHS // 12
    return np.where(months < _MONTHS, months, _MONTHS + years_past_two)


@dataclass(frozen=True)
class _Ages:
    """Each child's ages, in the life table's steps."""

    reached: Floats
    """At death, for a child who died."""
    entry: Floats
    limit: Floats
    """The child is at risk in the period from `entry`, and below `limit`."""

    @classmethod
    def within(cls, births: Births, period: Period | None) -> "_Ages":
        opens, closes = births.exposure(period)
        return cls(
            reached=_steps(births.months),
            entry=_steps(opens, np.ceil),
            limit=np.minimum(_steps(closes), _STEPS),
        )


def _children_at_risk(births: Births, ages: _Ages) -> pd.DataFrame:
    """Make the records of the period, and refuse one with no child or no death."""
    births.warn_of_ages(ages.reached, ages.limit, ages.entry, "months")
    table = births.table(ages.reached, ages.limit, ages.entry)
    if len(table) == 0:
        raise DataError(
            "No child under five was at risk in the period. A children's recode (KR) has the last "
            "five years only: use the births recode (BR), or check period=."
        )
    if not table["died"].any():
        raise DataError("No child under five died in the period. Check b5, or lengthen period=.")
    return table


def _fit(table: pd.DataFrame, censor: int, heaping: Heaping | None) -> HeapedFit[HeapedHazard]:
    """Fit the hazard of death by age, under the survey's design."""
    # Without heaping, a share is the life table's whatever the baseline, so one level will do.
    hazard: dict[str, Any] = {"flat": [(0, censor - 1)]}
    if heaping:
        hazard = {"heaping": heaping, "baseline": AUTO, "groups_differ": True}
    model = HeapedHazard(
        "age ~ 1",
        table,
        start=0,
        censor=censor,
        event="died",
        entry="entry",
        weights="weight",
        strata="stratum",
        cluster="cluster",
        missing="drop",
        **hazard,
    )
    return model.fit()


def _most_neonatal(births: Births, ages: _Ages, by: By) -> pd.Series:
    """Give the neonatal rate if every death at "30 days" was neonatal."""
    is_disputed = births.in_days & (births.days == _DISPUTED_DAY)
    table = births.table(np.where(is_disputed, 0, ages.reached), ages.limit, ages.entry)
    return _fit(table, _STEPS, None).share(below=_RATES["neonatal"], by=by)["reported"]


def _inference(fit: HeapedFit[HeapedHazard]) -> Inference[HeapedProblem]:
    return cast(Inference[HeapedProblem], inference_of(fit))


def _aligned(by: By, index: pd.Index) -> By:
    """Index a Series by position in the recode, whose own index may repeat after `pd.concat`."""
    if by is None or isinstance(by, str):
        return by
    if isinstance(by, list | tuple):
        return [cast(str | pd.Series, _aligned(item, index)) for item in by]
    if not isinstance(by, pd.Series):
        raise SpecificationError(
            f"by must name a column or be a Series, not a {type(by).__name__}."
        )
    if by.index.equals(index):
        return by.reset_index(drop=True)
    if not (by.index.is_unique and index.isin(by.index).all()):
        raise DataError("The index of by= does not match the data's. Take it from the same table.")
    return by.loc[index].reset_index(drop=True)


def _fewest_at_risk(summaries: Summaries, is_corrected: bool) -> pd.Series:
    """Count, by rate and group, the children at risk at whichever of its ages has fewest."""
    records = summaries.problem.records.frame
    entry = records["entry"].to_numpy(int)
    # A child who dies at an age was at risk in it; one who is censored there was not.
    exit_age = (records["age"] + records["died"]).to_numpy(int)
    at_risk = []
    for group in summaries.domains:
        entering = np.bincount(entry[group.rows], minlength=_STEPS + 1)
        leaving = np.bincount(exit_age[group.rows], minlength=_STEPS + 1)
        at_risk.append(np.cumsum(entering - leaving))
    by_age = pd.DataFrame(at_risk, summaries.index)

    steps_needed = dict(_RATES)
    if is_corrected:
        steps_needed["infant"] += 1  # the correction needs the deaths reported at 12 months too
    fewest = {rate: by_age.iloc[:, :steps].min(axis=1) for rate, steps in steps_needed.items()}
    return pd.concat(fewest)


def _rates_in_words(is_listed: pd.Series, is_grouped: bool) -> str:
    """List the rates, with their groups, that are marked in a Series by rate and group."""
    groups_by_rate: dict[str, list[str]] = {}
    for rate, *group in is_listed.index[is_listed]:
        groups_by_rate.setdefault(rate, []).append(" and ".join(map(str, group)))
    if not is_grouped:
        return ", ".join(groups_by_rate)
    return "; ".join(f"{rate} in {', '.join(groups)}" for rate, groups in groups_by_rate.items())


def _thin_rates(fewest: pd.Series, is_grouped: bool) -> list[str]:
    """Give notes on the rates that rest on few children or on none, and warn of the latter."""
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
    """Give a note on the groups of the recode that have no child in `table`."""
    if by is None:
        return []
    by_columns = [births.frame[item] if isinstance(item, str) else item for item in listed_by(by)]
    groups = pd.MultiIndex.from_arrays(by_columns)
    present = groups[births.frame.index.get_indexer(table.index)]
    absent = [" and ".join(map(str, group)) for group in groups[~groups.isin(present)].unique()]
    if len(absent) == 0:
        return []
    return [f"These groups had no child at risk, and have no rows: {', '.join(absent)}."]


def _stacked_surveys(births: Births) -> list[str]:
    """Give a line for the heading if the recode holds several surveys."""
    if len(births.surveys) == 1:
        return []
    return [
        f"Surveys: {', '.join(births.surveys)}, whose clusters and strata are kept apart by v000. "
        "A rate across surveys counts each by its sum of v005, which follows its sample and not "
        "its population."
    ]


def _about_groups(infant: Table) -> list[str]:
    """Pick out what the corrected table says of how its groups round."""
    return [note for note in infant.notes if "round differently" in note or "also round" in note]


def _joint(shares: dict[str, Table], rates: pd.DataFrame) -> JointEstimates:
    """Let the groups be compared within each rate. The rates come from separate fits."""
    by_rate = [cast(JointEstimates, joint_of(table)) for table in shares.values()]

    def covariance() -> Floats:
        return 1000**2 * block_diag(*(joint.covariance for joint in by_rate))

    def degrees_of_freedom(is_used: Mask) -> float:
        return by_rate[0].degrees_of_freedom(is_used.reshape(len(by_rate), -1).any(axis=0))

    return JointEstimates(
        what="the deaths per 1,000 births",
        labels=rates.index,
        reported=rates["reported"].to_numpy(),
        estimate=rates["estimate"].to_numpy(),
        find_covariance=covariance,
        degrees_of_freedom=degrees_of_freedom,
        fall=1000 * np.concatenate([joint.fall for joint in by_rate]),
        rise=1000 * np.concatenate([joint.rise for joint in by_rate]),
        measure="rate",
        is_joint_across_measures=False,
    )


def _per_thousand(shares: dict[str, Table], fewest: pd.Series, is_grouped: bool) -> pd.DataFrame:
    """Stack the shares as deaths per 1,000 births, blank where nobody was at risk at some age."""
    stacked = pd.concat({rate: pd.DataFrame(shares[rate]) for rate in _RATES}, names=["rate"])
    rates = 1000 * stacked
    rates.loc[fewest.to_numpy() == 0] = np.nan
    return rates if is_grouped else rates.droplevel(1)


@known_keywords
def child_mortality(
    data: Data,
    *,
    period: int | Sequence[int] | None = 60,
    by: By = None,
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
    by : str, pandas.Series or list of them, optional
        Columns of the recode, such as "v025", or Series with the table's index. The table's
        `contrast` and `trend` then compare the groups.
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
    grouping_columns = [item for item in listed_by(by) if isinstance(item, str)]
    births = Births(data, grouping_columns, strata, ADDED)
    by = _aligned(by, births.frame.index)
    is_grouped = by is not None
    births.frame = births.frame.reset_index(drop=True)
    ages = _Ages.within(births, months)
    table = _children_at_risk(births, ages)

    with warnings.catch_warnings():  # the level baseline misfits, and is not used
        warnings.simplefilter("ignore")
        life_table = _fit(table, _STEPS, None)
        shares = {
            rate: life_table.share(below=step, by=by, level=level) for rate, step in _RATES.items()
        }
        shares["neonatal"]["most"] = _most_neonatal(births, ages, by)

    problem = problem_of(life_table.model)
    summaries = Summaries(_inference(life_table), by, level)
    fewest = _fewest_at_risk(summaries, is_corrected=heaping is not None)
    notes = [
        *_thin_rates(fewest, is_grouped),
        *_absent_groups(births, table, by),
        *problem.notes,
        *summaries.doubts(),
    ]
    facts = [
        f"Exposure: {'all births' if months is None else months}; {problem.nobs:,} children, "
        f"{table['died'].sum():,} deaths",
        *_stacked_surveys(births),
        *problem.design.facts(),
        *degrees_of_freedom_in_words(summaries.domains),
    ]

    if heaping is not None and fewest["infant"].any():
        corrected = _fit(table, _MONTHS, heaping)
        shares["infant"] = corrected.share(below=_RATES["infant"], by=by, level=level)
        diagnosis = diagnosis_of(_inference(corrected))
        notes += [*diagnosis.warnings, *_about_groups(shares["infant"]), *_CORRECTION]
        facts.append(f"Heaping in months: {heaping}, on a smooth hazard")
        facts += diagnosis.facts(is_heaped=True)
    else:
        # The life table was fitted in silence, and no second fit has warned of these.
        for note in problem.notes:
            warn(note)
    notes.append(_DAYS if births.has_stated_ages else _NO_DAYS)
    notes.append(_YEARS)

    rates = _per_thousand(shares, fewest, is_grouped)
    table_of_rates = titled(
        rates,
        f"Deaths per 1,000 births, reported and corrected, with {level * 100:g}% intervals",
        facts,
        notes,
        partial(reported_and_corrected, what="Deaths per 1,000 births", level=level),
        decimals=dict.fromkeys(rates.columns, 1) | {"std_error": 2},
    )
    return with_joint(table_of_rates, _joint(shares, rates) if is_grouped else None)
