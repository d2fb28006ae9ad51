"""Joining changes of the sampler's coordinates."""

from dataclasses import dataclass

from heapbayes.core.protocol import Reparametrisation
from heapbayes.validate.types import Floats, Tensor


@dataclass(frozen=True)
class _Chain:
    """One reparametrisation after another. The sampler moves in the inner one's coordinates."""

    outer: Reparametrisation
    inner: Reparametrisation

    def forward(self, w: Tensor) -> tuple[Tensor, Tensor]:
        middle, inner_log_jacobian = self.inner.forward(w)
        real, outer_log_jacobian = self.outer.forward(middle)
        return real, inner_log_jacobian + outer_log_jacobian

    def inverse(self, real: Floats) -> Floats:
        return self.inner.inverse(self.outer.inverse(real))


def chained(outer: Reparametrisation | None, inner: Reparametrisation) -> Reparametrisation:
    """The map from the inner one's coordinates, through the outer one, to the variables."""
    return inner if outer is None else _Chain(outer, inner)
