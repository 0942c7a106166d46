"""Equilibria along one parameter: stable and unstable branches, and the Hopf curve."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracjax import checks, limits
from fracjax.continuation.equilibria import Search
from fracjax.errors import InputError
from fracjax.models.system import System, require_system
from fracjax.sweeping.grid import Grid, is_order

_LINK = 0.25  # neighbours on one branch differ by less than this share of their size


@dataclass(frozen=True, eq=False)
class Branches:
    """Arrays of (value, branch), NaN or "" where a branch does not exist."""

    axis: str
    values: np.ndarray
    variables: tuple[str, ...]
    state: np.ndarray  # (value, branch, variable)
    critical_order: np.ndarray
    hopf_order: np.ndarray  # the critical order, where a complex pair sets it
    verdict: np.ndarray  # at the order asked for

    def plot(self, path: str | os.PathLike[str] | None = None, *, title: str = "", ax: Any = None) -> Any:
        """Draw the branches above the Hopf curve, and save the picture if `path` is given."""
        from fracjax.plotting.curves import draw_branches

        return draw_branches(self, path, title, ax)


def branches(
    system: System,
    over: Mapping[str, Any],
    params: Mapping[str, float] | None = None,
    *,
    order: Any = 1.0,
    box: Any = None,
    starts: int = 512,
    engine: str = "auto",
) -> Branches:
    """`equilibria` at each value of one axis, a parameter or an order, joined into branches."""
    search, variables = Search(require_system(system), box, starts, engine), tuple(system.variables)
    if not isinstance(over, Mapping) or len(over) != 1:
        raise InputError("over: branches follow exactly one axis. Give one parameter, or the order.")
    ((axis, values),) = Grid(system, over).axes.items()
    if axis.startswith("initial."):
        raise InputError(f"over.{axis}: an equilibrium does not depend on the start. Give a parameter or an order.")
    if len(values) > limits.BRANCH_VALUES:
        raise InputError(f"over.{axis}: expected a flat list of 1 to {limits.BRANCH_VALUES:,} values.")
    orders = np.tile(checks.orders(order, variables), (len(values), 1))
    columns = {name: np.full(len(values), value) for name, value in system.with_defaults(params).items()}
    if is_order(axis):
        orders[:, np.array([axis in ("order", f"order.{name}") for name in variables])] = values[:, None]
        found = search.run(columns, 1, orders[np.ptp(orders, axis=1).argmax()]) * len(values)
    else:
        found = search.run(columns | {axis: values}, len(values), orders[0])

    slots = _link([[each.state for each in roots] for roots in found], search.scale)
    shape = len(values), 1 + max((slot for row in slots for slot in row), default=-1)
    state, critical, hopf = np.full((*shape, len(variables)), np.nan), np.full(shape, np.nan), np.full(shape, np.nan)
    verdict = np.full(shape, "", "U9")
    for i, (roots, row) in enumerate(zip(found, slots, strict=True)):
        for root, slot in zip(roots, row, strict=True):
            state[i, slot], critical[i, slot] = root.state, root.critical_order
            hopf[i, slot] = critical[i, slot] if 0 < critical[i, slot] < 2 else np.nan
            verdict[i, slot] = root.verdict(orders[i])
    return Branches(axis, values, variables, state, critical, hopf, verdict)


def _link(states: list[list[np.ndarray]], scale: np.ndarray) -> list[list[int]]:
    """A branch number for each state: that of the nearest free state at the value before, or a new one."""
    slots: list[list[int]] = []
    previous: dict[int, np.ndarray] = {}
    count = 0
    for row in states:
        pairs = sorted(
            (float(np.max(np.abs(state - old) / (np.maximum(np.abs(state), np.abs(old)) + scale))), i, slot)
            for i, state in enumerate(row)
            for slot, old in previous.items()
        )
        chosen: dict[int, int] = {}
        for distance, i, slot in pairs:
            if distance < _LINK and i not in chosen and slot not in chosen.values():
                chosen[i] = slot
        for i in range(len(row)):
            if i not in chosen:
                chosen[i], count = count, count + 1
        slots.append([chosen[i] for i in range(len(row))])
        previous = dict(zip(slots[-1], row, strict=True))
    return slots
