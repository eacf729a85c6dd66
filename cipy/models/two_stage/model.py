"""The model class of two-stage least squares."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cipy.design.design import Design
from cipy.errors import Note
from cipy.estimation.estimator import Estimator
from cipy.estimation.grids import dose_grid
from cipy.models.base import Model
from cipy.models.two_stage.estimator import TwoStageEstimator
from cipy.models.two_stage.results import TwoStageReader, TwoStageResults


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TwoStageLeastSquares(Model[TwoStageResults]):
    """Two-stage least squares, for any type of treatment. It has no options.

    ``ate()`` is the treatment's coefficient. Standard errors are robust to heteroskedasticity, or
    clustered if ``cluster`` is given.

    Examples
    --------
    >>> import cipy
    >>> sim = cipy.simulate()
    >>> model = cipy.TwoStageLeastSquares.from_formula(sim.formula, sim.data)
    >>> model.fit().ate().values.round(2)
    array([1.05])
    """

    method = "2sls"
    _results = TwoStageResults
    _reader = TwoStageReader

    def _absorbing(self) -> Design:
        return self.design

    def _build(self, notes: list[Note], pinned: Mapping[str, Any]) -> Estimator:
        return TwoStageEstimator(self.design, dose_grid(self.design, None, notes))
