"""Distributional treatment effects with instruments, from a formula.

The names exported here are the public interface. Modules below this one are private, except
``cipy.datasets``.
"""

from typing import Any

from cipy import datasets
from cipy._version import __version__
from cipy.api import fit, load
from cipy.errors import (
    CipyError,
    CipyWarning,
    DataError,
    FormulaError,
    IdentificationError,
    WeakIdentificationWarning,
)
from cipy.inference.intervals import HypothesisTest
from cipy.models import table as _table
from cipy.results.comparison import Comparison, compare
from cipy.results.estimate import Estimate
from cipy.results.results import Results
from cipy.simulation import Simulation, simulate

_CLASSES = {entry.name: method for method, entry in _table.METHODS.items()}

__all__ = [
    "CipyError",
    "CipyWarning",
    "Comparison",
    "DataError",
    "Estimate",
    "FormulaError",
    "HypothesisTest",
    "IdentificationError",
    "Results",
    "Simulation",
    "WeakIdentificationWarning",
    "__version__",
    "compare",
    "datasets",
    "fit",
    "load",
    "simulate",
]
__all__ += list(_CLASSES)


def __getattr__(name: str) -> Any:
    """Model classes are imported on first use."""
    if name not in _CLASSES:
        raise AttributeError(f"module 'cipy' has no attribute {name!r}")
    return _table.model_class(_CLASSES[name])


def __dir__() -> list[str]:
    return __all__
