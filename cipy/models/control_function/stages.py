"""Conditional distributions by quantile regression or by distribution regression."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, ndtri

from cipy._typing import Array, Parameters
from cipy.estimation.averages import BLOCK_ENTRIES
from cipy.estimation.scores import Fits, Windows, knots_among
from cipy.models.control_function.kernels import add_histogram, add_probabilities, mesh_positions
from cipy.numerics import normal
from cipy.numerics.binary import binary_path, binary_scores, tiled
from cipy.numerics.linear import Basis, blocks, weighted_quantile
from cipy.numerics.process_slopes import Located, locate, spacings
from cipy.numerics.quantile import QuantileSolver

_CELLS = 1 << 15


class Indexed(NamedTuple):
    """Rows by points: a function of each point's own index, and its derivative in that."""

    shares: Array
    slopes: Array

    @classmethod
    def linear(cls, matrix: Array, coefficients: Array) -> "Indexed":
        """The index itself."""
        index = matrix @ coefficients.T
        return cls(index, np.ones_like(index))

    def gradient(self, matrix: Array, weights: Array, points: int) -> Array:
        """One curve by points by columns: that of the weighted sum of ``shares``."""
        return ((self.slopes.T * weights) @ matrix)[None]

    def moved_by(self, changes: Array) -> Array:
        """The change in ``shares`` when the indexes change."""
        return self.slopes * changes


#: Some rows' distribution functions, to first order.
Curve = Located | Indexed


def _between(places: Array, count: int, sizes: Array) -> Array:
    """Rows by knots: each row's size, shared between the two knots around its place."""
    return np.maximum(1.0 - np.abs(places[:, None] - np.arange(count)), 0.0) * sizes[:, None]


