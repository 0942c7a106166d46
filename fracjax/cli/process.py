"""Settings of the whole process. Only the command line makes them; the library never does."""

import logging
import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from fracjax.errors import FracjaxWarning


def set_up() -> None:
    _print_plainly()
    _cache_compiled_code()


class _ToStdout(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), flush=True)


def _print_plainly() -> None:
    log = logging.getLogger("fracjax")
    log.handlers, log.propagate = [_ToStdout()], False
    log.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace", line_buffering=True)  # type: ignore[union-attr]
    shown: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            print(f"warning: {message}", file=sys.stderr)
        shown.add(str(message))

    warnings.simplefilter("always", FracjaxWarning)
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")  # it only costs a compile
    warnings.showwarning = show


def _cache_compiled_code() -> None:
    """The cache is trusted as code, so it is used only if it is this user's alone."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or os.environ.get("FRACJAX_CACHE") == "off":
        return
    with suppress(OSError, RuntimeError):
        folder = Path(
            os.environ.get("FRACJAX_CACHE")
            or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "fracjax"
        )
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)
