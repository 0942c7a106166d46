"""What a result records about its job, and the fingerprint that tells one job from another."""

import dataclasses
import hashlib
import inspect
import json
import platform
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import yaml

from fracjax.sampling import Stroboscopic
from fracjax.storage.schema import Header
from fracjax.sweeping.auto_step import coarsest_step, with_step
from fracjax.sweeping.fields import field_names
from fracjax.sweeping.machine import Machine
from fracjax.sweeping.planning import Group
from fracjax.sweeping.problem import Problem
from fracjax.system import System
from fracjax.version import __version__

NUMERICS_REVISION = 2  # raise it when a change gives other bits, so that old parts are not mixed with new ones
_COMPILERS = ("jax", "jaxlib", "llvmlite")
_IDENTITY_FORM = 1  # never changes: a finished job stays the same job in every later version


def make_header(problem: Problem, groups: list[Group], machine: Machine, extra: dict[str, Any]) -> Header:
    """The result's layout and attributes. `extra` holds job keys that do not affect the numbers."""
    job = _job(problem)
    histories = sorted({group.plan.history.name for group in groups})
    attrs = {
        "job": _dump({**job, **extra}),
        "job_id": _identity(problem, job),
        "model_name": problem.system.name,
        "model_definition": _definition(problem.system),
        "history": ", ".join([name for name in histories if name != "none"] or histories),
        "scheme": ", ".join(sorted({group.plan.scheme.name for group in groups})),
        "memory": problem.method.memory if problem.system.impulse else "",
        "dt": max(group.step for group in groups),
        "versions": ", ".join(
            [f"fracjax {__version__}", f"python {platform.python_version()}", *_versions(*_COMPILERS, "numpy", "h5py")]
        ),
        "numerics": ", ".join([f"revision {NUMERICS_REVISION}", *_versions(*_COMPILERS)]),
        "device": machine.devices[0].device_kind,
    }
    if problem.automatic:
        attrs["chosen_dt"] = problem.method.dt
    if problem.system.angles:
        attrs["angles"] = json.dumps(problem.system.angles)
    return Header(problem.grid.axes, tuple(problem.system.variables), problem.sampler.keep, field_names(problem), attrs)


@cache
def _versions(*packages: str) -> list[str]:
    return [f"{name} {version(name)}" for name in packages]


def _dump(data: Any) -> str:
    return yaml.safe_dump(data, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120)


def _job(problem: Problem) -> dict[str, Any]:
    """The job file that runs this problem."""
    system, sampler, axes = problem.system, problem.sampler, problem.grid.axes
    settings = {each.name: getattr(sampler, each.name) for each in dataclasses.fields(sampler) if each.init}  # type: ignore[arg-type]
    job: dict[str, Any] = {"model": system.spec or f"(Python) {_name(system.rhs)}"}
    if "order" not in axes:
        job["order"] = problem.order[0] if len(set(problem.order)) == 1 else list(problem.order)
    job["params"] = {name: value for name, value in problem.params.items() if name not in axes}
    job["initial"] = dict(zip(system.variables, problem.initial, strict=True))
    if any(problem.slope):
        job["initial_slope"] = dict(zip(system.variables, problem.slope, strict=True))
    job["over"] = {name: _axis(values) for name, values in axes.items()}
    job["sampler"] = {"kind": sampler.kind} | {
        name: getattr(value, "text", None) or f"(Python) {_name(value)}" if callable(value) else value
        for name, value in settings.items()
        if value is not None
    }
    job["solver"] = dataclasses.asdict(problem.method)
    del job["solver"]["engine"]  # like the device, it changes only the rounding
    if problem.automatic:
        job["solver"]["dt"] = "auto"
    if problem.renormalise is not None:
        job |= {"lyapunov": True, "renormalise": problem.renormalise}
    return job


def _axis(values: np.ndarray) -> Any:
    ends = {"start": float(values[0]), "stop": float(values[-1]), "num": len(values)}
    if len(values) > 4 and np.array_equal(values, np.linspace(values[0], values[-1], len(values))):
        return ends
    if (
        len(values) > 4
        and values.min() > 0
        and np.array_equal(values, np.geomspace(values[0], values[-1], len(values)))
    ):
        return ends | {"log": True}
    return values.tolist()


def _identity(problem: Problem, job: dict[str, Any]) -> str:
    """A hash of all that affects the numbers. Functions count by what they compute, not by their names."""
    model, sampler, system = problem.model, problem.sampler, problem.system
    signal = getattr(sampler.observer(system), "signal", None)
    numbers = {key: value for key, value in job.items() if key != "model"}
    numbers["sampler"] = {name: value for name, value in job["sampler"].items() if not callable(getattr(sampler, name))}
    numbers["params"] = sorted(job["params"].items())
    rules = [rule and rule.digest for rule in (model.rhs, model.jump, signal)]
    period = system.impulse and system.impulse.period
    digest = hashlib.sha256(json.dumps([_IDENTITY_FORM, numbers, rules, period, model.nonnegative]).encode())
    digest.update(" ".join(system.angles).encode())
    if isinstance(sampler, Stroboscopic) and callable(sampler.period):
        fixed = with_step(problem, coarsest_step(problem)) if problem.automatic else problem
        for at in range(0, problem.grid.size, 65536):
            lanes = fixed.lanes(np.arange(at, min(at + 65536, problem.grid.size)))
            digest.update((lanes.spacing * lanes.step).tobytes())
    return digest.hexdigest()[:32]


def _name(function: Any) -> str:
    return getattr(function, "__qualname__", type(function).__qualname__)


def _definition(system: System) -> str:
    """The model as text, for a reader. It is never run."""
    if isinstance(system.spec, dict):
        return _dump(system.spec)
    pieces = [f"# {system.source}"] if system.source else []
    for function in (system.rhs, *([system.impulse.jump] if system.impulse else [])):
        try:
            pieces.append(inspect.getsource(function))
        except (OSError, TypeError):
            pieces.append(f"# The source of {_name(function)} was not available.")
    if system.impulse:
        pieces.append(f"# impulse period: {system.impulse.period}")
    return "\n".join([*pieces, f"# nonnegative: {system.nonnegative}"])
