"""The disk cache of kernels, on the releases of Numba in `jit.TESTED_NUMBA`.

It uses Numba's folders and its form of compiled code. It differs from Numba's own cache in three ways:

- A folder that cannot be written is still read.
- Code that was compiled for a generic level of processor is loaded on any processor of that level.
- Each signature has a file of its own and there is no index, so processes can fill the cache side by side.
"""

import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize, sigutils

from bctx_fast.utils import kernel_cache, processors

# By the folder of some sources: the folders to read, and the one to write, if there is one.
_folders: dict[str, tuple[list[Path], Path | None]] = {}


def _locator(name: str) -> Any:
    """Numba 0.61 has an underscore before these names."""
    return getattr(caching, name, None) or getattr(caching, f"_{name}")


def _find_folders(function: Callable[..., Any]) -> tuple[list[Path], Path | None]:
    """Numba's choices in order, as far as the first that can be written."""
    names = ["InTreeCacheLocator", "UserWideCacheLocator"]
    if numba.config.CACHE_DIR:
        names.insert(0, "UserProvidedCacheLocator")
    readable = []
    for name in names:
        locator = _locator(name)(function, function.__code__.co_filename)
        readable.append(Path(locator.get_cache_path()))
        with suppress(OSError):
            locator.ensure_cache_path()
            return readable, readable[-1]
    return readable, None


@cache
def _source_checksum(file: str) -> str:
    """A kernel from outside the package is not covered by the package's stamp."""
    return hashlib.sha256(Path(file).read_bytes()).hexdigest()


@cache
def _loadable_targets(own: tuple[str, str, str]) -> list[tuple[str, str, str]]:
    """This process's (platform, processor, features), and then each generic level that it can run, best first."""
    platform, _, features = own
    return [own, *((platform, level, "") for level in processors.levels_within(features))]


class KernelFiles(caching.NullCache):
    """One kernel's files. A file that is damaged, or a full disk, causes a compilation and no error."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        source_folder = os.path.dirname(function.__code__.co_filename)
        if source_folder not in _folders:
            _folders[source_folder] = _find_folders(function)
        self._readable, self._writable = _folders[source_folder]

    @property
    def cache_path(self) -> str | None:
        return None if self._writable is None else str(self._writable)

    @cached_property
    def _stem(self) -> str:
        code = self._function.__code__
        name = self._function.__qualname__.replace("<", "").replace(">", "")
        return (
            f"{Path(code.co_filename).stem}.{name}-{code.co_firstlineno}.py{sys.version_info[0]}{sys.version_info[1]}"
        )

    def _file_name(self, arguments: tuple[Any, ...], target: tuple[str, str, str]) -> str:
        source = _source_checksum(self._function.__code__.co_filename)
        key = repr((arguments, target, source, numba.__version__, numba.config.BOUNDSCHECK))
        return f"{self._stem}.{hashlib.sha256(key.encode()).hexdigest()[:16]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        arguments = _arguments(signature)
        own = context.codegen().magic_tuple()
        for target in _loadable_targets(own) if kernel_cache.takes_generic else [own]:
            for folder in self._readable:
                with suppress(Exception):  # Unpickling damaged bytes can raise anything.
                    file = folder / self._file_name(arguments, target)
                    saved_arguments, payload = pickle.loads(file.read_bytes())
                    # Records of two classes can print alike.
                    if saved_arguments == arguments:
                        caching._cache_log("[cache] data loaded from %r", str(file))
                        return compiler.CompileResult._rebuild(context, *payload)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._writable is None or compiled.library.has_dynamic_globals:
            return
        arguments = _arguments(signature)
        # It has a name that no other process uses until it is whole.
        unfinished = self._writable / f"{uuid.uuid4().hex}.tmp"
        try:
            file = self._writable / self._file_name(arguments, compiled.codegen.magic_tuple())
            unfinished.write_bytes(serialize.dumps((arguments, compiled._reduce())))
            unfinished.replace(file)
            caching._cache_log("[cache] data saved to %r", str(file))
        except OSError:
            with suppress(OSError):
                unfinished.unlink()

    def turn(self) -> AbstractContextManager[Any]:
        """While processes compile side by side, a lock that keeps two from compiling this kernel at once."""
        if kernel_cache.lock_folder is None or self._writable is None:
            return nullcontext()
        from filelock import FileLock

        return FileLock(Path(kernel_cache.lock_folder, self._stem))


def _arguments(signature: Any) -> tuple[Any, ...]:
    arguments, _ = sigutils.normalize_signature(signature)
    return tuple(arguments)
