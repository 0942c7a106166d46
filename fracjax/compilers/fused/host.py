"""The processor that kernels are compiled for."""

import platform
import sys
from functools import cache
from importlib import import_module
from typing import Any

IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
IS_WINDOWS = sys.platform == "win32"


def llvm() -> Any:
    """It is loaded when first needed, so that XLA still runs where LLVM cannot."""
    return import_module("llvmlite.binding")


@cache
def features() -> str:
    try:
        return llvm().get_host_cpu_features().flatten()
    except Exception:  # LLVM cannot tell on every system, and does not load on every one
        return ""


def register_lanes() -> int:
    """How many float64 a vector register holds."""
    present = features().split(",")
    if "+avx512f" in present:
        return 8
    return 4 if "+avx2" in present else 2


def description() -> str:
    """All that decides whether machine code from another process can run in this one."""
    processor = llvm().get_process_triple(), llvm().get_host_cpu_name(), features()
    return " ".join([*processor, import_module("llvmlite").__version__, *platform.libc_ver()])
