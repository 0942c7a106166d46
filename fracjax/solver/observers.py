"""What the time loop shows its observers, which reduce a run to samples and other measures as it goes."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax.compilers.lanes import in_any_lane
from fracjax.solver.lanes import Lanes


class PowerTerm(NamedTuple):
    """After f jumps, a fractional solution gains size * s^order in s steps. No polynomial follows that."""

    size: Array  # (rows, lanes) 0 unless the block starts at an event
    order: Array

    def at(self, steps: Any) -> Array:
        def gain() -> Array:
            return self.size * jnp.where(steps > 0, jnp.exp(self.order * jnp.log(jnp.where(steps > 0, steps, 1))), 0)

        return lax.cond(in_any_lane((self.size != 0).any(axis=0)), gain, lambda: jnp.zeros_like(self.size))


class Located(NamedTuple):
    """What an observer also sees where events are located inside steps."""

    power_term: PowerTerm | None  # of the state's rows; None at order 1
    trusted: Array  # (lanes,) the last of the block's states that is no more than a step past its end
    sliding: Array | None  # (lanes,) along a switch; None if the model cannot
    rate: Array  # (d, lanes) f at the block's end
    firing: tuple[Array, ...]  # for each impulse, (lanes,) whether it is due there
    surfaces: Array | None  # (lanes,) how many switches it slides along
    speed: Array  # (d, lanes) how far the state moves in a step, at the block's end
    modes: Array | None  # (switches, lanes) as they are held in the block; 1/2 where the orbit slides


class Block(NamedTuple):
    """What an observer sees: BLOCK steps with no event among them. States past `valid` run on as if none followed."""

    node: Array  # (lanes,) where the block starts
    opens: Array  # () or (lanes,) whether it starts at an event, or at t = 0
    after_jump: Array  # likewise, whether that event was an impulse or the start
    before_jump: Array  # (lanes,) whether an impulse follows its end
    nears_window: Array  # () false while no lane has reached its sampling window
    valid: Array  # (lanes,) how many of its steps count; the last may count in part
    states: tuple[Array, ...]  # BLOCK + 1 of (d, lanes)
    reached: Array  # (lanes,) the node that the next block starts from; -1 in a lane that is waiting
    end: Array  # (d, lanes) the state there
    tangents: Array  # (tangents * d, lanes) there
    lengths: Array | None  # (tangents, lanes) their true lengths are lengths * 2**doublings
    doublings: Array | None
    located: Located | None = None


class Observer(ABC):
    """Reduces the blocks to what it has `seen`. It keys compiled code, so each kind is a frozen dataclass."""

    @abstractmethod
    def start(self, lanes: Lanes) -> Any: ...

    @abstractmethod
    def observe(self, seen: Any, block: Block, lanes: Lanes) -> Any: ...

    def observe_log(self, seen: Any, log: Block, lanes: Lanes) -> Any:
        """Many blocks at once, stacked on a first axis. A GPU is faster if this is replaced by a form with no loop."""

        def observe(seen: Any, block: Block) -> tuple[Any, None]:
            return self.observe(seen, block._replace(nears_window=block.nears_window.any()), lanes), None

        return lax.scan(observe, seen, log)[0]

    def finish(self, seen: Any) -> Any:
        """What it reports: arrays with the lanes on their last axis."""
        return seen


def at_block(stacked: Any, index: Array) -> Any:
    """Of arrays (blocks, ..., lanes), each lane's entry in the block `index` (lanes,)."""

    def taken(array: Array) -> Array:
        return jnp.take_along_axis(array, jnp.broadcast_to(index, (1, *array.shape[1:])), 0, mode="clip")[0]

    return jax.tree.map(taken, stacked)


def first_block(log: Block, wanted: Array) -> Block:
    """For each lane, the first block of a log that is wanted (blocks, lanes). Where none is, the first of all."""
    return at_block(log, jnp.argmax(wanted, axis=0))
