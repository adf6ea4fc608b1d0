"""The decorators of compiled kernels."""

import logging
import os
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_F = TypeVar("_F", bound=Callable[..., Any])
_UNCACHED = "_RELNAV_UNCACHED"
"""Set once the user has been told, in the environment so that the nodes of a graph do not each say it again."""


def _compiled(function: _F, **options: Any) -> _F:
    compiler = partial(numba.njit, error_model="numpy", nogil=True, no_cfunc_wrapper=True, **options)
    try:
        return cast(_F, compiler(cache=True)(function))
    except RuntimeError:  # Numba can write neither beside the source nor in the user's cache
        if _UNCACHED not in os.environ:
            os.environ[_UNCACHED] = "1"
            logging.getLogger("relnav").warning(
                "the install and the home are read-only, so each run compiles anew; "
                "set NUMBA_CACHE_DIR to a folder that can keep the result"
            )
        return cast(_F, compiler(cache=False)(function))


def kernel(function: _F) -> _F:
    """Compile on first use and keep the result on disk. Division by zero gives Inf, as in NumPy."""
    return _compiled(function)


def tight_loop(function: _F) -> _F:
    """A kernel that allocates nothing and meets no NaN, so it needs neither reference counts nor strict arithmetic."""
    return _compiled(function, fastmath=True, _nrt=False)


def inner(function: _F) -> _F:
    """A kernel that is called in another's inner loop and allocates nothing: inlined, and without reference counts."""
    return _compiled(function, forceinline=True, _nrt=False)


def on_compiling(notice: Callable[[], None]) -> AbstractContextManager[Any]:
    """Within this context, `notice` is called before each kernel that is not found on disk is compiled.

    Where kernels cannot be kept, that has been said already, and it is not called.
    """

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"].py_func.__module__.startswith("relnav") and _UNCACHED not in os.environ:
                notice()

        def on_end(self, _: Any) -> None:
            pass

    return cast(AbstractContextManager[Any], event.install_listener("numba:compile", Listener()))
