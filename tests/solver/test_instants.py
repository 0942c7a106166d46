"""Events that coincide, starts and landings on guards, walls, and sliding. Each answer is a closed form."""

import math

import numpy as np
import pytest
from helpers import labels
from hypothesis import given, settings
from hypothesis import strategies as st

import fracjax as fj
from fracjax.models import from_text

SOME_MEET_NO_EVENT = pytest.mark.filterwarnings("ignore:.*met no event")
RESET = {"when": "v - 1", "jump": {"v": "0"}}
SAWTOOTH = from_text({"v": "1", "n": "0"}, [0, 0], {"T": 1}, impulse=[RESET, {"period": "T", "jump": {"n": "n + 1"}}])
BALL = from_text(
    {"x": "v", "v": "-9.81"},
    [1, 0],
    {"e": 0, "floor": 0},
    impulse={"when": "x - floor", "direction": "down", "jump": {"v": "-e*v"}},
)


@given(st.sampled_from([0.125, 0.01, 0.25, 0.07, 1 / 3]), st.sampled_from([0, 1e-15, -1e-12, 1e-9, -1e-9, 1e-7, -1e-5]))
@settings(max_examples=20)
def test_a_threshold_fires_at_the_instant_of_another_event(dt, nudge):
    found = fj.sweep(SAWTOOTH, params={"T": 1 + nudge}, sampler=fj.Stroboscopic(20, 10, 1, 0.5), dt=dt)
    np.testing.assert_allclose(found.samples, np.c_[np.full(10, 0.5), np.arange(21, 31)], atol=1e-5)


def test_solve_and_sweep_are_one_run():
    options = {"params": {"T": 1 - 1e-9}, "order": 0.8, "dt": 0.125}
    one = fj.solve(SAWTOOTH, t_end=8 - 8e-9, **options)
    swept = fj.sweep(SAWTOOTH, sampler=fj.Trajectory(8 - 8e-9, one.dt), **options)
    np.testing.assert_allclose(one.u[np.searchsorted(one.t, swept.time - 1e-12)], swept.samples, atol=1e-11)


@pytest.mark.ci
@pytest.mark.parametrize("dt", [0.125, 0.01])
def test_a_followed_run_that_ends_on_a_threshold_hands_over_the_reset(dt):
    system = from_text({"v": "a"}, [0], {"a": 1}, impulse=RESET)
    found = fj.sweep(system, {"a": [1, 2, 3]}, follow="a", sampler=fj.AtImpulses(0, 4), dt=dt)
    assert np.abs(found.start).max() < 1e-6 and (found.events >= [[3], [7], [11]]).all()


@pytest.mark.ci
def test_what_is_due_acts_in_the_order_listed_and_is_sampled_once():
    gift = {"period": 1, "jump": {"v": "v + 0.25"}}
    for impulses, after in (([RESET, gift], 0.25), ([gift, RESET], 0)):
        found = fj.solve(from_text({"v": "1"}, [0], impulse=impulses), t_end=1.5, dt=0.125)
        np.testing.assert_allclose(np.c_[found.t[found.jump_index], found.after_jump], [[1, after]], atol=1e-9)


@pytest.mark.ci
def test_a_landing_on_a_threshold_fires_it_and_a_jump_across_is_reported():
    impulses = [RESET | {"jump": {"v": "0", "w": "to"}}, {"when": "w - 1", "jump": {"w": "0"}}]
    system = from_text({"v": "1", "w": "0.1"}, [0, 0], {"to": 1}, impulse=impulses)
    with pytest.warns(fj.FracjaxWarning, match="across another's threshold"):
        found = fj.sweep(system, {"to": [0.5, 1, 1.5]}, sampler=fj.Stroboscopic(0, 1, 1.5))
    np.testing.assert_allclose(found.samples[:, 0, 1], [0.55, 0.05, 1.55])
    assert found.doubt.tolist() == [0, 0, fj.Doubt.JUMPED_THRESHOLD]


