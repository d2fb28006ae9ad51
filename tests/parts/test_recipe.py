"""Parts from outside the package work in both engines. CONTRIBUTING.md shows them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import heapbayes as hb
from tests.parts.truncation import Truncation
from tests.parts.weibull import Weibull

HERE = Path(__file__).parent


@pytest.mark.parametrize("name", ["weibull.py", "truncation.py"])
def test_the_recipe_is_this_code(name):
    code = (HERE / name).read_text()
    assert len(code.splitlines()) < 60
    assert code in (HERE.parents[1] / "CONTRIBUTING.md").read_text()


def test_they_fit_sample_impute_and_plot(tmp_path):
    rng = np.random.default_rng(0)
    x, w = rng.integers(2, size=(2, 4000))
    true = np.floor((rng.exponential(size=4000) / np.exp(-3 + 0.5 * x)) ** (1 / 1.3)).astype(int)
    truncates = rng.random(4000) < 1 / (1 + np.exp(0.5 - 0.8 * (w - w.mean())))
    data = pd.DataFrame({"y": np.where(truncates, true // 4 * 4, true), "x": x, "w": w})
    parts = {"heaping": Truncation(4), "baseline": Weibull(), "rounding": "~ w"}
    model = hb.HeapedHazard("y ~ x", data, censor=28, frailty=None, **parts)
    truth = pd.Series([0.5, -3, np.log(1.3), 1 / (1 + np.exp(0.5)), 0.8], model.labels)
    fit = model.fit()
    posterior = model.sample(500, 2, seed=0)
    assert (abs(fit.params - truth) < 3.5 * fit.std_errors).all()
    assert (abs(posterior.params - fit.params) < 0.3 * fit.std_errors).all()
    np.testing.assert_allclose(posterior.std_errors, fit.std_errors, rtol=0.15)
    assert fit.test_heaping(reps=19, seed=0).pvalue == 0.05
    assert posterior.heaping_evidence().log_bayes_factor > 100
    with pytest.warns(UserWarning, match="imputations"):
        imputed = posterior.impute(5, seed=0)
    assert (imputed % 4 == 0).mean().mean() == pytest.approx(
        (true.clip(max=28) % 4 == 0).mean(), abs=0.02
    )
    posterior.report(tmp_path / "page.html")

    data.to_csv(tmp_path / "d.csv")
    (tmp_path / "m.toml").write_text(
        'model = "HeapedHazard"\ndata = "d.csv"\nformula = "y ~ x"\nrounding = "~ w"\ncensor = 28\n'
        'frailty = "none"\nheaping = { kind = "Truncation", step = 4 }\n'
        'baseline = { kind = "Weibull" }'
    )
    assert hb.read_model(tmp_path / "m.toml").fit().loglike == pytest.approx(fit.loglike)
