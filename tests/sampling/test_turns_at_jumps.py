"""Maxima and minima beside an impulse and at one, on both calendars."""

import numpy as np
import pytest

import fracjax as fj
from fracjax.models import from_text

pytestmark = pytest.mark.filterwarnings("ignore:.*unsettled")
CALENDARS = [pytest.param(0, id="on nodes"), pytest.param(0.5, id="located")]


def times(result):
    return [row[np.isfinite(row)] for row in result.time.reshape(-1, result.time.shape[-1])]


@pytest.mark.ci_after(2)
@pytest.mark.parametrize("phase", CALENDARS)
@pytest.mark.parametrize("engine", ["fused", "xla"])
@pytest.mark.parametrize("kick", [0, 1])
def test_no_turn_is_lost_or_doubled_beside_a_jump(phase, engine, kick):
    """x = cos t + kick × the count of jumps. Some periods put jumps on its turns, where a kick leaves no turn."""
    impulse = {"period": "T", "phase": phase, "jump": {"n": "n + 1"}}
    spring = from_text({"x": "v", "v": "-x", "n": "0"}, [1, 0, 0], {"T": 1}, impulse=impulse)
    periods = [0.02, 0.07, 0.13, 1.0] + [np.pi / 7, np.pi, 2 * np.pi / 3] * (not kick)
    sampler = fj.Extrema(lambda u: u[0] + kick * u[2], 1, 200, 80)
    for found in times(fj.sweep(spring, {"T": periods}, dt=0.02, sampler=sampler, engine=engine)):
        np.testing.assert_allclose(found, np.pi * np.arange(1, 64), atol=1e-5)


@pytest.mark.ci_after(1)
@pytest.mark.parametrize("phase", CALENDARS)
def test_a_corner_is_a_turn(phase):
    """A triangle wave, whose slope each impulse reverses."""
    wave = from_text({"x": "v", "v": "0"}, [0, 1], impulse={"period": 1, "phase": phase, "jump": {"v": "-v"}})
    result = fj.sweep(wave, dt=0.03, sampler=fj.Extrema("x", 0, 9.2, 5, "max"))
    np.testing.assert_allclose(result.time, (phase or 1) + 2 * np.arange(5))
    np.testing.assert_allclose(result.samples[:, 0], phase or 1)


def test_a_bounce_is_a_minimum():
    ball = from_text({"y": "v", "v": "-2"}, [1, 0], impulse={"when": "y", "direction": "down", "jump": {"v": "-v"}})
    result = fj.sweep(ball, dt=0.07, sampler=fj.Extrema("y", 0.5, 10, 10))
    np.testing.assert_allclose(result.time, np.arange(1, 11), atol=1e-8)
    np.testing.assert_allclose(result.samples[:, 0], [0, 1] * 5, atol=1e-8)


@pytest.mark.ci
@pytest.mark.parametrize("phase", CALENDARS)
def test_an_empty_jump_changes_no_turn_below_order_one(phase):
    def turns(impulse):
        forced = from_text({"x": "cos(t) - x"}, [0], impulse=impulse)
        return fj.sweep(forced, order=0.7, sampler=fj.Extrema("x", 1, 150, 60)).time

    half_step = 0.005  # each new grid leaves a kink of the size of the scheme's error, which may hold a turn
    np.testing.assert_allclose(turns({"period": 0.05, "phase": phase, "jump": {}}), turns(None), atol=half_step)
