"""Functionals that average a function of fitted indexes over rows, and their influence functions.

An estimator that states its functionals in this form gets the multiplier bootstrap with no
further algebra: the influence function carries every regression behind the indexes, and the
averaging itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import Concatenate, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from cipy._typing import Array, Parameters
from cipy.design.design import Design
from cipy.design.target import Target
from cipy.errors import IdentificationError
from cipy.estimation.estimator import Estimator
from cipy.estimation.functionals import Arguments, Functional, Influence
from cipy.estimation.grids import disorder
from cipy.numerics.noise import Noise
from cipy.numerics.threads import added_up

#: Entries in one block of rows by thresholds: small enough to stay in the processor's cache.
BLOCK_ENTRIES = 1 << 15

#: Row numbers to a matrix with those rows, or with one row that serves them all.
Rows = Callable[[Array], Array]

_ONE = np.ones((1, 1))
_NOBODY = "The subgroup has no rows of this population. Widen it."


class Load(NamedTuple):
    """The derivative of one average in one regression's coefficients."""

    source: "Regression"
    average: int
    threshold: int | None  #: the threshold whose coefficients count; None: each output's own
    gradient: Array  #: outputs by coefficients


class Linear(NamedTuple):
    """One regression's part in the influence functions."""

    add: Callable[[Array, list[Array]], None]  #: adds some rows' part to each average's array
    priors: Sequence[dict[int, Array]] = ()  #: each pseudo-observation's effect, by average
    loads: Sequence[Load] = ()  #: what passes on to earlier stages


class Regression(ABC):
    """Fits at several thresholds, whose coefficients are ``parameters[name + ".coef"]``."""

    name: str
    names: Sequence[str]  #: of the coefficients
    thresholds: Array
    stage = 1  #: a regression may depend on those of earlier stages

    @property
    @abstractmethod
    def identity(self) -> str:
        """What tells it from the estimator's other regressions, however levels are labelled."""

    def coefficients(self, parameters: Parameters) -> Array:
        """Thresholds by coefficients."""
        return parameters[f"{self.name}.coef"]

    @abstractmethod
    def fit(
        self, weights: Array, fitted: Parameters, start: Parameters | None, noise: Noise | None
    ) -> Parameters:
        """This regression's parameters, given those ``fitted`` at earlier stages."""

    @abstractmethod
    def linearise(self, parameters: Parameters, loads: Sequence[Load]) -> Linear:
        """Carry derivatives in the coefficients back to the rows."""


class Index(NamedTuple):
    """A matrix times a regression's coefficients. With no regression, the matrix itself."""

    source: Regression | None
    matrix: Rows
    threshold: int | None = None  #: None gives a column for every threshold
    columns: slice = slice(None)  #: the coefficients that the matrix multiplies

    def times(self, matrix: Array, parameters: Parameters) -> Array:
        """The index, from the matrix at some rows."""
        if self.source is None:
            return matrix
        chosen = (
            slice(None) if self.threshold is None else slice(self.threshold, self.threshold + 1)
        )
        return matrix @ self.source.coefficients(parameters)[chosen, self.columns].T


@dataclass(frozen=True, eq=False)
class _Constant:
    matrix: Array

    def __call__(self, rows: Array) -> Array:
        return self.matrix


def constant(row: Array) -> Rows:
    """A matrix that is the same in every row."""
    return _Constant(np.atleast_2d(row))


def identity(values: Array) -> Array:
    """The function whose average is the average index."""
    return values


