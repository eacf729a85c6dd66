"""CPU time of the quantile process and of the control function, beside R or statsmodels.

R is used if Rscript is on the path, and needs quantreg.
"""

import argparse
import multiprocessing
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import show
from threadpoolctl import threadpool_limits

import cipy
from cipy.numerics.quantile import QuantileSolver

REGRESSIONS = ("quantile", "distribution")
PFNB = """suppressMessages(library(quantreg)); args <- commandArgs(TRUE)
a <- as.matrix(read.csv(args[1])); taus <- seq(0.01, 0.99, length.out = as.integer(args[2]))
run <- function() system.time(suppressWarnings(rq.fit.pfnb(a[, -1], a[, 1], taus)))[[1]]
cat(median(replicate(3, run())))"""


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The median CPU time of a call."""
    stamps = [time.process_time()]
    for _ in range(repeats):
        work()
        stamps.append(time.process_time())
    return float(np.median(np.diff(stamps)))


def in_r(before: list[str], table: pd.DataFrame, *after: str) -> float:
    """The seconds that an R script prints, given the table as a file."""
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(path := Path(folder) / "data.csv", index=False)
        return float(subprocess.check_output(["Rscript", *before, str(path), *after]))


def process(size: int, width: int, count: int) -> list[Any]:
    """One row of the quantile-process table."""
    rng, levels = np.random.default_rng(0), np.linspace(0.01, 0.99, count)
    x = np.c_[np.ones(size), rng.standard_normal((size, width - 1))]
    y = x.sum(axis=1) + (1.0 + 0.2 * x[:, 1]) * rng.standard_normal(size)
    ours = seconds(lambda: QuantileSolver(x, y).path(levels))
    if shutil.which("Rscript"):
        name, other = "quantreg's pfnb", in_r(["-e", PFNB], pd.DataFrame(np.c_[y, x]), str(count))
    else:
        from statsmodels.regression.quantile_regression import QuantReg

        name, other = "statsmodels", seconds(lambda: [QuantReg(y, x).fit(q) for q in levels], 1)
    return [f"{size:,} x {width}, {count} quantiles", ours, name, other, other / ours]


def effects(formula: str, data: pd.DataFrame, **options: Any) -> cipy.Estimate:
    """A fit and its quantile effects."""
    warnings.simplefilter("ignore", cipy.CipyWarning)
    return cipy.fit(formula, data, method="control_function", n_jobs=1, **options).qte()


def engel(regression: str, baseline: str | None) -> list[Any]:
    """One row of the Engel table. The fit without draws has the baseline's grids."""
    names = {"food": "y", "logexp": "d", "logwages": "z", "nkids": "x"}
    data = cipy.datasets.load("engel95")[list(names)].rename(columns=names)
    grids = {
        "y_grid": np.quantile(data.y, np.linspace(0.01, 0.99, 599)),
        "d_grid": np.quantile(data.d, np.linspace(0.1, 0.9, 5)),
    }
    work = partial(effects, "y ~ d | z + x", data, regression=regression)
    ours = seconds(partial(work, reps=0, **grids))
    other = in_r([baseline, f"control_{regression}"], data) if baseline else np.nan
    return [regression, ours, other, other / ours, seconds(partial(work, y_grid=599), 1)]


def growth(regression: str, rows: int, covariates: int) -> list[Any]:
    """One row of the growth table. It needs a process of its own, for the peak memory."""
    import resource  # not on Windows

    threadpool_limits(1)
    for n in (2000, rows):  # the first fit loads the compiled code
        sim = cipy.simulate("continuous", n, covariates=covariates, instrument_values=None)
        took = seconds(partial(effects, sim.formula, sim.data, regression=regression, reps=0), 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return [regression, rows, took, peak // 2 ** (20 if sys.platform == "darwin" else 10)]


def main() -> None:
    """Print the tables asked for."""
    parser, tables = argparse.ArgumentParser(description=__doc__), ["process", "engel", "growth"]
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables)
    parser.add_argument("--baseline", help="an R script that takes a workload and a CSV file")
    parser.add_argument("--rows", nargs="+", type=int, default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--covariates", type=int, default=2)
    options = parser.parse_args()
    threadpool_limits(1)
    if "process" in options.tables:
        rows = [process(1655, 8, 599), process(20_000, 10, 99)]
        show("Quantile process, seconds", ["problem", "cipy", "against", "theirs", "ratio"], rows)
    if "engel" in options.tables:
        rows = [engel(regression, options.baseline) for regression in REGRESSIONS]
        show("Engel curves, seconds", ["regression", "cipy", "R", "ratio", "199 draws"], rows)
    if "growth" in options.tables:
        rows = []
        for case in [(r, n, options.covariates) for r in REGRESSIONS for n in options.rows]:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                rows.append(pool.submit(growth, *case).result())
        show("Growth, without draws", ["regression", "rows", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    main()
