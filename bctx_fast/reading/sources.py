"""From a path or standard input to bytes, and from bytes to text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from pathlib import Path
from typing import Any

from bctx_fast.utils.errors import InputError

MAX_BYTES = 2 << 30
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEGACY = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp932",
    "gb18030",
    "big5",
    "cp949",
    "cp1253",
    "cp1254",
    "mac_roman",
    "cp850",
)
# Date, time, price and close.
_TELLING = {
    "cp1251": "(?i)\u0434\u0430\u0442\u0430|\u0446\u0435\u043d\u0430",
    "cp932": "\u65e5\u4ed8|\u5e74\u6708\u65e5|\u4fa1\u683c|\u7d42\u5024",
    "gb18030": "\u65e5\u671f|\u65f6\u95f4|\u4ef7\u683c|\u6536\u76d8",
    "big5": "\u65e5\u671f|\u6642\u9593|\u50f9\u683c|\u6536\u76e4",
    "cp949": "\ub0a0\uc9dc|\uc77c\uc790|\uac00\uaca9|\uc885\uac00",
}
_SAMPLE = 1 << 16


def _within_limit(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"The file passes the limit of {MAX_BYTES >> 30} GiB. Split it, or fit it from Python as a "
            "memory-mapped array or in chunks."
        )


def _drain(stream: Any) -> bytes:
    parts, size = [], 0
    while part := stream.read(1 << 26):
        parts.append(part.encode() if isinstance(part, str) else part)
        _within_limit(size := size + len(part))
    return b"".join(parts)


def read_bytes(source: Any) -> bytes:
    """The contents of a path, an open file or "-", unpacked if it is gzip, xz, bzip2 or a zip of one file."""
    try:
        if hasattr(source, "read") or source == "-":
            data = _drain(source if hasattr(source, "read") else getattr(sys.stdin, "buffer", sys.stdin))
        else:
            path = Path(source).expanduser()
            _within_limit(path.stat().st_size)
            with path.open("rb") as stream:
                data = _drain(stream)
    except OSError as error:
        raise InputError(f"Cannot read {str(source)!r}: {error.strerror or error}. Check the path.") from None
    try:
        for magic, library in ((b"\x1f\x8b", gzip), (b"\xfd7zXZ", lzma), (b"BZh91AY", bz2)):
            if data.startswith(magic):
                return _drain(library.open(io.BytesIO(data)))
        return _unzipped(data) if data.startswith(b"PK\x03\x04") else data
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, RuntimeError) as error:
        raise InputError(f"The file is cut short or corrupt ({error}). Download or save it again.") from None


def _unzipped(data: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _within_limit(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if "[Content_Types].xml" in names:
            return data
        if len(names) != 1:
            raise InputError(f"This archive holds {len(names)} files. Unpack it, and give the one with the series.")
        return archive.read(names[0])


def as_utf8(data: bytes, encoding: str | None, expected: str | None) -> bytes:
    """The text as UTF-8 with plain newlines. `expected` is a name that it should hold."""
    encoding = encoding or _detect(data, expected)
    try:
        if encoding != "utf-8" or not data.isascii():
            data = _narrowed(data.decode(encoding).replace("\ufeff", "")).encode()
    except (UnicodeError, LookupError):
        raise InputError(f"The file is not {encoding} text. Name its encoding with --encoding.") from None
    data = data.rstrip(b"\x1a\x00")
    if b"\x00" in data:
        raise InputError("The file is not text, Parquet, .xlsx or .npy. Save it as one of those.")
    if b"\r" in data:
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _narrowed(text: str) -> str:
    """East Asian input methods type digits and their punctuation at full width."""
    if not re.search("[\uff10-\uff19]", text):
        return text
    return re.sub("[\uff0b\uff0d-\uff1a]", lambda wide: chr(ord(wide[0]) - 0xFEE0), text)


def _detect(data: bytes, expected: str | None) -> str:
    for bom, name in _BOMS:
        if data.startswith(bom):
            return name
    head = data[:_SAMPLE]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if data.isascii() or _decodes(data, "utf-8"):
        return "utf-8"
    if expected and not expected.isascii():
        for name in _LEGACY:
            if expected in head.decode(name, "ignore") and _decodes(data, name):
                return name
    # A short header is too little for statistics, but the wrong code page hardly ever gives one of these words.
    for name in _LEGACY:
        if re.search(_TELLING.get(name, "(?!)"), head[:4096].decode(name, "ignore")) and _decodes(data, name):
            return name
    # Western text has its accents one at a time, and too few of them for statistics to tell.
    if re.search(rb"[\x80-\xff]{3}", head):
        from charset_normalizer import from_bytes

        if (guess := from_bytes(head, cp_isolation=list(_LEGACY)).best()) and _decodes(data, guess.encoding):
            return guess.encoding
    return "cp1252" if _decodes(data, "cp1252") else "latin-1"


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True
