"""Models with events and delays, and their states from an independent solver.

It summed the past directly, on a graded mesh that lands on each event, and extrapolated. It is good to 1e-6.
"""

from typing import NamedTuple

import fracjax as fj
from fracjax.models import from_text

ONE_IMPULSE = {"period": 6, "jump": {"x": "(1 - p)*x", "y": "y + delta"}}


def pests(impulse, **params):
    equations = {"x": "x*(8 - 5*x - 1.1*y/F)", "y": "y*(xi*x/F - 0.2)"}
    params = {"xi": 1.045, "p": 0.1, "delta": 5} | params
    return from_text(equations, [0.2, 7.5], params, {"F": "1 + x + 0.001*y"}, impulse)


TWO_PHASES = pests(
    [{"period": 6, "phase": "l", "jump": {"x": "(1 - p)*x"}}, {"period": 6, "jump": {"y": "y + delta"}}], l=0.3137
)
VACCINATION = from_text(
    {"S": "0.1*(1 - S) - 3*S*I", "I": "3*S*I - 0.6*I", "R": "0.5*I - 0.1*R"},
    [0.6, 0.1, 0.3],
    impulse={"period": 2, "jump": {"S": "0.6*S", "R": "R + 0.4*S"}},
)
THRESHOLD = from_text(
    {"x": "x*(1 - 0.1*x - 0.5*y)", "y": "y*(0.2*x - 0.6)"},
    [1, 0.5],
    {"h": 2},
    impulse={"when": "x - h", "jump": {"x": "0.5*x", "y": "y + 0.3"}},
)
ADAPTING = from_text(
    {"v": "2.5 - v - w", "w": "-0.2*w"}, [0, 0], impulse={"when": "v - 1", "jump": {"v": 0, "w": "w + 0.1"}}
)
MACKEY_GLASS = from_text({"x": "2*x(t - tau)/(1 + x(t - tau)^9.65) - x"}, [0.5], {"tau": 2})
GESTATION = from_text(
    {"x": "x*(1 - x(t - s) - 0.8*y)", "y": "0.9*x(t - tau)*y(t - tau) - 0.4*y"},
    [0.6, 0.4],
    {"tau": 0.7313, "s": 0.45},
    impulse={"period": 2, "jump": {"x": "0.8*x", "y": "y + 0.1"}},
)


class Case(NamedTuple):
    system: fj.System
    order: float
    memory: str
    dt: float
    sampler: object
    time: list
    samples: list

    def run(self, **options):
        options = {"order": self.order, "memory": self.memory, "dt": self.dt, "sampler": self.sampler} | options
        return fj.sweep(self.system, {}, **options)


CASES = {
    "carried": Case(
        pests(ONE_IMPULSE),
        0.98,
        "carried",
        0.0025,
        fj.Stroboscopic(0, 4),
        [6.0, 12.0, 18.0, 24.0],
        [[0.19408157, 7.4755001], [0.62251501, 5.1740205], [0.78788753, 6.3588734], [0.52159296, 5.2343403]],
    ),
    "carried, strong harvest": Case(
        pests(ONE_IMPULSE, xi=3, p=0.4),
        0.9,
        "carried",
        0.0025,
        fj.Stroboscopic(0, 4),
        [6.0, 12.0, 18.0, 24.0],
        [[0.10085282, 7.882422], [0.13712954, 6.3405013], [0.17841987, 6.6381681], [0.11458126, 6.0396769]],
    ),
    "carried, vaccination": Case(
        VACCINATION,
        0.8,
        "carried",
        0.0025,
        fj.Stroboscopic(0, 6),
        [2.0, 4.0, 6.0, 8.0, 10.0, 12.0],
        [
            [0.23927624, 0.30026986, 0.4604539],
            [0.15903804, 0.19613412, 0.64482784],
            [0.15580883, 0.13759052, 0.70660064],
            [0.1638283, 0.10600654, 0.73016516],
            [0.17321911, 0.087439744, 0.73934115],
            [0.1817322, 0.075637021, 0.74263078],
        ],
    ),
    "phases, order 1": Case(
        TWO_PHASES,
        1,
        "full",
        0.0025,
        fj.Stroboscopic(0, 4),
        [6.0, 12.0, 18.0, 24.0],
        [[0.19837508, 7.5829869], [0.039172594, 3.9927615], [0.37204336, 8.8924378], [0.00021001992, 4.4329217]],
    ),
    "phases, full": Case(
        TWO_PHASES,
        0.98,
        "full",
        0.0025,
        fj.Stroboscopic(0, 4),
        [6.0, 12.0, 18.0, 24.0],
        [[0.20573845, 7.6066956], [0.55950466, 5.1115283], [0.78977353, 6.3720172], [0.47042452, 5.1936315]],
    ),
    "phases, restart": Case(
        TWO_PHASES,
        0.9,
        "restart",
        0.0025,
        fj.Stroboscopic(0, 4),
        [6.0, 12.0, 18.0, 24.0],
        [[0.22210201, 7.6672632], [0.39468745, 5.3087455], [0.58841594, 7.5226123], [0.22636461, 5.3219998]],
    ),
    "threshold, order 1": Case(
        THRESHOLD,
        1,
        "full",
        0.002,
        fj.AtImpulses(0, 9, 6),
        [1.0722513, 2.2556826, 3.5156163, 4.8214292, 6.1523003, 7.496119],
        [
            [2.0, 0.35834273],
            [2.0, 0.45539322],
            [2.0, 0.50982336],
            [2.0, 0.53850044],
            [2.0, 0.55304677],
            [2.0, 0.56027308],
        ],
    ),
    "threshold, full": Case(
        THRESHOLD,
        0.9,
        "full",
        0.002,
        fj.AtImpulses(0, 11, 6),
        [1.0042353, 2.353152, 3.8823968, 5.5266797, 7.2484065, 9.0260019],
        [
            [2.0, 0.36742757],
            [2.0, 0.45665221],
            [2.0, 0.50361148],
            [2.0, 0.52789184],
            [2.0, 0.54065207],
            [2.0, 0.54761605],
        ],
    ),
    "threshold, restart": Case(
        THRESHOLD,
        0.9,
        "restart",
        0.002,
        fj.AtImpulses(0, 9, 6),
        [1.0042353, 2.1318775, 3.3492796, 4.6235582, 5.9305248, 7.2551757],
        [
            [2.0, 0.36742757],
            [2.0, 0.47408832],
            [2.0, 0.53649397],
            [2.0, 0.5707967],
            [2.0, 0.58891884],
            [2.0, 0.59827691],
        ],
    ),
    "threshold, carried": Case(
        THRESHOLD,
        0.9,
        "carried",
        0.002,
        fj.AtImpulses(0, 10, 6),
        [1.0042353, 2.242658, 3.6036643, 5.0443279, 6.5385449, 8.0701841],
        [
            [2.0, 0.36742757],
            [2.0, 0.47206741],
            [2.0, 0.53819648],
            [2.0, 0.5805067],
            [2.0, 0.60854966],
            [2.0, 0.62807177],
        ],
    ),
    "neuron": Case(
        ADAPTING,
        0.7,
        "full",
        0.001,
        fj.AtImpulses(0, 6, 5),
        [0.38149137, 1.0553658, 1.9600387, 3.0791608, 4.402295],
        [[1.0, 0.0], [1.0, 0.085007567], [1.0, 0.15697121], [1.0, 0.2171153], [1.0, 0.26684944]],
    ),
    "delay, order 1": Case(
        MACKEY_GLASS,
        1,
        "full",
        0.002,
        fj.Stroboscopic(0, 4, 2.5),
        [2.5, 5.0, 7.5, 10.0],
        [[1.04217], [0.94362886], [0.87563325], [1.1229568]],
    ),
    "delay": Case(
        MACKEY_GLASS,
        0.9,
        "full",
        0.002,
        fj.Stroboscopic(0, 4, 2.5),
        [2.5, 5.0, 7.5, 10.0],
        [[1.0366198], [0.91765861], [0.95281673], [1.0573245]],
    ),
    "delays and impulses": Case(
        GESTATION,
        0.9,
        "full",
        0.002,
        fj.Stroboscopic(0, 5),
        [2.0, 4.0, 6.0, 8.0, 10.0],
        [
            [0.62057507, 0.50294516],
            [0.49136213, 0.62847294],
            [0.41430998, 0.67442845],
            [0.37671609, 0.66945989],
            [0.36424187, 0.64688259],
        ],
    ),
}
