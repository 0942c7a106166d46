"""Primitives that are written in terms of others: exp, the derivatives of log Γ, and JAX's shorthands."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.compilers.fused import exponential

_SHIFT = 10  # from here up, the asymptotic series is good to rounding
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)  # B(2), B(4), ...


def _reflected(x: Array) -> tuple[Array, Array, Array]:
    """Where x is below 1/2; x or 1 - x, whichever is not; and π times the distance to the nearest whole number."""
    low = x < 0.5
    return low, jnp.where(low, 1 - x, x), jnp.pi * (x - jnp.round(x))


def _digamma(x: Array) -> Array:
    """ψ(z) = ψ(z + 1) - 1/z, ψ(z) ~ log z - 1/2z - Σ B(2k) / 2k z^2k, and ψ(x) = ψ(1 - x) - π cot πx."""
    low, z, angle = _reflected(x)
    far = 1 / (z + _SHIFT)
    series = sum(number / (2 * k) * far ** (2 * k) for k, number in enumerate(_BERNOULLI, start=1))
    value = jnp.log(z + _SHIFT) - far / 2 - series - sum(1 / (z + k) for k in range(_SHIFT))
    return jnp.where(low, jnp.where(angle == 0, jnp.nan, value - jnp.pi / jnp.tan(angle)), value)


def _trigamma(x: Array) -> Array:
    """The derivative of each of those formulas."""
    low, z, angle = _reflected(x)
    far = 1 / (z + _SHIFT)
    series = sum(number * far ** (2 * k + 1) for k, number in enumerate(_BERNOULLI, start=1))
    value = far + far**2 / 2 + series + sum(1 / (z + k) ** 2 for k in range(_SHIFT))
    return jnp.where(low, (jnp.pi / jnp.sin(angle)) ** 2 - value, value)


def _polynomial(x: Array, *coefficients: Array, **_: Any) -> Array:
    """Horner's rule. The constant term comes first."""
    return reduce(lambda total, coefficient: total * x + coefficient, reversed(coefficients))


def _first_extreme(extreme: Callable[..., Array], x: Array, axes: tuple[int], index_dtype: Any) -> Array:
    """argmin or argmax. A NaN beats every number."""
    (axis,) = axes
    wins = (x == extreme(x, axis, keepdims=True)) | (x != x)
    return jnp.min(jnp.where(wins, lax.broadcasted_iota(index_dtype, x.shape, axis), x.shape[axis]), axis)


def _in_total_order(relation: Callable[[Array, Array], Array], a: Array, b: Array) -> Array:
    """A comparison as sorting and searching make it, where -0 < 0 and NaN lies beyond infinity."""

    def rank(x: Array) -> Array:
        if not jnp.issubdtype(x.dtype, jnp.floating):
            return x
        bits = lax.bitcast_convert_type(x, np.dtype(f"i{x.dtype.itemsize}"))
        return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)

    return relation(rank(a), rank(b))


def _of_float64(function: Callable[[Array], Array], x: Array, **_: Any) -> Array:
    return function(x.astype(jnp.float64)).astype(x.dtype)


_EXPANSIONS: dict[str, Callable[..., Array]] = {
    "argmax": partial(_first_extreme, jnp.max),
    "argmin": partial(_first_extreme, jnp.min),
    "cosh": partial(_of_float64, exponential.cosh),
    "digamma": partial(_of_float64, _digamma),
    "exp": partial(_of_float64, exponential.exp),
    "fmuladd": lambda a, b, c: a * b + c,
    "le_to": partial(_in_total_order, jnp.less_equal),
    "logistic": lambda x, **_: 1 / (1 + jnp.exp(-x)),
    "lt_to": partial(_in_total_order, jnp.less),
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": _polynomial,
    "tanh": partial(_of_float64, exponential.tanh),
}


def expansion(primitive: str, first_operand: Any) -> Callable[..., Array] | None:
    """A function that stands in for a primitive. `first_operand` is its value, where that is a literal."""
    if primitive == "polygamma" and np.ndim(first_operand) == 0 and first_operand == 1:
        return lambda _, x: _trigamma(x)
    return _EXPANSIONS.get(primitive)
