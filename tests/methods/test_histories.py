"""The weights, the sum of exponentials, and the histories against each other."""

import math

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import fracjax as fj
from fracjax.methods.exponentials import HIGH_ORDER, ladder_for
from fracjax.methods.weights import Kernel


@given(st.floats(0.01, 2), st.one_of(st.integers(1, 20), st.integers(1, 10**9)))
@settings(max_examples=60)
def test_weights_do_not_cancel(order, m):
    with mpmath.workdps(60):
        a, k = mpmath.mpf(order), mpmath.mpf(m)
        hat = ((k + 1) ** (a + 1) - 2 * k ** (a + 1) + (k - 1) ** (a + 1)) / mpmath.gamma(a + 2)
        kick = ((k + 1) ** (a + 1) - k ** (a + 1) - (a + 1) * k**a) / mpmath.gamma(a + 2)
        box = (k**a - (k - 1) ** a) / mpmath.gamma(a + 1)
    with jax.enable_x64(True):
        kernel, at = Kernel(jnp.full((1, 1), order), None, jnp.array([[False], [True]])), jnp.full((1, 1), m)
        found = [*np.ravel(kernel.node(at)), *np.ravel(kernel.older_half(at))]
    np.testing.assert_allclose(found, [float(hat), float(box), float(kick)], rtol=1e-13 / order)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6, 1e-9, 1e-13])
@pytest.mark.parametrize("steps", [10, 180_000, 10**8])
def test_the_kernel_meets_its_tolerance(tolerance, steps):
    s = np.geomspace(1, steps, 2000)[:, None]
    for high, orders in ((False, np.linspace(0.01, 0.999999, 30)), (True, np.linspace(HIGH_ORDER, 0.999999, 30))):
        ladder = ladder_for(high, steps, tolerance)
        with jax.enable_x64(True):
            weights = np.asarray(ladder.weights(jnp.asarray(orders)))
        exact = s ** (orders - 1) / [math.gamma(order) for order in orders]
        assert np.abs(np.exp(-s * ladder.rates) @ weights / exact - 1).max() < tolerance


@pytest.mark.parametrize(
    ("period", "steps", "options"),
    [
        (600, 1, {}),
        (600, 7, {}),
        (10**6, 1009, {}),
        (13, 1009, {}),
        (1, 37, {}),
        (131, 131 * 15 + 5, {}),
        (131, 400, {"memory": "restart"}),
        (45, 300, {"scheme": "pece", "order": (0.7, 1.3)}),
    ],
)
@pytest.mark.ci
def test_fft_equals_direct(pests, period, steps, options):
    options = {
        "order": 0.9,
        "params": {"T": period / 100, "delta": min(period / 300, 2), "p": 0.01},
        "t_end": steps / 100,
    } | options
    direct = fj.solve(pests, history="direct", **options)
    assert direct.status == fj.Status.OK and len(direct.t) == steps + 1
    np.testing.assert_allclose(fj.solve(pests, history="fft", **options).u, direct.u, rtol=1e-11)


@given(st.floats(0.05, 0.89), st.floats(0.05, 0.89), st.floats(0, 1))
@example(0.05, 0.89, 1.0)
@settings(max_examples=15)
@pytest.mark.ci
def test_soe_follows_direct_for_any_orders(first, second, jump):
    system = fj.System(
        lambda t, u, p: (jnp.sin(t) - u[1] / 2, (u[0] - u[1]) / 2),
        ("x", "y"),
        (1, 0),
        {"j": jump},
        fj.Impulse(lambda u, p: u + p["j"], 0.37),
    )
    soe, direct = (
        fj.solve(system, (first, second + 1e-3), t_end=3, history=name, scheme="pece").u for name in ("soe", "direct")
    )
    np.testing.assert_allclose(soe, direct, atol=1e-8)


@pytest.mark.ci
def test_soe_agrees_with_fft_over_300_periods(pests):
    soe, fft = (fj.sweep(pests, {"delta": [2, 5]}, order=0.98, history=name) for name in ("auto", "fft"))
    assert (soe.history, fft.history, soe.period.tolist()) == ("soe", "fft", [1, 2])
    np.testing.assert_allclose(soe.samples, fft.samples, rtol=1e-6)


@pytest.mark.parametrize(
    ("history", "memory"), [("soe", "full"), ("soe", "restart"), ("fft", "full"), ("direct", "full")]
)
@pytest.mark.ci
def test_lanes_with_their_own_periods_and_orders(pests, history, memory):
    """One tile holds all these, and each must get what it gets alone."""
    over = {"T": [1.31, 1.875], "order": [0.92, 0.97]}
    options = {"params": {"delta": 1}, "memory": memory, "sampler": fj.Stroboscopic(2, 4)}
    together = fj.sweep(pests, over, history=history, lyapunov=True, **options)
    for i, period in enumerate(over["T"]):
        alone = fj.sweep(
            pests, {"T": [period], "order": over["order"]}, history="soe", tolerance=1e-13, lyapunov=True, **options
        )
        np.testing.assert_allclose(together.samples[i], alone.samples[0], rtol=1e-8)
        np.testing.assert_allclose(together.lyapunov[i], alone.lyapunov[0], atol=1e-7)
    np.testing.assert_allclose(together.step[:, 0], [0.01, 1.875 / 188])


@pytest.mark.parametrize("steps", [10, 180_000])
def test_the_kernel_above_order_1(steps):
    s, orders, ladder = np.geomspace(1, steps, 500)[:, None], np.linspace(1, 2, 41), ladder_for(True, 2 * steps, 1e-9)
    with jax.enable_x64(True):
        weights = np.asarray(ladder.weights(jnp.asarray(orders)))
    exact = s ** (orders - 1) / [math.gamma(order) for order in orders]
    assert (np.abs(np.exp(-s * ladder.rates) @ weights - exact) < 1e-9 * exact + 1e-13 * exact[-1]).all()
