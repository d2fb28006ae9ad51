"""LaTeX that compiles, and files that may not be written."""

import errno
import os
import shutil
import subprocess

import pandas as pd
import pytest

import heapbayes as hb
from heapbayes.report.files import replacing
from heapbayes.report.latex import escape
from heapbayes.report.tables import Table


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


def test_a_full_disk_is_reported_under_the_name_given(tmp_path):
    with pytest.raises(OSError, match="fit.nc"), replacing(tmp_path / "fit.nc") as temporary:
        raise OSError(errno.ENOSPC, "No space", str(temporary))
