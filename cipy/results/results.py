"""The object that a fit returns."""

import os
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cipy.errors import CipyError, check_choice, listing
from cipy.inference import draws as resampling
from cipy.inference.draws import Draws, Plan, Sample
from cipy.inference.first_stage import TreatmentDistribution
from cipy.inference.intervals import HypothesisTest, Intervals
from cipy.inference.shares import ShareIntervals
from cipy.results import storage, summary
from cipy.results.estimands import Estimands
from cipy.results.estimate import Estimate, Labels, coordinate_text, estimate_section
from cipy.results.fitted import PEOPLE, At
from cipy.results.summary import Diagnostics, Summary
from cipy.results.tables import Report, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HEADLINE_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_OTHER_NAMES = {"bounds": "frechet_bounds", "dose_response": "asf", "distribution": "cdf"}
_BY_POPULATION = ("qte", "ate", "dte", "cdf", "qsf", "asf")
_PLOTS = (*_BY_POPULATION, "mte", "dependence", "first_stage", "wald", "copula", "frechet_bounds")

Same = TypeVar("Same", bound="Results")


class Results(Estimands):
    """A fitted model. Asking it for another estimand never fits again.

    ``params``, ``bse``, ``tvalues``, ``pvalues``, ``conf_int`` and ``cov_params`` describe the
    summary's headline effects, as in statsmodels.
    """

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
        notes = [*self._notes, *self._draws.notes, *filter(None, [self._coarse_note()])]
        notes.sort(key=lambda note: ("weak", "warning", "note").index(note.kind))
        return [("" if note.kind == "note" else "Warning: ") + note.message for note in notes]

    def bootstrap(
        self: Same,
        bootstrap: str = "auto",
        reps: int | None = None,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> Same:
        """New results with the same estimates and other draws. Arguments are as in ``cipy.fit``."""
        plan = Plan.read(self._estimator, bootstrap, reps, seed, n_jobs, progress)
        draws = resampling.run(self._estimator, self._parameters, plan)
        for note in draws.notes:
            note.issue()
        return type(self)(self.model, self._parameters, draws, self._notes)

    def coefficients(self) -> Estimate:
        """The fitted parameters. The manual's page for each method describes them."""
        sample = self._sample("coefficients", self._estimator.headline)
        labels = Labels(f"Coefficients: {self._estimator.title}", "Coefficient")
        return Estimate(Intervals(sample), self._estimator.coefficient_labels(), labels)

    def first_stage(self) -> Estimate:
        """The treatment's distribution at each instrument value, averaged over the covariates.

        A discrete treatment gets the probability of each level; any other, P(D <= d).
        """
        design, treatment = self._design, self._design.treatment
        stage = TreatmentDistribution(design, self._estimator.doses)
        draws = Draws("multiplier", self._draws.reps and 999, self._draws.seed)
        sample = draws.sample(stage, stage.solve(design.weights), "cdf", stage.headline)
        if treatment.discrete:
            sample = sample.map(lambda cdf: np.diff(cdf, prepend=0.0, append=1.0))
        values = [design.instrument_label(row) for row in stage.rows]
        values = [", ".join(map(coordinate_text, v)) if isinstance(v, tuple) else v for v in values]
        pairs = [(z, d) for z in values for d in treatment.shown(stage.doses)]
        what = "Probability of each level of" if treatment.discrete else "Distribution function of"
        names = {"z": listing(design.instruments), "d": treatment.name}
        title = f"First stage: {what.lower()} {treatment.name}, by {names['z']}"
        labels = Labels(title, f"{what} {treatment.name}", names, signed=False)
        shares = ShareIntervals(sample, np.array(design.nobs / len(values)), np.array(False))
        return Estimate(shares, pd.DataFrame(pairs, columns=["z", "d"]), labels)

    def dependence(
        self,
        y: ArrayLike | None = None,
        d: Any = None,
        *,
        marginal: bool = False,
        v: float = 0.5,
        where: str | None = None,
        at: At = None,
    ) -> Estimate:
        """Local dependence between a potential outcome and selection, for ``method="copula"``."""
        raise self._lacks("dependence", "method='copula'")

    def test_exogeneity(self) -> HypothesisTest:
        """Test that the treatment is exogenous given the covariates."""
        raise self._lacks("test_exogeneity", "method='copula' or '2sls'")

    def test_overidentification(self) -> HypothesisTest:
        """Test the restrictions that more than two instrument values put on the model."""
        raise self._lacks("test_overidentification", "method='copula' or '2sls'")

    def copula(self) -> Estimate:
        """Each arm's copula parameter, for ``method="rotated_qr"``."""
        raise self._lacks("copula", "method='rotated_qr'")

    def frechet_bounds(self, quantiles: ArrayLike | None = None) -> Estimate:
        """Bounds that assume no copula, for ``method="rotated_qr"``."""
        raise self._lacks("frechet_bounds", "method='rotated_qr'")

    def wald(self) -> Estimate:
        """Three Wald ratios side by side, for ``method="fuzzy_cic"``."""
        raise self._lacks("wald", "a formula with did(group, time)")

    def _comparator(self, method: str) -> "Results":
        """Another method's fit to the same rows."""
        return self.model._comparator(method, self._draws.reps and 999, self._draws.seed)

    def comparators(self) -> Estimate:
        """This fit's average effect, beside those of 2SLS and of an exogenous treatment."""
        if self._design.did:
            raise self._lacks("comparators", "a formula with an instrument")
        population, (high, low) = self._estimator.headline.population, self._estimator.contrasts
        shown = self._design.treatment.shown
        doses = {"d1": shown(high).tolist(), "d0": shown(low).tolist()}
        estimates = {self.method: self._headlines[0]}
        for method in ("2sls", "exogenous"):
            if method not in estimates:
                other = self._comparator(method)
                whom = population if population in other._estimator.populations else "all"
                estimates[method] = other.ate(population=whom, **doses)
        parts = [own._intervals for own in estimates.values()]
        samples = [part.sample for part in parts]
        draws = None
        if all(own.draws is not None for own in samples):
            count = min(len(own.draws) for own in samples)  # type: ignore[arg-type]
            draws = np.hstack([own.draws[:count] for own in samples])  # type: ignore[index]
        values, errors = (
            np.concatenate([getattr(p, n) for p in parts]) for n in ("values", "std_err")
        )
        rows = [own._coordinates.assign(estimator=name) for name, own in estimates.items()]
        what = f"Average effect on {self._design.outcome}"
        sample = Sample(values, draws, dof=samples[0].dof)
        return Estimate(
            Intervals(sample, errors),
            pd.concat(rows)[["estimator", "d1", "d0"]],
            Labels(what, what),
        )

    def _beside(self) -> list[tuple[str, str]]:
        """The familiar number, so that a reader sees how far the method has moved from it."""
        if self._design.did or self.method == "2sls":
            return []
        high, low = (
            self._design.treatment.shown(own).tolist() for own in self._estimator.contrasts
        )
        try:
            frame = self._comparator("2sls").ate(d1=high[-1], d0=low[0]).to_frame()
        except CipyError:
            return [("2SLS", "not identified with these terms in the treatment")]
        error = f" (std err {frame['std_err'][0]:.4g})" * bool(self._draws.reps)
        return [("2SLS", f"{frame['estimate'][0]:.4g}{error}, for comparison")]

    def diagnostics(self) -> Diagnostics:
        """A table of checks on identification and on the fit."""
        estimator, parameters = self._estimator, self._parameters
        others = self.model._second_opinions(parameters)
        return Diagnostics.of(
            [*estimator.checks(parameters), *others, *estimator.slow_checks(parameters)]
        )

    def plot(
        self, kind: str = "qte", ax: "Axes | None" = None, *, alpha: float = 0.05, **arguments: Any
    ) -> "Axes":
        """Plot an estimand, named as its method is. Other arguments go to that method."""
        return self._plotted(kind, arguments).plot(ax, alpha=alpha)

    def _plotted(self, kind: str, arguments: dict[str, Any]) -> Estimate:
        """An estimand, with defaults that suit a figure."""
        kind = _OTHER_NAMES.get(check_choice("kind", kind, [*_PLOTS, *_OTHER_NAMES]), kind)
        defaults: dict[str, Any] = {}
        if kind in _BY_POPULATION:
            defaults["population"] = self._estimator.headline.population
        if kind in ("cdf", "qsf", "dependence") and not self._design.treatment.discrete:
            defaults["d"] = np.union1d(*self._estimator.contrasts)
        if kind in ("cdf", "dte") and not self._estimator.grid.discrete:
            # Far tails would squeeze the body of a skewed distribution into a corner.
            shares = self._estimator.grid.share(self._estimator.thresholds)
            body = self._estimator.thresholds[(shares >= 0.0099) & (shares <= 0.991)]
            defaults["y"] = body if len(body) > 1 else None
        return getattr(self, kind)(**defaults | arguments)

    def _headline(self) -> list[Estimate]:
        """The summary's effects: one estimate or more, over the same contrasts."""
        population = self._estimator.headline.population
        few = len(self._estimator.contrasts[0]) <= 4
        levels = HEADLINE_QUANTILES if few else [0.5]
        return [self.ate(population=population), self.qte(levels, population=population)]

    @cached_property
    def _headlines(self) -> list[Estimate]:
        return self._headline()

    def _table(self, alpha: float = 0.05) -> pd.DataFrame:
        """The headline effects, with a short ``name`` and a ``contrast``, indexed by both."""
        frames = []
        for estimate in self._headlines:
            frame, symbol = estimate.to_frame(alpha), estimate._labels.symbol
            names = (
                [f"{symbol}({q:g})" for q in frame["quantile"]] if "quantile" in frame else symbol
            )
            pairs = zip(frame["d1"], frame["d0"], strict=True)
            contrasts = [f"{coordinate_text(d1)} vs {coordinate_text(d0)}" for d1, d0 in pairs]
            frames.append(
                frame.assign(name=names, contrast=contrasts, t=estimate._intervals.tvalues)
            )
        table = pd.concat(frames)
        several = table["contrast"].nunique() > 1
        table.index = pd.Index(list(table["name"] + (" " + table["contrast"] if several else "")))
        return table

    @cached_property
    def _usual_table(self) -> pd.DataFrame:
        table = self._table()
        # statsmodels' table tools read ``params``, and then look for its names on the model.
        vars(self.model)["data"] = SimpleNamespace(param_names=list(table.index))
        return table

    def _column(self, name: str) -> pd.Series:
        return self._usual_table[name].rename(None).copy()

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
        return self._table(alpha)[["ci_lower", "ci_upper"]].set_axis([0, 1], axis=1)

    def cov_params(self) -> pd.DataFrame:
        """Their covariance: the draws' correlation, scaled by ``bse``."""
        parts, bse = [estimate._intervals.deviations for estimate in self._headlines], self.bse
        correlation = np.full((len(bse), len(bse)), np.nan)
        if len({len(part) for part in parts}) == 1 and len(parts[0]) > 1:
            correlation = pd.DataFrame(np.hstack(parts)).corr().fillna(0.0).to_numpy(copy=True)
        np.fill_diagonal(correlation, 1.0)
        return pd.DataFrame(correlation * np.outer(bse, bse), bse.index, bse.index)

    def _inference_line(self) -> str:
        return summary.inference_line(self._draws)

    def _first_stage_section(self) -> Section:
        return summary.first_stage_section(self._design)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The roles, strategy, first stage, headline effects and warnings, as a table."""
        estimator, design = self._estimator, self._design
        facts = [
            *summary.roles(design),
            ("Strategy", estimator.title),
            ("Assumes", estimator.assumptions),
            *estimator.details(self._parameters),
            ("Inference", self._inference_line()),
            *self._beside(),
        ]
        sections = [Section("", [], facts), self._first_stage_section()]
        table = self._usual_table if alpha == 0.05 else self._table(alpha)
        per_unit = self._effect_name("", self._effects(None, None, True)) and ", per unit"
        for contrast, rows in table.groupby("contrast", sort=False):
            caption = (
                f"Effects on {design.outcome} of {design.treatment.name} = {contrast}{per_unit}, "
                f"for {PEOPLE[estimator.headline.population]}"
            )
            sections.append(estimate_section(caption, {"": list(rows["name"])}, rows, alpha))
        remarks = [n for e in self._headlines for n in (*e._labels.notes, e._intervals.remark) if n]
        if any(len(estimate) > 1 for estimate in self._headlines) and self._draws.reps:
            remarks.insert(0, "An interval covers its row; the band, all rows of a kind at once.")
        notes = list(dict.fromkeys([*self.warnings, *remarks]))
        return Summary(Report(f"cipy: {' '.join(design.formula.split())}", sections, notes))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results, with the rows used and the draws, for ``cipy.load``."""
        if not isinstance(path, (str, os.PathLike)):
            raise CipyError(f"path must be a file name, not {type(path).__name__}.")
        estimator = self._estimator
        if (
            self._draws.reps and self._draws.kind == "multiplier"
        ):  # these draws may be still to come
            few = estimator.leading is not None
            for name in filter(estimator.offers, ("leading_cdf",) if few else estimator.eager):
                self._sample(name, estimator.headline)
        model = self.model
        saved = storage.Saved(
            model.method,
            model.design,
            model.options,
            model._pinned,
            self._parameters,
            self._draws,
            self._notes,
        )
        storage.write(path, saved)

    def __repr__(self) -> str:
        what = f"{self.method}, {self._design.formula!r}, {self.nobs:,} rows"
        return f"<cipy results: {what}; see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
