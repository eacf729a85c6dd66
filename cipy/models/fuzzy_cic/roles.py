"""Who is compared with whom, and the pretest that chooses between a point and bounds."""

from typing import Any, NamedTuple

import numpy as np

from cipy._typing import Array
from cipy.errors import CipyError, DataError, IdentificationError, Note, listing, suggest
from cipy.formula.matrices import level_name
from cipy.models.fuzzy_cic.layout import Layout
from cipy.models.fuzzy_cic.rates import Rates

#: A link's role. A switching link has the sign of its change in treatment rate. Files hold these.
FALLING, UNUSED, RISING, CONTROL = -1, 0, 1, 2


def switching(roles: Array) -> Array:
    """Which links hold compliers."""
    return np.abs(roles) == RISING


def named_controls(layout: Layout, control: Any) -> Array:
    """Which groups ``control=`` names."""
    group = layout.group
    positions = {label: k for k, label in enumerate(group.labels)}
    named = np.zeros(layout.ngroups, dtype=bool)
    for label in control if np.iterable(control) and not isinstance(control, str) else [control]:
        if not np.isscalar(label) or label not in positions:
            known = [level_name(name) for name in group.labels]
            raise DataError(
                f"control= names {label!r}, which is not a value of {group.name}."
                f"{suggest(label, known)} Choose from {listing(known, 12)}."
            )
        named[positions[label]] = True
    if named.all() or not named.any():
        raise CipyError(f"control= must name some values of {group.name}, and not all of them.")
    return named


def _steadier(layout: Layout, change: Array, notes: list[Note]) -> Array:
    """Of two groups in two periods, the one whose treatment rate moves less."""
    control = int(abs(change[1]) < abs(change[0]) - 1e-12)
    if control == layout.named_treated:
        notes.append(
            Note(
                f"{layout.group_text([control])} serves as the control group, because its "
                "treatment rate changes less. To choose for yourself, pass control=."
            )
        )
    return np.arange(2) == control


def _against_named(rates: Rates, named: Array, clear: Array) -> Array:
    """Groups that do not move clearly on their own still count if they do so together."""
    roles, group_of = np.where(named, CONTROL, clear), rates.layout.group_of
    rest = roles == UNUSED
    if len(roles) == 1:
        direction = np.where(rates.by_pair(~named[group_of]).change < 0.0, FALLING, RISING)
    else:
        t = rates.by_pair(rest[:, group_of]).t
        direction = np.sign(t) * (np.abs(t) > rates.clear(len(t)))
    return np.where(rest, direction[:, None], roles)


def _against_stable(
    rates: Rates, change: Array, t: Array, clear: Array, notes: list[Note]
) -> Array:
    """Stable groups are the controls. If no switch has one, the steadiest group stands in."""
    layout = rates.layout
    roles = np.where(np.abs(t) <= rates.critical, CONTROL, clear)
    moving, anchored = switching(roles).any(axis=1), (roles == CONTROL).any(axis=1)
    if not (moving & anchored).any():
        roles[moving, np.abs(change[moving]).argmin(axis=1)] = CONTROL
    elif len(lost := np.flatnonzero(moving & ~anchored).tolist()):
        roles[lost] = UNUSED
        notes.append(
            Note(
                f"No group has a stable treatment rate from {listing(map(layout.pair_text, lost))}"
                f" of {layout.time.name}, so those compliers are left out. To bound their effects, "
                "name a control group with control=."
            )
        )
    return roles


def _note_close_calls(layout: Layout, margins: Array, notes: list[Note]) -> None:
    """Picking groups whose change only just shows favours those in which noise added to it."""
    close = int(np.sum((margins > 0.0) & (margins < 1.0)))
    if 4 * close > np.sum(margins > 0.0):
        notes.append(
            Note(
                f"Groups count as switching when their treatment rate changes clearly, and {close} "
                f"of {np.sum(margins > 0.0)} switches only just do. Choosing them so can bias the "
                f"effects. Merge values of {layout.group.name} that switch at the same date."
            )
        )


