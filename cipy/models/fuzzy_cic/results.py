"""What only fuzzy changes-in-changes reports."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cipy._typing import Array
from cipy.errors import CipyError, Note, check_choice, check_count, check_flag
from cipy.estimation.grids import numbers
from cipy.inference.intervals.base import HypothesisTest, Intervals
from cipy.inference.intervals.shares import ShareIntervals
from cipy.inference.sample import Sample
from cipy.models.fuzzy_cic import describe
from cipy.models.fuzzy_cic.estimator import FuzzyEstimator
from cipy.models.fuzzy_cic.reader import FuzzyReader, met
from cipy.models.fuzzy_cic.roles import Pretest
from cipy.models.fuzzy_cic.transport import GUARD
from cipy.report.labels import Labels
from cipy.results.estimate import Estimate
from cipy.results.groups import By, grouped
from cipy.results.queries import At
from cipy.results.results import Results

_RATIOS = ("did", "tc", "cic")
_DIFFERENCES = ("did - tc", "did - cic", "tc - cic")
_NAMES = "did: difference-in-differences. tc: time-corrected. cic: changes-in-changes."
_DOMINANCE = {
    "treated": ("negative", "is stochastically at least as high with treatment as without"),
    "untreated": ("positive", "is stochastically at least as high without treatment as with it"),
    "equal": ("zero", "has the same distribution with and without treatment"),
}


def _between_cuts(cdf: Array) -> Array:
    """Bounds on the probability of each interval, from bounds on the distribution at the cuts."""
    zero = np.zeros((*cdf.shape[:-1], 1))
    closed = np.concatenate([zero, cdf, zero + 1.0], axis=-1)
    return closed[..., 1:] - closed[..., ::-1, :, :-1]


class FuzzyResults(Results):
    """Results of ``method="fuzzy_cic"``."""

    _estimator: FuzzyEstimator
    _reader: FuzzyReader

    @property
    def identification(self) -> str:
        """ "point" or "bounds", as asked or as the pretest chose. Ties widen either."""
        return "bounds" if self._fit.parameters["bounded"] else "point"

    @property
    def quantile_range(self) -> tuple[float, float]:
        """The quantiles between which the data set both bounds, and inference is valid.

        If there are none, the first number is not below the second.
        """
        return self._reader.compliers(self._estimator.headline).regular

    def comparisons(self) -> pd.DataFrame:
        """Who is compared with whom: a row for each pair of periods, cell and direction of change.

        ``weight`` is the row's share of the compliers.
        """
        return describe.comparison_table(self._reader.compliers(self._estimator.headline).weighted)

    def first_stage(self) -> Estimate:
        """The treatment rates of the controls and of the switching groups, before and after."""
        estimator, layout = self._estimator, self._estimator.rates.layout
        periods = (
            ["before", "after"] if layout.nperiods > 2 else list(map(layout.period_name, (0, 1)))
        )
        names = describe.role_names(estimator.comparisons).values()
        rows = [(name, period) for name in names for period in periods]
        sample = self._fit.sample(estimator.treatment_rates())
        shares = ShareIntervals(sample, np.array(self.nobs / len(rows)), np.array(False))
        what = f"Rate of {self._design.treatment.name}"
        labels = Labels(f"First stage: {what}", what, {"period": layout.time.name}, signed=False)
        return Estimate(shares, pd.DataFrame(rows, columns=["group", "period"]), labels)

    def _ratio_intervals(self, bounds: Sample) -> Intervals:
        """The Wald ratios take the controls' rate to be stable, so only ties make them sets."""
        return self._reader.intervals(bounds, bool(self._fit.parameters["tied"]))

    def _differences(self, ratios: Sample) -> Intervals:
        rounding = GUARD * np.ptp(self._design.y)

        def subtract(bounds: Array) -> Array:
            gaps = bounds[..., [0, 0, 1]] - bounds[..., ::-1, :][..., [1, 2, 2]]
            return np.where(np.abs(gaps) < rounding, 0.0, gaps)  # in a sharp design, did is tc

        return self._ratio_intervals(ratios.map(subtract))

    @grouped
    def wald(
        self,
        *,
        numerator: bool = False,
        differences: bool = False,
        where: str | None = None,
        at: At = None,
        by: By = None,
    ) -> Estimate:
        """The Wald-DID, the time-corrected and the changes-in-changes ratio, in this order.

        ``differences=True`` gives their three differences, each with its test. The last two ratios
        are the compliers' average effect only if the controls' treatment rate is stable.
        """
        target = self._target(None, where, at)
        ratios, notes = self._fit.sample(self._estimator.wald(), target), [_NAMES]
        if not Pretest(*self._fit.parameters["pretest"]).stable:
            moving = Note(
                "The controls' treatment rate changes, so tc and cic do not estimate the "
                "compliers' effect, and did does so only if the controls' effect is the same."
            )
            moving.issue()
            notes.append(moving.message)
        intervals, names = self._differences(ratios), _DIFFERENCES
        what = f"Difference between Wald ratios for {self._design.outcome}"
        if not check_flag("differences", differences):
            tests = [
                f"{n}: {p:.3f}" for n, p in zip(names, intervals.pvalues(), strict=True) if p == p
            ]
            notes += [f"p-values for no difference. {'; '.join(tests)}."] * bool(tests)
            intervals, names = self._ratio_intervals(ratios), _RATIOS
            what = f"Wald ratio for {self._design.outcome}"
        labels = replace(self._reader.labels(what, target), notes=tuple(notes))
        return Estimate(intervals, pd.DataFrame({"estimator": names}), labels)

    @grouped
    def probability_effects(
        self, cuts: ArrayLike, *, where: str | None = None, at: At = None, by: By = None
    ) -> Estimate:
        """Effects on the probability that the outcome lies in each interval between ``cuts``.

        An interval holds its upper end, and the first and the last are open-ended.
        """
        target, points = self._target(None, where, at), np.unique(numbers("cuts", cuts))
        shares = self._reader.clipped(target, points).map(_between_cuts)
        shares = met(shares.centred_at(np.clip(shares.value, 0.0, 1.0)), 1.0)
        ceilings = self._reader.ceilings(target, np.r_[points[0], points, points[-1]])
        ceilings, effect = (
            np.minimum(ceilings[..., 1:], ceilings[..., :-1]),
            np.array([[-1.0, 1.0]]),
        )
        intervals = self._reader.share_effects(target, shares, effect, np.array(False), ceilings)
        ends = [f"{end:.10g}" for end in (-np.inf, *points, np.inf)]
        names = [
            f"({a}, {b}{')' if b == 'inf' else ']'}" for a, b in zip(ends, ends[1:], strict=False)
        ]
        outcome = self._design.outcome
        labels = self._reader.labels("Effect on the share in each interval", target)
        labels = replace(labels, coordinates={"interval": outcome})
        return Estimate(intervals, pd.DataFrame({"interval": names}), labels)

    def test_dominance(
        self, null: str = "treated", *, where: str | None = None, at: At = None
    ) -> HypothesisTest:
        """Test first-order stochastic dominance between the compliers' two distributions.

        ``null`` is "treated" or "untreated", for the outcome that dominates, or "equal". A small
        p-value rejects it. Evidence *for* dominance is to reject "equal" and one direction only.
        """
        hypothesis, claim = _DOMINANCE[check_choice("null", null, list(_DOMINANCE))]
        verdict = self.dte(where=where, at=at).test(hypothesis)
        return replace(verdict, null=f"the compliers' {self._design.outcome} {claim}")

    def placebo(self, lags: int | ArrayLike = 1) -> Estimate:
        """The numerators of the three Wald ratios, ``lags`` periods before each switch.

        Each is the switching groups' mean outcome less what their controls predict for it, between
        two periods in which no treatment rate moved. It is zero if that ratio's model holds.
        """
        given = np.ravel(np.array(lags, dtype=object))
        steps = list(dict.fromkeys(check_count("lags", lag, 1, 10_000) for lag in given))
        if not steps:
            raise CipyError("lags is empty. Give one lag or more, as in [1, 2].")
        sample = self._fit.sample(self._estimator.placebo(steps))
        rows = [(lag, name) for lag in steps for name in _RATIOS]
        what = f"Placebo gap in the mean of {self._design.outcome}"
        labels = Labels(what, what, {"lag": "lag"}, notes=(_NAMES,))
        coordinates = pd.DataFrame(rows, columns=["lag", "estimator"])
        return Estimate(self._ratio_intervals(sample), coordinates, labels)
