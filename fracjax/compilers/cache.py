"""This user's cache of compiled code. It is trusted as code, so it is used only if nobody else can write to it."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

from fracjax.storage.atomic import replacing

_CHECKSUM_BYTES = 32


def folder() -> Path | None:
    """None if the cache is off, or cannot be made, or is not this user's alone."""
    chosen = os.environ.get("FRACJAX_CACHE")
    if chosen == "off":
        return None
    try:
        path = Path(chosen or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fracjax")
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):
        return None
    shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if shared else path


def _entry(key: str) -> Path | None:
    place = folder()
    return place and place / f"kernel-{hashlib.sha256(key.encode()).hexdigest()[:40]}"


def _checksum(key: str, data: bytes) -> bytes:
    return hashlib.sha256(key.encode() + data).digest()


def read(key: str) -> bytes | None:
    """What was written under this key, or None if it is missing or damaged."""
    try:
        stored = entry.read_bytes() if (entry := _entry(key)) else b""
    except OSError:
        return None
    checksum, data = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    return data if checksum == _checksum(key, data) else None


def write(key: str, data: bytes) -> None:
    """Atomically, over any entry that is there. A failure only costs another compile."""
    if entry := _entry(key):
        with suppress(OSError), replacing(entry) as temporary:
            temporary.write_bytes(_checksum(key, data) + data)
            temporary.chmod(0o600)
