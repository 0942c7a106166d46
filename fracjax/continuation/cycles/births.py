"""Where cycles are born: at a Hopf point of the equilibria, or in the flip of a cycle half as long."""

from typing import NamedTuple

import numpy as np

from fracjax.continuation.along import Along
from fracjax.continuation.cycles import returns
from fracjax.continuation.cycles.halving import steadied
from fracjax.continuation.cycles.orbits import Orbits
from fracjax.continuation.diagram import Diagram
from fracjax.continuation.family import Scan
from fracjax.continuation.follower.problem import End, Points
from fracjax.continuation.offshoots import AWAY, held_off
from fracjax.continuation.rests import Rests
from fracjax.errors import InputError

_SHARES = np.array([[3 * AWAY[0]], [AWAY[0]], [2 * AWAY[1]]])


class Birth(NamedTuple):
    kind: str  # "hopf" or "flip"
    line: float
    value: float
    time: float  # of the cycle that is born
    state: np.ndarray  # (d,)
    outwards: np.ndarray  # (d,) the way that its start moves off, about one size long


def at_hopf_points(family: Orbits, scan: Scan, spacing: float) -> list[Birth]:
    base, births = family.map.problem, []
    try:
        rests = Rests(returns.rest_search(family, 256), family.axes, base.params, base.order)
        (diagram,) = rests.diagrams([scan._replace(spare=scan.gates[:0])], spacing)
    except InputError:  # a continuum of equilibria has no Hopf point to start from
        return []
    for event in (each.event for each in diagram.found if each.event.kind == "hopf"):
        at = diagram.problem.at(event.point)
        rates, vectors = np.linalg.eig(rests.characteristic(at).at_zero[0])
        vector = vectors[:, np.abs(rates - 1j * event.frequency).argmin()] * rests.size(at.u)[0]
        (rest,) = rests.state(at)
        ring = returns.ring(family, rest, vector)
        births.append(Birth("hopf", event.point.tag[0, 0], event.value, 2 * np.pi / event.frequency, rest, ring))
    return births


def at_flips(shorter: Orbits, diagram: Diagram) -> list[Birth]:
    births = []
    for event in (each.event for each in steadied(diagram, shorter)[0] if each.event.kind == "flip"):
        at = diagram.problem.at(event.point)
        turn = shorter.once_round(at)
        (matrix,) = shorter.monodromy(turn) + np.eye(shorter.count)
        state, vector = turn.starts[0, 0], np.linalg.svd(np.nan_to_num(matrix))[2][-1]
        outwards = vector * turn.size[0, 0] * shorter.coordinates.units(state) * ~shorter.coordinates.absent(at.tag[0])
        births.append(Birth("flip", event.point.tag[0, 0], event.value, 2 * turn.image.time[0], state, outwards))
    return births


def beside(family: Orbits, problem: Along, birth: Birth) -> Points:
    """Small cycles. Orbits that fall into a focus say little of their size, so ever larger ones are tried."""
    same = np.ones(len(_SHARES))
    centre, _ = family.unknowns(birth.state[None], np.array([birth.time]))
    for wider in (1, 10, 100) if birth.kind == "hopf" else (1, 0.2):
        u, tag = family.unknowns(birth.state + wider * _SHARES * birth.outwards, birth.time * same)
        guesses = Points.at(np.c_[u, birth.value * same], np.c_[birth.line * same, tag])
        points = held_off(problem, guesses, np.c_[(u - centre) / family.size(u) ** 2, 0 * same])
        if (points.end == End.NONE).any():
            break
    return points
