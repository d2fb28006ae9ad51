"""The file's own word on its values: labels, declared missing values, and `recode=`."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import heapbayes as hb
from heapbayes.coding.wording import means_no_answer
from heapbayes.families.model import problem_of
from tests.support import r_writer as r

RNG = np.random.default_rng(3)
N = 400
SCHOOL = RNG.integers(0, 16, N)
CLEAN = pd.DataFrame({"days": RNG.binomial(7, 0.25 + SCHOOL / 60), "school": SCHOOL})
LABELS = {"days": {8: "Don't know", 9: "Refused"}, "school": {98: "Weiß nicht"}}
EXTRA = pd.DataFrame({"days": [8] * 30 + [9] + [3] * 4, "school": [5] * 31 + [98] * 4})
CODED = pd.concat([EXTRA, CLEAN], ignore_index=True)


def labelled(frame, labels):
    frame = frame.copy()
    frame.attrs["value_labels"] = labels
    return frame


def build(kind, *arguments, **options):
    """The model, and all that it warned of."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = kind(*arguments, **options)
    return model, " ".join(str(warning.message) for warning in caught)


def fitted(model):
    return problem_of(model).records.frame


@pytest.mark.parametrize(
    "label",
    [
        *("Don’t know/Not sure", "DONT KNOW", "DK", "D.K.", "dk/na", "N/A", "98.DK", "-9. Refused"),
        *("Refusal", "Refused to answer", "Prefer not to say", "Not ascertained", "Missing", "NIU"),
        *("Not in universe", "Unknown", "Age unknown", "Inapplicable", "Valid skip", "No answer"),
        *("Can't remember", "dont_know", "Days: number missing", "Unknown-refused", "[-1] k.A."),
        *("Ne sait pas", "NSP", "Refus", "Non-réponse", "No sabe", "NS/NC", "N.C.", "Não sabe"),
        *("Ignorado", "Weiß nicht", "Keine Angabe", "Antwort verweigert", "Weet niet", "Non so"),
        *("Vet ikke", "Nie wiem", "Затрудняюсь ответить", "Отказ от ответа", "Bilmiyor", "不知道"),
        *("わからない", "모름", "لا أعرف", "Tidak tahu", "Sijui", "Không biết", "पता नहीं"),
    ],
)
def test_a_label_that_means_no_answer(label):
    assert means_no_answer(label)


@pytest.mark.parametrize(
    "label",
    [
        *(
            "None",
            "No",
            "Never",
            "85+",
            "Every day",
            "No teeth missing",
            "1 tooth missing",
            "Other",
        ),
        *("Not at all", "Did not work", "No education", "Never refused", "Not working", "Nothing"),
        *("Known", "Less than 1 year", "Non-smoker", "Refuse collector", "Keine", "No se fuma"),
    ],
)
def test_a_label_that_is_an_answer(label):
    assert not means_no_answer(label)


def as_stata(path):
    pyreadstat.write_dta(CODED, path, variable_value_labels=LABELS)
    return path


def as_spss(path):
    pyreadstat.write_sav(CODED, path, variable_value_labels=LABELS)
    return path


def as_haven(path):
    return r.write(
        path, {name: r.labelled(CODED[name], LABELS[name]) for name in CODED}, len(CODED)
    )


def as_parquet(path):
    hb.read_table(as_stata(path)).to_parquet(path)
    return path


SOURCES = {
    "Stata": as_stata,
    "SPSS": as_spss,
    "haven": as_haven,
    "Parquet": as_parquet,
    "read_table, sorted": lambda path: hb.read_table(as_stata(path)).sort_values("school"),
    "read_spss": lambda path: pd.read_spss(as_spss(path), convert_categoricals=False),
}


@pytest.mark.parametrize("source", SOURCES)
def test_labelled_codes_are_left_out_and_named(source, tmp_path):
    model, said = build(hb.HeapedOrdinal, "days ~ school", SOURCES[source](tmp_path / "d"))
    expected = hb.HeapedOrdinal("days ~ school", CLEAN).fit()
    pd.testing.assert_series_equal(model.fit().params, expected.params, atol=1e-6)
    assert '8 "Don\'t know" (30 records), 9 "Refused" (1 record)' in said
    assert '98 "Weiß nicht" (4 records)' in said


