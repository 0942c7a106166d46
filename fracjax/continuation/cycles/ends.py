"""What a branch of cycles ends in: a Hopf point, the flip of a shorter cycle, or an infinite period."""

from typing import NamedTuple

import numpy as np

from fracjax.continuation import outline
from fracjax.continuation.along import Along
from fracjax.continuation.crossings import Crossings
from fracjax.continuation.cycles.births import Birth
from fracjax.continuation.cycles.orbits import Orbits
from fracjax.continuation.cycles.period_map import Timer
from fracjax.continuation.diagram import Diagram
from fracjax.continuation.events import Reading
from fracjax.continuation.family import At
from fracjax.continuation.follower.problem import End, take
from fracjax.continuation.listing import Loose
from fracjax.stability.roots import Roots

_STOPPED = 2e-3  # of the axis: how far the value may still be in doubt, where the period is called infinite
_SURE = 1e-4  # and where that needs no warning


class Limit(NamedTuple):
    kind: str  # "hopf", "flip" or "infinite period"
    end: Loose
    value: float
    doubt: float = 0.0  # of the value, where that is worth telling

    @property
    def line(self) -> float:
        return self.end.point.tag[0, 0]


def limit_of(family: Orbits, diagram: Diagram, end: Loose, births: list[Birth]) -> Limit | None:
    (x, tag, tangent, _), unit = take(end.point, 0), diagram.problem.size(end.point.x)[0, -1]
    level = [e for e in births if e.line == tag[0] and abs(e.value - x[-1]) < 1e-3 * unit]
    level.sort(key=lambda birth: abs(birth.value - x[-1]))
    if end.why == End.SOONER:
        return Limit("flip", end, next((e.value for e in level if e.kind == "flip"), x[-1]))
    near = [e.value for e in level if e.kind == "hopf" and abs(np.exp(x[-2]) / e.time - 1) < 1e-3]
    if end.why == End.SHRUNK or near:  # rounding may stop it just before it counts as shrunk
        return Limit("hopf", end, near[0] if near else x[-1])
    if family.map.timer is Timer.CLOCK or not tangent[-2] > 0:
        return None
    value, doubt = _at_infinity(diagram.branches[end.branch].reading, end)
    if not doubt < min(_STOPPED * unit, abs(value - x[-1]) / 2):
        value, doubt = x[-1], abs(tangent[-1] / tangent[-2])  # its slope along the logarithm of the time
    has_stopped = doubt < _STOPPED * unit and diagram.problem.low[0] - doubt <= value <= diagram.problem.high[0] + doubt
    if has_stopped and (end.why == End.SLOW or _passes_a_rest(family, diagram.problem.at(end.point))):
        return Limit("infinite period", end, value, doubt * (doubt > _SURE * unit))
    return None


def is_at_an_end(diagram: Diagram, limits: list[Limit], crossings: Crossings) -> np.ndarray:
    """(n,) the values at which a branch has no cycle left: at its limit, or beyond where it was lost."""
    value, is_at = crossings.points.x[:, -1], np.zeros(len(crossings.branch), bool)
    for end in diagram.ends if len(value) else ():
        x, unit = end.point.x[0], diagram.problem.size(end.point.x)[0, -1]
        last = next((each.value for each in limits if each.end is end), None)
        if last is not None:
            is_at |= (crossings.branch == end.branch) & (np.abs(value - last) < 1e-8 * unit)
        elif not diagram.is_explained(end):
            low, high = diagram.branches[end.branch].span
            is_at |= (crossings.branch == end.branch) & (value < low if x[-1] < (low + high) / 2 else value > high)
    return is_at


def doubts(problem: Along, limits: list[Limit], births: list[Birth]) -> list[str]:
    """A branch must end in each birth. At an edge of the axis it may lie beyond."""

    def named(places: list[tuple[float, float]]) -> str:
        return outline.named(problem.family.axes, list(problem.values(*np.transpose(places))))

    notes = [
        f"The infinite period at {named([(each.line, each.value)])} is known only to about ±{each.doubt:.1g}. "
        f"Its branch is too sensitive to follow beyond {each.end.point.x[0, -1]:.7g}."
        for each in limits
        if each.doubt
    ]
    left, missed, room = list(limits), [], _STOPPED * (problem.high - problem.low)[0]
    for birth in births:
        gaps = [abs(e.value - birth.value) if (e.kind, e.line) == (birth.kind, birth.line) else np.inf for e in left]
        if min(gaps, default=np.inf) < room:
            del left[np.argmin(gaps)]
        elif problem.low[0] + room / 10 < birth.value < problem.high[0] - room / 10:
            missed.append(birth)
    if missed:
        what = "Hopf point" if missed[0].kind == "hopf" else "shorter cycle's flip"
        notes.append(
            f"No branch of cycles was followed into the {what} at {named([(e.line, e.value) for e in missed])}. Its "
            "cycles may all lie at that one value, or be too sensitive, or of quite another size than the others."
        )
    return notes


def _at_infinity(reading: Reading, end: Loose) -> tuple[float, float]:
    """The value that a path tends to as its time T grows, and a bound from how that estimate last moved.

    The slope s of the value along T falls like exp(-T/a) towards a saddle's loop, and like a power of T towards a fold
    of equilibria. In both, L = -s/s' is linear in T, and the value has s L / (1 - L') left to go.
    """
    x, _, tangent, _ = take(reading.points, slice(None, None, 1 if end.segment == 0 else -1))
    time, value = np.exp(x[:, -2]), x[:, -1]
    slope = tangent[:, -1] / (tangent[:, -2] * time)
    rise = np.log(slope / slope[0])
    rows = np.array([(rise >= level).argmax() for level in 0.5 * np.arange(4)])
    if not ((np.diff(time[rows]) < 0).all() and np.isfinite(rise[: rows[-1]]).all()):
        return np.nan, np.inf
    spans, middles = -np.diff(time[rows]) / np.diff(rise[rows]), (time[rows][1:] + time[rows][:-1]) / 2
    growth, rows = np.diff(spans) / np.diff(middles), rows[:2]
    limits = value[rows] + slope[rows] * (spans[:2] + growth * (time[rows] - middles[:2])) / (1 - growth)
    return (limits[0], 3 * abs(limits[1] - limits[0])) if (growth < 0.8).all() else (np.nan, np.inf)


def _passes_a_rest(family: Orbits, at: At) -> bool:
    """Whether a cycle comes close to an equilibrium that it does not wind round. A canard slows too, but near none."""
    problem, (series,) = family.map.problem, family.series(at)
    extent = np.ptp(series, axis=0) + 1e-6 * family.coordinates.scale
    slowest = series[np.abs(np.diff(series, axis=0) / extent).max(axis=1).argmin()]
    roots = Roots(problem.model.rhs, problem.on_host)
    (rest,), (jacobian,), _ = roots.find(slowest[None], family.coordinates.scale, family.map.lanes(at.values).params)
    return bool((np.abs(rest - slowest) < 0.05 * extent).all() and (np.linalg.eigvals(jacobian).imag == 0).any())
