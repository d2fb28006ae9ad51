import numpy as np
import pandas as pd
import polars as pl
import pytest

import heapbayes as hb

pytestmark = pytest.mark.filterwarnings("ignore:.*imputed age")

CHILDREN = pd.DataFrame(
    [
        # months before the interview, b5, b6, b7; then age and died, in months and in days
        (40, "yes", None, None, 24, 0, 30, 0),
        (7, "yes", None, None, 7, 0, 30, 0),
        (0, "no", "102", 0, 0, 0, 0, 0),
        (40, "no", "died on day of birth", 0, 0, 1, 0, 1),
        (40, "no", "days: 1", 0, 0, 1, 1, 1),
        (40, "no", "114", 0, 0, 1, 14, 1),
        (40, "no", "218", 18, 18, 1, 30, 0),
        (40, "no", "Years: 1", 12, 12, 1, 30, 0),
        (40, "no", "303", 36, 24, 0, 30, 0),
        (40, "no", "months: number missing", 3, 3, 1, 30, 0),
        (40, "no", "998", 0, 0, 1, None, 1),
        (5, "no", "205", 5, 5, 0, 30, 0),
    ],
    columns=["ago", "b5", "b6", "b7", "months", "months_died", "days", "days_died"],
).assign(v001=1, v005=500_000, v008=1400, b3=lambda d: 1400 - d.ago)


@pytest.mark.filterwarnings("ignore:.*no age in days")
@pytest.mark.parametrize("unit", ["months", "days"])
def test_codes_and_labels_become_ages(unit):
    births = hb.dhs_births(CHILDREN, unit=unit)
    np.testing.assert_array_equal(births.age.astype(float), CHILDREN[unit])
    np.testing.assert_array_equal(births.died, CHILDREN[f"{unit}_died"])
    assert (births.weight == 0.5).all()


def test_imputed_and_unknown_ages_are_announced_and_bad_codes_refused():
    with pytest.warns(UserWarning, match="2 deaths with no stated age"):
        hb.dhs_births(CHILDREN)
    with pytest.warns(UserWarning, match="no age in days"):
        hb.dhs_births(CHILDREN, unit="days")
    with pytest.raises(hb.DataError, match="'b6'.*not DHS codes"):
        hb.dhs_births(CHILDREN.assign(b6=CHILDREN.b7))


def test_scan_finds_twelve_and_eighteen_months(reference_data):
    births = hb.dhs_births(reference_data / "dhs_model_births.csv.gz")
    assert {12, 18} <= set(hb.scan(births.age[births.died == 1]).heaps)
    deaths = births[births.died == 1]
    assert (deaths.age == deaths.b7).all()


def test_a_corrected_infant_mortality_rate(reference_data):
    births = hb.dhs_births(reference_data / "dhs_model_births.csv.gz")
    model = hb.HeapedHazard(
        "age ~ 1", births, event="died", weights="weight", cluster="cluster", censor=18,
        heaping=hb.Heaps([12], below=3, above=5), baseline=hb.Smooth(df=6),
    )  # fmt: skip
    alive = model.fit().predict(kind="survival").set_index("value").loc[12]
    rate, lower, upper = 1000 * (1 - alive[["estimate", "upper", "lower"]])

    def life_table(months):
        risk = [births.weight[births.age + births.died > t].sum() for t in range(months)]
        deaths = [
            births.weight[(births.age == t) & (births.died == 1)].sum() for t in range(months)
        ]
        return 1000 * (1 - np.prod(1 - np.divide(deaths, risk)))

    # The correction moves some, not all, of the deaths reported at 12 months into infancy.
    assert life_table(12) + 2 < rate < life_table(13) - 2
    assert lower < rate < upper
    assert upper - lower > 2 * 1.96 * np.sqrt(rate * (1000 - rate) / len(births))


@pytest.mark.filterwarnings("ignore:.*no age in days")
def test_other_columns_come_along_unless_keep_names_them(tmp_path):
    CHILDREN.rename(columns=str.upper).to_csv(tmp_path / "br.csv", index=False)
    expected = hb.dhs_births(CHILDREN)
    for data in (tmp_path / "br.csv", pl.from_pandas(CHILDREN).lazy(), CHILDREN):
        assert hb.dhs_births(data).shape == expected.shape
        narrow = hb.dhs_births(data, keep=["ago"])
        assert {"ago", "months"} & set(map(str.lower, narrow)) == {"ago"}
        pd.testing.assert_series_equal(narrow.age, expected.age)
