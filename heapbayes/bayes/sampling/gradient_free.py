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
from heapbayes.core.joint_prior import JointPrior
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Chains, Rows
from heapbayes.core.replicates import one_blas_thread
from heapbayes.errors import SpecificationError
from heapbayes.validate.options import whole_number
from heapbayes.validate.types import Floats, Tensor

_STEPS_PER_PARAMETER = 1.5
"""Between kept draws. A random walk needs about three for each parameter to forget a draw."""
_DIFFERENCE_STEP = 1e-6
_PRIOR_DRAWS = 500
_REMEMBERED_POINTS = 4


class Evaluate(Op):
    """A NumPy function of a vector, as a node of a graph."""

    def __init__(self, function: Callable[[Floats], float]) -> None:
        self.function = _Remembered(function)

    def make_node(self, theta: Tensor) -> Apply:
        return Apply(self, [pt.as_tensor(theta)], [pt.dscalar()])

    def perform(self, node: Apply, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        outputs[0][0] = np.array(self.function(inputs[0]))


class _Remembered:
    """A function that remembers its latest values, since PyMC asks again at every step."""

    def __init__(self, function: Callable[[Floats], float]) -> None:
        self._function = function
        self._values: dict[bytes, float] = {}

    def __call__(self, theta: Floats) -> float:
        key = theta.tobytes()
        # A value that is used again goes to the end, so the first is the longest unused.
        value = self._values.pop(key) if key in self._values else self._function(theta)
        self._values[key] = value
        if len(self._values) > _REMEMBERED_POINTS:
            del self._values[next(iter(self._values))]
        return value


def _proposal_covariance(
    joint: JointPrior, centre: Floats, covariance: Floats, rng: np.random.Generator
) -> Floats:
    """Carry theta's covariance to the variables on the whole line, and narrow it by the prior."""
    steps = _DIFFERENCE_STEP * np.eye(len(centre))
    at_steps = joint.theta(joint.from_real(centre + steps))
    at_centre = joint.theta(joint.from_real(centre[None]))
    jacobian = (at_steps - at_centre) / _DIFFERENCE_STEP
    prior_variance = joint.to_real(joint.draw(_PRIOR_DRAWS, rng)).var(axis=0)
    prior_precision = np.diag(1 / np.maximum(prior_variance, 1e-300))
    return np.linalg.inv(jacobian @ np.linalg.solve(covariance, jacobian.T) + prior_precision)


@double_precision()
def walk_chains(
    problem: Problem[Rows], run: Chains, options: dict[str, Any], theta: Floats, covariance: Floats
) -> tuple[Floats, xr.Dataset]:
    """Return the draws as chains by draws by entries, and the sampler's statistics.

    An estimate of theta and its covariance give the chains their starts and first proposals.
    """
    if "target_accept" in options:
        raise SpecificationError("target_accept belongs to NUTS; this sampler tunes itself.")
    joint = problem.joint_prior()
    size = len(joint.labels)
    thin = math.ceil(_STEPS_PER_PARAMETER * size) + 1
    n_tuning_steps = thin * whole_number("tune", options.get("tune", RANDOM_WALK_TUNE), 1)
    n_steps = thin * run.draws

    rng = np.random.default_rng(run.seed)
    centre, _ = joint.start(theta)
    proposal = _proposal_covariance(joint, centre, covariance, rng)
    starts = rng.multivariate_normal(centre, proposal, run.chains)
    # Nothing here gains by compiling.
    uncompiled = {"mode": Mode(linker="py", optimizer="fast_compile")}
    steps_done = itertools.count(1)
    total = run.chains * (n_tuning_steps + n_steps)
    model = build_model(problem)
    with model, one_blas_thread(), progress_bar("Sampling", total, run.progress) as show:
        step = pm.DEMetropolisZ(
            model.value_vars,
            S=proposal,
            proposal_dist=MultivariateNormalProposal,
            scaling=1.7 / np.sqrt(size),
            lamb=1.2 / np.sqrt(size),
            tune_drop_fraction=0.3,
            compile_kwargs=uncompiled,
        )
        defaults = {
            "random_seed": run.seed,
            "progressbar": False,  # PyMC draws its own on standard output
            "initvals": [initial_values(joint, start) for start in starts],
            "compile_kwargs": uncompiled,
            "compute_convergence_checks": False,
            "quiet": True,
            "step": step,
            "callback": lambda **_: show(next(steps_done)),
        }
        settings = defaults | options | {"tune": n_tuning_steps}
        trace = pm.sample(n_steps, chains=run.chains, **settings)
    sizes = trace["posterior"].sizes
    if sizes["chain"] != run.chains or sizes["draw"] != n_steps:
        raise KeyboardInterrupt  # PyMC answers Ctrl-C with chains cut short
    trace = trace.isel(draw=slice(thin - 1, None, thin))
    return joined_draws(joint, trace), statistics(trace)
