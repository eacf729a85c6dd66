"""What the simulation studies share: their arguments, the loop over samples, and the table."""

import argparse
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import joblib
import numpy as np
from tabulate import tabulate
from threadpoolctl import threadpool_limits

import cipy


def arguments(description: str | None, samples: int) -> argparse.ArgumentParser:
    """A parser with ``--samples`` and ``--jobs``, to which a study may add its own."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--samples", type=int, default=samples, help="samples for each design")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; -1 is every core")
    return parser


def _quietly(function: Callable[..., Any], *args: Any) -> Any:
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", cipy.CipyWarning)
        return function(*args)


def replicate(function: Callable[[int], Any], samples: int, jobs: int) -> list[Any]:
    """``function(seed)`` for the seeds from 0, in order."""
    return joblib.Parallel(jobs)(joblib.delayed(_quietly)(function, k) for k in range(samples))


def score(estimate: cipy.Estimate, truth: Any) -> list[float]:
    """The mean error and squared error, the share of intervals that cover, and if the band does."""
    frame, truth = estimate.to_frame(), np.asarray(truth)
    error = frame["estimate"].to_numpy() - truth
    ci, band = (
        (frame[f"{kind}_lower"] <= truth + 1e-9) & (truth - 1e-9 <= frame[f"{kind}_upper"])
        for kind in ("ci", "band")
    )
    return [error.mean(), np.mean(error**2), ci.mean(), band.all()]


def seconds(work: Callable[[], Any], repeats: int = 7) -> float:
    """The median time of a call."""
    stamps = [time.perf_counter()]
    for _ in range(repeats):
        work()
        stamps.append(time.perf_counter())
    return float(np.median(np.diff(stamps)))


def show(title: str, headers: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    print(f"\n{title}\n\n{tabulate(rows, headers, 'pipe', floatfmt='.3f')}", flush=True)
