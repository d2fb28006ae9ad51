"""`corrected`, `share`, `mean` and `quantile`, against sums by hand and against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import heapbayes as hb
from benchmarks import correction

N = 3000
rng = np.random.default_rng(0)
X = rng.integers(3, size=N)
TRUE = np.minimum(rng.geometric(0.08 * 1.4**X) - 1, 40)
DATA = pd.DataFrame(
    {
        "y": correction.some(0.5 * (abs(TRUE - 10) <= 1), np.full(N, 10), TRUE, rng),
        "true": TRUE,
        "x": X,
        "side": rng.choice(["left", "right"], N),
        "w": rng.choice([0.5, 1, 4], N),
        "unit": np.arange(N) // 10,
    }
)
HEAP = {"heaping": hb.Heaps([10]), "flat": [(0, 39)], "frailty": None}


@pytest.fixture(scope="module")
def fit():
    return hb.HeapedHazard("y ~ x", DATA, weights="w", maximum=40, **HEAP).fit()


def test_each_report_is_shared_out_by_bayes_rule(fit):
    rate, p, q = fit.params[["baseline[0-39]", "p[1]", "q[1]"]]
    stay = np.exp(-rate * np.exp(fit.params["beta[x]"] * DATA.x))
    shares = pd.DataFrame({9: p / stay, 10: 1.0, 11: q * stay})
    shares = shares.div(shares.sum(axis=1), axis=0).mul(DATA.w, axis=0)[DATA.y == 10]
    table = fit.corrected(by="side").set_index(["side", "value"])
    for side, own in DATA.groupby("side"):
        reported = np.bincount(own.y, own.w, 41) / own.w.sum()
        expected = reported * (np.arange(41) != 10)
        expected[9:12] += shares[DATA.side[shares.index] == side].sum() / own.w.sum()
        np.testing.assert_allclose(table.loc[side].reported, reported, atol=1e-12)
        np.testing.assert_allclose(table.loc[side].estimate, expected, atol=1e-12)
        share = fit.share(at_least=10, by=DATA.side).loc[side]
        assert share[["estimate", "least", "most"]].tolist() == pytest.approx(
            [expected[10:].sum(), reported[11:].sum(), reported[10:].sum()]
        )
        assert fit.mean(by="side").estimate[side] == pytest.approx(expected @ np.arange(41))
        q = expected[:10].sum() - 1e-6
        assert fit.quantile(q, by="side").loc[side, ["reported", "estimate"]].tolist() == [10, 9]


def test_without_rounding_the_errors_are_those_of_a_survey_mean():
    options = {"weights": "w", "cluster": "unit", "maximum": 40, "flat": [(0, 39)]}
    fit = hb.HeapedHazard("true ~ x", DATA, frailty=None, **options).fit()
    sides = pd.get_dummies(DATA.side, dtype=float)
    for ours, values in ((fit.mean(by="side"), TRUE), (fit.share(below=7, by="side"), TRUE < 7)):
        peer = sm.WLS(1.0 * values, sides, DATA.w).fit(
            cov_type="cluster", cov_kwds={"groups": DATA.unit}
        )
        np.testing.assert_allclose(ours.estimate, peer.params)
        np.testing.assert_allclose(ours.std_error, peer.bse, rtol=1e-3)


def test_with_censoring_they_are_kaplan_and_meiers_and_greenwoods():
    stop = np.random.default_rng(1).integers(1, 30, N)
    data = DATA.assign(y=np.minimum(TRUE, stop), ended=stop > TRUE)
    fit = hb.HeapedHazard("y ~ 1", data, event="ended", baseline=hb.Smooth()).fit()
    peer = sm.SurvfuncRight(data.y - 0.5 * ~data.ended, data.ended).summary()
    for value in (3, 12, 20):
        ours = fit.share(at_least=value).iloc[0]
        assert [ours.reported, ours.estimate] == pytest.approx([peer["Surv prob"][value - 1]] * 2)
        assert ours.std_error == pytest.approx(peer["Surv prob SE"][value - 1], rel=2e-3)


def test_an_open_top_is_never_passed_off_as_a_value():
    fit = hb.HeapedHazard(
        "y ~ 1", DATA, censor=15, baseline=hb.Smooth(4), heaping=hb.Heaps([10])
    ).fit()
    assert fit.mean().upper.item() == np.inf and "lower limit" in str(fit.mean())
    assert fit.quantile(0.95).upper.item() == np.inf and "15 or more" in str(fit.quantile(0.95))
    assert np.isfinite(fit.quantile().upper.item()) and "open" not in str(fit.quantile())
    with pytest.raises(hb.SpecificationError, match="lies above 15"):
        fit.share(at_least=20)


def test_by_follows_the_rows_that_were_left_out(tmp_path):
    data = DATA.assign(y=DATA.y.mask(DATA.index < 50), w=DATA.w * (DATA.index % 7 > 0))
    data = data.assign(side=data.side.mask(data.index % 9 == 0)).set_axis(np.zeros(N, int))
    with pytest.warns(UserWarning, match="Dropped"):
        fit = hb.HeapedHazard("y ~ 1", data, weights="w", missing="drop", **HEAP).fit()
    kept = data[data.y.notna()]
    expected = (kept.y * kept.w).groupby(kept.side, dropna=False).sum()
    expected /= kept.w.groupby(kept.side, dropna=False).sum()
    side, data["side"] = data.side, "changed later"
    for by in ("side", side):
        np.testing.assert_allclose(fit.mean(by=by).reported, expected)
    with pytest.warns(UserWarning, match="imputations"):
        data["imputed"] = fit.impute(column=True, seed=0)
    assert (data.imputed.isna() == (data.y.isna() | (data.w == 0))).all()
    assert ((data.imputed == data.y) | (data.y == 10) | data.imputed.isna()).all()
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(hb.DataError, match=r"by=data\['side'\]"):
        hb.load(tmp_path / "fit.nc").mean(by="side")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.share(), "Give at_least="),
        (lambda fit: fit.share("20"), "must be a number"),
        (lambda fit: fit.quantile(50), "between 0 and 1"),
        (lambda fit: fit.mean(by="sde"), "Did you mean 'side'"),
        (lambda fit: fit.mean(by=list(DATA.side)), "or be a Series"),
        (lambda fit: fit.mean(by=DATA.side[:10]), "does not match"),
        (lambda fit: fit.mean(by="unit"), "limit is 200"),
    ],
)
def test_bad_input(fit, call, message):
    with pytest.raises((hb.DataError, hb.SpecificationError), match=message):
        call(fit)


def test_a_share_of_nobody_in_a_small_group_is_not_certain(fit):
    few = fit.share(at_least=39, by=pd.Series(DATA.index < 8)).loc[True]
    weights = DATA.w[:8]
    _, wilson = sm.stats.proportion_confint(
        0, weights.sum() ** 2 / (weights**2).sum(), method="wilson"
    )
    assert (few.estimate, few.lower, few.upper) == pytest.approx((0, 0, wilson))
