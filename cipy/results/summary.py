"""The summary and the table of diagnostics."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pandas as pd

from cipy.errors import listing
from cipy.formula.design import Design
from cipy.inference.draws import Draws
from cipy.inference.estimator import Check
from cipy.inference.first_stage import linear_stages
from cipy.results.estimate import coordinate_text
from cipy.results.tables import Exact, Report, Section, Tabular, frame_rows


class Summary(Tabular):
    """What was read, what was assumed, the first stage, the effects and the warnings."""

    def __init__(self, report: Report) -> None:
        self._report = lambda: report


class Diagnostics(Tabular, pd.DataFrame):
    """A data frame of checks, with the columns ``check``, ``value``, ``ok`` and ``detail``."""

    @classmethod
    def of(cls, checks: Iterable[Check]) -> "Diagnostics":
        """Tabulate some checks."""
        rows = [(c.name, float(c.value), c.problem is None, c.detail) for c in checks]
        return cls(rows, columns=["check", "value", "ok", "detail"])

    def to_frame(self) -> pd.DataFrame:
        """A plain data frame."""
        return pd.DataFrame(self)

    def _report(self) -> Report:
        rows, legend = [], []
        for row in self.itertuples(index=False):
            rows.append((row.check, Exact(f"{row.value:.3g}"), "yes" if row.ok else "NO"))
            # Checks that repeat at each level share one line of explanation.
            kind = row.check.partition(", ")[0].partition(" at ")[0]
            legend.append(f"{kind}: {row.detail}")
        section = Section("", ["check", "value", "ok"], rows)
        return Report("Diagnostics", [section] * bool(rows), list(dict.fromkeys(legend)))

    def _csv_rows(self) -> Iterator[Sequence[Any]]:
        return frame_rows(self)


def roles(design: Design) -> list[tuple[str, str]]:
    """The roles read from the formula, and the rows used."""
    treatment = design.treatment
    described = f"{treatment.name} ({treatment.kind}: {treatment.reason}"
    if treatment.kind == "binary" and treatment.labels != (0, 1):
        described += f"; treated is {coordinate_text(treatment.labels[1])}"
    lines = [("Outcome", design.outcome), ("Treatment", f"{described})")]
    if len(design.treatment_terms.names) > 1:
        lines.append(("Its terms", listing(design.treatment_terms.names, 12)))
    if design.did:
        lines += [("Group", design.did[0].name), ("Period", design.did[1].name)]
    else:
        names = design.instrument_terms.names
        lines.append(("Instrument" + "s" * (len(names) > 1), listing(names, 12)))
    lines.append(("Covariates", listing(dict.fromkeys(design.x_terms[1:]), 20) or "none"))
    rows = f"{design.nobs:,} used, {design.total_rows - design.nobs:,} dropped"
    if design.weights_name is not None:
        rows += f"; weights: {design.weights_name}"
    if design.cluster_name is not None:
        rows += f"; {design.nunits:,} clusters: {design.cluster_name}"
    return [*lines, ("Rows", rows)]


def inference_line(draws: Draws) -> str:
    """How the intervals were made."""
    if not draws.reps:
        return "none (reps=0)"
    return f"{draws.kind} bootstrap, {draws.reps:,} draws, seed {draws.seed}"


def first_stage_section(design: Design) -> Section:
    """The instruments' coefficients in a linear first stage."""
    stage = linear_stages(design, [design.d])[0]
    caption = f"First stage: least squares for {design.treatment.name}, F = {stage.statistic:,.1f}"
    rows = zip(design.instrument_terms.names, stage.coefficients, stage.std_err, strict=True)
    return Section(caption, ["", "estimate", "std err"], list(rows)[:12])
