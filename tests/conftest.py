import gc
import os
import warnings
from collections import Counter
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

import fracjax as fj
from fracjax.cli.main import main

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
gc.set_threshold(200_000)  # as the command does: tracing makes millions of lasting objects


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache, shared with the commands that the tests start. scripts/test names one that outlasts the run."""
    base = tmp_path_factory.getbasetemp()
    fresh = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    folder = Path(os.environ.get("FRACJAX_TEST_CACHE") or fresh)
    folder.mkdir(mode=0o700, exist_ok=True)
    os.environ.update(FRACJAX_CACHE=str(folder), MPLBACKEND="Agg")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


@pytest.fixture(scope="session")
def pests():
    return fj.models.get("impulsive_bd")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command line in an empty folder, checks its exit code, and returns all that it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*words, code=0):
        with warnings.catch_warnings():
            returned = main([str(word) for word in words])
        printed = "".join(capsys.readouterr())
        assert returned == code, printed
        return printed

    return run


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    cases = Counter()
    for item in items:
        if (first := item.get_closest_marker("ci_after")) and not item.get_closest_marker("slow"):
            cases[item.function] += 1
            if cases[item.function] > first.args[0]:
                item.add_marker("ci")


def pytest_terminal_summary(terminalreporter):
    """Prints what tests have recorded as a "report"."""
    for test in sorted(terminalreporter.stats.get("passed", []), key=lambda test: test.head_line):
        for text in (text for name, text in test.user_properties if name == "report"):
            terminalreporter.write_line(f"{test.head_line}: {text}")
