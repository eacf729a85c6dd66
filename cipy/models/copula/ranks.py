"""The chance of a low outcome among rows whose selection rank is known, or known to a range."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cipy._typing import Array
from cipy.numerics import normal
from cipy.numerics.elementary import density, exp, probability
from cipy.numerics.jit import kernel
from cipy.numerics.local_copulas import EDGE, LocalCopula, interval_mass


class Chance(NamedTuple):
    """P(Y <= y | row), and its derivatives in the outcome's index and in the dependence t."""

    value: Array
    by_index: Array
    by_dependence: Array


class _Part(NamedTuple):
    """Rows whose ranges have one shape. None is an open end."""

    rows: Array | slice
    lower: Array | None
    upper: Array | None
    mass: Array | None  #: None where the range is a single point


@dataclass(frozen=True)
class Ranks:
    """Each row's selection rank lies between two normal scores, which may be infinite or equal.

    Rows with equal ends need the Gaussian copula, and a ``conditional`` index. Indexes and
    dependences are rows by thresholds, and a dependence with one row serves them all.
    """

    copula: LocalCopula
    lower: Array
    upper: Array
    #: Whether the index is that of the outcome *given* the rank, a cosh(t), and not a itself. It
    #: then stays linear in the covariates when t varies between rows, as in a location model.
    conditional: bool
    #: What a drift adds to each row's dependence. The index is still that without it.
    offset: Array | None = None

    def at(self, rows: slice) -> "Ranks":
        """Some of the rows."""
        offset = None if self.offset is None else self.offset[rows]
        return Ranks(self.copula, self.lower[rows], self.upper[rows], self.conditional, offset)

    @cached_property
    def _unmoved(self) -> "Ranks":
        return replace(self, offset=None)

    def _moved(self, index: Array, dependence: Array) -> tuple[Array, Array, Array | float]:
        """The index and dependence that give the same chances with no offset; and the ratio of
        that index to the given one."""
        assert self.offset is not None
        moved = dependence + self.offset[:, None]
        if not self.conditional:
            return index, moved, 1.0
        ratio = np.cosh(np.clip(moved, -EDGE, EDGE)) / np.cosh(np.clip(dependence, -EDGE, EDGE))
        return index * ratio, moved, ratio

    def offset_slopes(self, index: Array, dependence: Array) -> Array:
        """The derivative of the chance in the offset."""
        index, moved, _ = self._moved(index, dependence)
        own = self._unmoved.chance(index, moved)
        return own.by_dependence + self.conditional * own.by_index * index * np.tanh(moved)

    @cached_property
    def _parts(self) -> list[_Part]:
        shapes = np.isinf(self.lower) + 2 * np.isinf(self.upper) + 4 * (self.lower == self.upper)
        present, parts = np.flatnonzero(np.bincount(shapes)), []
        for shape in present:
            rows = slice(None) if len(present) == 1 else np.flatnonzero(shapes == shape)
            lower = None if shape == 1 else self.lower[rows, None]
            upper = None if shape == 2 else self.upper[rows, None]
            mass = None if shape == 4 else interval_mass(lower, upper)
            parts.append(_Part(rows, lower, upper, mass))
        return parts

    def _scores(self, index: Array, dependence: Array) -> tuple[Array, Array]:
        """a = Phi^-1(F(y | x)), and t held inside its range."""
        t = np.clip(dependence, -EDGE, EDGE)
        return (index / np.cosh(t) if self.conditional else index), t

    def _chance(self, part: _Part, index: Array, dependence: Array) -> Chance:
        if part.mass is None:
            return Chance(*_at_points(part, index, dependence)[:3])
        a, t = self._scores(index, dependence)
        joint, by_a, by_t = self.copula.between(a, part.lower, part.upper, t)
        if self.conditional:
            by_a, by_t = by_a / np.cosh(t), by_t - by_a * a * np.tanh(t)
        return Chance(np.clip(joint / part.mass, 0.0, 1.0), by_a / part.mass, by_t / part.mass)

    def chance(self, index: Array, dependence: Array) -> Chance:
        """Each row's chance of an outcome at or below each threshold."""
        if self.offset is not None:
            scaled, moved, ratio = self._moved(index, dependence)
            value, by_index, by_t = self._unmoved.chance(scaled, moved)
            if self.conditional:
                by_t = by_t + by_index * scaled * (np.tanh(moved) - np.tanh(dependence))
            return Chance(value, by_index * ratio, by_t)
        if len(self._parts) == 1:
            return self._chance(self._parts[0], index, dependence)
        whole = np.empty((3, *index.shape))
        for part in self._parts:
            own = dependence if len(dependence) == 1 else dependence[part.rows]
            whole[:, part.rows] = self._chance(part, index[part.rows], own)
        return Chance(*whole)

    def end_slopes(self, index: Array, dependence: Array) -> Array:
        """The derivatives of the chance in the lower end of each range, and in the upper."""
        if self.offset is not None:
            return self._unmoved.end_slopes(*self._moved(index, dependence)[:2])
        slopes = np.zeros((2, *index.shape))
        for part in self._parts:
            own = index[part.rows], dependence if len(dependence) == 1 else dependence[part.rows]
            if part.mass is None:  # the two ends move as one, and share the derivative
                slopes[:, part.rows] = _at_points(part, *own)[3] / 2.0
                continue
            (a, t), chance = self._scores(*own), self._chance(part, *own).value
            for side, (sign, end) in enumerate(((-1.0, part.lower), (1.0, part.upper))):
                if end is not None:
                    gap = self.copula.given(a, end, t) - chance
                    slopes[side, part.rows] = gap * (sign * normal.pdf(end) / part.mass)
        return slopes


@kernel
def _points(index: Array, t: Array, rank: Array, out: Array) -> None:
    chance, by_index, by_dependence, by_rank = out[0], out[1], out[2], out[3]
    for i in range(index.size):
        rise = exp(min(max(t[i], -EDGE), EDGE))
        sinh = (rise - 1.0 / rise) / 2.0
        score = index[i] - rank[i] * sinh
        height = density(score)
        chance[i], by_index[i] = probability(score), height
        by_dependence[i], by_rank[i] = -height * rank[i] * (rise - sinh), -height * sinh


def _at_points(part: _Part, index: Array, dependence: Array) -> Array:
    """Phi(index - rank * sinh t), and its derivatives in the index, in t and in the rank."""
    assert part.lower is not None
    out = np.empty((4, index.size))
    flat = [normal.flat(own, index.shape) for own in (index, dependence, part.lower)]
    _points(flat[0], flat[1], flat[2], out)
    return out.reshape(4, *index.shape)
