"""Choosing how to run NUTS: its coordinates, its settings, and the likelihood it moves on."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from joblib import cpu_count

from heapbayes.bayes.precision import double_precision
from heapbayes.bayes.sampling.centring import learnt_terms
from heapbayes.bayes.sampling.charts import chained
from heapbayes.bayes.sampling.conditioning import Conditioning
from heapbayes.bayes.sampling.exact_pass import ExactPass
from heapbayes.bayes.sampling.log_posterior import Density
from heapbayes.bayes.sampling.nesting import Nesting
from heapbayes.bayes.sampling.nuts import run_nuts
from heapbayes.bayes.sampling.whitening import MOST_WHITENED, whiten
from heapbayes.compiled.tape import Tape
from heapbayes.core.joint_prior import JointPrior
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Chains, Records, Reparametrisation
from heapbayes.core.replicates import one_blas_thread
from heapbayes.validate.options import fraction, whole_number
from heapbayes.validate.types import Floats

# Low-rank metrics follow the ridges between rounding probabilities and baselines. A large model
# starts from its mode and Hessian, so it needs less warm-up.
_SMALL: dict[str, Any] = {
    "tune": 600,
    "target_accept": 0.95,
    "adaptation": "low_rank",
    "mass_matrix_eigval_cutoff": 2.5,
}
_LARGE = _SMALL | {"tune": 300, "mass_matrix_eigval_cutoff": 2.0}
_MANY = _SMALL | {"target_accept": 0.9}
_ON_SURROGATE: dict[str, Any] = {"tune": 600, "target_accept": 0.98}
"""Its steps cost little beside the exact pass, so they can be short."""
_CURVED: dict[str, Any] = {"target_accept": 0.97}
"""For several learnt variances, between which the data may not decide."""
_SURROGATES = 2
"""The first is built at the mode, and the second where the first one's chains went."""
_NORMAL_DRAWS = 400


@double_precision()
def _with_pymc(
    problem: Problem[Records],
    joint: JointPrior,
    start: Floats,
    run: Chains,
    options: dict[str, Any],
) -> tuple[Floats, xr.DataTree]:
    import pymc as pm

    from heapbayes.bayes.graph import build_model

    initial = initial_values(joint, start)
    defaults = {"random_seed": run.seed, "progressbar": run.progress, "initvals": initial}
    with build_model(problem):
        trace = pm.sample(run.draws, chains=run.chains, **(defaults | options))
    return joined_draws(joint, trace), trace


def chart_for(
    problem: Problem[Records], joint: JointPrior, start: Floats, scale: Floats
) -> Reparametrisation | None:
    """The coordinates in which the sampler moves."""
    chart, likelihood = problem.reparametrisation(), problem.differentiable()
    if learnt_terms(joint) and len(start) <= MOST_WHITENED:
        point = start if chart is None else chart.inverse(start)
        density = Density(joint, likelihood, chart)
        chart = chained(chart, Conditioning.of(joint, density, point, scale))
    if joint.is_parent.any():
        chart = chained(chart, Nesting.of(joint, Density(joint, likelihood, None), start, scale))
    return chart


@dataclass(frozen=True)
class _Sampler:
    """It moves in w, where centre + w @ root are the chart's coordinates."""

    joint: JointPrior
    chart: Reparametrisation | None
    centre: Floats
    root: Floats
    """Empty for the identity."""
    jitter: Floats
    settings: dict[str, Any]

    def values(self, w: Floats) -> Floats:
        """The sampled variables at some points."""
        real: Floats = self.centre + (w @ self.root if len(self.root) else w)
        if (chart := self.chart) is not None:
            forward = Tape(lambda point: chart.forward(point)[0], len(self.centre))
            real = forward.of_rows(real.reshape(-1, len(self.centre))).reshape(real.shape)
        return self.joint.from_real(real)

    def draw(self, density: Density, run: Chains) -> tuple[Floats, xr.Dataset]:
        routine = density.routine(self.centre, self.root)
        w, trace = run_nuts(routine, self.jitter, run, self.settings)
        return self.values(w), statistics(trace)