def choose_roles(rates: Rates, control: Any, notes: list[Note]) -> Array:
    """Each link's role: pairs by strata."""
    layout, groups = rates.layout, rates.by_group()
    margins = np.abs(groups.t) - rates.clear(groups.t.size)
    clear = np.sign(groups.t) * (margins > 0.0)
    if control is not None:
        roles = _against_named(rates, named_controls(layout, control), clear)
    elif groups.t.shape == (1, 2):
        roles = _against_named(rates, _steadier(layout, groups.change[0], notes), clear)
    else:
        roles = _against_stable(rates, groups.change, groups.t, clear, notes)
    used = switching(roles).any(axis=1)
    roles[~used] = UNUSED
    if unclear := int(np.sum(roles[used] == UNUSED)):
        message = (
            f"In {unclear:,} of {roles[used].size:,} cases a group is left out of a comparison of "
            "two periods, because it is neither a control nor clearly changes its treatment rate."
        )
        notes.append(Note(message, "note"))
    if len(roles) > 1 or (control is None and layout.ngroups > 2):
        _note_close_calls(layout, margins[switching(roles)], notes)
    roles = roles[:, layout.group_of].astype(np.int8)
    # A cell that moves against its group has compliers too, and must not get a negative weight.
    own = rates.changes(np.arange(roles.size).reshape(roles.shape)).t.reshape(roles.shape)
    contrary = switching(roles) & (own * roles < -rates.clear(int(switching(roles).sum())))
    roles[contrary] *= -1
    if not switching(roles).any() or rates.pooled(switching(roles), roles).change[0] <= 0.0:
        raise IdentificationError(
            f"The rate of {layout.design.treatment.name} does not change over {layout.time.name} "
            f"in any group of {layout.group.name} that could be compared with another, or not "
            "clearly, so there are no compliers (the rank condition fails). Merge small groups, "
            "or name the control groups with control=."
        )
    return roles


def earlier_roles(rates: Rates, roles: Array, lag: int) -> Array:
    """The same groups ``lag`` periods earlier, less those whose treatment rate moved then."""
    moved = np.zeros_like(roles)
    moved[:-lag] = roles[lag:]
    t = rates.by_group().t
    moved[(np.abs(t) > rates.clear(t.size))[:, rates.layout.group_of]] = UNUSED
    moved[switching(moved)] = RISING
    for links in moved:
        anchored = np.isin(rates.layout.cell_of, rates.layout.cell_of[links == CONTROL])
        links[~anchored] = UNUSED
    return moved


class Pretest(NamedTuple):
    """Whether the controls' treatment rate is stable (section 5), overall and in each part."""

    t: float
    critical: float
    largest: float  #: the largest absolute t in one pair of periods, or one of its cells
    clear: float

    @classmethod
    def of(cls, rates: Rates, roles: Array) -> "Pretest":
        """Test the links that are controls."""
        layout, controls = rates.layout, roles == CONTROL
        cells = np.arange(len(roles))[:, None] * layout.ncells + layout.cell_of
        parts = np.r_[rates.by_pair(controls).t, rates.changes(np.where(controls, cells, -1)).t]
        clear = rates.clear(len(np.unique(cells[controls])))
        t = abs(float(rates.pooled(controls).t[0]))
        return cls(t, rates.critical, float(np.abs(parts).max()), clear)

    @property
    def stable(self) -> bool:
        """Whether the pretest allows a point estimate."""
        return self.t <= self.critical and self.largest <= self.clear

    def __str__(self) -> str:
        if self.stable:
            return f"|t| = {self.t:.2f}, under {self.critical:.2f}"
        if self.t > self.critical:
            return f"|t| = {self.t:.2f}, over {self.critical:.2f}"
        return f"|t| = {self.largest:.2f} in one cell or period, over {self.clear:.2f}"
