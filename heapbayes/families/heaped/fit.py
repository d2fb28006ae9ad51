"""A heaped model's fit, with the tests of Arulampalam, Corradi and Gutknecht (2017)."""

import numpy as np
import pandas as pd

from heapbayes.core.protocol import Restriction
from heapbayes.core.replicates import Loop
from heapbayes.core.types import Floats, Ints, Seed
from heapbayes.data.options import choice, known_keywords
from heapbayes.errors import SpecificationError, warn
from heapbayes.families.heaped.frailty import (
    FRAILTY_WIDENS,
    confounding_notes,
    could_matter,
    rough_ceiling,
)
from heapbayes.families.heaped.goodness import GoodnessOfFit, goodness_of_fit
from heapbayes.families.heaped.pictures import HeapedPictures
from heapbayes.families.windowed.sinking import sunk_notes
from heapbayes.mle.fit import Fit
from heapbayes.mle.hypothesis import HypothesisTest
from heapbayes.mle.intersection_union import intersection_union, signed_root
from heapbayes.mle.likelihood_ratio import RatioTest

_ABSURD_ERROR = 30.0
"""On the logit scale, for a standard deviation of the covariate."""
_SUBSAMPLING = ("moon", "moon-paper")


def _ties(followers: Ints, leaders: Ints) -> Restriction:
    return Restriction(tied=dict(zip(followers.tolist(), leaders.tolist(), strict=True)))


