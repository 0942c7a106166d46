"""A few generated shapes, and the plain solver and the judge themselves. scripts/test-generated runs many more."""

import ast
import math
from dataclasses import replace

import mpmath
import numpy as np
import pytest
import yaml
from generated import runs
from generated.changes import CHANGES, Changed
from generated.exponents import plain_sum
from generated.judge import Reference, as_answer, fault
from generated.model import Model
from generated.parts import timed, when
from generated.plain import Plain
from generated.shapes import shape
from generated.trial import outcomes
from helpers import ROOT

import fracjax as fj

LEAKY = Model({"v": "2 - v"}, {"v": 0.0}, impulses=(when("v - 1", v="0"),))
BALL = Model({"x": "v", "v": "-2"}, {"x": 1.0, "v": 0.0}, impulses=(when("x", "down", v="-0.5*v"),))


def times(model, **options):
    return [event.t for event in Plain(model, **options).events if event.t < model.horizon]


def ramp(t, order):
    """The fractional integral of 1."""
    return max(t, 0) ** order / math.gamma(1 + order)


def near(value, error=1e-8):
    return pytest.approx(value, abs=error, rel=0)


@pytest.mark.ci_after(1)
@pytest.mark.parametrize("number", [2, 9, 28, 33, 38], ids=lambda number: shape(number, 0).name)
def test_generated_models(number):
    verdicts = [outcome.verdict for outcome in outcomes(shape(number, 0), 10, 0) if outcome.verdict.kind != "unsure"]
    assert len(verdicts) == 10
    assert not [f"{verdict.kind}: {verdict.why}\n{verdict.job}" for verdict in verdicts if verdict.kind != "right"]


