"""What the samplers keep."""

import numpy as np
import pytest
from helpers import linear, slope

import fracjax as fj

SPRING = fj.System(lambda t, u, p: (u[1], -u[0] - p["c"] * u[1]), ("x", "v"), (1, 0), {"c": 0})


def test_section_times_converge_at_the_schemes_order():
    steps, exact = (0.2, 0.1, 0.05), np.arccos(0.3) + 2 * np.pi * np.arange(1, 7)
    errors = [
        np.abs(fj.sweep(SPRING, dt=dt, sampler=fj.Poincare("x", 0.3, -1, 3, 40, 6)).time - exact).max() for dt in steps
    ]
    assert slope(steps, errors) == pytest.approx(4, abs=0.2)


def test_any_function_of_the_state_in_both_directions():
    result = fj.sweep(SPRING, sampler=fj.Poincare(lambda u: u[0] + u[1], 0, "both", 0, 20, 9))
    np.testing.assert_allclose(result.time[:7], np.pi / 4 + np.pi * np.arange(7), atol=1e-7)
    assert np.isnan(result.samples[7:]).all() and result.events == 7 and result.period == 1


def test_extrema_and_a_keep_that_is_too_small():
    with pytest.warns(fj.FracjaxWarning, match="keep=6 was too small.*keep=12"):
        result = fj.sweep(SPRING, sampler=fj.Extrema("x", 1, 39, 6))
    np.testing.assert_allclose(result.time, np.pi * np.arange(1, 7), atol=1e-6)
    np.testing.assert_allclose(result.samples[:, 0], [-1, 1] * 3, atol=1e-8)


def test_a_jump_across_the_section_is_no_crossing():
    sawtooth = fj.System(lambda t, u, p: 1.0, ("y",), (0,), impulse=fj.Impulse(lambda u, p: u - 1, 1))
    result = fj.sweep(sawtooth, dt=0.03, sampler=fj.Poincare("y", 0.4, 0, 0, 4, 8))
    np.testing.assert_allclose(result.time[:4], np.arange(4) + 0.4)
    assert result.events == 4
    with pytest.warns(fj.FracjaxWarning, match="met no event"):
        assert fj.sweep(sawtooth, dt=0.03, sampler=fj.Extrema("y", 0, 4, 8)).events == 0


def test_phase_and_other_periods_sample_before_the_jump():
    rest = 1 / np.expm1(1)
    for sampler, expected in (
        (fj.Stroboscopic(40, 3, phase=0.333), (rest + 1) * np.exp(-0.333)),
        (fj.Stroboscopic(20, 3, period=2), rest),
    ):
        np.testing.assert_allclose(fj.sweep(linear(jump=1), sampler=sampler).samples, expected, rtol=1e-8)


def test_a_forced_system_with_a_swept_frequency():
    forced = fj.models.from_text({"y": "cos(w*t) - y"}, {"y": 0}, {"w": 1})
    w = np.array([1, 1.3, 4])
    result = fj.sweep(forced, {"w": w}, sampler=fj.Stroboscopic(20, 6, lambda p: 2 * np.pi / p["w"]))
    np.testing.assert_allclose(result.samples[:, -1, 0], 1 / (1 + w**2), rtol=1e-7)
    assert result.period.tolist() == [1, 1, 1]


def test_a_settled_orbit_shows_as_its_equilibrium():
    """At order 1 it ends in rounding noise, and at 0.8 on a power law that never crosses the section."""
    result = fj.sweep(SPRING, {"order": [1, 0.8]}, params={"c": 1}, sampler=fj.Poincare("x", 0, 1, 150, 50, 10))
    assert (result.regime == fj.Regime.EQUILIBRIUM).all() and not result.samples.any() and not result.warnings()


def test_a_trajectory_holds_both_ends_of_each_jump():
    result = fj.sweep(linear(jump=1), sampler=fj.Trajectory(2.5, 0.25))
    after = result.store.whole("after_jump")[:, 0]
    assert result.samples[0, 0] == 1 and np.flatnonzero(np.isfinite(after)).tolist() == [4, 8]
    assert after[4] == pytest.approx(np.exp(-1) + 1)
