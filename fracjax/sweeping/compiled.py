"""The time loop, compiled once for each model, plan, width and device."""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax

from fracjax.rules import Model
from fracjax.solver.lanes import Lanes
from fracjax.solver.march import Outcome, march
from fracjax.solver.plan import Plan

# Tiles already run side by side, so XLA's own threads would only get in their way.
_CPU_OPTIONS = {"xla_cpu_multi_thread_eigen": False}
_lock = threading.Lock()

jitted_march = jax.jit(march, static_argnums=(0, 1, 2))


class _Slot:
    """Makes the second thread that wants some code wait for the first to compile it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.code: Callable[[Lanes], Outcome] | None = None


@lru_cache(maxsize=64)
def _slot(*key: Any) -> _Slot:
    return _Slot()


def compile_march(model: Model, plan: Plan, observers: Any, lanes: Lanes, device: Any) -> Callable[[Lanes], Outcome]:
    """A function from lanes of this width to their Outcome in NumPy arrays."""
    with _lock:
        slot = _slot(model, plan, observers, len(lanes.step), device)
    with slot.lock, jax.enable_x64(True):
        if slot.code is None:
            lowered = jitted_march.lower(model, plan, observers, jax.device_put(lanes, device))
            slot.code = lowered.compile(_CPU_OPTIONS if device.platform == "cpu" else None)  # type: ignore[arg-type]
        code = slot.code

    def run(lanes: Lanes) -> Outcome:
        with jax.enable_x64(True):
            return jax.device_get(code(jax.device_put(lanes, device)))

    return run
