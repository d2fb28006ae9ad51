"""A file without its columns' types keeps the reading of the formula that it was fitted with."""

import numpy as np
import pandas as pd
import pytest

from heapbayes.formula.covariates import Covariates
from heapbayes.formula.formula import Formula
from heapbayes.results.formats.untyped_covariates import with_typed_covariates

RECORDS = pd.DataFrame({"k": np.array([1, 3, 100], dtype=np.int8)})


def opened(term, records):
    """The notes of an untyped file with this one term, and its column for `RECORDS`."""
    formula = f"y ~ {term}"
    saved = {"covariates": {"names": [term], "encoders": {term: ["numerical", {}]}}, "notes": []}
    state = with_typed_covariates(saved, {"formula": formula}, records)
    assert with_typed_covariates(state, {"formula": formula}, records) == state
    covariates = Covariates.restore(Formula(formula), state["covariates"], records)
    return state["notes"], covariates.matrix(RECORDS)[0].tolist()


@pytest.mark.parametrize(
    ("term", "records", "as_fitted"),
    [
        ("I(k ^ 2)", RECORDS, [3, 1, 102]),
        ("I(k ^ 2)", None, [3, 1, 102]),
        ("I(k * 2)", RECORDS, [2, 6, -56]),
    ],
)
def test_a_misread_formula_stays_misread_and_says_so(term, records, as_fitted):
    [note], column = opened(term, records)
    assert "misread the formula" in note
    assert column == as_fitted


@pytest.mark.parametrize("records", [RECORDS, None])
def test_a_formula_that_reads_the_same_has_no_note(records):
    assert opened("I(k + 2)", records) == ([], [3, 5, 102])
