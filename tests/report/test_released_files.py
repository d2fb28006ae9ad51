"""Files that a release wrote open whole. They are never written again.

`expected.json` holds what that release computed from each result before it saved it.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import heapbayes as hb

FOLDER = Path(__file__).parents[1] / "fixtures" / "format1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
FILES = {file: case for case in EXPECTED.values() for file in case["files"]}
ENDS = ["lower", "upper"]

pytestmark = pytest.mark.filterwarnings("ignore::heapbayes.ConvergenceWarning")  # short chains


def test_every_file_is_tried():
    assert {path.name for path in FOLDER.glob("*.nc")} == set(FILES)


@pytest.mark.parametrize("file", FILES)
def test_a_released_file_gives_the_numbers_that_it_was_saved_with(file):
    result, case = hb.load(FOLDER / file), FILES[file]
    has_records = "without_data" not in file
    summary = result.summary()
    saved = pd.DataFrame(case["summary"], case["labels"], ["estimate", "std_error", *ENDS])
    assert list(summary.index) == case["labels"]
    np.testing.assert_allclose(summary.estimate, saved.estimate, rtol=1e-10)
    np.testing.assert_allclose(summary.std_error, saved.std_error, rtol=1e-5)
    # With the records, intervals are found afresh, and those of grid cuts are profiled.
    same = ~(saved.index.str.startswith("grid_cut") & has_records)
    np.testing.assert_allclose(summary.loc[same, ENDS], saved.loc[same, ENDS], rtol=1e-3, atol=1e-6)
    if "loglike" in case and has_records:
        assert result.model.loglike(result.params) == pytest.approx(case["loglike"], rel=1e-10)
    if "predict" not in case:
        return
    curve, before = result.predict(kind="survival"), np.array(case["predict"])
    np.testing.assert_allclose(curve.estimate, before[:, 0], rtol=1e-7, atol=1e-12)
    if not has_records:
        np.testing.assert_allclose(curve[ENDS], before[:, 1:], rtol=1e-10)
    if has_records or not isinstance(result.model, hb.InstrumentedDuration):
        new = result.predict(pd.DataFrame(case["newdata"]), kind="survival")
        np.testing.assert_allclose(new.estimate, case["predict_new"], rtol=1e-7, atol=1e-12)
