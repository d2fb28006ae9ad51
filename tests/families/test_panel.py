"""IntervalPanel against the paper's tables, statsmodels and brute force."""

import tracemalloc
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.optimize import approx_fprime
from scipy.special import log_expit

import heapbayes as hb
from heapbayes.families.model import problem_of
from tests.support.panels import stacked

SIX, FOUR = [2500, 3000, 3500, 4000, 4500], [2500, 3500, 4500]
NAMES = ["second", "year", "age", "age2", "smoke", "male", "novisit", "pretri2", "pretri3"]
CUTS = {1: [-1.0, 0.5, 2.0], 2: [-1.5, 1.0], 3: [-2.0, -0.5, 0.25, 3.0], 4: [0.0]}


@pytest.fixture
def birthweight(reference_data):
    data = pd.read_csv(reference_data / "birthweight.csv.gz").eval("age2 = age ** 2")
    means = data.groupby("mother")[["age", "smoke", "male"]].transform("mean").add_suffix("_mean")
    data = data.join(means).assign(second=data.birth - 1)

    def build(cuts, **options):
        banded = data.assign(band=np.searchsorted(cuts, data.grams))
        formula = f"band ~ {' + '.join(NAMES)}"
        return hb.IntervalPanel(formula, banded, unit="mother", time="birth", cuts=cuts, **options)

    return build


