"""However the months are written, the spells are the same."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import heapbayes as hb
from heapbayes.families.model import problem_of

RNG = np.random.default_rng(2)
BEGIN = RNG.integers(0, 24, 200)
# In Stata's count, 297 is October 1984.
STATA = 297 + pd.DataFrame({"b": BEGIN, "e": np.minimum(BEGIN + RNG.geometric(0.3, 200) - 1, 23)})
COMPACT = 100 * (1960 + STATA // 12) + STATA % 12 + 1
DATES = ("1984-10", "1986-09")


def spells(data, window, **options):
    return hb.HeapedSpells("~ 1", data, begin="b", end="e", window=window, **options)


def assert_same(model):
    read = problem_of(model).records.spells
    np.testing.assert_array_equal(np.c_[read.begin, read.end], STATA - 297)


@pytest.mark.parametrize(
    "window", [DATES, (198410, 198609), ("198410", "198609"), (19841001, 19860930)]
)
@pytest.mark.parametrize(
    "data", [COMPACT, COMPACT.astype(float), COMPACT.astype(str), 100 * COMPACT + 15]
)
def test_years_and_months_run_together(data, window):
    model = spells(data, window, begin_heaps=[198501, 198601])
    assert_same(model)
    assert list(problem_of(model).specification.begin_heaps) == ["1985-01", "1986-01"]


def test_short_years_and_impossible_months_are_refused():
    with pytest.raises(hb.DataError, match="jump by 89"):
        spells(COMPACT - 190000, (8410, 8609))
    with pytest.raises(hb.DataError, match="not a month .198599"):
        spells(COMPACT.replace(198503, 198599), DATES)


@pytest.mark.parametrize("window", [DATES, (297, 320)])
def test_stata_months_suit_either_window_and_survive_saving(window, tmp_path):
    path = tmp_path / "d.dta"
    pyreadstat.write_dta(STATA, path, variable_format={"b": "%tm", "e": "%tm"})
    for data in (path, hb.read_table(path)):
        spells(data, window, baseline=hb.Smooth(4)).fit().save(tmp_path / "fit.nc")
        assert_same(hb.load(tmp_path / "fit.nc").model)
    with pytest.raises(hb.DataError, match="both be dates"):
        spells(hb.read_table(path), (1, 24))
