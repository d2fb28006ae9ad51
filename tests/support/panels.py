"""Panel estimators written out plainly."""

from itertools import combinations, product

import pandas as pd

from heapbayes.families.panel import gmm
from heapbayes.mle.optimise import maximise, newton


def stacked(data, names, cuts):
    """One row for each switch, straight from the definition."""
    wide, parts = {t: part.set_index("unit") for t, part in data.groupby("period")}, []
    for s, t in combinations(wide, 2):
        a, b = wide[s].align(wide[t], join="inner", axis=0)
        for (j, low), (k, high) in product(enumerate(cuts[s]), enumerate(cuts[t])):
            rows = (b[names].astype(float) - a[names]).assign(gap=low - high, up=b.band > k)
            parts.append(rows[(a.band > j) != (b.band > k)])
    return pd.concat(parts)


def two_steps(likelihood):
    first = maximise(likelihood, likelihood.starts()).theta
    moments = gmm.Moments(likelihood, first)
    return newton(moments, first, likelihood.box(), 1e-16).theta, moments
