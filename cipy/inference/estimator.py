"""The contract between an estimator and everything that is written once on top of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cipy._typing import Array, Parameters
from cipy.errors import IdentificationError, Note
from cipy.formula.design import Design
from cipy.inference.grids import OutcomeGrid, default_contrasts
from cipy.numerics.noise import Noise

POPULATIONS = ("all", "treated", "untreated", "compliers")


@dataclass(frozen=True, eq=False)
class Target:
    """Whom an estimand is about."""

    population: str
    design: Design  #: the fitted design, or a copy with covariates set by ``at=``
    #: Each row's part in the subgroup: zero outside ``where=``, and not always one under ``at=``.
    mask: Array | None = None

    def weigh(self, weights: Array) -> Array:
        """Row weights that are zero outside the subgroup."""
        return weights if self.mask is None else weights * self.mask


class Check(NamedTuple):
    """One row of ``diagnostics()``."""

    name: str
    value: float
    detail: str  #: what the value is, and what a good one looks like
    problem: Note | None = None  #: what to tell the user, if the check fails


class Influence(NamedTuple):
    """A linear approximation: estimate - truth = sum of weight * ``rows`` over all rows."""

    rows: Callable[[Array], Array]  #: row numbers to a new array of those rows by outputs
    priors: Array  #: pseudo-observations by outputs, each with its own multiplier
    #: Outputs to draw first. They get the draws that they would have without the others.
    first: Array | None = None


class Estimator(ABC):
    """A function from design arrays and row weights to potential-outcome distributions.

    ``solve`` does the fitting. A *functional* is a method ``name(parameters, weights, target,
    *args)`` that turns a solution into an array without fitting anything. Results ask for these:

    - ``cdf``: doses by thresholds. It need not be monotone or lie in [0, 1].
    - ``coefficients``: one value for each row of ``coefficient_labels()``.
    - ``mte(resistance)``: the mean of the untreated and of the treated outcome at each resistance.

    A bootstrap draw is ``solve`` and a functional under other weights.
    """

    title: str  #: the strategy, for the summary
    assumptions: str  #: in a sentence
    populations: tuple[str, ...] = ("all",)  #: those identified; the summary reports the first
    default_population = "all"
    refits = 199  #: the default number of refit draws
    multiplier = False  #: whether ``influence`` is available
    #: The populations whose members depend on the rows' own instruments.
    selected_populations: tuple[str, ...] = ()
    exact_doses = False  #: whether ``cdf`` takes a tuple of any doses as an argument
    #: Functionals of the headline target that workers compute with each refit, and files keep.
    eager: tuple[str, ...] = ("cdf",)
    #: The doses, by position, of a functional ``leading_cdf``: the rows of ``cdf`` that default
    #: effects need. Multiplier draws of a few doses cost far less than those of all.
    leading: Array | None = None

    def __init__(self, design: Design, thresholds: Array, doses: Array) -> None:
        self.design, self.thresholds, self.doses = design, thresholds, doses

    @abstractmethod
    def solve(
        self, weights: Array, start: Parameters | None = None, noise: Noise | None = None
    ) -> Parameters:
        """Fit under row weights that average one, and may be zero.

        A refit also gets the full-sample solution and a source of random numbers. Saved results
        hold the arrays returned, so they are in the design's own units, and their meaning is part
        of the file format. Keys ending in ``.status`` hold ``newton.Status`` codes. Raising a
        ``CipyError`` in a refit counts that draw as failed.
        """

    def offers(self, name: str) -> bool:
        """Whether a functional exists."""
        return hasattr(self, name)

    def evaluate(
        self, name: str, parameters: Parameters, weights: Array, target: Target, *args: Any
    ) -> Array:
        """A functional's value."""
        return np.asarray(getattr(self, name)(parameters, weights, target, *args), dtype=float)

    def influence(self, name: str, parameters: Parameters, target: Target, *args: Any) -> Influence:
        """A functional's influence function, flattened, for estimators with a multiplier."""
        raise IdentificationError(f"{self.title} has no multiplier bootstrap.")

    def disorder(
        self, name: str, parameters: Parameters, target: Target, *args: Any
    ) -> Array | None:
        """For distribution functions, ``grids.disorder`` of the fits before they were sorted."""
        return None

    def coefficient_labels(self) -> pd.DataFrame:
        """The coordinates of each value of the ``coefficients`` functional."""
        return pd.DataFrame()

    def details(self, parameters: Parameters) -> list[tuple[str, str]]:
        """Labelled lines for the head of the summary."""
        return []

    def checks(self, parameters: Parameters) -> Iterable[Check]:
        """Quick checks, run at every fit. Their problems become warnings."""
        return ()

    def slow_checks(self, parameters: Parameters) -> Iterable[Check]:
        """Further checks, run only by ``diagnostics()``."""
        return ()

    def pinned(self) -> dict[str, Any]:
        """Options that rebuild this same estimator, whatever later releases have as defaults."""
        return {"y_grid": self.thresholds, "d_grid": self.doses}

    def unidentified(self, population: str) -> IdentificationError:
        """The error for a population that is not among ``populations``."""
        known = " or ".join(f"population={name!r}" for name in self.populations)
        return IdentificationError(
            f"{self.title} does not identify effects for population={population!r} here. "
            f"It identifies {known}."
        )

    @cached_property
    def grid(self) -> OutcomeGrid:
        """The rules that turn a distribution on the thresholds into quantiles and means."""
        return OutcomeGrid(self.design.y, self.design.weights, self.thresholds)

    @cached_property
    def contrasts(self) -> tuple[Array, Array]:
        """The default ``d1`` and ``d0``."""
        return default_contrasts(self.design, self.doses)

    @cached_property
    def headline(self) -> Target:
        """The target that the summary reports."""
        return Target(self.populations[0], self.design)
