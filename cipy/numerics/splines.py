"""Natural cubic splines with five knots, as the terms that they add to a straight line."""

import numpy as np

from cipy._typing import Array
from cipy.numerics.linear import Basis, weighted_quantile

#: The usual quantiles for five knots.
_KNOT_LEVELS = np.array([0.05, 0.275, 0.5, 0.725, 0.95])


def spline_knots(values: Array, weights: Array) -> Array:
    """Knots for ``natural_spline``. They mirror when the values do."""
    # The levels are symmetric, so the ends of each one's range of quantiles mirror each other.
    ends = weighted_quantile(values, np.r_[_KNOT_LEVELS, _KNOT_LEVELS + 2e-10], weights)
    knots = ends.reshape(2, -1).mean(axis=0)
    return knots[np.diff(knots, prepend=-np.inf) > 1e-6 * np.ptp(knots)]


def natural_spline(values: Array, knots: Array) -> Array:
    """The terms beyond a line of a cubic spline that is straight outside its knots."""
    if len(knots) < 3:
        return np.empty((len(values), 0))
    values, knots = (values - knots[0]) / np.ptp(knots), (knots - knots[0]) / np.ptp(knots)
    inside, starts = np.minimum(values, 1.0), knots[:-1, None]
    gaps = np.maximum(inside - starts, 0.0)
    terms = gaps * gaps * (gaps + 3.0 * (values - inside)) / (1.0 - starts)
    return (terms[:-1] - terms[-1]).T


def spline_matrix(values: Array, knots: Array) -> Array:
    """A constant, the values, and their ``natural_spline``."""
    return np.vstack([np.ones(len(values)), values, natural_spline(values, knots).T]).T


def curve_shape(knots: Array) -> Array:
    """The map from ``spline_matrix`` to curves that are orthonormal between the outer knots.

    They are scaled on an even grid and not on the data, so that none is stretched to tell apart
    values that lie close together.
    """
    if len(knots) < 3:
        return np.empty((2, 0))
    grid = np.linspace(knots[0], knots[-1], 201)
    return Basis(spline_matrix(grid, knots), np.ones(len(grid))).transform[:, 2:]
