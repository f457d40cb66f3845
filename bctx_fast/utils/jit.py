"""The package's one JIT decorator, and dispatch on the type of a kernel's first argument."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.extending import overload

from bctx_fast.utils import kernel_cache
from bctx_fast.utils.errors import InputError

Kernel = Callable[..., Any]

# The releases on which the tests run: `make floors` has the first and `make test` the second. On these, kernels compile
# faster, by way of Numba's private API (see `compiling`). Every other release gets plain `njit`.
TESTED_NUMBA = ("0.61", "0.68")


def jit(
    *, inline: bool = False, reorder: bool = False, heap: bool = False, scalar: bool = False
) -> Callable[[Kernel], Kernel]:
    """Compile a kernel that releases the GIL, and cache it on disk where that is possible.

    Parameters
    ----------
    inline : bool
        Inline it into its callers, so that constant sizes unroll its loops.
    reorder : bool
        Sums may be reassociated, which SIMD needs. Infinities and NaN keep their meaning.
    heap : bool
        It makes or returns arrays. Other kernels count no references, so they compile and run faster.
    scalar : bool
        Its loops are short or branch, so vectorising them would only cost time to compile.
    """
    options = {
        "nogil": True,
        "error_model": "numpy",
        "forceinline": inline,
        "fastmath": {"reassoc", "contract"} if reorder else False,
    }

    def compile_kernel(function: Kernel) -> Kernel:
        if numba.config.DISABLE_JIT:
            return function
        kernel_cache.add_stamp(function)
        if numba_is_tested():
            from bctx_fast.utils.compiling import tuned_kernel

            kernel = tuned_kernel(function, options, heap=heap, scalar=scalar)
        else:
            kernel = _plain_kernel(function, options)
        if kernel.stats.cache_path is not None:
            kernel_cache.remove_stale_files(kernel.stats.cache_path)
        return kernel

    return compile_kernel


def dispatched(declaration: Kernel) -> Any:
    """A step that each kind of part does in its own way, chosen by the NamedTuple that comes first.

    `@step.register(Kind)` adds a version. The choice is made while compiling, so it is free and can be cached.
    """
    versions: dict[type, Kernel] = {}

    def call(*arguments: Any) -> Any:
        return versions[type(arguments[0])](*arguments)

    def version_for(*types: Any) -> Kernel:
        return versions[types[0].instance_class]

    def register(kind: type) -> Callable[[Kernel], Kernel]:
        return lambda version: versions.setdefault(kind, version)

    call.__name__ = declaration.__name__
    call.__doc__ = declaration.__doc__
    vars(call)["register"] = register

    options: dict[str, Any] = {"error_model": "numpy", "forceinline": True}
    if numba_is_tested():
        from bctx_fast.utils.compiling import OVERLOAD_OPTIONS

        options |= OVERLOAD_OPTIONS
    overload(call, jit_options=options, strict=False)(version_for)
    return call


def cache_folder() -> str | None:
    """The folder under which kernels are cached, or None if nowhere can be written."""
    if numba.config.DISABLE_JIT:
        raise InputError("NUMBA_DISABLE_JIT is set, so no kernel is compiled or cached. Unset it.")
    # Numba chooses the folder when it is given a function. This one is never compiled.
    own_folder = _plain_kernel(cache_folder, {}).stats.cache_path
    if own_folder is None:
        return None
    parent = Path(own_folder).parent
    return str(parent if numba.config.CACHE_DIR else parent.parent)


def numba_is_tested() -> bool:
    major, minor, *_ = numba.__version__.split(".")
    return f"{major}.{minor}" in TESTED_NUMBA


def _plain_kernel(function: Kernel, options: dict[str, Any]) -> Any:
    """A kernel made with Numba's public API alone."""
    try:
        return numba.njit(cache=True, **options)(function)
    except (RuntimeError, OSError):  # No folder for the cache can be written.
        return numba.njit(**options)(function)
