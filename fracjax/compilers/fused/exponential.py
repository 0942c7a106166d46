"""exp and its relatives in plain arithmetic, to within a few units in the last place.

Written into the loop they need no call, around which every register would have to be saved.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the lowest bits
_LN2_HIGH = float.fromhex("0x1.62e42fee00000p-1")  # short enough that its whole multiples are exact
_LN2_LOW = float.fromhex("0x1.a39ef35793c76p-33")
_LEAST, _MOST = -708.5, 710.6  # beyond these the result is 0, or overflows even when it is halved
_TERMS = 13  # (ln 2 / 2)^14 / 14! is below rounding
_SATURATED = 20.0  # from here tanh rounds to 1


def _reduced(x: Array, halvings: int) -> tuple[Array, Array]:
    """With x = k ln 2 + r and |r| <= ln 2 / 2: 2^(k - halvings), and e^r - 1."""
    shifted = x * math.log2(math.e) + _ROUNDER
    k = shifted - _ROUNDER
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    # The even and the odd terms of the series are two chains, which the processor runs side by side.
    square, chains = r * r, []
    for top in (_TERMS - 1, _TERMS):
        chain = square * (1 / math.factorial(top)) + 1 / math.factorial(top - 2)
        for term in range(top - 4, 1, -2):
            chain = chain * square + 1 / math.factorial(term)
        chains.append(chain)
    bits = (lax.bitcast_convert_type(shifted, jnp.int64) + (1023 - halvings)) << 52
    return lax.bitcast_convert_type(bits, jnp.float64), r + square * (chains[0] + r * chains[1])


def _at_most(x: Array, limit: float) -> Array:
    return jnp.where(x > limit, limit, x)  # NaN passes


def exp(x: Array) -> Array:
    power, rest = _reduced(_at_most(x, 710.0), halvings=1)  # 2^k itself may overflow where the result does not
    return jnp.where(x < _LEAST, 0.0, 2 * (power * rest + power))


def cosh(x: Array) -> Array:
    power, rest = _reduced(_at_most(jnp.abs(x), _MOST), halvings=2)
    half = 2 * (power * rest + power)
    return half + 0.25 / half


def tanh(x: Array) -> Array:
    power, rest = _reduced(2 * _at_most(jnp.abs(x), _SATURATED), halvings=0)
    grown = power * rest + (power - 1)  # e^2|x| - 1, with no cancellation near 0
    sign = lax.bitcast_convert_type(x, jnp.int64) & -(2**63)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(grown / (grown + 2), jnp.int64) | sign, jnp.float64)
