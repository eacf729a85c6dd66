"""Gaussian multiplier draws from an influence function."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg.blas import dsyrk

from cipy._typing import Array
from cipy.formula.design import Design
from cipy.inference.estimator import Influence, Target
from cipy.numerics.linear import blocks, distinct_rows
from cipy.numerics.noise import Noise

#: Past this many outputs their covariance is too large to hold, and units are drawn one by one.
MAX_COVARIANCE = 3_000


def _unit_blocks(design: Design, target: Target, influence: Influence) -> Iterator[Array]:
    """Blocks of rows whose cross-products sum to the covariance of the estimates."""
    size = int(np.clip((1 << 18) // influence.priors.shape[1], 128, 1024))
    if design.clusters is None:
        cells = design.cells
        if target.mask is not None or target.design is not design:
            keys = [cells.codes, target.design.profiles.codes, target.weigh(np.ones(design.nobs))]
            cells = distinct_rows(keys, design.nobs)
        scale = np.sqrt(cells.total(design.weights**2))
        for block in blocks(len(scale), size):
            values = influence.rows(cells.first[block])
            values *= scale[block, None]
            yield values
        return
    order, carried = np.argsort(design.clusters, kind="stable"), np.zeros(1)
    clusters = np.r_[design.clusters[order], -1]
    for block in blocks(design.nobs, size):
        rows, ids = order[block], clusters[block]
        values = influence.rows(rows) * design.weights[rows, None]
        sums = np.add.reduceat(values, np.flatnonzero(np.diff(ids, prepend=-1)))
        sums[0] += carried
        unfinished = int(clusters[block.stop] == ids[-1])
        carried = sums[-1] if unfinished else np.zeros(1)
        if len(sums) > unfinished:
            yield sums[: len(sums) - unfinished]


def covariance(design: Design, target: Target, influence: Influence) -> Array:
    """The covariance of the estimates, summed over blocks of rows or clusters."""
    total = np.asfortranarray(influence.priors.T @ influence.priors)
    for block in _unit_blocks(design, target, influence):
        total = dsyrk(1.0, block.T, beta=1.0, c=total, lower=1, overwrite_c=1)
    return np.tril(total) + np.tril(total, -1).T


def deviations(design: Design, target: Target, influence: Influence, reps: int, seed: int) -> Array:
    """Draws of estimate - truth: ``reps`` by outputs."""
    noise = Noise(seed, 0)
    if influence.priors.shape[1] > MAX_COVARIANCE:
        total = noise.normal(reps, len(influence.priors)) @ influence.priors
        for block in _unit_blocks(design, target, influence):
            total += noise.normal(reps, len(block)) @ block
        return total
    matrix = covariance(design, target, influence)
    if influence.first is None:
        return gaussian(matrix, reps, noise)
    order = np.r_[influence.first, np.setdiff1d(np.arange(len(matrix)), influence.first)]
    return gaussian(matrix[np.ix_(order, order)], reps, noise)[:, np.argsort(order)]


def gaussian(matrix: Array, reps: int, noise: Noise) -> Array:
    """Centred normal draws with a covariance that may be singular. Undefined outputs stay so."""
    scale = np.sqrt(np.diag(matrix))
    divisor = np.where(scale > 1e-100, scale, np.inf)
    correlation = np.nan_to_num(matrix / divisor / divisor[:, None])
    # Unlike an eigenvector's sign, a Cholesky factor does not flip with rounding in the matrix.
    # It also makes each output's draws independent of which outputs follow it.
    np.fill_diagonal(correlation, 1.0 + 1e-8)
    return noise.normal(len(scale), reps).T @ (np.linalg.cholesky(correlation).T * scale)
