"""The generic levels of processor that kernels can be compiled for."""

import platform

from bctx_fast.utils import checks

# What each level of the x86-64 psABI adds to the one before, in LLVM's names.
_X86_LEVELS = {
    "x86-64": set(),
    "x86-64-v2": {"cx16", "popcnt", "sahf", "sse3", "sse4.1", "sse4.2", "ssse3"},
    "x86-64-v3": {"avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave"},
    "x86-64-v4": {"avx512bw", "avx512cd", "avx512dq", "avx512f", "avx512vl"},
}


def _levels() -> dict[str, set[str]]:
    """Those of this machine's architecture, lowest first. "generic" runs on any processor of it."""
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return {"generic": set()} | (_X86_LEVELS if is_x86 else {})


def levels_within(features: str) -> list[str]:
    """The levels that a processor can run, best first. `features` is LLVM's list, such as "+avx,-avx512f"."""
    present = {feature[1:] for feature in features.split(",") if feature.startswith("+")}
    found: list[str] = []
    for level, needed in _levels().items():
        if not needed <= present:
            break
        found.insert(0, level)
    return found


def environment_for(level: str) -> dict[str, str]:
    """The variables that make Numba compile for this level."""
    return {"NUMBA_CPU_NAME": checks.one_of("--cpu", level, _levels()), "NUMBA_CPU_FEATURES": ""}
