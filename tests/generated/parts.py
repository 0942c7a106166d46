"""What shapes are made of: a core, and extras that act on it.

Each number is drawn from a menu. The menus share round values, which is where the coincidences come from.
"""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Core:
    equations: dict
    menus: dict  # for the parameters, and for the variables' starts
    impulses: tuple = ()
    past: dict = field(default_factory=dict)
    driven: str = ""  # the variables that extras act on; by default the first
    extras: tuple = ("wave", "square", "saw", "saturation", "kick", "kicks", "harvest", "delay", "step")
    pace: float = 1.0
    below: dict = field(default_factory=dict)  # menus that differ below order 1


@dataclass(frozen=True)
class Extra:
    """`{x}` stands for the driven variable."""

    menus: dict
    term: str = ""
    impulses: tuple = ()
    past: str = ""


def when(level, direction="up", **jump):
    return {"when": level, "direction": direction, "jump": jump}


def timed(period, phase, **jump):
    return {"period": period, "phase": phase, "jump": jump}


PERIODS, PHASES, DELAYS = (0.5, 1, 1, 0.75), (0, 0.25, 0.5, 0.5, 1, 0.3), (0.25, 0.5, 0.5, 1, 0.3)
KICK = {"T": PERIODS, "ph": PHASES, "kick": (-0.25, -0.5, -0.125)}

EXTRAS = {
    "wave": Extra({"A": (0.25, 0.5), "om": (1, 2, 3.141592653589793)}, "A*sin(om*t)"),
    "square": Extra({"B": (0.25, 0.5), "P": (1, 2, 0.5)}, "B*sign(sin(2*pi*t/P))"),
    "saw": Extra({"C": (0.25, 0.5), "Q": (0.5, 1, 0.75), "on": (0, 0.5, 1)}, "C*(mod(t, Q) + heaviside(t - on))"),
    "saturation": Extra({"S": (0.25, 0.5, -0.25)}, "S*tanh({x})"),
    "kick": Extra(KICK, impulses=(("T", "ph", "{x} + kick"),)),
    "kicks": Extra(
        KICK | {"T2": PERIODS, "ph2": (*PHASES, 0.5 + 1e-9, 0.5 - 1e-9), "keep": (0.5, 0.75)},
        impulses=(("T", "ph", "{x} + kick"), ("T2", "ph2", "keep*{x}")),
    ),
    "harvest": Extra({"T": PERIODS, "ph": PHASES, "keep": (0.5, 0.75)}, impulses=(("T", "ph", "keep*{x}"),)),
    "delay": Extra({"D": (0.25, -0.25, -0.5), "tau": (*DELAYS, 0)}, "D*{x}(t - tau)"),
    "step": Extra(
        {"D": (0.25, -0.5), "tau": DELAYS, "old": (0.5, 1, -0.5), "ago": (0.25, 0.5, 0.125)},
        "D*{x}(t - tau)",
        past="old*heaviside(t + ago)",
    ),
}
# No two extras of one family go into a shape, since they share names.
FAMILIES = (("kick", "kicks", "harvest"), ("delay", "step"), ("wave", "square", "saw", "saturation"))

FORCES = ("wave", "square", "saw")
UNDELAYED = (*FORCES, "saturation", "kick", "kicks", "harvest")
TWIN = (0, 0, 0, 1e-9, 0.5)

