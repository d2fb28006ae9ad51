"""Figures, the page and the exported tables. Users' text stays text in all of them."""

import csv
import io
import os
import shutil
import subprocess
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest

import heapbayes as hb
from heapbayes.results.export import export
from tests.designs import ACGY

NAMES = ["<script>alert(1)</script>", "=1+1", "$x$", "a_b%", "[bold]"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def awkward():
    data = hb.datasets.acgy(800, seed=0).rename(columns={"duration": "$y^$", "age": "=1+1"})
    data["g"] = np.random.default_rng(1).choice(["!first", *NAMES], len(data))
    return hb.HeapedHazard("`$y^$` ~ `=1+1` + g", data, frailty=None, **ACGY).fit()


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.text, self.tags, self.links = "", [], []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_text_is_literal_in_the_terminal_html_csv_and_latex(awkward):
    table = hb.compare(**{"=A1": awkward})
    page = Page(table._repr_html_())
    rows = list(csv.reader(io.StringIO(table.as_csv())))
    for name in NAMES:
        label = f"beta[g[T.{name}]]"
        assert label in str(awkward)
        assert label in page.text
        assert label in [row[0] for row in rows]
    assert "script" not in page.tags
    assert rows[0][1] == "'=A1"
    assert float(rows[1][1]) == awkward.params.iloc[0] < 0
    for escaped in (r"\textless{}script\textgreater{}", r"\$x\$", r"a\_b\%", "{[}bold{]}"):
        assert escaped in table.as_latex()


def test_text_is_literal_in_figures(awkward):
    drawn = ""
    for figure in (hb.compare(_hidden=awkward).plot(), awkward.plot()):
        image = io.StringIO()
        with plt.rc_context({"svg.fonttype": "none"}):
            figure.savefig(image, format="svg")
        drawn += Page(image.getvalue()).text
    for text in (*NAMES, "$y^$", "_hidden"):
        assert text in drawn


@pytest.mark.parametrize("kind", ["frequencies", "baseline", "shifts", "incidence"])
def test_figures_go_on_the_given_axes(policy_fit, kind):
    figure, (used, other) = plt.subplots(2)
    assert policy_fit.plot(kind, ax=used) is figure
    assert used.lines
    assert not other.lines
    assert plt.get_fignums() == [figure.number]


def test_the_frequency_figure_shows_the_data_and_the_fit(neonatal_fit):
    ax = neonatal_fit.plot().axes[0]
    counts = hb.datasets.neonatal().groupby("days").births.sum()
    np.testing.assert_allclose([bar.get_height() for bar in ax.patches], counts[:18] / 156_679)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), neonatal_fit.predict().estimate[:18])
    with pytest.raises(hb.SpecificationError, match="'frequencies', 'baseline'"):
        neonatal_fit.plot("shifts")


def test_the_page_stands_alone_in_a_browser(awkward, tmp_path):
    export({"mle": awkward}, tmp_path)
    assert {"mle.nc", "mle_estimates.csv", "mle_estimates.tex"} < {
        p.name for p in tmp_path.iterdir()
    }
    source = Page((tmp_path / "report.html").read_text())
    assert all(link.startswith(("data:", "#")) for link in source.links)
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if browser is None:
        pytest.skip("no Chromium on the PATH")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += [
        f"--user-data-dir={tmp_path / 'profile'}",
        "--dump-dom",
        f"--screenshot={tmp_path / 'page.png'}",
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [browser, *flags, "--window-size=1100,2600", (tmp_path / "report.html").as_uri()]
    page = Page(
        subprocess.run(command, capture_output=True, text=True, check=True, timeout=180).stdout
    )
    assert page.tags.count("img") == 3
    assert "script" not in page.tags
    assert all(f"beta[g[T.{name}]]" in page.text for name in NAMES)
    bars = (
        np.abs(plt.imread(tmp_path / "page.png")[..., :3] * 255 - [201, 204, 209]).max(axis=-1) < 2
    )
    assert bars.sum() > 20_000
