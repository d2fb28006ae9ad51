"""The choice of a scheme, and the check of the corrected curve, on simulated columns."""

import warnings

import numpy as np
import pandas as pd
import pytest

import heapbayes as hb
from benchmarks import columns, correction
from heapbayes.families.model import problem_of
from heapbayes.parts.ladders import Ladders


def corrected(name, size, **options):
    true, table = (columns.HEAPED | columns.CLEAN)[name].draw(size, seed=0)
    return true, hb.correct("y", table, counts="n", **options)


def heaping_of(fit):
    return problem_of(fit.model).specification.heaping


def kolmogorov(fit, true):
    table = fit.corrected()
    truth = (true[:, None] <= table.value.to_numpy()).mean(axis=0)
    return np.abs(table.estimate.cumsum() - truth).max()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "size", "needed"),
    [
        ("waiting minutes", 20_000, {5, 15, 30}),
        ("months in a job", 3000, {6, 12}),
        ("weeks of leave", 5000, {2, 4.333}),
        ("items, with packs", 2000, {5, 10, 20}),
        ("a short count", 5000, {2, 5}),
        ("a sharp peak, heaped", 20_000, {4}),
    ],
)
def test_it_finds_the_steps_and_undoes_most_of_the_error(name, size, needed):
    true, fit = corrected(name, size)
    assert needed <= set(heaping_of(fit).steps)
    table = fit.corrected()
    truth = (true[:, None] <= table.value.to_numpy()).mean(axis=0)
    assert kolmogorov(fit, true) < np.abs(table.reported.cumsum() - truth).max() / 2


@pytest.mark.parametrize("name", columns.CLEAN)
def test_peaks_cohorts_and_spikes_are_not_taken_for_rounding(name):
    true, fit = corrected(name, 20_000)
    assert kolmogorov(fit, true) < 1e-9


@pytest.mark.parametrize("seed", range(4))
def test_one_spike_does_not_pass_for_a_step(seed):
    """26 is a rung of the weeks' ladder, and here a real spike."""
    _, table = columns.CLEAN["a real spike"].draw(1000, seed)
    fit = hb.correct("y", table, counts="n")
    assert fit.candidates.scheme[0] == "no heaping, spikes=[26]"


def test_a_favoured_digit_is_found_named_and_saved(tmp_path):
    true, fit = corrected("ages that favour 2", 30_000)
    assert heaping_of(fit).digits == (2,)
    assert "values that end in 2" in " ".join(fit.answer().facts)
    ends_in_two = fit.corrected().query("value % 10 == 2")
    truth = (true % 10 == 2).mean()
    assert abs(ends_in_two.estimate.sum() - truth) < (ends_in_two.reported.sum() - truth) / 4
    fit.save(tmp_path / "fit.nc")
    assert str(hb.load(tmp_path / "fit.nc")) == str(fit)


def test_a_digit_draws_from_two_places_on_each_side():
    data = pd.DataFrame({"y": range(31)})
    heaping = hb.Preference([], digits=[7])
    model = hb.HeapedHazard("y ~ 1", data, heaping=heaping, flat=[(0, 29)], maximum=30)
    params = pd.Series(0.0, model.labels)
    params[["baseline[0-29]", "pull_sd", "place_sd"]] = 0.1
    params["digit_level[7]"] = np.log(3)  # three in four move
    true = np.r_[-np.diff(np.exp(-0.1 * np.arange(31))), np.exp(-3)]
    expected = true.copy()
    for heap in (7, 17, 27):
        beside = [heap - 2, heap - 1, heap + 1, heap + 2]
        expected[beside] /= 4
        expected[heap] += 0.75 * true[beside].sum()
    assert model.loglike(params) == pytest.approx(np.log(expected).sum())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hb.Preference([5], digits=[12]), "from 0 to 9"),
        (lambda: hb.Preference([5], digits=[7, 7]), "different last digits"),
        (lambda: hb.Preference([5], digits=[7]).in_counts_of(0.5), "ten last digits"),
        (lambda: hb.Smooth(6, axis="linear"), "always on a log axis"),
        (lambda: hb.Smooth("auto", axis="sqrt"), "axis"),
    ],
)
def test_bad_options(build, message):
    with pytest.raises(hb.SpecificationError, match=message):
        build()


