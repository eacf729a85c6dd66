"""Gaussian multiplier draws from an influence function."""

import zlib
from collections.abc import Iterable, Iterator

import numpy as np

from cipy._typing import Array
from cipy.design.design import Design
from cipy.design.sampling import Contributions
from cipy.estimation.functionals import Influence
from cipy.numerics.linear import blocks
from cipy.numerics.noise import Noise, Stream

#: Past this many units, several share each multiplier, with random signs. The draws' covariance is
#: then right on average, and a standard error is off by about 1 / sqrt(2 * _SHARED), or 1%.
_SHARED = 4096
_NUMBERS_AT_ONCE = 1 << 22


def unit_sums(terms: Contributions, influence: Influence) -> Iterator[Array]:
    """Blocks of units by outputs, in order: each unit's part in the estimates."""
    units, carried = np.r_[terms.units, -1], np.zeros(1)
    for block in blocks(len(terms.rows), int(np.clip((1 << 18) // influence.size, 128, 1024))):
        sums, own = influence.rows(terms.rows[block]), units[block]
        sums *= terms.scale[block, None]
        if own[-1] - own[0] + 1 < len(own):
            sums = np.add.reduceat(sums, np.flatnonzero(np.diff(own, prepend=-1)))
        sums[0] += carried
        unfinished = int(units[block.stop] == own[-1])
        carried = sums[-1] if unfinished else np.zeros(1)
        if len(sums) > unfinished:
            yield sums[: len(sums) - unfinished]


def variances(design: Design, influence: Influence) -> Array:
    """Each output's variance, which the draws only approximate."""
    total = np.zeros(influence.size)
    for sums in unit_sums(design.sampling.contributions(design.alike), influence):
        total += np.einsum("ij,ij->j", sums, sums)
    return total + sum(effect**2 for effect in influence.priors.values())


def _folded(terms: Contributions, count: int, seed: int) -> Contributions:
    """The same terms in at most ``count`` units."""
    if terms.units[-1] < count:
        return terms
    signs = np.sign(Noise(seed, Stream.SIGNS).uniform(terms.units[-1] + 1) - 0.5)[terms.units]
    units = terms.units % count
    order = np.argsort(units, kind="stable")
    return Contributions(terms.rows[order], (signs * terms.scale)[order], units[order])


def _batches(parts: Iterable[Array], least: int) -> Iterator[Array]:
    """Blocks of rows, joined until each has at least some."""
    held: list[Array] = []
    for part in parts:
        held.append(part)
        if sum(map(len, held)) >= least:
            yield part if len(held) == 1 else np.vstack(held)
            held = []
    if held:
        yield np.vstack(held)


def prior_deviations(influence: Influence, reps: int, seed: int) -> Array:
    """The pseudo-observations' part in the draws. Each has its own stream, by name."""
    normals = [
        Noise(seed, Stream.PRIORS, zlib.crc32(name.encode())).normal(reps)
        for name in influence.priors
    ]
    effects = np.reshape(list(influence.priors.values()), (len(normals), influence.size))
    return np.reshape(normals, (len(normals), reps)).T @ effects


def deviations(design: Design, influence: Influence, reps: int, seed: int) -> Array:
    """Draws of estimate - truth: ``reps`` by outputs."""
    total, noise = prior_deviations(influence, reps, seed), Noise(seed, Stream.MULTIPLIERS)
    terms = _folded(design.contributions, _SHARED, seed)
    for sums in _batches(unit_sums(terms, influence), 128):
        for some in blocks(len(sums), _NUMBERS_AT_ONCE // reps):
            total += noise.coarse_normal(len(sums[some]), reps).T @ sums[some]
    return total
