"""The array type, and the decorator of compiled kernels."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
_F = TypeVar("_F", bound=Callable[..., Any])
_compiler: Any = partial(numba.njit, cache=True, error_model="numpy", nogil=True, no_cfunc_wrapper=True)


def kernel(function: _F) -> _F:
    """Compile on first use and keep the result on disk. Division by zero gives Inf, as in NumPy."""
    return cast(_F, _compiler()(function))


def tight_loop(function: _F) -> _F:
    """A kernel that allocates nothing and meets no NaN, so it needs neither reference counts nor strict arithmetic."""
    return cast(_F, _compiler(fastmath=True, _nrt=False)(function))
