"""Codes in the outcome, and units other than one."""

import warnings

import numpy as np
import pandas as pd
import pytest

import heapbayes as hb
from benchmarks import correction
from heapbayes.coding.suspects import far_block, suspected_codes

rng = np.random.default_rng(0)
DAYS = np.minimum(rng.geometric(0.1, 2000), 30)
CODED = pd.DataFrame({"y": np.r_[DAYS, [88] * 3000, [77] * 90, [99] * 20]})
SMOOTH = {"baseline": hb.Smooth()}


@pytest.mark.parametrize("kind", [hb.HeapedHazard, hb.HeapedOrdinal])
@pytest.mark.parametrize("options", [{}, {"censor": 30}])
def test_a_code_is_never_fitted_in_silence(kind, options):
    with pytest.warns(UserWarning, match=r"77 \(90 records\), 88 \(3,000 records\), 99"):
        model = kind("y ~ 1", CODED, **SMOOTH, **options)
    assert "recode=" in model.notes[0]


@pytest.mark.parametrize(
    "values",
    [
        correction.some(0.9, correction.nearest(t := rng.geometric(0.02, 5000), 7, rng), t, rng),
        correction.nearest(rng.integers(1, 80, 500), 7, rng),
        rng.integers(0, 105, 20_000),
        np.r_[rng.geometric(0.15, 50_000), 88],
        np.minimum(rng.geometric(0.02, 3000), 90),
    ],
    ids=["weeks", "ending on 77", "ages", "a thin tail", "a top code of 90"],
)
def test_real_values_are_not_taken_for_codes(values):
    with warnings.catch_warnings(action="error"):
        hb.HeapedHazard("y ~ 1", pd.DataFrame({"y": values}), **SMOOTH)


def test_recode_is_the_same_as_recoding_by_hand_and_is_applied_once(tmp_path):
    recode = {88: 0, 77: None, 99: None, 1: 2, 2: 3}
    by_hand = CODED[~CODED.y.isin([77, 99])].replace({88: 0, 1: 2, 2: 3})
    expected = hb.HeapedHazard("y ~ 1", by_hand).fit()
    with pytest.warns(UserWarning, match=r"77 \(90 records\), 99 \(20 records\)"):
        fit = hb.HeapedHazard("y ~ 1", CODED, recode=recode).fit()
    fit.save(tmp_path / "fit.nc")
    CODED.to_csv(tmp_path / "d.csv")
    (tmp_path / "m.toml").write_text(
        'model = "HeapedHazard"\ndata = "d.csv"\nformula = "y ~ 1"\n'
        'recode = { 88 = 0, 77 = "missing", 99 = "missing", 1 = 2, 2 = 3 }'
    )
    with pytest.warns(UserWarning, match="Left out"):
        from_file = hb.read_model(tmp_path / "m.toml")
    for model in (fit.model, hb.load(tmp_path / "fit.nc").model, from_file):
        assert (model.nobs, model.fit().loglike) == (5000, pytest.approx(expected.loglike))
    assert CODED.y.max() == 99


def test_a_code_may_be_text_or_be_declared_real():
    words = pd.DataFrame({"y": [*map(str, DAYS), "none", "refused"]})
    with pytest.warns(UserWarning, match=r"refused \(1 record\)"):
        assert hb.HeapedHazard("y ~ 1", words, recode={"none": 0, "refused": None}).start == 0
    with warnings.catch_warnings(action="error"):
        hb.HeapedHazard("y ~ 1", CODED, recode={77: 77, 88: 88, 99: 99}, **SMOOTH)


