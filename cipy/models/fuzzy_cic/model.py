"""The options of fuzzy changes-in-changes."""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from cipy.errors import CipyError, DataError, Note, check_choice
from cipy.estimation.estimator import Estimator
from cipy.models.base import Model
from cipy.models.fuzzy_cic.distributions import Support
from cipy.models.fuzzy_cic.estimator import FuzzyEstimator
from cipy.models.fuzzy_cic.layout import Layout
from cipy.models.fuzzy_cic.rates import Rates
from cipy.models.fuzzy_cic.reader import FuzzyReader
from cipy.models.fuzzy_cic.results import FuzzyResults
from cipy.models.fuzzy_cic.roles import choose_roles


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FuzzyCIC(Model[FuzzyResults]):
    """Effects on compliers in a difference-in-differences design, ``y ~ d | did(group, time)``.

    Covariates must be discrete: each combination of their values is compared on its own.

    Parameters
    ----------
    identification
        "point" takes the controls' treatment rate to be stable, and "bounds" does not. "auto"
        lets a pretest choose.
    support
        The least and the greatest value that the outcome could take, such as ``(0, 100)``. None
        leaves an end open. Some bounds are infinite without it.
    control
        The value or values of ``group`` that serve as controls. By default they are the groups
        whose treatment rate is stable between two periods, or else the steadiest group.
    """

    method = "fuzzy_cic"
    _results = FuzzyResults
    _reader = FuzzyReader

    identification: str = "auto"
    support: Any = None
    control: Any = None
    categories: Any = None
    adjust: str = "cells"
    supergroups: Any = None
    periods: Any = "auto"

    def _build(self, notes: list[Note], pinned: Mapping[str, Any]) -> Estimator:
        check_choice("identification", self.identification, ["auto", "point", "bounds"])
        support, rates = self._support(), Rates(Layout(self.design))
        roles = pinned["roles"] if pinned else choose_roles(rates, self.control, notes)
        return FuzzyEstimator(rates, roles, self.identification, support)

    def _support(self) -> Support:
        given, y = (None, None) if self.support is None else self.support, self.design.y
        ends = list(given) if np.iterable(given) and not isinstance(given, Set) else []
        if len(ends) != 2 or not all(e is None or isinstance(e, Real) and e == e for e in ends):
            raise CipyError(
                "support must be the outcome's least and greatest possible value, as in (0, 100) "
                f"or (0, None), not {given!r:.60}."
            )
        low = -np.inf if ends[0] is None else float(ends[0])
        high = np.inf if ends[1] is None else float(ends[1])
        if low > y.min() or high < y.max():
            raise DataError(
                f"support=({low:g}, {high:g}) does not hold {self.design.outcome}, which runs from "
                f"{y.min():g} to {y.max():g}. Widen it, in the units of the formula's outcome."
            )
        return low, high
