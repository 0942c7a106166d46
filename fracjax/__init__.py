"""Fast bifurcation sweeps for Caputo fractional differential equations with impulses."""

from fracjax import models
from fracjax.analysis.branches import Branches, branches
from fracjax.analysis.equilibria import Equilibrium, equilibria
from fracjax.codes import Regime, Status
from fracjax.errors import FracjaxError, FracjaxWarning, InputError, StorageError
from fracjax.result import Result, load
from fracjax.sampling import Extrema, Poincare, Stroboscopic, Trajectory
from fracjax.solution import Solution
from fracjax.sweeping.many import sweep
from fracjax.sweeping.single import solve
from fracjax.system import Impulse, System
from fracjax.version import __version__

__all__ = [
    "Branches",
    "Equilibrium",
    "Extrema",
    "FracjaxError",
    "FracjaxWarning",
    "Impulse",
    "InputError",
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
    "equilibria",
    "load",
    "models",
    "solve",
    "sweep",
]
