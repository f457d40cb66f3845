"""The package's one JIT decorator."""

import sys
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba

Kernel = Callable[..., Any]


def jit(*, inline: bool = False, reorder: bool = False) -> Callable[[Kernel], Kernel]:
    """Compile a kernel, cached on disk where that is possible.

    `inline` folds it into its callers, so that constant sizes unroll its loops.
    `reorder` lets sums be reassociated, which SIMD needs. Infinities and NaN keep their meaning.
    """
    options = {
        "nogil": True,
        "error_model": "numpy",
        "forceinline": inline,
        "fastmath": {"reassoc", "contract"} if reorder else False,
    }

    def compile_kernel(function: Kernel) -> Kernel:
        # Numba names cache files after the function, and notices no change to a callee in another file.
        if stamp := _callee_stamp(function.__module__):
            function.__qualname__ += f"_{stamp:08x}"
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # No folder for the cache can be written.
            return numba.njit(**options)(function)

    return compile_kernel


@cache
def _callee_stamp(module: str) -> int:
    """A checksum of the files whose kernels `module` imports, directly or not."""
    imported = {value.py_func.__module__ for value in vars(sys.modules[module]).values() if hasattr(value, "py_func")}
    stamp = 0
    for name in sorted(imported - {module}):
        source = Path(str(sys.modules[name].__file__)).read_bytes()
        stamp = zlib.crc32(source, stamp ^ _callee_stamp(name))
    return stamp
