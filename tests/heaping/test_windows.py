import tracemalloc

import numpy as np

import heapbayes as hb
from heapbayes.heaping import windows


def test_sparse_slopes_give_the_same_fit(monkeypatch):
    def fit():
        data, heaps = hb.datasets.acgy(1000, seed=0), hb.Heaps([5, 10], reach=2)
        return hb.HeapedHazard("duration ~ age", data, heaping=heaps, baseline=hb.Smooth(4)).fit()

    dense = fit()
    monkeypatch.setattr(windows, "_MAX_DENSE_SLOPES", 0)
    sparse = fit()
    np.testing.assert_allclose(sparse.params, dense.params, atol=1e-8)
    np.testing.assert_allclose(sparse.std_errors, dense.std_errors, atol=1e-8)


def test_the_longest_reach_needs_little_memory():
    tracemalloc.start()
    kernel = hb.Heaps([1000], reach=250)._bind(0, 2000)
    windows.value_windows(kernel, 2000).with_derivatives(kernel.starts[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**28
