"""Compiling less. Numba optimises each function and makes machine code for it, and then again within every caller.

Here a kernel's callers get a twin that is only translated, so each piece of code is optimised once.
"""

import gc
from typing import Any, ClassVar

from numba import types
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher


def _nothing(*_: Any) -> None:
    pass


class Translator(Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        library = target.codegen().create_library("callee")

        def finish() -> None:
            library._finalize_dynamic_globals()
            library._finalized = True

        library._optimize_functions = library._optimize_final_module = _nothing
        library._finalize_final_module = finish
        super().__init__(typing, target, library, *rest)
        # The target is this compilation's own copy. Callers need only a key for the function, which must be a builtin.
        self.state.targetctx.get_executable = lambda *_: library.finalize() or [].copy


class _OnePass:
    """Numba's code generator, but for its first, rough round of optimisation, which only counted references need."""

    def __init__(self, codegen: Any, settings: dict[str, Any]) -> None:
        self._codegen, self._settings = codegen, settings

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)

    def _module_pass_manager(self, **options: Any) -> Any:
        found = self._codegen._module_pass_manager(**options | self._settings)
        if options.get("cost") == "cheap":
            (found[0] if isinstance(found, tuple) else found).run = _nothing
        return found


class _Optimiser(Compiler):
    # Those of the one round, or None for both.
    settings: ClassVar[dict[str, Any] | None] = None

    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        library = target.codegen().create_library("kernel")
        # The passes over the whole module do all that these would.
        library._optimize_functions = _nothing
        library.enable_object_caching()
        if self.settings is not None:
            library._codegen = _OnePass(library._codegen, self.settings)
        super().__init__(typing, target, library, *rest)


class _Uncounted(_Optimiser):
    settings: ClassVar[dict[str, Any]] = {}


class _Scalar(_Optimiser):
    settings: ClassVar[dict[str, Any]] = {"opt": 1, "loop_vectorize": False}


class Callee(CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """One version serves every constant argument, which LLVM folds in later."""
        return super().get_call_template(tuple(map(types.unliteral, args)), kws)


class Kernel(CPUDispatcher):
    """What Python calls."""

    callee: Callee

    def compile(self, sig: Any) -> Any:
        """Compiling makes millions of objects, and looking among them for garbage takes a tenth of its time."""
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile(sig)
        finally:
            if collecting:
                gc.enable()

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self.callee)


def kernel_of(function: Any, options: dict[str, Any], scalar: bool) -> Kernel:
    optimiser = _Scalar if scalar else _Optimiser if options["_nrt"] else _Uncounted
    options = options | {"nopython": True, "no_cfunc_wrapper": True}
    kernel = Kernel(function, targetoptions=options | {"forceinline": False}, pipeline_class=optimiser)
    kernel.callee = Callee(function, targetoptions=options | {"no_cpython_wrapper": True}, pipeline_class=Translator)
    return kernel
