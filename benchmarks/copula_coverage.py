"""Bias, RMSE and coverage of the copula method with its default options."""

from functools import partial
from typing import Any

import numpy as np
from common import arguments, replicate, score, show

import cipy

#: Arguments of ``cipy.simulate``. Each design has 2,000 rows and one covariate.
DESIGNS: dict[str, dict[str, Any]] = {
    "binary": {"treatment": "binary"},
    "ordered": {"treatment": "ordered"},
    "continuous": {"treatment": "continuous"},
    "censored": {"treatment": "censored"},
    "count outcome": {"treatment": "binary", "outcome": "count"},
    "mixed outcome": {"treatment": "binary", "outcome": "mixed"},
    "200 clusters": {"treatment": "binary", "cluster_size": 10},
    "very weak": {"treatment": "binary", "strength": 0.1},
    "very weak, continuous": {"treatment": "continuous", "strength": 0.1},
    "invariance fails": {"treatment": "binary", "violation": 0.8},
}
QUANTILES = np.arange(2, 19) / 20


def one_sample(design: dict[str, Any], bootstrap: str, seed: int) -> dict[str, list[float]]:
    """Scores of each estimand, at its default points."""
    sim = cipy.simulate(n=2000, seed=seed, **design)
    cluster = "cluster" if "cluster" in sim.data else None
    res = cipy.fit(sim.formula, sim.data, cluster=cluster, bootstrap=bootstrap, seed=seed, n_jobs=1)
    pairs = res.ate().to_frame()[["d1", "d0"]].to_numpy()
    doses = np.unique(pairs)
    cdf, rho = res.cdf(d=doses), res.dependence(d=doses)
    y, central = (estimate.to_frame()["y"].unique() for estimate in (cdf, rho))
    return {
        "cdf": score(cdf, sim.cdf(y, doses)),
        "qte": score(res.qte(QUANTILES), np.ravel([sim.qte(QUANTILES, *p) for p in pairs])),
        "ate": score(res.ate(), [sim.ate(*pair) for pair in pairs]),
        "dependence": score(rho, sim.dependence(central, doses)),
        "warned": [any(w.startswith("Warning") for w in res.warnings)],
    }


def main() -> None:
    """Print one table."""
    parser = arguments(__doc__, samples=500)
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--bootstrap", default="auto")
    options, rows = parser.parse_args(), []
    for name in options.designs:
        study = partial(one_sample, DESIGNS[name], options.bootstrap)
        samples = replicate(study, options.samples, options.jobs)
        means = {key: np.mean([sample[key] for sample in samples], axis=0) for key in samples[0]}
        warned = f"{name} ({means.pop('warned')[0]:.0%} warned)"
        for k, (estimand, (bias, square, pointwise, uniform)) in enumerate(means.items()):
            rows.append(["" if k else warned, estimand, bias, square**0.5, pointwise, uniform])
    headers = ["design", "estimand", "bias", "RMSE", "pointwise", "uniform"]
    show(f"Coverage of 95% intervals and bands, {options.samples} samples", headers, rows)


if __name__ == "__main__":
    main()
