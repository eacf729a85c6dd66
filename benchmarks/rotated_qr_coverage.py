"""Coverage of rotated quantile regression's intervals and bands, on appendix C's design."""

from functools import partial
from typing import Any

import numpy as np
import rotated_qr_design as design
from common import arguments, replicate, score, show

import cipy

#: Arguments of the sample, and options of the fit.
DESIGNS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "gaussian": ({}, {"link": "logit"}),
    "clusters": ({"cluster_size": 10}, {"link": "logit", "cluster": "cluster"}),
    "kernel": ({}, {"link": "kernel"}),
    "bernstein": ({}, {"link": "logit", "copula": "bernstein"}),
    "weak": ({"strength": 0.3}, {"link": "logit"}),
}
LEVELS = np.arange(1, 10) / 10


def _covers(estimate: cipy.Estimate, truth: Any) -> list[float]:
    """The share of intervals that cover; and with several rows, whether the band does."""
    return score(estimate, truth)[2:][: len(estimate)]


def one_sample(name: str, reps: int, seed: int) -> dict[str, list[float]]:
    """For each estimand: the share of intervals that cover, and whether the band does."""
    drawn, options = DESIGNS[name]
    data = design.sample(2000, seed, **drawn)
    res = cipy.fit(
        design.FORMULA, data, method="rotated_qr", reps=reps, seed=seed, n_jobs=1, **options
    )
    averages = design.averages(drawn.get("strength", 2.0))
    quantiles = np.array([[design.quantile(q, d) for q in LEVELS] for d in (0, 1)])
    return {
        "copula": _covers(res.copula("spearman"), 6 / np.pi * np.arcsin(design.RHO / 2)),
        "ATE": _covers(res.ate(), averages["all"]),
        "ATT": _covers(res.ate(population="treated"), averages["treated"]),
        "QTE": _covers(res.qte(LEVELS), quantiles[1] - quantiles[0]),
        "MTE": _covers(res.mte(LEVELS), design.mte(LEVELS)),
        "warned": [any(text.startswith("Warning") for text in res.warnings)],
    }


def main() -> None:
    """Print a row for each design."""
    parser = arguments(__doc__, samples=200)
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--reps", type=int, default=999, help="bootstrap draws in each sample")
    options, rows = parser.parse_args(), []
    for name in options.designs:
        found = replicate(partial(one_sample, name, options.reps), options.samples, options.jobs)
        means = {key: np.mean([own[key] for own in found], axis=0) for key in found[0]}
        cells = [" / ".join(f"{v:.1%}" for v in own) for own in means.values()]
        rows.append([name, *cells])
    title = f"Coverage of 95% intervals / bands, {options.samples} samples, {options.reps} draws"
    show(title, ["design", *means], rows)


if __name__ == "__main__":
    main()
