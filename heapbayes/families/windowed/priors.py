"""The priors of a windowed model: its parts' defaults, with the user's laid over them.

Defaults sit on the data's scale: slopes per standard deviation, and the baseline at the mean
covariates. A prior that the user gives for a label applies to that label as it is reported.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType

import numpy as np

from heapbayes.core.joint_prior import Block, JointPrior
from heapbayes.core.parts import DefaultPrior, Part
from heapbayes.core.priors import Prior, refuse_unknown
from heapbayes.core.space import Space
from heapbayes.core.types import Floats, Ints, Tensor
from heapbayes.errors import SpecificationError
from heapbayes.families.windowed.structure import Structure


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


def _assemble(
    space: Space, choices: list[_Sampled], xp: ModuleType, values: Mapping[str, Tensor], _: object
) -> Tensor:
    slopes = choices[0].internal(xp, values, 0.0) if len(space.centre) else np.zeros(0)
    offset = (slopes * space.centre).sum()
    return xp.concatenate([choice.internal(xp, values, offset) for choice in choices])


def _disassemble(space: Space, choices: list[_Sampled], z: Floats) -> dict[str, Floats]:
    natural, values = space.natural(z), dict[str, Floats]()
    for one in choices:
        own = [natural[one.where]] if one.is_labelled else one.default.from_internal(z[one.where])
        values |= {block.name: value for block, value in zip(one.blocks, own, strict=True)}
    return values


def make_joint_prior(
    structure: Structure, crude_hazard: float, given: Mapping[str, Prior]
) -> JointPrior:
    reference = structure.reference(crude_hazard)
    # Periods past `censor` must not move the prior, or it would differ between heaping schemes.
    level = structure.baseline.nearest(
        reference, 1.0 * (np.arange(len(reference)) < structure.periods)
    )
    centres = {structure.baseline: level, structure.kernel: structure.kernel.starts[0]}
    known: list[str] = []
    choices = [
        _choose(structure, default, end, given, known)
        for part, end in structure.parts
        for default in part.default_priors(centres.get(part, np.zeros(part.size)))
    ]
    refuse_unknown(given, known)
    blocks = tuple(block for choice in choices for block in choice.blocks)
    space = structure.space
    return JointPrior(
        blocks, partial(_assemble, space, choices), partial(_disassemble, space, choices), {}
    )


def prior_names(part: Part, centre: Floats) -> set[str]:
    """Those under which a user may give the untreated arm's priors for a part."""
    variables = (group for one in part.default_priors(centre) for group, _ in one.variables)
    return {group.name for group in (*part.groups, *variables)}
