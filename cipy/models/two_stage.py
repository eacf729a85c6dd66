"""Two-stage least squares, with robust or clustered standard errors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc, stdtrit

from cipy._typing import Array, Parameters
from cipy.errors import IdentificationError, Note, listing
from cipy.formula.design import Design
from cipy.inference import multiplier
from cipy.inference.estimator import Check, Estimator, Influence, Target
from cipy.inference.first_stage import (
    WEAK_F,
    conditional_strengths,
    small_sample_factor,
    strength_check,
    unit_totals,
)
from cipy.inference.grids import dose_grid
from cipy.inference.intervals import HypothesisTest, Intervals
from cipy.models.base import Model
from cipy.numerics.linear import Basis, orthonormaliser
from cipy.numerics.noise import Noise
from cipy.results.estimate import Estimate, Labels
from cipy.results.fitted import Curves
from cipy.results.results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Some doses, and the weights that make each output from the means at those doses.
Contrasts = tuple[tuple[float, ...], tuple[tuple[float, ...], ...]]

#: A canonical correlation between the treatment's terms and the instruments under this is zero.
_UNRELATED = 1e-8


def _by_unit(design: Design, scores: Array) -> Array:
    """Weighted scores, summed within each independent unit."""
    return unit_totals(design, scores * design.weights[:, None])


class TwoStageEstimator(Estimator):
    """y = x'b + (terms in the treatment)'c + u, with u uncorrelated with x and the instruments."""

    title = "Two-stage least squares"
    assumptions = (
        "the instrument is uncorrelated with the error of a linear outcome equation, and moves the "
        "treatment. If effects differ between people, the estimate is a weighted average over "
        "those whom the instrument moves, and not the average for everyone"
    )
    multiplier = True
    exact_doses = True
    eager = ("coefficients",)
    refits = 499

    def __init__(self, design: Design, doses: Array) -> None:
        super().__init__(design, np.array([design.y.min()]), doses)
        self.names = [*design.x_names, *design.treatment_terms.names]
        self.split = design.x.shape[1]

    @cached_property
    def _coordinates(self) -> tuple[Array, Array, Array]:
        """Orthonormal instruments and regressors, and the map back to the regressors' units."""
        design = self.design
        exogenous, structural = design.exogenous(), design.structural()
        basis = Basis(structural, design.weights)
        if not basis.kept.all():
            raise IdentificationError(
                f"The other terms explain {listing(np.array(self.names)[~basis.kept])}, so it has "
                "no coefficient of its own. Leave it out of the formula."
            )
        instruments = exogenous @ orthonormaliser(exogenous, design.weights)
        return instruments, structural @ basis.transform, basis.transform

    def _projection(self, weights: Array) -> Array:
        """The first stage: orthonormal regressors on orthonormal instruments."""
        instruments, regressors, _ = self._coordinates
        weighted = instruments.T * (weights / weights.sum())
        return np.linalg.lstsq(weighted @ instruments, weighted @ regressors, rcond=1e-11)[0]

    @cached_property
    def _fitted(self) -> Array:
        """The orthonormal regressors as the first stage predicts them."""
        return self._coordinates[0] @ self._projection(self.design.weights)

    def solve(
        self, weights: Array, start: Parameters | None = None, noise: Noise | None = None
    ) -> Parameters:
        (instruments, _, transform), design = self._coordinates, self.design
        projection = self._projection(weights)
        own = np.linalg.svd(projection[self.split :, self.split :], compute_uv=False)
        if np.sum(own > _UNRELATED) < len(design.treatment_terms.names):
            raise IdentificationError(
                f"The instrument terms ({listing(design.instrument_terms.names)}) cannot identify "
                f"the treatment terms ({listing(design.treatment_terms.names)}): two-stage least "
                "squares needs an instrument that moves each. Use fewer terms in the treatment, "
                "or more in the instrument, as in z:x or C(z)."
            )
        root = np.sqrt(weights)
        fitted = (instruments @ projection) * root[:, None]
        inside = np.linalg.lstsq(fitted, design.y * root, rcond=1e-11)[0]
        return {"outcome.coef": transform @ inside}

    def residuals(self, parameters: Parameters) -> Array:
        """The outcome equation's errors."""
        return self.design.y - self.design.structural() @ parameters["outcome.coef"]

    def coefficients(self, parameters: Parameters, weights: Array, target: Target) -> Array:
        """The outcome equation's coefficients."""
        return parameters["outcome.coef"]

    def coefficient_labels(self) -> pd.DataFrame:
        return pd.DataFrame({"term": self.names})

    def _loadings(self, target: Target, contrasts: Contrasts) -> tuple[Array, Array]:
        """Each covariate-side column of the rows, and each output's multiple of that column."""
        design, doses, contrast = target.design, contrasts[0], np.array(contrasts[1])
        block = design.treatment_terms
        bases = contrast @ np.array([self.design.dose_base(dose) for dose in doses])
        multiples = [
            np.outer(contrast.sum(axis=1), np.ones(self.split)),
            bases[:, block.pairs[:, 0]],
        ]
        return np.hstack([design.x, block.modifier[:, block.pairs[:, 1]]]), np.hstack(multiples)

    def means(
        self, parameters: Parameters, weights: Array, target: Target, contrasts: Contrasts
    ) -> Array:
        """Contrasts of the mean outcome at some doses, averaged over the covariates."""
        (columns, multiples), weights = self._loadings(target, contrasts), target.weigh(weights)
        if not weights.any():
            raise IdentificationError("The subgroup has no rows. Widen it.")
        return multiples @ (weights @ columns / weights.sum() * parameters["outcome.coef"])

    def influence(self, name: str, parameters: Parameters, target: Target, *args: Any) -> Influence:
        design, fitted, residuals = self.design, self._fitted, self.residuals(parameters)
        bread = self._coordinates[2] @ np.linalg.inv((fitted.T * design.weights) @ fitted)
        if name == "coefficients":
            return Influence(
                lambda rows: residuals[rows, None] * (fitted[rows] @ bread.T),
                np.zeros((0, len(bread))),
            )
        columns, multiples = self._loadings(target, *args)
        share = target.weigh(np.ones(design.nobs)) / target.weigh(design.weights).sum()
        centre = (share * design.weights) @ columns
        direction, slopes = (multiples * centre) @ bread, multiples * parameters["outcome.coef"]

        def rows(chosen: Array) -> Array:
            averaging = share[chosen, None] * ((columns[chosen] - centre) @ slopes.T)
            return averaging + residuals[chosen, None] * (fitted[chosen] @ direction.T)

        return Influence(rows, np.zeros((0, len(multiples))))

    def std_err(self, name: str, parameters: Parameters, target: Target, *args: Any) -> Array:
        """A functional's sandwich standard errors."""
        influence, design = self.influence(name, parameters, target, *args), self.design
        variance = np.diag(multiplier.covariance(design, target, influence))
        return np.sqrt(small_sample_factor(design, len(self.names)) * variance)

    def pinned(self) -> dict[str, Any]:
        return {}

    def unidentified(self, population: str) -> IdentificationError:
        return IdentificationError(
            f"{self.title} has one effect for everyone, and none for population={population!r}. "
            "Call ate() without it, or use method='late' or 'copula'."
        )

    def _robust_set(self) -> str:
        """Anderson and Rubin's 95% set, for one treatment term and one instrument term."""
        design, instruments = self.design, self._coordinates[0]
        both = np.column_stack([design.y, design.treatment_terms.matrix()])
        slopes = (instruments.T * design.weights) @ both / design.nobs
        scores = _by_unit(design, instruments[:, -1:] * (both - instruments @ slopes) / design.nobs)
        variance = small_sample_factor(design, instruments.shape[1]) * scores.T @ scores
        # The set is where (reduced form - c * first stage)^2 is under t^2 times its variance.
        form = np.outer(slopes[-1], slopes[-1]) - stdtrit(design.nunits - 1, 0.975) ** 2 * variance
        discriminant = form[0, 1] ** 2 - form[0, 0] * form[1, 1]
        if form[1, 1] <= 0.0 and discriminant <= 0.0:
            return "every value"
        reach = np.sqrt(max(discriminant, 0.0)) * np.array([-1.0, 1.0])
        low, high = np.sort((form[0, 1] + reach) / form[1, 1])
        if form[1, 1] > 0.0:
            return f"[{low:.4g}, {high:.4g}]"
        return f"every value outside ({low:.4g}, {high:.4g})"

    def details(self, parameters: Parameters) -> list[tuple[str, str]]:
        design = self.design
        if len(design.instrument_terms.names) > 1:
            return []
        text = (
            f"{self._robust_set()} is the 95% set for the coefficient of {self.names[-1]} that "
            "holds however weak the instrument is (Anderson-Rubin)"
        )
        return [("Robust set", text)]

    def checks(self, parameters: Parameters) -> Iterator[Check]:
        design, names = self.design, self.design.treatment_terms.names
        if len(names) == 1 and design.treatment_terms.plain:
            yield strength_check(design)
            return
        for name, statistic in zip(names, conditional_strengths(design), strict=True):
            problem = Note(
                f"The instruments barely move {name} apart from the treatment's other terms "
                f"(conditional F = {statistic:.1f}, under {WEAK_F:g}). Estimates may be far off, "
                "and intervals too narrow. Use fewer terms in the treatment.",
                "weak",
            )
            detail = f"robust F given the treatment's other terms; want over {WEAK_F:g}"
            weak = statistic < WEAK_F
            yield Check(f"first-stage F, {name}", statistic, detail, problem if weak else None)

    def _quadratic_form(self, directions: Array, response: Array, errors: Array) -> float:
        """The robust chi-squared statistic for: ``response`` is orthogonal to ``directions``."""
        design = self.design
        if directions.shape[1] >= design.nunits:
            raise IdentificationError(
                f"A test of {directions.shape[1]} restrictions needs more than the "
                f"{design.nunits} clusters of {design.cluster_name}. Use fewer terms."
            )
        total, scores = (design.weights * response) @ directions, directions * errors[:, None]
        scores = _by_unit(design, scores)
        return float(total @ np.linalg.pinv(scores.T @ scores, hermitian=True) @ total)

    def exogeneity(self) -> tuple[float, float]:
        """The F statistic and p-value of the first-stage residuals in the outcome equation."""
        design, regressors = self.design, self._coordinates[1]
        rest = (regressors - self._fitted)[:, self.split :]
        rest = rest[:, np.abs(rest).max(axis=0) > _UNRELATED]
        matrix = np.hstack([regressors, rest])
        matrix = matrix @ Basis(matrix, design.weights).transform
        own = matrix[:, len(self.names) :]
        if not own.size:
            raise IdentificationError(
                f"The instruments determine {design.treatment.name}, so nothing is left to test."
            )
        errors = design.y - matrix @ ((design.weights * design.y) @ matrix / design.nobs)
        statistic = self._quadratic_form(own, design.y, errors) / own.shape[1]
        statistic /= small_sample_factor(design, matrix.shape[1])
        dof = (
            max(design.nobs - matrix.shape[1], 1) if design.clusters is None else design.nunits - 1
        )
        return statistic, float(fdtrc(own.shape[1], dof, statistic))

    def overidentification(self, parameters: Parameters) -> tuple[float, float]:
        """Hansen's J statistic and its p-value."""
        design, residuals = self.design, self.residuals(parameters)
        spare = np.linalg.svd(self._projection(design.weights))[0][:, len(self.names) :]
        if not spare.size:
            raise IdentificationError(
                "There are as many instrument terms as treatment terms, which identifies the model "
                "exactly. A test needs several instruments, or C(z) for one with several values."
            )
        statistic = self._quadratic_form(self._coordinates[0] @ spare, residuals, residuals)
        return statistic, float(chdtrc(spare.shape[1], statistic))


