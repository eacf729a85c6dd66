"""Branch-free exp, log and normal tail, for use inside kernels.

The C library's versions are calls, which stop a loop from using vector instructions. These are
accurate to about 1e-14 in relative terms and several times as fast inside a loop.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from cipy._typing import Array
from cipy.numerics.jit import inline

_LN2 = math.log(2.0)
_ROOT_2PI = math.sqrt(2.0 * math.pi)
_EXP = np.array([1.0 / math.factorial(k) for k in range(12, -1, -1)])
_ATANH = np.array([2.0 / k for k in range(21, 0, -2)])
_MANTISSA = (1 << 52) - 1
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _scaled_mills(u: Array) -> Array:
    x = 4.0 * (1.0 + u) / (1.0 - u)
    return (x + 4.0) * math.sqrt(math.pi / 2.0) * erfcx(x / math.sqrt(2.0))


# (x + 4) times Mills' ratio is smooth in u = (x - 4) / (x + 4), which maps [0, inf) to [-1, 1).
_MILLS = Chebyshev.interpolate(_scaled_mills, 21).convert(kind=Polynomial).coef[::-1].copy()


@inline
def exp(x: float) -> float:
    """exp(x), held between about 1e-304 and 1e304."""
    x = -700.0 if x < -700.0 else x
    x = 700.0 if x > 700.0 else x
    power = np.floor(x / _LN2 + 0.5)
    rest = x - power * _LN2
    total = 0.0
    for k in range(13):
        total = total * rest + _EXP[k]
    return total * np.int64((np.int64(np.int32(power)) + 1023) << 52).view(np.float64)


@inline
def log(x: float) -> float:
    """log(x) for a positive, finite x."""
    bits = np.float64(x).view(np.int64) - _ROOT_HALF_BITS
    mantissa = np.int64((bits & _MANTISSA) + _ROOT_HALF_BITS).view(np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    total = 0.0
    for k in range(11):
        total = total * ratio * ratio + _ATANH[k]
    return float(np.int32(bits >> 52)) * _LN2 + ratio * total


@inline
def mills(x: float) -> float:
    """Phi(-x) / phi(x) for x >= 0."""
    scale = 1.0 / (x + 4.0)
    u = 1.0 - 8.0 * scale
    total = 0.0
    for k in range(22):
        total = total * u + _MILLS[k]
    return total * scale


@inline
def density(x: float) -> float:
    """The standard normal density."""
    return exp(-0.5 * x * x) / _ROOT_2PI


@inline
def probability(x: float) -> float:
    """The standard normal distribution function."""
    tail = density(x) * mills(abs(x))
    return tail if x < 0.0 else 1.0 - tail
