"""Difference-in-differences designs with a known truth, for the coverage study and the tests."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit, ndtri

Array = NDArray[np.float64]


@dataclass(frozen=True)
class World:
    """Those with the most taste for treatment are treated, and they have higher outcomes.

    Groups differ in ability, and time stretches the outcome, so trends are not parallel.
    """

    rates: tuple[tuple[float, ...], ...]  #: treatment rates: groups by periods
    switchers: tuple[int, ...] = (1,)  #: the groups whose compliers are the target
    common_time: bool = False  #: whether time moves both potential outcomes alike
    outcome: str = "continuous"  #: or "score" (from 0 to 10), "count" or "mixed"
    cells: int = 1  #: values of a covariate x, which moves outcomes, trends and compliance
    cluster_size: int = 0

    @property
    def formula(self) -> str:
        """The formula that fits this world."""
        return "y ~ d | did(g, t)" + " + C(x)" * (self.cells > 1)

    def _rate(self, g: Array, t: Array, x: Array) -> Array:
        rates = np.array(self.rates)
        return rates[g, 0] + (rates[g, t] - rates[g, 0]) * (1.0 - 0.5 * x / self.cells)

    def _outcome(self, d: Array, ability: Array, t: Array, x: Array) -> Array:
        rank = ability + d * (1.0 + 0.2 * ability + x / self.cells)
        trend = 0.3 + 0.6 * x / self.cells + (0.0 if self.common_time else 0.3 * d)
        y = rank * (1.0 + 0.2 * t) + trend * t
        return {
            "continuous": y,
            "score": 10.0 * expit(y / 2.0 - 0.5),
            "count": np.floor(np.maximum(2.0 * y + 4.0, 0.0)),
            "mixed": np.maximum(y + 0.5, 0.0),
        }[self.outcome]

    def _people(self, n: int, rng: np.random.Generator) -> tuple[Array, ...]:
        groups, periods = np.shape(self.rates)
        size = max(self.cluster_size, 1)
        cluster = np.arange(n) // size
        g, t = cluster % groups, rng.integers(periods, size=n)
        x = (self.cells * rng.random(n) ** np.where(g % 2, 0.8, 1.0)).astype(int)
        taste, noise = rng.random(n), rng.normal(size=n)
        if self.cluster_size:  # a shock to each cluster in each period
            noise = 0.9 * noise + 0.44 * rng.normal(size=(n, periods))[cluster, t]
        ability = 0.4 * ndtri(taste) + 0.9 * noise + 0.3 * (g % 2)
        return g, t, x, taste, ability, cluster

    def sample(self, n: int, seed: int) -> pd.DataFrame:
        """Repeated cross sections."""
        g, t, x, taste, ability, cluster = self._people(n, np.random.default_rng(seed))
        d = (taste > 1.0 - self._rate(g, t, x)).astype(int)
        y = self._outcome(d, ability, t, x)
        return pd.DataFrame({"y": y, "d": d, "g": g, "t": t, "x": x, "cluster": cluster})

    def compliers(self, n: int = 2_000_000) -> pd.DataFrame:
        """Both potential outcomes of the compliers among ``n`` people."""
        g, t, x, taste, ability, _ = self._people(n, np.random.default_rng(2**32))
        now, before = (taste > 1.0 - self._rate(g, s, x) for s in (t, np.maximum(t - 1, 0)))
        keep = (now != before) & np.isin(g, self.switchers)
        y0, y1 = (self._outcome(np.array(d), ability[keep], t[keep], x[keep]) for d in (0, 1))
        return pd.DataFrame({"y0": y0, "y1": y1, "x": x[keep]})


STABLE = ((0.3, 0.3), (0.3, 0.75))
STAGGERED = (
    (0.3, 0.3, 0.3, 0.3),
    (0.2, 0.2, 0.7, 0.7),
    (0.3, 0.3, 0.3, 0.8),
    (0.8, 0.8, 0.8, 0.3),
)
WORLDS = {
    "stable controls": World(STABLE),
    "untreated controls": World(((0.0, 0.0), (0.2, 0.7)), common_time=True),
    "treated controls": World(((1.0, 1.0), (0.0, 0.7)), common_time=True),
    "sharp": World(((0.0, 0.0), (0.0, 1.0))),
    "falling rate": World(((0.5, 0.5), (0.75, 0.3))),
    "4 cells": World(STABLE, cells=4),
    "4 groups, 4 periods": World(STAGGERED, switchers=(1, 2, 3)),
    "16 small groups": World(
        tuple(tuple(0.2 + 0.25 * (t > g % 4) for t in range(3)) for g in range(16)),
        switchers=tuple(range(16)),
    ),
    "100 clusters": World(STABLE, cluster_size=40),
    "weak": World(((0.3, 0.3), (0.3, 0.4))),
    "count": World(STABLE, outcome="count"),
    "mixed": World(STABLE, outcome="mixed"),
    "control rate +0.10": World(((0.3, 0.4), (0.3, 0.8)), outcome="score"),
    "control rate -0.10": World(((0.4, 0.3), (0.3, 0.8))),
    "control rate +0.03": World(((0.3, 0.33), (0.3, 0.8)), outcome="score"),
}


def _people(n: int, seed: int, groups: int, periods: int) -> tuple[Array, ...]:
    """Group, period, taste for treatment, an ability that rises with that, and a covariate."""
    rng = np.random.default_rng(seed)
    g, t, taste = rng.integers(groups, size=n), rng.integers(periods, size=n), rng.random(n)
    return g, t, taste, 0.5 * ndtri(taste) + 0.8 * rng.normal(size=n), rng.normal(size=n)


def by_rates(rates: ArrayLike, n: int, seed: int) -> pd.DataFrame:
    """Treatment rates as groups by periods. The effect is 1."""
    table = np.array(rates)
    g, t, taste, ability, _ = _people(n, seed, *table.shape)
    d = 1 * (taste > 1.0 - table[g, t])
    return pd.DataFrame({"y": ability + 0.2 * t + d, "d": d, "g": g, "t": t})


def gradual(n: int, seed: int) -> pd.DataFrame:
    """One group's rate climbs by 0.05 in each of ten periods."""
    return by_rates([[0.4] * 10, 0.2 + 0.05 * np.arange(10)], n, seed)


