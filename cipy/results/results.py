"""The object that a fit returns."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cipy.design.target import Target
from cipy.errors import CipyError, check_choice
from cipy.inference.intervals.base import HypothesisTest, covariance
from cipy.inference.plan import Plan
from cipy.report.labels import Labels
from cipy.report.summary import Diagnostics, Summary
from cipy.results import comparators, conditional, estimands, hypotheses, instrument, statistics
from cipy.results.estimate import Estimate
from cipy.results.fit import Fit
from cipy.results.groups import By, grouped
from cipy.results.headline import Headline
from cipy.results.queries import At, effect_curves, level_curves, read_population, read_subgroup
from cipy.results.reader import Reader
from cipy.results.statistics import Statistic
from cipy.storage import files
from cipy.storage.saved import Saved

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OTHER_NAMES = {"bounds": "frechet_bounds", "dose_response": "asf", "distribution": "cdf"}
_BY_POPULATION = ("qte", "ate", "dte", "cdf", "qsf", "asf", "statistic", "effect")

SameResults = TypeVar("SameResults", bound="Results")


class Fittable(Protocol):
    """What results need of the model that made them."""

    method: ClassVar[str]

    @property
    def options(self) -> dict[str, Any]:
        """The method's options, as given."""

    @property
    def endog_names(self) -> str:
        """The outcome's name."""

    @property
    def exog_names(self) -> list[str]:
        """The names of the treatment's terms and the covariates."""

    def fit(self, **arguments: Any) -> "Results":
        """Fit again."""

    def reopen(self, saved: Saved) -> "Results":
        """The results that were saved."""

    def companion(self, fit: Fit, method: str) -> Reader:
        """Another method's fit to the same rows, under the same draws."""


