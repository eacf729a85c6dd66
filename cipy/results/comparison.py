"""Several fits in one table and one plot."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cipy.errors import CipyError, IdentificationError, Note, listing
from cipy.results.estimands import QUANTILES
from cipy.results.estimate import Estimate
from cipy.results.fitted import PEOPLE
from cipy.results.results import Results
from cipy.results.tables import Bracketed, Exact, Report, Section, Span, Tabular, frame_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _whom(res: Results) -> str:
    """Two-stage least squares speaks for everyone only by giving them all one effect."""
    return PEOPLE[res._estimator.headline.population] + " alike" * (res.method == "2sls")


def _plotted(
    res: Results, kind: str, alpha: float, arguments: dict[str, Any]
) -> tuple[Estimate, pd.DataFrame, list[str]]:
    """An estimand, its rows and their coordinates. A mean effect stands in for quantile effects."""
    if kind != "qte" or "quantile" in res._usual_table:
        estimate = res._plotted(kind, arguments)
        return estimate, estimate._frame(alpha), list(estimate._coordinates)
    others, given = dict(arguments), arguments.get("quantiles")
    others.pop("quantiles", None)
    estimate = res._plotted("ate", others)
    levels = pd.DataFrame({"quantile": QUANTILES if given is None else np.ravel(given)})
    frame = estimate._frame(alpha).merge(levels, how="cross")
    return estimate, frame, [*estimate._coordinates, "quantile"]


class Comparison(Tabular):
    """The headline effects of several fits, side by side."""

    def __init__(self, results: Mapping[str, Results]) -> None:
        self._results = dict(results)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each model and effect."""
        frames = []
        for name, res in self._results.items():
            table = (
                res._table(alpha).drop(columns=["t", "contrast"]).rename(columns={"name": "effect"})
            )
            frames.append(table.assign(model=name, population=res._estimator.headline.population))
        frame = pd.concat(frames, ignore_index=True)
        first = [c for c in ("model", "population", "effect", "d1", "d0", "quantile") if c in frame]
        return frame[first + [column for column in frame if column not in first]]

    def _csv_rows(self) -> Iterator[Sequence[Any]]:
        return frame_rows(self.to_frame())

    def _report(self) -> Report:
        tables = [res._usual_table for res in self._results.values()]
        several = any(table["contrast"].nunique() > 1 for table in tables)
        cells: dict[tuple[str, float], dict[int, tuple[Any, Any]]] = {}
        for column, table in enumerate(tables):
            for row in table.to_dict("records"):
                key = row["contrast"] if several else "", np.nan_to_num(row.get("quantile", 0.0))
                bounded = "lower" in row and np.isnan(row["estimate"])
                value = Span(row["lower"], row["upper"]) if bounded else row["estimate"]
                cells.setdefault(key, {})[column] = value, Bracketed(row["std_err"])
        rows: list[list[Any]] = []
        order = list(dict.fromkeys(contrast for contrast, _ in cells))
        for contrast, level in sorted(cells, key=lambda key: (order.index(key[0]), key[1])):
            found = cells[contrast, level]
            label = f"{f'Quantile {level:g}' if level else 'Average'} {contrast}".strip()
            pairs = [found.get(column, (np.nan, np.nan)) for column in range(len(tables))]
            rows += [[label, *(pair[0] for pair in pairs)], ["", *(pair[1] for pair in pairs)]]
        fits = list(self._results.values())
        rows += [
            ["Outcome", *(res._design.outcome for res in fits)],
            ["Method", *(res.method for res in fits)],
            ["Effects for", *map(_whom, fits)],
            *[["Contrast", *(table["contrast"].iloc[0] for table in tables)]] * (not several),
            ["Rows", *(Exact(res.nobs) for res in fits)],
        ]
        notes = ["Effects per unit of the treatment, with standard errors in parentheses."]
        remarks = (estimate._intervals.remark for res in fits for estimate in res._headlines)
        notes += dict.fromkeys(filter(None, remarks))
        for name, res in self._results.items():
            notes += [f"{name}: {text}" for text in res.warnings if text.startswith("Warning")]
        return Report("Comparison of effects", [Section("", ["", *self._results], rows)], notes)

    def plot(
        self, kind: str = "qte", ax: "Axes | None" = None, *, alpha: float = 0.05, **arguments: Any
    ) -> "Axes":
        """Overlay one estimand. Among quantile effects, a constant effect is a level line."""
        from cipy.results import plots  # matplotlib loads only when it is needed

        curves, shown, outcomes = {}, None, []
        for name, res in self._results.items():
            try:
                estimate, frame, coordinates = _plotted(res, kind, alpha, arguments)
            except IdentificationError as error:
                Note(f"{name} is left out of the plot: {error}").issue()
                continue
            outcomes.append(res._design.outcome)
            x = plots.along(frame, coordinates)
            if shown is None or "quantile" in estimate._coordinates:
                shown = x, estimate._labels
            population = arguments.get("population", res._estimator.headline.population)
            gap = " " if x else "\n"  # with no axis to run along, names are tick labels
            whom = "" if population == "all" else f"{gap}({PEOPLE[population]})"
            for part, rows in plots.split_curves(frame, coordinates, x, estimate._labels).items():
                curves[f"{name}{whom}{part and ': '}{part}"] = rows
        if shown is None:
            raise IdentificationError(f"None of these results has {kind}(). Plot another kind.")
        if len(set(outcomes)) > 1:
            Note(
                f"These results have different outcomes: {listing(dict.fromkeys(outcomes))}."
            ).issue()
        x, labels = shown
        return plots.plot_curves(
            curves, x, replace(labels, value=labels.value.split(", for ")[0]), alpha, ax
        )


def compare(results: Mapping[str, Results]) -> Comparison:
    """Put several fits side by side: ``compare({"IV": res, "Exogenous": other})``."""
    if (
        not isinstance(results, Mapping)
        or not results
        or not all(isinstance(r, Results) for r in results.values())
    ):
        raise CipyError(
            "compare takes a dict of names and results, as in {'IV': res, 'OLS': other}."
        )
    return Comparison({str(name): res for name, res in results.items()})
