"""Intercepts that vary by group, in the outcome and in the rounding."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import heapbayes as hb
from heapbayes.families.model import problem_of
from tests.support.designs import walk_durations
from tests.support.likelihoods import assert_derivatives

SHAPE = {"heaping": hb.Heaps([5]), "flat": [(1, 8)], "start": 0, "censor": 9}
BASELINE = np.r_[0.2, np.full(8, 0.08)]
FORMULA = "y ~ x + (1 | district)"


def districts(groups=40, each=50, seed=0, sd=0.5, interviewer_sd=1.0):
    rng, n = np.random.default_rng(seed), groups * each
    effects, habits = rng.normal(0, sd, groups), rng.normal(0, interviewer_sd, 12)
    data = pd.DataFrame(
        {
            "district": rng.permutation(n) % groups,
            "asker": rng.integers(12, size=n),
            "x": rng.normal(size=n),
        }
    )
    true = walk_durations(BASELINE, np.exp(0.4 * data.x + effects[data.district]).to_numpy(), rng)
    rounds = rng.random(n) < special.expit(habits[data.asker])
    return data.assign(y=np.where(rounds & (abs(true - 5) == 1), 5, true), true=true), effects


def hazard(data, formula=FORMULA, **options):
    return hb.HeapedHazard(formula, data, **({"frailty": None} | SHAPE | options))


@pytest.fixture(scope="module")
def sample():
    return districts()


@pytest.fixture(scope="module")
def fit(sample):
    return hazard(sample[0], rounding="~ (1 | asker)").fit()


@pytest.mark.parametrize("options", [{"frailty": "gamma"}, {"entry": "came", "treatment": "arm"}])
def test_derivatives_with_crossed_terms_in_both_predictors(options):
    data = districts(5, 40)[0].assign(came=lambda d: d.y // 3, arm=lambda d: d.index % 2)
    model = hazard(data, f"{FORMULA} + (1 | asker)", rounding="~ x + (1 | asker)", **options)
    likelihood = problem_of(model).records.likelihood
    z = likelihood.start() + 0.2 * np.random.default_rng(0).random(likelihood.space.size)
    assert_derivatives(likelihood, z)
    assert {"sd[district]", "sd[asker]", "rounding_sd[asker]"} < set(model.labels)


@pytest.mark.parametrize("kind", [hb.HeapedHazard, hb.HeapedOrdinal])
def test_the_likelihood_is_that_of_dummies(kind):
    data = districts(5, 40)[0]
    options = {"frailty": None} if kind is hb.HeapedHazard else {}
    fixed = kind("y ~ x + C(district)", data, **SHAPE, **options).fit()
    effects = {
        f"district_effect[{g}]": fixed.params.get(f"beta[C(district)[T.{g}]]", 0) for g in range(5)
    }
    params = fixed.params[~fixed.params.index.str.contains("district")].to_dict() | effects
    varying = kind(FORMULA, data, **SHAPE, **options)
    assert varying.loglike(params | {"sd[district]": 1}) == pytest.approx(fixed.loglike)


def test_the_laplace_fit_is_near_the_maximum_by_quadrature(sample):
    data = sample[0]
    fit = hazard(data.assign(y=data.true), heaping=None).fit()
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    x, y = data.x.to_numpy()[:, None], data.true.to_numpy()[:, None]

    def loss(v):
        first, later = (np.exp(level + v[0] * x + v[1] * nodes) for level in v[2:])
        logs = -first * (y > 0) - np.maximum(y - 1, 0) * later
        logs += (y < 9) * np.log(-np.expm1(-np.where(y == 0, first, later)))
        by_group = pd.DataFrame(logs).groupby(data.district).sum()
        return -special.logsumexp(by_group, b=weights, axis=1).sum()

    best = optimize.minimize(loss, [0.4, 0.5, -1.6, -2.5]).x
    labels = ["beta[x]", "sd[district]", "baseline[0]", "baseline[1-8]"]
    gaps = (fit.params[labels] - [*best[:2], *np.exp(best[2:])]) / fit.std_errors[labels]
    assert gaps.abs().max() < 0.3


def test_both_engines_recover_the_groups_and_agree(sample, fit):
    post = fit.model.sample(500, 2, seed=0, progress=False)
    truth = pd.Series({"beta[x]": 0.4, "sd[district]": 0.5, "sd[asker]": 1.0})
    for result in (fit, post):
        assert ((result.params - truth) / result.std_errors).dropna().abs().max() < 3
        own = result.group_effects().loc["district"]
        assert ((own.lower < sample[1]) & (sample[1] < own.upper)).mean() > 0.85
        assert own.n.tolist() == [50] * 40
    # The spread of 12 interviewers is skewed, so its mean lies well above its mode.
    gaps = ((fit.params - post.params) / post.std_errors).drop("sd[asker]")
    assert gaps.abs().max() < 0.75
    assert post.group_effects().draws.shape == (1000, 52)
    assert not any("_effect[" in label for label in post.sensitivity(refit=False).index)


def test_pooled_shares_are_the_groups_own_curves_and_beat_separate_ones(sample, fit):
    data, effects = sample
    pooled, separate = (fit.share(below=5, by=by) for by in ("district", data.district))
    first = data[data.district == 0]
    curves = fit.predict(first, "survival").query("value == 5")
    assert pooled.estimate[0] == pytest.approx(1 - curves.estimate.mean(), abs=1e-5)
    x = stats.norm.ppf(np.arange(0.005, 1, 0.01))[:, None]
    truth = 1 - np.exp(-BASELINE[:5].sum() * np.exp(0.4 * x + effects)).mean(axis=0)
    errors = [((one.estimate - truth) ** 2).mean() for one in (pooled, separate)]
    assert errors[0] < errors[1] and pooled.reported.equals(separate.reported)
    assert fit.corrected(by="district").groupby("district").estimate.sum().round(6).eq(1).all()
    assert len(fit.mean(by="district")) == len(fit.quantile(0.25, by="district")) == 40


def test_a_new_group_gets_the_average_and_a_groups_range(fit):
    found = fit.predict(pd.DataFrame({"x": 0.0, "district": [3.0, "elsewhere"]}), "survival")
    known, new = (row for _, row in found.query("value == 1").iterrows())
    law = stats.norm(0, fit.params["sd[district]"])

    def survival(effect):
        return np.exp(-fit.params["baseline[0]"] * np.exp(effect))

    assert known.estimate == pytest.approx(survival(fit.params["district_effect[3]"]))
    assert new.estimate == pytest.approx(law.expect(survival, lb=-6, ub=6), abs=1e-6)
    np.testing.assert_allclose(
        [new.upper, new.lower], survival(law.ppf([0.025, 0.975])), atol=0.015
    )
    assert new.new_group and not known.new_group
    both = fit.predict(pd.DataFrame({"x": [0.0], "district": "a", "asker": "b"}), "reported")
    assert both.estimate.sum() == pytest.approx(1)


def test_the_tests_and_the_other_calls_work(fit, tmp_path):
    assert fit.test_rounding(reps=19, seed=0, progress=False).pvalue == 0.05
    assert fit.test_heaping(reps=19, seed=0, progress=False).pvalue == 0.05
    assert fit.goodness_of_fit(19, seed=0, progress=False).pvalue > 0.05
    assert fit.marginal_effects().estimate.iloc[0] > 0
    assert "district_effect[0]" not in str(fit) and "40 of district" in str(fit)
    for with_data in (True, False):
        fit.save(tmp_path / "fit.nc", data=with_data)
        assert hb.load(tmp_path / "fit.nc").group_effects().equals(fit.group_effects())
    assert fit.model.without_heaping().fit().converged


def test_a_thousand_groups_need_no_dense_design():
    data, effects = districts(1000, 40)
    tracemalloc.start()
    fit = hazard(data).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * 8 * len(data) * 1000
    assert fit.params["sd[district]"] == pytest.approx(effects.std(), abs=0.03)


def test_correct_takes_them(sample):
    fit = hb.correct(FORMULA, sample[0], censor=9, heaping=hb.Preference([5]), progress=False)
    assert fit.converged and 0.25 < fit.params["sd[district]"] < 0.6


def test_few_or_thin_groups_warn():
    with pytest.warns(UserWarning, match="only 3 groups"):
        hazard(districts(3)[0])
    with pytest.warns(UserWarning, match="Laplace approximation"):
        hazard(districts(100, 4)[0]).fit()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ (x | district)", {}, "only the intercept can vary"),
        ("y ~ (1 | district/asker)", {}, "one column at a time"),
        ("y ~ x * (1 | district)", {}, "only the intercept"),
        ("y ~ C(district) + (1 | district)", {}, "nothing left to vary"),
        ("y ~ (1 | y)", {}, "is the outcome"),
        (FORMULA, {"cluster": "district"}, "count it again"),
    ],
)
def test_what_cannot_vary_is_refused(formula, options, message, sample):
    with pytest.raises(hb.SpecificationError, match=message):
        hazard(sample[0], formula, **options)


def test_other_models_and_resampling_refuse(fit):
    with pytest.raises(hb.SpecificationError, match="Only HeapedHazard and HeapedOrdinal"):
        hb.IntervalPanel("y ~ x + (1 | g)", pd.DataFrame(), unit="g", time="t", cuts=[0, 1])
    with pytest.raises(hb.SpecificationError, match="other groups"):
        fit.bootstrap()


def test_the_error_of_the_spread_is_its_scatter_where_groups_say_little():
    samples = (districts(80, 30, seed, sd=0.25, interviewer_sd=0)[0] for seed in range(60))
    fits = [hazard(data.assign(y=data.true), heaping=None).fit() for data in samples]
    sds, errors = np.array(
        [[f.params["sd[district]"], f.std_errors["sd[district]"]] for f in fits]
    ).T
    assert errors.mean() == pytest.approx(sds.std(ddof=1), rel=3 / np.sqrt(2 * 60))
