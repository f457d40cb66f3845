"""Writing files so that a reader sees the old one or the new one, whole."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from bctx_fast.utils.errors import InputError
from bctx_fast.utils.lazy import pd

# A draft's name takes no more of its target's than this, to stay within the file system's limit.
_DRAFT_NAME_LENGTH = 100
# A spreadsheet may run a cell that starts with one of these.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A stream to a draft beside `path`, which is renamed to `path` only if the block succeeds."""
    target = Path(path).expanduser()
    draft = None
    try:
        if target.exists() and not target.is_file():  # A pipe or a device must not be renamed over.
            with target.open("wb") as stream:
                yield stream
            return
        target = target.resolve()
        draft = target.with_name(f".{target.name[:_DRAFT_NAME_LENGTH]}.{secrets.token_hex(4)}.tmp")
        with draft.open("xb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except BrokenPipeError:  # The reader stopped early, which is no fault of the place.
        raise
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        remedy = "Free some space, or choose another place." if is_full else "Choose another place."
        raise InputError(f"Cannot write {str(path)!r}: {error.strerror or error}. {remedy}") from None
    finally:
        if draft is not None and draft.exists():
            draft.unlink()


def write_csv(frame: "pd.DataFrame", path: str | os.PathLike[str], index: bool = True) -> None:
    """Write a table as UTF-8, `without_formulas`."""
    table = frame.reset_index(allow_duplicates=True) if index else frame
    with replacing(path) as stream:
        without_formulas(table).to_csv(stream, index=False, encoding="utf-8")


def without_formulas(frame: "pd.DataFrame") -> "pd.DataFrame":
    """A copy in which text that a spreadsheet would run as a formula has an apostrophe in front."""
    table = frame.copy()
    for position, dtype in enumerate(table.dtypes):
        is_number_or_date = dtype.kind in "biufM"
        if not is_number_or_date:
            table.isetitem(position, table.iloc[:, position].map(_escape_formula))
    return table.rename(columns=_escape_formula)


def _escape_formula(cell: object) -> object:
    if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell
