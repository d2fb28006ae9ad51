"""Sampling a criterion that has no gradient, with PyMC's DEMetropolisZ."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.step_methods.metropolis import MultivariateNormalProposal
from pytensor.compile import Mode
from pytensor.graph import Apply, Op

from heapbayes.bayes.graph import build_model
from heapbayes.bayes.precision import double_precision
from heapbayes.bayes.sampling.settings import RANDOM_WALK_TUNE
from heapbayes.bayes.sampling.traces import initial_values, joined_draws, statistics
from heapbayes.compiled.progress import progress_bar
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Chains, Rows
from heapbayes.core.replicates import one_blas_thread
from heapbayes.errors import SpecificationError
from heapbayes.validate.options import whole_number
from heapbayes.validate.types import Floats, Tensor

_STEPS_PER_PARAMETER = 1.5
"""Between kept draws. A random walk needs about three for each parameter to forget a draw."""


class Evaluate(Op):
    """A NumPy function of a vector, as a node of a graph."""

    def __init__(self, function: Callable[[Floats], float]) -> None:
        self.function = _Remembered(function)

    def make_node(self, theta: Tensor) -> Apply:
        return Apply(self, [pt.as_tensor(theta)], [pt.dscalar()])

    def perform(self, node: Apply, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.array(self.function(inputs[0]))


class _Remembered:
    """PyMC asks for the present point again at every step."""

    def __init__(self, function: Callable[[Floats], float]) -> None:
        self._function, self._seen = function, dict[bytes, float]()

    def __call__(self, theta: Floats) -> float:
        key = theta.tobytes()
        value = self._seen.pop(key) if key in self._seen else self._function(theta)
        self._seen[key] = value
        if len(self._seen) > 4:
            del self._seen[next(iter(self._seen))]
        return value


@double_precision()
def walk_chains(
    problem: Problem[Rows], run: Chains, options: dict[str, Any], theta: Floats, spread: Floats
) -> tuple[Floats, xr.Dataset]:
    """`z` and its covariance `spread` give the chains their starts and their first proposals."""
    if "target_accept" in options:
        raise SpecificationError("target_accept belongs to NUTS; this sampler tunes itself.")
    joint, rng = problem.joint_prior(), np.random.default_rng(run.seed)
    size = len(joint.labels)
    thin = math.ceil(_STEPS_PER_PARAMETER * size) + 1
    tune = thin * whole_number("tune", options.get("tune", RANDOM_WALK_TUNE), 1)
    centre = joint.start(theta)[0]
    steps = 1e-6 * np.eye(size)
    slopes = (
        joint.theta(joint.from_real(centre + steps)) - joint.theta(joint.from_real(centre[None]))
    ) / 1e-6
    # A firm prior narrows the proposals.
    firmness = np.diag(1 / np.maximum(joint.to_real(joint.draw(500, rng)).var(axis=0), 1e-300))
    proposal = np.linalg.inv(slopes @ np.linalg.solve(spread, slopes.T) + firmness)
    starts = [
        initial_values(joint, real)
        for real in rng.multivariate_normal(centre, proposal, run.chains)
    ]
    plain = {"mode": Mode(linker="py", optimizer="fast_compile")}  # nothing here gains by compiling
    defaults = {
        "random_seed": run.seed,
        "progressbar": False,  # PyMC draws its own on standard output
        "initvals": starts,
        "compile_kwargs": plain,
        "compute_convergence_checks": False,
        "quiet": True,
    }
    done, total = itertools.count(1), run.chains * (tune + run.draws * thin)
    graph = build_model(problem)
    with graph, one_blas_thread(), progress_bar("Sampling", total, run.progress) as show:
        step = pm.DEMetropolisZ(
            graph.value_vars,
            S=proposal,
            proposal_dist=MultivariateNormalProposal,
            scaling=1.7 / np.sqrt(size),
            lamb=1.2 / np.sqrt(size),
            tune_drop_fraction=0.3,
            compile_kwargs=plain,
        )
        defaults |= {"step": step, "callback": lambda **_: show(next(done))}
        settings = defaults | options | {"tune": tune}
        trace = pm.sample(run.draws * thin, chains=run.chains, **settings)
    sizes = trace["posterior"].sizes
    if (sizes["chain"], sizes["draw"]) != (run.chains, run.draws * thin):
        raise KeyboardInterrupt  # PyMC answers Ctrl-C with chains cut short
    trace = trace.isel(draw=slice(thin - 1, None, thin))
    return joined_draws(joint, trace), statistics(trace)
