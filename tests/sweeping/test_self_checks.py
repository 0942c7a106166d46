"""The step check on exponents and on answers that are all zero, and the facts that each answer must obey."""

import numpy as np
import pytest

import fracjax as fj
from fracjax.models import from_text
from fracjax.sweeping import fields


def ringing(speed=1.0):
    """Its eigenvalues are (-1 ± 40i) × speed."""
    return from_text({"x": "k*(40*(y - 1) - (x - 1))", "y": "k*(-40*(x - 1) - (y - 1))"}, [1.001, 1], {"k": speed})


@pytest.mark.parametrize("speed", [1, 1e-3])
def test_the_automatic_step_resolves_the_exponent(speed):
    sampler = fj.Extrema("x", 40 / speed, 40 / speed, 10, "max")
    result = fj.sweep(ringing(speed), dt="auto", sampler=sampler, lyapunov=True, step_check=True)
    assert result.lyapunov == pytest.approx(-speed, rel=0.03) and result.step_check["passed"]


@pytest.mark.ci_after(1)
@pytest.mark.parametrize("engine", ["fused", "xla"])
def test_a_step_that_suits_the_states_alone_fails_with_an_exponent(engine):
    options = {"dt": 0.04, "sampler": fj.Stroboscopic(40, 40, 1), "step_check": True, "engine": engine}
    assert fj.sweep(ringing(), **options).step_check["passed"]
    with pytest.warns(fj.FracjaxWarning, match="exponent changes with the step"):
        fj.sweep(ringing(), lyapunov=True, **options)


@pytest.mark.ci
@pytest.mark.filterwarnings("ignore:.*in doubt")
def test_the_step_check_judges_the_whole_spectrum():
    stiff = from_text({"x": "-x", "y": "-250*y"}, [1, 0])
    with pytest.warns(fj.FracjaxWarning, match="exponent changes with the step"):
        fj.sweep(stiff, sampler=fj.Stroboscopic(40, 10, 1), spectrum=True, step_check=True)


@pytest.mark.ci
@pytest.mark.filterwarnings("ignore:.*unsettled")
@pytest.mark.parametrize("duration", [0.05, 0.3, 3, 60])
def test_chaos_and_short_windows_raise_no_false_alarm(duration):
    lorenz = from_text({"x": "10*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8*z/3"}, [1, 1, 1], {"r": 28})
    sampler = fj.Trajectory(duration, duration / 5, 60)
    result = fj.sweep(lorenz, {"r": [10, 28, 35, 45, 60]}, dt=0.002, sampler=sampler, spectrum=True, step_check=True)
    assert result.step_check["passed"] and not result.doubt.any()


def test_an_exponent_of_minus_infinity_raises_no_false_alarm():
    """The flow halves x, and the jump then squares its distance from the fixed point, or forgets it."""
    system = from_text({"x": "-log(2)*x"}, [2.1], {"k": 0}, impulse={"period": 1, "jump": {"x": "2 + k*(x - 1)^2"}})
    result = fj.sweep(system, {"k": [0, 1]}, sampler=fj.Stroboscopic(20, 20), lyapunov=True, step_check=True)
    assert result.lyapunov[0] == -np.inf and result.lyapunov[1] < -15 and result.step_check["passed"]


@pytest.mark.ci_after(1)
@pytest.mark.parametrize("every", [0.5, 0.11, 6])
def test_a_time_series_with_both_kinds_of_impulse_is_checked(every):
    impulses = [{"when": "v - 1", "jump": {"v": "0"}}, {"period": 1.5, "jump": {"n": "n + 1"}}]
    system = from_text({"v": "3 - v", "n": "0"}, [0, 0], impulse=impulses)
    result = fj.sweep(system, sampler=fj.Trajectory(12, every), step_check=True)
    assert result.step_check["passed"]
    np.testing.assert_allclose(result.samples[:, 0], -3 * np.expm1(-(result.time % np.log(1.5))), atol=1e-6)


def test_a_check_beyond_a_limit_leaves_the_sweep_whole(monkeypatch):
    monkeypatch.setattr("fracjax.limits.STEPS", 3000)
    with pytest.warns(fj.FracjaxWarning, match="could not be made at half the step"):
        result = fj.sweep(ringing(), sampler=fj.Stroboscopic(15, 5, 1), step_check=True)
    assert result.status == fj.Status.OK


@pytest.mark.ci_after(1)
@pytest.mark.parametrize(
    ("equations", "order"),
    [
        ({"x": "v", "v": "k*(0.3 - 2*sign(v))"}, 1),
        ({"x": "v", "v": "k*(sin(t)^2 + cos(t)^2 - 1) - v"}, 0.8),
        ({"x": "v", "v": "k*(sin(t)^2 + cos(t)^2 - 1) - v"}, 1),
        ({"x": "v", "v": "-k*x"}, 1),
    ],
)
def test_an_answer_of_zero_passes_the_step_check(equations, order):
    """A block that friction holds, terms that cancel, and a spring at rest."""
    system = from_text(equations, [0, 0], {"k": 1})
    result = fj.sweep(system, {"k": [1e-6, 1, 100]}, order=order, sampler=fj.Trajectory(5, 0.25), step_check=True)
    assert result.step_check["passed"] and (result.regime == fj.Regime.EQUILIBRIUM).all()


