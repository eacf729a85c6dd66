"""An estimand's values, with its draws, intervals, tests, table and plot."""

import operator
from collections.abc import Callable, Iterator, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cipy._typing import Array
from cipy.errors import CipyError, check_choice
from cipy.inference.intervals.base import HypothesisTest, Intervals, covariance
from cipy.report.estimates import estimate_report
from cipy.report.labels import Labels
from cipy.report.tables import Report, Tabular, frame_rows
from cipy.results import arithmetic
from cipy.results.contents import Contents

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Estimate(Tabular):
    """Estimates at some coordinates, such as effects at several quantiles.

    It prints as a table. Intervals are *pointwise*, and cover one row each; the band is
    *uniform*, and covers all rows at once.
    """

    def __init__(
        self,
        intervals: Intervals,
        coordinates: pd.DataFrame,
        labels: Labels,
        anderson_rubin: Callable[[], Intervals] | None = None,
    ) -> None:
        self._contents = Contents(
            intervals, coordinates.reset_index(drop=True), labels, anderson_rubin
        )

    @property
    def values(self) -> Array:
        """The estimates as a flat array. They are NaN where only bounds are identified."""
        return self._contents.intervals.values.copy()

    @property
    def draws(self) -> Array:
        """The bootstrap draws by rows, on the estimates' own scale.

        Row ``b`` is the same draw in every estimate of one fit. It is NaN if that draw leaves this
        estimand undefined. With ``reps=0`` there are no rows.
        """
        return self._contents.intervals.draws

    def cov(self) -> Array:
        """The covariance of the rows: the draws' correlation, times the standard errors."""
        return covariance([self._contents.intervals])

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the numbers, and not the fit behind them."""
        return {"_contents": self._contents._replace(anderson_rubin=None)}

    def __len__(self) -> int:
        return len(self._contents.intervals.values)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self.values, dtype=dtype)

    # Above NumPy's numbers and below its arrays, so that each on the left acts as on the right.
    __array_priority__ = -1.0

    def _with(self, other: Any, operation: Any, scaled: Callable[[float], Contents]) -> Any:
        """With a number the result is an estimate. With an array it is an array of values."""
        if isinstance(other, np.ndarray):
            return operation(self.values, other)
        return Estimate(*scaled(float(other))) if isinstance(other, Real) else NotImplemented

    def __add__(self, other: "Estimate | float") -> "Estimate":
        own = self._contents
        if isinstance(other, Estimate):
            return Estimate(*arithmetic.combined(own, "+", other._contents))
        return self._with(other, operator.add, lambda n: arithmetic.rescaled(own, 1.0, n))

    __radd__ = __add__

    def __sub__(self, other: "Estimate | float") -> "Estimate":
        own = self._contents
        if isinstance(other, Estimate):
            return Estimate(*arithmetic.combined(own, "-", other._contents))
        return self._with(other, operator.sub, lambda n: arithmetic.rescaled(own, 1.0, -n))

    def __rsub__(self, other: float) -> "Estimate":
        own = self._contents
        return self._with(other, lambda a, b: b - a, lambda n: arithmetic.rescaled(own, -1.0, n))

    def __neg__(self) -> "Estimate":
        return -1.0 * self

    def __mul__(self, other: float) -> "Estimate":
        own = self._contents
        return self._with(other, operator.mul, lambda n: arithmetic.rescaled(own, n, 0.0))

    __rmul__ = __mul__

    def __truediv__(self, other: "Estimate | float") -> "Estimate":
        own = self._contents
        if isinstance(other, Estimate):
            return Estimate(*arithmetic.combined(own, "/", other._contents))
        return self._with(other, operator.truediv, lambda n: arithmetic.rescaled(own, 1.0 / n, 0.0))

    def __rtruediv__(self, other: float) -> "Estimate":
        own = self._contents
        return self._with(other, lambda a, b: b / a, lambda n: arithmetic.reciprocal(own, n))

    def to_frame(self, alpha: float = 0.05, *, interval: str = "auto") -> pd.DataFrame:
        """The coordinates, estimates, and intervals and bands of level ``1 - alpha``.

        By default their shape suits the estimand. With ``interval="plain"`` they are the estimate
        plus and minus normal multiples of its standard error. With ``"anderson_rubin"`` they hold
        however weak the instrument is.
        """
        contents = self._contents
        if check_choice("interval", interval, ["auto", "plain", "anderson_rubin"]) == "plain":
            contents = contents._replace(intervals=contents.intervals.plain())
        elif interval == "anderson_rubin":
            if contents.anderson_rubin is None:
                raise CipyError(
                    "interval='anderson_rubin' is for cdf(), qsf(), asf() and their effects, "
                    "as results return them."
                )
            contents = contents._replace(intervals=contents.anderson_rubin())
        return contents.frame(alpha)

    def test(self, hypothesis: str = "zero") -> HypothesisTest:
        """Test a null hypothesis about all rows at once.

        ``"zero"``: no effect anywhere. ``"constant"``: one effect everywhere. ``"positive"`` and
        ``"negative"``: at least, or at most, zero everywhere. For quantile effects these two are
        stochastic dominance. A small p-value *rejects* the hypothesis named.
        """
        intervals, labels = self._contents.intervals, self._contents.labels
        return intervals.test(hypothesis, f"the {labels.value[0].lower()}{labels.value[1:]}")

    def plot(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Axes":
        """Draw the estimates with their intervals and band, and return the axes."""
        from cipy.report import plots  # matplotlib loads only when it is needed

        contents = self._contents
        frame = contents.frame(alpha, pvalues=False)
        return plots.plot_estimate(frame, list(contents.coordinates), contents.labels, alpha, ax)

    def _report(self) -> Report:
        own = self._contents
        return estimate_report(
            self.to_frame(), list(own.coordinates), own.labels.title, own.notes()
        )

    def _csv_rows(self) -> Iterator[Sequence[Any]]:
        return frame_rows(self.to_frame())


def contents_of(estimate: Estimate) -> Contents:
    """How the package sees inside an estimate, without adding to what users see."""
    return estimate._contents
