"""The sizes past which a request is refused, before anything large is allocated."""

import math
import os

from cipy.errors import CipyError

MAX_COLUMNS = 2_000

#: The most numbers of each kind for each gigabyte allowed. Several copies are alive at once.
_PER_GB = {
    "design": 15_000_000,
    "draws": 7_500_000,
    "refits": 60_000_000,
    "equations": 3_000_000,
    "grid": 125_000,
}
_USUAL_GB = 4.0


def _gigabytes() -> float:
    given = os.environ.get("CIPY_MEMORY_GB", _USUAL_GB)
    try:
        if 0.0 < float(given) < math.inf:
            return float(given)
    except ValueError:
        pass
    raise CipyError(f"CIPY_MEMORY_GB must be a positive number, not {given!r}.")


def check_size(kind: str, counts: dict[str, int], mend: str) -> None:
    """Refuse a product of named counts that is over the limit for its kind."""
    total, limit = math.prod(map(int, counts.values())), int(_PER_GB[kind] * _gigabytes())
    if total > limit:
        parts = " by ".join(f"{count:,} {name}" for name, count in counts.items())
        raise CipyError(
            f"{parts} make {total:,} numbers; the limit is {limit:,}. {mend} On a machine with "
            f"over {_gigabytes():g} GB to spare, the environment variable CIPY_MEMORY_GB raises it."
        )


def check_draws(reps: int, values: int) -> None:
    """The limit on the values that one request draws."""
    mend = "Ask for fewer points or doses at a time, or use a smaller reps=."
    check_size("draws", {"draws": max(reps, 1), "values": values}, mend)