@pytest.mark.parametrize("heaping", [hb.Grids, hb.Heaps, hb.Preference])
def test_halves_are_whole_numbers_in_another_unit(heaping, tmp_path):
    y = correction.fives_and_tens(np.random.default_rng(0).geometric(0.05, 3000), rng)
    options = {"flat": [(1, 44)], "censor": 45, "spikes": [3]}
    whole = hb.HeapedHazard("y ~ 1", pd.DataFrame({"y": y}), heaping=heaping([10, 20]), **options)
    options = {"flat": [(0.5, 22)], "censor": 22.5, "spikes": [1.5], "resolution": 0.5}
    halves = hb.HeapedHazard(
        "y ~ 1", pd.DataFrame({"y": y / 2}), heaping=heaping([5, 10]), **options
    )
    with warnings.catch_warnings(action="ignore"):
        one, other = whole.fit(), halves.fit()
        imputed = other.impute(2, seed=0)
        np.testing.assert_array_equal(imputed, one.impute(2, seed=0) / 2)
    assert other.loglike == pytest.approx(one.loglike)
    assert {"baseline[0.5-22]", "spike[1.5]"} <= set(other.params.index)
    np.testing.assert_allclose(other.predict(), one.predict() * [0.5, 1, 1, 1], rtol=1e-6)
    np.testing.assert_array_equal(
        halves.simulate(other.params, 0), whole.simulate(one.params, 0) / 2
    )
    other.save(tmp_path / "fit.nc")
    assert str(hb.load(tmp_path / "fit.nc")) == str(other)


KILOGRAMS = np.random.default_rng(1).normal(60, 8, 600).round()


@pytest.mark.parametrize("code", [999.9, 999.8, 888.8, 9999.99, np.float32(999.9)])
def test_a_code_may_have_decimals(code):
    data = pd.DataFrame({"kg": np.r_[KILOGRAMS, [code] * 3]})
    with pytest.warns(UserWarning, match=rf"{code:.6g} \(3 records\)"):
        fit = hb.correct("kg", data)
    assert fit.mean().reported.iloc[0] == pytest.approx(KILOGRAMS.mean())
    assert ", by 0." not in str(fit.model)


def test_a_far_block_is_one_range_of_codes(tmp_path):
    data = pd.DataFrame({"kg": np.r_[KILOGRAMS, 7777, 9050, 9061, 9061, 9120, 9999]})
    with pytest.warns(UserWarning, match=r"9050 to 9120 \(4 records\)|Left out for a code"):
        fit = hb.correct("kg", data)
    fit.save(tmp_path / "fit.nc")
    assert hb.load(tmp_path / "fit.nc").mean().reported.iloc[0] == pytest.approx(KILOGRAMS.mean())
    with warnings.catch_warnings(action="error"):
        hb.HeapedHazard("kg ~ 1", data, censor=80, recode={(7000, None): "keep"}, **SMOOTH)


@pytest.mark.parametrize("codes", [[999], [999.9], [-9, -99], [9050, 9061, 9120]])
def test_a_covariate_that_seems_to_hold_codes_is_warned_of(codes):
    data = pd.DataFrame({"y": DAYS[:600], "kg": np.r_[codes, KILOGRAMS[len(codes) :]]})
    with pytest.warns(UserWarning, match=r"'kg' has values that stand apart.*recode=\{'kg': \{"):
        hb.HeapedOrdinal("y ~ kg", data, **SMOOTH)


def test_a_far_block_that_may_be_real_is_fitted_and_warned_of():
    data = pd.DataFrame({"kg": np.r_[KILOGRAMS, 780, 810, 850]})
    with pytest.warns(UserWarning, match=r"far above the rest.*780 to 850 \(3 records\)"):
        assert hb.HeapedHazard("kg ~ 1", data, **SMOOTH).nobs == len(data)
    assert not suspected_codes(*np.unique(data.kg, return_counts=True))


def test_a_centred_covariate_has_no_block():
    x = np.r_[np.linspace(-3, -0.1, 400), 0.001, np.linspace(0.1, 2, 199)]
    assert not far_block(x, np.ones(len(x)))


def test_long_tails_are_seldom_taken_for_a_block():
    rng = np.random.default_rng(2)
    amounts = (np.round(100 * rng.pareto(1, size), -1) for size in [100, 1000] * 500)
    assert sum(bool(suspected_codes(*np.unique(x, return_counts=True))) for x in amounts) <= 2


def test_pounds_beside_kilograms_in_the_brfss(reference_data):
    data = pd.read_csv(reference_data / "brfss_weight_drinking.csv.gz").dropna(subset="WEIGHT2")
    suspects = suspected_codes(*np.unique(data.WEIGHT2, return_counts=True))
    assert sum(suspects.values()) == (data.WEIGHT2 > 1000).sum()
