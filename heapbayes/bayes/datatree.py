"""A posterior's draws as an ArviZ DataTree."""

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
"""In `idata`, which a user may open in passing: 80 MB."""
_MOST_VALUES = 50_000_000
"""In one group of `to_arviz()`: 400 MB."""
_PRIOR_DRAWS = 1000
_INSTEAD = "post.sensitivity()"
_SAMPLE_DIMS = ("chain", "draw")
_PERSON_DIMS = ("chain", "draw", "person")


def to_datatree(posterior: Draws[Problem[Rows]]) -> xr.DataTree:
    """The tree that sampling `to_pymc()` would give, with the reports as that model codes them."""
    problem = posterior.problem
    groups = _sampler_groups(posterior)
    if not problem.has_records:
        return xr.DataTree.from_dict(groups)
    observed = problem.observed()
    if isinstance(observed, Criterion):
        return xr.DataTree.from_dict(groups)

    reported = (tuple(observed.coords), observed.value)
    groups["observed_data"] = xr.Dataset({"reported": reported}, dict(observed.coords))
    records = cast(Records, problem.records)
    design = records.sample_design
    # With counts, ArviZ would leave out a whole row; with weights it would ignore them.
    has_row_per_person = design.is_simple and design.nobs == len(design.counts)
    if has_row_per_person and design.nobs * len(posterior.theta) <= _MAX_POINTWISE_VALUES:
        people = np.arange(design.nobs)
        log_likelihood = _log_likelihood(records, _by_chain(posterior), progress=False)
        groups["log_likelihood"] = log_likelihood.assign_coords(
            person=people, record=("person", people)
        )
    return xr.DataTree.from_dict(groups)


def to_arviz(
    posterior: Draws[Problem[Rows]], draws: int | None, seed: Seed, progress: bool
) -> xr.DataTree:
    """The tree for ArviZ's functions, with the prior, the predictions and each person's report."""
    rng = generator(seed)
    n_wanted = posterior.n_draws if draws is None else whole_number("draws", draws, 4)
    kept = _evenly_spaced(posterior.n_draws, n_wanted)
    groups = {
        name: _numbered(group.isel(draw=kept, missing_dims="ignore"))
        for name, group in _sampler_groups(posterior).items()
    }
    joint = posterior.joint
    prior = joint.draw(min(posterior.n_chains * len(kept), _PRIOR_DRAWS), rng)
    prior_theta = joint.theta(prior)
    groups["prior"] = _parameters(posterior, prior[None], posterior.space.natural(prior_theta))

    problem = posterior.problem
    if posterior.without_likelihood is not None:
        warn(f"There are no groups for the reports. {posterior.without_likelihood} Use {_INSTEAD}.")
    elif not problem.has_records:
        warn("This was saved with data=False, so there are no groups for the reports.")
    elif problem.nobs * posterior.n_chains > _MOST_VALUES:
        warn(
            f"{problem.nobs:,} people are too many to list, so there are no groups for the "
            f"reports. Call post.loo(), post.check() and {_INSTEAD}, which work on counts."
        )
    else:
        theta = _by_chain(posterior)[:, kept]
        groups |= _report_groups(posterior, theta, prior_theta[None], rng, progress)
    return xr.DataTree.from_dict(groups)


def _by_chain(posterior: Draws[Problem[Rows]]) -> Floats:
    """theta, as chains by draws by entries."""
    return posterior.theta.reshape(posterior.n_chains, posterior.n_draws, -1)


def _evenly_spaced(length: int, count: int) -> Ints:
    """Up to `count` positions among `length`."""
    count = min(count, length)
    return np.arange(count) * length // count


def _numbered(group: xr.Dataset) -> xr.Dataset:
    """The group with its chains and its draws numbered from zero."""
    numbers = {dim: np.arange(group.sizes[dim]) for dim in _SAMPLE_DIMS if dim in group.sizes}
    return group.assign_coords(numbers)


def _variable(group: Group, values: Floats) -> xr.DataArray:
    if group.keys is None:
        return xr.DataArray(values[..., 0].copy(), dims=_SAMPLE_DIMS)
    return xr.DataArray(values.copy(), {group.dim: list(group.keys)}, (*_SAMPLE_DIMS, group.dim))


def _sampler_groups(posterior: Draws[Problem[Rows]]) -> dict[str, xr.Dataset]:
    """The groups that need no records."""
    return {
        "posterior": _parameters(posterior, posterior.sampled, posterior.values),
        "sample_stats": _sample_stats(posterior),
        "log_prior": _log_prior(posterior),
    }