class HeapedFit(HeapedPictures, Fit):
    """The result of `HeapedHazard.fit` or `HeapedOrdinal.fit`.

    Tests that resample take `reps`, `seed` and `n_jobs`, and `m` for the size of "moon". With
    weights or clusters, likelihood-ratio tests other than "moon" become Rao–Scott tests.
    """

    def _examine(self) -> list[str]:
        def slope(j: int) -> tuple[float, float, float]:
            lower, upper = self._profile(j, 0.95)
            return self._estimates()[j], lower.value, upper.value

        notes, records = sunk_notes(self._structure, self._z, self._regular), self._model._checked
        notes += self._runaway_rounding()
        if self._model._frailty_by_default and self._converged:
            ceiling = rough_ceiling(records.likelihood, self._z)
            if could_matter(records.likelihood, ceiling):
                notes += confounding_notes(records, self._z, self._value, self._errors(), slope)
        return notes

    def _runaway_rounding(self) -> list[str]:
        is_slope = self._space.mask("rounding")
        absurd = ~(self._errors() * self._space.units < _ABSURD_ERROR)
        if not (labels := self._labels(is_slope & absurd)):
            return []
        note = (
            f"These data do not determine {', '.join(labels)}: in some group nobody seems to "
            "round, or everybody does. The chances at the mean covariates mean little then. Merge "
            "levels, shorten rounding=, or use sample()."
        )
        warn(note)
        return [note]

    @property
    def _slopes_are_skewed(self) -> bool:
        confounded = any(note.startswith(FRAILTY_WIDENS) for note in self._findings)
        return confounded or super()._slopes_are_skewed

    def _test_arms(self, part: str, words: tuple[str, str]) -> RatioTest:
        """That both arms share this part of their parameters."""
        before, after = (getattr(arm, part) for arm in self._structure.arms)
        return self._ratio_test(_ties(after, before), *words, ("parametric", "chi2", *_SUBSAMPLING))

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
        """Is there any heaping? By "parametric" bootstrap, "chibar", "moon" or "moon-paper"."""
        self._model._require_heaping("test_heaping()")
        structure, kernel = self._structure, self._structure.kernel
        who = structure.where(structure.rounding).tolist()
        is_regular = kernel.parameters_are_chances and not who
        if method == "chibar" and not is_regular:
            what = "rounding=" if who else type(self._model._options["heaping"]).__name__
            raise SpecificationError(
                f'method="chibar" does not apply to {what}: without heaping, some of its '
                'parameters are not identified. Use method="parametric".'
            )
        fixed = dict.fromkeys(who, 0.0) | {
            int(i): float(value)
            for arm in structure.arms
            for i, value in zip(arm.kernel, kernel.no_heaping, strict=True)
        }
        return self._ratio_test(
            Restriction(fixed, regular=is_regular),
            "there is no heaping; every report is true",
            "some reports are rounded",
            ("parametric", "chibar", *_SUBSAMPLING),
        ).run(method, m, Loop.checked(reps, seed, n_jobs, progress))

    @known_keywords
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
        """Did treatment change the rounding? By "parametric", "chi2", "moon" or "moon-paper"."""
        self._require_treatment("test_heaping_change()")
        self._model._require_heaping("test_heaping_change()")
        words = (
            "treatment left the rounding unchanged",
            "it changed at least one rounding parameter",
        )
        return self._test_arms("kernel", words).run(
            method, m, Loop.checked(reps, seed, n_jobs, progress)
        )

    @known_keywords
    def test_rounding(
        self,
        method: str = "parametric",
        reps: int = 999,
        seed: Seed = None,
        n_jobs: int = 1,
        *,
        progress: bool = True,
    ) -> HypothesisTest:
        """Do the covariates of `rounding=` matter? By "parametric" bootstrap or "chi2"."""
        if not len(who := self._structure.where(self._structure.rounding)):
            raise SpecificationError(
                "test_rounding() is about who rounds, and this model has no covariates for that. "
                'Build it with rounding="~ age + educ".'
            )
        return self._ratio_test(
            Restriction(dict.fromkeys(who.tolist(), 0.0)),
            "rounding does not depend on its covariates",
            "it depends on at least one",
            ("parametric", "chi2"),
        ).run(method, None, Loop.checked(reps, seed, n_jobs, progress))

    @known_keywords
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
        """Did treatment change the baseline? By "parametric", "chi2", "moon" or "moon-paper"."""
        self._require_treatment("test_baseline_change()")
        words = "treatment left the baseline unchanged", "it changed it in at least one period"
        return self._test_arms("baseline", words).run(
            method, m, Loop.checked(reps, seed, n_jobs, progress)
        )

    @known_keywords
    def test_frailty(
        self,
        method: str = "chibar",
        reps: int = 999,
        seed: Seed = None,
        n_jobs: int = 1,
        *,
        progress: bool = True,
    ) -> HypothesisTest:
        """Is the frailty variance zero? By "chibar", ½χ²₀ + ½χ²₁, or "parametric" bootstrap."""
        if self._structure.frailty is None:
            raise SpecificationError(
                "test_frailty() needs a frailty variance, and this model has none. Build a "
                'HeapedHazard with a covariate and frailty="gamma".'
            )
        return self._ratio_test(
            Restriction({self._structure.frailty: 0.0}),
            "the frailty variance is zero",
            "it is positive",
            ("chibar", "parametric"),
        ).run(method, None, Loop.checked(reps, seed, n_jobs, progress))

    def _shifts(self, level: float) -> pd.DataFrame:
        """Baselines and probabilities are often near a bound, where the delta method fails."""
        frame, structure = super()._shifts(level), self._structure
        if self._bootstrap is not None:
            return frame
        (before, after), pairs = structure.arms, []
        if structure.baseline.is_stepped:
            pairs += [
                (i, *pair, True)
                for i, pair in enumerate(zip(after.baseline, before.baseline, strict=True))
            ]
        if structure.kernel.parameters_are_chances:
            rounding = enumerate(
                zip(after.kernel, before.kernel, strict=True), len(self._baseline_keys())
            )
            pairs += [(i, *pair, False) for i, pair in rounding]
        for row, a, b, log in pairs:
            frame.loc[row, ["lower", "upper"]] = self._contrast_interval(int(a), int(b), level, log)
        return frame

    def _one_sided(
        self, method: str, estimates: Floats, errors: Floats, nulls: list[Restriction]
    ) -> tuple[Floats, list[str]]:
        """Wald statistics, or signed roots where those are asked for or there is no error."""
        choice("method", method, ["wald", "lr"])
        with np.errstate(divide="ignore", invalid="ignore"):
            statistics = np.where(estimates == 0, 0.0, estimates / errors)
        by_ratio = np.flatnonzero(~np.isfinite(statistics) | (method == "lr"))
        likelihood = self._model._checked.likelihood
        for i in by_ratio:
            tested = next(iter({**nulls[i].fixed, **nulls[i].tied}))
            root = signed_root(likelihood, self._z, self._value, nulls[i], estimates[i])
            statistics[i] = root / np.sqrt(self._design_effect(tested))
        note = "Where a bound leaves no standard error, the likelihood ratio's signed root is used."
        return statistics, [note] * bool(method == "wald" and len(by_ratio))

    def test_interior(self, method: str = "wald") -> HypothesisTest:
        """Are all of p and q above zero? One-sided tests, by "wald" or the signed root "lr"."""
        self._model._require_heaping("test_interior()")
        if not self._structure.kernel.parameters_are_chances:
            kind = type(self._model._options["heaping"]).__name__
            raise SpecificationError(
                f"test_interior() is about p and q, and {kind} has neither. Use test_heaping()."
            )
        tested = np.concatenate([arm.kernel for arm in self._structure.arms])
        nulls = [Restriction({i: 0.0}) for i in tested.tolist()]
        statistics, notes = self._one_sided(method, self._z[tested], self._errors()[tested], nulls)
        return intersection_union(
            "at least one rounding probability is zero",
            "all are positive",
            method,
            [self._model._space.labels[i] for i in tested],
            self._z[tested],
            statistics,
            1,
            notes,
        )

    def test_uniform_decline(self, method: str = "wald") -> HypothesisTest:
        """Did the baseline fall in every period? One-sided tests, by "wald" or "lr"."""
        self._require_treatment("test_uniform_decline()")
        before, after = self._structure.arms
        keys, estimates = self._baseline_keys(), self._log_ratios(self._z)
        errors = self._delta_errors(self._log_ratios, self._z)
        errors[errors == 0] = np.nan
        if self._structure.baseline.is_stepped:
            nulls = [_ties(after.baseline[[i]], before.baseline[[i]]) for i in range(len(keys))]
            statistics, notes = self._one_sided(method, estimates, errors, nulls)
        elif choice("method", method, ["wald", "lr"]) == "lr":
            raise SpecificationError('A spline cannot be tied in one period. Use method="wald".')
        else:
            statistics, notes = np.nan_to_num(estimates / errors), []
        return intersection_union(
            "in at least one period, treatment did not lower the baseline",
            "it lowered the baseline in every period",
            method,
            self._shift_labels()[: len(keys)],
            estimates,
            statistics,
            -1,
            notes,
        )

    @known_keywords
    def goodness_of_fit(
        self, reps: int = 199, seed: Seed = None, n_jobs: int = 1, *, progress: bool = True
    ) -> GoodnessOfFit:
        """Observed against expected reports, the deviance, and its parametric-bootstrap p-value."""
        loop = Loop.checked(reps, seed, n_jobs, progress)
        return goodness_of_fit(self._model._checked, self._z, self._model._roles.outcome, loop)
