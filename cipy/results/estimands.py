"""Distributions, quantiles, means and effects (Algorithm 5.4), for any estimator."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cipy._typing import Array
from cipy.errors import Note
from cipy.inference.draws import Sample
from cipy.inference.estimator import Target
from cipy.inference.grids import neighbours, numbers, probabilities, proper
from cipy.inference.intervals import Intervals
from cipy.inference.shares import (
    InvertedIntervals,
    ShareDifferenceIntervals,
    ShareIntervals,
    on_mass_points,
    size_ceilings,
)
from cipy.numerics.noise import Noise
from cipy.results.estimate import Estimate
from cipy.results.fitted import At, Curves, Fitted

QUANTILES = np.arange(2, 19) / 20

#: The names of the average and the quantile effect, for each population.
SYMBOLS = {
    "all": ("ATE", "QTE"),
    "treated": ("ATT", "QTT"),
    "untreated": ("ATU", "QTU"),
    "compliers": ("LATE", "LQTE"),
}
_COARSE, _COARSE_IN_SUBGROUP = 0.1, 0.35
_AT_A_BOUND = 30


class Estimands(Fitted):
    """The estimands that every method shares.

    All take ``population`` ("all", "treated", "untreated" or "compliers"), ``where`` (a condition
    on the covariates, such as ``"age < 30"``) and ``at`` (covariate values, such as ``{"age":
    30}``). Effects compare dose ``d1`` with ``d0``, and divide by ``d1 - d0`` if ``per_unit``.
    A method that has quantiles or means of its own overrides ``_quantiles``, ``_means`` or
    ``_shares``.
    """

    def cdf(
        self,
        y: ArrayLike | None = None,
        d: Any = None,
        *,
        population: str | None = None,
        where: str | None = None,
        at: At = None,
    ) -> Estimate:
        """The potential outcome's distribution function, P(Y(d) <= y)."""
        query, curves, points = (
            self._query(population, where, at),
            self._levels(d),
            self._outcomes(y),
        )
        what = f"Distribution function of {self._design.outcome}"
        labels = self._labels(what, query, signed=False, steps=self._estimator.grid.discrete)
        return Estimate(
            self._shares(query.target, curves, points), curves.along("y", points), labels
        )

    def qsf(
        self,
        quantiles: ArrayLike | None = None,
        d: Any = None,
        *,
        population: str | None = None,
        where: str | None = None,
        at: At = None,
    ) -> Estimate:
        """The quantile structural function: quantiles of the potential outcome."""
        query, curves, levels = (
            self._query(population, where, at),
            self._levels(d),
            _levels(quantiles),
        )
        labels = self._labels(f"Quantile of {self._design.outcome}", query, signed=False)
        found = self._quantiles(query.target, curves, levels)
        return Estimate(found, curves.along("quantile", levels), labels)

    def asf(
        self,
        d: Any = None,
        *,
        population: str | None = None,
        where: str | None = None,
        at: At = None,
    ) -> Estimate:
        """The average structural function: the mean of the potential outcome."""
        query, curves = self._query(population, where, at), self._levels(d)
        labels = self._labels(f"Mean of {self._design.outcome}", query, signed=False)
        return Estimate(self._means(query.target, curves), curves.coordinates, labels)

    def dte(
        self,
        y: ArrayLike | None = None,
        *,
        d1: Any = None,
        d0: Any = None,
        per_unit: bool = True,
        population: str | None = None,
        where: str | None = None,
        at: At = None,
    ) -> Estimate:
        """The distributional effect, P(Y(d1) <= y) - P(Y(d0) <= y)."""
        query, curves = self._query(population, where, at), self._effects(d1, d0, per_unit)
        what = self._effect_name(f"Effect on the distribution of {self._design.outcome}", curves)
        labels, points = (
            self._labels(what, query, steps=self._estimator.grid.discrete),
            self._outcomes(y),
        )
        return Estimate(
            self._shares(query.target, curves, points), curves.along("y", points), labels
        )

    def qte(
        self,
        quantiles: ArrayLike | None = None,
        *,
        d1: Any = None,
        d0: Any = None,
        per_unit: bool = True,
        population: str | None = None,
        where: str | None = None,
        at: At = None,
    ) -> Estimate:
        """Quantile effects: differences between quantiles of two potential outcomes."""
        query, curves = self._query(population, where, at), self._effects(d1, d0, per_unit)
        what = self._effect_name(f"Quantile effect on {self._design.outcome}", curves)
        labels, levels = (
            self._labels(what, query, symbol=SYMBOLS[query.target.population][1]),
            _levels(quantiles),
        )
        found = self._quantiles(query.target, curves, levels)
        return Estimate(found, curves.along("quantile", levels), labels)

    def ate(
        self,
        *,
        d1: Any = None,
        d0: Any = None,
        per_unit: bool = True,
        population: str | None = None,
        where: str | None = None,
        at: At = None,
    ) -> Estimate:
        """The average effect."""
        query, curves = self._query(population, where, at), self._effects(d1, d0, per_unit)
        what = self._effect_name(f"Average effect on {self._design.outcome}", curves)
        labels = self._labels(what, query, symbol=SYMBOLS[query.target.population][0])
        return Estimate(self._means(query.target, curves), curves.coordinates, labels)

    def mte(
        self, resistance: ArrayLike | None = None, *, where: str | None = None, at: At = None
    ) -> Estimate:
        """The marginal treatment effect. Those with low ``resistance`` are the first treated."""
        if not self._estimator.offers("mte") or self._design.treatment.kind != "binary":
            raise self._lacks("mte", "a binary treatment with method='copula' or 'rotated_qr'")
        query = self._query("all", where, at)
        points = (
            np.arange(1, 20) / 20 if resistance is None else probabilities("resistance", resistance)
        )
        means = self._sample("mte", query.target, tuple(points.tolist())).flat()
        effects = means.map(lambda a: a[..., len(points) :] - a[..., : len(points)])
        labels = self._labels(f"Marginal treatment effect on {self._design.outcome}", query)
        return Estimate(Intervals(effects), pd.DataFrame({"resistance": points}), labels)

    def _outcomes(self, y: ArrayLike | None) -> Array:
        return self._estimator.thresholds if y is None else numbers("y", y)

    def _proper(self, target: Target, doses: Array) -> Sample:
        """The distributions made monotone, with the draws' deviations as they were."""
        raw = self._distributions(target, doses)
        return raw.centred_at(proper(raw.value))

    def _share_intervals(self, sample: Sample, doses: Array, y: Array) -> ShareIntervals:
        design, grid = self._design, self._estimator.grid
        rows = np.full((len(doses), 1), float(design.nobs))
        for k, dose in enumerate(doses):
            if design.treatment.discrete or (
                design.treatment.kind == "censored" and dose == design.d.min()
            ):
                rows[k] = np.sum(design.d == dose)
        # An end of the observed range is a bound of the outcome only if many rows sit on it.
        ends = grid.counts[[0, -1]] >= _AT_A_BOUND
        certain = (y < grid.values[0]) & ends[0] | (y >= grid.values[-1]) & ends[1]
        near = neighbours(grid.thresholds, np.clip(y, grid.thresholds[0], grid.thresholds[-1]))
        ceiling = size_ceilings(sample, rows)[:, np.array(near)].min(axis=1)
        return ShareIntervals(sample.map(lambda cdf: grid.cdf(cdf, y)), rows, certain, ceiling)

    def _shares(self, target: Target, curves: Curves, y: Array) -> Intervals:
        """Distribution functions at ``y``, or their contrasts."""
        sample, grid = self._proper(target, curves.doses), self._estimator.grid
        if not np.isin(y, grid.thresholds).all():
            self._warn_if_coarse(target, sample)
        if not curves.effects:
            return self._share_intervals(sample, curves.doses, y)
        scale = curves.contrast.max(axis=1, keepdims=True)
        high, low = (
            self._share_intervals(sample.map(lambda a, k=k: a[..., k, :]), curves.doses[k], y)  # type: ignore[misc]
            for k in (curves.contrast.argmax(axis=1), curves.contrast.argmin(axis=1))
        )
        effects = sample.map(lambda cdf: curves.contrast @ grid.cdf(cdf, y))
        return ShareDifferenceIntervals(effects, high, low, scale)

    def _quantiles(self, target: Target, curves: Curves, levels: Array) -> Intervals:
        """Quantiles at ``levels``, or their contrasts."""
        grid, raw = self._estimator.grid, self._distributions(target, curves.doses)
        self._warn_if_coarse(target, raw)
        quantiles = raw.map(lambda cdf: grid.quantiles(proper(cdf), levels))
        sample, tied = quantiles.map(lambda q: curves.contrast @ q), on_mass_points(quantiles, grid)
        if not tied.any():
            return Intervals(sample)
        shares = self._share_intervals(
            self._proper(target, curves.doses), curves.doses, grid.thresholds
        )
        return InvertedIntervals(sample, shares, grid, levels, curves.contrast, tied)

    def _means(self, target: Target, curves: Curves) -> Intervals:
        """Means, or their contrasts."""
        grid, raw = self._estimator.grid, self._distributions(target, curves.doses)
        self._warn_if_coarse(target, raw)

        def means(cdf: Array) -> Array:
            drawn = cdf.ndim > 2
            normals = (
                Noise(self._draws.seed, 3).normal(len(cdf), 1, cdf.shape[-1] + 1) if drawn else 0.0
            )
            return grid.means(cdf, normals) @ curves.contrast.T

        return Intervals(raw.map(means))

    def _coarse_note(self) -> Note | None:
        share = self._estimator.grid.coarseness if self._estimator.offers("cdf") else 0.0
        message = (
            f"y_grid is coarse: {share:.0%} of outcomes lie in one of its intervals. Quantiles and "
            "means assume no effect inside an interval, which pulls effects toward zero. Use more "
            "points, or the default grid."
        )
        return Note(message) if share > _COARSE else None

    def _warn_if_coarse(self, target: Target, cdf: Sample) -> None:
        if note := self._coarse_note():
            note.issue()
        subgroup = target.mask is not None or target.design is not self._design
        if (
            subgroup
            and not note
            and (share := self._estimator.grid.largest_spread(cdf.value)) > _COARSE_IN_SUBGROUP
        ):
            Note(
                f"y_grid is coarse for this subgroup: {share:.0%} of its outcomes lie in one "
                "interval, inside which no effect is assumed. Fit again with a y_grid that "
                f"lists values of {self._design.outcome} across the subgroup's range."
            ).issue()


def _levels(quantiles: ArrayLike | None) -> Array:
    return QUANTILES if quantiles is None else probabilities("quantiles", quantiles)
