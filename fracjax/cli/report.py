"""What the commands print."""

import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fracjax.codes import Regime, Status
from fracjax.plotting.view import stored_job, verdict_text
from fracjax.result import Result, step_check_text
from fracjax.storage.parts import PartsStore
from fracjax.storage.selection import select

if TYPE_CHECKING:
    from fracjax.sweeping.estimate import Estimate

_MOST_LINES, _MOST_CHANGES = 6, 20


def quoted(path: Path) -> str:
    return shlex.quote(str(path))


def _counts(codes: np.ndarray, kind: type[Status] | type[Regime]) -> dict[Status | Regime, int]:
    return {kind(code): int(count) for code, count in enumerate(np.bincount(codes.ravel())) if count}


def outcome(result: Result, with_warnings: bool = False) -> str:
    """A finished run in a line or two. A failed step check is otherwise left to its warning."""
    statuses = ", ".join(f"{count:,} {code.name}" for code, count in _counts(result.status, Status).items())
    method = f"history {result.history}, dt {result.dt:.6g}, engine {result.engine}"
    lines = [f"{statuses} in {result.attrs['wall_time']:.1f} s ({method})."]
    if verdict := verdict_text(result.store):
        lines.append(f"Regime: {verdict}.")
    if result.attrs["memory"] == "full" and result.history != "none" and (result.status == Status.LEFT_DOMAIN).any():
        lines.append(
            "Full memory of the jumps can drive a solution negative. Compare solver.memory=carried or restart."
        )
    if result.step_check and result.step_check["passed"]:
        lines.append(step_check_text(result.step_check))
    return "\n".join(lines + [f"warning: {text}" for text in result.warnings() if with_warnings])


def info(result: Result, path: Path, at: Mapping[str, float]) -> str:
    """All that a reader wants to know of a result, without reading its samples."""
    attrs, job = result.attrs, stored_job(result.store)
    lines = [f"{path}: {attrs['model_name']}, variables {', '.join(result.variables)}"]
    if isinstance(result.store, PartsStore):
        waiting = int((result.status == Status.PENDING).sum())
        action = "Run the job again to resume it." if waiting else f"Run: fracjax merge {quoted(path)}"
        lines.append(
            f"UNFINISHED: {result.status.size - waiting:,} of {result.status.size:,} points are done. {action}"
        )
    lines += [
        f"axis {name}: {len(values):,} values from {values[0]:g} to {values[-1]:g}"
        for name, values in result.axes.items()
    ]
    lines += [f"order: {job['order']}"] if "order" in job else []
    for section in ("params", "sampler"):
        lines.append(f"{section}: {', '.join(f'{key} {value}' for key, value in job[section].items())}")
    memory = f", memory {attrs['memory']}" if attrs["memory"] else ""
    lines.append(f"method: scheme {attrs['scheme']}, history {result.history}, dt {result.dt:.6g}{memory}")
    lines.append(
        f"run: {attrs.get('wall_time', 0):.1f} s on {attrs['device']}, engine {result.engine}; {attrs['versions']}"
    )
    lines += [
        f"status {code.name}: {count:,} ({Status(code).meaning})"
        for code, count in _counts(result.status, Status).items()
    ]
    lines.append(
        "regimes: "
        + ", ".join(f"{code.name.lower()} {count:,}" for code, count in _counts(result.regime, Regime).items())
    )
    for name, dead in zip(result.variables, np.moveaxis(result.extinct, -1, 0), strict=True):
        if dead.any():
            spans = (
                f", {axis} from {v[i].min():g} to {v[i].max():g}"
                for (axis, v), i in zip(result.axes.items(), np.argwhere(dead).T, strict=True)
            )
            lines.append(f"{name} died out at {dead.sum():,} points{''.join(spans)}")
    if result.lyapunov is not None and np.isfinite(result.lyapunov).any():
        lines.append(
            f"largest Lyapunov exponent: from {np.nanmin(result.lyapunov):.4g} to {np.nanmax(result.lyapunov):.4g}"
        )
    lines += _spectrum_lines(result)
    if result.step_check is None or result.step_check["passed"]:
        lines.append(step_check_text(result.step_check) if result.step_check else "No step check was made.")
    return "\n".join([*lines, *(f"warning: {text}" for text in result.warnings()), *_period_changes(result, at)])


def _spectrum_lines(result: Result) -> list[str]:
    if result.spectrum is None or result.dimension is None or np.isnan(result.spectrum).all():
        return []

    def span(values: np.ndarray) -> str:
        low, high = np.nanmin(values), np.nanmax(values)
        return f"{low:.4g}" if low == high else f"from {low:.4g} to {high:.4g}"

    lines = [
        f"spectrum: {'; '.join(span(each) for each in np.moveaxis(result.spectrum, -1, 0) if not np.isnan(each).all())}"
    ]
    if np.isfinite(result.dimension).any():
        lines.append(f"Kaplan-Yorke dimension: {span(result.dimension)} (time is not counted as a variable)")
    elif result.attrs["memory"] == "restart" or result.history == "none":
        lines.append("No Kaplan-Yorke dimension: the sum of these exponents is not negative.")
    else:
        lines.append("No Kaplan-Yorke dimension: with memory no direction decays exponentially.")
    if result.hyperchaotic is not None and (chaotic := (result.regime == Regime.CHAOTIC).sum()):
        lines.append(
            f"hyperchaos (two positive exponents): {result.hyperchaotic.sum():,} of {chaotic:,} chaotic points"
        )
    return lines


def _period_changes(result: Result, at: Mapping[str, float]) -> list[str]:
    _, free, held = select(result.store.header, at)
    if not free:
        return []
    along = max(free, key=lambda name: len(free[name]))
    others = {name: values for name, values in free.items() if name != along}
    shape = tuple(len(values) for values in others.values())
    if np.prod(shape) > _MOST_LINES:
        example = " ".join(f"at.{name}={values[0]:g}" for name, values in others.items())
        return [f"To list the changes of period along {along}, add {example}."]
    lines = []
    for index in np.ndindex(shape):
        place = held | {name: float(values[i]) for (name, values), i in zip(others.items(), index, strict=True)}
        changes = result.period_changes(place)
        where = "".join(f", at {name} = {value:g}" for name, value in place.items())
        lines.append(f"changes of period along {along}{where}:{'' if changes else ' none'}")
        lines += ["  (none: an equilibrium, or an orbit that does not repeat)"] * any(0 in each[2:] for each in changes)
        lines += [
            f"  period {old or 'none'} -> {new or 'none'} between {low:.6g} and {high:.6g}"
            for low, high, old, new in changes[:_MOST_CHANGES]
        ]
        lines += [f"  and {len(changes) - _MOST_CHANGES} more"] * (len(changes) > _MOST_CHANGES)
    return lines


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"


def dry_run(output: Path, cost: "Estimate", shards: int) -> str:
    each = f" ({cost.seconds / min(shards, cost.parts):,.1f} s for each of {shards} shards)" if shards > 1 else ""
    return "\n".join(
        [
            f"Dry run of {output}; nothing is written.",
            f"  points: {cost.points:,} in {cost.parts:,} parts, up to {cost.steps:,} steps each",
            f"  memory: about {_size(cost.memory)} with {cost.workers} workers",
            f"  file size: at most {_size(cost.file_bytes)}, and as much again for parts until they are merged",
            f"  estimated time: {cost.seconds:,.1f} s{each}, from a short trial; "
            "compiling and the step check add to it",
        ]
    )
