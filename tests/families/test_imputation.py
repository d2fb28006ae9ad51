import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import heapbayes as hb
from tests.support.designs import acgy_model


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


def test_infinite_degrees_of_freedom_are_the_large_sample_rule():
    analyses = np.arange(13.0, 18), np.sqrt(np.arange(3.0, 8))
    pd.testing.assert_frame_equal(hb.pool(*analyses, df_complete=np.inf), hb.pool(*analyses))
    share = 1.2 * 2.5 / (5 + 1.2 * 2.5)
    barnard_rubin = 1 / (share**2 / 4 + 13 / (11 * 10 * (1 - share)))
    assert hb.pool(*analyses, df_complete=10).df.item() == pytest.approx(barnard_rubin)
    for impossible in (0, -3, np.nan, "10"):
        with pytest.raises(hb.SpecificationError, match="df_complete must be a number above zero"):
            hb.pool(*analyses, df_complete=impossible)


@pytest.fixture(scope="module")
def clustered():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"psu": np.arange(600) % 9, "x": rng.normal(size=600)})
    data["g"] = rng.choice(list("abc"), 600)
    return data.assign(stratum=data.psu % 3, y=np.minimum(rng.poisson(2, 600), 4))


def test_pooling_keeps_the_degrees_of_freedom_of_each_kind_of_fit(clustered):
    ours = hb.HeapedOrdinal("y ~ x", clustered, strata="stratum", cluster="psu").fit()
    plain = hb.HeapedOrdinal("y ~ x", clustered).fit()
    linear = smf.ols("y ~ x", clustered)
    by_cluster = {"cov_type": "cluster", "cov_kwds": {"groups": clustered.psu}}
    for fit, df in [
        (ours, 6),
        (plain.jackknife(5), 4),
        (linear.fit(), 598),
        (linear.fit(use_t=True, **by_cluster), 8),
    ]:
        # With no variance between imputations, this is all that Barnard and Rubin's rule leaves.
        np.testing.assert_allclose(hb.pool([fit] * 3).df, df * (df + 1) / (df + 3))
    assert (hb.pool([plain] * 3).df > 1e12).all()
    assert (hb.pool([ours] * 3, df_complete=np.inf).df > 1e12).all()


def test_fits_whose_terms_differ_are_refused_but_their_order_is_free(clustered):
    fewer = clustered[clustered.g != "a"]
    whole, part = (smf.ols("y ~ g", data).fit() for data in (clustered, fewer))
    for analyses in (
        ([whole, whole, part],),
        ([whole.params, part.params], [whole.bse, part.bse]),
        ([hb.HeapedOrdinal("y ~ g", data).fit() for data in (clustered, fewer)],),
    ):
        with pytest.raises(hb.SpecificationError, match=r"different terms: only one has .*b\]"):
            hb.pool(*analyses)
    fits = [smf.ols(formula, clustered).fit() for formula in ("y ~ x + psu", "y ~ psu + x")]
    pd.testing.assert_series_equal(hb.pool(fits).estimate, fits[0].params, check_names=False)


def test_an_estimate_without_an_error_is_named():
    table = hb.pool(pd.DataFrame({"a": [1.0, 1], "b": [0.0, 1]}), [[0, np.nan], [0, 1]])
    assert table.loc["a", ["lower", "upper"]].tolist() == [1, 1]
    assert table.notes[0].endswith("no interval for: b.")
