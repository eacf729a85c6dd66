"""The rows of a difference-in-differences design, by group, period and covariate cell."""

from typing import Any

import numpy as np
import pandas as pd

from cipy._typing import Array
from cipy.design.design import Design, Grouping
from cipy.errors import DataError, listing
from cipy.formula.frames import sort_key
from cipy.formula.labels import affirmative, natural_order
from cipy.formula.matrices import level_name
from cipy.numerics.linear import distinct_rows

MAX_CELLS = 1_000


def _chronology(time: Grouping) -> Array:
    """The positions of the period's labels, earliest first."""
    if time.ordered:
        return np.arange(len(time.labels))
    if (natural := natural_order(time.labels)) is not None and not natural[1]:
        return np.array(natural[0])
    raise DataError(
        f"The order of the periods in {time.name} cannot be told from "
        f"{listing(map(repr, time.labels))}. Give {time.name} as numbers, dates or an ordered "
        "Categorical."
    )


def _covariate_cells(design: Design) -> Array:
    """Each row's cell, numbered in the order of the covariates' values."""
    cells = distinct_rows(design.x.T[1:], design.nobs)
    if len(cells.first) > min(MAX_CELLS, max(design.nobs // 4, 1)):
        counts = {name: design.frame[name].nunique() for name in design.covariate_columns}
        name = max(counts, key=counts.__getitem__)
        raise DataError(
            f"The covariates make {len(cells.first):,} cells in {design.nobs:,} rows, and {name} "
            f"has {counts[name]:,} values. Changes-in-changes takes discrete covariates, with at "
            f"most {MAX_CELLS:,} cells that each occur in every period. Cut {name} into a few "
            "bins, as with pd.qcut, or drop it."
        )
    columns = (design.frame[name] for name in design.covariate_columns)
    least = [pd.Series(sort_key(c)).groupby(cells.codes).min() for c in columns]
    return np.argsort(np.lexsort([*design.x[cells.first].T, *least[::-1]]))[cells.codes]


class Layout:
    """A *stratum* is one group's rows in one covariate cell. Each has rows in every period."""

    def __init__(self, design: Design) -> None:
        self.design = design
        self.group, self.time = design.did
        for role, part in (("group", self.group), ("period", self.time)):
            if len(part.labels) < 2:
                raise DataError(
                    f"The {role} {part.name} is constant. did(group, time) needs rows from at "
                    f"least two {role}s."
                )
        order = _chronology(self.time)
        self.periods: list[Any] = [self.time.labels[k] for k in order]
        self.period = np.argsort(order)[self.time.codes]  #: of each row
        self.cell = _covariate_cells(design)  #: of each row
        self.ngroups, self.nperiods = len(self.group.labels), len(order)
        self.ncells = int(self.cell.max()) + 1
        keys, self.stratum = np.unique(
            self.cell * self.ngroups + self.group.codes, return_inverse=True
        )
        if self.ngroups == 2:  # both are needed in every cell
            keys, self.stratum = np.arange(2 * self.ncells), keys[self.stratum]
        self.cell_of, self.group_of = np.divmod(keys, self.ngroups)  #: of each stratum
        self._check_filled()

    def _check_filled(self) -> None:
        seen = np.unique(self.stratum * self.nperiods + self.period)
        missing = len(self.cell_of) * self.nperiods - len(seen)
        if not missing:
            return
        first = int(np.argmax(np.r_[seen, -1] != np.arange(len(seen) + 1)))
        stratum, period = divmod(first, self.nperiods)
        others = f" ({missing - 1:,} more cells are empty)" if missing > 1 else ""
        coarsen = ", or coarsen the covariates" if self.ncells > 1 else ""
        raise DataError(
            f"No row has {self.group_text([self.group_of[stratum]])} and "
            f"{self.period_text(period)}{self.cell_text(self.cell_of[stratum], ' where ')}"
            f"{others}. Every group needs rows in every period: merge or drop groups or "
            f"periods{coarsen}."
        )

    @property
    def named_treated(self) -> int | None:
        """Of two groups, the one whose label says that it is treated, if one does."""
        labels = self.group.labels
        if labels == (0, 1):
            return 1
        text = len(labels) == 2 and isinstance(labels[0], str)
        return affirmative(pd.Categorical(labels, categories=labels)) if text else None

    def group_text(self, groups: Any) -> str:
        """Such as "state = NJ, PA"."""
        return f"{self.group.name} = {listing(level_name(self.group.labels[g]) for g in groups)}"

    def period_name(self, period: int) -> str:
        """A period's label, without the time of a date."""
        return level_name(self.periods[period]).removesuffix(" 00:00:00")

    def period_text(self, period: int) -> str:
        """Such as "year = 1992"."""
        return f"{self.time.name} = {self.period_name(period)}"

    def pair_text(self, pair: int) -> str:
        """Such as "1991 to 1992". Pair k is periods k and k + 1."""
        return f"{self.period_name(pair)} to {self.period_name(pair + 1)}"

    def cell_text(self, cell: int, lead: str = "") -> str:
        """Such as "male = 1, age 18 to 30", or nothing if there are no covariates."""
        rows, parts = np.flatnonzero(self.cell == cell), []
        for name in self.design.covariate_columns:
            values = [level_name(v) for v in sorted(self.design.frame[name].iloc[rows].unique())]
            single = len(values) == 1
            parts.append(
                f"{name} = {values[0]}" if single else f"{name} {values[0]} to {values[-1]}"
            )
        return lead + ", ".join(parts) if parts else ""
