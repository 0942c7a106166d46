"""The modules that defined release 0.2.0's public names still import, and its pickles open."""

import pickle
import subprocess
import sys
from importlib import import_module

import numpy as np
import pytest
from helpers import FIXTURES

import fracjax as fj
from fracjax.aliases import MOVED

HOMES = {
    "analysis.branches": "Branches branches",
    "analysis.equilibria": "Equilibrium equilibria",
    "codes": "Regime Status",
    "cycle_branches": "Bifurcation Cycles",
    "errors": "FracjaxError FracjaxWarning InputError StorageError",
    "jobs.run": "run",
    "models.catalogue": "get names",
    "models.text": "from_text",
    "periodic.find": "cycles",
    "result": "Orbit Result load",
    "sampling.events": "AtImpulses Extrema Poincare",
    "sampling.timed": "Stroboscopic Trajectory",
    "solution": "Solution",
    "sweeping.solve": "solve",
    "sweeping.sweep": "sweep",
    "system": "Impulse System",
}


@pytest.mark.parametrize("home", HOMES)
def test_a_public_name_is_where_it_was(home):
    for name in HOMES[home].split():
        public = getattr(fj.models if home.startswith("models.") else fj, name)
        assert getattr(import_module(f"fracjax.{home}"), name) is public


def test_an_old_name_gives_the_very_module():
    for old, new in MOVED.items():
        assert new is None or import_module(f"fracjax.{old}") is import_module(f"fracjax.{new}")


def test_an_old_name_imports_no_more_than_it_did():
    program = "import sys, fracjax.result, fracjax.system; print(fracjax.result.load, 'jax' in sys.modules)"
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert "function load" in printed and "False" in printed


def test_pickles_of_release_2_open():
    """Of y' = -k y(t - 0.1) at k = 1 and 2, and of y' = -y."""
    result, orbit, solution, (rest,) = pickle.loads((FIXTURES / "release2.pickle").read_bytes())
    assert result.samples.shape == (2, 3, 1) and not result.doubt.any() and "k = 2" in str(orbit)
    assert solution.u[-1, 0] == pytest.approx(np.exp(-1)) and not solution.doubt and rest.verdict(1) == "stable"
