"""HeapedSpells against enumeration, statsmodels and its own other routes."""

import itertools
from collections import defaultdict

import numpy as np
import pandas as pd
import pytensor
import pytest
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg

import heapbayes as hb
from heapbayes.families.model import problem_of
from heapbayes.families.spells.predictions import SpellPredictions
from heapbayes.results.base import inference_of
from tests.support.likelihoods import UNCOMPILED, assert_derivatives

pytestmark = pytest.mark.filterwarnings("ignore:The begins are not uniform")

DATES = {"begin": "first", "end": "last", "event": "ended"}
PGZ = DATES | {"window": (0, 42), "begin_heaps": [6, 12, 18, 24, 30], "end_heaps": [17, 23, 29, 35]}
FLAT = [(2, 3), (4, 43)]
FORMULA = "~ age + northeast + before"
ROUNDING = ["begin_back", "begin_forward", "end_back", "end_forward"]

SMALL = {"window": (0, 8), "begin_heaps": [2, 5], "end_heaps": [3, 4, 7], "last_seen": "seen"}
TRUTH = {"beta[x]": 0.6, "begin_trend[1]": 0.5, "begin_trend[2]": -0.3}
TRUTH |= dict(zip(ROUNDING, (0.2, 0.1, 0.15, 0.3), strict=True))
TRUTH |= {f"baseline[{d}]": 0.1 + 0.04 * d for d in range(1, 10)}


def roundings(month, heaps, date):
    back, forward = TRUTH[f"{date}_back"], TRUTH[f"{date}_forward"]
    if month in heaps:
        return [(month, 1.0)]
    before = max((h for h in heaps if h < month), default=month)
    after = min((h for h in heaps if h > month), default=month)
    return [(before, back), (after, forward), (month, 1 - back - forward)]


def enumerate_reports(x, seen):
    """Every true spell and every way to report it."""
    position = np.linspace(-1, 1, 9)[: seen + 1]
    begins = np.exp(0.5 * position - 0.3 * (3 * position**2 - 1) / 2)
    chances = defaultdict(float)
    for begin, rate in enumerate(begins / begins.sum()):
        for first, chance in roundings(begin, SMALL["begin_heaps"], "begin"):
            alive = rate * chance
            for end in range(begin, seen + 1):
                exits = alive * (
                    1 - np.exp(-TRUTH[f"baseline[{end - begin + 1}]"] * np.exp(0.6 * x))
                )
                for last, moved in roundings(end, SMALL["end_heaps"], "end"):
                    chances[first, last, 1] += exits * moved
                alive -= exits
            chances[first, seen, 0] += alive
    return [(*report, x, seen, chance) for report, chance in chances.items()]


@pytest.fixture(scope="module")
def every_report():
    rows = [
        r for x, seen in itertools.product((-1, 0.5), (4, 6, 8)) for r in enumerate_reports(x, seen)
    ]
    return pd.DataFrame(rows, columns=["first", "last", "ended", "x", "seen", "chance"])


def small_model(data, **options):
    return hb.HeapedSpells("~ x", data, begin_trend=2, **DATES, **(SMALL | options))


def pgz_model(data=None, **options):
    data = hb.datasets.pgz(seed=1) if data is None else data
    return hb.HeapedSpells(FORMULA, data, **(PGZ | {"flat": FLAT} | options))


def test_the_likelihood_equals_enumeration_and_sums_to_one(every_report):
    model = small_model(every_report)
    assert (every_report["last"] < every_report["first"]).any()
    records = problem_of(model).records
    found = np.exp(
        records.likelihood.pointwise(problem_of(model).space.read(TRUTH))[
            records.sample_design.pattern
        ]
    )
    np.testing.assert_allclose(found, every_report.chance, rtol=1e-11)
    np.testing.assert_allclose(every_report.assign(p=found).groupby(["x", "seen"]).p.sum(), 1)
    assert model.loglike(TRUTH) == pytest.approx(np.log(every_report.chance).sum())


