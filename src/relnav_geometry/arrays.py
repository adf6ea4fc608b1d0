"""The array type, and the decorator of compiled kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
_F = TypeVar("_F", bound=Callable[..., Any])


def kernel(function: _F) -> _F:
    """Compile on first use and keep the result on disk. Division by zero gives Inf, as in NumPy."""
    return cast(_F, numba.njit(cache=True, error_model="numpy", nogil=True)(function))


def tight_loop(function: _F) -> _F:
    """A kernel that allocates nothing and meets no NaN, so it needs neither reference counts nor strict arithmetic."""
    compiler: Any = numba.njit
    return cast(_F, compiler(cache=True, error_model="numpy", nogil=True, fastmath=True, _nrt=False)(function))
