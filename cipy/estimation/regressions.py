"""Probit distribution regression as one stage of an estimator."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from cipy._typing import Array, Parameters
from cipy.design.design import Design
from cipy.errors import DataError
from cipy.estimation.averages import Average, Index, Linear, Load, Regression, Rows
from cipy.limits import check_size
from cipy.numerics import normal
from cipy.numerics.binary import (
    binary_path,
    likelihood,
    probit_residuals,
    slope_ridge,
    tiled,
    tiled_by_blocks,
)
from cipy.numerics.linear import Basis, add_product
from cipy.numerics.noise import Noise
from cipy.numerics.shrinkage import NO_SHRINKAGE, Shrinkage, ShrunkBasis


class CellRegression(Regression):
    """A regression on some of the rows, in which identical rows are merged into weights."""

    def __init__(
        self, name: str, design: Design, values: Array, thresholds: Array, subset: Array | None
    ) -> None:
        self.name, self.design, self.values, self.thresholds = name, design, values, thresholds
        self.subset = np.ones(design.nobs, dtype=bool) if subset is None else subset
        self._used = self.subset[design.cells.first]
        self.rows = design.cells.first[self._used]  #: one row of each group of identical rows

    def totals(self, weights: Array) -> Array:
        """The weight of each of ``rows``."""
        return self.design.cells.total(weights)[self._used]

    def occupied(self, weights: Array) -> tuple[Array, Array]:
        """Those of ``rows`` that have some weight, and that weight."""
        totals = self.totals(weights)
        if not totals.any():
            raise DataError(f"The equation for {self.name} has no rows.")
        return self.rows[totals > 0.0], totals[totals > 0.0]

    @cached_property
    def identity(self) -> str:
        lower = np.count_nonzero(self.design.d < self.design.d[self.rows].min())
        return f"{self.stage} {lower}"

    def basis_of(self, matrix: Rows, build: Callable[[Array, Array], Any] = Basis) -> Any:
        """Coordinates over the whole sample, so that subsets share one scale. ``build`` makes
        them from the matrix and its weights."""
        cells = self.design.cells
        counts = {"thresholds": len(self.thresholds), "pairs of columns": len(self.names) ** 2}
        mend = "Use a smaller y_grid=, fewer covariates, or absorb= in place of dummies."
        check_size("equations", counts, mend)
        if self.design.thinned is not self.design.weights:
            rows = np.flatnonzero(self.design.thinned)
            if (basis := build(matrix(rows), self.design.thinned[rows])).kept.all():
                return basis  # nearly orthonormal, which serves as well
        return build(matrix(cells.first), cells.total(self.design.weights))


def directions(loads: Sequence[Load], transform: Array, information: Array) -> list[Array]:
    """For each load, the vectors whose product with a row's score is that row's influence."""
    inverse, vectors = np.linalg.inv(information), []
    for load in loads:
        own = inverse if load.threshold is None else inverse[load.threshold]
        vectors.append((own @ (load.gradient @ transform)[:, :, None])[:, :, 0])
    return vectors


class Probit(CellRegression):
    """P(value <= threshold | row) = Phi(matrix @ coefficients), at each threshold.

    The matrix starts with the constant. It, ``values`` and ``subset`` must be functions of the
    design's outcome, treatment, instruments and covariates. Collinear columns get zeros.
    """

    def __init__(
        self,
        name: str,
        design: Design,
        matrix: Rows,
        names: Sequence[str],
        values: Array,
        thresholds: Array,
        subset: Array | None = None,
        shrinkage: Shrinkage = NO_SHRINKAGE,
    ) -> None:
        super().__init__(name, design, values, thresholds, subset)
        self.matrix, self.names, self.shrinkage = matrix, names, shrinkage

    @cached_property
    def basis(self) -> ShrunkBasis:
        """The coordinates in which the fit is solved."""
        return self.basis_of(self.matrix, partial(ShrunkBasis, shrinkage=self.shrinkage))

    @cached_property
    def _tiles(self) -> Array:
        transform = self.basis.transform
        return tiled_by_blocks(lambda own: self.matrix(self.rows[own]) @ transform, len(self.rows))

    def index(self, matrix: Rows, threshold: int | None = None) -> Index:
        """The index at other values of the columns."""
        return Index(self, matrix, threshold)

    def fit(
        self, weights: Array, fitted: Parameters, start: Parameters | None, noise: Noise | None
    ) -> Parameters:
        guess = None if start is None else self.basis.inside(self.coefficients(start))
        values, totals = self.values[self.rows], self.totals(weights)
        if not totals.any():
            raise DataError(f"The equation for {self.name} has no rows.")
        ridge = self.basis.ridge
        path = binary_path(self._tiles, values, self.thresholds, totals, "probit", guess, ridge)
        return {
            f"{self.name}.coef": self.basis.outside(path.coefficients),
            f"{self.name}.status": path.status,
        }

    def linearise(self, parameters: Parameters, loads: Sequence[Load]) -> Linear:
        coefficients, transform = self.coefficients(parameters), self.basis.transform
        values, totals = self.values[self.rows], self.totals(self.design.weights)
        tiles = self._tiles
        if self.design.thinned is not self.design.weights:
            rows, totals = self.occupied(self.design.thinned)
            tiles, values = tiled(self.matrix(rows) @ transform), self.values[rows]
        information = np.diag(slope_ridge(transform.shape[1]) + self.basis.ridge) + [
            likelihood(tiles, values, totals, True, float(threshold), at)[2]
            for threshold, at in zip(self.thresholds, self.basis.inside(coefficients), strict=True)
        ]
        vectors = [transform @ own.T for own in directions(loads, transform, information)]

        # Loads on single thresholds of one average make one product, however many they are.
        single: dict[int, tuple[list[int], list[Array]]] = {}
        for load, direction in zip(loads, vectors, strict=True):
            if load.threshold is not None:
                chosen, own = single.setdefault(load.average, ([], []))
                chosen.append(load.threshold)
                own.append(direction)
        stacked = {k: (tuple(chosen), np.vstack(own)) for k, (chosen, own) in single.items()}

        def add(rows: Array, arrays: list[Array]) -> None:
            matrix, products = self.matrix(rows), {}
            scores = probit_residuals(matrix @ coefficients.T, self.values[rows], self.thresholds)
            scores[~self.subset[rows]] = 0.0
            for load, direction in zip(loads, vectors, strict=True):
                if load.threshold is None:
                    add_product(arrays[load.average], scores, matrix @ direction)
            for average, (chosen, direction) in stacked.items():
                if chosen not in products:
                    products[chosen] = (scores[:, chosen, None] * matrix[:, None]).reshape(
                        len(rows), -1
                    )
                arrays[average] += products[chosen] @ direction

        return Linear(add)


def normal_average(index: Index) -> Average:
    """The average of Phi(index), rearranged row by row."""
    return Average(
        [index], normal.cdf, slopes=lambda a: (normal.cdf(a), [normal.pdf(a)]), rearrange=True
    )
