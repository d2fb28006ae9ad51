"""Each record picks a step, and reports the multiple of it that is nearest to the true value."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from heapbayes.distributions.latent import Latent, in_front, log_mixture, pick
from heapbayes.distributions.wrapper import WrapperRV
from heapbayes.errors import SpecificationError
from heapbayes.validate.types import Floats, Tensor

_MOST_SUMMED = 100
"""Up to this step, a discrete law's probabilities are summed. That is exact in any tail."""
_TOLERANCE = 1e-6
"""Of a multiple of a fractional step, in steps."""


def _multiples(count: Tensor, step: Tensor) -> Tensor:
    """Fractions are cut to twelve digits, so that 3 · 0.1 is the 0.3 that a user types."""
    if step.dtype == "int64":
        return count.astype("int64") * step
    digits = pt.switch(step > 0, 1e12, 1.0)  # PyTensor would turn a constant into a factor of 1e-12
    return pt.round(count * step * digits) / digits


class StepsRV(WrapperRV):
    name = "heaped"
    extended_signature = "[rng],(),(k),(k)->[rng],()"
    core_axes = 1, 1
    _print_name = "Heaped", "\\operatorname{Heaped}"

    @staticmethod
    def draw(inner: Tensor, uniform: Tensor, *parameters: Tensor) -> Tensor:
        w, steps = parameters
        step = steps[(w.cumsum(axis=-1)[..., :-1] <= uniform[0][..., None]).sum(axis=-1)]
        up, down = pt.floor(inner / step + 0.5), pt.ceil(inner / step - 0.5)
        return _multiples(pt.switch(uniform[1] < 0.5, up, down), step)


class _Parts:
    """The value, the steps and their chances, with the steps on a first axis."""

    def __init__(self, value: Tensor, dist: Tensor, w: Tensor, steps: Tensor) -> None:
        self.latent, self.sizes, self._w = Latent(dist), np.asarray(steps.data), w
        self.value = pt.atleast_Nd(value, n=dist.ndim)
        self.steps = in_front(self.sizes, self.value)
        self.w = pt.moveaxis(pt.atleast_Nd(w, n=self.value.ndim + 1), -1, 0)

    def checked(self, logs: Tensor) -> Tensor:
        conditions = self._w >= 0, pt.isclose(self._w.sum(axis=-1), 1)
        return check_parameters(logs, *conditions, msg="w >= 0, sum(w) == 1")

    def ends(self, middle: Tensor) -> list[Tensor]:
        """The last true value that rounds to a multiple. With a tie there are two of those."""
        end = middle + self.steps / 2
        if not self.latent.is_discrete:
            return [end]
        return [(pt.ceil(end) - 1).astype("int64"), pt.floor(end).astype("int64")]

    def mixed(self, w: Tensor, logs: list[Tensor]) -> Tensor:
        weights = pt.concatenate([w / len(logs)] * len(logs))
        return self.checked(log_mixture(weights, pt.concatenate(logs)))

    def tail(self, is_upper: bool) -> Tensor:
        last = pt.floor(self.value / self.steps + _TOLERANCE) * self.steps
        log = self.latent.log_above if is_upper else self.latent.log_up_to
        return self.mixed(self.w, [log(end) for end in self.ends(last)])


def _shares(steps: Floats) -> tuple[Floats, Floats]:
    """Distances from a multiple, and for each step the share of them that rounds to it."""
    distances = np.arange(-(steps.max() // 2), steps.max() // 2 + 1)
    return distances, (1 + np.sign(steps - 2 * np.abs(distances)[:, None])) / 2


class Steps(pm.Distribution):
    rv_type, rv_op, change_dist_size = StepsRV, StepsRV.rv_op, StepsRV.resized

    def support_point(rv: Tensor, dist: Tensor, w: Tensor, steps: Tensor) -> Tensor:
        step = pick(steps, w.argmax(axis=-1))
        return _multiples(pt.round(Latent(dist).typical / step), step)

    def logp(value: Tensor, *parameters: Tensor) -> Tensor:
        own = _Parts(value, *parameters)
        count = own.value / own.steps
        w = own.w * (abs(count - pt.round(count)) < _TOLERANCE)
        if own.latent.is_discrete and own.sizes.max() <= _MOST_SUMMED:
            distances, shares = _shares(own.sizes)
            true = own.value.astype("int64") + in_front(distances, own.value)
            weights = sum(in_front(shares[:, k], own.value) * w[k] for k in range(len(own.sizes)))
            return own.checked(log_mixture(weights, own.latent.log_mass(true)))
        pairs = zip(own.ends(own.value - own.steps), own.ends(own.value), strict=True)
        return own.mixed(w, [own.latent.log_between(low, high) for low, high in pairs])

    def logcdf(value: Tensor, *parameters: Tensor) -> Tensor:
        return _Parts(value, *parameters).tail(is_upper=False)

    def logccdf(value: Tensor, *parameters: Tensor) -> Tensor:
        if parameters[-1].dtype != "int64":
            raise SpecificationError(
                "With fractional steps PyMC takes the report as continuous, and pm.Censored would "
                "lose the mass on its upper bound. Count the outcome in a unit in which all steps "
                "are whole numbers, such as tenths."
            )
        return _Parts(value, *parameters).tail(is_upper=True)
