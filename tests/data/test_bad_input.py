"""Each mistake gets an error that names its cause."""

import numpy as np
import pandas as pd
import pytest

import heapbayes as hb
from tests.support.designs import ACGY, acgy_model

DATA = hb.datasets.acgy(300, seed=0).assign(ended=1, n=1, w=1.0)


def spoilt(column, value):
    return DATA.assign(
        **{column: DATA[column].astype(object).mask(DATA.index == 17, value)}
    ).infer_objects()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("duration", np.nan, "'duration'.*missing.*row 17.*\n.*missing=\"drop\""),
        ("duration", -1, "'duration'.*negative.*-1 in row 17"),
        ("duration", 2.5, "'duration'.*not whole.*2.5 in row 17.*\n.*round them"),
        ("duration", "five", "'duration'.*not numeric.*'five' in row 17"),
        ("duration", np.inf, "'duration'.*infinite"),
        ("ended", 2, "'ended'.*not 0 or 1.*2 in row 17"),
        ("treated", "maybe", "'treated'.*not 0 or 1"),
        ("age", np.inf, "'age'.*infinite.*row 17"),
        ("age", "unknown", "'age'.*not numeric.*'unknown' in row 17"),
        ("n", 0.5, "'n'.*not whole.*\n.*weights="),
        ("w", -1, "'w'.*negative"),
    ],
)
def test_a_bad_value_is_named_with_its_row(column, value, message):
    with pytest.raises(hb.DataError, match=message):
        acgy_model(
            data=spoilt(column, value), event="ended", treatment="treated", counts="n", weights="w"
        )


@pytest.mark.parametrize(
    ("formula", "changes", "options", "message"),
    [
        ("duration ~ agee", {}, {}, "no column 'agee'. Did you mean 'age'"),
        ("duration ~ log(Age)", {}, {}, "no column 'Age'. Did you mean 'age'"),
        ("duration ~ age", {}, {"event": "endd"}, "Did you mean 'ended'"),
        ("duration ~ age + c", {"c": 0.1}, {}, "'c' is constant"),
        (
            "duration ~ age + school + c",
            {"c": DATA.age - 2 * DATA.school},
            {},
            "'age', 'school', 'c' are collinear",
        ),
        (
            "duration ~ c",
            {"c": 1 - DATA.treated},
            {"treatment": "treated"},
            "'c', 'treated' are collinear",
        ),
        ("duration ~ log(school)", {}, {}, r"'log\(school\)'.*not finite"),
        ("duration ~ age", {"ended": 0}, {"event": "ended"}, "no events"),
        (
            "duration ~ age",
            {"treated": 0},
            {"treatment": "treated"},
            "no record where 'treated' is 1",
        ),
        ("duration ~ age", {"duration": 3}, {}, "no events"),
        ("duration ~ age", {}, {"start": 2}, "below start=2"),
        ("duration ~ age", {}, {"cluster": "ended"}, "single cluster"),
        ("duration ~ age", {"duration": DATA.duration * 4321}, {}, "limit is 10,000"),
        (
            "duration ~ age",
            {"duration": DATA.duration * 100},
            {},
            "limit is 500. Use baseline=hb.Smooth",
        ),
    ],
)
def test_unusable_data(formula, changes, options, message):
    with pytest.raises(hb.DataError, match=message):
        hb.HeapedHazard(formula, DATA.assign(**changes), **options)


