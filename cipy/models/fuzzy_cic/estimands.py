"""The shared estimands, read exactly from the compliers' step functions or their bounds."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from cipy._typing import Array
from cipy.inference.draws import Sample
from cipy.inference.estimator import Target
from cipy.inference.grids import neighbours
from cipy.inference.intervals import Intervals
from cipy.inference.sets import BoundIntervals, SetIntervals
from cipy.inference.shares import (
    ShareDifferenceIntervals,
    ShareIntervals,
    on_mass_points,
    size_ceilings,
)
from cipy.models.fuzzy_cic import checks, describe
from cipy.models.fuzzy_cic.comparisons import AFTER
from cipy.models.fuzzy_cic.distributions import Compliers
from cipy.models.fuzzy_cic.estimator import FuzzyEstimator
from cipy.models.fuzzy_cic.intervals import InvertedQuantiles, contrasted, met, side_of
from cipy.results.estimate import Labels
from cipy.results.fitted import At, Curves, Query
from cipy.results.results import Results

#: An end of the observed range is a bound of the outcome if this many rows sit on it.
_AT_A_BOUND = 30
_COMPLIERS = (
    "Compliers are those in a switching group whose treatment differs between two periods. "
    "Effects are for the later period."
)


def _over_arms(curves: Curves) -> Array:
    """The curves' weights on the untreated and on the treated outcome."""
    return curves.contrast @ np.eye(2)[curves.doses.astype(int)]


