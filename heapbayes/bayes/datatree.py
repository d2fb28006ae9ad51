"""Draws as an ArviZ DataTree."""

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np
import xarray as xr

from heapbayes.bayes.draws import Draws
from heapbayes.compiled.progress import progress_bar
from heapbayes.core.joint_prior import labelled_groups
from heapbayes.core.parameters import Group
from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Criterion, Records, Reported, Rows
from heapbayes.core.replicates import generator, one_blas_thread
from heapbayes.errors import warn
from heapbayes.validate.options import whole_number
from heapbayes.validate.types import Floats, Ints, Seed

_MAX_POINTWISE_VALUES = 10_000_000
_MOST_VALUES = 50_000_000
_PRIOR_DRAWS = 1000
_INSTEAD = "post.sensitivity()"
_SAMPLE = ("chain", "draw")


def _variable(group: Group, values: Floats) -> xr.DataArray:
    if group.keys is None:
        return xr.DataArray(values[..., 0].copy(), dims=_SAMPLE)
    return xr.DataArray(values.copy(), {group.dim: list(group.keys)}, (*_SAMPLE, group.dim))


def _parameters(found: Draws[Problem[Rows]], draws: Floats, values: Floats) -> xr.Dataset:
    """The labelled parameters, and then any other variable that is sampled."""
    joint, shaped = found.joint, values.reshape(*draws.shape[:2], -1)
    variables = {g.name: _variable(g, shaped[..., i]) for g, i in labelled_groups(found.space)}
    for block in joint.blocks:
        own = block.completed(draws[..., joint.runs[block.name]])
        variables.setdefault(block.name, _variable(block.whole, own))
    return _numbered(xr.Dataset(variables))


def _numbered(group: xr.Dataset) -> xr.Dataset:
    return group.assign_coords({n: np.arange(group.sizes[n]) for n in _SAMPLE if n in group.sizes})


def _of_the_sampler(found: Draws[Problem[Rows]]) -> dict[str, xr.Dataset]:
    joint, log_prior = found.joint, {}
    density = joint.log_density(found.sampled)
    for block in joint.blocks:
        run = joint.runs[block.name]
        summed = Group(block.name, None), density[..., run].sum(axis=-1, keepdims=True)
        own = summed if block.remainder else (block.group, density[..., run])
        log_prior[block.name] = _variable(*own)
    stats = {name: (_SAMPLE, column.copy()) for name, column in found.stats.items()}
    return {
        "posterior": _parameters(found, found.sampled, found.values),
        "sample_stats": _numbered(xr.Dataset(stats)),
        "log_prior": _numbered(xr.Dataset(log_prior)),
    }


def to_datatree(found: Draws[Problem[Rows]]) -> xr.DataTree:
    problem, theta, tree = found.problem, found.theta, _of_the_sampler(found)
    chains, length, _ = found.sampled.shape
    coords = {"chain": np.arange(chains), "draw": np.arange(length)}
    if problem.has_records and not isinstance(observed := problem.observed(), Criterion):
        sample_design, likelihood = (
            problem.records.sample_design,
            cast(Records, problem.records).likelihood,
        )
        tree["observed_data"] = xr.Dataset(
            {"reported": (tuple(observed.coords), observed.value)}, dict(observed.coords)
        )
        # With counts, ArviZ would leave out a whole row; with weights it would ignore them.
        one_each = sample_design.is_simple and sample_design.nobs == len(sample_design.counts)
        if one_each and sample_design.nobs * len(theta) <= _MAX_POINTWISE_VALUES:
            pointwise = np.array(
                [likelihood.pointwise(point)[sample_design.pattern] for point in theta]
            )
            people = np.arange(sample_design.nobs)
            tree["log_likelihood"] = xr.Dataset(
                {"reported": ((*_SAMPLE, "person"), pointwise.reshape(chains, length, -1))},
                coords | {"person": people, "record": ("person", people)},
            )
    return xr.DataTree.from_dict(tree)


def _spaced(length: int, count: int) -> Ints:
    return np.arange(min(count, length)) * length // min(count, length)


