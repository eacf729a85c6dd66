"""Intervals for estimands that are identified only up to a lower and an upper bound."""

from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from cipy._typing import Array
from cipy.inference.intervals import Intervals, Limits


class SetIntervals(Intervals):
    """Widens each bound outwards by its own intervals.

    Pointwise intervals cover the true value and not the whole set (Imbens and Manski 2004). The
    uniform band covers the whole set. The estimate exists only where the bounds meet.
    """

    remark = "Only bounds are identified: the truth lies between lower and upper."

    def __init__(self, lower: Intervals, upper: Intervals) -> None:
        super().__init__(lower.sample)
        self.lower, self.upper = lower, upper
        self.values = np.where(lower.values == upper.values, lower.values, np.nan)

    def columns(self) -> dict[str, Array]:
        return {"lower": self.lower.values, "upper": self.upper.values}

    @cached_property
    def std_err(self) -> Array:
        """The larger of the two bounds' standard errors."""
        return np.fmax(self.lower.std_err, self.upper.std_err)

    def studentised(self) -> Array:
        lower, upper = self.lower.studentised(), self.upper.studentised()
        count = min(len(lower), len(upper))
        return np.hstack([lower[:count], upper[:count]])

    def limits(self, critical: Array) -> Limits:
        lower, upper = (
            np.where(np.isinf(end.values) & self.available, end.values, end.limits(critical)[side])
            for side, end in enumerate((self.lower, self.upper))
        )
        return lower, upper

    @cached_property
    def _width(self) -> Array:
        """The set's length in standard errors. A short one may be noise, and counts as zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            width = np.nan_to_num((self.upper.values - self.lower.values) / self.std_err, nan=0.0)
        return np.clip(width - 2.0, 0.0, 40.0)

    def pointwise(self, alpha: float) -> Limits:
        critical = np.full(len(self.values), -ndtri(alpha / 2.0))
        for _ in range(60):  # solves Phi(c + width) - Phi(-c) = 1 - alpha
            critical = (critical - ndtri(alpha - ndtr(-critical - self._width))) / 2.0
        return self.limits(self._student(critical))

    def pvalues(self) -> Array:
        size = np.abs(self.tvalues)
        return np.where(size == 0.0, 1.0, self._tail(size) + self._tail(size + self._width))

    def centred(self) -> None:
        return None
