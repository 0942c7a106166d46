"""A jaxpr as a plain list of steps: calls inlined, dead steps dropped, and what varies between lanes marked.

This is the only file that knows how a version of JAX lays out a jaxpr.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from fracjax.compilers.fused.code import ELEMENTS, Unsupported
from fracjax.compilers.fused.expansions import expansion
from fracjax.compilers.lanes import MEETINGS

CALLS = ("jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")
_IDENTITIES = ("copy", "stop_gradient", "optimization_barrier")


@dataclass(eq=False)
class Variable:
    """An array that one step defines, or a constant."""

    shape: tuple[int, ...]
    dtype: np.dtype
    known: np.ndarray | None = None
    varies: bool = False  # between lanes
    uses: int = 0


@dataclass
class Step:
    """One primitive. Loops and branches have `programs`, and their operands end with the carried values."""

    name: str
    operands: list[Variable]
    results: list[Variable]
    params: dict[str, Any]
    programs: list["Program"] = field(default_factory=list)


@dataclass
class Program:
    inputs: list[Variable]
    steps: list[Step]
    outputs: list[Variable]


def from_jaxpr(closed: Any, lanes_differ: bool) -> Program:
    program = _program(closed)
    for variable in program.inputs:
        variable.varies = lanes_differ
    while _spread_variation(program):
        pass
    return program


def _variable(aval: Any, known: Any = None) -> Variable:
    if getattr(aval, "dtype", None) not in ELEMENTS:
        raise Unsupported(f"values of type {getattr(aval, 'dtype', aval)}")
    return Variable(tuple(aval.shape), aval.dtype, None if known is None else np.asarray(known, aval.dtype))


def _program(closed: Any) -> Program:
    inputs = [_variable(aval) for aval in closed.in_avals]
    steps: list[Step] = []
    outputs = _inline(closed, inputs, steps)
    for variable in outputs:
        variable.uses += 1
    needed = []
    for step in reversed(steps):
        if any(result.uses for result in step.results):
            needed.append(step)
            for variable in step.operands:
                variable.uses += 1
    return Program(inputs, needed[::-1], outputs)


def _inline(closed: Any, arguments: Sequence[Variable], steps: list[Step]) -> list[Variable]:
    """Append a jaxpr's steps, and return its results."""
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    if jaxpr.effects:
        raise Unsupported("a side effect, such as printing")
    variables = {name: _variable(name.aval, value) for name, value in zip(jaxpr.constvars, constants, strict=True)}
    variables.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Variable:
        return _variable(atom.aval, atom.val) if isinstance(atom, Literal) else variables[atom]

    for equation in jaxpr.eqns:
        results = _translate(equation, [read(atom) for atom in equation.invars], steps)
        variables.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _translate(equation: Any, operands: list[Variable], steps: list[Step]) -> list[Variable]:
    name, params = equation.primitive.name, equation.params
    if name in _IDENTITIES or (name == "convert_element_type" and params["new_dtype"] == operands[0].dtype):
        return operands
    if name in CALLS and params.get("name") not in MEETINGS:
        return _inline(params.get("jaxpr") or params["call_jaxpr"], operands, steps)
    if operands and (function := expansion(name, operands[0].known)):
        shapes = tuple(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in operands)
        return _inline(_traced(function, shapes, tuple(params.items())), operands, steps)
    if name == "platform_index" and all({"cpu", "cuda"}.isdisjoint(each or ()) for each in params["platforms"]):
        return [_variable(equation.outvars[0].aval, len(params["platforms"]) - 1)]  # the formula for any other device
    if name == "call_hi_primitive":  # from JAX 0.12, searchsorted and others are written out only when compiled
        shapes = tuple(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in operands)
        return _inline(_written_out(params["_prim"], shapes), operands, steps)
    step = Step(name, operands, [_variable(each.aval) for each in equation.outvars], params)
    if name in CALLS:
        step.name, step.params = params["name"], {}
    elif name == "cond":
        step.programs, step.params = [_program(branch) for branch in params["branches"]], {}
    elif name == "while":
        step.programs = [_program(params["cond_jaxpr"]), _program(params["body_jaxpr"])]
        step.params = {"tested": params["cond_nconsts"]}
    elif name == "scan":
        step.programs = [_program(params["jaxpr"])]
        fixed, carried = _scan_layout(params)
        step.params = {"fixed": fixed, "carried": carried, "length": params["length"], "reverse": params["reverse"]}
    steps.append(step)
    return step.results


@lru_cache(maxsize=256)
def _traced(function: Callable[..., Any], shapes: tuple[Any, ...], params: tuple[tuple[str, Any], ...]) -> Any:
    return jax.make_jaxpr(partial(function, **dict(params)))(*shapes)


@lru_cache(maxsize=256)
def _written_out(operation: Any, shapes: tuple[Any, ...]) -> Any:
    return jax.make_jaxpr(operation.expand)(*jax.tree.unflatten(operation.in_tree, shapes))


def _scan_layout(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are fixed, and how many are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    fixed, carried, _ = params["ft_in"].unpack()
    return len(fixed), len(carried)


def _flows(step: Step) -> list[tuple[Sequence[Variable], Sequence[Variable]]]:
    """Pairs of equal lists: each value of the first flows into its partner in the second."""
    operands, results = step.operands, step.results
    if step.name == "cond":
        into = [(operands[1:], branch.inputs) for branch in step.programs]
        return [*into, *((branch.outputs, results) for branch in step.programs)]
    body = step.programs[-1]
    if step.name == "while":
        tested = step.params["tested"]
        carry = body.inputs[len(body.inputs) - len(results) :]
        into = [(operands[tested:], body.inputs), (operands[:tested] + carry, step.programs[0].inputs)]
        return [*into, (body.outputs, carry), (carry, results)]
    fixed, carried = step.params["fixed"], step.params["carried"]
    carry = body.inputs[fixed : fixed + carried]
    return [(operands, body.inputs), (body.outputs[:carried], carry), (carry + body.outputs[carried:], results)]


def _spread_variation(program: Program) -> bool:
    """Mark what depends on a value that varies. True if a loop's carry changed, so that another pass is needed."""
    again = False
    for step in program.steps:
        if step.programs:
            _follow_flows(step)
            again |= any([_spread_variation(each) for each in step.programs])  # noqa: C419 (each must run)
            again |= _follow_flows(step)
        elif step.name not in MEETINGS and any(operand.varies for operand in step.operands):
            for result in step.results:
                result.varies = True
    return again


def _follow_flows(step: Step) -> bool:
    changed = False
    for sources, targets in _flows(step):
        for source, target in zip(sources, targets, strict=True):
            if source.varies and not target.varies:
                target.varies = changed = True
    return changed
