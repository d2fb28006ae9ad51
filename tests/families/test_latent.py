"""The readable likelihood asks nothing of the true value but its latent part."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt

import heapbayes as hb
from heapbayes.families.model import problem_of
from heapbayes.likelihood.graph import log_probabilities
from tests.support.designs import heap_matrix


class Bending:
    """A Weibull whose shape depends on the covariate, so that hazards are not proportional."""

    def log_survival(self, xp, theta, people, edge):
        return xp.as_tensor(-((edge / 6) ** np.exp(0.3 * people.x[0])))

    def log_mass(self, xp, theta, people, value):
        reaching = xp.exp(self.log_survival(xp, theta, people, value))
        return xp.log(reaching - xp.exp(self.log_survival(xp, theta, people, value + 1)))


def test_a_latent_part_of_another_kind_gives_the_sum_over_true_values():
    rng = np.random.default_rng(0)
    columns = {"y": rng.integers(10, size=200), "x": rng.normal(size=200)}
    data = pd.DataFrame(columns).assign(ended=rng.random(200) < 0.7)
    options = {"heaping": hb.Heaps([5]), "flat": [(2, 8)], "censor": 9, "frailty": None}
    model = hb.HeapedHazard("y ~ x", data, event="ended", censored="at_least", **options)
    records = problem_of(model).records
    params = dict.fromkeys(model.labels, 0.3) | {"q[1]": 0.6}
    theta = pt.as_tensor(problem_of(model).read(params))
    logs = log_probabilities(records.likelihood, theta, Bending()).eval(mode="FAST_COMPILE")

    x = records.likelihood.x[0, records.sample_design.pattern]
    survival = np.exp(-((np.arange(10) / 6) ** np.exp(0.3 * x[:, None])))
    reports = -np.diff(survival, append=0, axis=1) @ heap_matrix(10, [(5, 1, 1)], params)
    at_least = np.cumsum(reports[:, ::-1], axis=1)[:, ::-1]
    expected = np.where(data.ended, reports[data.index, data.y], at_least[data.index, data.y])
    np.testing.assert_allclose(np.exp(logs[records.sample_design.pattern]), expected)
