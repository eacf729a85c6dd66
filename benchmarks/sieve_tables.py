"""Tables 1 to 3 of Torgovitsky (2010) for a strong instrument, beside the published figures."""

from functools import partial

import numpy as np
from common import arguments, replicate, show
from sieve_designs import PAPER, Study

import cipy

SIZES = (400, 800)
#: The published bias, standard deviation and MSE at each of ``SIZES``.
PUBLISHED = {
    "MC1": {
        "binary": [(0.009, 0.116, 0.014), (0.017, 0.086, 0.008)],
        "uniform": [(-0.084, 0.141, 0.027), (-0.075, 0.105, 0.017)],
        "normal": [(-0.135, 0.235, 0.074), (-0.119, 0.174, 0.045)],
    },
    "MC2": {
        "binary": [(-0.059, 0.049, 0.006), (-0.050, 0.037, 0.004)],
        "uniform": [(-0.095, 0.047, 0.011), (-0.081, 0.034, 0.008)],
        "normal": [(-0.108, 0.071, 0.017), (-0.086, 0.053, 0.010)],
    },
    "MC3": {
        "binary": [(-0.044, 0.050, 0.004), (-0.037, 0.040, 0.003)],
        "uniform": [(-0.100, 0.054, 0.013), (-0.087, 0.046, 0.010)],
        "normal": [(-0.116, 0.082, 0.020), (-0.096, 0.061, 0.013)],
    },
}
QUARTILES = [0.25, 0.5, 0.75]


def theta_error(study: Study, seed: int) -> float:
    """The error in theta when the form is known, searching from zero."""
    function, theta = PAPER[study.outcome]
    model = cipy.SieveIV.from_formula(study.formula, study.draw(seed), structural=function)
    return float(model.fit(start=[0.0], d_grid=2, reps=0).coefficients().values[0] - theta)


def quartile_effects(study: Study, seed: int) -> np.ndarray:
    """The effects of d = 11 against 10, with no form given."""
    res = cipy.fit(study.formula, study.draw(seed), method="sieve", reps=0)
    return res.qte(QUARTILES, d1=11, d0=10).values


def main() -> None:
    """Print the three tables, and then the accuracy of the default sieve in a large sample."""
    options = arguments(__doc__, samples=500).parse_args()
    headers = ["instrument", "n", "bias", "std", "MSE", "paper: bias", "std", "MSE"]
    for number, (outcome, table) in enumerate(PUBLISHED.items(), 1):
        rows = []
        for instrument, cells in table.items():
            for n, published in zip(SIZES, cells, strict=True):
                task = partial(theta_error, Study(outcome, instrument, n))
                errors = np.array(replicate(task, options.samples, options.jobs))
                own = errors.mean(), errors.std(), np.mean(errors**2)
                rows.append([instrument, n, *own, *published])
        show(f"Table {number} ({outcome}), {options.samples} samples", headers, rows)
    rows, samples = [], max(options.samples // 10, 2)
    for instrument in ("binary", "normal"):
        study = Study("MC1", instrument, 20_000)
        high, low = (np.quantile(study.potential(dose), QUARTILES) for dose in (11.0, 10.0))
        errors = np.array(replicate(partial(quartile_effects, study), samples, options.jobs))
        errors -= high - low
        worst = np.abs(errors).max(axis=1)
        rows.append([instrument, np.mean(errors**2) ** 0.5, worst.max(), np.mean(worst < 0.1)])
    headers = ["instrument", "RMSE", "largest error", "samples within 0.1"]
    show(f"Quartile effects in MC1, no form given, n = 20,000, {samples} samples", headers, rows)


if __name__ == "__main__":
    main()
