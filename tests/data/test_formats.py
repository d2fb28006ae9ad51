"""Containers, typed formats and other libraries' tables."""

import bz2
import gzip
import io
import pickle
import tarfile
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata

import heapbayes as hb
from heapbayes.io.readers import as_frame
from heapbayes.validate.columns import select

RNG = np.random.default_rng(1)
TABLE = pd.DataFrame(
    {
        "days": RNG.geometric(0.2, 50),
        "age": RNG.integers(15, 50, 50),
        "region": RNG.choice(["North", "South"], 50),
        "weight": RNG.uniform(1, 2, 50).round(2),
    }
)


def write_stream(frame, path):
    table = pa.table(frame)
    with pa.ipc.new_stream(str(path), table.schema) as stream:
        stream.write(table)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "old.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "por": lambda frame, path: pyreadstat.write_por(frame.rename(columns=str.upper), path),
    "xpt": pyreadstat.write_xport,
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "arrow": lambda frame, path: pl.from_pandas(frame).write_ipc(path),
    "arrows": write_stream,
    "rds": lambda frame, path: rdata.write_rds(path, frame.astype({"region": object})),
    "rda": lambda frame, path: rdata.write_rda(path, {"d": frame.astype({"region": object})}),
}


@pytest.fixture(params=WRITERS)
def saved(request, tmp_path):
    WRITERS[request.param](TABLE, path := tmp_path / f"d.{request.param}")
    return path


def assert_table(frame, expected=TABLE):
    pd.testing.assert_frame_equal(frame.rename(columns=str.lower), expected, check_dtype=False)


def test_all_columns_or_only_the_wanted(saved):
    assert_table(hb.read_table(saved))
    assert list(as_frame(saved, ["Weight", "days"])) == ["days", "Weight"]
    assert_table(hb.read_table(saved, columns=["weight", "days"]), TABLE[["weight", "days"]])
    assert len(as_frame(saved, [])) == len(TABLE)


def test_an_absent_column_is_answered_from_all_of_them(saved):
    with pytest.raises(hb.DataError, match="(?i)Did you mean 'weight'"):
        hb.HeapedHazard("days ~ wieght", saved)
    with pytest.raises(hb.DataError, match="(?i)Choose from 'days', 'age', 'region', 'weight'"):
        hb.HeapedHazard("days ~ zzz", saved)


def test_any_format_in_any_container(saved, tmp_path):
    raw = saved.read_bytes()
    with zipfile.ZipFile(tmp_path / "zip", "w") as archive:
        archive.writestr(f"KEBR72DT/KEBR72FL{saved.suffix.upper()}", raw)
        for name in ("K.DO", "K.dct", "K.MAP", "K.FRQ", "K.FRW", "K.DOC", "a/b.pdf", "README.txt"):
            archive.writestr(name, "a,b\n1,2\n")
    with tarfile.open(tmp_path / "tar", "w:gz") as archive:
        archive.add(saved, saved.name)
    (tmp_path / "gzip").write_bytes(gzip.compress(raw))
    (tmp_path / "bzip2").write_bytes(bz2.compress(raw, 1))
    for name in ("zip", "tar", "gzip", "bzip2"):
        assert_table(hb.read_table(tmp_path / name))


