"""InstrumentedDuration against the paper's tables, a plain statistic and simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import heapbayes as hb
from heapbayes.families.instrumented.efficient import OptimalWeights
from heapbayes.families.instrumented.laguerre import Series, fit_series
from heapbayes.families.instrumented.solver import slopes_at
from heapbayes.families.instrumented.statistic import RankStatistic
from heapbayes.families.model import problem_of
from heapbayes.results.base import inference_of

ROLES = {"treatment": "agreed", "instrument": "offered", "censor": 26}
ROWS = {"unit": "person", "entry": "entry"}
TRUTH = {"beta[log(age)]": -0.6, "beta[male]": 0.2, "effect": 0.4}


def build(data, formula="weeks ~ log(age) + male", **options):
    return hb.InstrumentedDuration(formula, data, **(ROLES | options))


@pytest.fixture
def illinois(reference_data):
    data = pd.read_csv(reference_data / "illinois.csv.gz")

    def model(group, **options):
        own = data[data.group.isin(["control", group])].assign(offered=lambda d: d.group == group)
        formula = "weeks ~ log(age) + log(earnings + 1) + black + male + log(benefit)"
        return build(own, formula, grouped=True, **options)

    return model


@pytest.mark.parametrize(
    ("group", "generalised", "printed"),
    [
        ("claimant", False, [(0.1446, 0.0493)]),
        ("claimant", False, [(0.2955, 0.0523), (-0.0720, 0.0608)]),
        ("claimant", True, [(0.1024, 0.0523)]),
        ("claimant", True, [(0.1433, 0.0907), (0.0063, 0.0886)]),
        ("employer", False, [(0.1011, 0.0646)]),
        ("employer", False, [(0.2304, 0.0710), (-0.0783, 0.0836)]),
        ("employer", True, [(0.0721, 0.0470)]),
        ("employer", True, [(0.1103, 0.0736), (-0.0048, 0.1253)]),
    ],
)
def test_table_2(illinois, group, generalised, printed, recwarn):
    knots = {
        "baseline_knots": [2, 4, 6, 10, 25] * generalised,
        "effect_knots": [11][: len(printed) - 1],
    }
    fit = illinois(group, **knots).fit()
    estimates, errors = np.transpose(printed)
    assert fit.converged
    assert (np.abs(fit.params.filter(like="effect") - estimates) < errors).all()
    assert any("only its functional form" in str(w.message) for w in recwarn) == generalised


@pytest.mark.parametrize(
    ("group", "printed"), [("claimant", [0.1039, 0.1117]), ("employer", [0.0387, 0.0516])]
)
def test_the_hazard_columns_of_table_2(illinois, group, printed):
    table = illinois(group).fit().compare_estimators().loc["effect"]
    # The printed errors are 0.03.
    np.testing.assert_allclose(table.estimate[1:], printed, atol=0.03)


def changing(n, seed, followed):
    """A covariate that changes at week 6, a bonus from week 3, and a baseline that halves at 9."""
    rng = np.random.default_rng(seed)
    motivation, offered = rng.normal(size=n), rng.integers(2, size=n)
    agreed = offered * (rng.logistic(size=n) < 0.5 + 2 * motivation)
    start, stop = np.array([0, 3, 6, 9.0]), np.array([3, 6, 9, np.inf])
    x = rng.uniform(-1, 1, (n, 2))[:, [0, 0, 1, 1]]
    treated = np.outer(agreed, start >= 3)
    rate = np.exp(0.6 * x + 0.5 * treated + np.log(2) * (start < 9))
    reached = np.cumsum(rate * (stop - start), axis=1)
    u = rng.exponential(size=n) * np.exp(3 - 0.8 * motivation)
    k = (reached < u[:, None]).sum(axis=1)
    before = np.column_stack([np.zeros(n), reached[:, :-1]])
    exit_ = start[k] + (u - before[range(n), k]) / rate[range(n), k]
    censor = rng.choice([15.0, 26.0], n)
    cuts = np.sort(
        np.column_stack([np.tile([0, 3, 6.0], (n, 1)), np.minimum(exit_, censor), censor])
    )
    place = np.searchsorted(start, cuts[:, :-1], "right") - 1
    rows = pd.DataFrame(
        {
            "person": np.arange(n).repeat(4),
            "entry": cuts[:, :-1].ravel(),
            "weeks": cuts[:, 1:].ravel(),
            "x": np.take_along_axis(x, place, 1).ravel(),
            "agreed": np.take_along_axis(treated, place, 1).ravel(),
            "offered": offered.repeat(4),
            "limit": censor.repeat(4),
            "ended": (cuts[:, 1:] == exit_[:, None]).ravel(),
        }
    ).query("entry < weeks")
    options = ROWS | {"censor": "limit", "baseline_knots": [9]}
    if followed:
        return build(rows, "weeks ~ x", event="ended", **options)
    with pytest.warns(UserWarning, match="not known after the exit"):
        return build(rows[rows.entry < exit_[rows.person]], "weeks ~ x", **options)


CHANGING = {"beta[x]": 0.6, "effect": 0.5, "log_baseline[0-9]": np.log(2)}


def plain_statistic(data, beta, effects, levels, effect_knots, baseline_knots):
    """Equations (8) and (18), one exit at a time."""

    def clock(i, treated, until):
        edges = np.unique([0, until, *(k for k in effect_knots + baseline_knots if k < until)])
        effect = effects[np.searchsorted(effect_knots, edges[:-1], "right")]
        level = levels[np.searchsorted(baseline_knots, edges[:-1], "right")]
        effect = np.minimum(effect, 0) if treated is None else effect * treated
        return np.exp(beta * data.x[i] + level + effect) @ np.diff(edges)

    people = range(len(data))
    own = np.round([clock(i, data.agreed[i], data.weeks[i]) for i in people], 9)
    limit = np.round([clock(i, None, 26) for i in people], 9)
    knots = [
        np.round([[clock(i, data.offered[i], knot) for knot in some] for i in people], 9)
        for some in (effect_knots, baseline_knots)
    ]
    terms = []
    for i in np.flatnonzero((own < limit) & (data.weeks < 26)):
        effect, level = (np.eye(k.shape[1] + 1)[(k < own[i]).sum(axis=1)] for k in knots)
        weights = np.column_stack([data.x, effect * data[["offered"]].to_numpy(), level[:, :-1]])
        terms.append(weights[i] - weights[np.minimum(own, limit) >= own[i]].mean(axis=0))
    return np.sum(terms, axis=0), np.transpose(terms) @ terms


@pytest.mark.filterwarnings("ignore:.*of zero count as tied")
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("knots", [([], []), ([11], [4, 11, 18])])
def test_the_fast_statistic_equals_a_plain_one(tied, knots):
    data = hb.datasets.bonus(300, seed=0)
    x = data.male if tied else np.log(data.age)
    data = data.assign(
        x=(x - x.mean()) / x.std(ddof=0), weeks=data.weeks // 1 if tied else data.weeks
    )
    statistic = problem_of(
        build(data, "weeks ~ x", effect_knots=knots[0], baseline_knots=knots[1])
    ).records.statistic
    for z in np.random.default_rng(0).normal(size=(3, len(statistic.paths.design))) * [
        [0],
        [0.4],
        [0.4],
    ]:
        _, effects, levels = np.split(np.r_[z, 0], [1, 2 + len(knots[0])])
        total, variance = plain_statistic(data, z[0], effects, levels, *knots)
        np.testing.assert_allclose(statistic(z), total, atol=1e-9)
        np.testing.assert_allclose(statistic.variance(z), variance, atol=1e-9)


@pytest.mark.parametrize("design", ["constant", "followed", "not followed"])
def test_the_statistic_has_mean_zero_and_its_stated_variance_at_the_truth(design):
    def draw(seed):
        if design == "constant":
            return build(hb.datasets.bonus(1500, seed=seed)), TRUTH
        return changing(1500, seed, design == "followed"), CHANGING

    model, truth = draw(1000)
    first = problem_of(model).records.statistic
    optimal = OptimalWeights.fit(first.paths, problem_of(model).space.read(truth), first.weights)
    scores = []
    for model, _ in map(draw, range(120)):
        z, first = problem_of(model).space.read(truth), problem_of(model).records.statistic
        both = first, RankStatistic(first.paths, first.weights, optimal)
        scores.append([np.r_[one(z), np.diag(one.variance(z))] for one in both])
    totals, variances = np.split(np.array(scores), 2, axis=2)
    scores = totals / np.sqrt(variances.mean(axis=0))
    assert (np.abs(scores.mean(axis=0)) < 3.5 / np.sqrt(120)).all()
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=3.5 / np.sqrt(240))


def test_the_optimal_weights_make_the_slope_equal_the_variance():
    """Theorem 3 holds only for the true derivative of the log hazard."""
    model = build(hb.datasets.bonus(150_000, seed=0), effect_knots=[6], baseline_knots=[3])
    z = problem_of(model).space.read(dict(zip(model.labels, [-0.6, 0.2, 0.4, 0.4, 0], strict=True)))
    first = problem_of(model).records.statistic
    optimal = RankStatistic(
        first.paths, first.weights, OptimalWeights.fit(first.paths, z, first.weights)
    )
    slopes, variance = slopes_at(optimal, z, 0.04**2 * np.eye(5)), optimal.variance(z)
    scale = np.sqrt(np.outer(np.diag(variance), np.diag(variance)))
    # The series of degree three is what limits the agreement.
    np.testing.assert_allclose(-slopes / scale, variance / scale, atol=0.12)


def test_the_laguerre_series_is_a_density_and_is_recovered():
    b = np.array([1, -0.3, 0.15])
    series = Series(0.7, b)

    def density(u):
        return (
            0.7 * np.exp(-0.7 * u) * (special.eval_laguerre(range(3), 0.7 * u) @ b) ** 2 / (b @ b)
        )

    assert np.exp(series.log_density(1.3)) == pytest.approx(density(1.3))
    assert np.exp(series.log_survival(1.3)) == pytest.approx(integrate.quad(density, 1.3, 200)[0])
    assert series.log_density_slope(1.3) == pytest.approx(
        np.log(density(1.3001) / density(1.2999)) / 2e-4
    )
    grid = np.linspace(0, 40, 4001)
    times = np.interp(
        np.random.default_rng(0).exponential(size=40_000), -series.log_survival(grid), grid
    )
    found = fit_series(np.minimum(times, 6), times < 6, 6, np.ones(len(times)))
    np.testing.assert_allclose(found.hazard(grid[20:500]), series.hazard(grid[20:500]), rtol=0.08)


@pytest.mark.filterwarnings("ignore:The baseline is barely")
@pytest.mark.parametrize("efficient", [False, True])
@pytest.mark.parametrize("followed", [False, True])
def test_changing_covariates_a_late_treatment_and_a_baseline_are_recovered(followed, efficient):
    fit = changing(20_000, 0, followed).fit(efficient)
    assert (np.abs(fit.params - pd.Series(CHANGING)) < 4 * fit.std_errors).all()
    assert fit.std_errors["effect"] < 0.1
    assert not (followed and "barely identified" in str(fit))


def test_as_treated_is_biased_where_the_instrumented_effect_is_not():
    table = build(hb.datasets.bonus(20_000, seed=0)).fit().compare_estimators().loc["effect"]
    gaps = (table.estimate - 0.4) / table.std_error
    assert abs(gaps["instrumented"]) < 4 < min(gaps["as_treated"], -gaps["intention_to_treat"])


def test_the_effect_does_not_depend_on_how_the_data_are_written():
    data = hb.datasets.bonus(seed=0).assign(x=lambda d: np.log(d.age), person=range(4000))
    fit = build(data, "weeks ~ x + male").fit()
    halves = pd.concat(
        [data.assign(entry=0.0, weeks=data.weeks / 2), data.assign(entry=data.weeks / 2)]
    )
    for other, options in (
        (data.assign(x=data.x + 2), {}),
        (data.assign(x=data.x * 1e6), {}),
        (data.assign(weeks=data.weeks * 7), {"censor": 182}),
        (data.assign(offered=1 - data.offered), {}),
        (data.assign(limit=26).sample(frac=1, random_state=0), {"censor": "limit"}),
        (halves, ROWS),
    ):
        found = build(other, "weeks ~ x + male", **options).fit()
        assert found.params["effect"] == pytest.approx(fit.params["effect"], abs=1e-6)
        assert found.std_errors["effect"] == pytest.approx(fit.std_errors["effect"], rel=1e-4)


def test_durations_of_zero_draw_a_warning_unless_grouped():
    data = hb.datasets.bonus(seed=0).assign(weeks=lambda d: d.weeks // 1)
    assert not build(data, grouped=True).notes
    with pytest.warns(UserWarning, match="durations of zero count as tied exits"):
        build(data)


@pytest.mark.parametrize("censor", [None, 26])
def test_without_covariates_the_estimate_is_where_the_statistic_changes_sign(censor):
    data = hb.datasets.bonus(seed=0)
    data = data[data.weeks < (censor or 26) + bool(censor)].assign(weeks=lambda d: d.weeks // 2)
    fit = build(data, "weeks ~ 1", grouped=True, censor=censor and censor / 2).fit()
    statistic, step = problem_of(fit.model).records.statistic, 0.5 * fit.std_errors.to_numpy()
    assert fit.converged
    assert (
        statistic(inference_of(fit).estimate.theta - step)
        > 0
        > statistic(inference_of(fit).estimate.theta + step)
    )


@pytest.mark.parametrize("efficient", [False, True])
@pytest.mark.long
def test_the_bootstrap_agrees_with_the_sandwich(efficient):
    fit = build(hb.datasets.bonus(2000, seed=0)).fit(efficient)
    # 80 replicates give an error to 8%, and the numerical slopes add 5%.
    np.testing.assert_allclose(fit.bootstrap(80, seed=0).std_errors, fit.std_errors, rtol=0.3)


@pytest.mark.long
def test_curves_and_quantiles_match_a_world_in_which_nobody_chooses():
    fit = build(hb.datasets.bonus(30_000, late_effect=0.0, seed=0), effect_knots=[11]).fit()
    rng = np.random.default_rng(1)
    untreated = (
        rng.exponential(size=10**6) * np.exp(1 - 0.8 * rng.normal(size=10**6) - 0.2) * 30**0.6
    )
    early = np.exp(0.4)
    treated = np.where(untreated < 11 * early, untreated / early, 11 + untreated - 11 * early)
    people = pd.DataFrame({"age": 30, "male": 1, "agreed": [0, 1]})
    curves = fit.predict(people, level=0.999).query("value in [3, 10, 20]")
    true = [np.mean(times >= t) for times in (untreated, treated) for t in (3, 10, 20)]
    assert ((curves.lower < true) & (curves.upper > true)).all()
    assert (curves.upper - curves.lower).max() < 0.07

    table = fit.quantile_effects(people[:1], [0.8, 0.3])
    for name, times in (("untreated", untreated), ("treated", treated)):
        np.testing.assert_allclose(table[name], np.quantile(times, [0.2, 0.7]), rtol=0.12)
    np.testing.assert_allclose(table.effect, np.exp(-fit.params.filter(like="effect")))
    ending, hazard, left = (fit.predict(kind=k).estimate for k in ("true", "hazard", "survival"))
    assert ending.sum() == pytest.approx(1)
    np.testing.assert_allclose(hazard, (ending / left)[:-1])


def test_the_effect_on_quantiles_is_the_slope_of_one_against_the_other():
    fit = changing(5000, 0, True).fit()
    table = fit.quantile_effects(survival=np.linspace(0.9, 0.25, 60))
    slopes = (table.treated.diff() / table.untreated.diff()).to_numpy()[1:]
    steady = np.diff(table.effect) == 0
    np.testing.assert_allclose(slopes[steady], table.effect[1:][steady])
    assert table.effect.round(6).nunique() == 2


@pytest.mark.long
def test_the_quasi_posterior_agrees_with_the_sandwich():
    model = build(hb.datasets.bonus(seed=0))
    fit, post = model.fit(), model.sample(seed=0)
    assert (np.abs(post.params - fit.params) < 0.3 * fit.std_errors).all()
    np.testing.assert_allclose(post.std_errors, fit.std_errors, rtol=0.15)
    assert "quasi-posterior" in str(post)

    # In one dimension the target is known by quadrature, and a prior may bound it.
    prior = hb.Prior("Gamma", alpha=9, beta=40)
    model = build(hb.datasets.bonus(1000, seed=0), "weeks ~ 1", priors={"effect": prior})
    grid = np.linspace(0.001, 1, 1000)
    criterion = problem_of(model).observed()
    density = np.exp([criterion.value_at(z) for z in grid[:, None]]) * stats.gamma.pdf(
        grid, 9, scale=1 / 40
    )
    post = model.sample(seed=0)
    error = post.std_errors["effect"] / np.sqrt(post.diagnostics()["min_ess_bulk"])
    assert post.params["effect"] == pytest.approx(grid @ density / density.sum(), abs=4 * error)


def test_a_weak_instrument_is_reported_with_the_take_up_rates():
    data = hb.datasets.bonus(seed=0)
    with pytest.warns(UserWarning, match=r"weak instrument: take-up is 3\.\d% against 0\.0%"):
        build(data.assign(agreed=data.agreed * (data.index < 200)))


def test_a_late_effect_that_the_extra_censoring_hides_is_not_reported_as_found():
    model = build(hb.datasets.bonus(2000, effect=1.5, seed=1), effect_knots=[11])
    with pytest.warns(hb.ConvergenceWarning, match="no root"):
        assert not model.fit().converged


def test_forgetting_the_censoring_draws_a_warning():
    with pytest.warns(UserWarning, match="pile up on the largest"):
        build(hb.datasets.bonus(seed=0), censor=None)


def test_a_person_with_an_incomplete_row_is_dropped_whole():
    data = hb.datasets.bonus(seed=0).assign(person=range(4000))
    rows = pd.concat(
        [data.assign(entry=0.0, weeks=data.weeks / 2), data.assign(entry=data.weeks / 2)]
    )
    rows.iloc[-1, rows.columns.get_loc("weeks")] = np.nan
    with pytest.warns(UserWarning, match="Dropped 1 row.*other rows, 2 went"):
        assert build(rows, missing="drop", **ROWS).nobs == 3999


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("agreed = agreed * 2", {}, "'agreed' has .* not 0 or 1"),
        ("offered = age", {}, "'offered' has .* not 0 or 1"),
        ("agreed = 0", {}, "does not move take-up"),
        ("offered = 1", {}, "does not move take-up"),
        ("offered = person % 2\nagreed = person % 4 < 2", {}, "does not move take-up.*50.0%"),
        ("weeks = weeks - 1", {}, "negative"),
        ("", {"effect_knots": [11, 4]}, "out of order"),
        ("", {"baseline_knots": [0, 4]}, "above zero"),
        ("", {"baseline_knots": [4, 30]}, "no exits in the interval 30-"),
        ("", {"effect_knots": [4, 4.000001]}, "no exits in the interval 4-4.000001"),
        ("agreed = agreed * (weeks < 9)", {"effect_knots": [11]}, "no exits under treatment"),
        ("", {"formula": "weeks ~ 1", "baseline_knots": [4]}, "Add a covariate"),
        ("", {"formula": "weeks ~ agreed"}, "is the treatment"),
        ("copy = offered", {"formula": "weeks ~ copy"}, "collinear"),
        ("", {"grouped": True}, "not whole numbers"),
        ("", {"censor": 0}, "above zero"),
        ("stuck = (weeks >= 26) & (person < 99)", {"formula": "weeks ~ stuck"}, "Separation"),
        ("", {"treatment": pd.Series([0, 1])}, "given by name"),
        ("weeks = 26", {}, "no spell ends"),
        ("", {"unit": "person"}, "both unit= and entry="),
        ("entry = weeks / 2", ROWS, "must start at 0"),
        ("ended = male", {"event": "ended"}, "potential censoring time"),
    ],
)
def test_bad_input(change, options, message):
    data = hb.datasets.bonus(400, seed=0).assign(person=range(400))
    with pytest.raises((hb.DataError, hb.SpecificationError), match=message):
        build(data.eval(change) if change else data, **options).fit()
