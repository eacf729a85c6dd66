"""How each method's time and peak memory grow with the rows. On one thread; Linux or macOS."""

import argparse
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from common import show
from threadpoolctl import threadpool_limits

import cipy

#: The treatment, the number of continuous covariates, the larger size, and the options. Methods
#: with a multiplier run with their default inference. A refit costs about as much as the fit.
CASES: dict[str, tuple[str, int, int, dict[str, Any]]] = {
    "copula, binary": ("binary", 10, 10**6, {}),
    "copula, ordered": ("ordered", 10, 10**6, {}),
    "copula, continuous": ("continuous", 10, 10**6, {}),
    "copula, censored": ("censored", 10, 10**6, {}),
    "exogenous": ("binary", 10, 10**6, {"method": "exogenous"}),
    "late": ("binary", 10, 10**6, {"method": "late"}),
    "2sls": ("binary", 10, 10**6, {"method": "2sls"}),
    "fuzzy_cic": ("did", 0, 10**6, {"reps": 0}),
    "control_function, quantile": (
        "continuous",
        2,
        10**5,
        {"method": "control_function", "reps": 0},
    ),
    "control_function, distribution": (
        "continuous",
        2,
        10**5,
        {"method": "control_function", "regression": "distribution", "reps": 0},
    ),
    "rotated_qr": ("binary", 10, 10**5, {"method": "rotated_qr", "reps": 0}),
    "ivqr": ("binary", 10, 10**5, {"method": "ivqr", "reps": 0}),
    "sieve": ("continuous", 0, 10**5, {"method": "sieve", "reps": 0}),
}


def sample(treatment: str, covariates: int, rows: int) -> tuple[str, Any]:
    """A formula and its data."""
    if treatment == "fertility":
        formula = "work ~ morekids | samesex + age + afam + hispanic + other"
        return formula, cipy.datasets.load("fertility")[:rows]
    if treatment != "did":
        sim = cipy.simulate(treatment, rows, covariates=covariates)
        return sim.formula, sim.data
    rng = np.random.default_rng(0)
    (g, t), v = rng.integers(2, size=(2, rows)), rng.random(rows)
    d = v < 0.25 + 0.5 * g * t
    return "y ~ d | did(g, t)", {"y": rng.normal(v + d + t), "d": d, "g": g, "t": t}


def measure(treatment: str, covariates: int, rows: int, options: dict[str, Any]) -> list[float]:
    """The seconds of a warm fit with its summary, and the process's peak memory in GB."""
    warnings.simplefilter("ignore", cipy.CipyWarning)
    threadpool_limits(1)
    for size in (5000, rows):  # the first fit loads the compiled code
        formula, data = sample(treatment, covariates, size)
        began = time.perf_counter()
        cipy.fit(formula, data, **options).summary()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return [time.perf_counter() - began, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)]


def alone(*arguments: Any) -> list[float]:
    """``measure`` in a new process, so that the peak is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def main() -> None:
    """Print one table for the real data, and one for growth."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", choices=list(CASES), default=list(CASES))
    names, rows = parser.parse_args().cases, []
    show("The fertility example", ["seconds", "peak GB"], [alone("fertility", 0, 254_654, {})])
    for name in names:
        treatment, covariates, size, options = CASES[name]
        (small, _), (large, peak) = (
            alone(treatment, covariates, n, options) for n in (size // 10, size)
        )
        rows.append([name, covariates, f"{size:,}", small, large, large / small, peak])
        print(*rows[-1], file=sys.stderr)
    headers = ["method", "covariates", "rows", "seconds at a tenth", "seconds", "ratio", "peak GB"]
    show("Fit and summary", headers, rows)


if __name__ == "__main__":
    main()
