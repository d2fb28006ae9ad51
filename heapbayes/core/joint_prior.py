"""The sampled variables of a model: their priors, and how they make up its parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from heapbayes.core.priors import Prior, from_real, is_joint, to_real, with_remainder
from heapbayes.core.space import Group, Space
from heapbayes.core.types import Floats, Tensor
from heapbayes.errors import SpecificationError


@dataclass(frozen=True)
class Block:
    """One sampled variable. `key` is the name under which a user replaces its prior."""

    group: Group
    prior: Prior
    key: str
    remainder: str | None = None
    """For shares that sum to one, the name of the last, which is left out of a draw."""

    def __post_init__(self) -> None:
        lower, upper = self.group.limits
        if is_joint(self.prior) != (self.remainder is not None) or (
            is_joint(self.prior) and self.prior.parameters["a"].size != self.size + 1
        ):
            shares = ", ".join((*(self.group.keys or ()), str(self.remainder)))
            wanted = f"a Dirichlet with one a for each of {shares}"
            raise SpecificationError(
                f"The prior of {self.key} must be {wanted if self.remainder else 'univariate'}, "
                f"not {self.prior}."
            )
        for name, value in self.prior.parameters.items():
            if value.size not in (1, self.size + is_joint(self.prior)):
                raise SpecificationError(
                    f"The prior of {self.key} has {value.size} values of {name} for "
                    f"{', '.join(self.group.labels)}. Give one number, or {self.size}."
                )
        if np.any(self.prior.support[0] < lower) or np.any(self.prior.support[1] > upper):
            example = "Beta" if upper == 1 else "Gamma, LogNormal or HalfNormal"
            raise SpecificationError(
                f"{self.key} lies between {lower:g} and {upper:g}, but its prior {self.prior} "
                f"reaches outside that range. Use {example}."
            )

    @property
    def name(self) -> str:
        return self.group.name

    @property
    def size(self) -> int:
        return len(self.group.labels)

    @property
    def whole(self) -> Group:
        """The variable as PyMC and ArviZ show it."""
        if self.remainder is None:
            return self.group
        return replace(self.group, keys=(*(self.group.keys or ()), self.remainder))

    def completed(self, values: Floats) -> Floats:
        return values if self.remainder is None else with_remainder(values)

    @property
    def is_probability(self) -> bool:
        return self.group.limits == (0, 1)


@dataclass(frozen=True)
class JointPrior:
    """A draw is one vector: the blocks' values side by side."""

    blocks: tuple[Block, ...]
    assemble: Callable[[ModuleType, Mapping[str, Tensor], Mapping[str, Tensor]], Tensor]
    """From the blocks' vectors and `data` to z, in NumPy or in PyTensor."""
    disassemble: Callable[[Floats], Mapping[str, Floats]]
    data: Mapping[str, Floats]

    @cached_property
    def runs(self) -> dict[str, slice]:
        ends = np.cumsum([block.size for block in self.blocks]).tolist()
        return {b.name: slice(end - b.size, end) for b, end in zip(self.blocks, ends, strict=True)}

    def _each(self, apply: Callable[[Prior, Floats], Floats], draws: Floats) -> Floats:
        parts = [apply(block.prior, draws[..., self.runs[block.name]]) for block in self.blocks]
        return np.concatenate(parts, axis=-1)

    def z(self, draws: Floats) -> Floats:
        """The internal parameters of each row."""
        with np.errstate(all="ignore"):
            return np.array(
                [
                    self.assemble(
                        np, {name: row[run] for name, run in self.runs.items()}, self.data
                    )
                    for row in draws
                ]
            )

    def log_density(self, draws: Floats) -> Floats:
        """The log prior density of each entry."""
        return self._each(lambda prior, values: prior.to_scipy().logpdf(values), draws)

    def to_real(self, draws: Floats) -> Floats:
        return self._each(to_real, draws)

    def from_real(self, real: Floats) -> Floats:
        return self._each(lambda prior, values: from_real(prior, values)[0], real)

    def log_density_of_real(self, real: Floats) -> Floats:
        stretch = self._each(lambda prior, values: from_real(prior, values)[1], real)
        return self.log_density(self.from_real(real)) + stretch

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        parts = [b.prior.to_scipy().rvs((count, b.size), random_state=rng) for b in self.blocks]
        return np.concatenate(parts, axis=-1)

    def start(self, z: Floats) -> tuple[Floats, Floats]:
        """A point on the whole line near z and well inside the priors, and a size of jitter."""
        with np.errstate(all="ignore"):
            values = self.disassemble(z)
        near = np.concatenate([values[block.name] for block in self.blocks])

        def quantile(level: float) -> Floats:
            with np.errstate(divide="ignore"):
                values = self._each(
                    lambda prior, v: prior.to_scipy().ppf(level) + np.zeros(len(v)), near
                )
                return np.clip(self.to_real(values), -200, 200)

        middle, low, high = map(quantile, (0.5, 0.05, 0.95))
        with np.errstate(all="ignore"):
            real = self.to_real(near)
        real = np.where(
            np.isfinite(real), real, np.where(real == -np.inf, np.maximum(low, middle - 3), middle)
        )
        return real, np.minimum((high - low) / 20, 0.5)


def labelled_groups(space: Space) -> list[tuple[Group, Any]]:
    """Each group that users see, aliases included, with its positions in z."""
    runs = space.runs()
    found = [(group, np.arange(space.size)[runs[group.name]]) for group in space.groups]
    repeated: dict[str, dict[str, int]] = {}
    for label in space.aliases:
        name, key = label.removesuffix("]").split("[")
        repeated.setdefault(name, {})[key] = space.shown[label]
    for name, keys in repeated.items():
        found.append((Group(name, tuple(keys), f"{name}_distance"), np.array(list(keys.values()))))
    return found
