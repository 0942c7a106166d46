"""Imports point one way."""

import ast

from helpers import ROOT

# A module may import only from its own entry and those after it.
LAYERS = [
    "__main__",
    "__init__",
    "cli",
    "jobs",
    "periodic",
    "sweeping",
    "result",
    "summary",
    "solution",
    "cycle_branches",
    "analysis",
    "sampling",
    "solver",
    "engines",
    "fused",
    "models",
    "plotting",
    "cache",
    "storage",
    "model",
    "times",
    "thresholds",
    "switches",
    "dependence",
    "rules",
    "fingerprints",
    "frozen",
    "singular",
    "replay",
    "system",
    "method",
    "checks",
    "limits",
    "grants",
    "progress",
    "printing",
    "angles",
    "codes",
    "errors",
    "lazy",
    "version",
]
ONLY_ARRAYS = {"plotting", "storage", "angles", "codes", "errors", "lazy"}


def test_imports_point_down():
    for path in (ROOT / "fracjax").rglob("*.py"):
        layer = path.relative_to(ROOT / "fracjax").parts[0].removesuffix(".py")
        imports = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
        names = [f"{node.module}.{alias.name}".split(".") for node in imports for alias in node.names]
        used = {name[1] for name in names if name[0] == "fracjax"}
        if layer == "result":  # the one exception: its method `orbit` solves, and imports what it needs when called
            used.remove("jobs")
        assert used <= set(LAYERS[LAYERS.index(layer) :]), path
        assert layer not in ("plotting", "storage") or used <= ONLY_ARRAYS, path
        assert layer != "fused" or used <= {"fused"}, path  # the compiler knows no numerics
        assert layer != "solver" or not used & {"models", "plotting", "storage"}, path
