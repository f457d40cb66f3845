"""Keeping Numba's disk cache in step with the package's sources.

Numba recompiles a kernel only when the kernel's own file changes. But the machine code also holds its callees and the
constants that it reads, and those may come from any module. So the name of each cache file carries a stamp: a checksum
of all the sources.
"""

import os
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# Numba names an index MODULE.QUALNAME-LINE.pyXY.nbi, and its data MODULE.QUALNAME-LINE.pyXY.NUMBER.nbc.
_STAMPED_FILE = re.compile(r"_(?P<stamp>[0-9a-f]{8})-\d+\.py.*\.nb[ic]$")
# While several processes compile side by side, the folder of their locks.
lock_folder: str | None = None
# Whether kernels that were compiled for a generic level of processor may stand in for this processor's own.
takes_generic = True


@cache
def source_stamp() -> str:
    """The CRC-32 of every Python file in the package, as eight hexadecimal digits."""
    checksum = 0
    for folder, subfolders, names in os.walk(_PACKAGE):
        subfolders[:] = sorted(set(subfolders) - {"__pycache__"})
        for name in sorted(names):
            is_module = name.endswith(".py") and not name.startswith(".")
            if is_module:
                with open(os.path.join(folder, name), "rb", buffering=0) as source:
                    checksum = zlib.crc32(source.read(), checksum)
    return f"{checksum:08x}"


def add_stamp(function: Callable[..., object]) -> None:
    """Put the stamp in the function's qualified name, after which Numba names its cache files."""
    function.__qualname__ += f"_{source_stamp()}"


@cache
def remove_stale_files(folder: str) -> None:
    """Delete the cache files in `folder` that bear another stamp. A process does this once for each folder."""
    # Another process may be doing the same. What is left goes at the next start.
    with suppress(OSError):
        for name in os.listdir(folder):
            stamped = _STAMPED_FILE.search(name)
            if stamped and stamped["stamp"] != source_stamp():
                Path(folder, name).unlink(missing_ok=True)
