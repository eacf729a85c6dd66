"""Normal priors on some of a regression's coefficients, and the coordinates that suit them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from cipy._typing import Array
from cipy.numerics.linear import Basis, cross_product

#: The ridge that results in format 2 have on each added column, once it is made orthonormal.
_FORMAT2_RIDGE = 2.0
#: A direction whose prior variance is under this moves no estimate, and is left out.
_NEGLIGIBLE = 1e-10


class Shrinkage(NamedTuple):
    """The coefficients of some columns are ``root @ u``, for independent standard normals u."""

    columns: Array
    root: Array | None  #: None stands for the ridge of format 2

    @classmethod
    def after(cls, start: int, root: Array) -> "Shrinkage":
        """On consecutive columns, one for each row of ``root``."""
        return cls(start + np.arange(len(root)), root)

    def joined(self, other: "Shrinkage") -> "Shrinkage":
        """This prior, and an independent one on other columns."""
        columns = np.r_[self.columns, other.columns]
        if self.root is None or other.root is None:
            return Shrinkage(columns, None)
        return Shrinkage(columns, block_diag(self.root, other.root))

    def among(self, start: int, stop: int) -> "Shrinkage":
        """The prior of a range of the columns, numbered from its start."""
        inside = (self.columns >= start) & (self.columns < stop)
        assert self.root is not None
        return Shrinkage(self.columns[inside] - start, self.root[inside])


NO_SHRINKAGE = Shrinkage(np.zeros(0, dtype=np.int64), np.zeros((0, 0)))


class Coordinates:
    """Coefficients on a matrix that starts with the constant, as ``transform @ coordinates``."""

    def __init__(self, transform: Array) -> None:
        self.transform = transform

    def outside(self, coordinates: Array) -> Array:
        """Rows of coordinates as coefficients on the matrix."""
        return coordinates @ self.transform.T

    @cached_property
    def _inverse(self) -> Array:
        # Rows are scaled first, so that columns in very different units lose no digits.
        slopes, inverse = self.transform[1:, 1:], np.zeros(self.transform.shape[::-1])
        sizes = np.linalg.norm(slopes, axis=1)
        sizes[sizes == 0.0] = np.inf
        inverse[1:, 1:] = np.linalg.pinv(slopes / sizes[:, None], 1e-13) / sizes
        inverse[0] = -self.transform[0, 1:] @ inverse[1:]
        inverse[0, 0] = 1.0
        return inverse

    def inside(self, coefficients: Array) -> Array:
        """The inverse of ``outside``."""
        return coefficients @ self._inverse.T


def _free(matrix: Array, weights: Array, shrunk: Array) -> tuple[Array, Array]:
    """The transform that makes the other columns orthonormal, and which columns it keeps."""
    free, kept = np.setdiff1d(np.arange(matrix.shape[1]), shrunk), np.ones(matrix.shape[1], bool)
    basis = Basis(matrix[:, free] if len(shrunk) else matrix, weights)
    transform = np.zeros((matrix.shape[1], basis.transform.shape[1]))
    transform[free], kept[free] = basis.transform, basis.kept
    return transform, kept


def _centred_root(matrix: Array, weights: Array, shrinkage: Shrinkage) -> Array:
    """The root on all of the matrix's columns, with the constant taking away its mean."""
    assert shrinkage.root is not None
    root = np.zeros((matrix.shape[1], shrinkage.root.shape[1]))
    root[shrinkage.columns] = shrinkage.root
    root[0] = -(weights @ matrix / weights.sum()) @ root
    return root


class ShrunkBasis(Coordinates):
    """Orthonormal coordinates in which a prior is a ridge on each coordinate alone.

    The free columns come first. The shrunk ones follow, net of those and along the principal axes
    of their prior, so the order of the columns changes no fit.
    """

    def __init__(self, matrix: Array, weights: Array, shrinkage: Shrinkage) -> None:
        shrunk = shrinkage.columns if shrinkage.root is not None else NO_SHRINKAGE.columns
        transform, self.kept = _free(matrix, weights, shrunk)
        self.ridge = _FORMAT2_RIDGE * np.isin(np.flatnonzero(self.kept), shrinkage.columns)
        #: Coordinates by normals: what a draw from the prior adds to the scores.
        self.pulls = np.zeros((transform.shape[1], 0))
        if len(shrunk):
            share, root = weights / weights.sum(), _centred_root(matrix, weights, shrinkage)
            root -= transform @ cross_product(matrix @ transform, matrix @ root, share)
            net = matrix @ root
            variances, axes = np.linalg.eigh(cross_product(net, net, share))
            used = variances > _NEGLIGIBLE
            axes = axes[:, used] / np.sqrt(variances[used])
            self.ridge = np.r_[np.zeros(transform.shape[1]), 1.0 / variances[used]]
            self.pulls = np.vstack([np.zeros((transform.shape[1], len(axes))), axes.T])
            transform = np.hstack([transform, root @ axes])
        super().__init__(transform)


class UnitPrior(Coordinates):
    """Coordinates that all have a prior variance of one.

    Free columns are made orthonormal, and the last of them is multiplied by ``last_spread``.
    """

    def __init__(
        self, matrix: Array, weights: Array, shrinkage: Shrinkage, last_spread: float
    ) -> None:
        transform, self.kept = _free(matrix, weights, shrinkage.columns)
        self.free = transform.shape[1]  #: how many coordinates are not shrunk
        spreads = np.r_[np.ones(self.free - 1), last_spread if self.kept[-1] else 1.0]
        transform, root = transform * spreads, _centred_root(matrix, weights, shrinkage)
        #: How far a unit of each coordinate moves the index.
        self.sizes = np.r_[spreads, np.sqrt(weights @ (matrix @ root) ** 2 / weights.sum())]
        super().__init__(np.hstack([transform, root]))
