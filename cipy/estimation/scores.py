"""Regressions at several points, to first order: what influence functions are built from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from cipy._typing import Array
from cipy.numerics.linear import Basis, blocks, weighted_quantile
from cipy.numerics.processes import standardise

#: Levels are this far apart in normal score. Reading between them loses under 2% of an error.
_KNOT_GAP = 0.15
#: A residual under this share of its window is rounding.
_ON_THE_LINE = 1e-4
BLOCK_ROWS = 2048


def knots_among(levels: Array, wanted: Sequence[float] | Array = ()) -> Array:
    """The positions of the levels at which a process is linearised."""
    scores = ndtri(levels)
    even = np.linspace(scores[0], scores[-1], int(np.ptp(scores) / _KNOT_GAP) + 2)
    return np.unique(np.abs(scores[:, None] - np.r_[even, ndtri(wanted)]).argmin(axis=0))


def outer_rows(scores: Array, matrix: Array) -> Array:
    """Rows by points and columns, flattened."""
    return (scores[:, :, None] * matrix[:, None]).reshape(len(matrix), -1)


@dataclass(frozen=True, eq=False)
class Windows:
    """Kernel estimates of the density of quantile regressions' residuals at zero (Powell 1991)."""

    widths: Array  #: at each level
    typical: Array  #: the mean density
    pooled: Array  #: the share of it that each row's density takes

    @classmethod
    def of(
        cls, residuals: Array, weights: Array, levels: Array, columns: int, needed: float = 0.0
    ) -> "Windows":
        """``residuals`` are rows by levels. A window holds Hall and Sheather's share of the rows.

        A window with few rows would give a Jacobian that is noisy or singular, so each borrows
        rows from a model with one density for all: twice the ``columns``, or those ``needed``.
        """
        prior_rows = max(2.0 * columns, needed)
        rows, levels = weights.sum() ** 2 / (weights @ weights), np.clip(levels, 1e-4, 1.0 - 1e-4)
        scores = ndtri(levels)
        share = 2.6 * (0.917 * np.exp(-(scores**2)) / (2.0 * scores**2 + 1.0) / rows) ** (1.0 / 3.0)
        share = np.minimum(share, 1.6 * np.minimum(levels, 1.0 - levels))
        share = np.minimum(np.maximum(share, (10.0 + columns) / rows), 0.6)
        gaps = np.abs(residuals).T
        widths = [weighted_quantile(own, k, weights) for own, k in zip(gaps, share, strict=True)]
        least = 1e-4 * standardise(residuals[:, len(levels) // 2])[1]
        alone = cls(np.maximum(widths, least), np.zeros(len(levels)), np.zeros(len(levels)))
        typical = np.maximum(weights @ alone(residuals) / weights.sum(), 0.1 * share / alone.widths)
        return cls(alone.widths, typical, prior_rows / (prior_rows + share * rows))

    def scores(self, residuals: Array, levels: Array) -> Array:
        """The level, less one for a row under the line, and less a half for one on it."""
        return levels - np.clip(0.5 - residuals / (100.0 * _ON_THE_LINE * self.widths), 0.0, 1.0)

    def __call__(self, residuals: Array) -> Array:
        """Each row's density. The rows that a fit passes through do not count."""
        squares = (residuals / self.widths) ** 2
        own = np.maximum(1.0 - squares, 0.0) * (squares > _ON_THE_LINE**2) * (0.75 / self.widths)
        return own * (1.0 - self.pooled) + self.typical * self.pooled


def inverse_jacobians(instruments: Array, matrix: Array, slopes: Array, weights: Array) -> Array:
    """Points by columns by instruments: the inverse of each sum of weight times slope times the
    instruments times the matrix. Both start with the constant; collinear columns get zeros."""
    left = Basis(instruments, weights).transform
    right = left if matrix is instruments else Basis(matrix, weights).transform
    total = np.zeros((slopes.shape[1], left.shape[1] * right.shape[1]))
    for rows in blocks(len(matrix), max((1 << 20) // total.shape[1], 16)):
        pairs = outer_rows(instruments[rows] @ left, matrix[rows] @ right)
        total += (slopes[rows].T * weights[rows]) @ pairs
    return right @ np.linalg.pinv(total.reshape(len(total), left.shape[1], -1), 1e-10) @ left.T


@dataclass(frozen=True, eq=False)
class Fits:
    """Coefficients at some points. They change by ``inverses`` times the sum of weight times score
    times the columns, and a score falls by its *slope* as the row's index rises."""

    coefficients: Array
    inverses: Array
    #: Rows' indexes (rows by points) and values, to their scores and slopes.
    scored: Callable[[Array, Array], tuple[Array, Array]]

    @classmethod
    def of(
        cls,
        scored: Callable[[Array, Array], tuple[Array, Array]],
        coefficients: Array,
        matrix: Array,
        values: Array,
        weights: Array,
    ) -> "Fits":
        """Fits whose scores are for the matrix's own columns."""
        slopes = scored(matrix @ coefficients.T, values)[1]
        return cls(coefficients, inverse_jacobians(matrix, matrix, slopes, weights), scored)

    def at(self, matrix: Array, values: Array) -> tuple[Array, Array]:
        """Some rows' scores and slopes."""
        return self.scored(matrix @ self.coefficients.T, values)


def least_squares(matrix: Array, values: Array, weights: Array, coefficients: Array) -> Fits:
    """The same form for one least-squares fit."""

    def scored(index: Array, own: Array) -> tuple[Array, Array]:
        return own[:, None] - index, np.ones_like(index)

    return Fits.of(scored, coefficients[None], matrix, values, weights)


class Response:
    """How some outputs follow the sums of ``Fits``' scores."""

    def __init__(self, gradient: Array, inverses: Array, *, diagonal: bool = False) -> None:
        """``gradient`` is outputs by points by columns. If ``diagonal``, it is curves by points by
        columns, and each curve has an output at every point, which follows that point alone."""
        self.diagonal = diagonal
        self.directions = (gradient.swapaxes(0, 1) @ inverses).swapaxes(0, 1).copy()
        self.size = len(gradient) * (gradient.shape[1] if diagonal else 1)

    def to_sums(self, sums: Array) -> Array:
        """Anything by outputs, from the same by points and columns, flattened."""
        if not self.diagonal:
            return sums @ self.directions.reshape(self.size, -1).T
        sums = sums.reshape(len(sums), *self.directions.shape[1:])
        return np.einsum("ika,cka->ick", sums, self.directions).reshape(len(sums), -1)

    def to_rows(self, scores: Array, matrix: Array) -> Array:
        """Rows by outputs."""
        if not self.diagonal:
            return self.to_sums(outer_rows(scores, matrix))
        return np.hstack([scores * (matrix @ own.T) for own in self.directions])


def every_coefficient(between: Array, columns: int) -> Array:
    """The gradient of a process, as levels by columns, that is read ``between`` its knots."""
    return np.einsum("lk,ab->lakb", between, np.eye(columns)).reshape(-1, between.shape[1], columns)
