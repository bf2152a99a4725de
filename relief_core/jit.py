"""The one way to compile an inner loop: serial, free of the GIL, and cached on disk."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target

from relief_core import progress

Function = TypeVar("Function", bound=Callable[..., Any])

# Everything that helps vectorising, but not the promise of no NaN: NaN marks unknown pixels.
# Test for it with np.isnan: reordering breaks np.isfinite, which Numba computes as x - x.
FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
SETTINGS = {"nogil": True, "fastmath": FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile on first use. Run kernels on threads over tiles; none is parallel by itself.

    Numba's cache sees changes to a kernel's own file only, so keep a kernel in one file with
    the kernels that it calls.
    """
    try:
        # Beside the source, or in the user's cache folder when the install is read-only.
        return cast(Function, numba.njit(cache=True, **SETTINGS)(function))
    except RuntimeError:  # neither can be written
        return cast(Function, numba.njit(**SETTINGS)(function))


def inlined(function: Function) -> Function:
    """Compile a small helper into each kernel that calls it. It cannot allocate."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    return cast(Function, numba.njit(**SETTINGS, **options)(function))


@cache
def start() -> None:
    """Load what Numba otherwise loads when the first kernel is called."""
    with global_compiler_lock:
        cpu_target.target_context.refresh()


class _FirstCompile(event.Listener):
    """Explains the wait, once. Code that is loaded from the cache raises no event."""

    told = False

    def on_start(self, _: event.Event) -> None:
        if not self.told:
            self.told = True
            progress.note(progress.COMPILING)

    def on_end(self, _: event.Event) -> None: ...


event.register("numba:compile", _FirstCompile())
