"""`separate=` against `treatment=`, against a fit for each group, and against brute force."""

import numpy as np
import pandas as pd
import pytensor
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import heapbayes as hb
from tests.support.designs import grid_matrix, heap_matrix, round_reports, survival, walk_durations
from tests.support.monte_carlo import ERRORS_ALLOWED, error_of_mean

pytestmark = [
    pytest.mark.filterwarnings("ignore:These imputations"),
    pytest.mark.filterwarnings("ignore:The model does not describe"),
]

REGIONS = ["east", "north", "west"]
HAZARDS = [0.08, 0.13, 0.2]
ROUNDING = [0.2, 0.5, 0.75]
CENSOR = 12
HEAP = [(5, 1, 1)]
RANGE = {"start": 0, "censor": CENSOR}
HEAPS = {"heaping": hb.Heaps([5]), "flat": [(0, 2), (3, 11)], **RANGE}
GRIDS = {"heaping": hb.Grids([5]), "baseline": hb.Smooth(4), "start": 0, "censor": 13}
PENALISED = {"heaping": hb.Preference([5]), "baseline": hb.Smooth("auto"), "censor": 13}


def simulated(n_each, seed=0):
    """Three regions that differ in their hazard and in their rounding, and share a slope of 0.4."""
    rng = np.random.default_rng(seed)
    frames = []
    for region, hazard, p in zip(REGIONS, HAZARDS, ROUNDING, strict=True):
        x = rng.integers(-2, 3, n_each) / 2
        true = walk_durations(np.full(20, hazard), np.exp(0.4 * x), rng)
        report = round_reports(true, heap_matrix(21, HEAP, {"p[1]": p, "q[1]": p}), rng)
        frames.append(pd.DataFrame({"y": report, "x": x, "region": region}))
    data = pd.concat(frames).sample(frac=1, random_state=seed).reset_index(drop=True)
    n = len(data)
    return data.assign(
        ended=(rng.random(n) < 0.9).astype(int),
        came=np.minimum(rng.integers(0, 3, n), data.y),
        w=rng.uniform(0.5, 2, n),
        village=rng.integers(0, 40, n),
        old=rng.integers(0, 2, n),
    )


@pytest.fixture(scope="module")
def data():
    return simulated(1000)


@pytest.fixture(scope="module")
def model(data):
    return hb.HeapedHazard("y ~ x", data, separate="region", frailty=None, **HEAPS)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit()


@pytest.fixture(scope="module")
def posterior(model):
    return model.sample(draws=400, tune=400, chains=4, seed=1, progress=False)


def true_distribution(params, region, x, link="hazard"):
    """P(true value) on 0 to 29, the last standing for the rest."""
    levels = [params[f"baseline_region_{region}[{key}]"] for key in ("0-2", "3-11")]
    summed = np.r_[0, np.cumsum(np.repeat(levels, [3, 26]))]
    sign = 1 if link == "hazard" else -1
    hazard = summed * np.exp(sign * params["beta[x]"] * x)
    return -np.diff(survival(link, hazard, params.get("frailty_var", 0)), append=0)


def reported_distribution(params, region, x, link="hazard"):
    suffix = f"_region_{region}"
    if f"p{suffix}[1]" in params:
        kernel = heap_matrix(30, HEAP, params, suffix)
    else:
        kernel = grid_matrix(30, [5], params, suffix)
    return true_distribution(params, region, x, link) @ kernel


def top_coded(mass):
    return np.r_[mass[:CENSOR], mass[CENSOR:].sum()]