@pytest.mark.ci
def test_a_start_on_a_threshold_takes_the_side_that_it_moves_to():
    impulse = {"when": "x - 1", "direction": "down", "jump": {"n": "n + 1"}}
    system = from_text({"x": "y", "y": "-k*x", "n": "0"}, [1, 0, 0], {"k": 1}, impulse=impulse)
    with pytest.warns(fj.FracjaxWarning, match="started on a threshold|met no event"):
        found = fj.sweep(system, {"initial.y": [-1, 0, 1]}, sampler=fj.AtImpulses(0, 6))
    assert found.events.tolist() == [0, 0, 1] and found.time[2, 0] == pytest.approx(math.pi / 2)


@pytest.mark.ci
@SOME_MEET_NO_EVENT
def test_a_graze_within_one_step_is_found():
    system = from_text({"x": "cos(t)"}, [0], {"h": 1}, impulse={"when": "x - h", "jump": {}})
    found = fj.sweep(system, {"h": [1 - 1e-5, 1 + 1e-5]}, sampler=fj.AtImpulses(0, 60), dt=0.05)
    assert found.events.tolist() == [10, 0]
    np.testing.assert_allclose(found.time[0, :10], np.arcsin(1 - 1e-5) + 2 * np.pi * np.arange(10), atol=1e-4)


@pytest.mark.parametrize("dt", [0.01, 1e-4])
@pytest.mark.parametrize("floor", [0, 1, 1000])
def test_an_impact_never_passes_through_its_wall(floor, dt):
    e, options = (
        np.array([0, 1e-4, 0.3, 0.8]),
        {"params": {"floor": floor}, "sampler": fj.Trajectory(6, 0.05), "dt": dt},
    )
    found = fj.sweep(BALL, {"e": e}, initial=[floor + 1, 0], **options)
    assert (found.status == fj.Status.ENDLESS_EVENTS).all() and np.nanmin(found.samples[..., 0]) > floor - 1e-9
    np.testing.assert_allclose(found.failed_at, math.sqrt(2 / 9.81) * (1 + e) / (1 - e), atol=0.02)
    on_it = fj.sweep(BALL, {"e": [1], "initial.v": [-2, 0]}, initial=[floor, 0], **options)
    assert on_it.status.tolist() == [[fj.Status.OK, fj.Status.ENDLESS_EVENTS]]
    assert on_it.samples[0, 0, 4, 0] - floor == pytest.approx(0.4 - 9.81 * 0.02, abs=1e-5)


@pytest.mark.ci
def test_a_valve_that_stops_the_level_at_its_threshold_fires_once():
    system = from_text({"x": "q", "q": "0"}, [0, 0.7], impulse={"when": "x - 1", "jump": {"q": "0"}})
    found = fj.solve(system, t_end=5)
    assert found.status == fj.Status.OK and len(found.jump_index) == 1 and found.u[-1, 0] == pytest.approx(1)


@pytest.mark.parametrize("order", [1, pytest.param(0.8, marks=pytest.mark.ci)])
def test_a_block_at_rest_stays_there_until_the_force_outgrows_its_friction(order):
    system = from_text({"x": "v", "v": "-x + F*sin(0.3*t) - sign(v)"}, [0, 0], {"F": 0.8})
    found = fj.sweep(system, {"F": [0.8, -0.8, 2]}, order=order, sampler=fj.Trajectory(50, 0.05))
    assert (found.status == fj.Status.OK).all() and np.abs(found.samples[:2]).max() < (1e-9 if order == 1 else 1e-6)
    assert found.time[2, np.argmax(found.samples[2, :, 1] > 1e-9)] == pytest.approx(1.75)  # just after asin(1/2)/0.3


@pytest.mark.ci
def test_blocks_that_rub_on_each_other_stick_together_and_to_the_ground():
    # The lower one is pushed by t/2. Both stay until t = 4, and go as one until the upper needs more than 1, at t = 8.
    system = from_text({"a": "t/2 - 2*sign(a) - sign(a - b)", "b": "sign(a - b)"}, [0, 0])
    found = fj.solve(system, t_end=10, dt=0.013)
    late, together = np.maximum(found.t - 8, 0), (np.clip(found.t, 4, 8) - 4) ** 2 / 8
    np.testing.assert_allclose(found.u, np.c_[together + late + late**2 / 4, together + late], atol=1e-7)


