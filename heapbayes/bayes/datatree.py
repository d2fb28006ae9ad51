"""Draws as an ArviZ DataTree."""

from typing import Any, cast

import numpy as np
import xarray as xr

from heapbayes.bayes.draws import Draws
from heapbayes.core.joint_prior import labelled_groups
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Criterion, Records, Rows
from heapbayes.core.space import Group
from heapbayes.core.types import Floats

_MAX_POINTWISE_VALUES = 10_000_000
_SAMPLE = ("chain", "draw")


def _variable(group: Group, values: Floats) -> xr.DataArray:
    if group.keys is None:
        return xr.DataArray(values[..., 0].copy(), dims=_SAMPLE)
    return xr.DataArray(values.copy(), {group.dim: list(group.keys)}, (*_SAMPLE, group.dim))


def to_datatree(found: Draws[Problem[Rows]]) -> xr.DataTree:
    problem, joint, draws, z = found.problem, found.joint, found.sampled, found.z
    chains, length, _ = draws.shape
    values = found.values.reshape(chains, length, -1)
    density = joint.log_density(draws)
    groups: dict[str, dict[str, Any]] = {
        "posterior": {
            g.name: _variable(g, values[..., i]) for g, i in labelled_groups(found.space)
        },
        "sample_stats": {name: (_SAMPLE, column.copy()) for name, column in found.stats.items()},
        "log_prior": {},
    }
    for block in joint.blocks:
        run = joint.runs[block.name]
        groups["posterior"].setdefault(
            block.name, _variable(block.whole, block.completed(draws[..., run]))
        )
        summed = Group(block.name, None), density[..., run].sum(axis=-1, keepdims=True)
        own = summed if block.remainder else (block.group, density[..., run])
        groups["log_prior"][block.name] = _variable(*own)
    coords = {"chain": np.arange(chains), "draw": np.arange(length)}
    tree = {name: xr.Dataset(variables).assign_coords(coords) for name, variables in groups.items()}
    if problem.has_records and not isinstance(observed := problem.observed(), Criterion):
        units, likelihood = problem.records.units, cast(Records, problem.records).likelihood
        tree["observed_data"] = xr.Dataset(
            {"reported": (tuple(observed.coords), observed.value)}, dict(observed.coords)
        )
        # With counts, ArviZ would leave out a whole row; with weights it would ignore them.
        one_each = units.is_simple and units.nobs == len(units.counts)
        if one_each and units.nobs * len(z) <= _MAX_POINTWISE_VALUES:
            pointwise = np.array([likelihood.pointwise(point)[units.pattern] for point in z])
            people = np.arange(units.nobs)
            tree["log_likelihood"] = xr.Dataset(
                {"reported": ((*_SAMPLE, "person"), pointwise.reshape(chains, length, -1))},
                coords | {"person": people, "record": ("person", people)},
            )
    return xr.DataTree.from_dict(tree)
