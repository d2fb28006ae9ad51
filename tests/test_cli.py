"""Model files, the command line and the installed package."""

import json
import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

import heapbayes as hb
from heapbayes.families.model import problem_of

ROOT = Path(__file__).parents[1]
NEONATAL = (ROOT / "models" / "neonatal.toml").read_text()


@pytest.mark.parametrize("path", sorted((ROOT / "models").glob("*.toml")), ids=lambda p: p.stem)
def test_every_bundled_model_fits(run, path):
    code, out, _ = run("run", path.stem, "--method", "mle", "--json")
    found = json.loads(out)
    assert (code, list(found), found["mle"]["converged"]) == (0, ["mle"], True)
    model = hb.read_model(path)
    loglike = model.loglike(found["mle"]["params"]) if hasattr(model, "loglike") else None
    assert found["mle"]["loglike"] == pytest.approx(loglike)


def test_a_run_writes_the_page_the_tables_and_the_fits(run, tmp_path):
    code, out, _ = run("run", "neonatal", "--seed", 1, "--out", tmp_path / "new")
    assert code == 0
    assert "-27,242.641" in out
    assert "baseline[12-15]" in out
    names = {path.name for path in (tmp_path / "new").iterdir()}
    assert names >= {"report.html", "mle.nc", "posterior.nc", "comparison.csv", "comparison.tex"}
    assert f"{hb.load(tmp_path / 'new' / 'posterior.nc').params['q[2]']:.4f}" in out


def test_json_spells_out_values_that_are_not_finite(run, tmp_path):
    (tmp_path / "d.csv").write_text("y\n0\n0\n1\n")
    (tmp_path / "m.toml").write_text(
        'model = "HeapedHazard"\ndata = "d.csv"\nformula = "y ~ 1"\ncensor = 3'
    )
    params = json.loads(run("run", tmp_path / "m.toml", "--method", "mle", "--json")[1])["mle"][
        "params"
    ]
    assert (params["baseline[1]"], params["baseline[2]"]) == ("inf", None)


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_model_file_saved_on_windows(tmp_path, encoding):
    (tmp_path / "données").mkdir()
    hb.datasets.neonatal().to_csv(tmp_path / "données" / "births.csv", sep=";")
    text = NEONATAL.replace(
        'dataset = "neonatal"', r"data = { path = 'données\births.csv', decimal = ',' }"
    )
    text += 'frailty = "none"\n[priors]\np = { distribution = "Beta", alpha = 1, beta = 3 }\n'
    (tmp_path / "m.toml").write_text(text, encoding=encoding, newline="\r\n")
    model = hb.read_model(tmp_path / "m.toml")
    assert model.fit().loglike == pytest.approx(-27242.641, abs=1e-3)
    assert model.priors["p"] == hb.Prior("Beta", alpha=1, beta=3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("censor", "censr", "Did you mean 'censor'"),
        ("reach", "raech", "Did you mean 'reach'"),
        ('"Heaps"', '"Heap"', "Did you mean 'Heaps'"),
        ('"HeapedHazard"', '"HeapedHazzard"', "Did you mean 'HeapedHazard'"),
        ('formula = "days ~ 1"', "", "needs formula"),
        ("= 18", '= "18"', "whole number"),
        ("= 18", "18", "not valid TOML"),
        ('dataset = "neonatal"', 'data = "nowhere.csv"', "no file"),
        ('dataset = "neonatal"', r'data = "new\births.csv"', "backslash"),
        ("~ 1", "~ I(__import__('os').getcwd())", "may not use"),
        ("~ 1", "~ {treated.to_csv('x')}", "may not use"),
        ("~ 1", "~ np.load('x')", "may not use"),
        ("~ 1", "~ I([x for x in treated])", "may not use"),
        ("~ 1", "~ I(treated + 9**9**9)", "may not use"),
        ("~ 1", "~ poly(treated, 100000000)", "may not use"),
        ("~ 1", "~ (treated + births + log(births))**99", "far too many interactions"),
        ("~ 1", "~ ((a + b + c)^5)^5", "far too many interactions"),
        ("~ 1", "~ " + " * ".join("abcdefghijklmnopqrstuvwxyz"), "far too many interactions"),
        ("~ 1", "~ .", "List the covariates by name"),
    ],
)
def test_a_bad_model_file_exits_2_with_a_message(run, tmp_path, old, new, message):
    (tmp_path / "m.toml").write_text(NEONATAL.replace(old, new))
    code, out, err = run("run", tmp_path / "m.toml", "--method", "mle", "--json")
    assert (code, out) == (2, "")
    assert message in err


