"""Writing a file so that it appears whole or not at all."""

import errno
import os
import secrets
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fracjax.errors import FracjaxError, StorageError

_PAUSES = (0.05, 0.2, 0.75, 2.0)  # seconds between tries


def cannot_write(path: Path, error: OSError) -> StorageError:
    """The error for a failed write, with its remedy."""
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    remedy = "Choose a folder that you can write to."
    if full:
        remedy = "Free some space and run again: finished work is kept."
    elif sys.platform == "win32" and isinstance(error, PermissionError):
        remedy = "Close it in any other program and run again, or choose a folder that you can write to."
    return StorageError(f"output: cannot write {path}: {error.strerror or error}. {remedy}")


@contextmanager
def replacing(path: Path, scratch: Path | None = None) -> Iterator[Path]:
    """A temporary name in `scratch`, or beside `path`. If the block ends well, that file becomes `path`."""
    temporary = (scratch or path.parent) / f".{secrets.token_hex(6)}.tmp"
    try:
        if scratch is None:
            path.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        _rename(temporary, path)
    except OSError as error:
        if isinstance(error, FracjaxError):
            raise
        raise cannot_write(path, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def _rename(source: Path, target: Path) -> None:
    """Windows refuses while either is open, as it is for a moment in another shard or a virus scanner."""
    for pause in _PAUSES if sys.platform == "win32" else ():
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def remove_folder(folder: Path) -> None:
    """On NFS a file cannot go while it is open, and lingers a moment after. So this is tried a few times."""
    for pause in (*_PAUSES, 0.0):
        shutil.rmtree(folder, ignore_errors=True)
        if not folder.exists():
            return
        time.sleep(pause)


def sync_folder(folder: Path) -> None:
    """Make a rename in this folder survive a power cut, where the system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
