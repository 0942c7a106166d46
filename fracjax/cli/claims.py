"""What the papers state, beside what the shipped jobs compute.

Each paper's statements are in a claims.yaml beside its jobs. One has `where`, `says`, a `check` named in CHECKS, the
`job` with its overrides, and that check's own keys, to which `says` may refer in braces.
"""

import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import yaml

from fracjax.api.sweep import carried_out
from fracjax.codes import Regime, Status
from fracjax.continuation.equilibria import Equilibrium, equilibria
from fracjax.errors import FracjaxWarning
from fracjax.jobs import shipped
from fracjax.jobs.build import build_axes, build_run, build_system
from fracjax.jobs.compose import Override, composed
from fracjax.jobs.continued import find_cycles
from fracjax.jobs.jobfile import read_job_file
from fracjax.jobs.schema import Job, convert
from fracjax.results.result import Result
from fracjax.storage.atomic import replacing

_SAME_NUMBER, _SAME_ORDER = 0.005, 0.001
_DIFFERENT_CYCLES = 0.05  # of the largest sample
_METHOD = """\
`fracjax claims -o docs/papers.md` writes this page from real runs. Each row sets a statement of a paper beside the
value that the command in its last column computes. "Differs" says only that the printed equations and parameters give
another value. A printed number agrees if it is within half a percent, and a printed order if it is within 0.001.
We had the papers' text, not their images. [All the figures](figures.md) are on one page.
"""


class Finding(NamedTuple):
    computed: str
    holds: bool
    command: str


def _job(words: str) -> Job:
    name, *overrides = words.split()
    data = read_job_file(shipped.folder("sweeps") / f"{name}.yaml")
    return convert(Job, composed(data | {"step_check": False}, [Override.parse(each) for each in overrides]))


def _of_sweep(judge: Callable[..., tuple[str, Any]]) -> Callable[..., Finding]:
    return lambda job, **keys: Finding(*judge(_swept(job), **keys), f"fracjax sweep {job}")


def _of_equilibrium(judge: Callable[..., tuple[str, Any]]) -> Callable[..., Finding]:
    """It is given the one nearest to `near`."""

    def check(job: str, near: list[float], **keys: Any) -> Finding:
        found = equilibria(build_system(_job(job), shipped.folder("sweeps")), _job(job).params)
        nearest = min(found, key=lambda each: float(np.abs(each.state - near).max()))
        order = f" order={keys['order']:g}" if "order" in keys else ""
        return Finding(*judge(nearest, near, **keys), f"fracjax stability {job}{order}")

    return check


@lru_cache(maxsize=1)  # claims on one run stand together
def _swept(words: str) -> Result:
    return carried_out(build_run(_job(words), shipped.folder("sweeps")))


def _point(values: Any) -> str:
    return f"({', '.join(f'{value:.7g}' for value in values)})"


def _span(result: Result, chosen: np.ndarray) -> str:
    if not chosen.any():
        return "no value"
    name, values = next(iter(result.axes.items()))
    return f"{chosen.sum()} of {chosen.size} values ({name} {values[chosen].min():.3g} to {values[chosen].max():.3g})"


def _regime(result: Result, regime: str, occurs: bool = True) -> tuple[str, bool]:
    chosen = result.regime == Regime[regime.upper()]
    return f"{regime} at {_span(result, chosen)}", chosen.any() == occurs


def _period_changes(result: Result, steps: list[list[int]]) -> tuple[str, bool]:
    """Each step, from one period to another, must occur after the step before it."""
    changes, met = iter(result.period_changes()), []
    for step in steps:
        if change := next((each for each in changes if list(each[2:]) == step), None):
            met.append(f"{step[0]} to {step[1]} by {change[1]:.3f}")
    return f"period {', '.join(met) or 'does not change so'}", len(met) == len(steps)


def _coexistence(result: Result) -> tuple[str, bool]:
    periods = np.where(result.regime == Regime.PERIODIC, result.period, np.nan)
    several = np.fmax.reduce(periods, axis=1) > np.fmin.reduce(periods, axis=1)
    starts = periods.shape[1]
    return (
        f"{starts} starts reach cycles of different periods at {several.sum()} of {several.size} values",
        several.any(),
    )


def _hysteresis(result: Result) -> tuple[str, bool]:
    up, down = np.moveaxis(result.samples[..., 0].max(axis=-1), -1, 0)
    loop = (result.period > 0).all(axis=-1) & (np.abs(up - down) > _DIFFERENT_CYCLES * up)
    return f"up and down give different cycles at {_span(result, loop)}", loop.any()


