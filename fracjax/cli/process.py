"""Settings of the whole process. Only the command line makes them; the library never does."""

import logging
import os
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from fracjax import checks
from fracjax.compilers import cache
from fracjax.errors import FracjaxWarning, warn

_DAMAGED_ENTRY = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def set_up() -> None:
    _print_plainly()
    _cache_xla_code()


def start_devices(device: str) -> None:
    """Before any model is run. With "cpu", this process never starts a GPU."""
    from fracjax.sweeping import machine

    if (device := checks.choice("device", device, machine.DEVICES)) == "cpu":
        machine.start_cpu_alone()
    else:
        machine.start_with_cpu(device)


class _WithoutTraceback(logging.Filter):
    """JAX logs a GPU plug-in that cannot start with its traceback, and goes on."""

    def filter(self, record: logging.LogRecord) -> bool:
        if record.exc_info and record.exc_info[1]:
            cause = str(record.exc_info[1]).strip().partition("\n")[0]
            warn(f"a GPU plug-in of JAX cannot start, so it is not used: {cause} Set device=cpu to do without it.")
        return not record.exc_info


class _ToStdout(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), flush=True)


def _print_plainly() -> None:
    log = logging.getLogger("fracjax")
    log.handlers, log.propagate = [_ToStdout()], False
    log.setLevel(logging.INFO)
    logging.getLogger("jax._src.xla_bridge").filters = [_WithoutTraceback()]
    # Windows gives a pipe or a file an old code page, which has no Greek.
    encoding = "utf-8" if sys.platform == "win32" and "PYTHONIOENCODING" not in os.environ else None
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError):
            stream.reconfigure(encoding=encoding, errors="backslashreplace", line_buffering=True)  # type: ignore[union-attr]
    shown: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if damaged := _DAMAGED_ENTRY.match(str(message)):
            _remove_xla_code(damaged[1])
        elif str(message) not in shown:
            print(f"warning: {message}", file=sys.stderr)
        shown.add(str(message))

    warnings.simplefilter("always", FracjaxWarning)
    warnings.filterwarnings("always", _DAMAGED_ENTRY.pattern)
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")  # it only costs a compile
    warnings.showwarning = show


def _cache_xla_code() -> None:
    if "JAX_COMPILATION_CACHE_DIR" in os.environ or (folder := cache.folder()) is None:
        return
    _set_in_jax("jax_compilation_cache_dir", str(folder))
    _set_in_jax("jax_persistent_cache_min_compile_time_secs", 0.3)


def _set_in_jax(name: str, value: Any) -> None:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(name, value)
    else:  # it reads this when it is imported, if it ever is
        os.environ[name.upper()] = str(value)


def _remove_xla_code(function: str) -> None:
    """JAX neither replaces an entry that it cannot read nor names it, but it writes one where there is none."""
    folder = Path(sys.modules["jax"].config.jax_compilation_cache_dir)
    if folder == cache.folder():
        for entry in folder.glob(f"{function}-*"):
            with suppress(OSError):
                entry.unlink()
