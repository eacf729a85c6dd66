"""How the rows were sampled. Nothing else reads the clusters."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from cipy._typing import Array
from cipy.errors import DataError, Note
from cipy.numerics.linear import Distinct
from cipy.numerics.noise import Noise

_FEW_CLUSTERS = 30


class Contributions(NamedTuple):
    """The terms of a weighted sum over rows, grouped so that the groups are independent."""

    rows: Array
    scale: Array  #: what multiplies each row's value
    units: Array  #: each term's group: sorted, and numbered from zero without gaps


@dataclass(frozen=True, eq=False)
class Sampling:
    """Weights and clusters. A *unit* is what is drawn independently: a cluster, or else a row."""

    weights: Array  #: with a mean of one
    clusters: Array | None = None  #: codes from zero
    weights_name: str | None = None
    cluster_name: str | None = None

    @property
    def clustered(self) -> bool:
        """Whether units can hold several rows."""
        return self.clusters is not None

    @cached_property
    def _units(self) -> Array:
        return np.arange(len(self.weights)) if self.clusters is None else self.clusters

    @cached_property
    def nunits(self) -> int:
        """The number of units."""
        return int(self._units.max()) + 1

    @property
    def dof(self) -> float:
        """The degrees of freedom of a t statistic."""
        return self.nunits - 1.0 if self.clustered else np.inf

    def residual_dof(self, columns: int) -> float:
        """The same for a regression's F statistic, whose denominator needs a finite number."""
        return self.dof if self.clustered else max(len(self.weights) - columns, 1)

    def small_sample_factor(self, columns: int) -> float:
        """What multiplies a sandwich variance: n / (n - k), or G / (G - 1) * (n - 1) / (n - k)."""
        rows, units = len(self.weights), self.nunits
        return units / (units - 1) * (rows - 1) / max(rows - columns, 1)

    def covariance(self, scores: Array) -> Array:
        """The covariance of the column sums of some scores, which are already weighted."""
        if self.clustered:
            scores = np.column_stack([np.bincount(self._units, score) for score in scores.T])
        return scores.T @ scores

    def variances(self, scores: Array, rows: Array, sets: Array, count: int) -> tuple[Array, Array]:
        """For each of ``count`` sets of some rows: its total score's variance, and its units."""
        codes, keys = pd.factorize(sets * self.nunits + self._units[rows])
        owner = keys // self.nunits
        variances = np.bincount(owner, np.bincount(codes, scores) ** 2, count)
        return variances, np.bincount(owner, minlength=count)

    def clusters_among(self, rows: Array) -> float:
        """How many clusters hold some rows. It is infinite without clusters."""
        return len(np.unique(self._units[rows])) if self.clustered else np.inf

    def contributions(self, alike: Distinct) -> Contributions:
        """For values that are equal in rows that are ``alike``. Without clusters, those merge."""
        if not self.clustered:
            scale = np.sqrt(alike.total(self.weights**2))
            return Contributions(alike.first, scale, np.arange(len(scale)))
        order = np.argsort(self._units, kind="stable")
        return Contributions(order, self.weights[order], self._units[order])

    def numbered(self, order: Array) -> Array:
        """Each row's unit, numbered as the units appear when the rows stand in some order."""
        units = np.empty(len(order), dtype=np.int64)
        units[order] = pd.factorize(self._units[order])[0]
        return units

    def resampled(self, units: Array, kind: str, noise: Noise) -> Array:
        """The row weights of one draw. Each of the ``numbered`` units gets a random factor."""
        uniform = noise.uniform(self.nunits)
        if kind == "weighted":
            factors = -np.log(uniform)
        else:
            factors = np.bincount((uniform * self.nunits).astype(np.int64), minlength=self.nunits)
        weights = self.weights * factors[units]
        return weights / weights.mean()

    def subset(self, rows: Array) -> "Sampling":
        """The sampling of some rows alone."""
        clusters = None if self.clusters is None else pd.factorize(self.clusters[rows])[0]
        weights = self.weights[rows]
        return replace(self, weights=weights / weights.mean(), clusters=clusters)

    def described(self) -> list[str]:
        """Phrases for the summary."""
        weights = [f"weights: {self.weights_name}"] * (self.weights_name is not None)
        return weights + [f"{self.nunits:,} clusters: {self.cluster_name}"] * self.clustered

    def check(self, notes: list[Note]) -> None:
        """Refuse a single cluster, and warn of few."""
        if self.clustered and self.nunits < 2:
            raise DataError(f"cluster ({self.cluster_name}) is constant. Use a finer grouping.")
        if self.clustered and self.nunits < _FEW_CLUSTERS:
            notes.append(
                Note(
                    f"There are only {self.nunits} clusters. Intervals use Student's t with "
                    f"{self.dof:g} degrees of freedom, and may still be too narrow."
                )
            )
