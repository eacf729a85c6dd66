"""The copula method's options, and the choice of estimator that they and the data imply."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cipy._typing import Array
from cipy.errors import (
    CipyError,
    IdentificationError,
    Note,
    check_choice,
    check_flag,
    check_number,
    listing,
)
from cipy.formula.matrices import level_name
from cipy.formula.subgroups import term_columns
from cipy.formula.syntax import MAX_COLUMNS
from cipy.formula.treatment import thin_level
from cipy.inference.estimator import Estimator
from cipy.inference.grids import Grid, dose_grid, keep_doses, outcome_thresholds
from cipy.models.base import Model
from cipy.models.copula.estimator import CopulaEstimator, Settings
from cipy.models.copula.instruments import Coding
from cipy.models.copula.nearly_one_sided import NearlyOneSided, thin_side
from cipy.models.copula.one_sided import (
    OneSidedEstimator,
    OneSidedResults,
    forced_level,
    forcing_note,
)
from cipy.models.copula.restricted import AcrossLevels, AcrossOutcomes, RestrictedResults
from cipy.models.copula.results import CopulaResults
from cipy.numerics.local_copulas import LOCAL_COPULAS
from cipy.results.results import Results

_COPULAS = {"continuous": ["gaussian", "spearman"], "censored": ["gaussian"]}
_FORMS: dict[str, type[CopulaEstimator]] = {
    "instrument": CopulaEstimator,
    "outcome": AcrossOutcomes,
    "treatment": AcrossLevels,
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CopulaIV(Model):
    """Distributional effects under copula invariance, for any type of treatment.

    One-sided non-compliance is detected. It needs no copula, and identifies effects for the treated
    (with no always-takers) or the untreated (with no never-takers), but not for everyone.

    Parameters
    ----------
    y_grid
        Outcome thresholds: a count, or the points. The default is every value of an outcome with
        up to 100, and otherwise about 100 quantiles with the mass points.
    d_grid
        Doses of a continuous treatment: a count, or the points. The default is the deciles and
        quartiles.
    dependence
        Covariate terms on which a discrete treatment's local dependence may depend, such as
        ``"age + female"``. ``"1"`` is none and ``"."`` is all.
    penalty
        Shrinks a discrete treatment's dependence toward zero, with the weight of about this many
        observations. 0 is the paper's estimator.
    interact
        Whether to interact the instrument with every other term.
    copula
        The local copula: "gaussian"; "frank" or "clayton" for a discrete treatment; "spearman"
        for a continuous one.
    restriction
        What the dependence may not vary with: the "instrument", or for a binary treatment the
        "outcome" or the "treatment" (appendix E).
    invariant_at
        Two values of a discrete instrument, if invariance is assumed at those alone.
    """

    method = "copula"

    y_grid: Grid = None
    d_grid: Grid = None
    dependence: str = "1"
    penalty: float = 1.0
    interact: bool = False
    copula: str = "gaussian"
    restriction: str = "instrument"
    invariant_at: Any = None

    @staticmethod
    def _results(model: "CopulaIV", *fitted: Any) -> Results:
        if isinstance(model._estimator, OneSidedEstimator):
            return OneSidedResults(model, *fitted)
        usual = model.restriction == "instrument"
        return (CopulaResults if usual else RestrictedResults)(model, *fitted)

    def _build(self, notes: list[Note]) -> Estimator:
        design, settings, form = self.design, self._settings(), self._form()
        coding = Coding(
            design,
            saturate=check_flag("interact", self.interact),
            expand=form is not CopulaEstimator and design.instrument_values is not None,
            invariant_at=self.invariant_at,
        )
        thresholds = outcome_thresholds(design, self.y_grid)
        doses = dose_grid(design, self.d_grid, notes)
        self._check_size(coding, settings)
        if (level := forced_level(coding)) is not None:
            return OneSidedEstimator(coding, thresholds, level)
        notes.extend(filter(None, [forcing_note(coding)]))
        given = coding, thresholds, self._supported(coding, doses, notes), settings
        if (thin := thin_side(coding)) is None:
            return form(*given)
        if form is CopulaEstimator:
            return NearlyOneSided(*given, thin)
        notes.extend(filter(None, [thin.check().problem]))
        return form(*given)

    def _form(self) -> type[CopulaEstimator]:
        """The estimator that the restriction calls for."""
        treatment, restriction = self.design.treatment, self.restriction
        form = _FORMS[check_choice("restriction", restriction, list(_FORMS))]
        if form is not CopulaEstimator and treatment.kind != "binary":
            raise CipyError(
                f"restriction={restriction!r} needs a binary treatment, but {treatment.name} is "
                f"{treatment.kind}. Leave it out, or fit I({treatment.name} > ...)."
            )
        if form is not CopulaEstimator and self.invariant_at is not None:
            raise CipyError(
                f"restriction={restriction!r} lets the dependence differ between all instrument "
                "values, and invariant_at= equates it at two. Leave one of them out."
            )
        if form is AcrossOutcomes and self.copula != "gaussian":
            raise CipyError(
                f"restriction='outcome' takes only the Gaussian copula, not {self.copula!r}. Leave "
                "copula= out, or use another restriction."
            )
        return form

    def _settings(self) -> Settings:
        treatment = self.design.treatment
        allowed = _COPULAS.get(treatment.kind, list(LOCAL_COPULAS))
        if check_choice("copula", self.copula, [*LOCAL_COPULAS, "spearman"]) not in allowed:
            raise CipyError(
                f"copula={self.copula!r} does not suit {treatment.name}, which is "
                f"{treatment.kind}. Choose from {listing(map(repr, allowed))}."
            )
        columns = term_columns(self.design, self.dependence)
        if len(columns) > 1 and treatment.kind == "continuous":
            raise CipyError(
                f"dependence= is for discrete treatments, and {treatment.name} is continuous. Its "
                "dependence varies with covariates that interact with the instrument: write z:x, "
                "or use interact=True."
            )
        return Settings(self.copula, columns, check_number("penalty", self.penalty, 0.0, 1e12))

    def _check_size(self, coding: Coding, settings: Settings) -> None:
        design, treatment = self.design, self.design.treatment
        terms = design.x.shape[1] + (not treatment.discrete) * len(design.treatment_terms.names)
        width = terms * (1 + coding.base.shape[1])
        if coding.saturate and width > min(MAX_COLUMNS, design.nobs - 1):
            raise CipyError(
                f"interact=True needs {width:,} columns, too many for {design.nobs:,} rows and the "
                f"limit of {MAX_COLUMNS:,}. Write the interactions that you need, as in z:x."
            )
        needed = design.x.shape[1] + len(settings.columns) + 1
        for dose, label in zip(treatment.doses, treatment.labels, strict=True):
            if (rows := int(np.sum(design.d == dose))) < needed:
                raise thin_level(treatment.name, label, rows, needed)

    def _supported(self, coding: Coding, doses: Array, notes: list[Note]) -> Array:
        """The doses that occur at two instrument values, which identification needs."""
        design, treatment, d = self.design, self.design.treatment, self.design.d
        instrument = listing(design.instruments)
        if not treatment.discrete:
            usable = np.array([coding.values_with(d <= dose, d > dose) >= 2 for dose in doses])
            reason = f"not inside the range of {treatment.name} at two values of {instrument}"
            return keep_doses(doses, usable, reason, notes)
        for dose, label in zip(doses, treatment.labels, strict=True):
            if coding.values_with(d == dose) < 2:
                raise IdentificationError(
                    f"{treatment.name} = {level_name(label)} occurs at fewer than two values of "
                    f"{instrument}, so its distribution is not identified. Merge it with a "
                    f"neighbouring level, or fit a binary treatment, I({treatment.name} > ...)."
                )
        return doses
