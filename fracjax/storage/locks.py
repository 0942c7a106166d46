"""A lock on an open file, which goes when the file is closed or its process dies."""

import errno
import sys
from typing import IO, Any

if sys.platform == "win32":
    import ctypes
    import msvcrt
    from ctypes import wintypes

    _FAIL_AT_ONCE, _EXCLUSIVE, _ERROR_LOCK_VIOLATION = 1, 2, 33
    _lock_file = ctypes.WinDLL("kernel32", use_last_error=True).LockFileEx
    _lock_file.argtypes = [wintypes.HANDLE, *[wintypes.DWORD] * 4, ctypes.c_void_p]

    def _lock(file: IO[Any], shared: bool, wait: bool) -> None:
        flags, from_start = (0 if shared else _EXCLUSIVE) | (0 if wait else _FAIL_AT_ONCE), (ctypes.c_uint64 * 4)()
        if not _lock_file(msvcrt.get_osfhandle(file.fileno()), flags, 0, 1, 0, from_start):  # its first byte
            code = ctypes.get_last_error()
            raise OSError(errno.EAGAIN if code == _ERROR_LOCK_VIOLATION else errno.ENOLCK, ctypes.FormatError(code))

else:
    import fcntl

    def _lock(file: IO[Any], shared: bool, wait: bool) -> None:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB))


def take(file: IO[Any], *, shared: bool, wait: bool) -> bool:
    """False if another holds it. A file system that has no locks lets everyone in."""
    try:
        _lock(file, shared, wait)
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True
