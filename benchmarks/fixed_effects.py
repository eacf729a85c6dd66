"""Absorbed effects: bias and coverage by group size, agreement with dummies, two-way clusters, and
time. ``--bail`` names Stevenson's data, to time against pyfixest."""

import resource
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, replicate, score, seconds, show
from panel_designs import crossed, grouped

import cipy

FORMULA, KINDS = "y ~ d | z + x", ("binary", "continuous")


def _short(kind: str, groups: int, size: int, seed: int) -> list[float]:
    res = cipy.fit(FORMULA, grouped(groups, size, seed, kind), absorb="g", cluster="g", seed=seed)
    error, _, covers, _ = score(res.ate(), 1.0)
    return [error, covers, score(res.qte([0.25, 0.5, 0.75]), 1.0)[3]]


def bias(options: Any) -> None:
    """The default method, by group size."""
    rows = []
    for kind in KINDS:
        for groups, size in ((500, 4), (200, 10), (150, 20)):
            runs = replicate(partial(_short, kind, groups, size), options.samples, options.jobs)
            rows.append([kind, groups, size, *np.mean(runs, axis=0)])
    show("Short panels", ["treatment", "groups", "rows each", "bias", "ate", "qte band"], rows)


def _errors(kind: str, groups: int, size: int, seed: int) -> list[float]:
    data = grouped(groups, size, seed, kind)
    absorbed = cipy.fit(FORMULA, data, absorb="g", y_grid=30)
    dummies = cipy.fit(f"{FORMULA} + C(g)", data, reps=0, y_grid=30)
    return [absorbed.params.iloc[0] - 1.0, dummies.params.iloc[0] - 1.0, absorbed.bse.iloc[0]]


def dummies(options: Any) -> None:
    """The bias beside that of the fit with dummies."""
    rows = []
    for kind in KINDS:
        for groups, size in ((30, 300), (90, 60)):
            runs = replicate(partial(_errors, kind, groups, size), 20, options.jobs)
            rows.append([kind, groups, size, *np.mean(runs, axis=0)])
    headers = ["treatment", "groups", "rows each", "bias", "with dummies", "std err"]
    show("Against dummies, 20 samples", headers, rows)


def _two_way(shared: float, seed: int) -> list[float]:
    res = cipy.fit("y ~ d | z", crossed(50, 40, seed, shared), cluster=["firm", "year"], seed=seed)
    return [score(res.ate(), 1.0)[2], score(res.qte([0.25, 0.5, 0.75]), 1.0)[3]]


def clusters(options: Any) -> None:
    """Coverage of the default's draws with 50 firms by 40 years."""
    runs = {s: replicate(partial(_two_way, s), options.samples, options.jobs) for s in (0.0, 0.5)}
    rows = [[shared, *np.mean(own, axis=0)] for shared, own in runs.items()]
    show("Two-way clusters", ["shared part", "ate", "qte band"], rows)


def times(options: Any) -> None:
    """Seconds for a fit and its summary."""
    data = grouped(500, 100, 0)
    plain, absorbed = (
        seconds(lambda own=own: cipy.fit(FORMULA, data, absorb=own).summary(), 3)
        for own in (None, "g")
    )
    show(
        "500 groups of 100 rows",
        ["no groups", "absorbed", "ratio"],
        [[plain, absorbed, absorbed / plain]],
    )
    if options.bail:
        import pyfixest

        data, formula = (
            pd.read_csv(options.bail),
            "guilt ~ black + white | bailDate | jail3 ~ C(judge)",
        )
        default = seconds(lambda: cipy.fit(formula, data).summary(), 1)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        ours = seconds(lambda: cipy.fit(formula, data, method="2sls").summary(), 3)
        theirs = seconds(lambda: pyfixest.feols(formula, data, vcov="hetero").tidy(), 3)
        show(
            "bail", ["2SLS", "pyfixest", "default", "its peak GB"], [[ours, theirs, default, peak]]
        )


def main() -> None:
    """Print the tables asked for."""
    tables = {table.__name__: table for table in (bias, dummies, clusters, times)}
    parser = arguments(__doc__, 200)
    parser.add_argument("--tables", nargs="+", choices=list(tables), default=list(tables))
    parser.add_argument("--bail")
    options = parser.parse_args()
    for name in options.tables:
        tables[name](options)


if __name__ == "__main__":
    main()
