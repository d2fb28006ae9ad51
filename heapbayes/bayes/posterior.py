"""The result of sampling."""

from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from heapbayes.bayes.loo import Loo, leave_one_out
from heapbayes.bayes.plan import BayesianModel, Plan, Run
from heapbayes.bayes.precision import double_precision
from heapbayes.bayes.sandwich import scale_to_sandwich
from heapbayes.bayes.sensitivity import (
    NOTICEABLE,
    Alternatives,
    keeps_its_prior,
    prior_pull,
    sensitivity,
)
from heapbayes.core.replicates import generator, one_blas_thread
from heapbayes.core.types import Floats, Quantity, Seed
from heapbayes.data.options import known_keywords, whole_number
from heapbayes.errors import ConvergenceWarning, SpecificationError, warn
from heapbayes.report import plots
from heapbayes.report.tables import Table
from heapbayes.results.base import Picture, Result, Scale

if TYPE_CHECKING:
    import xarray as xr

_MAX_RHAT = 1.01
_MIN_ESS = 400
_PRIOR_DRAWS = 20_000


class Posterior(Result):
    """Draws from the posterior. `params` are means, and intervals are equal-tailed."""

    _engine = "posterior"
    _without_likelihood: str | None = None
    """For a model with no full likelihood, a sentence on what stands in for it."""
    _model: BayesianModel
    _draws: Floats
    """The sampled variables, as chains by draws by entries."""
    _stats: dict[str, np.ndarray]
    _pseudo: bool
    _settings: dict[str, Any]

    @classmethod
    def _sample(
        cls,
        model: BayesianModel,
        draws: int,
        chains: int,
        seed: Seed,
        progress: bool,
        options: dict[str, Any],
    ) -> Self:
        draws, chains = whole_number("draws", draws, 4), whole_number("chains", chains, 1)
        plan = model._plan()
        run = Run(draws, chains, int(generator(seed).integers(2**31)), progress)
        with double_precision():
            values, stats = cls._run(model, plan, run, options)
        is_criterion = cls._without_likelihood is not None
        pseudo = is_criterion or not model._checked.units.is_simple
        if pseudo and not is_criterion:  # a criterion comes already scaled
            values = scale_to_sandwich(values, plan, model._checked)
        arrays = {"draws": values} | {f"stat_{name}": v.to_numpy() for name, v in stats.items()}
        settings = {name: options[name] for name in ("tune", "target_accept") if name in options}
        posterior = cls._restore(model, {"pseudo": pseudo, "settings": settings}, arrays, {})
        for message in posterior._warnings():
            warn(message, ConvergenceWarning)
        with one_blas_thread():
            posterior._set(_findings=tuple(posterior._examine()))
        return posterior

    @classmethod
    def _run(
        cls, model: BayesianModel, plan: Plan, run: Run, options: dict[str, Any]
    ) -> "tuple[Floats, xr.Dataset]":
        from heapbayes.bayes.sampler import run_chains

        return run_chains(model, plan, run, options)

    def _sample_like(self, model: BayesianModel, seed: Seed, progress: bool) -> Self:
        chains, draws, _ = self._draws.shape
        return self._sample(model, draws, chains, seed, progress, self._settings)

    @classmethod
    def _restore(
        cls,
        model: BayesianModel,
        metadata: dict[str, Any],
        arrays: dict[str, np.ndarray],
        tables: dict[str, pd.DataFrame],
    ) -> Self:
        posterior = cls()
        posterior._set(
            _model=model,
            _draws=arrays["draws"],
            _stats={n.removeprefix("stat_"): v for n, v in arrays.items() if n.startswith("stat_")},
            _pseudo=metadata["pseudo"],
            _settings=metadata["settings"],
            _findings=tuple(metadata.get("findings", ())),
            _kept=tables,
        )
        return posterior

    @classmethod
    def _saved_labels(cls, model: Any) -> list[str]:
        return [label for block in model._plan().blocks for label in block.group.labels]

    def _state(self, with_records: bool) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        arrays = {"draws": self._draws} | {f"stat_{name}": v for name, v in self._stats.items()}
        metadata = {"pseudo": self._pseudo, "settings": self._settings, "findings": self._findings}
        return metadata, arrays

    @cached_property
    def _plan(self) -> Plan:
        return self._model._plan()

    @property
    def _flat(self) -> Floats:
        return self._draws.reshape(-1, self._draws.shape[-1])

    @cached_property
    def _z(self) -> Floats:
        return self._plan.z(self._flat)

    @cached_property
    def _values(self) -> Floats:
        return self._space.natural(self._z)

    @cached_property
    def _log_likelihoods(self) -> Floats:
        model: Any = self._model
        has_likelihood = self._without_likelihood is None
        value = model._checked.likelihood.value if has_likelihood else model._observed().value_at
        with one_blas_thread():
            return np.array([value(z) for z in self._z])

    @cached_property
    def _prior_z(self) -> Floats:
        return self._plan.z(self._plan.draw(_PRIOR_DRAWS, np.random.default_rng(0)))

    @property
    def _prior_values(self) -> Floats:
        return self._space.natural(self._prior_z)

    @property
    def draws(self) -> pd.DataFrame:
        """The draws of all chains, with one column a label."""
        shown = self._space.shown
        return pd.DataFrame(self._values[:, shown.to_numpy()], columns=shown.index)

    @cached_property
    def idata(self) -> "xr.DataTree":
        """The ArviZ DataTree. It has a log-likelihood where each row is one of a few people."""
        from heapbayes.bayes.datatree import to_datatree

        return to_datatree(self._model, self._plan, self._draws, self._z, self._stats)

    @cached_property
    def _convergence(self) -> dict[str, Floats]:
        from arviz_stats.base import array_stats

        chains, length, _ = self._draws.shape
        series = self._values.reshape(chains, length, -1).transpose(2, 0, 1)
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
        """The worst R-hat and effective sample sizes over all parameters, and the divergences."""
        measures = self._convergence
        return pd.Series(
            {
                "max_rhat": measures["r_hat"].max(),
                "min_ess_bulk": measures["ess_bulk"].min(),
                "min_ess_tail": measures["ess_tail"].min(),
                "divergences": np.sum(self._stats.get("diverging", 0)),
            },
            name="diagnostics",
        )

    def _warnings(self) -> list[str]:
        found, labels = self.diagnostics(), self._space.labels
        problems, remedies = [], []
        if not found["max_rhat"] <= _MAX_RHAT:
            worst = labels[int(self._convergence["r_hat"].argmax())]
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

    def _require_true_posterior(self, what: str) -> None:
        if self._without_likelihood is not None:
            raise SpecificationError(f"{what} needs a true likelihood. {self._without_likelihood}")
        if self._pseudo:
            raise SpecificationError(
                f"{what} needs a true likelihood, and with weights or clusters this is a "
                "pseudo-posterior. Use the adjusted tests of fit(), or hb.vuong."
            )

    def loo(self, *, progress: bool = True) -> Loo:
        """Leave-one-out cross-validation. With `counts` it leaves out one person, not one row."""
        self._require_true_posterior("loo()")
        if "_loo" not in self.__dict__:
            efficiency = float(self._convergence["ess_bulk"].mean()) / len(self._z)
            with one_blas_thread():
                self._set(_loo=leave_one_out(self._model._checked, self._z, efficiency, progress))
        return self.__dict__["_loo"]

    @known_keywords
    def sensitivity(
        self,
        alternatives: Alternatives | None = None,
        *,
        refit: bool = True,
        seed: Seed = 0,
        progress: bool = True,
    ) -> Table:
        """How far each parameter moves under power-scaling and under other priors, with a verdict.

        `alternatives` maps names to sets of priors. By default the rounding probabilities get
        Beta(1, 3) and Beta(3, 1), and the other priors half and twice their spread. The draws are
        reweighted; where that is unreliable the model is sampled again, unless `refit` is false.
        `.plot()` draws the table.
        """
        return sensitivity(self, alternatives, refit, seed, progress)

    @property
    def _centre(self) -> Floats:
        return self._z.mean(axis=0)

    def _estimates(self) -> Floats:
        return self._values.mean(axis=0)

    def _errors(self) -> Floats:
        return self._values.std(axis=0, ddof=1)

    def _interval(self, level: float) -> tuple[Floats, Floats]:
        lower, upper = np.quantile(self._values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return lower, upper

    def _propagate(self, quantity: Quantity, level: float, scale: Scale) -> tuple[Floats, ...]:
        with one_blas_thread():
            values = np.array([quantity(z) for z in self._z])
        ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return values.mean(axis=0), values.std(axis=0, ddof=1), *ends

    def _plausible(self, count: int, seed: Seed) -> Floats:
        return generator(seed).choice(self._z, count, replace=count > len(self._z))

    def _heading(self) -> str:
        return "pseudo-posterior" if self._pseudo else "posterior"

    def _facts(self, level: float) -> list[str]:
        chains, draws, _ = self._draws.shape
        priors = "; ".join(f"{block.name} ~ {block.prior}" for block in self._plan.blocks)
        return [
            f"Priors: {priors}",
            f"Means and equal-tailed {level * 100:g}% intervals from {chains} × {draws:,} draws; "
            f"{self.diagnostics()['divergences']:.0f} divergences",
        ]

    def _notes(self) -> list[str]:
        scaled = (
            "With weights or clusters this is a pseudo-posterior, scaled to the sandwich variance."
        )
        kind = [self._without_likelihood or scaled] * self._pseudo
        return [*self._warnings(), *self._findings, *kind]

    def _summary_columns(self) -> dict[str, pd.Series]:
        series, measures = self._space.series, self._convergence
        effective = np.nan_to_num(measures["ess_bulk"]).round().astype(int)
        return {"r_hat": series(measures["r_hat"]), "ess_bulk": series(effective)}

    def _caveats(self) -> dict[str, str]:
        pull, source = prior_pull(self._plan, self._flat, self._values)
        words = np.select(
            [keeps_its_prior(self._values, self._prior_values), np.abs(pull) > NOTICEABLE],
            ["the prior dominates", [f"the prior of {name} pulls on it" for name in source]],
            "",
        )
        return {label: reason for label, reason in self._space.series(words).items() if reason}

    def _prior_picture(self, **options: Any) -> Any:
        shown = self._space.shown
        prior = pd.DataFrame(self._prior_values[:, shown.to_numpy()], columns=shown.index)
        return plots.prior_and_posterior(prior, self.draws, **options)

    def _pictures(self) -> dict[str, Picture]:
        caption = (
            "Prior (dashed) against posterior (shaded). Where they match, the data said little."
        )
        return super()._pictures() | {"prior": Picture(caption, self._prior_picture)}
