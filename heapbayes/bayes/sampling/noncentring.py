"""Partially non-centred coordinates, for variables whose prior has a sampled scale or location.

Such variables form a funnel with their scale. Their standard normal scores suit a sampler where
the data say little, and their plain values where the data say much. Each class here finds a point
between the two in the same way: it takes a normal approximation with the scales held, reads from it
how much the data say, and then shifts and stretches the variables by functions of the scales. The
scales themselves stay as they are, so the Jacobian is triangular, and the posterior stays exact.

- `ContrastNoncentring` serves terms with a learnt variance, and needs their joint Hessian.
- `PowerNoncentring` serves the same terms one entry at a time, where there are too many for that.
- `NestedNoncentring` serves priors that a user has nested.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from heapbayes.bayes.sampling.whitening import LogDensity, whiten
from heapbayes.core.joint_prior import Block, JointPrior
from heapbayes.core.prior_families import DISTRIBUTIONS
from heapbayes.core.priors import from_real, parameters_given
from heapbayes.validate.types import Floats, Ints, Tensor

_NORMAL_DRAWS = 400
"""They give a variance to within about 7%, which is close enough for a power."""
_LEAST_VARIANCE = 1e-12
"""Of a score given the data. Rounding error can make it negative."""


class LearntTerm(NamedTuple):
    """A term that is a sampled standard deviation times standard normal scores."""

    name: str
    scores_at: Ints
    log_sd_at: int


def learnt_terms(joint: JointPrior) -> list[LearntTerm]:
    """The terms with a learnt variance, with their positions among the sampled variables."""
    terms = []
    for block in joint.blocks:
        shrinkage = block.group.shrinkage
        if shrinkage is not None and shrinkage.sd_label in joint.runs:
            run = joint.runs[block.name]
            log_sd_at = joint.runs[shrinkage.sd_label].start
            terms.append(LearntTerm(block.name, np.arange(run.start, run.stop), log_sd_at))
    return terms


def _conditional_mode(
    density: LogDensity, start: Floats, free: Ints, scale: Floats
) -> tuple[Floats, Floats]:
    """The mode over the `free` entries with the others held at `start`, and its normal spread.

    `scale` is a rough size for each free entry, and their covariance is root.T @ root.
    """

    def of_free_entries(values: Floats) -> tuple[float, Floats]:
        point = start.copy()
        point[free] = values
        value, gradient = density(point)
        return value, gradient[free]

    whitening = whiten(of_free_entries, start[free], scale)
    mode = start.copy()
    mode[free] = whitening.centre
    return mode, whitening.root


def _regression(covariance: Floats, predictors: Ints, outcomes: Ints) -> Floats:
    """The slopes of some entries of a normal vector on others, with a row for each outcome."""
    among_predictors = covariance[np.ix_(predictors, predictors)]
    return np.linalg.solve(among_predictors, covariance[np.ix_(predictors, outcomes)]).T


@dataclass(frozen=True)
class _Contrasts:
    """One term, along the eigenvectors of the data's information about it.

    Its *values* are its scores times the ratio of its standard deviation to the held one.
    """

    scores_at: Ints
    log_sd_at: int
    directions: Floats
    information: Floats
    weighted_mean: Floats
    """Precision times mean, along the directions, with the earlier terms at their modes."""
    weighted_slopes: Floats
    """The slopes of that on the earlier terms' values."""

    @classmethod
    def of(cls, term: LearntTerm, earlier: Ints, mode: Floats, covariance: Floats) -> Self:
        at = term.scores_at
        slopes = _regression(covariance, earlier, at)
        residual = covariance[np.ix_(at, at)] - slopes @ covariance[np.ix_(earlier, at)]
        variances, directions = np.linalg.eigh(residual)
        # The scores' prior precision is 1, and the rest is the data's.
        precisions = 1 / np.clip(variances, _LEAST_VARIANCE, 1)
        weighted = (precisions[:, None] * directions.T) @ np.column_stack([mode[at], slopes])
        return cls(at, term.log_sd_at, directions, precisions - 1, weighted[:, 0], weighted[:, 1:])

    def mean_and_sd(self, log_ratio: Tensor, earlier_gaps: Tensor) -> tuple[Tensor, Tensor]:
        """Along each direction, given the earlier terms' departures from their modes."""
        variance = 1 / (self.information + np.exp(-2 * log_ratio))
        mean = (self.weighted_mean + self.weighted_slopes @ earlier_gaps) * variance
        return mean, np.sqrt(variance)


