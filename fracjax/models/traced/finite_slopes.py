"""Powers below 1 have an infinite slope at 0, where a drug's level or a population often starts.

One such slope would turn a whole tangent, or a step of Newton's method, into NaN. An orbit either leaves that point at
once or never moves in that direction, so the solver takes the slope there as 0. The values are unchanged.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax.models.traced.replay import Operation, replay

STEEP_AT_ZERO = ("pow", "sqrt", "cbrt")


def with_finite_slopes(function: Callable[..., list[Array]]) -> Callable[..., list[Array]]:
    def instead(operation: Operation) -> Array | None:
        steep = operation.name in STEEP_AT_ZERO and not operation.is_call
        return _flat_at_zero(operation.apply, *operation.operands) if steep else None

    def tamed(*arguments: Any) -> list[Array]:
        return replay(jax.make_jaxpr(function)(*arguments), jax.tree.leaves(arguments), instead)

    return tamed


def _flat_at_zero(apply: Callable[..., Array], base: Array, *power: Array) -> Array:
    # Up to the power 2 the second derivative is infinite, and Newton's method on a tangent takes that too.
    steep = (base == 0) & (power[0] < 2) if power else base == 0
    at_zero = lax.stop_gradient(apply(jnp.zeros_like(base), *power))
    if power:
        at_zero = jnp.where(power[0] == 1, base, at_zero)
    return jnp.where(steep, at_zero, apply(jnp.where(steep, 1, base), *power))
