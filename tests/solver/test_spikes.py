"""Neurons whose voltage runs away to its threshold within a step."""

import math

import numpy as np
import pytest
from helpers import labels
from scipy.integrate import quad, solve_ivp

import fracjax as fj
from fracjax.models import from_text

EXPONENTIAL = from_text(
    {"v": "(-(v + 65) + 2*exp((v + 50)/2) + 20)/10"},
    [-65],
    {"peak": 20},
    impulse={"when": "v - peak", "jump": {"v": "-65"}},
)
ADEX = from_text(  # Brette and Gerstner (2005)
    {"v": "(-30*(v + 70.6) + 60*exp((v + 50.4)/2) + 1000 - w)/281", "w": "(4*(v + 70.6) - w)/144"},
    [-70.6, 0],
    impulse={"when": "v - 20", "jump": {"v": "-70.6", "w": "w + 80.5"}},
)
IZHIKEVICH = from_text(  # Izhikevich (2003), chattering
    {"v": "0.04*v^2 + 5*v + 150 - w", "w": "0.02*(0.2*v - w)"},
    [-65, -13],
    impulse={"when": "v - 30", "jump": {"v": "-50", "w": "w + 2"}},
)


@pytest.mark.parametrize("dt", [0.01, 0.1, 0.5, "auto"])
def test_an_exponential_neuron_fires_when_quadrature_says(dt):
    peaks = [-30, 20, 60]
    found = fj.sweep(EXPONENTIAL, {"peak": peaks}, sampler=fj.AtImpulses(20, 400), dt=dt)
    exact = [quad(lambda v: 10 / (2 * math.exp((v + 50) / 2) - v - 45), -65, peak, points=[-50])[0] for peak in peaks]
    assert labels(found) == [1] * 3
    np.testing.assert_allclose(found.time[:, 5] - found.time[:, 4], exact, rtol=1e-5)
    np.testing.assert_allclose(found.samples[:, 5, 0], peaks, atol=1e-6)


def spikes_by_scipy(system, peak, count):
    """In a time that slows down as v speeds up, so that the spike is tame."""

    def slowed(_, state):
        rate = np.array(system.rhs(0.0, state[:2], {}), float)
        return np.r_[rate, 1] / (1 + abs(rate[0]))

    def reaches(_, state):
        return state[0] - peak

    reaches.terminal, state, spikes = True, np.r_[system.initial, 0], []
    for _ in range(count):
        spikes.append(solve_ivp(slowed, (0, 1e5), state, "DOP853", events=reaches, rtol=1e-11, atol=1e-11).y[:, -1])
        state = np.r_[system.impulses[0].jump(spikes[-1][:2], {}), spikes[-1][2]]
    return np.array(spikes)


@pytest.mark.ci
@pytest.mark.parametrize(("system", "peak"), [(ADEX, 20), (IZHIKEVICH, 30)], ids=["adex", "izhikevich"])
def test_adapting_neurons_and_their_exponent(system, peak):
    exact = spikes_by_scipy(system, peak, 12)
    for dt in (0.1, 0.5):
        found = fj.sweep(system, sampler=fj.AtImpulses(0, 500, 400), dt=dt)
        np.testing.assert_allclose(np.c_[found.samples, found.time][:12], exact, rtol=2e-4, atol=1e-3)
    settled = fj.sweep(system, sampler=fj.AtImpulses(1500, 5000, 600), dt=0.1, lyapunov=True)
    assert settled.regime == fj.Regime.PERIODIC and abs(settled.lyapunov) < 2e-4


