"""One small kernel, which shows whether this machine can build, load and run any. It needs no JAX."""

import subprocess
import sys

import numpy as np

from fracjax.compilers.fused import host, native
from fracjax.compilers.fused.code import REAL, Code, Unbuildable
from fracjax.compilers.fused.memory import Buffer
from fracjax.compilers.fused.scalars import apply

# A linker that fails, or code that may not run, ends the process. So on an untested system another goes first.
IS_RISKY = not (sys.platform == "linux" and host.IS_X86)
_PATIENCE = 120  # seconds
_IN_ANOTHER_PROCESS = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import here; here()"


class _Entries:
    shape, dtype = (2,), REAL

    def __init__(self, *, varies: bool) -> None:
        self.varies = varies


def here() -> None:
    """It has all that a linker must find: a table, a call of the C library, and a large frame. Raises Unbuildable."""
    table, code = np.array([2.0, 3.0]), Code(host.register_lanes())
    x, y = np.linspace(0.1, 1, 2 * code.width).reshape(2, -1), np.zeros((2, code.width))
    try:
        given = Buffer.within(code, _Entries(varies=True), "%inputs", 0, writable=False)
        result = Buffer.within(code, _Entries(varies=True), "%outputs", 0, writable=True)
        factors = Buffer.table(code, _Entries(varies=False), table)
        code.at_entry("%frame = alloca [16384 x i8]\nstore volatile i8 0, ptr %frame")
        with code.count(len(table)) as k:
            sine = apply(code, "sin", given.load((k,)))
            result.store((k,), apply(code, "mul", sine, factors.load((k,))))
        run = native.load(native.machine_code(native.module_text(code, x.nbytes, y.nbytes)), native.c_functions(code))
        run(x.ctypes.data, y.ctypes.data, 0, 1)
    except Exception as error:
        raise Unbuildable.after(error) from error
    if not np.allclose(y, table[:, None] * np.sin(x), rtol=1e-12, atol=0):
        raise Unbuildable("a trial kernel gave wrong numbers")


def in_another_process() -> None:
    """Raises Unbuildable. Where no other Python can be started, it shows nothing."""
    if not sys.executable or getattr(sys, "frozen", False):
        return
    command = [sys.executable, "-c", _IN_ANOTHER_PROCESS, *map(str, sys.path)]
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_PATIENCE, check=False)
    except subprocess.TimeoutExpired as error:
        raise Unbuildable("a trial kernel did not finish") from error
    except OSError:
        return
    if done.returncode:
        last_words = done.stderr.decode(errors="replace").strip().rpartition("\n")[2].rpartition("Unbuildable: ")[2]
        raise Unbuildable(
            last_words[:200].rstrip(".") or f"a trial kernel ended its process with code {done.returncode}"
        )
