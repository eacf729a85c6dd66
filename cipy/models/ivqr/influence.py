"""The influence functions of IV quantile regression (Chernozhukov and Hansen 2006)."""

from dataclasses import replace
from functools import partial

import numpy as np

from cipy._typing import Array, Parameters
from cipy.design.target import Target
from cipy.estimation.first_stage import conditional_strengths
from cipy.estimation.functionals import Functional, Influence
from cipy.estimation.scores import (
    BLOCK_ROWS,
    Response,
    Windows,
    every_coefficient,
    inverse_jacobians,
    knots_among,
)
from cipy.models.ivqr.estimator import IVQREstimator
from cipy.numerics.linear import Basis, cross_product
from cipy.numerics.process_slopes import Located, locate
from cipy.numerics.processes import interpolation
from cipy.numerics.threads import added_up

#: A mesh of up to this many levels is linearised at all of them.
_EVERY_LEVEL = 60


class _LinearProcess:
    """One solution, to first order. The instruments are the treatment terms' fitted values."""

    def __init__(self, estimator: IVQREstimator, parameters: Parameters) -> None:
        self.design, self.parameters, levels = estimator.design, parameters, estimator.levels
        knots = np.arange(len(levels)) if len(levels) <= _EVERY_LEVEL else knots_among(levels)
        self.levels, self.process, design = levels[knots], parameters["process"][knots], self.design
        exogenous, terms = design.exogenous(), design.treatment_terms.matrix()
        basis = Basis(exogenous, design.weights)
        self._first = (
            basis.transform
            @ cross_product(basis.applied(exogenous), terms, design.weights)
            / design.nobs
        )
        rows, weights = design.thinned_cells
        matrix = design.structural(rows)
        residuals = design.y[rows, None] - matrix @ self.process.T
        # A window needs as many rows as give its own first stage an F of a few.
        needed = min(
            3.0 * len(design.cells.first) / max(conditional_strengths(design).min(), 1.0), len(rows)
        )
        self.windows = Windows.of(residuals, weights, self.levels, matrix.shape[1], needed)
        slopes = self.windows(residuals)
        self.inverses = inverse_jacobians(self._instruments(rows), matrix, slopes, weights)

    def _instruments(self, rows: Array) -> Array:
        return np.hstack([self.design.x[rows], self.design.exogenous(rows) @ self._first])

    def rows(self, response: Response, rows: Array) -> Array:
        """Some rows' influence through the process."""
        residuals = self.design.y[rows, None] - self.design.structural(rows) @ self.process.T
        return response.to_rows(
            self.windows.scores(residuals, self.levels), self._instruments(rows)
        )


class LinearisedIVQR(IVQREstimator):
    """Its draws need no refits."""

    multiplier = True
    _latest: _LinearProcess | None = None

    def _linear(self, parameters: Parameters) -> _LinearProcess:
        if (latest := self._latest) is None or latest.parameters is not parameters:
            self._latest = latest = _LinearProcess(self, parameters)
        return latest

    def process(self) -> Functional:
        def influence(parameters: Parameters, target: Target) -> Influence:
            linear = self._linear(parameters)
            between = interpolation(linear.levels, self.levels)
            response = Response(
                every_coefficient(between, linear.process.shape[1]), linear.inverses
            )
            return Influence(response.size, partial(linear.rows, response))

        return replace(super().process(), influence=influence)

    def cdf_at(self, doses: Array) -> Functional:
        return replace(super().cdf_at(doses), influence=partial(self._cdf_influence, doses))

    def _cdf_influence(self, doses: Array, parameters: Parameters, target: Target) -> Influence:
        linear, weights = self._linear(parameters), target.averaging(self.design)
        used, total = np.flatnonzero(weights), weights.sum()

        def located(rows: Array, dose: float) -> tuple[Array, Located]:
            matrix = target.design.structural(rows, dose)
            return matrix, locate(
                matrix, linear.process, linear.levels, linear.levels, self.thresholds
            )

        def sums(block: slice) -> list[Array]:
            rows, count = used[block], len(linear.levels)
            parts = [located(rows, dose) for dose in doses]
            return [
                np.concatenate([weights[rows] @ own.shares for _, own in parts]),
                np.concatenate(
                    [own.gradient(matrix, weights[rows], count) for matrix, own in parts]
                ),
            ]

        mean, gradient = (own / total for own in added_up(sums, len(used), BLOCK_ROWS // 4))
        response = Response(gradient, linear.inverses)

        def rows(chosen: Array) -> Array:
            own = np.hstack([located(chosen, dose)[1].shares for dose in doses]) - mean
            return own * (target.part(chosen) / total) + linear.rows(response, chosen)

        return Influence(len(mean), rows)
