"""Follow-up that depends on who is followed, and averages over the people of a sample."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import heapbayes as hb

SHAPE = {"event": "ended", "start": 0, "censor": 18, "flat": [(0, 17)], "frailty": None}
FOLLOW_UP = {
    "cohort": lambda x, w, rng: np.where(x > 0, rng.integers(1, 13, len(x)), 18),
    "birth date": lambda x, w, rng: np.floor((1.5 - x) * 8) + 1,
    "two covariates": lambda x, w, rng: np.ceil(rng.exponential(15 * np.exp(-x - w))),
    "spread alone": lambda x, w, rng: np.where(x > 0, 9, rng.integers(1, 18, len(x))),
}


def followed(kind, seed, n=6000):
    rng = np.random.default_rng(seed)
    x, w = rng.uniform(-1.5, 1.5, n), rng.normal(size=n)
    true = np.floor(rng.exponential(1 / (0.08 * np.exp(0.7 * x + 0.5 * w))))
    stop = np.minimum(FOLLOW_UP[kind](x, w, rng), 18)
    return pd.DataFrame({"y": np.minimum(true, stop), "ended": true < stop, "x": x, "w": w})


@pytest.mark.parametrize("kind", FOLLOW_UP)
def test_a_right_model_fits_whatever_follow_up_depends_on(kind):
    fits = [hb.HeapedHazard("y ~ x + w", followed(kind, seed), **SHAPE).fit() for seed in range(12)]
    found = [fit.goodness_of_fit(1, seed=i) for i, fit in enumerate(fits)]
    gaps = [one.deviance - one.replicates[0] for one in found]
    # Each deviance is about chi-square(17), so a gap has a variance of 68.
    assert abs(np.mean(gaps)) < 3 * np.sqrt(68 / 12)


def test_a_wrong_model_still_misfits():
    data = followed("birth date", 0)
    data.loc[data.ended & (data.y == 4) & (data.index % 2 == 0), "y"] = 5
    fit = hb.HeapedHazard("y ~ x + w", data, **SHAPE).fit()
    assert fit.goodness_of_fit(19, seed=0).pvalue == 0.05


@pytest.mark.parametrize("formula", ["y ~ recent", "y ~ recent + w"])
def test_simulated_people_are_followed_as_their_like_were(formula):
    data = followed("cohort", 0).assign(recent=lambda d: d.x > 0)
    model = hb.HeapedHazard(formula, data, **SHAPE)
    new = model.simulate(model.fit().params, seed=0)
    assert new.y[new.recent].max() <= 12
    assert (new.y[~new.recent & (new.ended == 0)] == 18).all()


def village_survey(seed, villages=60, size=400):
    rng = np.random.default_rng(seed)
    village = np.arange(villages).repeat(size)
    x, arm = rng.normal(size=villages)[village], village % 2
    true = np.floor(rng.exponential(1 / (0.05 * np.exp(0.8 * x + 0.5 * arm))))
    data = pd.DataFrame({"y": np.minimum(true, 6), "x": x, "arm": arm, "village": village})
    return data.value_counts().reset_index(name="n")


def test_averages_have_the_errors_of_a_jackknife_that_averages_again():
    data = village_survey(0, villages=200, size=300)
    options = {"counts": "n", "cluster": "village", "treatment": "arm", "flat": [(0, 5)]}
    model = hb.HeapedHazard("y ~ x", data, frailty=None, **options)
    fit, villages = model.fit(), data.groupby("village")[["x", "arm"]].first()

    def by_hand(params, x, arm):
        rates = (
            np.exp(params["beta[x]"] * x.to_numpy())[:, None]
            * params.filter(like="baseline").to_numpy()
        )
        own = rates[np.arange(len(x)), arm]
        effect = np.exp(-6 * rates[:, 0]) - np.exp(-6 * rates[:, 1])
        slope = -6 * own * np.exp(-6 * own) * params["beta[x]"]
        return np.exp(-6 * own).mean(), effect.mean(), slope.mean()

    left_out = [
        by_hand(
            hb.HeapedHazard("y ~ x", data[data.village != v], frailty=None, **options).fit().params,
            *(villages.drop(v)[name] for name in ("x", "arm")),
        )
        for v in villages.index
    ]
    errors = np.std(left_out, axis=0) * np.sqrt(199)
    curve = fit.predict(kind="survival").iloc[-1]
    ours = [
        (curve.upper - curve.lower) / (2 * 1.96),
        fit.incidence_effect().std_error.iloc[-1],
        fit.marginal_effects().std_error.iloc[-1],
    ]
    # The jackknife also sees the sample's chance correlation between scores and covariates.
    np.testing.assert_allclose(ours, errors, rtol=0.12)


def test_posteriors_bootstraps_and_spells_carry_the_samples_variance_too():
    data = village_survey(0)
    options = {"counts": "n", "cluster": "village", "flat": [(0, 5)], "frailty": None}
    model = hb.HeapedHazard("y ~ x", data, **options)
    share = data.assign(late=data.n * (data.y == 6)).groupby("village").late.sum() / 400
    rng = np.random.default_rng(0)
    first = rng.integers(8, size=6000)
    x = rng.normal(size=60).repeat(100)
    last = first + np.floor(rng.exponential(1 / (0.2 * np.exp(x))))
    spells = pd.DataFrame({"a": first, "b": np.minimum(last, 7), "ended": last <= 7, "x": x})
    spells = hb.HeapedSpells(
        "~ x",
        spells.assign(village=np.arange(6000) // 100),
        begin="a",
        end="b",
        event="ended",
        window=(0, 7),
        flat=[(1, 8)],
        cluster="village",
    )
    for result, error in (
        (model.fit().bootstrap(50, seed=0), share.sem()),
        (model.sample(300, 2, seed=0), share.sem()),
        (spells.fit(), stats.sem(np.exp(-6 * 0.2 * np.exp(x[::100])))),
    ):
        curve = result.predict(kind="survival").iloc[6]
        assert (curve.upper - curve.lower) / (2 * 1.96) == pytest.approx(error, rel=0.12)


def no_frailty(seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=500)
    return pd.DataFrame({"x": x, "y": rng.geometric(1 - np.exp(-0.06 * np.exp(0.15 * x)))})


def test_a_default_frailty_that_swamps_the_slopes_is_reported(tmp_path):
    warned = 0
    for seed in range(6):
        shape = {"data": no_frailty(seed), "baseline": hb.Smooth(6), "censor": 50}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = hb.HeapedHazard("y ~ x", **shape).fit()
        with warnings.catch_warnings(action="error"):
            plain = hb.HeapedHazard("y ~ x", **shape, frailty=None).fit()
            hb.HeapedHazard("y ~ x", **shape, frailty="gamma").fit()
        own, without = (one.conf_int().loc["beta[x]"].diff().upper for one in (fit, plain))
        assert bool(caught) == (own > 2.5 * without)
        assert ("widens" in str(fit)) == (own > 1.5 * without)
        if caught:
            warned += 1
            assert f"and {plain.params['beta[x]']:.2f} (" in str(caught[0].message)
            fit.save(tmp_path / "fit.nc", data=False)
            assert str(caught[0].message) in hb.load(tmp_path / "fit.nc").summary().notes
            assert "profile likelihood for slopes" in " ".join(fit.summary().facts)
    assert warned


def test_a_frailty_that_the_data_show_draws_no_warning():
    data = hb.datasets.acgy(20_000, frailty_var=0.5, seed=0)
    with warnings.catch_warnings(action="error"):
        fit = hb.HeapedHazard("duration ~ age + school", data, **hb.stata_options()).fit()
    assert abs(fit.params["frailty_var"] - 0.5) < 3 * fit.std_errors["frailty_var"]
