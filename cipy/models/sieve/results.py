"""What only the sieve reports, and its estimands, which need no grid of outcomes."""

from typing import Any

import numpy as np
import pandas as pd

from cipy._typing import Array
from cipy.errors import IdentificationError, Note, listing
from cipy.inference.draws import Sample
from cipy.inference.estimator import Target
from cipy.inference.intervals import Intervals
from cipy.inference.shares import ShareDifferenceIntervals, ShareIntervals
from cipy.models.sieve.estimator import SieveEstimator
from cipy.results.estimate import Estimate
from cipy.results.fitted import At, Curves, Query
from cipy.results.results import HEADLINE_QUANTILES, Results

_TAIL_ROWS = 5
_NO_THEORY = Note(
    "The paper proves that the sieve is consistent, but gives no distribution theory. Its "
    "bootstrap intervals rest on simulations (see the manual), and take the outcome function's "
    "form as right.",
    "note",
)


class SieveResults(Results):
    """Results of ``method="sieve"``."""

    @property
    def _sieve(self) -> SieveEstimator:
        return self.model._estimator

    @property
    def warnings(self) -> list[str]:
        """The warnings and notes that stand under the summary, the gravest first."""
        return [*super().warnings, _NO_THEORY.message]

    def ranks(self) -> pd.DataFrame:
        """Each row's estimated unobservable and ranks, indexed by its position in the data.

        ``unobservable`` is u, and ``rank`` is its rank given the covariates: the quantile of the
        potential outcome that the row holds at every dose. ``treatment_rank`` is the treatment's
        rank given the instruments and covariates.
        """
        sieve, design = self._sieve, self._design
        u = sieve.form.unobservables(self._parameters["theta"])
        columns = {
            "unobservable": u,
            "rank": sieve.comparisons.near.ranks(u, design.weights),
            "treatment_rank": sieve.comparisons.treatment_ranks(design.weights),
        }
        return pd.DataFrame(columns, index=pd.Index(design.positions, name="row", copy=True))

    def rank_condition(self, d: Any = None) -> pd.DataFrame:
        """Where the local rank condition holds, by dose and by cell of the covariates.

        ``statistic`` is the robust F for the instrument's effect on P(D <= d). ``overlap`` says
        whether the dose occurs at two instrument values. ``holds`` asks for that, and F over 10.
        """
        doses = self._sieve.doses if d is None else super()._doses(d)
        return self._sieve.rank_condition.table(doses)

    def _doses(self, given: Any) -> Array:
        """Doses that the fit did not check get the same warnings now."""
        doses = super()._doses(given)
        if len(new := np.setdiff1d(doses, self._sieve.tabulated)) and not self._sieve.form.pooled:
            checks = self._sieve.rank_condition.checks(new)
            for note in dict.fromkeys(check.problem for check in checks if check.problem):
                note.issue()
        return doses

    def _query(self, population: str | None, where: str | None, at: At) -> Query:
        query, layout = super()._query(population, where, at), self._sieve.layout
        if query.target.design is not self._design:
            rows = np.flatnonzero(query.target.weigh(self._design.weights))
            if (cell := layout.extrapolated(query.target.design.x, rows)) is not None:
                Note(
                    f"at= gives {listing(layout.smooth_names)} values outside those seen"
                    f"{layout.where(cell)}: this extrapolates, which the intervals leave out."
                ).issue()
        return query

    def _headline(self) -> list[Estimate]:
        try:
            return super()._headline()
        except IdentificationError:  # the fit's warning says why there is no mean
            curves, query = self._effects(None, None, True), self._query(None, None, None)
            labels = self._labels("Average effect", query, symbol="ATE")
            nothing = Intervals(Sample(np.full(len(curves.contrast), np.nan)))
            return [Estimate(nothing, curves.coordinates, labels), self.qte(HEADLINE_QUANTILES)]

    def _rows(self, target: Target) -> int:
        return self.nobs if target.mask is None else int(target.mask.sum())

    def _coarse_note(self) -> None:
        return None

    def _quantiles(self, target: Target, curves: Curves, levels: Array) -> Intervals:
        rows = self._rows(target)
        if len(far := levels[np.minimum(levels, 1.0 - levels) * rows < _TAIL_ROWS]):
            Note(
                f"Fewer than {_TAIL_ROWS} of the {rows:,} rows lie beyond the quantiles "
                f"{listing(far.tolist())}. The bootstrap fails there: ignore the intervals."
            ).issue()
        sample = self._sample("quantiles", target, _key(curves.doses), _key(levels))
        return Intervals(sample.map(lambda quantiles: curves.contrast @ quantiles))

    def _means(self, target: Target, curves: Curves) -> Intervals:
        if problem := self._sieve.runaway(self._parameters, target, curves.doses).problem:
            raise IdentificationError(problem.message)
        sample = self._sample("means", target, _key(curves.doses))
        return Intervals(sample.map(lambda means: means @ curves.contrast.T))

    def _shares(self, target: Target, curves: Curves, y: Array) -> Intervals:
        sample = self._sample("shares", target, _key(curves.doses), _key(y))
        rows = np.array(float(self._rows(target)))
        if not curves.effects:
            return ShareIntervals(sample, rows, np.array(False))
        high, low = (
            ShareIntervals(sample.map(lambda a, k=k: a[..., k, :]), rows, np.array(False))  # type: ignore[misc]
            for k in (curves.contrast.argmax(axis=1), curves.contrast.argmin(axis=1))
        )
        effects = sample.map(lambda shares: curves.contrast @ shares)
        return ShareDifferenceIntervals(effects, high, low, curves.contrast.max(1, keepdims=True))


def _key(points: Array) -> tuple[float, ...]:
    return tuple(points.tolist())
