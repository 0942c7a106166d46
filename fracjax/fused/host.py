"""The processor that kernels are compiled for."""

import platform
from functools import cache

import llvmlite
import llvmlite.binding as llvm

IS_X86 = platform.machine().lower() in ("x86_64", "amd64")


@cache
def features() -> str:
    try:
        return llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot tell on every system
        return ""


def register_lanes() -> int:
    """How many float64 a vector register holds."""
    present = features().split(",")
    if "+avx512f" in present:
        return 8
    return 4 if "+avx2" in present else 2


def description() -> str:
    """All that decides whether machine code from another process can run in this one."""
    parts = llvm.get_process_triple(), llvm.get_host_cpu_name(), features(), llvmlite.__version__, *platform.libc_ver()
    return " ".join(parts)