def test_correct_and_scan_believe_the_labels_too():
    data = labelled(CODED, LABELS)
    fit, said = build(hb.correct, "days ~ school", data)
    assert fit.mean().reported.iloc[0] == pytest.approx(CLEAN.days.mean())
    assert said.count("Refused") == 1
    scan, said = build(hb.scan, data.days)
    assert scan.table.index.max() == CLEAN.days.max() and "Refused" in said


@pytest.mark.parametrize("dtype", ["ordered", "category", "str"])
def test_labels_in_place_of_codes(dtype, tmp_path):
    days = pd.read_stata(as_stata(tmp_path / "d")).days
    days = {"ordered": days, "category": days.cat.as_unordered(), "str": days.astype(str)}[dtype]
    model, said = build(hb.HeapedHazard, "days ~ 1", days.to_frame())
    assert model.fit().mean().reported.iloc[0] == pytest.approx(CODED.days[31:].mean())
    assert "Refused (1 record)" in said


def test_a_categorical_covariate_of_numbers_is_named_and_can_be_one_slope(tmp_path):
    data = pd.read_stata(as_stata(tmp_path / "d"))
    assert "a slope of its own" in build(hb.HeapedOrdinal, "days ~ school", data)[1]
    model, _ = build(
        hb.HeapedOrdinal, "days ~ school", data, recode={"school": {"Weiß nicht": None}}
    )
    expected = hb.HeapedOrdinal("days ~ school", CLEAN).fit()
    pd.testing.assert_series_equal(model.fit().params, expected.params)


@pytest.mark.parametrize(
    ("formula", "recode"),
    [
        ("days ~ C(school)", None),
        ("days ~ school + I(school == 98)", None),
        ("days ~ school", {"school": {98: 98}}),
        ("days ~ school", {"school": {98: "keep"}}),
    ],
)
def test_a_code_that_the_user_handles_stays(formula, recode):
    model, said = build(hb.HeapedOrdinal, formula, labelled(CODED[31:], LABELS), recode=recode)
    assert (model.nobs, said) == (N + 4, "")


def test_refusing_an_offer_is_an_answer():
    data = CLEAN.assign(took_up=np.r_[9, RNG.integers(0, 2, N - 1)])
    labels = {"took_up": {0: "Refused", 1: "Accepted", 9: "Unknown"}}
    assert build(hb.HeapedOrdinal, "days ~ took_up", labelled(data, labels))[0].nobs == N - 1


@pytest.mark.parametrize(
    "ends",
    [
        ("Does not apply to me at all", "Very much"),
        ("Does not apply", "Applies fully"),
        ("trifft nicht zu", "trifft voll zu"),
        ("Not sure", "Very sure"),
        ("Not present", "Severe"),
    ],
)
def test_the_low_end_of_a_scale_is_an_answer(ends):
    data = CLEAN.assign(school=np.r_[-2, SCHOOL[1:]])
    labels = {"school": {-2: "trifft nicht zu", 0: ends[0], 15: ends[1]}}
    assert build(hb.HeapedOrdinal, "days ~ school", labelled(data, labels))[0].nobs == N - 1


