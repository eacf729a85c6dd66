"""Seeded random numbers."""

import numpy as np
from scipy.special import ndtri

from cipy._typing import Array


class Noise:
    """Random numbers that a seed fixes for good.

    NumPy promises a stable stream only for raw bits. Saved results regenerate each draw's weights
    from the seed, so every distribution here is a plain transformation of those bits.
    """

    def __init__(self, *seed: int) -> None:
        self._bits = np.random.PCG64(np.random.SeedSequence(seed[0], spawn_key=seed[1:]))

    def uniform(self, *shape: int) -> Array:
        """Uniform numbers strictly inside (0, 1)."""
        return ((self._bits.random_raw(shape) >> np.uint64(12)) + 0.5) * 2.0**-52

    def normal(self, *shape: int) -> Array:
        """Standard normal numbers."""
        return ndtri(self.uniform(*shape))