@pytest.mark.parametrize(
    ("equation", "order", "dt"),
    [("F*sin(t) - sign(v)", 1, 0.01), ("F*(cos(t) + sin(t)) - v", 1, 0.1), ("F*sin(t) - sign(v)", 0.8, "auto")],
)
@pytest.mark.ci_after(2)
def test_samples_that_all_fall_at_zero_pass_the_step_check(equation, order, dt):
    """A block that is stuck whenever it is sampled, and v = F sin t."""
    system, sampler = from_text({"v": equation}, [0], {"F": 1}), fj.Stroboscopic(20, 20, 2 * np.pi)
    result = fj.sweep(system, {"F": [1.1, 1.2, 1.3]}, order=order, dt=dt, sampler=sampler, step_check=True)
    assert result.step_check["passed"] and np.abs(result.samples).max() < 1e-5


def test_exponents_that_miss_the_divergence_are_in_doubt():
    """At k dt = 2.5 a step multiplies y by 0.65, and not by exp(-2.5)."""
    system = from_text({"x": "-x", "y": "-k*(1 + cos(t)/20)*y"}, [1, 0], {"k": 1})
    with pytest.warns(fj.FracjaxWarning, match="1 of 3 points .*EXPONENT_SUM, k = 250"):
        result = fj.sweep(system, {"k": [2, 30, 250]}, sampler=fj.Stroboscopic(40, 10, 1), spectrum=True)
    assert result.doubt.tolist() == [0, 0, fj.Doubt.EXPONENT_SUM]


@pytest.mark.ci
@pytest.mark.parametrize("engine", ["fused", "xla"])
def test_a_relaxation_cycle_keeps_both_laws(engine):
    system = from_text({"x": "y", "y": "m*(1 - x^2)*y - x"}, [2, 0], {"m": 1})
    over, sampler = {"m": [0.1, 1, 5, 12], "order": [1, 0.95]}, fj.Extrema("x", 200, 200, 60, "max")
    result = fj.sweep(system, over, dt=0.004, sampler=sampler, spectrum=True, engine=engine)
    assert (result.period[:, 0] == 1).all() and not result.doubt.any()


@pytest.mark.parametrize("error", [-0.1, -np.inf])
def test_a_cycle_without_a_zero_exponent_is_in_doubt(monkeypatch, error):
    circle = from_text({"x": "x - y - x*(x^2 + y^2)", "y": "x + y - y*(x^2 + y^2)"}, [1, 0])
    options = {"sampler": fj.Extrema("x", 10, 100, 20, "max"), "lyapunov": True}
    assert not fj.sweep(circle, **options).doubt
    right = fields._exponent
    monkeypatch.setattr(fields, "_exponent", lambda *given: right(*given) + error)
    with pytest.warns(fj.FracjaxWarning, match="NO_ZERO_EXPONENT"):
        assert fj.sweep(circle, **options).doubt == fj.Doubt.NO_ZERO_EXPONENT


@pytest.mark.ci_after(1)
@pytest.mark.parametrize("order", [1, 0.9])
def test_a_period_that_the_step_makes_is_in_doubt(order):
    """x tends to 0. At a step beyond the scheme's stability it hops about 0 instead, held by the saturation."""
    system = from_text({"x": "-500*tanh(x)"}, [0.1])
    with pytest.warns(fj.FracjaxWarning, match="NOISY_PERIOD"):
        result = fj.sweep(system, order=order, dt=0.01, sampler=fj.Stroboscopic(20, 40, 0.09))
    assert result.doubt == fj.Doubt.NOISY_PERIOD


@pytest.mark.ci
def test_an_exponent_at_rest_on_a_wall_is_in_doubt():
    """The speed halves every π. About 0 numbers resolve that for ever, but about 1 the bounces end in rounding."""
    spring = from_text({"x": "v", "v": "d - x"}, [-1, 0], {"d": 0}, impulse={"when": "x - d", "jump": {"v": "-v/2"}})
    with pytest.warns(fj.FracjaxWarning, match="rests on a threshold"):
        found = fj.sweep(spring, {"d": [0, 1]}, sampler=fj.Extrema("x", 200, 200, 100, "min"), lyapunov=True)
    assert found.doubt.tolist() == [0, fj.Doubt.UNSURE_EXPONENT]
    assert found.lyapunov[0] == pytest.approx(np.log(0.5) / np.pi, abs=1e-3)


@pytest.mark.ci
def test_chatter_from_the_start_fails_its_point_and_not_the_automatic_step():
    relay = from_text({"x": "v", "v": "0.5*sin(t) - sign(x)"}, [0, 0])
    found = fj.sweep(relay, {"initial.x": [0, 2]}, sampler=fj.Trajectory(1, 1), dt="auto")
    assert found.status.tolist() == [fj.Status.ENDLESS_EVENTS, fj.Status.OK]
    assert found.samples[1, -1, 0] == pytest.approx(2 - np.sin(1) / 2, abs=1e-6)


@pytest.mark.ci
def test_the_automatic_step_resolves_a_relay_with_a_short_delay():
    policy = from_text({"x": "x*(1 - 2*heaviside(x(t - tau) - 1))"}, [0.5], {"tau": 1})
    delays = np.array([0.002, 0.01, 0.02, 0.05, 0.1])
    found = fj.sweep(policy, {"tau": delays}, sampler=fj.Extrema("x", 10, 10, 1500, "max"), dt="auto")
    np.testing.assert_allclose(np.log(found.samples[:, 0, 0]), delays, rtol=0.01)