@pytest.mark.parametrize("link", ["hazard", "logit"])
@pytest.mark.parametrize("heaping", [hb.Heaps([5]), hb.Grids([5])], ids=["heaps", "grids"])
def test_the_likelihood_with_shared_slopes_equals_an_enumeration(data, link, heaping):
    data = data.head(150)
    censor = 13 if isinstance(heaping, hb.Grids) else CENSOR
    options = {"heaping": heaping, "flat": [(0, 2), (3, censor - 1)], "censor": censor, "start": 0}
    options |= {"separate": "region", "event": "ended", "censored": "at_least", "weights": "w"}
    if link == "hazard":
        model = hb.HeapedHazard("y ~ x", data, entry="came", **options)
    else:
        model = hb.HeapedOrdinal("y ~ x", data, link=link, **options)
    params = pd.Series(np.random.default_rng(1).uniform(0.05, 0.4, len(model.labels)), model.labels)
    renamed = params.rename(lambda label: label.replace("3-12", "3-11"))

    total = 0.0
    for row in data.itertuples():
        mass = reported_distribution(renamed, row.region, row.x, link)
        is_seen = row.ended and row.y < censor
        probability = mass[row.y] if is_seen else mass[min(row.y, censor) :].sum()
        if link == "hazard":
            probability /= mass[row.came :].sum()
        total += row.w / data.w.mean() * np.log(probability)
    assert model.loglike(params) == pytest.approx(total, rel=1e-10)


@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        (hb.HeapedHazard, "y ~ x", HEAPS | {"entry": "came", "rounding": "~ old", "frailty": None}),
        (hb.HeapedOrdinal, "y ~ x", GRIDS | {"weights": "w", "cluster": "village"}),
        (hb.HeapedOrdinal, "y ~ x + (1 | village)", PENALISED),
    ],
    ids=["heaps", "grids", "penalised"],
)
def test_two_groups_are_the_two_arms_of_a_treatment(data, kind, formula, options):
    data = data.assign(d=(data.region == "west").astype(int))
    arms = kind(formula, data, treatment="d", **options)
    groups = kind(formula, data, separate="d", **options)

    def as_of_arms(label):
        return label.replace("_d_0", "").replace("_d_1", "_treated")

    by_arms = arms.fit()
    by_groups = groups.fit()
    assert by_groups.loglike == pytest.approx(by_arms.loglike, rel=1e-12)
    pd.testing.assert_series_equal(by_groups.params.rename(as_of_arms), by_arms.params)
    pd.testing.assert_series_equal(by_groups.std_errors.rename(as_of_arms), by_arms.std_errors)
    assert {as_of_arms(key): str(prior) for key, prior in groups.priors.items()} == {
        key: str(prior) for key, prior in arms.priors.items()
    }


def test_without_covariates_each_group_has_the_fit_of_its_own_rows(data):
    together = hb.HeapedHazard("y ~ 1", data, separate="region", **HEAPS).fit()
    shares = together.share(at_least=5, by="region")
    goodness = together.goodness_of_fit(reps=3, seed=0).table
    loglike = 0.0
    for region, rows in data.groupby("region"):
        alone = hb.HeapedHazard("y ~ 1", rows, **HEAPS).fit()
        loglike += alone.loglike
        labels = [label.replace("[", f"_region_{region}[") for label in alone.params.index]
        np.testing.assert_allclose(together.params[labels], alone.params, rtol=1e-4)
        np.testing.assert_allclose(together.std_errors[labels], alone.std_errors, rtol=1e-3)
        share = alone.share(at_least=5)["estimate"].item()
        assert shares.loc[region, "estimate"] == pytest.approx(share, rel=1e-4)
        cutpoint = together.cutpoints().loc[f"4/5, region = {region}", "estimate"]
        assert cutpoint == pytest.approx(alone.cutpoints().loc["4/5", "estimate"], abs=1e-4)
        expected = alone.goodness_of_fit(reps=1, seed=0).table["expected"]
        np.testing.assert_allclose(goodness.loc[region, "expected"], expected, rtol=1e-4)
    assert together.loglike == pytest.approx(loglike, abs=1e-5)


