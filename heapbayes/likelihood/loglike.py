"""The likelihood of one record after another, with its derivatives. Numba compiles this file.

docs/likelihood.md derives it, in these names. A record has probability P = Σ_j K_j · m_j over
the places j of its window: K_j is the chance of its report given the j-th true value, and m_j
is the mass of that value, which lies between the exposures u_j = H_j · exp(η) and u_{j+1}.
"""

import math
from typing import Any

import numpy as np

from heapbayes.compiled.jit import compiled
from heapbayes.validate.types import Floats

SHARES, DRAW, VALUE, GRADIENT, SCORES, HESSIAN = range(6)
"""What is wanted. From VALUE on, each includes the ones before, apart from SCORES' own rows."""
GAMMA, FRAILTY, PROBIT, BRESLOW = range(4)
"""The law. FRAILTY is GAMMA with derivatives in the variance."""

# The rows of `mass`: m_j, and its derivatives in the lower and upper exposure and the variance.
M, LO, HI, V, LOLO, HIHI, LOHI, LOV, HIV, VV = range(10)
# A record's coordinates. The rounding's parameters that move it and then the window's edges follow.
INDEX, SHIFT, VARIANCE, OWN = range(4)

_SERIES_BELOW = 0.25
_RUN = 256
"""Records of one cell that are worked together."""
_NORMAL_UNDERFLOWS = -30.0
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def _frailty_terms(x: float) -> tuple[float, float, float, float]:
    """1 / (1 + x), log1p(x) / x, φ(x) = (log1p(x) − x / (1 + x)) / x², and the slope of φ.

    With x = v u, log S = −u log1p(x) / x and its slope in v is u² φ. Near zero all but the first
    are 0/0, so they come from the series log1p(x) = 2 (s + s³ r(s²)), in s = x / (2 + x).
    """
    if not x >= _SERIES_BELOW:
        return _by_series(x)
    rate, inverse = 1 / (1 + x), 1 / x
    ratio = math.log1p(x) * inverse
    phi = (ratio - rate) * inverse
    return rate, ratio, phi, (rate * rate - 2 * phi) * inverse


def _by_series(x: float) -> tuple[float, float, float, float]:
    rate, half = 1 / (1 + x), 1 / (2 + x)
    s = x * half
    t = s * s
    far = (1 / 11 + t * (1 / 13)) + t * t * (1 / 15 + t * (1 / 17))
    rest = 1 / 3 + t * ((1 / 5 + t * (1 / 7)) + t * t * (1 / 9 + t * far))
    cubed = 2 * half * half * half * rest
    phi = half * rate + x * cubed
    return rate, 2 * half + x * x * cubed, phi, -half * rate * rate - 2 * cubed


def _set_edge(mass: Any, j: int, du: float, duu: float, dv: float, duv: float, dvv: float) -> None:
    """m_j = S_j − S_{j+1}, so the derivatives of S at an edge go to the places on both sides."""
    mass[j, LO], mass[j, LOLO], mass[j, V], mass[j, LOV], mass[j, VV] = du, duu, dv, duv, dvv
    mass[j, HI] = mass[j, HIHI] = mass[j, HIV] = mass[j, LOHI] = 0.0
    if j:
        mass[j - 1, HI], mass[j - 1, HIHI], mass[j - 1, HIV] = -du, -duu, -duv
        mass[j - 1, V] -= dv
        mass[j - 1, VV] -= dvv


def _gamma(mass: Any, u: Any, width: int, v: float, in_variance: bool) -> float:
    """S = (1 + v u)^(−1/v), divided by S at the first edge, whose log is returned."""
    log_first = previous = 0.0
    alive = 1.0
    for j in range(width):
        rate, ratio, phi, slope = _frailty_terms(v * u[j]) if v else (1.0, 1.0, 1 / 2, -2 / 3)
        log_alive = -u[j] * ratio
        if j:
            fall = log_alive - previous
            mass[j - 1, M] = -alive * math.expm1(fall)  # expm1 keeps a small hazard's digits
            alive = alive - mass[j - 1, M] if fall > -0.5 else alive * math.exp(fall)
        else:
            log_first = log_alive
        previous = log_alive
        du, dv, duv, dvv = -rate * alive, 0.0, 0.0, 0.0
        if in_variance:
            in_v = u[j] * u[j] * phi
            dv, duv = in_v * alive, du * (in_v - u[j] * rate)
            dvv = (u[j] * u[j] * u[j] * slope + in_v * in_v) * alive
        mass[j, M] = alive
        _set_edge(mass, j, du, -(1 + v) * rate * du, dv, duv, dvv)
    return log_first


