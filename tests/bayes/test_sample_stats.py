"""ArviZ finds the sampler's statistics under the names that it looks for."""

from pathlib import Path

import arviz as az
import pytest

import heapbayes as hb
from heapbayes.bayes.sampling.settings import NUTS, Case

FIXTURES = Path(__file__).parents[1] / "fixtures"


def test_arviz_counts_the_paths_that_reached_the_greatest_depth(neonatal, monkeypatch):
    monkeypatch.setitem(NUTS[Case.ANY], "maxdepth", 2)
    with pytest.warns(hb.ConvergenceWarning):
        posterior = neonatal.sample(50, 2, seed=0, progress=False, tune=50)
    tree = posterior.to_arviz(progress=False)
    n_reached = int(tree["sample_stats"]["maxdepth_reached"].sum())
    _, diagnosis = az.diagnose(tree, show_diagnostics=False, return_diagnostics=True)
    assert n_reached > 0
    assert diagnosis["treedepth"]["n_max"] == n_reached


def test_a_file_of_an_earlier_release_has_both_names():
    stats = hb.load(FIXTURES / "format1_posterior.nc").idata["sample_stats"]
    assert stats["reached_max_treedepth"].equals(stats["maxdepth_reached"])
