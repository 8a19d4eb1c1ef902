"""How loops are compiled. Each frees the GIL, and is kept on the disk for later runs.

A first run waits for the compiler, so kernels are kept small: their callers allocate the arrays,
and what only other kernels call gets no wrapper for Python.
"""

from typing import Any

from numba import njit

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_INNER: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}

kernel = njit(cache=True, **_OPTIONS)
fast_kernel = njit(cache=True, fastmath=True, **_OPTIONS)
"""It may reorder sums, and assumes that there is no NaN."""
inner = njit(**_INNER)
fast_inner = njit(fastmath=True, **_INNER)
