"""Models with bifurcations placed in advance: normal forms, in coordinates that are bent, mixed, scaled and shifted.

Every coefficient is a parameter, so each shape compiles once. scripts/test-bifurcations tries many.
"""

import sys
import warnings
from collections import Counter
from functools import cache
from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import fracjax as fj

RESTS = ("s_curve", "isola", "transcritical", "pitchfork", "hopf", "delayed")
CYCLES = ("s_curve", "isola", "transcritical", "pitchfork", "hopf", "flip")


class Shape(NamedTuple):
    form: str
    twin: bool = False
    forced: bool = False  # it is seen from a frame that sways, so that its equilibria are cycles

    @property
    def size(self):
        return 4 if self.twin else 2


SHAPES = [Shape(form, twin) for form in RESTS for twin in (False, True)]
SHAPES += [*(Shape(form, forced=True) for form in CYCLES), Shape("s_curve", True, True), Shape("pitchfork", True, True)]
SHAPES += [Shape("ring")]


def normal_form(form, t, a, b, lagged, mu, p):
    """`window` is positive between the two places."""
    window, half = -(mu - p["first"]) * (mu - p["second"]), (p["second"] - p["first"]) / 2
    match form:
        case "s_curve":
            return mu - p["first"] - half + 3 * jnp.cbrt(half / 2) ** 2 * a - a**3, -b
        case "isola":
            return window - a**2, -b
        case "transcritical":
            return a * (window - a), -b
        case "pitchfork":
            return a * (window - a**2), -b
        case "delayed":
            return -p["gain"] * lagged - a**3, -b
        case "hopf":  # λ = ω^α e^(iαπ/2) (1 - i window/4), which crosses the edge of Matignon's sector
            real, imaginary = p["cos"] + p["sin"] * window / 4, p["sin"] - p["cos"] * window / 4
            damped = real - 0.1 * (a**2 + b**2)
            return damped * a - imaginary * b, imaginary * a + damped * b
        case "flip":  # a pitchfork, on a strip with half a twist
            cos, sin = jnp.cos(t / 2), jnp.sin(t / 2)
            along, across = cos * a + sin * b, cos * b - sin * a
            first, second = along * (window - along**2), -across
            return cos * first - sin * second - b / 2, sin * first + cos * second + a / 2
        case "ring":  # an isola of cycles, round the radius 1
            radial = (window - (a**2 + b**2 - 1) ** 2) / (1 + (a**2 + b**2) ** 2)
            return radial * a - b, radial * b + a


def roots(form, mu, p):
    """The values of a at which the normal form is at rest."""
    window, half = -(mu - p["first"]) * (mu - p["second"]), (p["second"] - p["first"]) / 2
    polynomial = {
        "s_curve": [-1, 0, 3 * np.cbrt(half / 2) ** 2, mu - p["first"] - half],
        "isola": [-1, 0, window],
        "transcritical": [-1, window, 0],
        "pitchfork": [-1, 0, window, 0],
    }.get(form, [1, 0])
    found = np.roots(polynomial)
    found = np.sort(found[np.abs(found.imag) < 1e-6].real)
    return found[np.diff(found, prepend=-np.inf) > 1e-5]


def matrix(p, name, size):
    return jnp.array([[p[f"{name}{i}{j}"] for j in range(size)] for i in range(size)])


@cache
def system(shape):
    size = shape.size

    def rhs(t, u, p, lagged=None):
        scale, shift = (jnp.array([p[f"{name}{i}"] for i in range(size)]) for name in ("scale", "shift"))
        time, sway = p["rate"] * t if shape.forced else 0, 0.7 * np.cos(np.arange(size))

        def plain(u):
            mixed = (u - shift) / scale - (sway * jnp.sin(time + np.arange(size)) if shape.forced else 0)
            bent = (matrix(p, "back", size) * mixed).sum(axis=1)
            return [(bent[k], bent[k + 1] - p["bend"] * jnp.sin(bent[k])) for k in range(0, size, 2)]

        rates, mu = [], (p["p"] - p["origin"]) / p["unit"]
        for (a, b), (before, _) in zip(plain(u), plain(u if lagged is None else lagged[0]), strict=True):
            first, second = normal_form(shape.form, time, a, b, before, mu, p)
            rates += [first, second + p["bend"] * jnp.cos(a) * first]
        moved = (matrix(p, "mix", size) * jnp.stack(rates)).sum(axis=1)
        return p["rate"] * scale * (moved + (sway * jnp.cos(time + np.arange(size)) if shape.forced else 0))

    names = ["p", "origin", "unit", "rate", "bend", "first", "second", "gain", "cos", "sin"]
    names += [f"{name}{i}" for name in ("scale", "shift") for i in range(size)]
    names += [f"{name}{i}{j}" for name in ("mix", "back") for i in range(size) for j in range(size)]
    delays = ["p"] if shape.form == "delayed" else []
    return fj.System(rhs, [f"u{i}" for i in range(size)], np.ones(size), dict.fromkeys(names, 1.0), delays=delays)


class Case(NamedTuple):
    shape: Shape
    params: dict
    initial: np.ndarray
    order: float
    ends: np.ndarray  # of the axis
    right: list  # (kind, value, state or None, frequency or None)
    counts: object  # the number of solutions at a value, or None


