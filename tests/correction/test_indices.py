"""`hb.indices`, and the indices of a fit. The data are simulated unless a test names a file."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import heapbayes as hb

OF_AGES = ["whipple", "myers", "bachi", "spoorenberg"]
ALL = [*OF_AGES, "digit_preference"]


def census(counts):
    return pd.DataFrame({"age": np.arange(len(counts)), "people": counts})


def survey(n=4000, seed=0):
    """Ages and heights by four interviewers, of whom the last rounds both."""
    rng = np.random.default_rng(seed)
    interviewer = rng.choice(list("abcd"), n)
    rounds = (interviewer == "d") & (rng.random(n) < 0.5)
    age = rng.triangular(0, 0, 100, n).astype(int)
    height = rng.normal(90, 10, n)
    return pd.DataFrame(
        {
            "interviewer": interviewer,
            "sex": rng.integers(1, 3, n),
            "age": np.where(rounds, 5 * np.round(age / 5), age).astype(int),
            "height": np.where(rounds, height.round(), height.round(1)),
        }
    )


def words(table):
    return " ".join([*table.facts, *table.notes])


@pytest.mark.parametrize(
    ("file", "expected"),
    [
        ("pasex_ages.csv", [233.8730, 23.627865, 28.938486, 5.066123]),
        ("india_1971_ages.csv", [292.5568, 31.928034, 41.266096, 7.044377]),
    ],
)
def test_indices_of_age_equal_those_of_demotools(reference_data, file, expected):
    table = hb.indices("age", reference_data / file, counts="count")
    assert table.loc["all", OF_AGES].tolist() == pytest.approx(expected, rel=2e-7)


@pytest.mark.parametrize(("column", "expected"), [("wt", 11.86238), ("ht", 22.77164)])
def test_the_score_equals_that_of_nipntk(reference_data, column, expected):
    table = hb.indices(column, reference_data / "child_anthropometry.csv.gz")
    assert table.digit_preference.item() == pytest.approx(expected, abs=5e-6)


@pytest.mark.parametrize(
    ("by_digit", "expected"),
    [
        ([1] * 10, [100, 0, 0, 0, 0]),
        ([3, 1, 1, 1, 1] * 2, [1500 / 7, 160 / 7, 160 / 7, 32 / 7, 400 / 21]),
        ([1, 0, 0, 0, 0] * 2, [500, 80, 80, 16, 200 / 3]),
    ],
)
def test_indices_worked_out_by_hand(by_digit, expected):
    table = hb.indices("age", census(1000 * np.tile(by_digit, 10)), counts="people")
    assert table.loc["all", ALL].tolist() == pytest.approx(expected, abs=1e-9)


def test_a_falling_population_shows_no_preference():
    row = hb.indices("age", census(100_000 - 900 * np.arange(100)), counts="people").iloc[0]
    assert row[["whipple", "myers", "spoorenberg"]].tolist() == pytest.approx([100, 0, 0], abs=1e-9)
    assert row.bachi < 0.1  # a mean of two ratios cancels the slope only to the first order
    # Its last digits are uneven, but by the slope alone.
    assert row.digit_preference > 1 and row.pvalue > 0.05


def test_scan_gives_the_same_indices_and_takes_a_table(tmp_path):
    data = survey().assign(w=lambda d: 1.0 + d.sex)
    data.to_csv(tmp_path / "d.csv")
    table = hb.indices("age", data, weights="w")
    by_series = hb.scan(data.age, weights=data.w)
    for source in (data, tmp_path / "d.csv"):
        scan = hb.scan("age", source, weights="w")
        assert [scan.whipple, scan.myers] == pytest.approx(table.iloc[0][["whipple", "myers"]])
        pd.testing.assert_frame_equal(scan.table, by_series.table)
    with pytest.raises(hb.SpecificationError, match="Give the table too"):
        hb.scan("age")


def test_each_groups_test_is_pearsons_on_the_last_decimal():
    data = survey()
    table = hb.indices("height", data, by="interviewer")
    assert "whipple" not in table
    for interviewer, heights in data.groupby("interviewer").height:
        test = stats.chisquare(np.bincount([int(f"{height:.1f}"[-1]) for height in heights]))
        row = table.loc[interviewer]
        assert row.n == len(heights)
        assert row.pvalue == pytest.approx(test.pvalue)
        assert row.digit_preference == pytest.approx(100 * np.sqrt(test.statistic / 9 / row.n))
        assert row.by_chance == pytest.approx(100 * np.sqrt(stats.chi2.isf(0.05, 9) / 9 / row.n))
    assert table.index[table.qvalue < 0.05].tolist() == ["d"]
    assert table.digit["d"] == 0
    assert "preferred in 1 of 4 groups" in words(table)


def test_a_group_is_scored_on_the_whole_columns_digit():
    data = survey(400)
    data["height"] = data.height.where(data.interviewer != "a", data.height.round())
    assert hb.indices("height", data, by="interviewer").digit_preference["a"] == pytest.approx(100)
    in_halves = data.assign(height=(2 * data.height).round() / 2)
    assert hb.indices("height", in_halves).digit_preference.item() > 200 / 3


NO_PREFERENCE = {
    "wide": lambda rng, n: rng.normal(90, 10, n).round(1),
    "counts": lambda rng, n: rng.poisson(4, n),
    "steep": lambda rng, n: rng.geometric(0.15, n),
    "narrow": lambda rng, n: rng.normal(40, 2, n).round(),
}


@pytest.mark.parametrize(
    ("shape", "size", "weight_spread"),
    [("wide", 12, 0), ("wide", 200, 1), *((shape, 150, 0) for shape in list(NO_PREFERENCE)[1:])],
)
def test_the_size_of_the_test(shape, size, weight_spread):
    rng = np.random.default_rng(0)
    n_groups = 1000
    n = n_groups * size
    data = pd.DataFrame({"y": NO_PREFERENCE[shape](rng, n), "g": np.arange(n) % n_groups})
    data["w"] = 5000 * rng.lognormal(0, weight_spread, n)
    table = hb.indices("y", data, by="g", weights="w")
    three_errors = 3 * np.sqrt(0.05 * 0.95 / n_groups)
    assert (table.pvalue < 0.05).mean() == pytest.approx(0.05, abs=three_errors)
    assert (table.n == size).all()


def test_counts_are_people_and_weights_are_not():
    data = survey()
    tallied = data.groupby(["interviewer", "age"]).size().rename("people").reset_index()
    by_person = hb.indices("age", data, by="interviewer")
    by_count = hb.indices("age", tallied, by="interviewer", counts="people")
    pd.testing.assert_frame_equal(pd.DataFrame(by_count), pd.DataFrame(by_person))
    by_weight = hb.indices("age", tallied, by="interviewer", weights="people")
    assert by_weight[ALL].to_numpy() == pytest.approx(by_person[ALL].to_numpy())
    assert (by_weight.by_chance > 3 * by_person.by_chance).all()
    with pytest.warns(UserWarning, match="Give the numbers of people as counts="):
        hb.indices("age", census(np.full(100, 50)), weights="people")


def test_groups_by_names_series_and_labels(tmp_path):
    data = survey()
    crossed = hb.indices("age", data, by=["interviewer", data.sex.sample(frac=1, random_state=0)])
    alone = hb.indices("age", data.query("interviewer == 'd' and sex == 2"))
    assert crossed.index.names == ["interviewer", "sex"]
    assert crossed.whipple["d", 2] == pytest.approx(alone.whipple.item())
    data.to_stata(tmp_path / "d.dta", value_labels={"sex": {1: "man", 2: "woman"}})
    assert hb.indices("age", tmp_path / "d.dta", by="sex").index.tolist() == ["man", "woman"]
    with_blanks = hb.indices("age", data, by=data.sex.mask(data.index < 300).rename("n"))
    assert with_blanks.n.sum() == len(data) and with_blanks.n.iloc[-1] == 300
    assert with_blanks.as_csv().startswith("n_group,n,")


def test_whatever_is_left_out_is_named():
    clean = survey().query("age < 70").assign(w=1.0)
    extra = pd.DataFrame({"age": [np.nan] * 7 + [999] * 30 + [70] * 400 + [31] * 5, "w": 1.0})
    extra.loc[extra.age == 31, "w"] = 0
    data = pd.concat([clean, extra], ignore_index=True)
    before = data.copy()
    with pytest.warns(UserWarning, match=r"999 \(30 records\)"):
        table = hb.indices("age", data, weights="w")
    assert table.to_numpy() == pytest.approx(hb.indices("age", clean).to_numpy())
    for said in (
        "Dropped 7 rows",
        "999 (30 records)",
        "largest value, 70",
        "5 rows of weight zero",
    ):
        assert said in words(table)
    with pytest.warns(UserWarning, match="Left out for a code"):
        kept = hb.indices("age", data, weights="w", recode={999: None, 70: 70})
    assert kept.n.item() == len(clean) + 400
    pd.testing.assert_frame_equal(data, before)


def test_an_open_top_is_known_by_its_label_and_zeros_by_their_pile():
    table = census(np.full(81, 1000))
    labelled = table.assign(age=[*map(str, range(80)), "80+"])
    with pytest.warns(UserWarning, match=r"Left out.*80\+"):
        indices = hb.indices("age", labelled, counts="people")
    assert (indices.n.item(), indices.digit_preference.item()) == (80_000, pytest.approx(0))
    labelled["age"] = pd.Categorical(labelled.age, labelled.age, ordered=True)
    assert hb.indices("age", labelled, counts="people").n.item() == 80_000
    table.loc[0, "people"] = 50_000
    indices = hb.indices("age", table, counts="people")
    assert indices.n.item() == 80_000 and "at zero" in words(indices)


def test_small_empty_and_short_groups():
    data = survey()
    data["g"] = np.where(data.age < 40, "young", "old")
    data.loc[:4, "g"] = "tiny"
    data.loc[5:6, ["g", "age"]] = ["empty", np.nan]
    table = hb.indices("age", data, by="g")
    assert table.n["empty"] == 0 and table.loc["empty"].iloc[1:].isna().all()
    assert np.isnan(table.pvalue["tiny"]) and np.isfinite(table.digit_preference["tiny"])
    assert table.loc[["young", "old"], OF_AGES].isna().all(axis=None)
    assert "No test for under 10 people" in words(table) and "do not cover" in words(table)
    few_values = hb.indices("sex", data)
    assert np.isnan(few_values.pvalue.item()) and "there is no test" in words(few_values)


def test_a_total_is_a_group_but_may_not_be_added_to_its_parts():
    rng = np.random.default_rng(0)
    men, women = rng.integers(500, 900, (2, 90))
    parts = {"men": men, "women": women, "all": men + women}
    data = pd.concat([census(counts).assign(sex=sex) for sex, counts in parts.items()])
    assert hb.indices("age", data, by="sex", counts="people").n["all"] == (men + women).sum()
    with pytest.raises(hb.DataError, match="a total beside its parts"):
        hb.indices("age", data, counts="people")


def test_negative_measurements_count_by_their_digits():
    z = np.random.default_rng(0).normal(0, 1, 500).round(2)
    counts = np.bincount([int(f"{value:.2f}"[-1]) for value in z])
    with pytest.warns(UserWarning, match="Left out for a code"):
        table = hb.indices("z", pd.DataFrame({"z": np.r_[z, [-4] * 20]}), recode={-4: None})
    assert table.pvalue.item() == pytest.approx(stats.chisquare(counts).pvalue)


@pytest.mark.parametrize(
    ("column", "options", "message"),
    [
        ("agee", {}, "Did you mean 'age'"),
        ("interviewer", {}, "not numeric|recode="),
        ("blank", {}, "blank in every row"),
        ("ranked", {}, "ranked words"),
        ("age", {"by": "sexx"}, "Did you mean 'sex'"),
        ("age", {"by": pd.Series([1, 2])}, "index of by="),
        ("age", {"by": np.zeros(200)}, "by must name a column"),
        ("age", {"weight": "sex"}, "Did you mean 'weights'"),
        ("age", {"counts": "height"}, "not whole numbers"),
        (np.arange(200), {}, "Give a column's name"),
    ],
)
def test_bad_input(column, options, message):
    data = survey(200).assign(blank=np.nan)
    data["ranked"] = pd.Categorical(data.interviewer, ordered=True)
    with pytest.raises((hb.DataError, hb.SpecificationError), match=message):
        hb.indices(column, data, **options)


def test_plots_show_the_tables_figures():
    data = survey()
    table = pickle.loads(pickle.dumps(hb.indices("age", data, by="interviewer")))
    for show in ("digit_preference", "whipple"):
        ax = table.plot(show=show).axes[0]
        points = [line for line in ax.lines if line.get_marker() == "o"]
        drawn = np.concatenate([line.get_xdata() for line in points])
        assert sorted(drawn) == pytest.approx(sorted(table[show]))
        assert ax.get_yticklabels()[0].get_text() == "d"
    percent = table.plot(show="digits").axes[0].images[0].get_array()
    assert percent[0, int(table.digit["d"])] == pytest.approx(100 * table.digit_share["d"])
    bars = hb.indices("age", data).plot().axes[0].containers[0]
    assert bars[5].get_height() == pytest.approx(100 * (data.age % 10 == 5).mean())
    many = hb.indices("height", data, by=data.index.to_series() % 60)
    assert sum(len(line.get_xdata()) for line in many.plot().axes[0].lines) == 60
    with pytest.raises(hb.SpecificationError, match="show='whipple' is not known"):
        many.plot(show="whipple")


def test_the_command(run, tmp_path):
    data = survey()
    data.assign(sex=data.sex.mask(data.index < 200)).to_csv(tmp_path / "d.csv")
    command = ("indices", tmp_path / "d.csv", "age", "--by", "interviewer")
    table = hb.indices("age", data, by="interviewer")
    assert run(*command, "--plot", tmp_path / "d.png")[:2] == (0, f"{table}\n")
    assert (tmp_path / "d.png").stat().st_size
    printed = json.loads(run(*command, "--json")[1])
    assert [row["whipple"] for row in printed["indices"]] == pytest.approx(table.whipple.tolist())
    crossed = json.loads(run(*command, "--by", "sex", "--json")[1])["indices"]
    assert [row["sex"] for row in crossed[:3]] == [1, 2, None]
    assert run(*command, "--by", "nobody")[0] == 2


@pytest.fixture(scope="module")
def fit():
    return hb.correct("age", survey(), heaping=hb.Preference([5]))


def test_a_fit_gives_the_indices_of_its_reports_and_of_its_corrected_shares(fit):
    table = fit.indices()
    assert table.index.tolist() == ALL
    assert table.reported.tolist() == pytest.approx(hb.indices("age", survey()).iloc[0][ALL])
    shares = fit.corrected().set_index("value").estimate
    whipple = 500 * shares.loc[25:60:5].sum() / shares.loc[23:62].sum()
    assert table.estimate["whipple"] == pytest.approx(whipple)
    assert abs(whipple - 100) < abs(table.reported["whipple"] - 100) / 4


def test_a_fits_indices_by_group(fit):
    table = fit.indices(by="interviewer")
    plain = hb.indices("age", survey(), by="interviewer")
    assert table.reported.unstack()[ALL].to_numpy() == pytest.approx(plain[ALL].to_numpy())
    assert table.reported["d", "whipple"] > 250
    # Whipple's index of 450 people of those ages has a standard error of about 10.
    assert table.estimate["d", "whipple"] == pytest.approx(100, abs=30)


def test_a_fits_indices_among_classes_and_under_an_open_top():
    rng = np.random.default_rng(0)
    true = rng.lognormal(7, 0.6, 3000).astype(int)
    data = pd.DataFrame({"y": np.where(rng.random(3000) < 0.5, true.round(-2), true)})
    table = hb.correct("y", data, heaping=hb.Preference([100])).indices()
    plain = hb.indices("y", data).iloc[0]
    assert table.reported.item() == pytest.approx(plain.digit_preference)
    assert table.estimate.item() < plain.by_chance

    capped = hb.correct("age", survey(), heaping=hb.Preference([5]), censor=73).indices()
    below = hb.indices("age", survey().query("age < 73")).iloc[0]
    assert capped.reported.tolist() == pytest.approx(below[ALL])
    assert "largest value, 73" in words(capped)
