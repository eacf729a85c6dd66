"""Bias, RMSE and coverage of the control function, where both of its regressions are right."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import arguments, replicate, score, show
from scipy import stats

import cipy

QUANTILES = np.arange(2, 19) / 20
DOSES = np.array([-1.0, 1.0])


class Design(NamedTuple):
    """d = strength z + x / 2 + error, and y = d + x / 2 + selection (1 + d / 4) v + error."""

    regression: str
    strength: float = 1.0
    selection: float = 0.6
    count: bool = False  #: whether y is rounded down, and at least zero
    cluster_size: int = 1  #: clusters share z and 30% of each error's normal score

    @property
    def error(self) -> Any:
        """The distribution of both errors."""
        return stats.norm() if self.regression == "quantile" else stats.logistic(scale=0.55)

    def scale(self, d: Any) -> Any:
        """The outcome error's scale. Only quantile regression is right when it moves with d."""
        return 1.0 + 0.1 * d * (self.regression == "quantile")

    def sample(self, rows: int, seed: int) -> pd.DataFrame:
        """A data set."""
        rng, cluster = np.random.default_rng(seed), np.arange(rows) // self.cluster_size
        z, *shared = rng.standard_normal((3, cluster[-1] + 1))[:, cluster]
        v, e = np.sqrt(0.3) * np.array(shared) + np.sqrt(0.7) * rng.standard_normal((2, rows))
        x = rng.standard_normal(rows)
        first, second = self.error.ppf(stats.norm.cdf([v, e]))
        d = self.strength * z + x / 2 + first
        y = d + x / 2 + self.selection * (1 + d / 4) * v + self.scale(d) * second
        y = np.maximum(np.floor(y), 0.0) if self.count else y
        return pd.DataFrame({"y": y, "d": d, "z": z, "x": x, "cluster": cluster})

    def cdf(self, y: Any, d: float) -> Any:
        """P(Y(d) <= y), by quadrature over x and v."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(40)
        index = d + np.hypot(0.5, self.selection * (1 + d / 4)) * nodes
        latent = np.where(y < 0, -np.inf, np.floor(y) + 1.0) if self.count else y
        return self.error.cdf((latent[:, None] - index) / self.scale(d)) @ weights / weights.sum()

    def effects(self) -> tuple[Any, float]:
        """The true quantile effects and average effect, per unit of d."""
        y = np.arange(30.0) if self.count else np.linspace(-15, 15, 60_001)
        low, high = (self.cdf(y, d) for d in DOSES)
        gap = y[np.searchsorted(high, QUANTILES)] - y[np.searchsorted(low, QUANTILES)]
        return gap / np.ptp(DOSES), np.sum(low - high) * (y[1] - y[0]) / np.ptp(DOSES)


DESIGNS = {
    "quantile": Design("quantile"),
    "distribution": Design("distribution"),
    "count outcome": Design("distribution", count=True),
    "exogenous, clustered": Design("quantile", selection=0.0, cluster_size=10),
    "weak instrument": Design("quantile", strength=0.07),
}


def one_sample(design: Design, truth: Any, options: Any, seed: int) -> dict[str, list[float]]:
    """Scores of each estimand, and whether the fit warned and the exogeneity test rejected."""
    res = cipy.fit(
        "y ~ d | z + x",
        design.sample(options.rows, seed),
        method="control_function",
        regression=design.regression,
        cluster="cluster" if design.cluster_size > 1 else None,
        mesh=options.mesh,
        y_grid=options.mesh,
        d_grid=DOSES,
        seed=seed,
        n_jobs=1,
    )
    y, pair = np.arange(4.0) if design.count else np.linspace(-2, 2, 9), {"d1": 1.0, "d0": -1.0}
    return {
        "cdf": score(res.cdf(y), np.ravel([design.cdf(y, d) for d in DOSES])),
        "qte": score(res.qte(QUANTILES, **pair), truth[0]),
        "ate": score(res.ate(**pair), truth[1]),
        "rates": [
            any(note.startswith("Warning") for note in res.warnings),
            res.test_exogeneity().pvalue <= 0.05,
        ],
    }


def main() -> None:
    """Print a table for each design."""
    parser = arguments(__doc__, samples=200)
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--rows", type=int, default=1000)
    parser.add_argument("--mesh", type=int, default=49, help="mesh points, and outcome thresholds")
    options = parser.parse_args()
    for name in options.designs:
        study = partial(one_sample, DESIGNS[name], DESIGNS[name].effects(), options)
        samples = replicate(study, options.samples, options.jobs)
        means = {key: np.mean([sample[key] for sample in samples], axis=0) for key in samples[0]}
        warned, rejected = means.pop("rates")
        rows = [[key, bias, square**0.5, *cover] for key, (bias, square, *cover) in means.items()]
        title = f"{name}: {warned:.1%} warned, {rejected:.1%} rejected exogeneity at 5%"
        show(title, ["estimand", "bias", "RMSE", "95% interval", "95% band"], rows)


if __name__ == "__main__":
    main()
