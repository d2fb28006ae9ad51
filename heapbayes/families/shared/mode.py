"""The maximum of a likelihood, found once however many results rest on it."""

from weakref import WeakKeyDictionary

from heapbayes.core.replicates import one_blas_thread
from heapbayes.likelihood.windowed import WindowedLikelihood
from heapbayes.mle.optimise import Maximum, maximise, maximum_likelihood
from heapbayes.validate.types import Floats

_MODES: WeakKeyDictionary[WindowedLikelihood, Maximum] = WeakKeyDictionary()
"""A likelihood never changes, so an entry holds for as long as its likelihood lives."""


def mode_of(likelihood: WindowedLikelihood, starts: list[Floats] | None = None) -> Maximum:
    """The maximum. No prior changes it, so the variants of a sensitivity study share it.

    `starts` are points near the maximum, for a caller who already knows some.
    """
    if likelihood not in _MODES:
        with one_blas_thread():
            if starts is None:
                _MODES[likelihood] = maximum_likelihood(likelihood)
            else:
                _MODES[likelihood] = maximise(likelihood, starts)
    return _MODES[likelihood]