@pytest.mark.ci
def test_switches_that_multiply_each_other_have_no_one_sliding_motion():
    system = from_text({"x": "-sign(x)", "y": "-sign(y)", "z": "sign(x)*sign(y)"}, [1, 2, 0])
    found = fj.solve(system, t_end=5)
    assert found.status == fj.Status.ENDLESS_EVENTS and found.failed_at == pytest.approx(2, abs=0.02)


@pytest.mark.ci
@pytest.mark.parametrize("order", [[0.6, 1], [1, 0.6], [0.6, 0.9]])
def test_sliding_with_unequal_orders(order):
    system = from_text({"x": "-9*sign(x - y)", "y": "3*cos(3*t)"}, [20.2, 20])
    for dt in (0.01, 0.001):
        found = fj.sweep(system, order=order, sampler=fj.Trajectory(8, 0.1, 2), dt=dt)
        assert np.abs(np.diff(found.samples)).max() < 20 * dt**2  # about h² y''


@pytest.mark.ci
def test_a_guard_at_zero_does_not_leave_the_domain():
    system = from_text({"x": "0.5*sin(t) - heaviside(x)"}, [1], nonnegative=True)
    found = fj.sweep(system, {"initial.x": [0.3, 1]}, sampler=fj.Trajectory(6, 0.1))
    assert (found.status == fj.Status.LEFT_DOMAIN).all()  # truly so, once the supply turns negative
    np.testing.assert_allclose(found.failed_at, math.pi, atol=0.02)


def by_steps(t, order, delay, jumps):
    """D^order x = -x(t - delay), where x is 0 at first and gains each (time, size)."""
    terms = ((size, k, t - at - k * delay) for at, size in jumps for k in range(40))
    return sum(size * (-1) ** k * s ** (k * order) / math.gamma(1 + k * order) for size, k, s in terms if s > 0)


@pytest.mark.ci
def test_an_echo_beside_a_jump():
    impulses = [{"period": 1, "jump": {"x": "x + 1"}}, {"period": 1, "phase": "1/3", "jump": {"x": "x - 0.5"}}]
    system = from_text({"x": "-x(t - tau)"}, [1], {"tau": 1}, impulse=impulses, past={"x": 0})
    taus = 1 / 3 + np.array([-1e-3, -1e-5, -3e-8, -1e-9, 0, 1e-9, 3e-8, 1e-5])
    found = fj.sweep(system, {"tau": taus}, order=0.5, sampler=fj.Stroboscopic(0, 4, phase=0.85))
    jumps = [(k + phase, size) for k in range(6) for phase, size in ((0, 1), (1 / 3, -0.5))]
    exact = [[by_steps(t, 0.5, tau, jumps) for t in found.time[0]] for tau in taus]
    np.testing.assert_allclose(found.samples[..., 0], exact, atol=2e-3)


@pytest.mark.parametrize(("order", "error"), [(1, 3e-5), pytest.param(0.7, 3e-4, marks=pytest.mark.ci)])
def test_a_past_with_a_step(order, error):
    system = from_text({"x": "-x(t - 1)"}, [1], {"ago": 0.333}, past={"x": "heaviside(t + ago)"})
    found = fj.sweep(system, {"ago": [0, 0.333, 0.5, 1]}, order=order, sampler=fj.Stroboscopic(0, 4, 1))
    exact = [[by_steps(t, order, 1, [(-ago, 1)]) for t in range(1, 5)] for ago in (0, 0.333, 0.5, 1)]
    np.testing.assert_allclose(found.samples[..., 0], exact, atol=error)


@pytest.mark.ci
@pytest.mark.parametrize(("past", "fault"), [("1 + t", "does not end at"), ("2*heaviside(t + 0.5)", "has a step")])
def test_a_history_that_cannot_locate_an_echo_names_the_past(past, fault):
    with pytest.warns(fj.FracjaxWarning, match=f"history: fft .* a past that {fault}.*history=soe"):
        fj.solve(from_text({"x": "-x(t - 1)"}, [2], past={"x": past}), 0.9, t_end=2, history="fft")


