"""Contrasts of smoothed distribution functions inside overlapping windows, with derivatives.

An *entry* is one row in one window. Entries are stored by row: those of row ``i`` run from
``starts[i]`` to ``starts[i + 1]``.
"""

import numpy as np

from cipy._typing import Array
from cipy.numerics.jit import inline, kernel


@inline
def _ramp(t: float) -> float:
    """The integral of the biweight density up to ``t``."""
    t = min(max(t, -1.0), 1.0)
    return 0.5 + t * (15.0 - t * t * (10.0 - 3.0 * t * t)) / 16.0


@kernel
def add_quantiles(
    order: Array, values: Array, starts: Array, windows: Array, shares: Array, out: Array
) -> None:
    """Smoothed quantiles of each window, at the middles of equal slices of probability.

    The first column of ``values`` is the variable, which ``order`` sorts, and the others are its
    derivatives. ``shares`` sum to one in a window. ``out`` is windows by slices by columns.
    """
    count = out.shape[1]
    reached = np.zeros(out.shape[0])
    for i in order:
        for entry in range(starts[i], starts[i + 1]):
            window = windows[entry]
            low = reached[window]
            high = reached[window] = low + shares[entry] * count
            for k in range(int(low), min(int(high) + 1, count)):
                weight = _ramp(2.0 * (high - k) - 1.0) - _ramp(2.0 * (low - k) - 1.0)
                for j in range(values.shape[1]):
                    out[window, k, j] += weight * values[i, j]


@kernel
def add_contrasts(
    values: Array,
    starts: Array,
    windows: Array,
    loadings: Array,
    centres: Array,
    widths: Array,
    out: Array,
) -> None:
    """Sums of ``loadings`` times the smoothed indicator of ``value <= centre``.

    ``centres`` and ``widths`` are windows by thresholds by columns, and ``out`` is windows by
    thresholds by contrasts by columns. In all, columns after the first hold derivatives.
    """
    columns = values.shape[1]
    term = np.empty(columns)
    for i in range(values.shape[0]):
        for entry in range(starts[i], starts[i + 1]):
            window = windows[entry]
            for k in range(centres.shape[1]):
                t = (centres[window, k, 0] - values[i, 0]) / widths[window, k, 0]
                if t >= 1.0:
                    for c in range(loadings.shape[1]):
                        out[window, k, c, 0] += loadings[entry, c]
                elif t > -1.0:
                    density = 0.9375 * (1.0 - t * t) ** 2 / widths[window, k, 0]
                    term[0] = _ramp(t)
                    for j in range(1, columns):
                        moved = centres[window, k, j] - values[i, j] - t * widths[window, k, j]
                        term[j] = density * moved
                    for c in range(loadings.shape[1]):
                        loading = loadings[entry, c]
                        for j in range(columns):
                            out[window, k, c, j] += loading * term[j]
