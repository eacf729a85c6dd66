"""Coverage of the comparators, of one-sided non-compliance, and of appendix E's restrictions."""

from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from common import arguments, replicate, score, show
from scipy.special import ndtr, ndtri

import cipy

QUANTILES = np.arange(2, 19) / 20


@dataclass(frozen=True)
class World:
    """A binary instrument that depends on x, and normal outcomes whose effects differ."""

    shares: tuple[float, float] = (0.3, 0.7)  #: treated at z = 0 and z = 1, where x = 0
    rho: tuple[tuple[float, float], ...] = ((0.3, 0.3), (0.5, 0.5))  #: by d, then by z
    scale: float = 1.3  #: of Y(1), against Y(0)
    curve: float = 0.0  #: the weight of x squared, which the formula leaves out
    tilt: float = 0.3  #: how far x moves the instrument
    cluster_size: int = 1

    def draw(self, n: int, seed: int) -> pd.DataFrame:
        """A sample, with both potential outcomes and each row's population."""
        rng, size = np.random.default_rng(seed), self.cluster_size
        cluster, shared = np.arange(n) // size, 0.3 * (size > 1)
        x, noise, *common = rng.standard_normal((4, n))[:, cluster]
        t, e = np.sqrt(shared) * np.array(common) + np.sqrt(1 - shared) * rng.normal(size=(2, n))
        z = (self.tilt * x + noise > 0.0).astype(int)
        would = [ndtr(t + 0.3 * x + ndtri(share)) > 0.5 for share in self.shares]
        d, rho = np.choose(z, would), np.array(self.rho)[:, z]
        errors, index = rho * t + np.sqrt(1.0 - rho**2) * e, 0.5 * x + self.curve * x**2
        y0, y1 = index + errors[0], 1.0 + index + self.scale * errors[1]
        columns = {"y": np.where(d, y1, y0), "d": 1 * d, "z": z, "x": x, "y0": y0, "y1": y1}
        groups = {"all": True, "treated": d, "untreated": ~d, "compliers": would[1] & ~would[0]}
        return pd.DataFrame(columns | groups | {"cluster": cluster})


@cache
def potential_outcomes(world: World, population: str) -> np.ndarray:
    """Y(0) and Y(1), each sorted, in a sample large enough to stand for the population."""
    data = world.draw(2_000_000, 10**6)
    return np.sort(data.loc[data[population], ["y0", "y1"]].to_numpy().T)


@dataclass(frozen=True)
class Study:
    """A world, what is fitted to it, and whom the effects are for."""

    world: World
    options: dict[str, Any] = field(default_factory=dict)
    population: str = "all"


_CONSTANT = World(rho=((0.4, 0.4),) * 2, scale=1.0)
_TWO_STAGE, _LATE = {"method": "2sls"}, {"method": "late"}
_EXOGENOUS, _NONE = {"method": "exogenous"}, ((0.0, 0.0),) * 2
_OUTCOME, _TREATMENT = {"restriction": "outcome"}, {"restriction": "treatment"}