def _parameters(posterior: Draws[Problem[Rows]], sampled: Floats, values: Floats) -> xr.Dataset:
    """The labelled parameters, and then any other variable that is sampled."""
    joint = posterior.joint
    values = values.reshape(*sampled.shape[:2], -1)
    variables = {}
    for group, positions in labelled_groups(posterior.space):
        variables[group.name] = _variable(group, values[..., positions])
    for block in joint.blocks:
        if block.name not in variables:
            whole = block.completed(sampled[..., joint.runs[block.name]])
            variables[block.name] = _variable(block.whole, whole)
    return _numbered(xr.Dataset(variables))


def _sample_stats(posterior: Draws[Problem[Rows]]) -> xr.Dataset:
    stats = dict(posterior.stats)
    if "maxdepth_reached" in stats:  # that is nutpie's name, and ArviZ looks for PyMC's
        stats.setdefault("reached_max_treedepth", stats["maxdepth_reached"])
    columns = {name: (_SAMPLE_DIMS, column.copy()) for name, column in stats.items()}
    return _numbered(xr.Dataset(columns))


def _log_prior(posterior: Draws[Problem[Rows]]) -> xr.Dataset:
    joint = posterior.joint
    log_density = joint.log_density(posterior.sampled)
    variables = {}
    for block in joint.blocks:
        entries = log_density[..., joint.runs[block.name]]
        if block.remainder:  # shares that sum to one have a single, joint density
            variables[block.name] = xr.DataArray(entries.sum(axis=-1), dims=_SAMPLE_DIMS)
        else:
            variables[block.name] = _variable(block.group, entries)
    return _numbered(xr.Dataset(variables))


def _by_person(
    theta: Floats,
    compute: Callable[[Floats], np.ndarray],
    like: np.ndarray,
    label: str,
    progress: bool,
) -> xr.Dataset:
    """`compute` at each draw of theta, which is chains by draws by entries.

    Each result has the length and the type of `like`.
    """
    n_chains, n_draws, _ = theta.shape
    values = np.empty((n_chains, n_draws, len(like)), like.dtype)
    with progress_bar(label, n_chains * n_draws, progress) as show, one_blas_thread():
        for done, position in enumerate(np.ndindex(n_chains, n_draws), start=1):
            values[position] = compute(theta[position])
            show(done)
    return _numbered(xr.Dataset({"reported": (_PERSON_DIMS, values)}))


def _log_likelihood(records: Records, theta: Floats, progress: bool) -> xr.Dataset:
    design = records.sample_design
    pattern_of_person = design.pattern.repeat(design.counts)

    def of_people(point: Floats) -> Floats:
        return records.likelihood.pointwise(point)[pattern_of_person]

    return _by_person(theta, of_people, np.zeros(design.nobs), "Log-likelihood", progress)


def _report_groups(
    posterior: Draws[Problem[Rows]],
    theta: Floats,
    prior_theta: Floats,
    rng: np.random.Generator,
    progress: bool,
) -> dict[str, xr.Dataset]:
    """The groups with a value for each person, thinned where they would be too large."""
    records = cast(Records, posterior.problem.records)
    reports = cast(Reported, posterior.problem.reported())
    n_people = records.sample_design.nobs
    n_chains, n_draws, _ = theta.shape
    most_per_chain = _MOST_VALUES // (n_people * n_chains)
    constants = {name: ("person", column) for name, column in reports.columns.items()}
    groups = {
        "observed_data": xr.Dataset({"reported": ("person", reports.value)}),
        "constant_data": xr.Dataset(constants),
    }
    simulate = partial(reports.draw, rng=rng)
    for name, points in (("posterior", theta), ("prior", prior_theta)):
        kept = _evenly_spaced(points.shape[1], most_per_chain * n_chains // len(points))
        label = f"Drawing from the {name}"
        with np.errstate(all="ignore"):
            predictive = _by_person(points[:, kept], simulate, reports.value, label, progress)
        groups[f"{name}_predictive"] = predictive.assign_coords(draw=kept)

    if posterior.is_pseudo:
        warn(
            "With a survey design there is no log-likelihood of one person, so az.loo, az.compare, "
            f"az.loo_pit and az.psense_summary cannot work. {_INSTEAD} does, and hb.vuong compares "
            "fits. Observed and predictive reports are unweighted; post.check() weights them."
        )
    elif most_per_chain < n_draws:
        warn(
            f"{n_people:,} people by {n_chains * n_draws:,} draws are too many values, so there is "
            f"no log-likelihood, and the predictive groups have {most_per_chain:,} draws a chain. "
            f"Call post.loo(), hb.compare_loo() and {_INSTEAD}, which never hold them all; or pass "
            f"draws={most_per_chain}."
        )
    else:
        groups["log_likelihood"] = _log_likelihood(records, theta, progress)
    return {name: group.assign_coords(person=np.arange(n_people)) for name, group in groups.items()}
