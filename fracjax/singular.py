"""Powers below 1 have an infinite slope at 0, where a drug's level or a population often starts.

One such slope would turn a whole tangent, or a step of Newton's method, into NaN. An orbit either leaves that point at
once or never moves in that direction, so the solver takes the slope there as 0. The values are unchanged.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Literal

STEEP_AT_ZERO = ("pow", "sqrt", "cbrt")


def with_finite_slopes(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    def tamed(*arguments: Any) -> list[Array]:
        return _evaluate(jax.make_jaxpr(function)(*arguments), jax.tree.leaves(arguments))

    return tamed


def _evaluate(closed: Any, arguments: Sequence[Any]) -> list[Array]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for step in jaxpr.eqns:
        primitive, operands = step.primitive, [read(atom) for atom in step.invars]
        if primitive.name == "jit":
            results: Any = _evaluate(step.params["jaxpr"], operands)
        else:
            apply = partial(primitive.bind, **primitive.get_bind_params(step.params))
            result = _flat_at_zero(apply, *operands) if primitive.name in STEEP_AT_ZERO else apply(*operands)
            results = result if primitive.multiple_results else [result]
        values.update(zip(step.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _flat_at_zero(apply: Callable[..., Array], base: Array, *power: Array) -> Array:
    # Up to the power 2 the second derivative is infinite, and Newton's method on a tangent takes that too.
    steep = (base == 0) & (power[0] < 2) if power else base == 0
    at_zero = lax.stop_gradient(apply(jnp.zeros_like(base), *power))
    if power:
        at_zero = jnp.where(power[0] == 1, base, at_zero)
    return jnp.where(steep, at_zero, apply(jnp.where(steep, 1, base), *power))
