"""Whole copulas beyond the local ones: Gumbel's family, and the Bernstein basis."""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import log_ndtr

from cipy._typing import Array
from cipy.numerics import normal
from cipy.numerics.local_copulas import LocalCopula

# Near independence this makes a unit of t about a unit of the Gaussian atanh(rho).
_RATE = 2.0 / 3.0


class Gumbel(LocalCopula):
    """theta = exp(2 |t| / 3).

    The family has no negative dependence. So a negative t reverses V, and is reported as -theta.
    """

    def parameter(self, t: Array) -> Array:
        return np.where(t < 0.0, -1.0, 1.0) * np.exp(_RATE * np.abs(t))

    def _parts(self, a: Array, c: Array, t: Array) -> tuple[Array, Array, Array, Array]:
        """C and its derivatives in u, v and t."""
        flipped, theta = t < 0.0, np.exp(_RATE * np.abs(t))
        x, y = -log_ndtr(a), -log_ndtr(np.where(flipped, -c, c))
        log_x, log_y = np.log(x), np.log(y)
        log_norm = np.logaddexp(theta * log_x, theta * log_y) / theta
        norm, share = np.exp(log_norm), np.exp(theta * (log_x - log_norm))
        value = np.exp(-norm)
        d_u = np.exp(x - norm + (theta - 1.0) * (log_x - log_norm))
        d_v = np.exp(y - norm + (theta - 1.0) * (log_y - log_norm))
        d_t = _RATE * value * norm * (log_norm - share * log_x - (1.0 - share) * log_y)
        return (
            np.where(flipped, np.exp(-x) - value, value),
            np.where(flipped, 1.0 - d_u, d_u),
            d_v,
            d_t,
        )

    def joint(self, a: Array, c: Array, t: Array) -> tuple[Array, Array, Array]:
        value, d_u, _, d_t = self._parts(a, c, t)
        return value, d_u * normal.pdf(a), d_t

    def given(self, a: Array, c: Array, t: Array) -> Array:
        return self._parts(a, c, t)[2]


class BernsteinBasis:
    """Bernstein copulas of one order M, in coordinates that keep the margins uniform.

    The density is ``1 + sum(b[j, k] * f_j(u) * f_k(v))`` over j and k from 1 to M - 1, where f_j
    is a multiple of Legendre's polynomial. The M by M cell masses that define the copula are
    ``(1 + cells @ b @ cells.T) / M**2``, and it is a copula when none is negative.
    """

    def __init__(self, order: int) -> None:
        self.order, degree = order, np.arange(1, order)
        #: Orthonormal polynomials on the M cells. Bernstein's smoothing turns them into the f_j.
        self.cells = orthonormal_polynomials(np.linspace(-1.0, 1.0, order), order)[:, 1:]
        self._scale = np.sqrt((2 * degree + 1) * np.cumprod((order - degree) / (order + degree)))

    def densities(self, u: Array) -> Array:
        """Points by functions: each f_j."""
        return legvander(2.0 * u - 1.0, self.order - 1)[:, 1:] * self._scale

    def integrals(self, u: Array) -> Array:
        """Points by functions: the integral of each f_j from 0 to u."""
        table = legvander(2.0 * u - 1.0, self.order)
        return (table[:, 2:] - table[:, :-2]) * self._scale / (4 * np.arange(1, self.order) + 2)


def orthonormal_polynomials(points: Array, count: int) -> Array:
    """The first ``count`` polynomials with mean square one over some points in [-1, 1]."""
    q, r = np.linalg.qr(legvander(points, count - 1))
    return q * np.sign(np.diag(r)) * np.sqrt(len(points))
