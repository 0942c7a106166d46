"""JAX's primitives that rearrange or reduce whole arrays. Each rule takes (code, its results' layouts, operands)."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from fracjax.compilers.fused import scalars
from fracjax.compilers.fused.code import Code, Unsupported, Value, constant
from fracjax.compilers.fused.memory import Buffer, Index, Layout, Position, as_value, flat_position, index_math
from fracjax.compilers.fused.tensors import (
    SHORT_AXIS,
    Tensor,
    contents,
    entries,
    formula,
    is_small,
    loops,
    settled,
    unrolled,
    write,
)

Results = Sequence[Layout]


def elementwise(name: str, code: Code, results: Results, *operands: Tensor, **params: Any) -> Tensor:
    (out,) = results
    sources = [each if each.shape == out.shape else settled(code, each) for each in operands]

    def get(index: Index) -> Value:
        values = [each.get(_within(index, each.shape)) for each in sources]
        return scalars.apply(code, name, *values, **params)

    return formula(out, get, sources, work=1, in_place=True)


def _within(index: Sequence[Position], shape: Sequence[int]) -> Index:
    """The index into an operand that is a scalar, or has axes of length 1 to be broadcast."""
    return tuple(index[axis] if index and length != 1 else 0 for axis, length in enumerate(shape))


def view(out: Layout, source: Tensor, place: Callable[[Index], Sequence[Position]]) -> Tensor:
    return formula(out, lambda index: source.get(tuple(place(index))), [source])


def replaced(index: Sequence[Position], axis: int, *positions: Position) -> Index:
    return (*index[:axis], *positions, *index[axis + 1 :])


def _broadcast(code: Code, results: Results, x: Tensor, broadcast_dimensions: Sequence[int], **_: Any) -> Tensor:
    source = x if math.prod(x.shape) == math.prod(results[0].shape) else settled(code, x)
    return view(results[0], source, lambda index: _within([index[axis] for axis in broadcast_dimensions], x.shape))


def _reshape(code: Code, results: Results, x: Tensor, **_: Any) -> Tensor:
    (out,) = results
    if out.shape == x.shape:
        return x

    def place(index: Index) -> list[Position]:
        moving = [position for position, length in zip(index, out.shape, strict=True) if length != 1]
        if [length for length in out.shape if length != 1] == [length for length in x.shape if length != 1]:
            return [0 if length == 1 else moving.pop(0) for length in x.shape]
        flat = flat_position(code, index[::-1], out.shape[::-1])  # a reshape counts with the last axis fastest
        return [
            index_math(code, "rem", index_math(code, "div", flat, math.prod(x.shape[axis + 1 :])), length)
            for axis, length in enumerate(x.shape)
        ]

    return view(out, x, place)


def _plain_reshape(code: Code, results: Results, x: Tensor, dimensions: Any, **_: Any) -> Tensor:
    if dimensions is not None:
        raise Unsupported("a reshape that also transposes")
    return _reshape(code, results, x)


def _transpose(code: Code, results: Results, x: Tensor, permutation: Sequence[int]) -> Tensor:
    return view(results[0], x, lambda index: [index[permutation.index(axis)] for axis in range(len(index))])


def _slice(code: Code, results: Results, x: Tensor, start_indices: Sequence[int], strides: Any, **_: Any) -> Tensor:
    def place(index: Index) -> list[Position]:
        steps = zip(index, strides or [1] * len(index), start_indices, strict=True)
        return [index_math(code, "add", index_math(code, "mul", at, stride), start) for at, stride, start in steps]

    return view(results[0], x, place)


def _reverse(code: Code, results: Results, x: Tensor, dimensions: Sequence[int]) -> Tensor:
    def place(index: Index) -> list[Position]:
        return [
            index_math(code, "sub", x.shape[axis] - 1, at) if axis in dimensions else at
            for axis, at in enumerate(index)
        ]

    return view(results[0], x, place)


def _tile(code: Code, results: Results, x: Tensor, reps: Sequence[int]) -> Tensor:
    def place(index: Index) -> list[Position]:
        axes = zip(index, x.shape, reps, strict=True)
        return [at if times == 1 else index_math(code, "rem", at, length) for at, length, times in axes]

    return view(results[0], settled(code, x), place)


def _shifted(code: Code, axis: int, by: int, index: Index) -> Index:
    return replaced(index, axis, index_math(code, "add", index[axis], by))


def _inserted(axis: int, position: Position, index: Index) -> Index:
    return (*index[:axis], position, *index[axis:])


def _split(code: Code, results: Results, x: Tensor, sizes: Sequence[int], axis: int) -> list[Tensor]:
    starts = itertools.accumulate(map(int, sizes), initial=0)
    return [view(out, x, partial(_shifted, code, axis, start)) for out, start in zip(results, starts, strict=False)]


def _unstack(code: Code, results: Results, x: Tensor, axis: int) -> list[Tensor]:
    return [view(out, x, partial(_inserted, axis, number)) for number, out in enumerate(results)]


def _assembled(code: Code, out: Layout, pieces: Sequence[tuple[Tensor, Callable[[Index], Index]]]) -> Tensor:
    """An array from pieces, each with the place of its entries. Later pieces cover earlier ones."""
    if is_small(out.shape):
        values = {place(index): piece.get(index) for piece, place in pieces for index in entries(piece.shape)}
        return unrolled(code, out, values.__getitem__)  # type: ignore[arg-type]
    buffer = Buffer.scratch(code, out)
    for piece, place in pieces:
        write(buffer, piece, place)
    return contents(buffer)


def _concatenate(code: Code, results: Results, *pieces: Tensor, dimension: int) -> Tensor:
    starts = itertools.accumulate((piece.shape[dimension] for piece in pieces), initial=0)
    places = (partial(_shifted, code, dimension, start) for start in starts)
    return _assembled(code, results[0], list(zip(pieces, places, strict=False)))


def _stack(code: Code, results: Results, *pieces: Tensor, axis: int) -> Tensor:
    return _assembled(code, results[0], [(piece, partial(_inserted, axis, at)) for at, piece in enumerate(pieces)])


def _pad(code: Code, results: Results, x: Tensor, filling: Tensor, padding_config: Sequence[Sequence[int]]) -> Tensor:
    if any(low < 0 or high < 0 for low, high, _ in padding_config):
        raise Unsupported("negative padding")

    def place(index: Index) -> Index:
        axes = zip(index, padding_config, strict=True)
        return tuple(index_math(code, "add", index_math(code, "mul", at, gap + 1), low) for at, (low, _, gap) in axes)

    background = view(results[0], filling, lambda index: ())
    return _assembled(code, results[0], [(background, lambda index: index), (x, place)])


def _iota(code: Code, results: Results, dimension: int, **_: Any) -> Tensor:
    (out,) = results
    return formula(out, lambda index: scalars.convert(code, as_value(code, index[dimension]), out.dtype), [])


def _neutral(operation: str, dtype: np.dtype) -> Value:
    """What a reduction starts from."""
    if operation in ("min", "max") and dtype.kind != "b":
        least, largest = (-math.inf, math.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        return constant(largest if operation == "min" else least, dtype)
    return constant({"mul": 1, "and": -1, "min": 1}.get(operation, 0), dtype)


def _folded(
    code: Code,
    out: Layout,
    extents: Sequence[int],
    operation: str,
    term: Callable[[Index, Index], Value],
    sources: Sequence[Tensor],
) -> Tensor:
    """out[i] = the terms (i, k) for every k within `extents`, joined by `operation`."""
    join = partial(scalars.apply, code, operation)
    if 0 in extents or 0 in out.shape:
        return formula(out, lambda index: _neutral(operation, out.dtype), [])
    if math.prod(extents) <= SHORT_AXIS:
        return formula(out, lambda index: reduce(join, (term(index, k) for k in entries(extents))), sources, work=1)
    # The sums along a short first axis advance together: they share their loads, and need not wait for each other.
    together = 1 if out.shape and out.shape[0] <= SHORT_AXIS else 0
    buffer = Buffer.scratch(code, out)
    with loops(code, out.shape[together:]) as rest:
        totals = {(*first, *rest): code.slot(out.dtype, out.varies) for first in entries(out.shape[:together])}
        for total in totals.values():
            code.assign(total, _neutral(operation, out.dtype))
        with loops(code, extents) as k:
            for index, total in totals.items():
                code.assign(total, join(code.read(total), term(index, k)))
        for index, total in totals.items():
            buffer.store(index, code.read(total))
    return contents(buffer)


def _merged(rank: int, axes: Sequence[int], chosen: Sequence[Position], others: Sequence[Position]) -> Index:
    """An index with `chosen` on these axes, and `others` on the rest in order."""
    placed, rest = dict(zip(axes, chosen, strict=True)), iter(others)
    return tuple(placed[axis] if axis in placed else next(rest) for axis in range(rank))


def _reduce(operation: str, code: Code, results: Results, x: Tensor, axes: Sequence[int], **_: Any) -> Tensor:
    def term(index: Index, k: Index) -> Value:
        return x.get(_merged(len(x.shape), axes, k, index))

    return _folded(code, results[0], [x.shape[axis] for axis in axes], operation, term, [x])


def _dot(code: Code, results: Results, left: Tensor, right: Tensor, dimension_numbers: Any, **_: Any) -> Tensor:
    (out,) = results
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    left, right = settled(code, left), settled(code, right)
    batch_end, left_end = len(left_batch), len(left.shape) - len(left_summed)

    def term(index: Index, k: Index) -> Value:
        shared = (*k, *index[:batch_end])
        a = left.get(_merged(len(left.shape), (*left_summed, *left_batch), shared, index[batch_end:left_end]))
        b = right.get(_merged(len(right.shape), (*right_summed, *right_batch), shared, index[left_end:]))
        return scalars.apply(code, "mul", scalars.convert(code, a, out.dtype), scalars.convert(code, b, out.dtype))

    return _folded(code, out, [left.shape[axis] for axis in left_summed], "add", term, [left, right])


def _running(operation: str, code: Code, results: Results, x: Tensor, axis: int, reverse: bool) -> Tensor:
    """cumsum and its kin."""
    (out,), length = results, x.shape[axis]
    if 0 in out.shape:
        return x
    if is_small(out.shape):
        totals: dict[Index, Value] = {}
        for index in sorted(entries(out.shape), reverse=reverse):
            before = totals.get(replaced(index, axis, index[axis] + (1 if reverse else -1)))
            totals[index] = x.get(index) if before is None else scalars.apply(code, operation, before, x.get(index))
        return unrolled(code, out, totals.__getitem__)
    buffer, total = Buffer.scratch(code, out), code.slot(out.dtype, out.varies)
    with loops(code, (*out.shape[:axis], *out.shape[axis + 1 :])) as others:
        code.assign(total, _neutral(operation, out.dtype))
        with code.count(length) as k:
            place = _inserted(axis, index_math(code, "sub", length - 1, k) if reverse else k, others)
            code.assign(total, so_far := scalars.apply(code, operation, code.read(total), x.get(place)))
            buffer.store(place, so_far)
    return contents(buffer)


RULES: dict[str, Callable[..., Tensor | list[Tensor]]] = {
    **{name: partial(elementwise, name) for name in scalars.RULES},
    **{f"reduce_{name}": partial(_reduce, name) for name in ("min", "max", "and", "or")},
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "cummax": partial(_running, "max"),
    "cummin": partial(_running, "min"),
    "cumprod": partial(_running, "mul"),
    "cumsum": partial(_running, "add"),
    "dot_general": _dot,
    "iota": _iota,
    "pad": _pad,
    "reduce_prod": partial(_reduce, "mul"),
    "reduce_sum": partial(_reduce, "add"),
    "reshape": _plain_reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": _stack,
    "tile": _tile,
    "transpose": _transpose,
    "unstack": _unstack,
}
