"""What the two estimators of the copula method share: Algorithm 5.4, and the checks."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtri

from cipy._typing import Array, Parameters
from cipy.errors import IdentificationError
from cipy.formula.matrices import level_name
from cipy.inference.averages import Average, AverageEstimator, Regression
from cipy.inference.checks import rearrangement_check, status_checks, variation_check
from cipy.inference.estimator import POPULATIONS, Check, Influence, Target
from cipy.inference.first_stage import strength_check
from cipy.inference.grids import neighbours
from cipy.inference.multiplier import MAX_COVARIANCE
from cipy.inference.regressions import Probit
from cipy.models.copula import checks
from cipy.models.copula.discrete import Level
from cipy.models.copula.instruments import Coding
from cipy.models.copula.nearly_one_sided import Thin
from cipy.numerics.newton import Status


@dataclass(frozen=True, eq=False)
class Settings:
    """The checked options."""

    copula: str
    columns: Array  #: the covariates in the dependence
    penalty: float
    thin: Thin | None  #: the level, if any, that is rare at all but one instrument value


class Arm(Protocol):
    """The functionals at one dose."""

    @property
    def regression(self) -> Regression:
        """The outcome equation behind them."""

    def cdf(self, target: Target) -> Average:
        """The potential outcome's distribution."""

    def dependence(self, target: Target) -> Average:
        """The local dependence."""

    def joint(self, target: Target, score: float) -> Average:
        """P(Y(d) <= y, V <= Phi(score))."""


class CopulaEstimator(AverageEstimator):
    """A probit first stage, and an *arm* at each dose that holds its functionals."""

    selected_populations = ("treated", "untreated")
    approach: str  #: which estimator this is, for the summary

    def __init__(self, coding: Coding, thresholds: Array, doses: Array, settings: Settings) -> None:
        design = coding.design
        super().__init__(design, thresholds, doses)
        treatment, self.coding, self.settings = design.treatment, coding, settings
        self.title = "Copula invariance"
        self.assumptions = (
            "the instrument is independent of potential outcomes given the covariates, moves the "
            "treatment, and leaves the local dependence between outcome and selection unchanged"
        )
        self.populations = POPULATIONS if treatment.kind == "binary" else ("all",)
        self.dependence_name = {"gaussian": "rho", "spearman": "Spearman's rho"}.get(
            settings.copula, "theta"
        )
        self.first = self._first_stage()
        floor = int(treatment.kind == "censored" and doses[0] == design.d.min())
        self.levels = [self._level(k) for k in range(len(doses) if treatment.discrete else floor)]
        self.arms: list[Arm] = list(self.levels)
        if len(self.levels) < len(doses):
            self.arms += self._dose_arms(floor)
            if len(doses) * len(thresholds) <= MAX_COVARIANCE:
                self.leading = np.unique(neighbours(doses, np.concatenate(self.contrasts)))
        self.regressions = list(dict.fromkeys([self.first, *(a.regression for a in self.arms)]))

    @abstractmethod
    def _first_stage(self) -> Probit:
        """The probits of the treatment."""

    @abstractmethod
    def _level(self, number: int) -> Level:
        """The arm of a level that has its own equation."""

    @abstractmethod
    def _dose_arms(self, floor: int) -> list[Arm]:
        """The arms of the doses from number ``floor`` on, which share one equation."""

    @abstractmethod
    def invariance_moments(self, thresholds: Array, doses: Array) -> "CopulaEstimator":
        """An estimator whose ``moments`` are zero under invariance in the instrument."""

    def _level_name(self, number: int) -> str:
        return f"outcome at {level_name(self.design.treatment.shown(self.doses)[number])}"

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
        lines = [("Copula", text), ("Estimator", self.approach), *self.coding.added.described()]
        if self._penalised():
            shrunk = f"{settings.penalty:g}, shrinking dependence to zero"
            lines.append(("Penalty", shrunk if settings.penalty else "none"))
        return lines

    def _penalised(self) -> list[Any]:
        """The equations whose dependence has a prior."""
        return [level.regression for level in self.levels]

    def checks(self, parameters: Parameters) -> Iterator[Check]:
        design, thin = self.design, self.settings.thin
        if thin is not None:
            yield thin.check()
        yield strength_check(self.coding.added(design))
        yield from checks.relevance(self.coding, self.first, parameters, self._checked_cuts())
        if self._penalised():
            yield from checks.penalty_shares(self._penalised(), parameters)
        if self.levels:
            regressions = [level.regression for level in self.levels]
            given = parameters, design.weights, self.headline
            falls = [level.cdf(self.headline).disorder(*given).max() for level in self.levels]
            yield checks.agreement(regressions, falls)
            yield checks.overlap(self.coding, self.first, parameters, regressions)
            yield variation_check(design, {checks.level_text(own): own.rows for own in regressions})
        yield from status_checks(parameters)

    def _checked_cuts(self) -> Array:
        """The doses at which the instrument must move the treatment."""
        return self.first.thresholds

    def slow_checks(self, parameters: Parameters) -> Iterator[Check]:
        given = parameters, self.design.weights, self.headline
        changes = [
            average.value(*given) - replace(average, rearrange=False).value(*given)
            for average in self.cdf_averages(self.headline)
        ]
        yield rearrangement_check(float(np.abs(changes).max()))
