"""The normal and bivariate normal distributions, over arrays."""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from cipy._typing import Array
from cipy.numerics.elementary import density, exp, probability
from cipy.numerics.jit import kernel

#: An index this large stands for infinity: the normal tail beyond it is under 1e-17.
FAR = 8.5


@kernel
def _cdf(x: Array, out: Array) -> None:
    for i in range(x.size):
        out[i] = probability(x[i])


@kernel
def _pdf(x: Array, out: Array) -> None:
    for i in range(x.size):
        out[i] = density(x[i])


def flat(values: ArrayLike, shape: tuple[int, ...]) -> Array:
    """Values broadcast to a shape, as the one array type that kernels are compiled for."""
    array = np.asarray(values, dtype=np.float64)
    if array.shape != shape or not array.flags.writeable:
        array = np.array(np.broadcast_to(array, shape), order="C")
    return array.ravel()


def cdf(x: ArrayLike) -> Array:
    """The standard normal distribution function."""
    out = np.empty(np.shape(x))
    _cdf(flat(x, out.shape), out.reshape(-1))
    return out


def pdf(x: ArrayLike) -> Array:
    """The standard normal density."""
    out = np.empty(np.shape(x))
    _pdf(flat(x, out.shape), out.reshape(-1))
    return out


@cache
def gauss_legendre(count: int) -> tuple[Array, Array]:
    """Quadrature nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1.0) / 2.0, weights / 2.0


@kernel
def _bivariate(
    h: Array, k: Array, t: Array, nodes: Array, weights: Array, out: Array, d_h: Array, d_t: Array
) -> None:
    """Plackett's identity, integrated over s = atanh(rho) from 0 to t.

    With e = exp(s), the derivative in s is
    exp(-((h - k)^2 e^2 + (h + k)^2 / e^2) / 8 - (h^2 + k^2) / 4) / (pi (e + 1 / e)),
    which stays smooth as |rho| nears one, so one rule serves every correlation.
    """
    block = 512
    apart, along, base = np.empty(block), np.empty(block), np.empty(block)
    for first in range(0, h.size, block):
        span = slice(first, first + block)
        hs, ks, total, slope_h, slope_t = h[span], k[span], out[span], d_h[span], d_t[span]
        ts = t[span] if t.size > 1 else np.full(hs.size, t[0])
        for i in range(hs.size):
            apart[i] = -((hs[i] - ks[i]) ** 2) / 8.0
            along[i] = -((hs[i] + ks[i]) ** 2) / 8.0
            base[i] = apart[i] + along[i]
            total[i] = probability(hs[i]) * probability(ks[i])
        for i in range(hs.size):
            e = exp(ts[i])
            inverse = 1.0 / e
            height = exp(apart[i] * e * e + along[i] * inverse * inverse + base[i])
            slope_t[i] = height / (math.pi * (e + inverse))
            given = ((ks[i] - hs[i]) * e + (ks[i] + hs[i]) * inverse) / 2.0
            slope_h[i] = density(hs[i]) * probability(given)
        for j in range(nodes.size):
            node, weight = nodes[j], weights[j] / math.pi
            if t.size == 1:
                e = math.exp(t[0] * node)
                up, down, scale = e * e, 1.0 / (e * e), weight * t[0] / (e + 1.0 / e)
                for i in range(hs.size):
                    total[i] += scale * exp(apart[i] * up + along[i] * down + base[i])
            else:
                for i in range(hs.size):
                    e = exp(ts[i] * node)
                    height = exp(apart[i] * e * e + along[i] / (e * e) + base[i])
                    total[i] += weight * ts[i] * height * e / (e * e + 1.0)


def bivariate(h: ArrayLike, k: ArrayLike, t: ArrayLike) -> tuple[Array, Array, Array]:
    """P(X <= h, Y <= k) at correlation tanh(t), and its derivatives in h and in t.

    Arguments broadcast and must be finite. The absolute error is under 1e-13 for |t| <= 7.
    """
    t = np.asarray(t, dtype=np.float64)
    shape = np.broadcast(h, k, t).shape
    t = flat(t, t.shape if t.size == 1 else shape)
    nodes, weights = gauss_legendre(5 + math.ceil(12.0 * np.abs(t).max(initial=0.0)))
    out = np.empty((3, math.prod(shape)))
    _bivariate(flat(h, shape), flat(k, shape), t, nodes, weights, out[0], out[1], out[2])
    return out[0].reshape(shape), out[1].reshape(shape), out[2].reshape(shape)


def implied_correlation(h: Array, k: Array, joint: Array) -> Array:
    """The correlation at which the bivariate normal at (h, k) equals ``joint``."""
    t = np.zeros(np.broadcast(h, k, joint).shape)
    for halving in range(1, 25):
        t += np.where(bivariate(h, k, t)[0] < joint, 4.0, -4.0) / 2**halving
    return np.tanh(t)
