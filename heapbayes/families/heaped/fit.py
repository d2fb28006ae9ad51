"""A heaped model's fit, with the tests of Arulampalam, Corradi and Gutknecht (2017)."""

from functools import partial

import numpy as np
import pandas as pd

from heapbayes.core.protocol import Restriction
from heapbayes.core.replicates import Replication
from heapbayes.errors import SpecificationError
from heapbayes.families.heaped.building import conventions
from heapbayes.families.heaped.checking.goodness import GoodnessOfFit, goodness_of_fit
from heapbayes.families.heaped.estimates import HeapedEstimate
from heapbayes.families.heaped.quantities.effects import baseline_keys, log_ratios, shift_labels
from heapbayes.families.heaped.results import HeapedResult
from heapbayes.mle.fit import LikelihoodFit
from heapbayes.mle.hypothesis import HypothesisTest
from heapbayes.mle.intersection_union import intersection_union
from heapbayes.mle.likelihood_ratio import RatioTest
from heapbayes.report.tables import Table, titled
from heapbayes.validate.options import choice, known_keywords
from heapbayes.validate.types import Ints, Seed

_SUBSAMPLING = ("moon", "moon-paper")


def _ties(followers: Ints, leaders: Ints) -> Restriction:
    return Restriction(tied=dict(zip(followers.tolist(), leaders.tolist(), strict=True)))


