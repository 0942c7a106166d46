"""`fracjax cycles`: a job's periodic orbits and their bifurcations."""

from argparse import Namespace

import numpy as np

from fracjax.api.sweep import carried_out, with_warnings
from fracjax.cli import process, report
from fracjax.continuation.cycles.cycle_branches import Cycles
from fracjax.jobs import shipped
from fracjax.jobs.build import build_axes, build_run, build_system, find_cycles
from fracjax.jobs.compose import Override, composed
from fracjax.jobs.jobfile import read_job_file
from fracjax.jobs.outputs import output_path, picture_path
from fracjax.jobs.schema import Job, convert

_OWN_KEYS = ("period", "starts")


def cycles(arguments: Namespace) -> None:
    overrides = [Override.parse(text) for text in arguments.overrides]
    own = {each.key: convert(int, each.value, each.key) for each in overrides if each.key in _OWN_KEYS}
    path, name = shipped.find_job(arguments.job)
    data = composed(read_job_file(path) | {"output": None}, [each for each in overrides if each.key not in own])
    job = convert(Job, data)
    process.start_devices(job.device)
    found = find_cycles(job, build_system(job, path.parent), build_axes(job), **own)
    print(*_listed(found), sep="\n")
    output = output_path(job.output, f"{name}_cycles")
    found.save(output)
    print(f"Wrote {output}")
    if not job.plot or not found.found.any():
        return
    options = job.plot_keys
    picture = picture_path(output, options)
    if len(found.axes) == 2:  # the curves go over the job's own regime map
        run, beside = build_run(job, path.parent), output.with_stem(f"{output.stem}_map")
        regimes = with_warnings(carried_out(run, beside, job.overwrite, progress=job.progress))
        regimes.plot(picture, **vars(options) | {"kind": "regime", "cycles": found, "branches": False})
    else:
        variables = [each for each in options.variables if each in found.variables]
        found.plot(picture, labels=options.labels, variables=variables)
    print(f"Wrote {picture}")


def _listed(found: Cycles) -> list[str]:
    name, variables = found.attrs["model_name"], ", ".join(found.variables)
    if len(found.axes) == 2:
        kinds = [each.kind for each in found.bifurcations]
        counts = ", ".join(f"{kind} {kinds.count(kind)}" for kind in dict.fromkeys(kinds)) or "none"
        return [f"{name}: cycles of period {found.period}. Points located on bifurcation curves: {counts}."]
    order = np.argsort(found.values)
    lines = [f"{name}: {found.found.shape[1]} branch(es) of period {found.period} along {found.axis}, in ({variables})"]
    for branch, states in enumerate(found.state[order].swapaxes(0, 1)):
        exists = np.isfinite(states[:, 0])
        values, stable = found.values[order][exists], found.stable[order, branch][exists]
        spans = report.spans(np.where(stable, "stable", "unstable"), values)
        absent = [each for each, column in zip(found.variables, states[exists].T, strict=True) if not column.any()]
        lacking = f" (without {', '.join(absent)})" if absent else ""
        lines.append(f"  branch {branch}{lacking}: {spans}")
    for each in found.bifurcations:
        state = ", ".join(f"{value:.6g}" for value in each.state)
        branch_text = f" on branch {each.branch}" if each.branch >= 0 else ""
        lines.append(f"{each.kind} at {found.axis} = {each.value:.7g}, at ({state}){branch_text}")
    return lines
