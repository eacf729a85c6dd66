"""CPU time of fuzzy changes-in-changes: a fit, its draws and the table of every estimand."""

import argparse
import time

from common import show
from fuzzy_designs import WORLDS

import cipy


def seconds(name: str, rows: int, reps: int) -> float:
    """One fit in this process, with all of its tables."""
    world = WORLDS[name]
    data = world.sample(rows, 0)
    began = time.process_time()
    res = cipy.fit(world.formula, data, reps=reps, n_jobs=1, progress=False)
    for estimand in (res.cdf, res.qsf, res.asf, res.dte, res.qte, res.ate, res.wald):
        estimand().to_frame()
    return time.process_time() - began


def main() -> None:
    """Print one table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[4000])
    parser.add_argument("--reps", type=int, default=200)
    options = parser.parse_args()
    seconds("stable controls", 4000, 50)  # compiles, or loads the compiled loop
    names = ["stable controls", "control rate +0.10", "count", "4 cells", "4 groups, 4 periods"]
    table = [[name, *(seconds(name, n, options.reps) for n in options.rows)] for name in names]
    headers = ["design", *(f"{n:,} rows" for n in options.rows)]
    show(f"CPU seconds, with {options.reps} draws", headers, table)


if __name__ == "__main__":
    main()