CORES = {
    "leaky": Core(
        {"v": "a - b*v"},
        {"a": (1.5, 2, 3), "b": (0.5, 1), "r": (0, 0.5, 0.25), "v": (0, 0.5, 0, 0.25)},
        (when("v - 1", v="r"),),
    ),
    "integrator": Core(  # reaches its threshold at round times
        {"v": "a"},
        {"a": (1, 2), "r": (0, 0.5), "v": (0, 0.5, 0), "T": PERIODS, "ph": PHASES, "keep": (0.5, 0.75, 1)},
        (timed("T", "ph", v="keep*v"), when("v - 1", v="r")),
        extras=(),
    ),
    "twins": Core(
        {"v": "a - v", "w": "a - w"},
        {"a": (1.5, 2, 3), "pulse": (0, -0.125, -0.25), "v": (0, 0, 0.5), "w": TWIN},
        (when("v - 1", v="0", w="w + pulse"), when("w - 1", w="0", v="v + pulse")),
        driven="v w",
    ),
    "synapses": Core(
        {"v": "a - v + c*s", "w": "a - w + c*s", "s": "-2*s"},
        {"a": (1.5, 2), "c": (0.25, 0.5, -0.25), "v": (0, 0, 0.5), "w": TWIN, "s": (0, 1)},
        (when("v - 1", v="0", s="s + 0.5"), when("w - 1", w="0", s="s + 0.5")),
        driven="v w",
    ),
    "cascade": Core(  # one impulse lands the state on the next one's threshold
        {"x": "a - x", "y": "b - y"},
        {"a": (1.5, 2), "b": (2, 1.5, 0.5), "to": (1, 1, 0.5), "x": (0, 0.5), "y": (0, 0.25)},
        (when("y - 1", y="0"), when("x - 1", x="0", y="to")),
        extras=(*FORCES, "kick", "delay"),
    ),
    "refill": Core(  # a timed impulse lands on the threshold, and a start may be on it
        {"x": "a - x"},
        {"a": (0, 0.25, -0.5), "to": (0.5, 0.5, 1), "x": (0.5, 1, 2), "T": PERIODS, "ph": PHASES},
        (timed("T", "ph", x="to"), when("x - 0.5", "down", x="x + 1")),
        extras=("wave", "square", "delay", "step"),
    ),
    "counter": Core(  # its jump leaves the state on the threshold, and it is no wall
        {"x": "y", "y": "-k*x", "n": "-0.25*n"},
        {"k": (4, 9, 6), "h": (0, 0, 0.25), "x": (0, 0.25, 1), "y": (1, -1, 2), "n": (0,)},
        (when("x - h", "both", n="n + 1"),),
        driven="y",
        pace=3,
    ),
    "thermostat": Core(
        {"x": "a*q - b*x", "q": "0*q"},
        {"a": (2, 3), "b": (1, 1.5), "low": (0.5, 0.25), "x": (0.5, 0, 0.25, 0.75), "q": (1,)},
        (when("x - 1", q="0"), when("x - low", "down", q="1")),
        extras=(*FORCES, "delay", "step"),
    ),
    "quadratic": Core(
        {"v": "v**2 + a"},
        {"a": (1, 2, 4), "peak": (5, 10, 20), "r": (-1, 0, -2), "v": (0, -1, 1)},
        (when("v - peak", v="r"),),
        pace=20,
        below={"peak": (3, 5, 10), "a": (0.5, 1, 2)},
    ),
    "izhikevich": Core(  # in tens of millivolts
        {"v": "0.4*v**2 + 5*v + 14 - w + I", "w": "a*(0.2*v - w)"},
        {"I": (1, 2, 3), "a": (0.02, 0.1), "c": (-6.5, -5, -5.5), "d": (0.2, 0.8), "v": (-6.5, -5), "w": (-1.3, -1)},
        (when("v - 3", v="c", w="w + d"),),
        extras=(*FORCES, "kick"),
        pace=10,
    ),
    "exponential": Core(
        {"v": "a - v + exp(v)"},
        {"a": (0.5, 1, 2), "peak": (5, 10, 20), "r": (-1, 0, -2), "v": (0, -1)},
        (when("v - peak", v="r"),),
        pace=100,
        below={"peak": (3, 4, 5), "a": (0, 0.5, 1)},
    ),
    "adex": Core(
        {"v": "I - v + exp(v) - w", "w": "0.25*(a*v - w)"},
        {"I": (1, 2), "a": (0, 0.5), "b": (0.25, 0.5), "peak": (5, 10, 20), "r": (-1, 0), "v": (0, -1), "w": (0,)},
        (when("v - peak", v="r", w="w + b"),),
        extras=(*FORCES, "kick"),
        pace=100,
        below={"peak": (3, 4, 5)},
    ),
    "pests": Core(
        {"x": "r*x*(1 - x/4) - x*y/(1 + x)", "y": "0.5*x*y/(1 + x) - 0.5*y"},
        {"r": (1, 2), "h": (1, 1.5), "left": (0.5, 0.75), "add": (0.25, 0), "x": (0.5, 1, 0.75), "y": (0.25, 0.5)},
        (when("x - h", x="left*x", y="y + add"),),
        extras=("harvest", "delay", "wave"),
    ),
    "seasons": Core(
        {"x": "r*x*(1 - x) - x*y", "y": "x*y - 0.5*y"},
        {"r": (1, 2), "U": PERIODS, "p1": PHASES, "p2": PHASES, "x": (0.5, 1), "y": (0, 0.5)},
        (timed("U", "p1", x="0.5*x", y="0.75*y"), timed("U", "p2", y="y + 0.25")),
        extras=("harvest", "delay", "step", "square"),
    ),
    "ball": Core(
        {"x": "v", "v": "-G"},
        {"G": (1, 2, 4), "e": (0.5, 0.75, 0.9, 1, 0.9), "x": (0, 0.5, 1, 1), "v": (0, 1, -1, 2)},
        (when("x", "down", v="-e*v"),),
        driven="v",
        extras=(*FORCES, "kick"),
    ),
    "impacts": Core(
        {"x": "v", "v": "-k*x - 0.25*v"},
        {"k": (4, 9), "e": (0.5, 0.75, 1), "gap": (0.25, 0.5), "x": (0, 0.25, -0.25), "v": (2, -2, 1)},
        (when("x - gap", v="-e*v"), when("x + gap", "down", v="-e*v")),
        driven="v",
        extras=(*FORCES, "kick", "harvest"),
        pace=3,
    ),
    "friction": Core(
        {"x": "v", "v": "-k*x - mu*sign(v - belt)"},
        {"k": (1, 4), "mu": (0.5, 1, 0.25), "belt": (0, 0, 0.5), "x": (0, 1, 0.25, 0.5), "v": (0, 0, 0.5, 1)},
        driven="v",
        pace=2,
    ),
    "blocks": Core(
        {"v": "F - s - mu*sign(v)", "w": "s + F2 - mu*sign(w)", "s": "k*(v - w)"},
        {"F": (0, 1, 1.5), "F2": (0, 1), "mu": (0.5, 1, 0.75), "k": (1, 2), "v": (0, 1), "w": (0, 1), "s": (0, 0.25)},
        driven="v w",
        extras=UNDELAYED,
        pace=2,
    ),
    "relay": Core(
        {"x": "a - b*x - k*sign(x - h)"},
        {"a": (0, 0.5, 1), "b": (0, 0.5, 1), "k": (1, 0.5), "h": (0, 0.5), "x": (0, 0.5, 1, -1)},
    ),
    "relays": Core(
        {"x": "a + c*y - sign(x)", "y": "-c*x - sign(y) + d*sign(x)"},
        {"a": (0, 0.5), "c": (0, 0.5, 1), "d": (0, 0.25, 0.5), "x": (1, 0, 0.5), "y": (1, 0, -0.5)},
        driven="x y",
    ),
    "policy": Core(  # a harvest that starts at a level, beside a threshold that may be at the same level
        {"x": "r*x*(1 - x/4) - q*x*heaviside(x - h)", "y": "x - y"},
        {"r": (1, 2), "q": (0.25, 1, 2), "h": (1, 1.5), "top": (1, 2), "x": (0.5, 1, 2), "y": (0, 0.5)},
        (when("y - top", y="0"),),
        extras=("harvest", "delay", "wave", "saw"),
    ),
    "stairs": Core(
        {"x": "a - b*floor(x)", "y": "mod(x, 1) - y"},
        {"a": (1.5, 2, 2.5), "b": (0.5, 1, 0.25), "x": (0, 0.5, 1, -1), "y": (0, 1)},
    ),
    "dormant": Core(  # switches whose arguments may stay exactly 0
        {"x": "-a*x", "z": "a*z*(1 - z)", "y": "sign(x) + 0.5*heaviside(z) - y"},
        {"a": (1, 0.5), "x": (0, 0, 1), "z": (0, 0, 0.5), "y": (0, 1)},
        extras=("kick", "kicks", "square"),
    ),
    "late": Core(  # a relay that acts late
        {"x": "-b*x - k*sign(x(t - lag) - h)"},
        {"b": (0, 0.5, 1), "k": (1, 2), "h": (0, 0.25), "lag": DELAYS, "x": (0.5, 1, 0.25, 0)},
        extras=("wave", "square", "kick", "kicks", "harvest"),
    ),
}
