"""Designs with a known outcome function, for the studies of the sieve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

#: The paper's three outcome functions, each with its true theta.
PAPER: dict[str, tuple[Callable[..., Any], float]] = {
    "MC1": (lambda d, u, theta: theta[0] * (d - 10) + d * u / 10, 1.0),
    "MC2": (lambda d, u, theta: theta[0] * (d - 10) ** 2 + d * u / 10, 0.3),
    "MC3": (
        lambda d, u, theta: theta[0] * (d - 10) ** 2 + theta[0] ** 2 * (d - 10) + d * u / 10,
        0.5,
    ),
}


@dataclass(frozen=True)
class Study:
    """The design of the paper's section 6, and some departures from it."""

    outcome: str = "MC1"  #: one of ``PAPER``, or "curved" or "lognormal", in no finite sieve
    instrument: str = "binary"  #: or "uniform" or "normal"
    n: int = 800
    strength: float = 1.0
    covariates: bool = False  #: a binary and a continuous one, which move every other variable
    skewed: bool = False  #: whether the treatment is lognormal
    cluster_size: int = 1

    @property
    def formula(self) -> str:
        """The formula to fit."""
        return "y ~ d | z" + " + g + x" * self.covariates

    def function(self, d: Any, u: Any, g: Any, x: Any) -> Any:
        """The outcome at any dose."""
        if self.outcome == "curved":
            found = 2.0 * np.tanh((d - 10) / 2) + u + 0.5 * np.logaddexp(0.0, u + (d - 10) / 2)
        elif self.outcome == "lognormal":
            found = np.exp(0.4 * (d - 10) + 0.6 * u)
        else:
            function, theta = PAPER[self.outcome]
            found = function(d, u, [theta])
        return found + (d - 10) * (0.5 * g + 0.2 * x) + g + x + 0.3 * x**2

    def draw(self, seed: int) -> pd.DataFrame:
        """A sample, with its unobservable in the column ``u``."""
        rng, n, size = np.random.default_rng([seed, self.n]), self.n, self.cluster_size

        def normal() -> Any:
            shared = np.repeat(rng.normal(size=n // size), size)
            return shared if size == 1 else 0.6 * shared + 0.8 * rng.normal(size=n)

        rank, level, push = ndtr(normal()), ndtr(normal()), normal()
        u = ndtri(rank / (rank + level**-0.5 - 1.0))  # Clayton's copula, with parameter 1
        g, x = self.covariates * rng.integers(0, 2, n), self.covariates * rng.normal(size=n)
        push += 0.4 * x
        z = {
            "binary": 1.0 * (push > 0.0),
            "uniform": 0.5 + 3**0.5 * (ndtr(push) - 0.5),
            "normal": 0.5 + 0.5 * push,
        }[self.instrument]
        d = self.strength * z + ndtri(rank) + 0.3 * g + 0.3 * x
        d = 8.5 + np.exp(0.6 * d) if self.skewed else 10.0 + d
        columns = {"y": self.function(d, u, g, x), "d": d, "z": z, "g": g, "x": x, "u": u}
        return pd.DataFrame(columns | {"cluster": np.arange(n) // size})

    def potential(self, dose: float) -> Any:
        """The potential outcomes of a population of 400,000, on a lattice."""
        count = 400 if self.covariates else 400_000
        u = ndtri((np.arange(count) + 0.5) / count)
        if not self.covariates:
            return self.function(dose, u, 0.0, 0.0)
        u, g, x = np.meshgrid(u, [0.0, 1.0], ndtri((np.arange(500) + 0.5) / 500))
        return self.function(dose, u, g, x).ravel()
