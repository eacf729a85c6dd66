"""Where the control function's results differ from the usual ones."""

from dataclasses import replace
from typing import Any

import numpy as np

from cipy._typing import Array
from cipy.errors import IdentificationError, listing
from cipy.inference.estimator import Target
from cipy.inference.intervals import HypothesisTest, Intervals
from cipy.results.fitted import PEOPLE, At, Curves, Query
from cipy.results.results import Results


class ControlResults(Results):
    """Results of ``method="control_function"``."""

    def test_exogeneity(self) -> HypothesisTest:
        """Test that the control does not shift the outcome's distribution.

        It tests each control term's coefficient at the average regressors, at five points of the
        second stage.
        """
        null = f"{self._design.treatment.name} is exogenous (the control does not move the outcome)"
        sample = self._sample("selection", self._estimator.headline)
        return replace(Intervals(sample).test("zero", ""), null=null)

    def _means(self, target: Target, curves: Curves) -> Intervals:
        estimator: Any = self._estimator
        if estimator.settings.mean != "least_squares":
            return super()._means(target, curves)
        if np.isin(curves.doses, estimator.doses).all():
            chosen = np.searchsorted(estimator.doses, curves.doses)
            means = self._sample("mean", target).map(lambda a: a[..., chosen])
        else:
            means = self._sample("mean", target, tuple(curves.doses.tolist()))
        return Intervals(means.map(lambda a: a @ curves.contrast.T))

    def _query(self, population: str | None, where: str | None, at: At) -> Query:
        estimator: Any = self._estimator
        query = super()._query(population, where, at)
        if not estimator.trimmed:
            return query
        rest = query.whom.removeprefix(PEOPLE["all"])
        return query._replace(whom=estimator.trimmed + "," * bool(rest) + rest)

    def _doses(self, given: Any) -> Array:
        estimator: Any = self._estimator
        doses, (low, high) = super()._doses(given), estimator.settings.support
        if len(outside := doses[(doses < low) | (doses > high)]):
            raise IdentificationError(
                f"{self._design.treatment.name} = {listing(outside.tolist())} was trimmed: the "
                f"doses kept run from {low:g} to {high:g}. Fit again with a lower trim."
            )
        return doses
