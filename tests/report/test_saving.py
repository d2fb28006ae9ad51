import json
import pickle
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import heapbayes as hb
from heapbayes.families.model import problem_of
from heapbayes.report import archive
from heapbayes.results.base import inference_of
from tests.support.designs import ACGY
from tests.support.disk import full_disk

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def data():
    data = hb.datasets.acgy(600, seed=0)
    rng = np.random.default_rng(1)
    return data.assign(
        region=rng.choice(["nörd", "<b>", "süd"], 600),
        grade=pd.Categorical(rng.choice(["low", "high"], 600), ["low", "high"], ordered=True),
        village=pd.to_datetime("2020-01-01") + pd.to_timedelta(rng.integers(0, 60, 600), "D"),
        ended=pd.array(rng.random(600) < 0.95, "boolean"),
        weight=rng.uniform(0.5, 2, 600),
    ).set_axis([f"id{i}" for i in range(600)])


@pytest.fixture(scope="module")
def fit(data):
    formula = "duration ~ center(age) + poly(school, 2) + C(region, Treatment('süd'))"
    formula += " + grade + bs(weight, df=3)"
    design = {"event": "ended", "weights": "weight", "cluster": "village", "treatment": "treated"}
    return hb.HeapedHazard(formula, data, frailty=None, **design, **ACGY).fit()


@pytest.mark.parametrize("with_data", [True, False])
def test_a_loaded_fit_has_the_same_numbers(fit, data, tmp_path, with_data):
    fit.save(tmp_path / "fit.nc", data=with_data)
    loaded = hb.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit)
    assert (loaded.loglike, loaded.nobs, loaded.on_boundary) == (fit.loglike, 600, fit.on_boundary)
    pd.testing.assert_frame_equal(loaded.cov, fit.cov, check_exact=True)
    pd.testing.assert_frame_equal(loaded.predict(), fit.predict())
    pd.testing.assert_frame_equal(loaded.predict(data.iloc[5:7]), fit.predict(data.iloc[5:7]))
    assert loaded.plot("baseline").axes[0].lines
    if with_data:
        pd.testing.assert_frame_equal(
            problem_of(loaded.model).records.frame, problem_of(fit.model).records.frame
        )
        assert loaded.test_heaping(reps=9, seed=0).statistic == pytest.approx(
            fit.test_heaping(reps=9).statistic
        )
    else:
        with xr.open_dataset(tmp_path / "fit.nc") as file:
            assert 600 not in file.sizes.values()
            assert "id17" not in file.attrs["metadata"]
        with pytest.raises(hb.DataError, match="data=False"):
            loaded.test_heaping()


def test_bootstrap_replicates_are_saved(neonatal_fit, tmp_path):
    boot = neonatal_fit.bootstrap(30, "moon", 20_000, seed=0)
    boot.save(tmp_path / "boot.nc")
    pd.testing.assert_frame_equal(hb.load(tmp_path / "boot.nc").conf_int(0.8), boot.conf_int(0.8))


def test_a_failed_save_leaves_the_old_file_whole(neonatal_fit, tmp_path):
    path = tmp_path / "fit.nc"
    neonatal_fit.save(path)
    before = path.read_bytes()
    with full_disk(len(before) - 1), pytest.raises(OSError, match="fit.nc"):
        neonatal_fit.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_bad_files_get_a_clear_error(neonatal_fit, tmp_path):
    path = tmp_path / "fit.nc"
    neonatal_fit.save(path)
    whole = path.read_bytes()
    xr.Dataset({"x": ("i", [1.0])}).to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    changed = whole.replace(
        inference_of(neonatal_fit).estimate.theta[:1].tobytes(), np.ones(1).tobytes()
    )
    for content in (
        whole[:-500],
        b"",
        pickle.dumps({}),
        (tmp_path / "foreign.nc").read_bytes(),
        changed,
    ):
        path.write_bytes(content)
        with pytest.raises(hb.DataError, match="not a saved heapbayes result, or it is cut short"):
            hb.load(path)
    path.write_bytes(whole)
    with h5py.File(path, "r+") as file:
        file.attrs["heapbayes_format"] = archive.FORMAT_VERSION + 1
    with pytest.raises(hb.DataError, match="newer heapbayes"):
        hb.load(path)


