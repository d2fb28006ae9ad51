"""The draws of a posterior: how they are obtained, and what is computed from them."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from heapbayes.bayes.convergence import Convergence
from heapbayes.bayes.importance import resampled_in_order
from heapbayes.bayes.loo import Loo, leave_one_out
from heapbayes.bayes.prior_influence import NOTICEABLE, keeps_its_prior, prior_pull
from heapbayes.bayes.sampling.settings import NUTS, Case
from heapbayes.bayes.sandwich import scale_to_sandwich
from heapbayes.core.joint_prior import JointPrior
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Chains, Criterion, Records, Rows
from heapbayes.core.replicates import generator, one_blas_thread
from heapbayes.errors import ConvergenceWarning, SpecificationError, warn
from heapbayes.results.inference import Arrays, Estimate, Metadata
from heapbayes.results.interval import RANGES, Scale
from heapbayes.validate.options import whole_number
from heapbayes.validate.types import Floats, Quantity, Seed

if TYPE_CHECKING:
    import xarray as xr

_PRIOR_DRAWS = 20_000
_DEFAULT_DRAWS = 4000
"""Whoever asks for fewer wants a quick look, and gets no second try."""
_STAT_PREFIX = "stat_"
"""Marks the sampler's statistics among the saved arrays."""


def _as_arrays(draws: Floats, stats: dict[str, np.ndarray]) -> Arrays:
    """The draws and the sampler's statistics, under the names that they are saved by."""
    return {"draws": draws} | {_STAT_PREFIX + name: column for name, column in stats.items()}


