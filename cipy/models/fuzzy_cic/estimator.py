"""The estimator: its choices, made once on the full sample, and its functionals."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cipy._typing import Array, Parameters
from cipy.design.target import Target
from cipy.errors import IdentificationError
from cipy.estimation.estimator import Check, Estimator
from cipy.estimation.functionals import Functional, functional
from cipy.estimation.grids import OutcomeGrid, pooled_thresholds
from cipy.models.fuzzy_cic import checks, describe
from cipy.models.fuzzy_cic.comparisons import Comparisons, Weighted
from cipy.models.fuzzy_cic.distributions import Compliers, Support
from cipy.models.fuzzy_cic.rates import Rates
from cipy.models.fuzzy_cic.roles import Pretest, earlier_roles, switching
from cipy.models.fuzzy_cic.subgroups import Scope, scope_of
from cipy.models.fuzzy_cic.transport import GUARD
from cipy.numerics.noise import Noise

_COMPLIERS = (
    "Compliers are those in a switching group whose treatment differs between two periods. "
    "Effects are for the later period."
)


class FuzzyEstimator(Estimator):
    """Plug-in estimates, which need no iteration.

    The parameters are the choices that the full sample made, and every draw keeps them. A
    functional's first axis holds its lower and its upper bound.
    """

    title = "Fuzzy changes-in-changes"
    assumptions = (
        "outcomes rise with an unobserved rank; within a group, ranks and the taste for treatment "
        "keep one joint distribution over time; time moves equal outcomes alike in every group"
    )
    populations = ("compliers",)
    default_population = "compliers"
    refits = 499

    def __init__(self, rates: Rates, roles: Array, identification: str, support: Support) -> None:
        design = rates.layout.design
        self.rates, self.identification, self.support = rates, identification, support
        self.comparisons = Comparisons(rates, roles)
        checks.require_clusters(self.comparisons)
        # The compliers' outcomes are those of later periods, so earlier ones set no threshold.
        later = np.unique(self.comparisons.rows[self.comparisons.later])
        self._later = replace(design, y=design.y[later], sampling=design.sampling.subset(later))
        super().__init__(design, pooled_thresholds(self._later, None), np.array([0.0, 1.0]))
        self._scoped = self.headline, Scope(self.comparisons)
        self._placebos: dict[int, Comparisons] = {}
        self._latest: tuple[Array, Target, Compliers] | None = None

    @cached_property
    def grid(self) -> OutcomeGrid:
        return OutcomeGrid(self._later.y, self._later.weights, self.thresholds)

    def pinned(self) -> dict[str, Any]:
        return {"roles": self.comparisons.roles}

    def eager(self) -> list[Functional]:
        return [self.shares(), self.quantiles(), self.means(), self.wald()]

    def dof(self, target: Target) -> float:
        return float(self.scope(target).comparisons.cluster_counts.min() - 1.0)

    def check_target(self, target: Target) -> None:
        comparisons = self.scope(target).comparisons
        checks.require_clusters(comparisons)
        for check in checks.rank_check(self.rates, comparisons), checks.cluster_check(comparisons):
            if check.problem:
                check.problem.issue()

    def remarks(self, parameters: Parameters, target: Target) -> list[str]:
        defect = describe.defect(self.compliers(parameters, self.design.weights, target))
        return [_COMPLIERS, *[defect] * bool(defect)]

    def unidentified(self, population: str) -> IdentificationError:
        message = (
            f"{super().unidentified(population)} They are those whose treatment changes between "
            "periods in the switching groups; in a sharp design, the newly treated."
        )
        return IdentificationError(message)

    def solve(
        self, weights: Array, start: Parameters | None = None, noise: Noise | None = None
    ) -> Parameters:
        if start is not None:
            return start
        pretest = Pretest.of(self.rates, self.comparisons.roles)
        automatic = self.identification == "auto"
        bounded = not pretest.stable if automatic else self.identification == "bounds"
        weighted = Weighted(self.comparisons, weights)
        return {
            "pretest": np.array(pretest),
            "automatic": np.array(automatic),
            "bounded": np.array(bounded),
            "tied": np.array(checks.ties_matter(weighted)),
            "outcomes": np.r_[self.support[0], self.thresholds, self.grid.values[-1]],
            "levels": np.arange(1, 100) / 100,
        }

    def scope(self, target: Target) -> Scope:
        """The comparisons behind a target."""
        if target is self.headline:
            return Scope(self.comparisons)
        scoped = self._scoped
        if scoped[0] is not target:
            scoped = self._scoped = target, scope_of(self.rates, self.comparisons.roles, target)
        return scoped[1]

    def compliers(self, parameters: Parameters, weights: Array, target: Target) -> Compliers:
        """The distributions. The functionals of one draw share them."""
        latest = self._latest
        if latest is None or latest[0] is not weights or latest[1] is not target:
            bounded, tied = bool(parameters["bounded"]), bool(parameters["tied"])
            weighted = self.scope(target).weighted(weights)
            compliers = Compliers(weighted, self.support, bounded=bounded, tied=tied)
            latest = self._latest = weights, target, compliers
        return latest[2]

    @functional
    def shares(
        self, parameters: Parameters, weights: Array, target: Target, y: Array | None = None
    ) -> Array:
        """Sides by arms by outcomes: monotone, but not clipped."""
        points = parameters["outcomes"] if y is None else y
        return self.compliers(parameters, weights, target).cdf(points)

    @functional
    def quantiles(
        self, parameters: Parameters, weights: Array, target: Target, levels: Array | None = None
    ) -> Array:
        """Sides by arms by levels."""
        points = parameters["levels"] if levels is None else levels
        return self.compliers(parameters, weights, target).quantiles(points)

    @functional
    def means(self, parameters: Parameters, weights: Array, target: Target) -> Array:
        """Sides by arms by 1."""
        return self.compliers(parameters, weights, target).means[..., None]

    @functional
    def wald(self, parameters: Parameters, weights: Array, target: Target) -> Array:
        """Sides by the three Wald ratios."""
        compliers = self.compliers(parameters, weights, target)
        outcome, corrected, treatment = compliers.weighted.linear_gaps()
        did = outcome / treatment if abs(treatment) > GUARD * compliers.weighted.mass else np.nan
        tc, means = corrected / compliers.weighted.compliers.sum(), compliers.stable_means
        return np.array([[did, tc, means[side, 1] - means[1 - side, 0]] for side in (0, 1)])

    @functional
    def treatment_rates(self, parameters: Parameters, weights: Array, target: Target) -> Array:
        """Rates of the controls and of each kind of switcher, before and after."""
        return describe.pooled_rates(self.scope(target).weighted(weights))

    def earlier(self, lag: int) -> Comparisons | None:
        """The same groups ``lag`` periods earlier, if any kept their treatment rate then."""
        if lag not in self._placebos:
            roles = earlier_roles(self.rates, self.comparisons.roles, lag)
            if not switching(roles).any():
                return None
            self._placebos[lag] = Comparisons(self.rates, roles)
        return self._placebos[lag]

    @functional
    def placebo(
        self, parameters: Parameters, weights: Array, target: Target, lags: Sequence[int]
    ) -> Array:
        """Sides by lags by the numerators of the three Wald ratios."""
        gaps = np.empty((2, len(lags), 3))
        for k, lag in enumerate(lags):
            weighted = Weighted(self._required(lag), weights)
            if not weighted.mass:
                raise IdentificationError("No switching group has rows in the earlier periods.")
            ones, tied = np.ones((weighted.of.count, 2)), bool(parameters["tied"])
            jumps = weighted.observed(ones) + weighted.carried(-ones, bounded=False, tied=tied)
            gaps[:, k, :2] = weighted.linear_gaps()[:2]
            gaps[:, k, 2] = jumps[::-1, :, 1:-1].sum(axis=1) @ weighted.of.values
            gaps[:, k] /= weighted.mass
        return gaps

    def _required(self, lag: int) -> Comparisons:
        earlier, time = self.earlier(lag), self.rates.layout.time.name
        if earlier is None:
            raise IdentificationError(
                f"A placebo at lag {lag} needs {lag + 1} periods of {time} before a switch, with "
                "stable treatment rates in a switching group and in its controls. The data has "
                "none. Add earlier periods, or use a shorter lag."
            )
        return earlier

    def details(self, parameters: Parameters) -> list[tuple[str, str]]:
        compliers = self.compliers(parameters, self.design.weights, self.headline)
        return list(describe.details(compliers, parameters))

    def checks(self, parameters: Parameters) -> Iterator[Check]:
        compliers = self.compliers(parameters, self.design.weights, self.headline)
        return checks.of_fit(self.rates, compliers, parameters)