def schooling(n: int, seed: int) -> pd.DataFrame:
    """Five levels, each step of which adds 0.5."""
    g, t, taste, ability, _ = _people(n, seed, 2, 2)
    d = np.digitize(ndtri(taste) + g * (1.2 * t - 0.7), [-1.0, -0.3, 0.3, 1.0])
    return pd.DataFrame({"y": ability + 0.5 * d + 0.3 * t, "d": d, "g": g, "t": t})


def shifting(n: int, seed: int, curve: float = 0.0) -> pd.DataFrame:
    """The trend depends on x, which is higher among the switchers. The effect is 1."""
    g, t, taste, ability, x = _people(n, seed, 2, 2)
    x, d = x + 0.7 * g, 1 * (taste > 0.7 - 0.45 * g * t)
    y = ability + d + 0.5 * x + t * (0.6 * x + curve * x**2)
    return pd.DataFrame({"y": y, "d": d, "g": g, "t": t, "x": x})


def staggered(units: int, seed: int) -> pd.DataFrame:
    """A panel of five periods, with equal cohorts from periods 2, 3 and 4 and one never treated.
    The effect is 1 at first and grows by 0.5 a period, so that the average over units is 1.25."""
    rng = np.random.default_rng(seed)
    unit, t = np.divmod(np.arange(5 * units), 5)
    g = 2 + unit % 4
    ability = 0.7 * rng.normal(size=units)[unit] + 0.7 * rng.normal(size=len(t)) + 0.1 * (g % 2)
    y = ability * (1.0 + 0.1 * t) + 0.3 * t + (t >= g) * (1.0 + 0.5 * (t - g))
    return pd.DataFrame({"y": y, "d": 1 * (t >= g), "g": g, "t": t, "unit": unit})
