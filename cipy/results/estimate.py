"""An estimand's values, with its intervals, tests, table and plot."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cipy._typing import Array
from cipy.errors import check_number
from cipy.inference.intervals import HypothesisTest, Intervals
from cipy.results.tables import Exact, PValue, Report, Section, Span, Tabular, frame_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Labels:
    """The words that go with an estimate."""

    title: str
    value: str  #: what the numbers are, for the vertical axis
    coordinates: Mapping[str, str] = field(default_factory=dict)  #: real names for columns
    symbol: str = ""  #: such as "QTE", for the index of ``params``
    signed: bool = True  #: whether zero is a natural reference, and gets a line
    steps: bool = False  #: whether the curve is constant between its points
    notes: tuple[str, ...] = ()


class Estimate(Tabular):
    """Estimates at some coordinates, such as effects at several quantiles.

    It prints as a table. Intervals are *pointwise*, and cover one row each; the band is
    *uniform*, and covers all rows at once.
    """

    def __init__(self, intervals: Intervals, coordinates: pd.DataFrame, labels: Labels) -> None:
        self._intervals, self._labels = intervals, labels
        self._coordinates = coordinates.reset_index(drop=True)

    @property
    def values(self) -> Array:
        """The estimates as a flat array. They are NaN where only bounds are identified."""
        return self._intervals.values.copy()

    def __len__(self) -> int:
        return len(self._intervals.values)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.values, dtype=dtype)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coordinates, estimates, and intervals and bands of level ``1 - alpha``."""
        return self._frame(alpha, self._intervals.pvalues())

    def _frame(self, alpha: float, pvalues: Array | float = np.nan) -> pd.DataFrame:
        alpha, found = check_number("alpha", alpha, 0.0, 1.0, strict=True), self._intervals
        limits = (*found.pointwise(alpha), *found.uniform(alpha))
        return self._coordinates.assign(
            estimate=self.values,
            std_err=found.std_err.copy(),
            pvalue=pvalues,
            **dict(zip(("ci_lower", "ci_upper", "band_lower", "band_upper"), limits, strict=True)),
            **{name: column.copy() for name, column in found.columns().items()},
        )

    def test(self, hypothesis: str = "zero") -> HypothesisTest:
        """Test a null hypothesis about all rows at once.

        ``"zero"``: no effect anywhere. ``"constant"``: one effect everywhere. ``"positive"`` and
        ``"negative"``: at least, or at most, zero everywhere. For quantile effects these two are
        stochastic dominance. A small p-value *rejects* the hypothesis named.
        """
        title = self._labels.value
        return self._intervals.test(hypothesis, f"the {title[0].lower()}{title[1:]}")

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        """Draw the estimates with their intervals and band, and return the axes."""
        from cipy.results import plots  # matplotlib loads only when it is needed

        return plots.plot_estimate(
            self._frame(alpha), list(self._coordinates), self._labels, alpha, ax
        )

    def _report(self) -> Report:
        frame = self.to_frame()
        fixed = [c for c in self._coordinates if frame[c].nunique() == 1 and c in ("d", "d1", "d0")]
        shown = [name for name in self._coordinates if name not in fixed]
        caption = ", ".join(f"{name} = {coordinate_text(frame[name].iloc[0])}" for name in fixed)
        leading = {name: [_cell(value) for value in frame[name]] for name in shown}
        notes = [*self._labels.notes, self._intervals.remark]
        section = estimate_section(caption, leading, frame, 0.05)
        return Report(self._labels.title, [section], [note for note in notes if note])

    def _csv_rows(self) -> Iterator[Sequence[Any]]:
        return frame_rows(self.to_frame())


def _cell(value: Any) -> Any:
    return Exact(value) if isinstance(value, (int, float, np.number)) else str(value)


def coordinate_text(value: Any) -> str:
    """A coordinate, for a caption or a name."""
    return f"{value:.5g}" if isinstance(value, float) else str(value)


def estimate_section(
    caption: str, leading: Mapping[str, Sequence[Any]], frame: pd.DataFrame, alpha: float
) -> Section:
    """A table of ``to_frame`` rows, without the columns that have nothing in them."""

    def spans(lower: str, upper: str) -> list[Span]:
        return [Span(*pair) for pair in zip(frame[lower], frame[upper], strict=True)]

    level, columns = f"{100 * (1 - alpha):g}%", dict(leading)
    bounded = "lower" in frame and frame["estimate"].isna().any()
    if bounded:
        ends = frame[["lower", "upper"]].apply(lambda end: end.fillna(frame["estimate"]))
        columns["bounds"] = [Span(*pair) for pair in ends.itertuples(index=False)]
    else:
        columns["estimate"] = list(frame["estimate"])
    if frame["ci_lower"].notna().any():
        if not bounded:
            columns["std err"] = list(frame["std_err"])
        columns["p-value"] = [PValue(value) for value in frame["pvalue"]]
        columns[f"{level} interval"] = spans("ci_lower", "ci_upper")
        if len(frame) > 1 and frame["band_lower"].notna().any():
            columns[f"{level} band"] = spans("band_lower", "band_upper")
    return Section(caption, list(columns), list(zip(*columns.values(), strict=True)))
