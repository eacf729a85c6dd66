"""The default on designs in which people differ, and on the same designs where nobody does.

``--table differences`` lets selection, the instrument's strength or the response vary, between two
groups or smoothly along a covariate. ``--table calibration`` lets nothing vary.
"""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from common import arguments, replicate, score, show
from scipy import stats

import cipy

TREATMENTS = ("binary", "ordered", "continuous", "censored")
DOSES = {"binary": (1, 0), "ordered": (2, 0), "continuous": (0.7, -0.7), "censored": (1.0, 0.0)}
#: What varies, from its value at one extreme to that at the other; and its value if it does not.
RANGES = {"selection": (-0.1, 0.7, 0.5), "strength": (0.4, 1.4, 0.9), "response": (0.4, 1.6, 1.0)}
FORMULA = "y ~ d | z + x + w + g + other"
QUANTILES = np.arange(2, 19) / 20


def sample(n: int, seed: int, treatment: str, varies: str = "", along: str = "") -> pd.DataFrame:
    """Rows, with each one's effect of a unit more, and its outcome at a dose of zero."""
    rng = np.random.default_rng(seed)
    (x, w, other, v, e), (z, g) = rng.normal(size=(5, n)), rng.integers(2, size=(2, n))
    place = g if along == "group" else stats.norm.cdf(w)
    rho, strength, effect = (
        low + (high - low) * place if name == varies else np.full(n, usual)
        for name, (low, high, usual) in RANGES.items()
    )
    index = strength * (z - 0.5) + 0.3 * x + 0.4 * w + 0.8 * (g - 0.4) + v
    cuts = {"binary": [0.0], "ordered": [-0.6, 0.6]}
    d = np.digitize(index, cuts[treatment]) if treatment in cuts else index
    d = np.maximum(d, 0.0) if treatment == "censored" else d
    base = 0.5 * x + 0.3 * w + 0.5 * g + rho * v + np.sqrt(1.0 - rho**2) * e
    columns = {"d": d, "z": z, "x": x, "w": w, "g": g, "other": other}
    return pd.DataFrame({"y": base + effect * d, **columns, "effect": effect, "base": base})


def with_differences(
    n: int, treatment: str, varies: str, along: str, seed: int
) -> list[list[float]]:
    """The scores of the average effect, and of those in two subgroups."""
    data, doses = sample(n, seed, treatment, varies, along), DOSES[treatment]
    res = cipy.fit(FORMULA, data, y_grid=30, reps=299, seed=seed)
    groups = ["g == 0", "g == 1"] if along == "group" else ["w < -0.5", "w > 0.5"]
    return [
        score(
            res.ate(d1=doses[0], d0=doses[1], where=where),
            (data if where is None else data.query(where))["effect"].mean(),
        )
        for where in (None, *groups)
    ]


def without_differences(n: int, treatment: str, seed: int) -> list[float]:
    """The average effect and its error, whether the fit warned, and what covered the truth."""
    res, (d1, d0) = cipy.fit(FORMULA, sample(n, seed, treatment), seed=seed), DOSES[treatment]
    ate, cdf = res.ate(d1=d1, d0=d0), res.cdf(d=[d0, d1])
    points, spread = cdf.to_frame(), np.sqrt(0.5**2 + 0.3**2 + 1.0)
    truth = sum(
        stats.norm.cdf((points["y"] - points["d"] - 0.5 * g) / spread) / 2.0 for g in (0, 1)
    )
    return [
        *ate.to_frame()[["estimate", "std_err"]].iloc[0],
        any(text.startswith("Warning") for text in res.warnings),
        score(ate, 1.0)[2],
        *score(res.qte(QUANTILES, d1=d1, d0=d0), 1.0)[2:],
        *score(cdf, truth)[2:],
    ]


def main() -> None:
    """Print one table."""
    parser = arguments(__doc__, samples=100)
    parser.add_argument("--table", choices=["differences", "calibration"], default="differences")
    parser.add_argument("--rows", type=int, nargs="+")
    parser.add_argument("--treatments", nargs="+", choices=TREATMENTS, default=TREATMENTS)
    options, rows = parser.parse_args(), []
    run = partial(replicate, samples=options.samples, jobs=options.jobs)
    if options.table == "calibration":
        for n, treatment in product(options.rows or [500, 3000], options.treatments):
            found = np.array(run(partial(without_differences, n, treatment)), dtype=float)
            mean, spread = found.mean(axis=0), found[:, 0].std(ddof=1)
            rows.append([n, treatment, mean[0] - 1.0, spread, mean[1] / spread, *mean[2:]])
        headers = ["rows", "treatment", "bias", "spread", "error / spread", "warned", "ate"]
        show("Coverage", [*headers, "qte", "qte band", "cdf", "cdf band"], rows)
        return
    designs = product(options.rows or [10_000], options.treatments, RANGES, ("group", "smooth"))
    for design in designs:
        whole, *groups = np.mean(run(partial(with_differences, *design)), axis=0)
        rows.append([*design[1:], *(own[k] for own in (whole, *groups) for k in (0, 2))])
    headers = ["treatment", "what varies", "how", "bias", "covers"]
    show("Average effects", [*headers, "low: bias", "covers", "high: bias", "covers"], rows)


if __name__ == "__main__":
    main()
