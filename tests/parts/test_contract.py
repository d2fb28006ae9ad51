"""The package asks of an outside part only what `Heaping` and `Baseline` declare."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest

import heapbayes as hb
from heapbayes.families.heaped.text.answer import what_was_rounded
from heapbayes.families.model import problem_of
from heapbayes.parts import Baseline, Heaping
from tests.parts.truncation import Truncation, TruncationKernel
from tests.parts.weibull import WeibullHazards

# The simulated reports are rounded to the nearest heap, which these parts do not describe.
pytestmark = pytest.mark.filterwarnings("ignore::heapbayes.MisfitWarning")


@dataclass(frozen=True)
class Dropping(Heaping):
    """Its fields are named as those of `Preference` are, and mean something else."""

    steps: int
    at: str = "the multiple below"
    digits: int = 3

    def bind(self, values):
        return TruncationKernel(self.steps, values)


@dataclass(frozen=True)
class DeclaredDropping(Dropping):
    def rounding_steps(self):
        return (self.steps,)


@dataclass(frozen=True)
class WeibullWithDf(Baseline):
    df: int = 2

    def bind(self, periods):
        return WeibullHazards(periods)


@dataclass(frozen=True)
class WideScheme(Heaping):
    """It allows classes, and says where its heaps are through its fields alone."""

    steps: tuple
    at: tuple
    allows_classes = True

    def bind(self, values):
        return hb.Preference(self.steps, self.at).bind(values)


@dataclass(frozen=True)
class AnnotatedWeibull(WeibullWithDf):
    allows_classes: ClassVar[bool] = False


def model_with(heaping, baseline):
    data = hb.datasets.acgy(2000, seed=1)
    return hb.HeapedHazard("duration ~ 1", data, censor=18, heaping=heaping, baseline=baseline)


def test_a_scheme_may_name_its_fields_as_it_likes():
    fit = model_with(Dropping(5), hb.Smooth("auto")).fit()
    same_scheme = model_with(Truncation(5), hb.Smooth("auto")).fit()
    pd.testing.assert_series_equal(fit.params, same_scheme.params)
    assert what_was_rounded(problem_of(fit.model)) == "the model's heaps"


def test_declared_steps_are_named():
    model = model_with(DeclaredDropping(5), hb.Smooth(4))
    assert what_was_rounded(problem_of(model)) == "multiples of 5"


@pytest.mark.parametrize(
    ("baseline", "is_spline"), [(WeibullWithDf(), False), (hb.Smooth(4), True)]
)
def test_only_a_spline_is_called_one(baseline, is_spline):
    methods = str(model_with(None, baseline).fit().methods())
    assert ("a cubic spline" in " ".join(methods.split())) == is_spline


def test_a_class_variable_is_not_saved_as_an_argument(tmp_path):
    fit = model_with(None, AnnotatedWeibull()).fit()
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(hb.load(tmp_path / "fit.nc").params, fit.params)


def test_a_scheme_that_allows_classes_keeps_its_heaps_apart():
    amounts = np.random.default_rng(0).lognormal(8, 0.6, 500).astype(int)
    data = pd.DataFrame({"y": amounts})

    def edges(heaping):
        model = hb.HeapedOrdinal("y ~ 1", data, heaping=heaping, baseline=hb.Smooth("auto"))
        return problem_of(model).values.edges

    outside = edges(WideScheme((500,), ((2750, 20),)))
    assert {2750, 2751, 3000, 3001} <= set(outside)
    assert outside == edges(hb.Preference([500], at={2750: 20}))
