"""From one point of a result to its orbit."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fracjax import checks
from fracjax.codes import Doubt, Regime, Status
from fracjax.errors import FracjaxWarning, InputError, warn
from fracjax.jobs.build import build_problem
from fracjax.jobs.schema import Job, convert
from fracjax.models.system import System, require_system
from fracjax.models.traced.model import Model
from fracjax.plotting.view import stored_job
from fracjax.results.portrait import path_through_window
from fracjax.results.result import Orbit, Result
from fracjax.results.summary import cycle_time
from fracjax.storage.identity import Likeness, likeness
from fracjax.storage.schema import DIRECTION, MemoryStore
from fracjax.storage.selection import select
from fracjax.sweeping.grid import Grid
from fracjax.sweeping.machine import Machine, kept_to
from fracjax.sweeping.problem import Problem
from fracjax.sweeping.running.header import job_attrs
from fracjax.sweeping.running.planned import Run

_PERIODIC_CYCLES, _IRREGULAR_CYCLES = 8, 40  # in a series; or three periods, if that is more
_SAME_CYCLE = 1e-3  # of the samples' size
_ASK = "Pass its System as `model`, or on the command line model=file.py:name."
_VISIBLE = 1e-3  # of the greatest distance from rest


def orbit_of(result: Result, at: Mapping[str, float] | None, model: System | None, start: float | None) -> Orbit:
    point, held = _one_point(result, at or {})
    with kept_to("cpu"):
        whole, has_its_sampler = _problem_of(result, model)
        problem, machine = _at_point(whole, result, point, held), Machine.find("cpu")
        again = Run(problem, machine, progress=False)
        again.warns = False  # the result has given its own
        judged = again.in_memory()
        if has_its_sampler and _is_another_cycle(result, point, judged):
            or_else = ", or the model has changed where no hash can see" if "unhashed" in judged.attrs else ""
            warn(f"orbit: solved again, this point ends elsewhere. Its transient is sensitive to rounding{or_else}.")
        verdict = judged if has_its_sampler else Result(_taken(result, point))
        regime = Regime(verdict.regime.item())
        failure = judged.failed_at.item() if judged.status.item() != Status.OK else None
        from_the_start = start is None and (regime == Regime.EQUILIBRIUM or failure is not None)
        path = path_through_window(problem, machine, 0.0 if from_the_start else start, failure)
        lanes = problem.lanes(np.zeros(1, int))
    store = _with_verdict(path, verdict, judged)
    for flag in Doubt(int(store.arrays["doubt"].item() & ~result.doubt.flat[point[0]])):
        warn(f"orbit: it is in doubt ({flag.name}): {flag.meaning}.")
    store.header.attrs |= {key: result.attrs[key] for key in ("step_check", "exponents") if key in result.attrs}
    if lanes.delays is not None and lanes.delays.any():
        store.header.attrs["delay"] = float(lanes.delays.max() * lanes.step[0])
    stride = problem.sampler.samples_per_cycle
    orbit = Orbit(store, held, cycle_time(verdict.time.ravel(), stride * verdict.period.item()))
    labels = stored_job(result.store).get("plot", {}).get("labels", {})
    orbit.plot_options = {"labels": {name: text for name, text in labels.items() if name in result.variables}}
    if start is None and failure is None:
        span = _approach(orbit) if regime == Regime.EQUILIBRIUM else _last_cycles(verdict, stride, orbit.t)
        orbit.plot_options["limits"] = {"t": span} if span else {}
    return orbit


def _with_verdict(path: Result, verdict: Result, judged: Result) -> MemoryStore:
    """A time series says nothing of a period, so that and the exponents come from the runs that do."""
    sources = dict.fromkeys(path.store.header.fields, path) | {"regime": verdict, "period": verdict}
    sources |= {name: judged for name in ("lyapunov", "spectrum") if name in judged.store.header.fields}
    arrays = {name: source.store.take(name, np.zeros(1, int)) for name, source in sources.items()}
    arrays["doubt"] |= judged.doubt.item()
    return MemoryStore(replace(path.store.header, fields=tuple(arrays)), arrays)


def _one_point(result: Result, at: Mapping[str, float]) -> tuple[np.ndarray, dict[str, float]]:
    """Its number, as an array of one, and each axis's value there."""
    if not isinstance(at, Mapping):
        raise InputError(f"at: expected a value for each axis by name, for {', '.join(result.axes)}.")
    first_way = {DIRECTION: 1.0} if result.start is not None else {}
    wanted = first_way | {name: checks.number(f"at.{name}", value) for name, value in at.items()}
    points, free, held = select(result.store.header, wanted)
    if free:
        example = " ".join(f"at.{name}={values[len(values) // 2]:g}" for name, values in free.items())
        raise InputError(f"at: an orbit is one point, so give a value for {' and '.join(free)}, as in {example}.")
    return points.reshape(1), held


