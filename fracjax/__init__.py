"""Fast bifurcation sweeps for Caputo fractional differential equations with impulses."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from fracjax.codes import Doubt, Regime, Status
from fracjax.errors import FracjaxError, FracjaxWarning, InputError, StorageError
from fracjax.version import __version__

if TYPE_CHECKING:
    from fracjax import models
    from fracjax.analysis.branches import Branches, branches
    from fracjax.analysis.equilibria import Equilibrium, equilibria
    from fracjax.cycle_branches import Bifurcation, Cycles
    from fracjax.jobs.run import run
    from fracjax.periodic.find import cycles
    from fracjax.result import Orbit, Result, load
    from fracjax.sampling import AtImpulses, Extrema, Poincare, Stroboscopic, Trajectory
    from fracjax.solution import Solution
    from fracjax.sweeping.solve import solve
    from fracjax.sweeping.sweep import sweep
    from fracjax.system import Impulse, System

__all__ = [
    "AtImpulses",
    "Bifurcation",
    "Branches",
    "Cycles",
    "Doubt",
    "Equilibrium",
    "Extrema",
    "FracjaxError",
    "FracjaxWarning",
    "Impulse",
    "InputError",
    "Orbit",
    "Poincare",
    "Regime",
    "Result",
    "Solution",
    "Status",
    "StorageError",
    "Stroboscopic",
    "System",
    "Trajectory",
    "__version__",
    "branches",
    "cycles",
    "equilibria",
    "load",
    "models",
    "run",
    "solve",
    "sweep",
]

# Importing JAX takes seconds, so each name's module is imported when the name is first used.
_HOMES = {
    "analysis.branches": ("Branches", "branches"),
    "analysis.equilibria": ("Equilibrium", "equilibria"),
    "cycle_branches": ("Bifurcation", "Cycles"),
    "jobs.run": ("run",),
    "periodic.find": ("cycles",),
    "result": ("Orbit", "Result", "load"),
    "sampling": ("AtImpulses", "Extrema", "Poincare", "Stroboscopic", "Trajectory"),
    "solution": ("Solution",),
    "sweeping.sweep": ("sweep",),
    "sweeping.solve": ("solve",),
    "system": ("Impulse", "System"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f"fracjax.{home}"), name))
    if name.isidentifier() and not name.startswith("_") and find_spec(f"fracjax.{name}"):
        return import_module(f"fracjax.{name}")
    raise AttributeError(f"module 'fracjax' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