def test_predictions_take_the_baseline_and_the_rounding_of_each_row(data, fit):
    new = pd.DataFrame({"region": ["west", "east", "north"], "x": [0.5, -1.0, 0.0]})
    profiles = data.groupby(["region", "x"]).size() / len(data)
    for kind, plain in (("true", true_distribution), ("reported", reported_distribution)):
        by_row = [top_coded(plain(fit.params, row.region, row.x)) for row in new.itertuples()]
        np.testing.assert_allclose(fit.predict(new, kind)["estimate"], np.ravel(by_row))
        average = sum(
            share * top_coded(plain(fit.params, region, x))
            for (region, x), share in profiles.items()
        )
        np.testing.assert_allclose(fit.predict(kind=kind)["estimate"], average)

    step = 1e-5
    slope = np.zeros(CENSOR + 1)
    for (region, x), share in profiles.items():
        above = true_distribution(fit.params, region, x + step)
        below = true_distribution(fit.params, region, x - step)
        slope += share * top_coded(above - below) / (2 * step)
    np.testing.assert_allclose(fit.marginal_effects()["estimate"], slope, atol=1e-7)

    with pytest.raises(hb.DataError, match="in no group that was fitted"):
        fit.predict(new.assign(region="south"))
    with pytest.raises(hb.DataError, match="no column 'region'"):
        fit.predict(new[["x"]])


def test_simulated_reports_and_imputed_values_follow_their_group(data, model, fit):
    reports = pd.concat([model.simulate(fit.params, seed=seed) for seed in range(10)])
    imputed = fit.impute(10, seed=0)
    moved_back = fit.corrected(by="region").set_index(["region", "value"])
    for region, rows in data.groupby("region"):
        on_heap = np.mean([reported_distribution(fit.params, region, x)[5] for x in rows.x])
        drawn = reports.y[reports.region == region] == 5
        assert abs(drawn.mean() - on_heap) < ERRORS_ALLOWED * stats.sem(drawn)
        truly_on_heap = (imputed.loc[rows.index] == 5).mean()
        gap = truly_on_heap.mean() - moved_back.loc[(region, 5), "estimate"]
        assert abs(gap) < ERRORS_ALLOWED * stats.sem(truly_on_heap)


def test_groups_that_share_a_baseline_and_a_rounding_are_one_group(data):
    # Without rounding, the null fit is that of a model without groups.
    options = {"flat": HEAPS["flat"], "frailty": None, **RANGE}
    apart = hb.HeapedHazard("y ~ x", data, separate="region", **options).fit()
    pooled = hb.HeapedHazard("y ~ x", data, **options).fit()
    test = apart.test_baseline_change("chi2")
    assert test.statistic == pytest.approx(2 * (apart.loglike - pooled.loglike), abs=1e-4)
    assert "chi-square(4)" in str(test)
    assert "all 3 groups of region share one baseline" in str(test)


def test_a_shared_rounding_is_tested_against_the_restricted_maximum(model, fit):

    is_shared = fit.params.index.str.match(r"[pq]_")
    is_p = fit.params.index[is_shared].str.startswith("p_")

    def minus_loglike(free):
        params = fit.params.copy()
        params[~is_shared] = np.exp(free[2:])
        params[is_shared] = stats.logistic.cdf(np.where(is_p, free[0], free[1]))
        return -model.loglike(params)

    null = optimize.minimize(minus_loglike, np.r_[0, 0, np.log(fit.params[~is_shared])], tol=1e-3)
    test = fit.test_heaping_change("chi2")
    assert test.statistic == pytest.approx(2 * (fit.loglike + null.fun), abs=1e-3)
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 4))
    assert fit.test_heaping_change(reps=19, seed=0).pvalue == 0.05
    assert fit.test_heaping(reps=19, seed=0).pvalue == 0.05


