"""Appendix C of Pereda-Fernandez (2018): Table 2 beside the published one, and a large sample."""

from functools import partial
from typing import Any

import numpy as np
import rotated_qr_design as design
from common import arguments, replicate, show
from scipy.special import ndtri
from scipy.stats import multivariate_normal

import cipy

COPULAS: dict[str, dict[str, Any]] = {
    "Gau": {"copula": "gaussian"},
    "Clay": {"copula": "clayton"},
    **{f"Bern({order})": {"copula": "bernstein", "order": order} for order in (2, 5, 8)},
}
PUBLISHED = {
    "Mean (C1)": [0.008, 0.014, 0.013, 0.008, 0.009],
    "Sup (C1)": [0.018, 0.037, 0.024, 0.021, 0.024],
    "Mean (C0)": [0.009, 0.013, 0.008, 0.009, 0.009],
    "Sup (C0)": [0.018, 0.034, 0.017, 0.020, 0.021],
}
#: The paper does not give its grid. Midpoints make the mean an integral over the unit square.
GRID = (np.arange(25) + 0.5) / 25


def true_copulas() -> design.Array:
    """Arms by pairs of grid points."""
    pairs = ndtri(np.dstack(np.meshgrid(GRID, GRID)).reshape(-1, 2))
    return np.array([multivariate_normal(cov=[[1, r], [r, 1]]).cdf(pairs) for r in design.RHO])


def one_sample(truth: design.Array, penalty: float, seed: int) -> tuple[Any, Any]:
    """Each family's column of Table 2, and the errors of the Gaussian parameters."""
    data = design.sample(2000, seed)
    model = cipy.RotatedQR.from_formula(
        design.FORMULA, data, link="logit", mesh=9, penalty=penalty, estimator="paper"
    )
    fits = [model.fit(reps=0, **options) for options in COPULAS.values()]
    gaps = [np.abs(res.copula_function(GRID, GRID).values.reshape(2, -1) - truth) for res in fits]
    columns = [[gap[1].mean(), gap[1].max(), gap[0].mean(), gap[0].max()] for gap in gaps]
    return np.transpose(columns), fits[0].copula().values - design.RHO


def table_two(samples: int, jobs: int, penalty: float) -> None:
    """Print the distances between the fitted and the true copulas."""
    found = replicate(partial(one_sample, true_copulas(), penalty), samples, jobs)
    table, errors = (np.array(part) for part in zip(*found, strict=True))
    rows = [
        [name, *(f"{new:.3f} ({old:.3f})" for new, old in zip(ours, theirs, strict=True))]
        for (name, theirs), ours in zip(PUBLISHED.items(), table.mean(axis=0), strict=True)
    ]
    title = f"Table 2, {samples} samples of 2,000, penalty={penalty:g} (published in parentheses)"
    show(title, ["", *COPULAS], rows)
    columns = ["untreated", "treated"], design.RHO, errors.mean(0), np.abs(errors).mean(0)
    headers = ["arm", "truth", "bias", "mean absolute error"]
    show("The Gaussian parameters", headers, list(zip(*columns, strict=True)))


def large_sample(rows: int) -> None:
    """Print effects and bounds beside their true values."""
    data = design.sample(rows, 0)
    res = cipy.fit(
        design.FORMULA, data, method="rotated_qr", link="logit", estimator="paper", reps=0
    )
    table = [
        [f"average effect, {name}", truth, res.ate(population=name).values[0]]
        for name, truth in design.averages().items()
    ]
    table += [[f"MTE({r})", design.mte([r])[0], res.mte(r).values[0]] for r in (0.1, 0.5, 0.9)]
    show(f"One sample of {rows:,}", ["", "truth", "estimate"], table)
    bounds = res.frechet_bounds([0.25, 0.5, 0.75]).to_frame()
    table = [
        [int(row.d), row.quantile, row.lower, design.quantile(row.quantile, row.d), row.upper]
        for row in bounds.itertuples()
    ]
    show("Its Frechet bounds", ["d", "quantile", "lower", "truth", "upper"], table)


def main() -> None:
    """Print every table."""
    parser = arguments(__doc__, samples=500)
    parser.add_argument("--penalty", type=float, default=1.0, help="0 is the paper's estimator")
    parser.add_argument("--rows", type=int, default=500_000, help="of the large sample; 0 skips it")
    options = parser.parse_args()
    table_two(options.samples, options.jobs, options.penalty)
    if options.rows:
        large_sample(options.rows)


if __name__ == "__main__":
    main()
