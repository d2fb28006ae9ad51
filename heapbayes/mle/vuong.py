"""Vuong's (1989) test between two models of the same reports."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from heapbayes.core.replicates import generator
from heapbayes.core.types import Floats, Seed
from heapbayes.core.units import merge_rows
from heapbayes.errors import SpecificationError
from heapbayes.mle.estimate import Estimate
from heapbayes.mle.fit import Fit
from heapbayes.mle.hypothesis import LEVELS, HypothesisTest, critical_values
from heapbayes.results.base import require_same_data

_PRETEST_DRAWS = 20_000


def _scores(fit: Fit) -> Floats:
    return np.concatenate([rows for _, rows in fit.model._checked.likelihood.scores(fit._z)])


def vuong(a: Fit, b: Fit, *, seed: Seed = 0) -> HypothesisTest:
    """Test whether two fits, such as two heaping schemes, are equally close to the data.

    A positive statistic favours `a`. Two heaping schemes overlap, since both hold "no heaping",
    so a variance pre-test first asks whether the fits can be told apart at all; the p-value is
    the larger of the two steps'. `seed` serves the pre-test's simulated reference.
    """
    if not (isinstance(a, Estimate) and isinstance(b, Estimate)):
        raise SpecificationError("vuong takes two results of fit(). For posteriors, compare_loo.")
    require_same_data(a, b)
    first, second = a.model._checked.units, b.model._checked.units
    rows, pattern = merge_rows(first.pattern, second.pattern[None, :].astype(float))
    units, in_a, in_b = replace(first, pattern=pattern), first.pattern[rows], second.pattern[rows]
    with np.errstate(invalid="ignore"):
        gaps = a._pointwise()[in_a] - b._pointwise()[in_b]
    gaps = np.where(units.pattern_weights > 0, gaps, 0.0)
    joint = np.column_stack([gaps, _scores(a)[in_a], _scores(b)[in_b]])
    variance = units.variance_of_total([(slice(None), joint)])

    # If the models coincide at the truth, the variance is a weighted sum of chi-squares.
    size = a.model._space.size
    bread = np.zeros_like(variance[1:, 1:])
    bread[:size, :size], bread[size:, size:] = a._covariance.model_based, -b._covariance.model_based
    weights = np.linalg.eigvals(variance[1:, 1:] @ bread).real ** 2
    reference = generator(seed).chisquare(1, (_PRETEST_DRAWS, len(weights))) @ weights
    distinct = variance[0, 0] > 1e-8
    pretest = (1 + np.sum(reference >= variance[0, 0])) / (_PRETEST_DRAWS + 1) if distinct else 1.0
    statistic = (a.loglike - b.loglike) / np.sqrt(variance[0, 0]) if distinct else 0.0

    verdict = "can" if pretest < 0.05 else "cannot"
    notes = [
        f"Variance pre-test: p = {pretest:.4g}; at the 5% level the fits {verdict} be told apart.",
        "A positive statistic favours the first fit. No penalty is laid on extra parameters.",
    ]
    if a.on_boundary or b.on_boundary:
        notes.append("The pre-test holds estimates that lie on a bound fixed there.")
    return HypothesisTest(
        "the two models are equally close to the distribution of the reports",
        "one is closer",
        float(statistic),
        float(max(pretest, 2 * ndtr(-abs(statistic)))),
        critical_values(-ndtri(LEVELS / 2)),
        "vuong",
        "Vuong test with variance pre-test",
        tuple(notes),
    )