def _log_normal_tail(score: float) -> float:
    """log Φ, by its asymptotic series where Φ underflows."""
    if score > _NORMAL_UNDERFLOWS:
        return math.log(0.5 * math.erfc(-score / math.sqrt(2)))
    s = 1 / (score * score)
    series = math.log1p(s * (-1 + s * (3 + s * (-15 + s * 105))))
    return -0.5 * score * score - math.log(-score) - _LOG_ROOT_TWO_PI + series


def _probit(
    mass: Any, u: Any, width: int, logs: Any, edge: int, index: float, closed: bool
) -> float:
    """S = 1 − Φ(log u). Differences are taken in the nearer tail, where they keep their digits."""
    low, high = logs[edge] + index, logs[edge + width - 1] + index
    side = 1.0 if closed and high < 0 else -1.0
    nearest = max(side * low, side * high)
    is_far = nearest <= _NORMAL_UNDERFLOWS
    log_scale = max(_log_normal_tail(nearest), -1e300) if is_far else 0.0
    for j in range(width):
        score = logs[edge + j] + index
        if is_far:
            tail = math.exp(_log_normal_tail(side * score) - log_scale)
        else:
            tail = 0.5 * math.erfc(-side * score / math.sqrt(2))
        if j:
            mass[j - 1, M] = abs(mass[j - 1, M] - tail)
        mass[j, M] = tail
        du = -math.exp(score * (-0.5 * score - 1) - log_scale - _LOG_ROOT_TWO_PI)
        _set_edge(mass, j, du, du * (-1 - score) / u[j] if du else 0.0, 0.0, 0.0, 0.0)
    return log_scale


def _breslow(mass: Any, u: Any, width: int) -> float:
    """An exit counts as (u_{j+1} − u_j) exp(−u_{j+1}), which leads to Cox's partial likelihood."""
    for j in range(width):
        for row in range(VV + 1):
            mass[j, row] = 0.0
        if j + 1 < width:
            gap, alive = u[j + 1] - u[j], math.exp(u[0] - u[j + 1])
            mass[j, M], mass[j, LO], mass[j, HI] = gap * alive, -alive, (1 - gap) * alive
            mass[j, LOHI], mass[j, HIHI] = alive, (gap - 2) * alive
    return -u[0]


def _gather_parameters(own: Any, slot: Any, windows: Any, cell: int, slopes: Any) -> int:
    """List in `own` the rounding's parameters that move a cell, with their places in `slot`."""
    _, opening, _, _, starts, source, _ = windows
    parameters, values, _size = slopes
    count = 0
    for t in range(starts[opening[cell]], starts[opening[cell + 1]]):
        for k in range(values.shape[1]):
            one = parameters[source[t], k]
            if values[source[t], k] and not (slot[one] < count and own[slot[one]] == one):
                own[count], slot[one] = one, count
                count += 1
    return count


def _weigh(
    kernel: Any,
    windows: Any,
    cell: int,
    chances: Any,
    slopes: Any,
    slot: Any,
    odds: float,
    count: int,
) -> None:
    """K_j in `kernel[0, j, 0]`, then its slopes in `count` coordinates from SHIFT on.

    `kernel[1]` holds the slopes of those in the shift. `odds` multiplies each chance's odds.
    """
    _, opening, _, settled, starts, source, share = windows
    parameters, values, _size = slopes
    for j in range(opening[cell + 1] - opening[cell]):
        place = opening[cell] + j
        for a in range(max(count, 1) + 1):
            kernel[0, j, a] = kernel[1, j, a] = 0.0
        kernel[0, j, 0] = settled[place]
        for t in range(starts[place], starts[place + 1]):
            chance = chances[source[t]]
            inverse = 1.0 if odds == 1 else 1 / (1 - chance + chance * odds)
            moved = chance * odds * inverse
            in_shift, in_chance = share[t] * moved * (1 - moved), share[t] * odds * inverse**2
            kernel[0, j, 0] += share[t] * moved
            kernel[0, j, SHIFT] += in_shift
            kernel[1, j, SHIFT] += in_shift * (1 - 2 * moved)
            for k in range(values.shape[1] if count >= OWN else 0):
                slope = in_chance * values[source[t], k]
                if slope != 0:
                    a = OWN + slot[parameters[source[t], k]]
                    kernel[0, j, a] += slope
                    kernel[1, j, a] += slope * (1 - 2 * moved)


