"""What turns the product trapezoid rule into one that is exact for a cubic f. Time is in steps.

Away from the kernel's singularity the trapezoid rule errs by f''/12, so it is fed f - δ²f/12, and every history serves
as it is. Near the singularity the rest of its error is ζ(-1-α) f'' and ζ(-2-α) f''', over Γ(2+α) (Navot).

After a start or a jump, f also has terms in s^σ and s^2σ, where σ is the least order. The differences Δ²f to Δ⁵f of the
first OPENING steps measure these and the terms in s² and s³, and the rule is mended to be exact for all four.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import lgamma

from fracjax.methods.weights import newest_weight, zeta

OPENING = 5
_NODES = np.arange(1.0, OPENING + 1)
# By (Δ², ..., Δ⁵): δ²f at the nodes 0 to 4, and ∇³f at 1 to 5. Before 0, f is the cubic through the first four.
_SECOND = np.array([[1.0, -1, 0, 0], [1, 0, 0, 0], [1, 1, 0, 0], [1, 2, 1, 0], [1, 3, 3, 1]])
_THIRD = np.array([[0.0, 1, 0, 0], [0, 1, 0, 0], [0, 1, 0, 0], [0, 1, 1, 0], [0, 1, 2, 1]])
_DIFFERENCES = np.stack([np.diff(np.eye(OPENING + 1), k, axis=0)[0, 1:] for k in range(2, OPENING + 1)])
_APART = 2e-3  # an exponent is kept this far from a whole number, where its power is no new term
_REACH = 16.0  # steps. The error of the rule up to here counts as the opening's


class CubicWeights(NamedTuple):
    """Each ends in (variables, lanes). Those of order 1 are for an increment, as in Adams and Moulton's rule."""

    newest: Array  # (4,) of f at the new node, and at the three before it
    mends: Array  # (OPENING, 4) what each of the first nodes gains, by (Δ², ..., Δ⁵)
    extras: Array  # (2, 4) what the history's first two inputs gain, so that the far sums are mended too

    @classmethod
    def of(cls, order: Array, step: Array, ordinary: np.ndarray) -> "CubicWeights":
        own = newest_weight(order)
        lifted = jnp.exp((order + 1) * _column(np.log(_NODES)))
        hats = own * jnp.tensordot(_hat_differences(), lifted, 1)  # the trapezoid rule's, by distance
        near = _zeta_of_minus(order + _column([1.0, 2.0]))
        second = -own * (1 / 12 + near[0])
        third = jnp.where(ordinary, -1 / 24, second + own * near[1])
        second = jnp.where(ordinary, -1 / 12, second - hats[1] / 12)
        before = jnp.where(ordinary, own, hats[1])
        newest = jnp.stack([own + second + third, before - 2 * second - 3 * third, second + 3 * third, -third])

        exponents = _exponents(jnp.where(ordinary, 2.0, order))
        powers = jnp.exp(exponents * _column(np.log(_NODES))[:, None])  # (node, exponent, 1, lanes)
        exact = (
            jnp.exp(lgamma(exponents + 1) - lgamma(exponents + 1 + order))
            * powers
            * (lifted / _column(_NODES))[:, None]
        )
        missed = [exact[n] - sum(hats[n - j] * powers[j] for j in range(n + 1)) for n in range(OPENING)]
        missed[-1] = jnp.where(ordinary, _missed_by_increments(exponents, powers), missed[-1])
        mass, moment = _moments(exponents)
        undone = [each + 0 * order for each in (moment - mass, -moment)]  # by inputs at the nodes 0 and 1
        *wanted, first, following = _by_differences(jnp.stack([*missed, *undone]), powers)

        inputs = [first, following - _column(_SECOND[1]) / 12, *(-_column(each) / 12 for each in _SECOND[2:])]
        mends = []
        for n in range(OPENING):  # what is wanted, less what the usual step adds to the trapezoid rule
            fed = sum(hats[n + 1 - j] * inputs[j] for j in range(n))
            usual = second * _column(_SECOND[n]) + third * _column(_THIRD[n])
            mends.append(wanted[n] - usual - (jnp.where(ordinary, wanted[n - 1], fed) if n else 0.0))
        scale = step**order
        return cls(scale * newest, scale * jnp.stack(mends), jnp.stack([first + _column(_SECOND[0]) / 12, following]))


def _column(values: Any) -> np.ndarray:
    return np.reshape(values, (-1, 1, 1))


def _hat_differences() -> np.ndarray:
    """From m^(α+1) at m = 1, 2, ... to its second differences at m = 0, 1, ..."""
    return np.eye(OPENING) - 2 * np.eye(OPENING, k=-1) + np.eye(OPENING, k=-2)


def _exponents(orders: Array) -> Array:
    """(4, 1, lanes): 2, 3, σ, and the next power that is new: another variable's order, 2σ or 1 + σ."""
    least = orders.min(axis=0, keepdims=True)
    is_new = (orders > least + 0.02) & (jnp.abs(orders - jnp.round(orders)) > _APART)
    least = jnp.where(jnp.abs(least - 1) < _APART, 1 - _APART, jnp.minimum(least, 2 - _APART))
    following = jnp.where((jnp.abs(2 * least - 1) < 0.1) | (least > 1), 1 + least, 2 * least)
    following = jnp.minimum(following, jnp.where(is_new, orders, 3.0).min(axis=0, keepdims=True))
    return jnp.stack([2 + 0 * least, 3 + 0 * least, least, following])


def _moments(p: Array) -> tuple[Array, Array]:
    """Against a smooth kernel K, the rule errs on s^p by these times K(0) and K'(0). Elsewhere it errs by -f⁗/90."""
    tail = p * (p - 1) / 90 * jnp.exp((p - 3) * np.log(_REACH))
    mass, moment = _zeta_of_minus(jnp.stack([p, p + 1]))
    return mass + 1 / 12 - (p - 2) * tail, moment - (p - 3) * _REACH * tail


def _missed_by_increments(p: Array, powers: Array) -> Array:
    """Order 1 has no history to mend. So its last node of the opening makes up for the later steps too (Gregory)."""
    *_, older, before, last = powers
    later = 19 / 720 * p * (p - 1) * (p - 2) * jnp.exp((p - 3) * np.log(_REACH))
    return -(last - before) / 12 - (last - 2 * before + older) / 24 - _zeta_of_minus(p) - later


def _by_differences(values: Array, powers: Array) -> Array:
    """(n, 4, ...) the weights of (Δ², ..., Δ⁵) that give these values (n, 4, ...) on the four powers."""
    of_second, of_third, (*_, a, b), (*_, c, d) = jnp.tensordot(_DIFFERENCES, powers, 1)
    second, third = values[:, 0] / 2, (values[:, 1] - 3 * values[:, 0]) / 6
    one, other = (values[:, k] - second * of_second[k] - third * of_third[k] for k in (2, 3))
    determinant = a * d - b * c
    return jnp.stack([second, third, (one * d - other * c) / determinant, (other * a - one * b) / determinant], axis=1)


def _zeta_of_minus(p: Array) -> Array:
    """ζ(-p), by Riemann's reflection."""
    return -2 * jnp.sin(np.pi / 2 * p) * jnp.exp(lgamma(p + 1) - (p + 1) * np.log(2 * np.pi)) * zeta(p + 1)
