"""Coverage of IV quantile regression: its bootstrap, and its sets for weak instruments."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, replicate, show
from scipy.special import ndtr, ndtri

import cipy

DESIGNS: dict[str, dict[str, Any]] = {
    "strong": {},
    "continuous treatment": {"binary": False},
    "100 clusters": {"cluster_size": 10},
    "weak": {"strength": 0.1},
    "irrelevant": {"strength": 0.0},
    "weak, 3 instruments": {"strength": 0.1, "instruments": 3},
    "weak, 100 clusters": {"strength": 0.1, "cluster_size": 10},
}
REFITTED = ("strong", "continuous treatment", "weak")
LEVELS = np.arange(1, 10) / 10


def sample(
    seed: int,
    strength: float = 0.7,
    binary: bool = True,
    instruments: int = 1,
    cluster_size: int = 1,
) -> tuple[str, pd.DataFrame, Any]:
    """A formula, 1,000 rows and their clusters. Given x, the effect at rank u is 0.5 + u.

    The rank has a correlation of 0.8 with selection. The outcome's spread grows with x.
    """
    rng, cluster = np.random.default_rng(seed), np.arange(1000) // cluster_size
    shared = 0.3 * (cluster_size > 1)
    own, common = rng.standard_normal((2, 2, 1000))
    t, e = np.sqrt(1 - shared) * own + np.sqrt(shared) * common[:, cluster]
    x, u = rng.random(1000), ndtr(0.8 * t + 0.6 * e)
    z = {f"z{k}": rng.standard_normal(1000)[cluster] + x**2 for k in range(instruments)}
    index = strength * z["z0"] + 0.5 * x + t - 0.5
    d = 1 * (index > 0) if binary else 2 * ndtr(index / 2)
    data = pd.DataFrame({"y": (1 + x) * ndtri(u) + x + (0.5 + u) * d, "d": d, "x": x, **z})
    return f"y ~ x + [d ~ {' + '.join(z)}]", data, cluster if cluster_size > 1 else None


def doses(name: str) -> dict[str, float]:
    """The contrast that a design reports."""
    return {"d1": 1, "d0": 0} if DESIGNS[name].get("binary", True) else {"d1": 1.3, "d0": 0.7}


def true_effects(d1: float, d0: float) -> Any:
    """Quantile effects per unit, over the covariate."""
    u, x = np.meshgrid(*[(np.arange(1000) + 0.5) / 1000] * 2)
    high, low = (np.quantile((1 + x) * ndtri(u) + x + (0.5 + u) * d, LEVELS) for d in (d1, d0))
    return (high - low) / (d1 - d0)


def robust(name: str, seed: int) -> list[bool]:
    """Whether the sets cover at three quantiles, and whether they exclude a null of 0."""
    formula, data, cluster = sample(seed, **DESIGNS[name])
    res = cipy.fit(formula, data, method="ivqr", cluster=cluster, mesh=9, reps=0)
    covers = [res.test_effect(0.5 + q, q).pvalue >= 0.05 for q in (0.1, 0.5, 0.9)]
    return [*covers, res.test_effect(0.0).pvalue < 0.05]


def drawn(name: str, reps: int, effects: Any, seed: int) -> list[float]:
    """The bias at the median, and the coverage of bootstrap intervals and bands."""
    formula, data, cluster = sample(seed, **DESIGNS[name])
    res = cipy.fit(formula, data, method="ivqr", cluster=cluster, reps=reps, seed=seed, n_jobs=1)
    found = [res.coefficients(0.5, "d").values[0] - 1.0]
    for estimate, truth in (
        (res.coefficients(LEVELS, "d"), 0.5 + LEVELS),
        (res.qte(LEVELS, **doses(name)), effects),
        (res.ate(), 1.0),
    ):
        frame = estimate.to_frame()
        ci, band = (
            frame[f"{k}_lower"].le(truth) & frame[f"{k}_upper"].ge(truth) for k in ("ci", "band")
        )
        found += [ci.mean(), band.all()][: len(frame)]
    return found


def main() -> None:
    """Print both tables."""
    parser = arguments(__doc__, samples=100)
    parser.add_argument("--sets", type=int, default=500, help="samples for the confidence sets")
    parser.add_argument("--reps", type=int, default=999, help="bootstrap draws in each sample")
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=REFITTED)
    options = parser.parse_args()
    if options.sets:
        found = [replicate(partial(robust, name), options.sets, options.jobs) for name in DESIGNS]
        rows = [[name, *np.mean(own, axis=0)] for name, own in zip(DESIGNS, found, strict=True)]
        headers = ["design", "at 0.1", "at 0.5", "at 0.9", "rejects 0 at 0.5"]
        show(f"Coverage of 95% confidence sets, {options.sets} samples", headers, rows)
    if options.samples:
        rows = []
        for name in options.designs:
            study = partial(drawn, name, options.reps, true_effects(**doses(name)))
            rows.append([name, *np.mean(replicate(study, options.samples, options.jobs), axis=0)])
        headers = ["design", "bias", "coefficient", "its band", "QTE", "its band", "ATE"]
        title = f"Coverage of the 95% bootstrap, {options.samples} samples, {options.reps} draws"
        show(title, headers, rows)


if __name__ == "__main__":
    main()
