"""Distribution regression that takes the treatment as exogenous given the covariates.

This is footnote 23 of the copula-invariance paper: F(y | d, x) = Phi(d gamma(y) + x'beta(y)),
averaged over the covariates.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cipy._typing import Array, Parameters
from cipy.errors import CipyError, IdentificationError, Note, check_flag
from cipy.formula.design import Design
from cipy.formula.matrices import level_name
from cipy.formula.syntax import MAX_COLUMNS
from cipy.inference.averages import Average, AverageEstimator, Index
from cipy.inference.checks import rearrangement_check, status_checks, variation_check
from cipy.inference.estimator import Check, Estimator, Target
from cipy.inference.grids import Grid, dose_grid, neighbours, outcome_thresholds
from cipy.inference.multiplier import MAX_COVARIANCE
from cipy.inference.regressions import Probit, normal_average
from cipy.models.base import Model
from cipy.numerics import normal
from cipy.results.results import Results


class ExogenousEstimator(AverageEstimator):
    """One probit at each threshold, on the covariates and the treatment's terms."""

    title = "Distribution regression under exogeneity"
    assumptions = (
        "the treatment is independent of potential outcomes given the covariates. The instrument "
        "is not used"
    )
    exact_doses = True

    def __init__(self, design: Design, thresholds: Array, doses: Array, interact: bool) -> None:
        super().__init__(design, thresholds, doses)
        treatment, block = design.treatment, design.treatment_terms
        self.interact = interact
        if treatment.kind == "binary":
            self.populations = ("all", "treated", "untreated")
        #: The doses that have a dummy of their own.
        self.singled = doses[1:] if treatment.discrete else np.zeros(0)
        if treatment.kind == "censored":
            self.singled = np.array([design.d.min()])
        names = [f"{treatment.name}[{level_name(d)}]" for d in treatment.shown(self.singled)]
        self._pairs = block.pairs
        own = list(block.names)
        if treatment.discrete:  # the dummies stand in for every term in the treatment alone
            crossed = block.pairs[:, 1] > 0
            self._pairs, own = block.pairs[crossed], np.array(own)[crossed].tolist()
        plain = [name for name, (_, by) in zip(own, self._pairs, strict=True) if not by]
        products = [f"{a}:{b}" for a in names + plain for b in design.x_names[1:] if interact]
        names = [*design.x_names, *names, *own, *products]
        if len(names) > min(MAX_COLUMNS, design.nobs - 1):
            raise CipyError(
                f"The outcome equation needs {len(names):,} columns, too many for {design.nobs:,} "
                f"rows and the limit of {MAX_COLUMNS:,}. Use fewer covariates, or interact=False."
            )
        matrix = partial(self._matrix, design, None)
        self.outcome = Probit("outcome", design, matrix, names, design.y, thresholds)
        self.regressions = [self.outcome]
        if not treatment.discrete and len(doses) * len(thresholds) <= MAX_COVARIANCE:
            self.leading = np.unique(neighbours(doses, np.concatenate(self.contrasts)))

    def _matrix(self, design: Design, dose: float | None, rows: Array) -> Array:
        """The regressors at some rows, with the treatment as observed or set to one dose."""
        x, block = design.x[rows], replace(design.treatment_terms, pairs=self._pairs)
        d = design.d[rows] if dose is None else np.full(len(x), dose)
        dummies = 1.0 * (d[:, None] == self.singled)
        terms = block.matrix(rows, None if dose is None else self.design.dose_base(dose))
        parts = [x, dummies, terms]
        if self.interact:
            plain = np.hstack([dummies, terms[:, self._pairs[:, 1] == 0]])
            parts += [column[:, None] * x[:, 1:] for column in plain.T]
        return np.hstack(parts)

    def _cdf(self, target: Target, dose: float) -> Average:
        index = self.outcome.index(partial(self._matrix, target.design, dose))
        if target.population == "all":
            return normal_average(index)
        member = 1.0 * (self.design.d == (target.population == "treated"))[:, None]
        return Average(
            [index, Index(None, member.__getitem__)],
            lambda a, own: own * normal.cdf(a),
            mass=lambda a, own: own,
            rearrange=True,
        )

    def cdf_averages(self, target: Target, doses: tuple[float, ...] = ()) -> list[Average]:
        """The fitted distribution at each dose, averaged over the population's covariates."""
        return [self._cdf(target, dose) for dose in doses or self.doses]

    def leading_cdf_averages(self, target: Target) -> list[Average]:
        """The same for the default contrast alone."""
        return self.cdf_averages(target, tuple(self.doses[self.leading]))

    def unidentified(self, population: str) -> IdentificationError:
        if population != "compliers":
            return super().unidentified(population)
        return IdentificationError(
            f"{self.title} uses no instrument, so it has no compliers. Use method='late'."
        )

    def details(self, parameters: Parameters) -> list[tuple[str, str]]:
        varying = self.interact or not self.design.treatment_terms.plain
        slopes = "vary with" if varying else "are the same at every value of"
        text = f"a probit at each threshold, whose slopes {slopes} the treatment"
        return [("Model", text)] * (self.design.x.shape[1] > 1)

    def checks(self, parameters: Parameters) -> Iterator[Check]:
        design, treatment = self.design, self.design.treatment
        basis, count = self.outcome.basis, design.x.shape[1] + max(len(self.singled), 1)
        if not basis.kept[:count].all():
            raise IdentificationError(
                f"The covariates determine {treatment.name} or one of its levels, so no rows are "
                "alike but for their treatment. Leave out the covariates that define it."
            )
        if treatment.discrete:
            levels = zip(treatment.labels, treatment.doses, strict=True)
            groups = {f"{treatment.name} = {level_name(n)}": design.d == d for n, d in levels}
            yield variation_check(design, groups)
        yield from status_checks(parameters)

    def slow_checks(self, parameters: Parameters) -> Iterator[Check]:
        given, change = (parameters, self.design.weights, self.headline), 0.0
        for own in self.cdf_averages(self.headline):
            raw = replace(own, rearrange=False).value(*given)
            change = max(change, float(np.abs(own.value(*given) - raw).max()))
        yield rearrangement_check(change)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Exogenous(Model):
    """Distributional effects if the treatment were as good as random given the covariates.

    It takes the same formula as the other methods, and does not use the instrument.

    Parameters
    ----------
    y_grid, d_grid
        Outcome thresholds and doses, as in ``CopulaIV``.
    interact
        Whether to interact the treatment with every covariate. A discrete treatment then has a
        separate equation for each level, as it does in the copula method.
    """

    method = "exogenous"
    _results = Results

    y_grid: Grid = None
    d_grid: Grid = None
    interact: bool = False

    def _build(self, notes: list[Note]) -> Estimator:
        design, interact = self.design, check_flag("interact", self.interact)
        thresholds = outcome_thresholds(design, self.y_grid)
        return ExogenousEstimator(
            design, thresholds, dose_grid(design, self.d_grid, notes), interact
        )
