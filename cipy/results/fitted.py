"""The state of a fit, and the reading of the arguments that estimands share."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from cipy._typing import Array, Parameters
from cipy.errors import CipyError, IdentificationError, Note, check_choice, check_flag, listing
from cipy.formula.design import Design
from cipy.formula.subgroups import design_at, rows_where
from cipy.inference.draws import Draws, Sample
from cipy.inference.estimator import POPULATIONS, Estimator, Target
from cipy.inference.following import instrument_weights
from cipy.inference.grids import MAX_POINTS, neighbours
from cipy.results.estimate import Labels, coordinate_text

At = Mapping[str, Any] | None

PEOPLE = {
    "all": "everyone",
    "treated": "the treated",
    "untreated": "the untreated",
    "compliers": "compliers",
}
_MONOTONICITY = (
    "Compliers exist as a group only if the instrument moves nobody the other way (monotonicity)."
)
_KEPT_SAMPLES = 8


class Curves(NamedTuple):
    """The curves of an estimand: each a weighted sum of the curves at some doses."""

    doses: Array
    contrast: Array  #: curves by doses
    coordinates: pd.DataFrame  #: ``d`` for levels; ``d1`` and ``d0`` for effects

    @property
    def effects(self) -> bool:
        """Whether the curves are differences."""
        return "d1" in self.coordinates

    def along(self, name: str, points: Array) -> pd.DataFrame:
        """Coordinates whose rows run through some points within each curve."""
        rows = self.coordinates.iloc[np.repeat(np.arange(len(self.contrast)), len(points))]
        return rows.assign(**{name: np.tile(points, len(self.contrast))})


class Query(NamedTuple):
    """A target, and how to say it."""

    target: Target
    whom: str


class Fitted:
    """A model with its solution and draws."""

    def __init__(
        self, model: Any, parameters: Parameters, draws: Draws, notes: Sequence[Note]
    ) -> None:
        self.model = model  #: the model that was fitted
        self._parameters, self._draws, self._notes = parameters, draws, tuple(notes)
        self._samples: dict[Any, Sample] = {}

    def __getstate__(self) -> dict[str, Any]:
        kept = ("model", "_parameters", "_draws", "_notes")
        return {name: self.__dict__[name] for name in kept} | {"_samples": {}}

    @property
    def _estimator(self) -> Estimator:
        return self.model._estimator

    @property
    def _design(self) -> Design:
        return self.model.design

    def _sample(self, name: str, target: Target, *args: Any) -> Sample:
        """A functional of the estimator, with its draws. Arguments must be hashable."""
        if not self._estimator.offers(name):
            raise self._lacks(name)
        mask = None if target.mask is None else target.mask.tobytes()
        key = name, target.population, mask, target.design, args
        if key not in self._samples:
            if len(self._samples) >= _KEPT_SAMPLES:
                del self._samples[next(iter(self._samples))]
            self._samples[key] = self._draws.sample(
                self._estimator, self._parameters, name, target, *args
            )
        return self._samples[key]

    def _lacks(self, name: str, others: str = "") -> IdentificationError:
        """The error for an estimand that this method does not give."""
        offered = (
            "cdf(), qsf(), asf() and their effects"
            if self._estimator.offers("cdf")
            else "the effects in its summary"
        )
        mend = f" For {name}(), use {others}." if others else ""
        return IdentificationError(
            f"{self._estimator.title} does not identify {name}() here. It gives {offered}.{mend}"
        )

    def _query(self, population: str | None, where: str | None, at: At) -> Query:
        estimator, design = self._estimator, self._design
        population = estimator.default_population if population is None else population
        if check_choice("population", population, POPULATIONS) not in estimator.populations:
            raise estimator.unidentified(population)
        whom = PEOPLE[population]
        if where is None and (at is None or at == {}):
            headline = population == estimator.headline.population
            return Query(estimator.headline if headline else Target(population, design), whom)
        mask = None if where is None else rows_where(design, where)
        whom += "" if where is None else f" with {where}"
        if at is not None:
            design = design_at(design, at)
            selected = population in estimator.selected_populations
            if selected and (shares := instrument_weights(self._design, design)) is not None:
                mask = shares if mask is None else shares * mask
            whom += " at " + ", ".join(f"{name} = {value}" for name, value in at.items())
        return Query(Target(population, design, mask), whom)

    def _labels(self, what: str, query: Query, **more: Any) -> Labels:
        """Labels for an estimand described by ``what``, such as "Quantile effect on wage"."""
        design = self._design
        names = dict.fromkeys(("d", "d1", "d0"), design.treatment.name) | {"y": design.outcome}
        notes = (_MONOTONICITY,) * (query.target.population == "compliers") + more.pop("notes", ())
        value = what if query.whom == PEOPLE["all"] else f"{what}, for {query.whom}"
        return Labels(f"{what}, for {query.whom}", value, names, notes=notes, **more)

    def _doses(self, given: Any) -> Array:
        """A user's dose or doses, checked against what was fitted."""
        treatment, grid, d = self._design.treatment, self._estimator.doses, self._design.d
        listed = [given] if np.ndim(given) == 0 else given
        if not 0 < len(listed) <= MAX_POINTS or np.ndim(listed) > 1:
            raise CipyError(f"Give one dose, or a list of 1 to {MAX_POINTS:,}.")
        doses = np.array([treatment.dose(value) for value in listed])
        nearest = grid[np.abs(doses[:, None] - grid).argmin(axis=1)]
        doses = np.where(np.abs(doses - nearest) <= 1e-9 * np.ptp(d), nearest, doses)
        low, high = (d.min(), d.max()) if self._estimator.exact_doses else (grid[0], grid[-1])
        if treatment.kind == "censored" and low == d.min() and not self._estimator.exact_doses:
            low = grid[min(1, len(grid) - 1)]  # the censored dose is a different regime
        outside = doses[((doses < low) | (doses > high)) & ~np.isin(doses, grid)]
        if len(outside):
            inside = d.min() <= outside.min() and outside.max() <= d.max()
            mend = "Fit again with it in d_grid." if inside else "It is outside the data."
            raise IdentificationError(
                f"{treatment.name} = {listing(outside.tolist())} is not among the doses "
                f"identified here, which run from {low:g} to {high:g}. {mend}"
            )
        return doses

    def _levels(self, d: Any) -> Curves:
        """One curve at each dose."""
        doses = self._estimator.doses if d is None else self._doses(d)
        shown = pd.DataFrame({"d": self._design.treatment.shown(doses)})
        return Curves(doses, np.eye(len(doses)), shown)

    def _effects(self, d1: Any, d0: Any, per_unit: bool) -> Curves:
        """One curve for each contrast."""
        treatment, grid = self._design.treatment, self._estimator.doses
        high, low = self._estimator.contrasts
        high = high if d1 is None else self._doses(d1)
        low = low if d0 is None else self._doses(d0)
        if treatment.discrete and d1 is None and d0 is not None:
            high = grid[grid != low[0]] if len(low) == 1 else high
        elif treatment.discrete and d0 is None:
            low = grid[np.abs(np.searchsorted(grid, high) - 1)]
        if len(high) != len(low) and 1 not in (len(high), len(low)):
            raise CipyError("d1 and d0 must have one length, or one of them must be a single dose.")
        high, low = np.broadcast_arrays(high, low)
        if (high == low).any():
            raise CipyError(
                f"An effect needs two different doses of {treatment.name}, but d1 and d0 are both "
                f"{coordinate_text(treatment.shown(high[high == low])[0])}. Give other values, "
                "with both in d_grid."
            )
        doses = np.union1d(high, low)
        contrast = 1.0 * (high[:, None] == doses) - (low[:, None] == doses)
        if check_flag("per_unit", per_unit):
            contrast /= (treatment.amounts(high) - treatment.amounts(low))[:, None]
        shown = pd.DataFrame({"d1": treatment.shown(high), "d0": treatment.shown(low)})
        return Curves(doses, contrast, shown)

    def _effect_name(self, kind: str, curves: Curves) -> str:
        """Such as "Quantile effect on food per unit of logexp"."""
        per_unit = not np.allclose(curves.contrast.max(axis=1), 1.0)
        unit = f" per unit of {self._design.treatment.name}" if per_unit else ""
        return f"{kind}{unit}"

    def _at_doses(
        self, sample: Sample, doses: Array, *, shares: bool = False, grid: Array | None = None
    ) -> Sample:
        """Rows of a doses-by-thresholds sample, interpolated between the doses fitted."""
        grid = self._estimator.doses if grid is None else grid
        below, above = neighbours(grid, doses)
        between = below != above
        part = ((doses - grid[below]) / np.where(between, grid[above] - grid[below], 1.0))[:, None]

        def linear(values: Array) -> Array:
            return values[..., below, :] * (1.0 - part) + values[..., above, :] * part

        found = sample.map(linear)
        if not shares or not between.any():
            return found
        # A shift moves a distribution's normal scores, not its probabilities, along a line.
        scores = ndtri(np.clip(sample.value, 1e-6, 1.0 - 1e-6))
        return found.centred_at(np.where(between[:, None], ndtr(linear(scores)), found.value))

    def _distributions(self, target: Target, doses: Array) -> Sample:
        """Doses by thresholds, before clipping and sorting."""
        grid, leading = self._estimator.doses, self._estimator.leading
        if self._estimator.exact_doses and not np.isin(doses, grid).all():
            return self._sample("cdf", target, tuple(doses.tolist()))
        refits = self._draws.reps and self._draws.kind != "multiplier"
        if leading is not None and not refits and np.isin(neighbours(grid, doses), leading).all():
            sample = self._sample("leading_cdf", target)
            return self._at_doses(sample, doses, shares=True, grid=grid[leading])
        return self._at_doses(self._sample("cdf", target), doses, shares=True)
