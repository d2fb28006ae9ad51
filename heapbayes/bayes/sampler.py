"""Running NUTS."""

import threading
from typing import Any

import numpy as np
import xarray as xr
from joblib import cpu_count

from heapbayes.bayes.centring import learnt_terms
from heapbayes.bayes.charts import chained
from heapbayes.bayes.conditioning import Conditioning
from heapbayes.bayes.density import Density
from heapbayes.bayes.nesting import Nesting
from heapbayes.bayes.whitening import MOST_WHITENED, LogDensity, whiten
from heapbayes.core.joint_prior import JointPrior
from heapbayes.core.problem import Problem
from heapbayes.core.progress import progress_bar
from heapbayes.core.protocol import Chains, Records, Reparametrisation
from heapbayes.core.replicates import one_blas_thread
from heapbayes.core.types import Floats
from heapbayes.data.options import fraction, whole_number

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
_CURVED: dict[str, Any] = {"target_accept": 0.97}
"""For several learnt variances, between which the data may not decide."""
# Side by side, two cheap models fight over Python's lock and take twice as long as in turn.
_cheap_turn = threading.Lock()


def _with_nutpie(
    density: LogDensity,
    start: tuple[Floats, Floats],
    run: Chains,
    settings: dict[str, Any],
) -> xr.DataTree:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    (centre, jitter), (draws, chains, seed, progress, remedy) = start, run
    program = from_pyfunc(
        len(centre),
        make_logp_fn=lambda: density,
        make_expand_fn=lambda *_: lambda point: {"real": point},
        expanded_dtypes=[np.dtype(float)],
        expanded_shapes=[centre.shape],
        expanded_names=["real"],
        make_initial_point_fn=lambda own: (
            centre + jitter * np.random.default_rng(own).uniform(-1, 1, len(centre))
        ),
    )
    total = chains * (settings["tune"] + draws)
    title = "Not converged; sampling again with more care" if remedy else "Sampling"
    with progress_bar(title, total, progress) as show, one_blas_thread():
        running = nutpie.sample(
            program,
            draws=draws,
            chains=chains,
            seed=seed,
            save_warmup=False,
            progress_bar=False,
            progress_callback=lambda state: show(sum(chain.finished_draws for chain in state)),
            blocking=False,
            **settings,
        )
        try:
            return running.wait()
        except BaseException:
            # Left to itself, nutpie answers Ctrl-C with chains cut short.
            running.cancel()
            raise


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


def _with_own_density(
    problem: Problem[Records],
    joint: JointPrior,
    start: tuple[Floats, Floats],
    run: Chains,
    options: dict[str, Any],
) -> tuple[Floats, xr.DataTree]:
    settings = _CURVED if len(learnt_terms(joint)) > 1 else {}
    settings = settings | dict(run.remedy or options)
    for name in settings.keys() & {"tune", "cores"}:
        settings[name] = whole_number(name, settings[name], 1)
    fraction("target_accept", settings.get("target_accept", 0.8))
    with one_blas_thread():
        chart = chart_for(problem, joint, *start)
    density = Density(joint, problem.differentiable(), chart)
    if chart is not None:
        start = chart.inverse(start[0]), start[1]
    # While one chain waits for Python's lock, a spare one keeps the core busy.
    threads = {"cores": min(run.chains, 2 * cpu_count())}
    if density.is_cheap:
        with _cheap_turn:
            trace = _with_nutpie(density, start, run, _SMALL | settings | {"cores": 1})
        real = trace["posterior"]["real"].to_numpy()
    elif len(start[0]) > MOST_WHITENED:
        trace = _with_nutpie(density, start, run, _MANY | threads | settings)
        real = trace["posterior"]["real"].to_numpy()
    else:
        with one_blas_thread():
            white = whiten(density, *start)
        origin = np.zeros_like(start[0]), np.ones_like(start[0])
        trace = _with_nutpie(white, origin, run, _LARGE | threads | settings)
        real = white.original(trace["posterior"]["real"].to_numpy())
    if chart is not None:
        real = np.apply_along_axis(lambda w: chart.forward(w)[0], -1, real)
    return joint.from_real(real), trace


def run_chains(
    problem: Problem[Records], run: Chains, options: dict[str, Any]
) -> tuple[Floats, xr.Dataset]:
    """Draws as chains by draws by entries, and the sampler's statistics."""
    joint = problem.joint_prior()
    start = joint.start(problem.start())
    if options.keys() - {"tune", "target_accept", "cores"}:
        values, trace = _with_pymc(problem, joint, start[0], run, options)
    else:
        values, trace = _with_own_density(problem, joint, start, run, options)
    return values, statistics(trace)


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
