"""Vuong's (1989) test between two models of the same reports."""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy.special import stdtr, stdtrit

from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Records
from heapbayes.core.replicates import generator
from heapbayes.errors import SpecificationError
from heapbayes.mle.fit import Fit
from heapbayes.mle.hypothesis import LEVELS, HypothesisTest, critical_values
from heapbayes.mle.maximum import MaximumLikelihood
from heapbayes.results.base import inference_of, require_same_data
from heapbayes.survey.sample_design import merge_rows
from heapbayes.validate.types import Floats, Seed

type _FullFit = MaximumLikelihood[Problem[Records]]

_PRETEST_DRAWS = 20_000


def _pointwise(fit: _FullFit) -> Floats:
    return fit.problem.records.likelihood.pointwise(fit.theta)


def _scores(fit: _FullFit) -> Floats:
    return np.concatenate([rows for _, rows in fit.problem.records.likelihood.scores(fit.theta)])


def vuong(a: Fit[object], b: Fit[object], *, seed: Seed = 0) -> HypothesisTest:
    """Test whether two fits, such as two heaping schemes, are equally close to the data.

    A positive statistic favours `a`. Two heaping schemes overlap, since both hold "no heaping",
    so a variance pre-test first asks whether the fits can be told apart at all; the p-value is
    the larger of the two steps'. `seed` serves the pre-test's simulated reference.

    Parameters
    ----------
    a, b : Fit
        Two fits to the same records.
    seed : int or numpy.random.Generator, default 0
        Makes the result repeatable.

    Returns
    -------
    HypothesisTest
        The statistic, its p-value and its critical values.
    """
    if not (isinstance(a, Fit) and isinstance(b, Fit)):
        raise SpecificationError("vuong takes two results of fit(). For posteriors, compare_loo.")
    require_same_data(a, b)
    one, other = (cast(_FullFit, inference_of(fit).estimate) for fit in (a, b))
    first, second = one.problem.records.sample_design, other.problem.records.sample_design
    rows, pattern = merge_rows(first.pattern, second.pattern[None, :].astype(float))
    sample_design, in_a, in_b = (
        replace(first, pattern=pattern),
        first.pattern[rows],
        second.pattern[rows],
    )
    with np.errstate(invalid="ignore"):
        gaps = _pointwise(one)[in_a] - _pointwise(other)[in_b]
    gaps = np.where(sample_design.pattern_weights > 0, gaps, 0.0)
    joint = np.column_stack([gaps, _scores(one)[in_a], _scores(other)[in_b]])
    variance = sample_design.variance_of_total([(slice(None), joint)])

    # If the models coincide at the truth, the variance is a weighted sum of chi-squares.
    size = one.space.size
    bread = np.zeros_like(variance[1:, 1:])
    bread[:size, :size] = one.covariance.model_based
    bread[size:, size:] = -other.covariance.model_based
    weights = np.linalg.eigvals(variance[1:, 1:] @ bread).real ** 2
    reference = generator(seed).chisquare(1, (_PRETEST_DRAWS, len(weights))) @ weights
    distinct = variance[0, 0] > 1e-8
    pretest = (1 + np.sum(reference >= variance[0, 0])) / (_PRETEST_DRAWS + 1) if distinct else 1.0
    statistic = (one.loglike - other.loglike) / np.sqrt(variance[0, 0]) if distinct else 0.0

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
        float(max(pretest, 2 * stdtr(sample_design.df(), -abs(statistic)))),
        critical_values(-stdtrit(sample_design.df(), LEVELS / 2)),
        "vuong",
        "Vuong test with variance pre-test",
        tuple(notes),
    )