def _log_survivals(level: float, v: float, weights: Any, risk: Any, logs: Any) -> float:
    """`_survivors` without derivatives. Free of branches, the first loop takes several at once."""
    total = 0.0
    for i in range(len(risk)):
        u = level * risk[i]
        logs[i] = -u * _by_series(v * u)[1]
    for i in range(len(risk)):
        if v * (level * risk[i]) >= _SERIES_BELOW:
            logs[i] = -math.log1p(v * (level * risk[i])) / v
        total += weights[i] * logs[i]
    return total


def _survivors(
    wanted: int,
    start: int,
    level: float,
    v: float,
    weights: Any,
    risk: Any,
    terms: Any,
    by_record: Any,
    with_index: Any,
) -> tuple[float, float, float, float, float, float]:
    """Records that have one place and no rounding, as most of a census has: log P = log S.

    Returns the weighted sums of the value, its slopes in the variance and the edge, and their
    three second derivatives. Those that pair with the index go by record.
    """
    rates, ratios, phis, slopes = terms[0], terms[1], terms[2], terms[3]
    for i in range(len(risk)):
        rates[i], ratios[i], phis[i], slopes[i] = _by_series(v * (level * risk[i]))
    value = in_v = in_edge = in_vv = in_both = in_edges = 0.0
    logs, in_index = by_record[0][start:], by_record[1][start:]
    for i in range(len(risk)):
        u, weight = level * risk[i], weights[i]
        if v * u >= _SERIES_BELOW:
            _, ratios[i], phis[i], slopes[i] = _frailty_terms(v * u)
        logs[i], in_index[i] = -u * ratios[i], -u * rates[i]
        value -= weight * u * ratios[i]
        in_v += weight * u * u * phis[i]
        in_edge -= weight * risk[i] * rates[i]
    for i in range(len(risk) if wanted == HESSIAN else 0):
        u, bend = level * risk[i], weights[i] * rates[i] * rates[i]
        by_record[3, start + i] = -u * bend
        with_index[VARIANCE, i], with_index[OWN, i] = u * u * bend, -risk[i] * bend
        in_vv += weights[i] * u * u * u * slopes[i]
        in_both += u * risk[i] * bend
        in_edges += v * risk[i] * risk[i] * bend
    return value, in_v, in_edge, in_vv, in_both, in_edges


def _is_ordinary(index: Any, start: int, stop: int, low: float, high: float) -> bool:
    """Whether both cuts of every record lie where the normal's tails keep their digits."""
    least, most = np.inf, -np.inf
    for i in range(start, stop):
        least, most = min(least, index[i]), max(most, index[i])
    return low + least > _NORMAL_UNDERFLOWS and high + most < -_NORMAL_UNDERFLOWS


def _between_cuts(
    start: int,
    stop: int,
    lower: float,
    upper: float,
    weights: Any,
    index: Any,
    by_record: Any,
    with_index: Any,
) -> tuple[float, float, float, float, float, float]:
    """The plain ordered probit, P = Φ(log upper + η) − Φ(log lower + η), with its Hessian.

    Returns the weighted sums of the value, its slopes in the two edges, and their three second
    derivatives. Those that pair with the index go by record.
    """
    value = in_a = in_b = in_aa = in_ab = in_bb = 0.0
    low, high = math.log(lower), math.log(upper)
    for i in range(start, stop):
        a, b, weight = low + index[i], high + index[i], weights[i]
        side = math.sqrt(0.5) if b < 0 else -math.sqrt(0.5)
        chance = 0.5 * abs(math.erfc(-side * a) - math.erfc(-side * b))
        by_record[0, i] = math.log(chance)
        scale = 1 / (chance * math.sqrt(2 * math.pi))
        da, db = -math.exp(-0.5 * a * a) * scale, math.exp(-0.5 * b * b) * scale
        aa, ab, bb = -weight * da * (a + da), -weight * da * db, -weight * db * (b + db)
        by_record[1, i], by_record[3, i] = da + db, aa + 2 * ab + bb
        with_index[OWN, i - start] = (aa + ab) / lower
        with_index[OWN + 1, i - start] = (ab + bb) / upper
        value, in_a, in_b = value + weight * by_record[0, i], in_a + weight * da, in_b + weight * db
        in_aa, in_ab, in_bb = in_aa + aa, in_ab + ab, in_bb + bb
    bends = (in_aa - in_a) / lower**2, in_ab / (lower * upper), (in_bb - in_b) / upper**2
    return value, in_a / lower, in_b / upper, *bends


