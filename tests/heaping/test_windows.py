import tracemalloc

import numpy as np
import pandas as pd

import heapbayes as hb
from heapbayes.families.model import problem_of


def test_the_longest_reach_needs_little_memory():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.integers(2000, size=300), "ended": rng.random(300) < 0.5})
    shape = {"heaping": hb.Heaps([1000], reach=250), "baseline": hb.Smooth(), "censor": 2000}
    hb.read_model("neonatal").fit()  # compiling is not counted
    tracemalloc.start()
    likelihood = problem_of(
        hb.HeapedHazard("y ~ 1", data, event="ended", start=0, **shape)
    ).records.likelihood
    assert np.isfinite(likelihood.derivatives(likelihood.start())[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**28
