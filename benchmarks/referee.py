"""The instrument test's size and power, robust intervals, subgroup differences, the Gini
coefficient, and the cost of a sensitivity curve."""

from functools import partial
from typing import Any

import numpy as np
from common import arguments, replicate, score, seconds, show
from referee_designs import drifting, lognormal, selected
from scipy.special import erf, ndtr

import cipy

FORMULA, POINTS = "y ~ d | z + x", np.array([-1.0, 0.0, 1.0, 2.0])


def _rejects(design: dict[str, Any], seed: int) -> bool:
    sampling = {"cluster": "unit", "weights": "w"} if design.get("clusters") else {}
    data = selected(2000, seed, **design)
    res = cipy.fit(FORMULA, data, method="2sls", seed=seed, **sampling)
    return res.test_instrument().pvalue < 0.05


def instrument(options: Any) -> None:
    """Rejections at 5%, at 2,000 rows. With no first stage, every inequality binds."""
    designs: dict[str, dict[str, Any]] = {
        "valid": {},
        "valid, no first stage": {"strength": 0.0},
        "valid, no first stage, 100 clusters and weights": {"strength": 0.0, "clusters": 100},
        "direct effect of 1.5": {"direct": 1.5},
        "direct effect of 1.5, 100 clusters and weights": {"direct": 1.5, "clusters": 100},
    }
    rates = {
        n: replicate(partial(_rejects, d), options.samples, options.jobs)
        for n, d in designs.items()
    }
    show("test_instrument()", ["design", "rejects"], [[n, np.mean(r)] for n, r in rates.items()])


def _robust(strength: float, seed: int) -> list[float]:
    data = selected(2000, seed, strength)
    data["y"] -= data["g"] * data["d"]
    res, row = cipy.fit(FORMULA, data, y_grid=np.arange(-6, 11) / 2, seed=seed), []
    shares = ndtr((POINTS - np.array([[0.0], [1.0]])) / 1.25**0.5).ravel()
    for estimate, truth in (
        (res.cdf(POINTS), shares),
        (res.qte([0.25, 0.5, 0.75]), 1.0),
        (res.ate(), 1.0),
    ):
        usual, robust = (estimate.to_frame(interval=kind) for kind in ("auto", "anderson_rubin"))
        covers = [(own.ci_lower <= truth) & (truth <= own.ci_upper) for own in (usual, robust)]
        row.append(
            [*covers, (robust.ci_upper - robust.ci_lower) / (usual.ci_upper - usual.ci_lower)]
        )
    return np.hstack(row)


def weak(options: Any) -> None:
    """The least coverage over each estimand's points, and the mean ratio of the widths."""
    rows = []
    for strength in (0.02, 0.3, 1.5):
        means = np.mean(
            replicate(partial(_robust, strength), options.samples, options.jobs), axis=0
        )
        for name, own in zip(("cdf", "qte", "ate"), np.hsplit(means, [8, 11]), strict=True):
            rows.append([strength, name, own[0].min(), own[1].min(), own[2].mean(), own[2].max()])
    show("Anderson-Rubin intervals", ["strength", "", "usual", "robust", "width", "widest"], rows)


def _groups(seed: int) -> list[float]:
    res = cipy.fit(f"{FORMULA} + g", selected(3000, seed, 1.5), seed=seed)
    gini = cipy.fit(FORMULA, lognormal(3000, seed), seed=seed).statistic("gini")
    difference = res.ate(where="g == 1") - res.ate(where="g == 0")
    own = score(gini, erf(np.array([0.5, 0.8]) / 2.0))
    return [*score(difference, 1.0)[::2], *own[::2]]


def groups(options: Any) -> None:
    """At 3,000 rows."""
    means = np.mean(replicate(_groups, options.samples, options.jobs), axis=0).reshape(2, 2)
    rows = [[name, *own] for name, own in zip(("subgroup difference", "Gini"), means, strict=True)]
    show("Derived estimands", ["", "bias", "coverage"], rows)


def cost(options: Any) -> None:
    """A curve of 11 drifts, against a fit with its average effect, at 10,000 rows."""
    rows = []
    for kind in ("binary", "continuous"):
        data = drifting(10_000, 0, 0.0, kind)
        fit = seconds(lambda data=data: cipy.fit(FORMULA, data).ate().to_frame())
        both = seconds(lambda data=data: cipy.fit(FORMULA, data).sensitivity().to_frame(), 3)
        rows.append([kind, fit, both, both / fit])
    show("Sensitivity, seconds", ["treatment", "fit", "fit and curve", "fits"], rows)


def main() -> None:
    """Print the tables asked for."""
    tables = {table.__name__: table for table in (instrument, weak, groups, cost)}
    parser = arguments(__doc__, 200)
    parser.add_argument("--tables", nargs="+", choices=list(tables), default=list(tables))
    options = parser.parse_args()
    for name in options.tables:
        tables[name](options)


if __name__ == "__main__":
    main()