@pytest.mark.ci
def test_twin_switches_give_each_exponent_twice():
    clocks = {"x": "y", "y": "-x - 0.4*y + sign(y)", "p": "q", "q": "-p - 0.4*q + sign(q)"}
    found = fj.sweep(from_text(clocks, [0, 1, 0, 1]), sampler=fj.Extrema("x", 100, 500, 200), spectrum=True, dt=0.02)
    np.testing.assert_allclose(found.spectrum, [0, 0, -0.2, -0.2], atol=1e-3)


def test_thresholds_at_one_instant_each_have_their_own_shift():
    impulses = [{"when": f"{a} - 2*pi", "jump": {a: "0", b: f"{b} - k*sin({b})"}} for a, b in ("ab", "ba")]
    system = from_text({"a": "1", "b": "1"}, [1, 1], {"k": 0.3}, impulse=impulses)
    with pytest.warns(fj.FracjaxWarning, match="UNSTABLE_CYCLE, k = -0.3"):
        found = fj.sweep(system, {"k": [0.3, -0.3]}, sampler=fj.AtImpulses(20, 150), spectrum=True)
    np.testing.assert_allclose(found.spectrum, [[0, math.log(0.7) / math.pi], [math.log(1.3) / math.pi, 0]], atol=2e-4)


@pytest.mark.ci
def test_two_restarts_at_one_instant_put_the_exponent_in_doubt():
    resets = [{"when": f"{v} - 1", "jump": {v: "0"}} for v in "vw"]
    system = from_text(
        {"v": "2 - v", "w": "2 - w", "n": "0"}, [0, 0, 0], impulse=[*resets, RESET | {"jump": {"n": "n + 1"}}]
    )
    options = {"order": 0.7, "memory": "restart", "sampler": fj.Trajectory(1, 0.5), "step_check": False}
    with pytest.warns(fj.FracjaxWarning, match="restart twice"):
        found = fj.sweep(system, {"initial.w": [0, -1e-4, -0.3]}, lyapunov=True, **options)
    assert found.doubt.tolist() == [fj.Doubt.DOUBLE_RESTART, 0, 0]  # the counter and the reset never part


@pytest.mark.ci
@pytest.mark.parametrize(
    ("equations", "start", "impulse", "cycle"),
    [
        ({"v": "(1.5 - v)*heaviside(v - v(t - 0.2) + 0.5)"}, [0], RESET, 0.2 + math.log(3)),
        ({"x": "-3*x - sign(x(t - 0.5))"}, [0.5], None, 1 + 2 * math.log(2 - math.exp(-1.5)) / 3),
        ({"x": "v", "v": "-25*x - 4*sign(v - 0.2)/(1 + 3*abs(v - 0.2))"}, [0, 0], None, 2.09374),  # by SciPy
    ],
    ids=["held after a reset", "delayed relay", "stick and slip"],
)
def test_an_autonomous_cycle_has_the_exponent_zero(equations, start, impulse, cycle):
    sampler = fj.AtImpulses(50, 500, 500) if impulse else fj.Extrema("x", 50, 500, 500, "max")
    found = fj.sweep(from_text(equations, start, impulse=impulse), sampler=sampler, lyapunov=True)
    assert labels(found) == [1] and abs(found.lyapunov) < 1e-3
    assert found.time[9] - found.time[8] == pytest.approx(cycle, abs=2e-5)


@pytest.mark.ci
def test_orbits_that_stick_for_a_while_are_one_orbit():
    system = from_text({"v": "F*sin(t) - v - sign(v)"}, [0.3], {"F": 1.5})
    found = fj.sweep(system, {"F": [1.1, 1.5, 1.8]}, sampler=fj.Stroboscopic(5, 20, 2 * np.pi), lyapunov=True)
    assert (found.lyapunov == -np.inf).all()


BRAKED = from_text(
    {"x": "v", "v": "-x - 0.5*sign(v)"}, [1, 0], impulse={"period": 0.75, "phase": 0.5, "jump": {"v": "v/2"}}
)


@pytest.mark.ci
def test_sticking_through_a_restart_loses_a_direction():
    found = fj.sweep(BRAKED, order=0.95, memory="restart", sampler=fj.Trajectory(10, 0.5, 10), spectrum=True)
    assert abs(found.spectrum[0]) < 1e-9 and found.spectrum[1] == -np.inf


