"""The package's one JIT decorator, and dispatch on the type of a kernel's first argument."""

import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.extending import overload

from bctx_fast.utils.compiling import Translator, kernel_of

Kernel = Callable[..., Any]
_PACKAGE = Path(__file__).parents[1]
_SIMD = "bctx_fast.utils.simd"


class _ForgivingCache(FunctionCache):
    """A cache only saves time, so one that is damaged or full must cost no more than that."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # Unpickling damaged bytes can raise anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            super().save_overload(*arguments)


def jit(
    *, inline: bool = False, reorder: bool = False, heap: bool = False, generic: bool = False, scalar: bool = False
) -> Callable[[Kernel], Kernel]:
    """Compile a kernel, cached on disk where that is possible.

    inline: fold it into its callers, so that constant sizes unroll its loops.
    reorder: sums may be reassociated, which SIMD needs. Infinities and NaN keep their meaning.
    heap: it makes or returns arrays. Others count no references, so they compile and run faster.
    scalar: its loops are short or branch, so vectorising them would only cost time to compile.
    generic: it calls a `dispatched` function, whose versions may be in any file.
    """

    def compile_kernel(function: Kernel) -> Kernel:
        if numba.config.DISABLE_JIT:
            return function
        # Numba names cache files after the function, and notices no change to a callee in another file.
        if stamp := _package_stamp() if generic else _callee_stamp(function.__module__):
            function.__qualname__ += f"_{stamp:08x}"
        options = {"nogil": True, "error_model": "numpy", "forceinline": inline, "_nrt": heap}
        kernel = kernel_of(function, options | {"fastmath": {"reassoc", "contract"} if reorder else False}, scalar)
        with suppress(RuntimeError, OSError):  # No folder for the cache can be written.
            kernel._cache = _ForgivingCache(function)
        return kernel

    return compile_kernel


def cache_folder() -> str | None:
    """Where kernels are kept, or None if nowhere can be written."""
    with suppress(RuntimeError, OSError):
        return str(
            Path(_ForgivingCache(_package_stamp.__wrapped__).cache_path).parents[0 if numba.config.CACHE_DIR else 1]
        )
    return None


def dispatched(declaration: Kernel) -> Any:
    """A step that each kind of part does in its own way, chosen by the NamedTuple that comes first.

    `@step.register(Kind)` adds a version. The choice is made while compiling, so it is free and can be cached.
    """
    versions: dict[type, Kernel] = {}

    def call(*arguments: Any) -> Any:
        return versions[type(arguments[0])](*arguments)

    def register(kind: type) -> Callable[[Kernel], Kernel]:
        return lambda version: versions.setdefault(kind, version)

    call.__name__, call.__doc__ = declaration.__name__, declaration.__doc__
    options = {"error_model": "numpy", "forceinline": True, "_nrt": False, "pipeline_class": Translator}
    overload(call, jit_options=options, strict=False)(lambda *types: versions[types[0].instance_class])
    vars(call)["register"] = register
    return call


@cache
def _callee_stamp(module: str) -> int:
    """A checksum of the files whose kernels `module` imports, directly or not."""
    values = list(vars(sys.modules[module]).values())
    imported = {value.__module__ for value in values if hasattr(value, "py_func")}
    imported |= (
        {_SIMD} if sys.modules.get(_SIMD) in [value for value in values if isinstance(value, ModuleType)] else set()
    )
    stamp = 0
    for name in sorted(imported - {module}):
        source = Path(str(sys.modules[name].__file__)).read_bytes()
        stamp = zlib.crc32(source, stamp ^ _callee_stamp(name))
    return stamp


@cache
def _package_stamp() -> int:
    """A checksum of every file that has a kernel."""
    stamp = 0
    for file in sorted(_PACKAGE.rglob("*.py")):
        source = file.read_bytes()
        if b"@jit(" in source or b".register(" in source or b"@_compiled(" in source:
            stamp = zlib.crc32(source, stamp)
    return stamp