def test_a_period_that_the_first_group_never_reaches_is_still_compared_among_the_others(data):
    cut_short = (data.region == "east") & (data.y >= 3)
    data = data.assign(y=data.y.mask(cut_short, 3), ended=(~cut_short).astype(int))
    options = {"flat": HEAPS["flat"], "event": "ended", "censored": "at_least", **RANGE}
    apart = hb.HeapedHazard("y ~ 1", data, separate="region", **options).fit()
    pooled = hb.HeapedHazard("y ~ 1", data, **options).fit()
    test = apart.test_baseline_change("chi2")
    assert test.statistic == pytest.approx(2 * (apart.loglike - pooled.loglike), abs=1e-4)
    assert "chi-square(3)" in str(test)


def test_the_posterior_agrees_with_the_fit_and_with_one_group_sampled_alone(fit, posterior):
    assert (abs(posterior.params - fit.params) < 0.5 * fit.std_errors).all()
    np.testing.assert_allclose(posterior.std_errors, fit.std_errors, rtol=0.25)

    # Without slopes, and with priors that ignore the data, a group's posterior is its own.
    rows = simulated(300)
    priors = {"baseline": hb.Prior("Gamma", alpha=2, beta=10)}
    options = HEAPS | {"priors": priors}
    sampling = {"draws": 500, "tune": 400, "chains": 4, "seed": 2, "progress": False}
    together = hb.HeapedHazard("y ~ 1", rows, separate="region", **options).sample(**sampling)
    alone = hb.HeapedHazard("y ~ 1", rows.query("region == 'north'"), **options).sample(**sampling)
    for label, draws in alone.draws.items():
        in_group = together.draws[label.replace("[", "_region_north[")]
        error = np.hypot(error_of_mean(draws), error_of_mean(in_group))
        assert abs(in_group.mean() - draws.mean()) < ERRORS_ALLOWED * error


def test_a_posterior_names_its_groups(data, posterior, tmp_path):
    assert posterior.check(20, seed=0).frequencies["observed"].sum() == len(data)
    people = posterior.to_arviz(draws=5, seed=0)["constant_data"]
    assert people["group"].to_numpy().tolist() == ("region = " + data.region).tolist()
    assert "treated" not in people
    posterior.save(tmp_path / "posterior.nc")
    pd.testing.assert_frame_equal(hb.load(tmp_path / "posterior.nc").draws, posterior.draws)


def test_a_prior_holds_in_every_group_that_has_none_of_its_own(data, model):
    shared = hb.Prior("Beta", alpha=2, beta=5)
    special = hb.Prior("Beta", alpha=9, beta=1)
    priors = model.with_priors({"p": shared, "p_region_west": special, "q[1]": special}).priors
    assert [priors[f"p_region_{region}"] for region in REGIONS] == [shared, shared, special]
    assert [priors[f"q_region_{region}[1]"] for region in REGIONS] == [special] * 3

    rate = hb.Prior("Gamma", alpha=2, beta=10)
    priors = model.with_priors({"baseline": rate, "baseline_at_mean_region_west": rate}).priors
    assert {key for key in priors if key.startswith("baseline")} == {
        "baseline_region_east",
        "baseline_region_north",
        "baseline_at_mean_region_west",
    }
    with pytest.raises(
        hb.SpecificationError, match=r"no prior named 'p_region_nort'.*p_region_north"
    ):
        model.with_priors({"p_region_nort": shared})

    with_priors = model.with_priors({"p": shared, "p_region_west": special, "baseline": rate})
    plain = with_priors.without_heaping()
    assert plain.priors["baseline_region_west"] == rate
    assert not any(label.startswith(("p_", "q_")) for label in plain.labels)


