"""The two ways in which lanes may meet. The compiler finds them in a trace by their names.

Loops and branches must be steered by these, so that all the lanes of a vector take one path and no mask is needed.
"""

import jax
import jax.numpy as jnp
from jax import Array


@jax.jit
def in_any_lane(flags: Array) -> Array:
    """(lanes,) -> whether any is true."""
    return jnp.any(flags)


@jax.jit
def most_in_any_lane(counts: Array) -> Array:
    """(lanes,) whole numbers -> the largest."""
    return jnp.max(counts)


MEETINGS = ("in_any_lane", "most_in_any_lane")
