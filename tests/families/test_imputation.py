import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import heapbayes as hb
from tests.designs import acgy_model


@pytest.mark.parametrize("censoring", [False, True])
def test_imputed_values_recover_the_true_distribution(censoring):
    data = hb.datasets.acgy(20_000, seed=0)
    stop = np.random.default_rng(1).integers(1, 30, len(data)) if censoring else 99
    data = data.assign(ended=data.duration < stop, duration=np.minimum(data.duration, stop))
    imputed = acgy_model(data=data, event="ended").fit().impute(20, seed=0)
    assert imputed.shape == (20_000, 20)
    exact = data.ended & ~data.duration.isin([5, 10, 15])
    assert imputed[exact].eq(data.duration[exact], axis=0).all(axis=None)
    assert imputed.ge(data.duration.clip(upper=18) - 1, axis=0).all(axis=None)
    shares = imputed.apply(lambda column: column.value_counts(normalize=True)).T
    pooled = hb.pool(shares, np.sqrt(shares * (1 - shares) / len(data)))
    truth = data.true_duration.value_counts(normalize=True)
    assert (abs(pooled.estimate - truth) < 3.5 * pooled.std_error).all()
    assert abs((data.duration == 5).mean() - truth[5]) > 6 * pooled.std_error[5]

    def on_heap(values):
        """No intercept, so that the slope answers to how many are on a heap."""
        return smf.ols("y ~ 0 + age", data.assign(y=values.isin([5, 10, 15]) * 1)).fit()

    slope = on_heap(data.true_duration).params["age"]
    pooled = hb.pool([on_heap(imputed[i]) for i in imputed]).loc["age"]
    assert abs(pooled.estimate - slope) < 2.5 * pooled.std_error
    assert abs(on_heap(data.duration).params["age"] - slope) > 6 * pooled.std_error


def test_imputing_warns_that_an_analysis_may_use_only_the_models_covariates(neonatal_fit):
    for fit, known in (
        (neonatal_fit, "of no covariate"),
        (acgy_model(2000, treatment="treated").fit(), "only of age, school, treated"),
        (hb.read_model("spells").fit(), "only of age, northeast"),
    ):
        with pytest.warns(UserWarning, match=f"{known}.*only the model's covariates"):
            fit.impute(1, seed=0)


def test_counts_give_one_row_a_person(neonatal_fit):
    imputed = neonatal_fit.impute(2, seed=0)
    assert len(imputed) == 156_679
    assert set(imputed.loc[15, 0]) == {13, 14, 15, 16, 17}
    pd.testing.assert_frame_equal(imputed, neonatal_fit.impute(2, seed=0))


def test_rubins_rules_by_hand():
    row = hb.pool([1.0, 2.0, 3.0], [1.0, 1.0, 2.0]).iloc[0]
    total = 2 + 4 / 3
    assert (row.estimate, row.std_error, row.df) == pytest.approx((2, np.sqrt(total), 12.5))
    assert row.upper == pytest.approx(2 + stats.t.ppf(0.975, 12.5) * np.sqrt(total))
