"""Faster compilation, by way of Numba's private API. It is imported only on the releases in `jit.TESTED_NUMBA`.

Numba optimises each function and makes machine code for it, and then does both again within every caller. Here each
kernel has two dispatchers: Python calls the `Kernel`, and other kernels call its `Callee`, which is only translated to
LLVM IR. So a piece of code is optimised only within the kernel that Python calls.
"""

import gc
from collections.abc import Callable
from typing import Any, ClassVar

from numba import types
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from bctx_fast.utils.kernel_files import KernelFiles


def _do_nothing(*_: Any) -> None:
    pass


class _Translator(Compiler):
    """A pipeline that stops at LLVM IR: it neither optimises nor makes machine code."""

    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        library = target.codegen().create_library("callee")

        def finalize_without_machine_code() -> None:
            library._finalize_dynamic_globals()
            library._finalized = True

        def placeholder_executable(*_: Any) -> Callable[[], Any]:
            """Callers need only a key for the function, which must be a builtin and unique."""
            library.finalize()
            return [].copy

        library._optimize_functions = _do_nothing
        library._optimize_final_module = _do_nothing
        library._finalize_final_module = finalize_without_machine_code
        super().__init__(typing, target, library, *rest)
        # The target context is this compilation's own copy, so no other is affected.
        self.state.targetctx.get_executable = placeholder_executable


# For `overload`: a version of a dispatched function is a callee like any other, and counts no references.
OVERLOAD_OPTIONS = {"_nrt": False, "pipeline_class": _Translator}


class _OnePassCodegen:
    """Numba's code generator without its first, cheap round of optimisation, which only reference counts need."""

    def __init__(self, codegen: Any, settings: dict[str, Any]) -> None:
        self._codegen = codegen
        self._settings = settings

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def _module_pass_manager(self, **options: Any) -> Any:
        made = self._codegen._module_pass_manager(**options | self._settings)
        if options.get("cost") == "cheap":
            # Numba 0.61 returns the manager alone, and 0.68 a pair of the manager and its builder.
            manager = made[0] if isinstance(made, tuple) else made
            manager.run = _do_nothing
        return made


class _Optimiser(Compiler):
    """The pipeline of a kernel that counts references: both of Numba's rounds over the whole module."""

    # The pass manager's settings for a single round, or None to keep both rounds.
    one_pass_settings: ClassVar[dict[str, Any] | None] = None

    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        library = target.codegen().create_library("kernel")
        # The passes over the whole module do all that the passes over each function would.
        library._optimize_functions = _do_nothing
        library.enable_object_caching()
        if self.one_pass_settings is not None:
            library._codegen = _OnePassCodegen(library._codegen, self.one_pass_settings)
        super().__init__(typing, target, library, *rest)


class _OnePassOptimiser(_Optimiser):
    """The pipeline of a kernel that counts no references."""

    one_pass_settings: ClassVar[dict[str, Any]] = {}


class _ScalarOptimiser(_Optimiser):
    """The pipeline of a kernel whose loops are not worth vectorising."""

    one_pass_settings: ClassVar[dict[str, Any]] = {"opt": 1, "loop_vectorize": False}


class Callee(CPUDispatcher):
    """The dispatcher that other kernels call."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """One version serves every constant argument, which LLVM folds in later."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


class Kernel(CPUDispatcher):
    """The dispatcher that Python calls."""

    callee: Callee

    def compile(self, sig: Any) -> Any:
        """Compiling makes millions of objects, and looking among them for garbage takes a tenth of its time."""
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            with self._cache.turn():
                return super().compile(sig)
        finally:
            if was_collecting:
                gc.enable()

    @property
    def _numba_type_(self) -> Any:
        """What another kernel sees when it names this one."""
        return types.Dispatcher(self.callee)


def tuned_kernel(function: Callable[..., Any], options: dict[str, Any], *, heap: bool, scalar: bool) -> Kernel:
    """The equivalent of `njit(cache=True, **options)(function)`. `jit` describes `heap` and `scalar`."""
    pipeline: type[_Optimiser]
    if scalar:
        pipeline = _ScalarOptimiser
    elif heap:
        pipeline = _Optimiser
    else:
        pipeline = _OnePassOptimiser
    options = options | {"nopython": True, "no_cfunc_wrapper": True, "_nrt": heap}
    kernel = Kernel(function, targetoptions=options | {"forceinline": False}, pipeline_class=pipeline)
    kernel.callee = Callee(function, targetoptions=options | {"no_cpython_wrapper": True}, pipeline_class=_Translator)
    kernel._cache = KernelFiles(function)
    return kernel
