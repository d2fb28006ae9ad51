"""`Preference` and `Smooth("auto")`: their formulas, their variances, and both engines."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import heapbayes as hb
from benchmarks import correction
from heapbayes.families.heaped.building import frequency_table
from heapbayes.families.model import problem_of
from heapbayes.results.base import inference_of

AUTO = hb.Smooth("auto")
rng = np.random.default_rng(0)
TRUE = rng.choice(len(correction.TRUE), 5000, p=correction.TRUE)
TABLE = correction.tallied(correction.uneven_weeks(TRUE, rng))


def weeks(data=TABLE, **options):
    options = {"heaping": hb.Preference([7]), "baseline": AUTO, "counts": "n"} | options
    return hb.HeapedOrdinal("y ~ 1", data, **options)


@pytest.fixture(scope="module")
def fit():
    return weeks().fit()


def test_the_probability_of_each_report_is_that_of_the_docstring():
    data = pd.DataFrame({"y": range(31)})
    heaping, rate = hb.Preference([4, 4.35], at={21: 2}), 0.1
    model = hb.HeapedHazard("y ~ 1", data, heaping=heaping, flat=[(0, 29)], maximum=30)
    rng, problem = np.random.default_rng(0), problem_of(model)
    params = pd.Series(rng.normal(0, 0.5, len(model.labels)), model.labels)
    params[["baseline[0-29]", "pull_sd", "place_sd"]] = rate
    middle, expected = np.log1p(problem.values.busy).mean(), np.zeros(31)
    expected[30] = np.exp(-30 * rate)
    for true in range(30):
        odds = [(true, 1.0)]
        ways = [("step", s, s, [int(k * s + 0.5) for k in range(10)]) for s in (4, 4.35)]
        for kind, key, span, heaps in ways + [("heap", 21, 4, [21])] * (abs(true - 21) <= 2):
            nearest = [h for h in heaps if abs(h - true) == min(abs(h - true) for h in heaps)]
            for heap in nearest:
                gap, own = (
                    true - heap,
                    params.filter(like=f"[{key}]").rename(lambda n: n[: n.index("[")]),
                )
                utility = own[f"{kind}_level"] + own[f"{kind}_lean"] * np.sign(gap) / 2
                utility -= own[f"{kind}_fade"] * (abs(gap) / span - 0.25)
                utility += params.get(f"place[{key}:{gap}]", 0)
                if kind == "step":
                    utility += own["step_drift"] * (np.log1p(true) - middle)
                    utility += params.get(f"pull[{heap}]", 0) * (gap != 0)
                odds.append((min(heap, 30) or true, np.exp(utility) / len(nearest)))
        for report, own in odds:
            mass = np.exp(-rate * true) - np.exp(-rate * (true + 1))
            expected[report] += mass * own / sum(one for _, one in odds)
    found = np.exp(problem.records.likelihood.pointwise(problem.space.read(params)))
    np.testing.assert_allclose(found[problem.records.sample_design.pattern], expected, rtol=1e-10)


def test_the_smoothness_is_that_of_a_poisson_p_spline():
    """Laplace's approximation for a log-linear model, maximised by SciPy."""
    counts = np.bincount(np.minimum(TRUE, 60))
    data = pd.DataFrame({"y": range(61), "n": counts})
    fit = weeks(data, heaping=None, link="logit").fit()
    design = np.delete(problem_of(fit.model).structure.baseline.basis, 45, axis=1)
    design = np.vstack([design, np.zeros(46)])
    bends = np.diff(np.eye(46)[:45], 2, axis=0)

    def mode(log_sd):
        penalty = bends.T @ bends * np.exp(-2 * log_sd) + np.diag([0] * 43 + [1 / 16, 0, 1 / 9])
        terms = np.zeros(46)
        for _ in range(40):
            shares = special.softmax(design @ terms)
            spread = counts.sum() * (np.diag(shares) - np.outer(shares, shares))
            information = design.T @ spread @ design + penalty
            score = (counts - counts.sum() * shares) @ design - penalty @ terms
            terms += 0.5 * np.linalg.solve(information, score)
        value = counts @ np.log(shares) - terms @ penalty @ terms / 2
        prior = -log_sd - (0.01 / np.exp(log_sd)) ** 2 / 2
        return value - np.linalg.slogdet(information)[1] / 2 - 43 * log_sd + prior, shares

    best = optimize.minimize_scalar(lambda s: -mode(s)[0], bounds=(-5, 1)).x
    assert np.log(fit.params["spline_sd"]) == pytest.approx(best, abs=0.03)
    np.testing.assert_allclose(fit.predict().estimate, mode(best)[1], rtol=0.01)
    assert 5 < fit.aic / 2 + fit.loglike < 20


def test_the_spread_of_the_pulls_is_learnt(fit):
    even = correction.tallied(correction.some(0.5, correction.nearest(TRUE, 7, rng), TRUE, rng))
    assert weeks(even).fit().params["pull_sd"] < 0.3 < fit.params["pull_sd"] < 1.2


