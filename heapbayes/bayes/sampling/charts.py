"""One change of the sampler's coordinates after another."""

from dataclasses import dataclass

from heapbayes.core.protocol import Reparametrisation
from heapbayes.validate.types import Floats, Tensor


@dataclass(frozen=True)
class _Chain:
    outer: Reparametrisation
    inner: Reparametrisation

    def forward(self, w: Tensor) -> tuple[Tensor, Tensor]:
        middle, first = self.inner.forward(w)
        real, second = self.outer.forward(middle)
        return real, first + second

    def inverse(self, real: Floats) -> Floats:
        return self.inner.inverse(self.outer.inverse(real))


def chained(
    outer: Reparametrisation | None, inner: Reparametrisation | None
) -> Reparametrisation | None:
    return _Chain(outer, inner) if outer and inner else outer or inner
