"""Grouped data whose group effect moves the instrument, the treatment and the outcome."""

import numpy as np
import pandas as pd


def grouped(groups: int, size: int, seed: int, kind: str = "binary") -> pd.DataFrame:
    """The effect is 1. The instrument is binary for a binary treatment."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    effect, (luck, x, v, noise) = rng.normal(size=groups)[g], rng.normal(size=(4, len(g)))
    z, x = 0.7 * effect + luck, x + 0.3 * effect
    z = 1.0 * (z > 0.0) if kind == "binary" else z
    d = (1.8 * (z - 0.5) if kind == "binary" else z) + 0.5 * effect + 0.3 * x + v
    d = 1.0 * (d > 0.0) if kind == "binary" else d
    y = d + effect + 0.5 * x + 0.5 * v + 0.8 * noise
    return pd.DataFrame({"y": y, "d": d, "z": z, "x": x, "g": g})


def crossed(firms: int, years: int, seed: int, shared: float = 0.5) -> pd.DataFrame:
    """Firms and years each share a part of the instrument and of the error. The effect is 1."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(firms * years), years)
    common = shared * (rng.normal(size=(2, firms))[:, firm] + rng.normal(size=(2, years))[:, year])
    (z, error), v = common + rng.normal(size=common.shape), rng.normal(size=len(firm))
    d = 1.0 * (z + v > 0.0)
    return pd.DataFrame({"y": d + 0.5 * v + error, "d": d, "z": z, "firm": firm, "year": year})
