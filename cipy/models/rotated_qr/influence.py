"""The influence functions of rotated quantile regression.

The propensity moves each row's rotated levels. Those move the copula's moments, and the copula and
the propensity together move the quantile process.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from cipy._typing import Array, Parameters
from cipy.design.target import Target
from cipy.estimation.functionals import Functional, Influence
from cipy.estimation.scores import (
    BLOCK_ROWS,
    Fits,
    Response,
    Windows,
    every_coefficient,
    inverse_jacobians,
    knots_among,
    outer_rows,
)
from cipy.models.rotated_qr.estimator import RotatedEstimator
from cipy.numerics.binary import binary_scores
from cipy.numerics.process_slopes import locate
from cipy.numerics.processes import interpolation
from cipy.numerics.threads import added_up

_STEP = 1e-5
#: An arm and some rows, to those rows by outputs, and the gradient in the arm's process of their
#: sum under some weights.
Terms = Callable[[int, Array, Array | None], tuple[Array, Array]]


class _Arm:
    """One arm's process and copula, to first order."""

    def __init__(
        self,
        estimator: RotatedEstimator,
        parameters: Parameters,
        number: int,
        linear: "_LinearArms",
    ) -> None:
        design, self.number = estimator.design, number
        self.estimator, self.linear = estimator, linear
        arm, cells = estimator.arm(number, linear.scores, design.weights)
        self.member = (design.d == number) & ~estimator.trimmed(linear.scores)
        self.theta = np.linalg.solve(estimator.whiten, parameters["copula"][number].T).T
        self.process, self.levels = parameters["process"][number][linear.knots], linear.levels
        rows, weights = (own[self.member[design.thinned_cells[0]]] for own in design.thinned_cells)
        x, levels = estimator.covariates(None)[rows], self._rotated(rows)
        residuals = design.y[rows, None] - x @ self.process.T
        self.windows = Windows.of(residuals, weights, weights @ levels / weights.sum(), x.shape[1])
        slopes = self.windows(residuals)
        self.inverses = inverse_jacobians(x, x, slopes, weights)
        # How the rotated levels move with each parameter of the copula, and of the propensity.
        terms, units = estimator.dependence.terms[rows], np.eye(len(self.theta))
        by_theta = [((self._rotated(rows, _STEP * u) - levels) / _STEP, terms) for u in units]
        by_score = (self._rotated(rows, shift=_STEP) - levels) / _STEP, linear.score_slopes(rows)

        def moved(columns: Array) -> Array:
            """Knots by columns by those parameters."""
            sums = [
                (own.T * weights) @ outer_rows(columns, by) for own, by in (*by_theta, by_score)
            ]
            return np.dstack([own.reshape(len(self.levels), columns.shape[1], -1) for own in sums])

        self.by_parameters, self.free = moved(x), number in estimator.settings.arms
        if not self.free:
            return
        self._instruments, self._place = arm.instruments, np.zeros(len(design.cells.first), int)
        self._place[cells] = np.arange(len(cells))
        z = self._z(rows)
        crossed = ((slopes.T * weights) @ outer_rows(x, z)).reshape(
            len(self.levels), x.shape[1], -1
        )
        self._absorbed = self.inverses @ crossed
        self._contrasts = interpolation(self.levels, arm.knots).T @ arm.contrasts
        net = moved(z) - self._absorbed.swapaxes(1, 2) @ self.by_parameters
        #: Minus the moments' derivative in the parameters.
        self.slopes = np.einsum("kc,kzp->czp", self._contrasts, net).reshape(-1, net.shape[2])

    def _z(self, rows: Array) -> Array:
        return self._instruments[self._place[self.estimator.design.cells.codes[rows]]]

    def _rotated(self, rows: Array, step: Array | float = 0.0, shift: float = 0.0) -> Array:
        """Rows by knots: the levels, with the copula's coordinates or the propensity moved."""
        terms = self.estimator.dependence.terms
        coordinates = (terms[rows] if terms.shape[1] > 1 else terms[:1]) @ self.theta.T + step
        scores = self.linear.scores[rows]
        scores = scores + shift * scores * (1.0 - scores)  # so a shift is in the log odds
        return self.estimator.family.levels(coordinates, self.levels, scores, bool(self.number)).T

    def pulled(self, on_process: Array, on_copula: Array) -> tuple[Influence, Array]:
        """The arm's own part in some outputs' influence, and their gradient in the propensity."""
        response, count = Response(on_process, self.inverses), self.theta.size
        through = response.to_sums(self.by_parameters.reshape(-1, self.by_parameters.shape[2]).T)
        on_moments, priors, passed = np.zeros(0), {}, through[count:]
        if self.free:
            dependence, own = self.estimator.dependence, self.slopes[:, :count]
            ridge = np.sqrt(max(dependence.penalty, 1e-6)) / dependence.spreads
            pull = np.linalg.solve(own.T @ own + np.diag(ridge**2), through[:count] + on_copula)
            on_moments = own @ pull
            passed = passed - self.slopes[:, count:].T @ on_moments
            if dependence.penalty:
                priors = {f"copula {self.number} {k}": ridge[k] * pull[k] for k in range(count)}

        def rows(chosen: Array) -> Array:
            out = np.zeros((len(chosen), response.size))
            if (inside := self.member[chosen]).any():
                own, x = chosen[inside], self.estimator.covariates(None)[chosen[inside]]
                residuals = self.estimator.design.y[own, None] - x @ self.process.T
                scores = self.windows.scores(residuals, self._rotated(own))
                change = response.to_rows(scores, x)
                if self.free:
                    loadings = np.einsum("kc,kaz->kacz", self._contrasts, self._absorbed)
                    absorbed = outer_rows(scores, x) @ loadings.reshape(-1, len(on_moments))
                    moments = outer_rows(scores @ self._contrasts, self._z(own)) - absorbed
                    change -= moments @ on_moments
                out[inside] = change
            return out

        return Influence(response.size, rows, priors), passed


