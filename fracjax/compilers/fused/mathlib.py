"""Calls to the C library's log, sin and the like: in glibc's vector forms where it has them, else lane by lane.

A vector form gives each lane the bits that it would get in any other place, and beside any other lanes.
"""

import ctypes
import ctypes.util
from collections.abc import Sequence
from contextlib import suppress
from functools import cache

from fracjax.compilers.fused.code import REAL, Code, Unsupported, Value
from fracjax.compilers.fused.host import IS_WINDOWS, register_lanes

_VECTOR_LETTERS = {8: "e", 4: "d", 2: "b"}  # AVX-512, AVX2 and SSE, in the x86-64 vector ABI
PREFIX = "c."  # keeps LLVM from replacing a call by another that rounds differently


@cache
def _libraries() -> list[ctypes.CDLL]:
    found = []
    for name in ("libm.so.6", "libmvec.so.1"):
        with suppress(OSError):
            found.append(ctypes.CDLL(name))
    if not found:
        with suppress(OSError):
            found.append(ctypes.CDLL("ucrtbase" if IS_WINDOWS else ctypes.util.find_library("m")))
    return found


def address(symbol: str) -> int | None:
    """Where a function of the C library is, in this process."""
    for library in _libraries():
        with suppress(AttributeError):
            return ctypes.cast(getattr(library, symbol), ctypes.c_void_p).value
    return None


def call(code: Code, name: str, operands: Sequence[Value]) -> Value:
    """The operands are all scalars or all vectors."""
    if operands[0].dtype != REAL or address(name) is None:
        raise Unsupported(f"{name} of {operands[0].dtype}")
    if not operands[0].varies:
        return code.call(PREFIX + name, operands, REAL, False)
    lanes = register_lanes()
    symbol = f"_ZGV{_VECTOR_LETTERS[lanes]}N{lanes}{'v' * len(operands)}_{name}"
    if code.width % lanes or address(symbol) is None:
        return _lane_by_lane(code, name, operands)
    return _register_by_register(code, symbol, lanes, operands)


def _lane_by_lane(code: Code, name: str, operands: Sequence[Value]) -> Value:
    result = Value("poison", REAL, True)
    for lane in range(code.width):
        taken = [
            code.compute(f"extractelement {code.typed(each)}, i32 {lane}", REAL, False, [each]) for each in operands
        ]
        one = code.call(PREFIX + name, taken, REAL, False)
        text = f"insertelement {code.typed(result)}, {code.typed(one)}, i32 {lane}"
        result = code.compute(text, REAL, True, [result, one])
    return result


def _register_by_register(code: Code, symbol: str, lanes: int, operands: Sequence[Value]) -> Value:
    whole, piece = code.type(REAL, True), f"<{lanes} x double>"
    function = f"{piece} @{PREFIX}{symbol}"
    extract = f"{piece} @llvm.vector.extract.v{lanes}f64.v{code.width}f64"
    insert = f"{whole} @llvm.vector.insert.v{code.width}f64.v{lanes}f64"
    code.declare(f"{function}({', '.join([piece] * len(operands))})")
    code.declare(f"{extract}({whole}, i64)")
    code.declare(f"{insert}({whole}, {piece}, i64)")
    result = Value("poison", REAL, True)
    for at in range(0, code.width, lanes):
        taken = [code.compute(f"call {extract}({code.typed(each)}, i64 {at})", REAL, True, [each]) for each in operands]
        one = code.compute(f"call {function}({', '.join(f'{piece} {each.text}' for each in taken)})", REAL, True, taken)
        text = f"call {insert}({code.typed(result)}, {piece} {one.text}, i64 {at})"
        result = code.compute(text, REAL, True, [result, one])
    return result
