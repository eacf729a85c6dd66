"""The robust estimator for a treatment with many values: one equation serves all its doses."""

from functools import partial
from typing import NamedTuple

import numpy as np

from cipy._typing import Array
from cipy.design.design import Design
from cipy.design.target import Target
from cipy.estimation.averages import Average, Index, Rows, constant
from cipy.estimation.flexible import (
    curve_shape,
    natural_spline,
    net_of,
    normal_scores,
    novel_part,
    spline_knots,
)
from cipy.formula.matrices import level_name
from cipy.models.copula.instruments import Coding
from cipy.models.copula.robust.first_stage import HEAP
from cipy.models.copula.robust.moment_equation import InstrumentedOutcome
from cipy.models.copula.spearman import Chances, SpearmanForm
from cipy.numerics import normal
from cipy.numerics.linear import Basis
from cipy.numerics.local_copulas import EDGE

_HEAP_ROWS, _CURVE_ROWS = 30, 100


class DoseTerms(NamedTuple):
    """What the equation adds to the formula's terms in the dose.

    The instrument moves doses along the whole response, so a response that is forced to be
    straight would be read as selection, as would a covariate's effect that changes with the dose.
    """

    points: Array  #: doses, and below their normal scores: a dose's score lies on lines between
    knots: Array  #: of a natural spline in the dose
    heaps: Array  #: doses with a dummy of their own
    prediction: (
        Array  #: on the covariates: their prediction of the score, which multiplies the score
    )
    shape: Array  #: from ``_raw`` to the columns used

    @classmethod
    def choose(cls, design: Design, coded: Design, subset: Array) -> "DoseTerms":
        """The terms for some rows. ``coded`` has the covariates' curves."""
        d, weights, x = design.d[subset], design.weights[subset], coded.x[subset]
        scores = normal_scores(d, weights)
        values, codes, rows = np.unique(d, return_inverse=True, return_counts=True)
        first = np.empty(len(values), dtype=np.int64)
        first[codes] = np.arange(len(d))
        rising = scores[first]
        nearest = np.searchsorted((rising[1:] + rising[:-1]) / 2.0, np.arange(-6, 7) / 2.0)
        chosen = np.unique([0, *nearest, len(values) - 1])
        mass = np.bincount(codes, weights) / weights.sum()
        heaps = values[(mass >= HEAP) & (rows >= _HEAP_ROWS)]
        knots = spline_knots(d, weights)
        covariates = Basis(x, weights).transform
        index = covariates[:, 1:] @ ((weights * scores) @ x @ covariates[:, 1:])
        index /= max(np.sqrt(np.average((x @ index) ** 2, weights=weights)), 1e-300)
        terms = cls(
            np.array([values[chosen], scores[first][chosen]]), knots, heaps, index, np.eye(0)
        )
        raw, shapes = terms._raw(d, x), []
        units, spline = np.eye(raw.shape[1]), curve_shape(d, knots, weights)
        candidates = [units[:, [j]] for j in range(len(spline), raw.shape[1])]
        if design.treatment_terms.base.shape[1] == 1:
            candidates.insert(len(heaps), units[:, : len(spline)] @ spline)
        else:  # the formula has a curve of its own
            del candidates[len(heaps)]
        known = np.hstack([x, design.treatment_terms.matrix(subset)])
        basis = known @ Basis(known, weights).transform
        for shape in candidates if len(d) >= _CURVE_ROWS else ():
            columns = net_of(raw @ shape, np.ones((len(d), 1)), weights)
            sizes = np.sqrt(weights @ columns**2 / weights.sum())
            if sizes.all():
                shapes.append(shape / sizes @ novel_part(columns / sizes, basis, weights))
                rest = net_of(raw @ shapes[-1], basis, weights)
                factor = np.linalg.cholesky((rest.T * weights) @ rest / weights.sum())
                basis = np.hstack([basis, rest @ np.linalg.inv(factor).T])
        return terms._replace(shape=np.hstack([units[:, :0], *shapes]))

    def scores(self, d: Array) -> Array:
        """A smooth version of the normal score of each dose's overall rank."""
        return np.interp(d, *self.points)

    def _raw(self, d: Array, x: Array) -> Array:
        scores, spline = self.scores(d), natural_spline(d, self.knots)
        heaps = d[:, None] == self.heaps
        own = np.vstack([np.ones(len(d)), d, spline.T, heaps.T, scores])
        return np.vstack(
            [np.broadcast_to(own, (len(own), len(x))), scores * (x @ self.prediction)]
        ).T

    def columns(self, d: Array, x: Array) -> Array:
        """The terms at some covariates, with a dose for each row or one for all."""
        return self._raw(d, x) @ self.shape

    def names(self, treatment: str) -> list[str]:
        """The names of ``columns``."""
        names: list[str] = []
        heaps = [f"{treatment} == {level_name(heap)}" for heap in self.heaps.tolist()]
        plain = [*heaps, f"score of {treatment}", f"score of {treatment}:index"]
        for column in self.shape[-len(plain) :].T:
            curves = sum(name.startswith("curve") for name in names)
            own = plain[np.abs(column).argmax()] if column.any() else None
            names.append(own or f"curve in {treatment}[{curves + 1}]")
        return names


