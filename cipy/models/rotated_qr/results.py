"""What only rotated quantile regression reports: copulas, processes, the MTE's parts, bounds."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cipy._typing import Array
from cipy.errors import CipyError, check_choice, check_flag
from cipy.inference.draws import Sample
from cipy.inference.estimator import Target
from cipy.inference.grids import MAX_POINTS, probabilities
from cipy.inference.intervals import HypothesisTest, Intervals, Limits
from cipy.inference.processes import coefficient_table, within_mesh
from cipy.models.rotated_qr.bounds import BoundIntervals
from cipy.models.rotated_qr.estimator import RotatedEstimator
from cipy.results.estimands import QUANTILES
from cipy.results.estimate import Estimate, Labels
from cipy.results.fitted import PEOPLE, At, Curves, Query
from cipy.results.results import Results

_SIGN = "Positive dependence means that those more inclined to treatment have higher outcomes."


class MappedIntervals(Intervals):
    """Intervals made on the fitted scale and carried through a rising function."""

    def __init__(self, fitted: Sample, function: Callable[[Array], Array]) -> None:
        super().__init__(fitted)
        self._fitted, self._function = Intervals(fitted), function
        self.values = function(self._fitted.values)

    @cached_property
    def deviations(self) -> Array:
        return self._fitted.deviations

    @cached_property
    def std_err(self) -> Array:
        t = self._fitted.values
        step = np.where(t < 0.0, -1e-5, 1e-5)  # away from zero, where Gumbel's theta jumps
        return self._fitted.std_err * (self._function(t + step) - self.values) / step

    def limits(self, critical: Array) -> Limits:
        lower, upper = self._fitted.limits(critical)
        return (self._function(lower), self._function(upper)) if self.available else (lower, upper)

    def centred(self) -> Intervals | None:
        return self._fitted.centred()


class RotatedResults(Results):
    """Results of ``method="rotated_qr"``."""

    @property
    def _rotated(self) -> RotatedEstimator:
        return cast(RotatedEstimator, self._estimator)

    def _by_arm(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Some coordinates, once for each arm whose copula is identified."""
        shown = self._design.treatment.shown(self._estimator.doses)
        parts = [rows.assign(d=shown[k])[["d", *rows]] for k in self._rotated.settings.arms]
        return pd.concat(parts)

    def _subgroup(self, where: str | None, at: At) -> Query:
        """All who have some covariates, whichever populations have identified effects."""
        population = self._estimator.headline.population
        target, whom = self._query(population, where, at)
        whom = whom.replace(PEOPLE[population], PEOPLE["all"], 1)
        return Query(replace(target, population="all"), whom)

    def _means(self, target: Target, curves: Curves) -> Intervals:
        arms = curves.doses.astype(int)
        return Intervals(
            self._sample("means", target).map(lambda a: a[..., arms] @ curves.contrast.T)
        )

    def _quantiles(self, target: Target, curves: Curves, levels: Array) -> Intervals:
        return super()._quantiles(
            target, curves, within_mesh(levels, self._rotated.settings.levels)
        )

    def coefficients(self, quantiles: ArrayLike | None = None, terms: Any = None) -> Estimate:
        """Each arm's coefficient process beta_d(quantile), for all ``terms`` or those named."""
        sample, rows = coefficient_table(
            self._sample("stored", self._estimator.headline, "process"),
            self._rotated.settings.levels,
            self._design.x_names,
            quantiles,
            terms,
        )
        title = f"Coefficients of the potential quantiles of {self._design.outcome}"
        labels = Labels(title, "Coefficient", {"d": self._design.treatment.name})
        return Estimate(Intervals(sample), self._by_arm(rows), labels)

    def _copulas(self, where: str | None, at: At) -> tuple[Sample, Query]:
        query, arms = self._subgroup(where, at), list(self._rotated.settings.arms)
        return self._sample("coordinates", query.target).map(lambda a: a[..., arms, :]), query

    def copula(
        self, measure: str = "parameter", *, where: str | None = None, at: At = None
    ) -> Estimate:
        """Each arm's dependence between the outcome's rank and the selection rank.

        ``measure`` is the family's own "parameter", or "spearman", which compares across families
        and is also what a Bernstein copula reports. With ``dependence=``, it is the copula at the
        mean covariates of those chosen by ``where`` and ``at``.
        """
        family, (sample, query) = self._rotated.family, self._copulas(where, at)
        own = check_choice("measure", measure, ["parameter", "spearman"]) == "parameter"
        name = family.measure if own else "Spearman's rho"
        found = MappedIntervals(
            sample.map(lambda a: a[..., 0]), family.reported if own else family.spearman
        )
        labels = self._labels(f"Copula ({family.name}): {name}", query, notes=(_SIGN,))
        return Estimate(found, self._by_arm(pd.DataFrame(index=[0])), labels)

    def copula_function(
        self, quantiles: ArrayLike, v: ArrayLike, *, where: str | None = None, at: At = None
    ) -> Estimate:
        """Each arm's copula, P(outcome's rank <= quantile, selection rank <= v), at every pair."""
        ranks, selection = probabilities("quantiles", quantiles), probabilities("v", v)
        if len(ranks) * len(selection) > MAX_POINTS:
            raise CipyError(f"quantiles and v make over {MAX_POINTS:,} pairs. Use fewer points.")
        family, (sample, query) = self._rotated.family, self._copulas(where, at)
        sample = sample.map(lambda a: np.apply_along_axis(family.cdf, -1, a, ranks, selection))
        pairs = {"quantile": np.repeat(ranks, len(selection)), "v": np.tile(selection, len(ranks))}
        labels = self._labels(f"Copula ({family.name})", query, signed=False)
        return Estimate(Intervals(sample), self._by_arm(pd.DataFrame(pairs)), labels)

    def test_exogeneity(self) -> HypothesisTest:
        """Test that each arm's rank is unrelated to selection, at all covariate values.

        A Bernstein copula is tested through its Spearman's rho.
        """
        sample = self._sample("stored", self._estimator.headline, "copula")
        whiten = self._rotated.whiten
        sample = sample.map(lambda a: a[..., 0, :] @ np.linalg.inv(whiten).T)
        null = f"{self._design.treatment.name} is exogenous (the copulas show no dependence)"
        return replace(Intervals(sample).test("zero", ""), null=null)

    def mte(
        self, resistance: ArrayLike | None = None, *, where: str | None = None, at: At = None
    ) -> Estimate:
        """The marginal treatment effect. Those with low ``resistance`` are the first treated."""
        found = super().mte(resistance, where=where, at=at)
        found._labels = replace(found._labels, notes=self._extrapolated())
        return found

    def _extrapolated(self) -> tuple[str]:
        scores = self._rotated.scores(self._parameters, self._design.weights, self._design)
        low, high = np.quantile(scores, [0.01, 0.99])
        return (f"Outside resistances of {low:.2f} to {high:.2f}, the copula extrapolates.",)

    def mte_decomposition(
        self, resistance: ArrayLike | None = None, *, where: str | None = None, at: At = None
    ) -> Estimate:
        """The marginal treatment effect's two parts, which sum to it (section 2.4).

        "rank invariance" is the effect if both potential outcomes had the treated one's copula.
        "excess selection" is the rest, and is zero when the two copulas are equal.
        """
        query = self._query("all", where, at)
        usual = np.arange(1, 20) / 20
        points = usual if resistance is None else probabilities("resistance", resistance)
        means = self._sample("margins", query.target, tuple(points.tolist()))
        parts = means.map(lambda a: a[..., [1, 0], 1, :] - a[..., 0, [1, 0], :])
        names = np.repeat(["rank invariance", "excess selection"], len(points))
        what = f"Parts of the marginal treatment effect on {self._design.outcome}"
        return Estimate(
            Intervals(parts),
            pd.DataFrame({"part": names, "resistance": np.tile(points, 2)}),
            self._labels(what, query, notes=self._extrapolated()),
        )

    def frechet_bounds(
        self, quantiles: ArrayLike | None = None, *, effect: bool = False, where: str | None = None
    ) -> Estimate:
        """Bounds on each potential outcome's quantiles, or with ``effect=True`` on their gap.

        They need the instrument to be valid, and assume no copula and no quantile model.
        """
        levels = QUANTILES if quantiles is None else probabilities("quantiles", quantiles)
        query, outcome = self._subgroup(where, None), self._design.outcome
        effect = check_flag("effect", effect)
        curves = self._effects(None, None, True) if effect else self._levels(None)
        steps = self._rotated.bounds.steps(self._design.weights, query.target)
        points = np.array([[own.quantiles(side, levels) for own in steps] for side in (0, 1)])
        shares = self._sample("bound_shares", query.target, tuple(points.ravel().tolist()))
        what = self._effect_name(f"quantile effect on {outcome}", curves)
        what = f"Bounds on the {what if effect else f'quantile of {outcome}'}"
        return Estimate(
            BoundIntervals(steps, shares, levels, curves.contrast),
            curves.along("quantile", levels),
            self._labels(what, query, signed=effect),
        )
