"""The bootstraps and the loop that runs them."""

import os
import signal
import subprocess
import sys
import threading
import time

import joblib
import numpy as np
import pandas as pd
import pytest

import heapbayes as hb
from heapbayes.core.replicates import Replication
from heapbayes.results.base import inference_of
from tests.support.designs import SURVEY, acgy_model, clustered_survey

SLOPES = ["beta[age]", "beta[school]"]


@pytest.fixture(scope="module")
def fit():
    return acgy_model(3000, frailty=None).fit()


@pytest.mark.parametrize(("method", "m"), [("pairs", None), ("parametric", None), ("moon", 1000)])
def test_bootstrap_errors_agree_with_wald_errors(fit, method, m):
    boot = fit.bootstrap(300, method, m, seed=0)
    # A standard deviation from 300 draws errs by 4%.
    np.testing.assert_allclose(boot.std_errors[SLOPES], fit.std_errors[SLOPES], rtol=0.15)
    gap = (boot.conf_int() - fit.conf_int()).loc[SLOPES].div(fit.std_errors[SLOPES], axis=0)
    assert gap.abs().max(axis=None) < 0.7
    np.testing.assert_allclose(np.sqrt(np.diag(boot.cov)), boot.std_errors)
    pd.testing.assert_series_equal(boot.params, fit.params)
    assert fit.replicates is None
    assert len(boot.replicates) == 300
    assert method in str(boot)


@pytest.mark.long
def test_the_default_subsample_is_much_smaller_than_the_sample(neonatal_fit):
    boot = neonatal_fit.bootstrap(50, "moon", seed=0)
    assert 156_679**0.6 < inference_of(boot).uncertainty.replicates.m <= 156_679**0.9
    assert boot.conf_int().loc[["p[1]", "q[2]"]].stack().between(0, 1).all()
    assert "inconsistent" not in str(boot)


def test_the_pairs_bootstrap_warns_of_a_bound(neonatal_fit):
    assert 'Use method="moon"' in " ".join(neonatal_fit.bootstrap(20, seed=0).summary().notes)


def test_clusters_are_resampled_whole():
    data = clustered_survey(np.random.default_rng(0))
    fit = hb.HeapedHazard("y ~ x", data, weights="weight", cluster="village", **SURVEY).fit()
    naive = hb.HeapedHazard("y ~ x", data, weights="weight", **SURVEY).fit()
    boot = fit.bootstrap(400, seed=0)
    assert fit.std_errors["beta[x]"] > 1.5 * naive.std_errors["beta[x]"]
    np.testing.assert_allclose(boot.std_errors, fit.std_errors, rtol=0.15)
    np.testing.assert_allclose(naive.bootstrap(400, seed=0).std_errors, naive.std_errors, rtol=0.15)
    np.testing.assert_allclose(boot.conf_int(), fit.conf_int(), rtol=0.1)
    with pytest.raises(hb.SpecificationError, match="ignore the clusters"):
        fit.bootstrap(method="parametric")


def test_infinite_and_undefined_replicates_are_counted():
    data = pd.DataFrame({"y": [0] * 9 + [1] * 5 + [2, 3]})
    boot = hb.HeapedHazard("y ~ 1", data).fit().bootstrap(200, seed=0)
    assert len(boot.replicates) == 200
    notes = " ".join(boot.summary().notes)
    assert (
        f"In {np.isinf(boot.replicates).any(axis=1).sum()} replicates a value was infinite" in notes
    )
    assert "undefined" in notes
    assert boot.conf_int().loc["baseline[2]", "upper"] == np.inf


def test_failed_replicates_are_counted():
    with pytest.warns(hb.ConvergenceWarning, match="of 100 replicates did not converge"):
        found = Replication.checked(100, 0, 1, False).run(lambda rng: rng.choice([None, 1.0]), "")
    assert found.failed == 100 - len(found.values) > 20


def test_a_seed_gives_the_same_numbers_on_any_number_of_workers(fit):
    alone = fit.bootstrap(30, seed=5).replicates
    pd.testing.assert_frame_equal(
        fit.bootstrap(30, seed=5, n_jobs=2).replicates, alone, check_exact=True
    )
    assert not alone.equals(fit.bootstrap(30, seed=6).replicates)
    tests = [fit.test_heaping(reps=10, seed=5, n_jobs=jobs).replicates for jobs in (1, 2)]
    np.testing.assert_array_equal(*tests)


@pytest.mark.long
def test_a_dask_cluster_gives_the_same_numbers_though_a_worker_is_killed(fit):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        pids = client.run(os.getpid)
        done, killed = threading.Event(), []

        def kill_a_busy_worker():
            while not done.wait(0.01):
                for address, worker in list(cluster.scheduler.workers.items()):
                    finished = sum(
                        p.state_counts["memory"] for p in cluster.scheduler.task_prefixes.values()
                    )
                    if worker.processing and finished >= 5:
                        os.kill(pids[address], signal.SIGKILL)
                        killed.append(address)
                        return

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        try:
            with joblib.parallel_config(backend="dask"):
                spread = fit.bootstrap(400, seed=1)
        finally:
            done.set()
            killer.join()
        assert killed
        assert killed[0] not in cluster.scheduler.workers
    pd.testing.assert_frame_equal(spread.replicates, fit.bootstrap(400, seed=1).replicates)


INTERRUPTED = """
import heapbayes as hb
fit = hb.read_model("neonatal").fit()
fit.bootstrap(4, n_jobs={jobs})
try:
    print("ready", flush=True)
    fit.bootstrap(10**6, n_jobs={jobs})
except KeyboardInterrupt:
    print("stopped", len(fit.bootstrap(4, n_jobs={jobs}).replicates))
"""


@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.long
def test_ctrl_c_stops_the_work_and_leaves_the_session_usable(jobs):
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED.format(jobs=jobs)],
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=120)[0] == "stopped 4\n"
        finally:
            process.kill()


def test_the_jackknife_of_single_records_equals_refits_by_hand():
    data = pd.DataFrame({"y": [0, 1, 2], "n": [9, 5, 6]})
    found = hb.HeapedHazard("y ~ 1", data, counts="n").fit().jackknife(groups=20)
    left_out = -np.log(1 - np.repeat([8 / 19, 9 / 19], [9, 11]))
    assert found.std_errors["baseline[0]"] == pytest.approx(np.sqrt(19 * left_out.var()), rel=1e-6)


def test_the_jackknife_leaves_out_whole_clusters():
    data = clustered_survey(np.random.default_rng(0))
    fit = hb.HeapedHazard("y ~ x", data, weights="weight", cluster="village", **SURVEY).fit()
    np.testing.assert_allclose(fit.jackknife(groups=150).std_errors, fit.std_errors, rtol=0.1)
