"""What a history is, and the history that remembers nothing."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax.solver.plan import BLOCK, Lanes, Plan
from fracjax.solver.weights import Kernel


class Fed(NamedTuple):
    """What a block hands to the history."""

    inputs: Array  # (BLOCK, rows, lanes) f at the older end of each step, 0 past the end of a period
    valid: Array  # (lanes,) how many steps count
    factor: Array | None  # (rows, lanes) scales all the memory, these inputs included


BlockStep = Callable[[Array, Any, Array | None], tuple[Any, Fed]]  # (index, state, far) -> state, Fed
Body = Callable[[Array, Any, Any], tuple[Any, Any]]  # (index, state, memory) -> state, memory


class History:
    """Runs the periods and blocks in order, and gives each block the sum over all that came before it.

    A subclass either fills in the five hooks, or replaces `over_periods` and `over_blocks`.
    """

    def __init__(self, plan: Plan, lanes: Lanes, kernel: Kernel, alive: Callable[[Any], Array]) -> None:
        self.plan, self.lanes, self.kernel, self.alive = plan, lanes, kernel, alive
        self.periods = jnp.max(ceil_div(lanes.last, lanes.steps))
        self.blocks = jnp.max(ceil_div(lanes.steps, BLOCK))

    @staticmethod
    def floats_per_row(plan: Plan) -> int:
        """About how many numbers one row of one lane holds at the peak."""
        return 0

    def repeat(
        self, count: Any, bound: int, body: Body, state: Any, memory: Any, *, watch: bool = True
    ) -> tuple[Any, Any]:
        """Run `body` `count` times, or `bound` times if the length is fixed.

        With `watch` it stops once every lane has failed. That test costs too much to make in every block.
        """
        if self.plan.fixed_length:
            return lax.fori_loop(0, bound, lambda index, carry: body(index, *carry), (state, memory))
        return lax.while_loop(
            lambda carry: (carry[0] < count) & (self.alive(carry[1]) if watch else True),
            lambda carry: (carry[0] + 1, *body(*carry)),
            (jnp.zeros((), int), state, memory),
        )[1:]

    def over_periods(self, period: Body, state: Any) -> Any:
        def body(index: Array, state: Any, memory: Any) -> tuple[Any, Any]:
            return period(index, state, self.empty() if self.plan.restart else memory)

        return self.repeat(self.periods, self.plan.periods, body, state, self.empty())[0]

    def over_blocks(self, block: BlockStep, period: Array, state: Any, memory: Any, kick: Array) -> tuple[Any, Any]:
        def body(index: Array, state: Any, memory: Any) -> tuple[Any, Any]:
            state, fed = block(index, state, self.recall(memory, period, index))
            return state, self.absorb(memory, period, index, fed)

        memory = self.open(memory, period, kick)
        state, memory = self.repeat(self.blocks, ceil_div(self.plan.steps, BLOCK), body, state, memory, watch=False)
        return state, self.close(memory)

    def empty(self) -> Any:
        return ()

    def open(self, memory: Any, period: Array, kick: Array) -> Any:
        return memory

    def recall(self, memory: Any, period: Array, block: Array) -> Array | None:
        """(BLOCK, rows, lanes) at the block's new nodes."""
        return None

    def absorb(self, memory: Any, period: Array, block: Array, fed: Fed) -> Any:
        return memory

    def close(self, memory: Any) -> Any:
        return memory

    @property
    def period_length(self) -> Any:
        """The steps in a period: one number where the lanes share it, else (lanes,)."""
        return self.plan.steps if self.plan.equal_steps else self.lanes.steps


def ceil_div(numerator: Any, denominator: Any) -> Any:
    return -(-numerator // denominator)


def window(series: Array, start: Any, length: int) -> Array:
    """series[..., start : start + length] of (..., lanes, time), where `start` may differ by lane."""
    if jnp.ndim(start) == 0:
        return lax.dynamic_slice_in_dim(series, start, length, -1)
    series = jnp.broadcast_to(series, (*series.shape[:-2], len(start), series.shape[-1]))
    return jax.vmap(lambda one, at: window(one, at, length), (-2, 0), -2)(series, start)


def place(series: Array, values: Array, start: Any) -> Array:
    """The inverse of `window`: write `values` at `start`."""
    if jnp.ndim(start) == 0:
        return lax.dynamic_update_slice_in_dim(series, values, start, -1)
    return jax.vmap(place, (-2, -2, 0), -2)(series, values, start)