def _curvature(
    bend: Any, kernel: Any, mass: Any, u: Any, risk: float, width: int, edges: int, rounds: bool
) -> None:
    """P″ in a record's own coordinates, as an upper triangle. The edges start at `edges`."""
    for a in range(edges + width):
        for b in range(a, edges + width):
            bend[a, b] = 0.0
    for j in range(width):
        k, here, after = kernel[0, j, 0], edges + j, edges + j + 1
        low, high = u[j], u[j + 1]
        lo, hi = mass[j, LO], mass[j, HI]
        lo_index = lo + mass[j, LOLO] * low + mass[j, LOHI] * high
        hi_index = hi + mass[j, HIHI] * high + mass[j, LOHI] * low
        bend[INDEX, INDEX] += k * (lo_index * low + hi_index * high)
        bend[INDEX, VARIANCE] += k * (mass[j, LOV] * low + mass[j, HIV] * high)
        bend[VARIANCE, VARIANCE] += k * mass[j, VV]
        bend[INDEX, here] += k * lo_index * risk
        bend[VARIANCE, here] += k * mass[j, LOV] * risk
        bend[here, here] += k * mass[j, LOLO] * risk * risk
        if j + 1 < width:
            bend[INDEX, after] += k * hi_index * risk
            bend[VARIANCE, after] += k * mass[j, HIV] * risk
            bend[here, after] += k * mass[j, LOHI] * risk * risk
            bend[after, after] += k * mass[j, HIHI] * risk * risk
        for a in range(SHIFT, edges if rounds else SHIFT):
            if a != VARIANCE and kernel[0, j, a]:
                slope = kernel[0, j, a]
                bend[INDEX, a] += slope * (lo * low + hi * high)
                bend[min(a, VARIANCE), max(a, VARIANCE)] += slope * mass[j, V]
                bend[a, here] += slope * lo * risk
                if j + 1 < width:
                    bend[a, after] += slope * hi * risk
            if a != VARIANCE:
                bend[SHIFT, a] += kernel[1, j, a] * mass[j, M]


