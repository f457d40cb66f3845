"""Saved fits: a zip of manifest.json and arrays.bin. docs/format.md describes the format."""

import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from bctx_fast import __version__
from bctx_fast.persistence import format_1, format_2
from bctx_fast.persistence.codec import RecordReader, RecordWriter
from bctx_fast.utils.errors import InputError
from bctx_fast.utils.parts import WrongBase
from bctx_fast.utils.types import State
from bctx_fast.utils.writing import replacing

FORMAT = "bctx-fast"
VERSION = 3
_ARRAYS = "arrays.bin"
_MANIFEST = "manifest.json"
# Where a zip file gives the name of its first member.
_FIRST_NAME_OFFSET = 30

Loaded = TypeVar("Loaded")


def write_archive(record: State, path: str | os.PathLike[str]) -> None:
    """Save a record. The file at `path` is replaced only once the new one is whole."""
    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        with archive.open(_ARRAYS, "w", force_zip64=True) as arrays:
            content = RecordWriter(arrays.write)(record)
        manifest = {"format": FORMAT, "version": VERSION, "written_by": __version__, "content": content}
        archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False), zipfile.ZIP_DEFLATED)


def is_saved_fit(path: str) -> bool:
    """By its name or its first bytes, so that a damaged one is still reported as a saved fit."""
    if path.endswith(".bctx"):
        return True
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as stream:
        stream.seek(_FIRST_NAME_OFFSET)
        return stream.read(len(_ARRAYS)) == _ARRAYS.encode()


def read_archive(path: str | os.PathLike[str], build: Callable[[State], Loaded]) -> Loaded:
    """What `build` makes of the file's record, which is in the current format whatever the file's is."""
    name = repr(os.fspath(path))
    try:
        stream = Path(path).expanduser().open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}. Check the path.") from None
    try:
        with stream, zipfile.ZipFile(stream) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            version = manifest["version"]
            if manifest["format"] != FORMAT:
                raise TypeError("another program wrote it")
            if version <= VERSION:
                return build(_current_record(version, manifest["content"], archive.read(_ARRAYS)))
    except (WrongBase, MemoryError):
        raise
    except Exception as error:  # Damage can surface as almost any exception of zipfile, zlib or json.
        raise InputError(
            f"{name} is cut short, corrupt or not a saved fit ({error}). Restore it from a copy, or fit again."
        ) from None
    raise InputError(
        f"{name} is in format {version}, from a newer bctx-fast; this one reads up to {VERSION}. Upgrade bctx-fast."
    )


def _current_record(version: int, content: State, arrays: bytes) -> State:
    """Read a record of any format, and upgrade it one format at a time."""
    record = format_1.read(content, arrays) if version == 1 else RecordReader(arrays)(content)
    if version <= 2:
        record = format_2.upgrade(record)
    return record
