"""Reading and writing at places that are known only when the kernel runs, and may differ between lanes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from jax.lax import GatherScatterMode

from fracjax.compilers.fused.arrays import Results, view
from fracjax.compilers.fused.code import BOOL, Code, Unsupported, Value, constant
from fracjax.compilers.fused.memory import Index, Position, as_value, index_math
from fracjax.compilers.fused.scalars import apply, select
from fracjax.compilers.fused.tensors import Tensor, formula, settled

_TRUE = constant(True, BOOL)


class Update(NamedTuple):
    """Entries to write into the first operand. The interpreter decides whether that needs a copy."""

    values: Tensor
    target: Callable[[Index], tuple[Index, Value]]  # an entry's place, and whether it is to be written
    operation: str | None = None  # joins the old entry with the new


def _clamped(code: Code, start: Value, room: int) -> tuple[Position, Value]:
    """A start moved into 0 ... room, and whether it lay there."""
    held = index_math(code, "min", index_math(code, "max", start, 0), room) if room else 0
    return held, apply(code, "eq", as_value(code, held), as_value(code, start))


def _offset(code: Code, x: Tensor, starts: Sequence[Tensor], sizes: Sequence[int]) -> Callable[[Index], Index]:
    axes = zip(starts, x.shape, sizes, strict=True)
    corner = [_clamped(code, start.get(()), length - size)[0] for start, length, size in axes]
    return lambda index: tuple(index_math(code, "add", at, by) for at, by in zip(index, corner, strict=True))


def _dynamic_slice(code: Code, results: Results, x: Tensor, *starts: Tensor, slice_sizes: Sequence[int]) -> Tensor:
    return view(results[0], x, _offset(code, x, starts, slice_sizes))


def _dynamic_update_slice(code: Code, x: Tensor, values: Tensor, *starts: Tensor) -> Update:
    place = _offset(code, x, starts, values.shape)
    return Update(values, lambda index: (place(index), _TRUE))


class _Windows(NamedTuple):
    """The windows of an array that a gather reads or a scatter writes. JAX's dimension numbers come in this order."""

    window_axes: Sequence[int]  # of the gathered or scattered values; their other axes pick a window
    dropped: Sequence[int]  # axes of the array along which a window has one entry and no axis
    indexed: Sequence[int]  # axes of the array that `indices` give starts for
    batched: Sequence[int]  # axes of the array that are paired with ...
    batched_in_indices: Sequence[int]  # ... these axes of `indices`

    def place(
        self, code: Code, shape: Sequence[int], indices: Tensor, lengths: Sequence[int], index: Index
    ) -> tuple[Index, Value]:
        """Where an entry of the values (of shape `lengths`) lies in the array, and whether its window fits there."""
        window = [at for axis, at in enumerate(index) if axis not in self.window_axes]
        spanned = [axis for axis in range(len(shape)) if axis not in (*self.dropped, *self.batched)]
        place: list[Position] = [0] * len(shape)
        room = [length - 1 for length in shape]
        for axis, source in zip(spanned, self.window_axes, strict=True):
            place[axis], room[axis] = index[source], shape[axis] - lengths[source]
        for axis, source in zip(self.batched, self.batched_in_indices, strict=True):
            place[axis] = window[source]
        fits = _TRUE
        for number, axis in enumerate(self.indexed):
            start, inside = _clamped(code, indices.get((*window, number)), room[axis])
            place[axis], fits = index_math(code, "add", place[axis], start), apply(code, "and", fits, inside)
        return tuple(place), fits


def _gather(
    code: Code, results: Results, x: Tensor, indices: Tensor, dimension_numbers: Any, mode: Any, **params: Any
) -> Tensor:
    (out,), x, indices = results, settled(code, x), settled(code, indices)

    def get(index: Index) -> Value:
        place, fits = _Windows(*dimension_numbers).place(code, x.shape, indices, out.shape, index)
        if mode != GatherScatterMode.FILL_OR_DROP:
            return x.get(place)
        return select(code, fits, x.get(place), constant(params["fill_value"], out.dtype))

    return formula(out, get, [x, indices], work=1)


def _scatter(
    operation: str | None,
    code: Code,
    x: Tensor,
    indices: Tensor,
    values: Tensor,
    dimension_numbers: Any,
    mode: Any,
    **params: Any,
) -> Update:
    if operation is None and params.get("update_jaxpr") is not None:
        raise Unsupported("a scatter that applies a function")

    def target(index: Index) -> tuple[Index, Value]:
        place, fits = _Windows(*dimension_numbers).place(code, x.shape, indices, values.shape, index)
        return place, _TRUE if mode == GatherScatterMode.CLIP else fits

    return Update(values, target, operation)


READS: dict[str, Callable[..., Tensor]] = {"dynamic_slice": _dynamic_slice, "gather": _gather}
UPDATES: dict[str, Callable[..., Update]] = {
    "dynamic_update_slice": _dynamic_update_slice,
    "scatter": partial(_scatter, None),
    **{f"scatter{joint}{name}": partial(_scatter, name) for name in ("add", "sub", "mul") for joint in "-_"},
}
