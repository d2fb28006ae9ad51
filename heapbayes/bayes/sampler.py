"""Running NUTS, on compiled graphs that are kept for other data and other prior values."""

import dataclasses
import sys
import threading
from collections.abc import Hashable
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr

from heapbayes.bayes.graph import build_model, prior_arrays
from heapbayes.bayes.plan import BayesianModel, Observed, Plan
from heapbayes.core.progress import progress_bar
from heapbayes.core.replicates import one_blas_thread
from heapbayes.core.types import Floats
from heapbayes.data.options import fraction, whole_number

# A nearly dense metric follows the ridges between rounding probabilities and baselines.
_METRIC = {"adaptation": "low_rank", "mass_matrix_eigval_cutoff": 1.5}
_DEFAULTS = {"tune": 600, "target_accept": 0.95, "cores": None}
_KEPT_GRAPHS = 16

_compiled: dict[Hashable, Any] = {}
_compiling = threading.Lock()


def compiled(model: BayesianModel, plan: Plan, observed: Observed) -> Any:
    key = (
        observed.signature,
        tuple((block.name, block.prior.distribution, block.size) for block in plan.blocks),
    )
    with _compiling:
        if key not in _compiled:
            if len(_compiled) >= _KEPT_GRAPHS:
                del _compiled[next(iter(_compiled))]
            graph = build_model(plan, observed, model.space)
            _compiled[key] = nutpie.compile_pymc_model(graph, var_names=list(plan.runs))
        program = _compiled[key]
    arrays = prior_arrays(plan) | dict(observed.index(observed.value))
    return program.with_data(**{v.name: arrays[v.name] for v in program.shared_var_keys})


def run_chains(
    model: BayesianModel,
    plan: Plan,
    draws: int,
    chains: int,
    rng: np.random.Generator,
    progress: bool,
    options: dict[str, Any],
) -> tuple[Floats, xr.Dataset]:
    """Draws as chains by draws by entries, and the sampler's statistics."""
    observed, seed = model._observed(), int(rng.integers(2**31))
    centre, jitter = plan.start(model.records.likelihood.starts()[0])
    if options.keys() - _DEFAULTS.keys():
        start = plan.from_real(centre)
        initial = {
            block.name: start[plan.runs[block.name]].reshape(() if block.group.keys is None else -1)
            for block in plan.blocks
        }
        defaults = {"random_seed": seed, "progressbar": progress, "initvals": initial}
        with build_model(plan, observed, model.space):
            trace = pm.sample(draws, chains=chains, **(defaults | options))
    else:
        settings: dict[str, Any] = _DEFAULTS | options
        tune = whole_number("tune", settings["tune"], 1)
        fraction("target_accept", settings["target_accept"])
        if settings["cores"] is not None:
            whole_number("cores", settings["cores"], 1)

        def initial_point(seed: int) -> Floats:
            return centre + jitter * np.random.default_rng(seed).uniform(-1, 1, len(centre))

        if progress and sys.stderr.isatty():
            print("Compiling the model; the first time is the slowest.", file=sys.stderr)
        program = dataclasses.replace(
            compiled(model, plan, observed), initial_point_func=initial_point
        )
        with progress_bar("Sampling", chains * (tune + draws), progress) as show, one_blas_thread():
            running = nutpie.sample(
                program,
                draws=draws,
                chains=chains,
                seed=seed,
                save_warmup=False,
                progress_bar=False,
                progress_callback=lambda state: show(sum(c.finished_draws for c in state)),
                blocking=False,
                **settings,
                **_METRIC,
            )
            try:
                trace = running.wait()
            except BaseException:
                # Left to itself, nutpie answers Ctrl-C with chains cut short.
                running.cancel()
                raise
    posterior = trace["posterior"]
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], -1)
    values = np.concatenate([posterior[name].to_numpy().reshape(shape) for name in plan.runs], -1)
    stats = trace["sample_stats"].to_dataset()
    kept = [n for n, v in stats.items() if v.dims == ("chain", "draw") and v.dtype.kind in "biuf"]
    return values, stats[kept].drop_attrs()
