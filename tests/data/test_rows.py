"""No row is added, lost, merged or shifted in silence."""

import warnings

import numpy as np
import pandas as pd
import pytest

import heapbayes as hb
from heapbayes.io.readers import as_frame

RNG = np.random.default_rng(3)
PEOPLE = pd.DataFrame(
    {
        "id": np.arange(60),
        "town": RNG.choice(["Leeds", "York", "Hull"], 60),
        "days": RNG.geometric(0.2, 60),
        "kg": RNG.normal(60, 9, 60).round(1),
        "note": "ok",
    }
)
USED = ["days", "kg"]
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def write(tmp_path):
    def call(content, form="csv"):
        path = tmp_path / f"d.{form}"
        if isinstance(content, str):
            path.write_text(content, "utf-8")
        elif form == "xlsx":
            content.to_excel(path, index=False)
        else:
            style = {"sep": ";", "decimal": ","} if form == "german" else {}
            content.to_csv(path, index=False, **style)
        return path

    return call


def with_rows(*rows, first=False):
    extra = pd.DataFrame(rows, columns=PEOPLE.columns, dtype=object)
    parts = [extra, PEOPLE.astype(object)]
    return pd.concat(parts if first else parts[::-1], ignore_index=True)


def assert_people(path, match):
    for read, expected in ((hb.read_table, PEOPLE), (lambda p: as_frame(p, USED), PEOPLE[USED])):
        with pytest.warns(UserWarning, match=match):
            pd.testing.assert_frame_equal(read(path), expected)


SUMS = [int(PEOPLE.days.sum()), round(PEOPLE.kg.sum(), 1)]
MEANS = [round(PEOPLE.days.mean(), 2), round(PEOPLE.kg.mean(), 2)]
TOTALS = {
    "total": with_rows(["Total", None, *SUMS, None]),
    "in a text column": with_rows([None, "Summe", *SUMS, None]),
    "in the last column": with_rows([None, None, *SUMS, "Jumla kuu"]),
    "no label": with_rows([None, None, *SUMS, None]),
    "mean in any language": with_rows([None, "Keskiarvo", *MEANS, None]),
    "of other rows than these": with_rows(["TOTAL:", None, 9999, 9999, None]),
    "several": with_rows(
        [None] * 5,
        ["Sum", None, *SUMS, None],
        ["Mean", None, *MEANS, None],
        ["N", None, 60, 60, None],
    ),
    "on top": with_rows([None, "All towns", *SUMS, None], first=True),
}


@pytest.mark.parametrize("form", ["csv", "german", "xlsx"])
@pytest.mark.parametrize("case", TOTALS)
def test_totals_are_left_out(case, form, write):
    assert_people(write(TOTALS[case], form), "Left out .* a total")


def test_subtotals_are_left_out(write):
    def summed(part, label):
        return pd.DataFrame([{"town": label, "days": part.days.sum(), "kg": part.kg.sum()}])

    parts = [one for i in (0, 20, 40) for one in (PEOPLE[i:][:20], summed(PEOPLE[i:][:20], "Part"))]
    assert_people(write(pd.concat([*parts, summed(PEOPLE, "All")])), "lines 22, 43, 64, ...")


def test_records_are_seldom_suspected_and_never_left_out(write):
    rng, suspected = np.random.default_rng(0), 0
    for size in [3, 4, 6, 10, 30] * 40:
        frame = pd.DataFrame(
            {"days": rng.geometric(0.4, size) - 1, "sex": rng.integers(0, 2, size)}
        )
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            assert len(hb.read_table(write(frame))) == size
        suspected += len(seen)
    assert suspected <= 2


def test_a_count_that_equals_the_others_and_a_level_named_total_are_kept(write):
    counts = pd.DataFrame({"days": range(7), "n": [30, 20, 20, 10, 10, 10, 100]})
    with pytest.warns(UserWarning, match="Kept line 8"):
        assert len(hb.read_table(write(counts))) == 7
    assert len(hb.read_table(write(PEOPLE.assign(note=["partial", "total"] * 30)))) == 60


@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize("columns", [["days"], USED])
def test_rows_of_na_are_missing_rows(columns, form, write):
    table = PEOPLE[columns].astype(object)
    table.loc[[0, 7, 59]] = "NA"
    path = write(table, form)
    assert list(np.flatnonzero(hb.read_table(path).days.isna())) == [0, 7, 59]
    with pytest.raises(hb.DataError, match="3 values that are missing"):
        hb.HeapedHazard("days ~ 1", path)


def test_a_record_is_kept_when_only_the_wanted_cells_are_empty(write):
    assert len(as_frame(write("a,b,c,d,e\n1,2,3,4,5\n,,,,9\n1,2,3,4,5\n"), ["d"])) == 3


@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_files_joined_end_to_end(mark, write):
    first, second = PEOPLE[:30].to_csv(index=False), PEOPLE[30:]
    assert_people(write(first + mark + second.to_csv(index=False)), "repeated header.*line 32")
    with pytest.raises(hb.DataError, match="another order"):
        as_frame(write(first + second.iloc[:, [0, 1, 3, 2, 4]].to_csv(index=False)), USED)


