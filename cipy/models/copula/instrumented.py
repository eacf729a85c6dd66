"""The robust estimator's outcome equation, as a stage of an estimator."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from cipy._typing import Array, Parameters
from cipy.estimation.averages import BLOCK_ENTRIES, Linear, Load, Rows
from cipy.estimation.flexible import CURVE_RIDGE
from cipy.estimation.regressions import CellRegression
from cipy.models.copula.moments import Equations, Prior
from cipy.models.copula.ranking import Ranking
from cipy.models.copula.ranks import Ranks
from cipy.numerics.binary import slope_ridge
from cipy.numerics.linear import Basis, blocks
from cipy.numerics.local_copulas import LocalCopula
from cipy.numerics.newton import shares_below
from cipy.numerics.noise import Noise


class OutcomeTerms(NamedTuple):
    """The columns of an outcome equation. The first two matrices start with the constant."""

    regressors: Rows
    dependence: Rows
    instruments: Array  #: for every row of the design; at least one for each term of the dependence
    names: Sequence[str]  #: of the regressors
    dependence_names: Sequence[str]
    added: int  #: how many regressors, at the end, are not the formula's own
    conditional: bool = False  #: as in ``Ranks``
    #: The prior's standard deviation for the dependence's last term, beside that for the others.
    last_spread: float = 1.0
    #: How many regressors, after those added, test a dependence that is held where it starts.
    tested: int = 0


class _Response(NamedTuple):
    """How one average responds to the moments."""

    direct: Array  #: regressors and instruments by thresholds: to each threshold's own
    through_line: Array  #: the line's coefficients by thresholds: to the scores that set the line
    to_score: Array  #: thresholds by terms: to each threshold's own score


class InstrumentedOutcome(CellRegression):
    """The index's coefficients and then the dependence's, by ``moments``."""

    stage = 2

    def __init__(
        self,
        name: str,
        first: Ranking,
        subset: Array,
        thresholds: Array,
        terms: OutcomeTerms,
        copula: LocalCopula,
        penalty: float,
        thin: bool = False,
        drift: float = 0.0,
    ) -> None:
        """With ``thin``, the dependence is never more certain than its information allows."""
        design = first.design
        super().__init__(name, design, design.y, thresholds, subset)
        self.first, self.terms, self.copula, self.drift = first, terms, copula, drift
        self.penalty, self.thin, self.split = penalty, thin, len(terms.names)
        self.names = [*terms.names, *(f"dependence: {term}" for term in terms.dependence_names)]
        half = 0.5 / design.nobs
        shares = np.clip(shares_below(design.y, thresholds, design.weights), half, 1.0 - half)
        self.prior = Prior(ndtri(shares), penalty)

    @cached_property
    def _bases(self) -> tuple[Basis, Basis]:
        return self.basis_of(self.terms.regressors), self.basis_of(self.terms.dependence)

    @cached_property
    def _spreads(self) -> Array:
        """Each orthonormal coordinate's scale, such that one prior suits all of the dependence."""
        spreads = np.ones(len(self.names))
        spreads[-1] = self.terms.last_spread
        return spreads[np.concatenate([basis.kept for basis in self._bases])]

    @cached_property
    def _transform(self) -> Array:
        return block_diag(*(basis.transform for basis in self._bases)) * self._spreads

    @cached_property
    def _ridge(self) -> Array:
        place = np.arange(self.split) - self.split + self.terms.tested
        added = (place >= -self.terms.added) & (place < 0)
        return (slope_ridge(self.split) + CURVE_RIDGE * added)[self._bases[0].kept]

    @cached_property
    def net_instruments(self) -> Array:
        """For every row: the instruments at unit size, net of the regressors in the subset."""
        design, instruments = self.design, self.terms.instruments
        sizes = np.sqrt(design.weights @ instruments**2 / design.nobs)
        instruments = instruments / np.where(sizes > 0.0, sizes, 1.0)
        regressors = self.terms.regressors(self.rows) @ self._bases[0].transform
        weighted = regressors.T * self.totals(design.weights)
        gram = weighted @ regressors + np.diag(self._ridge)
        slopes = self._bases[0].transform @ np.linalg.solve(gram, weighted @ instruments[self.rows])
        return instruments - self.terms.regressors(np.arange(design.nobs)) @ slopes

    def share_columns(self, other: "InstrumentedOutcome") -> None:
        """Take the coordinates of an equation that differs in its drift alone."""
        self._bases, self.net_instruments = other._bases, other.net_instruments

    def mean_dependence(self, coefficients: Array) -> Array:
        """At each threshold, t at the mean of its terms."""
        return self._bases[1].inside(coefficients[:, self.split :])[:, 0]

    def _inside(self, parameters: Parameters) -> Array:
        parts = zip(
            self._bases, np.hsplit(self.coefficients(parameters), [self.split]), strict=True
        )
        return np.hstack([basis.inside(part) for basis, part in parts]) / self._spreads

    def _equations(self, parameters: Parameters, rows: Array, weights: Array) -> Equations:
        terms, (regressors, dependence) = self.terms, self._bases
        offset = self.drift * self.first.shifts(parameters, rows) if self.drift else None
        return Equations(
            Ranks(self.copula, *self.first.ranges(parameters, rows), terms.conditional, offset),
            terms.regressors(rows) @ regressors.transform,
            terms.dependence(rows) @ (dependence.transform * self._spreads[len(self._ridge) :]),
            self.net_instruments[rows],
            self.values[rows],
            weights,
            self._ridge,
            1e-12 if terms.tested else self.first.trust,
            bool(terms.tested),
        )

    def fit(
        self, weights: Array, fitted: Parameters, start: Parameters | None, noise: Noise | None
    ) -> Parameters:
        equations = self._equations(fitted, *self.occupied(weights))
        terms = equations.dependence.shape[1]
        errors: Array = np.zeros((3, terms))
        shifts = np.zeros((len(self.thresholds), terms))
        guess = None if start is None else self._inside(start)
        if start is not None and noise is not None:
            errors = noise.normal(3, terms)
            shifts[:, 0] = noise.normal(1) * start[f"{self.name}.shortfall"]
        solution = equations.solve(self.thresholds, self.prior, errors, shifts, guess)
        own = weights[self.subset]
        return {
            f"{self.name}.coef": solution.coefficients @ self._transform.T,
            f"{self.name}.status": solution.status,
            f"{self.name}.penalty_share": solution.penalty_share,
            f"{self.name}.shortfall": solution.shortfall
            * self.thin
            * np.sqrt(own @ own / own.sum()),
        }

    def linearise(self, parameters: Parameters, loads: Sequence[Load]) -> Linear:
        totals = self.totals(self.design.weights)
        shares = shares_below(self.values[self.rows], self.thresholds, totals)
        inside = np.flatnonzero((shares > 0.0) & (shares < 1.0))
        if not len(inside):
            return Linear(lambda rows, arrays: None)
        thresholds, at, prior = (
            self.thresholds[inside],
            self._inside(parameters)[inside],
            self.prior.at(inside),
        )
        equations = self._equations(parameters, self.rows, totals)
        local, split = equations.expansion(thresholds, at), equations.split
        own_variance, line_variance = (
            prior.own_variance(local.precision),
            prior.line_variance(local.precision),
        )
        inverse, line_weights = np.linalg.inv(local.jacobian), prior.weighted_line

        def response(load: Load) -> _Response:
            on_index, on_dependence = np.hsplit(load.gradient[inside] @ self._transform, [split])
            whole = on_dependence - np.einsum("ja,jar->jr", on_index, local.offset)
            to_score = np.einsum("jrs,js->jr", own_variance, whole)
            direct = np.einsum("jar,jr->aj", local.loadings, to_score)
            direct[:split] += np.einsum("jab,jb->aj", inverse, on_index)
            to_line = prior.precisions[2] * np.einsum("ja,jr->arj", prior.line, to_score)
            return _Response(direct, line_variance @ to_line.reshape(-1, len(inside)), to_score)

        responses = [response(load) for load in loads]
        # Regressors and instruments by thresholds, for each of the line's coefficients.
        line_loadings = np.einsum("ja,jbr->jarb", line_weights, local.loadings).reshape(
            len(inside), -1
        )

        def moved(part: Equations, errors: Array) -> list[Array]:
            """Rows by thresholds: the change in each average when these errors enter the sums."""
            columns = np.hstack([part.regressors, part.instruments])
            spread = (errors @ line_loadings).reshape(len(errors), -1, columns.shape[1])
            scores = np.einsum("iab,ib->ia", spread, columns)
            return [
                errors * (columns @ own.direct) + scores @ own.through_line for own in responses
            ]

        def add(rows: Array, arrays: list[Array]) -> None:
            own = np.flatnonzero(self.subset[rows])
            if len(own):
                part = self._equations(parameters, rows[own], totals[:0])
                chance = part.ranks.chance(*part.indexes(at)).value
                errors: Array = (part.values[:, None] <= thresholds) - chance
                for load, change in zip(loads, moved(part, errors), strict=True):
                    arrays[load.average][own, inside[0] : inside[-1] + 1] += change

        # The first stage moves each row's range of ranks, and so its error.
        first = self.first
        through = np.zeros(
            (len(first.thresholds), len(loads), len(self.thresholds), len(first.names))
        )
        order = np.argsort(self.design.d[self.rows], kind="stable")  # a block then needs few knots
        for block in blocks(len(order), max(BLOCK_ENTRIES // len(inside), 16)):
            rows = self.rows[order[block]]
            part = self._equations(parameters, rows, totals[:0])
            slopes = part.ranks.end_slopes(*part.indexes(at))
            ends, matrix = first.ends[:, rows], totals[order[block], None] * first.matrix(rows)
            if np.array_equal(*ends):
                slopes, ends = slopes.sum(axis=0, keepdims=True), ends[:1]
            routes = [
                (own, first.interpolation(end), matrix)
                for own, end in zip(slopes, ends, strict=True)
            ]
            if self.drift:  # it also moves the dependence
                slope = self.drift * part.ranks.offset_slopes(*part.indexes(at))
                routes.append((slope, first.shift_weights(rows), matrix @ first.netting))
            for slope, weights, matrix in routes:
                changes = np.array(moved(part, -slope)).swapaxes(1, 2) if weights.any() else None
                for knot in np.flatnonzero(weights.any(axis=0)):
                    through[knot][:, inside] += changes @ (matrix * weights[:, [knot]])
        passed = [
            Load(first, load.average, int(knot), gradient)
            for knot in np.flatnonzero(through.any(axis=(1, 2, 3)))
            for load, gradient in zip(loads, through[knot], strict=True)
        ]

        shortfall, terms = parameters[f"{self.name}.shortfall"][inside], own_variance.shape[1]
        roots = np.repeat(np.sqrt(prior.precisions), terms)[:, None]
        priors = np.zeros((3 * terms + 1, len(loads), len(self.thresholds)))
        for k, own in enumerate(responses):
            unseen = (
                own.to_score[:, 0] * shortfall
                + shortfall @ line_weights @ own.through_line[::terms]
            )
            priors[:, k, inside] = np.vstack(
                [roots * np.vstack([own.through_line, own.to_score.T]), unseen]
            )
        by_average = [{load.average: own[k] for k, load in enumerate(loads)} for own in priors]
        return Linear(add, by_average, passed)
