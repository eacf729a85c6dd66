"""The effects that a summary reports, and the summary itself."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from cipy.design.target import PEOPLE
from cipy.errors import Note
from cipy.inference.intervals.base import Intervals
from cipy.inference.sample import Sample
from cipy.report.estimates import estimate_section
from cipy.report.labels import coordinate_text
from cipy.report.summary import Summary, roles
from cipy.report.tables import Report, Section
from cipy.results import estimands
from cipy.results.estimate import Contents, contents_of
from cipy.results.queries import Curves, effect_curves
from cipy.results.reader import NoMeanError, Reader

HEADLINE_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_GRAVITY = ("weak", "warning", "note")


class Headline:
    """The average effect and a few quantile effects, over the default contrasts."""

    def __init__(self, reader: Reader) -> None:
        self.reader, self.fit, self.estimator = reader, reader.fit, reader.estimator

    @cached_property
    def curves(self) -> Curves:
        """The contrasts."""
        return effect_curves(self.estimator)

    @cached_property
    def average(self) -> Contents:
        """The average effects. They are NaN where the fit's warning says that there is no mean."""
        asked = self.reader, self.estimator.headline, self.curves
        try:
            return contents_of(estimands.means(*asked))
        except NoMeanError:
            nothing = Intervals(Sample(np.full(len(self.curves.contrast), np.nan)))
            return Contents(nothing, self.curves.coordinates, estimands.mean_labels(*asked))

    @cached_property
    def parts(self) -> list[Contents]:
        """The average effects, and then any quantile effects."""
        if not self.reader.gives_quantiles:
            return [self.average]
        levels = HEADLINE_QUANTILES if len(self.curves.contrast) <= 4 else [0.5]
        quantiles = estimands.quantiles(self.reader, self.estimator.headline, self.curves, levels)
        return [self.average, contents_of(quantiles)]

    @cached_property
    def _usual_table(self) -> pd.DataFrame:
        return self._tabulated(0.05)

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """Every row, with a short ``name`` and a ``contrast``, indexed by both."""
        usual = isinstance(alpha, float) and alpha == 0.05
        return self._usual_table if usual else self._tabulated(alpha)

    def _tabulated(self, alpha: float) -> pd.DataFrame:
        frames = []
        for part in self.parts:
            frame, symbol = part.frame(alpha), part.labels.symbol
            names = (
                [f"{symbol}({q:g})" for q in frame["quantile"]] if "quantile" in frame else symbol
            )
            pairs = zip(frame["d1"], frame["d0"], strict=True)
            contrasts = [f"{coordinate_text(d1)} vs {coordinate_text(d0)}" for d1, d0 in pairs]
            frames.append(frame.assign(name=names, contrast=contrasts, t=part.intervals.tvalues))
        table = pd.concat(frames)
        several = table["contrast"].nunique() > 1
        table.index = pd.Index(list(table["name"] + (" " + table["contrast"] if several else "")))
        return table

    def notes(self) -> list[Note]:
        """The fit's warnings and notes, the gravest first."""
        coarse = filter(None, [self.reader.coarse_note()])
        notes = [*self.fit.notes, *self.fit.draws.notes, *coarse, *self.estimator.caveats]
        return sorted(notes, key=lambda note: _GRAVITY.index(note.kind))

    def summary(self, alpha: float, beside: Sequence[tuple[str, str]]) -> Summary:
        """The whole summary. ``beside`` is lines on other estimators."""
        estimator, design = self.estimator, self.fit.design
        facts = [
            *roles(design),
            ("Strategy", estimator.title),
            ("Assumes", estimator.assumptions),
            *estimator.details(self.fit.parameters),
            ("Inference", self.reader.inference_line()),
            *beside,
        ]
        sections = [Section("", [], facts), self.reader.first_stage_section()]
        for contrast, rows in self.table(alpha).groupby("contrast", sort=False):
            caption = (
                f"Effects on {design.outcome} of {design.treatment.name} = {contrast}"
                f"{', per unit' * self.curves.per_unit}, "
                f"for {PEOPLE[estimator.headline.population]}"
            )
            sections.append(estimate_section(caption, {"": list(rows["name"])}, rows, alpha))
        remarks = [note for part in self.parts for note in part.notes()]
        if any(len(part.coordinates) > 1 for part in self.parts) and self.fit.draws.reps:
            remarks.insert(0, "An interval covers its row; the band, all rows of a kind at once.")
        notes = list(dict.fromkeys([*map(str, self.notes()), *remarks]))
        return Summary(Report(f"cipy: {' '.join(design.formula.split())}", sections, notes))
