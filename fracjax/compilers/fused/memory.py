"""Arrays in memory: the first axis runs fastest, and each entry is a whole vector if it varies between lanes.

Threads take turns in the same way: an entry holds one number for each.
"""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from fracjax.compilers.fused.code import BOOL, BYTE, ELEMENTS, INDEX, Code, Value, constant
from fracjax.compilers.fused.scalars import apply, cast, convert

ALIGNMENT = 64
Position = int | Value  # along one axis
Index = tuple[Position, ...]


class Layout(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    @property
    def varies(self) -> bool: ...


def as_value(code: Code, position: Position) -> Value:
    return convert(code, position, INDEX) if isinstance(position, Value) else constant(position)


def index_math(code: Code, name: str, a: Position, b: Position) -> Position:
    """Arithmetic on positions. The result is an int wherever it is known."""
    if name == "add" and 0 in (a, b):
        return a if b == 0 else b
    if name in ("mul", "div") and b == 1:
        return a
    result = apply(code, name, as_value(code, a), as_value(code, b))
    return result if result.known is None else result.known


def flat_position(code: Code, index: Sequence[Position], shape: Sequence[int]) -> Position:
    """Where an entry lies if the first axis runs fastest."""
    fixed, stride = 0, 1
    moving: Position = 0
    for position, length in zip(index, shape, strict=True):
        if isinstance(position, Value):
            moving = index_math(code, "add", moving, index_math(code, "mul", position, stride))
        else:
            fixed += position * stride
        stride *= length
    return index_math(code, "add", moving, fixed)


def padded_bytes(shape: Sequence[int], dtype: np.dtype, lanes: int) -> int:
    return -(-math.prod(shape) * dtype.itemsize * lanes // ALIGNMENT) * ALIGNMENT


def _stride(code: Code, layout: Layout) -> int:
    """The numbers in an entry."""
    return code.width if layout.varies else code.threads


class Buffer:
    """A place for one array."""

    def __init__(self, code: Code, layout: Layout, pointer: str, stride: int, *, writable: bool) -> None:
        self.code, self.pointer, self.stride, self.writable = code, pointer, stride, writable
        self.shape, self.dtype, self.varies = layout.shape, layout.dtype, layout.varies
        self._stored = BYTE if self.dtype == BOOL else self.dtype

    @classmethod
    def within(cls, code: Code, layout: Layout, block: str, offset: int, *, writable: bool) -> "Buffer":
        pointer = f"%{code.name()}"
        code.at_entry(f"{pointer} = getelementptr inbounds i8, ptr {block}, i64 {offset}")
        if code.threads > 1:
            shared, pointer = pointer, f"%{code.name()}"
            code.at_entry(f"{pointer} = getelementptr inbounds [{layout.dtype.itemsize} x i8], ptr {shared}, i64 %lane")
        return cls(code, layout, pointer, _stride(code, layout), writable=writable)

    @classmethod
    def scratch(cls, code: Code, layout: Layout) -> "Buffer":
        offset = code.scratch_bytes
        code.scratch_bytes += padded_bytes(layout.shape, layout.dtype, _stride(code, layout))
        return cls.within(code, layout, "%scratch", offset, writable=True)

    @classmethod
    def table(cls, code: Code, layout: Layout, numbers: np.ndarray) -> "Buffer":
        data = numbers.tobytes("F")
        if data not in code.tables:
            pointer = code.tables[data] = f"@{code.name()}"
            text = "\\" + data.hex("\\") if data else ""
            code.preamble[f'{pointer} = private constant [{len(data)} x i8] c"{text}", align {ALIGNMENT}'] = None
        return cls(code, layout, code.tables[data], 1, writable=False)

    def _address(self, index: Index) -> Value:
        """A pointer, or a vector of them where the lanes ask for different entries."""
        code = self.code
        entry = as_value(code, flat_position(code, index, self.shape))
        if self.stride > 1:
            entry = apply(code, "mul", entry, constant(self.stride))
        if self.varies and entry.varies:
            lanes = Value(f"<{', '.join(f'i64 {lane}' for lane in range(code.width))}>", INDEX, True)
            entry = apply(code, "add", entry, lanes)
        text = f"getelementptr inbounds {ELEMENTS[self._stored]}, ptr {self.pointer}, {code.typed(entry)}"
        return code.compute(text, INDEX, entry.varies, [entry])

    def _scattered(self, operation: str, address: Value) -> tuple[str, str]:
        """The intrinsic that reads or writes each lane's own address, and its arguments."""
        width = self.code.width
        name = f"@llvm.masked.{operation}.{self.code.suffix(self._stored, True)}.v{width}p0"
        return name, f"<{width} x ptr> {address.text}, i32 {self._stored.itemsize}, <{width} x i1> splat (i1 true)"

    def load(self, index: Index) -> Value:
        code, address = self.code, self._address(index)
        varies = self.varies or address.varies
        kind = code.type(self._stored, varies)
        if address.varies:
            name, arguments = self._scattered("gather", address)
            code.preamble[f"declare {kind} {name}(<{code.width} x ptr>, i32, <{code.width} x i1>, {kind})"] = None
            text = f"call {kind} {name}({arguments}, {kind} poison)"
        else:
            text = f"load {kind}, ptr {address.text}, align {self._stored.itemsize}"
        value = code.load(text, self._stored, varies, address)
        return cast(code, "trunc", value, BOOL) if self.dtype == BOOL else value

    def store(self, index: Index, value: Value) -> None:
        code, address = self.code, self._address(index)
        value = code.widen(convert(code, value, self._stored), self.varies)
        if address.varies:
            name, arguments = self._scattered("scatter", address)
            kind = code.type(self._stored, True)
            code.preamble[f"declare void {name}({kind}, <{code.width} x ptr>, i32, <{code.width} x i1>)"] = None
            code.add(f"call void {name}({code.typed(value)}, {arguments})")
        else:
            code.add(f"store {code.typed(value)}, ptr {address.text}, align {self._stored.itemsize}")
