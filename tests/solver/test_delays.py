"""Constant delays, against the method of steps and characteristic roots."""

import math

import hybrid
import jax
import numpy as np
import pytest
from helpers import labels
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import lambertw

import fracjax as fj
from fracjax.models import from_text

LINEAR = from_text({"y": "k*y(t - tau)"}, [1], {"k": -1, "tau": 1})


def response(t, order, tau, k=-1.0):
    """Of LINEAR, to a unit jump at t = 0 from a past of 0."""
    terms = range(min(math.ceil(t / tau) if tau else 80, 80)) if t > 0 else ()
    return sum(k**n * (t - n * tau) ** (n * order) / math.gamma(n * order + 1) for n in terms)


@pytest.mark.parametrize("history", ["soe", "fft", pytest.param("direct", marks=pytest.mark.slow)])
@pytest.mark.ci_after(1)
def test_a_half_order_equation_by_steps(history):
    found = fj.solve(LINEAR, 0.5, t_end=3, dt=0.002, history=history)
    assert np.allclose(found.u[[500, 1000, 1500], 0], [-0.128379167, 0.404230878, 0.293337174], 0, 5e-5)


@pytest.mark.parametrize("order", [1, 0.7])
def test_a_delay_is_swept_from_zero_through_less_than_a_step_and_a_block(order):
    delays = [0, 1e-12, 0.0003, 0.001, 0.0047, 0.008, 0.0085, 0.3]
    found = fj.sweep(LINEAR, {"tau": delays}, order=order, dt=0.001, sampler=fj.Stroboscopic(0, 1, 1.0))
    assert np.allclose(found.samples.ravel(), [response(1 + tau, order, tau) for tau in delays], 0, 1e-5)


@pytest.mark.parametrize("order", [1, 0.7])
@pytest.mark.ci
def test_each_jump_echoes(order):
    system = from_text(
        {"y": "-y(t - tau)"}, [1], {"tau": 1}, impulse={"period": 0.25, "jump": {"y": "y + 1"}}, past={"y": 0}
    )
    delays = [0, 0.0003, 0.001, 0.0047, 0.1234, 0.25, 0.77]
    found = fj.sweep(system, {"tau": delays}, order=order, dt=0.001, sampler=fj.Stroboscopic(5, 1))
    exact = [sum(response(0.25 * jump, order, tau) for jump in range(1, 7)) for tau in delays]
    assert np.allclose(found.samples.ravel(), exact, 0, 1e-4 if order < 1 else 2e-6)


@pytest.mark.ci
def test_no_delay_is_the_ordinary_equation():
    ordinary = from_text({"x": "2*x/(1 + x^9.65) - x"}, [0.5])
    for order in (1, 0.9):
        delayed = fj.solve(hybrid.MACKEY_GLASS, order, t_end=3, dt=0.05, params={"tau": 0})
        assert np.allclose(delayed.u, fj.solve(ordinary, order, t_end=3, dt=0.05).u, 1e-12, 0)


@pytest.mark.ci
def test_a_past_in_text_and_in_python():
    typed = from_text({"y": "-y(t - pi/2)"}, [0], past={"y": "sin(t)"})
    written = fj.System(
        lambda t, u, p, lagged: -lagged[1], ["y"], [0], delays=(0.1, np.pi / 2), past=lambda t, p: jax.numpy.sin(t)
    )
    for system, options in ((typed, {}), (written, {}), (typed, {"scheme": "pece"})):
        found = fj.solve(system, t_end=60, **options)
        assert np.abs(found.u[:, 0] - np.sin(found.t)).max() < 1e-3


def test_exponents_are_the_rightmost_roots():
    decaying = fj.sweep(LINEAR, {}, sampler=fj.Stroboscopic(50, 900, 1.0), lyapunov=True)
    assert abs(decaying.lyapunov + 0.3181315) < 1e-4
    growing = fj.sweep(
        LINEAR, {}, order=0.5, params={"k": 1}, initial=[0], sampler=fj.Stroboscopic(50, 900, 1.0), lyapunov=True
    )
    assert abs(growing.lyapunov - 0.4263028) < 1e-4


@pytest.mark.parametrize(("order", "hopf"), [(1, 0.49711), (0.97, 0.49609)])
@pytest.mark.ci
def test_mackey_glass_loses_stability_where_it_should(order, hopf):
    curves = fj.branches(hybrid.MACKEY_GLASS, {"tau": [0, hopf - 2e-5, hopf + 2e-5, 3]}, order=order, box=[0.5, 2])
    assert curves.verdict.ravel().tolist() == ["stable", "stable", "unstable", "unstable"]
    options = {"order": order, "sampler": fj.Extrema("x", 300, 600, 600, "max"), "lyapunov": True, "step_check": True}
    found = fj.sweep(hybrid.MACKEY_GLASS, {"tau": [0, 0.3, 0.48, 0.52, 1, 2]}, **options)
    assert labels(found) == ["E", "E", "E", 1, 1, "C"] and found.step_check["passed"]


