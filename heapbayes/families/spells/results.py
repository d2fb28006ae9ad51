"""The fit and the posterior of HeapedSpells."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from heapbayes.core.protocol import Restriction
from heapbayes.core.replicates import Replication, generator
from heapbayes.families.shared.results import WindowedPosterior, WindowedResult
from heapbayes.families.spells.em import SpellsEstimate
from heapbayes.families.spells.predictions import SpellPredictions
from heapbayes.families.spells.problem import SpellsProblem
from heapbayes.mle.fit import LikelihoodFit
from heapbayes.mle.hypothesis import LEVELS, HypothesisTest, critical_values
from heapbayes.report import plots
from heapbayes.report.content import Picture
from heapbayes.report.estimates import source_of, with_draws
from heapbayes.report.tables import Table, titled
from heapbayes.report.words import joined
from heapbayes.results.checks import PredictiveCheck
from heapbayes.results.inference import Inference
from heapbayes.results.methods import covariates_in_words
from heapbayes.validate.options import choice, known_keywords, whole_number
from heapbayes.validate.types import Floats, Seed


def _months_in_words(months: Sequence[Any]) -> str:
    return joined(months) if months else "none"


class SpellsResult[M](WindowedResult[M]):
    """What the fit and the posterior share."""

    _inference: Inference[SpellsProblem]

    @property
    def _predictions(self) -> SpellPredictions:
        return SpellPredictions(self._inference)

    def impute(self, m: int = 20, seed: Seed = None) -> pd.DataFrame:
        """`m` draws of each spell's true dates, as `["begin"]`, `["end"]` and `["duration"]`.

        Each of those has one column an imputation. A censored spell keeps its last month, so its
        duration is the time that it had run by then. An analysis of the draws may use only the
        model's own covariates, and a warning says so.

        Parameters
        ----------
        m : int, default 20
            The number of imputations.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.

        Returns
        -------
        pandas.DataFrame
            A row for each spell, and two levels of columns.
        """
        rng = generator(seed)
        records = self._inference.problem.records
        window = self._inference.problem.window
        parameters = self._inference.estimate.parameter_draws(whole_number("m", m, 1), rng)
        imputations = [records.impute(theta, rng) for theta in parameters]
        self._predictions.warn_of_imputation()
        begins = {}
        ends = {}
        durations = {}
        for i, (begin, end) in enumerate(imputations):
            begins["begin", i] = window.values(begin)
            ends["end", i] = window.values(end)
            durations["duration", i] = end - begin + 1
        table = pd.DataFrame(begins | ends | durations, records.frame.index)
        return table.rename_axis(columns=["date", "imputation"])

    def staying_probabilities(self, level: float = 0.95) -> Table:
        """The probability that a date off a heaping month is reported as it is: r_b and r_e.

        Parameters
        ----------
        level : float, default 0.95
            The coverage of the intervals.

        Returns
        -------
        Table
            A row for begins and one for ends, with the columns `estimate`, `std_error`, `lower` and
            `upper`.
        """
        problem = self._inference.problem
        problem.require_heaping("staying_probabilities()")
        frame = self._inference.remember(
            f"staying {level}", lambda: self._inference.derived(problem.staying, level, "logit")
        )
        frame.index = pd.Index([f"{date}_stay" for date in problem.rounded_dates], name="parameter")
        table = titled(frame, f"Chances that a date stays, with {level * 100:g}% intervals")
        return with_draws(table, source_of(frame))

    def _model_in_words(self) -> list[str]:
        problem = self._inference.problem
        begins = _months_in_words(problem.specification.begin_heaps)
        ends = _months_in_words(problem.specification.end_heaps)
        spread = "follow a smooth trend" if problem.calendar.trend else "be uniform"
        return [
            f"We described the {problem.nobs:,} spells by a monthly proportional hazard"
            f"{covariates_in_words(problem)}, and allowed for rounded dates (Petoussis, Gill and "
            "Zeelenberg 1995).",
            "A date may be reported as it is, or as the heaping month before or after it. Those "
            f"months were {begins} for begins, and {ends} for ends.",
            f"True begins were taken to {spread} over {problem.window}.",
        ]

    def _slopes_in_words(self) -> str:
        return "A beta is the log of a hazard ratio, so a positive one shortens spells."

    def _keep_tables(self) -> None:
        super()._keep_tables()
        self._predictions.months()
        if self._inference.problem.rounded_dates:
            self.staying_probabilities()

    def _pictures(self) -> dict[str, Picture]:
        def frequencies(**options: Any) -> Any:
            return plots.replicated_dates(self._predictions.months(), **options)

        def baseline(**options: Any) -> Any:
            predictions = self._predictions
            curves = {"Baseline": predictions.baselines()}
            return plots.baselines(curves, "Months", predictions.baseline_label, (), **options)

        pictures = {
            "frequencies": Picture(
                "Reported begin and end months against the fitted numbers; censored ends left out.",
                frequencies,
            ),
            "baseline": Picture("The baseline by duration, with a 95% band.", baseline),
        }
        return pictures | super()._pictures()


class SpellsFit[M](SpellsResult[M], LikelihoodFit[M]):
    """The result of `HeapedSpells.fit`. `loglike` is exact, even with Breslow's ties."""

    _estimate: SpellsEstimate

    @property
    def em_path(self) -> pd.Series:
        """After `method="em"`, the objective at each step; otherwise empty."""
        return pd.Series(self._estimate.path, dtype=float, name="objective").rename_axis("step")

    @known_keywords
    def test_heaping(
        self,
        method: str = "parametric",
        reps: int = 999,
        seed: Seed = None,
        n_jobs: int = 1,
        *,
        m: int | None = None,
        progress: bool = True,
    ) -> HypothesisTest:
        """Is any date rounded? By "parametric" bootstrap, "chibar", "moon" or "moon-paper".

        A spell that is reported to end before it begins settles the question with no resampling.

        Parameters
        ----------
        method : str, default "parametric"
            How the statistic's distribution under the null hypothesis is found.
        reps : int, default 999
            The number of replicates.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        n_jobs : int, default 1
            The number of worker processes; -1 means one a core.
        m : int, optional
            The size of a resample under "moon". By default the rule of Bickel and Sakov picks it.
        progress : bool, default True
            Whether to show a bar in a terminal or a notebook.

        Returns
        -------
        HypothesisTest
            The statistic, its p-value and its critical values.
        """
        problem = self._inference.problem
        problem.require_heaping("test_heaping()")
        methods = ("parametric", "chibar", "moon", "moon-paper")
        null = "there is no heaping; every date is true"
        alternative = "some dates are rounded"
        restriction = Restriction(dict.fromkeys(problem.rounding_places.tolist(), 0.0))
        replication = Replication.checked(reps, seed, n_jobs, progress)
        proof = problem.proof_of_heaping()
        if proof is None:
            test = self._estimate.ratio_test(restriction, null, alternative, methods)
            return test.run(method, m, replication)

        choice("method", method, methods)
        bounds = critical_values(chdtri(restriction.size, LEVELS))
        notes = (proof, "The critical values are those of chi-square, which are upper limits.")
        return HypothesisTest(
            null, alternative, np.inf, 0.0, bounds, "exact", "Likelihood-ratio test", notes
        )


class SpellsPosterior[M](SpellsResult[M], WindowedPosterior[M]):
    """The result of `HeapedSpells.sample`."""

    @known_keywords
    def check(
        self, draws: int = 1000, seed: Seed = None, *, level: float = 0.95, progress: bool = True
    ) -> PredictiveCheck:
        """Replicated against observed begin and end months, and the excess at each heap.

        Parameters
        ----------
        draws : int, default 1000
            The number of data sets to simulate.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        level : float, default 0.95
            The coverage of the intervals.
        progress : bool, default True
            Whether to show a bar in a terminal or a notebook.

        Returns
        -------
        PredictiveCheck
            The observed and the simulated frequencies, with a `plot`.
        """
        rng = generator(seed)
        theta = self._inference.estimate.parameter_draws(whole_number("draws", draws, 2), rng)
        return self._inference.problem.check("Posterior", theta, rng, level, progress)

    def _chances(self, theta: Floats) -> pd.DataFrame:
        problem = self._inference.problem
        places = problem.rounding_places
        return pd.DataFrame(theta[:, places], columns=np.array(problem.space.labels)[places])