def test_the_plain_solver_shares_no_code():
    own = {"model", "formulas", "flows", "plain"}
    for name in own:
        for node in ast.walk(ast.parse((ROOT / "tests" / "generated" / f"{name}.py").read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                package, _, module = getattr(node, "module", node.names[0].name).partition(".")
                assert package not in ("fracjax", "jax") and (package != "generated" or module in own)


def test_plain_spike_times():
    assert times(LEAKY) == near(math.log(2) * np.arange(1, 5))
    quadratic = Model({"v": "v**2 + 1"}, {"v": 0.0}, impulses=(when("v - 20", v="0"),))
    assert times(quadratic) == near(math.atan(20) * np.arange(1, 3))
    exponential = Model({"v": "exp(v)"}, {"v": 0.0}, impulses=(when("v - 20", v="0"),))
    assert times(exponential) == near(-math.expm1(-20) * np.arange(1, 4))


@pytest.mark.parametrize("order", [0.7, 0.95])
def test_plain_relaxation_is_mittag_leffler(order):
    exact = mpmath.nsum(lambda k: (-(3**order)) ** k / mpmath.gamma(order * k + 1), [0, mpmath.inf])
    model = Model({"x": "-x"}, {"x": 1.0}, order=order)
    assert Plain(model).state(3)[0] == near(float(exact), 5e-5)
    assert Plain(model, fineness=4).state(3)[0] == near(float(exact), 5e-6)


def test_plain_memories():
    model = Model({"x": "1"}, {"x": 0.0}, impulses=(timed(2, 0, x="0.5*x"),), order=0.7)
    kept, since, whole = ramp(2, 0.7) / 2, ramp(1, 0.7), ramp(3, 0.7)
    for memory, exact in {"full": whole - kept, "restart": kept + since, "carried": (whole + since) / 2}.items():
        assert Plain(replace(model, memory=memory)).state(3)[0] == near(exact, 1e-4)


def test_plain_thresholds_with_unequal_orders():
    model = Model({"x": "1", "y": "1"}, {"x": 0.0, "y": 0.0}, impulses=(when("x - 1", x="0"),), order=(0.7, 1.0))
    assert times(model) == near([(k * math.gamma(1.7)) ** (1 / 0.7) for k in (1, 2)])
    assert Plain(model).state(3)[1] == near(3)


@pytest.mark.parametrize("order", [1.0, 0.8])
def test_plain_delay_with_a_step_in_its_past(order):
    model = Model({"x": "x(t - 1)"}, {"x": 1.0}, past={"x": "heaviside(t + 0.5)"}, order=order)
    assert Plain(model, fineness=4).state(1.9)[0] == near(1 + ramp(1.4, order) + ramp(0.4, 2 * order), 2e-5)


def test_plain_impacts_pile_up():
    assert times(BALL)[:3] == near([1, 2, 2.5])
    assert Plain(BALL).piled_at == near(3, 1e-3)
    assert Plain(replace(BALL, initial={"x": 0.0, "v": 0.0})).piled_at == 0
    assert times(replace(BALL, initial={"x": 0.0, "v": -2.0}))[:2] == near([0, 1])


def test_plain_counter_is_no_wall():
    """With memory x may cross 0 against its own f."""
    impulses = (when("x", "both", n="n + 1"), timed(1, 0.5, y="0.5*y"))
    model = Model({"x": "y", "y": "-6*x", "n": "0"}, {"x": 1.0, "y": -1.0, "n": 0.0}, impulses=impulses, order=0.8)
    plain, unwatched = Plain(model), Plain(replace(model, impulses=impulses[1:]))
    assert plain.piled_at is None
    assert plain.state(3)[:2] == near(unwatched.state(3)[:2], 1e-3)


def test_plain_friction_sticks_and_slips():
    swing = Plain(Model({"x": "v", "v": "-x - 0.4*sign(v)"}, {"x": 1.0, "v": 0.0}, horizon=5))
    assert swing.state(5) == near([-0.2, 0])
    pulled = Plain(Model({"v": "t - sign(v)", "w": "t - 2*sign(w)"}, {"v": 0.0, "w": 0.0}))
    assert pulled.state(0.9) == near([0, 0])
    assert pulled.state(3) == near([2, 0.5])


def test_plain_sliding_with_memory():
    """y takes the same force as x, so it shows the force that holds x on the switch."""
    plain = Plain(Model({"x": "-sign(x)", "y": "1 - sign(x)"}, {"x": 1.0, "y": 1.0}, order=0.7))
    assert plain.state(0.5)[0] == near(1 - ramp(0.5, 0.7), 1e-4)
    assert plain.state(3) == near([0, ramp(3, 0.7)], 1e-4)
    pulled = Plain(Model({"v": "t - sign(v)"}, {"v": 0.0}, order=0.7))
    assert pulled.state(3)[0] == near(ramp(2, 1.7), 5e-4)


def test_plain_switches_at_rest_and_of_time():
    model = Model({"x": "-x", "y": "sign(x) + heaviside(x)", "z": "floor(t) + mod(t, 0.5)"}, dict.fromkeys("xyz", 0.0))
    assert Plain(model).state(3) == near([0, 3, 3.75])


def test_plain_rule_for_an_instant():
    rising = Model({"x": "1"}, {"x": 0.0}, horizon=1.2)
    for late in 0, 1e-9, -1e-9:  # the threshold was due, so it fires although the first impulse moved the state
        (event,) = Plain(replace(rising, impulses=(timed(1 + late, 0, x="x/2"), when("x - 1", x="x - 3")))).events
        assert (event.before, event.after) == (near([1]), near([-2.5]))
    assert not times(replace(rising, impulses=(when("x", x="-1"),)))  # a start on it
    (landing,) = Plain(replace(rising, impulses=(when("x - 2", x="-5"), timed(1, 0, x="2")))).events
    assert landing.after == near([-5])
    leap = Plain(replace(rising, impulses=(when("x - 2", x="-5"), timed(1, 0, x="3"))))
    assert leap.leapt and leap.state(1.1) == near([3.1])


def test_plain_exponents():
    assert plain_sum(replace(LEAKY, horizon=6.4)) == near(0, 0.02)
    assert plain_sum(Model({"x": "y", "y": "-x - 0.5*y"}, {"x": 1.0, "y": 0.0})) == near(-0.5, 1e-3)
    assert plain_sum(Model({"x": "-sign(x)"}, {"x": 1.0})) == -np.inf


@pytest.mark.parametrize("name", ["idle", "twin", "units", "permuted", "nudge"])
def test_changes_do_not_matter_to_the_plain_solver(name):
    model = Model(
        {"x": "a - x + 0.5*y(t - tau)", "y": "0.25*sin(t) - 0.5*sign(y - x)"},
        {"x": 0.0, "y": 0.5},
        {"a": 2.0, "tau": 0.5, "T": 1.0, "ph": 0.5},
        (when("x - 1", x="0"), timed("T", "ph", y="0.5*y")),
        order=(0.8, 0.9),
    )
    plain = Plain(model)
    for turn in range(2):
        changed = CHANGES[name](model, as_answer(plain), turn)
        for answer in changed.undo(as_answer(Plain(changed.model))):
            assert fault(plain, answer, 0.01, changed.idle) is None


def test_the_judge_sees_small_faults():
    plain = Plain(LEAKY)
    right = as_answer(plain)
    assert fault(plain, right, 1e-6) is None
    for wrong in (
        replace(right, u=right.u + 1e-5),
        replace(right, u=right.u * np.nan),
        replace(right, event_t=right.event_t + 1e-5),
        replace(right, event_t=right.event_t[1:], event_u=right.event_u[1:]),
        replace(right, event_t=right.event_t.repeat(2), event_u=right.event_u.repeat(2, axis=0)),
    ):
        assert fault(plain, wrong, 1e-6)
    assert Reference(LEAKY).verdict(Changed(LEAKY), replace(right, status="DIVERGED", failed_at=1)).kind == "flagged"
    piled = as_answer(Plain(BALL))
    assert Reference(BALL).verdict(Changed(BALL), piled).kind == "right"
    assert fault(Plain(BALL), replace(piled, status="OK"), 1e-6)


def test_a_printed_job_runs():
    result = fj.run(yaml.safe_load(runs.job(LEAKY, "trajectory", step_check=False)))
    assert result.samples[10, 0] == near(2 - 2 * math.exp(-0.5), 1e-6)
