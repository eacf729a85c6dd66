"""Bias, RMSE and coverage of the copula method with its default options."""

from functools import partial
from typing import Any

import numpy as np
from common import arguments, replicate, score, show
from copula_designs import selected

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
    "strong, ordered": {"treatment": "ordered", "rho": 0.6, "variation": 0.15},
    "very weak": {"treatment": "binary", "strength": 0.1},
    "very weak, continuous": {"treatment": "continuous", "strength": 0.1},
    "invariance fails": {"treatment": "binary", "violation": 0.8},
}
#: Arguments of ``copula_designs.selected``: each level's rho at y = 0, and its slope in y.
STRONG: dict[str, tuple[tuple[float, ...], ...]] = {
    "strong, two levels": ((-0.6, 0.7), (0.1, -0.1)),
    "strong, three levels": ((0.3, 0.5, 0.7), (0.05, -0.05, -0.1)),
}
QUANTILES = np.arange(2, 19) / 20


def one_sample(name: str, options: dict[str, Any], seed: int) -> dict[str, list[float]]:
    """Scores of each estimand, at its default points."""
    sim: Any = (
        selected(2000, seed, *STRONG[name])
        if name in STRONG
        else cipy.simulate(n=2000, seed=seed, **DESIGNS[name])
    )
    cluster = "cluster" if "cluster" in sim.data else None
    res = cipy.fit(sim.formula, sim.data, cluster=cluster, seed=seed, n_jobs=1, **options)
    pairs = res.ate().to_frame()[["d1", "d0"]].to_numpy()
    doses = np.unique(pairs)
    pairs = np.array([doses[[-1, 0]]]) if name.startswith("strong") else pairs
    contrast = {"d1": pairs[:, 0], "d0": pairs[:, 1]}
    cdf, rho = res.cdf(d=doses), res.dependence(d=doses)
    y, central = (estimate.to_frame()["y"].unique() for estimate in (cdf, rho))
    return {
        "cdf": score(cdf, sim.cdf(y, doses)),
        "qte": score(
            res.qte(QUANTILES, **contrast), np.ravel([sim.qte(QUANTILES, *p) for p in pairs])
        ),
        "ate": score(res.ate(**contrast), [sim.ate(*pair) for pair in pairs]),
        "dependence": score(rho, sim.dependence(central, doses)),
        "warned": [any(w.startswith("Warning") for w in res.warnings)],
    }


def main() -> None:
    """Print one table."""
    parser, names = arguments(__doc__, samples=200), [*DESIGNS, *STRONG]
    parser.add_argument("--designs", nargs="+", choices=names, default=names)
    parser.add_argument("--estimator", default="robust")
    parser.add_argument("--bootstrap", default="auto")
    options, rows = parser.parse_args(), []
    for name in options.designs:
        study = partial(
            one_sample, name, {"bootstrap": options.bootstrap, "estimator": options.estimator}
        )
        samples = replicate(study, options.samples, options.jobs)
        means = {key: np.mean([sample[key] for sample in samples], axis=0) for key in samples[0]}
        warned = f"{name} ({means.pop('warned')[0]:.0%} warned)"
        for k, (estimand, (bias, square, pointwise, uniform)) in enumerate(means.items()):
            rows.append(["" if k else warned, estimand, bias, square**0.5, pointwise, uniform])
    headers = ["design", "estimand", "bias", "RMSE", "pointwise", "uniform"]
    show(f"Coverage of 95% intervals and bands, {options.samples} samples", headers, rows)


if __name__ == "__main__":
    main()
