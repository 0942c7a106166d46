"""Which points can share compiled code, and with which Plan. A point's method never depends on its neighbours."""

from typing import NamedTuple

import numpy as np

from fracjax import checks
from fracjax.solver.exponentials import HIGH_ORDER, Ladder, ladder_for
from fracjax.solver.histories import HISTORIES
from fracjax.solver.histories.base import ceil_div
from fracjax.solver.plan import BLOCK, Lanes, Plan
from fracjax.sweeping.grid import is_order
from fracjax.sweeping.problem import Problem

_CHUNK = 65536


class Group(NamedTuple):
    """Points, in ascending order, that share a Plan."""

    plan: Plan
    points: np.ndarray
    last: int  # the most steps that any of them takes
    step: float  # the longest step


def group_points(problem: Problem, points: np.ndarray) -> list[Group]:
    """Split points by everything that their Plans depend on."""
    keys = np.concatenate([_keys(problem, chunk) for chunk in _chunks(points)])
    order = np.argsort(keys, kind="stable")
    return [as_group(problem, members) for members in np.split(points[order], np.flatnonzero(np.diff(keys[order])) + 1)]


def _chunks(points: np.ndarray) -> list[np.ndarray]:
    return [points[at : at + _CHUNK] for at in range(0, len(points), _CHUNK)]


def _span(problem: Problem, lanes: Lanes) -> np.ndarray:
    """How many steps the memory reaches back."""
    return (lanes.steps if problem.method.memory == "restart" else lanes.last) + BLOCK


def _ladder(problem: Problem, high_order: bool, span: int) -> Ladder:
    return ladder_for(bool(high_order), int(span), problem.method.tolerance)


def _keys(problem: Problem, points: np.ndarray) -> np.ndarray:
    lanes = problem.lanes(points)
    high = lanes.order.min(axis=0) >= HIGH_ORDER
    cases, case = np.unique(2 * _span(problem, lanes) + high, return_inverse=True)
    rungs = np.array([_ladder(problem, each % 2, each // 2).rungs for each in cases])[case]
    # Lanes wait for the slowest, so those of a group are within a factor of 2 in length.
    key = ((rungs * 64 + np.log2(lanes.steps).astype(int)) * 2 + high) * 2 + (lanes.order.max(axis=0) > 1)
    for name, values in problem.grid.at(points).items():
        if is_order(name):
            key = 2 * key + (values == 1)
    return key


def as_group(problem: Problem, points: np.ndarray) -> Group:
    """The Group of points that are known to belong together."""
    extremes = []  # points that have between them the least and the most of all that a Plan looks at
    for chunk in _chunks(points):
        lanes = problem.lanes(chunk)
        measures = [
            lanes.steps,
            lanes.last,
            lanes.step,
            ceil_div(lanes.last, lanes.steps),
            np.ptp(lanes.order, axis=0),
            *lanes.order,
        ]
        extremes += [chunk[pick(measure)] for measure in measures for pick in (np.argmin, np.argmax)]
    lanes = problem.lanes(np.unique(extremes))
    return Group(make_plan(problem, lanes), points, int(lanes.last.max()), float(lanes.step.max()))


def make_plan(problem: Problem, lanes: Lanes, fixed_length: bool = False) -> Plan:
    """The Plan of lanes that belong to one group."""
    method, orders = problem.method, lanes.order
    # A traced order could be anything in (0, 2], so it takes the path that holds for all of them.
    traced = checks.is_traced(orders)
    known = [not checks.is_traced(order) for order in problem.order]
    ordinary = tuple(
        bool(is_known and (base if traced else orders[row, 0]) == 1)
        for row, (is_known, base) in enumerate(zip(known, problem.order, strict=True))
    )
    sloped = traced or bool(orders.max() > 1)
    history = method.history
    if all(ordinary):
        history = "none"
    elif history == "auto":  # pece is there to match other codes digit for digit, so it gets exact sums
        history = "fft" if sloped or method.scheme == "pece" else "soe"
    equal_steps = bool(np.ptp(lanes.steps) == 0)
    exact = history in ("fft", "direct")
    sized = exact or fixed_length
    high_order = history == "soe" and not traced and orders.min() >= HIGH_ORDER
    return Plan(
        scheme="rk4" if history == "none" and method.scheme == "adams" else method.scheme,
        corrections=method.corrections,
        history=history,
        restart=method.memory == "restart" and problem.model.jump is not None,
        ordinary=ordinary,
        sloped=sloped,
        ragged=fixed_length or (problem.model.jump is not None and not (equal_steps and lanes.steps[0] % BLOCK == 0)),
        ladder=_ladder(problem, high_order, _span(problem, lanes).max()) if history == "soe" else None,
        steps=int(lanes.steps.max()) if sized else 0,
        periods=int(ceil_div(lanes.last, lanes.steps).max()) if sized else 0,
        equal_steps=equal_steps,
        equal_orders=exact and (traced or bool(np.ptp(orders, axis=1).max() == 0)),
        single_order=exact
        and (len({id(order) for order in problem.order}) == 1 if traced else bool(np.ptp(orders, axis=0).max() == 0)),
        renormalise=0
        if problem.renormalise is None
        else max(1, round(min(problem.renormalise / (BLOCK * method.dt), 1e9))),
        fixed_length=fixed_length,
    )


def lane_bytes(problem: Problem, plan: Plan) -> int:
    """About how much memory one lane takes while it is solved and analysed."""
    size = len(problem.system.variables)
    rows = size * (2 if plan.renormalise else 1)
    working = rows * (8 * BLOCK + (4 * rows if plan.scheme == "implicit" else 0))
    memory = rows * (2 if plan.scheme == "pece" else 1) * HISTORIES[plan.history].floats_per_row(plan)
    return 8 * (working + memory + 6 * problem.sampler.keep * (size + 1))
