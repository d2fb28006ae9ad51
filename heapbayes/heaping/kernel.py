"""What a rounding scheme offers once it is tied to a range of values."""

from types import ModuleType
from typing import Protocol

import numpy as np

from heapbayes.core.space import Group, Recoding
from heapbayes.core.types import Floats, Ints, Tensor


class Kernel(Protocol):
    """Each true value has a few options; an option is a report and has a probability.

    Values are counted from the model's `start`. True values past the last row of
    `destinations` are always reported at `censor` or above.
    """

    destinations: Ints
    """The report under each option: true values by options."""
    groups: tuple[Group, ...]
    aliases: dict[str, str]
    recoding: Recoding | None
    heaps: tuple[int, ...]
    """The values that attract reports, in the user's units."""
    is_linear: bool
    """Whether the probabilities are linear in the parameters."""
    starts: tuple[Floats, ...]
    no_heaping: Floats
    """Parameters under which every report is true."""
    notes: tuple[str, ...]

    def probabilities(self, xp: ModuleType, params: Tensor) -> Tensor:
        """True values by options, with `xp` either numpy or pytensor.tensor."""
        ...

    def derivatives(self, params: Floats) -> tuple[Floats, Floats]:
        """The first and second derivatives of `probabilities`, on one and two further axes."""
        ...


class Exact:
    """No rounding."""

    groups: tuple[Group, ...] = ()
    recoding: Recoding | None = None
    heaps: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    is_linear = True

    def __init__(self, periods: int) -> None:
        self.destinations: Ints = np.arange(periods)[:, None]
        self.aliases: dict[str, str] = {}
        self.no_heaping: Floats = np.zeros(0)
        self.starts: tuple[Floats, ...] = (self.no_heaping,)

    def probabilities(self, xp: ModuleType, params: Tensor) -> Tensor:
        return xp.ones(self.destinations.shape)

    def derivatives(self, params: Floats) -> tuple[Floats, Floats]:
        return np.zeros((*self.destinations.shape, 0)), np.zeros((*self.destinations.shape, 0, 0))