def _settings(joint: JointPrior, run: Chains, options: dict[str, Any]) -> dict[str, Any]:
    settings: dict[str, Any] = {"cores": min(run.chains, cpu_count())}
    settings |= (_CURVED if len(learnt_terms(joint)) > 1 else {}) | options | dict(run.remedy or {})
    for name in settings.keys() & {"tune", "cores"}:
        settings[name] = whole_number(name, settings[name], 1)
    fraction("target_accept", settings.get("target_accept", 0.8))
    return settings


def _with_own_density(
    problem: Problem[Records],
    joint: JointPrior,
    start: tuple[Floats, Floats],
    run: Chains,
    options: dict[str, Any],
) -> tuple[Floats, xr.Dataset]:
    settings, chart = _settings(joint, run, options), chart_for(problem, joint, *start)
    density, (centre, scale) = Density(joint, problem.differentiable(), chart), start
    centre = centre if chart is None else chart.inverse(centre)
    is_small = density.is_cheap and not problem.may_have_surrogate
    if is_small or len(centre) > MOST_WHITENED:
        settings = (_SMALL if density.is_cheap else _MANY) | settings
        return _Sampler(joint, chart, centre, np.zeros((0, 0)), scale, settings).draw(density, run)
    white = whiten(density, centre, scale)
    usual = _SMALL if density.is_cheap else _LARGE
    exact = _Sampler(joint, chart, white.centre, white.root, np.ones(len(centre)), usual | settings)
    found, report = None, dict[str, float]()
    if problem.may_have_surrogate:
        careful = replace(
            exact, settings=usual | settings | _ON_SURROGATE | options | dict(run.remedy or {})
        )
        found, report = _by_surrogate(problem, careful, run)
    values, stats = found or exact.draw(density, run)
    return values, stats.assign_attrs(report)


def _by_surrogate(
    problem: Problem[Records], sampler: _Sampler, run: Chains
) -> tuple[tuple[Floats, xr.Dataset] | None, dict[str, float]]:
    """The corrected draws, unless the correction was poor; and how it went."""
    joint, report = sampler.joint, {}
    w = np.random.default_rng(0).normal(size=(_NORMAL_DRAWS, len(sampler.centre)))
    theta = joint.theta(sampler.values(np.vstack([w, -w])))
    for _ in range(_SURROGATES):
        with np.errstate(all="ignore"):
            surrogate = problem.surrogate(np.median(theta, axis=0), np.cov(theta.T))
        if surrogate is None:
            break
        values, stats = sampler.draw(Density(joint, surrogate, sampler.chart), run)
        theta = joint.theta(values.reshape(-1, values.shape[-1]))
        by_chain, cores = theta.reshape(*values.shape[:2], -1), sampler.settings["cores"]
        found = ExactPass.of(problem.records.likelihood, surrogate, by_chain, cores, run.progress)
        report = found.report()
        if found.is_sound:
            return found.corrected(values, stats, run.seed), report
    return None, report


def run_chains(
    problem: Problem[Records], run: Chains, options: dict[str, Any]
) -> tuple[Floats, xr.Dataset]:
    """Draws as chains by draws by entries, and the sampler's statistics.

    The attributes of those tell how the correction of a surrogate went, if there was one.
    """
    joint = problem.joint_prior()
    start = joint.start(problem.start())
    if options.keys() - {"tune", "target_accept", "cores"}:
        values, trace = _with_pymc(problem, joint, start[0], run, options)
        return values, statistics(trace)
    with one_blas_thread():
        return _with_own_density(problem, joint, start, run, options)


def initial_values(joint: JointPrior, real: Floats) -> dict[str, Floats]:
    near = joint.from_real(real)
    return {
        block.name: block.completed(near[joint.runs[block.name]]).reshape(
            () if block.group.keys is None else -1
        )
        for block in joint.blocks
    }


def joined_draws(joint: JointPrior, trace: xr.DataTree) -> Floats:
    drawn = trace["posterior"]
    parts = [np.atleast_3d(drawn[b.name].to_numpy())[..., : b.size] for b in joint.blocks]
    return np.concatenate(parts, axis=-1)


def statistics(trace: xr.DataTree) -> xr.Dataset:
    stats = trace["sample_stats"].to_dataset()
    kept = [n for n, v in stats.items() if v.dims == ("chain", "draw") and v.dtype.kind in "biuf"]
    return stats[kept].drop_attrs()
