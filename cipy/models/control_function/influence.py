"""The control function's influence functions.

The first stage moves each row's control. That moves the second stage's scores, and the average
that is taken over the controls.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cipy._typing import Array, Parameters
from cipy.design.design import Design
from cipy.design.target import Target
from cipy.estimation.functionals import Functional, Influence
from cipy.estimation.scores import (
    BLOCK_ROWS,
    Fits,
    Response,
    every_coefficient,
    least_squares,
    outer_rows,
)
from cipy.models.control_function.estimator import ControlEstimator
from cipy.models.control_function.stages import Curve, Indexed, Stage
from cipy.numerics.processes import interpolation
from cipy.numerics.threads import added_up

_STEP = 1e-5


class _LinearStages:
    """One solution, to first order."""

    def __init__(self, estimator: ControlEstimator, parameters: Parameters) -> None:
        self.estimator, self.parameters, design = estimator, parameters, estimator.design
        self.design, self.controls = design, estimator.controls(parameters)
        (rows, weights), first = design.thinned_cells, estimator.first
        given = design.exogenous(rows), design.d[rows], weights
        self._steps = _STEP * np.diag([1.0, design.d.std()])
        #: The fits behind the rank, and behind the residual if a term uses it.
        self.first = [first.linearised(parameters[first.key], *given)]
        if estimator.regressors.control.residual:
            self.first.append(least_squares(*given, parameters["residual.coef"]))
        rows, weights = rows[estimator.kept[rows]], weights[estimator.kept[rows]]
        self._sample = self.matrices(design, rows)[0], design.y[rows], weights
        self.second = estimator.second.linearised(parameters[estimator.second.key], *self._sample)

    @property
    def mean(self) -> Fits:
        """The least-squares second stage."""
        return least_squares(*self._sample, self.parameters["mean.coef"])

    def matrices(
        self, design: Design, rows: Array, base: Array | None = None, *, slopes: bool = False
    ) -> tuple[Array, list[Array]]:
        """The second stage's matrix, and its derivative in each control."""
        regressors, controls = self.estimator.regressors, self.controls[rows]
        matrix = regressors(design, rows, regressors.control(controls), base)
        steps = self._steps[: slopes * len(self.first)]
        moved = (regressors(design, rows, regressors.control(controls + s), base) for s in steps)
        return matrix, [(own - matrix) / step.sum() for own, step in zip(moved, steps, strict=True)]

    def _loadings(self, rows: Array) -> list[tuple[Array, Array]]:
        """For each control: some knots, and its derivative in the coefficients at those."""
        exogenous, first = self.design.exogenous(rows), self.estimator.first
        given = exogenous, self.first[0].coefficients, self.design.d[rows], self.controls[rows, 0]
        weights = first.score_slopes(*given)
        knots = np.flatnonzero(weights.any(axis=0))
        own = [(knots, outer_rows(weights[:, knots], exogenous)), (np.zeros(1, int), -exogenous)]
        return own[: len(self.first)]

    def _passed(self, weights: Array, changes: Callable[[Array], list[Array]]) -> list[Array]:
        """The gradients in the first stages' coefficients of a weighted sum, given the
        ``changes`` in its terms with each control."""
        rows = np.flatnonzero(weights)
        rows = rows[np.argsort(self.controls[rows, 0], kind="stable")]  # a block needs few knots

        def sums(block: slice) -> list[Array]:
            own, totals = rows[block], []
            for fits, (knots, loadings), change in zip(
                self.first, self._loadings(own), changes(own), strict=True
            ):
                totals.append(np.zeros((*fits.coefficients.shape, change.shape[1])))
                product = (loadings.T * weights[own]) @ change
                totals[-1][knots] = product.reshape(len(knots), *totals[-1].shape[1:])
            return totals

        return added_up(sums, len(rows), BLOCK_ROWS // 4)

    def influence(
        self, fits: Fits, response: Response, direct: list[Array] | None = None
    ) -> Influence:
        """That of outputs which follow a second stage, and have ``direct`` gradients in the
        first."""
        design, kept = self.design, self.estimator.kept

        def score_changes(rows: Array) -> list[Array]:
            matrix, slopes = self.matrices(design, rows, slopes=True)
            scores, densities = fits.at(matrix, design.y[rows])
            return [
                outer_rows(scores, own)
                - outer_rows(densities * (own @ fits.coefficients.T), matrix)
                for own in slopes
            ]

        through = []
        for k, sums in enumerate(self._passed(design.thinned * kept, score_changes)):
            gradient = response.to_sums(sums.reshape(-1, sums.shape[-1])).reshape(
                *sums.shape[:2], -1
            )
            gradient += 0.0 if direct is None else direct[k]
            through.append(Response(gradient.transpose(2, 0, 1), self.first[k].inverses))

        def rows(chosen: Array) -> Array:
            matrix, exogenous = self.matrices(design, chosen)[0], design.exogenous(chosen)
            out = response.to_rows(
                fits.at(matrix, design.y[chosen])[0] * kept[chosen, None], matrix
            )
            for stage, own in zip(self.first, through, strict=True):
                out += own.to_rows(stage.at(exogenous, design.d[chosen])[0], exogenous)
            return out

        return Influence(response.size, rows)

    def average(self, doses: Array, target: Target, *, means: bool) -> Influence:
        """That of the distributions at some doses, or of the least-squares means."""
        estimator, stage = self.estimator, self.estimator.second
        fits, bases = self.mean if means else self.second, list(map(self.design.dose_base, doses))
        weights = target.averaging(self.design) * estimator.kept
        used, total = np.flatnonzero(weights), weights.sum()

        def curves(rows: Array, slopes: bool = False) -> list[tuple[Array, list[Array], Curve]]:
            pairs = (self.matrices(target.design, rows, base, slopes=slopes) for base in bases)
            read = Indexed.linear if means else stage.curve
            return [(matrix, own, read(matrix, fits.coefficients)) for matrix, own in pairs]

        def sums(block: slice) -> list[Array]:
            own, parts = weights[used[block]], curves(used[block])
            count = len(fits.coefficients)
            return [
                np.concatenate([own @ curve.shares for _, _, curve in parts]),
                np.concatenate([curve.gradient(matrix, own, count) for matrix, _, curve in parts]),
            ]

        def changes(rows: Array) -> list[Array]:
            parts = curves(rows, slopes=True)
            return [
                np.hstack([curve.moved_by(own[k] @ fits.coefficients.T) for _, own, curve in parts])
                for k in range(len(self.first))
            ]

        mean, gradient = (own / total for own in added_up(sums, len(used), BLOCK_ROWS // 4))
        response = Response(gradient, fits.inverses, diagonal=means or stage.axis == "threshold")
        fitting = self.influence(fits, response, self._passed(weights / total, changes))

        def rows(chosen: Array) -> Array:
            own = np.hstack([curve.shares for _, _, curve in curves(chosen)]) - mean
            own *= target.part(chosen) * estimator.kept[chosen, None] / total
            return own + fitting.rows(chosen)

        return Influence(len(mean), rows)


class LinearisedControl(ControlEstimator):
    """Its draws need no refits."""

    multiplier = True
    _linearised: _LinearStages | None = None

    def _linear(self, parameters: Parameters) -> _LinearStages:
        if (latest := self._linearised) is None or latest.parameters is not parameters:
            self._linearised = latest = _LinearStages(self, parameters)
        return latest

    def _averaged(
        self, doses: Array, means: bool, parameters: Parameters, target: Target
    ) -> Influence:
        return self._linear(parameters).average(doses, target, means=means)

    def cdf_at(self, doses: Array) -> Functional:
        return replace(super().cdf_at(doses), influence=partial(self._averaged, doses, False))

    def means_at(self, doses: Array) -> Functional:
        return replace(super().means_at(doses), influence=partial(self._averaged, doses, True))

    def selection(self) -> Functional:
        def influence(parameters: Parameters, target: Target) -> Influence:
            linear, (chosen, loadings) = (
                self._linear(parameters),
                self.selection_terms(self.design.weights),
            )
            between = interpolation(self.second.knots, chosen)
            gradient = np.einsum("lk,ca->lcka", between, loadings).reshape(
                -1, *linear.second.coefficients.shape
            )
            return linear.influence(linear.second, Response(gradient, linear.second.inverses))

        return replace(super().selection(), influence=influence)

    def coefficients(self) -> Functional:
        def response(stage: Stage, fits: Fits) -> Response:
            count, width = fits.coefficients.shape
            if count == len(stage.points):
                units = np.broadcast_to(np.eye(width)[:, None], (width, count, width))
                return Response(units, fits.inverses, diagonal=True)
            gradient = every_coefficient(
                interpolation(stage.knots, np.arange(len(stage.points))), width
            )
            gradient = gradient.reshape(-1, width, count, width).swapaxes(0, 1)
            return Response(gradient.reshape(-1, count, width), fits.inverses)

        def influence(parameters: Parameters, target: Target) -> Influence:
            linear, design = self._linear(parameters), self.design
            first = response(self.first, linear.first[0])
            second = linear.influence(linear.second, response(self.second, linear.second))

            def rows(chosen: Array) -> Array:
                exogenous = design.exogenous(chosen)
                own = first.to_rows(linear.first[0].at(exogenous, design.d[chosen])[0], exogenous)
                return np.hstack([own, second.rows(chosen)])

            return Influence(first.size + second.size, rows)

        return replace(super().coefficients(), influence=influence)
