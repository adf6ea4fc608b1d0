"""The decorators of compiled kernels."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_F = TypeVar("_F", bound=Callable[..., Any])
_compiler: Any = partial(numba.njit, cache=True, error_model="numpy", nogil=True, no_cfunc_wrapper=True)


def kernel(function: _F) -> _F:
    """Compile on first use and keep the result on disk. Division by zero gives Inf, as in NumPy."""
    return cast(_F, _compiler()(function))


def tight_loop(function: _F) -> _F:
    """A kernel that allocates nothing and meets no NaN, so it needs neither reference counts nor strict arithmetic."""
    return cast(_F, _compiler(fastmath=True, _nrt=False)(function))


def inner(function: _F) -> _F:
    """A kernel that is called in another's inner loop and allocates nothing: inlined, and without reference counts."""
    return cast(_F, _compiler(forceinline=True, _nrt=False)(function))


def on_compiling(notice: Callable[[], None]) -> AbstractContextManager[Any]:
    """Within this context, `notice` is called before each kernel that is not found on disk is compiled."""

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, started: Any) -> None:
            if started.data["dispatcher"].py_func.__module__.startswith("relnav"):
                notice()

        def on_end(self, _: Any) -> None:
            pass

    return cast(AbstractContextManager[Any], event.install_listener("numba:compile", Listener()))
