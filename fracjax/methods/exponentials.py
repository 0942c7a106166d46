"""The kernel as a sum of exponentials.

s^(α-1)/Γ(α) = (sin πα / π) ∫ λ^(-α) e^(-λs) dλ. The trapezoid rule in log λ gives a geometric ladder of rates. Its
endless slow end is folded into a few fixed rates by matching moments, so only the weights depend on the order.

Above order 1 the integrand is λ^(-α) (e^(-λs) - 1). Its second term is one more constant, at the rate 0, and the slow
end's geometric series, continued past its range, gives just that. So the same weights serve up to order 2.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_TAIL = 7
_TAIL_NODES = (1 - np.cos(np.pi * np.arange(_TAIL) / (_TAIL - 1))) / 2
_TAIL_FROM_MOMENTS = np.linalg.inv(np.vander(_TAIL_NODES, increasing=True).T)
SLOW = 0.02  # below this rate × time, the closed forms of a mode's integrals cancel
HIGH_ORDER = 0.9  # from here up, a coarser ladder meets the same tolerance


class Ladder(NamedTuple):
    """The rates fastest * exp(-spacing * k) for k < rungs, and the tail's."""

    fastest: float
    spacing: float
    rungs: int

    @property
    def tail_top(self) -> float:
        return self.fastest * math.exp(-self.spacing * self.rungs)

    @property
    def rates(self) -> np.ndarray:
        return np.r_[self.tail_top * _TAIL_NODES, self.fastest * np.exp(-self.spacing * np.arange(self.rungs))]

    def weights(self, order: Array) -> Array:
        """(rates, *order.shape), so that the kernel at s is Σ weights * exp(-rates * s)."""
        gap = 1 - order
        column = (slice(None),) + (None,) * order.ndim
        scale = self.spacing * jnp.sin(jnp.pi * jnp.where(gap < order, gap, order)) / jnp.pi
        # Moment j of the tail is a geometric series. It is 0/0 at order j + 1, hence sinc.
        x = self.spacing * gap
        mass, first = jnp.sinc(gap) * _geometric(x), -jnp.sinc(1 + gap) * _geometric(x + self.spacing)
        powers = np.arange(1.0, _TAIL)[column] + gap
        higher = jnp.where(powers > 0.5, scale / -jnp.expm1(-self.spacing * jnp.maximum(powers, 0.5)), first)
        tail = jnp.tensordot(_TAIL_FROM_MOMENTS, jnp.concatenate([mass[None], higher]), 1) * self.tail_top**gap
        return jnp.concatenate([tail, scale * self.rates[_TAIL:][column] ** gap])


def _geometric(x: Array) -> Array:
    """x / (1 - e^(-x))."""
    safe = jnp.where(jnp.abs(x) > 1e-6, x, 1.0)
    return jnp.where(jnp.abs(x) > 1e-6, safe / -jnp.expm1(-safe), 1 + x / 2 + x * x / 12)


@cache
def _top_and_spacing(high_order: bool, tolerance: float) -> tuple[float, float]:
    order = HIGH_ORDER if high_order else 0.0
    size = math.gamma(1 - order)
    frequency, omitted = 15.0, 20.0
    for _ in range(30):
        # The trapezoid rule errs by 2 |Γ(1-α + iω)| / Γ(1-α) with ω = 2π / spacing; Stirling gives the modulus.
        modulus = 2 * math.sqrt(2 * math.pi) * frequency ** (0.5 - order) / size
        frequency = 2 / math.pi * math.log(modulus / (0.5 * tolerance))
        # The first rate left out adds spacing * λ^(1-α) e^(-λ) / Γ(1-α) at s = 1.
        omitted = math.log(2 * math.pi / frequency * omitted ** (1 - order) / size / (0.2 * tolerance))
    spacing = 2 * math.pi / frequency
    return omitted * math.exp(-spacing), spacing


def ladder_for(high_order: bool, steps: int, tolerance: float) -> Ladder:
    """Rates that keep the kernel's relative error under `tolerance` at distances from 1 to `steps`."""
    fastest, spacing = _top_and_spacing(high_order, tolerance)
    # Interpolating e^(-λs) on the tail's nodes errs by about (λs / 4)^n / n!.
    reach = 4 * (tolerance * math.factorial(_TAIL) / 2) ** (1 / _TAIL)
    return Ladder(fastest, spacing, math.ceil(math.log(fastest * steps / reach) / spacing))


def ramp_series(x: Array) -> Array:
    """∫₀¹ (1 - s) e^(-xs) ds, for x up to SLOW."""
    series: Any = 1 / math.factorial(7)
    for k in range(6, 1, -1):
        series = 1 / math.factorial(k) - x * series
    return series
