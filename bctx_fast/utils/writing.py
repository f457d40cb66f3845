"""Writing files so that a reader sees the old one or the new one, whole."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from bctx_fast.utils.errors import InputError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    target = Path(path).expanduser()
    draft = None
    try:
        if target.exists() and not target.is_file():  # A pipe or a device must not be renamed over.
            with target.open("wb") as stream:
                yield stream
            return
        target = target.resolve()
        draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
        with draft.open("xb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        remedy = "Free some space, or choose" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "Choose"
        raise InputError(f"Cannot write {str(path)!r}: {error.strerror or error}. {remedy} another place.") from None
    finally:
        if draft is not None and draft.exists():
            draft.unlink()


def write_csv(frame: Any, path: str | os.PathLike[str], index: bool = True) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def as_text(cell: Any) -> Any:
        return (
            f"'{cell}"
            if isinstance(cell, str) and cell.lstrip(" ").startswith(("=", "+", "-", "@", "\t", "\r", "\n"))
            else cell
        )

    table = frame.reset_index(allow_duplicates=True) if index else frame.copy()
    for j, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufM":
            table.isetitem(j, table.iloc[:, j].map(as_text))
    with replacing(path) as stream:
        table.rename(columns=as_text).to_csv(stream, index=False, encoding="utf-8")
