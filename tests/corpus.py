"""Systems whose long-run behaviour is known without fracjax. Each entry says how.

An answer is a period, or E (equilibrium), Q (quasiperiodic), C (chaotic) or U (it never settles).
"""

from typing import Any, NamedTuple

import numpy as np

import fracjax as fj
from fracjax import Extrema, Poincare, Stroboscopic, Trajectory


class Known(NamedTuple):
    why: str
    equations: str  # "x: ...; y: ..."
    initial: list
    axis: str
    answers: dict
    sampler: Any
    options: dict = {}  # noqa: RUF012
    model: dict = {}  # noqa: RUF012

    def system(self):
        equations = dict(map(str.strip, each.split(":")) for each in self.equations.split(";"))
        params = {} if self.axis.startswith(("order", "initial")) else {self.axis: 0}
        return fj.models.from_text(equations, self.initial, params, **self.model)

    def sweep(self, **options):
        return fj.sweep(self.system(), {self.axis: list(self.answers)}, sampler=self.sampler, **self.options | options)


def peaks(variable, transient, duration):
    return Extrema(variable, transient, duration, 2000, "max")


def a_map(**jump):
    return {"impulse": {"period": 1, "jump": jump}}


TURN = 2 * np.pi
# fmt: off
CORPUS = {
    "linear focus": Known(
        "Mittag-Leffler decay", "x: -0.1*x + y; y: -x - 0.1*y", [1, 0],
        "order", {1: "E", 0.9: "E", 0.6: "E", 0.3: "E"}, peaks("x", 100, 100)),
    "Hopf normal form": Known(
        "closed form: a circle of radius sqrt(m)", "x: m*x - y - x*(x^2 + y^2); y: x + m*y - y*(x^2 + y^2)", [0.5, 0],
        "m", {-0.5: "E", -0.03: "E", 0.03: 1, 1: 1}, peaks("x", 300, 200)),
    "tiny cycle": Known(
        "the same, of radius 1/sqrt(k), round (1, 0)",
        "x: (x - 1) - y - k*(x - 1)*((x - 1)^2 + y^2); y: (x - 1) + y - k*y*((x - 1)^2 + y^2)", [1.0000001, 0],
        "k", {1e4: 1, 1e10: 1, 1e14: 1}, Poincare("y", 0, 1, 100, 200)),
    "subcritical Hopf": Known(
        "closed form: a stable origin inside circles of radius 0.14 (unstable) and 0.99",
        "x: x*g - y; y: y*g + x", [1, 0], "initial.x", {0.05: "E", 0.1: "E", 0.2: 1, 1.5: 1}, peaks("x", 100, 200),
        model={"define": {"g": "-0.02 + (x^2 + y^2) - (x^2 + y^2)^2"}}),
    "Brusselator": Known(
        "Matignon's critical order is 2/3, and above it a cycle", "x: 1 - 4*x + x^2*y; y: 3*x - x^2*y", [1.2, 2.8],
        "order", {0.5: "E", 0.6: "E", 0.75: 1, 0.9: 1, 1: 1}, Extrema("x", 300, 300, 400)),
    "Lorenz": Known(
        "Sparrow (1982); the cycle at 350 is symmetric, so z peaks twice in it",
        "x: 10*(y - x); y: x*(r - z) - y; z: x*y - 8*z/3", [1, 1, 1],
        "r", {0.5: "E", 10: "E", 28: "C", 45: "C", 350: 2}, peaks("z", 100, 100), {"dt": 0.002}),
    "Rössler": Known(
        "Strogatz (1994)", "x: -y - z; y: x + 0.2*y; z: 0.2 + z*(x - c)", [1, 1, 0],
        "c", {2.5: 1, 3.5: 2, 4: 4, 5: "C", 5.7: "C"}, peaks("x", 500, 600), {"dt": 0.02}),
    "Duffing": Known(
        "Jordan and Smith (2007)", "x: y; y: g*cos(1.2*t) - 0.3*y + x - x^3", [1, 0],
        "g", {0.2: 1, 0.28: 2, 0.29: 4, 0.37: 5, 0.5: "C", 0.65: 2}, Stroboscopic(200, 100, TURN / 1.2), {"dt": 0.02}),
    "two forcings": Known(
        "closed form", "x: cos(t) + cos(w*t) - x", [0],
        "w", {2**0.5: "Q", 5**0.5: "Q", 1.5: 2, 1.4: 5, 2: 1}, Stroboscopic(20, 200, TURN), {"dt": 0.05}),
    "two springs": Known(
        "closed form", "x: u; u: -x; y: v; v: -w^2*y", [1, 0, 1, 0],
        "w", {2**0.5: "Q", 3**0.5: "Q", np.e: "Q", 1.5: 2, 1 + 3 / 7: 7}, Poincare("x", 0, 1, 0, 1000, 400)),
    "Lotka-Volterra": Known(
        "a first integral", "x: x*(1 - y); y: y*(x - 1)", [2, 1],
        "initial.x", {1: "E", 1.01: 1, 2: 1, 6: 1}, Extrema("y", 0, 300, 400)),
    "harvested logistic": Known(
        "a monotone map, which dies out above p = 0.80", "x: x*(1 - x)", [0.5],
        "p", {0.1: 1, 0.5: 1, 0.95: "E"}, Stroboscopic(), {"order": 0.5, "memory": "restart"}, a_map(x="(1 - p)*x")),
    "logistic map": Known(
        "May (1976)", "x: 0", [0.3],
        "r", {2.8: "E", 3.2: 2, 3.5: 4, 3.56: 8, 3.7: "C", 3.835: 3, 3.99: "C"}, Stroboscopic(), {"dt": 0.125},
        a_map(x="r*x*(1 - x)")),
    "circle map": Known(
        "a rigid rotation", "a: 0", [0.1],
        "w", {0.6180339887: "Q", 0.4142135624: "Q", 0.4: 5, 0.5: 2}, Stroboscopic(), {"dt": 0.125},
        a_map(a="a + 2*pi*w") | {"angles": ["a"]}),
    "fractional Chen": Known(
        "Matignon's critical order is 0.82, and above it Chen's attractor",
        "x: 35*(y - x); y: -7*x - x*z + 28*y; z: x*y - 3*z", [-9, -5, 14],
        "order", {0.7: "E", 0.9: "C", 0.95: "C"}, peaks("z", 30, 30), {"dt": 0.0005}),
    "small doubling": Known(
        "closed form", "x: cos(t) + e*cos(t/2 + 1) - x", [0],
        "e", {0: 1, 1e-5: 2, 1e-3: 2}, peaks("x", 50, 400), {"dt": 0.03}),
    "resonance": Known(
        "closed form: it grows like t", "x: y; y: f*cos(t) - x", [0, 0],
        "f", {1: "U"}, Stroboscopic(3000, 100, TURN), {"dt": 0.05}),
    "pendulum with torque": Known(
        "Levi, Hoppensteadt and Miranker (1978): at rest below 1 if well damped, and rotating above",
        "a: w; w: b - 1.5*w - sin(a)", [0, 0], "b", {0.5: "E", 0.9: "E", 1.2: 1, 2: 1}, peaks("w", 100, 400)),
    "forced relaxation": Known(
        "a linear equation tends to its forced response", "x: cos(t) - x", [1],
        "order", {0.4: 1, 0.7: 1, 0.95: 1}, Stroboscopic(100, 60, TURN), {"dt": 0.05}),
    "chemostat": Known(
        "Smith and Waltman (1995): washout for d above 1/2, and else a steady culture",
        "s: d*(1 - s) - s*x/(1 + s); x: s*x/(1 + s) - d*x", [1, 0.1],
        "d", {0.2: "E", 0.4: "E", 0.8: "E"}, Trajectory(200, 1, 400), {"order": 0.85, "dt": 0.05}),
    "kinked oscillator": Known(
        "Liénard's theorem", "x: y - m*(x - abs(x + 1) + abs(x - 1)); y: -x", [0.5, 0],
        "m", {0.5: 1, 1: 1, 2: 1, 3: 1}, peaks("x", 100, 600), {"dt": 0.03}),
    # The rest were written after the rules had been fixed.
    "Selkov": Known(
        "Poincaré-Bendixson: a cycle for b from 0.42 to 0.79", "x: -x + 0.1*y + x^2*y; y: b - 0.1*y - x^2*y", [1, 1],
        "b", {0.2: "E", 0.5: 1, 0.6: 1, 0.7: 1, 1: "E"}, Extrema("x", 500, 500, 400), {"dt": 0.05}),
    "FitzHugh-Nagumo": Known(
        "FitzHugh (1961): it fires between the Hopf points at 0.33 and 1.42",
        "v: v - v^3/3 - w + I; w: 0.08*(v + 0.7 - 0.8*w)", [-1, 1],
        "I", {0: "E", 0.5: 1, 1: 1, 1.3: 1, 1.8: "E"}, Poincare("v", 0, 1, 500, 1500), {"dt": 0.1}),
    "Rosenzweig-MacArthur": Known(
        "Cheng (1981): one cycle for K above 3", "x: x*(1 - x/K) - x*y/(1 + x); y: y*(x/(1 + x) - 0.5)", [0.5, 0.5],
        "K", {0.7: "E", 2: "E", 4: 1, 8: 1}, peaks("y", 1000, 1000), {"dt": 0.05}, {"nonnegative": True}),
    "Hénon map": Known(
        "Hénon (1976): doublings at 0.3675, 0.9125 and 1.026", "x: 0; y: 0", [0, 0],
        "a", {0.2: "E", 0.6: 2, 0.98: 4, 1.04: 8, 1.2: "C", 1.4: "C"}, Stroboscopic(500, 200), {"dt": 0.125},
        a_map(x="1 - a*x^2 + y", y="0.3*x")),
    "delayed logistic map": Known(
        "Aronson et al. (1982): an invariant circle above 2, locked at period 7 from 2.177", "x: 0; y: 0", [0.3, 0.3],
        "r", {1.8: "E", 2.05: "Q", 2.1: "Q", 2.19: 7, 2.27: "C"}, Stroboscopic(1000, 400), {"dt": 0.125},
        a_map(x="r*x*(1 - y)", y="x")),
    "standard map": Known(
        "Chirikov (1979): circles at small K, and a chaotic sea at large", "a: 0; p: 0", [2, 0.5],
        "K", {0.2: "Q", 0.5: "Q", 7: "C"}, Stroboscopic(0, 500), {"dt": 0.125},
        a_map(p="p + K*sin(a)", a="a + p + K*sin(a)") | {"angles": ["a", "p"]}),
    "Ueda": Known(
        "Ueda (1980) at 7.5; a weak forcing gives one small cycle", "x: y; y: B*cos(t) - 0.05*y - x^3", [0.1, 0],
        "B", {0.02: 1, 7.5: "C"}, Stroboscopic(300, 200, TURN), {"dt": 0.02}),
    "fractional Lorenz": Known(
        "Matignon's critical order is 0.994, and above it Lorenz's attractor",
        "x: 10*(y - x); y: x*(28 - z) - y; z: x*y - 8*z/3", [1, 1, 1],
        "order", {0.8: "E", 0.9: "E", 0.997: "C"}, Poincare("z", 27, -1, 100, 100, 400), {"dt": 0.002}),
    "fractional van der Pol": Known(
        "Matignon's critical order is 2/3, and above it a cycle", "x: y; y: (1 - x^2)*y - x", [1, 0],
        "order", {0.5: "E", 0.8: 1, 0.95: 1, 1.1: 1}, peaks("x", 200, 200), {"dt": 0.02}),
    "enzyme": Known(
        "two conserved sums, and the substrate is used up",
        "s: c - k*s*e; e: 1.5*c - k*s*e; c: k*s*e - 1.5*c; p: c/2", [2, 1, 0, 0],
        "k", {0.5: "E", 2: "E", 8: "E"}, Trajectory(100, 1, 100), {"order": 0.9, "dt": 0.02}),
    "pulse vaccination": Known(
        "Shulgin, Stone and Agur (1998): the infection dies out, and the susceptibles repeat",
        "S: 0.1*(1 - S) - 2*S*I; I: 2*S*I - 1.1*I; R: I - 0.1*R", [0.5, 0.01, 0.49],
        "p", {0.3: 1, 0.6: 1, 0.9: 1}, Stroboscopic(), {"dt": 0.02},
        a_map(S="(1 - p)*S", R="R + p*S") | {"nonnegative": True}),
    "Mathieu": Known(
        "Floquet: outside its tongues a damped oscillator decays", "x: y; y: -0.2*y - (d + 0.1*cos(t))*x", [1, 0],
        "d", {0.5: "E", 2: "E"}, Stroboscopic(50, 50, TURN), {"dt": 0.05}),
}
# fmt: on


def model(equations, initial, axis="order", **more):
    return Known("", equations, initial, axis, {}, None, model=more).system()


def checked(system, over=None, **options):
    result = fj.sweep(system, over, step_check=True, **options)
    assert result.step_check["passed"], result.step_check
    return result
