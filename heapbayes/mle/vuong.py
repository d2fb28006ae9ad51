"""Vuong's (1989) test between two models of the same reports."""

from dataclasses import replace
from typing import cast

import numpy as np
from scipy.linalg import block_diag
from scipy.special import stdtr, stdtrit

from heapbayes.core.problem import Problem
from heapbayes.core.protocol import Records
from heapbayes.core.replicates import generator
from heapbayes.errors import SpecificationError
from heapbayes.mle.fit import Fit
from heapbayes.mle.hypothesis import LEVELS, HypothesisTest, critical_values
from heapbayes.mle.maximum import MaximumLikelihood
from heapbayes.results.base import inference_of, require_same_data
from heapbayes.survey.sample_design import SampleDesign, merge_rows
from heapbayes.validate.types import Floats, Seed

type _FullFit = MaximumLikelihood[Problem[Records]]

_PRETEST_DRAWS = 20_000
_NO_VARIANCE = 1e-8
"""A log-likelihood ratio with less variance is that of two equal fits, up to rounding."""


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
    first = cast(_FullFit, inference_of(a).estimate)
    second = cast(_FullFit, inference_of(b).estimate)
    sample_design, joint_variance = _joint_variance(first, second)
    ratio_variance = joint_variance[0, 0]
    reference = _variances_if_equal(first, second, joint_variance[1:, 1:], seed)

    pretest_pvalue = 1.0
    statistic = 0.0
    if ratio_variance > _NO_VARIANCE:
        pretest_pvalue = (1 + np.sum(reference >= ratio_variance)) / (_PRETEST_DRAWS + 1)
        statistic = (first.loglike - second.loglike) / np.sqrt(ratio_variance)
    df = sample_design.df()
    pvalue = max(pretest_pvalue, 2 * stdtr(df, -abs(statistic)))

    verdict = "can" if pretest_pvalue < 0.05 else "cannot"
    notes = [
        f"Variance pre-test: p = {pretest_pvalue:.4g}; at the 5% level the fits {verdict} be "
        "told apart.",
        "A positive statistic favours the first fit. No penalty is laid on extra parameters.",
    ]
    if a.on_boundary or b.on_boundary:
        notes.append("The pre-test holds estimates that lie on a bound fixed there.")
    return HypothesisTest(
        null="the two models are equally close to the distribution of the reports",
        alternative="one is closer",
        statistic=float(statistic),
        pvalue=float(pvalue),
        critical_values=critical_values(-stdtrit(df, LEVELS / 2)),
        method="vuong",
        description="Vuong test with variance pre-test",
        notes=tuple(notes),
    )


def _joint_variance(first: _FullFit, second: _FullFit) -> tuple[SampleDesign, Floats]:
    """The design that both fits share, and under it the variance of three totals.

    They are the log-likelihood ratio, the first fit's score and the second's, in that order.
    """
    # Each fit merged the records by its own covariates. Merge them by those of both.
    first_design = first.problem.records.sample_design
    second_design = second.problem.records.sample_design
    rows, pattern = merge_rows(first_design.pattern, second_design.pattern[None, :].astype(float))
    sample_design = replace(first_design, pattern=pattern)
    in_first = first_design.pattern[rows]
    in_second = second_design.pattern[rows]

    with np.errstate(invalid="ignore"):
        log_ratios = _pointwise(first)[in_first] - _pointwise(second)[in_second]
    log_ratios = np.where(sample_design.pattern_weights > 0, log_ratios, 0.0)
    terms = np.column_stack([log_ratios, _scores(first)[in_first], _scores(second)[in_second]])
    return sample_design, sample_design.variance_of_total([(slice(None), terms)])


def _variances_if_equal(
    first: _FullFit, second: _FullFit, score_variance: Floats, seed: Seed
) -> Floats:
    """Draws of the ratio's variance if the models coincide: a weighted sum of chi-squares."""
    bread = block_diag(first.covariance.model_based, -second.covariance.model_based)
    weights = np.linalg.eigvals(score_variance @ bread).real ** 2
    return generator(seed).chisquare(1, (_PRETEST_DRAWS, len(weights))) @ weights


def _pointwise(fit: _FullFit) -> Floats:
    """The log-likelihood of each pattern."""
    return fit.problem.records.likelihood.pointwise(fit.theta)


def _scores(fit: _FullFit) -> Floats:
    """The score of each pattern, as rows."""
    blocks = fit.problem.records.likelihood.scores(fit.theta)
    return np.concatenate([scores for _, scores in blocks])
