"""Linear quantile processes: their mesh of levels, rank scores, and implied distributions."""

import numpy as np

from cipy._typing import Array
from cipy.numerics.jit import kernel

#: A row lies on a fitted line within this share of the outcome's spread.
_ON_THE_LINE = 1e-8


def mesh_levels(count: int, thinnest: float) -> Array:
    """``count`` evenly spaced levels, and others that halve each tail down to ``thinnest``."""
    tails = 0.5 ** np.arange(8, 0, -1) / (count + 1)
    tails = tails[tails >= thinnest]
    return np.r_[tails, np.arange(1, count + 1) / (count + 1), 1.0 - tails[::-1]]


def interpolation(levels: Array, points: Array) -> Array:
    """Points by levels: the weights that read a process between its levels."""
    return np.column_stack([np.interp(points, levels, unit) for unit in np.eye(len(levels))])


def standardise(values: Array) -> tuple[float, float]:
    """A centre and a positive spread that outliers and ties do not spoil."""
    centre = float(np.median(values))
    gaps = np.abs(values - centre)
    return centre, float(np.median(gaps[gaps > 0.0])) if gaps.any() else 1.0


def rank_scores(matrix: Array, residuals: Array, weights: Array, levels: Array | float) -> Array:
    """``1{residual < 0} - level`` for one quantile regression, with a rule for rows on the line.

    Those rows get the smallest scores that make the first-order conditions hold exactly. Without
    ties that is the dual solution (Gutenbrunner and Jureckova's rank scores), which is continuous
    in the levels. Columns should be orthonormal, and residuals in units of the outcome's spread.
    """
    scores = (residuals < 0.0) - levels
    on = np.flatnonzero(np.abs(residuals) <= _ON_THE_LINE)
    scores[on] = 0.0
    rows = matrix[on]
    gram = (rows.T * weights[on]) @ rows
    gram.flat[:: len(gram) + 1] += 1e-12
    scores[on] = -rows @ np.linalg.solve(gram, (weights * scores) @ matrix)
    return scores


@kernel
def _accumulate(quantiles: Array, shares: Array, weights: Array, points: Array, out: Array) -> None:
    count = quantiles.shape[1]
    whole = np.zeros(points.size + 1)
    for i in range(len(quantiles)):
        q, share, weight = quantiles[i], shares[min(i, len(shares) - 1)], weights[i]
        for k in range(1, count):  # an insertion sort, because few quantiles cross
            value, place = q[k], k
            while place > 0 and q[place - 1] > value:
                q[place] = q[place - 1]
                place -= 1
            q[place] = value
        k = 0
        for j in range(points.size):
            while k < count and q[k] <= points[j]:
                k += 1
            if k == count:
                whole[j] += weight
                break
            if k > 0:
                part = (points[j] - q[k - 1]) / (q[k] - q[k - 1])
                out[j] += weight * (share[k - 1] + part * (share[k] - share[k - 1]))
    total = 0.0
    for j in range(points.size):
        total += whole[j]
        out[j] += total


def lifted(points: Array) -> Array:
    """Points that are at or above any quantile which equals them but for rounding."""
    return points + 1e-11 * max(np.abs(points).max(), 1e-300)


def process_cdf(
    matrix: Array, coefficients: Array, shares: Array, weights: Array, points: Array
) -> Array:
    """The weighted sum over rows of the distribution functions that a process implies.

    Row i has the quantiles ``coefficients @ matrix[i]``, which are sorted and joined by lines.
    ``shares`` is the probability below each: one row of them for all, or one for each row.
    ``points`` are sorted.
    """
    out = np.zeros(len(points))
    shares = np.array(shares, dtype=np.float64, order="C", ndmin=2)
    _accumulate(
        matrix @ coefficients.T, shares, np.array(weights, dtype=np.float64), lifted(points), out
    )
    return out
