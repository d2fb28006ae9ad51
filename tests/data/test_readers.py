"""Files as people save them give the clean file's table, or a message that names the cause."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import heapbayes as hb
from heapbayes.validate import limits

CLEAN = pd.DataFrame(
    {
        "days": [0, 5, 12, 7],
        "kg": [2.5, np.nan, 3.125, 1004.75],
        "région": ["Zoë", "None", "a, b; c", None],
    }
)
CSV = CLEAN.to_csv(index=False)
GERMAN = CLEAN.to_csv(index=False, sep=";", decimal=",")

TEXTS = {
    "plain": CSV.encode(),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-be"),
    "utf-32": CSV.encode("utf-32"),
    "windows": CSV.replace("\n", "\r\n").encode("cp1252"),
    "old mac line ends": CSV.replace("\n", "\r").encode(),
    "gzip": gzip.compress(CSV.encode()),
    "decimal comma": GERMAN.encode(),
    "thousands": GERMAN.replace("1004", "1.004").encode(),
    "quoted decimal comma": CLEAN.to_csv(index=False, decimal=",").encode(),
    "declared separator": ("sep=|\n" + CLEAN.to_csv(index=False, sep="|")).encode(),
    "titles": ("Births, 2020\nExported today,,\n\n" + CSV).encode(),
    "blank rows": CSV.replace("\n5", "\n\n,,\n5").encode() + b",,\n\n",
    "footer": (CSV + "\nSource: a survey\n").encode(),
    "padding": CSV.replace("days,kg,", " days , kg ,").replace("2.5", " 2.5 ").encode(),
    "trailing separators": CSV.replace("\n", ",\n").encode(),
    "NA": CLEAN.to_csv(index=False, na_rep="NA").encode(),
    "dot": CLEAN.to_csv(index=False, na_rep=".").encode(),
    "extended missing": CLEAN.to_csv(index=False, na_rep=".a").encode(),
}


@pytest.mark.filterwarnings("ignore:.*(not UTF-8|remark)")
@pytest.mark.parametrize("form", TEXTS)
def test_text_files(form, tmp_path):
    (tmp_path / "data.txt").write_bytes(TEXTS[form])
    pd.testing.assert_frame_equal(hb.read_table(tmp_path / "data.txt"), CLEAN)


def write_zip(frame, path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data.csv", frame.to_csv(index=False))


LABELS = {"variable_value_labels": {"days": {5: "five", 12: "a dozen"}}}
WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: pyreadstat.write_dta(frame, path, **LABELS),
    "old.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, path, **LABELS),
    "xpt": pyreadstat.write_xport,
    "zip": write_zip,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_other_formats_whole_and_cut_short(kind, tmp_path):
    clean, path = (
        CLEAN.rename(columns={"région": "region"}).replace("Zoë", "Zoe"),
        tmp_path / f"data.{kind}",
    )
    WRITERS[kind](clean, path)
    pd.testing.assert_frame_equal(hb.read_table(path), clean, check_dtype=False)
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(hb.DataError, match="cut short"):
        hb.read_table(path)


def test_extended_and_user_missing_codes_are_missing(tmp_path):
    tagged = pd.DataFrame({"days": [1.0, "a", 3.0]})
    pyreadstat.write_dta(tagged, tmp_path / "d.dta", missing_user_values={"days": ["a"]})
    coded = pd.DataFrame({"days": [1.0, 99.0, 3.0]})
    pyreadstat.write_sav(coded, tmp_path / "d.sav", missing_ranges={"days": [99]})
    for name in ("d.dta", "d.sav"):
        np.testing.assert_array_equal(hb.read_table(tmp_path / name).days, [1, np.nan, 3])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("A title\n\nkg\n1,5\n2,25\n", {"kg": [1.5, 2.25]}),
        ("kg\n1\n\n2\n\n", {"kg": [1, np.nan, 2]}),
        ("a   b\n1   2\n 3  4\n", {"a": [1, 3], "b": [2, 4]}),
        ('a,n\n1,"1,234"\n2,5\n', {"a": [1, 2], "n": [1234, 5]}),
        ("a;n\n0,5;1.000\n2;5\n", {"a": [0.5, 2], "n": [1000, 5]}),
        ('"a"\t"b"\n"1"\t7\t8\n"2"\t9\t8\n', {"column_1": [1, 2], "a": [7, 9], "b": [8, 8]}),
    ],
)
def test_sparse_layouts(text, expected, tmp_path):
    (tmp_path / "d.csv").write_text(text)
    pd.testing.assert_frame_equal(hb.read_table(tmp_path / "d.csv"), pd.DataFrame(expected))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"1,2\n3,4\n", "no row of column names"),
        (b"a;n\n1;1.000\n2;5\n", "'n' holds '1.000'.*decimal="),
        (b"a,b\n1,2\n3,4,5\n6,7\n", "Line 3.*more cells"),
        (b'a,b\n1,2\n3,"4\n6,7\n', "stray separator or quote"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
    ],
)
def test_what_cannot_be_read_says_why(content, message, tmp_path):
    (tmp_path / "d.csv").write_bytes(content)
    with pytest.raises(hb.DataError, match=message):
        hb.read_table(tmp_path / "d.csv")


def test_options_settle_what_is_ambiguous(tmp_path):
    (tmp_path / "d.csv").write_text("a;n\n1;1.000\n2;5\n")
    assert list(hb.read_table(tmp_path / "d.csv", decimal=",").n) == [1000, 5]
    assert list(hb.read_table(tmp_path / "d.csv", decimal=".").n) == [1, 5]
    with pd.ExcelWriter(tmp_path / "d.xlsx") as book:
        pd.DataFrame({"notes": ["read me"]}).to_excel(book, sheet_name="About")
        CLEAN.to_excel(book, sheet_name="Data", index=False)
    with pytest.raises(hb.DataError, match="'About', 'Data'.*sheet="):
        hb.read_table(tmp_path / "d.xlsx")
    pd.testing.assert_frame_equal(hb.read_table(tmp_path / "d.xlsx", sheet="Data"), CLEAN)
    assert hb.HeapedHazard("days ~ 1", tmp_path / "d.xlsx").nobs == 4


def test_a_file_past_the_limit_is_refused_even_when_compressed(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    (tmp_path / "d.csv.gz").write_bytes(gzip.compress(b"a\n" + b"1\n" * 100_000))
    with pytest.raises(hb.DataError, match="more than the limit"):
        hb.read_table(tmp_path / "d.csv.gz")


def test_a_model_matches_headers_loosely_and_reads_yes_and_no(tmp_path):
    data = hb.datasets.acgy(300, seed=0).assign(has_ended=lambda d: d.index % 9 > 0)
    options = {"event": "has_ended", "treatment": "treated"}
    messy = data.assign(
        treated=data.treated.map({0: "No", 1: " yes"}),
        has_ended=data.has_ended.map({True: "TRUE", False: "FALSE"}),
    )
    messy.rename(columns=lambda name: name.upper().replace("_", " ")).to_csv(
        tmp_path / "d.csv", sep=";"
    )
    fits = [
        hb.HeapedHazard("duration ~ age", one, **options).fit()
        for one in (data, tmp_path / "d.csv")
    ]
    assert fits[0].loglike == fits[1].loglike
