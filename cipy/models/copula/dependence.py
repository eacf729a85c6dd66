"""Intervals for the local dependence."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from cipy._typing import Array
from cipy.formula.design import Design
from cipy.inference.draws import Sample
from cipy.inference.estimator import Estimator
from cipy.inference.intervals import Intervals, Limits
from cipy.numerics import normal
from cipy.numerics.newton import shares_below

#: ``noise_profile`` at the 15th and 85th percentiles.
_BODY = 1.53
#: A discrete treatment's standard error peaks at no dependence, about this far above its median.
_PEAK = 1.1

Map = Callable[[Array], Array]

#: Each family's parameter to the unbounded scale on which it is fitted, and back.
_SCALES: dict[str, tuple[Map, Map]] = {
    "gaussian": (lambda rho: np.arctanh(np.clip(rho, -1 + 1e-12, 1 - 1e-12)), np.tanh),
    "frank": (lambda theta: np.arcsinh(theta / 5.0), lambda t: 5.0 * np.sinh(np.clip(t, -40, 40))),
    "clayton": (np.log1p, lambda t: np.expm1(np.minimum(t, 40.0))),
    "spearman": (np.asarray, np.asarray),
}


def noise_profile(design: Design, doses: Array, y: Array) -> Array:
    """Doses by points: how the standard error grows into the tails, when there is no dependence."""
    points, position = np.unique(y, return_inverse=True)
    floor = design.d.min() if design.treatment.kind == "censored" else np.nan
    profiles = []
    for dose in doses:
        own = design.d == dose if design.treatment.discrete or dose == floor else design.d != floor
        half = 0.5 / own.sum()
        share = np.clip(shares_below(design.y[own], points, design.weights[own]), half, 1.0 - half)
        profiles.append(np.sqrt(share * (1.0 - share)) / normal.pdf(ndtri(share)))
    return np.array(profiles)[:, position]


class DependenceIntervals(Intervals):
    """Intervals on the fitted scale, which keeps them inside the parameter's range.

    When a tail's few outcomes happen to share one instrument value, the estimate runs outwards and
    its standard error shrinks. So, as in a score interval, the limit on the side of zero uses at
    least the standard error that ``floor`` gives.
    """

    def __init__(self, sample: Sample, family: str, floor: Array | float = 0.0) -> None:
        super().__init__(sample)
        self.forward, self.back = _SCALES[family]
        self.floor = np.broadcast_to(floor, sample.value.shape).ravel()

    @cached_property
    def scaled_error(self) -> Array:
        """The standard error on the fitted scale."""
        t = self.forward(self.values)
        return self.std_err * 2e-4 / np.maximum(self.back(t + 1e-4) - self.back(t - 1e-4), 1e-300)

    def limits(self, critical: Array) -> Limits:
        t, error = self.forward(self.values), self.scaled_error
        inward = np.maximum(error, self.floor)
        down, up = np.where(t > 0.0, inward, error), np.where(t > 0.0, error, inward)
        return self.back(t - critical * down), self.back(t + critical * up)


def error_floor(estimator: Estimator, family: str, whole: Sample, doses: Array, y: Array) -> Array:
    """Standard errors at ``y``, carried along ``noise_profile`` from those in the body.

    ``whole`` is the dependence at ``doses`` and every threshold. No floor exceeds one, which is
    what the penalty alone would give.
    """
    profile = noise_profile(estimator.design, doses, estimator.thresholds)
    ratios = DependenceIntervals(whole, family).scaled_error.reshape(profile.shape) / profile
    body = profile <= np.maximum(_BODY, profile.min(axis=1, keepdims=True))
    typical = np.array([np.median(row[own]) for row, own in zip(ratios, body, strict=True)])
    typical *= 1.0 if estimator.design.treatment.form == "continuous" else _PEAK
    return np.fmin(typical[:, None] * noise_profile(estimator.design, doses, y), 1.0)
