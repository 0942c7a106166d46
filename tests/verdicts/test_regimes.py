"""Exponents, periods, regimes and the step check."""

import numpy as np
import pytest
from helpers import linear
from hypothesis import given
from hypothesis import strategies as st

import fracjax as fj
from fracjax import Regime
from fracjax.verdicts import period as periods
from fracjax.verdicts.series import Series


def find_period(values):
    """Of samples (d, 100) from period 201 on, under full memory."""
    zero, nodes = np.zeros(1), 600.0 * np.arange(201, 301)[None]
    series = Series(values[None], np.zeros((1, len(values))), zero + periods.ROUNDING, nodes, zero + 1, zero > 0)
    return periods.find_period(series)


def test_exponents_and_regimes_at_order_one(pests):
    result = fj.sweep(pests, {"delta": [1, 2, 0.05, 5.3, 6]}, lyapunov=True, sampler=fj.Stroboscopic(200, 3000))
    np.testing.assert_allclose(result.lyapunov[:3], [-0.088480, -0.124425, 0], atol=1e-3)
    np.testing.assert_allclose(result.lyapunov[3:], [0.054, 0.061], atol=0.01)
    assert result.regime.tolist() == [
        Regime.PERIODIC,
        Regime.PERIODIC,
        Regime.QUASIPERIODIC,
        Regime.CHAOTIC,
        Regime.CHAOTIC,
    ]


def test_without_the_exponent_it_does_not_guess(pests):
    result = fj.sweep(pests, {"delta": [0.05, 6, 3.375, 9]})
    assert result.lyapunov is None
    assert result.regime.tolist() == [Regime.APERIODIC, Regime.APERIODIC, Regime.UNSETTLED, Regime.PERIODIC]
    assert result.extinct.tolist() == [[False, False]] * 3 + [[True, False]]


def test_a_prey_that_recovers_from_1e_minus_23_has_not_died_out(pests):
    result = fj.sweep(pests, {"a": [22, 23, 24, 25]})
    assert result.samples[..., 0].min() < 1e-23 and not result.extinct.any()


@pytest.mark.parametrize("history", ["soe", "fft", "direct"])
@pytest.mark.ci
def test_the_tangent_keeps_its_memory(history):
    options = {"order": 0.5, "history": history, "lyapunov": True, "sampler": fj.Stroboscopic(20, 20, 1), "dt": 0.01}
    often = fj.sweep(linear(), {"rate": [1, -1]}, **options).lyapunov
    assert often[0] == pytest.approx(1, abs=1e-3)
    assert often[1] == pytest.approx(-0.5 / 30, rel=0.05)  # the slope of log t^(-1/2), which tends to 0
    np.testing.assert_allclose(
        fj.sweep(linear(), {"rate": [1, -1]}, renormalise=3, **options).lyapunov, often, atol=1e-12
    )


def test_the_tangent_restarts_through_the_jumps_jacobian():
    """The period map is y -> 2 E_0.5(-1) y."""
    system = fj.System(lambda t, u, p: -u, ("y",), (1,), impulse=fj.Impulse(lambda u, p: 2 * u, 1))
    result = fj.sweep(system, order=0.5, memory="restart", lyapunov=True, dt=0.002)
    assert result.lyapunov == pytest.approx(np.log(2 * 0.427583576155807), abs=1e-3)


@pytest.mark.parametrize(("gamma", "doubling"), [(0.001, 3.37737), (0.01, 3.80633), (0.03, 5.55278)])
def test_first_doublings(pests, gamma, doubling):
    result = fj.sweep(
        pests, {"delta": np.arange(0.001, 10, 0.01)[round(100 * doubling) - 16 :][:32]}, params={"gamma": gamma}
    )
    ((before, after, old, new),) = result.period_changes()
    assert (old, new) == (1, 2) and before < doubling < after + 0.005
    assert abs(after - doubling) < 0.03 and abs((before + after) / 2 - doubling) < 0.03


def test_figure_4_has_no_chaos(pests):
    result = fj.sweep(pests, {"delta": np.linspace(0.001, 10, 1000)}, params={"gamma": 0.02}, lyapunov=True)
    assert set(result.regime) == {Regime.PERIODIC, Regime.UNSETTLED} and set(result.period) == {0, 1, 2, 4}


def test_a_cycle_is_born_at_the_critical_order():
    critical = 2 / 3  # the Brusselator's eigenvalues at a = 1, b = 3 are exp(±iπ/3)
    orders = critical + np.array([-0.1, -0.02, 0.02, 0.1])
    result = fj.sweep(fj.models.get("brusselator"), {"order": orders}, sampler=fj.Extrema("x", 400, 100, 60))
    assert result.regime.tolist() == [Regime.EQUILIBRIUM] * 2 + [Regime.PERIODIC] * 2
    np.testing.assert_allclose(result.samples[0, 0], (1, 3))
    assert 0.1 < np.nanmax(result.samples[2, :, 0]) - 1 < np.nanmax(result.samples[3, :, 0]) - 1


@given(st.integers(1, 8), st.floats(0, 0.2), st.integers(0, 1000))
def test_a_period_is_found_under_a_power_law_drift(period, drift, seed):
    n = np.arange(201, 301)
    cycle = np.random.default_rng(seed).permutation(period) / period
    assert find_period((cycle[n % period] + drift * (n / 200) ** 0.3)[None]) == period


