"""What a history is, and the history that remembers nothing."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from fracjax.compilers.loops import Body, Loops, Timing
from fracjax.methods.histories.close_up import CloseUp
from fracjax.methods.memories import Memory
from fracjax.methods.weights import Kernel


class Fed(NamedTuple):
    """What a block hands to the history."""

    inputs: Array  # (BLOCK, rows, lanes) f at the older end of each step, 0 past the end of a period
    valid: Array  # (lanes,) how many steps count
    factor: Array | None  # (rows, lanes) scales all the memory, these inputs included


class PartialStep(NamedTuple):
    """The part of a step that comes before an event."""

    happens: Array  # (lanes,)
    whole: Array  # (lanes,) steps of the block before it
    fraction: Array  # (lanes,) in (0, 1]
    first: Array  # (rows, lanes) f at its two ends
    last: Array


BlockStep = Callable[[Array, Any, Array | None], tuple[Any, Fed]]  # (index, state, far) -> state, Fed


class Sums:
    """Runs the periods and blocks in order, and gives each block the sum over all that came before it.

    A subclass either fills in the hooks, or replaces `over_periods` and `over_blocks`.
    """

    def __init__(self, loops: Loops, meaning: Memory, kernel: Kernel) -> None:
        self.loops, self.timing, self.restarts, self.kernel = loops, loops.timing, meaning.restarts, kernel
        # The driver may set this, to rescale the tangents in the state and in the memory together.
        self.before_block: Callable[[Any, Any], tuple[Any, Any]] = lambda state, memory: (state, memory)
        # And this, to work on the state that opens a period, given the sums at its first block's nodes.
        self.at_opening: Callable[[Any, Array, Array | None], Any] | None = None

    def over_periods(self, period: Body, state: Any) -> Any:
        if self.restarts:
            return self._each_period_alone(period, state, self.empty)
        return self.loops.over_periods(period, state, self.empty())[0]

    def _each_period_alone(self, period: Body, state: Any, empty: Callable[[], Any]) -> Any:
        return self.loops.over_periods(lambda index, state, _: (period(index, state, empty())[0], None), state, None)[0]

    def over_blocks(
        self, block: BlockStep, period: Array, state: Any, memory: Any, rate_drop: Array
    ) -> tuple[Any, Any]:
        def body(index: Array, state: Any, memory: Any) -> tuple[Any, Any]:
            state, memory = self.before_block(state, memory)
            state, fed = block(index, state, self.recall(memory, period, index))
            return state, self.absorb(memory, period, index, fed)

        memory = self.open(memory, period, rate_drop)
        if self.at_opening:
            state = self.at_opening(state, period, self.recall(memory, period, 0))
        state, memory = self.loops.over_blocks(body, state, memory)
        return state, self.close(memory)

    def _by_quadrature(self, change: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """With two quadratures, the memory holds each row twice."""
        quadratures = 1 if self.kernel.rectangle is None else 2
        return lambda rows: jnp.concatenate([change(each) for each in jnp.split(rows, quadratures)])

    def empty(self) -> Any:
        return None

    def open(self, memory: Any, period: Any, rate_drop: Array) -> Any:
        return memory

    def recall(self, memory: Any, period: Any, block: Any) -> Array | None:
        """(BLOCK, rows, lanes) at the block's new nodes."""
        return None

    def absorb(self, memory: Any, period: Any, block: Any, fed: Fed) -> Any:
        return memory

    def truncate(self, memory: Any, step: PartialStep) -> Any:
        """Make a block that was absorbed up to a node end inside the next step. Only some histories can.

        f then counts as 0 after the event. So the next grid opens with a rate drop of 0 minus its first f.
        """
        return memory

    def close_up(self) -> CloseUp | None:
        """The same past, for steps shorter than the grid's."""
        return None

    def add_dirac(self, memory: Any, area: Array) -> Any:
        """Add a Dirac pulse of f (rows, lanes) at the present node. Its area is in steps."""
        return memory

    def mapped(self, memory: Any, change: Callable[[Array], Array]) -> Any:
        """Apply a linear map of (rows, lanes) to every past value. Only some histories can."""
        return memory

    def close(self, memory: Any) -> Any:
        return memory


class History:
    """The settings of a history, as a frozen dataclass."""

    name: ClassVar[str]

    def kernel(self, order: Array, step: Array, quadratures: int) -> Kernel:
        """For rows of these orders: the trapezoid rule, and for a second quadrature the rectangle rule on more rows."""
        rectangle = np.arange(2 * len(order))[:, None] >= len(order) if quadratures == 2 else None
        order = jnp.tile(order, (quadratures, 1))
        return Kernel(order, step**order, rectangle)

    def begin(self, loops: Loops, meaning: Memory, kernel: Kernel, *, rescaled: bool) -> Sums:
        """With `rescaled`, each block hands over a factor. By default nothing is remembered."""
        return Sums(loops, meaning, kernel)

    def floats_per_row(self, timing: Timing, meaning: Memory) -> int:
        """About how many numbers one row of one lane holds at the peak."""
        return 0


@dataclass(frozen=True)
class NoHistory(History):
    """For when every order is 1."""

    name: ClassVar[str] = "none"


@dataclass(frozen=True)
class ExactHistory(History):
    """A history with a weight for every distance. Its tables are long, so rows and lanes share them where they can."""

    equal_orders: bool = False  # every lane has the same orders
    single_order: bool = False  # every variable has the same order

    def kernel(self, order: Array, step: Array, quadratures: int) -> Kernel:
        kernel = super().kernel(order, step, quadratures)
        rows, lanes = (slice(1 if shared else None) for shared in (self.single_order, self.equal_orders))
        return kernel._replace(order=kernel.order[rows, lanes])


def reach(timing: Timing, restarts: bool) -> int:
    """How many steps an exact history has to hold."""
    return timing.steps * (1 if restarts else timing.periods)


def read_at(series: Array, start: Any, length: int) -> Array:
    """series[..., start : start + length] of (..., lanes, time), where `start` may differ by lane."""
    if jnp.ndim(start) == 0:
        return lax.dynamic_slice_in_dim(series, start, length, -1)
    series = jnp.broadcast_to(series, (*series.shape[:-2], len(start), series.shape[-1]))
    return jax.vmap(lambda one, at: read_at(one, at, length), (-2, 0), -2)(series, start)


def write_at(series: Array, values: Array, start: Any) -> Array:
    """The inverse of `read_at`: write `values` at `start`."""
    if jnp.ndim(start) == 0:
        return lax.dynamic_update_slice_in_dim(series, values, start, -1)
    return jax.vmap(write_at, (-2, -2, 0), -2)(series, values, start)
