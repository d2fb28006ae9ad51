"""The same models as a careful user would write them without heapbayes."""

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from benchmarks.designs import COVARIATES, FORMULA

_CLM = """
library(ordinal); data <- read.csv("{path}"); data$y <- ordered(data$y)
once <- function() system.time({{fit <<- clm({formula}, data = data, link = "probit"); vcov(fit)}})
cat(median(replicate(3, once()[["elapsed"]])), format(fit$logLik, digits = 15))
"""


def ordered_model(data: pd.DataFrame) -> tuple[float, np.ndarray]:
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    fit = OrderedModel(data.y, data[COVARIATES], distr="probit").fit(
        method="bfgs", maxiter=500, disp=0
    )
    return fit.llf, fit.bse.to_numpy()[:10]


def clm(data: pd.DataFrame) -> tuple[float, float] | None:
    """R's own timing of the fit, and its log-likelihood; None without R's ordinal package."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        try:
            code = _CLM.format(path=path.as_posix(), formula=FORMULA)
            out = subprocess.run(["Rscript", "-e", code], capture_output=True, check=True).stdout
        except (FileNotFoundError, subprocess.CalledProcessError):
            return None
    seconds, loglike = map(float, out.split())
    return seconds, loglike


def person_period_glm(data: pd.DataFrame) -> tuple[float, np.ndarray]:
    import statsmodels.api as sm

    rows = data.loc[data.index.repeat(np.minimum(data.y + 1, 18))]
    period = rows.groupby(level=0).cumcount().to_numpy()
    design = np.column_stack([rows[COVARIATES], np.eye(18)[period]])
    family = sm.families.Binomial(sm.families.links.CLogLog())
    fit = sm.GLM((rows.y == period).to_numpy(float), design, family=family).fit()
    return fit.llf, fit.bse[:10]


def _rounding(moves: dict[int, tuple[int, int]]) -> np.ndarray:
    """The change of the 19 × 19 kernel in each probability; moves are true: (heap, which)."""
    slopes = np.zeros((1 + max(which for _, which in moves.values()), 19, 19))
    for true, (heap, which) in moves.items():
        slopes[which, true, true], slopes[which, true, heap] = -1, 1
    return slopes


_ACGY_KERNEL = _rounding({h + gap: (h, int(gap > 0)) for h in (5, 10, 15) for gap in (-1, 1)})
_ACGY_STEP = np.array([*range(12), 12, 12, 12, 12, 13, 14])


def lbfgsb(y: np.ndarray, x: np.ndarray, start: np.ndarray) -> float:
    """The ACGY likelihood with numerical gradients: 2 slopes, 15 baselines, frailty, p and q."""

    def loss(theta: np.ndarray) -> float:
        exposure = np.exp(x @ theta[:2])[:, None] * np.r_[0, np.cumsum(theta[2:17][_ACGY_STEP])]
        alive = np.exp(-np.log1p(theta[17] * exposure) / theta[17])
        kernel = np.eye(19) + np.tensordot(theta[18:], _ACGY_KERNEL, 1)
        chance = (-np.diff(alive, append=0) * kernel.T[y]).sum(axis=1)
        return -np.log(np.maximum(chance, 1e-300)).sum()

    bounds = [(None, None)] * 2 + [(0, None)] * 15 + [(1e-10, None)] + [(0, 1)] * 2
    with np.errstate(all="ignore"):
        return -minimize(
            loss, start, method="L-BFGS-B", bounds=bounds, options={"maxfun": 10**6}
        ).fun


def direct_pymc(data: pd.DataFrame, priors: dict[str, Any]) -> Any:
    """The census model on an N × periods matrix, with heapbayes' variables and priors."""
    import pymc as pm
    import pytensor.tensor as pt

    moves = {h + gap: (h, 2 * int(gap > 0)) for h in (5, 10, 15) for gap in (-1, 1)}
    kernel_slopes = _rounding(moves | {13: (15, 1), 17: (15, 3)})
    x = (data[COVARIATES] - data[COVARIATES].mean()).to_numpy()
    sizes = {"beta": (10,), "baseline_at_mean": (14,), "frailty_var": (), "p": (2,), "q": (2,)}
    with pm.Model() as model:
        beta, baseline, variance, p, q = (
            getattr(pm, priors[name].distribution)(name, **priors[name].parameters, shape=shape)
            for name, shape in sizes.items()
        )
        total = pt.concatenate([[0.0], pt.cumsum(baseline[[*range(12), 12, 12, 12, 12, 13, 13]])])
        alive = pt.exp(-pt.log1p(variance * pt.exp(x @ beta)[:, None] * total) / variance)
        mass = pt.concatenate([alive[:, :-1] - alive[:, 1:], alive[:, -1:]], axis=1)
        kernel = np.eye(19) + pt.tensordot(pt.concatenate([p, q]), kernel_slopes, 1)
        pm.Potential(
            "reports", pt.log((mass @ kernel)[np.arange(len(data)), data.y.to_numpy()]).sum()
        )
    return model
