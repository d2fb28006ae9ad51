"""What users can ask of both the fit and the posterior of a heaped model."""

import pandas as pd

from heapbayes.core.types import Seed
from heapbayes.families.heaped import effects, pictures
from heapbayes.families.heaped.imputation import impute
from heapbayes.families.heaped.predictions import HeapedPredictions
from heapbayes.families.heaped.problem import HeapedProblem
from heapbayes.families.windowed.results import WindowedResult
from heapbayes.families.windowed.structure import Structure
from heapbayes.report.tables import Table
from heapbayes.results.base import Picture
from heapbayes.results.inference import Inference


class HeapedResult[M](WindowedResult[M]):
    _inference: Inference[HeapedProblem]

    @property
    def _structure(self) -> Structure:
        return self._inference.problem.structure

    @property
    def _predictions(self) -> HeapedPredictions:
        return HeapedPredictions(self._inference)

    def shifts(self, level: float = 0.95) -> Table:
        """What treatment changed: the log of each baseline's ratio, and each rounding parameter.

        These are γ⁽²⁾, p⁽²⁾ and q⁽²⁾ of Arulampalam, Corradi and Gutknecht (2017).
        """
        return effects.shifts(self._inference, level)

    def incidence_effect(self, level: float = 0.95) -> Table:
        """The effect of treatment on P(true value ≤ value), corrected for heaping.

        Each arm's cumulative incidence is averaged over the covariates of the whole sample.
        It is a causal effect only if treatment is as good as random given those covariates.
        """
        return effects.incidence_effect(self._inference, level)

    def cutpoints(self, level: float = 0.95) -> Table:
        """The thresholds log H, at covariates zero; "3/4" lies between the values 3 and 4."""
        return effects.cutpoints(self._inference, level)

    def marginal_effects(self, level: float = 0.95) -> Table:
        """The average effect of each variable on the probability of each true value.

        For a number it is a derivative, through every term that uses the variable. Where a term
        jumps, as `I(age >= 30)` does, it is the effect of one more. For a factor or a two-valued
        column it is the change from the first level.
        """
        return effects.marginal_effects(self._inference, level)

    def impute(self, m: int = 20, seed: Seed = None) -> pd.DataFrame:
        """`m` draws of each record's true value, as columns; combine analyses with `hb.pool`.

        Each column has its own draw of the parameters. A row with `counts` is repeated once for
        each person. Censored records are completed too, and `censor` stands for `censor` or more.
        A row of weight zero keeps its report.
        An analysis of the draws may use only the model's own covariates, and a warning says so.
        """
        return impute(self._inference, m, seed)

    def _keep_tables(self) -> None:
        super()._keep_tables()
        self.cutpoints()
        self._report_tables()
        pictures.frequencies(self._predictions)
        pictures.baselines(self._predictions)

    def _report_tables(self) -> dict[str, Table]:
        tables = super()._report_tables()
        if self._structure.n_arms > 1:
            tables |= {"shifts": self.shifts(), "incidence_effect": self.incidence_effect()}
        return tables

    def _pictures(self) -> dict[str, Picture]:
        return pictures.pictures(self._predictions) | super()._pictures()