class Stage(ABC):
    """Regressions of one variable at each of some points: quantile levels, or thresholds."""

    axis: str  #: what the points are
    knots: Array  #: the positions of the points at which it is linearised

    def __init__(self, name: str, points: Array) -> None:
        self.name, self.points, self.key = name, points, f"{name}.coef"

    @abstractmethod
    def fit(
        self, matrix: Array, values: Array, weights: Array, start: Parameters | None
    ) -> Parameters:
        """Coefficients as points by columns. Weights are positive."""

    @abstractmethod
    def scores(self, matrix: Array, coefficients: Array, values: Array) -> Array:
        """The normal score of each row's value in its conditional distribution."""

    @abstractmethod
    def total(self, matrix: Array, coefficients: Array, weights: Array) -> Array:
        """The weighted sum of the rows' distribution functions, at the thresholds."""

    @abstractmethod
    def linearised(self, coefficients: Array, matrix: Array, values: Array, weights: Array) -> Fits:
        """The fits at the knots."""

    @abstractmethod
    def score_slopes(
        self, matrix: Array, coefficients: Array, values: Array, scores: Array
    ) -> Array:
        """Rows by knots: the derivative of ``scores`` in the index at each."""

    @abstractmethod
    def curve(self, matrix: Array, coefficients: Array) -> Curve:
        """The rows' distribution functions, from the coefficients at the knots."""

    def _fitted(self, matrix: Array, coefficients: Array) -> Iterator[tuple[slice, Array]]:
        columns = np.ascontiguousarray(coefficients.T)
        for rows in blocks(len(matrix), max(BLOCK_ENTRIES // len(self.points), 16)):
            yield rows, matrix[rows] @ columns


class QuantileStage(Stage):
    """Equations (3.1) and (3.5), on equally spaced levels from ``edge`` to ``1 - edge``."""

    axis = "quantile"

    def __init__(
        self, name: str, values: Array, mesh: int, edge: float, thresholds: Array | None = None
    ) -> None:
        super().__init__(name, np.linspace(edge, 1.0 - edge, mesh))
        self.knots = knots_among(self.points)
        # Fits pass through rows, and lie flat along mass points, up to rounding.
        gaps = np.abs(values - np.median(values))
        self._tolerance = 1e-7 * float(np.median(gaps[gaps > 0.0]))
        # Neighbouring levels add to one bin, and would wait for each other. This parts them.
        self._scattered = np.argsort(np.arange(mesh) * 0.618034 % 1.0)
        # Each level stands for those nearest to it, so the two ends carry the tails.
        masses = np.diff(np.r_[0.0, (self.points[1:] + self.points[:-1]) / 2.0, 1.0])
        self._masses = masses[self._scattered]
        if thresholds is not None:
            self._limits = thresholds + self._tolerance
            self._scale = _CELLS / max(np.ptp(self._limits), self._tolerance)
            edges = self._limits[0] + np.arange(-1, _CELLS + 3) / self._scale
            self._table = np.searchsorted(self._limits, edges).astype(np.uint16)

    def fit(
        self, matrix: Array, values: Array, weights: Array, start: Parameters | None
    ) -> Parameters:
        first = None if start is None else start[self.key][0]
        return {self.key: QuantileSolver(matrix, values, weights).path(self.points, first)}

    def scores(self, matrix: Array, coefficients: Array, values: Array) -> Array:
        positions = [
            mesh_positions(quantiles, values[rows].copy(), self._tolerance)
            for rows, quantiles in self._fitted(matrix, coefficients)
        ]
        return np.interp(np.concatenate(positions), np.arange(len(self.points)), ndtri(self.points))

    def total(self, matrix: Array, coefficients: Array, weights: Array) -> Array:
        totals, lookup = np.zeros(len(self._limits) + 1), (self._limits, self._table, self._scale)
        for rows, quantiles in self._fitted(matrix, coefficients[self._scattered]):
            add_histogram(quantiles, weights[rows], self._masses, *lookup, totals)
        return np.cumsum(totals[:-1])

    def linearised(self, coefficients: Array, matrix: Array, values: Array, weights: Array) -> Fits:
        own, levels = coefficients[self.knots], self.points[self.knots]
        windows = Windows.of(values[:, None] - matrix @ own.T, weights, levels, matrix.shape[1])

        def scored(index: Array, seen: Array) -> tuple[Array, Array]:
            residuals = seen[:, None] - index
            return windows.scores(residuals, levels), windows(residuals)

        return Fits.of(scored, own, matrix, values, weights)

    def score_slopes(
        self, matrix: Array, coefficients: Array, values: Array, scores: Array
    ) -> Array:
        levels, count = self.points[self.knots], len(self.knots)
        places = np.interp(scores, ndtri(levels), np.arange(count))
        slopes = spacings(np.sort(matrix @ coefficients.T, axis=1), levels)
        own = slopes[np.arange(len(places)), np.minimum(places.astype(int), count - 2)]
        return _between(places, count, -1.0 * ((places > 0.0) & (places < count - 1)) / own)

    def curve(self, matrix: Array, coefficients: Array) -> Curve:
        levels = self.points[self.knots]
        return locate(matrix, coefficients, levels, levels, self._limits)


class DistributionStage(Stage):
    """Equations (3.3) and (3.7)."""

    axis = "threshold"

    def __init__(
        self, name: str, thresholds: Array, link: str, floor: float, every: bool = True
    ) -> None:
        """Ranks are held between ``floor`` and ``1 - floor``. ``every`` threshold is a knot, or
        else they are quantiles, of which some are."""
        super().__init__(name, thresholds)
        count = len(thresholds)
        self.knots = (
            np.arange(count) if every else knots_among((np.arange(count) + 1) / (count + 1))
        )
        self._link, self._limit = link, -ndtri(floor)

    def fit(
        self, matrix: Array, values: Array, weights: Array, start: Parameters | None
    ) -> Parameters:
        basis = Basis(matrix, weights)
        guess = None if start is None else basis.inside(start[self.key])
        tiles = tiled(matrix @ basis.transform)
        path = binary_path(tiles, values, self.points, weights / weights.mean(), self._link, guess)
        return {self.key: basis.outside(path.coefficients), f"{self.name}.status": path.status}

    def scores(self, matrix: Array, coefficients: Array, values: Array) -> Array:
        # Remark 2. A threshold's fit holds up to the next value, so it is placed halfway there,
        # which gives tied values the middle of their ranks.
        distinct = np.unique(values)
        knots = (self.points + distinct[np.searchsorted(distinct, self.points, "right")]) / 2.0
        position = np.interp(values, knots, np.arange(len(knots)))
        below = position.astype(np.int64)
        low, high = (
            np.einsum("ij,ij->i", matrix, coefficients[np.minimum(at, len(knots) - 1)])
            for at in (below, below + 1)
        )
        index = low + (position - below) * (high - low)
        scores = index if self._link == "probit" else ndtri(expit(index))
        return np.clip(scores, -self._limit, self._limit)

    def total(self, matrix: Array, coefficients: Array, weights: Array) -> Array:
        totals = np.zeros(len(self.points))
        for rows, indexes in self._fitted(matrix, coefficients):
            add_probabilities(indexes, weights[rows], self._link == "probit", totals)
        return totals

    def linearised(self, coefficients: Array, matrix: Array, values: Array, weights: Array) -> Fits:
        def scored(index: Array, seen: Array) -> tuple[Array, Array]:
            hits = seen[:, None] <= self.points[self.knots]
            return binary_scores(index, hits, self._link == "probit")

        fits = Fits.of(scored, coefficients[self.knots], matrix, values, weights)
        varies = (self.points[self.knots] >= values.min()) & (
            self.points[self.knots] < values.max()
        )
        return replace(fits, inverses=fits.inverses * varies[:, None, None])

    def score_slopes(
        self, matrix: Array, coefficients: Array, values: Array, scores: Array
    ) -> Array:
        places = np.interp(values, self.points[self.knots], np.arange(len(self.knots)))
        sizes = 1.0 * (np.abs(scores) < self._limit)
        if self._link != "probit":
            sizes *= normal.cdf(scores) * normal.cdf(-scores) / normal.pdf(scores)
        return _between(places, len(self.knots), sizes)

    def curve(self, matrix: Array, coefficients: Array) -> Curve:
        index = matrix @ coefficients.T
        if self._link == "probit":
            return Indexed(normal.cdf(index), normal.pdf(index))
        chances = expit(index)
        return Indexed(chances, chances * (1.0 - chances))


def treatment_thresholds(d: Array, weights: Array, mesh: int, edge: float) -> Array:
    """Distinct quantiles of the treatment, each with some rows above it."""
    points = weighted_quantile(d, np.linspace(edge, 1.0 - edge, mesh), weights)
    return np.unique(np.minimum(points, d[d < d.max()].max()))