@pytest.mark.ci
def test_an_orbit_at_rest_keeps_its_timed_impulses():
    found = fj.sweep(BRAKED, initial=[0.25, 0], sampler=fj.AtImpulses(0, 3, 4))
    assert labels(found) == ["E"] and found.events == 4
    np.testing.assert_allclose(found.time, 0.375 + 0.75 * np.arange(4))


@pytest.mark.ci
@pytest.mark.parametrize(("lifted", "dt"), [(1, 0.01), (2, 0.1)])
def test_newtons_cradle(lifted, dt):
    """Equal balls swap their speeds, so they move like free pendulums that pass through each other."""
    equations = {f"x{k}": f"v{k}" for k in range(4)} | {f"v{k}": f"-x{k}" for k in range(4)}
    contacts = [{"when": f"x{k} - x{k + 1}", "jump": {f"v{k}": f"v{k + 1}", f"v{k + 1}": f"v{k}"}} for k in range(3)]
    start = np.where(np.arange(8) < lifted, -1.0, 0.0)
    found = fj.sweep(from_text(equations, start, impulse=contacts), sampler=fj.Trajectory(50, 0.1), dt=dt)
    np.testing.assert_allclose(found.samples[:, :4], np.sort(np.outer(np.cos(found.time), start[:4])), atol=1e-4)


@pytest.mark.ci
@SOME_MEET_NO_EVENT
def test_a_cell_that_is_kicked_back_to_its_threshold_fires_again():
    cells = [
        {"when": f"{v} - 1", "jump": {w: "0" if w == v else f"min({w} + k*sign({w} + open), 1)" for w in "abc"}}
        for v in "abc"
    ]
    system = from_text(dict.fromkeys("abc", "1"), [0, 0, 0], {"k": 0.5, "open": 0}, impulse=cells)
    found = fj.sweep(system, {"open": [0, 1]}, sampler=fj.AtImpulses(0, 5.5, 5))
    np.testing.assert_allclose(found.time[0], np.arange(1, 6))  # cells that have just fired are spared
    assert found.status.tolist() == [fj.Status.OK, fj.Status.ENDLESS_EVENTS]


@pytest.mark.ci
def test_a_start_on_a_threshold_that_never_fires_is_reported():
    pests = from_text({"x": "r*x*(1 - x/4)"}, [2], {"r": 1}, impulse={"when": "x - 2", "jump": {"x": "x/2"}})
    with pytest.warns(fj.FracjaxWarning, match="started on a threshold"):
        found = fj.sweep(pests, {"r": [1, -1], "initial.x": [2, 1.9]}, sampler=fj.Trajectory(3, 1))
    assert found.doubt.tolist() == [[fj.Doubt.STARTED_ON_THRESHOLD, 0], [0, 0]]


@pytest.mark.ci
def test_twins_on_an_unstable_cycle():
    """Whichever fires first slows the other from 1 to 1 - g. From g = 1 on the other then misses its threshold."""
    resets = [{"when": f"{v} - 1", "jump": {v: "0"}} for v in "vw"]
    twins = from_text({"v": "2 - v + g*(w - v)", "w": "2 - w + g*(v - w)"}, [0, 0], {"g": 0.5}, impulse=resets)
    with pytest.warns(fj.FracjaxWarning, match="in doubt"):
        found = fj.sweep(twins, {"g": [0.5, 2]}, sampler=fj.AtImpulses(20, 100, 200), lyapunov=True)
    assert labels(found) == [1, 1] and found.doubt.tolist() == [fj.Doubt.UNSTABLE_CYCLE, fj.Doubt.UNSURE_EXPONENT]
    assert found.lyapunov[0] == pytest.approx(math.log2(1.25), abs=1e-3)


