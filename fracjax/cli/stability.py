"""`fracjax stability`: a model's equilibria, or their branches along one axis."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fracjax import checks, models
from fracjax.cli import process, report
from fracjax.continuation.branches import Branches, branches
from fracjax.continuation.equilibria import equilibria, search_box
from fracjax.errors import InputError, unknown
from fracjax.jobs import shipped
from fracjax.jobs.build import build_axes, build_system
from fracjax.jobs.compose import Override, composed
from fracjax.jobs.jobfile import read_job_file
from fracjax.jobs.schema import Job, convert
from fracjax.models.system import System

_KEYS = ("model", "order", "params", "initial", "over", "box", "output", "plot", "solver.engine")


def stability(arguments: Namespace) -> None:
    overrides = [Override.parse(text) for text in arguments.overrides]
    for override in overrides:
        if override.path[0] not in _KEYS and override.key not in _KEYS:
            raise unknown("stability", "key", override.path[0], _KEYS)
    data, folder, name = _job_of(arguments.model)
    job = convert(Job, composed(data | {"output": None}, overrides))
    process.start_devices("cpu")
    system = build_system(job, folder)
    start = checks.per_variable("initial", {} if job.initial is None else job.initial, system.variables, system.initial)
    system = replace(system, initial=start)  # it fixes the value of each conserved sum
    order = checks.orders(1.0 if job.order is None else job.order, system.variables)
    axes = {
        axis: values
        for axis, values in build_axes(job).items()
        if not axis.startswith("initial.") and axis not in job.params
    }
    shown = ", ".join(f"{each:g}" for each in (order if len(set(order)) > 1 else order[:1]))
    options: dict[str, Any] = {"order": order, "box": job.box or None, "engine": job.solver.engine}
    found = equilibria(system, job.params, **options)
    values = ", ".join(f"{key} = {value:g}" for key, value in system.with_defaults(job.params).items())
    print(f"{system.name} with {values or 'no parameters'}: {len(found)} equilibria ({', '.join(system.variables)})")
    bounds = zip(system.variables, search_box(system, job.box or None), strict=True)
    print(
        f"Searched {', '.join(f'{x} from {low:.4g} to {high:.4g}' for x, (low, high) in bounds)}; `box` changes that."
    )
    if found and found[0].conserved is not None:
        count = len(found[0].conserved)
        print(f"The equations conserve {count} sum(s) of the variables, held here at the initial state's value.")
    for each in found:
        print(f"({', '.join(f'{value:.8g}' for value in each.state)}): {each.type}, {each.verdict()} at order {shown}")
        if not each.delayed:
            eigenvalues = ", ".join(map(_complex, each.eigenvalues))
            print(f"    eigenvalues {eigenvalues}; critical order {each.critical_order:.6f}")
    if any(each.delayed for each in found):
        print("With delays, the verdicts rest on the zeros of det(diag(s^order) - A - Σ B exp(-s delay)).")
    elif len(set(order)) > 1:
        rule = "the zeros of det(diag(s^order) - J)" if max(order) <= 1 else "no criterion here, since one is above 1"
        print(f"The orders differ, so the critical order does not apply. The verdicts rest on {rule}.")
    if len(axes) > 1:
        axes.pop("order", None)  # the Hopf curve already spans the orders
    if axes:
        _show_branches(job, name, system, branches(system, axes, job.params, **options), shown)
    elif job.output:
        raise InputError("output: without an axis there is no picture to write. Give one under `over`.")


def _show_branches(job: Job, name: str, system: System, curves: Branches, order: str) -> None:
    aside = ", with the jumps left out" if system.impulse else ""
    constant = (curves.state == curves.state[0]).all() and (curves.critical_order == curves.critical_order[0]).all()
    if constant and curves.axis in system.params and len(curves.values) > 1:
        print(f"{curves.axis} does not change these equilibria{aside}, so no branches are drawn.")
        return
    print(*_changes(curves), sep="\n")
    if job.plot:
        path = Path(job.output or f"results/{name}_stability.{job.plot_keys.format}").expanduser()
        at = "" if curves.axis == "order" else f" at order {order}"
        curves.plot(path, title=f"Equilibria of {name}{at}{aside}")
        print(f"Wrote {path}")


def _job_of(target: str) -> tuple[dict[str, Any], Path, str]:
    if not shipped.users_file(target):
        if target in models.names() or ".py:" in target:
            return {"model": target}, Path(), target.rpartition(":")[2]
        if target not in shipped.job_names():
            raise unknown("stability", "model, job or file", target, [*models.names(), *shipped.job_names()])
    path, name = shipped.find_job(target)
    return read_job_file(path), path.parent, name


def _complex(value: complex) -> str:
    return f"{value.real:.6g}" + (f"{value.imag:+.6g}i" if value.imag else "")


def _changes(curves: Branches) -> list[str]:
    lines = [f"Along {curves.axis}:"]
    for branch, verdicts in enumerate(curves.verdict.T):
        spans = report.spans(verdicts, curves.values)
        start = curves.state[np.flatnonzero(verdicts != "")[0], branch]
        lines.append(f"  the branch from ({', '.join(f'{value:.4g}' for value in start)}) is {spans}")
    return lines
