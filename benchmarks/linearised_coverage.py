"""Coverage of the multiplier draws of the control function, rotated QR and IVQR.

"right" designs fit each model. In "wrong" ones the errors are skewed and their spread curves in a
covariate, so the target is the method's own limit, from one sample of 400,000 rows.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, replicate, score, show

import cipy

FORMULA, QUANTILES = "y ~ d | z + x", [0.1, 0.25, 0.5, 0.75, 0.9]
METHODS: dict[str, dict[str, Any]] = {
    "control function, quantile": {"method": "control_function", "mesh": 199, "control": "v"},
    "control function, distribution": {
        "method": "control_function",
        "regression": "distribution",
        "link": "probit",
        "control": "v",
        "mesh": 199,
    },
    "rotated QR": {"method": "rotated_qr"},
    "IVQR": {"method": "ivqr"},
}


def sample(name: str, design: str, rows: int, seed: int) -> pd.DataFrame:
    """The effect is 1. With "clusters", groups of five rows share the instrument and some noise."""
    rng = np.random.default_rng(seed)
    unit = np.arange(rows) // (5 if design == "clusters" else 1)
    (z, shared), (x, v, own) = rng.normal(size=(2, rows))[:, unit], rng.normal(size=(3, rows))
    d = 0.7 * z + 0.3 * x + v
    d = d if name.startswith("control") else 1.0 * (d > 0.0)
    error = 0.5 * v + 0.5 * shared + np.sqrt(0.5) * own
    if design == "wrong":
        error = np.expm1(0.5 * error) * (1.5 + 0.3 * x**2)
    return pd.DataFrame({"y": d + 0.5 * x + error, "d": d, "z": z, "x": x, "unit": unit})


def estimates(name: str, design: str, rows: int, seed: int, **more: Any) -> list[cipy.Estimate]:
    """The average and quantile effects."""
    options = METHODS[name] | more | ({"cluster": "unit"} if design == "clusters" else {})
    res = cipy.fit(FORMULA, sample(name, design, rows, seed), seed=seed, **options)
    doses = {"d1": 0.8, "d0": -0.8} if name.startswith("control") else {}
    return [res.ate(**doses), res.qte(QUANTILES, **doses)]


def one(name: str, design: str, rows: int, truths: list[Any], seed: int) -> list[float]:
    """The average effect's error, standard error and coverage; and that of the quantile effects."""
    average, quantiles = estimates(name, design, rows, seed)
    error, _, covers, _ = score(average, truths[0])
    return [error, average.to_frame()["std_err"][0], covers, *score(quantiles, truths[1])[2:]]


def main() -> None:
    """Print one row for each method and design."""
    parser = arguments(__doc__, 300)
    parser.add_argument("--rows", type=int, default=3000)
    parser.add_argument("--designs", nargs="+", default=["right", "clusters", "wrong"])
    options, table = parser.parse_args(), []
    for name in METHODS:
        for design in options.designs:
            truths: list[Any] = [1.0, 1.0]
            if design == "wrong":
                truths = [own.values for own in estimates(name, design, 400_000, 10**6, reps=0)]
            work = partial(one, name, design, options.rows, truths)
            runs = np.array(replicate(work, options.samples, options.jobs))
            ratio = runs[:, 1].mean() / runs[:, 0].std()
            table.append([name, design, runs[:, 0].mean(), ratio, *runs[:, 2:].mean(axis=0)])
    headers = ["method", "design", "bias", "std err / spread", "ate", "qte", "qte band"]
    show("Coverage of 95% intervals", headers, table)


if __name__ == "__main__":
    main()
