"""The curves with which results first saved in format 2 test their instrument.

``test_instrument`` chooses them when it is called, so a file does not hold them.
"""

import numpy as np

from cipy._typing import Array
from cipy.design.design import Design
from cipy.estimation.pilot import orthonormal
from cipy.numerics.linear import net_of, normal_scores
from cipy.numerics.splines import spline_knots, spline_matrix


def _new_curves(values: Array, basis: Array, weights: Array) -> Array:
    """The directions of a spline in some values, of which a tenth of the spread is new."""
    spline = orthonormal(spline_matrix(values, spline_knots(values, weights)), weights)[:, 2:]
    rest = net_of(spline, basis, weights)
    sizes, axes = np.linalg.eigh((rest.T * (weights / weights.sum())) @ rest)
    return rest @ axes[:, sizes > 0.01]


def _is_clear(design: Design, columns: Array, responses: Array, residuals: Array) -> bool:
    """Whether some response has a robust score statistic over 20, and gains enough to matter."""
    weights = design.weights
    totals, left = (columns.T * weights) @ residuals, weights @ residuals**2
    explained = np.sum(totals * np.linalg.solve((columns.T * weights) @ columns, totals), axis=0)
    worthwhile = (explained > 5e-4 * left) & (left > 1e-12 * (weights @ responses**2))
    if not (explained > max(5e-4, 20.0 / 3.0 / design.nobs) * left).any():
        return False
    for total, errors in zip(totals.T[worthwhile], residuals.T[worthwhile], strict=True):
        variance = design.sampling.covariance(columns * (weights * errors)[:, None])
        if total @ np.linalg.pinv(variance, hermitian=True) @ total > 20.0:
            return True
    return False


def with_searched_curves(design: Design, groups: Array, rows: int) -> Array:
    """The covariates, each clear curve in turn, and one in their prediction of ``groups``."""
    weights, x, instruments = design.weights, design.x, design.instrument_terms.matrix()
    basis = orthonormal(x, weights)
    net = net_of(instruments, basis, weights)
    pull = instruments @ np.linalg.lstsq((net.T * weights) @ net, (weights * groups) @ net, None)[0]
    scores = [normal_scores(values, weights) for values in (design.y, design.d)]
    responses = np.column_stack([*scores, groups, pull])

    def room() -> bool:
        return design.x.shape[1] > 1 and rows >= 15 * (x.shape[1] - design.x.shape[1] + 6)

    for column in design.x.T[1:]:
        if room() and ((column != column.min()) & (column != column.max())).any():
            curves, residuals = (
                _new_curves(column, basis, weights),
                net_of(responses, basis, weights),
            )
            if curves.size and _is_clear(design, curves, responses, residuals):
                x = np.hstack([x, curves])
                basis = orthonormal(x, weights)
    if room():
        x = np.hstack([x, _new_curves(groups - net_of(groups, basis, weights), basis, weights)])
    return x