class Draws[P: Problem[Rows]](Estimate[P]):
    """The estimate behind a posterior."""

    engine = "posterior"
    without_likelihood: str | None = None
    """For a model with no full likelihood, a sentence on what stands in for it."""
    stand_in = "pseudo-posterior"

    def __init__(self, problem: P, metadata: Metadata, arrays: Arrays) -> None:
        super().__init__(problem, metadata, arrays)
        self.sampled = arrays["draws"]
        """The sampled variables, as chains by draws by entries."""
        self.stats = {
            name.removeprefix(_STAT_PREFIX): column
            for name, column in arrays.items()
            if name.startswith(_STAT_PREFIX)
        }
        self.is_pseudo = metadata["pseudo"]
        self.settings = metadata["settings"]
        self.correction: dict[str, float] = metadata.get("correction", {})
        """Where the chains ran on a surrogate likelihood, how its exact correction went."""
        self.stand_in_for_engine = self.stand_in if self.is_pseudo else ""
        self.heading = self.stand_in if self.is_pseudo else "posterior"
        self.flat = self.sampled.reshape(-1, self.sampled.shape[-1])
        """The sampled variables, with one row a draw."""
        self.theta = self.joint.theta(self.flat)
        self.centre = self.theta.mean(axis=0)
        self.values = self.space.natural(self.theta)
        """The parameters as they are printed, with one row a draw."""
        self._loo: Loo | None = None

    @property
    def joint(self) -> JointPrior:
        """The prior. It holds closures, so it is not kept: a result can then be pickled."""
        return self.problem.joint_prior()

    @property
    def n_chains(self) -> int:
        return self.sampled.shape[0]

    @property
    def n_draws(self) -> int:
        """The length of each chain."""
        return self.sampled.shape[1]

    @classmethod
    def of(
        cls,
        problem: Problem[Rows],
        draws: int,
        chains: int,
        seed: Seed,
        progress: bool,
        **options: Any,
    ) -> Self:
        """Sample a problem, and diagnose the model's fit."""
        posterior = cls._sampled(problem, draws, chains, seed, progress, options)
        with one_blas_thread():
            posterior.findings = tuple(posterior.diagnose())
        return posterior

    @classmethod
    def _sampled(
        cls,
        problem: Problem[Rows],
        draws: int,
        chains: int,
        seed: Seed,
        progress: bool,
        options: dict[str, Any],
    ) -> Self:
        """Run the chains, a second time if that may help, and warn if they did not converge."""
        run = Chains(
            draws=whole_number("draws", draws, 4),
            chains=whole_number("chains", chains, 1),
            seed=int(generator(seed).integers(2**31)),
            progress=progress,
        )
        posterior = cls._of_run(problem, run, options)
        has_default_settings = options.keys() <= {"cores"}
        if has_default_settings and run.draws * run.chains >= _DEFAULT_DRAWS:
            remedy = posterior.remedy()
            if remedy:
                posterior = cls._of_run(problem, run._replace(remedy=remedy), options)
        for message in posterior.warnings():
            warn(message, ConvergenceWarning)
        return posterior

    def remedy(self) -> dict[str, Any]:
        """The settings for a second try, or none if there should be no second try."""
        if self.without_likelihood is not None:
            return {}
        from heapbayes.bayes.sampling.plan import allows_second_try, needs_pilot

        if not allows_second_try(self.problem, self.joint):
            return {}
        if not self.convergence.has_mixed:
            if needs_pilot(self.joint):
                return NUTS[Case.AFTER_POOR_MIXING_WITH_PILOT]
            return NUTS[Case.AFTER_POOR_MIXING]
        if self.convergence.divergences:
            return NUTS[Case.AFTER_DIVERGENCES]
        return {}

    @classmethod
    def _of_run(cls, problem: Problem[Rows], run: Chains, options: dict[str, Any]) -> Self:
        draws, stats = cls.run(problem, run, options)
        is_criterion = cls.without_likelihood is not None
        has_design = not problem.records.sample_design.is_simple
        if has_design and not is_criterion:  # a criterion comes already scaled
            draws = scale_to_sandwich(draws, problem.joint_prior(), cast(Records, problem.records))
            stats = stats.drop_vars("exact_loglike", errors="ignore")
        columns = {str(name): column.to_numpy() for name, column in stats.items()}
        settings = {name: options[name] for name in ("tune", "target_accept") if name in options}
        metadata = {
            "pseudo": is_criterion or has_design,
            "settings": settings,
            "correction": dict(stats.attrs),
        }
        return cls(cast(P, problem), metadata, _as_arrays(draws, columns))

    @classmethod
    def run(
        cls, problem: Problem[Rows], run: Chains, options: dict[str, Any]
    ) -> "tuple[Floats, xr.Dataset]":
        """Run this family's sampler once, for the draws and the sampler's statistics."""
        from heapbayes.bayes.sampling.sampler import run_chains

        return run_chains(cast(Problem[Records], problem), run, options)

    def again(self, problem: Problem[Rows], seed: Seed, progress: bool) -> Self:
        """As many draws, with the same settings, of a variant of the model."""
        return self._sampled(problem, self.n_draws, self.n_chains, seed, progress, self.settings)

    def resampled(self, problem: Problem[Rows], weights: Floats, rng: np.random.Generator) -> Self:
        """These draws under other priors, to which `weights` lead. Divergences carry over."""
        with np.errstate(divide="ignore"):
            log_weights = np.log(weights).reshape(self.n_chains, self.n_draws)
        chosen = resampled_in_order(log_weights, rng)
        draws = np.take_along_axis(self.sampled, chosen[..., None], axis=1)
        stats = {name: column for name, column in self.stats.items() if name == "diverging"}
        metadata, _ = self.state(with_records=True)
        return type(self)(cast(P, problem), metadata, _as_arrays(draws, stats))

    @classmethod
    def saved_labels(cls, problem: Problem[Rows]) -> list[str]:
        return problem.joint_prior().labels

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        metadata = {
            "pseudo": self.is_pseudo,
            "settings": self.settings,
            "findings": self.findings,
            "correction": self.correction,
        }
        return metadata, _as_arrays(self.sampled, self.stats)

    @cached_property
    def log_likelihoods(self) -> Floats:
        """The log-likelihood at each draw, or the criterion that stands in for it."""
        from heapbayes.bayes.sampling.exact_pass import log_likelihoods

        if "exact_loglike" in self.stats:
            return self.stats["exact_loglike"].ravel()
        with one_blas_thread():
            if self.without_likelihood is None:
                return log_likelihoods(cast(Records, self.problem.records).likelihood, self.inputs)
            criterion = cast(Criterion, self.problem.observed())
            return np.array([criterion.value_at(theta) for theta in self.theta])

    @property
    def inputs(self) -> Floats:
        """Each draw as the likelihood's routine takes it."""
        likelihood = cast(Records, self.problem.records).likelihood
        return np.array([likelihood.inputs(theta) for theta in self.theta])

    def loo(self, progress: bool) -> Loo:
        """Leave-one-out cross-validation, which is computed only once."""
        self.require_true_posterior("loo()")
        if self._loo is None:
            efficiency = float(self.convergence.ess_bulk.mean()) / len(self.theta)
            records = cast(Records, self.problem.records)
            with one_blas_thread():
                self._loo = leave_one_out(records, self.inputs, efficiency, progress)
        return self._loo

    @cached_property
    def prior_z(self) -> Floats:
        """Draws of theta from the prior, the same on every call."""
        return self.joint.theta(self.joint.draw(_PRIOR_DRAWS, np.random.default_rng(0)))

    @property
    def prior_values(self) -> Floats:
        return self.space.natural(self.prior_z)

    @cached_property
    def convergence(self) -> Convergence:
        by_chain = self.values.reshape(self.n_chains, self.n_draws, -1)
        return Convergence.of(by_chain, int(np.sum(self.stats.get("diverging", 0))))

    def diagnostics(self) -> pd.Series:
        return pd.Series(self.convergence.worst() | self.correction, name="diagnostics")

    def warnings(self) -> list[str]:
        return self.convergence.warnings(self.space.labels)

    def require_true_posterior(self, what: str) -> None:
        """Refuse the call named `what` if this is only a pseudo-posterior."""
        if self.without_likelihood is not None:
            raise SpecificationError(f"{what} needs a true likelihood. {self.without_likelihood}")
        if self.is_pseudo:
            raise SpecificationError(
                f"{what} needs a true likelihood, and with weights or clusters this is a "
                "pseudo-posterior. Use the adjusted tests of fit(), or hb.vuong."
            )

    def estimates(self) -> Floats:
        return self.values.mean(axis=0)

    @property
    def labelled_covariance(self) -> Floats:
        return np.atleast_2d(np.cov(self.values.T))

    def interval(self, level: float) -> tuple[Floats, Floats]:
        lower, upper = self._ends(self.values, level)
        return lower, upper

    def _ends(self, values: Floats, level: float) -> Floats:
        """Equal-tailed intervals as two rows, widened where a design has few clusters."""
        ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return self.problem.design.widened(values.mean(axis=0), ends, level)

    def propagate(self, quantity: Quantity, level: float, scale: Scale) -> tuple[Floats, ...]:
        return self.summarise(self.draws_of(quantity), level, scale)

    def draws_of(self, quantity: Quantity) -> Floats:
        with one_blas_thread():
            return np.array([quantity(theta) for theta in self.theta])

    def summarise(self, values: Floats, level: float, scale: Scale) -> tuple[Floats, ...]:
        ends = self._ends(values, level)
        if self.problem.design.df < np.inf:  # widening may have passed the quantity's limits
            lowest, highest = RANGES[scale]
            ends = np.clip(ends, lowest, highest)
        lower, upper = ends
        return values.mean(axis=0), values.std(axis=0, ddof=1), lower, upper

    def parameter_draws(self, count: int, seed: Seed) -> Floats:
        return generator(seed).choice(self.theta, count, replace=count > len(self.theta))

    def _priors_in_words(self) -> str:
        return "; ".join(f"{block.name} ~ {block.prior}" for block in self.joint.blocks)

    def facts(self) -> list[str]:
        return [f"Priors: {self._priors_in_words()}"]

    def in_words(self) -> list[str]:
        source = self.heading
        if self.is_pseudo:
            source += ", which is scaled to the sandwich variance"
        worst = self.convergence.worst()
        return [
            f"The priors were {self._priors_in_words()}.",
            f"We drew {self.n_chains} Markov chains of {self.n_draws:,} draws from the {source} "
            f"(largest R-hat {worst['max_rhat']:.3f}, smallest bulk effective sample size "
            f"{worst['min_ess_bulk']:,.0f}, {worst['divergences']} divergences), and give "
            "means with equal-tailed intervals.",
        ]

    def method(self, level: float) -> str:
        text = (
            f"Means and equal-tailed {level * 100:g}% intervals from {self.n_chains} × "
            f"{self.n_draws:,} draws; {self.convergence.divergences} divergences"
        )
        if self.correction.get("exact_fallback"):
            text += ". A surrogate likelihood failed its check, so the exact one was sampled"
        elif self.correction:
            share = self.correction["importance_efficiency"]
            text += f". A surrogate likelihood's draws, corrected exactly ({share:.1%} efficient)"
        return text

    def notes(self) -> list[str]:
        notes = [*self.warnings(), *self.findings]
        if self.without_likelihood is not None:
            notes.append(self.without_likelihood)
        elif self.is_pseudo:
            notes.append(
                "With weights or clusters this is a pseudo-posterior, scaled to the sandwich "
                "variance."
            )
        return notes

    def summary_columns(self) -> dict[str, pd.Series]:
        effective_draws = np.nan_to_num(self.convergence.ess_bulk).round().astype(int)
        return {
            "r_hat": self.space.series(self.convergence.r_hat),
            "ess_bulk": self.space.series(effective_draws),
        }

    def caveats(self) -> dict[str, str]:
        shifts, sources = prior_pull(self.joint, self.flat, self.values)
        is_auxiliary = np.isin(self.space.labels, self.problem.auxiliary_labels())
        is_dominated = keeps_its_prior(self.values, self.prior_values) & ~is_auxiliary
        reasons = np.select(
            [is_dominated, np.abs(shifts) > NOTICEABLE],
            ["the prior dominates", [f"the prior of {name} pulls on it" for name in sources]],
            "",
        )
        return {label: reason for label, reason in self.space.series(reasons).items() if reason}
