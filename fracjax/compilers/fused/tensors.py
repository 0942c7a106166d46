"""An array as a way to get any of its entries.

A small array is unrolled into one value for each entry, so slicing or reshaping it costs nothing. A large one is in
memory, or is a formula that is worked out in the loop of whatever reads it.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

import numpy as np

from fracjax.compilers.fused.code import Code, Value, constant
from fracjax.compilers.fused.memory import Buffer, Index, Layout

SHORT_AXIS = 20
_SMALL_SIZE = 180


@dataclass(eq=False)
class Tensor:
    shape: tuple[int, ...]
    dtype: np.dtype
    varies: bool
    get: Callable[[Index], Value]
    reads: Mapping[Buffer, bool] = field(default_factory=dict)  # true where each entry reads only its own place
    work: int = 0  # the depth of the arithmetic that each `get` repeats
    buffer: Buffer | None = None  # set if it is exactly this buffer's contents


def is_small(shape: Sequence[int]) -> bool:
    return math.prod(shape) <= _SMALL_SIZE and max(shape, default=0) <= SHORT_AXIS


def entries(shape: Sequence[int]) -> Iterator[tuple[int, ...]]:
    return itertools.product(*map(range, shape))


@contextmanager
def loops(code: Code, shape: Sequence[int], *, holds_loads: bool = False) -> Iterator[Index]:
    """A nest of loops over a shape with no empty axis. The first axis is innermost."""
    with ExitStack() as nest:
        index = [
            nest.enter_context(code.count(length, holds_loads=holds_loads)) if length > 1 else 0
            for length in reversed(shape)
        ]
        yield tuple(reversed(index))


def visit(code: Code, shape: Sequence[int], action: Callable[[Index], None], *, holds_loads: bool = False) -> None:
    """Act on each entry of a shape: unrolled if it is small, and otherwise in loops."""
    if is_small(shape) or 0 in shape:
        for index in entries(shape):
            action(index)
    else:
        with loops(code, shape, holds_loads=holds_loads) as counters:
            action(counters)


def formula(
    layout: Layout, get: Callable[[Index], Value], sources: Sequence[Tensor], *, work: int = 0, in_place: bool = False
) -> Tensor:
    """A tensor made from others. With `in_place`, an entry needs only the same entry of each source of its shape."""
    reads: dict[Buffer, bool] = {}
    for source in sources:
        for buffer, aligned in source.reads.items():
            reads[buffer] = reads.get(buffer, True) and aligned and in_place and source.shape == layout.shape
    work += max((source.work for source in sources), default=0)
    return Tensor(layout.shape, layout.dtype, layout.varies, get, reads, work)


def contents(buffer: Buffer) -> Tensor:
    return Tensor(buffer.shape, buffer.dtype, buffer.varies, buffer.load, {buffer: True}, buffer=buffer)


def write(buffer: Buffer, tensor: Tensor, place: Callable[[Index], Index] = lambda index: index) -> None:
    visit(buffer.code, tensor.shape, lambda index: buffer.store(place(index), tensor.get(index)))


def stored(code: Code, tensor: Tensor, layout: Layout | None = None) -> Buffer:
    """A new buffer that holds the tensor."""
    buffer = Buffer.scratch(code, layout or tensor)
    write(buffer, tensor)
    return buffer


def settled(code: Code, tensor: Tensor) -> Tensor:
    """The same array, with no arithmetic left to repeat."""
    return contents(stored(code, tensor)) if tensor.work else tensor


def _is_fixed(index: Index) -> bool:
    return not any(isinstance(position, Value) for position in index)


def unrolled(code: Code, layout: Layout, get: Callable[[Index], Value]) -> Tensor:
    """A tensor whose entries are worked out now. They go to memory only if a loop has to index them."""
    values: dict[Index, Value] = {index: get(index) for index in entries(layout.shape)}
    copies: list[tuple[object, Buffer]] = []

    def look_up(index: Index) -> Value:
        if _is_fixed(index):
            return values[index]
        if len(distinct := set(values.values())) == 1:
            return distinct.pop()
        if not copies or copies[-1][0] is not code.log:
            with code.before_array_loops():
                copies.append((code.log, Buffer.scratch(code, layout)))
                for place, value in values.items():
                    copies[-1][1].store(place, value)
        return copies[-1][1].load(index)

    return Tensor(layout.shape, layout.dtype, layout.varies, look_up)


def known(code: Code, layout: Layout, numbers: np.ndarray) -> Tensor:
    """A constant array. It becomes a table only if a loop has to index it."""
    tables: list[Buffer] = []

    def look_up(index: Index) -> Value:
        if _is_fixed(index):
            return constant(numbers[index], layout.dtype)  # type: ignore[index]
        if not tables:
            tables.append(Buffer.table(code, layout, numbers))
        return tables[0].load(index)

    return Tensor(layout.shape, layout.dtype, False, look_up)
