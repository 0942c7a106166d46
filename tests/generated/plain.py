"""The plain solver, from instant to instant. It shares no code with fracjax.

All that is due within 1e-6 of a step is one instant. Its impulses act in the order listed, and then every threshold and
switch takes its side afresh, from the state and the way that it is moving. That repeats until nothing more fires.
"""

import itertools
import math
from collections import namedtuple

import numpy as np
from scipy.optimize import brentq

from generated.flows import PROBE, Fractional, Mode, Ordinary, Unsure
from generated.formulas import Formulas

ON = 1e-12  # nearer than this to a threshold or a switch is on it
PILED = 10 * PROBE  # a threshold that fires again this soon is piling up

Event = namedtuple("Event", "t before after timed fired")


class Plain:
    """A solved model: `state(t)`, `events`, `piled_at`, `coincidences`, and whether a jump `leapt` a threshold."""

    def __init__(self, model, fineness=1, instant=1e-6):
        self.model, self.formulas, self.instant = model, Formulas(model), instant * model.dt
        self.flow = (Fractional if model.fractional else Ordinary)(self.formulas, self.instant, fineness)
        self.state = self.flow.state
        self.events, self.coincidences, self.piled_at, self.leapt = [], set(), None, False
        self.passed_at_start = set()  # thresholds that the orbit left by their far sides, and that have not fired since
        self._calendar, self._last_fired = self.formulas.calendar(), {}
        for t in self.formulas.past_steps():
            self._echo(t)
        self._mode = Mode(np.zeros(len(self.formulas.kinds)), [], [])
        self._bounds = None
        crossed, touched = {}, {}
        for _ in range(600):
            self._instant(crossed, touched)
            if self.piled_at is not None or self.flow.t >= model.horizon:
                self.size = np.maximum(abs(np.array([self.state(t) for t in self.flow.ends or [0]])).max(axis=0), 0.1)
                return
            crossed, touched = self._move()
        raise Unsure("too many instants")

    def _echo(self, t):
        """A delay brings back what happened at t, so the flow must stop there."""
        self._calendar += [
            (t + delay, None) for delay in self.formulas.delays if t + delay > self.flow.t + self.instant
        ]

    def _room(self, t, u, values):
        """How far each threshold and switch is from its lower and its upper bound."""
        g = self.flow.g(t, u)
        g[self._mode.sliding] = values[self._mode.sliding]
        watched = np.concatenate([self.formulas.levels(u), g])
        return np.concatenate([watched - self._bounds[0], self._bounds[1] - watched])

    def _move(self):
        """Go to the next instant. Returns the thresholds and the switches that are due, each with its direction."""
        flow, values, first = self.flow, self._mode.values, []
        for stride in flow.strides(self._mode):
            u, values = stride.at(stride.end)
            if abs(u).max() > 1e4:
                raise Unsure("it grows without bound")
            roots = {k: self._root(stride, k) for k in np.flatnonzero(self._room(stride.end, u, values) < 0)}
            if roots:
                first = [min(roots, key=roots.get)]
                values = stride.at(roots[first[0]])[1]
                flow.take(roots[first[0]])
                break
            flow.take(stride.end)
        ahead = self._room(flow.t + self.instant, flow.u + self.instant * flow.velocity(), values)
        count, levels = len(ahead) // 2, len(self.formulas.thresholds)
        due = {int(k % count): 1 if k >= count else -1 for k in [*first, *np.flatnonzero(ahead < 0)]}
        crossed = {k: way for k, way in due.items() if k < levels and not self._resting[k]}
        return crossed, {k - levels: way for k, way in due.items() if k >= levels}

    def _root(self, stride, k):
        def room(t):
            return self._room(t, *stride.at(t))[k]

        start = self.flow.t
        if room(start) <= 0:
            start += 1e-3 * (stride.end - start)
        return brentq(room, start, stride.end, xtol=1e-15) if room(start) > 0 else start

    def _instant(self, crossed, touched):
        flow, formulas = self.flow, self.formulas
        t, before = flow.t, flow.u
        due = [k for when, k in self._calendar if when <= t + self.instant]
        self._calendar = [entry for entry in self._calendar if entry[0] > t + self.instant]
        timed = {k for k in due if k is not None}
        firing = timed | {formulas.thresholds[k] for k, way in crossed.items() if way in formulas.directions[k]}
        if len(firing) + len(touched) + (None in due) > 1:
            self.coincidences.add("tie")
            if timed and firing - timed:
                self.coincidences.add("threshold on time")
        if firing or touched or t == 0:
            self._echo(t)
        flow.since = t
        flow.stop = min([self.model.horizon + self.model.dt, *(when for when, _ in self._calendar)])
        start, left = formulas.levels(before), {}  # for each impulse that has fired, the levels that it left
        near = dict.fromkeys(touched.keys() | set(self._mode.sliding), 0) | touched
        for turn in itertools.count():
            for k in sorted(firing):
                flow.jump(formulas.jumps[k])
                left[k] = formulas.levels(flow.u)
            fired, last = set(left), max(firing, default=None)
            switch_bounds = self._choose_mode(near)
            levels = formulas.levels(flow.u)
            on = [abs(g) <= ON or (k in crossed and abs(g - start[k]) <= ON) for k, g in enumerate(levels)]
            moving = np.sign(formulas.levels(flow.probe(self._mode)[0]) - levels) if any(on) else 0 * levels
            firing = set()
            for k, impulse in enumerate(formulas.thresholds):
                if on[k] and (t == 0 or (fired and k not in crossed)):
                    self.coincidences.add("start" if t == 0 else "landing")
                if not on[k] or moving[k] not in formulas.directions[k]:
                    continue
                wall = self._is_wall(k)
                came = left.get(impulse, start)[k] * moving[k] < -ON and (impulse in fired or k not in crossed)
                if (wall and impulse == last) or turn > 50:
                    self.piled_at = t
                elif wall or came:
                    firing.add(impulse)
            if not firing:
                break
        sides = np.where(on, moving, np.sign(levels))
        for k, impulse in enumerate(formulas.thresholds):
            passed = not on[k] and left.get(impulse, start)[k] * sides[k] < -ON
            self.leapt |= bool(passed and sides[k] in formulas.directions[k])
            if t == 0 and on[k] and list(formulas.directions[k]) == [sides[k]]:
                self.passed_at_start.add(impulse)
            self.passed_at_start -= fired
            if impulse in fired:
                if t - self._last_fired.get(k, -1) < PILED:
                    self.piled_at = t
                self._last_fired[k] = t
        self._resting = sides == 0
        bounds = [_beside(g if here else 0.0, side) for g, here, side in zip(levels, on, sides, strict=True)]
        self._bounds = np.array(bounds + switch_bounds).reshape(-1, 2).T
        if fired:
            self._note(Event(t, before, flow.u, bool(timed), fired))

    def _note(self, event):
        if self.events and event.t - self.events[-1].t <= self.instant:
            last = self.events.pop()
            event = Event(last.t, last.before, event.after, last.timed or event.timed, last.fired | event.fired)
        self.events.append(event)

    def _is_wall(self, k):
        """Whether this threshold's jump keeps the state on it, and reverses or stops its approach."""
        formulas, flow = self.formulas, self.flow

        def level_and_rate(u):
            level = formulas.levels(u)[k]
            return level, formulas.levels(u + flow.f(flow.t, u, self._mode.values))[k] - level  # thresholds are affine

        level, rate = level_and_rate(flow.u)
        new_level, new_rate = level_and_rate(formulas.jumps[formulas.thresholds[k]](flow.u))
        # With memory f may point against the motion, so the rate is compared with itself and not with the motion.
        return abs(new_level - level) <= ON and (rate * new_rate < 0 or abs(new_rate) <= ON)

    def _choose_mode(self, near):
        """Try each way to leave or keep the switches that the state is on, until the motion bears one out."""
        flow, kinds = self.flow, self.formulas.kinds
        g = flow.g(flow.t, flow.u)
        stairs = np.array([kind == "floor" for kind in kinds], bool)
        edge = np.where(stairs, np.round(g), 0)
        on = [k for k in range(len(g)) if abs(g[k] - edge[k]) <= (1e-6 if k in near else ON)]
        below = np.where(stairs, edge - 1, 0)  # the value just under the edge; it is 1 more just over it
        values = below + (g >= edge)
        values[on] = [below[k] + (0.5 if kinds[k] == "sign" else 1) for k in on]
        bounds = [(v, v + 1) if s else _beside(0.0, 2 * v - 1) for v, s in zip(values, stairs, strict=True)]
        self._mode = Mode(values, [], [])
        if not on:
            return bounds
        if any(k not in near for k in on):
            self.coincidences.add("start" if flow.t == 0 else "landing")
        drift = flow.g(flow.t + PROBE, flow.probe(self._mode)[0]) - g
        ways = [near.get(k) or (1 if drift[k] >= 0 else -1) for k in on]
        for choice in itertools.product(*([0, way, "slide", -way] for way in ways)):
            sides = {k: side for k, side in zip(on, choice, strict=True) if side != "slide"}
            sliding = [k for k in on if k not in sides]
            mode = Mode(values.copy(), sliding, g[sliding])
            for k, side in sides.items():
                mode.values[k] = below[k] + (side > 0) if side else values[k]
            try:
                u, found = flow.probe(mode)
            except (np.linalg.LinAlgError, Unsure):
                continue
            moved = np.sign(flow.g(flow.t + PROBE, u) - g)
            if all(moved[k] == sides[k] for k in sides) and all(abs(found - below - 0.5)[sliding] <= 0.5 + 1e-9):
                self._mode = mode._replace(values=found)
                for k in sliding:
                    bounds[k] = (below[k] - 2e-9, below[k] + 1 + 2e-9)
                for k, side in sides.items():
                    bounds[k] = _beside(g[k], side, edge[k] + side if stairs[k] else None)
                return bounds
        raise Unsure("no motion from a switch is consistent")


def _beside(level, side, far=None):
    """The bounds of a quantity that is above `level`, below it, or at rest on it."""
    if side == 0:
        return level - ON, level + ON
    return tuple(sorted([level, side * math.inf if far is None else far]))
