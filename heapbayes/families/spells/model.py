"""HeapedSpells: a proportional hazard for spells whose dates, not durations, were rounded."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import pandas as pd

from heapbayes.bayes.draws import Draws
from heapbayes.core.priors import Prior
from heapbayes.core.replicate_weights import ReplicateWeights
from heapbayes.core.replicates import generator
from heapbayes.families.model import Params
from heapbayes.families.shared.model import WindowedModel
from heapbayes.families.spells.em import SpellsEstimate
from heapbayes.families.spells.problem import SpellsProblem
from heapbayes.families.spells.results import SpellsFit, SpellsPosterior
from heapbayes.families.spells.specification import SpellsSpecification
from heapbayes.io.readers import Data
from heapbayes.parts.hazards import Baseline
from heapbayes.results.inference import Inference
from heapbayes.validate.options import choice, known_keywords
from heapbayes.validate.types import Seed


class HeapedSpells(WindowedModel[SpellsProblem, "SpellsPosterior[HeapedSpells]"]):
    """Spells whose begin and end months may be rounded (Petoussis, Gill and Zeelenberg 1995).

    A date off a heaping month moves to the previous one (`back`), to the next (`forward`), or
    stays. The duration is end − begin + 1, with P(duration > d | x) = exp(−H(d) e^{xβ}). The
    likelihood sums over all true pairs of months that could give the report.

    Parameters
    ----------
    formula : str
        The covariates, such as "~ age + sex".
    data : table or path
        A pandas, polars or Arrow table, or the path of a file that `read_table` reads.
    begin, end : str
        Columns of months, as whole numbers, dates, or text such as "1985-04". For a censored spell,
        `end` is its last month, which is not rounded and may be left blank.
    window : pair of months
        The panel's first and last month. True begins are uniform over it.
    event : str, optional
        A 0/1 column; 0 marks a spell that was still running.
    last_seen : str, optional
        A column of months, where people leave the panel before the window ends.
    begin_heaps, end_heaps : sequence of months, optional
        The heaping months. With dates, "Apr" means every April.
    begin_trend : int, default 0
        The degree of a polynomial trend in the log probability of beginning; 0 for none.
    flat : sequence of pairs, optional
        Inclusive ranges of durations that share one baseline value.
    baseline : "free" or Smooth, default "free"
        "free", or `Smooth`.
    weights, strata : str, optional
        Columns of survey weights and sampling strata, as for `HeapedHazard`.
    cluster : str, optional
        A column that ties spells together, such as the person or the sampling unit.
    replicate_weights : ReplicateWeights, optional
        The survey's replicates of `weights`, in place of `strata` and `cluster`.
    missing : {"raise", "drop"}, default "raise"
        "raise", or "drop" to leave out incomplete rows and say how many.
    priors : dict of Prior, optional
        As for `HeapedHazard`; "begin" and "end" take a Dirichlet on (back, forward, stay).
    recode : dict, optional
        Codes and what they stand for, as for `HeapedHazard`. Those under no column's name are of
        `begin` and `end`.

    Examples
    --------
    >>> model = hb.HeapedSpells(
    ...     "~ age + sex", hb.datasets.pgz(seed=1), begin="first", end="last", event="ended",
    ...     window=(0, 42), begin_heaps=[6, 12, 18, 24, 30], end_heaps=[17, 23, 29, 35],
    ...     flat=[(2, 3), (4, 43)],
    ... )
    >>> model.labels[-4:]
    ['begin_back', 'begin_forward', 'end_back', 'end_forward']
    """

    _problem_class = SpellsProblem
    _specification_class = SpellsSpecification
    _fits: ClassVar = {None: (SpellsFit, SpellsEstimate)}
    _posterior = SpellsPosterior, Draws

    @known_keywords
    def __init__(
        self,
        formula: str,
        data: Data,
        *,
        begin: str,
        end: str,
        window: Sequence[Any],
        event: str | None = None,
        last_seen: str | None = None,
        begin_heaps: Sequence[Any] = (),
        end_heaps: Sequence[Any] = (),
        begin_trend: int = 0,
        flat: Sequence[Sequence[int]] = (),
        baseline: str | Baseline = "free",
        weights: str | None = None,
        strata: str | None = None,
        cluster: str | None = None,
        replicate_weights: ReplicateWeights | None = None,
        missing: str = "raise",
        priors: Mapping[str, Prior] | None = None,
        recode: Mapping[Any, Any] | None = None,
    ) -> None:
        specification = SpellsSpecification.read(
            formula=formula,
            begin=begin,
            end=end,
            window=window,
            event=event,
            last_seen=last_seen,
            begin_heaps=begin_heaps,
            end_heaps=end_heaps,
            begin_trend=begin_trend,
            flat=flat,
            baseline=baseline,
            weights=weights,
            strata=strata,
            cluster=cluster,
            replicate_weights=replicate_weights,
            priors=priors,
            recode=recode,
        )
        self._problem = SpellsProblem.build(specification, data, missing)

    @known_keywords
    def fit(self, method: str = "direct", ties: str = "exact") -> SpellsFit[Self]:
        """Maximum likelihood, by Newton's method ("direct") or by the paper's algorithm ("em").

        With `ties="breslow"`, EM's M-step is Cox regression with Breslow's baseline, as in the
        paper; that shrinks the slopes when monthly hazards are large. EM only creeps towards a
        bound, so Newton's method takes its last steps. Errors come from the observed information.

        Parameters
        ----------
        method : str, default "direct"
            The algorithm.
        ties : {"exact", "breslow"}, default "exact"
            The likelihood of spells that end in the same month.

        Returns
        -------
        SpellsFit
            The estimates, with their intervals, tests and plots.
        """
        choice("method", method, ["direct", "em"])
        choice("ties", ties, ["exact", "breslow"])
        if method == "direct" and ties == "exact":
            estimate = SpellsEstimate.of(self._problem)
        else:
            estimate = SpellsEstimate.by_em(self._problem, breslow=ties == "breslow")
        return SpellsFit(self, Inference.of(estimate))

    def simulate(self, params: Params, seed: Seed = None) -> pd.DataFrame:
        """A table like the data, with new dates for the same people, followed for as long.

        Rows of weight zero are left out.

        Parameters
        ----------
        params : mapping or pandas.Series
            A value for every label, like a result's `params`.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.

        Returns
        -------
        pandas.DataFrame
            The model's own columns, with a new outcome.
        """
        return self._problem.simulate(self._problem.read(params), generator(seed))
