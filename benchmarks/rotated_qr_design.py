"""The design of appendix C of Pereda-Fernandez (2018), and its true effects."""

from functools import cache

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtr, ndtri

FORMULA = "y ~ d | z + x"
#: The Gaussian correlation of the untreated and of the treated rank with the selection rank.
RHO = np.array([0.25, 0.5])

Array = NDArray[np.float64]


def outcome(d: int, x: ArrayLike, u: Array) -> Array:
    """The structural quantile function."""
    if d:
        return np.tan(2 * u - 1) + 5 * ndtri(u) + 2 + x * 2 * (np.exp(u) + 1) / (1 + u)
    return 5 * ndtri(u) - 2 + x * (1 + 2 * np.exp(u) / (1 + u))


def sample(n: int, seed: int, strength: float = 2.0, cluster_size: int = 1) -> pd.DataFrame:
    """One sample. Rows of a cluster share their instrument and 30% of each error's variance."""
    rng, cluster = np.random.default_rng(seed), np.arange(n) // cluster_size
    shared = 0.3 * (cluster_size > 1)
    errors = np.sqrt(1 - shared) * rng.standard_normal((3, n))
    errors += np.sqrt(shared) * rng.standard_normal((3, n))[:, cluster]
    matrix = np.array([[1, 0, RHO[0]], [0, 1, RHO[1]], [*RHO, 1]])
    u0, u1, v = ndtr(np.linalg.cholesky(matrix) @ errors)
    x, z = rng.uniform(1, 2, n), rng.random(n)[cluster]
    d = -1 + 0.4 * x + strength * (z - 0.5) + logit(v) > 0
    y = np.where(d, outcome(1, x, u1), outcome(0, x, u0))
    return pd.DataFrame({"y": y, "d": d.astype(int), "z": z, "x": x, "cluster": cluster})


def _midpoints(count: int) -> Array:
    return (np.arange(count) + 0.5) / count


def mte(resistance: ArrayLike, x: float = 1.5) -> Array:
    """The marginal treatment effect, which is linear in x."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(16)
    score = -ndtri(np.asarray(resistance))[:, None]
    ranks = [ndtr(np.clip(r * score + np.sqrt(1 - r * r) * nodes, -8, 8)) for r in RHO]
    return (outcome(1, x, ranks[1]) - outcome(0, x, ranks[0])) @ weights / weights.sum()


@cache
def averages(strength: float = 2.0) -> dict[str, float]:
    """The average effect on everyone, the treated and the untreated."""
    resistance, xs = _midpoints(4000), 1 + _midpoints(20)
    effects = np.array([mte(resistance, x) for x in xs])
    scores = expit(-1 + 0.4 * xs[:, None] + strength * (_midpoints(200) - 0.5))
    treated = np.array([1 - np.searchsorted(own, resistance) / 200 for own in scores])
    weights = {"all": np.ones_like(treated), "treated": treated, "untreated": 1 - treated}
    return {name: float(np.average(effects, weights=own)) for name, own in weights.items()}


@cache
def quantile(level: float, d: int) -> float:
    """A quantile of a potential outcome."""
    u = _midpoints(4000)
    curves = [outcome(d, x, u) for x in 1 + _midpoints(20)]
    return brentq(lambda y: np.mean([np.interp(y, own, u) for own in curves]) - level, -30, 40)
