"""`solve` under a caller's jit, vmap and grad."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import linear

import fracjax as fj


@pytest.mark.parametrize(
    "options",
    [{}, pytest.param({"history": "direct"}, marks=pytest.mark.slow), {"history": "soe", "scheme": "implicit"}],
)
@pytest.mark.ci
def test_derivatives_match_closed_forms(options):
    def end(order, rate, start):
        return fj.solve(linear(), order, t_end=1, dt=1e-3, params={"rate": rate}, initial=[start], **options).u[-1, 0]

    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(end, (0, 1, 2)))
        by_order, _, by_start = map(float, gradient(0.8, -1.0, 1.0))
        by_rate = float(gradient(0.5, -1.0, 1.0)[1])
    assert (by_order, by_start, by_rate) == pytest.approx(
        (-0.119122125443, 0.386948578618977, 0.273212014783899), abs=1e-5
    )


@pytest.mark.ci
def test_vmap_through_impulses_returns_whole_solutions(pests):
    deltas = np.array([1.0, 2.0])
    with jax.enable_x64(True):
        batch = jax.device_get(
            jax.jit(jax.vmap(lambda delta: fj.solve(pests, 0.98, t_end=13, params={"delta": delta})))(deltas)
        )
    np.testing.assert_allclose(batch.u[1], fj.solve(pests, 0.98, t_end=13, params={"delta": 2}).u, rtol=1e-11)
    assert batch.status.tolist() == [0, 0]


@pytest.mark.ci
def test_a_model_may_capture_a_traced_value():
    def end(rate):
        return fj.solve(fj.System(lambda t, u, p: rate * u, ("y",), (1,)), t_end=1).u[-1, 0]

    with jax.enable_x64(True):
        assert float(jax.grad(end)(-1.0)) == pytest.approx(np.exp(-1))


def test_what_cannot_be_traced_is_refused(pests):
    with pytest.raises(fj.InputError, match="float64"):
        jax.jit(lambda order: fj.solve(pests, order, t_end=1).u)(0.9)
    with jax.enable_x64(True), pytest.raises(fj.InputError, match="impulse period"):
        jax.jit(lambda period: fj.solve(pests, t_end=1, params={"T": period}).u)(jnp.array(6.0))


@pytest.mark.slow
def test_second_derivatives_through_newtons_method():
    model = fj.models.from_text({"y": "-k*y^2"}, [1], {"k": 1})

    def end(k):
        return fj.solve(model, t_end=1, dt=0.05, params={"k": k}, scheme="implicit").u[-1, 0]

    with jax.enable_x64(True):
        assert float(jax.jacfwd(jax.jacfwd(end))(1.0)) == pytest.approx(0.25, abs=1e-3)
