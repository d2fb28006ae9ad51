"""`heapbayes correct` answers the user's own question."""

import json

import pandas as pd
import pytest

import heapbayes as hb


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "smokers.csv"
    data = hb.datasets.smokers()
    data.assign(old=data.age >= 45, everyone="all").to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def fit(file):
    return hb.correct("cigarettes", file)


def test_json_has_the_answers_and_their_contrasts(run, file, fit):
    question = ["--by", "female", "--by", "old", "--at-least", 20, "--below", 30]
    question += ["--quantile", 0.25, "--quantile", 0.75]
    printed = json.loads(run("correct", file, "cigarettes", *question, "--json")[1])
    assert list(printed)[:6] == ["answer", "words", "model_file", "corrected", "candidates", "mle"]
    by = ["female", "old"]
    tables = {"share": fit.share(20, 30, by), "quantile": fit.quantile([0.25, 0.75], by)}
    tables |= {f"{topic}_contrast": table.contrast() for topic, table in tables.items()}
    assert set(list(printed)[6:]) == set(tables)
    for topic, table in tables.items():
        rows = pd.DataFrame(printed[topic]["rows"])
        pd.testing.assert_frame_equal(rows, pd.DataFrame(table).reset_index(), check_dtype=False)
        assert printed[topic]["title"] == table.title


def test_the_terminal_and_the_report_open_with_the_answer(run, file, fit, tmp_path):
    question = ("--by", "female", "--at-least", 20)
    code, out, _ = run("correct", file, "cigarettes", *question, "--out", tmp_path)
    share = fit.share(at_least=20, by="female")
    contrast = share.contrast()
    assert code == 0 and out.startswith(repr(share))
    page = (tmp_path / "report.html").read_text("utf-8")
    for text in (" ".join(out.split()), page):
        assert text.index(share.title) < text.index(contrast.title) < text.index(fit.answer().title)
    assert "After correction the share with cigarettes at 20 or more" in page
    written = pd.read_csv(tmp_path / "mle_share_contrast.csv")
    assert written.estimate.item() == pytest.approx(contrast.estimate.item())
    assert fit.summary().title not in out and "--details" in out


def test_groups_alone_ask_for_means_and_details_for_coefficients(run, file, fit):
    code, out, _ = run("correct", file, "cigarettes", "--by", "everyone", "--details")
    assert code == 0 and out.startswith(repr(fit.mean(by="everyone")))
    assert repr(fit) in out


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (["--by", "femal"], "Did you mean 'female'"),
        (["--quantile", 50], "--quantile must lie between 0 and 1"),
        (["--at-least", 20, "--below", 10], "--at-least must be the lower"),
    ],
)
def test_a_bad_question_is_refused_before_the_fit(run, file, question, message):
    code, out, err = run("correct", file, "no such column", *question)
    assert (code, out) == (2, "")
    assert message in err