@dataclass(frozen=True)
class Average:
    """sum(weight * function) / sum(weight * mass), for functions of the indexes, row by row."""

    indexes: Sequence[Index]
    function: Callable[..., Array]
    mass: Callable[..., Array] | None = None  #: one by default
    #: The function and its derivative in each index. Central differences stand in by default.
    slopes: Callable[..., tuple[Array, Sequence[Array]]] | None = None
    rearrange: bool = False  #: sort each row's values along the thresholds first
    combine: Array | None = None  #: weights that sum the thresholds into one output

    def _summed(
        self,
        work: Callable[[Array, list[Array], list[Array]], Sequence[Array]],
        parameters: Parameters,
        weights: Array,
        target: Target,
    ) -> list[Array]:
        """Add up ``work`` over blocks of distinct rows: their weights, matrices and indexes."""
        reads_data = any(index.source is None for index in self.indexes)
        groups = target.design.cells if reads_data else target.design.profiles
        totals = groups.total(target.weigh(weights))
        rows, totals = groups.first[totals > 0.0], totals[totals > 0.0]
        if not len(rows):
            raise IdentificationError(_NOBODY)
        if all(isinstance(index.matrix, _Constant) for index in self.indexes):
            rows, totals = rows[:1], totals.sum(keepdims=True)
        width = max(len(i.source.thresholds) for i in self.indexes if i.source is not None)
        size = int(np.clip(2 * BLOCK_ENTRIES // width, 16, 8192))
        return added_up(lambda b: work(totals[b], *self.at(parameters, rows[b])), len(rows), size)

    def at(self, parameters: Parameters, rows: Array) -> tuple[list[Array], list[Array]]:
        """The matrices and indexes at some rows."""
        matrices = [index.matrix(rows) for index in self.indexes]
        return matrices, [
            i.times(m, parameters) for i, m in zip(self.indexes, matrices, strict=True)
        ]

    def value(self, parameters: Parameters, weights: Array, target: Target) -> Array:
        """The average."""

        def work(weight: Array, matrices: list[Array], indexes: list[Array]) -> list[Array]:
            values = self.function(*indexes)
            top = _total(weight, np.sort(values, axis=1) if self.rearrange else values)
            return [top, _total(weight, self.mass(*indexes) if self.mass else _ONE)]

        top, bottom = self._summed(work, parameters, weights, target)
        if not bottom.any():
            raise IdentificationError(_NOBODY)
        return self.combined(top / bottom)

    def disorder(self, parameters: Parameters, design: Design, target: Target) -> Array:
        """How far from monotone the average is before rearranging."""
        weights = design.thinned if target.mask is None else design.weights
        return disorder(replace(self, rearrange=False).value(parameters, weights, target))

    def combined(self, values: Array) -> Array:
        """Apply ``combine`` to the last axis."""
        return values if self.combine is None else (values @ self.combine)[..., None]

    def _differences(
        self, function: Callable[..., Array], indexes: list[Array]
    ) -> tuple[Array, Sequence[Array]]:
        def moved(k: int, step: float) -> Array:
            return function(*indexes[:k], indexes[k] + step, *indexes[k + 1 :])

        return function(*indexes), [
            _ONE if index.source is None else (moved(k, 1e-5) - moved(k, -1e-5)) / 2e-5
            for k, index in enumerate(self.indexes)
        ]

    def with_slopes(self, indexes: list[Array]) -> tuple[Array, Sequence[Array]]:
        """The function at some rows, and its derivative in each index."""
        return self.slopes(*indexes) if self.slopes else self._differences(self.function, indexes)

    def linearise(
        self, number: int, parameters: Parameters, weights: Array, target: Target
    ) -> tuple[Array, Array, list[Load]]:
        """The average before rearranging, its denominator, and its derivatives."""
        fitted = [k for k, index in enumerate(self.indexes) if index.source is not None]

        def work(weight: Array, matrices: list[Array], indexes: list[Array]) -> list[Array]:
            bottom = self._differences(self.mass, indexes) if self.mass else (_ONE, ())
            sides = self.with_slopes(indexes), bottom
            return [_total(weight, values) for values, _ in sides] + [
                _gradient(weight, slopes[k], matrices[k]) if slopes else np.zeros(1)
                for k in fitted
                for _, slopes in sides
            ]

        top, bottom, *gradients = self._summed(work, parameters, weights, target)
        mean, loads = top / bottom, []
        for k, above, below in zip(fitted, gradients[::2], gradients[1::2], strict=True):
            index = self.indexes[k]
            assert index.source is not None
            gradient = np.zeros((len(mean), len(index.source.names)))
            gradient[:, index.columns] = (above - mean[:, None] * below) / bottom[:, None]
            loads.append(Load(index.source, number, index.threshold, gradient))
        return mean, bottom, loads


def _total(weights: Array, values: Array) -> Array:
    return weights.sum() * values[0] if len(values) == 1 else weights @ values


def _gradient(weights: Array, slopes: Array, matrix: Array) -> Array:
    if len(slopes) == 1 or len(matrix) == 1:
        return np.outer(_total(weights, slopes), _total(weights, matrix)) / weights.sum()
    return slopes.T @ (weights[:, None] * matrix)


def _merged(loads: list[Load]) -> list[Load]:
    """One load for each average and threshold of a regression."""
    merged: dict[tuple[int, int | None], Load] = {}
    for load in loads:
        key = load.average, load.threshold
        earlier = merged[key].gradient if key in merged else 0.0
        merged[key] = load._replace(gradient=load.gradient + earlier)
    return list(merged.values())


def influence_of(
    averages: Sequence[Average], parameters: Parameters, weights: Array, target: Target
) -> Influence:
    """The joint influence function of some averages."""
    means, totals, own_loads = zip(
        *(a.linearise(k, parameters, weights, target) for k, a in enumerate(averages)), strict=True
    )
    loads = [load for own in own_loads for load in own]
    parts: dict[Regression, Linear] = {}
    while loads:
        source = max((load.source for load in loads), key=lambda source: source.stage)
        own = _merged([load for load in loads if load.source is source])
        part = parts[source] = source.linearise(parameters, own)
        loads = [load for load in loads if load.source is not source] + list(part.loads)

    def flat(arrays: Sequence[Array]) -> Array:
        return np.hstack([a.combined(array) for a, array in zip(averages, arrays, strict=True)])

    def rows(chosen: Array) -> Array:
        arrays = []
        for average, mean, total in zip(averages, means, totals, strict=True):
            indexes = average.at(parameters, chosen)[1]
            own = np.empty((len(chosen), len(mean)))
            centre = mean * average.mass(*indexes) if average.mass else mean
            np.subtract(average.function(*indexes), centre, out=own)
            own *= target.part(chosen) / total
            arrays.append(own)
        for part in parts.values():
            part.add(chosen, arrays)
        return flat(arrays)

    nothing = [np.zeros_like(mean) for mean in means]
    priors = {
        f"{source.identity} {number}": flat([prior.get(k, zero) for k, zero in enumerate(nothing)])
        for source, part in parts.items()
        for number, prior in enumerate(part.priors)
    }
    return Influence(len(flat(nothing)), rows, priors)


Averaging = TypeVar("Averaging", bound=Estimator)


def averaged(
    method: Callable[Concatenate[Averaging, Target, Arguments], Sequence[Average]],
) -> Callable[Concatenate[Averaging, Arguments], Functional]:
    """Like ``functional``, for a method ``(target, *arguments)`` that lists an average for each
    row of the result. The ``Functional`` has an influence function."""

    @wraps(method)
    def bound(owner: Averaging, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Functional:
        def listed(target: Target) -> Sequence[Average]:
            return method(owner, target, *args, **kwargs)

        def value(parameters: Parameters, weights: Array, target: Target) -> Array:
            rows = [average.value(parameters, weights, target) for average in listed(target)]
            return np.stack(rows) if len(set(map(len, rows))) == 1 else np.concatenate(rows)

        def influence(parameters: Parameters, target: Target) -> Influence:
            design, averages = owner.design, listed(target)
            fitted = all(index.source for own in averages for index in own.indexes)
            weights = target.averaging(design) if fitted and target.mask is None else design.weights
            return influence_of(averages, parameters, weights, target)

        def falls(parameters: Parameters, target: Target) -> Array | None:
            averages = listed(target)
            if not all(average.rearrange for average in averages):
                return None
            return np.array([own.disorder(parameters, owner.design, target) for own in averages])

        return Functional(
            method.__name__, (*args, *kwargs.values()), value, influence, falls, listed
        )

    return bound


class AverageEstimator(Estimator):
    """An estimator made of regressions, whose functionals are ``averaged``."""

    multiplier = True
    regressions: list[Regression]  #: in the order in which they are fitted

    def solve(
        self, weights: Array, start: Parameters | None = None, noise: Noise | None = None
    ) -> Parameters:
        fitted: Parameters = {}
        for regression in self.regressions:
            fitted |= regression.fit(weights, fitted, start, noise)
        return fitted

    def rearrangement(self, averages: Sequence[Average], parameters: Parameters) -> float:
        """The most that sorting moves one of the headline's distribution functions."""
        given = parameters, self.design.weights, self.headline
        changes = [a.value(*given) - replace(a, rearrange=False).value(*given) for a in averages]
        return float(np.abs(changes).max())

    @averaged
    def coefficients(self, target: Target) -> list[Average]:
        """Every coefficient of every regression, along its thresholds."""
        return [
            Average([Index(regression, constant(unit))], identity)
            for regression in self.regressions
            for unit in np.eye(len(regression.names))
        ]

    def coefficient_labels(self) -> pd.DataFrame:
        labels = [
            (regression.name, term, threshold)
            for regression in self.regressions
            for term in regression.names
            for threshold in regression.thresholds
        ]
        return pd.DataFrame(labels, columns=["equation", "term", "threshold"])
