"""Coverage of the average effect in ordered, adjusted, staggered and gradual fuzzy designs, and
the size of the placebo test."""

from collections.abc import Callable
from functools import partial
from typing import Any

import fuzzy_designs as designs
import numpy as np
from common import arguments, replicate, score, show

import cipy

FORMULA = "y ~ d | did(g, t)"
#: A sample from a seed, further terms, the options and the truth.
CASES: dict[str, tuple[Callable[[int], Any], str, dict[str, Any], float]] = {
    "ordered": (partial(designs.schooling, 4000), "", {}, 0.5),
    "linear adjustment": (partial(designs.shifting, 4000), " + x", {"adjust": "linear"}, 1.0),
    "sieve, curved trend": (
        partial(designs.shifting, 4000, curve=0.3),
        " + x",
        {"adjust": "sieve"},
        1.0,
    ),
    "staggered": (partial(designs.staggered, 600), "", {"cluster": "unit"}, 1.25),
    "gradual roll-out": (partial(designs.gradual, 6000), "", {"identification": "point"}, 1.0),
}
BOTH_WAYS = [[0.4, 0.4, 0.4], [0.2, 0.2, 0.6], [0.7, 0.7, 0.3]]


def one(name: str, seed: int) -> list[float]:
    """The error, its square and the coverage."""
    sample, terms, options, truth = CASES[name]
    res = cipy.fit(FORMULA + terms, sample(seed), reps=199, seed=seed, n_jobs=1, **options)
    return score(res.ate(), truth)[:3]


def placebo(seed: int) -> bool:
    """Whether the joint test rejects at 5%, with a rising and a falling group."""
    data = designs.by_rates(BOTH_WAYS, 6000, seed)
    res = cipy.fit(FORMULA, data, control=0, identification="point", reps=199, seed=seed, n_jobs=1)
    return res.placebo().test("zero").pvalue < 0.05


def main() -> None:
    """Print both tables."""
    options, rows = arguments(__doc__, 200).parse_args(), []
    for name in CASES:
        bias, square, covers = np.mean(
            replicate(partial(one, name), options.samples, options.jobs), 0
        )
        rows.append([name, bias, square**0.5, covers])
    show("The average effect", ["design", "bias", "RMSE", "coverage"], rows)
    show("Placebo", ["size"], [[np.mean(replicate(placebo, options.samples, options.jobs))]])


if __name__ == "__main__":
    main()
