"""The control's basis that the data call for."""

import numpy as np

from cipy._typing import Array
from cipy.errors import DataError
from cipy.formula.design import Design
from cipy.inference.flexible import net_of
from cipy.models.control_function.basis import ControlBasis, Regressors
from cipy.numerics.linear import Basis

#: From the plainest. An outcome that is linear in a heavy-tailed first-stage error is far from
#: linear in that error's normal score, and no low power of the score follows it.
_CANDIDATES = ("v", "residual", "v + residual", "poly(v, 3) + residual")
#: The gain in Schwarz's criterion for which a basis replaces a plainer one.
_MARGIN = 10.0
_ROWS_PER_COLUMN = 50


def _criterion(design: Design, rows: Array, matrix: Array) -> float:
    """Schwarz's criterion for the outcome's regression, with a loss that outliers do not rule."""
    weights = design.weights[rows]
    basis = matrix @ Basis(matrix, weights).transform
    loss = np.average(np.abs(net_of(design.y[rows], basis, weights)), weights=weights)
    count = min(weights.sum() ** 2 / (weights @ weights), design.nunits)
    return float(2.0 * count * np.log(max(loss, 1e-300)) + np.log(count) * basis.shape[1])


def choose_control(design: Design, rows: Array, controls: Array, interact: bool) -> str:
    """The paper's basis, unless another fits the outcome clearly better at the same ``rows``."""
    best, least = _CANDIDATES[0], np.inf
    # Few instrument values cannot tell a flexible control from flexible terms in the treatment.
    for name in _CANDIDATES[: 2 if design.treatment_terms.base.shape[1] > 1 else None]:
        basis = ControlBasis(name)
        try:
            regressors = Regressors(design, basis, interact, len(rows))
        except DataError:
            break
        if len(basis.names) > 1 and len(rows) < _ROWS_PER_COLUMN * len(regressors.names):
            break
        value = _criterion(design, rows, regressors(design, rows, basis(controls)))
        if value < least - _MARGIN:
            best, least = name, value
    return best