def test_a_saved_formula_cannot_run_code(neonatal_fit, data, tmp_path):
    path, mark = tmp_path / "fit.nc", tmp_path / "mark"
    neonatal_fit.save(path)
    content = archive.read_archive(path)
    content.metadata["model"]["arguments"]["formula"] = f"days ~ I(open('{mark}', 'w'))"
    archive.write_archive(path, content)
    with pytest.raises(hb.SpecificationError, match="may not use 'open'"):
        hb.load(path)
    assert not mark.exists()
    with pytest.raises(hb.SpecificationError, match="may not use 'np.tanh'"):
        hb.HeapedHazard("duration ~ np.tanh(school)", data).fit().save(path)


@pytest.mark.parametrize("engine", ["mle", "posterior"])
def test_files_of_format_1_open_whole(engine):
    """These files are never written again: every later release must read them."""
    result = hb.load(FIXTURES / f"format1_{engine}.nc")
    expected = json.loads((FIXTURES / "format1.json").read_text())[engine]
    assert result.params.to_dict() == pytest.approx(expected["params"], rel=1e-10)
    assert result.std_errors.to_dict() == pytest.approx(expected["std_errors"], rel=1e-6)
    assert result.model.loglike(result.params) == pytest.approx(expected["loglike"], rel=1e-10)
    np.testing.assert_allclose(result.predict().estimate, expected["true"], rtol=1e-8)


OTHER_KINDS = json.loads((FIXTURES / "format1_kinds.json").read_text())


@pytest.mark.parametrize("kind", OTHER_KINDS)
def test_every_kind_of_result_in_format_1_opens_whole(kind):
    result, expected = hb.load(FIXTURES / f"format1_{kind}.nc"), OTHER_KINDS[kind]
    summary = result.summary()[["estimate", "std_error", "lower", "upper"]]
    assert list(summary.index) == expected["labels"]
    np.testing.assert_allclose(summary, expected["summary"], rtol=1e-4)
    # The records came back too, and mean what they did.
    again = result.model.fit()
    assert (np.abs(again.params - expected["refit"]) < 0.1 * again.std_errors).all()


@pytest.mark.parametrize("engine", ["bootstrap", "profiles", "posterior"])
def test_numbers_are_read_by_their_labels(engine, neonatal_fit, neonatal_posterior, tmp_path):
    path = tmp_path / "fit.nc"
    results = {"bootstrap": neonatal_fit.bootstrap(5, seed=0), "profiles": neonatal_fit}
    result = results.get(engine, neonatal_posterior)
    result.save(path, data=engine != "profiles")
    content = archive.read_archive(path)
    last = len(content.metadata["labels"]) - 1
    content.metadata["labels"].reverse()
    for name in content.arrays.keys() & {
        "z",
        "regular",
        "replicates",
        "draws",
        "matrix",
        "model_based",
    }:
        axes = (0, 1) if name in ("matrix", "model_based") else -1
        content.arrays[name] = np.flip(content.arrays[name], axes)
    for key, *ends in content.metadata["result"].get("profiles", []):
        key[0] = last - key[0]
        for end in ends:
            end[1].reverse()
    archive.write_archive(path, content)
    loaded, new = hb.load(path), pd.DataFrame(index=[0])
    pd.testing.assert_frame_equal(loaded.summary().copy(), result.summary().copy())
    pd.testing.assert_frame_equal(loaded.predict(new), result.predict(new))

    content.metadata["labels"].reverse()
    archive.write_archive(path, content)
    with pytest.raises(hb.DataError, match="not those that were saved"):
        hb.load(path)
