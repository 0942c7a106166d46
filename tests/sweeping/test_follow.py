"""Up an axis and down again."""

import numpy as np
import pytest
from helpers import in_xarray

import fracjax as fj
from fracjax.models import from_text
from fracjax.storage.merge import merge

CUBIC = from_text({"y": "p + k*y - y^3"}, [-1], {"p": 0, "k": 1})
SETTLING = fj.Stroboscopic(60, 12, 1.0)


@pytest.mark.parametrize("order", [1, 0.9])
def test_a_hysteresis_loop(order, tmp_path):
    p = np.linspace(-0.6, 0.6, 25)
    found = fj.sweep(CUBIC, {"p": p}, follow="p", order=order, sampler=SETTLING, step_check=True)
    up, down = found.samples[:, :, -1, 0].T
    assert found.axes["direction"].tolist() == [1, -1] and found.step_check["passed"]
    assert np.array_equal(down - up > 1, np.abs(p) < 0.3849) and (up[p < 0.3849] < 0).all()
    assert np.array_equal(found.start[1:, 0, 0], up[:-1]) and found.start[-1, 1] == up[-1] and found.start[0, 0] == -1
    assert [text.get_text() for text in found.plot(tmp_path / "a.png").legends[0].texts] == ["p rising", "p falling"]


@pytest.mark.parametrize("phase", [0, 0.3])
def test_a_value_goes_on_from_after_the_last_impulse(phase):
    impulses = [{"period": 1, "phase": phase, "jump": {"y": "y/2"}}, {"period": 1, "jump": {"y": "y + q"}}]
    system = from_text({"y": "-y/10"}, [0], {"q": 1}, impulse=impulses)
    found = fj.sweep(system, {"q": [1, 1]}, follow="q", sampler=fj.Stroboscopic(0, 3))
    joined = np.concatenate([*found.samples[:, 0], *found.samples[::-1, 1]])
    assert np.allclose(joined, fj.sweep(system, sampler=fj.Stroboscopic(0, 12)).samples, 1e-12, 0)


def test_after_a_failure_the_jobs_own_start_is_used():
    system = from_text({"y": "p + y^2"}, [-0.5], {"p": 0})
    found = fj.sweep(system, {"p": [-1, 1, -4]}, follow="p", sampler=SETTLING)
    assert (found.status[1] == fj.Status.DIVERGED).all() and found.start[2, 0] == found.start[0, 1] == -0.5


def test_an_order_is_followed_through_one():
    found = fj.sweep(CUBIC, {"order": [0.8, 0.95, 1], "k": [1, 4]}, follow="order", sampler=SETTLING)
    assert found.samples.shape == (3, 2, 2, 12, 1) and np.allclose(found.samples[..., -1, 0], [[-1], [-2]], 0.01)


def test_shards_and_resumes_give_the_same_bits(tmp_path):
    def run(**options):
        over = {"k": [0.5, 1, 2], "p": np.linspace(1, -1, 9)}
        return fj.sweep(CUBIC, over, follow="p", sampler=SETTLING, tile=1, **options)

    whole, path = run(), tmp_path / "a.h5"
    assert (run(output=path, shard=(1, 2)).status[[0, 2]] == fj.Status.PENDING).all()
    with pytest.raises(fj.StorageError, match=r"shard\.index=0 "):
        merge(path)
    run(output=path, shard=(0, 2))
    for number in (3, 7, 10):
        (tmp_path / "a.h5.parts" / f"part-{number:06}.npz").unlink()
    resumed = run(output=path)
    assert np.array_equal(resumed.samples, whole.samples) and np.array_equal(resumed.start, whole.start)
    with in_xarray(path) as data:
        assert data.start.dims == ("k", "p", "direction", "variable")


def test_an_axis_may_be_named_like_a_newer_dataset(tmp_path):
    system = from_text({"y": "start - y"}, [0], {"start": 1})
    for name, follow in (("a.h5", None), ("b.h5", "start")):
        found = fj.sweep(system, {"start": [1, 2]}, follow=follow, sampler=SETTLING, output=tmp_path / name)
        assert found.axes["start"].tolist() == [1, 2] and (found.start is None) == (follow is None)


@pytest.mark.parametrize(("follow", "message"), [("q", "follow: .*'q'"), ("initial.y", "cannot be followed")])
def test_refusals(follow, message):
    with pytest.raises(fj.InputError, match=message):
        fj.sweep(CUBIC, {"p": [0, 1], "initial.y": [0, 1]}, follow=follow, sampler=SETTLING)


def test_a_resonance_curve_keeps_its_loop():
    """By harmonic balance, ((1 - w² + 3 a²/8)² + (w/10)²) a² = 0.16 has three roots for w from 1.33 to 1.68."""
    duffing = from_text({"x": "v", "v": "0.4*cos(w*t) - v/10 - x - x^3/2"}, [0, 0], {"w": 1})
    w = np.linspace(1.2, 1.8, 31)
    found = fj.sweep(duffing, {"w": w}, follow="w", dt=0.02, sampler=fj.Extrema("x", 250, 90, 40, "max"))
    up, down = found.samples[:, :, 0, 0].T
    assert (up[w < 1.61] > 1.3).all() and (down[w > 1.39] < 0.6).all()


@pytest.mark.ci_after(2)
@pytest.mark.parametrize(
    ("forcing", "impulse"),
    [
        ("cos(w*t + 1) + sin(1.5*w*t)", None),
        ("cos(w*t)", {"period": "4*pi/(3*w)", "jump": {"y": "y + 1"}}),
        ("heaviside(0.3 - mod(w*t, 2.1))", None),
        ("mod(floor(w*t + 0.5), 3)", None),
        ("0", [{"period": "1/w", "jump": {"y": "y + 1"}}, {"period": "7/w", "jump": {"y": "y/2"}}]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*unsettled")
def test_a_value_starts_on_the_forced_orbit(forcing, impulse):
    """Each w is given twice. The second run is then in step from its start, so it ends as it began."""
    system = from_text({"y": f"{forcing} - y"}, [0], {"w": 1}, impulse=impulse)
    found = fj.sweep(system, {"w": [1.1, 1.1, 1.7, 1.7]}, follow="w", sampler=fj.Trajectory(1, 1, 60.3))
    for w, start in zip([1.1, 1.7], found.start[[1, 3], 0], strict=True):
        again, settled = (fj.solve(system, t_end=61, params={"w": w}, initial=each) for each in (start, [0]))
        period = {"c": 4 * np.pi, "h": 2.1, "m": 3, "0": 7}[forcing[0]] / w
        late = np.interp(0.1 + period * (55 // period), settled.t, settled.u[:, 0])
        assert np.interp(0.1, again.t, again.u[:, 0]) == pytest.approx(late, abs=1e-3)


@pytest.mark.parametrize("forcing", ["t/100", "cos(t/50)"])
def test_a_forcing_that_does_not_repeat_is_in_doubt(forcing):
    system = from_text({"y": f"a*{forcing} - y"}, [0], {"a": 1})
    with pytest.warns(fj.FracjaxWarning, match="phase of the forcing"):
        found = fj.sweep(system, {"a": [0, 1]}, follow="a", sampler=fj.Trajectory(1, 1, 20))
    assert found.doubt.tolist() == [[0, 0], [fj.Doubt.LOST_PHASE] * 2]