def test_classes_give_the_answer_of_single_values(monkeypatch):
    rng = np.random.default_rng(0)
    true = rng.lognormal(5.3, 0.5, 5000).round().clip(max=990).astype(int)
    step = rng.choice([2, 10, 50], len(true))
    data = correction.tallied(correction.some(0.8, correction.nearest(true, step, rng), true, rng))
    single = weeks(data, heaping=hb.Preference([2, 10, 50])).fit()
    monkeypatch.setattr(frequency_table, "MOST_SINGLE_VALUES", 100)
    classes = weeks(data, heaping=hb.Preference([2, 10, 50])).fit()
    assert len(classes.corrected()) < 0.6 * len(single.corrected())
    for ask in (
        lambda r: r.share(200),
        lambda r: r.share(400),
        lambda r: r.share(333),
        hb.HeapedFit.mean,
    ):
        one, other = ask(single).iloc[0], ask(classes).iloc[0]
        assert other.reported == pytest.approx(one.reported)
        assert abs(other.estimate - one.estimate) < 0.4 * one.std_error


def test_the_test_of_heaping_has_power_and_no_table_of_its_own(fit):
    found = fit.test_heaping(reps=19, seed=0)
    assert found.statistic > 100 > found.replicates.max()
    arms = pd.concat([TABLE.assign(arm=0), TABLE.assign(arm=1)])
    same = weeks(arms, treatment="arm").fit()
    assert same.test_baseline_change(reps=9, seed=0).pvalue > 0.1
    with pytest.raises(hb.SpecificationError, match="penalised"):
        same.test_baseline_change("chi2")


def test_the_posterior_agrees_with_the_fit(fit, tmp_path):
    posterior = fit.model.sample(500, 2, seed=0)
    assert posterior.diagnostics().max_rhat < 1.05
    ours, theirs = (one.share(at_least=21).iloc[0] for one in (posterior, fit))
    assert abs(ours.estimate - theirs.estimate) < 0.3 * theirs.std_error
    assert ours.std_error == pytest.approx(theirs.std_error, rel=0.15)
    assert "Deviance" in str(posterior)
    posterior.save(tmp_path / "posterior.nc")
    pd.testing.assert_frame_equal(hb.load(tmp_path / "posterior.nc").draws, posterior.draws)


def test_spells_take_the_penalised_baseline():
    stiff = hb.read_model("spells")
    options = problem_of(stiff).state()["arguments"] | {"baseline": AUTO, "flat": ()}
    model = hb.HeapedSpells(data=problem_of(stiff).table, **options)
    fit, other = model.fit(), stiff.fit()
    shared = fit.params.index.intersection(other.params.index)
    assert ((fit.params - other.params).abs() / other.std_errors)[shared].max() < 0.5
    with pytest.raises(hb.SpecificationError, match="EM has no step"):
        model.fit("em")


def test_a_misfit_is_measured_and_warned_of():
    with pytest.warns(hb.MisfitWarning, match="misplaced beyond chance.*hb.correct"):
        fit = weeks(heaping=hb.Grids([5]), baseline=hb.Smooth()).fit()
    misfit, table = inference_of(fit).estimate.diagnosis.misfit, fit.goodness_of_fit(1).table
    assert misfit.deviance == pytest.approx((table.residual**2).sum())
    assert misfit.worst[0][0] == str(table.residual.abs().idxmax())
    assert all("does not describe" in str(shown) for shown in (fit, fit.mean(), fit.corrected()))
    with pytest.warns(hb.MisfitWarning):
        fit.model.sample(200, 1, seed=0)


@pytest.mark.parametrize("options", [{}, {"weights": "w", "cluster": "unit"}])
def test_the_degrees_of_freedom_are_the_mean_deviance_of_a_right_model(options):
    found = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        data = pd.DataFrame({"y": rng.geometric(0.1, 400), "w": rng.uniform(0.5, 2, 400)})
        data["unit"] = data.index // 2
        model = hb.HeapedHazard("y ~ 1", data, flat=[(1, 79)], start=1, censor=80, **options)
        misfit = inference_of(model.fit()).estimate.diagnosis.misfit
        found.append((misfit.deviance / misfit.design_effect / misfit.df, misfit.is_grave))
    ratios, warned = np.array(found).T
    assert ratios.mean() == pytest.approx(1, abs=0.1) and warned.sum() <= 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hb.Preference([]), "needs steps"),
        (lambda: hb.Preference([5, -1]), "above zero"),
        (lambda: hb.Preference([5], at=[12]), r"\{12: 3\}"),
        (lambda: hb.Smooth("automatic"), "Did you mean 'auto'"),
        (lambda: weeks(heaping=hb.Preference([0.5])), "resolution="),
        (lambda: weeks(heaping=hb.Preference([500])), "No value"),
        (lambda: weeks(baseline="free"), "not identified"),
        (lambda: hb.HeapedHazard("y ~ 1", TABLE, baseline=AUTO, frailty="gamma"), "any frailty"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(hb.SpecificationError, match=message):
        build()
