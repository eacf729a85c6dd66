"""The three stages of Algorithm 1. Under other weights they are a draw of Algorithm 2."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cipy._typing import Array, Parameters
from cipy.design.design import Design
from cipy.design.target import Target
from cipy.errors import DataError, IdentificationError, listing
from cipy.estimation.added_terms import AddedTerms
from cipy.estimation.checks import rearrangement_check, status_checks
from cipy.estimation.estimator import Check, Estimator
from cipy.estimation.first_stage import strength_check
from cipy.estimation.functionals import Functional, functional
from cipy.estimation.grids import proper
from cipy.estimation.omitted_terms import omitted_term_checks
from cipy.models.control_function import checks
from cipy.models.control_function.basis import ControlBasis, Regressors
from cipy.models.control_function.choice import choose_control
from cipy.models.control_function.identification import (
    blind_direction,
    refuse_if_many,
    unmoved_direction,
    weight_off,
)
from cipy.models.control_function.stages import (
    DistributionStage,
    QuantileStage,
    Stage,
    treatment_thresholds,
)
from cipy.numerics.linear import Basis, blocks
from cipy.numerics.noise import Noise

_ROWS_AT_ONCE = 8192


class ControlSettings(NamedTuple):
    """The options, checked and with their defaults resolved."""

    regression: str
    link: str
    mesh: int
    epsilon: float
    mean: str
    support: tuple[float, float]  #: the treatment values that trimming keeps


class ControlEstimator(Estimator):
    """Rank the treatment, regress the outcome on it and that rank, and average the rank out."""

    assumptions = (
        "The treatment rises with one unobservable, the instrument is independent of that and of "
        "the outcome's unobservables, and both regressions are correctly specified."
    )
    exact_doses = True

    def __init__(
        self,
        design: Design,
        thresholds: Array,
        doses: Array,
        control: Any,
        interact: bool,
        settings: ControlSettings,
    ) -> None:
        """``control`` is the option of that name, and None lets the data choose."""
        super().__init__(design, thresholds, doses)
        self.settings = settings
        self.kept = (design.d >= settings.support[0]) & (design.d <= settings.support[1])
        self.title = f"Control function by {settings.regression} regression"
        mesh, edge = settings.mesh, settings.epsilon
        self.first: Stage
        self.second: Stage
        if settings.regression == "quantile":
            self.first = QuantileStage("treatment", design.d, mesh, edge)
            # Past this edge the outermost levels would carry mass from well inside them.
            edge = max(edge, 0.5 / mesh)
            self.second = QuantileStage("outcome", design.y, mesh, edge, thresholds)
        else:
            knots = treatment_thresholds(design.d, design.weights, mesh, edge)
            self.first = DistributionStage("treatment", knots, settings.link, edge / 100.0, False)
            self.second = DistributionStage("outcome", thresholds, settings.link, edge / 100.0)
        self._latest: tuple[Array, Array] | None = None
        if control is None:
            rows = np.flatnonzero(self.kept)
            control = choose_control(design, rows, self.controls(self._whole)[rows], interact)
        self.control = control
        self.regressors = Regressors(design, ControlBasis(control), interact, int(self.kept.sum()))

    def _first_stage(self, weights: Array, start: Parameters | None) -> Parameters:
        rows = np.flatnonzero(weights)
        matrix, d, weights = self._exogenous[rows], self.design.d[rows], weights[rows]
        basis = Basis(matrix, weights)
        slopes = basis.outside((weights * d) @ matrix @ basis.transform / weights.sum())
        return self.first.fit(matrix, d, weights, start) | {"residual.coef": slopes}

    @cached_property
    def _whole(self) -> Parameters:
        """The first stage of the full sample."""
        return self._first_stage(self.design.weights, None)

    @cached_property
    def _exogenous(self) -> Array:
        return self.design.exogenous()

    def controls(self, parameters: Parameters) -> Array:
        """Rows by two: the normal score of the treatment's conditional rank, and its residual."""
        coefficients, latest = parameters[self.first.key], self._latest
        if latest is None or latest[0] is not coefficients:
            scores = self.first.scores(self._exogenous, coefficients, self.design.d)
            # Solutions saved in format 1 have no residual, and no control that uses one.
            slopes = parameters.get("residual.coef", np.zeros(self._exogenous.shape[1]))
            residuals = self.design.d - self._exogenous @ slopes
            self._latest = latest = coefficients, np.column_stack([scores, residuals])
        return latest[1]

    def _observed(self, parameters: Parameters, rows: Array) -> Array:
        terms = self.regressors.control(self.controls(parameters)[rows])
        return self.regressors(self.design, rows, terms)

    def solve(
        self, weights: Array, start: Parameters | None = None, noise: Noise | None = None
    ) -> Parameters:
        design, rows = self.design, np.flatnonzero(weights)
        fitted = dict(
            self._whole if weights is design.weights else self._first_stage(weights, start)
        )
        rows = rows[self.kept[rows]]
        if not len(rows):
            raise DataError("No row is left after trimming. Lower trim.")
        matrix, y, weights = self._observed(fitted, rows), design.y[rows], weights[rows]
        fitted |= self.second.fit(matrix, y, weights, start)
        basis, share = Basis(matrix, weights), weights / weights.sum()
        parts = blocks(len(y), _ROWS_AT_ONCE)
        centred = share * (y - share @ y)
        slopes: Any = sum(centred[part] @ (matrix[part] @ basis.transform) for part in parts)
        slopes[0] = share @ y
        return fitted | {
            "mean.coef": basis.outside(slopes),
            "outcome.kept": basis.kept,
            "outcome.blind": blind_direction(matrix, weights, basis),
        }

    @cached_property
    def _unmoved(self) -> Array:
        if not self.regressors.interact or self.design.x.shape[1] == 1:
            return np.zeros(self.design.x.shape[1])
        return unmoved_direction(self.design, np.flatnonzero(self.kept))

    def _unmoved_share(self, weights: Array, target: Target) -> float:
        """The share of a population at whose covariates the instrument is constant."""
        share = weight_off(target.design.x, self._unmoved, weights) / weights.sum()
        instruments = listing(self.design.instruments)
        refuse_if_many(share, f"{instruments} does not vary at their values of the covariates")
        return share

    def _average(
        self,
        total: Callable[[Array, Array], Array],
        parameters: Parameters,
        weights: Array,
        target: Target,
        doses: Array,
    ) -> Array:
        """Equation (3.10) at each dose. Under ``at=`` every row keeps its own control."""
        weights, controls = target.weigh(weights) * self.kept, self.controls(parameters)
        used = np.flatnonzero(weights)
        if not len(used):
            raise IdentificationError("Trimming leaves no row of this subgroup. Widen it.")
        self._unmoved_share(weights, target)
        bases = [self.design.dose_base(dose) for dose in doses]
        totals: list[Any] = [0.0] * len(bases)
        blind = np.zeros(len(bases))
        for block in blocks(len(used), _ROWS_AT_ONCE):
            rows = used[block]
            terms = self.regressors.control(controls[rows])
            for k, base in enumerate(bases):
                matrix = self.regressors(target.design, rows, terms, base)
                totals[k] += total(matrix, weights[rows])
                blind[k] += weight_off(matrix, parameters["outcome.blind"], weights[rows])
        dose = f"{self.design.treatment.name} = {doses[int(blind.argmax())]:g}"
        refuse_if_many(blind.max() / weights.sum(), f"too few rows like them are near {dose}")
        return np.array(totals) / weights.sum()

    @functional
    def cdf_at(self, parameters: Parameters, weights: Array, target: Target, doses: Array) -> Array:
        """The distribution structural function, as doses by thresholds."""

        def total(matrix: Array, own: Array) -> Array:
            return self.second.total(matrix, parameters[self.second.key], own)

        return self._average(total, parameters, weights, target, doses)

    @functional
    def means_at(
        self, parameters: Parameters, weights: Array, target: Target, doses: Array
    ) -> Array:
        """The average structural function by least squares (Remark 4)."""
        regressors = self._average(lambda w, own: own @ w, parameters, weights, target, doses)
        return regressors @ parameters["mean.coef"]

    def means(self) -> Functional:
        """The same at ``doses``."""
        return self.means_at(self.doses).usual("means")

    def eager(self) -> list[Functional]:
        return [self.cdf(), *[self.means()] * (self.settings.mean == "least_squares")]

    def selection_terms(self, weights: Array) -> tuple[Array, Array]:
        """Five central points; and control terms by columns: the loadings that give each term's
        coefficient at the average regressors."""
        count, points = len(self.regressors.control.names), self.second.points
        shares = points if self.second.axis == "quantile" else self.grid.share(points)
        shares = np.where((shares > 0.0) & (shares < 1.0), shares, np.inf)
        chosen = np.unique(np.abs(shares[:, None] - [0.1, 0.3, 0.5, 0.7, 0.9]).argmin(axis=0))
        rows, first = np.flatnonzero(self.kept), self.regressors.first_control
        matrix = self.regressors(self.design, rows, np.ones((1, 2)))[:, first:]
        loadings = np.kron(np.eye(count), np.average(matrix, axis=0, weights=weights[rows]))
        return chosen, np.hstack([np.zeros((count, first)), loadings])

    @functional
    def selection(self, parameters: Parameters, weights: Array, target: Target) -> Array:
        """Those coefficients, as points by terms."""
        chosen, loadings = self.selection_terms(weights)
        return parameters[self.second.key][chosen] @ loadings.T

    @functional
    def coefficients(self, parameters: Parameters, weights: Array, target: Target) -> Array:
        """Both stages' coefficients, along their points."""
        return np.concatenate([parameters[s.key].T.ravel() for s in (self.first, self.second)])

    def coefficient_labels(self) -> pd.DataFrame:
        exogenous = [*self.design.x_names, *self.design.instrument_terms.names]
        labels = [
            (stage.name, term, point)
            for stage, terms in ((self.first, exogenous), (self.second, self.regressors.names))
            for term in terms
            for point in stage.points
        ]
        return pd.DataFrame(labels, columns=["equation", "term", self.first.axis])

    def details(self, parameters: Parameters) -> list[tuple[str, str]]:
        settings, names = self.settings, self.regressors.names
        kind = "quantile" if settings.regression == "quantile" else settings.link
        counts = len(self.first.points), len(self.second.points)
        rank = f"v, the normal score of the conditional rank of {self.design.treatment.name}"
        means = "least squares" if settings.mean == "least_squares" else "from the distributions"
        residual = "; and its least-squares residual" * self.regressors.control.residual
        lines = [
            ("Control", f"{rank}, from {counts[0]:,} {kind} fits{residual}"),
            ("Second stage", f"{counts[1]:,} {kind} fits on {listing(names[1:], 9)}"),
            ("Means", means),
        ]
        if self.trimmed:
            lines.append(("Trimming", f"keeps {self.kept.sum():,} {self.trimmed}"))
        return lines

    @cached_property
    def trimmed(self) -> str:
        """The rows that trimming keeps, in words; nothing if it keeps all."""
        low, high = self.settings.support
        words = f"rows with {self.design.treatment.name} from {low:.4g} to {high:.4g}"
        return "" if self.kept.all() else words

    def whom(self, target: Target) -> str:
        if not self.trimmed:
            return super().whom(target)
        return self.trimmed + "," * bool(target.condition) + target.condition

    def check_doses(self, doses: Array) -> None:
        low, high = self.settings.support
        if len(outside := doses[(doses < low) | (doses > high)]):
            raise IdentificationError(
                f"{self.design.treatment.name} = {listing(outside.tolist())} was trimmed: the "
                f"doses kept run from {low:g} to {high:g}. Fit again with a lower trim."
            )

    def checks(self, parameters: Parameters) -> Iterable[Check]:
        design = self.design
        unmoved = self._unmoved_share(design.weights * self.kept, self.headline)
        if not parameters["outcome.kept"].all():  # refuses the fit before any draw is spent on it
            self.means().value(parameters, design.weights, self.headline)
        yield strength_check(design)
        yield from omitted_term_checks(design, AddedTerms())
        yield checks.instrument_variation_check(design, unmoved)
        yield checks.flexibility_check(design, self.regressors)
        yield checks.size_check(self.regressors, int(self.kept.sum()))
        yield checks.collinearity_check(self.regressors, parameters["outcome.kept"])
        yield checks.treatment_ties_check(design)
        if self.settings.regression == "quantile":
            yield checks.outcome_ties_check(design)
        else:
            yield from status_checks(parameters)

    def slow_checks(self, parameters: Parameters) -> Iterable[Check]:
        scores = self.controls(parameters)[:, 0]
        yield checks.independence_check(self.design, scores)
        yield checks.control_support_check(self.design, scores, np.union1d(*self.contrasts))
        if self.settings.regression == "distribution":
            cdf = self.cdf().value(parameters, self.design.weights, self.headline)
            yield rearrangement_check(float(np.abs(proper(cdf) - cdf).max()))

    def pinned(self) -> dict[str, Any]:
        settings = self.settings
        return super().pinned() | {
            "regression": settings.regression,
            "epsilon": settings.epsilon,
            "mean": settings.mean,
            "control": self.control,
        }
