"""Marginal likelihoods by bridge sampling (Meng and Wong 1996)."""

import numpy as np
from scipy.special import logsumexp

from heapbayes.core.joint_prior import JointPrior
from heapbayes.core.protocol import Likelihood
from heapbayes.errors import SpecificationError
from heapbayes.validate.types import Floats


def log_marginal_likelihood(
    draws: Floats, joint: JointPrior, likelihood: Likelihood, rng: np.random.Generator
) -> tuple[float, float]:
    """The estimate and its Monte Carlo error, from draws as chains by draws by entries.

    The first half of each chain shapes a normal proposal and the second half enters the bridge.
    """
    from arviz_stats.base import array_stats
    from scipy.stats import multivariate_normal

    chains, length, size = draws.shape
    if chains * length < 10 * size:
        raise SpecificationError(
            f"A Bayes factor over {size} parameters needs at least {10 * size:,} draws. "
            "Sample again with more."
        )
    real = joint.to_real(draws)
    shaping, bridging = (half.reshape(-1, size) for half in np.array_split(real, 2, axis=1))
    mean, spread = shaping.mean(axis=0), shaping.std(axis=0)
    proposal = multivariate_normal(np.zeros(size), np.corrcoef(shaping.T))

    def log_ratio(points: Floats) -> Floats:
        values = np.array(
            [likelihood.value(theta) for theta in joint.theta(joint.from_real(points))]
        )
        values += joint.log_density_of_real(points).sum(axis=1) + np.log(spread).sum()
        values -= proposal.logpdf((points - mean) / spread)
        return np.where(np.isnan(values), -np.inf, values)

    fresh = proposal.rvs(len(bridging), random_state=rng).reshape(-1, size) * spread + mean
    at_draws, at_fresh = log_ratio(bridging), log_ratio(fresh)
    estimate = float(np.median(at_draws))
    for _ in range(1000):
        above = at_fresh - np.logaddexp(at_fresh, estimate)
        below = estimate - np.logaddexp(at_draws, estimate)
        change = float(logsumexp(above) - logsumexp(below))
        estimate += change
        if abs(change) < 1e-9:
            break
    # Frühwirth-Schnatter (2004): the two means err independently, and the draws are correlated.
    above, below = np.exp(above), np.exp(below)
    effective = float(array_stats.ess(below.reshape(chains, -1), method="mean"))
    variance = above.var() / above.mean() ** 2 / len(above)
    return estimate, float(np.sqrt(variance + below.var() / below.mean() ** 2 / effective))
