"""How hot loops are compiled: lazily, cached on disk, and with one notice."""

import sys
from collections.abc import Callable
from multiprocessing import parent_process
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Compiled = TypeVar("Compiled", bound=Callable[..., Any])

# Reordering sums lets loops use vector instructions. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "arcp", "nsz"}


def _compiled(function: Compiled, **options: Any) -> Compiled:
    options.update(nogil=True, error_model="numpy")
    try:
        return cast(Compiled, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the user's cache folder can be written
        return cast(Compiled, numba.njit(**options)(function))


def kernel(function: Compiled) -> Compiled:
    """Compile a loop whose floating-point operations may be reordered."""
    return _compiled(function, fastmath=_REORDER)


def exact_kernel(function: Compiled) -> Compiled:
    """Compile a loop whose floating-point operations must stay as written."""
    return _compiled(function)


def inline(function: Compiled) -> Compiled:
    """Compile a scalar function into its callers, so that their loops still vectorise."""
    compiler = numba.njit(fastmath=_REORDER, error_model="numpy", forceinline=True)
    return cast(Compiled, compiler(function))


class _Notice(event.Listener):
    """Explains the pause, the first time that a kernel is not in the cache."""

    shown = False

    def on_start(self, started: Any) -> None:
        ours = str(started.data["dispatcher"].py_func.__module__).startswith("cipy.")
        if ours and not self.shown and parent_process() is None:
            self.shown = True
            print("cipy: compiling numerical routines; later runs reuse them.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        """Nothing to say."""


event.register("numba:compile", _Notice())
