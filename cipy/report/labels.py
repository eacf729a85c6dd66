"""The words that go with numbers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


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
    quantity: str = ""  #: ``value`` without whom it is about, where that differs
    marks: Mapping[str, float] = field(default_factory=dict)  #: named drifts, for a plot to show


def coordinate_text(value: Any) -> str:
    """A coordinate, for a caption or a name."""
    return f"{value:.5g}" if isinstance(value, float) else str(value)
