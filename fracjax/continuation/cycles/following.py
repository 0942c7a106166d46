"""From a model's map to the diagram of its cycles."""

from typing import NamedTuple

import numpy as np

from fracjax.continuation import outline
from fracjax.continuation.along import Along
from fracjax.continuation.cycles import returns
from fracjax.continuation.cycles.halving import has_blurred_crossing
from fracjax.continuation.cycles.orbits import Orbits
from fracjax.continuation.cycles.period_map import MOST_HALVINGS, PeriodMap, Timer
from fracjax.continuation.cycles.search import searched
from fracjax.continuation.diagram import Diagram
from fracjax.continuation.events import Event
from fracjax.continuation.family import At, Scan
from fracjax.continuation.follower.corrector import in_place
from fracjax.continuation.follower.problem import End, Points, joined, take
from fracjax.continuation.listing import Loose
from fracjax.continuation.offshoots import AWAY, held_off
from fracjax.continuation.rests import Rests
from fracjax.errors import InputError
from fracjax.stability.roots import Roots


class Limit(NamedTuple):
    """Where a branch ends in something else: "hopf", "flip" (of a cycle half as long) or "infinite period"."""

    kind: str
    end: Loose
    value: float


class Followed(NamedTuple):
    family: Orbits
    diagram: Diagram
    limits: list[Limit]
    notes: list[str]


def followed(period_map: PeriodMap, scan: Scan, starts: int, spacing: float) -> Followed:
    model = period_map.problem.model
    # A clocked cycle keeps the sweep's step unless that is far off. Borders are more sensitive to it.
    has_borders = bool(model.thresholds or (model.switches and any(model.switches.on_state)))
    accuracy = 1e-3 if period_map.timer is Timer.CLOCK and not has_borders else 1e-5
    family, seeds, notes = searched(period_map, scan, starts, accuracy)
    problem = Along(family, scan.axis, scan.held, spacing)
    is_free = period_map.timer is Timer.FREE and period_map.periods == 1 and problem.low[0] < problem.high[0]
    hopf, born = _born(family, problem, scan) if is_free else ([], [])
    is_gate = np.isin(seeds.x[:, -1], scan.gates)
    gated, spare = take(seeds, is_gate), joined([take(seeds, ~is_gate), *born])
    diagram, limits, lost = Diagram(problem, scan.gates, gated, spare), [], []
    while family.map.halvings < MOST_HALVINGS - 2 and has_blurred_crossing(diagram, family):
        family = family.finer().finer()
        problem = problem.of(family)
        diagram = Diagram(problem, scan.gates, in_place(problem, gated), in_place(problem, spare))
    for end in diagram.ends:
        if limit := _limit(family, problem, end, hopf):
            limits.append(limit)
        elif end.why != End.OUTSIDE and not diagram.is_explained(end):
            lost.append(end.point)
    return Followed(family, diagram, limits, notes + outline.doubts(diagram, lost))


def _born(family: Orbits, problem: Along, scan: Scan) -> tuple[list[Event], list[Points]]:
    """The Hopf points of the equilibria, and small cycles beside them."""
    base = family.map.problem
    try:
        rests = Rests(returns.rest_search(family, 256), family.axes, base.params, base.order)
        (diagram,) = rests.diagrams([scan._replace(spare=scan.gates[:0])], problem.spacing)
    except InputError:  # a continuum of equilibria has no Hopf point to start from
        return [], []
    hopf, guesses, normals = [each.event for each in diagram.found if each.event.kind == "hopf"], [], []
    for event in hopf:
        at = diagram.problem.at(event.point)
        rates, vectors = np.linalg.eig(rests.characteristic(at).at_zero[0])
        vector = vectors[:, np.abs(rates - 1j * event.frequency).argmin()] * rests.size(at.u)[0]
        rest, time = rests.state(at), np.array([2 * np.pi / event.frequency])
        centre, _ = family.unknowns(rest, time)
        for share in (3 * AWAY[0], AWAY[0], 2 * AWAY[1]):
            u, tag = family.unknowns(rest + share * returns.ring(family, rest[0], vector), time)
            guesses.append(Points.at(np.c_[u, event.value], np.c_[event.point.tag[:, 0], tag]))
            normals.append(np.c_[(u - centre) / family.size(u) ** 2, 0])
    return hopf, [held_off(problem, joined(guesses), np.concatenate(normals))] if guesses else []


def _limit(family: Orbits, problem: Along, end: Loose, hopf: list[Event]) -> Limit | None:
    (x, tag, tangent, _), size = take(end.point, 0), problem.size(end.point.x)[0]
    if end.why == End.SOONER:
        return Limit("flip", end, x[-1])
    level = [e for e in hopf if e.point.tag[0, 0] == tag[0] and abs(e.value - x[-1]) < 1e-3 * size[-1]]
    near = [e.value for e in level if abs(e.frequency * np.exp(x[-2]) / (2 * np.pi) - 1) < 1e-3]
    if end.why == End.SHRUNK or near:  # rounding may stop it just before it counts as shrunk
        return Limit("hopf", end, min(near, key=lambda value: abs(value - x[-1]), default=x[-1]))
    # The value must have all but stopped: doubling the time again would move it by under a thousandth of the axis.
    has_stopped = family.map.timer is not Timer.CLOCK and abs(tangent[-1] / size[-1]) < 1e-3 * tangent[-2]
    if has_stopped and (end.why == End.SLOW or _passes_a_rest(family, problem.at(end.point))):
        return Limit("infinite period", end, x[-1])
    return None


def _passes_a_rest(family: Orbits, at: At) -> bool:
    """Whether a cycle comes close to an equilibrium that it does not wind round. A canard slows too, but near none."""
    problem, (series,) = family.map.problem, family.series(at)
    extent = np.ptp(series, axis=0) + 1e-6 * family.coordinates.scale
    slowest = series[np.abs(np.diff(series, axis=0) / extent).max(axis=1).argmin()]
    roots = Roots(problem.model.rhs, problem.on_host)
    (rest,), (jacobian,), _ = roots.find(slowest[None], family.coordinates.scale, family.map.lanes(at.values).params)
    return bool((np.abs(rest - slowest) < 0.05 * extent).all() and (np.linalg.eigvals(jacobian).imag == 0).any())