def zipped(*names):
    with zipfile.ZipFile(raw := io.BytesIO(), "w") as archive:
        for name in names:
            archive.writestr(name, "a,b\n1,2\n")
    return raw.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (zipped("men.csv", "women.csv", "readme.txt"), "2 data files .men.csv, women.csv"),
        (zipped("a.pdf", "readme.txt"), "no data file"),
        (zipped("K.DAT", "K.DCT"), "fixed-width"),
        (zipped("[Content_Types].xml", "word/document.xml"), "Word document"),
        (zipped("mimetype", "META-INF/manifest.xml"), "OpenDocument"),
        (b"%PDF-1.7\n", "PDF"),
        (b"SQLite format 3\0", "SQLite"),
        (b"7z\xbc\xaf\x27\x1c\0\4", "7Z"),
        (b"\x89HDF\r\n\x1a\n\0", "HDF5"),
        (pickle.dumps([1]), "pickle"),
        (b'[{"a": 1, "b": 2},\n{"a": 3, "b": 4}]', "JSON"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_read_is_named(content, message, tmp_path):
    (tmp_path / "d.csv").write_bytes(content)
    with pytest.raises(hb.DataError, match=message):
        hb.read_table(tmp_path / "d.csv")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le"])
@pytest.mark.parametrize("name", ["BMI", "PAR1", "BZh9", "MZ", "ID3", "ORC"])
def test_a_header_is_not_taken_for_a_signature(name, encoding, tmp_path):
    (tmp_path / "d.csv").write_text(f"{name},b\n1,2\n", encoding)
    assert list(hb.read_table(tmp_path / "d.csv")) == [name, "b"]


DAY = (pd.Timestamp("1984-10-01") - pd.Timestamp("1960-01-01")).days
SPSS = (np.datetime64("1984-10-01") - np.datetime64("1582-10-14")).astype(int) * 86400


@pytest.mark.parametrize(
    ("kind", "shown_as", "value", "date"),
    [
        *(("dta", form, DAY, "1984-10-01") for form in ("%td", "%tdDD/NN/CCYY", "%-td", "%d")),
        ("dta", "%tcDDmonCCYY_HH:MM", DAY * 864e5 + 36e5, "1984-10-01 01:00"),
        ("dta", "%tm", 297, "1984-10-01"),
        ("dta", "%tmCCYY-NN", -1, "1959-12-01"),
        ("dta", "%tq", 99, "1984-10-01"),
        ("dta", "%th", 49, "1984-07-01"),
        ("dta", "%tw", 24 * 52 + 1, "1984-01-08"),
        *(("sav", form, SPSS, "1984-10-01") for form in ("DATE11", "MOYR8", "QYR8", "EDATE10")),
        *(("xport", form, DAY, "1984-10-01") for form in ("DATE9.", "MONYY7.", "YYMMN6.")),
        ("xport", "DATETIME20.", DAY * 86400, "1984-10-01"),
    ],
)
def test_dates_arrive_as_dates(kind, shown_as, value, date, tmp_path):
    frame = pd.DataFrame({"t": [float(value), np.nan], "n": [1.0, 2.0]})
    getattr(pyreadstat, f"write_{kind}")(frame, tmp_path / "d", variable_format={"t": shown_as})
    read = hb.read_table(tmp_path / "d").t
    assert (read[0], read.isna()[1], read.dtype.kind) == (pd.Timestamp(date), True, "M")


@pytest.mark.parametrize("kind", ["dta", "sav"])
def test_labels_follow_the_columns_and_missing_text_is_missing(kind, tmp_path):
    frame = pd.DataFrame({"SEX": [1, 2, 1, 2], "b5": [0, 1, 1, 1], "town": ["", ".", ".a", "York"]})
    labels = {"SEX": {1: "male", 2: "female"}, "b5": {0: "no"}}
    getattr(pyreadstat, f"write_{kind}")(frame, tmp_path / "d", variable_value_labels=labels)
    whole = hb.read_table(tmp_path / "d")
    assert whole.attrs["value_labels"] == labels
    assert list(whole.town.isna()) == [True, True, True, False]
    found = as_frame(tmp_path / "d", ["sex"]).attrs["value_labels"]
    assert repr(found) == "{'sex': {1: 'male', 2: 'female'}}"


def test_an_r_workspace_gives_the_data_frame_with_the_columns(tmp_path):
    other = pd.DataFrame({"f": pd.Categorical(["b", None, "a"], ["b", "a"])})
    rdata.write_rda(path := tmp_path / "d.RData", {"d": TABLE[["days"]], "e": other, "k": 1.0})
    assert hb.HeapedHazard("days ~ 1", path).nobs == 50
    pd.testing.assert_frame_equal(hb.read_table(path, sheet="e"), other)
    with pytest.raises(hb.DataError, match="'d', 'e'.*sheet="):
        hb.read_table(path)


POLARS = pl.DataFrame(
    {
        "grade": pl.Series(["low", "high", None], dtype=pl.Enum(["low", "mid", "high"])),
        "town": pl.Series(["York", "Hull", None], dtype=pl.Categorical),
        "id": [2**60 + 1, 2**60 + 2, None],
        "small": pl.Series([1, 2, None], dtype=pl.UInt8),
        "yes": [True, False, None],
        "price": pl.Series([1.5, 2.25, None]).cast(pl.Decimal(5, 2)),
        "unread": [[1], [2], [3]],
    }
)


@pytest.mark.parametrize("convert", [pl.DataFrame.clone, pl.DataFrame.lazy, pl.DataFrame.to_arrow])
def test_other_libraries_keep_their_types(convert):
    frame = as_frame(convert(POLARS), POLARS.columns[:-1])
    assert list(frame) == POLARS.columns[:-1]
    assert frame.iloc[2].isna().all()
    assert frame.grade.dtype == pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    assert (frame.town.dtype, frame.town.cat.ordered) == ("category", False)
    assert list(frame.id[:2]) == [2**60 + 1, 2**60 + 2]
    assert [frame[name].dtype.kind for name in ("small", "yes", "price")] == ["i", "b", "f"]
    table = convert(pl.from_pandas(TABLE))
    fits = [hb.HeapedHazard("days ~ age + region", d, censor=5).fit() for d in (TABLE, table)]
    pd.testing.assert_series_equal(fits[0].params, fits[1].params)
    with pytest.raises(hb.DataError, match="Did you mean 'weight'"):
        hb.HeapedHazard("days ~ wieght", table)


@pytest.mark.parametrize("write", [pl.DataFrame.write_parquet, pl.DataFrame.write_ipc])
def test_long_ids_with_nulls_in_arrow_files(write, tmp_path):
    write(POLARS, tmp_path / "d")
    frame = hb.read_table(tmp_path / "d")
    assert (list(frame.id[:2]), frame.town[0]) == ([2**60 + 1, 2**60 + 2], "York")


def test_scan_takes_a_column_of_another_library():
    days = hb.datasets.acgy(2000, seed=0).duration
    assert (
        hb.scan(pl.from_pandas(days)).heaps == hb.scan(pa.array(days)).heaps == hb.scan(days).heaps
    )


def test_reading_options_leave_the_choice_to_the_model(tmp_path):
    with pd.ExcelWriter(tmp_path / "d.xlsx") as book:
        pd.DataFrame({"about": ["x"]}).to_excel(book, sheet_name="About")
        TABLE.rename(columns=str.upper).to_excel(book, sheet_name="Data", startrow=3)
    text = (
        'model = "HeapedHazard"\nformula = "days ~ age"\ndata = { path = "d.xlsx", decimal = "," }'
    )
    (tmp_path / "m.toml").write_text(text)
    assert hb.read_model(tmp_path / "m.toml").nobs == 50
    assert hb.read_model(tmp_path / "m.toml", data=pl.from_pandas(TABLE[:40]).lazy()).nobs == 40
    (tmp_path / "m.toml").write_text(text.replace("decimal", "decimel"))
    with pytest.raises(hb.SpecificationError, match="Did you mean 'decimal'"):
        hb.read_model(tmp_path / "m.toml")


@pytest.mark.parametrize(
    ("kind", "shown_as", "unit"),
    [
        *(("sav", form, 1) for form in ("TIME8", "TIME11.2", "DTIME12")),
        *(("xport", form, 1) for form in ("TIME8.", "HHMM5.")),
        ("dta", "%tcHH:MM", 1000),
    ],
)
def test_durations_do_not_wrap_at_a_day(kind, shown_as, unit, tmp_path):
    seconds = pd.Series([5400, 91800.25, -60, np.nan])
    frame = pd.DataFrame({"t": seconds * unit, "n": 1.0})
    getattr(pyreadstat, f"write_{kind}")(frame, tmp_path / "d", variable_format={"t": shown_as})
    np.testing.assert_array_equal(hb.read_table(tmp_path / "d").t.dt.total_seconds(), seconds)


def test_decimals_equal_the_typed_numbers(tmp_path):
    typed = [f"{cents / 100:.2f}" for cents in range(-50, 1000)]
    table = pa.table({"kg": pa.array(typed).cast(pa.decimal128(12, 2))})
    pl.from_arrow(table).write_parquet(tmp_path / "d")
    for data in (tmp_path / "d", table, table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert select(as_frame(data, ["kg"]), ["kg"]).kg.tolist() == list(map(float, typed))