def test_scan_prints_a_model_file_that_runs(run, tmp_path):
    hb.datasets.acgy(5000, seed=0).to_csv(tmp_path / "d.csv")
    code, out, _ = run("scan", tmp_path / "d.csv", "Duration", "--plot", tmp_path / "d.png")
    assert code == 0
    assert (tmp_path / "d.png").stat().st_size
    (tmp_path / "m.toml").write_text(out[out.index('model = "') :])
    assert {5, 10, 15} <= set(problem_of(hb.read_model(tmp_path / "m.toml")).structure.kernel.heaps)


@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.long
def test_the_installed_package_runs_outside_the_checkout(source, tmp_path):
    """Only heapbayes is installed afresh; its dependencies are borrowed from this environment."""

    def uv(*arguments):
        subprocess.run(
            [sys.executable, "-m", "uv", "--quiet", *arguments], check=True, cwd=tmp_path
        )

    if source == "wheel":
        uv("build", "--out-dir", "dist", ROOT)
        requirement = next((tmp_path / "dist").glob("*.whl"))
    elif (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    uv("venv", "--python", sys.executable, "env")
    uv("pip", "install", "--python", "env", "--no-deps", requirement)
    own = next((tmp_path / "env").rglob("site-packages"))
    (own / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert (own / "heapbayes" / "py.typed").exists()
    assert (own / "heapbayes" / "CITATION.cff").exists()
    assert [path.name for path in own.glob("heapbayes-*/licenses/*")] == ["LICENSE"]
    command = [
        tmp_path / "env" / ("Scripts" if os.name == "nt" else "bin") / "heapbayes",
        "run",
        "neonatal",
    ]
    done = subprocess.run(
        [*command, "--seed", "1", "--json"], capture_output=True, cwd=tmp_path, check=True
    )
    found = json.loads(done.stdout)
    assert found["mle"]["loglike"] == pytest.approx(-27242.641, abs=1e-3)
    assert found["posterior"]["params"]["q[2]"] == pytest.approx(0.79, abs=0.02)
    arguments = ["correct", own / "heapbayes" / "data" / "smokers.csv", "cigarettes", "--json"]
    done = subprocess.run([command[0], *arguments], capture_output=True, cwd=tmp_path, check=True)
    assert json.loads(done.stdout)["answer"]["% at 20 or more"]["corrected"] < 55


@pytest.mark.parametrize(
    ("plot", "message"),
    [("s.bmp", "Choose from .*png"), ("nowhere/s.png", "does not exist"), ("old.png", "read-only")],
)
def test_a_plot_that_cannot_be_written_is_refused_at_once(run, tmp_path, plot, message):
    hb.datasets.acgy(500, seed=0).to_csv(tmp_path / "d.csv")
    (tmp_path / "old.png").touch(0o444)
    code, out, err = run("scan", tmp_path / "d.csv", "duration", "--plot", tmp_path / plot)
    assert (code, out) == (2, "")
    assert re.search(message, err)


def test_outputs_open_in_excel_and_are_checked_before_the_fit(run, tmp_path):
    command = ("run", "neonatal", "--method", "mle", "--out")
    assert run(*command, tmp_path)[0] == 0
    assert (tmp_path / "mle_estimates.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    (tmp_path / "mle_estimates.csv").chmod(0o444)
    for folder, message in ((tmp_path, "csv' is read-only"), (tmp_path / "mle.nc", "is a file")):
        code, out, err = run(*command, folder)
        assert (code, out, message in err) == (2, "", True)


def test_accents_apart_from_their_letters_in_a_formula(tmp_path):
    data = hb.datasets.acgy(300, seed=0).rename(columns={"age": "âge"})
    data.to_csv(tmp_path / "d.csv")
    text = 'model = "HeapedHazard"\ndata = "d.csv"\nformula = "duration ~ a\u0302ge"'
    (tmp_path / "m.toml").write_text(text, "utf-8")
    assert "beta[âge]" in hb.read_model(tmp_path / "m.toml").labels