def test_the_chosen_axis_is_the_one_that_a_stated_model_takes():
    _, fit = corrected("months in a job", 3000)
    table = columns.HEAPED["months in a job"].draw(3000, seed=0)[1]
    options = {"heaping": heaping_of(fit), "baseline": hb.Smooth("auto"), "counts": "n"}
    *chosen, alternatives = fit.model.describe()
    assert hb.HeapedOrdinal("y ~ 1", table, **options).describe() == chosen
    assert alternatives.startswith("Alternatives")
    _, on_a_line = corrected("months in a job", 3000, baseline=hb.Smooth("auto", axis="linear"))
    assert set(on_a_line.candidates["axis"]) == {"linear"}


def test_ladders_are_counted_once_and_do_not_depend_on_the_unit_of_money():
    assert Ladders(1).fewest_for([5, 10, 15, 30]) == 1
    assert Ladders(1).fewest_for([2, 5, 7]) == 2
    assert Ladders(1000).steps[:40] == Ladders(1).steps[:40]
    assert min(Ladders(10).steps) == 2


def test_one_row_more_moves_nothing():
    _, table = columns.HEAPED["items, with packs"].draw(6000, seed=0)
    table["y"] = table.y.clip(upper=60)
    longer = pd.concat([table, pd.DataFrame({"y": [85], "n": [1]})])
    first, second = (
        hb.correct("y", data, counts="n").share(20).iloc[0] for data in (table, longer)
    )
    assert abs(first.estimate - second.estimate) < first.std_error / 2


def test_a_raised_sample_has_the_scheme_of_its_respondents():
    _, table = columns.HEAPED["months in a job"].draw(2000, seed=0)
    with warnings.catch_warnings(action="ignore", category=hb.MisfitWarning):
        raised = hb.correct("y", table.assign(n=5000 * table.n), counts="n")
    assert heaping_of(raised) == heaping_of(hb.correct("y", table, counts="n"))


def test_a_rival_widens_an_interval_only_where_it_says_something_else():
    _, fit = corrected("a real spike on a heap", 5000)
    _, alone = corrected("a real spike on a heap", 5000, alternatives=[])

    def widening(*band):
        with_rivals, without = (result.share(*band).iloc[0] for result in (fit, alone))
        return (with_rivals.upper - with_rivals.lower) / (without.upper - without.lower)

    assert widening(40, 41) > 1.5
    assert widening(None, 15) < 1.05 and widening(65, None) < 1.05


def stated(table, **options):
    options = {"baseline": hb.Smooth("auto"), "counts": "n"} | options
    return hb.HeapedOrdinal("y ~ 1", table, **options).fit()


def test_a_missing_step_is_seen_as_a_wave():
    _, table = columns.HEAPED["waiting minutes"].draw(20_000, seed=0)
    with pytest.warns(hb.MisfitWarning, match="period of 15.*add a step of 15"):
        fit = stated(table, heaping=hb.Preference([5, 10]))
    assert "describes the reports" not in " ".join(fit.answer().facts)
    assert "period of 15" in " ".join(fit.share(30).notes)


@pytest.mark.parametrize(("factor", "words"), [(3, "tower at 9.*spikes"), (0.3, "hole at 9")])
def test_a_tower_or_a_hole_that_the_spline_follows_is_named(factor, words):
    counts = np.round(3000 * np.exp(-(((np.arange(20) - 8) / 7) ** 2)))
    counts[9] = round(factor * counts[9])
    with pytest.warns(hb.MisfitWarning, match=words):
        stated(pd.DataFrame({"y": range(20), "n": counts}))


@pytest.mark.parametrize(
    ("name", "needed", "falling"),
    [
        ("`MetroCommutes`, minutes", {5, 15, 30}, [28, 33, 43, 48, 53, 63, 68]),
        ("NHANES, hours of sleep", {1}, [8.25, 8.75, 9.25, 9.75, 10.25]),
        ("BRFSS, drinking days of 30", {4.286, 5}, [2, 5, 8, 11, 14, 17, 20]),
        ("PASEX, ages", {5, 10}, list(range(23, 79, 5))),
    ],
)
def test_real_curves_fall_without_a_wave(reference_data, name, needed, falling):
    column, data, options = correction.real_surveys()[name]
    fit, warned = correction.correct(column, data, **options)
    assert needed <= set(heaping_of(fit).steps) and not warned
    table = fit.corrected()
    density = table.groupby(pd.cut(table.value, falling, right=False)).estimate.mean()
    assert (density.diff().dropna() < 0).all()
