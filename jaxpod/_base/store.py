"""The folder in which compiled programs outlive a process. Its every failure is only a miss."""

import contextlib
import hashlib
import os
import stat
import sys
import tempfile
import warnings
import zlib
from pathlib import Path
from typing import NamedTuple

import platformdirs

CAPACITY = 10**9  # bytes
_LISTINGS = 200  # of the folder, in the time that it takes to fill
_SUFFIX = ".program"


class Store(NamedTuple):
    """A file for each entry: a checksum of its key and its data, and then the data.

    Each appears whole, by a rename, so that processes can share the folder with no lock.
    """

    folder: Path
    capacity: int = CAPACITY

    def get(self, key: str) -> bytes | None:
        path = self.folder / (key + _SUFFIX)
        with contextlib.suppress(OSError), path.open("rb") as file:
            # The file's own mode too, since the folder may have been open when it was written.
            if not (self._is_private() and _is_ours(os.fstat(file.fileno()))):
                return None
            checksum, data = file.read(hashlib.sha256().digest_size), file.read()
            if checksum == _checksum(key, data):
                with contextlib.suppress(OSError):
                    path.touch()  # as the last to be dropped
                return zlib.decompress(data)
        return None

    def put(self, key: str, data: bytes) -> None:
        with contextlib.suppress(OSError):
            self.folder.mkdir(0o700, parents=True, exist_ok=True)
            if not self._is_private():
                return
            data = zlib.compress(data, 1)
            checksum = _checksum(key, data)
            handle, draft = tempfile.mkstemp(_SUFFIX, "draft-", self.folder)
            try:
                with open(handle, "wb") as file:
                    file.write(checksum + data)
                os.replace(draft, self.folder / (key + _SUFFIX))
            finally:
                Path(draft).unlink(missing_ok=True)
            # Listing a full folder takes a second, so the checksum draws which writes do that.
            if int.from_bytes(checksum) % self.capacity < _LISTINGS * len(data):
                self.shrink(self.capacity * 9 // 10)

    def sizes(self) -> dict[Path, int]:
        """Give each entry's bytes, the most recently used first."""
        found = {}
        for path in self.folder.glob("*" + _SUFFIX):
            with contextlib.suppress(FileNotFoundError):  # Another process has dropped it.
                found[path] = path.stat()
        return {x: found[x].st_size for x in sorted(found, key=lambda x: -found[x].st_mtime_ns)}

    def shrink(self, most: int) -> None:
        """Drop the entries that were used longest ago, until the rest have at most these bytes."""
        for path, size in self.sizes().items():
            if (most := most - max(size, 1)) < 0:
                path.unlink(missing_ok=True)

    def _is_private(self) -> bool:
        if not (is_ours := _is_ours(self.folder.stat())):
            warnings.warn(
                f"Other users can write to {self.folder}, so jaxpod neither loads compiled code "
                "from there nor keeps any. Make it yours alone (chmod go-w), or set JAXPOD_CACHE.",
                RuntimeWarning,
                stacklevel=1,
            )
        return is_ours


def users_store() -> Store | None:
    """Give the store that `JAXPOD_CACHE` names, by default in the user's cache folder."""
    folder = os.environ.get("JAXPOD_CACHE", platformdirs.user_cache_dir("jaxpod", appauthor=False))
    return Store(Path(os.path.expanduser(folder))) if folder else None


def _is_ours(status: os.stat_result) -> bool:
    """Tell whether only this user can write to it. Windows has no such modes."""
    if sys.platform == "win32":
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(key: str, data: bytes) -> bytes:
    return hashlib.sha256(key.encode() + data).digest()
