"""The motion between two instants: SciPy's solver at order 1, and direct sums below it.

A flow offers its next step as a `Stride`, which can be cut short, and `take`s it. Meanwhile the switches keep a `Mode`.
The right-hand side must be affine in the switches' values, so that Filippov's rule has one meaning.
"""

import math
from bisect import bisect_left
from collections import namedtuple

import numpy as np
from scipy.integrate import DOP853

PROBE = 1e-5  # the first step after an instant, which shows where the state is moving

# `values` has one entry for each switch. Those in `sliding` vary so that their arguments keep the values `anchors`.
Mode = namedtuple("Mode", "values sliding anchors")
# `at(t)` gives the state and the switches' values, had the step ended at t.
Stride = namedtuple("Stride", "end at")


class Unsure(Exception):
    """The plain solver cannot vouch for an answer."""


class Flow:
    """The state, and the path so far."""

    def __init__(self, formulas, instant):
        self.formulas, self.margin = formulas, 2 * instant
        self.t, self.u = 0.0, np.array([formulas.model.initial[name] for name in formulas.variables], float)
        self.ends, self.pieces, self.first = [], [], self.u
        self.since, self.stop = 0.0, math.inf
        self.longest = min([0.05, *(delay for delay in formulas.delays if delay > 0)])

    def state(self, t):
        """At a jump, the state before it."""
        if t <= 0 or not self.ends:
            return self.first
        return self.pieces[min(bisect_left(self.ends, t), len(self.ends) - 1)](t)

    def lag(self, index, t, delay, now):
        if delay == 0:
            return now
        # The past may jump at either end of the stretch, and the inner side is meant.
        then = max(min(t, self.stop - self.margin), self.since + self.margin) - delay
        return self.formulas.past(index, then) if then < 0 else self.state(then)[index]

    def f(self, t, u, values):
        return self.formulas.rhs(t, u, values, self.lag)

    def g(self, t, u):
        return self.formulas.surfaces(t, u, self.lag)

    def _pulls(self, t, u, values, sliding, weight=1.0):
        """What a unit of each sliding switch adds to the state, and the inverse of what it adds to their arguments."""
        f, g, unit = self.f(t, u, values), self.g(t, u), np.eye(len(values))
        pulls = np.array([weight * (self.f(t, u, values + unit[k]) - f) for k in sliding]).T
        return pulls, np.linalg.inv(np.array([(self.g(t, u + pull) - g)[sliding] for pull in pulls.T]).T)

    def _record(self, t, u, piece):
        self.ends.append(t)
        self.pieces.append(piece)
        self.t, self.u = t, u


class Ordinary(Flow):
    def __init__(self, formulas, instant, fineness):
        super().__init__(formulas, instant)
        self.accuracy = (1e-8 if formulas.delays else 1e-11) / fineness**2  # with delays fracjax is second order

    def _field(self, t, u, mode):
        f = self.f(t, u, mode.values)
        if not mode.sliding:
            return f, mode.values
        pulls, inverse = self._pulls(t, u, mode.values, mode.sliding)
        rates = (self.g(t + 1e-4, u + 1e-4 * f) - self.g(t - 1e-4, u - 1e-4 * f)) / 2e-4
        change, values = -inverse @ rates[mode.sliding], mode.values.copy()
        values[mode.sliding] += change
        return f + pulls @ change, values

    def probe(self, mode):
        half = self.u + PROBE / 2 * self._field(self.t, self.u, mode)[0]
        u = self.u + PROBE * self._field(self.t + PROBE / 2, half, mode)[0]
        return u, self._field(self.t + PROBE, u, mode)[1]

    def strides(self, mode):
        self.mode = mode
        solver = DOP853(
            lambda t, u: self._field(t, u, mode)[0],
            *(self.t, self.u, self.stop),
            first_step=min(PROBE, self.stop - self.t),
            max_step=self.longest,
            rtol=self.accuracy,
            atol=self.accuracy / 100,
        )
        while solver.status == "running":
            if solver.step():
                raise Unsure("SciPy's solver failed")
            self.dense = solver.dense_output()
            yield Stride(solver.t, self._at)

    def _at(self, t):
        u = self.dense(t)
        return u, self._field(t, u, self.mode)[1] if self.mode.sliding else self.mode.values

    def take(self, t):
        self._record(t, self.dense(t), self.dense)

    def velocity(self):
        return self._field(self.t, self.u, self.mode)[0]

    def jump(self, jump):
        self.u = jump(self.u)


