"""Marginal likelihoods by bridge sampling (Meng and Wong 1996)."""

import numpy as np
from scipy.special import logsumexp

from heapbayes.core.joint_prior import JointPrior
from heapbayes.core.protocol import Likelihood
from heapbayes.errors import SpecificationError
from heapbayes.validate.types import Floats

_DRAWS_PER_PARAMETER = 10
"""With fewer, half of them cannot give the proposal's correlations."""
_MAX_ITERATIONS = 1000
_TOLERANCE = 1e-9


def log_marginal_likelihood(
    draws: Floats, joint: JointPrior, likelihood: Likelihood, rng: np.random.Generator
) -> tuple[float, float]:
    """The estimate and its Monte Carlo error, from draws as chains by draws by entries.

    The first half of each chain shapes a normal proposal and the second half enters the bridge.
    """
    from scipy.stats import multivariate_normal

    n_chains, n_draws, size = draws.shape
    fewest = _DRAWS_PER_PARAMETER * size
    if n_chains * n_draws < fewest:
        raise SpecificationError(
            f"A Bayes factor over {size} parameters needs at least {fewest:,} draws. "
            "Sample again with more."
        )
    first_half, second_half = np.array_split(joint.to_real(draws), 2, axis=1)
    shaping = first_half.reshape(-1, size)
    bridging = second_half.reshape(-1, size)
    mean = shaping.mean(axis=0)
    sd = shaping.std(axis=0)
    standardised_proposal = multivariate_normal(np.zeros(size), np.corrcoef(shaping.T))

    def log_ratios(points: Floats) -> Floats:
        """The log of likelihood times prior, over the proposal's density."""
        thetas = joint.theta(joint.from_real(points))
        ratios = np.array([likelihood.value(theta) for theta in thetas])
        ratios += joint.log_density_of_real(points).sum(axis=1) + np.log(sd).sum()
        ratios -= standardised_proposal.logpdf((points - mean) / sd)
        return np.where(np.isnan(ratios), -np.inf, ratios)

    scores = standardised_proposal.rvs(len(bridging), random_state=rng).reshape(-1, size)
    return _bridge(log_ratios(bridging), log_ratios(scores * sd + mean), n_chains)


def _bridge(at_draws: Floats, at_proposals: Floats, n_chains: int) -> tuple[float, float]:
    """Iterate the optimal bridge, on the log ratios at as many draws as proposals."""
    from arviz_stats.base import array_stats

    estimate = float(np.median(at_draws))
    for _ in range(_MAX_ITERATIONS):
        log_numerators = at_proposals - np.logaddexp(at_proposals, estimate)
        log_denominators = estimate - np.logaddexp(at_draws, estimate)
        change = float(logsumexp(log_numerators) - logsumexp(log_denominators))
        estimate += change
        if abs(change) < _TOLERANCE:
            break

    # Frühwirth-Schnatter (2004): the two means err independently, and the draws are correlated.
    numerators = np.exp(log_numerators)
    denominators = np.exp(log_denominators)
    effective_draws = float(array_stats.ess(denominators.reshape(n_chains, -1), method="mean"))
    variance = numerators.var() / numerators.mean() ** 2 / len(numerators)
    variance += denominators.var() / denominators.mean() ** 2 / effective_draws
    return estimate, float(np.sqrt(variance))
