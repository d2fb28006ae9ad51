"""`rounding=`, `spikes=` and `maximum=`, against plain enumeration and data drawn by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import heapbayes as hb
from tests.support.designs import grid_matrix, heap_matrix, survival, walk_durations
from tests.support.likelihoods import CENSOR, HEAPS, build, every_report, random_params

pytestmark = pytest.mark.filterwarnings("ignore:These imputations")


@pytest.mark.parametrize("kernel", ["heaps", "grids"])
def test_covariates_shift_each_chance_on_the_logit_scale(kernel):
    rng = np.random.default_rng(0)
    data = every_report(rng, 1).assign(age=lambda d: rng.normal(40, 10, len(d)))
    model = build("hazard", kernel, data, rounding="~ age")
    params = random_params(model, rng)
    params["rounding[age]"] = 0.07
    total = 0.0
    for row in data.itertuples():
        end, own, shift = "_treated" * row.arm, params.copy(), 0.07 * (row.age - data.age.mean())
        chances = own.index.str.match(r"[pq][\[_]")
        own[chances] = special.expit(special.logit(own[chances]) + shift)
        own[own.index.str.startswith("grid_cut")] -= shift
        matrix = (
            heap_matrix(40, HEAPS, own, end)
            if kernel == "heaps"
            else grid_matrix(40, [2, 5], own, end)
        )
        levels = [params[f"baseline{end}[{key}]"] for key in ("0-6", "7-12", "13")]
        exposure = np.r_[0, np.cumsum(np.repeat(levels, [7, 6, 26]))] * np.exp(
            params.iloc[0] * row.x
        )
        reported = -np.diff(survival("hazard", exposure, params["frailty_var"]), append=0) @ matrix
        total += np.log(
            reported[row.y] if row.ended and row.y < CENSOR else reported[row.y :].sum()
        )
    assert model.loglike(params) == pytest.approx(total, rel=1e-10)


def fits_well(fit):
    found = fit.goodness_of_fit(1, seed=0)
    return stats.chi2.sf(found.deviance, len(found.table) - 1) > 1e-3


def survey(n, slope, seed=0):
    """Age raises the hazard, and by `slope` the logit of rounding to fives."""
    rng = np.random.default_rng(seed)
    age = rng.normal(size=n).round(1)
    true = walk_durations(np.full(40, 0.08), np.exp(0.4 * age), rng)
    rounds = rng.random(n) < special.expit(slope * (age - age.mean()))
    y = np.where(rounds & (true > 2), (true + 2) // 5 * 5, true)
    return pd.DataFrame({"y": y, "age": age, "true": true.clip(max=30)})


SHAPE = {"heaping": hb.Grids([5], drift=False), "flat": [(0, 29)], "censor": 30, "frailty": None}


@pytest.fixture(scope="module")
def who():
    data = survey(6000, -1.0)
    return data, hb.HeapedHazard("y ~ age", data, rounding="~ age", **SHAPE).fit()


def test_both_slopes_are_recovered_by_both_engines(who):
    fit = who[1]
    truth = pd.Series({"beta[age]": 0.4, "rounding[age]": -1.0, "grid_cut[5]": 0.0})
    assert (abs(fit.params - truth) / fit.std_errors).max() < 3
    posterior = fit.model.sample(400, 2, seed=0)
    assert (abs(posterior.params - fit.params) < 0.3 * fit.std_errors).all()
    np.testing.assert_allclose(posterior.std_errors, fit.std_errors, rtol=0.15)
    assert "rounding" in posterior.idata["posterior"]
    assert posterior.check(100, seed=0).excess.pvalue.between(0.005, 0.995).all()


def test_the_tests_of_who_rounds_and_of_any_rounding(who):
    fit = who[1]
    test, alike = fit.test_rounding(reps=19, seed=0), hb.HeapedHazard("y ~ age", who[0], **SHAPE)
    assert test.statistic == pytest.approx(2 * (fit.loglike - alike.fit().loglike))
    assert (test.pvalue, fit.test_heaping(reps=19, seed=0).pvalue) == (0.05, 0.05)
    nulls = [
        hb.HeapedHazard("y ~ age", survey(500, 0, seed), rounding="~ age", **SHAPE).fit()
        for seed in range(60)
    ]
    assert (
        stats.kstest([one.test_rounding("chi2").pvalue for one in nulls], "uniform").pvalue > 1e-3
    )
    with pytest.raises(hb.SpecificationError, match='rounding="~'):
        alike.fit().test_rounding()


def test_imputations_and_reported_shares_know_who_rounds(who, tmp_path):
    data, fit = who
    imputed = fit.impute(10, seed=0)
    for group in (data.age < -1, data.age > 1):
        share = (data.true[group] % 5 == 0).mean()
        assert (imputed[group] % 5 == 0).mean().mean() == pytest.approx(share, abs=0.03)
    # Over the sample the shift goes through nodes; row by row it is exact.
    ages = data.age.value_counts(normalize=True)
    rows = fit.predict(ages.index.to_frame(), kind="reported").pivot(index="row", columns="value")
    np.testing.assert_allclose(
        fit.predict(kind="reported").estimate, ages @ rows.estimate, rtol=1e-4
    )
    assert fits_well(fit)
    fit.save(tmp_path / "fit.nc", data=False)
    new = pd.DataFrame({"age": [1.5]})
    pd.testing.assert_frame_equal(
        hb.load(tmp_path / "fit.nc").predict(new, "reported"), fit.predict(new, "reported")
    )
    assert "rounding[age]" not in fit.model.without_heaping().labels


def test_a_group_that_never_rounds_draws_a_warning():
    data = survey(3000, 0).assign(careful=lambda d: d.index % 4 == 0)
    data["y"] = data.y.mask(data.careful, data.true + (data.true % 5 == 0))
    with pytest.warns(UserWarning, match=r"do not determine rounding\[careful\]"):
        hb.HeapedHazard("y ~ age", data, rounding="~ careful", **SHAPE).fit()


def test_a_spike_takes_a_real_mass_off_the_rounding():
    rng, hazards = np.random.default_rng(0), np.full(70, 0.03)
    hazards[[0, 40]] = 0.3, 0.6
    true = walk_durations(hazards, np.ones(20_000), rng)
    data = pd.DataFrame(
        {"y": np.where((rng.random(20_000) < 0.3) & (true > 2), (true + 2) // 5 * 5, true)}
    )
    shape = {"heaping": hb.Grids([5], drift=False), "baseline": hb.Smooth(), "censor": 60}
    fit = hb.HeapedHazard("y ~ 1", data, spikes=[40, 0], **shape).fit()
    truth = pd.Series({"spike[0]": 0.3, "spike[40]": 0.6, "grid_cut[5]": -special.logit(0.3)})
    assert (abs(fit.params - truth) / fit.std_errors).max() < 3
    assert fits_well(fit)
    assert hb.HeapedHazard("y ~ 1", data, **shape).fit().loglike < fit.loglike - 1000
    assert (fit.impute(5, seed=0) == 40).mean().mean() == pytest.approx(
        (true == 40).mean(), abs=0.005
    )
    posterior = fit.model.sample(400, 2, seed=0)
    assert (abs(posterior.params - fit.params) < 0.3 * fit.std_errors)[truth.index].all()
    assert "spikes at 0, 40" in str(fit)


def test_a_smooth_distribution_runs_on_under_a_point_mass():
    rng = np.random.default_rng(0)
    smooth = rng.gamma(9, 4.3, 20_000).round().clip(15, 80)
    true = np.where(rng.random(20_000) < 0.25, 40, smooth).astype(int)
    data = pd.DataFrame({"y": np.where(rng.random(20_000) < 0.4, (true + 2) // 5 * 5, true)})
    shape = {"heaping": hb.Grids([5], drift=False), "baseline": hb.Smooth(), "maximum": 80}
    fit = hb.HeapedOrdinal("y ~ 1", data, spikes=[15, 40], **shape).fit()
    shares = fit.predict().set_index("value").loc[39:41]
    truth = 0.75 * np.diff(stats.gamma(9, scale=4.3).cdf([38.5, 39.5, 40.5, 41.5])) + [0, 0.25, 0]
    assert (abs(shares.estimate - truth) < shares.upper - shares.lower).all()
    assert fits_well(fit)
    assert [label for label in fit.model.labels if "after" in label] == ["after_spike[40]"]


def test_a_spike_on_a_free_baseline_only_renames_its_value():
    data = survey(2000, 0)
    free, spiked = (hb.HeapedHazard("true ~ 1", data, spikes=at).fit() for at in ([], [3]))
    assert spiked.params["spike[3]"] == pytest.approx(free.params["baseline[3]"])
    assert "baseline[3]" not in spiked.params


@pytest.mark.parametrize("heaping", [hb.Heaps([10, 20, 30], reach=2), hb.Grids([10], drift=False)])
def test_the_top_of_a_bounded_scale_can_be_a_heap(heaping):
    rng = np.random.default_rng(0)
    true = walk_durations(np.full(30, 0.06), np.ones(40_000), rng)
    nearest = 10 * np.floor(true / 10 + rng.uniform(0.499, 0.501, len(true))).astype(int)
    moves = (nearest > 0) & (abs(nearest - true) <= (2 if isinstance(heaping, hb.Heaps) else 5))
    data = pd.DataFrame({"y": np.where(moves & (rng.random(len(true)) < 0.5), nearest, true)})
    fit = hb.HeapedHazard("y ~ 1", data, heaping=heaping, flat=[(0, 29)], maximum=30).fit()
    top = fit.predict().iloc[-1]
    assert top.value == 30
    assert abs(top.estimate - np.exp(-1.8)) < top.upper - top.lower
    assert (data.y == 30).mean() > top.upper + 0.005
    assert fits_well(fit)
    imputed = fit.impute(3, seed=0)[data.y == 30]
    assert imputed.max(axis=None) == 30 > imputed.min(axis=None)
    assert "30, the maximum" in str(fit)
    assert 30 in fit.model.prior_predictive(5, seed=0).excess.index
    axes = fit.plot().axes[0]
    assert (len(axes.patches), axes.get_xticklabels()[-1].get_text()) == (31, "30")


def test_an_open_top_is_drawn_and_labelled(neonatal_fit):
    for figure in (neonatal_fit.plot(), neonatal_fit.goodness_of_fit(2, seed=0).plot()):
        axes = figure.axes[0]
        assert axes.get_xticklabels()[-1].get_text() == "18+"
        assert axes.get_xlim()[1] > 18
        assert axes.texts[0].get_text().split()[:2] in (["↑", "0.975"], ["↑", "152,715"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rounding": "y ~ age"}, "no left side"),
        ({"rounding": "~ y"}, "is the outcome"),
        ({"rounding": "~ age", "heaping": None}, "Give heaping="),
        ({"spikes": [31]}, "spike at 31 is not among"),
        ({"maximum": 40}, "Give one of them"),
        ({"maximum": 30, "censor": None}, "above maximum=30"),
        ({"maximum": 40, "censor": None, "heaping": hb.Heaps([10, 45])}, "45 lies above maximum"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises((hb.SpecificationError, hb.DataError), match=message):
        hb.HeapedHazard("y ~ age", survey(500, 0), **(SHAPE | options))
