"""The names by which earlier releases imported modules that have moved. Programs and pickles that use them work."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Old name: new name. A package that was split up has none, and only holds its old modules' names.
MOVED = {
    "analysis": None,
    "analysis.branches": "continuation.branches",
    "analysis.delayed": "stability.delayed",
    "analysis.equilibria": "continuation.equilibria",
    "analysis.period": "verdicts.period",
    "analysis.roots": "stability.roots",
    "analysis.series": "verdicts.series",
    "analysis.stability": "stability.criteria",
    "cache": "compilers.cache",
    "cycle_branches": "continuation.cycles.cycle_branches",
    "engines": "compilers.engines",
    "fused": "compilers.fused",
    "fused.code": "compilers.fused.code",
    "fused.kernel": "compilers.fused.kernel",
    "fused.lanes": "compilers.lanes",
    "grants": "environment.grants",
    "jobs.claims": "cli.claims",
    "jobs.run": "api.run",
    "method": "methods.options",
    "models.expression": "models.text.expression",
    "periodic": None,
    "periodic.find": "continuation.cycles.find",
    "result": "results.result",
    "solution": "results.solution",
    "solver.exponentials": "methods.exponentials",
    "solver.weights": "methods.weights",
    "sweeping.run": "sweeping.running.planned",
    "sweeping.solve": "api.solve",
    "sweeping.sweep": "api.sweep",
    "system": "models.system",
}


class _OldNames(MetaPathFinder, Loader):
    """Gives the very module that has the new name, and imports it only when it is asked for."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        return ModuleSpec(name, self, is_package=True) if package == "fracjax" and old in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        if new := MOVED[module.__name__.partition(".")[2]]:
            sys.modules[module.__name__] = import_module(f"fracjax.{new}")


def install() -> None:
    sys.meta_path.insert(0, _OldNames())
