"""Frames of estimates as tables."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cipy.report.labels import coordinate_text
from cipy.report.tables import Exact, PValue, Report, Section, Span


def _cell(value: Any) -> Any:
    return Exact(value) if isinstance(value, (int, float, np.number)) else str(value)


def estimate_section(
    caption: str, leading: Mapping[str, Sequence[Any]], frame: pd.DataFrame, alpha: float
) -> Section:
    """A table of ``to_frame`` rows, without the columns that have nothing in them."""

    def spans(lower: str, upper: str) -> list[Span]:
        return [Span(*pair) for pair in zip(frame[lower], frame[upper], strict=True)]

    level, columns = f"{100 * (1 - alpha):g}%", dict(leading)
    bounded = "lower" in frame and (frame["lower"] < frame["upper"]).any()
    if bounded:
        if (frame["estimate"].notna() & (frame["lower"] < frame["upper"])).any():
            columns["estimate"] = list(frame["estimate"])
        ends = frame[["lower", "upper"]].apply(lambda end: end.fillna(frame["estimate"]))
        columns["bounds"] = [Span(*pair) for pair in ends.itertuples(index=False)]
    else:
        columns["estimate"] = list(frame["estimate"])
    if frame["ci_lower"].notna().any():
        if not bounded:
            columns["std err"] = list(frame["std_err"])
        if "pvalue" in frame:
            columns["p-value"] = [PValue(value) for value in frame["pvalue"]]
        columns[f"{level} interval"] = spans("ci_lower", "ci_upper")
        if len(frame) > 1 and frame["band_lower"].notna().any():
            columns[f"{level} band"] = spans("band_lower", "band_upper")
    return Section(caption, list(columns), list(zip(*columns.values(), strict=True)))


def estimate_report(
    frame: pd.DataFrame, coordinates: Sequence[str], title: str, notes: Sequence[str]
) -> Report:
    """One estimate's table. Doses that are the same in every row go in its caption."""
    fixed = [c for c in coordinates if frame[c].nunique() == 1 and c in ("d", "d1", "d0")]
    caption = ", ".join(f"{name} = {coordinate_text(frame[name].iloc[0])}" for name in fixed)
    leading = {name: list(map(_cell, frame[name])) for name in coordinates if name not in fixed}
    return Report(title, [estimate_section(caption, leading, frame, 0.05)], notes)
