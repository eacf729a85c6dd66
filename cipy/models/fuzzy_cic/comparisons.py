"""Two-by-two comparisons of switching groups with control groups, under any row weights."""

from functools import cached_property

import numpy as np

from cipy._typing import Array
from cipy.errors import DataError, IdentificationError
from cipy.models.fuzzy_cic.rates import Rates
from cipy.models.fuzzy_cic.roles import CONTROL, FALLING, RISING
from cipy.models.fuzzy_cic.transport import GUARD, carry

#: The four runs of rows in each arm of a comparison: the paper's 00, 01, 10 and 11.
CONTROLS_BEFORE, CONTROLS_AFTER, BEFORE, AFTER = range(4)


class Comparisons:
    """One comparison for each pair of periods, covariate cell and direction of change.

    Rows are sorted once, so that a draw takes one pass over them. Arrays over runs are comparisons
    by arms by 4.
    """

    def __init__(self, rates: Rates, roles: Array) -> None:
        layout, design = rates.layout, rates.layout.design
        self.layout, self.roles = layout, roles
        site = (np.arange(len(roles))[:, None] * layout.ncells + layout.cell_of).ravel()
        roles, entries, keys = roles.ravel(), [], []
        for way, sign in enumerate((RISING, FALLING)):
            moving = roles == sign
            links = moving | ((roles == CONTROL) & np.isin(site, site[moving]))
            entries.append(np.flatnonzero(links[rates.link]))
            keys.append(2 * rates.link[entries[-1]] + way)
        entry = np.concatenate(entries)
        members, member = np.unique(np.concatenate(keys), return_inverse=True)
        names, owner = np.unique(2 * site[members // 2] + members % 2, return_inverse=True)
        self.count, self.signs = len(names), 1.0 - 2.0 * (names % 2)
        self.pairs, self.cells = np.divmod(names // 2, layout.ncells)

        rows, later = rates.rows[entry], rates.later[entry]
        part = np.where(roles[rates.link[entry]] == CONTROL, CONTROLS_BEFORE, BEFORE) + later
        arm = design.d[rows].astype(np.int64)
        run = np.ravel_multi_index((owner[member], arm, part), (self.count, 2, 4))
        self.values, places = np.unique(design.y[rows], return_inverse=True)
        order = np.argsort(run * len(self.values) + places)
        self.rows, self.run, self.places = rows[order], run[order], places[order] + 1
        self.slot, self.nslots = (2 * member + later)[order], 2 * len(members)
        self.centred = design.y[self.rows] - self.values[len(self.values) // 2]
        self.starts = np.searchsorted(self.run, np.arange(8 * self.count + 1))
        self.sizes = np.diff(self.starts).reshape(-1, 2, 4)

        #: Arms that the controls lack, and that take the other arm's trend (Theorem 4.2).
        self.borrowed = (self.sizes[..., :BEFORE] == 0).any(axis=-1)
        self.sources = np.arange(2 * self.count) ^ self.borrowed.ravel()
        if len(alone := np.flatnonzero(self.sizes[..., CONTROLS_BEFORE].sum(axis=1) == 0)):
            raise DataError(
                f"No control group has rows for {self.text(alone[0])}. Coarsen the covariates, or "
                "drop the rows of that cell."
            )

    def text(self, comparison: int) -> str:
        """Such as "year 1991 to 1992 where male = 1"."""
        layout = self.layout
        cell = layout.cell_text(self.cells[comparison], " where ")
        return f"{layout.time.name} {layout.pair_text(self.pairs[comparison])}{cell}"

    @cached_property
    def part(self) -> Array:
        """Which of the four runs each entry is in, such as ``BEFORE``."""
        return self.run % 4

    @cached_property
    def block(self) -> Array:
        """Each entry's place in an array of comparisons by arms."""
        return self.run // 4

    @property
    def arm(self) -> Array:
        """Each entry's treatment."""
        return self.block % 2

    @property
    def comparison(self) -> Array:
        """Each entry's comparison."""
        return self.block // 2

    @property
    def later(self) -> Array:
        """Whether each entry is in the later of its two periods."""
        return (self.part == CONTROLS_AFTER) | (self.part == AFTER)

    @cached_property
    def cluster_counts(self) -> Array:
        """The number of clusters of controls, and of switchers, in the period that has fewer."""
        sampling = self.layout.design.sampling
        counts = [sampling.clusters_among(self.rows[self.part == part]) for part in range(4)]
        return np.reshape(counts, (2, 2)).min(axis=1)

    def sums(self, values: Array) -> Array:
        """Totals of something over each run."""
        return np.bincount(self.run, values, 8 * self.count).reshape(-1, 2, 4)

    def of_source(self, runs: Array) -> Array:
        """An array over runs, taken from the arm that gives each arm its trend."""
        return runs.reshape(-1, 4)[self.sources].reshape(-1, 2, 4)


class Weighted:
    """The comparisons under one set of row weights.

    A stratum's earlier rows are scaled to the weight of its later ones. Pooled groups then keep
    one mix over time, and each comparison counts by its number of compliers.
    """

    def __init__(
        self, comparisons: Comparisons, weights: Array, sites: Array | None = None
    ) -> None:
        """``sites`` gives each pair of periods and cell another weight of later switchers."""
        self.of = comparisons
        weights = weights[comparisons.rows]
        sizes = np.bincount(comparisons.slot, weights, comparisons.nslots).reshape(-1, 2)
        scale = np.where(sizes[:, :1] > 0.0, sizes[:, 1:] / np.maximum(sizes, 1e-300), 0.0)
        self.weights = weights * scale.ravel()[comparisons.slot]
        self.totals = comparisons.sums(self.weights)
        self.signs = comparisons.signs
        if sites is not None:
            site = comparisons.pairs * comparisons.layout.ncells + comparisons.cells
            own = np.bincount(site, self.totals[..., AFTER].sum(axis=1))[site]
            self.signs = self.signs * sites[site] / np.where(own > 0.0, own, np.inf)
        #: The weight of each comparison's compliers.
        self.compliers = self.signs * (self.totals[:, 1, AFTER] - self.totals[:, 1, BEFORE])

    @cached_property
    def rates(self) -> Array:
        """Treatment rates: comparisons by 4."""
        return self.totals[:, 1] / np.maximum(self.totals.sum(axis=1), 1e-300)

    @cached_property
    def factors(self) -> Array:
        """What a later switcher's weight counts for in the compliers' distribution of each arm."""
        total = self.compliers.sum()
        if abs(total) <= GUARD * self.mass:
            raise IdentificationError(
                "The treatment rate does not change among these rows, so they hold no compliers."
            )
        return self.signs[:, None] * np.array([-1.0, 1.0]) / total

    @cached_property
    def unmatched(self) -> Array:
        """Arms with outcomes to carry forward, and no controls in one of the periods."""
        empty = (self.of.of_source(self.totals)[..., :BEFORE] == 0.0).any(axis=-1)
        return empty & (self.totals[..., BEFORE] > 0.0) & (self.signs != 0.0)[:, None]

    def observed(self, factors: Array) -> Array:
        """Jumps of the switchers' later outcomes: arms by places."""
        of, width = self.of, len(self.of.values) + 2
        by_run = (factors[..., None] * (np.arange(4) == AFTER)).ravel()
        where = of.arm * width + of.places
        return np.bincount(where, self.weights * by_run[of.run], 2 * width).reshape(2, width)

    def carried(self, factors: Array, *, bounded: bool, tied: bool) -> Array:
        """Jumps of their earlier outcomes, carried forward: sides by arms by places.

        Unless ``bounded``, the controls' treatment rate is taken to be stable.
        """
        of, ratios, sources = self.of, np.ones((self.of.count, 2)), self.of.sources
        if bounded:
            before, after = self.totals[..., CONTROLS_BEFORE], self.totals[..., CONTROLS_AFTER]
            ratios = after / np.where(before > 0.0, before, np.inf)
            ratios[np.abs(ratios - 1.0) < GUARD] = 1.0
            sources = np.arange(2 * of.count)
        elif self.unmatched.any():
            comparison, arm = np.argwhere(self.unmatched)[0]
            raise IdentificationError(
                f"For {of.text(comparison)}, no control is {'treated' if arm else 'untreated'} in "
                "one of the periods. Merge cells or groups, or use identification='bounds'."
            )
        jumps = np.zeros((2, 2, len(of.values) + 2))
        blocks = self.totals.ravel(), sources, ratios.ravel(), factors.ravel()
        carry(of.places, self.weights, of.starts, *blocks, tied, jumps)
        return jumps

    @property
    def mass(self) -> float:
        """The weight of the switching groups' later rows."""
        return float(np.abs(self.signs) @ self.totals[..., AFTER].sum(axis=1))

    def linear_gaps(self) -> tuple[float, float, float]:
        """Totals over the switchers' later rows, of what the linear Wald ratios divide.

        They are the outcome's double difference, its time-corrected change, and the treatment's
        double difference.
        """
        totals, sums = self.totals, self.of.sums(self.weights * self.of.centred)
        means = self.of.of_source(sums / np.maximum(totals, 1e-300))
        trend = totals[..., BEFORE] * (means[..., CONTROLS_AFTER] - means[..., CONTROLS_BEFORE])
        corrected = self.signs @ (sums[..., AFTER] - sums[..., BEFORE] - trend).sum(axis=1)
        size, twice = totals.sum(axis=1), np.array([1.0, -1.0, -1.0, 1.0])
        shares = self.signs * size[:, AFTER]
        outcome = shares @ (sums.sum(axis=1) / np.maximum(size, 1e-300)) @ twice
        if ((size[:, CONTROLS_AFTER] == 0.0) & (shares != 0.0)).any():
            outcome = np.nan
        return outcome, np.nan if self.unmatched.any() else corrected, shares @ self.rates @ twice
