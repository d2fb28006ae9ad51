"""Running NUTS on a compiled model."""

import sys
import threading
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from heapbayes.bayes.compiled import compile_density
from heapbayes.bayes.graph import build_model
from heapbayes.bayes.plan import BayesianModel, Plan
from heapbayes.bayes.whitening import LogDensity, whiten
from heapbayes.core.progress import progress_bar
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
_LARGE: dict[str, Any] = {"tune": 300, "target_accept": 0.95}
# Side by side, two cheap models fight over Python's lock and take twice as long as in turn.
_cheap_turn = threading.Lock()


def _with_nutpie(
    density: LogDensity,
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
        if chart is not None:
            start = chart.inverse(start[0]), start[1]
        if density.is_cheap:
            with _cheap_turn:
                settings = _SMALL | settings | {"cores": 1}
                trace = _with_nutpie(density, start, draws, chains, seed, progress, settings)
            real = trace["posterior"]["real"].to_numpy()
        else:
            with one_blas_thread():
                white = whiten(density, *start)
            start = np.zeros_like(start[0]), np.ones_like(start[0])
            trace = _with_nutpie(white, start, draws, chains, seed, progress, _LARGE | settings)
            real = white.original(trace["posterior"]["real"].to_numpy())
        if chart is not None:
            real = np.apply_along_axis(lambda w: chart.forward(np, w, chart.data)[0], -1, real)
        values = plan.from_real(real)
    stats = trace["sample_stats"].to_dataset()
    kept = [n for n, v in stats.items() if v.dims == ("chain", "draw") and v.dtype.kind in "biuf"]
    return values, stats[kept].drop_attrs()