class Results:
    """A fitted model. Asking it for another estimand never fits again.

    Estimands take ``population`` ("all", "treated", "untreated" or "compliers"), ``where`` (a
    condition on the covariates, such as ``"age < 30"``) and ``at`` (covariate values, such as
    ``{"age": 30}``). Effects compare dose ``d1`` with ``d0``, and divide by ``d1 - d0`` if
    ``per_unit``. ``params``, ``bse``, ``tvalues``, ``pvalues``, ``conf_int`` and ``cov_params``
    describe the summary's headline effects, as in statsmodels.
    """

    def __init__(self, model: Fittable, reader: Reader) -> None:
        self.model = model  #: the model that was fitted
        self._reader, self._headline = reader, Headline(reader)
        self._fit, self._estimator, self._design = reader.fit, reader.estimator, reader.design

    @property
    def method(self) -> str:
        """The method's name, as ``cipy.fit`` takes it."""
        return self.model.method

    @property
    def treatment_type(self) -> str:
        """ "binary", "ordered", "censored" or "continuous"."""
        return self._design.treatment.kind

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._design.nobs

    @property
    def warnings(self) -> list[str]:
        """The warnings and notes that stand under the summary, the gravest first."""
        return list(map(str, self._headline.notes()))

    def _target(self, population: str | None, where: str | None, at: At) -> Target:
        return read_subgroup(self._fit, read_population(self._estimator, population), where, at)

    @grouped
    def cdf(
        self,
        y: ArrayLike | None = None,
        d: Any = None,
        *,
        population: str | None = None,
        where: str | None = None,
        at: At = None,
        by: By = None,
    ) -> Estimate:
        """The potential outcome's distribution function, P(Y(d) <= y)."""
        target, curves = self._target(population, where, at), level_curves(self._estimator, d)
        return estimands.shares(self._reader, target, curves, y)

    @grouped
    def qsf(
        self,
        quantiles: ArrayLike | None = None,
        d: Any = None,
        *,
        population: str | None = None,
        where: str | None = None,
        at: At = None,
        by: By = None,
    ) -> Estimate:
        """The quantile structural function: quantiles of the potential outcome."""
        target, curves = self._target(population, where, at), level_curves(self._estimator, d)
        return estimands.quantiles(self._reader, target, curves, quantiles)

    @grouped
    def asf(
        self,
        d: Any = None,
        *,
        population: str | None = None,
        where: str | None = None,
        at: At = None,
        by: By = None,
    ) -> Estimate:
        """The average structural function: the mean of the potential outcome."""
        target, curves = self._target(population, where, at), level_curves(self._estimator, d)
        return estimands.means(self._reader, target, curves)

    @grouped
    def dte(
        self,
        y: ArrayLike | None = None,
        *,
        d1: Any = None,
        d0: Any = None,
        per_unit: bool = True,
        population: str | None = None,
        where: str | None = None,
        at: At = None,
        by: By = None,
    ) -> Estimate:
        """The distributional effect, P(Y(d1) <= y) - P(Y(d0) <= y)."""
        target = self._target(population, where, at)
        curves = effect_curves(self._estimator, d1, d0, per_unit)
        return estimands.shares(self._reader, target, curves, y)

    @grouped
    def qte(
        self,
        quantiles: ArrayLike | None = None,
        *,
        d1: Any = None,
        d0: Any = None,
        per_unit: bool = True,
        population: str | None = None,
        where: str | None = None,
        at: At = None,
        by: By = None,
    ) -> Estimate:
        """Quantile effects: differences between quantiles of two potential outcomes."""
        target = self._target(population, where, at)
        curves = effect_curves(self._estimator, d1, d0, per_unit)
        return estimands.quantiles(self._reader, target, curves, quantiles)

    @grouped
    def ate(
        self,
        *,
        d1: Any = None,
        d0: Any = None,
        per_unit: bool = True,
        population: str | None = None,
        where: str | None = None,
        at: At = None,
        by: By = None,
    ) -> Estimate:
        """The average effect."""
        target = self._target(population, where, at)
        curves = effect_curves(self._estimator, d1, d0, per_unit)
        return estimands.means(self._reader, target, curves)

    @grouped
    def mte(
        self,
        resistance: ArrayLike | None = None,
        *,
        where: str | None = None,
        at: At = None,
        by: By = None,
    ) -> Estimate:
        """The marginal treatment effect. Those with low ``resistance`` are the first treated."""
        return estimands.marginal_effects(self._reader, resistance, where, at)

    @grouped
    def statistic(
        self,
        what: str | Statistic,
        d: Any = None,
        *,
        line: float | None = None,
        population: str | None = None,
        where: str | None = None,
        at: At = None,
        by: By = None,
    ) -> Estimate:
        """A statistic of each potential outcome's distribution, such as its Gini coefficient."""
        target, curves = self._target(population, where, at), level_curves(self._estimator, d)
        return statistics.statistic(self._reader, target, curves, what, line)

    @grouped
    def effect(
        self,
        what: str | Statistic,
        *,
        d1: Any = None,
        d0: Any = None,
        per_unit: bool = True,
        line: float | None = None,
        population: str | None = None,
        where: str | None = None,
        at: At = None,
        by: By = None,
    ) -> Estimate:
        """The effect on such a statistic."""
        target = self._target(population, where, at)
        curves = effect_curves(self._estimator, d1, d0, per_unit)
        return statistics.statistic(self._reader, target, curves, what, line)

    def predict(
        self, frame: Any, *, d1: Any = None, d0: Any = None, per_unit: bool = True
    ) -> Estimate:
        """The average effect at each row's covariates."""
        curves = effect_curves(self._estimator, d1, d0, per_unit)
        return conditional.predict(self._reader, curves, frame)

    def balance(self) -> Estimate:
        """Each covariate's association with the instrument."""
        return instrument.balance(self._fit)

    def test_instrument(self) -> HypothesisTest:
        """Test what a valid instrument implies for the data (Kitagawa 2015)."""
        return instrument.test_instrument(self._fit)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear hypotheses on ``params``, one at a time."""
        return hypotheses.linear_test(self._headline, "t_test", r_matrix, cov_p=cov_p, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear hypotheses on ``params`` jointly."""
        given = {"cov_p": cov_p, "invcov": invcov, "use_f": use_f, "df_constraints": df_constraints}
        return hypotheses.linear_test(self._headline, "wald_test", r_matrix, scalar=scalar, **given)

    def coefficients(self) -> Estimate:
        """The fitted parameters. The manual's page for each method describes them."""
        labels = Labels(f"Coefficients: {self._estimator.title}", "Coefficient")
        return Estimate(self._reader.coefficients(), self._estimator.coefficient_labels(), labels)

    def first_stage(self) -> Estimate:
        """The treatment's distribution at each instrument value, averaged over the covariates.

        A discrete treatment gets the probability of each level; any other, P(D <= d).
        """
        return estimands.first_stage(self._fit)

    def comparators(self) -> Estimate:
        """This fit's average effect, beside those of 2SLS and of an exogenous treatment."""
        companions = partial(self.model.companion, self._fit)
        return comparators.comparators(self.method, self._headline, companions)

    def dependence(
        self,
        y: ArrayLike | None = None,
        d: Any = None,
        *,
        marginal: bool = False,
        v: float = 0.5,
        where: str | None = None,
        at: At = None,
        z: Any = None,
        by: By = None,
    ) -> Estimate:
        """Local dependence between a potential outcome and selection, for ``method="copula"``."""
        raise self._estimator.lacks("dependence", "method='copula'")

    def test_exogeneity(self) -> HypothesisTest:
        """Test that the treatment is exogenous given the covariates."""
        raise self._estimator.lacks("test_exogeneity", "method='copula' or '2sls'")

    def test_overidentification(self) -> HypothesisTest:
        """Test the restrictions that more than two instrument values put on the model."""
        raise self._estimator.lacks("test_overidentification", "method='copula' or '2sls'")

    def sensitivity(
        self, drifts: ArrayLike | None = None, estimand: str = "ate", **arguments: Any
    ) -> Estimate:
        """An estimand over a range of departures from invariance, for ``method="copula"``."""
        raise self._estimator.lacks("sensitivity", "method='copula'")

    def breakdown(self, alpha: float = 0.05, estimand: str = "ate", **arguments: Any) -> float:
        """The least drift at which the conclusion falls, for ``method="copula"``."""
        raise self._estimator.lacks("breakdown", "method='copula'")

    def suggested_drift(self) -> Estimate:
        """The drift that three or more instrument values suggest, for ``method="copula"``."""
        raise self._estimator.lacks("suggested_drift", "method='copula'")

    def copula(self) -> Estimate:
        """Each arm's copula parameter, for ``method="rotated_qr"``."""
        raise self._estimator.lacks("copula", "method='rotated_qr'")

    def frechet_bounds(self, quantiles: ArrayLike | None = None) -> Estimate:
        """Bounds that assume no copula, for ``method="rotated_qr"``."""
        raise self._estimator.lacks("frechet_bounds", "method='rotated_qr'")

    def wald(self, *, numerator: bool = False) -> Estimate:
        """Three Wald ratios side by side, for ``method="fuzzy_cic"``."""
        raise self._estimator.lacks("wald", "a formula with did(group, time)")

    def cohort_effects(self, *, where: str | None = None) -> Estimate:
        """Each cohort's average effect, for staggered adoption with ``method="fuzzy_cic"``."""
        raise self._estimator.lacks("cohort_effects", "a formula with did(group, time)")

    def event_study(self, *, before: int | None = None) -> Estimate:
        """The average effect by time since treatment, for the same designs."""
        raise self._estimator.lacks("event_study", "a formula with did(group, time)")

    def bootstrap(
        self: SameResults,
        bootstrap: str = "auto",
        reps: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> SameResults:
        """New results with the same estimates and other draws. Arguments are as in ``cipy.fit``."""
        plan = Plan.read(self._estimator, bootstrap, reps, seed, n_jobs, progress)
        draws = plan.run(self._estimator, self._fit.parameters)
        for note in draws.notes:
            note.issue()
        return type(self)(self.model, type(self._reader)(self._fit.redrawn(draws)))

    def diagnostics(self) -> Diagnostics:
        """A table of checks on identification and on the fit."""
        estimator, parameters = self._estimator, self._fit.parameters
        quick = [*estimator.checks(parameters), *estimator.second_opinion()]
        return Diagnostics.of([*quick, *estimator.slow_checks(parameters)])

    def plot(
        self,
        kind: str | None = None,
        ax: "Axes | None" = None,
        *,
        alpha: float = 0.05,
        **arguments: Any,
    ) -> "Axes":
        """Plot an estimand, named as its method is. Other arguments go to that method.

        The default suits the outcome: "asf" (its probabilities) if it has two values, "dte" for a
        count or a large mass point, and otherwise "qte". 2SLS, with no quantiles, plots "ate".
        """
        if kind is None:
            kind, outcome = (
                "qte" if self._reader.gives_quantiles else "ate",
                self._headline.outcome_kind,
            )
            if kind == "qte" and outcome != "smooth" and "quantiles" not in arguments:
                effects = {"d1", "d0", "per_unit"} & set(arguments)
                kind = "dte" if outcome == "lumpy" else "ate" if effects else "asf"
        return plotted(self, kind, arguments).plot(ax, alpha=alpha)

    def _column(self, name: str) -> pd.Series:
        table = self._headline.table()
        # statsmodels' table tools read ``params``, and then look for its names on the model.
        vars(self.model)["data"] = SimpleNamespace(param_names=list(table.index))
        return table[name].rename(None).copy()

    @property
    def params(self) -> pd.Series:
        """The headline effects."""
        return self._column("estimate")

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._column("std_err")

    @property
    def tvalues(self) -> pd.Series:
        """Their t statistics. For an inverted interval, the one that its p-value implies."""
        return self._column("t")

    @property
    def pvalues(self) -> pd.Series:
        """Their two-sided p-values."""
        return self._column("pvalue")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Their pointwise intervals, in columns 0 and 1."""
        return self._headline.table(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """Their covariance: the draws' correlation, scaled by ``bse``."""
        names = self._headline.table().index
        matrix = covariance([part.intervals for part in self._headline.parts])
        return pd.DataFrame(matrix, names, names)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The roles, strategy, first stage, headline effects and warnings, as a table."""
        companions = partial(self.model.companion, self._fit)
        return self._headline.summary(alpha, comparators.familiar_line(self._headline, companions))

    def _saved(self) -> Saved:
        fit = self._fit
        return Saved(
            method=self.method,
            design=fit.design,
            options=self.model.options,
            pinned=fit.estimator.pinned(),
            parameters=fit.parameters,
            draws=fit.draws,
            notes=fit.notes,
            legacy=fit.legacy,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results, with the rows used and the draws, for ``cipy.load``."""
        if not isinstance(path, (str, os.PathLike)):
            raise CipyError(f"path must be a file name, not {type(path).__name__}.")
        files.write(path, self._saved())

    def __reduce__(self) -> tuple[Any, ...]:
        # The model pickles its own options, which may hold functions that cannot travel.
        return self.model.reopen, (replace(self._saved(), options={}),)

    def __repr__(self) -> str:
        what = f"{self.method}, {self._design.formula!r}, {self.nobs:,} rows"
        return f"<cipy results: {what}; see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def headline_of(results: Results) -> Headline:
    """How the package sees inside results, without adding to what users see."""
    return results._headline


def plotted(results: Results, kind: str, arguments: Mapping[str, Any]) -> Estimate:
    """An estimand, with defaults that suit a figure."""
    calls: dict[str, Callable[..., Estimate]] = {
        "qte": results.qte,
        "ate": results.ate,
        "dte": results.dte,
        "cdf": results.cdf,
        "qsf": results.qsf,
        "asf": results.asf,
        "mte": results.mte,
        "dependence": results.dependence,
        "first_stage": results.first_stage,
        "comparators": results.comparators,
        "balance": results.balance,
        "statistic": results.statistic,
        "effect": results.effect,
        "sensitivity": results.sensitivity,
        "wald": results.wald,
        "cohort_effects": results.cohort_effects,
        "event_study": results.event_study,
        "copula": results.copula,
        "frechet_bounds": results.frechet_bounds,
    }
    kind = _OTHER_NAMES.get(check_choice("kind", kind, [*calls, *_OTHER_NAMES]), kind)
    estimator = headline_of(results).estimator
    defaults: dict[str, Any] = {}
    if kind in _BY_POPULATION:
        defaults["population"] = estimator.headline.population
    if kind in ("cdf", "qsf", "dependence") and not estimator.design.treatment.discrete:
        defaults["d"] = np.union1d(*estimator.contrasts)
    if kind in ("cdf", "dte") and not estimator.grid.discrete:
        # Far tails would squeeze the body of a skewed distribution into a corner.
        shares = estimator.grid.share(estimator.thresholds)
        body = estimator.thresholds[(shares >= 0.0099) & (shares <= 0.991)]
        defaults["y"] = body if len(body) > 1 else None
    return calls[kind](**{**defaults, **arguments})