@pytest.mark.parametrize("rotation", [0.2104, 0.3819, 0.4142, 0.1579])
def test_a_torus_is_not_a_long_drifting_cycle(rotation):
    angle = 2 * np.pi * rotation * np.arange(100) + 1e-3 * np.arange(100)
    assert find_period(np.stack([np.cos(angle), np.sin(angle)]) / 2) <= 0


@given(st.floats(0.01, 0.49))
def test_the_logistic_maps_chaos_has_no_period(start):
    x = [start + 1e-3 * np.pi]
    for _ in range(299):
        x.append(3.99 * x[-1] * (1 - x[-1]))
    assert find_period(np.array(x[200:])[None]) <= 0


@pytest.mark.ci
def test_the_step_check_flags_the_textbook_scheme_on_figure_1(pests):
    with pytest.warns(fj.FracjaxWarning, match="Step check FAILED.*Try dt=.*adams"):
        result = fj.sweep(
            pests, {"delta": np.linspace(0.001, 9, 16)}, order=0.98, scheme="pece", history="soe", step_check=True
        )
    assert not result.step_check["passed"] and result.step_check["suggested_dt"] < 0.01


@pytest.mark.ci
def test_the_step_check_flags_a_finite_instability():
    with pytest.warns(fj.FracjaxWarning, match="Step check FAILED"):
        result = fj.sweep(
            linear(-10), order=0.6, dt=1 / 16, scheme="pece", sampler=fj.Stroboscopic(0, 2, 1), step_check=True
        )
    assert result.status == fj.Status.OK and not result.step_check["passed"]


def test_the_step_check_passes_figure_4_and_estimates_its_error(pests):
    options = {"over": {"delta": np.linspace(0.001, 10, 16)}, "order": 0.98, "params": {"gamma": 0.02}}
    result = fj.sweep(pests, step_check=True, **options)
    truth = fj.sweep(pests, dt=0.005, **options).samples
    actual = (
        4
        / 3
        * np.nanmax(np.abs(result.samples - truth) / np.fmax(np.fmax.reduce(truth, 1, keepdims=True), pests.initial))
    )
    assert result.step_check["passed"] and actual / 3 < result.step_check["error"] < 3 * actual
    assert 0 < result.step_check["history_error"] < 1e-6


def test_the_step_check_tells_chaos_from_a_coarse_step():
    assert fj.sweep(fj.models.get("lorenz"), dt=0.002, sampler=fj.Trajectory(10, 0.05, 50), step_check=True).step_check[
        "passed"
    ]
    spring = fj.System(lambda t, u, p: (u[1], -u[0]), ("x", "v"), (1, 0))
    with pytest.warns(fj.FracjaxWarning, match="Step check FAILED"):
        fj.sweep(spring, dt=0.2, sampler=fj.Trajectory(10, 0.05, 3000), step_check=True)


def test_the_step_check_does_not_excuse_a_late_error():
    chirp = fj.models.from_text({"y": "2*t*cos(t^2)"}, [0])
    kicked = fj.models.from_text({"x": "20*v", "v": "-20*x"}, [0, 0], impulse={"period": 10, "jump": {"x": "x + 1"}})
    for model, dt, sampler in ((chirp, 0.02, fj.Trajectory(150, 0.5)), (kicked, 0.05, fj.Extrema("x", 10, 10))):
        with pytest.warns(fj.FracjaxWarning, match="Step check FAILED"):
            fj.sweep(model, dt=dt, sampler=sampler, step_check=True)


def test_the_step_check_flags_a_false_exit_from_the_domain():
    model = fj.models.from_text({"y": "-1000*y^2"}, [1], nonnegative=True)
    with pytest.warns(fj.FracjaxWarning, match="Step check FAILED"):
        assert fj.sweep(model, sampler=fj.Stroboscopic(0, 4, 1), step_check=True).status == fj.Status.LEFT_DOMAIN


def test_growth_is_no_cycle_and_a_short_cycle_is_no_rest():
    assert fj.sweep(linear(0, jump=1), order=0.9, dt=0.125, sampler=fj.Stroboscopic(40, 100)).regime == Regime.UNSETTLED
    result = fj.sweep(linear(jump=1), {"jump": [1, 0]}, dt=0.125, sampler=fj.Stroboscopic(40, 100))
    assert result.regime.tolist() == [Regime.PERIODIC, Regime.EQUILIBRIUM]


def test_a_rare_invader_is_neither_extinct_nor_at_rest():
    model = fj.models.from_text({"x": "x*(1 - x)", "y": "y*(1 - y)/10"}, [1, 1e-30], nonnegative=True)
    with pytest.warns(fj.FracjaxWarning, match="met no event"):
        result = fj.sweep(model, sampler=fj.Extrema("y", 20, 20))
    assert result.regime == Regime.UNSETTLED and not result.extinct.any()


def test_a_rare_rescaling_does_not_let_the_tangent_underflow():
    result = fj.sweep(linear(-10), lyapunov=True, renormalise=1000, sampler=fj.Stroboscopic(100, 100, 1))
    assert result.lyapunov == pytest.approx(-10, abs=1e-3)
