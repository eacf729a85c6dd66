"""Type aliases shared by every layer."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

#: What an estimator solves for: named arrays whose shapes do not depend on the row weights.
Parameters = dict[str, Array]
