"""The log posterior and its gradient for the sampler, on the likelihood that `fit()` uses.

The priors and the parts are replayed from a tape, so no model waits for a compiler.
"""

import numpy as np

from heapbayes.core.joint_prior import JointPrior
from heapbayes.core.priors import from_real, log_kernel
from heapbayes.core.protocol import Differentiable, Reparametrisation
from heapbayes.core.tape import Tape
from heapbayes.core.types import Floats, Tensor

_CHEAP_BELOW = 30_000


class Density:
    """Takes the sampled variables, each on the whole line; or the coordinates of `chart`."""

    def __init__(
        self, joint: JointPrior, likelihood: Differentiable, chart: Reparametrisation | None
    ) -> None:
        def values_of(real: Tensor) -> dict[str, Tensor]:
            return {b.name: from_real(b.prior, real[joint.runs[b.name]])[0] for b in joint.blocks}

        def log_prior(real: Tensor, values: dict[str, Tensor]) -> Tensor:
            return sum(
                log_kernel(b.prior, real[joint.runs[b.name]], b.parents_in(values)).sum()
                for b in joint.blocks
            )

        size = sum(block.size for block in joint.blocks)
        origin = np.zeros(size)
        constant = joint.log_density_of_real(origin).sum() - log_prior(origin, values_of(origin))

        def outputs(point: Tensor) -> Tensor:
            real, stretch = (point, 0.0) if chart is None else chart.forward(point)
            values = values_of(real)
            inputs = likelihood.inputs(joint.assemble(np, values, joint.data))
            prior = log_prior(real, values) + stretch + constant
            return np.concatenate([inputs, prior.reshape(1)])

        self._likelihood, self._tape = likelihood, Tape(outputs, size)

    @property
    def is_cheap(self) -> bool:
        """Threads that make very short calls spend their time waiting for Python's lock."""
        return self._likelihood.cost + self._tape.length < _CHEAP_BELOW

    @np.errstate(all="ignore")
    def __call__(self, point: Floats) -> tuple[float, Floats]:
        outputs, pull_back = self._tape(point)
        value, gradient = self._likelihood.value_and_gradient(outputs[:-1])
        value, outputs[:-1], outputs[-1] = value + outputs[-1], gradient, 1.0
        return float(value), pull_back(outputs)