def first_spike_by_sums(rate, start, peak, order, most):
    """The product trapezoid rule on a grid that closes in on the spike. Distances are summed from the present."""
    widths, rates, v = [], [rate(start)], start
    while v < peak and min(widths[-1:] or [1]) * 1e12 > (most if v > start + 1 else 0):
        growth = max((rate(v + 1e-6) - rates[-1]) / 1e-6, 1e-9)
        widths.append(min(most, 0.01 * growth ** (-1 / order), 1e-6 + sum(widths) / 10))
        s = (np.arange(8) + 0.5) / 8
        w = np.array(widths)
        near = np.r_[np.cumsum(w[:0:-1])[::-1], 0]
        far = near + w
        box = (far**order - near**order) / math.gamma(order + 1)
        kernel = (near[:, None] + w[:, None] * s) ** (order - 1)
        older = box * (kernel @ s) / kernel.sum(axis=1)
        older[-1] = box[-1] * order / (order + 1)
        known = start + older @ rates + (box - older)[:-1] @ rates[1:]
        for _ in range(12):
            v = known + (box[-1] - older[-1]) * rate(v)
        rates.append(rate(v))
    return sum(widths)


@pytest.mark.parametrize("order", [0.9, pytest.param(0.6, marks=pytest.mark.ci)])
def test_a_fractional_exponential_neuron(order):
    exact = first_spike_by_sums(lambda v: (2 * math.exp((v + 50) / 2) - v - 45) / 10, -65, 20, order, 0.05)
    for dt, error in ((0.1, 1e-3), (0.01, 1e-4)):
        found = fj.sweep(EXPONENTIAL, order=order, memory="restart", sampler=fj.AtImpulses(0, 5.5 * exact), dt=dt)
        np.testing.assert_allclose(found.time[:5], exact * np.arange(1, 6), rtol=error)


@pytest.mark.ci
@pytest.mark.parametrize("memory", ["full", "carried"])
def test_the_memory_of_a_spike_converges(memory):
    options = {"order": 0.9, "memory": memory, "sampler": fj.AtImpulses(0, 300)}
    coarse, fine = (fj.sweep(ADEX, dt=dt, **options) for dt in (0.1, 0.01))
    assert coarse.events == fine.events > 3
    np.testing.assert_allclose(coarse.time, fine.time, rtol=2e-3)


@pytest.mark.ci
def test_a_quadratic_neuron_with_a_far_peak():
    system = from_text({"v": "v^2 + 1"}, [0], {"peak": 1}, impulse={"when": "v - peak", "jump": {"v": "-1"}})
    peaks = np.array([10, 1e3, 1e9])
    found = fj.sweep(system, {"peak": peaks}, sampler=fj.AtImpulses(0, 20), dt=0.05)
    np.testing.assert_allclose(found.time[:, 4] - found.time[:, 3], np.arctan(peaks) + np.pi / 4, rtol=1e-5)


def test_a_blow_up_on_the_way_to_a_threshold_is_not_certified():
    with pytest.warns(fj.FracjaxWarning, match="threshold lay on the way"):
        found = fj.sweep(EXPONENTIAL, {"peak": [20, 2000]}, sampler=fj.AtImpulses(20, 400), dt=0.1)
    assert found.status.tolist() == [fj.Status.OK, fj.Status.DIVERGED]
    assert found.doubt.tolist() == [0, fj.Doubt.UNSURE_BLOW_UP]


@pytest.mark.ci
def test_an_exponent_through_spikes_with_memory_is_right_or_in_doubt():
    """Each reset restarts the same problem, so the exponent is 0 and the period is 1, whatever the peak."""
    neuron = fj.models.from_text({"v": "1 - v + exp(v)"}, [0], {"P": 2}, impulse={"when": "v - P", "jump": {"v": 0}})
    over = {"order": [0.7, 0.9], "P": [2, 2.5, 3, 3.5, 4, 10, 30]}
    with pytest.warns(fj.FracjaxWarning, match="UNSURE_EXPONENT"):
        result = fj.sweep(neuron, over, sampler=fj.AtImpulses(10, 100, 500), dt=0.005, memory="restart", lyapunov=True)
    sure = result.doubt == 0
    assert (result.period == 1).all() and sure[:, 0].all() and not sure[:, -2:].any()
    assert (result.doubt[~sure] == fj.Doubt.UNSURE_EXPONENT).all()
    assert np.abs(result.lyapunov * 100 / result.events)[sure].max() < 0.01  # in each cycle