def log_density(graph, point):
    uncompiled = pytensor.compile.Mode(linker="py", optimizer=None)
    logs = pytensor.function(graph.value_vars, graph.logp(sum=False), mode=uncompiled)(**point)
    return sum(log.sum() for log in logs)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "options",
    [
        HEAPS | {"rounding": "~ old"},
        GRIDS | {"priors": {"grid_cut": hb.Prior("Normal", mu=0, sigma=1)}},
    ],
    ids=["heaps", "grids"],
)
def test_both_pymc_models_have_the_same_density(data, options):
    model = hb.HeapedOrdinal("y ~ x", data.head(90), separate="region", **options)
    plain = model.to_pymc()
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        start = plain.initial_point(random_seed=0)
    rng = np.random.default_rng(1)
    point = {name: value + 0.2 * rng.normal(size=value.shape) for name, value in start.items()}
    editable = model.to_pymc(editable=True)
    assert log_density(editable, point) == pytest.approx(log_density(plain, point), rel=1e-9)
    assert "treated" not in editable.named_vars


LEVELS = {
    "signs": (["5+", "<5", "a/b $x$"], ["5_plus", "under_5", "a_b_x"]),
    "alike": (["a b", "a-b", "a.b"], ["a_b_no1", "a_b_no2", "a_b_no3"]),
    "numbers": ([-1.0, 1.0, 2.5], ["minus_1", "1", "2_5"]),
    "booleans": ([False, True, True], ["False", "True"]),
    "dates": (
        pd.to_datetime(["2020-01-01", "2021-06-30", "2021-06-30"]),
        ["2020_01_01", "2021_06_30"],
    ),
    "ordered": (
        pd.Categorical(["low", "mid", "high"], ["low", "unused", "mid", "high"], ordered=True),
        ["low", "mid", "high"],
    ),
    "intervals": (pd.cut([1, 3, 5], [0, 2, 4, 6]), ["0_2", "2_4", "4_6"]),
}


@pytest.mark.parametrize("case", LEVELS)
def test_levels_of_any_type_name_their_parameters_and_survive_saving(data, case, tmp_path):
    levels, names = LEVELS[case]
    data = data.head(600)
    data = data.assign(g=pd.Series(levels).array[data.region.map(REGIONS.index).to_numpy()])
    fit = hb.HeapedHazard("y ~ 1", data, separate="g", **HEAPS).fit()
    assert [label for label in fit.params.index if label.startswith("p_")] == [
        f"p_g_{name}[1]" for name in names
    ]
    fit.save(tmp_path / "fit.nc")
    loaded = hb.load(tmp_path / "fit.nc")
    pd.testing.assert_series_equal(loaded.params, fit.params)
    new = data.head(8)
    pd.testing.assert_frame_equal(loaded.predict(new), fit.predict(new))


def test_the_value_labels_of_a_stata_file_name_the_groups(data, tmp_path):
    coded = data[["y"]].assign(g=data.region.map({"east": 3, "north": 1, "west": 2}))
    labels = {"g": {1: "North", 2: "Far West", 3: "East"}}
    coded.to_stata(tmp_path / "survey.dta", write_index=False, value_labels=labels)
    fit = hb.HeapedHazard("y ~ 1", tmp_path / "survey.dta", separate="g", **HEAPS).fit()
    assert fit.params["p_g_Far_West[1]"] > fit.params["p_g_East[1]"]
    by_code = fit.predict(pd.DataFrame({"g": [2]}))
    pd.testing.assert_frame_equal(fit.predict(pd.DataFrame({"g": ["Far West"]})), by_code)
    panels = fit.plot("groups").axes
    assert [panel.get_title("left") for panel in panels] == [
        "g = North",
        "g = Far West",
        "g = East",
    ]


