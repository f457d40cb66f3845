"""The lock by which jobs that append to one saved fit take turns."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from bctx_fast.utils.errors import InputError

# Keeps a lock's name within the limit of file systems.
_LONGEST_LOCK_STEM = 100
# The lock file is empty, and any account that can replace the fit must be able to take it.
_OPEN_TO_ALL = 0o666


@contextmanager
def locked(path: str) -> Iterator[None]:
    """Hold the lock of a saved fit, from reading it to saving it."""
    from filelock import FileLock

    target = Path(path).expanduser().resolve()
    lock = target.with_name(f".{target.name[:_LONGEST_LOCK_STEM]}.lock")
    with ExitStack() as stack:
        try:
            if target.is_file():
                stack.enter_context(FileLock(lock, mode=_OPEN_TO_ALL))
        except OSError:
            # In a folder that cannot be written, no job can save the fit either.
            if os.access(target.parent, os.W_OK):
                stack.enter_context(_locked_read_only(lock))
        yield


@contextmanager
def _locked_read_only(lock: Path) -> Iterator[None]:
    """Take the lock on a file that another account made, which this one may read and not write."""
    with ExitStack() as stack:
        try:
            import fcntl

            fcntl.flock(stack.enter_context(lock.open("rb")), fcntl.LOCK_EX)
        except (ImportError, OSError) as error:
            raise InputError(
                f"Cannot take the lock {str(lock)!r} ({error}). Make it readable, or delete it when no job runs."
            ) from None
        yield
