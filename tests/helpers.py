import shutil
import sys
from pathlib import Path

import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import fracjax as fj

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
COMMAND = [sys.executable, "-m", "fracjax"]
UNWRITABLE = "a|b/a.h5" if sys.platform == "win32" else "/dev/null/a.h5"
# A small job with chaotic points, in 16 parts.
SMALL = [
    "sweep",
    "fig1",
    "order=1",
    "over.delta.num=64",
    "tile=4",
    "sampler.skip=30",
    "sampler.keep=20",
    "step_check=false",
    "plot=false",
]
MODEL = {"equations": {"y": "-k*y"}, "initial": [1], "impulse": {"period": 1, "jump": {"y": "y + 1"}}}
JOB = {"model": MODEL, "over": {"k": np.array([0.5, 1, 2])}, "sampler": {"skip": 40, "keep": 20}, "step_check": False}
# A forced, harvested prey. It turns negative at k = 3, and blows up at k = -3.
FORCED = fj.models.from_text(
    {"x": "x*(1 - x) - x*y/(1 + exp(-x)) + 0.1*sin(t) - 0.1*k*(k + 3) + heaviside(-k)*9*x^2", "y": "tanh(x) - y"},
    [0.5, 0.4],
    {"k": 0, "T": 1.5},
    impulse={"period": "T", "jump": {"x": "0.9*x", "y": "y + 0.1*x"}},
    nonnegative=True,
)


def linear(rate=-1.0, jump=None, initial=1.0, source=0.0):
    """D y = rate y + source, with y -> y + jump at t = 1, 2, ..."""
    impulse = None if jump is None else fj.Impulse(lambda u, p: u + p["jump"], 1.0)
    params = {"rate": rate, "source": source, "jump": jump or 0.0}
    return fj.System(lambda t, u, p: p["rate"] * u + p["source"], ("y",), (initial,), params, impulse)


def mittag_leffler(z, alpha, beta=1):
    with mpmath.workdps(200):
        return float(mpmath.fsum(mpmath.mpf(z) ** k * mpmath.rgamma(mpmath.mpf(alpha) * k + beta) for k in range(1500)))


def slope(steps, errors):
    return np.polyfit(np.log(steps), np.log(errors), 1)[0]


def labels(result):
    """Each point's period, or else the first letter of its regime."""
    pairs = zip(result.regime.ravel(), result.period.ravel(), strict=True)
    return [int(period) or fj.Regime(regime).name[0] for regime, period in pairs]


def exponent_from_neighbours(system, end, gap=1e-7, **options):
    """The largest exponent as the loop fits it, from two nearby solves, over the second half of a run."""
    direction = np.cos(np.arange(1.0, len(system.initial) + 1))
    sampler = fj.Trajectory(end / 2, end / 4000, end / 2)
    one, other = (
        fj.sweep(system, {}, sampler=sampler, initial=np.array(system.initial) + shift * direction, **options)
        for shift in (-gap / 2, gap / 2)
    )
    distance = np.abs(one.samples - other.samples).max(axis=1)
    return np.polyfit(one.time, np.log(distance), 1)[0]


def supplied(supply):
    """A model that reads a value for each day. Fixtures hold this source, so it must not change."""
    return fj.System(lambda t, u, p: (jnp.asarray(supply)[jnp.int32(t)] - p["k"] * u[0],), ["x"], [1.0], {"k": 1.0})


def in_xarray(path):
    pytest.importorskip("h5netcdf", reason="h5netcdf is not installed")
    return pytest.importorskip("xarray", reason="xarray is not installed").open_dataset(path, engine="h5netcdf")


def not_on_windows(cause):
    return pytest.mark.skipif(sys.platform == "win32", reason=f"Windows {cause}")


def copy_folder(source, target):
    """By content alone: Wine lacks the call with which Python copies a file's attributes too."""
    return shutil.copytree(source, target, copy_function=shutil.copyfile)


def on_the_cycle(k, t):
    """y' = -k y, with y -> y + 1 at each whole time."""
    return np.exp(-k * (t - np.ceil(t - 1e-9) + 1)) / -np.expm1(-k)
