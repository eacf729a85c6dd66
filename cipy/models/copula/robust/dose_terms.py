"""What the equation for many doses adds to the formula's terms in the dose.

The instrument moves doses along the whole response. So a response that is forced to be straight,
or to be the same at all covariates, would be read as selection.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from cipy._typing import Array
from cipy.design.design import Design
from cipy.estimation.added_terms import NO_VARIATION, AddedTerms, Variation
from cipy.estimation.pilot import Evidence, Pilot, standardised
from cipy.formula.matrices import level_name
from cipy.models.copula.robust.first_stage import HEAP
from cipy.numerics.linear import normal_scores
from cipy.numerics.shrinkage import Shrinkage
from cipy.numerics.splines import curve_shape, natural_spline, spline_knots, spline_matrix

#: The standard deviations that need no evidence: of each term of the dose's curve, and of its
#: slope across the covariates. Both are in standard deviations of the dose.
CURVE_SPREAD, RESPONSE_SPREAD = 0.02, 0.1
#: The same for the dependence's slope in the dose's normal score.
DOSE_SPREAD = 0.05
_HEAP_ROWS = 30


def _score_points(d: Array, weights: Array) -> Array:
    """Doses about half a normal score apart, and below them their scores."""
    values, first = np.unique(d, return_index=True)
    rising = normal_scores(d, weights)[first]
    nearest = np.searchsorted((rising[1:] + rising[:-1]) / 2.0, np.arange(-6, 7) / 2.0)
    chosen = np.unique([0, *nearest, len(values) - 1])
    return np.array([values[chosen], rising[chosen]])


@dataclass(frozen=True, eq=False)
class DoseTerms:
    """A spline in the dose, its normal score, a dummy for each heap, and the dose times the
    covariates. All are shrunk toward the formula's own terms."""

    points: Array  #: doses, and below their normal scores: a dose's score lies on lines between
    knots: Array
    shape: Array  #: as in ``curve_shape``
    heaps: Array
    root: Array  #: the prior of the spline, the score and the heaps
    response: Variation
    centre: float  #: the mean dose
    dependence_spread: float  #: the prior's standard deviation for its slope in the dose's score

    @classmethod
    def choose(cls, pilot: Pilot, added: AddedTerms, subset: Array) -> "DoseTerms":
        """The terms and their priors, for the pilot's rows in ``subset``."""
        design = added.with_curves(pilot.design)
        d, weights = design.d[subset], pilot.weights[subset]
        evidence = Evidence(design.structural(subset), [pilot.y[subset]], weights)
        points, knots = _score_points(d, weights), spline_knots(d, weights)
        # A formula with a curve of its own gets no other.
        straight = design.treatment_terms.base.shape[1] == 1
        shape = curve_shape(knots)[:, : None if straight else 0]
        curve = CURVE_SPREAD**2 + evidence.variance(spline_matrix(d, knots) @ shape)
        score = evidence.variance(np.interp(d, *points)[:, None]) if straight else 0.0
        values, codes, rows = np.unique(d, return_inverse=True, return_counts=True)
        heaps = values[(np.bincount(codes, weights) >= HEAP * weights.sum()) & (rows >= _HEAP_ROWS)]
        dummies = (standardised(1.0 * (d == heap), weights) for heap in heaps)
        own = np.array(
            [evidence.variance(unit[:, None]) / (size or 1.0) ** 2 for unit, size in dummies]
        )
        root = np.diag(np.sqrt(np.r_[np.full(shape.shape[1], curve), score, own[own > 0.0]]))
        dose, size = standardised(d, weights)
        varying = pilot.modifier_variances(lambda x: evidence.variance(dose[:, None] * x[subset]))
        response = pilot.variation(RESPONSE_SPREAD, varying, 1.0 / (size or np.inf))
        centre = float(weights @ d / weights.sum())
        # A dependence that changes with the dose shows in the instrument's product with it.
        (shift, size), scores = standardised(pilot.shift[subset], weights), np.interp(d, *points)
        known = np.column_stack([design.structural(subset), spline_matrix(d, knots), shift])
        slope = Evidence(known, [pilot.y[subset]], weights).variance((shift * scores)[:, None])
        spread = np.sqrt(DOSE_SPREAD**2 + min(slope / (size or 1.0) ** 2, 1.0))
        return cls(points, knots, shape, heaps[own > 0.0], root, response, centre, float(spread))

    def scores(self, d: Array) -> Array:
        """A smooth version of the normal score of each dose's overall rank."""
        return np.interp(d, *self.points)

    def columns(self, d: Array, x: Array) -> Array:
        """The terms at some covariates, with a dose for each row or one for all."""
        spline = spline_matrix(d, self.knots) @ self.shape
        own = np.column_stack([spline, self.scores(d), d[:, None] == self.heaps])
        own = np.broadcast_to(own, (len(x), own.shape[1]))
        return np.hstack([own, self.response.times(d - self.centre, x)])

    def names(self, design: Design) -> list[str]:
        """The names of ``columns``."""
        treatment = design.treatment.name
        return [
            *(f"curve in {treatment}[{k + 1}]" for k in range(self.shape.shape[1])),
            f"score of {treatment}",
            *(f"{treatment} == {level_name(heap)}" for heap in self.heaps.tolist()),
            *(f"centred {treatment}:{design.x_names[j]}" for j in self.response.columns),
        ]

    def shrinkage(self, start: int) -> Shrinkage:
        """Their prior, in a matrix that has them from column ``start``."""
        return Shrinkage.after(start, block_diag(self.root, self.response.root))

    def stored(self) -> dict[str, Any]:
        """Plain values, for ``restore_dose_terms``."""
        return vars(self) | {"response": self.response._asdict()}


class _Format2DoseTerms(DoseTerms):
    """Those of results saved in format 2: combinations of a spline, the heaps, the score, and the
    score times the covariates' prediction of it."""

    response, dependence_spread = NO_VARIATION, 10.0**-0.5

    def __init__(self, stored: dict[str, Any]) -> None:
        vars(self).update(stored)

    def columns(self, d: Array, x: Array) -> Array:
        scores, spline = self.scores(d), natural_spline(d, self.knots)
        own = np.column_stack([np.ones(len(d)), d, spline, d[:, None] == self.heaps, scores])
        product = scores * (x @ vars(self)["prediction"])
        return np.column_stack([np.broadcast_to(own, (len(x), own.shape[1])), product]) @ self.shape

    def names(self, design: Design) -> list[str]:
        names, treatment = list[str](), design.treatment.name
        heaps = [f"{treatment} == {level_name(heap)}" for heap in self.heaps.tolist()]
        plain = [*heaps, f"score of {treatment}", f"score of {treatment}:index"]
        for column in self.shape[-len(plain) :].T:
            curves = sum(name.startswith("curve") for name in names)
            own = plain[np.abs(column).argmax()] if column.any() else None
            names.append(own or f"curve in {treatment}[{curves + 1}]")
        return names

    def shrinkage(self, start: int) -> Shrinkage:
        return Shrinkage(start + np.arange(self.shape.shape[1]), None)

    def stored(self) -> dict[str, Any]:
        return dict(vars(self))


def restore_dose_terms(specification: dict[str, Any]) -> DoseTerms:
    """The terms in a saved specification."""
    stored = specification["doses"]
    if specification.get("format") == 2:
        return _Format2DoseTerms(stored)
    return DoseTerms(**stored | {"response": Variation(**stored["response"])})
