"""Linear algebra on one thread.

The work comes in blocks that fit the processor's cache, where more threads only slow it down. One
thread also keeps bootstrap workers from competing, and rounds sums alike in each of them.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock, _restore = threading.Lock(), ExitStack()
_users = 0


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's, so the last caller to leave restores the user's setting."""
    global _users
    with _lock:
        if not _users:
            _restore.enter_context(_controller().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()
