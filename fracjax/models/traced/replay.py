"""Running a traced function again, with some of its operations replaced."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain, repeat
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from jax.extend.core import Literal, subjaxprs

T = TypeVar("T")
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
    closed: Any, arguments: Sequence[Any], instead: Substitute, labels: Sequence[frozenset[str]] = ()
) -> list[Array]:
    """The results of a closed jaxpr. Calls that are left as they are get the same treatment inside."""
    nothing = frozenset[str]()

    def results(step: Any, given: list[tuple[Any, frozenset[str]]]) -> list[tuple[Any, frozenset[str]]]:
        primitive, operands, inner = step.primitive, [value for value, _ in given], [label for _, label in given]
        apply, is_call = partial(primitive.bind, **primitive.get_bind_params(step.params)), primitive.name == "jit"
        operation = Operation(
            step.params["name"] if is_call else primitive.name, is_call, apply, operands, nothing.union(*inner)
        )
        if (result := instead(operation)) is None:
            result = replay(step.params["jaxpr"], operands, instead, inner) if is_call else apply(*operands)
        return [(each, operation.sources) for each in (result if isinstance(result, list | tuple) else [result])]

    labelled = list(zip(arguments, chain(labels, repeat(nothing)), strict=False))
    return [value for value, _ in walk(closed, labelled, lambda value, _: (value, nothing), results)]


def walk(
    closed: Any, arguments: Sequence[T], constant: Callable[[Any, Any], T], results: Callable[..., Any]
) -> list[T]:
    """Run a jaxpr on stand-ins for its arrays, which constant(value, aval) and results(step, operands) make."""
    jaxpr = getattr(closed, "jaxpr", closed)
    known = [
        constant(value, name.aval) for name, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True)
    ]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*known, *arguments], strict=True))

    def read(atom: Any) -> T:
        return constant(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    for step in jaxpr.eqns:
        values.update(zip(step.outvars, results(step, [read(atom) for atom in step.invars]), strict=True))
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
