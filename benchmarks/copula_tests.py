"""Size and power of the copula method's tests, at the 5% level."""

from functools import partial
from typing import Any

import numpy as np
from common import arguments, replicate, show

import cipy

NOTHING: dict[str, Any] = {"effect": 0.0, "variation": 0.0}
THREE_VALUES: dict[str, Any] = {"instrument_values": 3, "strength": 2.0}

#: For each test, the arguments of ``cipy.simulate`` under its null and under an alternative.
STUDIES: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "zero": (NOTHING, {"effect": 0.4, "variation": 0.0}),
    "constant": ({"variation": 0.0}, {"variation": 0.0, "spread": 0.5}),
    "positive": (NOTHING, {"effect": -0.4, "variation": 0.0}),
    "exogeneity": ({"rho": 0.0, "variation": 0.0}, {"rho": 0.4, "variation": 0.0}),
    "overidentification": (THREE_VALUES, THREE_VALUES | {"rho": 0.6, "broken": True}),
}


def _data(treatment: str, seed: int, spread: float = 0.0, broken: bool = False, **rest: Any) -> Any:
    """A sample. ``spread`` lets the treatment stretch the outcome's distribution.

    If ``broken``, selection at the instrument's middle value has nothing to do with the outcome.
    """
    data = cipy.simulate(treatment, 2000, seed=seed, **rest).data
    if broken:
        other = rest | {"strength": 0.0, "violation": 1.0, "instrument_values": 2}
        spare = cipy.simulate(treatment, 4000, seed=10**6 + seed, **other).data.query("z == 1")
        middle = data["z"] == 0.5
        data.loc[middle, ["y", "d", "x1"]] = spare[["y", "d", "x1"]].to_numpy()[: middle.sum()]
    return data.assign(y=data["d"] + (data["y"] - data["d"]) * np.exp(spread * np.tanh(data["d"])))


def rejects(test: str, treatment: str, design: dict[str, Any], seed: int) -> bool:
    """Whether a test rejects in one sample."""
    res = cipy.fit("y ~ d | z + x1", _data(treatment, seed, **design), seed=seed)
    own = getattr(res, f"test_{test}", None)
    return (own() if own else res.qte().test(test)).pvalue < 0.05


def main() -> None:
    """Print one table."""
    parser = arguments(__doc__, samples=300)
    parser.add_argument("--tests", nargs="+", choices=list(STUDIES), default=list(STUDIES))
    options, treatments, rows = parser.parse_args(), ("binary", "continuous"), []
    for test in options.tests:
        studies = [partial(rejects, test, t, own) for t in treatments for own in STUDIES[test]]
        rows.append(
            [test, *(np.mean(replicate(s, options.samples, options.jobs)) for s in studies)]
        )
    headers = ["test", *(f"{t}: {what}" for t in treatments for what in ("size", "power"))]
    show(f"Rejection rates at 5%, {options.samples} samples", headers, rows)


if __name__ == "__main__":
    main()
