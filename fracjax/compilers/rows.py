"""Evaluating a function with each row of its small arrays as an array of its own. No number changes.

XLA on a GPU gives a thread one entry of a result. Where f mixes the rows of (rows, lanes), every step is then several
launches. On separate rows the steps are elementwise, and fuse.
"""

import math
from collections.abc import Callable, Sequence
from itertools import repeat
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fracjax.compilers.fused.program import CALLS
from fracjax.compilers.fused.scalars import RULES
from fracjax.models.traced.replay import walk

_MOST_ROWS = 256
_ELEMENTWISE = {*RULES, "exp", "tanh", "cosh", "logistic"} - {"bitcast_convert_type"}


def row_by_row(function: Callable[[], Any]) -> Any:
    """function(), which takes its arrays from around it."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    results = _run(closed, [])
    return jax.tree.unflatten(jax.tree.structure(shapes), map(_joined, results))


def _split(array: Any) -> np.ndarray:
    """An array of objects: the vectors along the last axis. A scalar or a large array is a single object."""
    leading = np.shape(array)[:-1]
    rows = np.empty(leading if 0 < math.prod(leading) <= _MOST_ROWS else (), object)
    for index in np.ndindex(rows.shape):
        rows[index] = array[index] if index else array
    return rows


def _joined(rows: np.ndarray) -> Any:
    return jnp.stack(list(rows.flat)).reshape(*rows.shape, -1) if rows.ndim else rows[()]


def _run(closed: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    return walk(closed, arguments, lambda value, _: _split(value), _apply)


def _apply(step: Any, operands: list[np.ndarray]) -> list[np.ndarray]:
    name, shapes = step.primitive.name, [each.aval.shape for each in (*step.invars, *step.outvars)]
    if name in CALLS:
        return _run(step.params.get("jaxpr") or step.params["call_jaxpr"], operands)
    if all(0 < math.prod(shape[:-1]) <= _MOST_ROWS for shape in shapes):
        if name in _ELEMENTWISE:
            rows = np.empty(shapes[-1][:-1], object)
            spread = [np.broadcast_to(each, rows.shape) for each in operands]
            for index in np.ndindex(rows.shape):
                rows[index] = step.primitive.bind(*(each[index] for each in spread), **step.params)
            return [rows]
        if (moved := _rearranged(name, step.params, operands, shapes)) is not None:
            return moved
    results = step.primitive.bind(*map(_joined, operands), **step.params)
    return [_split(each) for each in (results if step.primitive.multiple_results else [results])]


def _rearranged(name: str, params: Any, operands: list[np.ndarray], shapes: list[Any]) -> list[np.ndarray] | None:
    """The results of a primitive that only moves whole rows about, or None for any other."""
    if not operands or not all(shapes) or len({shape[-1] for shape in shapes}) > 1:
        return None
    rows, leading = operands[0], shapes[-1][:-1]
    axis = params.get("axis", params.get("dimension"))
    if name == "squeeze" or (name == "reshape" and params["dimensions"] is None):
        return [rows.reshape(leading)]
    if name == "slice":
        ranges = map(slice, params["start_indices"][:-1], params["limit_indices"], params["strides"] or repeat(1))
        index: Any = (*ranges, ...)
        return [rows[index]]
    if name == "broadcast_in_dim" and params["broadcast_dimensions"][-1] == len(leading):
        kept = params["broadcast_dimensions"][:-1]
        added = tuple(k for k in range(len(leading)) if k not in kept)
        return [np.broadcast_to(np.expand_dims(rows, added), leading)]
    if name == "concatenate" and axis < rows.ndim:
        return [np.concatenate(operands, axis)]
    if name == "stack" and axis <= rows.ndim:
        return [np.stack(operands, axis)]
    if name == "unstack" and axis < rows.ndim:
        return [each.squeeze(axis) for each in np.split(rows, rows.shape[axis], axis)]
    if name == "split" and axis < rows.ndim:
        return np.split(rows, np.cumsum(params["sizes"])[:-1], axis)
    return None
