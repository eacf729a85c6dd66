"""The robust estimator: the same model, with the dependence learned from the instrument alone."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from cipy._typing import Array, Parameters
from cipy.design.design import Design
from cipy.design.target import Target
from cipy.errors import CipyError
from cipy.estimation.averages import Average, Index, averaged, constant, identity
from cipy.estimation.checks import approach
from cipy.estimation.flexible import AddedTerms, net_of
from cipy.models.copula.discrete import Level
from cipy.models.copula.estimator import Arm, CopulaEstimator, CopulaSettings
from cipy.models.copula.instruments import Coding
from cipy.models.copula.robust.doses import DoseColumns, DoseTerms, PooledDose, PooledSpearmanDose
from cipy.models.copula.robust.first_stage import Ranking, first_stage_knots
from cipy.models.copula.robust.moment_equation import InstrumentedOutcome, OutcomeTerms
from cipy.models.copula.robust.moments import SLOPE_PRECISION
from cipy.numerics.linear import Basis
from cipy.numerics.local_copulas import LOCAL_COPULAS

#: The prior on the dependence's slope in the dose's score is that on its slope in the outcome's.
DOSE_SPREAD = SLOPE_PRECISION**-0.5
MAX_DRIFT = 3.0
NEEDS_DEFAULTS = (
    "needs the robust estimator, the Gaussian copula and invariance in the instrument. Fit with "
    "the default estimator=, copula= and restriction=, and a penalty above zero."
)


def _pooled_rows(design: Design) -> Array:
    """The rows whose doses share one equation."""
    if design.treatment.discrete:
        return np.zeros(design.nobs, dtype=bool)
    return (design.d > design.d.min()) | (design.treatment.kind != "censored")


class Specification(NamedTuple):
    """What the full sample chose for the robust estimator. Draws and saved results keep it."""

    added: AddedTerms
    knots: Array  #: of the first stage
    doses: DoseTerms | None

    @classmethod
    def choose(cls, design: Design) -> "Specification":
        """The terms that the data call for."""
        pooled = _pooled_rows(design)
        sizes = np.unique(np.where(pooled, np.inf, design.d), return_counts=True)[1]
        added = AddedTerms.choose(design, int(max(sizes.min(), np.median(sizes) / 2)))
        width = (
            design.x.shape[1] + added.width + len(design.instrument_terms.names) + len(added.steps)
        )
        knots, sample = first_stage_knots(design, width), design.sampled()
        if not pooled.any():
            return cls(added, knots, None)
        return cls(added, knots, DoseTerms.choose(sample, added(sample), _pooled_rows(sample)))

    def stored(self) -> dict[str, Any]:
        """Plain values, from which ``restore`` makes the same specification."""
        doses = None if self.doses is None else self.doses._asdict()
        return self.added.stored() | {"knots": self.knots, "doses": doses}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "Specification":
        """The inverse of ``stored``."""
        doses = None if stored["doses"] is None else DoseTerms(**stored["doses"])
        return cls(AddedTerms.restore(stored), stored["knots"], doses)


class RobustEstimator(CopulaEstimator):
    """Moment equations in which only the instrument speaks to the dependence."""

    approach = approach(robust=True)
    weak_advice = " Those from to_frame(interval='anderson_rubin') hold however weak it is."
    first: Ranking

    def __init__(
        self,
        coding: Coding,
        thresholds: Array,
        doses: Array,
        settings: CopulaSettings,
        specification: Specification,
        first: Ranking | None = None,
    ) -> None:
        """``first`` is the first stage of another estimator of the same design, to share."""
        self.specification, self._shared = specification, first
        self.copula = LOCAL_COPULAS.get(settings.copula, LOCAL_COPULAS["gaussian"])
        super().__init__(coding, thresholds, doses, settings)

    def _first_stage(self) -> Ranking:
        design, knots = self.design, self.specification.knots
        ranges = design.treatment.kind in ("binary", "ordered")
        return self._shared or Ranking(design, self.coding(design), knots, ranges)

    def under(self, drift: float) -> "RobustEstimator":
        """The same estimator under another drift."""
        given = self.thresholds, self.doses, replace(self.settings, drift=drift)
        other = type(self)(self.coding, *given, self.specification, self.first)
        for own, new in zip(self.regressions[1:], other.regressions[1:], strict=True):
            assert isinstance(own, InstrumentedOutcome) and isinstance(new, InstrumentedOutcome)
            new.share_columns(own)
        return other

    def solve_outcomes(self, start: Parameters) -> Parameters:
        """The full sample's solution, from a nearby one whose first stage is already right."""
        fitted = dict(start)
        for equation in self.regressions[1:]:
            fitted |= equation.fit(self.design.weights, fitted, start, None)
        return fitted

    def _compared(self, subset: Array) -> tuple[Array, Array]:
        """The rows that an equation fits, and the shifter of their ranks.

        Under ``invariant_at=`` the other instrument values say nothing about the distribution. A
        binary treatment keeps their rows, for the dependence that its other populations need.
        """
        pair, values = self.coding.pair, self.design.instrument_values
        if pair is None or values is None:
            return subset, self.first.shifter(subset)
        sides = 1.0 * (values.codes == pair[1]) - (values.codes == pair[0])
        return subset & ((sides != 0.0) | (self.design.treatment.kind == "binary")), sides

    def _equation(
        self, name: str, subset: Array, terms: OutcomeTerms, thin: bool = False
    ) -> InstrumentedOutcome:
        how = self.copula, self.settings.penalty, thin, self.settings.drift
        return InstrumentedOutcome(name, self.first, subset, self.thresholds, terms, *how)

    def _level(self, number: int) -> Level:
        design, coded, columns = self.design, self.coding(self.design), self.settings.columns
        subset, shifter = self._compared(design.d == self.doses[number])
        others, names = self.coding.other_values()
        if design.treatment.kind != "binary":
            others, names = others[:, :0], []
        terms = OutcomeTerms(
            coded.x.__getitem__,
            lambda rows: np.hstack([design.x[rows][:, columns], others[rows]]),
            np.hstack([_products(design, shifter, design.x[:, columns]), others]),
            coded.x_names,
            [design.x_names[j] for j in columns] + names,
            self.coding.added.width,
        )
        thin = self.settings.thin is not None and self.settings.thin.level == number
        equation = self._equation(self._level_name(number), subset, terms, thin)
        return Level(equation, self.coding, columns, self.settings.drift)

    def _dose_arms(self, floor: int) -> list[Arm]:
        design, added = self.design, self.specification.doses
        assert added is not None
        columns = DoseColumns(self.coding, added, self.settings.columns)
        subset, shifter = self._compared(_pooled_rows(design))
        dependence = partial(columns.dependence, design, None)
        terms = OutcomeTerms(
            partial(columns.regressors, design, None),
            dependence,
            _products(design, shifter, dependence(np.arange(design.nobs))),
            columns.names,
            columns.dependence_names,
            len(columns.added),
            conditional=True,
            last_spread=DOSE_SPREAD,
        )
        equation = self._equation("outcome", subset, terms)
        form = PooledSpearmanDose if self.settings.copula == "spearman" else PooledDose
        return [form(equation, columns, float(dose)) for dose in self.doses[floor:]]

    def _penalised(self) -> list[Any]:
        return self.regressions[1:]

    def _checked_cuts(self) -> Array:
        design = self.design
        if design.treatment.form != "continuous" or design.treatment.kind == "continuous":
            return self.doses[self.doses < design.d.max()]
        # Of an ordered treatment's many levels, the thin ones in the tails borrow from the rest.
        cuts = self.first.thresholds
        return cuts[np.abs(self.first.scores) <= max(1.29, np.abs(self.first.scores).min())]

    def pinned(self) -> dict[str, Any]:
        return super().pinned() | {"specification": self.specification.stored()}

    def invariance_moments(self, thresholds: Array, doses: Array) -> CopulaEstimator:
        if self.settings.copula == "spearman":
            raise CipyError("test_overidentification() needs copula='gaussian' for this treatment.")
        saturate, added = self.coding.saturate, self.coding.added
        coding = Coding(self.design, saturate=saturate, expand=True, added=added)
        return _Excluded(coding, thresholds, doses, self.settings, self.specification)


