"""Several fits in one table and one plot."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cipy.errors import CipyError, IdentificationError, Note
from cipy.results.estimands import QUANTILES
from cipy.results.fitted import PEOPLE
from cipy.results.results import Results
from cipy.results.tables import Bracketed, Exact, Report, Section, Span, Tabular, frame_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
        for (contrast, level), found in sorted(cells.items()):
            label = f"{f'Quantile {level:g}' if level else 'Average'} {contrast}".strip()
            pairs = [found.get(column, (np.nan, np.nan)) for column in range(len(tables))]
            rows += [[label, *(pair[0] for pair in pairs)], ["", *(pair[1] for pair in pairs)]]
        fits = list(self._results.values())
        rows += [
            ["Outcome", *(res._design.outcome for res in fits)],
            ["Method", *(res.method for res in fits)],
            ["Effects for", *(PEOPLE[res._estimator.headline.population] for res in fits)],
            *[["Contrast", *(table["contrast"].iloc[0] for table in tables)]] * (not several),
            ["Rows", *(Exact(res.nobs) for res in fits)],
        ]
        notes = ["Effects per unit of the treatment, with standard errors in parentheses."]
        for name, res in self._results.items():
            notes += [f"{name}: {text}" for text in res.warnings if text.startswith("Warning")]
        return Report("Comparison of effects", [Section("", ["", *self._results], rows)], notes)

    def plot(
        self, kind: str = "qte", ax: "Axes | None" = None, *, alpha: float = 0.05, **arguments: Any
    ) -> "Axes":
        """Overlay one estimand. Among quantile effects, a constant effect is a level line."""
        from cipy.results import plots  # matplotlib loads only when it is needed

        curves, shown = {}, None
        for name, res in self._results.items():
            try:
                estimate = res._plotted(kind, arguments)
                frame, coordinates = estimate._frame(alpha), list(estimate._coordinates)
            except IdentificationError as error:
                if kind != "qte" or "quantile" in res._usual_table:
                    Note(f"{name} is left out of the plot: {error}").issue()
                    continue
                estimate = res._plotted(
                    "ate", {k: v for k, v in arguments.items() if k != "quantiles"}
                )
                levels = pd.DataFrame({"quantile": np.ravel(arguments.get("quantiles", QUANTILES))})
                frame = estimate._frame(alpha).merge(levels, how="cross")
                coordinates = [*estimate._coordinates, "quantile"]
            x = plots.along(frame, coordinates)
            if shown is None or "quantile" in estimate._coordinates:
                shown = x, estimate._labels
            population = arguments.get("population", res._estimator.headline.population)
            whom = "" if population == "all" else f" ({PEOPLE[population]})"
            for part, rows in plots.split_curves(frame, coordinates, x, estimate._labels).items():
                curves[f"{name}{whom}{part and ': '}{part}"] = rows
        if shown is None:
            raise IdentificationError(f"None of these results has {kind}(). Plot another kind.")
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