def test_exactly_the_reports_outside_the_enumeration_are_refused(every_report):
    possible = set(
        every_report.query("seen == 6 and ended == 1")[["first", "last"]].itertuples(index=False)
    )
    for first, last in itertools.product(range(9), repeat=2):
        data = pd.concat(
            [
                every_report.iloc[[0, -1]],
                every_report.iloc[[0]].assign(first=first, last=last, seen=6),
            ]
        )
        if (first, last) in possible:
            assert np.isfinite(small_model(data).loglike(TRUTH))
        else:
            with pytest.raises(
                hb.DataError, match=f"impossible for any true spell .'{first} to {last}' in row 0"
            ):
                small_model(data)


@pytest.mark.parametrize("breslow", [False, True])
@pytest.mark.parametrize("baseline", ["free", hb.Smooth(4)])
def test_derivatives_match_finite_differences(every_report, breslow, baseline):
    model = small_model(every_report, baseline=baseline)
    params = {label: TRUTH.get(label, -1.5) for label in model.labels}
    records = (problem_of(model).with_breslow() if breslow else problem_of(model)).records
    assert_derivatives(records.likelihood, problem_of(model).space.read(params))


def test_simulation_and_expected_counts_follow_the_enumeration(every_report):
    people = every_report.drop_duplicates(["x", "seen"])
    model = small_model(pd.concat([people] * 5000))
    keys = ["first", "last", "ended", "x", "seen"]
    new = model.simulate(TRUTH, seed=0)
    observed = new.value_counts(keys).reindex(
        pd.MultiIndex.from_frame(every_report[keys]), fill_value=0
    )
    assert stats.chisquare(observed, 5000 * every_report.chance).pvalue > 1e-3

    fit = small_model(new).fit()
    truth = pd.Series(TRUTH)
    assert ((fit.params - truth).abs() / fit.std_errors).max() < 3.5
    ended = every_report.query("ended == 1")
    shares = ended.groupby(ended["last"] - ended["first"] + 1).chance.sum() / ended.chance.sum()
    predicted = fit.predict(kind="reported").set_index("value").estimate
    np.testing.assert_allclose(predicted, shares.reindex(predicted.index, fill_value=0), atol=0.01)
    assert predicted.index.min() == shares.index.min()
    months = SpellPredictions(inference_of(fit)).months()
    assert (abs(months.observed - months.expected) < 4 * np.sqrt(months.expected)).all()


@pytest.mark.parametrize(
    "options", [{}, {"begin_trend": 2, "flat": (), "baseline": hb.Smooth(5)}, {"flat": [(20, 43)]}]
)
def test_em_never_lowers_the_likelihood_and_meets_the_direct_maximum(options):
    model = pgz_model(**options)
    direct, em = model.fit(), model.fit(method="em")
    assert direct.converged
    assert em.em_path.diff().min() > -1e-9
    assert em.em_path.iloc[-1] == pytest.approx(direct.loglike, abs=1e-4)
    np.testing.assert_allclose(em.params, direct.params, atol=1e-5)
    assert model.loglike(em.params) == pytest.approx(em.loglike)


def test_breslow_without_heaps_equals_phreg(tmp_path):
    data = hb.datasets.pgz(seed=2).assign(first=lambda d: d.true_first, last=lambda d: d.true_last)
    model = pgz_model(data, begin_heaps=(), end_heaps=(), flat=())
    fit = model.fit(method="em", ties="breslow")
    x = data[["age", "northeast", "before"]].astype(float)
    peer = PHReg(data["last"] - data["first"] + 1, x, data.ended, ties="breslow").fit()
    np.testing.assert_allclose(fit.params.iloc[:3], peer.params, atol=1e-6)
    np.testing.assert_allclose(fit.std_errors.iloc[:3], peer.bse, rtol=1e-4)
    np.testing.assert_allclose(
        fit.params.iloc[3:8].cumsum(), peer.baseline_cumulative_hazard[0][1][1:6], rtol=1e-5
    )
    assert fit.model.loglike(fit.params) == pytest.approx(fit.loglike)
    fit.save(tmp_path / "cox.nc")
    assert str(hb.load(tmp_path / "cox.nc").jackknife(5)) == str(fit.jackknife(5))


def test_breslow_em_climbs_its_own_objective():
    fit = pgz_model().fit(method="em", ties="breslow")
    assert fit.em_path.diff().min() > -1e-9
    assert fit.em_path.iloc[-1] == pytest.approx(inference_of(fit).estimate.value, abs=1e-4)


