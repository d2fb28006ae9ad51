"""The sampled variables of a model: their priors, and how they make up its parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from heapbayes.core.parameters import Group, ParameterSpace, consecutive_runs
from heapbayes.core.prior_families import frozen, with_remainder
from heapbayes.core.priors import Prior, from_real, is_joint, parameters_given, to_real
from heapbayes.errors import SpecificationError
from heapbayes.validate.types import Floats, Mask, Tensor

_FARTHEST = 200
"""The limit of a quantile on the whole line, so that one at the edge of its support is finite."""
_BELOW_MEDIAN = 3
"""How far below its prior's median a variable may start, when the estimate is on its bound."""
_JITTER_DIVISOR = 20
"""Chains start within about a twentieth of a prior's central 90% of each other."""
_MOST_JITTER = 0.5
"""The limit of that jitter, since a vague prior says nothing of the posterior's width."""


@dataclass(frozen=True)
class Block:
    """One sampled variable, with its prior."""

    group: Group
    prior: Prior
    key: str
    """The name under which a user replaces its prior."""
    remainder: str | None = None
    """For shares that sum to one, the name of the last, which is left out of a draw."""
    parents: Mapping[str, str] = field(default_factory=dict)
    """For each parameter of the prior that is sampled too, the name of its variable."""

    def __post_init__(self) -> None:
        self._check_kind()
        self._check_lengths()
        self._check_support()

    def _check_kind(self) -> None:
        """Shares need a Dirichlet of their own length, and nothing else may have one."""
        if self.remainder is None:
            is_right = not is_joint(self.prior)
            wanted = "univariate"
        else:
            is_right = is_joint(self.prior) and self.prior.parameters["a"].size == self.size + 1
            wanted = f"a Dirichlet with one a for each of {', '.join(self.whole.keys or ())}"
        if not is_right:
            raise SpecificationError(f"The prior of {self.key} must be {wanted}, not {self.prior}.")

    def _check_lengths(self) -> None:
        length = len(self.whole.labels)
        for name, value in self.prior.parameters.items():
            if not isinstance(value, Prior) and value.size not in (1, length):
                raise SpecificationError(
                    f"The prior of {self.key} has {value.size} values of {name} for "
                    f"{', '.join(self.group.labels)}. Give one number, or {self.size}."
                )

    def _check_support(self) -> None:
        lower, upper = self.group.limits
        lowest, highest = self.prior.support
        if np.any(lowest < lower) or np.any(highest > upper):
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
        """The variable as PyMC and ArviZ show it, with the remainder of shares."""
        if self.remainder is None:
            return self.group
        keys = self.group.keys or ()
        return replace(self.group, keys=(*keys, self.remainder))

    def completed(self, values: Floats) -> Floats:
        """The values of `whole`, from those of a draw."""
        return values if self.remainder is None else with_remainder(values)

    @property
    def is_probability(self) -> bool:
        return self.group.limits == (0, 1)

    @property
    def is_stated(self) -> bool:
        """Whether the prior is a belief. That of a hierarchy's lower level is learnt instead."""
        if self.parents:
            return False
        shrinkage = self.group.shrinkage
        return shrinkage is None or not shrinkage.is_learnt

    def parents_in(self, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The values of the prior's sampled parameters, from those of all variables."""
        return {parameter: values[name] for parameter, name in self.parents.items()}

    def distribution(self, values: Mapping[str, Floats]) -> Any:
        """The prior as a SciPy distribution, given the values of the other variables."""
        parameters = parameters_given(self.prior, self.parents_in(values))
        return frozen(self.prior.distribution, parameters)


def _already_whole(xp: ModuleType, values: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
    return values


@dataclass(frozen=True)
class JointPrior:
    """The prior of all sampled variables. A draw is one vector: the blocks' values side by side."""

    blocks: tuple[Block, ...]
    compose: Callable[[ModuleType, Mapping[str, Tensor], Mapping[str, Tensor]], Tensor]
    """From the vector of each whole variable and `data` to theta, in NumPy or in PyTensor."""
    disassemble: Callable[[Floats], Mapping[str, Floats]]
    """From theta to the vector of each block."""
    data: Mapping[str, Floats]
    """The arrays that `compose` needs besides the variables."""
    join: Callable[[ModuleType, Mapping[str, Tensor]], Mapping[str, Tensor]] = _already_whole
    """From the blocks to whole variables, of which single labels may be blocks of their own."""

    @property
    def labels(self) -> list[str]:
        """The label of each entry of a draw."""
        return [label for block in self.blocks for label in block.group.labels]

    @cached_property
    def runs(self) -> dict[str, slice]:
        """Where each block lies in a draw."""
        return consecutive_runs(block.group for block in self.blocks)

    def by_name(self, draws: Floats) -> dict[str, Floats]:
        """Split draws into their blocks, along the last axis."""
        return {name: draws[..., run] for name, run in self.runs.items()}

    @cached_property
    def _parent_names(self) -> set[str]:
        return {name for block in self.blocks for name in block.parents.values()}

    @cached_property
    def is_parent(self) -> Mask:
        """The entries of a draw that are parameters of other priors. They come last."""
        by_block = [block.name in self._parent_names for block in self.blocks]
        return np.repeat(by_block, [block.size for block in self.blocks])

    @property
    def _parent_blocks(self) -> list[Block]:
        """The blocks that are parameters of other priors. Each comes after its own parents."""
        return [block for block in self.blocks if block.name in self._parent_names]

    @property
    def parents_first(self) -> list[Block]:
        """The blocks in an order in which they can be drawn."""
        children = [block for block in self.blocks if block.name not in self._parent_names]
        return self._parent_blocks + children

    def assemble(
        self, xp: ModuleType, values: Mapping[str, Tensor], data: Mapping[str, Tensor]
    ) -> Tensor:
        """The internal vector theta, from the vector of each block."""
        return self.compose(xp, self.join(xp, values), data)

    def theta(self, draws: Floats) -> Floats:
        """The internal parameters of each row."""
        with np.errstate(all="ignore"):
            return np.array([self.assemble(np, self.by_name(row), self.data) for row in draws])

    def log_density(self, draws: Floats) -> Floats:
        """The log prior density of each entry, given its parents."""
        values = self.by_name(draws)
        by_block = [block.distribution(values).logpdf(values[block.name]) for block in self.blocks]
        return np.concatenate(by_block, axis=-1)

    def to_real(self, draws: Floats) -> Floats:
        """Transform draws to the whole line, as PyMC does."""
        values = self.by_name(draws)
        by_block = [to_real(block.prior, values[block.name]) for block in self.blocks]
        return np.concatenate(by_block, axis=-1)

    def _from_real_with_jacobian(self, real: Floats) -> tuple[Floats, Floats]:
        values = []
        log_jacobians = []
        for block in self.blocks:
            block_values, log_jacobian = from_real(block.prior, real[..., self.runs[block.name]])
            values.append(block_values)
            log_jacobians.append(log_jacobian)
        return np.concatenate(values, axis=-1), np.concatenate(log_jacobians, axis=-1)

    def from_real(self, real: Floats) -> Floats:
        """The inverse of `to_real`."""
        draws, _ = self._from_real_with_jacobian(real)
        return draws

    def values_of(self, real: Tensor) -> dict[str, Tensor]:
        """Each variable on its own scale, from all of them on the whole line. It may be traced."""
        values = {}
        for block in self.blocks:
            values[block.name], _ = from_real(block.prior, real[self.runs[block.name]])
        return values

    def log_density_of_real(self, real: Floats) -> Floats:
        """The log prior density of each entry on the whole line."""
        draws, log_jacobian = self._from_real_with_jacobian(real)
        return self.log_density(draws) + log_jacobian

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent draws from the prior, one in each row."""
        values: dict[str, Floats] = {}
        for block in self.parents_first:
            distribution = block.distribution(values)
            values[block.name] = distribution.rvs((count, block.size), random_state=rng)
        return np.concatenate([values[block.name] for block in self.blocks], axis=-1)

    def _quantile(self, level: float) -> Floats:
        """Each entry's quantile on the whole line, with each parent at its median."""
        medians: dict[str, Floats] = {}
        for block in self._parent_blocks:
            medians[block.name] = block.distribution(medians).ppf(0.5)
        with np.errstate(divide="ignore"):
            by_block = [
                block.distribution(medians).ppf(level) + np.zeros(block.size)
                for block in self.blocks
            ]
            real = self.to_real(np.concatenate(by_block))
        return np.clip(real, -_FARTHEST, _FARTHEST)

    def start(self, theta: Floats) -> tuple[Floats, Floats]:
        """A point on the whole line near theta and well inside the priors, and a size of jitter."""
        with np.errstate(all="ignore"):
            values = self.disassemble(theta)
            real = self.to_real(np.concatenate([values[block.name] for block in self.blocks]))
        median = self._quantile(0.5)
        low = self._quantile(0.05)
        high = self._quantile(0.95)
        near_lower_bound = np.maximum(low, median - _BELOW_MEDIAN)
        fallback = np.where(real == -np.inf, near_lower_bound, median)
        point = np.where(np.isfinite(real), real, fallback)
        jitter = np.minimum((high - low) / _JITTER_DIVISOR, _MOST_JITTER)
        return point, jitter


def labelled_groups(space: ParameterSpace) -> list[tuple[Group, Any]]:
    """Each group that users see, aliases included, with its positions in theta."""
    runs = space.runs()
    positions = np.arange(space.size)
    groups = [(group, positions[runs[group.name]]) for group in space.groups]

    alias_positions: dict[str, dict[str, int]] = {}
    for label in space.aliases:
        name, key = label.removesuffix("]").split("[")
        alias_positions.setdefault(name, {})[key] = space.shown[label]
    for name, by_key in alias_positions.items():
        group = Group(name, tuple(by_key), f"{name}_distance")
        groups.append((group, np.array(list(by_key.values()))))
    return groups