class DoseColumns:
    """The matrices of the pooled equation, with the dose as observed or set."""

    def __init__(self, coding: Coding, terms: DoseTerms, columns: Array) -> None:
        """``columns`` are the covariates on which the dependence may depend."""
        self.coding, self.terms, self.columns = coding, terms, columns
        block = coding(coding.design).instrument_terms
        #: The dependence also varies with what the instrument interacts with.
        self.modifiers = np.setdiff1d(block.pairs[:, 1], 0)
        design, treatment = coding.design, coding.design.treatment.name
        curves = coding(design).x_names[design.x.shape[1] :]
        self.added = [*curves, *terms.names(treatment)]
        self.names = [*design.x_names, *design.treatment_terms.names, *self.added]
        self.dependence_names = [design.x_names[j] for j in columns]
        self.dependence_names += [block.modifier_names[j] for j in self.modifiers]
        self.dependence_names.append(f"score of {treatment}")

    def regressors(self, design: Design, dose: float | None, rows: Array) -> Array:
        """The formula's covariates and terms in the dose, and then those that are added."""
        x = self.coding(design).x[rows]
        d = design.d[rows] if dose is None else np.array([dose])
        curves = x[:, design.x.shape[1] :]
        return np.hstack([design.structural(rows, dose), curves, self.terms.columns(d, x)])

    def dependence(self, design: Design, dose: float | None, rows: Array) -> Array:
        """The terms of the dependence."""
        x, modifiers = design.x[rows], self.coding(design).instrument_terms.modifier[rows]
        scores = np.full(
            len(x), self.terms.scores(design.d[rows] if dose is None else np.array(dose))
        )
        return np.column_stack([x[:, self.columns], modifiers[:, self.modifiers], scores])


def _share_slopes(index: Array, t: Array) -> tuple[Array, list[Array]]:
    t = np.clip(t, -EDGE, EDGE)
    a = index / np.cosh(t)
    density = normal.pdf(a)
    return normal.cdf(a), [density / np.cosh(t), density * a * -np.tanh(t)]


def _score(index: Array, t: Array) -> Array:
    """Phi^-1(F(y | x)), from the outcome's index given the selection rank."""
    return index / np.cosh(np.clip(t, -EDGE, EDGE))


class PooledDose:
    """The functionals at one dose, under the copula that was fitted."""

    def __init__(self, regression: InstrumentedOutcome, columns: DoseColumns, dose: float) -> None:
        self.regression, self.columns, self.dose = regression, columns, dose
        self.copula, self.coding = regression.copula, columns.coding

    def _indexes(self, target: Target) -> list[Index]:
        """The outcome's index given the selection rank, and the dependence t."""
        regression, columns, split = self.regression, self.columns, self.regression.split
        index = partial(columns.regressors, target.design, self.dose)
        terms: Rows = partial(columns.dependence, target.design, self.dose)
        if len(columns.dependence_names) == 2:
            terms = constant(terms(np.zeros(1, int)))
        return [
            Index(regression, index, None, slice(len(columns.names))),
            Index(regression, terms, None, slice(split, None)),
        ]

    def cdf(self, target: Target) -> Average:
        """F(y | x) = Phi(index / cosh t)."""

        def share(index: Array, t: Array) -> Array:
            return normal.cdf(_score(index, t))

        return Average(self._indexes(target), share, slopes=_share_slopes, rearrange=True)

    def dependence(self, target: Target) -> Average:
        """The copula's parameter."""
        return Average(
            self._indexes(target)[1:], lambda t: self.copula.parameter(np.clip(t, -EDGE, EDGE))
        )

    def joint(self, target: Target, score: float) -> Average:
        """P(Y(d) <= y, V <= Phi(score))."""

        def both(index: Array, t: Array) -> Array:
            return self.copula.between(_score(index, t), None, np.array(score), t)[0]

        return Average(self._indexes(target), both)


class PooledSpearmanDose(SpearmanForm, PooledDose):
    """Equation (B.4), through the fitted chances at a few values of the instrument."""

    def _chances(self, target: Target) -> tuple[list[Index], Chances]:
        first, bases = self.regression.first, self.coding.compared[0]
        weights = first.interpolation(first.score_of(self.dose))[0]
        knots, exogenous = np.flatnonzero(weights), self.coding(target.design).exogenous
        cuts = [first.index(partial(exogenous, base=b), int(k)) for b in bases for k in knots]

        def chances(index: Array, t: Array, *cuts: Array) -> tuple[list[Array], list[Array]]:
            by_value = np.reshape(cuts, (len(bases), len(knots), -1))
            ranks = [(weights[knots] @ own)[:, None] for own in by_value]
            return [index - np.sinh(np.clip(t, -EDGE, EDGE)) * rank for rank in ranks], ranks

        return self._indexes(target) + cuts, chances