def _products(design: Design, shifter: Array, terms: Array) -> Array:
    """The shifter times each orthonormal term of the dependence."""
    return shifter[:, None] * (terms @ Basis(terms, design.weights).transform)


class _Excluded(RobustEstimator):
    """Each equation also has the functions of the instrument that its shifter leaves over.

    They enter as regressors, whose coefficients are zero if one dependence serves every value.
    """

    def _equation(
        self, name: str, subset: Array, terms: OutcomeTerms, thin: bool = False
    ) -> InstrumentedOutcome:
        design, base = self.design, self.coding.base
        known = np.column_stack([self.coding(design).x, terms.instruments[:, 0]])
        spare = net_of(base, known @ Basis(known, design.weights).transform, design.weights)
        probes = spare @ np.linalg.eigh((spare.T * design.weights) @ spare)[1][:, 1:]
        if terms.conditional:  # a dependence that differs shows in the slope on the rank
            score = terms.dependence(np.arange(design.nobs))[:, -1:]
            probes = np.hstack([probes, probes * score])
        regressors, count = terms.regressors, probes.shape[1]
        terms = terms._replace(
            regressors=lambda rows: np.hstack([regressors(rows), probes[rows]]),
            names=[*terms.names, *(f"probe {k + 1}" for k in range(count))],
            added=terms.added + count,
        )
        self._probes[name] = range(len(terms.names) - count, len(terms.names))
        return super()._equation(name, subset, terms, thin)

    @cached_property
    def _probes(self) -> dict[str, range]:
        return {}

    @averaged
    def moments(self, target: Target) -> list[Average]:
        """The coefficients of those functions."""
        return [
            Average([Index(equation, constant(np.eye(len(equation.names))[k]))], identity)
            for equation in self.regressions[1:]
            for k in self._probes[equation.name]
        ]
