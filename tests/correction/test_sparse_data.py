"""Shares under heavy censoring, against Greenwood's formula and the binomial."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import heapbayes as hb
from heapbayes.families.heaped.unrounding.kaplan_meier import KaplanMeier

TOP = 20
LEVEL_HAZARD = {"event": "ended", "censor": TOP, "flat": [(0, TOP - 1)]}


def followed(n, hazard, loss, seed):
    """Everyone is seen through period 0, and one person to the top."""
    rng = np.random.default_rng(seed)
    true = rng.geometric(hazard, n) - 1
    stop = np.minimum(rng.geometric(loss, n), TOP)
    true[0] = stop[0] = TOP
    return pd.DataFrame({"t": np.minimum(true, stop), "ended": true < stop})


def greenwood(data, value):
    """The share below `value`, and its error."""
    events = np.array([(data.ended & (data.t == t)).sum() for t in range(value)])
    at_risk = events + np.array([(data.t > t).sum() for t in range(value)])
    survival = np.prod(1 - events / at_risk)
    return 1 - survival, survival * np.sqrt((events / (at_risk * (at_risk - events))).sum())


@pytest.fixture(scope="module")
def thinning():
    data = followed(8000, 0.02, 0.35, seed=0)
    return data, hb.HeapedHazard("t ~ 1", data, **LEVEL_HAZARD).fit()


@pytest.mark.parametrize("value", [1, 2, 3])
def test_late_survivors_leave_an_early_share_its_greenwood_interval(thinning, value):
    data, fit = thinning
    share, error = greenwood(data, value)
    ends = [share - 1.96 * error, share + 1.96 * error]
    below = fit.share(below=value).iloc[0]
    assert [below.lower, below.upper] == pytest.approx(ends, rel=1e-3)
    above = fit.share(at_least=value).iloc[0]
    assert [1 - above.upper, 1 - above.lower] == pytest.approx(ends, rel=1e-3)


def test_nor_do_they_widen_a_low_quantile_or_the_first_value(thinning):
    data, fit = thinning
    shares, errors = np.transpose([greenwood(data, value + 1) for value in range(6)])
    woodruff = [np.argmax(shares + side * 1.96 * errors >= 0.05) for side in (1, -1)]
    assert fit.quantile(0.05).iloc[0][["lower", "upper"]].tolist() == woodruff
    assert fit.corrected().upper[0] == pytest.approx(fit.share(below=1).upper.item())


def test_a_rare_early_share_has_wilsons_interval_for_everyone():
    data = followed(2000, 0.002, 0.4, seed=1)
    ours = hb.HeapedHazard("t ~ 1", data, **LEVEL_HAZARD).fit().share(below=1).iloc[0]
    events = (data.ended & (data.t == 0)).sum()
    assert events < 10
    assert ours.upper == pytest.approx(
        sm.stats.proportion_confint(events, 2000, method="wilson")[1]
    )


def test_greenwoods_interval_is_widened_only_as_the_events_run_out(thinning):
    data, fit = thinning
    middle = fit.share(below=6).iloc[0]
    assert middle.upper - middle.lower == pytest.approx(3.92 * greenwood(data, 6)[1], rel=0.05)
    assert (data.t > 17).sum() < 10
    late = fit.share(at_least=TOP).iloc[0]
    assert late.lower < 0.98**TOP < late.estimate - 1.96 * greenwood(data, TOP)[1]


def test_full_follow_up_inflates_nothing_and_half_of_it_doubles_a_variance():
    cells = np.array([1, 3, 5, 6])  # events in periods 0 to 2, and the top
    entry = np.zeros(4, dtype=int)
    whole = KaplanMeier(cells, entry, np.array([10.0, 0, 30, 60]), 3)
    np.testing.assert_allclose(whole.inflation(np.eye(4), 100), 1)
    # Half of the 90 who outlive period 0 are censored at 1.
    halved = KaplanMeier(np.array([1, 2, 5, 6]), entry, np.array([10.0, 45, 15, 30]), 3)
    first, third = halved.inflation(np.eye(4), 100)[[0, 2]]
    assert first == pytest.approx(1)
    assert 1.9 < third < 2


def test_past_a_groups_follow_up_its_share_is_only_bounded():
    data = followed(4000, 0.05, 0.02, seed=2).assign(recent=np.arange(4000) % 2 == 1)
    is_cut = data.recent & (data.t >= 5)
    data = data.assign(t=data.t.mask(is_cut, 5), ended=data.ended & ~is_cut)
    fit = hb.HeapedHazard("t ~ 1", data, **LEVEL_HAZARD).fit()
    late = fit.share(below=15, by="recent")
    assert late.upper[True] == 1
    assert late.upper[False] - late.lower[False] < 0.06
    assert "Follow-up ends early for: True at 5." in late.notes[0]
    early = fit.share(below=5, by="recent").loc[True]
    assert early.std_error == pytest.approx(greenwood(data[data.recent], 5)[1], rel=1e-3)
    assert early.upper - early.lower == pytest.approx(3.92 * early.std_error, rel=1e-3)
    assert fit.quantile(by="recent").loc[True, ["lower", "upper"]].tolist() == [5, np.inf]
    assert fit.mean(by="recent").lower[True] < 5


def test_a_value_that_heaps_share_out_is_not_sized_by_the_thinnest_risk_set():
    rng = np.random.default_rng(3)
    true = rng.geometric(0.03, 1500) - 1
    report = np.where((true > 2) & (rng.random(1500) < 0.9), 5 * np.round(true / 5), true)
    stop = np.minimum(rng.geometric(0.07, 1500), 43)
    data = pd.DataFrame({"t": np.minimum(report, stop), "ended": report < stop})
    options = {"event": "ended", "censor": 43, "flat": [(0, 42)], "heaping": hb.Grids([5])}
    tail = hb.HeapedHazard("t ~ 1", data, **options).fit().corrected()[25:40]
    truth = 0.03 * 0.97**tail.value
    assert truth.between(tail.lower, tail.upper).mean() > 0.8
    assert (tail.upper / truth).median() < 3
