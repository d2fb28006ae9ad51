"""The parameters of a panel: their labels, their scaling and their default priors."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType

import numpy as np

from heapbayes.core.joint_prior import Block, JointPrior
from heapbayes.core.parameters import Group, ParameterSpace
from heapbayes.core.prior_choice import with_own_priors
from heapbayes.core.priors import Prior
from heapbayes.errors import SpecificationError
from heapbayes.validate.types import Floats, Tensor


@dataclass(frozen=True)
class Scaling:
    """Inside, the outcome is in units of `span`, and every variable has a spread of one."""

    span: float
    """From the lowest cut to the highest."""
    covariates: tuple[str, ...]
    spread: Floats
    """The root mean square of each covariate's changes."""
    scale_names: tuple[str, ...] | None
    scale_mean: Floats
    scale_spread: Floats

    @cached_property
    def _slopes(self) -> tuple[Group, ...]:
        return (
            (Group("beta", self.covariates, "covariate", unit=tuple(self.spread / self.span)),)
            if self.covariates
            else ()
        )

    @cached_property
    def slopes_only(self) -> ParameterSpace:
        return ParameterSpace(self._slopes, np.zeros_like(self.spread))

    @cached_property
    def space(self) -> ParameterSpace:
        if self.scale_names is None:
            scale = Group("sigma", None, limits=(0, np.inf), internal_limits=(-np.inf, np.inf))
        else:
            scale = Group("scale", ("Intercept", *self.scale_names), "scale_term")
        where = len(self.covariates) + np.arange(len(scale.labels))
        return replace(self.slopes_only, groups=(*self._slopes, scale), recoded=((where, self),))

    def natural(self, internal: Tensor, xp: ModuleType = np) -> Tensor:
        """From the scale's part of z to its labelled values."""
        if self.scale_names is None:
            return self.span * xp.exp(internal)
        slopes = internal[..., 1:] / self.scale_spread
        level = internal[..., :1] - (slopes * self.scale_mean).sum(axis=-1, keepdims=True)
        return xp.concatenate([level + np.log(self.span), slopes], axis=-1)

    def internal(self, natural: Floats, xp: ModuleType = np) -> Floats:
        if self.scale_names is None:
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.log(natural / self.span)
        level = natural[..., :1] + natural[..., 1:] @ self.scale_mean[:, None] - np.log(self.span)
        return np.concatenate([level, natural[..., 1:] * self.scale_spread], axis=-1)

    def joint(self, given: Mapping[str, Prior]) -> JointPrior:
        """A typical change in a covariate may carry the outcome across all the cuts."""
        defaults = [(g, Prior("Normal", sigma=2.5 * self.span / self.spread)) for g in self._slopes]
        scale, typical = self.space.groups[-1], np.log(self.span / 4)
        if self.scale_names is None:
            defaults.append((scale, Prior("LogNormal", mu=typical, sigma=2)))
        else:
            defaults.append((Group("scale_at_mean", None), Prior("Normal", mu=typical, sigma=2)))
            if self.scale_names:
                slopes = Group("scale_slope", self.scale_names, "scale_variable")
                defaults.append((slopes, Prior("Normal", sigma=1 / self.scale_spread)))
        known = [*(group.name for group, _ in defaults), scale.name]
        if "scale" in given:
            if given.keys() & {"scale_at_mean", "scale_slope"}:
                raise SpecificationError(
                    "The prior for scale covers scale_at_mean and scale_slope. Give it or them."
                )
            defaults[len(self._slopes) :] = [(scale, given["scale"])]
        blocks = tuple(Block(g, given.get(g.name, prior), g.name) for g, prior in defaults)
        data = {
            "outcome_span": np.array([self.span]),
            "covariate_spread": self.spread,
            "scale_mean": self.scale_mean,
            "scale_spread": self.scale_spread,
        }
        return with_own_priors(JointPrior(blocks, _assemble, self._disassemble, data), given, known)

    def _disassemble(self, theta: Floats) -> dict[str, Floats]:
        natural, count = self.space.natural(theta), len(self.covariates)
        values = {name: natural[run] for name, run in self.space.runs().items()}
        level = theta[count : count + 1] + np.log(self.span)
        return values | {"scale_at_mean": level, "scale_slope": natural[count + 1 :]}


def _assemble(xp: ModuleType, values: Mapping[str, Tensor], data: Mapping[str, Tensor]) -> Tensor:
    span, parts = data["outcome_span"], []
    if "beta" in values:
        parts.append(values["beta"] * data["covariate_spread"] / span)
    slopes = values.get("scale_slope")
    if "sigma" in values:
        level = xp.log(values["sigma"])
    elif "scale" in values:
        slopes = values["scale"][1:]
        level = values["scale"][:1] + (slopes * data["scale_mean"]).sum()
    else:
        level = values["scale_at_mean"]
    parts.append(level - xp.log(span))
    if slopes is not None:
        parts.append(slopes * data["scale_spread"])
    return xp.concatenate(parts)
