"""Designs with a known truth for the checks that a referee asks for."""

import numpy as np
import pandas as pd


def drifting(
    rows: int, seed: int, drift: float, kind: str = "binary", cuts: tuple[float, ...] = (0.7, -0.3)
) -> pd.DataFrame:
    """The effect is 1 at every quantile. Given z, atanh of the correlation between the outcome and
    selection is 0.4 plus ``drift`` times the cut's distance from its mean."""
    rng = np.random.default_rng(seed)
    z, (x, v, noise) = rng.integers(len(cuts), size=rows), rng.normal(size=(3, rows))
    cut = np.array(cuts)[z]
    rho = np.tanh(0.4 + drift * (cut - np.mean(cuts)))
    index = v - cut + 0.3 * x
    d = {
        "binary": 1.0 * (index > 0.0),
        "ordered": 1.0 * np.digitize(index, [-0.6, 0.4]),
        "continuous": index,
        "censored": np.maximum(index + 0.6, 0.0),
    }[kind]
    y = d + 0.5 * x + rho * v + np.sqrt(1.0 - rho**2) * noise
    return pd.DataFrame({"y": y, "d": d, "z": z, "x": x})


def selected(
    rows: int, seed: int, strength: float = 1.0, direct: float = 0.0, clusters: int = 0
) -> pd.DataFrame:
    """Y(0) is normal with variance 1.25, and the effect is 1 + g. The instrument depends on x,
    and adds ``direct`` to the outcome. With ``clusters``, rows share it and a part of the noise."""
    rng = np.random.default_rng(seed)
    unit = rng.integers(clusters, size=rows) if clusters else np.arange(rows)
    (x, luck, shared), (v, noise) = rng.normal(size=(3, rows))[:, unit], rng.normal(size=(2, rows))
    z, g = 1 * (0.5 * x + luck > 0.0), rng.integers(2, size=rows)
    d = 1 * (strength * (z - 0.5) + 0.3 * x + v > 0.0)
    y = (1 + g) * d + 0.5 * x + 0.5 * v + 0.5 * shared + np.sqrt(0.5) * noise + direct * z
    weights = rng.uniform(0.5, 2.0, rows)
    return pd.DataFrame({"y": y, "d": d, "z": z, "x": x, "g": g, "w": weights, "unit": unit})


def lognormal(rows: int, seed: int) -> pd.DataFrame:
    """The logarithms of the potential outcomes have standard deviations of 0.5 and 0.8."""
    rng = np.random.default_rng(seed)
    z, (x, v, noise) = rng.integers(2, size=rows), rng.normal(size=(3, rows))
    d = 1 * (1.5 * (z - 0.5) + 0.3 * x + v > 0.0)
    rank = 0.5 * x + 0.4 * v + np.sqrt(0.59) * noise
    return pd.DataFrame({"y": np.exp(0.2 * d + (0.5 + 0.3 * d) * rank), "d": d, "z": z, "x": x})