def _sum_of_products(first: Any, row: int, x: Any, covariate: int, start: int, count: int) -> float:
    """In four strands, which the processor can add side by side."""
    a = b = c = d = 0.0
    whole, base = count - count % 4, np.uint64(start)
    for i in range(np.uint64(whole // 4)):
        k = np.uint64(4) * i
        a += first[row, k] * x[covariate, base + k]
        b += first[row, k + np.uint64(1)] * x[covariate, base + k + np.uint64(1)]
        c += first[row, k + np.uint64(2)] * x[covariate, base + k + np.uint64(2)]
        d += first[row, k + np.uint64(3)] * x[covariate, base + k + np.uint64(3)]
    for i in range(whole, count):
        a += first[row, i] * x[covariate, start + i]
    return (a + b) + (c + d)


@compiled(
    *(_frailty_terms, _by_series, _set_edge, _gamma, _log_normal_tail, _probit, _breslow),
    *(_is_ordinary, _between_cuts),
    *(_gather_parameters, _weigh, _log_survivals, _survivors, _curvature, _sum_of_products),
)
def sum_records(
    wanted: int, law: int, first: int, last: int, records: Any, windows: Any, point: Any, out: Any
) -> float:
    """The weighted log-likelihood of some records of one arm. Derivatives are added to `out`.

    Those in the variance, the rounding's parameters and the edges H share one axis, in that
    order. With DRAW, `weights` are uniform numbers, and each record's value becomes a place. With
    SHARES, each record's weight is shared out over the places of `gradient`, given its report.
    """
    cells, weights, x, slopes_of_outcome, codes, terms_of_outcome, index, risk, odds = records
    lowest, opening, ended, settled, starts, source, share = windows
    variance, cumulative, chances, slopes, widest = point
    by_record, gradient, by_chance, scores, mixed, dense, band = out
    rounding = slopes[2] if wanted >= SCORES else 0
    own, slot = np.zeros(rounding, np.int64), np.zeros(rounding, np.int64)
    logs = np.log(cumulative) if law == PROBIT else cumulative
    mass, kernel = np.zeros((widest, VV + 1)), np.zeros((2, widest, OWN + rounding))
    u, score = np.zeros(widest + 1), np.zeros(OWN + rounding + widest)
    size = len(score) if wanted == HESSIAN else 0
    bend, summed = np.empty((size, size)), np.empty((size, size))
    with_index, with_shift = np.empty((size, _RUN)), np.empty((size if len(odds) else 0, _RUN))
    terms, total, stop = np.empty((4, _RUN)), 0.0, first
    while stop < last:
        start, cell, stop = stop, cells[stop], min(last, stop + _RUN)
        if cells[stop - 1] != cell:  # they are sorted
            stop = start + 1
            while cells[stop] == cell:
                stop += 1
        edge, place, width = lowest[cell], opening[cell], 0
        # Past an infinite baseline nobody is left, so the window's last place takes the rest.
        while place + width < opening[cell + 1] and cumulative[edge + width] < np.inf:
            width += 1
        closed = ended[cell] and place + width == opening[cell + 1]
        rounds = starts[opening[cell + 1]] > starts[place]
        is_shifted = rounds and len(odds) > 0
        moving = _gather_parameters(own, slot, windows, cell, slopes) if rounding else 0
        edges, at_edge = OWN + moving, 1 + rounding + edge
        if wanted == HESSIAN:
            for a in range(edges + width):
                for b in range(a, edges + width):
                    summed[a, b] = 0.0
        is_plain = width == 1 and not rounds and settled[place] == 1 and law != PROBIT
        if is_plain and wanted == VALUE:
            run, level = slice(start, stop), cumulative[edge]
            total += _log_survivals(level, variance, weights[run], risk[run], by_record[0][run])
            remaining = 0
        elif is_plain and wanted >= GRADIENT and wanted != SCORES:
            run, level = slice(start, stop), cumulative[edge]
            sums = _survivors(
                wanted,
                start,
                level,
                variance,
                weights[run],
                risk[run],
                terms,
                by_record,
                with_index,
            )
            total += sums[0]
            gradient[0] += sums[1]
            gradient[at_edge] += sums[2]
            if wanted == HESSIAN:
                summed[VARIANCE, VARIANCE], summed[VARIANCE, OWN], summed[OWN, OWN] = sums[3:]
            remaining = 0
        elif (
            wanted == HESSIAN
            and law == PROBIT
            and (width == 2 and closed and not rounds and settled[place] == 1)
            and logs[edge] < logs[edge + 1] - 1e-6
            and _is_ordinary(index, start, stop, logs[edge], logs[edge + 1])
        ):
            lower, upper = cumulative[edge], cumulative[edge + 1]
            sums = _between_cuts(start, stop, lower, upper, weights, index, by_record, with_index)
            total += sums[0]
            gradient[at_edge] += sums[1]
            gradient[at_edge + 1] += sums[2]
            summed[OWN, OWN], summed[OWN, OWN + 1], summed[OWN + 1, OWN + 1] = sums[3:]
            remaining = 0
        else:
            remaining = stop - start
        for i in range(start, start + remaining):
            weight, own_odds = weights[i], odds[i] if is_shifted else 1.0
            if is_shifted or i == start:
                _weigh(kernel, windows, cell, chances, slopes, slot, own_odds, edges - 1)
            for j in range(width):
                u[j] = cumulative[edge + j] * risk[i]
            u[width] = 0.0
            if width == 0:
                log_scale = 0.0
            elif law == PROBIT:
                log_scale = _probit(mass, u, width, logs, edge, index[i], closed)
            elif law == BRESLOW and closed:
                log_scale = _breslow(mass, u, width)
            else:
                log_scale = _gamma(mass, u, width, variance, law == FRAILTY and wanted > VALUE)
            chance = 0.0
            for j in range(width):
                chance += kernel[0, j, 0] * mass[j, M]
            if wanted == SHARES:
                for j in range(width if weight else 0):
                    gradient[place + j] += weight * kernel[0, j, 0] * mass[j, M] / chance
                continue
            if wanted == DRAW:
                j, left = 0, weight * chance - kernel[0, 0, 0] * mass[0, M]
                while left >= 0 and j + 1 < width:
                    j += 1
                    left -= kernel[0, j, 0] * mass[j, M]
                by_record[0, i] = j
                continue
            by_record[0, i] = log_scale + math.log(chance)
            total += weight * by_record[0, i] if weight else 0.0
            if wanted == VALUE:
                continue

            # The score s = P′ / P. A record left out of a resample may be impossible.
            inverse = 1 / chance if weight or chance > 1e-150 else 0.0
            in_index = in_variance = in_shift = carried = 0.0
            for a in range(OWN, edges):
                score[a] = 0.0
            for j in range(width):
                k, relative = kernel[0, j, 0] * inverse, mass[j, M] * inverse
                in_u, carried = k * mass[j, LO] + carried, k * mass[j, HI]
                in_index += in_u * u[j]
                in_variance += k * mass[j, V]
                score[edges + j] = in_u * risk[i]
                gradient[at_edge + j] += weight * in_u * risk[i]
                if not rounds:
                    continue
                in_shift += kernel[0, j, SHIFT] * relative
                for a in range(OWN, edges):
                    score[a] += kernel[0, j, a] * relative
                for t in range(starts[place + j], starts[place + j + 1]):
                    pull = weight * share[t] * relative
                    if is_shifted:
                        scale = 1 / (1 + chances[source[t]] * (own_odds - 1))
                        pull *= own_odds * scale * scale
                        by_chance[1, source[t]] += pull * 2 * (1 - own_odds) * scale
                    by_chance[0, source[t]] += pull
            score[INDEX], score[SHIFT], score[VARIANCE] = in_index, in_shift, in_variance
            by_record[1, i], by_record[2, i] = in_index, in_shift
            gradient[0] += weight * in_variance
            if wanted == SCORES:
                scores[i - first, 0] = in_variance
                for a in range(moving):
                    scores[i - first, 1 + own[a]] = score[OWN + a]
                for j in range(width):  # here `band` holds the edges' slopes in the baseline
                    for b in range(band.shape[1]):
                        scores[i - first, 1 + rounding + b] += score[edges + j] * band[edge + j, b]
            if wanted != HESSIAN:
                continue

            # The Hessian of log P is P″ / P − s s′.
            _curvature(bend, kernel, mass, u, risk[i], width, edges, rounds)
            by_record[3, i] = weight * (bend[INDEX, INDEX] * inverse - in_index * in_index)
            for b in range(VARIANCE, edges + width):
                with_index[b, i - start] = weight * (bend[INDEX, b] * inverse - in_index * score[b])
            if is_shifted:
                by_record[4, i] = weight * (bend[INDEX, SHIFT] * inverse - in_index * in_shift)
                by_record[5, i] = weight * (bend[SHIFT, SHIFT] * inverse - in_shift * in_shift)
                for b in range(VARIANCE, edges + width):
                    with_shift[b, i - start] = weight * (
                        bend[SHIFT, b] * inverse - in_shift * score[b]
                    )
            for a in range(VARIANCE if law == FRAILTY else OWN, edges + width):
                for b in range(a, edges + width):
                    summed[a, b] += weight * (bend[a, b] * inverse - score[a] * score[b])
        if wanted != HESSIAN:
            continue
        for b in range(VARIANCE if law == FRAILTY else OWN, edges + width):
            column = at_edge + b - edges if b >= edges else 1 + own[b - OWN] if b >= OWN else 0
            for c in range(len(x) if is_shifted else slopes_of_outcome):
                if c < slopes_of_outcome:
                    mixed[column, c] += _sum_of_products(with_index, b, x, c, start, stop - start)
                else:
                    mixed[column, c] += _sum_of_products(with_shift, b, x, c, start, stop - start)
            for c in range(len(codes) if is_shifted else terms_of_outcome):
                paired = with_index if c < terms_of_outcome else with_shift
                for i in range(start, stop):
                    mixed[column, codes[c, i]] += paired[b, i - start]
            for a in range(VARIANCE, b + 1):
                if a < edges:
                    dense[1 + own[a - OWN] if a >= OWN else 0, column] += summed[a, b]
                else:
                    band[edge + a - edges, b - a] += summed[a, b]
    return total


@compiled()
def band_times(band: Floats, matrix: Floats) -> Floats:
    """B @ matrix, for the symmetric B whose entry (e, e + d) is band[e, d]."""
    product = np.zeros(matrix.shape)
    for e in range(len(band)):
        for d in range(band.shape[1]):
            if band[e, d]:
                for b in range(matrix.shape[1]):
                    product[e, b] += band[e, d] * matrix[e + d, b]
                    if d:
                        product[e + d, b] += band[e, d] * matrix[e, b]
    return product