class TwoStageResults(Results):
    """Results of ``method="2sls"``: means and average effects, but no distributions."""

    _estimator: TwoStageEstimator

    def _intervals(self, name: str, target: Target, *args: Any) -> Intervals:
        """The multiplier's standard errors have a formula, so its draws serve only the bands."""
        sample = self._sample(name, target, *args)
        if sample.draws is None or sample.refit or sample.value.size > multiplier.MAX_COVARIANCE:
            return Intervals(sample)
        return Intervals(sample, self._estimator.std_err(name, self._parameters, target, *args))

    def _means(self, target: Target, curves: Curves) -> Intervals:
        contrasts = tuple(curves.doses.tolist()), tuple(map(tuple, curves.contrast.tolist()))
        return self._intervals("means", target, contrasts)

    def _lacks(self, name: str, others: str = "") -> IdentificationError:
        if name != "cdf":
            return super()._lacks(name, others)
        return IdentificationError(
            f"{self._estimator.title} identifies no distribution or quantile. It gives ate(), "
            "asf() and coefficients(). For distributions, use method='copula' or 'late'."
        )

    def _headline(self) -> list[Estimate]:
        return [self.ate()]

    def _inference_line(self) -> str:
        line = super()._inference_line()
        if not self._draws.reps or self._draws.kind != "multiplier":
            return line
        kind = "robust (HC1)" if self._design.clusters is None else "clustered"
        return f"{kind} standard errors; bands by {line}"

    def coefficients(self) -> Estimate:
        """The outcome equation's coefficients."""
        estimator = self._estimator
        labels = Labels(f"Coefficients: {estimator.title}", "Coefficient")
        found = self._intervals("coefficients", estimator.headline)
        return Estimate(found, estimator.coefficient_labels(), labels)

    def plot(
        self, kind: str = "ate", ax: "Axes | None" = None, *, alpha: float = 0.05, **arguments: Any
    ) -> "Axes":
        """Plot "ate", "asf" or "first_stage". Other arguments go to the method of that name."""
        return super().plot(kind, ax, alpha=alpha, **arguments)

    def test_exogeneity(self) -> HypothesisTest:
        """Test that least squares is consistent too: the robust Durbin-Wu-Hausman regression."""
        null = f"{self._design.treatment.name} is exogenous (least squares is consistent)"
        method = "robust F of the first-stage residuals in the outcome equation"
        return HypothesisTest(null, *self._estimator.exogeneity(), method)

    def test_overidentification(self) -> HypothesisTest:
        """Hansen's J test. Effects that differ between people can also make it reject."""
        null = "every instrument term gives the same coefficients"
        found = self._estimator.overidentification(self._parameters)
        return HypothesisTest(null, *found, "Hansen's J, against the chi-squared distribution")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TwoStageLeastSquares(Model):
    """Two-stage least squares, for any type of treatment. It has no options.

    ``ate()`` is the treatment's coefficient. Standard errors are robust to heteroskedasticity, or
    clustered if ``cluster`` is given.
    """

    method = "2sls"
    _results = TwoStageResults

    def _build(self, notes: list[Note]) -> Estimator:
        return TwoStageEstimator(self.design, dose_grid(self.design, None, notes))
