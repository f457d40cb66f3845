"""From a path or standard input to bytes, and from bytes to text."""

import io
import os
import sys
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import chardet
from xopen import xopen

from bctx_fast.reading.cells import with_plain_digits
from bctx_fast.reading.code_pages import candidate_encodings
from bctx_fast.utils.errors import InputError

Source = str | os.PathLike[str] | IO[Any]

MAX_BYTES = 2 << 30
ZIP_SIGNATURE = b"PK\x03\x04"
ENCODING_HINT = "A file in a legacy code page may need --encoding, such as cp1250, for its names to read right."
_NOT_TEXT = "The file is not text, Parquet, .xlsx or .npy. Save it as one of those, or give --encoding."
_BLOCK_BYTES = 1 << 26
# DOS ends a text file with Ctrl-Z.
_END_OF_FILE = b"\x1a"


def read_bytes(source: Source) -> bytes:
    """The contents of a path, an open file or "-", unpacked if it is gzip, xz, bzip2 or a zip of one file."""
    try:
        data = _packed_bytes(source)
    except OSError as error:
        raise InputError(f"Cannot read {str(source)!r}: {error.strerror or error}. Check the path.") from None
    try:
        with xopen(io.BytesIO(data), "rb", threads=0) as stream:
            data = _read_within_limit(stream)
        return _unzipped(data) if data.startswith(ZIP_SIGNATURE) else data
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Each decompressor has its own exceptions for a damaged file.
        raise InputError(f"The file is cut short or corrupt ({error}). Download or save it again.") from None


def _packed_bytes(source: Source) -> bytes:
    if source == "-":
        return _read_within_limit(getattr(sys.stdin, "buffer", sys.stdin))
    if not isinstance(source, str | os.PathLike):
        return _read_within_limit(source)
    path = Path(source).expanduser()
    _check_size(path.stat().st_size)
    with path.open("rb") as stream:
        return _read_within_limit(stream)


def _read_within_limit(stream: IO[Any]) -> bytes:
    blocks = []
    size = 0
    while block := stream.read(_BLOCK_BYTES):
        size += len(block)
        _check_size(size)
        blocks.append(block.encode() if isinstance(block, str) else block)
    return b"".join(blocks)


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"The file passes the limit of {MAX_BYTES >> 30} GiB. Split it, or fit it from Python as a "
            "memory-mapped array or in chunks."
        )


def _unzipped(data: bytes) -> bytes:
    """The only file of a zip. A workbook is a zip too, and is returned whole."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if "[Content_Types].xml" in names:
            return data
        if len(names) != 1:
            raise InputError(f"This archive holds {len(names)} files. Unpack it, and give the one with the series.")
        content = archive.read(names[0])
    # A zipped workbook has an unpacked size of its own.
    return _unzipped(content) if names[0].lower().endswith(".xlsx") else content


def decode(data: bytes, encoding: str | None, names: Sequence[str]) -> str:
    """The text, in `encoding` as given or else as chardet detects. `names` are the columns that were asked for."""
    if encoding is None:
        encoding = chardet.detect(
            data.rstrip(_END_OF_FILE),
            max_bytes=len(data),
            include_encodings=candidate_encodings(data, names),
            no_match_encoding="latin-1",
            compat_names=False,
        )["encoding"]
    if encoding is None:
        raise InputError(_NOT_TEXT)
    try:
        return data.decode(encoding)
    except (UnicodeError, LookupError):
        raise InputError(f"The file is not {encoding} text. Name its encoding with --encoding.") from None


def plain_utf8(text: str) -> bytes:
    """The text as UTF-8, with plain newlines and digits, and without invisible marks or padding."""
    text = text.replace("\ufeff", "")  # Joined files have one at each join.
    data = with_plain_digits(text).encode().rstrip(_END_OF_FILE + b"\x00")
    if b"\x00" in data:
        raise InputError(_NOT_TEXT)
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data
