"""Running NUTS on a compiled model."""

import sys
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from heapbayes.bayes.compiled import Density, compile_density
from heapbayes.bayes.graph import build_model
from heapbayes.bayes.plan import BayesianModel, Plan
from heapbayes.core.progress import progress_bar
from heapbayes.core.replicates import one_blas_thread
from heapbayes.core.types import Floats
from heapbayes.data.options import fraction, whole_number

# A nearly dense metric follows the ridges between rounding probabilities and baselines.
_METRIC = {"adaptation": "low_rank", "mass_matrix_eigval_cutoff": 2.5}
# Short steps cost a small model little. A large one has a rounder posterior and dearer steps.
_CAUTIOUS: dict[str, Any] = {"tune": 600, "target_accept": 0.95}
_BRISK: dict[str, Any] = {"tune": 400, "target_accept": 0.92}


def _with_nutpie(
    density: Density,
    start: tuple[Floats, Floats],
    draws: int,
    chains: int,
    seed: int,
    progress: bool,
    settings: dict[str, Any],
) -> xr.DataTree:
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    centre, jitter = start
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
    with progress_bar("Sampling", total, progress) as show, one_blas_thread():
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
            **_METRIC,
        )
        try:
            return running.wait()
        except BaseException:
            # Left to itself, nutpie answers Ctrl-C with chains cut short.
            running.cancel()
            raise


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
    start = plan.start(model.records.likelihood.start())
    if options.keys() - {"tune", "target_accept", "cores"}:
        near = plan.from_real(start[0])
        initial = {
            block.name: block.completed(near[plan.runs[block.name]]).reshape(
                () if block.group.keys is None else -1
            )
            for block in plan.blocks
        }
        defaults = {"random_seed": seed, "progressbar": progress, "initvals": initial}
        with build_model(plan, observed, model.space):
            trace = pm.sample(draws, chains=chains, **(defaults | options))
        found = [
            np.atleast_3d(trace["posterior"][b.name].to_numpy())[..., : b.size] for b in plan.blocks
        ]
        values = np.concatenate(found, axis=-1)
    else:
        settings = dict(options)
        for name in settings.keys() & {"tune", "cores"}:
            settings[name] = whole_number(name, settings[name], 1)
        fraction("target_accept", settings.get("target_accept", 0.8))
        if progress and sys.stderr.isatty():
            print("Compiling the model; the first time is the slowest.", file=sys.stderr)
        chart = model._straightening()
        density = compile_density(plan, observed, model.space, chart)
        settings = _CAUTIOUS | settings | {"cores": 1} if density.is_cheap else _BRISK | settings
        if chart is not None:
            start = chart.inverse(start[0]), start[1]
        trace = _with_nutpie(density, start, draws, chains, seed, progress, settings)
        real = trace["posterior"]["real"].to_numpy()
        if chart is not None:
            real = np.apply_along_axis(lambda w: chart.forward(np, w, chart.data)[0], -1, real)
        values = plan.from_real(real)
    stats = trace["sample_stats"].to_dataset()
    kept = [n for n, v in stats.items() if v.dims == ("chain", "draw") and v.dtype.kind in "biuf"]
    return values, stats[kept].drop_attrs()