def _problem_of(result: Result, model: System | None) -> tuple[Problem, bool]:
    """The result's problem, and whether it has its own sampler. Nothing that a file names is ever run."""
    if result.problem is None or model is not None:
        problem, has_its_sampler = _from_stored_job(result, model)
    else:  # traced again, since in a notebook the values that its functions read may have changed
        problem, has_its_sampler = replace(result.problem, model=Model.of(result.problem.system)), True
    if has_its_sampler and likeness(result.attrs, job_attrs(problem)) is Likeness.DIFFERENT:
        raise InputError(f"model: it does not compute what the one that made this result did. {_ASK}")
    return problem, has_its_sampler


def _from_stored_job(result: Result, model: System | None) -> tuple[Problem, bool]:
    data = stored_job(result.store)
    data.pop("plot", None)
    stored_model, sampler = data["model"], data["sampler"]
    if model is None and isinstance(stored_model, str) and (":" in stored_model or stored_model.startswith("(")):
        raise InputError(
            f"model: this result came from the Python model {stored_model}, which a file cannot run. {_ASK}"
        )
    if model is not None and tuple(require_system(model).variables) != result.variables:
        raise InputError(f"model: its variables are not the result's, which are {', '.join(result.variables)}.")
    in_python = [key for key, value in sampler.items() if str(value).startswith("(Python)")]
    if "period" in in_python:  # only the window matters
        ends = np.nanmax(result.time[..., -1]) * np.array([sampler["skip"] / (sampler["skip"] + sampler["keep"]), 1])
        data["sampler"] = {"kind": "trajectory", "transient": ends[0], "duration": np.ptp(ends), "every": np.ptp(ends)}
    elif in_python:
        sampler["variable"] = result.variables[0]
    with warnings.catch_warnings(action="ignore", category=FracjaxWarning):
        problem = build_problem(convert(Job, data), Path(), model)
    return problem, not in_python


def _at_point(problem: Problem, result: Result, point: np.ndarray, held: dict[str, float]) -> Problem:
    """With the step and the start that the point had, and with its exponent."""
    over = {name: [value] for name, value in held.items()}
    if result.start is not None:
        over = {name: value for name, value in over.items() if name != DIRECTION and not name.startswith("initial.")}
        start = result.store.take("start", point)[0]
        if np.isnan(start).any():
            raise InputError("at: this point is not solved yet, so its start is not known. Finish the run first.")
        problem = replace(problem, initial=tuple(start.tolist()))
    engine = "xla" if result.attrs.get("engine") == "xla" else "auto"
    method = replace(problem.method, dt=result.attrs.get("chosen_dt", problem.method.dt), engine=engine)
    problem = replace(problem, grid=Grid(problem.system, over), method=method, automatic=False)
    lacks_exponent = method.scheme == "pece" and any(np.any(order == 1) for order in problem.orders)
    return replace(problem, renormalise=None if lacks_exponent else problem.renormalise or 0.0)


def _taken(result: Result, point: np.ndarray) -> MemoryStore:
    header = replace(result.store.header, axes={})
    return MemoryStore(header, {name: result.store.take(name, point) for name in header.fields})


def _is_another_cycle(result: Result, point: np.ndarray, again: Result) -> bool:
    """Whether a point that had settled has not come to the same place."""
    if result.store.take("regime", point)[0] > Regime.PERIODIC:
        return False
    plain = ~np.isin(result.variables, again.problem.system.angles)
    before, now = (
        each.reshape(-1, len(plain))[:, plain] for each in (result.store.take("samples", point), again.samples)
    )
    before, now = (each[np.isfinite(each).all(axis=1)] for each in (before, now))
    if not (before.size and now.size):
        return bool(before.size)
    return bool(np.abs(before - now[-1]).max(axis=1).min() > _SAME_CYCLE * np.abs(before).max())


def _approach(orbit: Orbit) -> list[Any] | None:
    """The times in which an orbit that comes to rest can be seen to move."""
    distance = np.abs(orbit.u - orbit.u[-1])
    moving = orbit.t[(distance > _VISIBLE * distance.max(axis=0)).any(axis=1)]
    return [0.0, float(min(1.5 * moving[-1], orbit.t[-1]))] if moving.any() else None


def _last_cycles(verdict: Result, stride: int, t: np.ndarray) -> list[Any] | None:
    """The times of as many as a reader can tell apart in a series, if the orbit holds more."""
    times, period = verdict.time[np.isfinite(verdict.time)], verdict.period.item()
    count = stride * (max(_PERIODIC_CYCLES, 3 * period) if period else _IRREGULAR_CYCLES)
    if not 0 < count < len(times) or (first := t[-1] - (times[-1] - times[-1 - count])) <= t[0]:
        return None
    return [float(first), float(t[-1])] if first < t[-1] else None
