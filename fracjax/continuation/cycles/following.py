"""From a model's map to the diagram of its cycles."""

from typing import NamedTuple

import numpy as np

from fracjax.continuation import outline
from fracjax.continuation.along import Along
from fracjax.continuation.cycles import ends, returns
from fracjax.continuation.cycles.halving import has_blurred_crossing
from fracjax.continuation.cycles.orbits import Orbits
from fracjax.continuation.cycles.period_map import MOST_HALVINGS, PeriodMap, Timer
from fracjax.continuation.cycles.search import searched
from fracjax.continuation.diagram import Diagram
from fracjax.continuation.events import Event
from fracjax.continuation.family import At, Scan
from fracjax.continuation.follower.corrector import in_place
from fracjax.continuation.follower.problem import End, Points, joined, take
from fracjax.continuation.offshoots import AWAY, held_off
from fracjax.continuation.rests import Rests
from fracjax.errors import InputError


class Followed(NamedTuple):
    family: Orbits
    diagram: Diagram
    limits: list[ends.Limit]
    notes: list[str]


def followed(period_map: PeriodMap, scan: Scan, starts: int, spacing: float) -> Followed:
    # A clocked cycle keeps the sweep's step unless that is far off. Borders are more sensitive to it.
    accuracy = 1e-3 if period_map.timer is Timer.CLOCK and not period_map.problem.model.has_state_events else 1e-5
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
        if limit := ends.limit_of(family, diagram, end, hopf):
            limits.append(limit)
        elif end.why != End.OUTSIDE and not diagram.is_explained(end):
            lost.append(end.point)
    return Followed(family, diagram, limits, notes + outline.doubts(diagram, lost) + ends.doubts(problem, limits, hopf))


def _born(family: Orbits, problem: Along, scan: Scan) -> tuple[list[Event], list[Points]]:
    """The Hopf points of the equilibria, and small cycles beside them."""
    base = family.map.problem
    try:
        rests = Rests(returns.rest_search(family, 256), family.axes, base.params, base.order)
        (diagram,) = rests.diagrams([scan._replace(spare=scan.gates[:0])], problem.spacing)
    except InputError:  # a continuum of equilibria has no Hopf point to start from
        return [], []
    hopf = [each.event for each in diagram.found if each.event.kind == "hopf"]
    return hopf, [_beside(family, problem, rests, event, diagram.problem.at(event.point)) for event in hopf]


def _beside(family: Orbits, problem: Along, rests: Rests, hopf: Event, at: At) -> Points:
    """Orbits that fall into the focus say little of the cycles' size, so ever wider rings are tried."""
    rates, vectors = np.linalg.eig(rests.characteristic(at).at_zero[0])
    vector = vectors[:, np.abs(rates - 1j * hopf.frequency).argmin()] * rests.size(at.u)[0]
    rest, shares = rests.state(at), np.array([[3 * AWAY[0]], [AWAY[0]], [2 * AWAY[1]]])
    times = np.full(len(shares), 2 * np.pi / hopf.frequency)
    centre, _ = family.unknowns(rest, times[:1])
    for wider in (1, 10, 100):
        u, tag = family.unknowns(rest + wider * shares * returns.ring(family, rest[0], vector), times)
        guesses = Points.at(np.c_[u, hopf.value + 0 * times], np.c_[hopf.point.tag[0, 0] + 0 * times, tag])
        points = held_off(problem, guesses, np.c_[(u - centre) / family.size(u) ** 2, 0 * times])
        if (points.end == End.NONE).any():
            break
    return points