class _LinearArms:
    """One solution, to first order."""

    def __init__(self, estimator: RotatedEstimator, parameters: Parameters) -> None:
        self.estimator, self.parameters, design = estimator, parameters, estimator.design
        self.scores = estimator.scores(parameters, design.weights, design)
        self.knots = knots_among(estimator.settings.levels, np.arange(1, 10) / 10)
        self.levels, self.matrix = (
            estimator.settings.levels[self.knots],
            estimator.propensity.matrix,
        )
        rows, self.probit = np.flatnonzero(design.thinned), estimator.propensity.link == "probit"

        def scored(index: Array, d: Array) -> tuple[Array, Array]:
            return binary_scores(index, d[:, None] == 1.0, self.probit)

        given = self.matrix[rows], design.d[rows], design.thinned[rows]
        self.propensity = Fits.of(scored, parameters["propensity.coef"][None], *given)
        if (basis := estimator.propensity.binary.basis).ridge.any():
            inside = self.matrix[rows] @ basis.transform
            slopes = design.thinned[rows] * self.propensity.at(*given[:2])[1][:, 0]
            inverse = np.linalg.pinv((inside.T * slopes) @ inside + np.diag(basis.ridge), 1e-14)
            inverses = (basis.transform @ inverse @ basis.transform.T)[None]
            self.propensity = replace(self.propensity, inverses=inverses)
        self.arms = [_Arm(estimator, parameters, number, self) for number in (0, 1)]

    def score_slopes(self, rows: Array) -> Array:
        """The derivative of the propensity's log odds in its coefficients."""
        index = self.matrix[rows] @ self.propensity.coefficients.T
        one, zero = (binary_scores(index, np.array(hit), self.probit)[0] for hit in (True, False))
        return (one - zero) * self.matrix[rows]

    def _differences(self, functional: Functional, target: Target) -> tuple[list[Array], Array]:
        """A functional's own derivatives in each copula, and in the propensity's coefficients."""
        estimator, parameters = self.estimator, self.parameters
        weights = estimator.design.thinned if target.mask is None else estimator.design.weights
        value = functional.value(parameters, weights, target)

        def slope(key: str, step: Array) -> Array:
            moved = {**parameters, key: parameters[key] + _STEP * step}
            return (functional.value(moved, weights, target) - value).ravel() / _STEP

        on_copulas = []
        for arm in self.arms:
            units = np.eye(arm.theta.size).reshape(-1, *arm.theta.shape) @ estimator.whiten.T
            side = np.eye(2)[arm.number, :, None, None]
            on_copulas.append(np.array([slope("copula", side * unit) for unit in units]))
        on_score = np.zeros((self.matrix.shape[1], value.size))
        if target.population != "all":
            basis = estimator.propensity.binary.basis
            inside = np.array([slope("propensity.coef", own) for own in basis.transform.T])
            on_score = basis.inside(np.eye(len(on_score))) @ inside
        return on_copulas, on_score

    def influence(
        self, on_processes: list[Array], own: Functional | None, target: Target
    ) -> Influence:
        """That of outputs which follow the processes. If ``own`` is given, they are its values,
        and also follow the copulas and the propensity directly."""
        size, design = len(on_processes[0]), self.estimator.design
        on_copulas = [np.zeros((arm.theta.size, size)) for arm in self.arms]
        on_score = np.zeros((self.matrix.shape[1], size))
        if own is not None:
            on_copulas, on_score = self._differences(own, target)
        parts = [
            a.pulled(*given) for a, *given in zip(self.arms, on_processes, on_copulas, strict=True)
        ]
        on_score = on_score + parts[0][1] + parts[1][1]
        response = Response(on_score.T[:, None], self.propensity.inverses)

        def rows(chosen: Array) -> Array:
            scores = self.propensity.at(self.matrix[chosen], design.d[chosen])[0]
            out = response.to_rows(scores, self.matrix[chosen])
            return out + parts[0][0].rows(chosen) + parts[1][0].rows(chosen)

        return Influence(size, rows, {**parts[0][0].priors, **parts[1][0].priors})

    def average(self, terms: Terms, own: Functional | None, target: Target) -> Influence:
        """That of each arm's outputs in turn, which are means over a population."""
        design = self.estimator.design
        taking = np.ones(design.nobs)
        if target.population != "all":
            taking = self.estimator.scores(self.parameters, design.weights, target.design)
            taking = taking if target.population == "treated" else 1.0 - taking
        weights = target.averaging(design) * taking
        used, total = np.flatnonzero(weights), weights.sum()

        def sums(block: slice) -> list[Array]:
            pairs = [terms(number, used[block], weights[used[block]]) for number in (0, 1)]
            return [
                weights[used[block]] @ np.hstack([p[0] for p in pairs]),
                pairs[0][1],
                pairs[1][1],
            ]

        mean, *gradients = (part / total for part in added_up(sums, len(used), BLOCK_ROWS // 4))
        nothing = np.zeros_like(gradients[0])
        fitting = self.influence(
            [np.vstack([gradients[0], nothing]), np.vstack([nothing, gradients[1]])], own, target
        )

        def rows(chosen: Array) -> Array:
            values = np.hstack([terms(number, chosen, None)[0] for number in (0, 1)]) - mean
            return values * (target.part(chosen) * taking[chosen, None] / total) + fitting.rows(
                chosen
            )

        return replace(fitting, rows=rows)


class LinearisedRotation(RotatedEstimator):
    """Its draws need no refits. The propensity must be a probit or a logit."""

    multiplier = True
    _latest: _LinearArms | None = None

    def _linear(self, parameters: Parameters) -> _LinearArms:
        if (latest := self._latest) is None or latest.parameters is not parameters:
            self._latest = latest = _LinearArms(self, parameters)
        return latest

    def _ranks(
        self, parameters: Parameters, target: Target
    ) -> Callable[[int, Array, Array], Array]:
        """An arm, rows and levels, to the distribution of the rank in the target's population."""
        if target.population == "all":
            return lambda number, rows, u: u[None]
        scores, x = (
            self.scores(parameters, self.design.weights, target.design),
            self.covariates(target),
        )
        treated = target.population == "treated"
        return lambda number, rows, u: (
            self.family.levels(
                self.row_coordinates(parameters, number, x[rows]), u, scores[rows], treated
            ).T
        )

    def _mean_terms(
        self,
        parameters: Parameters,
        target: Target,
        ranks: Callable[[int, Array, Array], list[Array]],
    ) -> Terms:
        """For outputs that integrate an arm's process over distributions of the rank."""
        linear, x = self._linear(parameters), self.covariates(target)
        edges = (linear.levels[1:] + linear.levels[:-1]) / 2.0

        def terms(number: int, rows: Array, weights: Array | None) -> tuple[Array, Array]:
            quantiles = x[rows] @ linear.arms[number].process.T
            masses = [np.diff(own, prepend=0.0, append=1.0) for own in ranks(number, rows, edges)]
            values = np.column_stack([np.sum(own * quantiles, axis=1) for own in masses])
            if weights is None:
                return values, values
            return values, np.array([(own * weights[:, None]).T @ x[rows] for own in masses])

        return terms

    def cdf(self) -> Functional:
        plain = super().cdf()

        def influence(parameters: Parameters, target: Target) -> Influence:
            linear, x, ranks = (
                self._linear(parameters),
                self.covariates(target),
                self._ranks(parameters, target),
            )

            def terms(number: int, rows: Array, weights: Array | None) -> tuple[Array, Array]:
                process, levels = linear.arms[number].process, linear.levels
                own = locate(x[rows], process, levels, ranks(number, rows, levels), self.thresholds)
                if weights is None:
                    return own.shares, own.shares
                return own.shares, own.gradient(x[rows], weights, len(levels))

            return linear.average(terms, None if target.population == "all" else plain, target)

        return replace(plain, influence=influence)

    def means(self) -> Functional:
        plain = super().means()

        def influence(parameters: Parameters, target: Target) -> Influence:
            ranks = self._ranks(parameters, target)
            terms = self._mean_terms(parameters, target, lambda *given: [ranks(*given)])
            own = None if target.population == "all" else plain
            return self._linear(parameters).average(terms, own, target)

        return replace(plain, influence=influence)

    def margins(self, resistance: Array) -> Functional:
        plain = super().margins(resistance)

        def influence(parameters: Parameters, target: Target) -> Influence:
            x = self.covariates(target)

            def ranks(number: int, rows: Array, u: Array) -> list[Array]:
                copulas = (self.row_coordinates(parameters, k, x[rows]) for k in (0, 1))
                return [self.family.given(own, u, 1.0 - r).T for own in copulas for r in resistance]

            terms = self._mean_terms(parameters, target, ranks)
            return self._linear(parameters).average(terms, plain, target)

        return replace(plain, influence=influence)

    def mte(self, resistance: Array) -> Functional:
        whole, count = self.margins(resistance).influence, len(resistance)
        assert whole is not None
        own = np.eye(4 * count)[:, np.r_[:count, 3 * count : 4 * count]]
        return replace(super().mte(resistance), influence=lambda *given: whole(*given).times(own))

    def _of_copulas(self, plain: Functional, parameters: Parameters, target: Target) -> Influence:
        linear, size = (
            self._linear(parameters),
            plain.value(parameters, self.design.weights, target).size,
        )
        nothing = np.zeros((size, *linear.arms[0].process.shape))
        return linear.influence([nothing, nothing], plain, replace(target, population="all"))

    def coordinates(self) -> Functional:
        plain = super().coordinates()
        return replace(plain, influence=partial(self._of_copulas, plain))

    def stored(self, key: str) -> Functional:
        plain = super().stored(key)

        def of_processes(parameters: Parameters, target: Target) -> Influence:
            linear = self._linear(parameters)
            between = interpolation(linear.levels, self.settings.levels)
            own = every_coefficient(between, parameters["process"].shape[2])
            gradients = [np.vstack([own * (k == n) for k in self.settings.arms]) for n in (0, 1)]
            return linear.influence(gradients, None, target)

        return replace(
            plain, influence=of_processes if key == "process" else partial(self._of_copulas, plain)
        )