@pytest.mark.parametrize("with_data", [True, False])
def test_each_group_has_a_panel_with_its_own_figures(data, fit, with_data, tmp_path):
    fit.save(tmp_path / "fit.nc", data=with_data)
    loaded = hb.load(tmp_path / "fit.nc")
    panels = {}
    for kind in ("groups", "baseline", "rounding", "residuals"):
        ax = Figure().subplots()
        loaded.plot(kind, ax=ax)
        panels[kind] = ax.child_axes
        titles = [panel.get_title("left") for panel in ax.child_axes]
        assert titles == [f"region = {region}" for region in REGIONS]
    for i, region in enumerate(REGIONS):
        on_heap = (data.y[data.region == region] == 5).mean()
        assert panels["groups"][i].patches[5].get_height() == pytest.approx(on_heap)
        drawn = panels["rounding"][i].lines[0].get_ydata()[4]
        assert drawn == pytest.approx(fit.params[f"p_region_{region}[1]"])
    assert len({panel.get_ylim() for panel in panels["baseline"]}) == 1


def test_a_model_file_takes_it_and_its_report_speaks_of_no_treatment(data, fit, tmp_path):
    (tmp_path / "model.toml").write_text(
        'model = "HeapedHazard"\nformula = "y ~ x"\nseparate = "region"\nfrailty = "none"\n'
        'start = 0\ncensor = 12\nflat = [[0, 2], [3, 11]]\nheaping = { kind = "Heaps", at = [5] }\n'
    )
    again = hb.read_model(tmp_path / "model.toml", data).fit()
    pd.testing.assert_series_equal(again.params, fit.params)
    assert "p_region_west[1]" in str(hb.compare(heaped=fit, again=again))
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "in each group of region" in page
    assert "reated" not in page


def test_who_rounds_gives_each_group_its_own_rounding(data):
    options = HEAPS | {"rounding": "~ old + old:C(region)", "separate": "region"}
    fit = hb.HeapedHazard("y ~ 1", data, **options).fit()
    ax = Figure().subplots()
    fit.plot("who_rounds", ax=ax)
    labels = [label.get_text() for label in ax.get_yticklabels()]
    (points,) = [line for line in ax.lines if len(line.get_xdata()) == len(labels)]
    shares = dict(zip(labels, points.get_xdata(), strict=True))
    # The true probabilities are 0.2 and 0.75.
    assert shares["region = west"] > 2 * shares["region = east"]


def test_corrected_figures_do_not_doubt_that_the_models_own_groups_differ(data):
    options = {"heaping": hb.Preference([5]), "baseline": hb.Smooth("auto"), "separate": "region"}
    shares = hb.correct("y", data, **options).share(at_least=5, by="region")
    assert not any("no clear sign" in note for note in shares.notes)
    by_hand = hb.HeapedOrdinal("y ~ 1", data, **options).fit().share(at_least=5, by="region")
    np.testing.assert_allclose(shares["estimate"], by_hand["estimate"], rtol=1e-6)


def test_what_is_only_about_a_treatment_is_refused_with_the_reason(model, fit, posterior):
    calls = [
        fit.shifts,
        fit.incidence_effect,
        fit.test_uniform_decline,
        posterior.policy_probabilities,
    ]
    for call in calls:
        with pytest.raises(hb.SpecificationError, match="the groups of separate= are neither"):
            call()
    with pytest.raises(hb.SpecificationError, match="None of the groups of separate="):
        model.with_priors({"shift": hb.Prior("Normal", mu=0, sigma=1)})
    with pytest.raises(hb.SpecificationError, match="kind"):
        fit.plot("shifts")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + strata(region)", {}, "take it out and pass separate='region'"),
        ("y ~ x + region", {"separate": "region"}, "cannot also be a covariate"),
        ("y ~ x + C(region)", {"separate": "region"}, "constant within the groups"),
        ("y ~ x", {"separate": "region", "treatment": "old"}, "Cross the two"),
        ("y ~ x", {"separate": ["region", "old"]}, "must name one column"),
        ("y ~ x", {"separate": "w"}, "takes at most 50"),
        ("y ~ x", {"separate": "regoin"}, "region"),
    ],
)
def test_a_misuse_is_refused_with_a_remedy(data, formula, options, message):
    with pytest.raises((hb.SpecificationError, hb.DataError), match=message):
        hb.HeapedHazard(formula, data, **HEAPS, **options)