@dataclass(frozen=True)
class ContrastNoncentring:
    """Centres each contrast of a learnt term as far as the data determine it.

    If the likelihood were normal, a term would be normal given its standard deviation and the terms
    before it. The sampler moves in the standard scores of that distribution, and the other
    parameters follow the terms along their regression on them.
    """

    mode: Floats
    """With the standard deviations held at their start."""
    terms: tuple[_Contrasts, ...]
    others: Ints
    slopes: Floats
    """Of the others on the terms."""

    @classmethod
    def of(cls, joint: JointPrior, density: LogDensity, start: Floats, scale: Floats) -> Self:
        terms = learnt_terms(joint)
        scores = np.concatenate([term.scores_at for term in terms])
        others = np.setdiff1d(np.arange(len(start)), scores)
        held = np.union1d([term.log_sd_at for term in terms], np.flatnonzero(joint.is_parent))
        free_others = np.setdiff1d(others, held)
        free = np.concatenate([scores, free_others])
        free_scale = np.concatenate([np.ones(len(scores)), scale[free_others]])
        mode, root = _conditional_mode(density, start, free, free_scale)
        covariance = np.zeros((len(start), len(start)))
        covariance[np.ix_(free, free)] = root.T @ root

        contrasts = []
        n_earlier = 0
        for term in terms:
            contrasts.append(_Contrasts.of(term, scores[:n_earlier], mode, covariance))
            n_earlier += len(term.scores_at)
        return cls(mode, tuple(contrasts), others, _regression(covariance, scores, others))

    def forward(self, w: Tensor) -> tuple[Tensor, Tensor]:
        gaps = np.zeros(0)
        parts = []
        log_jacobian = 0.0
        for term in self.terms:
            log_ratio = w[term.log_sd_at] - self.mode[term.log_sd_at]
            mean, sd = term.mean_and_sd(log_ratio, gaps)
            values = term.directions @ (mean + sd * w[term.scores_at])
            gaps = np.concatenate([gaps, values - self.mode[term.scores_at]])
            parts.append(values * np.exp(-log_ratio))
            log_jacobian = log_jacobian + np.log(sd).sum() - len(term.scores_at) * log_ratio
        parts.append(w[self.others] + self.slopes @ gaps)
        # A traced array cannot be assigned to, so the parts are joined and then put in order.
        positions = np.concatenate([term.scores_at for term in self.terms] + [self.others])
        return np.concatenate(parts)[np.argsort(positions)], log_jacobian

    def inverse(self, real: Floats) -> Floats:
        w = real.copy()
        gaps = np.zeros(0)
        for term in self.terms:
            log_ratio = real[term.log_sd_at] - self.mode[term.log_sd_at]
            mean, sd = term.mean_and_sd(log_ratio, gaps)
            values = real[term.scores_at] * np.exp(log_ratio)
            w[term.scores_at] = (values @ term.directions - mean) / sd
            gaps = np.concatenate([gaps, values - self.mode[term.scores_at]])
        w[self.others] -= self.slopes @ gaps
        return w


