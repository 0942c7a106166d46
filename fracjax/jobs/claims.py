"""`fracjax claims`: what the five papers state, beside what the shipped jobs compute."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fracjax.analysis.equilibria import Equilibrium, equilibria
from fracjax.codes import Regime, Status
from fracjax.errors import FracjaxWarning
from fracjax.jobs import shipped
from fracjax.jobs.build import build_axes, build_run, build_system, find_cycles
from fracjax.jobs.compose import Override, composed
from fracjax.jobs.jobfile import read_job_file
from fracjax.jobs.schema import Job, convert
from fracjax.result import Result

_INTRODUCTION = """# The five papers

`fracjax claims -o docs/papers.md` writes this page from real runs. Each row sets a statement of a paper beside the
value that the command in its last column computes. "Differs" says only that the printed equations and parameters give
another value. A printed number agrees if it is within half a percent, and a printed order if it is within 0.001.
We had the papers' text, not their images. `fracjax figures all` draws every figure; the pictures are in
[results/](../results).
"""


class Claim(NamedTuple):
    stated: str
    computed: str
    holds: bool
    command: str


def _job(words: str) -> Job:
    name, *overrides = words.split()
    data = read_job_file(shipped.folder("sweeps") / f"{name}.yaml")
    return convert(Job, composed(data | {"step_check": False}, [Override.parse(each) for each in overrides]))


def _sweep(words: str) -> tuple[Result, str]:
    return build_run(_job(words), shipped.folder("sweeps")).in_memory(), f"fracjax sweep {words}"


def _equilibrium(name: str, near: tuple[float, ...]) -> tuple[Equilibrium, str]:
    job = _job(name)
    found = equilibria(build_system(job, shipped.folder("sweeps")), job.params)
    return min(found, key=lambda each: float(np.abs(each.state - near).max())), f"fracjax stability {name}"


def _point(values: np.ndarray | tuple[float, ...]) -> str:
    return f"({', '.join(f'{value:.7g}' for value in values)})"


def _located(where: str, name: str, printed: tuple[float, ...]) -> Claim:
    found, command = _equilibrium(name, printed)
    return Claim(
        f"{where}: an equilibrium at {_point(printed)}",
        _point(found.state),
        np.allclose(found.state, printed, 0.005, 0),
        command,
    )


def _judged(where: str, name: str, near: tuple[float, ...], order: float, stated: str) -> Claim:
    found, command = _equilibrium(name, near)
    computed = f"{_point(found.state)} is {found.verdict(order)}; critical order {found.critical_order:.6f}"
    return Claim(
        f"{where}: {stated} at order {order:g}", computed, found.verdict(order) == stated, f"{command} order={order:g}"
    )


def _hopf(where: str, name: str, near: tuple[float, ...], printed: float) -> Claim:
    found, command = _equilibrium(name, near)
    computed = f"critical order {found.critical_order:.6f}"
    return Claim(
        f"{where}: a Hopf bifurcation at order {printed:g}",
        computed,
        abs(found.critical_order - printed) <= 0.001,
        command,
    )


def _span(result: Result, chosen: np.ndarray) -> str:
    (name, values), *_ = result.axes.items()
    return (
        f"{chosen.sum()} of {chosen.size} values ({name} {values[chosen].min():.3g} to {values[chosen].max():.3g})"
        if chosen.any()
        else "no value"
    )


def _alidousti() -> Iterator[Claim]:
    result, command = _sweep("fig1 order=1 lyapunov=true")
    for regime in (Regime.QUASIPERIODIC, Regime.CHAOTIC):
        chosen = result.regime == regime
        yield Claim(f"Fig. 1(a): {regime.name.lower()} motion", f"at {_span(result, chosen)}", chosen.any(), command)
    changes = result.period_changes()
    doublings = [f"{old} to {new} by {high:.3f}" for _, high, old, new in changes if new == 2 * old > 0][:3]
    halvings = [f"{old} to {new} by {high:.3f}" for _, high, old, new in changes if (old, new) in ((4, 2), (2, 1))]
    yield Claim("Fig. 1(a): cycles that double", f"period {', '.join(doublings)}", len(doublings) > 1, command)
    yield Claim("Fig. 1(a): then period halving", f"period {', '.join(halvings)}", bool(halvings), command)
    result, command = _sweep("examples/coexistence")
    periods = np.where(result.regime == Regime.PERIODIC, result.period, np.nan)
    several = np.fmax.reduce(periods, axis=1) > np.fmin.reduce(periods, axis=1)
    yield Claim(
        "Fig. 1(a): coexisting attractors",
        f"three starts reach cycles of different periods at {several.sum()} of {several.size} values",
        several.any(),
        command,
    )
    result, command = _sweep("examples/hysteresis")
    up, down = np.moveaxis(result.samples[..., 0].max(axis=-1), -1, 0)
    loop = (result.period > 0).all(axis=-1) & (np.abs(up - down) > 0.05 * up)
    yield Claim(
        "Fig. 1(a): the same, as hysteresis",
        f"up and down give different cycles at {_span(result, loop)}",
        loop.any(),
        command,
    )
    for figure in (1, 3, 5):
        job = _job(words := f"fig{figure} order=1")
        found = find_cycles(job, build_system(job, shipped.folder("sweeps")), build_axes(job))
        flips = [each.value for each in found.bifurcations if each.kind == "flip"]
        computed = f"the first flip is at delta = {flips[0]:.6g}" if flips else "no flip"
        yield Claim(
            f"Fig. {figure}(a): the cycle of period 1 doubles", computed, bool(flips), f"fracjax cycles {words}"
        )
    for figure, gamma, stated in ((3, 0.01, True), (4, 0.02, False)):
        result, command = _sweep(f"fig{figure} order=1 lyapunov=true")
        chaotic = result.regime == Regime.CHAOTIC
        yield Claim(
            f"Fig. {figure}(a): {'chaos' if stated else 'no chaos'} at γ = {gamma}",
            f"chaotic at {_span(result, chaotic)}",
            chaotic.any() == stated,
            command,
        )
    for figure in range(2, 6):
        for memory in ("full", "restart", "carried"):
            result, command = _sweep(f"fig{figure} solver.memory={memory} lyapunov=true")
            chaotic, doubled = result.regime == Regime.CHAOTIC, result.period == 2
            left = np.mean(result.status == Status.LEFT_DOMAIN)
            computed = f"period 2 at {_span(result, doubled)}; chaotic at {_span(result, chaotic)}; "
            computed += f"{left:.0%} leave the domain"
            yield Claim(
                f"Fig. {figure}(b), read as `{memory}`: period 2 and no chaos",
                computed,
                doubled.any() and not chaotic.any(),
                command,
            )


def _rahman() -> Iterator[Claim]:
    yield _judged("Case 1", "rahman/fig2", (1, 0), 0.9, "stable")
    yield _located("Case 2", "rahman/fig4", (0.3278, 0.4682))
    yield _judged("Case 2", "rahman/fig5", (0.3278, 0.4682), 0.8, "stable")
    yield _located("Case 3", "rahman/fig6", (0.00263, 0.529))
    yield _hopf("Case 3", "rahman/fig6", (0.00263, 0.529), 0.975434)
    for figure, order, stated in ((6, 0.95, "stable"), (7, 0.985, "unstable"), (8, 1, "unstable")):
        yield _judged(f"Fig. {figure}", f"rahman/fig{figure}", (0.00263, 0.529), order, stated)


def _charif() -> Iterator[Claim]:
    yield _judged("Fig. 1", "charif/fig1", (0, 11.7), 0.8, "stable")
    for figure, order in ((2, 0.9), (3, 0.9), (4, 0.9), (5, 0.9), (6, 0.8)):
        yield _judged(f"Fig. {figure}", f"charif/fig{figure}", (8, 5), order, "stable")
    yield _judged("Figs. 8-9", "charif/fig8", (8, 5), 0.88, "unstable")
    result, command = _sweep("charif/fig8")
    ending = f"{Status(result.status.item()).name} at t = {float(result.failed_at):.1f}"
    ending += "; the paper's bound needs rc > 1, and rc is 0.2"
    yield Claim(
        "Figs. 8-9: the orbit leaves the equilibrium", ending, bool(result.regime != Regime.EQUILIBRIUM), command
    )


def _deepak() -> Iterator[Claim]:
    first, second = (0.7, 0.01, 0.5), (0.7, 0.04, 0.3)
    yield _located("First set", "deepak/fig1", first)
    yield _judged("Figs. 1-2", "deepak/fig1", (0.8, 0.05, 0.34), 1, "unstable")
    yield _judged("Figs. 3-4", "deepak/fig3", (0.8, 0.05, 0.34), 0.94, "stable")
    yield _located("Second set", "deepak/fig5", second)
    yield _judged("Figs. 5-6", "deepak/fig5", second, 1, "unstable")
    for order in (0.92, 0.84, 0.76, 0.64):
        yield _judged("Figs. 7-9", "deepak/fig5", second, order, "stable")
    yield _hopf("Figs. 10-12", "deepak/fig5", second, 0.41)


def _ghaziani() -> Iterator[Claim]:
    for figure, near, printed in ((1, (0.59, 0.06), 1.5649), (2, (0.04, 0.1), 1.5695)):
        where, name = f"Fig. {figure}", f"ghaziani/fig{figure}"
        found, command = _equilibrium(name, near)
        angle = found.critical_order * np.pi / 2
        yield Claim(f"{where}: arg λ = {printed}", f"{angle:.5f}", abs(angle - printed) * 2 / np.pi <= 0.001, command)
        yield _judged(f"{where}, a cycle round the equilibrium", name, near, 1, "unstable")
        yield _judged(where, name, near, 0.98, "stable")


_PAPERS = {
    "Alidousti, Fardi and Al-Omari (2023): `impulsive_bd`": _alidousti,
    "Rahman and Hassan (2022): `scaled_bd`": _rahman,
    "Charif, Helal, Lakmeche and Helal: `logistic_predator`": _charif,
    "Deepak, Muthukumar, Magudeeswaran and Siva Pradeep (2024): `eco_epidemic`": _deepak,
    "Khoshsiar Ghaziani and Alidousti (2016): `anti_predator`": _ghaziani,
}
_NOTE = (
    "The paper defines two meanings of an impulse, `full` and `restart`, and does not say which it plots, so both are "
    "tested. `carried` is [our own definition](events.md#the-memory-of-a-jump), and not one of the paper's. "
    "The paper gives no step or transient; these runs use dt 0.01 and periods 201 to 300. "
    "`fracjax info` on the result lists regimes and periods.\n"
)


def page() -> str:
    """docs/papers.md."""
    lines = [_INTRODUCTION]
    with warnings.catch_warnings(action="ignore", category=FracjaxWarning):
        for title, claims in _PAPERS.items():
            lines += [f"## {title}\n", *([_NOTE] if claims is _alidousti else [])]
            lines += ["| The paper | Computed | Verdict | Command |", "|---|---|---|---|"]
            lines += [
                f"| {each.stated} | {each.computed} | {'agrees' if each.holds else '**differs**'} | `{each.command}` |"
                for each in claims()
            ]
            lines.append("")
    return "\n".join(lines)