def test_pytensor_equals_numpy_with_dirichlet_priors(every_report):
    prior = hb.Prior("Dirichlet", a=[2, 3, 5])
    model = small_model(every_report, priors={"end": prior})
    joint, graph = problem_of(model).joint_prior(), model.to_pymc()
    real = np.random.default_rng(0).normal(-0.5, 0.3, problem_of(model).space.size)

    def expected(real):
        z = joint.theta(joint.from_real(real[None]))[0]
        return problem_of(model).records.likelihood.value(z) + joint.log_density_of_real(real).sum()

    function = pytensor.function(graph.value_vars, [graph.logp(), graph.dlogp()], mode=UNCOMPILED)
    value, gradient = function(*(real[run] for run in joint.runs.values()))
    assert value == pytest.approx(expected(real), abs=1e-5)
    steps = 1e-6 * np.eye(len(real))
    np.testing.assert_allclose(
        gradient, [(expected(real + h) - expected(real - h)) / 2e-6 for h in steps], atol=1e-5
    )
    assert prior.to_scipy().logpdf(np.array([0.2, 0.3])).sum() == pytest.approx(
        stats.dirichlet.logpdf([0.2, 0.3, 0.5], [2, 3, 5])
    )
    with pytest.raises(
        hb.SpecificationError, match="Dirichlet with one a for each of back, forward, stay"
    ):
        model.with_priors({"begin": hb.Prior("Beta", alpha=1, beta=1)})


def test_the_posterior_and_its_workflow(tmp_path):
    model = hb.read_model("spells")
    fit, posterior = model.fit(), model.sample(500, seed=0)
    assert (abs(posterior.params - fit.params) < 0.4 * fit.std_errors).all()
    assert list(posterior.idata["posterior"]["begin"].direction) == ["back", "forward", "stay"]
    check = posterior.check(200, seed=0)
    assert check.excess.pvalue.between(0.005, 0.995).all()
    assert check.excess.observed["end", 17] == check.frequencies.observed["end"][[16, 17, 18]] @ [
        -0.5,
        1,
        -0.5,
    ]
    # Dirichlet(3, 3, 1) multiplies the density by each chance squared, which moves its mean.
    draws, shifts = posterior.draws[ROUNDING], posterior.sensitivity(refit=False)
    moved = np.average(draws, axis=0, weights=draws.prod(axis=1) ** 2)
    np.testing.assert_allclose(
        shifts.rounding_common[ROUNDING], (moved - draws.mean()) / draws.std(), atol=0.03
    )
    assert posterior.loo().elpd == pytest.approx(fit.loglike - 16, abs=3)
    assert posterior.heaping_evidence().log_bayes_factor == np.inf
    for result, data in itertools.product((fit, posterior), (True, False)):
        result.save(tmp_path / "saved.nc", data=data)
        loaded = hb.load(tmp_path / "saved.nc")
        assert str(loaded) == str(result)
        assert len(loaded.plot().axes[0].child_axes) == 2
    posterior.report(tmp_path / "page.html")


def test_resampling_agrees_with_the_information():
    fit = pgz_model().fit()
    for other in (
        fit.jackknife(groups=252),
        fit.bootstrap(200, seed=0),
        fit.bootstrap(200, "parametric", seed=0),
    ):
        np.testing.assert_allclose(other.std_errors[ROUNDING], fit.std_errors[ROUNDING], rtol=0.2)
    assert "jackknife, 28 replicates" in str(fit.jackknife())


def test_heaping_is_tested_or_proved():
    data = hb.datasets.pgz(seed=1)
    assert pgz_model(data).fit().test_heaping().pvalue == 0
    assert pgz_model(data.query("first <= last")).fit().test_heaping(reps=19, seed=0).pvalue == 0.05
    plain = pgz_model(data.assign(first=data.true_first, last=data.true_last))
    fit = plain.fit()
    test = fit.test_heaping("chibar", seed=0)
    assert test.statistic == pytest.approx(
        2 * (fit.loglike - plain.without_heaping().fit().loglike), abs=1e-6
    )
    assert test.pvalue > 0.01


def test_imputed_dates_recover_the_true_ones():
    data = hb.datasets.pgz(10_000, seed=3)
    imputed = pgz_model(data).fit().impute(2, seed=0)
    assert (imputed["duration"] >= 1).all(axis=None)
    exact = ~data["first"].isin(PGZ["begin_heaps"])
    assert imputed["begin"][exact].eq(data["first"][exact], axis=0).all(axis=None)
    for date, true in (("begin", data.true_first), ("end", data.true_last)):
        assert (
            stats.chi2_contingency([np.bincount(imputed[date, 0]), np.bincount(true)]).pvalue > 0.01
        )