@settings(max_examples=30)
@given(st.floats(-3, 1), st.floats(-4, 2), st.floats(0.01, 5))
def test_stability_agrees_with_lamberts_function(a, b, tau):
    system = from_text({"y": "a*y + b*y(t - tau)"}, [1], {"a": 0, "b": 0, "tau": 1})
    rightmost = a + lambertw(b * tau * np.exp(-a * tau)).real / tau
    if abs(rightmost) > 1e-6 and abs(a + b) > 1e-6:
        (found,) = fj.equilibria(system, {"a": a, "b": b, "tau": tau}, starts=8)
        assert found.verdict(1) == ("stable" if rightmost < 0 else "unstable") and np.isnan(found.critical_order)


def test_a_delayed_relay_has_a_cycle_of_four_delays():
    relay = from_text({"x": "-sign(x(t - tau))"}, [0.3], {"tau": 1})
    found = fj.sweep(relay, {"tau": [0.537, 1.9]}, sampler=fj.Extrema("x", 50, 100, 50, "max"), dt=0.002)
    assert np.allclose(found.samples[:, :12, 0].T, [0.537, 1.9], 1e-3, 0) and labels(found) == [1, 1]


@pytest.mark.ci
def test_a_delayed_solve_can_be_differentiated():
    with jax.enable_x64(True):
        rate = jax.grad(lambda k: fj.solve(LINEAR, t_end=2, params={"k": k}).u[-1, 0])(-1.0)
    assert np.isclose(rate, 1, 1e-6)  # y(2) = 1 + 2 k + k²/2


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"equations": {"x": "-x(t + 1)"}}, r"x\(t \+ 1\) looks into the future"),
        ({"equations": {"x": "-x(t/2)"}}, "not a constant delay"),
        ({"equations": {"x": "-x(t - x)"}}, "the delay of x: 'x' must be constant"),
        ({"equations": {"x": "-x(t - 1 + 2)"}}, "delays: must be zero or positive"),
        ({"equations": {"x": "-a(t - 1)"}, "params": {"a": 1}}, "only a variable can be delayed"),
        ({"equations": {"x": "-x(t - a)"}, "params": {"a": -1}}, "a: a delay must be zero or positive"),
        ({"equations": {"x": "-x(t - a)"}, "params": {"a": 1e7}}, "dt: a delay would span"),
        ({"equations": {"x": "-x"}, "past": {"x": "t"}}, "past: only a model with a delay"),
        ({"equations": {"x": "-x(t - 1)"}, "past": {"x": "x"}}, r"past\.x: cannot read a variable"),
        ({"equations": {"x": "1"}, "impulse": {"period": 1, "jump": {"x": "x(t - 1)"}}}, "only in the equations"),
    ],
)
def test_a_bad_delay_is_named(model, message):
    with pytest.raises(fj.InputError, match=message):
        fj.solve(from_text(initial=[1], **model), t_end=1)


@pytest.mark.ci
@pytest.mark.parametrize("order", [1, 0.8])
def test_a_switch_with_a_delay_of_zero_slides(order):
    delayed, plain = (
        from_text({"x": f"x*(1 - 2*heaviside({x} - 1))"}, [0.5], {"tau": 0} if "tau" in x else {})
        for x in ("x(t - tau)", "x")
    )
    one, other = (fj.sweep(each, order=order, sampler=fj.Trajectory(3, 0.5)).samples for each in (delayed, plain))
    np.testing.assert_allclose(one, other, atol=1e-9)
    assert one[-1, 0] == pytest.approx(1, abs=1e-9)


@pytest.mark.ci
def test_twins_whose_synapses_have_a_delay_of_zero():
    equations = {a: f"1.5 - {a} + g*heaviside({b}(t - tau) - 0.8)" for a, b in ("vw", "wv")}
    resets = [{"when": f"{v} - 1", "jump": {v: "0"}} for v in "vw"]
    twins = from_text(equations, [0, 0], {"g": 0.5, "tau": 0}, impulse=resets)
    found = fj.sweep(twins, sampler=fj.AtImpulses(20, 400, 500), spectrum=True)
    multiplier, cycle = (0.7 / 1.2) ** 2 * (1 / 0.5) * (2 / 1.5), np.log(1.5 / 0.7 * 1.2)
    np.testing.assert_allclose(found.spectrum, [0, np.log(multiplier) / cycle], atol=2e-3)