def test_a_row_of_weight_zero_keeps_its_cluster_in_the_design():
    data = CODED.assign(w=1.0 * (CODED.days < 8), psu=np.arange(len(CODED)) // 10)
    options = {"weights": "w", "cluster": "psu"}
    model, said = build(hb.HeapedOrdinal, "days ~ 1", labelled(data, LABELS), **options)
    expected = hb.HeapedOrdinal("days ~ 1", data, **options)
    pd.testing.assert_series_equal(model.fit().std_errors, expected.fit().std_errors)
    assert said == ""


def test_a_label_in_another_language_is_warned_of_but_the_end_of_a_scale_is_not():
    said = build(hb.HeapedOrdinal, "days ~ 1", labelled(CODED, {"days": {8: "Aimɔ", 9: "Gbe"}}))[1]
    assert '8 "Aimɔ" (30 records), 9 "Gbe" (1 record)' in said
    ends = {"days": {0: "Never", 7: "Every day"}, "school": {0: "None", 15: "15 or more"}}
    assert build(hb.HeapedOrdinal, "days ~ school", labelled(CLEAN, ends))[1] == ""


def test_a_labelled_top_code_is_real():
    ages = pd.DataFrame({"age": np.minimum(RNG.geometric(0.02, 3000), 99)})
    options = {"baseline": hb.Smooth()}
    assert "like codes" in build(hb.HeapedHazard, "age ~ 1", ages, **options)[1]
    ages = labelled(ages, {"age": {99: "99 years or older"}})
    assert build(hb.HeapedHazard, "age ~ 1", ages, **options)[1] == ""


OTHER_MODELS = {
    "spells": (lambda: hb.datasets.pgz(seed=1), "age", "first"),
    "brackets": (lambda: hb.datasets.brackets(seed=1), "x", "band"),
    "bonus": (lambda: hb.datasets.bonus(seed=1), "age", "weeks"),
}


@pytest.mark.parametrize("name", OTHER_MODELS)
def test_every_family_reads_codes_alike(name):
    simulate, covariate, outcome = OTHER_MODELS[name]
    data = simulate()
    expected = build(hb.read_model, name, data[8:])[0]
    data.loc[:3, covariate] = 998
    data.loc[4:7, outcome] = 999
    labels = {covariate: {998: "No sabe"}, outcome: {999: "No contesta"}}
    model, said = build(hb.read_model, name, labelled(data, labels))
    pd.testing.assert_frame_equal(fitted(model), fitted(expected))
    assert "No sabe" in said and "No contesta" in said


def test_a_far_code_is_not_censored_in_silence():
    data = hb.datasets.bonus(seed=1)
    data.loc[:2, "weeks"] = 999
    assert "fitted as numbers: 999 (3 records)" in build(hb.read_model, "bonus", data)[1]


def test_recode_of_a_panel_survives_saving(tmp_path):
    data = hb.datasets.brackets(seed=1)
    data.loc[:1, "band"] = 9
    data.loc[2:3, "x"] = -99
    options = {"unit": "unit", "time": "period", "cuts": [60, 70]}
    recode = {9: None, "x": {(None, -90): None}}
    fit = build(hb.IntervalPanel, "band ~ x", data, recode=recode, **options)[0].fit()
    expected = hb.IntervalPanel("band ~ x", data[4:], **options).fit()
    pd.testing.assert_series_equal(fit.params, expected.params)
    fit.save(tmp_path / "fit.nc")
    assert "Codes: 9 left out, -inf to -90 of x left out" in str(hb.load(tmp_path / "fit.nc"))


def test_a_running_spell_whose_end_is_not_applicable_stays():
    data = hb.datasets.pgz(seed=1)
    data["last"] = data["last"].where(data.ended == 1, 99)
    model, said = build(hb.read_model, "spells", labelled(data, {"last": {99: "Not applicable"}}))
    assert (model.nobs, said) == (len(data), "")


def test_a_person_with_a_code_goes_with_all_rows():
    people = hb.datasets.bonus(seed=1).query("weeks > 2").reset_index(names="id")
    rows = pd.concat([people.assign(start=0, weeks=1), people.assign(start=1)], ignore_index=True)
    rows.loc[0, "age"] = 99
    options = {"treatment": "agreed", "instrument": "offered", "unit": "id", "entry": "start"}
    options |= {"censor": 26, "recode": {"age": {99: None}}}
    assert build(hb.InstrumentedDuration, "weeks ~ age", rows, **options)[0].nobs == len(people) - 1


ANSWERS = [1, 2, 3, 4, 5, 6] * 5


def spss_missing(path):
    frame = pd.DataFrame({"days": [88, 99, np.nan, 88, *ANSWERS]})
    ranges = {"days": [88, {"lo": 97, "hi": 99}]}
    labels = {"days": {88: "None", 99: "Refused"}}
    pyreadstat.write_sav(frame, path, missing_ranges=ranges, variable_value_labels=labels)
    return 88


def stata_missing(path):
    frame = pd.DataFrame({"days": [1, "a", "b", np.nan, "a", *ANSWERS[1:]]})
    labels = {"days": {"a": "None", "b": "Refused"}}
    tags = {"days": ["a", "b"]}
    pyreadstat.write_dta(frame, path, missing_user_values=tags, variable_value_labels=labels)
    return ".a"


def haven_spss_missing(path):
    values = [88, 99, np.nan, 88, *ANSWERS]
    declared = {"na_values": r.reals([88]), "na_range": r.reals([97, 99])}
    r.write(path, {"days": r.labelled(values, {88: "None"}, **declared)}, len(values))
    return 88


def haven_tagged_missing(path):
    values = [".a", ".b", np.nan, ".a", *ANSWERS]
    r.write(path, {"days": r.labelled(values, {".a": "None"})}, len(values))
    return ".a"


@pytest.mark.parametrize(
    "write", [spss_missing, stata_missing, haven_spss_missing, haven_tagged_missing]
)
def test_recode_reaches_what_the_file_declares_missing(write, tmp_path):
    code = write(path := tmp_path / "d")
    table = hb.read_table(path)
    assert table.days.isna().sum() == 4
    model, said = build(hb.HeapedHazard, "days ~ 1", path, missing="drop")
    assert model.nobs == 30 and f'{code} "None" (2 records)' in said and "Refused" not in said
    for data, key in ((path, code), (table[::-1], code), (path, "None")):
        model, _ = build(hb.HeapedHazard, "days ~ 1", data, recode={key: 0}, missing="drop")
        assert sorted(fitted(model).days) == sorted([0, 0, *ANSWERS])
    for lost in (table[::-1].reset_index(drop=True), pickle.loads(pickle.dumps(table))):
        with pytest.raises(hb.DataError, match="declares .*None.* cannot find those rows"):
            hb.HeapedHazard("days ~ 1", lost, recode={code: 0}, missing="drop")
    table.to_parquet(tmp_path / "again")


def test_stata_has_a_code_for_no_number(tmp_path):
    """pyreadstat leaves a "." among tagged integers undefined."""
    stata_missing(tmp_path / "d")
    assert list(np.flatnonzero(hb.read_table(tmp_path / "d").days.isna())) == [1, 2, 3, 4]


@pytest.mark.parametrize("key", [(8, 9), range(8, 10), "8 to 9", "8-9", "8..9", (8, None)])
def test_a_range_holds_both_ends_and_yields_to_a_single_code(key):
    model, said = build(hb.HeapedHazard, "days ~ 1", CODED, recode={9: 0, key: None})
    assert said.endswith(" (30 records).")
    assert list(fitted(model).days) == [0, *CODED.days[31:]]


def test_levels_that_are_text_merge_under_their_own_spelling():
    data = CLEAN.assign(area=RNG.choice(["01", "02", "09"], N))
    model = hb.HeapedOrdinal("days ~ area", data, recode={"area": {9: 2}})
    assert list(fitted(model).area) == list(data.area.replace("09", "02"))


def test_text_that_reads_like_a_range_is_first_a_value():
    data = pd.DataFrame({"days": ["2-4", *ANSWERS]})
    assert list(fitted(hb.HeapedHazard("days ~ 1", data, recode={"2-4": 3})).days) == [3, *ANSWERS]


def test_a_key_that_matches_nothing_is_warned_of():
    recode = {77: None, 0: 1, "school": {(90, 99): None}}
    said = build(hb.HeapedOrdinal, "days ~ school", CLEAN, recode=recode)[1]
    assert "has 77, which no value of 'days'" in said
    assert "has '90 to 99', which no value of 'school'" in said


@pytest.mark.parametrize(
    ("recode", "message"),
    [
        ({"schol": {98: None}}, "Did you mean 'school'"),
        ({"999": {"9": "missing"}}, "in quotes"),
        ({(9, 8): None}, "is no range"),
        ({8: "none"}, "recode must map"),
    ],
)
def test_bad_recode(recode, message):
    with pytest.raises(hb.SpecificationError, match=message):
        hb.HeapedOrdinal("days ~ school", CLEAN, recode=recode)


def test_a_model_file_a_saved_fit_and_its_predictions_read_codes_alike(tmp_path):
    CODED.to_csv(tmp_path / "d.csv", index=False)
    (tmp_path / "m.toml").write_text(
        'model = "HeapedOrdinal"\ndata = "d.csv"\nformula = "days ~ school"\n'
        'recode = { "8 to 9" = "missing", school = { 98 = 0, 15 = "missing" } }'
    )
    fit = build(hb.read_model, tmp_path / "m.toml")[0].fit()
    by_hand = CODED.query("days < 8 and school != 15").replace({"school": {98: 0}})
    expected = hb.HeapedOrdinal("days ~ school", by_hand).fit()
    fit.save(tmp_path / "fit.nc")
    for result in (fit, hb.load(tmp_path / "fit.nc")):
        pd.testing.assert_series_equal(result.model.fit().params, expected.params)
        assert "98 of school was read as 0" in result.methods()
        pd.testing.assert_frame_equal(
            result.predict(pd.DataFrame({"school": [98]})),
            expected.predict(pd.DataFrame({"school": [0]})),
        )
        with pytest.raises(hb.DataError, match="a code for no answer"):
            result.predict(pd.DataFrame({"school": [15]}))


AGES = np.minimum(18 + RNG.geometric(0.03, 600), 85)


def ordered(values, names):
    levels = [names.get(value, value) for value in np.unique(values).tolist()]
    codes = np.unique(values, return_inverse=True)[1]
    return pd.DataFrame({"y": pd.Categorical.from_codes(codes, levels, ordered=True)})


@pytest.mark.parametrize(
    ("values", "names"),
    [
        (AGES, {85: "85+"}),
        (AGES, {85: "85 years and over"}),
        (AGES, {age: str(age) for age in range(100)}),
        (AGES, {age: f"{age} years" for age in range(85)} | {85: "85 ans ou plus"}),
        (CLEAN.days + 1, {1: "Not at all", 4: "Neutral", 8: "Very much"}),
    ],
)
def test_an_ordered_categorical_of_numbers_has_their_mean(values, names, tmp_path):
    fit = build(hb.HeapedOrdinal, "y ~ 1", ordered(values, names), baseline=hb.Smooth())[0].fit()
    fit.save(tmp_path / "fit.nc")
    for result in (fit, hb.load(tmp_path / "fit.nc")):
        assert result.mean().reported.iloc[0] == pytest.approx(values.mean())


def test_digits_sorted_as_text_are_numbers():
    data = pd.DataFrame({"y": pd.Categorical(SCHOOL.astype(str), ordered=True)})
    assert list(fitted(hb.HeapedOrdinal("y ~ 1", data)).y) == list(SCHOOL)


def test_numbers_that_count_by_rank_give_slopes_but_no_mean(tmp_path):
    halves = ordered(CLEAN.days / 2, {})
    model, said = build(hb.HeapedOrdinal, "y ~ 1", halves)
    assert "by rank" in said
    model.fit().save(tmp_path / "fit.nc")
    for result in (model.fit(), hb.load(tmp_path / "fit.nc")):
        with pytest.raises(hb.DataError, match="give resolution="):
            result.mean()
    for fit in (hb.HeapedOrdinal("y ~ 1", halves, resolution=0.5).fit(), hb.correct("y", halves)):
        assert fit.mean().reported.iloc[0] == pytest.approx(CLEAN.days.mean() / 2)


def test_a_word_among_numbers_needs_a_value():
    data = ordered(np.where(CLEAN.days == 0, 88, CLEAN.days), {88: "None"})
    with pytest.raises(hb.DataError, match="'None' has no value"):
        hb.correct("y", data)
    model = hb.HeapedOrdinal("y ~ 1", data, recode={"None": 0})
    assert list(fitted(model).y) == list(CLEAN.days)


def test_a_scale_of_words_loses_only_its_level_for_no_answer():
    words = dict(enumerate(["Refused", *"abcdefgh"], -1))
    model, _ = build(hb.HeapedOrdinal, "y ~ 1", ordered(np.r_[-1, CLEAN.days], words))
    assert model.fit().mean().reported.iloc[0] == pytest.approx(CLEAN.days.mean())


@pytest.mark.parametrize("kind", [r.reals, r.integers])
def test_na_in_text_that_r_made_of_numbers_is_missing(kind, tmp_path):
    path = r.write(tmp_path / "d.rds", {"area": r.deferred_text(kind([7, np.nan, 12]))}, 3)
    assert hb.read_table(path).area.fillna("missing").tolist() == ["7", "missing", "12"]