def _period_without_chaos(result: Result, period: int) -> tuple[str, bool]:
    chaotic, chosen = result.regime == Regime.CHAOTIC, result.period == period
    left = f"{np.mean(result.status == Status.LEFT_DOMAIN):.0%} leave the domain"
    computed = f"period {period} at {_span(result, chosen)}; chaotic at {_span(result, chaotic)}; {left}"
    return computed, chosen.any() and not chaotic.any()


def _departure(result: Result, remark: str) -> tuple[str, bool]:
    ending = f"{Status(result.status.item()).name} at t = {result.failed_at.item():.1f}"
    return f"{ending}; {remark}", result.regime.item() != Regime.EQUILIBRIUM


def _flip(job: str) -> Finding:
    keys = _job(job)
    found = find_cycles(keys, build_system(keys, shipped.folder("sweeps")), build_axes(keys))
    flips = [each.value for each in found.bifurcations if each.kind == "flip"]
    computed = f"the first flip is at {found.axis} = {flips[0]:.6g}" if flips else "no flip"
    return Finding(computed, bool(flips), f"fracjax cycles {job}")


def _place(found: Equilibrium, near: list[float]) -> tuple[str, bool]:
    return _point(found.state), np.allclose(found.state, near, _SAME_NUMBER, 0)


def _stability(found: Equilibrium, near: list[float], order: float, verdict: str) -> tuple[str, bool]:
    computed = f"{_point(found.state)} is {found.verdict(order)}; critical order {found.critical_order:.6f}"
    return computed, found.verdict(order) == verdict


def _hopf(found: Equilibrium, near: list[float], critical: float) -> tuple[str, bool]:
    return f"critical order {found.critical_order:.6f}", abs(found.critical_order - critical) <= _SAME_ORDER


def _argument(found: Equilibrium, near: list[float], angle: float) -> tuple[str, bool]:
    return f"{found.critical_order * np.pi / 2:.5f}", abs(found.critical_order - angle * 2 / np.pi) <= _SAME_ORDER


CHECKS: dict[str, Callable[..., Finding]] = {
    "regime": _of_sweep(_regime),
    "period_changes": _of_sweep(_period_changes),
    "coexistence": _of_sweep(_coexistence),
    "hysteresis": _of_sweep(_hysteresis),
    "period_without_chaos": _of_sweep(_period_without_chaos),
    "departure": _of_sweep(_departure),
    "flip": _flip,
    "place": _of_equilibrium(_place),
    "stability": _of_equilibrium(_stability),
    "hopf": _of_equilibrium(_hopf),
    "argument": _of_equilibrium(_argument),
}


def paper(name: str) -> dict[str, Any]:
    """Its `title`, `model`, `claims` and perhaps a `note`."""
    return dict(yaml.safe_load((shipped.paper_folder(name) / shipped.CLAIMS).read_text("utf-8")))


def examined(where: str, says: str, check: str, job: str, **keys: Any) -> tuple[str, Finding]:
    """A claim as it is stated, and what we find."""
    with warnings.catch_warnings(action="ignore", category=FracjaxWarning):
        finding = CHECKS[check](job, **keys)
    return f"{where}: {says.format(**keys | {'near': _point(keys.get('near', ()))})}", finding


def page() -> str:
    """docs/papers.md."""
    overview, tables = ["| Paper | Agree | What differs |", "|---|---|---|"], []
    for each in map(paper, shipped.PAPERS):
        rows = [examined(**claim) for claim in each["claims"]]
        differing = [stated for stated, finding in rows if not finding.holds]
        agreeing = f"{len(rows) - len(differing)} of {len(rows)}"
        overview.append(f"| {each['title']} | {agreeing} | {'; '.join(differing) or 'Nothing'} |")
        tables.append(f"\n## {each['title']}: `{each['model']}`\n")
        if "note" in each:
            tables.append(each["note"])
        tables += ["| The paper | Computed | Verdict | Command |", "|---|---|---|---|"]
        for stated, (computed, holds, command) in rows:
            tables.append(f"| {stated} | {computed} | {'agrees' if holds else '**differs**'} | `{command}` |")
    return "\n".join(["# The five papers\n", *overview, "", _METHOD.rstrip(), *tables, ""])


def claims(arguments: Namespace) -> None:
    text = page()
    if arguments.output is None:
        return print(text, end="")
    with replacing(arguments.output) as temporary:
        temporary.write_text(text, encoding="utf-8")
    print(f"Wrote {arguments.output}")