@pytest.mark.parametrize("term", ["name", "C(number)", "C(number // 2)", "a:b"])
def test_an_identifier_as_a_factor_is_refused_by_its_limit(term):
    number = np.arange(100_000)
    data = pd.DataFrame({"y": number % 9, "number": number, "name": [f"p{i}" for i in number]})
    data = data.assign(a=[f"a{i % 300}" for i in number], b=[f"b{i % 299}" for i in number])
    with pytest.raises(hb.DataError, match="limit"):
        hb.HeapedHazard(f"y ~ {term}", data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censor": 16}, "inside the reach of the heap at 15.*censor=14 or censor=17"),
        ({"flat": []}, r"not identified.*p\[1\], q\[1\] from baseline\[4\].*flat=.*Smooth"),
        ({"flat": [(0, 3)]}, "not identified"),
        ({"flat": [(13, 14)]}, r"not identified: reports cannot tell q\[1\] from"),
        ({"flat": (12, 15)}, r"list of \(first, last\)"),
        ({"flat": [(10, 13), (13, 15)]}, "overlap"),
        ({"flat": [(12, 18)]}, "leaves the modelled values"),
        ({"baseline": hb.Smooth()}, "Keep one"),
        ({"baseline": hb.Smooth(17), "flat": []}, "Lower df"),
        ({"heaping": [5, 10]}, "hb.Heaps"),
        ({"fraility": None}, "no option 'fraility'. Did you mean 'frailty'"),
        ({"frailty": "gama"}, "Did you mean 'gamma'"),
        ({"censored": "after"}, "at_least"),
        ({"missing": "omit"}, "drop"),
        ({"treatment": "age"}, "cannot also be a covariate"),
        ({"counts": DATA.n}, "given by name"),
        ({"priors": {"pp": hb.Prior("Beta", alpha=1, beta=1)}}, "Did you mean 'p'"),
        ({"priors": {"p": hb.Prior("Normal")}}, "reaches outside"),
        ({"priors": {"beta": hb.Prior("Normal", mu=[0, 0, 0])}}, "3 values of mu"),
    ],
)
def test_invalid_specifications(options, message):
    with pytest.raises(hb.SpecificationError, match=message):
        acgy_model(data=DATA, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hb.Heaps([5, 8], reach=[1, 2]), "5 and 8 overlap"),
        (lambda: hb.Heaps([5, 10], reach=[1]), "1 values for 2 heaps"),
        (lambda: hb.Heaps([5.5]), "whole number"),
        (lambda: hb.Heaps([5], raech=2), "Did you mean 'reach'"),
        (lambda: hb.Grids([1, 5]), "2 or more"),
        (lambda: hb.Prior("beta", alpha=1, beta=1), "Did you mean 'Beta'"),
        (lambda: hb.Prior("Beta", alpha=1), "needs beta="),
        (lambda: hb.Prior("Normal", sd=1), "takes mu and sigma"),
        (lambda: hb.HeapedHazard("duration ~ (age", DATA), "cannot be read"),
        (lambda: hb.HeapedHazard("log(duration) ~ age", DATA), "must be one column"),
        (
            lambda: hb.HeapedHazard("duration ~ 1", DATA, frailty="gamma"),
            "not identified.*frailty_var",
        ),
        (lambda: acgy_model().loglike({"beta[age]": 0}), r"lacks beta\[school\]"),
        (
            lambda: acgy_model(frailty=None).loglike(hb.datasets.acgy_truth(p=1.2)),
            "outside its range",
        ),
        (lambda: acgy_model().fit().conf_int(95), "0.95"),
    ],
)
def test_invalid_calls(call, message):
    with pytest.raises(hb.SpecificationError, match=message):
        call()


@pytest.mark.parametrize("model", [hb.HeapedHazard, hb.HeapedOrdinal])
@pytest.mark.parametrize("rows", [DATA.duration == 18, DATA.duration == 0, DATA.duration < 18])
def test_separation_is_named(model, rows):
    data = DATA.assign(flag=rows & (DATA.index % 2 == 0) if rows.mean() < 0.5 else rows)
    with pytest.raises(hb.DataError, match=r"Separation: beta\[flag\]"):
        model("duration ~ age + flag", data, **ACGY).fit()


def test_dropped_rows_are_counted():
    with pytest.warns(UserWarning, match="Dropped 1 row of 300 with missing values in 'age'"):
        fit = acgy_model(data=spoilt("age", np.nan), missing="drop").fit()
    assert fit.nobs == 299
    assert "Dropped 1 row" in str(fit)


def test_frailty_without_a_covariate_warns():
    with pytest.warns(UserWarning, match="rests on the baseline's flat stretches"):
        hb.HeapedHazard("duration ~ 1", DATA, flat=[(0, 10)], frailty="gamma")


def test_censoring_piled_inside_a_reach_warns():
    data = DATA.assign(ended=DATA.duration < 11, duration=DATA.duration.clip(upper=11))
    with pytest.warns(UserWarning, match="censoring falls at 11"):
        acgy_model(data=pd.concat([data, DATA]), event="ended")


def test_the_default_censor_splits_no_reach():
    assert acgy_model(data=DATA[DATA.duration <= 16], censor=None, flat=[(7, 12)]).censor == 14


def test_an_intercept_is_absorbed_and_factors_keep_a_reference():
    data = DATA.assign(
        g=pd.Categorical(np.where(DATA.age > 24, "old", "young"), ["young", "old", "unused"])
    )
    for formula in ("duration ~ g", "duration ~ 0 + g", "duration ~ 1 + g"):
        assert [x for x in hb.HeapedHazard(formula, data).labels if "beta" in x] == [
            "beta[g[T.old]]"
        ]


def test_new_data_with_an_unseen_level_are_refused():
    fit = hb.HeapedHazard("duration ~ C(treated)", DATA, frailty=None).fit()
    with pytest.raises(hb.DataError, match="has not seen"):
        fit.predict(pd.DataFrame({"treated": [2]}))
