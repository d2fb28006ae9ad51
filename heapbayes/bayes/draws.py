"""The draws of a posterior: running the chains, and judging them."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from heapbayes.bayes.importance import resampled_in_order
from heapbayes.bayes.prior_influence import NOTICEABLE, keeps_its_prior, prior_pull
from heapbayes.bayes.sampling.settings import NUTS, Case
from heapbayes.bayes.sandwich import scale_to_sandwich
from heapbayes.core.joint_prior import JointPrior
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Chains, Criterion, Records, Rows
from heapbayes.core.replicates import generator, one_blas_thread
from heapbayes.errors import ConvergenceWarning, SpecificationError, warn
from heapbayes.results.inference import RANGES, Arrays, Estimate, Metadata, Scale
from heapbayes.validate.options import whole_number
from heapbayes.validate.types import Floats, Quantity, Seed

if TYPE_CHECKING:
    import xarray as xr

_MAX_RHAT = 1.01
_MIN_ESS = 400
_PRIOR_DRAWS = 20_000
_DEFAULT_DRAWS = 4000
"""Whoever asks for fewer wants a quick look."""


class Draws[P: Problem[Rows]](Estimate[P]):
    engine = "posterior"
    without_likelihood: str | None = None
    """For a model with no full likelihood, a sentence on what stands in for it."""
    stand_in = "pseudo-posterior"

    def __init__(self, problem: P, metadata: Metadata, arrays: Arrays) -> None:
        super().__init__(problem, metadata, arrays)
        self.sampled = arrays["draws"]
        """The sampled variables, as chains by draws by entries."""
        self.stats = {n[5:]: v for n, v in arrays.items() if n.startswith("stat_")}
        self.is_pseudo, self.settings = metadata["pseudo"], metadata["settings"]
        self.correction: dict[str, float] = metadata.get("correction", {})
        """Where the chains ran on a surrogate likelihood, how its exact correction went."""
        self.stand_in_for_engine = self.stand_in if self.is_pseudo else ""
        self.heading = self.stand_in_for_engine or "posterior"
        self.flat = self.sampled.reshape(-1, self.sampled.shape[-1])
        self.theta = self.joint.theta(self.flat)
        self.centre, self.values = self.theta.mean(axis=0), self.space.natural(self.theta)

    @property
    def joint(self) -> JointPrior:
        """It holds closures, so it is not kept: a result can then be pickled."""
        return self.problem.joint_prior()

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
        found = cls._sampled(problem, draws, chains, seed, progress, options)
        with one_blas_thread():
            found.findings = tuple(found.diagnose())
        return found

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
        draws, chains = whole_number("draws", draws, 4), whole_number("chains", chains, 1)
        run = Chains(draws, chains, int(generator(seed).integers(2**31)), progress)
        found = cls._of_run(problem, run, options)
        by_default = options.keys() <= {"cores"} and draws * chains >= _DEFAULT_DRAWS
        if by_default and (remedy := found.remedy()):
            found = cls._of_run(problem, run._replace(remedy=remedy), options)
        for message in found.warnings():
            warn(message, ConvergenceWarning)
        return found

    def remedy(self) -> dict[str, Any]:
        """The settings for a second try, or none if there should be no second try."""
        if self.without_likelihood is not None:
            return {}
        from heapbayes.bayes.sampling.plan import allows_second_try

        if not allows_second_try(self.problem, self.joint):
            return {}
        diagnostics = self.diagnostics()
        effective_draws = min(diagnostics["min_ess_bulk"], diagnostics["min_ess_tail"])
        if not (diagnostics["max_rhat"] <= _MAX_RHAT and effective_draws >= _MIN_ESS):
            return NUTS[Case.AFTER_POOR_MIXING]
        if diagnostics["divergences"]:
            return NUTS[Case.AFTER_DIVERGENCES]
        return {}

    @classmethod
    def _of_run(cls, problem: Problem[Rows], run: Chains, options: dict[str, Any]) -> Self:
        values, stats = cls.run(problem, run, options)
        is_criterion = cls.without_likelihood is not None
        pseudo = is_criterion or not problem.records.sample_design.is_simple
        if pseudo and not is_criterion:  # a criterion comes already scaled
            values = scale_to_sandwich(
                values, problem.joint_prior(), cast(Records, problem.records)
            )
            stats = stats.drop_vars("exact_loglike", errors="ignore")
        arrays = {"draws": values} | {f"stat_{name}": v.to_numpy() for name, v in stats.items()}
        settings = {name: options[name] for name in ("tune", "target_accept") if name in options}
        metadata = {"pseudo": pseudo, "settings": settings, "correction": dict(stats.attrs)}
        return cls(cast(P, problem), metadata, arrays)

    @classmethod
    def run(
        cls, problem: Problem[Rows], run: Chains, options: dict[str, Any]
    ) -> "tuple[Floats, xr.Dataset]":
        from heapbayes.bayes.sampling.sampler import run_chains

        return run_chains(cast(Problem[Records], problem), run, options)

    def again(self, problem: Problem[Rows], seed: Seed, progress: bool) -> Self:
        """As many draws, with the same settings, of a variant of the model."""
        chains, draws, _ = self.sampled.shape
        return self._sampled(problem, draws, chains, seed, progress, self.settings)

    def resampled(self, problem: Problem[Rows], weights: Floats, rng: np.random.Generator) -> Self:
        """These draws under other priors, to which `weights` lead. Divergences carry over."""
        with np.errstate(divide="ignore"):
            chosen = resampled_in_order(np.log(weights).reshape(self.sampled.shape[:2]), rng)
        arrays = {"draws": np.take_along_axis(self.sampled, chosen[..., None], axis=1)}
        arrays |= {f"stat_{n}": v for n, v in self.stats.items() if n == "diverging"}
        return type(self)(cast(P, problem), self.state(True)[0], arrays)

    @classmethod
    def saved_labels(cls, problem: Problem[Rows]) -> list[str]:
        return problem.joint_prior().labels

    def state(self, with_records: bool) -> tuple[Metadata, Arrays]:
        arrays = {"draws": self.sampled} | {f"stat_{name}": v for name, v in self.stats.items()}
        metadata = {"pseudo": self.is_pseudo, "settings": self.settings, "findings": self.findings}
        return metadata | {"correction": self.correction}, arrays

    @cached_property
    def log_likelihoods(self) -> Floats:
        from heapbayes.bayes.sampling.exact_pass import log_likelihoods

        if "exact_loglike" in self.stats:
            return self.stats["exact_loglike"].ravel()
        with one_blas_thread():
            if self.without_likelihood is None:
                return log_likelihoods(cast(Records, self.problem.records).likelihood, self.inputs)
            value = cast(Criterion, self.problem.observed()).value_at
            return np.array([value(theta) for theta in self.theta])

    @property
    def inputs(self) -> Floats:
        """Each draw as the likelihood's routine takes it."""
        likelihood = cast(Records, self.problem.records).likelihood
        return np.array([likelihood.inputs(theta) for theta in self.theta])

    @cached_property
    def prior_z(self) -> Floats:
        return self.joint.theta(self.joint.draw(_PRIOR_DRAWS, np.random.default_rng(0)))

    @property
    def prior_values(self) -> Floats:
        return self.space.natural(self.prior_z)

    @cached_property
    def convergence(self) -> dict[str, Floats]:
        from arviz_stats.base import array_stats

        chains, length, _ = self.sampled.shape
        series = self.values.reshape(chains, length, -1).transpose(2, 0, 1)
        # A lone chain is compared with itself, half against half.
        halves = (
            series if chains > 1 else series[:, 0, : length // 2 * 2].reshape(len(series), 2, -1)
        )
        with np.errstate(all="ignore"):
            return {
                "r_hat": array_stats.rhat(halves),
                "ess_bulk": array_stats.ess(series, method="bulk"),
                "ess_tail": array_stats.ess(series, method="tail", prob=(0.05, 0.95)),
            }

    def diagnostics(self) -> pd.Series:
        measures = self.convergence
        return pd.Series(
            {
                "max_rhat": measures["r_hat"].max(),
                "min_ess_bulk": measures["ess_bulk"].min(),
                "min_ess_tail": measures["ess_tail"].min(),
                "divergences": np.sum(self.stats.get("diverging", 0)),
            }
            | self.correction,
            name="diagnostics",
        )

    def warnings(self) -> list[str]:
        found, labels = self.diagnostics(), self.space.labels
        problems, remedies = [], []
        if not found["max_rhat"] <= _MAX_RHAT:
            worst = labels[int(self.convergence["r_hat"].argmax())]
            problems.append(f"they disagree on {worst} (R-hat {found['max_rhat']:.3f})")
        if not (fewest := found[["min_ess_bulk", "min_ess_tail"]].min()) >= _MIN_ESS:
            problems.append(f"they are worth only {fewest:.0f} independent draws")
        if problems:
            remedies.append("more draws and a longer tune")
        if found["divergences"]:
            problems.append(f"{found['divergences']:.0f} of their transitions diverged")
            remedies.append("target_accept=0.99")
        if not problems:
            return []
        return [
            f"The chains have not converged: {'; '.join(problems)}. The estimates may be off. "
            f"Try {', '.join(remedies)}, or firmer priors."
        ]

    def require_true_posterior(self, what: str) -> None:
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
        ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return self.problem.design.widened(values.mean(axis=0), ends, level)

    def propagate(self, quantity: Quantity, level: float, scale: Scale) -> tuple[Floats, ...]:
        return self.summarise(self.draws_of(quantity), level, scale)

    def draws_of(self, quantity: Quantity) -> Floats:
        with one_blas_thread():
            return np.array([quantity(theta) for theta in self.theta])

    def summarise(self, values: Floats, level: float, scale: Scale) -> tuple[Floats, ...]:
        ends = self._ends(values, level)
        ends = np.clip(ends, *RANGES[scale]) if self.problem.design.df < np.inf else ends
        return values.mean(axis=0), values.std(axis=0, ddof=1), *ends

    def parameter_draws(self, count: int, seed: Seed) -> Floats:
        return generator(seed).choice(self.theta, count, replace=count > len(self.theta))

    def facts(self) -> list[str]:
        return [f"Priors: {'; '.join(f'{b.name} ~ {b.prior}' for b in self.joint.blocks)}"]

    def in_words(self) -> list[str]:
        (chains, draws, _), found = self.sampled.shape, self.diagnostics()
        priors = "; ".join(f"{block.name} ~ {block.prior}" for block in self.joint.blocks)
        return [
            f"The priors were {priors}.",
            f"We drew {chains} Markov chains of {draws:,} draws from the {self.heading}"
            + ", which is scaled to the sandwich variance" * self.is_pseudo
            + f" (largest R-hat {found['max_rhat']:.3f}, smallest bulk effective sample size "
            f"{found['min_ess_bulk']:,.0f}, {found['divergences']:.0f} divergences), and give "
            "means with equal-tailed intervals.",
        ]

    def method(self, level: float) -> str:
        chains, draws, _ = self.sampled.shape
        route = ""
        if self.correction.get("exact_fallback"):
            route = ". A surrogate likelihood failed its check, so the exact one was sampled"
        elif self.correction:
            share = self.correction["importance_efficiency"]
            route = f". A surrogate likelihood's draws, corrected exactly ({share:.1%} efficient)"
        return (
            f"Means and equal-tailed {level * 100:g}% intervals from {chains} × {draws:,} draws; "
            f"{self.diagnostics()['divergences']:.0f} divergences{route}"
        )

    def notes(self) -> list[str]:
        scaled = (
            "With weights or clusters this is a pseudo-posterior, scaled to the sandwich variance."
        )
        kind = [self.without_likelihood or scaled] * self.is_pseudo
        return [*self.warnings(), *self.findings, *kind]

    def summary_columns(self) -> dict[str, pd.Series]:
        series, measures = self.space.series, self.convergence
        effective = np.nan_to_num(measures["ess_bulk"]).round().astype(int)
        return {"r_hat": series(measures["r_hat"]), "ess_bulk": series(effective)}

    def caveats(self) -> dict[str, str]:
        pull, source = prior_pull(self.joint, self.flat, self.values)
        words = np.select(
            [keeps_its_prior(self.values, self.prior_values), np.abs(pull) > NOTICEABLE],
            ["the prior dominates", [f"the prior of {name} pulls on it" for name in source]],
            "",
        )
        return {label: reason for label, reason in self.space.series(words).items() if reason}
