"""Which variables each value of a function reads. It is decided from the program, so it holds at every state."""

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from fracjax import checks
from fracjax.models.traced.functions import ModelFunction
from fracjax.models.traced.replay import walk

_ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh bessel_i0e bessel_i1e cbrt ceil clamp
    convert_element_type copy copy_p cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt igamma igammac
    integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg nextafter not or polygamma pow rem round
    rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor""".split()  # noqa: SIM905
)
# Those that only move or add entries, with how many of their operands hold entries. The others hold places.
_MOVING = {
    **dict.fromkeys(("broadcast_in_dim", "concatenate", "cumsum", "pad", "reshape", "rev", "slice"), slice(None)),
    **dict.fromkeys(("split", "squeeze", "stack", "tile", "transpose", "unstack"), slice(None)),
    "gather": slice(1),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "scatter": slice(None, None, 2),
}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


class _Array(NamedTuple):
    values: np.ndarray  # true only where nothing is read
    reads: np.ndarray  # (d + 1, *shape): each variable, and last anything else that is not known

    @property
    def known(self) -> np.ndarray:
        return np.asarray(~self.reads.any(axis=0))

    @property
    def all_read(self) -> np.ndarray:
        return np.asarray(self.reads.reshape(len(self.reads), -1).any(axis=1))


def reads(function: ModelFunction, params: Mapping[str, Any]) -> np.ndarray:
    """(values, d) whether each value reads each variable. A parameter that is None or traced may be anything.

    A product with a known 0 reads nothing. An operation that is not known here reads all that it is given.
    """
    (size,) = function.program.in_avals[1].shape
    state = _Array(np.ones(size), np.eye(size + 1, size, dtype=bool))
    given = [_given(None, size), state, *(_given(params[name], size) for name in sorted(params))]
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return np.stack([each.reads[:size] for each in _run(function.program, given, size)])


def _given(value: Any, size: int, aval: Any = None) -> _Array:
    unknown = value is None or checks.is_traced(value)
    values = np.asarray(np.ones(np.shape(value)) if unknown else value, getattr(aval, "dtype", float))
    read = np.zeros((size + 1, *values.shape), bool)
    read[-1] = unknown
    return _Array(values, read)


def _run(closed: Any, given: Sequence[_Array], size: int) -> list[_Array]:
    return walk(closed, given, lambda value, aval: _given(value, size, aval), partial(_results, size=size))


def _results(step: Any, operands: list[_Array], size: int) -> list[_Array]:
    name, avals = step.primitive.name, [each.aval for each in step.outvars]
    if name in _CALLS:
        return _run(step.params[_CALLS[name]], operands, size)
    if name == "cond":
        branches = zip(*(_run(branch, operands[1:], size) for branch in step.params["branches"]), strict=True)
        chooser = operands[0].all_read | (np.arange(size + 1) == size)
        return [
            _Array(each[0].values, reduce(np.logical_or, [one.reads for one in each], _spread(chooser, aval.shape)))
            for each, aval in zip(branches, avals, strict=True)
        ]

    def apply(*values: Any) -> list[Any]:
        return jax.tree.leaves(step.primitive.bind(*values, **step.primitive.get_bind_params(step.params)))

    found = _entry_by_entry(step, operands, apply)
    if found is None:
        everything = reduce(np.logical_or, [each.all_read for each in operands], np.zeros(size + 1, bool))
        found = [_spread(everything, aval.shape) for aval in avals]
    if all(each.any(axis=0).all() for each in found):  # no value is needed, and a loop might not end on made-up ones
        return [_Array(np.ones(aval.shape, aval.dtype), each) for aval, each in zip(avals, found, strict=True)]
    values = apply(*(each.values for each in operands))
    return [_Array(np.asarray(value), each) for value, each in zip(values, found, strict=True)]


def _entry_by_entry(step: Any, operands: list[_Array], apply: Any) -> list[np.ndarray] | None:
    """What each entry of the results reads, if this kind of operation lets that be told."""
    name, shape = step.primitive.name, step.outvars[0].aval.shape if step.outvars else ()
    if name in _ELEMENTWISE:
        each = [one.reads if one.values.ndim else _spread(one.reads, shape) for one in operands]
        if name == "select_n":
            each[1:] = [one & (~operands[0].known | (operands[0].values == k)) for k, one in enumerate(each[1:])]
        if name == "mul":
            each = [one & _may_count(other) for one, other in zip(each, operands[::-1], strict=True)]
        return [np.broadcast_to(reduce(np.logical_or, each), (len(each[0]), *shape))]
    if name.startswith("reduce_") and len(operands) == 1 and "axes" in step.params:
        return [np.asarray(operands[0].reads.any(axis=tuple(axis + 1 for axis in step.params["axes"])))]
    if name == "dot_general":
        (a, b), product = operands, partial(lax.dot_general, dimension_numbers=step.params["dimension_numbers"])
        left = jax.vmap(product, (0, None))(a.reads * 1.0, _may_count(b) * 1.0)
        return [np.asarray(left + jax.vmap(product, (None, 0))(_may_count(a) * 1.0, b.reads * 1.0)) > 0]
    if name.startswith(("scatter-", "scatter_")):  # whatever it does to an entry, it reads what a sum would
        name, apply = "scatter", lambda a, at, b: [lax.scatter_add(a, at, b, step.params["dimension_numbers"])]
    if name not in _MOVING:
        return None
    moved = range(len(operands))[_MOVING[name]]
    if not all(one.known.all() for i, one in enumerate(operands) if i not in moved):
        return None
    given = [one.reads.astype(one.values.dtype) if i in moved else one.values for i, one in enumerate(operands)]
    axes = tuple(0 if i in moved else None for i in range(len(operands)))
    return [np.asarray(each) != 0 for each in jax.vmap(apply, axes)(*given)]


def _may_count(factor: _Array) -> np.ndarray:
    return ~factor.known | (factor.values != 0)


def _spread(read: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(read.reshape(-1, *[1] * len(shape)), (len(read), *shape))
