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
    """The units inside: the outcome is in units of `span`, and every variable has spread one."""

    span: float
    """From the lowest cut to the highest."""
    covariates: tuple[str, ...]
    spread: Floats
    """The root mean square of each covariate's changes."""
    scale_names: tuple[str, ...] | None
    """The variables of log σ; None where σ itself is the parameter."""
    scale_mean: Floats
    scale_spread: Floats

    @cached_property
    def _slope_groups(self) -> tuple[Group, ...]:
        if not self.covariates:
            return ()
        return (Group("beta", self.covariates, "covariate", unit=tuple(self.spread / self.span)),)

    @cached_property
    def _scale_group(self) -> Group:
        if self.scale_names is None:
            return Group("sigma", None, limits=(0, np.inf), internal_limits=(-np.inf, np.inf))
        return Group("scale", ("Intercept", *self.scale_names), "scale_term")

    @cached_property
    def slopes_only(self) -> ParameterSpace:
        """The parameters of the maximum score, which has no scale."""
        return ParameterSpace(self._slope_groups, np.zeros_like(self.spread))

    @cached_property
    def space(self) -> ParameterSpace:
        groups = (*self._slope_groups, self._scale_group)
        scale_places = len(self.covariates) + np.arange(len(self._scale_group.labels))
        return replace(self.slopes_only, groups=groups, recoded=((scale_places, self),))

    def natural(self, internal: Tensor, xp: ModuleType = np) -> Tensor:
        """From the scale's part of theta to its labelled values."""
        if self.scale_names is None:
            return self.span * xp.exp(internal)
        slopes = internal[..., 1:] / self.scale_spread
        intercept = internal[..., :1] - (slopes * self.scale_mean).sum(axis=-1, keepdims=True)
        return xp.concatenate([intercept + np.log(self.span), slopes], axis=-1)

    def internal(self, natural: Floats, xp: ModuleType = np) -> Floats:
        """From the scale's labelled values to its part of theta."""
        if self.scale_names is None:
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.log(natural / self.span)
        slopes = natural[..., 1:]
        at_mean = natural[..., :1] + slopes @ self.scale_mean[:, None] - np.log(self.span)
        return np.concatenate([at_mean, slopes * self.scale_spread], axis=-1)

    def _scale_defaults(self) -> list[tuple[Group, Prior]]:
        """The scale's sampled variables and their priors. σ is near a quarter of the span."""
        typical = np.log(self.span / 4)
        if self.scale_names is None:
            return [(self._scale_group, Prior("LogNormal", mu=typical, sigma=2))]
        defaults = [(Group("scale_at_mean", None), Prior("Normal", mu=typical, sigma=2))]
        if self.scale_names:
            slopes = Group("scale_slope", self.scale_names, "scale_variable")
            defaults.append((slopes, Prior("Normal", sigma=1 / self.scale_spread)))
        return defaults

    def joint(self, given: Mapping[str, Prior]) -> JointPrior:
        """The joint prior, with the user's priors in place of the defaults."""
        # A typical change in a covariate may carry the outcome across all the cuts.
        slope_sd = 2.5 * self.span / self.spread
        of_slopes = [(group, Prior("Normal", sigma=slope_sd)) for group in self._slope_groups]
        of_scale = self._scale_defaults()
        known = [group.name for group, _ in of_slopes + of_scale]
        known.append(self._scale_group.name)
        if "scale" in given:
            if given.keys() & {"scale_at_mean", "scale_slope"}:
                raise SpecificationError(
                    "The prior for scale covers scale_at_mean and scale_slope. Give it or them."
                )
            of_scale = [(self._scale_group, given["scale"])]
        blocks = tuple(
            Block(group, given.get(group.name, default), group.name)
            for group, default in of_slopes + of_scale
        )
        data = {
            "outcome_span": np.array([self.span]),
            "covariate_spread": self.spread,
            "scale_mean": self.scale_mean,
            "scale_spread": self.scale_spread,
        }
        return with_own_priors(JointPrior(blocks, _assemble, self._disassemble, data), given, known)

    def _disassemble(self, theta: Floats) -> dict[str, Floats]:
        """From theta to the value of every variable that may be sampled."""
        natural = self.space.natural(theta)
        n_slopes = len(self.covariates)
        values = {name: natural[run] for name, run in self.space.runs().items()}
        values["scale_at_mean"] = theta[n_slopes : n_slopes + 1] + np.log(self.span)
        values["scale_slope"] = natural[n_slopes + 1 :]
        return values


def _assemble(xp: ModuleType, values: Mapping[str, Tensor], data: Mapping[str, Tensor]) -> Tensor:
    """From the sampled variables to theta."""
    span = data["outcome_span"]
    parts = []
    if "beta" in values:
        parts.append(values["beta"] * data["covariate_spread"] / span)
    scale_slopes = values.get("scale_slope")
    if "sigma" in values:
        log_sigma = xp.log(values["sigma"])
    elif "scale" in values:
        scale_slopes = values["scale"][1:]
        log_sigma = values["scale"][:1] + (scale_slopes * data["scale_mean"]).sum()
    else:
        log_sigma = values["scale_at_mean"]
    parts.append(log_sigma - xp.log(span))
    if scale_slopes is not None:
        parts.append(scale_slopes * data["scale_spread"])
    return xp.concatenate(parts)