class Fractional(Flow):
    """u = base + J^α f by the implicit product trapezoid rule, on a grid through every instant."""

    def __init__(self, formulas, instant, fineness):
        super().__init__(formulas, instant)
        self.longest = min(self.longest, 0.02 / fineness)
        self.alpha = np.array(formulas.model.orders, float)
        self.gamma = np.array([math.gamma(1 + alpha) for alpha in self.alpha])
        self.groups = [(alpha, self.alpha == alpha) for alpha in set(self.alpha.tolist())]
        self.base, self.count = self.u, 0
        # For each past interval: its end and length, f at its start, and the rise of f over it.
        self.end, self.length = np.zeros((2, 20_000))
        self.left, self.rise = np.zeros((2, 20_000, len(self.u)))

    def _memory(self, t):
        n, total = self.count, np.zeros(len(self.u))
        near, length = t - self.end[:n], self.length[:n]
        spread = np.log1p(length / near)
        for alpha, rows in self.groups:
            power = near**alpha
            flat = power * np.expm1(alpha * spread)  # a difference of powers would cancel on short intervals
            ramp = ((near + length) * flat / length - alpha * power) / (1 + alpha)
            total += rows * (flat @ self.left[:n] + ramp @ self.rise[:n])
        return self.base + total / self.gamma

    def _step(self, t, mode):
        """The state at t, the switches' values, and f at both ends. A sliding value is constant over the step."""
        whole = (t - self.t) ** self.alpha / self.gamma
        late = whole / (1 + self.alpha)
        memory, values, sliding = self._memory(t), mode.values.copy(), mode.sliding
        left = self.f(self.t, self.u, values)
        u = memory + whole * left
        known = u - late * left
        if sliding:
            pulls, inverse = self._pulls(t, self.u, values, sliding, whole)
        for _ in range(40):
            right = self.f(t, u, values)
            last, u = u, known + late * right
            if sliding:
                change = inverse @ (mode.anchors - self.g(t, u)[sliding])
                values[sliding] += change
                u = u + pulls @ change
                left = self.f(self.t, self.u, values)
                known = memory + (whole - late) * left
            if (moved := abs(u - last).max()) < 1e-11:
                return u, values, left, self.f(t, u, values)
            if moved > 1e3:
                break
        raise Unsure("the implicit step did not converge")

    def probe(self, mode):
        return self._step(self.t + PROBE, mode)[:2]

    def strides(self, mode):
        self.mode, h = mode, PROBE
        while self.t < self.stop:
            end = self.stop if self.t + 1.01 * h >= self.stop else self.t + min(h, (self.stop - self.t) / 2)
            if h < 1e-12 or self.count == len(self.end):
                raise Unsure("too many steps")
            try:
                self.solved = {end: self._step(end, mode)}
            except Unsure:
                h /= 4
                continue
            *_, left, right = self.solved[end]
            # Shorter steps where f changes fast, as on the way up a spike.
            strain = ((end - self.t) ** self.alpha * abs(right - left)).max() / (self.longest / 2)
            h = min(self.longest, (end - self.t) * min(3, max(0.2, 0.8 / math.sqrt(strain + 1e-9))))
            if strain <= 1:
                yield Stride(end, self._at)

    def _at(self, t):
        if t <= self.t:
            return self.u, self.mode.values
        if t not in self.solved:
            self.solved[t] = self._step(t, self.mode)
        return self.solved[t][:2]

    def take(self, t):
        if t <= self.t:
            return
        self._at(t)
        u, values, left, right = self.solved[t]
        n, start, first = self.count, self.t, self.u
        self.end[n], self.length[n], self.left[n], self.rise[n] = t, t - start, left, right - left
        self.count, self.mode = n + 1, self.mode._replace(values=values)
        self.slope = slope = (u - first) / (t - start)
        self._record(t, u, lambda when: first + (when - start) * slope)

    def velocity(self):
        return self.slope if self.ends else 0 * self.u

    def jump(self, jump):
        after, memory = jump(self.u), self.formulas.model.memory
        if memory == "restart":
            self.base, self.count = after, 0
        elif memory == "full":
            self.base = self.base + (after - self.u)
        else:
            transposed = np.array([jump(self.u + unit) - after for unit in np.eye(len(after))])  # jumps are affine
            self.base = after + (self.base - self.u) @ transposed
            for past in self.left, self.rise:
                past[: self.count] = past[: self.count] @ transposed
        self.u = after
