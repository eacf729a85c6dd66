"""Small designs that the tests of the familiar estimators share."""

from functools import cache

import numpy as np
import pandas as pd

CARD = "exper + expersq + black + south + smsa + smsa66 + " + " + ".join(
    f"reg66{k}" for k in range(2, 10)
)


@cache
def confounded(n=1500, seed=0):
    """The instrument depends on x, effects vary, and the outcome is not linear in x."""
    rng = np.random.default_rng(seed)
    x, t, e = rng.standard_normal((3, n))
    z = 1 * (0.5 * x + rng.standard_normal(n) > 0)
    d0, d1 = t + 0.3 * x > 0.8, t + 0.3 * x > -0.6
    y0 = 0.5 * x + 0.4 * x**2 + 0.5 * t + e
    y1, d = y0 + 1 + 0.6 * t + 0.5 * x, np.where(z, d1, d0)
    data = {"y": np.where(d, y1, y0), "d": 1 * d, "z": z, "x": x, "y0": y0, "y1": y1}
    more = {"w": rng.uniform(0.5, 2, n), "c": rng.integers(60, size=n), "z2": rng.random(n)}
    return pd.DataFrame(data | more | {"complier": d1 & ~d0, "old": 1 * (x > 0)})


def wald_parts(data, values):
    means = [np.average(values[data.z == z], weights=data.w[data.z == z]) for z in (0, 1)]
    return means[1] - means[0]