def test_a_trend_in_begins_is_warned_of_and_recovered(recwarn):
    data = hb.datasets.pgz(6000, seed=4)
    pgz_model(data)
    assert not recwarn
    kept = np.random.default_rng(0).random(len(data)) < np.exp(0.6 * (data.true_first / 21 - 2))
    with pytest.warns(UserWarning, match="not uniform.*begin_trend"):
        pgz_model(data[kept])
    fit = pgz_model(data[kept], begin_trend=1).fit()
    assert abs(fit.params["begin_trend[1]"] - 0.6) < 3 * fit.std_errors["begin_trend[1]"]


def as_dates(data, write):
    return data.assign(
        **{
            c: write(pd.Series(pd.Period("1984-04", "M") + data[c].to_numpy()))
            for c in ("first", "last")
        }
    )


CALENDAR = {
    "window": ("1984-04", "1987-10"),
    "begin_heaps": ["Apr", "October"],
    "end_heaps": ["1985-09", "Mar 1986"],
}


@pytest.mark.parametrize(
    "write",
    [
        lambda months: months,
        lambda months: months.dt.to_timestamp(),
        lambda months: months.dt.to_timestamp().dt.date,
        *(
            lambda m, f=f: m.dt.strftime(f)
            for f in ("%Y-%m", "%Y/%m/03", "%m/%Y", "%b %Y", "15.%m.%Y", "%m/28/%Y", "%Ym%m")
        ),
    ],
)
def test_months_may_be_dates_or_text(write, tmp_path):
    data = hb.datasets.pgz(300, seed=0).query("first <= last").reset_index()
    numbered = pgz_model(data, begin_heaps=range(0, 43, 6), end_heaps=[17, 23]).fit()
    dated = as_dates(data, write)
    fit = pgz_model(dated.assign(last=dated["last"].where(data.ended == 1)), **CALENDAR).fit()
    assert fit.loglike == pytest.approx(numbered.loglike)
    fit.save(tmp_path / "fit.nc")
    first = hb.load(tmp_path / "fit.nc").impute(1, seed=0)["begin", 0].min()
    assert first == pd.Period("1984-04", "M")


DATA = hb.datasets.pgz(100, seed=0)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (
            DATA.assign(last=DATA["last"].mask(DATA.index == 7, 50)),
            {},
            "outside the window, 0 to 42 .50 in row 7",
        ),
        (DATA.assign(first=DATA["first"] + 0.5), {}, "not whole months"),
        (DATA.assign(ended=0), {}, "no events"),
        (DATA.assign(last=np.nan), {}, "'last'.*missing"),
        (DATA, CALENDAR, "must both be dates"),
        (
            as_dates(DATA, lambda m: m.dt.strftime("03/%m/%Y")),
            CALENDAR,
            "swapping day and month.*in row",
        ),
        (
            as_dates(DATA, lambda m: m.astype(str).mask(m.index == 2, "soon")),
            CALENDAR,
            "not a month .'soon' in row 2",
        ),
        (DATA, {"begin_heaps": ["Apr"]}, "plain numbers"),
        (DATA, {"end_heaps": [60]}, "outside the window"),
        (DATA, {"end_heaps": [0]}, "not identified"),
        (DATA, {"window": (0, 9999)}, "limit"),
        (DATA, {"begin_heap": [6]}, "Did you mean 'begin_heaps'"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises((hb.DataError, hb.SpecificationError), match=message):
        pgz_model(data, **options)


def test_staying_is_what_rounding_leaves():
    fit = hb.read_model("spells").fit()
    table = fit.staying_probabilities()
    for date, printed in (("begin", 0.696), ("end", 0.702)):
        moves, row = [f"{date}_back", f"{date}_forward"], table.loc[f"{date}_stay"]
        assert row.estimate == pytest.approx(1 - fit.params[moves].sum())
        assert row.std_error**2 == pytest.approx(fit.cov.loc[moves, moves].sum().sum(), rel=1e-4)
        assert abs(row.estimate - printed) < 3 * row.std_error
