"""Bias, RMSE and coverage of fuzzy changes-in-changes, at 4,000 rows."""

from functools import partial
from typing import Any

import numpy as np
from common import arguments, replicate, show
from fuzzy_designs import WORLDS, World

import cipy

QUANTILES = np.arange(2, 19) / 20
#: Further runs: a world, and the value of ``identification``.
FORCED = {f"{name}, bounds": (name, "bounds") for name in ("stable controls", "control rate +0.03")}


def _fit(world: World, n: int, seed: int, **options: Any) -> Any:
    cluster = "cluster" if world.cluster_size else None
    support = (0, 10) if world.outcome == "score" else None
    data = world.sample(n, seed)
    return cipy.fit(world.formula, data, cluster=cluster, support=support, seed=seed, **options)


def _covers(frame: Any, kind: str, lower: Any, upper: Any) -> Any:
    return (frame[f"{kind}_lower"] <= lower + 1e-9) & (upper - 1e-9 <= frame[f"{kind}_upper"])


def one_sample(
    world: World, truth: dict[str, Any], options: dict[str, Any], seed: int
) -> list[float]:
    """The average effect's error, what was chosen, and what covers."""
    res = _fit(world, 4000, seed, n_jobs=1, **options)
    ate, qte, cdf = (estimate.to_frame() for estimate in (res.ate(), res.qte(QUANTILES), res.cdf()))
    y = cdf["y"].unique()
    shares = np.ravel([np.searchsorted(arm, y, "right") / len(arm) for arm in truth["arms"]])
    return [
        ate["estimate"].iloc[0] - truth["ate"],
        res.identification == "bounds",
        any(warning.startswith("Warning") for warning in res.warnings),
        _covers(ate, "ci", truth["ate"], truth["ate"]).mean(),
        _covers(qte, "ci", truth["qte"], truth["qte"]).mean(),
        _covers(qte, "band", truth["qte"], truth["qte"]).all(),
        _covers(cdf, "band", shares, shares).all(),
        _covers(qte, "band", *truth["set"]).all() if "set" in truth else np.nan,
    ]


def study(name: str, samples: int, jobs: int, reps: int | None) -> list[Any]:
    """One row of the table."""
    key, identification = FORCED.get(name, (name, "auto"))
    world = WORLDS[key]
    arms = np.sort(world.compliers(4_000_000)[["y0", "y1"]].to_numpy().T)
    low, high = np.quantile(arms, QUANTILES, axis=1, method="inverted_cdf").T
    truth = {"arms": arms, "ate": arms[1].mean() - arms[0].mean(), "qte": high - low}
    if key.startswith("control rate"):
        sharp = (
            _fit(world, 1_000_000, samples, reps=0, identification="bounds")
            .qte(QUANTILES)
            .to_frame()
        )
        truth["set"] = sharp["lower"], sharp["upper"]
    options = {"identification": identification, "reps": reps}
    scores = np.array(replicate(partial(one_sample, world, truth, options), samples, jobs))
    errors = scores[np.isfinite(scores[:, 0]), 0]
    accuracy = (
        [errors.mean(), np.mean(errors**2) ** 0.5] if 2 * len(errors) > samples else [None, None]
    )
    return [name, *accuracy, *(None if np.isnan(s) else s for s in scores[:, 1:].mean(axis=0))]


def main() -> None:
    """Print one table."""
    parser, names = arguments(__doc__, samples=200), [*WORLDS, *FORCED]
    parser.add_argument("--designs", nargs="+", choices=names, default=names)
    parser.add_argument("--reps", type=int, help="bootstrap draws; the method's default if omitted")
    options = parser.parse_args()
    rows = [study(name, options.samples, options.jobs, options.reps) for name in options.designs]
    headers = ["design", "bias", "RMSE", "chose bounds", "warned", "ate", "qte", "qte band"]
    title = f"Coverage of 95% intervals and bands, {options.samples} samples"
    show(title, [*headers, "cdf band", "band holds set"], rows)


if __name__ == "__main__":
    main()
