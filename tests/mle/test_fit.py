"""The optimiser, boundaries, intervals and predictions."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import heapbayes as hb
from heapbayes.families.model import problem_of
from heapbayes.mle import optimise
from tests.support.designs import TABLE_1, acgy_model


@pytest.mark.long
def test_every_small_sample_ends_at_a_kkt_point():
    """Checked by differences of `loglike`, not by the optimiser's own gradient."""
    on_bound = 0
    for seed in range(200):
        model = acgy_model(seed=seed)
        fit = model.fit()
        assert fit.converged
        params, base = fit.params, model.loglike(fit.params)
        assert base == pytest.approx(fit.loglike, abs=1e-8)
        on_bound += bool(fit.on_boundary)
        for label in params.index[np.isfinite(params)]:
            step = 1e-5 * max(abs(params[label]), 0.1)
            for moved in (params[label] + step, params[label] - step):
                if (moved < 0 and "beta" not in label) or (moved > 1 and label[0] in "pq"):
                    continue
                assert model.loglike(params.to_dict() | {label: moved}) < base + 1e-8, (seed, label)
    assert 120 < on_bound < 195


def scipy_maximum(model, start, held=None):
    held = held or {}
    free = start.drop(list(held))
    scale = np.maximum(free.abs(), free.abs()[free.index.str.startswith("baseline")].min() + 1e-4)
    bounds = [
        (None, None)
        if "beta" in label
        else (0, (1 - 1e-9) / scale[label] if label[0] in "pq" else None)
        for label in free.index
    ]

    def loss(values):
        return -max(model.loglike(dict(zip(free.index, values * scale, strict=True)) | held), -1e9)

    options = {"ftol": 1e-13, "maxiter": 500}
    return -optimize.minimize(
        loss, free / scale, method="SLSQP", bounds=bounds, options=options
    ).fun


@pytest.mark.parametrize("seed", range(3))
def test_scipy_finds_nothing_higher(seed):
    model = acgy_model(seed=seed)
    start = pd.concat([hb.datasets.acgy_truth(), pd.Series({"frailty_var": 0.3})])
    assert scipy_maximum(model, start) == pytest.approx(model.fit().loglike, abs=1e-3)


@pytest.mark.parametrize(
    ("label", "side"),
    [
        ("baseline[5]", "upper"),
        ("baseline[8]", "lower"),
        ("frailty_var", "upper"),
        ("q[1]", "lower"),
    ],
)
def test_profile_ends_lose_the_right_amount_of_likelihood(label, side):
    model = acgy_model(400, seed=1)
    fit = model.fit()
    end = fit.conf_int(0.9).loc[label, side]
    drop = fit.loglike - scipy_maximum(model, fit.params, {label: end})
    assert 2 * drop == pytest.approx(stats.chi2.ppf(0.9, 1), abs=0.01)


@pytest.mark.filterwarnings("error")
def test_intervals_hold_their_estimates_and_stay_in_range():
    for seed in range(15):
        fit = acgy_model(seed=seed).fit()
        table = fit.summary().dropna(subset="estimate")
        assert ((table.lower <= table.estimate) & (table.estimate <= table.upper)).all()
        assert (table.lower < table.upper).all()
        assert (table.lower.drop(["beta[age]", "beta[school]"]) >= 0).all()
        assert (table.upper[["p[1]", "q[1]"]] <= 1).all()
        assert "nan" not in str(fit).lower()


def test_an_estimate_on_a_bound_has_an_interval_but_no_wald_error(neonatal_fit):
    assert np.isnan(neonatal_fit.std_errors["baseline[5]"])
    lower, upper = neonatal_fit.conf_int().loc["baseline[5]"]
    assert lower == 0 < upper
    assert "on bound" in str(neonatal_fit)
    assert "N = 156,679" in neonatal_fit._repr_html_()
    day_five = neonatal_fit.predict().set_index("value").loc[5]
    assert day_five.estimate == 0
    assert day_five.upper == pytest.approx(upper, rel=0.03)


def test_a_prediction_next_to_zero_keeps_a_sensible_interval(policy_fit):
    day_five = policy_fit.predict().set_index("value").loc[5]
    assert 0 < day_five.estimate < 1e-5
    assert 3e-4 < day_five.upper < 188 / 156_679


def test_a_last_period_that_nobody_outlives_is_infinite():
    data = pd.DataFrame({"y": [0] * 5 + [1] * 3 + [2] * 2})
    model = hb.HeapedHazard("y ~ 1", data, censor=4)
    fit = model.fit()
    np.testing.assert_allclose(fit.params, [-np.log(0.5), -np.log(0.4), np.inf, np.nan])
    assert fit.on_boundary == ["baseline[2]"]
    assert model.loglike(fit.params) == pytest.approx(np.log([0.5, 0.3, 0.2]) @ [5, 3, 2])
    lower, upper = fit.conf_int().loc["baseline[2]"]
    assert -4 * np.log1p(-np.exp(-lower)) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)
    assert upper == np.inf
    np.testing.assert_allclose(fit.predict().estimate, [0.5, 0.3, 0.2, 0, 0])
    assert "infinite" in str(fit)
    assert "undefined" in str(fit)


