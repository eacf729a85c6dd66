"""Functionals: what a solution says about a target, with no further fitting."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from cipy._typing import Array, Parameters
from cipy.design.target import Target

Owner = TypeVar("Owner")
Arguments = ParamSpec("Arguments")


@dataclass(frozen=True)
class Influence:
    """A linear approximation: estimate - truth = sum of weight * ``rows`` over all rows."""

    size: int  #: the number of outputs
    rows: Callable[[Array], Array]  #: row numbers to a new array of those rows by outputs
    #: The effect of each pseudo-observation, by a name that is the same in every functional.
    priors: Mapping[str, Array] = field(default_factory=dict)

    def times(self, contrast: Array) -> "Influence":
        """That of the outputs times a matrix."""
        priors = {name: effect @ contrast for name, effect in self.priors.items()}
        return Influence(contrast.shape[1], lambda rows: self.rows(rows) @ contrast, priors)


@dataclass(frozen=True, eq=False)
class Functional:
    """An array-valued function of a solution, row weights and a target."""

    name: str  #: under which files keep its draws
    arguments: tuple[Any, ...]
    value: Callable[[Parameters, Array, Target], Array]
    #: Its influence function, flattened. Multiplier draws need it.
    influence: Callable[[Parameters, Target], Influence] | None = None
    #: For distribution functions, ``grids.disorder`` of the fits before they were sorted.
    disorder: Callable[[Parameters, Target], Array | None] = lambda parameters, target: None
    #: For one that is made of ``averages.Average``s, those of a target.
    averages: Callable[[Target], Sequence[Any]] | None = None

    @property
    def key(self) -> Hashable:
        """What tells it from the estimator's other functionals."""
        arrays = map(np.asarray, self.arguments)
        return self.name, *((a.shape, a.tobytes()) for a in arrays)

    def usual(self, name: str) -> "Functional":
        """The same, as the one that its arguments make the default of its kind."""
        return replace(self, name=name, arguments=())


def functional(
    method: Callable[Concatenate[Owner, Parameters, Array, Target, Arguments], Array],
) -> Callable[Concatenate[Owner, Arguments], Functional]:
    """Turn a method ``(parameters, weights, target, *arguments)`` into one that takes the
    arguments alone, and returns the ``Functional``."""

    @wraps(method)
    def bound(owner: Owner, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Functional:
        def value(parameters: Parameters, weights: Array, target: Target) -> Array:
            return np.asarray(method(owner, parameters, weights, target, *args, **kwargs), float)

        return Functional(method.__name__, (*args, *kwargs.values()), value)

    return bound
