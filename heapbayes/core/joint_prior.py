"""The sampled variables of a model: their priors, and how they make up its parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from heapbayes.core.parameters import Group, ParameterSpace
from heapbayes.core.prior_families import frozen, with_remainder
from heapbayes.core.priors import Prior, from_real, is_joint, parameters_given, to_real
from heapbayes.errors import SpecificationError
from heapbayes.validate.types import Floats, Mask, Tensor


@dataclass(frozen=True)
class Block:
    """One sampled variable. `key` is the name under which a user replaces its prior."""

    group: Group
    prior: Prior
    key: str
    remainder: str | None = None
    """For shares that sum to one, the name of the last, which is left out of a draw."""
    parents: Mapping[str, str] = field(default_factory=dict)
    """For each parameter of the prior that is sampled too, the name of its variable."""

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
            if not isinstance(value, Prior) and value.size not in (
                1,
                self.size + is_joint(self.prior),
            ):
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

    @property
    def is_stated(self) -> bool:
        """False for the lower level of a hierarchy, whose spread is learnt and is no belief."""
        return not (self.parents or (self.group.shrinkage and self.group.shrinkage.is_learnt))

    def parents_in(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {parameter: values[name] for parameter, name in self.parents.items()}

    def law(self, values: Mapping[str, Floats]) -> Any:
        """SciPy's, given the values of the other variables."""
        return frozen(
            self.prior.distribution, parameters_given(self.prior, self.parents_in(values))
        )


@dataclass(frozen=True)
class JointPrior:
    """A draw is one vector: the blocks' values side by side."""

    blocks: tuple[Block, ...]
    compose: Callable[[ModuleType, Mapping[str, Tensor], Mapping[str, Tensor]], Tensor]
    """From the vector of each whole variable and `data` to z, in NumPy or in PyTensor."""
    disassemble: Callable[[Floats], Mapping[str, Floats]]
    data: Mapping[str, Floats]
    join: Callable[[ModuleType, Mapping[str, Tensor]], Mapping[str, Tensor]] = lambda xp, own: own
    """From the blocks to whole variables, of which single labels may be blocks of their own."""

    def assemble(
        self, xp: ModuleType, values: Mapping[str, Tensor], data: Mapping[str, Tensor]
    ) -> Tensor:
        """From the blocks' vectors to z."""
        return self.compose(xp, self.join(xp, values), data)

    @property
    def labels(self) -> list[str]:
        return [label for block in self.blocks for label in block.group.labels]

    @cached_property
    def is_parent(self) -> Mask:
        """The entries of a draw that are parameters of other priors. They come last."""
        names = {name for block in self.blocks for name in block.parents.values()}
        return np.repeat([b.name in names for b in self.blocks], [b.size for b in self.blocks])

    @property
    def parents_first(self) -> list[Block]:
        """Among the parents, each already comes after its own."""
        return sorted(self.blocks, key=lambda b: not self.is_parent[self.runs[b.name].start])

    def by_name(self, draws: Floats) -> dict[str, Floats]:
        return {name: draws[..., run] for name, run in self.runs.items()}

    @cached_property
    def runs(self) -> dict[str, slice]:
        ends = np.cumsum([block.size for block in self.blocks]).tolist()
        return {b.name: slice(end - b.size, end) for b, end in zip(self.blocks, ends, strict=True)}

    def _each(self, apply: Callable[[Prior, Floats], Floats], draws: Floats) -> Floats:
        parts = [apply(block.prior, draws[..., self.runs[block.name]]) for block in self.blocks]
        return np.concatenate(parts, axis=-1)

    def theta(self, draws: Floats) -> Floats:
        """The internal parameters of each row."""
        with np.errstate(all="ignore"):
            return np.array([self.assemble(np, self.by_name(row), self.data) for row in draws])

    def log_density(self, draws: Floats) -> Floats:
        """The log prior density of each entry, given its parents."""
        values = self.by_name(draws)
        return np.concatenate([b.law(values).logpdf(values[b.name]) for b in self.blocks], axis=-1)

    def to_real(self, draws: Floats) -> Floats:
        return self._each(to_real, draws)

    def from_real(self, real: Floats) -> Floats:
        return self._each(lambda prior, values: from_real(prior, values)[0], real)

    def log_density_of_real(self, real: Floats) -> Floats:
        stretch = self._each(lambda prior, values: from_real(prior, values)[1], real)
        return self.log_density(self.from_real(real)) + stretch

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        values: dict[str, Floats] = {}
        for block in self.parents_first:
            values[block.name] = block.law(values).rvs((count, block.size), random_state=rng)
        return np.concatenate([values[block.name] for block in self.blocks], axis=-1)

    def _quantile(self, level: float) -> Floats:
        """On the whole line, with each parent at its median."""
        medians: dict[str, Floats] = {}
        for block in self.parents_first[: self.is_parent.sum()]:
            medians[block.name] = block.law(medians).ppf(0.5)
        with np.errstate(divide="ignore"):
            values = [block.law(medians).ppf(level) + np.zeros(block.size) for block in self.blocks]
            return np.clip(self.to_real(np.concatenate(values)), -200, 200)

    def start(self, theta: Floats) -> tuple[Floats, Floats]:
        """A point on the whole line near z and well inside the priors, and a size of jitter."""
        with np.errstate(all="ignore"):
            values = self.disassemble(theta)
        near = np.concatenate([values[block.name] for block in self.blocks])
        middle, low, high = map(self._quantile, (0.5, 0.05, 0.95))
        with np.errstate(all="ignore"):
            real = self.to_real(near)
        real = np.where(
            np.isfinite(real), real, np.where(real == -np.inf, np.maximum(low, middle - 3), middle)
        )
        return real, np.minimum((high - low) / 20, 0.5)


def labelled_groups(space: ParameterSpace) -> list[tuple[Group, Any]]:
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
