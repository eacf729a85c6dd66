"""Intervals for the compliers' distributions and quantiles, identified or only bounded."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from cipy._typing import Array
from cipy.inference.draws import Sample
from cipy.inference.intervals import Intervals, Limits
from cipy.inference.shares import InvertedIntervals
from cipy.models.fuzzy_cic.transport import GUARD


def contrasted(bounds: Array, contrast: Array) -> Array:
    """Bounds on weighted sums of the two arms: sides by arms by points, to sides by curves."""
    curves = []
    for row in contrast:  # a weight of zero must not meet an infinite bound
        terms = [w * bounds[..., :: int(np.sign(w)), arm, :] for arm, w in enumerate(row) if w]
        curves.append(np.sum(terms, axis=0))
    return np.stack(curves, axis=-2)


def side_of(sample: Sample, side: int) -> Sample:
    """The lower or the upper bound of a sample whose first axis holds both."""
    return sample.map(lambda a: np.take(a, side, axis=-sample.value.ndim))


def met(sample: Sample, scale: float) -> Sample:
    """Bounds that differ only by rounding, made equal."""
    lower, upper = sample.value
    close = np.isclose(lower, upper, rtol=0.0, atol=10.0 * GUARD * scale)
    return replace(sample, value=np.array([lower, np.where(close, lower, upper)]))


class InvertedQuantiles(Intervals):
    """Quantiles or their bounds, where rows on a mass point invert the distributions' band."""

    def __init__(
        self,
        plain: Intervals,
        shares: Intervals,
        steps: Array,
        levels: Array,
        contrast: Array,
        tied: Array,
    ) -> None:
        """``shares`` is arms by outcomes, and ``tied`` is arms by levels.

        ``steps`` has two rows: the least and the greatest quantile of a distribution that first
        reaches a level at each outcome, or at none.
        """
        super().__init__(plain.sample)
        self.plain, self.shares, self.values = plain, shares, plain.values
        self.steps, self.levels, self.contrast = steps, levels, contrast
        self.inverted = (np.abs(contrast) @ tied > 0.0).ravel()
        self.remark = InvertedIntervals.remark

    def columns(self) -> dict[str, Array]:
        return self.plain.columns()

    @cached_property
    def deviations(self) -> Array:
        return self.plain.deviations

    def _band(self, critical: Array) -> Array:
        """The distributions' band, made monotone: its two sides, by arms, by outcomes."""
        return np.sort(np.reshape(self.shares.limits(critical), (2, 2, -1)))

    def limits(self, critical: Array) -> Limits:
        limits, each = np.array(self.plain.limits(critical)), np.full(len(self.values), critical)
        for value in np.unique(each[self.inverted]):
            first = (self._band(value)[::-1, :, None] < self.levels[:, None] - GUARD).sum(axis=-1)
            ends = np.array([self.steps[side, first[side]] for side in (0, 1)])
            rows = self.inverted & (each == value)
            limits[:, rows] = contrasted(ends, self.contrast).reshape(2, -1)[:, rows]
        lower, upper = self._ends
        return np.minimum(limits[0], lower), np.maximum(limits[1], upper)

    @cached_property
    def _ends(self) -> Limits:
        return self.columns().get("lower", self.values), self.columns().get("upper", self.values)

    @cached_property
    def std_err(self) -> Array:
        critical = self._student(ndtri(0.975))
        with np.errstate(invalid="ignore"):  # an infinite bound has no margin
            margins = np.abs(np.array(self.limits(critical)) - self._ends)
        implied = np.fmax(*margins) if self.columns() else margins.mean(axis=0)
        implied[np.isinf(implied)] = np.nan
        return np.where(self.inverted, implied / critical, self.plain.std_err)

    def studentised(self) -> Array:
        # Only the part of the band within a step of the quantiles need hold.
        lower, upper = self._band(np.array(4.0))
        needed = (np.c_[upper[:, 1:], [1.0, 1.0]] >= self.levels.min()) & (
            np.c_[[0.0, 0.0], lower[:, :-1]] <= self.levels.max()
        )
        needed &= np.abs(self.contrast).sum(axis=0)[:, None] > 0.0
        sides = 2 if self.columns() else 1
        shares = self.shares.studentised()[:, np.tile(needed.ravel(), sides)]
        smooth = self.plain.studentised()[:, np.tile(~self.inverted, sides)]
        count = min(len(shares), len(smooth))
        return np.hstack([shares[:count], -shares[:count], smooth[:count]])

    def centred(self) -> None:
        return None