@dataclass(frozen=True)
class PowerNoncentring:
    """Scales each score by its standard deviation, to the power of the data's share in it.

    This is the partial non-centring of Papaspiliopoulos, Roberts and Sköld (2007). Each array has
    an entry for every variable, and those that are not scores have the power zero.
    """

    log_sd_at: Ints
    powers: Floats
    held_log_sd: Floats

    @classmethod
    def of(cls, joint: JointPrior, mean: Floats, covariance: Floats) -> Self:
        """From a normal approximation to theta, with the standard deviations held."""
        rng = np.random.default_rng(0)
        thetas = rng.multivariate_normal(mean, covariance, _NORMAL_DRAWS, method="eigh")
        centre, _ = joint.start(thetas.mean(axis=0))
        with np.errstate(all="ignore"):
            draws = [joint.disassemble(theta) for theta in thetas]
        log_sd_at = np.arange(len(centre))
        powers = np.zeros(len(centre))
        for term in learnt_terms(joint):
            variance = np.var([draw[term.name] for draw in draws], axis=0)
            log_sd_at[term.scores_at] = term.log_sd_at
            powers[term.scores_at] = np.clip(1 - variance, 0, 1)
        return cls(log_sd_at, powers, centre[log_sd_at])

    def _log_stretch(self, point: Tensor) -> Tensor:
        return self.powers * (self.held_log_sd - point[self.log_sd_at])

    def forward(self, w: Tensor) -> tuple[Tensor, Tensor]:
        log_stretch = self._log_stretch(w)
        return w * np.exp(log_stretch), log_stretch.sum()

    def inverse(self, real: Floats) -> Floats:
        return real * np.exp(-self._log_stretch(real))


def _is_nested(joint: JointPrior, block: Block) -> bool:
    """Whether a variable is of a location-scale family, at the foot of a hierarchy."""
    if not block.parents or joint.is_parent[joint.runs[block.name].start]:
        return False
    return bool(DISTRIBUTIONS[block.prior.distribution].location_and_scale)


def _location_and_scale(joint: JointPrior, block: Block, real: Tensor) -> tuple[Tensor, Tensor]:
    """Those of a nested variable's prior, with its parents as in `real`."""
    parents = {}
    for other in joint.blocks:
        if other.name in block.parents.values():
            parents[other.name], _ = from_real(other.prior, real[joint.runs[other.name]])
    parameters = parameters_given(block.prior, block.parents_in(parents))
    names = DISTRIBUTIONS[block.prior.distribution].location_and_scale
    assert names is not None
    location, scale = names
    return parameters[location], parameters[scale]


@dataclass(frozen=True)
class NestedNoncentring:
    """Centres each variable with a nested prior as far as the data determine it.

    If prior and likelihood were both normal, such a variable would be normal given its parents,
    with the precisions adding. The sampler moves in the standard scores of that distribution.
    """

    joint: JointPrior
    mode: Floats
    """With the parents held at their start."""
    sd: Floats

    @classmethod
    def of(cls, joint: JointPrior, density: LogDensity, start: Floats, scale: Floats) -> Self:
        free = np.flatnonzero(~joint.is_parent)
        mode, root = _conditional_mode(density, start, free, scale[free])
        sd = np.ones(len(start))
        sd[free] = np.linalg.norm(root, axis=0)
        return cls(joint, mode, sd)

    def _of_block(self, block: Block, point: Tensor) -> tuple[Tensor, Tensor]:
        run = self.joint.runs[block.name]
        mode = self.mode[run]
        sd = self.sd[run]
        if not _is_nested(self.joint, block):
            return mode, sd
        # Take the held prior out of the normal approximation, and put the present one in.
        held_location, held_scale = _location_and_scale(self.joint, block, self.mode)
        location, scale = _location_and_scale(self.joint, block, point)
        information = np.maximum(sd**-2 - held_scale**-2, 0)
        weighted_mean = np.where(information > 0, mode / sd**2 - held_location / held_scale**2, 0)
        precision = information + scale**-2
        return (weighted_mean + location * scale**-2) / precision, precision**-0.5

    def _mean_and_sd(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """Of every variable, given the parents in `point`."""
        means = []
        sds = []
        for block in self.joint.blocks:
            mean, sd = self._of_block(block, point)
            means.append(mean)
            sds.append(sd)
        return np.concatenate(means), np.concatenate(sds)

    def forward(self, w: Tensor) -> tuple[Tensor, Tensor]:
        mean, sd = self._mean_and_sd(w)
        real = mean + (w - self.mode) * (sd / self.sd)
        return real, np.log(sd / self.sd).sum()

    def inverse(self, real: Floats) -> Floats:
        mean, sd = self._mean_and_sd(real)
        return self.mode + (real - mean) * (self.sd / sd)