STUDIES = {
    "2sls": Study(_CONSTANT, _TWO_STAGE),
    "2sls, 40 clusters": Study(World(rho=_CONSTANT.rho, scale=1.0, cluster_size=50), _TWO_STAGE),
    "exogenous": Study(World(rho=_NONE, scale=1.0), _EXOGENOUS),
    "exogenous, interact": Study(World(rho=_NONE), _EXOGENOUS | {"interact": True}, "treated"),
    "late": Study(World(), _LATE, "compliers"),
    "late, wrong outcome model": Study(World(curve=0.5), _LATE, "compliers"),
    "late, 200 clusters": Study(World(cluster_size=10), _LATE, "compliers"),
    "late, weak": Study(World(shares=(0.47, 0.53)), _LATE, "compliers"),
    "no always-takers": Study(World(shares=(0.0, 0.6)), {}, "treated"),
    "no never-takers": Study(World(shares=(0.4, 1.0)), {}, "untreated"),
    "2 always-takers": Study(World(shares=(0.0015, 0.6))),
    "10 always-takers": Study(World(shares=(0.008, 0.6))),
    "25 always-takers": Study(World(shares=(0.022, 0.6))),
    "55 always-takers": Study(World(shares=(0.05, 0.6))),
    "2 always-takers, treated": Study(World(shares=(0.0015, 0.6)), {}, "treated"),
    "treatment": Study(World(rho=((0.2, 0.6),) * 2), _TREATMENT),
    "treatment, weak": Study(World(shares=(0.48, 0.52), rho=((0.2, 0.6),) * 2), _TREATMENT),
    "outcome": Study(World(rho=((0.3, 0.6), (0.7, 0.4))), _OUTCOME),
    "outcome, rho = 0": Study(World(rho=_NONE), _OUTCOME),
    "outcome, strong": Study(World((0.1, 0.9), ((0.7, 0.85), (0.85, 0.7))), _OUTCOME),
}


def _covers(estimate: cipy.Estimate, truth: Any) -> list[float]:
    """The share of intervals that cover, and whether the band does."""
    return score(estimate, truth)[2:]


def one_sample(study: Study, bootstrap: str, grid: int | None, seed: int) -> list[float]:
    """One row of the table, before averaging. What a fit refuses to give is NaN."""
    data, who = study.world.draw(2000, seed), {"population": study.population}
    cluster = "cluster" if study.world.cluster_size > 1 else None
    settings = {"cluster": cluster, "bootstrap": bootstrap, "seed": seed, "n_jobs": 1}
    settings |= {} if study.options is _TWO_STAGE else {"y_grid": grid}
    res = cipy.fit("y ~ d | z + x", data, **settings, **study.options)
    truth = potential_outcomes(study.world, study.population)
    effect, curves = np.diff(truth.mean(axis=1)), [np.nan] * 3
    warned = any(text.startswith("Warning") for text in res.warnings)
    try:
        ate = res.ate(**who)
    except cipy.IdentificationError:
        return [np.nan] * 7 + [warned, True]
    if res.method != "2sls":
        cdf, places = res.cdf(**who), (QUANTILES * truth.shape[1]).astype(int)
        y = cdf.to_frame()["y"].unique()
        shares = np.ravel([np.searchsorted(own, y, "right") for own in truth]) / truth.shape[1]
        effects = truth[1, places] - truth[0, places]
        curves = [*_covers(res.qte(QUANTILES, **who), effects), _covers(cdf, shares)[1]]
    error, std_err = (ate.values - effect)[0], ate.to_frame()["std_err"].iloc[0]
    return [error, error**2, std_err, _covers(ate, effect)[0], *curves, warned, False]


def main() -> None:
    """Print one table."""
    parser = arguments(__doc__, samples=300)
    parser.add_argument("--designs", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    parser.add_argument("--bootstrap", default="auto")
    parser.add_argument("--grid", type=int, help="thresholds; fewer than the default are faster")
    options, rows = parser.parse_args(), []
    for name in options.designs:
        study = partial(one_sample, STUDIES[name], options.bootstrap, options.grid)
        samples = pd.DataFrame(replicate(study, options.samples, options.jobs), dtype=float)
        bias, square, _, *shares = samples.mean()
        row = [bias, square**0.5, samples[2].median(), *shares]
        rows.append([name, *(None if np.isnan(value) else value for value in row)])
        potential_outcomes.cache_clear()
    headers = ["design", "bias", "RMSE", "median SE", "mean", "QTE", "QTE band", "CDF band"]
    title = f"The average effect, and coverage at 95%, in {options.samples} samples"
    show(title, [*headers, "warned", "refused"], rows)


if __name__ == "__main__":
    # Workers can unpickle a cached function only from a module that they can import.
    import comparators_coverage

    comparators_coverage.main()