@pytest.mark.parametrize("form", ["csv", "german", "xlsx"])
@pytest.mark.parametrize("start", [2**53, 10**17, 10**19, 10**24])
@pytest.mark.parametrize("gap", [False, True])
def test_long_ids_stay_apart(start, gap, form, write):
    ids = [None if gap and i == 3 else str(start + i) for i in range(60)]
    path = write(PEOPLE.assign(id=ids), form)
    assert [None if pd.isna(one) else str(one) for one in hb.read_table(path).id] == ids


def test_ids_that_the_file_has_rounded_are_announced(write, tmp_path):
    long = PEOPLE.assign(id=10**17 + PEOPLE.id)
    long.astype({"id": float}).to_stata(tmp_path / "d.dta", write_index=False)
    for path in (write(long, "xlsx"), write(long.assign(id="1.23457E+17")), tmp_path / "d.dta"):
        with pytest.warns(UserWarning, match="'id'.*last digits"):
            hb.read_table(path)


@pytest.mark.parametrize("form", ["csv", "xlsx"])
@pytest.mark.parametrize("ids", [["007", "7"], ["01", "1"], ["1.1", "1.10"]])
def test_spellings_that_tell_ids_apart(ids, form, write):
    with pytest.warns(UserWarning, match="kept as text"):
        assert list(hb.read_table(write(PEOPLE.assign(id=ids * 30), form)).id) == ids * 30


def test_padded_amounts_stay_numbers(write):
    assert list(hb.read_table(write("id,age\n001,05\n002,12\n")).age) == [5, 12]
    with pytest.warns(UserWarning, match="read as one number"):
        assert list(hb.read_table(write("id,age\n1,05\n2,5\n")).age) == [5, 5]


@pytest.mark.parametrize("separator", [",", "\t", ";"])
@pytest.mark.parametrize("column", ["town", "note"])
@pytest.mark.parametrize(("closing", "row"), [('said "no', 40), ('5 feet 2"', 40), ('2"', 11)])
def test_stray_quotes_swallow_nothing(closing, row, column, separator, write):
    table = PEOPLE.copy()
    table.loc[10, column], table.loc[row, column] = '"about a week', closing
    text = "".join(separator.join(map(str, r)) + "\n" for r in [table.columns, *table.to_numpy()])
    with pytest.warns(UserWarning, match=f"quotes in lines 12 and {row + 2}"):
        pd.testing.assert_frame_equal(as_frame(write(text), USED), PEOPLE[USED])


def test_a_cell_may_hold_lines_and_separators(write):
    table = PEOPLE.copy()
    table.loc[10, "note"] = "a, b, c\nd, e, f, g, h\n\n" + "long " * 50_000 + "text"
    pd.testing.assert_frame_equal(hb.read_table(write(table)), table)


def test_a_lost_or_stray_separator_is_announced(write):
    for row in ("4,5", "4,x,y,"):
        with pytest.warns(UserWarning, match="without the header's 3 cells .line 3"):
            hb.read_table(write(f"a,b,c\n1,2,3\n{row}\n7,8,9\n"))


@pytest.mark.parametrize("column", PEOPLE.columns)
@pytest.mark.parametrize("style", ["left", "right", "single"])
def test_blanks_in_aligned_text_keep_their_place(style, column, write):
    table = PEOPLE.replace("York", "New York").astype(object)
    table.loc[[4, 30], column] = ""
    text = table.to_csv(sep=" ", index=False)
    if style != "single":
        pad = str.ljust if style == "left" else str.rjust
        rows = [table.columns, *table.to_numpy()]
        text = "\n".join("".join(pad(str(cell), 11) for cell in row) for row in rows)
    pd.testing.assert_frame_equal(hb.read_table(write(text, "txt")), hb.read_table(write(table)))


def test_a_blank_that_cannot_be_placed_is_refused(write):
    with pytest.raises(hb.DataError, match="Line 3 .* which are blank"):
        hb.read_table(write("id days age\n1 20 31\n2 44\n3 5 28\n"))


def test_columns_that_are_not_read_still_settle_the_decimal_mark(write):
    path = write("a;b;c;n;kg\n1;1;1;1.000;2\n2;2;2;5;0,5\n")
    assert list(as_frame(path, ["n"]).n) == [1000, 5]


def test_records_with_imputed_means_are_kept(write):
    table = PEOPLE[USED].astype(float)
    table.loc[[0, 20, 59]] = np.nan
    assert len(hb.read_table(write(table.fillna(table.mean())))) == 60


def test_one_stray_byte_does_not_change_the_encoding(tmp_path):
    (tmp_path / "d.csv").write_bytes(("âge,town\n" + "1,Zürich\n" * 30).encode() + b"2,caf\xe9\n")
    with pytest.warns(UserWarning, match="but for a few bytes"):
        frame = hb.read_table(tmp_path / "d.csv")
    assert (list(frame), set(frame.town)) == (["âge", "town"], {"Zürich", r"caf\xe9"})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("row", [0, 7, 13])
def test_an_infinite_value_is_read_without_a_warning(tmp_path, row):
    values = [3.0, 20.0, 7.0, 11.0, 5.0, 2.0, 30.0, 9.0, 4.0, 15.0, 6.0, 1.0, 8.0, 12.0]
    values[row] = float("inf")
    table = pd.DataFrame({"y": values, "x": range(100, 114)})
    table.to_csv(tmp_path / "data.csv", index=False)
    pd.testing.assert_frame_equal(hb.read_table(tmp_path / "data.csv"), table)
