"""Algorithms 5.1 to 5.4, for every treatment type."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from cipy._typing import Array, Parameters
from cipy.errors import IdentificationError
from cipy.formula.matrices import level_name
from cipy.inference.averages import Average, AverageEstimator
from cipy.inference.checks import rearrangement_check, status_checks, variation_check
from cipy.inference.estimator import POPULATIONS, Check, Influence, Target
from cipy.inference.first_stage import strength_check
from cipy.inference.grids import neighbours
from cipy.inference.multiplier import MAX_COVARIANCE
from cipy.inference.regressions import Probit
from cipy.models.copula import checks
from cipy.models.copula.continuous import GaussianDose, SpearmanDose, outcome_matrix, outcome_names
from cipy.models.copula.discrete import Level
from cipy.models.copula.instruments import Coding
from cipy.models.copula.selected import SelectedOutcome
from cipy.numerics.local_copulas import LOCAL_COPULAS
from cipy.numerics.newton import Status

_ALGORITHMS = {
    "binary": "Algorithm 5.1",
    "ordered": "Algorithm 5.2",
    "continuous": "Algorithm 5.3",
    "censored": "Remark 3.6",
}


@dataclass(frozen=True, eq=False)
class Settings:
    """The checked options."""

    copula: str
    columns: Array  #: the covariates in the dependence
    penalty: float


class CopulaEstimator(AverageEstimator):
    """A probit first stage, and an *arm* at each dose that holds its functionals."""

    def __init__(self, coding: Coding, thresholds: Array, doses: Array, settings: Settings) -> None:
        design, coded = coding.design, coding(coding.design)
        super().__init__(design, thresholds, doses)
        treatment, self.coding, self.settings = design.treatment, coding, settings
        self.title = f"Copula invariance ({_ALGORITHMS[treatment.kind]})"
        self.assumptions = (
            "the instrument is independent of potential outcomes given the covariates, moves the "
            "treatment, and leaves the local dependence between outcome and selection unchanged"
        )
        self.populations = POPULATIONS if treatment.kind == "binary" else ("all",)
        self.dependence_name = {"gaussian": "rho", "spearman": "Spearman's rho"}.get(
            settings.copula, "theta"
        )
        names = coded.x_names + coded.instrument_terms.names
        cuts = doses[:-1] if treatment.discrete else doses
        self.first = Probit("treatment", design, coded.exogenous, names, design.d, cuts)
        floor = int(treatment.kind == "censored" and doses[0] == design.d.min())
        self.levels = [self._level(k) for k in range(len(doses) if treatment.discrete else floor)]
        self.regressions = [self.first, *(level.regression for level in self.levels)]
        self.arms: list[Level | GaussianDose | SpearmanDose] = list(self.levels)
        if len(self.levels) < len(doses):
            outcome = Probit(
                "outcome",
                design,
                partial(outcome_matrix, coded, coding.saturate),
                outcome_names(coded, coding.saturate),
                design.y,
                thresholds,
                design.d > design.d.min() if treatment.kind == "censored" else None,
            )
            self.regressions.append(outcome)
            form = SpearmanDose if settings.copula == "spearman" else GaussianDose
            self.arms += [form(self.first, outcome, coding, k) for k in range(floor, len(doses))]
            if len(doses) * len(thresholds) <= MAX_COVARIANCE:
                self.leading = np.unique(neighbours(doses, np.concatenate(self.contrasts)))

    def _level(self, number: int) -> Level:
        design, columns = self.design, self.settings.columns
        others, names = self.coding.other_values()
        shown = design.treatment.shown(self.doses)[number]
        regression = SelectedOutcome(
            f"outcome at {level_name(shown)}",
            self.first,
            number,
            design.d == self.doses[number],
            self.thresholds,
            LOCAL_COPULAS[self.settings.copula],
            lambda rows: np.hstack([design.x[rows][:, columns], others[rows]]),
            [design.x_names[j] for j in columns] + names,
            self.settings.penalty,
        )
        return Level(regression, self.coding, columns)

    def cdf_averages(self, target: Target) -> list[Average]:
        """Algorithm 5.4, and Remark 3.1 for other populations."""
        return [arm.cdf(target) for arm in self.arms]

    def leading_cdf_averages(self, target: Target) -> list[Average]:
        """The same at the doses of the default contrast."""
        assert self.leading is not None
        return [self.arms[k].cdf(target) for k in self.leading]

    def influence(self, name: str, parameters: Parameters, target: Target, *args: Any) -> Influence:
        found, count = super().influence(name, parameters, target, *args), len(self.thresholds)
        if name != "cdf" or self.leading is None:
            return found
        return found._replace(first=(self.leading[:, None] * count + np.arange(count)).ravel())

    def dependence_averages(self, target: Target) -> list[Average]:
        """The local dependence, averaged over the covariates."""
        return [arm.dependence(target) for arm in self.arms]

    def joint_averages(self, target: Target, v: float) -> list[Average]:
        """The two sides of equation (D.5): every dose's distribution, then its joint with V."""
        plain = [replace(average, rearrange=False) for average in self.cdf_averages(target)]
        return plain + [arm.joint(target, float(ndtri(v))) for arm in self.arms]

    def mte_averages(self, target: Target, resistance: tuple[float, ...]) -> list[Average]:
        """Resistance is 1 - V, because V rises with the treatment."""
        weights = self.grid.mean_weights
        return [
            level.mean_given(target, -float(ndtri(u)), weights)
            for level in self.levels
            for u in resistance
        ]

    def moments_averages(self, target: Target) -> list[Average]:
        """Moments that are zero if one dependence serves every instrument value (Remark 3.3)."""
        return [moment for arm in self.arms for moment in arm.moments(target)]

    def dependence_known(self, parameters: Parameters) -> Array:
        """Doses by thresholds: whether there are outcomes on both sides of the threshold."""
        status = [parameters[f"{arm.regression.name}.status"] for arm in self.arms]
        return np.array(status) != Status.CONSTANT

    def unidentified(self, population: str) -> IdentificationError:
        treatment = self.design.treatment
        return IdentificationError(
            f"population={population!r} needs a binary treatment, but {treatment.name} is "
            f"{treatment.kind}. Effects for population='all' are identified, also with where= or "
            "at=."
        )

    def details(self, parameters: Parameters) -> list[tuple[str, str]]:
        design, settings, pair = self.design, self.settings, self.coding.pair
        terms = ", ".join(design.x_names[j] for j in settings.columns[1:])
        text = f"local {settings.copula.capitalize()}; varies with y and the treatment"
        text += f", and with {terms}" if terms else ""
        text += "; saturated in the instrument" if self.coding.saturate else ""
        text += f"; invariant at {' and '.join(map(self.coding.label, pair))} only" if pair else ""
        lines = [("Copula", text)]
        if self.levels:
            shrunk = (
                f"{settings.penalty:g}, shrinking dependence to zero (0 is the paper's estimator)"
            )
            lines.append(("Penalty", shrunk if settings.penalty else "none"))
        return lines

    def checks(self, parameters: Parameters) -> Iterator[Check]:
        design = self.design
        yield strength_check(design)
        yield from checks.relevance(self.coding, self.first, parameters)
        if self.levels:
            regressions = [level.regression for level in self.levels]
            yield from checks.penalty_shares(regressions, parameters)
            given = parameters, design.weights, self.headline
            falls = [level.cdf(self.headline).disorder(*given).max() for level in self.levels]
            yield checks.agreement(regressions, falls)
            yield checks.overlap(self.coding, self.first, parameters, regressions)
            yield variation_check(design, {checks.level_text(own): own.rows for own in regressions})
        yield from status_checks(parameters)

    def slow_checks(self, parameters: Parameters) -> Iterator[Check]:
        given = parameters, self.design.weights, self.headline
        changes = [
            average.value(*given) - replace(average, rearrange=False).value(*given)
            for average in self.cdf_averages(self.headline)
        ]
        yield rearrangement_check(float(np.abs(changes).max()))