class HeapedFit[M](HeapedResult[M], LikelihoodFit[M]):
    """The result of `HeapedHazard.fit` or `HeapedOrdinal.fit`.

    Tests that resample take `reps`, `seed` and `n_jobs`, and `m` for the size of "moon". With
    a survey design, likelihood-ratio tests other than "moon" become Rao–Scott tests.
    """

    _estimate: HeapedEstimate

    @property
    def candidates(self) -> Table:
        """The schemes that `correct` tried, with their log marginal likelihoods and weights."""
        search = self._estimate.problem.layout.search
        if search is None:
            raise AttributeError("Only a result of hb.correct() has candidates.")
        facts = [
            "log_evidence is the log marginal likelihood less that of the chosen scheme, for the "
            "reports without covariates. The search goes by a score in which that counts for less "
            "under misfit, and each term has a cost. Intervals count each scheme by its weight."
        ]
        return titled(
            pd.DataFrame(search.candidates),
            "The schemes that were tried",
            facts,
            decimals={"log_evidence": 1, "weight": 2, "score": 1},
        )

    def _answer(self) -> dict[str, Table]:
        """A scheme that was chosen among others opens with its answer, and the caveats on it."""
        layout = self._estimate.problem.layout
        if layout.search is None and not layout.alternatives:
            return {}
        return {"answer": self.answer()}

    def _tables(self) -> list[Table]:
        if not (answers := self._answer()):
            return super()._tables()
        (said,), (rest,) = answers.values(), super()._tables()
        facts = [fact for fact in rest.facts if not any(fact in line for line in said.facts)]
        return [
            said,
            titled(rest, rest.title, facts, [n for n in rest.notes if n not in said.notes]),
        ]

    def _report_tables(self) -> dict[str, Table]:
        tables = self._answer() | super()._report_tables()
        if self._estimate.problem.layout.search is not None:
            tables["candidates"] = self.candidates
        return tables

    @property
    def _who_rounds(self) -> list[int]:
        """The parameters of `rounding=`."""
        structure = self._structure
        parts = structure.rounding, *structure.rounding.intercepts
        return [i for part in parts for i in structure.where(part).tolist()]

    def _test_arms(self, part: str, words: tuple[str, str]) -> RatioTest:
        """That both arms share this part of their parameters."""
        before, after = (getattr(arm, part) for arm in self._structure.by_group)
        return self._estimate.ratio_test(
            _ties(after, before), *words, ("parametric", "chi2", *_SUBSAMPLING)
        )

    @known_keywords
    @conventions.noted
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
        """Is there any heaping? By "parametric" bootstrap, "chibar", "moon" or "moon-paper".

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

        Examples
        --------
        >>> fit = hb.read_model("neonatal").fit()
        >>> fit.test_heaping(reps=99, seed=1).pvalue
        0.01
        """
        self._estimate.problem.require_heaping("test_heaping()")
        structure, kernel = self._structure, self._structure.kernel
        who = self._who_rounds
        is_regular = kernel.parameters_are_chances and not who
        if method == "chibar" and not is_regular:
            what = (
                "rounding=" if who else type(self._estimate.problem.specification.heaping).__name__
            )
            raise SpecificationError(
                f'method="chibar" does not apply to {what}: without heaping, some of its '
                'parameters are not identified. Use method="parametric".'
            )
        fixed = dict.fromkeys(who, 0.0) | {
            int(i): float(value)
            for arm in structure.by_group
            for i, value in zip(arm.kernel, kernel.no_heaping, strict=True)
        }
        return self._estimate.ratio_test(
            Restriction(fixed, regular=is_regular),
            "there is no heaping; every report is true",
            "some reports are rounded",
            ("parametric", "chibar", *_SUBSAMPLING),
        ).run(method, m, Replication.checked(reps, seed, n_jobs, progress))

    @known_keywords
    @conventions.noted
    def test_heaping_change(
        self,
        method: str = "parametric",
        reps: int = 999,
        seed: Seed = None,
        n_jobs: int = 1,
        *,
        m: int | None = None,
        progress: bool = True,
    ) -> HypothesisTest:
        """Did treatment change the rounding? By "parametric", "chi2", "moon" or "moon-paper".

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
        self._estimate.problem.require_treatment("test_heaping_change()")
        self._estimate.problem.require_heaping("test_heaping_change()")
        words = (
            "treatment left the rounding unchanged",
            "it changed at least one rounding parameter",
        )
        return self._test_arms("kernel", words).run(
            method, m, Replication.checked(reps, seed, n_jobs, progress)
        )

    @known_keywords
    @conventions.noted
    def test_rounding(
        self,
        method: str = "parametric",
        reps: int = 999,
        seed: Seed = None,
        n_jobs: int = 1,
        *,
        progress: bool = True,
    ) -> HypothesisTest:
        """Do the terms of `rounding=` matter? By "parametric" bootstrap or "chi2".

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
        progress : bool, default True
            Whether to show a bar in a terminal or a notebook.

        Returns
        -------
        HypothesisTest
            The statistic, its p-value and its critical values.
        """
        if not (who := self._who_rounds):
            raise SpecificationError(
                "test_rounding() is about who rounds, and this model has no covariates for that. "
                'Build it with rounding="~ age + educ".'
            )
        return self._estimate.ratio_test(
            Restriction(dict.fromkeys(who, 0.0)),
            "rounding does not depend on its covariates",
            "it depends on at least one",
            ("parametric", "chi2"),
        ).run(method, None, Replication.checked(reps, seed, n_jobs, progress))

    @known_keywords
    @conventions.noted
    def test_baseline_change(
        self,
        method: str = "parametric",
        reps: int = 999,
        seed: Seed = None,
        n_jobs: int = 1,
        *,
        m: int | None = None,
        progress: bool = True,
    ) -> HypothesisTest:
        """Did treatment change the baseline? By "parametric", "chi2", "moon" or "moon-paper".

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
        self._estimate.problem.require_treatment("test_baseline_change()")
        words = "treatment left the baseline unchanged", "it changed it in at least one period"
        return self._test_arms("baseline", words).run(
            method, m, Replication.checked(reps, seed, n_jobs, progress)
        )

    @known_keywords
    @conventions.noted
    def test_frailty(
        self,
        method: str = "chibar",
        reps: int = 999,
        seed: Seed = None,
        n_jobs: int = 1,
        *,
        progress: bool = True,
    ) -> HypothesisTest:
        """Is the frailty variance zero? By "chibar", ½χ²₀ + ½χ²₁, or "parametric" bootstrap.

        Parameters
        ----------
        method : str, default "chibar"
            How the statistic's distribution under the null hypothesis is found.
        reps : int, default 999
            The number of replicates.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        n_jobs : int, default 1
            The number of worker processes; -1 means one a core.
        progress : bool, default True
            Whether to show a bar in a terminal or a notebook.

        Returns
        -------
        HypothesisTest
            The statistic, its p-value and its critical values.
        """
        if self._structure.frailty is None:
            raise SpecificationError(
                "test_frailty() needs a frailty variance, and this model has none. Build a "
                'HeapedHazard with a covariate and frailty="gamma".'
            )
        return self._estimate.ratio_test(
            Restriction({self._structure.frailty: 0.0}),
            "the frailty variance is zero",
            "it is positive",
            ("chibar", "parametric"),
        ).run(method, None, Replication.checked(reps, seed, n_jobs, progress))

    @conventions.noted
    def test_interior(self, method: str = "wald") -> HypothesisTest:
        """Are all of p and q above zero? One-sided tests, by "wald" or the signed root "lr".

        Parameters
        ----------
        method : str, default "wald"
            The statistic of each one-sided test.

        Returns
        -------
        HypothesisTest
            The statistic, its p-value and its critical values.
        """
        self._estimate.problem.require_heaping("test_interior()")
        if not self._structure.kernel.parameters_are_chances:
            kind = type(self._estimate.problem.specification.heaping).__name__
            raise SpecificationError(
                f"test_interior() is about p and q, and {kind} has neither. Use test_heaping()."
            )
        tested = np.concatenate([arm.kernel for arm in self._structure.by_group])
        nulls = [Restriction({i: 0.0}) for i in tested.tolist()]
        statistics, notes = self._estimate.one_sided(
            method,
            self._estimate.theta[tested],
            self._inference.uncertainty.errors()[tested],
            nulls,
        )
        return intersection_union(
            "at least one rounding probability is zero",
            "all are positive",
            method,
            [self._estimate.problem.space.labels[i] for i in tested],
            self._estimate.theta[tested],
            statistics,
            1,
            notes,
            self._estimate.problem.design.df,
        )

    @conventions.noted
    def test_uniform_decline(self, method: str = "wald") -> HypothesisTest:
        """Did the baseline fall in every period? One-sided tests, by "wald" or "lr".

        Parameters
        ----------
        method : str, default "wald"
            The statistic of each one-sided test.

        Returns
        -------
        HypothesisTest
            The statistic, its p-value and its critical values.
        """
        self._estimate.problem.require_treatment("test_uniform_decline()")
        before, after = self._structure.by_group
        keys, estimates = (
            baseline_keys(self._structure),
            log_ratios(self._structure, self._estimate.theta),
        )
        errors = self._estimate.delta_errors(partial(log_ratios, self._structure))
        errors[errors == 0] = np.nan
        if self._structure.baseline.is_stepped:
            nulls = [_ties(after.baseline[[i]], before.baseline[[i]]) for i in range(len(keys))]
            statistics, notes = self._estimate.one_sided(method, estimates, errors, nulls)
        elif choice("method", method, ["wald", "lr"]) == "lr":
            raise SpecificationError('A spline cannot be tied in one period. Use method="wald".')
        else:
            statistics, notes = np.nan_to_num(estimates / errors), []
        return intersection_union(
            "in at least one period, treatment did not lower the baseline",
            "it lowered the baseline in every period",
            method,
            shift_labels(self._structure)[: len(keys)],
            estimates,
            statistics,
            -1,
            notes,
            self._estimate.problem.design.df,
        )

    @known_keywords
    @conventions.noted
    def goodness_of_fit(
        self, reps: int = 199, seed: Seed = None, n_jobs: int = 1, *, progress: bool = True
    ) -> GoodnessOfFit:
        """Observed against expected reports, the deviance, and its parametric-bootstrap p-value.

        Parameters
        ----------
        reps : int, default 199
            The number of replicates.
        seed : int or numpy.random.Generator, optional
            Makes the result repeatable.
        n_jobs : int, default 1
            The number of worker processes; -1 means one a core.
        progress : bool, default True
            Whether to show a bar in a terminal or a notebook.

        Returns
        -------
        GoodnessOfFit
            The table of reports, the deviance and its p-value, with a `plot`.
        """
        loop = Replication.checked(reps, seed, n_jobs, progress)
        return goodness_of_fit(
            self._estimate.problem.records,
            self._estimate.theta,
            self._estimate.problem.outcome,
            loop,
        )
