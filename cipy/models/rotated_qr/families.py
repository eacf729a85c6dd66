"""Copulas between an outcome's rank U and the selection rank V, as the estimator needs them.

A row is treated when V exceeds one minus its propensity. Its copula has the *coordinates*
``terms @ theta.T``, which are zero at independence. Arrays of coordinates have one row for each
row of data, or a single row for all.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from cipy._typing import Array
from cipy.models.rotated_qr.copulas import BernsteinBasis, Gumbel
from cipy.numerics import normal
from cipy.numerics.local_copulas import LOCAL_COPULAS, LocalCopula

PARAMETRIC: dict[str, LocalCopula] = {**LOCAL_COPULAS, "gumbel": Gumbel()}

#: The index is held inside this, which is |rho| <= 0.995 for the Gaussian copula.
_EDGE = 3.0


class Rotation(NamedTuple):
    """Rotated levels and their derivatives.

    That in coordinate (j, k), at level l and row i, is
    ``by_level[l, j] * scale[l, i] * by_row[i, k]``.
    """

    levels: Array  #: levels by rows
    density: Array  #: the derivative in the level before rotation
    by_level: Array
    scale: Array
    by_row: Array


class Family(ABC):
    """A set of copulas with ``degree ** 2`` coordinates."""

    degree: int
    name: str
    measure: str  #: what ``reported`` gives
    spreads: Array  #: how large each coordinate can plausibly be, which scales the penalty
    #: The coordinates give a copula when ``normals @ coordinates >= -1``.
    normals: Array

    @abstractmethod
    def rotation(self, coordinates: Array, u: Array, propensity: Array, treated: bool) -> Rotation:
        """P(U <= u | treatment, propensity): the paper's H if treated, and otherwise its G."""

    @abstractmethod
    def given(self, coordinates: Array, u: Array, v: float) -> Array:
        """Levels by rows: P(U <= u | V = v)."""

    @abstractmethod
    def reported(self, leading: Array) -> Array:
        """One number for a copula, which rises with its first coordinate."""

    def levels(self, coordinates: Array, u: Array, propensity: Array, treated: bool) -> Array:
        """The rotated levels alone."""
        return self.rotation(coordinates, u, propensity, treated).levels

    def cdf(self, coordinates: Array, u: Array, v: Array) -> Array:
        """C at every pair of u and v, for one vector of coordinates."""
        return self.levels(coordinates[None], u, 1.0 - v, False) * v

    def spearman(self, leading: Array) -> Array:
        """Spearman's rho, which the first coordinate determines."""
        nodes, weights = normal.gauss_legendre(48)
        unit = np.eye(self.degree**2)[0]
        means = [weights @ self.cdf(t * unit, nodes, nodes) @ weights for t in np.ravel(leading)]
        return 12.0 * np.reshape(means, np.shape(leading)) - 3.0


class Parametric(Family):
    """A one-parameter family, whose coordinate is an unbounded index."""

    degree = 1
    spreads = np.ones(1)
    normals = np.array([[1.0], [-1.0]]) / _EDGE

    def __init__(self, name: str) -> None:
        self.copula, self.name = PARAMETRIC[name], name.capitalize()
        self.measure = "rho" if name == "gaussian" else "theta"

    def _side(
        self, coordinates: Array, u: Array, propensity: Array, treated: bool
    ) -> tuple[tuple[Array, Array, Array], Array]:
        """P(U <= u, treatment) with its derivatives, and P(treatment)."""
        side = self.copula.above if treated else self.copula.joint
        index = np.clip(coordinates[:, 0], -_EDGE, _EDGE)
        joint = side(ndtri(u)[:, None], -ndtri(propensity), index)
        return joint, propensity if treated else 1.0 - propensity

    def levels(self, coordinates: Array, u: Array, propensity: Array, treated: bool) -> Array:
        (value, _, _), mass = self._side(coordinates, u, propensity, treated)
        return np.clip(value / mass, 0.0, 1.0)

    def rotation(self, coordinates: Array, u: Array, propensity: Array, treated: bool) -> Rotation:
        (value, d_a, d_t), mass = self._side(coordinates, u, propensity, treated)
        density = d_a / mass / normal.pdf(ndtri(u))[:, None]
        levels = np.clip(value / mass, 0.0, 1.0)
        return Rotation(levels, density, np.ones((len(u), 1)), d_t, 1.0 / mass[:, None])

    def given(self, coordinates: Array, u: Array, v: float) -> Array:
        index = np.clip(coordinates[:, 0], -_EDGE, _EDGE)
        return self.copula.given(ndtri(u)[:, None], ndtri(np.array([v])), index)

    def reported(self, leading: Array) -> Array:
        return self.copula.parameter(np.clip(leading, -10.0, 10.0))


class Bernstein(Family):
    """The Bernstein copulas of one order (section 4.2), which are linear in their coordinates."""

    measure = "Spearman's rho"

    def __init__(self, order: int) -> None:
        self.basis, self.degree = BernsteinBasis(order), order - 1
        self.name = f"Bernstein of order {order}"
        self.normals = np.kron(self.basis.cells, self.basis.cells)
        # The usual copulas have coordinates that fade with the degree, and off the diagonal.
        j, k = np.indices((self.degree, self.degree)) + 1
        self.spreads = (1.0 / (np.maximum(j, k) * (1.0 + np.abs(j - k)))).ravel()

    def _inner(self, coordinates: Array, by_row: Array) -> Array:
        """Functions of u by rows: the coordinates summed against functions of v."""
        square = coordinates.reshape(-1, self.degree, self.degree)
        return (square @ by_row[:, :, None])[:, :, 0].T

    def rotation(self, coordinates: Array, u: Array, propensity: Array, treated: bool) -> Rotation:
        signed_mass = -propensity if treated else 1.0 - propensity
        by_row = self.basis.integrals(1.0 - propensity) / signed_mass[:, None]
        inner, by_level = self._inner(coordinates, by_row), self.basis.integrals(u)
        levels = np.clip(u[:, None] + by_level @ inner, 0.0, 1.0)
        density = 1.0 + self.basis.densities(u) @ inner
        return Rotation(levels, density, by_level, np.ones((len(u), 1)), by_row)

    def given(self, coordinates: Array, u: Array, v: float) -> Array:
        inner = self._inner(coordinates, self.basis.densities(np.array([v])))
        return u[:, None] + self.basis.integrals(u) @ inner

    def reported(self, leading: Array) -> Array:
        return np.clip(leading * self.degree / (self.degree + 2.0), -1.0, 1.0)

    def spearman(self, leading: Array) -> Array:
        return self.reported(leading)
