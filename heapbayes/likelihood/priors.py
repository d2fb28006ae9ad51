"""The priors of a windowed model: its parts' defaults, with the user's laid over them.

Defaults sit on the data's scale: slopes per standard deviation, and the baseline at the mean
covariates. A prior that the user gives for a label applies to that label as it is reported.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np

from heapbayes.core.joint_prior import Block, JointPrior
from heapbayes.core.parts import DefaultPrior, Part
from heapbayes.core.prior_choice import with_own_priors
from heapbayes.core.priors import Prior
from heapbayes.errors import SpecificationError
from heapbayes.likelihood.shift_prior import SHIFT, Shifts
from heapbayes.likelihood.structure import Structure
from heapbayes.validate.types import Floats, Ints, Tensor

type Defaults = Callable[[Part], list[DefaultPrior]]


@dataclass(frozen=True)
class _Sampled:
    """What is sampled for some groups of one arm: the default variables, or else the label."""

    default: DefaultPrior
    end: str
    where: Ints
    blocks: tuple[Block, ...]
    is_labelled: bool

    def internal(self, xp: ModuleType, values: Mapping[str, Tensor], offset: Tensor) -> Tensor:
        own = [values[block.name] for block in self.blocks]
        if not self.is_labelled:
            return self.default.to_internal(xp, *own)
        if self.default.as_labelled is None:
            return self.default.groups[0].internal(xp, own[0], offset)
        of_arm = {
            n.removesuffix(self.end): v for n, v in sorted(values.items()) if n.endswith(self.end)
        }
        return self.default.as_labelled[1](xp, own[0], of_arm)


def _choose(
    structure: Structure,
    default: DefaultPrior,
    end: str,
    given: Mapping[str, Prior],
    known: list[str],
) -> _Sampled:
    """The treated arm follows the untreated one, unless it has a prior of its own."""
    label, variables = default.groups[0], default.variables
    where = structure.space.index(*(group.name + end for group in default.groups))
    if variables[0][0].name == label.name and label.level and structure.n_slopes:
        variables = ((replace(label, name=f"{label.name}_at_mean"), variables[0][1]),)
    names = [group.name for group, _ in variables]
    labels = [label.name] * (len(default.groups) == 1)
    known.extend(dict.fromkeys(name + end for name in (*labels, *names)))
    suffix = end if any(name + end in given for name in (*labels, *names)) else ""
    if labels and label.name not in names and label.name + suffix in given:
        if clash := [name + suffix for name in names if name + suffix in given]:
            raise SpecificationError(
                f"The priors for {label.name + suffix} and {clash[0]} set the same thing. "
                "Give one of them."
            )
        name = label.name if default.as_labelled is None else default.as_labelled[0]
        block = Block(replace(label, name=name + end), given[label.name + suffix], label.name + end)
        return _Sampled(default, end, where, (block,), True)
    blocks = tuple(
        Block(
            group.ending_in(end),
            given.get(group.name + end, given.get(group.name, prior)),
            group.name + end,
            default.remainder,
        )
        for group, prior in variables
    )
    return _Sampled(default, end, where, blocks, names == [label.name])


class Variables:
    """All that is sampled for a structure, and how it makes up the parameters."""

    def __init__(
        self, structure: Structure, defaults: Defaults, given: Mapping[str, Prior]
    ) -> None:
        self.space, self.given, self.known = structure.space, given, list[str]()
        self.shifts = Shifts(structure, given[SHIFT]) if SHIFT in given else None
        self.known += [SHIFT] * structure.groups.are_arms
        self.choices, self.blocks = list[_Sampled](), list[Block]()
        for part, end in structure.parts:
            own = [_choose(structure, one, end, given, self.known) for one in defaults(part)]
            if not (self.shifts and end and part is structure.baseline):
                self.choices += own
                self.blocks += [block for choice in own for block in choice.blocks]
                continue
            self.blocks.append(self.shifts.block)
            if clash := [
                block.key for choice in own for block in choice.blocks if block.key in given
            ]:
                raise SpecificationError(
                    f"The priors for shift and {clash[0]} set the same thing. Give one of them."
                )

    def by_group(self, xp: ModuleType, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The internal values of each group, which depend on that group's variables alone."""
        centre, found = self.space.centre, dict[str, Tensor]()
        slopes = self.choices[0].internal(xp, values, 0.0) if len(centre) else np.zeros(0)
        offset = (slopes * centre).sum()
        for choice in self.choices:
            own, groups, done = choice.internal(xp, values, offset), choice.default.groups, 0
            for group in groups:
                size = len(group.labels)
                found[group.name + choice.end] = own[done : done + size] if groups[1:] else own
                done += size
        return found | (self.shifts.treated(xp, found, values[SHIFT]) if self.shifts else {})

    def _assemble(self, xp: ModuleType, values: Mapping[str, Tensor], _: object) -> Tensor:
        found = self.by_group(xp, values)
        return xp.concatenate([found[group.name] for group in self.space.groups])

    def _disassemble(self, theta: Floats) -> dict[str, Floats]:
        natural, values = self.space.natural(theta), dict[str, Floats]()
        for one in self.choices:
            own = (
                [natural[one.where]]
                if one.is_labelled
                else one.default.from_internal(theta[one.where])
            )
            values |= {block.name: value for block, value in zip(one.blocks, own, strict=True)}
        return values | ({SHIFT: self.shifts.of(theta)} if self.shifts else {})

    def joint(self) -> JointPrior:
        joint = JointPrior(tuple(self.blocks), self._assemble, self._disassemble, {})
        return with_own_priors(joint, self.given, self.known)


def own_defaults(structure: Structure, reference: Floats, part: Part) -> list[DefaultPrior]:
    """A part's own, with the baseline's about a `reference` value in each period."""
    if part is structure.baseline:
        # Periods past `censor` must not move the prior, or it would differ between schemes.
        trust = 1.0 * (np.arange(len(reference)) < structure.periods)
        return part.default_priors(structure.baseline.nearest(reference, trust))
    is_kernel = part is structure.kernel
    return part.default_priors(structure.kernel.starts[0] if is_kernel else np.zeros(part.size))


def prior_names(part: Part, centre: Floats) -> set[str]:
    """Those under which a user may give the untreated arm's priors for a part."""
    variables = (group for one in part.default_priors(centre) for group, _ in one.variables)
    return {group.name for group in (*part.groups, *variables)}
