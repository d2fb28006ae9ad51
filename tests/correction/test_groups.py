"""Groups that round or are shaped differently, against truths that are known."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import heapbayes as hb

TRUE = stats.nbinom(4, 0.2)
SMOOTH = {"heaping": hb.Preference([5, 10]), "baseline": hb.Smooth("auto", axis="square-root")}


def rounded(true, steps, rng):
    step = rng.choice(list(steps), len(true), p=list(steps.values()))
    reports = np.floor(true / step + 0.5 + rng.uniform(-1e-6, 1e-6, len(true))) * step
    return np.where(reports == 0, true, reports).astype(int)


def groups(*designs, size, seed=0):
    """Each design is a distribution and the probabilities of its steps."""
    rng = np.random.default_rng(seed)
    parts = []
    for number, (distribution, steps) in enumerate(designs):
        true = distribution.rvs(size, random_state=rng)
        parts.append(pd.DataFrame({"true": true, "y": rounded(true, steps, rng), "g": number}))
    return pd.concat(parts, ignore_index=True)


def errors_in_std_errors(table, truth):
    return np.abs(table.estimate - truth) / table.std_error


@pytest.fixture(scope="module")
def one_rounds():
    return groups((TRUE, {1: 0.1, 5: 0.4, 10: 0.5}), (TRUE, {1: 0.95, 5: 0.05}), size=10_000)


@pytest.fixture(scope="module")
def corrected(one_rounds):
    return hb.correct("y", one_rounds)


def test_groups_of_one_truth_get_one_share_however_they_round(corrected):
    table = corrected.share(at_least=20, by="g")
    assert table.reported[0] - table.reported[1] > 0.1
    assert (errors_in_std_errors(table, TRUE.sf(19)) < 3).all()
    assert (errors_in_std_errors(table.contrast(), 0) < 3).all()
    said = " ".join(table.notes)
    assert "The groups round differently" in said
    assert "where g = 0, and 4% where g = 1" in said
    assert "rounding explains" in said and "none of it" not in said


def test_each_groups_corrected_distribution_is_near_its_own_true_values(corrected, one_rounds):
    table = corrected.corrected(by="g").set_index(["g", "value"])
    true = one_rounds.groupby("g").true.value_counts(normalize=True)
    gaps = table.sub(true.reindex(table.index, fill_value=0), axis=0).abs().groupby("g").sum() / 2
    assert gaps.reported[0] > 0.6
    assert (gaps.estimate < [0.04, 0.01]).all()
    np.testing.assert_allclose(table.estimate.groupby("g").sum(), 1)


def test_a_model_stated_by_hand_keeps_its_assumption_and_warns(one_rounds):
    fit = hb.HeapedOrdinal("y ~ 1", one_rounds, **SMOOTH).fit()
    with pytest.warns(hb.MisfitWarning, match="round differently.*groups_differ=True"):
        table = fit.share(at_least=20, by="g")
    assert table.estimate[0] - table.estimate[1] > 0.02
    assert table.estimate.mean() == pytest.approx(fit.share(at_least=20).estimate.item())


@pytest.mark.parametrize(
    "options",
    [{"separate": "g"}, {"groups_differ": True}, {"rounding": "~ g", "groups_differ": True}],
    ids=str,
)
def test_the_remedies_of_that_warning_work(one_rounds, options):
    fit = hb.HeapedOrdinal("y ~ 1", one_rounds, **SMOOTH, **options).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = fit.share(at_least=20, by="g")
    assert (errors_in_std_errors(table, TRUE.sf(19)) < 3).all()


def test_groups_that_are_alike_lose_little_and_draw_no_warning():
    data = groups(*[(TRUE, {1: 0.4, 5: 0.35, 10: 0.25})] * 4, size=2000)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        alike = hb.HeapedOrdinal("y ~ 1", data, **SMOOTH).fit().share(at_least=20, by="g")
    fit = hb.HeapedOrdinal("y ~ 1", data, **SMOOTH, groups_differ=True).fit()
    free = fit.share(at_least=20, by="g")
    assert (np.abs(free.estimate - alike.estimate) < 0.3 * alike.std_error).all()
    assert (free.std_error < 1.1 * alike.std_error).all()
    assert "no clear sign" in " ".join(free.notes)


def test_groups_of_different_shapes_each_get_their_own():
    steps = {1: 0.3, 10: 0.7}
    low, high = stats.nbinom(6, 6 / 18), stats.nbinom(20, 20 / 48)
    data = groups((low, steps), (high, steps), size=20_000)
    truth = [low.sf(19), high.sf(19)]
    free = hb.HeapedOrdinal("y ~ 1", data, **SMOOTH, groups_differ=True).fit()
    assert (errors_in_std_errors(free.share(at_least=20, by="g"), truth) < 3).all()
    with pytest.warns(hb.MisfitWarning, match="differ in shape"):
        alike = hb.HeapedOrdinal("y ~ 1", data, **SMOOTH).fit().share(at_least=20, by="g")
    assert (errors_in_std_errors(alike, truth) > 4).all()


@pytest.mark.filterwarnings("ignore::heapbayes.MisfitWarning")  # the common scheme lacks a step
def test_a_step_that_one_group_alone_uses_is_found():
    usual = [(TRUE, {1: 0.5, 5: 0.3, 10: 0.2})] * 9
    data = groups(*usual, (TRUE, {1: 0.3, 7: 0.7}), size=1500)
    fit = hb.HeapedOrdinal("y ~ 1", data, **SMOOTH, groups_differ=True).fit()
    table = fit.share(at_least=14, below=15, by="g")
    assert table.reported[9] > 0.2
    assert errors_in_std_errors(table, TRUE.pmf(14))[9] < 3
    assert [note for note in table.notes if "also round" in note] == [
        "Where g = 9, people also round to multiples of 7."
    ]


def test_groups_differ_under_censoring_and_entry_too():
    data = groups((TRUE, {1: 0.1, 5: 0.4, 10: 0.5}), (TRUE, {1: 0.95, 5: 0.05}), size=15_000)
    rng = np.random.default_rng(1)
    stop = rng.integers(10, 70, len(data))
    came = np.maximum(rng.integers(-10, 9, len(data)), 0)
    data = data.assign(ended=data.y < stop, y=np.minimum(data.y, stop), came=came).query(
        "y >= came"
    )
    options = {"event": "ended", "entry": "came", "censored": "at_least", "censor": 45}
    fit = hb.HeapedHazard("y ~ 1", data, **SMOOTH, **options, groups_differ=True).fit()
    table = fit.share(at_least=20, by="g")
    assert table.reported[0] - table.reported[1] > 0.1
    assert (errors_in_std_errors(table, TRUE.sf(19)) < 3).all()


def test_bands_of_the_report_itself_keep_the_common_correction(corrected, one_rounds):
    is_high = (one_rounds.y >= 18).rename("high")
    table = corrected.mean(by=is_high)
    whole = table.estimate.to_numpy() @ [1 - is_high.mean(), is_high.mean()]
    assert whole == pytest.approx(corrected.mean().estimate.item())
    assert not any("round differently" in note for note in table.notes)


def test_a_posterior_lets_groups_differ_too(one_rounds):
    options = {"heaping": hb.Grids([5, 10]), "baseline": hb.Smooth(5), "censor": 55}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the chains are short
        model = hb.HeapedOrdinal("y ~ 1", one_rounds, **options, groups_differ=True)
        posterior = model.sample(300, 2, seed=0)
    table = posterior.share(at_least=20, by="g")
    assert (errors_in_std_errors(table, TRUE.sf(19)) < 3).all()
    contrast = table.contrast()
    np.testing.assert_allclose(contrast.draws.mean(), contrast.estimate)
    # The standard deviation of 600 draws has a Monte Carlo error of 3%.
    np.testing.assert_allclose(contrast.draws.std(), contrast.std_error, rtol=0.12)


def test_a_saved_fit_and_its_model_keep_the_choice(corrected, one_rounds, tmp_path):
    corrected.save(tmp_path / "fit.nc")
    expected = corrected.share(at_least=20, by="g")
    for again in (hb.load(tmp_path / "fit.nc"), corrected.model.fit()):
        table = again.share(at_least=20, by=one_rounds.g)
        pd.testing.assert_frame_equal(pd.DataFrame(table), pd.DataFrame(expected))
