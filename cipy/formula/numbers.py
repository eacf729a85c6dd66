"""Numbers that a plain cast to float64 would change."""

from numbers import Number
from typing import Any

import numpy as np

from cipy._typing import Array

#: Whole numbers from here on can share a float64.
LONG = 2**53


def widened(values: Array) -> Array:
    """Floats as float64. A narrower one becomes the short decimal that it prints as, if any."""
    wide = values.astype(np.float64)
    if values.dtype.kind != "f" or values.dtype.itemsize >= 8:
        return wide
    flat, narrow = wide.reshape(-1), values.reshape(-1)
    left = np.flatnonzero(np.isfinite(flat) & (flat != np.rint(flat)))
    digits = np.finfo(values.dtype).precision
    places = digits - 1 - np.floor(np.log10(np.abs(flat[left])))
    for extra in (0, 1):
        scale = 10.0 ** np.maximum(places + extra, 0)
        short = np.rint(flat[left] * scale) / scale
        same = short.astype(values.dtype) == narrow[left]
        flat[left[same]] = short[same]
        left, places = left[~same], places[~same]
    return flat.reshape(values.shape)


def as_typed(value: Any) -> Any:
    """A narrow float, or an array of them, as ``widened`` reads a column. Others are unchanged."""
    if isinstance(value, (np.generic, np.ndarray)) and value.dtype in (np.float32, np.float16):
        return widened(np.asarray(value))[()]
    return value


def is_long(value: Any) -> bool:
    """Whether a value is a whole number that a float64 may not hold."""
    whole: Any = isinstance(value, Number) and not isinstance(value, (float, complex)) and value
    return bool(abs(whole) >= LONG and whole == int(whole))
