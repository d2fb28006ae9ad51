"""A distribution apart from its inputs, so that it can be made again inside another operation."""

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from heapbayes.validate.types import Tensor


def is_univariate(dist: Tensor) -> bool:
    """Say whether this is a PyMC distribution of single numbers."""
    op = getattr(getattr(dist, "owner", None), "op", None)
    return isinstance(op, RandomVariable | pm.SymbolicRandomVariable) and op.ndim_supp == 0


def is_discrete(dist: Tensor) -> bool:
    return dist.dtype.startswith(("int", "uint", "bool"))


def signature_of(dist: Tensor) -> str:
    """Give PyMC's description of a distribution's inputs and outputs, which may be empty."""
    op = dist.owner.op
    if isinstance(op, pm.SymbolicRandomVariable) and op.extended_signature is not None:
        return op.extended_signature
    return ""


def _is_component(given: Tensor, dist: Tensor) -> bool:
    """Say whether an input is a part of the distribution, as a mixture has them.

    PyMC gives a size to each distribution that holds all of its own randomness.
    """
    signature = signature_of(dist)
    takes_components = signature != "" and "[size]" not in signature
    return takes_components and is_univariate(given) and given.name is None


class Recipe:
    """A copy of a distribution, and of its components, that rests on placeholders.

    Attributes
    ----------
    dist
        The copy.
    placeholders
        What the copy takes in place of parameters, sizes and random generators.
    arguments
        What each placeholder stands for. The generators are new ones.
    """

    def __init__(self, dist: Tensor) -> None:
        self.placeholders: list[Tensor] = []
        self.arguments: list[Tensor] = []
        self.dist = self._copy(dist)

    def _copy(self, dist: Tensor) -> Tensor:
        inputs = []
        for given in dist.owner.inputs:
            if isinstance(given, Constant):
                inputs.append(given)
            elif _is_component(given, dist):
                inputs.append(self._copy(given))
            elif isinstance(given.type, RandomType):
                inputs.append(self._placeholder_for(pt.random.shared_rng(seed=None)))
            else:
                inputs.append(self._placeholder_for(given))
        return dist.owner.op.make_node(*inputs).outputs[dist.index]

    def _placeholder_for(self, argument: Tensor) -> Tensor:
        self.arguments.append(argument)
        self.placeholders.append(argument.type())
        return self.placeholders[-1]
