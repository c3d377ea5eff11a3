"""The bytes of a text file, gzipped or not, in any usual encoding."""

import codecs
import gzip
from pathlib import Path
from typing import Any

from .values import Refused

MOST_BYTES = 500_000_000
_CHUNK = 1 << 20


def beginning(path: Path) -> bytes:
    """Enough to tell the format by."""
    with _opened(path) as stream:
        return _plain(stream.read(1024))


def contents(path: Path, most: int = MOST_BYTES) -> bytes:
    """The text with no byte-order mark, one byte to an ASCII character, and Unix line ends."""
    with _opened(path) as stream:
        # Measured before it is kept, so that a small file cannot unpack into all the memory.
        while stream.read(_CHUNK):
            if stream.tell() > most:
                raise Refused(
                    f"Its text is beyond the limit of {most:,} bytes. Save only the numbers that "
                    "are needed, or use a .mat or .npy file."
                )
        stream.seek(0)
        data = _plain(stream.read())
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")


def _opened(path: Path) -> Any:
    with path.open("rb") as stream:
        is_gzipped = stream.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_gzipped else path.open("rb")


def _plain(data: bytes) -> bytes:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)
