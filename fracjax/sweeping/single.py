"""`solve`: a sweep of one point that keeps every step."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from fracjax import checks
from fracjax.codes import Status
from fracjax.errors import InputError
from fracjax.sampling import Trajectory
from fracjax.sampling.monitors import EveryStep
from fracjax.solution import Solution
from fracjax.sweeping.compiled import jitted_march
from fracjax.sweeping.machine import Machine
from fracjax.sweeping.machine import memory as available_memory
from fracjax.sweeping.planning import lane_bytes, make_plan
from fracjax.sweeping.problem import Method, Problem
from fracjax.system import System


def solve(
    system: System,
    order: Any = None,
    *,
    t_end: float,
    dt: float = 0.01,
    params: Mapping[str, Any] | None = None,
    initial: Any = None,
    initial_slope: Any = None,
    memory: str = "full",
    scheme: str = "adams",
    corrections: int = 1,
    history: str = "auto",
    tolerance: float = 1e-9,
    device: str = "auto",
) -> Solution:
    """One trajectory from t = 0 to `t_end`. A failure is reported in its status, never raised.

    The step is shortened until it divides the impulse period, or `t_end` without impulses. Under jit, vmap and grad,
    with x64 on, `order`, `params`, `initial` and `initial_slope` may be traced. docs/python.md lists the options.
    """
    t_end = checks.positive("t_end", t_end)
    method = Method(dt, memory, scheme, corrections, history, tolerance)
    problem = Problem.checked(
        system, None, method, Trajectory(t_end, t_end), order=order, params=params, initial=initial, slope=initial_slope
    )
    if checks.is_traced(problem.order, problem.params, problem.initial, problem.slope) and not jax.config.read(
        "jax_enable_x64"
    ):
        raise InputError(
            "solve: under jit, vmap or grad it needs float64. Wrap your code in `with jax.enable_x64(True):`."
        )
    lanes = problem.lanes(np.zeros(1, int))
    plan = make_plan(problem, lanes, fixed_length=True)
    last, step = int(lanes.last[0]), float(lanes.step[0])
    needed = lane_bytes(problem, plan) + 24 * last * (len(system.variables) + 1)
    if needed > available_memory():
        raise InputError(
            f"t_end: keeping {last:,} steps needs {needed / 1e9:.0f} GB. Use a larger dt, or sweep with a sampler."
        )
    placed = nullcontext() if device == "auto" else jax.default_device(Machine.find(device).devices[0])
    with jax.enable_x64(True), placed:
        outcome = jitted_march(problem.model, plan, EveryStep(last), lanes)
        traced = checks.is_traced(outcome)
        arrays, outcome = (jnp, outcome) if traced else (np, jax.device_get(outcome))
        nodes = np.arange(last + 1)
        u = arrays.where((nodes <= outcome.last_sound[0])[:, None], outcome.seen[: last + 1, :, 0], np.nan)
        jumps = nodes[lanes.steps[0] : last : lanes.steps[0]]
        after = u[jumps]
        if problem.model.jump is not None and jumps.size:
            values = {name: arrays.repeat(value, len(jumps)) for name, value in lanes.params.items()}
            after = arrays.asarray(problem.model.jump(jumps * step, after.T, values)).T
        status, failed_at = outcome.status[0], outcome.failed_node[0] * step
    if not traced:
        status, failed_at = Status(status), float(failed_at)
    return Solution(nodes * step, u, status, failed_at, jumps, after, step, plan.history.name, tuple(system.variables))