def case(shape, seed):
    """Mostly round numbers, so that bifurcations fall on the grid."""
    random, size, form = np.random.default_rng(seed), shape.size, shape.form
    is_cycle, pick = shape.forced or form == "ring", random.choice
    order = 1.0 if is_cycle else float(pick([1, 1, 0.9, 0.75, 0.5, 1.3] if form != "delayed" else [1, 0.9, 0.6]))
    first = float(pick([-0.5, 0, 0.2, random.uniform(-0.8, 0.2)]))
    width = float(
        pick([0.5, 0.25, 0.1] + [0.02] * (not is_cycle) + [0.002] * (form in ("s_curve", "hopf") and not is_cycle))
    )
    mix = np.eye(size) if random.random() < 0.25 else np.linalg.qr(random.normal(size=(size, size)))[0]
    scale = pick([1, 1, 1e-6, 1e-3, 1e3, 1e6], size) if random.random() < 0.6 else np.ones(size)
    shift = scale * pick([0, 0, 1, -3, 50], size)
    rate, frequency = float(pick([1, 1, 0.2, 8] if is_cycle else [1, 1, 1e-3, 1e3])), float(pick([0.3, 1.2, 2.35]))
    origin, unit = (
        (0.0, 1.0) if form == "delayed" else [(0.0, 1.0), (100.0, 1.0), (0.0, 1e-4), (0.0, -1e3)][random.integers(4)]
    )
    p = {"origin": origin, "unit": unit, "rate": rate, "bend": float(pick([0, 0.5])), "first": first}
    p |= {"second": first + width, "gain": frequency**order}
    p |= {"cos": frequency**order * np.cos(order * np.pi / 2), "sin": frequency**order * np.sin(order * np.pi / 2)}
    p |= {f"{name}{i}": each[i] for name, each in (("scale", scale), ("shift", shift)) for i in range(size)}
    p |= {
        f"{name}{i}{j}": each[i, j] for name, each in (("mix", mix), ("back", mix.T)) for i, j in np.ndindex(size, size)
    }

    def state(*units):
        bent = np.ravel([(a, p["bend"] * np.sin(a)) for a in units])
        return shift + scale * (mix @ bent + shape.forced * 0.7 * np.cos(np.arange(size)) * np.sin(np.arange(size)))

    def counts(value):
        return len(roots(form, (value - origin) / unit, p)) ** (size // 2)

    omega, ends = frequency * rate ** (1 / order), origin + unit * np.array([-1.0, 1.0])
    kind = {"s_curve": "fold", "isola": "fold", "ring": "fold", "flip": "flip", "hopf": "torus" if is_cycle else "hopf"}
    right = []
    if form == "delayed":
        ends = np.array([0, 12 / omega])
        right = [("hopf", np.pi * (2 * k + 1 - order / 2) / omega, state(*[0] * (size // 2)), omega) for k in (0, 1)]
    for mu, side in () if form == "delayed" else ((first, 1), (first + width, -1)):
        a = side * np.cbrt(width / 4) if form == "s_curve" else 0.0
        others = [each for each in roots(form, mu, p) if abs(each - a) > 1e-4]
        places = [(a, a), *product([a], others), *product(others, [a])] if shape.twin else [(a,)]
        right += [
            (
                kind.get(form, "branching"),
                origin + unit * mu,
                None if form == "ring" else state(*each),
                omega if form == "hopf" and not is_cycle else None,
            )
            for each in places
        ]
    initial = state(*[1.05 if form == "ring" else 0.3, -0.2][: size // 2]) + 0.05 * scale
    return Case(shape, p, initial, order, ends, right, None if form in ("ring", "flip") else counts)


def answer(case, values):
    shape, over = case.shape, {"p": np.linspace(*case.ends, values)}
    model = fj.System(**vars(system(shape)) | {"initial": case.initial})
    if not (shape.forced or shape.form == "ring"):
        return fj.branches(model, over, case.params, order=case.order)
    forcing = {"forcing": 2 * np.pi / case.params["rate"], "dt": 0.02 / case.params["rate"]} if shape.forced else {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "No cycle of period")
        return fj.cycles(model, over, params=case.params, **forcing)


def fault(case, found):
    """What is wrong with an answer, or ""."""
    is_cycle, left = isinstance(found, fj.Cycles), list(found.bifurcations)
    scale = np.array([case.params[f"scale{i}"] for i in range(case.shape.size)])
    tolerance = (1e-5 if is_cycle else 1e-7) * np.ptp(case.ends)
    for kind, value, state, frequency in case.right:
        matches = [
            each
            for each in left
            if each.kind == kind
            and abs(each.value - value) < tolerance
            and (state is None or np.abs((each.state - state) / scale).max() < 1e-3)
            and (frequency is None or abs(each.frequency / frequency - 1) < 1e-6)
        ]
        if not matches:
            return f"no {kind} at {value:.8g}"
        left.remove(matches[0])
    if left:
        return f"an invented {left[0].kind} at {left[0].value:.8g}"
    for value, states in zip(found.values, found.state, strict=True):
        is_clear = min(abs(value - each[1]) for each in case.right) > (tolerance if is_cycle else -1)
        count = len(np.unique(states[np.isfinite(states[:, 0])], axis=0))  # branches that cross share a state
        if case.counts and is_clear and count != case.counts(value):
            return f"{count} solutions at {value:.8g}, for {case.counts(value)}"
    return ""


def outcome(shape, seed, values):
    own = case(shape, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        wrong = fault(own, answer(own, values))
    return "; ".join([wrong] * bool(wrong) + [f"warned: {each.message}" for each in caught])


if __name__ == "__main__":
    tally = Counter()
    for shape in [each for each in SHAPES if not sys.argv[2:] or each.form in sys.argv[2:]]:
        for seed in range(int(sys.argv[1])):
            values = (2, 201)[seed % 2]
            text = outcome(shape, seed, values)
            tally["right" if not text else "flagged" if "warned" in text else "wrong"] += 1
            if text:
                print(shape, f"seed {seed}, {values} values: {text}", flush=True)
        print(shape, dict(tally), file=sys.stderr, flush=True)
    print(dict(tally))
    sys.exit(tally["right"] < tally.total())
