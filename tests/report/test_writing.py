"""LaTeX that compiles, and files that may not be written."""

import errno
import gc
import os
import shutil
import subprocess
import sys

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from matplotlib.figure import Figure

import heapbayes as hb
from heapbayes import cli
from heapbayes.report.files import write_figure
from heapbayes.report.latex import escape
from heapbayes.report.tables import Table
from heapbayes.results.export import export
from tests.support.disk import full_disk


@pytest.mark.parametrize(
    ("text", "expected"),
    [("≥ 5", r"\geq"), ("β", r"\beta"), ("e\u0301", r"\'e"), ("Омск", "Omsk"), ("中", "U+4E2D")],
)
def test_letters_become_commands_or_a_visible_stand_in(text, expected):
    assert expected in escape(text)
    assert escape(text).isascii()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_pdflatex_compiles_every_letter(tmp_path):
    codes = [*range(0x3400), *range(0xFB00, 0x10000), *range(0x1D400, 0x1D800), 0x4E2D, 0x1F600]
    labels = ["".join(map(chr, codes[i : i + 20])) for i in range(0, len(codes), 20)]
    tables = [Table(pd.DataFrame({"≥": labels[i : i + 40]})) for i in range(0, len(labels), 40)]
    body = "\n".join(table.as_latex() for table in tables)
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}",
        "ascii",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", "t.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert done.returncode == 0, done.stdout[-600:]


def test_a_read_only_file_is_refused_by_its_name(neonatal_fit, tmp_path):
    (path := tmp_path / "kept.nc").write_text("old")
    path.chmod(0o444)
    for write in (neonatal_fit.save, neonatal_fit.report):
        with pytest.raises(hb.SpecificationError, match="kept.nc' is read-only"):
            write(path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_an_unwritable_folder_is_refused(neonatal_fit, tmp_path):
    tmp_path.chmod(0o555)
    if os.access(tmp_path, os.W_OK):
        pytest.skip("this user may write anywhere")
    with pytest.raises(PermissionError, match="fit.nc' cannot be written in its folder"):
        neonatal_fit.save(tmp_path / "fit.nc")


def draw(fit, path):
    figure = Figure()
    figure.add_subplot().plot(fit.params.to_numpy())
    write_figure(path, figure)


WRITERS = {
    "fit.nc": lambda fit, path: fit.save(path),
    "bare.nc": lambda fit, path: fit.save(path, data=False),
    "mle.nc": lambda fit, path: export({"mle": fit}, path.parent),
    "report.html": lambda fit, path: fit.report(path),
    "figure.png": draw,
    "figure.pdf": draw,
    "figure.tiff": draw,
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_full_disk_only_raises_and_leaves_the_old_file_whole(neonatal_fit, tmp_path, name):
    path = tmp_path / name
    path.write_text("old")
    with full_disk(2000), pytest.raises(OSError, match=name) as raised:
        WRITERS[name](neonatal_fit, path)
    assert raised.value.errno == errno.EFBIG
    # A library's half-closed file would crash the interpreter when it is collected.
    del raised
    gc.collect()
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_quota_that_shows_only_on_flushing_leaves_the_old_file_whole(
    neonatal_fit, tmp_path, monkeypatch
):
    def refuse(descriptor):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    path = tmp_path / "fit.nc"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", refuse)
    with pytest.raises(OSError, match="quota exceeded.*fit.nc"):
        neonatal_fit.save(path)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_the_command_line_says_that_the_disk_is_full(tmp_path, monkeypatch, capsys):
    data = tmp_path / "smokers.csv"
    hb.datasets.smokers().to_csv(data)
    arguments = ["scan", str(data), "cigarettes", "--plot", str(tmp_path / "heaps.png")]
    monkeypatch.setattr(sys, "argv", ["heapbayes", *arguments])
    with full_disk(2000), pytest.raises(SystemExit, match="2"):
        cli.main()
    plt.close("all")
    message = capsys.readouterr().err
    assert "heaps.png" in message
    assert "Make room on the disk" in message


def test_an_archive_that_finds_no_room_to_unpack_is_not_called_damaged(tmp_path):
    path = tmp_path / "smokers.csv.gz"
    hb.datasets.smokers().to_csv(path)
    with full_disk(2000), pytest.raises(hb.DataError, match="no room to unpack"):
        hb.read_table(path)
