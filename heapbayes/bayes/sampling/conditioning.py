"""Coordinates for terms with a learnt variance, where the data fix only some of their contrasts.

If the likelihood were normal, a term would be normal given its standard deviation and the terms
before it. The sampler moves in the standard scores of that law, along the eigenvectors of the
data's information. So each contrast is centred as far as the data determine it, and the other
parameters follow the terms. The posterior stays exact.
"""

from dataclasses import dataclass

import numpy as np

from heapbayes.bayes.sampling.centring import learnt_terms
from heapbayes.bayes.sampling.whitening import LogDensity, whiten_given
from heapbayes.core.joint_prior import JointPrior
from heapbayes.validate.types import Floats, Ints, Tensor


@dataclass(frozen=True)
class _Term:
    """Its values are its scores times the ratio of its standard deviation to the usual one."""

    where: Ints
    sd_at: int
    directions: Floats
    information: Floats
    pull: Floats
    """Precision times mean, along the directions, with the earlier terms at their modes."""
    pull_slopes: Floats


@dataclass(frozen=True)
class Conditioning:
    mode: Floats
    """With the standard deviations held at their start."""
    terms: tuple[_Term, ...]
    others: Ints
    slopes: Floats
    """Of the others on the terms."""

    @classmethod
    def of(
        cls, joint: JointPrior, density: LogDensity, start: Floats, scale: Floats
    ) -> "Conditioning":
        runs = [(np.r_[joint.runs[name]], sd_at) for name, sd_at in learnt_terms(joint).items()]
        scores = np.concatenate([where for where, _ in runs])
        others = np.setdiff1d(np.arange(len(start)), scores)
        held = [*(sd_at for _, sd_at in runs), *np.flatnonzero(joint.is_parent)]
        free, mode = np.r_[scores, np.setdiff1d(others, held)], start.copy()
        scale = np.r_[np.ones(len(scores)), scale[free[len(scores) :]]]
        white = whiten_given(density, start, free, scale)
        mode[free], spread = white.centre, np.zeros((len(start), len(start)))
        spread[np.ix_(free, free)] = white.root.T @ white.root

        def regression(on: Ints, of: Ints) -> Floats:
            return np.linalg.solve(spread[np.ix_(on, on)], spread[np.ix_(on, of)]).T

        terms, done = [], 0
        for where, sd_at in runs:
            before, done = scores[:done], done + len(where)
            slopes = regression(before, where)
            left = spread[np.ix_(where, where)] - slopes @ spread[np.ix_(before, where)]
            variances, directions = np.linalg.eigh(left)
            precisions = 1 / np.clip(variances, 1e-12, 1)
            pulls = (precisions[:, None] * directions.T) @ np.c_[mode[where], slopes]
            terms.append(_Term(where, sd_at, directions, precisions - 1, pulls[:, 0], pulls[:, 1:]))
        return cls(mode, tuple(terms), others, regression(scores, others))

    def _law(self, term: _Term, point: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log ratio of the standard deviation; the mean and the spread along each direction."""
        log_ratio = point[term.sd_at] - self.mode[term.sd_at]
        variance = 1 / (term.information + np.exp(-2 * log_ratio))
        return log_ratio, (term.pull + term.pull_slopes @ gaps) * variance, np.sqrt(variance)

    def forward(self, w: Tensor) -> tuple[Tensor, Tensor]:
        gaps, scores, stretch = np.zeros(0), [], 0.0
        for term in self.terms:
            log_ratio, mean, spread = self._law(term, w, gaps)
            values = term.directions @ (mean + spread * w[term.where])
            gaps = np.concatenate([gaps, values - self.mode[term.where]])
            scores.append(values * np.exp(-log_ratio))
            stretch = stretch + np.log(spread).sum() - len(term.where) * log_ratio
        order = np.argsort(np.concatenate([*(term.where for term in self.terms), self.others]))
        return np.concatenate([*scores, w[self.others] + self.slopes @ gaps])[order], stretch

    def inverse(self, real: Floats) -> Floats:
        w, gaps = real.copy(), np.zeros(0)
        for term in self.terms:
            log_ratio, mean, spread = self._law(term, real, gaps)
            values = real[term.where] * np.exp(log_ratio)
            w[term.where] = (values @ term.directions - mean) / spread
            gaps = np.concatenate([gaps, values - self.mode[term.where]])
        w[self.others] -= self.slopes @ gaps
        return w
