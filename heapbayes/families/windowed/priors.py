"""The priors of a windowed model, and how their variables make up z.

Defaults sit on the data's scale: slopes per standard deviation, and the baseline at the mean
covariates. A prior that the user gives for a label applies to that label as it is reported.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from types import ModuleType

import numpy as np

from heapbayes.bayes.plan import Block, Plan
from heapbayes.bayes.priors import Prior, refuse_unknown
from heapbayes.core.space import Group
from heapbayes.core.types import Floats, Tensor
from heapbayes.errors import SpecificationError
from heapbayes.families.baseline import Steps
from heapbayes.families.windowed.structure import Structure
from heapbayes.heaping.grids import GridKernel

_FLAT = Prior("Beta", alpha=1, beta=1)
_SLOPE_SD = 2.5
_LOG_BASELINE_SD = 2.0


def _variable_of(group: Group) -> str:
    """A date's two chances of rounding are one variable, since with staying they sum to one."""
    return group.name.removesuffix("_back").removesuffix("_forward")


@dataclass(frozen=True)
class _Variables:
    """Between z and the sampled variables, whose names say which priors were chosen."""

    structure: Structure

    def assemble(
        self, xp: ModuleType, values: Mapping[str, Tensor], data: Mapping[str, Tensor]
    ) -> Tensor:
        structure, parts, offset = self.structure, [], 0.0
        if structure.n_slopes:
            parts.append(values["beta"] * data["covariate_sd"])
            offset = (parts[0] * data["covariate_centre"]).sum()
        for end in structure.suffixes:
            if f"baseline_at_mean{end}" in values:
                parts.append(values[f"baseline_at_mean{end}"])
            elif f"baseline{end}" in values:
                parts.append(values[f"baseline{end}"] * xp.exp(offset))
            elif f"spline{end}" in values:
                parts.append(values[f"spline{end}"] + offset)
            else:
                walk = xp.concatenate([xp.zeros(1), xp.cumsum(values[f"spline_step{end}"])])
                parts.append(
                    values[f"spline_level{end}"] + walk - walk.mean() + data["spline_shape"]
                )
        if structure.frailty is not None:
            parts.append(values["frailty_var"])
        kernel = structure.kernel
        for end in structure.suffixes:
            names = dict.fromkeys(_variable_of(group) for group in kernel.groups)
            rounding: list[Tensor] = [values.get(name + end) for name in names]
            if isinstance(kernel, GridKernel):
                rounding[0] = values.get(f"grid_share{end}")
                if rounding[0] is None:
                    cuts, drift = xp.sort(values[f"grid_cut_unsorted{end}"]), sum(rounding[1:])
                    rounding[0] = kernel.shares(xp, cuts, drift)
            parts += rounding
        return xp.concatenate(parts)

    def disassemble(self, shape: Floats, z: Floats) -> dict[str, Floats]:
        space = self.structure.space
        natural = space.natural(z)
        values = {name: natural[run] for name, run in space.runs().items()}
        for end, arm in zip(self.structure.suffixes, self.structure.arms, strict=True):
            level = z[arm.baseline]
            values[f"baseline_at_mean{end}"] = level
            values[f"spline_level{end}"] = (level - shape).mean(keepdims=True)
            values[f"spline_step{end}"] = np.diff(level - shape)
            if (cuts := values.get(f"grid_cut{end}")) is not None:
                values[f"grid_cut_unsorted{end}"] = cuts
                values[f"grid_share{end}"] = z[arm.kernel][: len(cuts)]
        for date in ("begin", "end"):
            values[date] = natural[space.mask(f"{date}_back", f"{date}_forward")]
        return values


def _level_defaults(structure: Structure, centre: Floats) -> list[tuple[Group, Prior]]:
    group = structure.baseline.group
    if isinstance(structure.baseline, Steps):
        name = "baseline_at_mean" if structure.n_slopes else "baseline"
        prior = Prior("LogNormal", mu=np.log(centre), sigma=_LOG_BASELINE_SD)
        return [(replace(group, name=name), prior)]
    # Heavy tails let the walk take the one sharp turn that a hazard may need.
    steps = Prior("StudentT", nu=4, mu=0, sigma=3 / np.sqrt(len(centre)))
    return [
        (Group("spline_level", None), Prior("Normal", mu=centre.mean(), sigma=_LOG_BASELINE_SD)),
        (Group("spline_step", tuple(map(str, range(1, len(centre)))), "knot_step"), steps),
    ]


def make_plan(structure: Structure, crude_hazard: float, given: Mapping[str, Prior]) -> Plan:
    reference = structure.reference(crude_hazard)
    # Periods past `censor` must not move the prior, or it would differ between heaping schemes.
    centre = structure.baseline.nearest(
        reference, 1.0 * (np.arange(len(reference)) < structure.periods)
    )
    blocks: list[Block] = []
    known: list[str] = []

    def add(label: Group, defaults: list[tuple[Group, Prior]], end: str = "") -> None:
        """`defaults` are sampled unless the label itself has a prior. Treated follows untreated."""
        names = [group.name for group, _ in defaults]
        known.extend(name + end for name in (label.name, *names))
        own = [name for name in {label.name, *names} if name + end in given]
        suffix = end if own else ""
        if label.name + suffix in given and label.name not in names:
            if clash := [name + suffix for name in names if name + suffix in given]:
                raise SpecificationError(
                    f"The priors for {label.name + suffix} and {clash[0]} set the same thing. "
                    "Give one of them."
                )
            name = "grid_cut_unsorted" if label.name == "grid_cut" else label.name
            prior = given[label.name + suffix]
            blocks.append(Block(replace(label, name=name + end), prior, label.name + end))
            return
        for group, default in defaults:
            prior = given.get(group.name + end, given.get(group.name, default))
            blocks.append(Block(replace(group, name=group.name + end), prior, group.name + end))

    if structure.n_slopes:
        slopes = structure.space.groups[0]
        add(slopes, [(slopes, Prior("Normal", mu=0, sigma=_SLOPE_SD / structure.spread))])
    for end in structure.suffixes:
        add(structure.baseline.group, _level_defaults(structure, centre), end)
    if structure.frailty is not None:
        frailty = Group("frailty_var", None, limits=(0, np.inf))
        add(frailty, [(frailty, Prior("Exponential", lam=1))])
    for end in structure.suffixes:
        for group in structure.kernel.groups:
            if group.name == "grid_drift":
                drift = Group("grid_drift", None)
                add(drift, [(drift, Prior("Normal", mu=0, sigma=2))], end)
            elif group.name == "begin_trend":
                add(group, [(group, Prior("Normal", mu=0, sigma=1))])
            elif (date := _variable_of(group)) != group.name:
                if date not in known:
                    known.append(date)
                    shares = Group(date, ("back", "forward"), "direction", (0, 1))
                    prior = given.get(date, Prior("Dirichlet", a=[1, 1, 1]))
                    blocks.append(Block(shares, prior, date, remainder="stay"))
            elif group.name == "grid_cut":
                add(group, [(Group("grid_share", group.keys, group.dim, (0, 1)), _FLAT)], end)
            else:
                add(group, [(group, _FLAT)], end)
    refuse_unknown(given, known)

    variables, shape = _Variables(structure), centre - centre.mean()
    data: dict[str, Floats] = {"spline_shape": shape}
    if structure.n_slopes:
        data |= {"covariate_sd": structure.spread, "covariate_centre": structure.space.centre}
    return Plan(tuple(blocks), variables.assemble, partial(variables.disassemble, shape), data)
