"""Linear algebra on one thread.

The work comes in blocks that fit the processor's cache, where more threads only slow it down. One
thread also keeps bootstrap workers from competing, and rounds sums alike in each of them.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

from cipy.numerics.jit import interruptible

_limiting = threading.Lock()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Where numerical work is done.

    The limit is the whole process's, and only the thread that set it can lift it. So the first
    caller does both, and callers that overlap with it leave the setting alone.
    """
    with interruptible(), ExitStack() as held:
        if _limiting.acquire(blocking=False):
            held.callback(_limiting.release)
            held.enter_context(_controller().limit(limits=1))
        yield