def test_predictions_equal_the_life_table_in_a_saturated_model():
    data = pd.DataFrame({"y": [2, 3, 4, 5], "n": [300, 200, 100, 400]})
    fit = hb.HeapedHazard("y ~ 1", data, counts="n").fit()
    expected = {
        "true": [0.3, 0.2, 0.1, 0.4],
        "reported": [0.3, 0.2, 0.1, 0.4],
        "survival": [1, 0.7, 0.5, 0.4],
        "hazard": [0.3, 2 / 7, 0.2],
    }
    for kind, values in expected.items():
        found = fit.predict(kind=kind)
        assert list(found.columns) == ["value", "estimate", "lower", "upper"]
        assert list(found.value) == [2, 3, 4, 5][: len(values)]
        np.testing.assert_allclose(found.estimate, values, rtol=1e-8)
    half = 1.959964 / np.sqrt(1000 * 0.2 * 0.8)
    np.testing.assert_allclose(
        fit.predict().loc[1, ["lower", "upper"]],
        stats.logistic.cdf(np.log(0.25) + np.array([-half, half])),
        rtol=1e-5,
    )


@pytest.mark.parametrize("kind", ["true", "reported", "survival"])
def test_the_sample_prediction_is_the_mean_over_rows(kind):
    data = hb.datasets.acgy(5000, seed=2).assign(age=lambda d: d.age + d.index / 5000)
    fit = acgy_model(data=data, treatment="treated", frailty=None).fit()
    by_row = fit.predict(data, kind)
    assert list(by_row.columns) == ["row", "value", "estimate", "lower", "upper"]
    mean = by_row.groupby("value").estimate.mean()
    np.testing.assert_allclose(fit.predict(kind=kind).estimate, mean, rtol=1e-4)


def test_simulated_reports_follow_the_fit_and_its_censoring():
    rng = np.random.default_rng(0)
    data = hb.datasets.acgy(40_000, seed=3)
    stop = rng.integers(1, 30, len(data))
    data = data.assign(ended=1 * (data.duration < stop), duration=np.minimum(data.duration, stop))
    model = acgy_model(data=data, event="ended")
    truth = hb.datasets.acgy_truth().to_dict() | {"frailty_var": 0.0}
    new = model.simulate(truth, seed=1)
    pd.testing.assert_frame_equal(new, model.simulate(truth, seed=1))
    pd.testing.assert_series_equal(new.age, data.age)
    cells = [(2 * d.duration + d.ended).clip(upper=36).value_counts() for d in (data, new)]
    assert stats.chi2_contingency(pd.concat(cells, axis=1)).pvalue > 1e-3


def test_simulating_with_counts_keeps_the_people(neonatal, neonatal_fit):
    new = neonatal.simulate(neonatal_fit.params, seed=0)
    assert list(new.days) == list(range(19))
    expected = neonatal_fit.predict(kind="reported").estimate * 156_679
    assert stats.chisquare(new.births, expected).pvalue > 1e-3


def test_symmetric_heaps_show_q_equal_to_p():
    fit = acgy_model(1000, heaping=hb.Heaps([5, 10, 15], symmetric=True)).fit()
    assert fit.params["p[1]"] == fit.params["q[1]"]
    assert fit.aic == pytest.approx(2 * (len(fit.params) - 1) - 2 * fit.loglike)
    assert acgy_model(1000).loglike(fit.params) == pytest.approx(fit.loglike)


def test_results_are_immutable_and_leave_the_data_alone():
    data = hb.datasets.neonatal()
    fit = hb.HeapedHazard("days ~ 1", data, **TABLE_1).fit()
    pd.testing.assert_frame_equal(data, hb.datasets.neonatal())
    with pytest.raises(AttributeError):
        fit.loglike = 0
    for table in (fit.params, fit.conf_int(), fit.cov):
        table.iloc[0] = -1
    data.loc[0, "births"] = 0
    assert fit.params.iloc[0] > 0
    assert fit.conf_int().iloc[0, 0] > 0
    assert problem_of(fit.model).records.frame.births.sum() == 156_679


def test_a_fit_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr(optimise, "_MAX_STEPS", 1)
    with pytest.warns(hb.ConvergenceWarning, match="did not converge"):
        fit = acgy_model().fit()
    assert not fit.converged


def test_statas_z_columns(neonatal_fit):
    table = neonatal_fit.summary(z=True)
    assert list(table.columns[:6]) == ["estimate", "std_error", "z", "P>|z|", "lower", "upper"]
    row = table.loc["p[2]"]
    assert row.z == pytest.approx(row.estimate / row.std_error)
    assert row["P>|z|"] == pytest.approx(stats.chi2.sf(row.z**2, 1))
    assert np.isnan(table.z["baseline[5]"])
    assert "z" not in neonatal_fit.summary()