@pytest.mark.ci
def test_spikes_before_a_rest_are_kept():
    reset = {"when": "v - 1", "jump": {"v": "0", "w": "w + 0.05"}}
    found = fj.sweep(
        from_text({"v": "2 - v - w", "w": "0.05*(3*v - w)"}, [0, 0], impulse=reset), sampler=fj.AtImpulses()
    )
    assert labels(found) == ["E"] and found.events == 7
    assert found.time[[0, 6]] == pytest.approx([0.705556, 7.143642], abs=1e-6)  # by SciPy


@pytest.mark.ci
def test_a_relay_whose_past_lies_on_its_switch():
    found = fj.solve(from_text({"x": "-x - sign(x(t - 0.25) - 0.25)"}, [0.25]), t_end=0.4)
    assert found.u[-1, 0] == pytest.approx(1 - (1 - 0.25 * math.exp(-0.25)) * math.exp(-0.15), abs=1e-8)


@pytest.mark.ci
def test_twins_at_the_edge_of_sliding_both_stay():
    found = fj.solve(from_text({x: f"1 - {x} - sign({x})" for x in "xy"}, [0, 0]), 0.95, t_end=1)
    assert not found.u.any()


@pytest.mark.ci
def test_a_landing_is_judged_after_the_switches_of_its_instant():
    """The refill puts x on the threshold just as the flow turns away from it."""
    impulses = [{"period": 1, "jump": {"x": "0.5"}}, {"when": "x - 0.5", "direction": "down", "jump": {"x": "x + 5"}}]
    one = fj.solve(from_text({"x": "2*heaviside(t - 1) - 1"}, [2], impulse=impulses), t_end=1.5)
    assert one.u[-1, 0] == pytest.approx(1)


@pytest.mark.ci
@pytest.mark.parametrize("memory", ["carried", "restart"])
def test_a_reset_of_the_whole_state_and_its_memory_leaves_only_the_phase(memory):
    system = from_text({"x": "1.5 - x", "y": "x - y"}, [0, 0], impulse={"when": "x - 1", "jump": {"x": "0", "y": "1"}})
    found = fj.sweep(system, order=0.7, memory=memory, sampler=fj.AtImpulses(10, 100), spectrum=True)
    assert abs(found.spectrum[0]) < 0.01 and found.spectrum[1] == -np.inf


@pytest.mark.ci
def test_rest_exactly_on_a_switch():
    """It slides if both sides point at the switch. If they point away it stays too, but its neighbours leap off."""
    system = from_text({"x": "v", "v": "-x - mu*sign(v)"}, [0, 0], {"mu": 1})
    with pytest.warns(fj.FracjaxWarning, match="mu = -1.*or a switch"):
        found = fj.sweep(system, {"mu": [1, -1]}, sampler=fj.Trajectory(20, 1, 5), spectrum=True)
    assert not found.samples.any() and found.doubt.tolist() == [0, fj.Doubt.UNSURE_EXPONENT]
    np.testing.assert_allclose(found.spectrum[0], [0, -np.inf], atol=1e-9)


@pytest.mark.ci
@pytest.mark.parametrize("dt", [0.625, 0.05])
def test_the_direction_along_a_sliding_switch_survives_a_coarse_step(dt):
    equations = {"x": "x*(1 - x/10) - 0.5*x*y - x*heaviside(x - 2)", "y": "0.1*x*y - 0.5*y"}
    pests = from_text(equations, [2, 1], impulse={"period": 5, "jump": {"y": "y + 2"}})
    found = fj.sweep(pests, sampler=fj.Stroboscopic(50, 100), dt=dt, spectrum=True)
    np.testing.assert_allclose(found.spectrum, [-0.44355, -np.inf], rtol=0.01)  # by differences of SciPy's period map


@pytest.mark.ci
def test_twins_keep_their_lag_when_their_pulses_have_no_strength():
    resets = [{"when": f"{a} - 1", "jump": {a: "0", b: f"min({b} + k*sign({b}), 1)"}} for a, b in ("vw", "wv")]
    twins = from_text({"v": "2 - v", "w": "2 - w"}, [0, 0], {"k": 0}, impulse=resets)
    found = fj.sweep(twins, {"k": [0, 0.1]}, sampler=fj.AtImpulses(20, 100, 200), spectrum=True)
    np.testing.assert_allclose(found.spectrum, [[0, 0], [0, -np.inf]], atol=1e-3)
