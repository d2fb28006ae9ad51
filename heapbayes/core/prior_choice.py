"""Priors for single labels, and priors as parameters, laid over the variables of any model."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import NoReturn

import numpy as np

from heapbayes.core.joint_prior import Block, JointPrior
from heapbayes.core.parameters import Group
from heapbayes.core.priors import Prior, entry_of, nested_in
from heapbayes.errors import SpecificationError
from heapbayes.validate.options import suggest
from heapbayes.validate.types import Floats, Tensor
from heapbayes.validate.value_labels import other_spelling


class _BlockSplitter:
    """Splits blocks by the user's priors, and collects the names and parents that it meets."""

    def __init__(self, given: Mapping[str, Prior], plain_keys: Mapping[str, str]) -> None:
        self.given = given
        self.plain_keys = plain_keys
        self.known_names: list[str] = []
        self.parents: dict[str, Block] = {}

    def pieces(self, block: Block) -> list[Block]:
        """The block whole; or, if any label has a prior of its own, a block for each label."""
        if block.remainder:
            return [self._with_parents(block)]
        label_priors = self._label_priors(block)
        if all(prior is None for prior in label_priors):
            return [self._with_parents(block)]

        # The labels that keep the block's prior go on sharing its parents.
        shared_parents: Mapping[str, str] = {}
        if any(prior is None for prior in label_priors):
            shared_parents = self._with_parents(block).parents
        pieces = []
        for i, (label, prior) in enumerate(zip(block.group.labels, label_priors, strict=True)):
            group = Group(label, None, limits=block.group.limits)
            key = block.key + label[label.index("[") :]
            if prior is None:
                pieces.append(Block(group, entry_of(block.prior, i), key, parents=shared_parents))
            else:
                pieces.append(self._with_parents(Block(group, prior, key)))
        return pieces

    def _label_priors(self, block: Block) -> list[Prior | None]:
        """For each of the block's labels, the prior that the user gave it, if any."""
        names = [block.key]
        if block.key not in self.given:
            # A prior for "p[1]" holds in every group that has none of its own.
            names.append(self.plain_keys.get(block.key, block.key))
        priors = []
        for key in block.group.keys or ():
            spellings = key, other_spelling(key)
            labels = [f"{name}[{spelling}]" for name in names for spelling in spellings]
            self.known_names += labels
            matches = [self.given[label] for label in labels if label in self.given]
            priors.append(matches[0] if matches else None)
        return priors

    def _with_parents(self, block: Block) -> Block:
        """Make a variable, such as `beta_sigma`, of each parameter that is itself a prior."""
        parent_names = {}
        for parameter, nested_prior in nested_in(block.prior).items():
            name = f"{block.key}_{parameter}"
            parent_names[parameter] = name
            self.known_names.append(name)
            prior = self.given.get(name, nested_prior)
            if name in self.given:
                _check_as_parameter(block.prior, parameter, prior)
            self.parents[name] = self._with_parents(Block(Group(name, None), prior, name))
        return replace(block, parents=parent_names)


def _check_as_parameter(prior: Prior, parameter: str, replacement: Prior) -> None:
    """Building the prior anew refuses a replacement that leaves the parameter's range."""
    Prior(prior.distribution, **{**prior.parameters, parameter: replacement})


def _refuse_unknown(name: str, known_names: Sequence[str]) -> NoReturn:
    is_label = "[" in name
    stem = name.partition("[")[0]
    stem_takes_labels = any(known.startswith(f"{stem}[") for known in known_names)
    if is_label and stem in known_names and not stem_takes_labels:
        raise SpecificationError(
            f"{name} cannot have a prior of its own, since the values of {stem} are sampled "
            f"through other variables. Give a prior for {stem} as well, or for one of those that "
            "model.priors lists."
        )
    candidates = [known for known in known_names if ("[" in known) == is_label]
    if not candidates:
        candidates = list(known_names)
    suggestion = suggest(name, list(dict.fromkeys(candidates)))
    raise SpecificationError(
        f"The model has no prior named {name!r}. The names are labels, with or without their "
        f"brackets, and those that model.priors lists. {suggestion}"
    )


def _join_pieces(
    pieces: Mapping[str, list[Block]], xp: ModuleType, values: Mapping[str, Tensor]
) -> dict[str, Tensor]:
    """The values of whole variables, from those of the blocks into which some were split."""
    whole = {}
    for name, blocks in pieces.items():
        if name in values:
            whole[name] = values[name]
        else:
            whole[name] = xp.concatenate([values[block.name] for block in blocks])
    return whole


def with_own_priors(
    joint: JointPrior,
    given: Mapping[str, Prior],
    known: list[str],
    plain_keys: Mapping[str, str] | None = None,
) -> JointPrior:
    """Add the user's priors for single labels, and a variable for each prior within a prior.

    `joint` has already taken the priors that were given for whole groups, under the `known` names.
    `plain_keys` gives, for a block that one arm or group has a copy of, its key without the suffix.
    """
    splitter = _BlockSplitter(given, {} if plain_keys is None else plain_keys)
    pieces = {block.name: splitter.pieces(block) for block in joint.blocks}
    known_names = [*known, *splitter.known_names]
    for name in given:
        if name not in known_names:
            _refuse_unknown(name, known_names)
    parents = splitter.parents

    def disassemble(theta: Floats) -> dict[str, Floats]:
        whole = joint.disassemble(theta)
        values = {name: np.full(1, np.nan) for name in parents}  # theta does not hold them
        for name, blocks in pieces.items():
            for block, part in zip(blocks, np.split(whole[name], len(blocks)), strict=True):
                values[block.name] = part
        return values

    children = [block for blocks in pieces.values() for block in blocks]
    return replace(
        joint,
        blocks=(*children, *parents.values()),
        disassemble=disassemble,
        join=partial(_join_pieces, pieces),
    )
