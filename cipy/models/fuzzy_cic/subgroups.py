"""The comparisons that ``where=`` and ``at=`` call for."""

from typing import NamedTuple

import numpy as np

from cipy._typing import Array
from cipy.design.design import Design
from cipy.design.target import Target
from cipy.errors import IdentificationError, listing
from cipy.models.fuzzy_cic.comparisons import Comparisons, Weighted
from cipy.models.fuzzy_cic.layout import Layout
from cipy.models.fuzzy_cic.roles import UNUSED, switching
from cipy.numerics.linear import distinct_rows


class Scope(NamedTuple):
    """Some comparisons. Under ``at=``, also the switchers' later rows and the sites they move to.

    A *site* is a covariate cell in a pair of periods.
    """

    comparisons: Comparisons
    rows: Array | None = None
    sites: Array | None = None

    def weighted(self, weights: Array) -> Weighted:
        """The comparisons under some row weights."""
        if self.rows is None or self.sites is None:
            return Weighted(self.comparisons, weights)
        return Weighted(self.comparisons, weights, np.bincount(self.sites, weights[self.rows]))


def _moved_cells(layout: Layout, moved: Design) -> Array:
    """The cell of each row once its covariates are set, or -1 if the data has no such cell."""
    known = layout.design.x[np.unique(layout.cell, return_index=True)[1]]
    profiles, tolerance = distinct_rows(moved.x.T, moved.nobs), 1e-9 * np.abs(known).max(axis=0)
    matches = [(np.abs(known - row) <= tolerance).all(axis=1) for row in moved.x[profiles.first]]
    return np.array([match.argmax() if match.any() else -1 for match in matches])[profiles.codes]


def scope_of(whole: Comparisons, target: Target) -> Scope:
    """The part of a fit's comparisons that a target is about."""
    rates, roles = whole.rates, whole.roles
    layout, moved = rates.layout, target.design is not rates.layout.design
    entries = (rates.later == 1) & switching(roles).ravel()[rates.link]
    if target.mask is not None:
        split = np.intersect1d(layout.cell[target.mask], layout.cell[~target.mask])
        if len(split):
            raise IdentificationError(
                f"where= keeps only part of the cell {layout.cell_text(split[0])}, and effects are "
                "identified for whole cells. Add the condition to the formula as a covariate."
            )
        entries &= target.mask[rates.rows]
    rows = rates.rows[entries]
    if not len(rows):
        raise IdentificationError(
            "No group whose treatment rate changes has rows that satisfy where=, so there are no "
            "compliers among them. Widen the condition."
        )
    cells = (_moved_cells(layout, target.design) if moved else layout.cell)[rows]
    sites = rates.pair[entries] * layout.ncells + cells
    site_of = np.arange(len(roles))[:, None] * layout.ncells + layout.cell_of
    if cells.min() < 0 or not np.isin(sites, site_of[switching(roles)]).all():
        raise IdentificationError(
            f"at= leads to values of {listing(layout.design.covariate_columns)} that the switching "
            "groups do not have, and changes-in-changes cannot extrapolate. Use values that occur "
            "together in the data, or where=."
        )
    comparisons = Comparisons(
        rates, np.where(np.isin(site_of, sites), roles, UNUSED), whole.pair_weights
    )
    return Scope(comparisons, rows, sites) if moved else Scope(comparisons)
