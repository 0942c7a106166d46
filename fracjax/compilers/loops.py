"""The loops that a run is made of. All lanes go round together, and a lane that is done waits for the others."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from fracjax.compilers import logs
from fracjax.compilers.lanes import BLOCK, ceil_div, if_any_lane, in_any_lane, most_in_any_lane, stacked

Body = Callable[[Array, Any, Any], tuple[Any, Any]]  # (index, state, memory) -> state, memory


@dataclass(frozen=True)
class Timing:
    """What is known of the lanes' lengths when the code is compiled."""

    ragged: bool = False  # a lane may stop inside a block
    equal_steps: bool = True  # every lane has the same number of steps in a period
    steps: int = 0  # the most steps in a period, where shapes depend on it
    periods: int = 0  # likewise the most periods
    fixed_length: bool = False  # loops never end early, which reverse differentiation needs
    locates_events: bool = False  # events fall between nodes, and each starts a new grid


@dataclass(frozen=True)
class Style:
    """Choices that suit one compiler or one size of model. They change no formula."""

    unroll: bool = True  # write out each step of a block
    branch: bool = False  # jump over work that no lane needs
    logs_blocks: bool = False  # see logs.py. The Timing must then give its steps
    separate_rows: bool = False  # see rows.py

    def over_steps(self, step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, given: list[Any]) -> list[Any]:
        """Apply step(carry, (number, given[number - 1])) for 1, 2, ... Returns what each step reported."""
        if not self.unroll:
            series = jnp.arange(1.0, len(given) + 1), stacked(given)
            leaves, structure = jax.tree.flatten(lax.scan(step, carry, series)[1])
            return [jax.tree.unflatten(structure, each) for each in zip(*map(jnp.unstack, leaves), strict=True)]
        reports, traced_once = [], jax.jit(step)
        for number, each in enumerate(given, start=1):
            carry, report = traced_once(carry, (float(number), each))
            reports.append(report)
        return reports

    def rarely(self, needed: Callable[[], Array], compute: Callable[[], Any], usual: Any) -> Any:
        """The result of `compute`, which equals `usual` in each lane where it is not `needed`."""
        return lax.cond(in_any_lane(needed()), compute, lambda: usual) if self.branch else compute()

    def rarely_change(self, needed: Array, change: Callable[[Any], Any], value: Any) -> Any:
        """The same for a change to large arrays, which is made in place."""
        return if_any_lane(needed, change, value) if self.branch else change(value)


class Loops:
    """The periods and blocks of lanes with `steps` in a period, up to the node `last`. `alive` tells from a state
    which lanes have not failed.

    With `observe_log` the blocks are logged (see logs.py). Each leaves its state's `log_entry`, and
    observe_log(state, entries) follows each log's worth.
    """

    def __init__(
        self,
        timing: Timing,
        steps: Array,
        last: Array,
        alive: Callable[[Any], Array],
        observe_log: Callable[[Any, Any], Any] | None = None,
    ) -> None:
        self.timing, self.steps, self.alive, self.observe_log = timing, steps, alive, observe_log
        self.periods = most_in_any_lane(ceil_div(last, steps))
        self.blocks = most_in_any_lane(ceil_div(steps, BLOCK))

    @property
    def period_length(self) -> Any:
        """The steps in a period: one number where the lanes share it, else (lanes,)."""
        return self.timing.steps if self.timing.equal_steps else self.steps

    def repeat(
        self, count: Any, bound: int, body: Body, state: Any, memory: Any, *, watch: bool = True
    ) -> tuple[Any, Any]:
        """Run `body` `count` times, or `bound` times if the length is fixed.

        With `watch` it stops once every lane has failed. That test costs too much to make in every block.
        """
        if self.timing.fixed_length:
            return lax.fori_loop(0, bound, lambda index, carry: body(index, *carry), (state, memory))

        def goes_on(carry: tuple[Array, Any, Any]) -> Array:
            index, state, _ = carry
            return (index < count) & in_any_lane(self.alive(state)) if watch else index < count

        start = jnp.zeros((), int), state, memory
        return lax.while_loop(goes_on, lambda carry: (carry[0] + 1, *body(*carry)), start)[1:]

    def over_periods(self, body: Body, state: Any, memory: Any) -> tuple[Any, Any]:
        return self.repeat(self.periods, self.timing.periods, body, state, memory)

    def over_blocks(self, body: Body, state: Any, memory: Any) -> tuple[Any, Any]:
        blocks = ceil_div(self.timing.steps, BLOCK)
        if self.observe_log is None:
            return self.some_blocks(self.blocks, blocks, body, state, memory)
        length = logs.log_length(blocks)
        whole, rest = divmod(blocks, length)

        def log(first: Any, count: int, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            return self.some_blocks(count, count, lambda index, *carry: body(first + index, *carry), *carry)

        carry = lax.fori_loop(0, whole, lambda number, carry: log(number * length, length, carry), (state, memory))
        return log(whole * length, rest, carry) if rest else carry

    def some_blocks(self, count: Any, bound: int, body: Body, state: Any, memory: Any) -> tuple[Any, Any]:
        """Blocks in a row: `count` of them, or a log of `bound`."""
        if self.observe_log is None:
            return self.repeat(count, bound, body, state, memory, watch=False)

        def turn(index: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state, memory = body(index, *carry)
            return (state._replace(log_entry=None), memory), state.log_entry

        (state, memory), entries = logs.logged(turn, bound, (state, memory), len(self.steps))
        return self.observe_log(state, entries), memory