def _by_person(
    theta: Floats,
    each: Callable[[Floats], np.ndarray],
    like: np.ndarray,
    label: str,
    progress: bool,
) -> xr.Dataset:
    """`z` is chains by draws by entries."""
    found = np.empty((*theta.shape[:2], len(like)), like.dtype)
    with progress_bar(label, theta.shape[0] * theta.shape[1], progress) as show, one_blas_thread():
        for done, place in enumerate(np.ndindex(theta.shape[:2]), 1):
            found[place] = each(theta[place])
            show(done)
    return _numbered(xr.Dataset({"reported": ((*_SAMPLE, "person"), found)}))


def _of_the_people(
    found: Draws[Problem[Rows]],
    theta: Floats,
    prior_z: Floats,
    rng: np.random.Generator,
    progress: bool,
) -> dict[str, xr.Dataset]:
    records, (chains, length, _) = cast(Records, found.problem.records), theta.shape
    sample_design, people = records.sample_design, cast(Reported, found.problem.reported())
    room = _MOST_VALUES // (sample_design.nobs * chains)
    tree = {
        "observed_data": xr.Dataset({"reported": ("person", people.value)}),
        "constant_data": xr.Dataset({n: ("person", own) for n, own in people.columns.items()}),
    }
    with np.errstate(all="ignore"):
        for name, points in (("posterior", theta), ("prior", prior_z)):
            kept = _spaced(points.shape[1], room * chains // len(points))
            drawn = partial(people.draw, rng=rng)
            group = _by_person(
                points[:, kept], drawn, people.value, f"Drawing from the {name}", progress
            )
            tree[f"{name}_predictive"] = group.assign_coords(draw=kept)
    if found.is_pseudo:
        warn(
            "With a survey design there is no log-likelihood of one person, so az.loo, az.compare, "
            f"az.loo_pit and az.psense_summary cannot work. {_INSTEAD} does, and hb.vuong compares "
            "fits. Observed and predictive reports are unweighted; post.check() weights them."
        )
    elif room < length:
        warn(
            f"{sample_design.nobs:,} people by {chains * length:,} draws are too many values, "
            "so there is "
            f"no log-likelihood, and the predictive groups have {room:,} draws a chain. Call "
            f"post.loo(), hb.compare_loo() and {_INSTEAD}, which never hold them all; or pass "
            f"draws={room}."
        )
    else:
        pattern, pointwise = (
            sample_design.pattern.repeat(sample_design.counts),
            records.likelihood.pointwise,
        )
        tree["log_likelihood"] = _by_person(
            theta,
            lambda own: pointwise(own)[pattern],
            np.zeros(sample_design.nobs),
            "Log-likelihood",
            progress,
        )
    return {
        name: own.assign_coords(person=np.arange(sample_design.nobs)) for name, own in tree.items()
    }


def to_arviz(
    found: Draws[Problem[Rows]], draws: int | None, seed: Seed, progress: bool
) -> xr.DataTree:
    (chains, length, _), rng, joint = found.sampled.shape, generator(seed), found.joint
    kept = _spaced(length, length if draws is None else whole_number("draws", draws, 4))
    tree = {
        name: _numbered(own.isel(draw=kept, missing_dims="ignore"))
        for name, own in _of_the_sampler(found).items()
    }
    prior = joint.draw(min(chains * len(kept), _PRIOR_DRAWS), rng)
    prior_z = joint.theta(prior)
    tree["prior"] = _parameters(found, prior[None], found.space.natural(prior_z))
    if found.without_likelihood is not None:
        warn(f"There are no groups for the reports. {found.without_likelihood} Use {_INSTEAD}.")
    elif not found.problem.has_records:
        warn("This was saved with data=False, so there are no groups for the reports.")
    elif found.problem.nobs * chains > _MOST_VALUES:
        warn(
            f"{found.problem.nobs:,} people are too many to list, so there are no groups for the "
            f"reports. Call post.loo(), post.check() and {_INSTEAD}, which work on counts."
        )
    else:
        theta = found.theta.reshape(chains, length, -1)[:, kept]
        tree |= _of_the_people(found, theta, prior_z[None], rng, progress)
    return xr.DataTree.from_dict(tree)
