"""Whole paths, from arcs that are followed side by side.

Gates are fixed values of the axes, and a node is a solution on a gate. Every node is followed both ways to the next
gate, where the arc meets a known node or makes a new one. So most arcs are followed from both ends, and one that has
jumped to another curve shows, by arriving where another arc does.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fracjax.continuation.follower.arcs import LONGEST_STEP, followed
from fracjax.continuation.follower.corrector import on_planes
from fracjax.continuation.follower.problem import End, Points, Problem, Signature, groups, joined, take

Port = tuple[int, int]  # a node, and the side of its gate: 1 or -1
Chain = tuple[tuple[int, bool], ...]  # arcs in order, each with whether it runs forwards
_MOST_ROUNDS = 2000


class Node(NamedTuple):
    point: Points  # one, whose tangent points up its axis
    axis: int


class Link(NamedTuple):
    """An arc between ports."""

    points: Points
    start: Port
    stop: Port | None
    careful: bool  # it was followed in short steps


class Path(NamedTuple):
    """The segments of one curve, in order. Where two meet, one solution may be written in two ways."""

    left: Points
    right: Points
    is_weld: np.ndarray  # (n,) it joins two stalled ends, across a corner
    ends: tuple[End, End]  # both NONE if it is closed


class Network:
    def __init__(self, problem: Problem, gates: Sequence[np.ndarray], same: float) -> None:
        """`gates` are inner values of each axis. Two solutions closer than `same` are one."""
        self.problem, self.same = problem, same
        self.gates = [
            np.r_[low, inner, high] for low, inner, high in zip(problem.low, gates, problem.high, strict=True)
        ]
        self.nodes: list[Node] = []
        self.links: list[Link] = []
        self._on_gate: dict[tuple[float, ...], list[tuple[int, Signature]]] = defaultdict(list)

    def add(self, seeds: Points, axes: np.ndarray) -> None:
        """Follow the curve of each seed. Its value on its axis is a gate while that lasts."""
        column = axes - len(self.gates)
        gates = [np.union1d(each, seeds.x[axes == k, k - len(self.gates)]) for k, each in enumerate(self.gates)]
        at, values = (np.arange(len(axes)), column), seeds.x[np.arange(len(axes)), column]
        seeds = on_planes(self.problem, seeds, np.eye(seeds.x.shape[1])[column]).points
        seeds.x[at] = values  # to the last bit
        usable = seeds.found & (seeds.end == End.NONE) & seeds.tangent.any(axis=1)
        first = len(self.nodes)
        self._numbers(take(seeds, usable), axes[usable])
        ports, careful = [(node, side) for node in range(first, len(self.nodes)) for side in (1, -1)], False
        for _ in range(_MOST_ROUNDS):
            if not ports:
                ports, careful = self._disputed(), True
            if not ports:
                break
            ports, careful = self._follow(ports, gates, careful), False

    def _follow(self, ports: list[Port], gates: list[np.ndarray], careful: bool) -> list[Port]:
        """Gives the ports that lead on from new nodes."""
        ports = [port for port in ports if not self._leads_out(port)]
        if not ports:
            return []
        starts, sides = joined([self.nodes[node].point for node, _ in ports]), np.array([side for _, side in ports])
        starts = starts._replace(tangent=starts.tangent * sides[:, None])
        cells = np.stack([_cells(each, starts, k - len(gates)) for k, each in enumerate(gates)], axis=1)
        arcs = followed(self.problem, starts, cells, LONGEST_STEP / (32 if careful else 1))
        arrived = [number for number, arc in enumerate(arcs) if arc.axis >= 0]
        stops: dict[int, Port] = {}
        first = len(self.nodes)
        if arrived:
            last, axes = (
                joined([take(arcs[n].points, [-1]) for n in arrived]),
                np.array([arcs[n].axis for n in arrived]),
            )
            at = np.arange(len(axes)), axes - len(gates)
            heading = np.sign(last.tangent[at]).astype(int)
            last.x[at] = cells[arrived, axes, (heading + 1) // 2]
            nodes = self._numbers(last._replace(tangent=last.tangent * heading[:, None]), axes)
            stops = {n: (node, -side) for n, node, side in zip(arrived, nodes, heading.tolist(), strict=True)}
        self.links += [_link(arcs[n].points, port, stops.get(n), careful) for n, port in enumerate(ports)]
        return sorted({(node, -side) for node, side in stops.values() if node >= first} - set(stops.values()))

    def _leads_out(self, port: Port) -> bool:
        (point, axis), side = self.nodes[port[0]], port[1]
        return bool(point.x[0, axis - len(self.gates)] == self.gates[axis][-1 if side > 0 else 0])

    def _numbers(self, points: Points, axes: np.ndarray) -> list[int]:
        """Of the node that each point is, known or new."""
        numbers, signature = [], self.problem.signature(points) if len(axes) else None
        for row, axis in enumerate(axes.tolist()):
            assert signature is not None
            own = take(signature, [row])
            known = self._on_gate[points.tag[row, 0], axis, points.x[row, axis - len(self.gates)]]
            distances = own.distances(joined([each for _, each in known]))[0] if known else np.array([np.inf])
            if distances.min() > self.same:
                known.append((len(self.nodes), own))
                self.nodes.append(Node(take(points, [row]), axis))
            numbers.append(known[distances.argmin() if distances.min() <= self.same else -1][0])
        return numbers

    def _chosen(self) -> tuple[list[int], list[int]]:
        """The links that give each port one at most, and those of them that arrive at a port which is taken."""
        latest = {link.start: number for number, link in enumerate(self.links)}

        def doubt(number: int) -> int:
            _, start, stop, _ = self.links[number]
            return 2 if stop is None else int(stop not in latest or self.links[latest[stop]].stop != start)

        taken: set[Port | None] = set()
        chosen, clashing = [], []
        for number in sorted(latest.values(), key=doubt):
            _, start, stop, _ = self.links[number]
            if start not in taken:
                taken.add(start)
                chosen.append(number)
                if stop is not None and stop in taken:
                    clashing.append(number)
                taken.add(stop)
        return chosen, clashing

    def _disputed(self) -> list[Port]:
        """The ports to follow again, in short steps."""
        latest = {link.start: link for link in self.links}
        wanted = {self.links[number].stop for number in self._chosen()[1]}
        return [port for port, link in latest.items() if not link.careful and {port, link.stop} & wanted]

    def paths(self) -> dict[Chain, Path]:
        chosen, clashing = self._chosen()
        at_port = {self.links[n].start: (n, 0) for n in chosen}
        at_port |= {stop: (n, 1) for n in chosen if (stop := self.links[n].stop) and n not in clashing}
        beside = {end: at_port[node, -side] for (node, side), end in at_port.items() if (node, -side) in at_port}
        welds = self._welds([n for n in chosen if self.links[n].points.end[-1] == End.STALLED])
        beside |= welds
        ends = [(n, side) for n in chosen for side in (0, 1)]
        paths, used = {}, set[int]()
        for number, side in sorted(ends, key=lambda end: end in beside):  # open paths first, and then the loops
            chain, first = [], (number, side)
            entry: tuple[int, int] | None = first
            while entry is not None and entry[0] not in used:
                used.add(entry[0])
                chain.append((entry[0], entry[1] == 0))
                entry = beside.get(last := (entry[0], 1 - entry[1]))
            if chain:
                reasons = [End.NONE if end in beside else self._reason(end, clashing) for end in (first, last)]
                paths[tuple(chain)] = self._path(chain, welds, (reasons[0], reasons[1]))
        return paths

    def _reason(self, end: tuple[int, int], clashing: list[int]) -> End:
        if end[1] and end[0] in clashing:
            return End.TANGLED
        last = take(self.links[end[0]].points, [-end[1]])
        axes = len(self.gates)
        to_edge = np.minimum(last.x[:, -axes:] - self.problem.low, self.problem.high - last.x[:, -axes:])
        is_at_edge = (to_edge < 1e3 * self.problem.tolerance * self.problem.size(last.x)[:, -axes:]).any()
        if is_at_edge and last.end[0] in (End.NONE, End.STALLED):
            return End.EDGE
        return End(last.end[0]) or End.TANGLED

    def _welds(self, stalled: list[int]) -> dict[tuple[int, int], tuple[int, int]]:
        welds: dict[tuple[int, int], tuple[int, int]] = {}
        if not stalled:
            return welds
        ends = joined([take(self.links[n].points, [-1]) for n in stalled])
        for rows in groups(ends.tag[:, 0]):
            for i, j in rows[np.argwhere(np.triu(self.problem.joins(take(ends, rows)), 1))]:
                one, other = (stalled[i], 1), (stalled[j], 1)
                if one not in welds and other not in welds:
                    welds |= {one: other, other: one}
        return welds

    def _path(self, chain: list[tuple[int, bool]], welds: dict, ends: tuple[End, End]) -> Path:
        arcs = [self.links[n].points if forwards else _reversed(self.links[n].points) for n, forwards in chain]
        parts = []
        for (number, forwards), arc, following in zip(chain, arcs, [*arcs[1:], arcs[0]], strict=True):
            parts.append((take(arc, slice(-1)), take(arc, slice(1, None)), np.zeros(len(arc.x) - 1, bool)))
            if (number, int(forwards)) in welds:
                parts.append((take(arc, [-1]), take(following, [0]), np.ones(1, bool)))
        left, right, is_weld = zip(*parts, strict=True)
        if not sum(map(len, is_weld)):
            return alone(arcs[0], ends)
        return Path(joined(left), joined(right), np.concatenate(is_weld), ends)


def _link(points: Points, start: Port, stop: Port | None, careful: bool) -> Link:
    """An arc that comes back to its own port has met its mirror image, and retraced itself from there."""
    if stop != start or not careful:
        return Link(points, start, stop, careful)
    heading = points.tangent[:, -1] * points.tangent[0, -1]
    half = take(points, np.arange(max(1, int((heading <= 0).argmax()))))
    half.end[-1] = End.SOONER
    return Link(half, start, None, careful)


def alone(point: Points, ends: tuple[End, End] = (End.EDGE, End.EDGE)) -> Path:
    """The path of one point."""
    return Path(point, point, np.zeros(1, bool), ends)


def _reversed(points: Points) -> Points:
    return take(points._replace(tangent=-points.tangent), slice(None, None, -1))


def _cells(gates: np.ndarray, starts: Points, column: int) -> np.ndarray:
    """(n, 2) the gates on either side of where each start is heading."""
    values, rises = starts.x[:, column], starts.tangent[:, column] > 0
    above = np.where(rises, np.searchsorted(gates, values, "right"), np.searchsorted(gates, values, "left"))
    above = np.clip(above, 1, len(gates) - 1)
    return np.c_[gates[above - 1], gates[above]]
