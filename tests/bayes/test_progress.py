"""What the samplers' progress bars say."""

import pytest

import heapbayes as hb
from heapbayes.bayes.sampling import gradient_free, nuts
from heapbayes.compiled.progress import progress_bar


@pytest.mark.parametrize(("name", "sampler"), [("neonatal", nuts), ("bonus", gradient_free)])
def test_the_bar_is_labelled_sampling(name, sampler, monkeypatch):
    labels = []

    def recording(label, total, show):
        labels.append(label)
        return progress_bar(label, total, show)

    monkeypatch.setattr(sampler, "progress_bar", recording)
    with pytest.warns(hb.ConvergenceWarning):
        hb.read_model(name).sample(10, 1, seed=0, tune=5)
    assert labels == ["Sampling"]
