"""Conditional distributions by quantile regression or by distribution regression."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
from scipy.special import expit, ndtri

from cipy._typing import Array, Parameters
from cipy.estimation.averages import BLOCK_ENTRIES
from cipy.models.control_function.kernels import add_histogram, add_probabilities, mesh_positions
from cipy.numerics.binary import binary_path, tiled
from cipy.numerics.linear import Basis, blocks, weighted_quantile
from cipy.numerics.quantile import QuantileSolver

_CELLS = 1 << 15


class Stage(ABC):
    """Regressions of one variable at each of some points: quantile levels, or thresholds."""

    axis: str  #: what the points are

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


class DistributionStage(Stage):
    """Equations (3.3) and (3.7)."""

    axis = "threshold"

    def __init__(self, name: str, thresholds: Array, link: str, floor: float) -> None:
        """Ranks are held between ``floor`` and ``1 - floor``."""
        super().__init__(name, thresholds)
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


def treatment_thresholds(d: Array, weights: Array, mesh: int, edge: float) -> Array:
    """Distinct quantiles of the treatment, each with some rows above it."""
    points = weighted_quantile(d, np.linspace(edge, 1.0 - edge, mesh), weights)
    return np.unique(np.minimum(points, d[d < d.max()].max()))
