"""`cycles`: periodic orbits along an axis, with their multipliers and bifurcations."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from fracjax import checks, limits
from fracjax.continuation.cycles.bifurcations import KINDS, BifurcationLocator
from fracjax.continuation.cycles.cycle_branches import Bifurcation, Cycles
from fracjax.continuation.cycles.newton import OVERFLOW, Newton
from fracjax.continuation.cycles.period_map import PeriodMap, subset
from fracjax.continuation.cycles.search import Found, search, seeded_points, visited
from fracjax.errors import InputError, warn
from fracjax.methods.options import Method
from fracjax.models.system import Impulse, Quantity, System, require_system
from fracjax.models.traced.model import Model
from fracjax.sampling import Stroboscopic
from fracjax.solver.lanes import Lanes
from fracjax.sweeping.accuracy.auto_step import choose_step
from fracjax.sweeping.machine import Machine, kept_to_its_device
from fracjax.sweeping.problem import Problem

_FEWEST_CELLS = {1: 192, 2: 48}  # by the number of axes: a coarser axis is divided, so that no branch is lost
_LONGEST_PERIOD = 64


@kept_to_its_device
def cycles(
    system: System,
    over: Mapping[str, Any],
    period: int = 1,
    *,
    order: Any = None,
    memory: str = "full",
    params: Mapping[str, Any] | None = None,
    dt: float | Literal["auto"] = 0.01,
    initial: Any = None,
    forcing: Quantity | None = None,
    phase: float = 0.0,
    starts: int = 32,
    scheme: str = "adams",
    engine: str = "auto",
    device: str = "auto",
) -> Cycles:
    """The orbits, stable or not, that repeat after `period` impulse periods and no sooner, at each value of an axis.

    A model without a timed impulse needs `forcing`, the period of its right-hand side. The states are those that a
    stroboscope at `phase` samples. With a second axis, the first is scanned at each of its values.
    """
    period, starts = checks.whole("period", period, 1, _LONGEST_PERIOD), checks.whole("starts", starts, 1, 10**5)
    method, machine = Method(dt, memory, scheme, engine=engine), Machine.find(device, wide=False)
    sampler = Stroboscopic(0, period, forcing)
    problem = Problem.checked(require_system(system), over, method, sampler, order, params=params, initial=initial)
    _check_axes(problem)
    problem = _with_an_impulse_at_each_period(problem, forcing)
    if problem.automatic:
        problem = problem.with_step(choose_step(replace(problem, sampler=Stroboscopic(0, 8, forcing)), machine))
    period_map = PeriodMap(problem, machine, checks.positive("phase", phase, or_zero=True))
    (axis, given), *others = problem.grid.axes.items()
    values, lines = _divided(np.unique(given), _FEWEST_CELLS[1 + len(others)]), len(others[0][1]) if others else 1

    def lanes_at(line: np.ndarray, value: np.ndarray, halvings: int) -> Lanes:
        return period_map.lanes({axis: value} | {name: held[line] for name, held in others}, halvings)

    lanes = lanes_at(np.repeat(np.arange(lines), len(values)), np.tile(values, lines), 0)
    seeds = seeded_points(lines, len(values))
    with np.errstate(all="ignore"):
        iterates = visited(period_map, subset(lanes, seeds))
        newton = Newton(period_map, subset(lanes, seeds), iterates.reshape(-1, period_map.size))
        found = search(newton, lanes, len(values), seeds, iterates, starts)
        located = BifurcationLocator(newton, lanes_at, values).all_of(found)
    wanted = np.searchsorted(values, given)
    branch = _branch_numbers(found, len(values), wanted)
    bifurcations = [
        Bifurcation(
            KINDS[kind],
            float(value),
            samples[-1],
            int(branch[orbit]),
            {name: float(held[line]) for name, held in others},
        )
        for kind, line, value, _, samples, orbit in zip(*located, strict=True)
    ]
    orbit, multipliers = _tables(found, branch, lines, len(values))
    orbit, multipliers = (
        np.moveaxis(each[:, wanted], 0, 1) if others else each[0, wanted] for each in (orbit, multipliers)
    )
    held = {name: value for name, value in problem.params.items() if name not in problem.grid.axes}
    attrs: dict[str, Any] = {"model_name": system.name, "params": held, "order": list(problem.order)}
    attrs |= {"memory": method.memory, "dt": float(lanes.step.max()), "angles": list(system.angles)}
    result = Cycles(problem.grid.axes, tuple(system.variables), orbit, multipliers, bifurcations, attrs)
    for message in result.warnings():
        warn(message)
    return result


def _check_axes(problem: Problem) -> None:
    axes = problem.grid.axes
    if len(axes) not in (1, 2):
        raise InputError(f"over: cycles follow one axis, or two, but there are {len(axes)}.")
    if starts := [name for name in axes if name.startswith("initial.")]:
        raise InputError(f"over.{starts[0]}: a cycle does not depend on the start. Sweep a parameter or an order.")
    if problem.grid.size > limits.BRANCH_VALUES:
        raise InputError(f"over: cycles take at most {limits.BRANCH_VALUES:,} points. Use fewer values.")


def _with_an_impulse_at_each_period(problem: Problem, forcing: Quantity | None) -> Problem:
    """The map must begin where the state is all that the future depends on, and where a block ends."""
    system, model, ordinary = problem.system, problem.model, all(np.all(order == 1) for order in problem.orders)
    timed = [impulse for impulse in system.impulses if impulse.period is not None]
    if model.delays:
        raise InputError(
            "cycles: with a delay the period map acts on a whole past, which is not supported. Use a sweep."
        )
    if not timed and (forcing is None or not model.rhs.uses_time):
        raise InputError(
            "cycles: they need a timed impulse, or a forcing and its period (`forcing`, or in a job sampler.period). "
            "For an autonomous model use a sweep, or `stability` for its equilibria."
        )
    if not ordinary and (problem.method.memory != "restart" or not timed):
        other = " or memory=restart" if timed else ""
        raise InputError(
            f"memory: under {problem.method.memory if timed else 'full'} memory an orbit remembers its start, so "
            f"nothing repeats exactly and there is no period map. Use order=1{other}."
        )
    if timed and (not model.rhs.uses_time or any(impulse.phase in (0, 1) for impulse in timed)):
        return problem
    if not ordinary:
        raise InputError("impulse.phase: below order 1, a forced model's cycles need an impulse at phase 0. Shift t.")
    marker = Impulse(lambda u, p: u, timed[0].period if timed else forcing)
    system = replace(system, impulse=[*system.impulses, marker])
    return replace(problem, system=system, model=Model.of(system))


def _divided(values: np.ndarray, cells: int) -> np.ndarray:
    if len(values) == 1:
        return values
    pieces = math.ceil(cells / (len(values) - 1))
    return np.r_[(values[:-1, None] + np.diff(values)[:, None] * (np.arange(pieces) / pieces)).ravel(), values[-1]]


def _branch_numbers(found: Found, values: int, wanted: np.ndarray) -> np.ndarray:
    """For each orbit, counted within its line, longest first. A branch that holds no `wanted` value has -1."""
    branch, (line, place) = np.full(len(found.point), -1), np.divmod(found.point, values)
    chains: dict[int, list[list[int]]] = {}
    is_wanted = np.isin(place, wanted)
    for first in np.setdiff1d(np.arange(len(branch)), found.following).tolist():
        chain = [first]
        while found.following[chain[-1]] >= 0:
            chain.append(found.following[chain[-1]])
        if is_wanted[chain].any():
            chains.setdefault(line[first], []).append(chain)
    for of_line in chains.values():
        for number, chain in enumerate(sorted(of_line, key=lambda chain: (-len(chain), place[chain[0]]))):
            branch[chain] = number
    return branch


def _tables(found: Found, branch: np.ndarray, lines: int, values: int) -> tuple[np.ndarray, np.ndarray]:
    """The samples and the multipliers, largest first, by (line, value, branch)."""
    kept, (_, periods, size) = branch >= 0, found.orbits.samples.shape
    shape, where = (lines, values, branch.max(initial=-1) + 1), (*np.divmod(found.point[kept], values), branch[kept])
    orbit, multipliers = np.full((*shape, periods, size), np.nan), np.full((*shape, size), np.nan, complex)
    eigenvalues = np.linalg.eigvals(found.orbits.jacobian[kept])
    eigenvalues[np.abs(eigenvalues) > OVERFLOW / 2] = np.inf
    multipliers[where] = np.take_along_axis(eigenvalues, np.argsort(-np.abs(eigenvalues), kind="stable"), -1)
    orbit[where] = found.orbits.samples[kept]
    return orbit, multipliers
