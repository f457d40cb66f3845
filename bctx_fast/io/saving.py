"""Saved fits: a zip of manifest.json and arrays.bin. docs/files.md describes the format."""

import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bctx_fast import __version__
from bctx_fast.io.atomic import replacing

FORMAT = "bctx-fast"
VERSION = 1
# From a version to the function that makes its manifest that of the next.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
_ARRAYS, _MANIFEST = "arrays.bin", "manifest.json"


def save(fits: Any, path: str | os.PathLike[str]) -> None:
    from bctx_fast.io.codec import Encoder

    with replacing(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        with archive.open(_ARRAYS, "w", force_zip64=True) as arrays:
            content = Encoder(arrays.write)(fits)
        manifest = {"format": FORMAT, "version": VERSION, "written_by": __version__, "content": content}
        archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False), zipfile.ZIP_DEFLATED)


def is_saved_fit(path: str) -> bool:
    """By its name or its first bytes, so that a damaged one is still reported as a saved fit."""
    if path.endswith(".bctx") or not os.path.isfile(path) or not os.access(path, os.R_OK):
        return path.endswith(".bctx")
    with open(path, "rb") as stream:
        return stream.read(40)[30:] == _ARRAYS.encode()


def load(path: str | os.PathLike[str], base: Any = None) -> Any:
    """The fit, or the many fits, that `save` wrote. No code in a file is ever run.

    base: for a `BCTX` fit, the base model that it was made with.
    """
    from bctx_fast.io.codec import Decoder, MissingBase

    name = repr(os.fspath(path))
    try:
        stream = Path(path).expanduser().open("rb")
    except OSError as error:
        raise ValueError(f"Cannot read {name}: {error.strerror}. Check the path.") from None
    try:
        with stream, zipfile.ZipFile(stream) as archive:
            manifest = json.loads(archive.read(_MANIFEST))
            version = manifest["version"]
            if manifest["format"] != FORMAT:
                raise TypeError("another program wrote it")
            if version <= VERSION:
                for step in range(version, VERSION):
                    manifest = _MIGRATIONS[step](manifest)
                return Decoder(archive.read(_ARRAYS), base)(manifest["content"])
    except (MissingBase, MemoryError):
        raise
    except Exception as error:  # Damage can surface as almost any exception of zipfile, zlib or json.
        raise ValueError(
            f"{name} is cut short, corrupt or not a saved fit ({error}). Restore it from a copy, or fit again."
        ) from None
    raise ValueError(
        f"{name} is in format {version}, from a newer bctx-fast; this one reads up to {VERSION}. Upgrade bctx-fast."
    )
