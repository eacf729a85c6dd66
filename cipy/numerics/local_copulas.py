"""One-parameter copulas that can represent any dependence at a point (appendix B.2).

Each works on normal scores, C(Phi(a), Phi(c); t), with an unbounded parameter t that is zero at
independence. Near zero, one unit of t is about one unit of the Gaussian atanh(rho) in every
family, so that a penalty on t means the same in each.
"""

from abc import ABC, abstractmethod

import numpy as np

from cipy._typing import Array
from cipy.numerics import normal

#: Dependence is held inside |t| <= 4, which is |rho| <= 0.9993 for the Gaussian copula.
EDGE = 4.0


class LocalCopula(ABC):
    """A family's distribution function and derivatives."""

    @abstractmethod
    def joint(self, a: Array, c: Array, t: Array) -> tuple[Array, Array, Array]:
        """C, and its derivatives in a and in t."""

    @abstractmethod
    def given(self, a: Array, c: Array, t: Array) -> Array:
        """P(U <= Phi(a) | V = Phi(c))."""

    @abstractmethod
    def parameter(self, t: Array) -> Array:
        """The family's usual parameter."""

    def above(self, a: Array, c: Array, t: Array) -> tuple[Array, Array, Array]:
        """P(U <= Phi(a), V > Phi(c)) and its derivatives, for a family with mirror symmetry."""
        value, d_a, d_t = self.joint(a, -c, -t)
        return value, d_a, -d_t

    def between(
        self, a: Array, lower: Array | None, upper: Array | None, t: Array
    ) -> tuple[Array, Array, Array]:
        """P(U <= Phi(a), Phi(lower) < V <= Phi(upper)) and its derivatives. None is no limit."""
        held = np.minimum(np.maximum(t, -EDGE), EDGE)
        if upper is None:
            assert lower is not None
            value, d_a, d_t = self.above(a, lower, held)
        else:
            value, d_a, d_t = self.joint(a, upper, held)
            if lower is not None:
                less = self.joint(a, lower, held)
                value, d_a, d_t = value - less[0], d_a - less[1], d_t - less[2]
        inside = held == t
        return value, d_a, d_t if inside.all() else d_t * inside


class Gaussian(LocalCopula):
    """rho = tanh(t)."""

    def joint(self, a: Array, c: Array, t: Array) -> tuple[Array, Array, Array]:
        return normal.bivariate(a, c, t)

    def given(self, a: Array, c: Array, t: Array) -> Array:
        return normal.cdf(a * np.cosh(t) - c * np.sinh(t))

    def parameter(self, t: Array) -> Array:
        return np.tanh(t)


def _off_zero(theta: Array) -> Array:
    """Both Archimedean formulas are 0 / 0 at independence, so they are read just beside it."""
    return np.where(np.abs(theta) < 1e-7, 1e-7, theta)


class Frank(LocalCopula):
    """theta = 5 sinh(t)."""

    def parameter(self, t: Array) -> Array:
        return 5.0 * np.sinh(t)

    def _parts(self, a: Array, c: Array, t: Array) -> tuple[Array, Array, Array, Array]:
        """C and its derivatives in u, v and theta."""
        u, v, theta = normal.cdf(a), normal.cdf(c), _off_zero(self.parameter(t))
        rest_u, rest_v = normal.cdf(-a), normal.cdf(-c)
        one, whole = np.exp(-theta * u), -np.expm1(-theta)
        # whole * exp(-theta C), as two terms of one sign so that nothing cancels.
        left = -one * np.expm1(-theta * v)
        right = -np.exp(-theta * v) * np.expm1(-theta * rest_v)
        total = left + right
        small = -np.expm1(-theta * u) * np.expm1(-theta * v) / whole
        logged = np.where(small > -0.5, np.log1p(np.maximum(small, -0.5)), np.log(total / whole))
        value, d_u = -logged / theta, left / total
        d_v = -np.exp(-theta * v) * np.expm1(-theta * u) / total
        d_theta = (u * d_u + v * d_v - value + small / np.expm1(theta) * whole / total) / theta
        near_zero = u * v * rest_u * rest_v / 2.0
        return value, d_u, d_v, np.where(np.abs(theta) < 1e-5, near_zero, d_theta)

    def joint(self, a: Array, c: Array, t: Array) -> tuple[Array, Array, Array]:
        value, d_u, _, d_theta = self._parts(a, c, t)
        return value, d_u * normal.pdf(a), d_theta * 5.0 * np.cosh(t)

    def given(self, a: Array, c: Array, t: Array) -> Array:
        return self._parts(a, c, t)[2]


class Clayton(LocalCopula):
    """theta = exp(t) - 1, which covers (-1, infinity)."""

    def parameter(self, t: Array) -> Array:
        return np.expm1(t)

    def _parts(self, a: Array, c: Array, t: Array) -> tuple[Array, Array, Array, Array]:
        """C and its derivatives in log u, log v and theta."""
        theta = _off_zero(self.parameter(t))
        log_u, log_v = np.log(normal.cdf(a)), np.log(normal.cdf(c))
        p, q = -theta * log_u, -theta * log_v
        top, low = np.maximum(p, q), np.minimum(p, q)
        # u^-theta + v^-theta - 1 = exp(top) (1 + rest), which cannot overflow.
        rest = np.exp(np.minimum(low - top, 0.0)) * -np.expm1(np.minimum(-low, 600.0))
        inside = rest > -1.0 + 1e-14  # under negative dependence C is zero in a corner
        logged = top + np.log1p(np.where(inside, rest, 0.0))
        value = np.where(inside, np.exp(-logged / theta), 0.0)
        share_u, share_v = np.exp(p - logged), np.exp(q - logged)
        d_theta = (logged - p * share_u - q * share_v) / theta**2
        d_theta = np.where(np.abs(theta) < 1e-5, log_u * log_v, d_theta)
        return value, value * share_u, value * share_v, value * d_theta

    def joint(self, a: Array, c: Array, t: Array) -> tuple[Array, Array, Array]:
        value, d_log_u, _, d_theta = self._parts(a, c, t)
        return value, d_log_u * normal.pdf(a) / normal.cdf(a), d_theta * np.exp(t)

    def above(self, a: Array, c: Array, t: Array) -> tuple[Array, Array, Array]:
        value, d_a, d_t = self.joint(a, c, t)
        return normal.cdf(a) - value, normal.pdf(a) - d_a, -d_t

    def given(self, a: Array, c: Array, t: Array) -> Array:
        return self._parts(a, c, t)[2] / normal.cdf(c)


LOCAL_COPULAS: dict[str, LocalCopula] = {
    "gaussian": Gaussian(),
    "frank": Frank(),
    "clayton": Clayton(),
}


def interval_mass(lower: Array | None, upper: Array | None) -> Array:
    """Phi(upper) - Phi(lower). None is no limit."""
    if upper is None:
        assert lower is not None
        return normal.cdf(-lower)
    return normal.cdf(upper) - (0.0 if lower is None else normal.cdf(lower))
