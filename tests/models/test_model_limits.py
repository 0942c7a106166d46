"""A model with too many impulses, switches or delays is refused before anything is compiled."""

import jax.numpy as jnp
import numpy as np
import pytest

import fracjax as fj
from fracjax import limits
from fracjax.models import from_text


def summed(term, count):
    """As named parts, since one formula has a limit of its own."""
    parts = {f"p{i}": " + ".join(term.format(k + 1) for k in range(i, min(i + 50, count))) for i in range(0, count, 50)}
    return from_text({"x": " + ".join(parts)}, [0], define=parts)


def test_too_many_impulses():
    listed = [{"when": f"x - {k}", "jump": {"x": "0"}} for k in range(3000)]
    with pytest.raises(fj.InputError, match=r"model\.impulse: the model has 3,000 impulses.*limit of 256\. Join"):
        from_text({"x": "1"}, [0], impulse=listed)
    with pytest.raises(fj.InputError, match=r"^impulse: .* 257 impulses"):
        fj.System(lambda t, u, p: u, ["x"], [0], impulse=[fj.Impulse(lambda u, p: u, 1)] * (limits.IMPULSES + 1))


def test_too_many_delays():
    with pytest.raises(fj.InputError, match=r"model\.equations: the model has 500 different delays.*share a delay"):
        summed("x(t - {})", 500)
    with pytest.raises(fj.InputError, match=r"^delays: .* 129 different delays"):
        fj.System(lambda t, u, p, lagged: u, ["x"], [0], delays=np.arange(1.0, limits.DELAYS + 2))
    assert len(summed("{}*x(t - 1)", 500).delays) == 1


def test_too_many_switches():
    stairs = fj.System(lambda t, u, p: jnp.sum(u[0] > np.arange(300.0)), ["x"], [0])
    for system in (summed("heaviside(x - {})", 300), stairs):
        with pytest.raises(fj.InputError, match=r"rhs: the model has 300 switches.*limit of 256.*floor"):
            fj.solve(system, t_end=1)


@pytest.mark.slow
def test_fifty_neurons_run():
    drives = {f"v{k}": 1.5 + k / 49.3 for k in range(50)}
    resets = [{"when": f"{name} - 1", "jump": {name: "0"}} for name in drives]
    neurons = from_text({name: f"{drive} - {name}" for name, drive in drives.items()}, [0] * 50, impulse=resets)
    drive = np.array(list(drives.values()))
    exact = -drive * np.expm1(-(3 % np.log(drive / (drive - 1))))
    np.testing.assert_allclose(fj.solve(neurons, t_end=3).u[-1], exact, atol=1e-6)
