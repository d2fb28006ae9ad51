"""The likelihood of a windowed model as a PyTensor graph, written to be read.

    P(report) = Σ over the places of its window of P(report | true value) · P(true value)

Nothing of size N × periods is built: a record has a term for each true value in its window.
"""

import numpy as np

from heapbayes.likelihood.windowed import WindowedLikelihood
from heapbayes.parts.kernel import shifted
from heapbayes.parts.windows import ranges
from heapbayes.validate.types import Ints, Tensor


def log_probabilities(likelihood: WindowedLikelihood, theta: Tensor) -> Tensor:
    """The log-probability of each of the likelihood's patterns."""
    import pytensor.tensor as pt
    from pytensor.gradient import disconnected_grad

    structure, regressors, cell = likelihood.structure, likelihood.regressors, likelihood.cells
    windows, law = structure.windows, structure.law
    arm = likelihood.keys // len(windows.first)
    variance = structure.law.variance if structure.frailty is None else theta[structure.frailty]
    hazards = pt.stack(
        [structure.baseline.values(pt, theta[own.baseline]) for own in structure.arms]
    )
    cumulative = pt.concatenate(
        [pt.zeros((len(structure.arms), 1)), hazards.cumsum(axis=1)], 1
    ).ravel()

    def predicted(rows: slice, terms: slice, records: Ints) -> Tensor:
        """The slopes on some rows of the covariates, plus the intercepts of some terms."""
        x, total = regressors.x[rows][:, records], 0.0
        if len(x):
            total = pt.dot(theta[structure.slopes[rows]], x)
        return sum(
            (theta[structure.linear[codes[records]]] for codes in regressors.codes[terms]), total
        )

    def exposure(records: Ints, true: Ints) -> Tensor:
        """H · exp(η) of some records, at the start of given true values."""
        risk = pt.exp(predicted(slice(regressors.count), slice(regressors.terms), records))
        return cumulative[arm[records] * (windows.latent + 1) + true] * risk

    # Most censored records have one term, with no rounding in it: they survived.
    opening, in_place = windows.opening[cell], np.diff(windows.gather.indptr)
    is_plain = (windows.width[cell] == 1) & (in_place[opening] == 0)
    plain, mixed = np.flatnonzero(is_plain), np.flatnonzero(~is_plain)
    logs = [law.log_survival(pt, exposure(plain, windows.first[cell[plain]]), variance)]
    if not len(mixed):
        return logs[0]

    # An event's last place has no weight. A censored record's stands for all values from it up.
    sizes = (windows.width - windows.ended)[cell[mixed]]
    own, step = ranges(sizes)
    record = mixed[own]
    true, place = windows.first[cell[record]] + step, opening[record] + step
    closed, rest = (np.flatnonzero((true < windows.last[cell[record]]) == flag) for flag in (1, 0))
    low, high = (exposure(record[closed], true[closed] + end) for end in (0, 1))
    larger, smaller = law.log_ends(pt, low, high, variance)
    log_mass = pt.concatenate(
        [
            larger + pt.log(-pt.expm1(smaller - larger)),
            law.log_survival(pt, exposure(record[rest], true[rest]), variance),
        ]
    )[np.argsort(np.r_[closed, rest])]

    weight: Tensor = pt.as_tensor(windows.settled[place])
    if (terms := windows.gather[place].tocoo()).nnz:
        by_arm = [structure.kernel.values(pt, theta[one.kernel]).ravel() for one in structure.arms]
        chance = pt.concatenate(by_arm)[arm[record[terms.row]] * terms.shape[1] + terms.col]
        if regressors.has_shift:
            everyone = np.arange(len(cell))
            shift = predicted(
                slice(regressors.count, None), slice(regressors.terms, None), everyone
            )
            chance = shifted(chance, pt.exp(shift)[record[terms.row]])
        weight = weight[terms.row].inc(terms.data * chance)

    # The larger of a record's end terms sets a scale, on which the sum does not depend.
    last = np.cumsum(sizes) - 1
    scale = disconnected_grad(pt.maximum(log_mass[last - sizes + 1], log_mass[last]))
    total = pt.zeros(len(mixed))[own].inc(weight * pt.exp(log_mass - scale[own]))
    return pt.concatenate([*logs, scale + pt.log(total)])[np.argsort(np.r_[plain, mixed])]
