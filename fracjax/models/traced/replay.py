"""Running a traced function again, with some of its operations replaced."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal, subjaxprs

_TABLE = 180  # an array with more entries is too large to be worked out again at each step


class Operation(NamedTuple):
    """A primitive, or a call of a jitted function."""

    name: str
    is_call: bool
    apply: Callable[..., Any]
    operands: list[Any]
    sources: frozenset[str]  # the labels of the arguments that its operands depend on


Substitute = Callable[[Operation], Any]  # gives an operation's one result, or None to leave it as it is


def replay(
    closed: Any, arguments: Sequence[Any], instead: Substitute, labels: Sequence[frozenset[str]] | None = None
) -> list[Array]:
    """The results of a closed jaxpr. Calls that are left as they are get the same treatment inside."""
    jaxpr, nothing = closed.jaxpr, frozenset[str]()
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))
    sources = dict(zip(jaxpr.invars, labels or (), strict=False))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for step in jaxpr.eqns:
        primitive, operands = step.primitive, [read(atom) for atom in step.invars]
        inner = [nothing if isinstance(atom, Literal) else sources.get(atom, nothing) for atom in step.invars]
        apply, is_call = partial(primitive.bind, **primitive.get_bind_params(step.params)), primitive.name == "jit"
        name = step.params["name"] if is_call else primitive.name
        operation = Operation(name, is_call, apply, operands, nothing.union(*inner))
        result = instead(operation)
        if result is None:
            result = replay(step.params["jaxpr"], operands, instead, inner) if is_call else apply(*operands)
        values.update(zip(step.outvars, result if isinstance(result, list | tuple) else [result], strict=True))
        sources.update(dict.fromkeys(step.outvars, operation.sources))
    return [read(atom) for atom in jaxpr.outvars]


def with_tables_made(closed: Any) -> Any:
    """A closed jaxpr whose work on tables of data alone, such as their running sums, has been done beforehand."""
    if not _has_table(closed.jaxpr):
        return closed

    def instead(operation: Operation) -> Any:
        if operation.sources:
            return None
        with jax.ensure_compile_time_eval():
            return jax.tree.map(np.array, operation.apply(*operation.operands))

    def run(*arguments: Array) -> list[Array]:
        return replay(closed, arguments, instead, [frozenset({"argument"})] * len(arguments))

    return jax.make_jaxpr(run)(*closed.in_avals)


def _has_table(jaxpr: Any) -> bool:
    shapes = (getattr(each.aval, "shape", ()) for step in jaxpr.eqns for each in (*step.invars, *step.outvars))
    return any(math.prod(shape) > _TABLE for shape in shapes) or any(map(_has_table, subjaxprs(jaxpr)))
