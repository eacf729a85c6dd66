"""Coverage of the sieve's bootstrap intervals and bands, for d = 11 against d = 10."""

from functools import partial
from typing import Any

import numpy as np
from common import arguments, replicate, show
from sieve_designs import PAPER, Study

import cipy

#: Each design, and the options with which it is fitted.
DESIGNS: dict[str, tuple[Study, dict[str, Any]]] = {
    "known form": (Study(n=400), {"structural": PAPER["MC1"][0], "start": [0.0]}),
    "MC1": (Study(n=400), {}),
    "curved": (Study("curved", "normal"), {}),
    "lognormal": (Study("lognormal"), {"bootstrap": "empirical"}),
    "clusters": (Study(cluster_size=8), {"cluster": "cluster"}),
    "covariates": (Study(n=1500, covariates=True), {}),
    "weak": (Study(strength=0.25), {}),
}
DOSES, QUANTILES = [10.0, 11.0], np.arange(2, 19) / 20


def truths(study: Study) -> dict[str, Any]:
    """The true value of each estimand, and the outcomes at which distributions are compared."""
    low, high = map(study.potential, DOSES)
    y = np.quantile(np.r_[low, high], np.arange(1, 10) / 10)
    return {
        "y": y,
        "ate": high.mean() - low.mean(),
        "qte": np.quantile(high, QUANTILES) - np.quantile(low, QUANTILES),
        "cdf": np.array([np.mean(own <= point) for own in (low, high) for point in y]),
    }


def one_sample(name: str, truth: dict[str, Any], reps: int, seed: int) -> list[float]:
    """Whether it warned; the ATE's error; and what covers."""
    study, options = DESIGNS[name]
    settings = {"method": "sieve", "d_grid": DOSES, "y_grid": truth["y"], "n_jobs": 1}
    res = cipy.fit(study.formula, study.draw(seed), reps=reps, seed=seed, **settings, **options)
    ate, qte = res.ate(d1=11, d0=10), res.qte(QUANTILES, d1=11, d0=10)
    scores = [any(w.startswith("Warning") for w in res.warnings), ate.values[0] - truth["ate"]]
    for key, estimate in (("ate", ate), ("qte", qte), ("cdf", res.cdf())):
        frame = estimate.to_frame()
        ci, band = (
            (frame[f"{kind}_lower"] <= truth[key]) & (truth[key] <= frame[f"{kind}_upper"])
            for kind in ("ci", "band")
        )
        scores += [ci.mean(), band.all()][: len(frame)]
    return scores


def main() -> None:
    """Print one table."""
    parser = arguments(__doc__, samples=200)
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--reps", type=int, default=99, help="draws for each sample")
    options, rows = parser.parse_args(), []
    for name in options.designs:
        study = DESIGNS[name][0]
        task = partial(one_sample, name, truths(study), options.reps)
        scores = np.array(replicate(task, options.samples, options.jobs))
        warned, bias, *covered = scores.mean(axis=0)
        rows.append([name, study.n, warned, bias, np.mean(scores[:, 1] ** 2) ** 0.5, *covered])
    headers = ["design", "n", "warned", "ATE bias", "RMSE", "ATE", "QTE", "band", "CDF", "band"]
    title = f"Coverage at 95%, {options.samples} samples of {options.reps} draws"
    show(title, headers, rows)


if __name__ == "__main__":
    main()
