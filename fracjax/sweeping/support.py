"""When a model's events fall, and which methods can follow them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fracjax import checks, limits
from fracjax.compilers.lanes import power_of_two_above
from fracjax.compilers.loops import BLOCK
from fracjax.errors import InputError
from fracjax.methods.options import Method
from fracjax.models.system import System
from fracjax.models.traced import dependence
from fracjax.models.traced.model import Model
from fracjax.solver.delays import RUN_ON

_UNTIMED_BREAKS = 512  # within one delay. Corners may take up half, and the rest is for impulses at thresholds


def between_nodes(system: System) -> str | None:
    """The first of a model's features that needs events inside steps, as a message names it."""
    impulses = system.impulses
    if any(impulse.when is not None for impulse in impulses):
        return "an impulse at a threshold"
    if any(impulse.phase not in (0, 1) for impulse in impulses):
        return "an impulse with a phase"
    if any(impulse.period != impulses[0].period for impulse in impulses):
        return "impulses of different periods"
    return "the delayed echo of an impulse" if impulses and system.delays else None


def obstacle(method: Method, orders: Sequence[Any], traced: bool) -> tuple[str, str] | None:
    """A new grid at each event needs a memory that lives in continuous time, or none."""
    if traced:
        return "solve: under jit, vmap or grad it", "Call it with plain numbers."
    if max(np.max(order) for order in orders) > 1:
        return "order: above 1 the solver", "Use orders up to 1."
    if method.scheme == "pece":
        return "scheme: pece", "Use scheme=adams."
    if method.history in ("fft", "direct") and any(np.any(order != 1) for order in orders):
        return f"history: {method.history}", "Use history=soe."
    return None


def breaks(model: Model, delays: np.ndarray, impulse_periods: np.ndarray | None) -> np.ndarray:
    """(points,) room for the jumps that may fall within the longest delay: 0, or a power of two."""
    untimed = bool(model.thresholds or model.past_modes or (model.switches and any(model.switches.on_state)))
    if not (model.impulses or model.past or untimed):
        return np.zeros(delays.shape[1], int)
    timed = 0.0 if impulse_periods is None else (delays.max(axis=0) / impulse_periods + 1).sum(axis=0)
    return power_of_two_above(np.maximum(timed + 2, np.full(delays.shape[1], 16)) + untimed * (_UNTIMED_BREAKS - 16))


def ring_size(model: Model, delays: np.ndarray, impulse_periods: np.ndarray | None) -> np.ndarray:
    """(points,) the entries that a delay needs: its own length, a block either side, and each jump's gap."""
    needed = delays.max(axis=0) + 3 * BLOCK + (RUN_ON + 1) * breaks(model, delays, impulse_periods)
    if needed.max() > limits.DELAY_STEPS:
        raise InputError(
            f"dt: a delay would span {delays.max():.3g} steps, above the limit of {limits.DELAY_STEPS:,}. "
            "Use a larger dt or a shorter delay."
        )
    return power_of_two_above(needed)


def check_carried(
    system: System,
    model: Model,
    method: Method,
    orders: Sequence[Any],
    params: Mapping[str, Any],
    axes: Mapping[str, np.ndarray],
) -> None:
    """Refuse what `memory: carried` does not define."""
    _refuse_mixed_orders(system, model, orders, params, axes)
    known = [order for order in orders if not checks.is_traced(order)]
    if any(np.max(order) > 1 for order in known):
        raise InputError("memory: carried is defined only for orders up to 1. Use full.")
    if method.history == "fft" and not (len(known) == len(orders) and all(np.all(order == 1) for order in known)):
        raise InputError("history: fft cannot apply a jump to the past, as memory carried needs. Use history=soe.")


def _refuse_mixed_orders(
    system: System, model: Model, orders: Sequence[Any], params: Mapping[str, Any], axes: Mapping[str, np.ndarray]
) -> None:
    """Memory of one order cannot be handed to a variable of another, at any state or swept value."""
    differ = np.array([[_may_differ(a, b) for a in orders] for b in orders])
    if not differ.any():
        return
    fixed = {name: None if name in axes else value for name, value in params.items()}
    for impulse in model.impulses:
        for row, column in np.argwhere(differ & dependence.reads(impulse.jump, fixed))[:1]:
            raise InputError(
                f"memory: carried cannot hand memory between orders, but the jump of {system.variables[row]} reads "
                f"{system.variables[column]}. Give both one order, or use memory=full."
            )


def _may_differ(a: Any, b: Any) -> bool:
    """Each order is a number, the values of an axis, or traced."""
    if a is b:
        return False
    return checks.is_traced(a, b) or bool((np.reshape(a, (-1, 1)) != np.unique(b)[[0, -1]]).any())
