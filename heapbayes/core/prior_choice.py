"""Priors for single labels, and priors as parameters, laid over the variables of any model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import ModuleType

import numpy as np

from heapbayes.core.joint_prior import Block, JointPrior
from heapbayes.core.parameters import Group
from heapbayes.core.priors import Prior, entry_of, nested_in
from heapbayes.errors import SpecificationError
from heapbayes.validate.options import suggest
from heapbayes.validate.types import Floats, Tensor
from heapbayes.validate.value_labels import other_spelling


class _Choice:
    def __init__(self, given: Mapping[str, Prior]) -> None:
        self.given, self.known = given, list[str]()
        self.parents: dict[str, Block] = {}

    def linked(self, block: Block) -> Block:
        """Each parameter that is a prior becomes a variable, such as `beta_sigma`."""
        names = {parameter: f"{block.key}_{parameter}" for parameter in nested_in(block.prior)}
        for parameter, prior in nested_in(block.prior).items():
            name = names[parameter]
            self.known.append(name)
            if name in self.given:  # this checks that it keeps to the parameter's range
                prior = self.given[name]
                Prior(block.prior.distribution, **{**block.prior.parameters, parameter: prior})
            self.parents[name] = self.linked(Block(Group(name, None), prior, name))
        return replace(block, parents=names)

    def _own_priors(self, block: Block) -> Iterator[Prior | None]:
        """The treated arm follows the untreated one, unless it has a prior of its own."""
        names = [block.key]
        if block.key not in self.given:
            names.append(block.key.removesuffix("_treated"))
        for key in block.group.keys or ():
            labels = [f"{name}[{own}]" for name in names for own in (key, other_spelling(key))]
            self.known += labels
            yield next((self.given[label] for label in labels if label in self.given), None)

    def pieces(self, block: Block) -> list[Block]:
        """If any label has a prior of its own, each becomes a variable."""
        if block.remainder or not any(own := list(self._own_priors(block))):
            return [self.linked(block)]
        parents, found = {} if all(own) else self.linked(block).parents, []
        for i, (label, prior) in enumerate(zip(block.group.labels, own, strict=True)):
            group, key = Group(label, None, limits=block.group.limits), label.partition("[")[2]
            piece = Block(group, prior or entry_of(block.prior, i), f"{block.key}[{key}")
            found.append(self.linked(piece) if prior else replace(piece, parents=parents))
        return found


def _refuse(name: str, known: Sequence[str]) -> None:
    stem, bracket, _ = name.partition("[")
    if bracket and stem in known and not any(one.startswith(f"{stem}[") for one in known):
        raise SpecificationError(
            f"{name} cannot have a prior of its own, since the values of {stem} are sampled "
            f"through other variables. Give a prior for {stem} as well, or for one of those that "
            "model.priors lists."
        )
    near = [one for one in known if bool(bracket) == ("[" in one)] or known
    raise SpecificationError(
        f"The model has no prior named {name!r}. The names are labels, with or without their "
        f"brackets, and those that model.priors lists. {suggest(name, list(dict.fromkeys(near)))}"
    )


def _joined(
    pieces: Mapping[str, list[Block]], xp: ModuleType, values: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    return {
        name: values[name] if name in values else xp.concatenate([values[b.name] for b in own])
        for name, own in pieces.items()
    }


def with_own_priors(joint: JointPrior, given: Mapping[str, Prior], known: list[str]) -> JointPrior:
    """`joint` has taken the priors that the user gave for whole groups, under the `known` names."""
    choice = _Choice(given)
    pieces = {block.name: choice.pieces(block) for block in joint.blocks}
    for name in given.keys() - {*known, *choice.known}:
        _refuse(name, [*known, *choice.known])
    blocks = (*(block for own in pieces.values() for block in own), *choice.parents.values())

    def disassemble(theta: Floats) -> dict[str, Floats]:
        whole, found = joint.disassemble(theta), dict.fromkeys(choice.parents, np.full(1, np.nan))
        for name, own in pieces.items():
            parts = np.split(whole[name], len(own))
            found |= {block.name: part for block, part in zip(own, parts, strict=True)}
        return found

    return replace(joint, blocks=blocks, disassemble=disassemble, join=partial(_joined, pieces))