class FuzzyEstimands(Results):
    """Every sample here has a first axis of lower and upper bounds, which may be equal."""

    @property
    def _estimator(self) -> FuzzyEstimator:
        return cast(FuzzyEstimator, self.model._estimator)

    @property
    def _sets(self) -> bool:
        """Whether estimands are reported with ``lower`` and ``upper``."""
        return bool(self._parameters["bounded"] or self._parameters["tied"])

    def _compliers(self, target: Target) -> Compliers:
        return self._estimator.compliers(self._parameters, self._design.weights, target)

    def _coarse_note(self) -> None:
        """Nothing is read from a grid."""

    def _query(self, population: str | None, where: str | None, at: At) -> Query:
        query, estimator = super()._query(population, where, at), self._estimator
        if query.target is not estimator.headline:
            comparisons = estimator.scope(query.target).comparisons
            checks.require_clusters(comparisons)
            found = (
                checks.rank_check(estimator.rates, comparisons),
                checks.cluster_check(comparisons),
            )
            for check in found:
                if check.problem:
                    check.problem.issue()
        return query

    def _labels(self, what: str, query: Query, **more: Any) -> Labels:
        notes = filter(None, [_COMPLIERS, describe.defect(self._compliers(query.target))])
        return replace(super()._labels(what, query, **more), notes=tuple(notes))

    def _sample(self, name: str, target: Target, *args: float) -> Sample:
        sample = super()._sample(name, target, *args)
        return replace(sample, dof=self._estimator.scope(target).comparisons.clusters.min() - 1.0)

    def _at_points(self, name: str, target: Target, points: Array) -> Sample:
        """Quantiles or distributions. Those at the usual points were kept with each draw."""
        usual = self._parameters["outcomes" if name == "cdf" else "levels"]
        if not np.isin(points, usual).all():
            return self._sample(name, target, *points.tolist())
        return self._sample(name, target).map(lambda a: a[..., np.searchsorted(usual, points)])

    def _intervals(self, bounds: Sample, sets: bool, span: Any = (-np.inf, np.inf)) -> Intervals:
        """Intervals for a point in the outcome's units, or for what lies between two bounds."""
        if not sets:
            return Intervals(side_of(bounds, 0))
        bounds = met(bounds, np.ptp(self._design.y))
        return SetIntervals(*(BoundIntervals(side_of(bounds, side), span=span) for side in (0, 1)))

    def _in_outcomes(self, bounds: Sample, curves: Curves) -> Intervals:
        """Intervals for means or quantiles, or their contrasts."""
        contrast = _over_arms(curves)
        ends = np.broadcast_to(np.reshape(self._estimator.support, (2, 1, 1)), bounds.value.shape)
        span = contrasted(ends, contrast).reshape(2, -1)
        return self._intervals(bounds.map(lambda a: contrasted(a, contrast)), self._sets, span)

    def _means(self, target: Target, curves: Curves) -> Intervals:
        return self._in_outcomes(self._sample("means", target), curves)

    def _quantiles(self, target: Target, curves: Curves, levels: Array) -> Intervals:
        bounds, grid = self._at_points("quantiles", target, levels), self._estimator.grid
        plain, contrast = self._in_outcomes(bounds, curves), _over_arms(curves)
        tied = on_mass_points(bounds, grid).max(axis=0)
        if not (np.abs(contrast) @ tied).any():
            return plain
        y, top = self._parameters["outcomes"], self._estimator.support[1]
        following = np.r_[grid.values, top][np.searchsorted(grid.values, y, "right")]
        steps = np.array([np.r_[y[0], following], np.r_[y, top]])
        shares = self._shares(target, self._levels(None), y)
        return InvertedQuantiles(plain, shares, steps, levels, contrast, tied)

    def _clipped(self, target: Target, y: Array) -> Sample:
        """The distributions within [0, 1], with the draws' deviations as they were."""
        raw = self._at_points("cdf", target, y)
        return met(raw.centred_at(np.clip(raw.value, 0.0, 1.0).round(12)), 1.0)

    def _certain(self, target: Target, y: Array) -> Array:
        """The outcomes at which a distribution is 0 or 1 by definition."""
        grid, (low, high) = self._estimator.grid, self._estimator.support
        proper = np.array(self._compliers(target).regular) == (0.0, 1.0)
        ends = (grid.counts[[0, -1]] >= _AT_A_BOUND) & proper
        return (y < (grid.values[0] if ends[0] else low)) | (
            y >= (grid.values[-1] if ends[1] else high)
        )

    def _complier_rows(self, target: Target) -> float:
        """About how many rows are compliers."""
        weighted = self._compliers(target).weighted
        later = weighted.of.sizes[..., AFTER].sum()
        return max(later * abs(weighted.compliers.sum()) / weighted.mass, 1.0)

    def _ceilings(self, target: Target, y: Array) -> Array:
        """Sides by arms by outcomes: the largest sample size that a standard error may imply.

        Past the last control the draws agree, although nothing is known there. So where support is
        poor, a tail counts as no better known than the part of the distribution before it.
        """
        weighted, bounded = self._compliers(target).weighted, bool(self._parameters["bounded"])
        if checks.support_check(weighted, bounded).problem is None:
            return np.full((2, 2, len(y)), np.inf)
        usual, rows = self._parameters["outcomes"], np.full((2, 1), self._complier_rows(target))
        shares = self._clipped(target, usual)
        ceilings = np.array([size_ceilings(side_of(shares, side), rows) for side in (0, 1)])
        near = neighbours(usual, np.clip(y, usual[0], usual[-1]))
        return ceilings[..., np.array(near)].min(axis=-2)

    def _share_effects(
        self, target: Target, shares: Sample, contrast: Array, certain: Array, ceilings: Array
    ) -> Intervals:
        """Intervals for probabilities in each arm, or for their contrasts."""
        rows = np.array(self._complier_rows(target))
        effects = shares.map(lambda a: contrasted(a, contrast))

        def arms(side: int, which: Array) -> ShareIntervals:
            chosen = shares.map(lambda a: a[..., side, which, :])
            return ShareIntervals(chosen, rows, certain, ceilings[side, which])

        def end(side: int) -> Intervals:
            high = arms(side, contrast.argmax(axis=1))
            if contrast.min() >= 0.0:
                return high
            low, scale = arms(1 - side, contrast.argmin(axis=1)), contrast.max(axis=1)[:, None]
            return ShareDifferenceIntervals(side_of(effects, side), high, low, scale)

        if not self._sets:
            return end(0)
        span = np.repeat([contrast.min(axis=1), contrast.max(axis=1)], shares.value.shape[-1], 1)
        return SetIntervals(*(BoundIntervals(e.sample, e, span) for e in (end(0), end(1))))

    def _shares(self, target: Target, curves: Curves, y: Array) -> Intervals:
        shares, certain = self._clipped(target, y), self._certain(target, y)
        return self._share_effects(
            target, shares, _over_arms(curves), certain, self._ceilings(target, y)
        )