def ragged(n=400, seed=0, scale_slope=0.0):
    """Four periods with their own cuts, a fifth of the rows missing, in no order."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(product(range(n), CUTS), columns=["unit", "period"])
    data = data.assign(x=rng.normal(size=4 * n), w=rng.random(4 * n) < 0.4)
    data["z"] = rng.normal(3, 2, n).repeat(4)
    effect = data.groupby("unit").x.transform("mean") + rng.normal(size=n).repeat(4)
    noise = 0.8 * np.exp(scale_slope * (data.z - 3)) * rng.logistic(size=4 * n)
    latent = effect + data.x - 0.5 * data.w + noise
    data["band"] = [np.searchsorted(CUTS[t], y) for t, y in zip(data.period, latent, strict=True)]
    data = data.sample(frac=0.8, random_state=seed)
    return data[data.duplicated("unit", keep=False)]


def panel(data, formula="band ~ x + w", **options):
    options = {"unit": "unit", "time": "period", "cuts": CUTS} | options
    return hb.IntervalPanel(formula, data, **options)


def simple(data, formula="band ~ x", **options):
    return panel(data, formula, **({"cuts": [60, 70]} | options))


def assert_equals_statsmodels(fit, switches):
    exog, groups = switches.drop(columns="up").astype(float), pd.factorize(switches.index)[0]
    clustered = {"groups": groups, "use_correction": False}
    peer = sm.Logit(switches.up, exog).fit(disp=0, cov_type="cluster", cov_kwds=clustered)
    theta = peer.params.to_numpy()
    values = np.r_[theta[:-1], 1] / theta[-1]
    slopes = np.column_stack([np.eye(len(theta))[:, :-1], -values]) / theta[-1]
    units = fit.model.n_units
    errors = np.sqrt(
        np.diag(slopes @ peer.cov_params().to_numpy() @ slopes.T) * units / (units - 1)
    )
    assert fit.loglike == pytest.approx(peer.llf, abs=1e-6)
    np.testing.assert_allclose(fit.params, values, rtol=1e-6)
    np.testing.assert_allclose(fit.std_errors, errors, rtol=1e-4)


@pytest.mark.parametrize(
    ("cuts", "slopes", "errors", "log_sigma"),
    [
        (
            SIX,
            [98.52, -6.70, -26.76, 0.57, -137.73, 130.41, -180.53, 1.16, -30.86],
            [5.72, 4.20, 6.52, 0.09, 8.64, 3.30, 35.54, 7.14, 18.04],
            5.383,
        ),
        (
            FOUR,
            [100.70, -6.45, -27.80, 0.59, -130.84, 136.43, -188.80, -4.81, -35.40],
            [6.21, 4.77, 7.75, 0.11, 10.08, 3.97, 41.32, 7.96, 18.91],
            5.414,
        ),
    ],
)
def test_table_3(birthweight, cuts, slopes, errors, log_sigma):
    fit = birthweight(cuts).fit()
    np.testing.assert_allclose(fit.params[:9], slopes, atol=0.02)
    np.testing.assert_allclose(fit.std_errors[:9], errors, rtol=0.1)
    assert np.log(fit.params["sigma"]) == pytest.approx(log_sigma, abs=1e-3)
    data = problem_of(fit.model).records.frame.rename(columns={"mother": "unit", "birth": "period"})
    assert_equals_statsmodels(fit, stacked(data, NAMES, {1: cuts, 2: cuts}))


def test_table_4(birthweight):
    scale = "~ age_mean + smoke_mean + male_mean"
    four = birthweight(FOUR, scale=scale).fit().params
    printed = [102.16, -6.65, -26.04, 0.55, -131.77, 136.21, -188.37, -4.79, -35.19]
    np.testing.assert_allclose(four[:9], printed, atol=0.01)
    # The paper prints the last two in each other's rows.
    np.testing.assert_allclose(four[9:], [5.4905, -0.0050, 0.0495, 0.1030], atol=1e-4)

    six = birthweight(SIX, scale=scale).fit()
    np.testing.assert_allclose(six.params[4:6], [-137.57, 130.33], atol=0.01)
    np.testing.assert_allclose(six.params[9:], [5.4914, -0.0061, 0.0566, 0.0997], atol=1e-4)
    printed = [104.25, -7.73, -28.61, 0.63, -131.17, 120.75, -198.84, -4.60, -34.22]
    printed += [5.5284, -0.0058, 0.1085, 0.0357]
    at_printed = six.model.loglike(dict(zip(six.params.index, printed, strict=True)))
    assert six.loglike - at_printed > 100


def test_an_unbalanced_panel_with_changing_cuts_equals_statsmodels():
    data = ragged()
    assert_equals_statsmodels(panel(data).fit(), stacked(data, ["x", "w"], CUTS))


def test_the_heteroskedastic_objective_and_its_derivatives():
    data = ragged(scale_slope=0.2)
    model, switches = panel(data, scale="~ z"), stacked(data, ["x", "w"], CUTS)
    params = {"beta[x]": 0.7, "beta[w]": -0.2, "scale[Intercept]": -1.0, "scale[z]": 0.3}
    sigma = np.exp(-1 + 0.3 * data.groupby("unit").z.first()[switches.index].to_numpy())
    v = (0.7 * switches.x - 0.2 * switches.w + switches.gap).to_numpy(float) / sigma
    assert model.loglike(params) == pytest.approx(log_expit(np.where(switches.up, v, -v)).sum())
    likelihood, z = problem_of(model).records.likelihood, problem_of(model).space.read(params)
    _, gradient, hessian = likelihood.derivatives(z)
    np.testing.assert_allclose(gradient, approx_fprime(z, likelihood.value), rtol=1e-4)
    numerical = approx_fprime(z, lambda z: likelihood.derivatives(z)[1])
    np.testing.assert_allclose(hessian, numerical, rtol=1e-4)


@pytest.mark.parametrize("method", ["logit", "gmm"])
def test_the_truth_is_recovered(method):
    fit = panel(ragged(4000, scale_slope=0.2), scale="~ z").fit(method)
    assert (np.abs(fit.params - [1, -0.5, np.log(0.8) - 0.6, 0.2]) < 4 * fit.std_errors).all()


def test_every_way_of_writing_the_outcome_gives_one_fit():
    data = hb.datasets.brackets(seed=0)
    edges = np.array([np.nan, 60, 70, np.nan])
    data = data.assign(
        low=edges[data.band],
        high=edges[data.band + 1],
        word=pd.Categorical.from_codes(data.band, ["poor", "fair", "rich"], ordered=True),
        cut=pd.cut(data.latent, [-np.inf, 60, 70, np.inf]),
    )
    infinite = data.fillna({"low": -np.inf, "high": np.inf})
    for model in (
        simple(data, "word ~ x"),
        simple(data.set_index(["unit", "period"])),
        simple(data, "cut ~ x", cuts=None),
        simple(data, cuts={"1": [60, 70], 2.0: [60, 70]}),
        simple(data, "~ x", cuts=None, bounds=("low", "high")),
        simple(infinite, "~ x", bounds=("low", "high")),
    ):
        pd.testing.assert_series_equal(model.fit().params, simple(data).fit().params)
        again = model.simulate({"beta[x]": 1, "sigma": 5}, seed=0)
        assert again.dtypes.equals(problem_of(model).records.frame.dtypes)


def test_bounds_that_differ_by_period():
    data = ragged()
    edges = [np.r_[np.nan, CUTS[t], np.nan][j : j + 2] for t, j in data[["period", "band"]].values]
    data[["low", "high"]] = edges
    fit = panel(data, "~ x + w", cuts=None, bounds=["low", "high"]).fit()
    np.testing.assert_allclose(fit.params, panel(data).fit().params)


def test_units_of_measurement_change_nothing():
    data = hb.datasets.brackets(seed=0)
    other = simple(data.assign(x=data.x * 1e-6 + 5), cuts=[6e8 + 3e9, 7e8 + 3e9])
    for method, factor in (("logit", [1e13, 1e7]), ("max_score", [1e13])):
        expected = simple(data).fit(method).params * factor
        np.testing.assert_allclose(other.fit(method).params, expected, rtol=1e-5)


def test_simulated_panels_return_their_parameters():
    model = panel(ragged(3000), scale="~ z")
    truth = pd.Series([0.5, 1, -0.5, 0.1], model.labels)
    fit = panel(model.simulate(truth, seed=0), scale="~ z").fit()
    assert (np.abs(fit.params - truth) < 4 * fit.std_errors).all()


@pytest.mark.parametrize("method", ["logit", "gmm"])
def test_the_bootstrap_by_unit_agrees_with_the_sandwich(method):
    fit = simple(hb.datasets.brackets(2000, seed=0)).fit(method)
    # 300 replicates give an error to 4%.
    np.testing.assert_allclose(fit.bootstrap(300, seed=0).std_errors, fit.std_errors, rtol=0.16)


def test_memory_does_not_grow_with_the_pairs_of_cuts():
    data, peaks = hb.datasets.brackets(20_000, seed=0), []
    for count in (4, 24):
        cuts = np.quantile(data.latent, np.arange(1, count + 1) / (count + 1))
        banded = data.assign(band=np.searchsorted(cuts, data.latent))
        tracemalloc.start()
        simple(banded, cuts=cuts).fit()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def score(switches, names, slopes):
    index = switches[names].to_numpy(float) @ slopes + switches[["gap"]].to_numpy()
    return np.where(switches.up, 1, -1) @ np.sign(index.round(11))


@pytest.mark.parametrize("seed", range(3))
def test_the_maximum_score_is_the_highest_of_all_plateaus(seed):
    data = ragged(25, seed).assign(w=lambda d: np.random.default_rng(seed).normal(size=len(d)))
    line = stacked(data, ["x"], CUTS)
    points = np.unique(-line.gap / line.x)
    found = panel(data, "band ~ x").fit("max_score").params.to_numpy()[:, None]
    assert (
        score(line, ["x"], found) == score(line, ["x"], (points[1:] + points[:-1])[None] / 2).max()
    )

    # In the plane, every plateau touches a corner where two lines cross.
    plane = stacked(data, ["x", "w"], CUTS)
    lines = np.unique(plane[["x", "w", "gap"]].to_numpy(float), axis=0)
    pairs = lines[np.array(list(combinations(range(len(lines)), 2)))]
    pairs = pairs[np.abs(np.linalg.det(pairs[..., :2])) > 1e-9]
    best = max(
        score(
            plane, ["x", "w"], np.linalg.solve(pairs[..., :2], side - pairs[..., 2:])[..., 0].T
        ).max()
        for side in 1e-7 * np.array(list(product([-1, 1], repeat=2)))[..., None]
    )
    assert score(plane, ["x", "w"], panel(data).fit("max_score").params.to_numpy()[:, None]) == best


def test_maximum_score_intervals_come_from_subsamples():
    fit = simple(hb.datasets.brackets(8000, beta=3, seed=0)).fit("max_score")
    assert list(fit.params.index) == ["beta[x]"]
    assert abs(fit.params.iloc[0] - 3) < 4 * fit.std_errors.iloc[0]
    again = fit.bootstrap(99, m=1000, seed=0)
    assert again.std_errors.iloc[0] == pytest.approx(again.replicates.iloc[:, 0].std() / 2)
    with pytest.raises(hb.SpecificationError, match="not valid for the maximum score"):
        fit.bootstrap(method="pairs")
    with pytest.warns(UserWarning, match="identifies only a set"):
        panel(ragged(), "band ~ w").fit("max_score")


@pytest.mark.long
def test_the_specification_tests_hold_their_level_and_have_power():
    def pvalues(seed, scale_slope):
        data = hb.datasets.brackets(2000, beta=2, scale_slope=scale_slope, seed=seed)
        cuts = [54, 60, 65, 70, 76]
        fit = simple(data.assign(band=np.searchsorted(cuts, data.latent)), cuts=cuts).fit()
        return fit.test_overidentification().pvalue, fit.test_coarsening().pvalue

    for column in np.transpose([pvalues(seed, 0) for seed in range(80)]):
        assert stats.kstest(column, "uniform").pvalue > 1e-3
    assert max(pvalues(0, 0.6)) < 0.01


def test_coarser_brackets_equal_a_fit_to_merged_data():
    data = ragged()
    kept = {1: [-1.0, 2.0], 2: [-1.5, 1.0], 3: [-0.5, 3.0], 4: [0.0]}
    band = [
        sum(cut in kept[t] for cut in CUTS[t][:j]) for t, j in data[["period", "band"]].to_numpy()
    ]
    found = panel(data).fit().test_coarsening(kept).details["coarse"]
    np.testing.assert_allclose(found, panel(data.assign(band=band), cuts=kept).fit().params, 1e-6)


@pytest.mark.long
def test_the_pseudo_posterior_has_the_sandwich_variance():
    model = panel(ragged(1500, scale_slope=0.2), scale="~ z")
    fit, post = model.fit(), model.sample(seed=0)
    assert (np.abs(post.params - fit.params) < 0.2 * fit.std_errors).all()
    np.testing.assert_allclose(post.std_errors, fit.std_errors, rtol=0.08)
    assert "pseudo-posterior" in str(post)
    assert (post.sensitivity().verdict == "robust").all()

    # A prior as firm as the data must pull half way; unscaled, the likelihood would drown it.
    centre, spread = (
        fit.params[:2] + np.r_[4 * fit.std_errors.iloc[0], 0],
        [fit.std_errors.iloc[0], 9],
    )
    firm = model.with_priors({"beta": hb.Prior("Normal", mu=centre, sigma=spread)}).sample(seed=0)
    moved = (firm.params - fit.params) / fit.std_errors
    assert moved.iloc[0] == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("priors", [{}, {"scale": hb.Prior("Normal", mu=0, sigma=[3, 1])}])
def test_the_pymc_model_is_the_priors_times_the_adjusted_likelihood(priors):
    from tests.support.likelihoods import UNCOMPILED

    model = panel(ragged(), scale="~ z", priors=priors)
    joint, graph, real = (
        problem_of(model).joint_prior(),
        model.to_pymc(),
        np.array([0.9, -0.4, 0.1, 0.05]),
    )
    point = {
        value: real[run].reshape(value.type.shape)
        for value, run in zip(graph.value_vars, joint.runs.values(), strict=True)
    }
    z = joint.theta(real[None])[0]
    expected = problem_of(model).observed().value_at(z) + joint.log_density(real).sum()
    assert graph.logp().eval(point, mode=UNCOMPILED) == pytest.approx(expected)
    np.testing.assert_allclose(joint.start(z)[0], real)


def test_units_seen_once_are_dropped_and_counted():
    data = hb.datasets.brackets(seed=0)
    with pytest.warns(UserWarning, match="Dropped 3 units of 1,000 seen in only one period"):
        fit = simple(data.drop([0, 2, 5])).fit()
    assert (fit.model.n_units, fit.nobs) == (997, 1994)
    assert "Dropped 3 units" in str(fit)
    np.testing.assert_allclose(fit.params, simple(data[6:]).fit().params)


def test_accountants_negatives_do_not_turn_a_covariate_into_a_factor():
    data = hb.datasets.brackets(100, seed=0)
    written = [f"({-x:.3f})" if x < 0 else f"{x:.3f}" for x in data.x]
    with pytest.raises(hb.DataError, match="'x' has .* not numeric"):
        simple(data.assign(x=written))


def test_a_closed_lowest_bracket_is_pointed_out():
    data = hb.datasets.brackets(seed=0)
    edges = np.array([0, 60, 70, np.nan])
    data = data.assign(low=edges[data.band], high=edges[data.band + 1])
    with pytest.warns(UserWarning, match="from -inf to 0. Leave an open end blank"):
        simple(data, "~ x", cuts=None, bounds=("low", "high"))


BOUNDS = {"formula": "~ x", "cuts": None, "bounds": ("low", "high")}


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("band = (band > 0) * 1", {"cuts": [60]}, "fewer than three intervals"),
        ("", {"cuts": [70, 60]}, "out of order"),
        ("", {"cuts": [60, 70, np.inf]}, "Leave out the open ends"),
        ("", {"cuts": None}, "Give cuts="),
        ("", {"cuts": {1: [60, 70]}}, "no entry for period = 2"),
        ("band = band + 1", {}, "numbered from 1"),
        ("band = band * 2", {}, "beyond the last interval"),
        ("period = 1", {}, "repeated within one 'period'"),
        ("unit = x", {}, "Fewer than two values"),
        ("", {"formula": "band ~ x + x_sum"}, "'x_sum' is constant within units"),
        ("age = period + unit", {"formula": "band ~ age + period"}, "Within units.*collinear"),
        ("", {"scale": "~ x"}, "'x' varies within units"),
        ("band = 2 * (unit % 2)", {}, "no switchers"),
        ("band = unit % 3", {}, "no switchers"),
        ("band = unit % 2 + (x > 0)", {}, "skips an interval"),
        ("band = 2 * (x > 0)", {}, "No row lies in a middle interval"),
        ("", {"bounds": ("x", "latent")}, "Give the outcome once"),
        ("low = 1\nhigh = 1", BOUNDS, "not below 'high'"),
        ("low = band\nhigh = band + 1 + unit % 2", BOUNDS, "from one cut of their period"),
        ("w = (unit == 1) * band", {"formula": "band ~ x + w"}, "Separation|constant within"),
    ],
)
def test_bad_input(change, options, message):
    data = hb.datasets.brackets(300, seed=0)
    with pytest.raises((hb.DataError, hb.SpecificationError), match=message):
        simple(data.eval(change) if change else data, **options).fit()
