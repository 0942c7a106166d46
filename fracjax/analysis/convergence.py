"""Judging a run against the same points at half the step."""

from typing import Any

import numpy as np

from fracjax.codes import Regime, Status
from fracjax.sampling import Sampler

TOLERANCE = 0.01  # of each variable's size: about what shows in a diagram
_SENSITIVE_SHARE = 0.25  # of the points may change status or regime, if they are sensitive to any change at all
_IRREGULAR = (Regime.QUASIPERIODIC, Regime.CHAOTIC, Regime.APERIODIC)
Fields = dict[str, np.ndarray]


def compare_runs(runs: dict[str, Fields], initial: np.ndarray, sampler: Sampler, rate: float) -> dict[str, Any]:
    """The error, and whether status and regime held.

    `runs` holds "coarse" and "fine" (the whole run), "early", "early_fine" and perhaps "early_exact" (its first
    periods). The error falls like h^rate. Orbits that never repeat are judged by the early runs and their regime.
    """
    coarse, fine = runs["coarse"], runs["fine"]
    sizes = [np.abs(np.nan_to_num(runs[name]["samples"])).max(axis=1) for name in ("fine", "early_fine")]
    size = np.maximum.reduce([*sizes, np.abs(initial), np.full(initial.shape, 1e-300)])[:, None]

    def distance(one: str, other: str) -> np.ndarray:
        return np.nan_to_num(np.abs(runs[one]["samples"] - runs[other]["samples"]) / size).max(axis=(1, 2))

    regimes = [np.where(np.isin(run["regime"], _IRREGULAR), Regime.APERIODIC, run["regime"]) for run in (coarse, fine)]
    regular = np.isin(regimes, (Regime.EQUILIBRIUM, Regime.PERIODIC))
    alike = regular.all(axis=0) & (regimes[0] == regimes[1]) & (coarse["period"] == fine["period"])
    late = np.zeros(len(size))
    for i in np.flatnonzero(alike) if sampler.samples_per_cycle else ():
        cycle = max(1, coarse["period"][i]) * sampler.samples_per_cycle
        late[i] = _cycle_distance(coarse["samples"][i] / size[i], fine["samples"][i] / size[i], cycle)
    if not sampler.samples_per_cycle:  # a time series: the whole of it is the picture
        late = np.where(
            _errors_explode(coarse["samples"] / size, fine["samples"] / size), 0.0, distance("coarse", "fine")
        )
    error = np.minimum(np.maximum(distance("early", "early_fine"), late) / (1 - 2.0**-rate), 1e6)

    status_changed = coarse["status"] != fine["status"]
    settled = ~np.isin(regimes, (Regime.UNSETTLED, Regime.FAILED)).any(axis=0)
    regime_changed = settled & ((regimes[0] != regimes[1]) | (coarse["period"] != fine["period"]))
    # An orbit that never repeats may leave the domain or fall onto a cycle at any time, whatever the step.
    sensitive = ~regular.all(axis=0) & (runs["early"]["status"] == runs["early_fine"]["status"])
    sensitive &= ~status_changed | (
        ~regular.any(axis=0) & ~np.isin(coarse["status"], (Status.DIVERGED, Status.NOT_CONVERGED))
    )
    changed = status_changed | regime_changed
    # One regular point of many may sit on a bifurcation, which any change of step moves a little.
    held = (changed & ~sensitive).sum() <= len(size) // 16 and changed.sum() <= _SENSITIVE_SHARE * len(size)
    both_blew_up = (coarse["status"] == Status.DIVERGED) & (fine["status"] == Status.DIVERGED)
    moved = both_blew_up & (np.abs(coarse["failed_at"] / fine["failed_at"] - 1) > 0.1)
    stuck = coarse["status"] == Status.NOT_CONVERGED
    history_error = float(distance("early", "early_exact").max()) if "early_exact" in runs else 0.0
    return {
        "passed": bool(max(error.max(), history_error) <= TOLERANCE and held and not (moved | stuck).any()),
        "points": len(size),
        "error": float(error.max()),
        "tolerance": TOLERANCE,
        "history_error": history_error,
        "status_changed": int((status_changed | moved).sum()),
        "regime_changed": int(regime_changed.sum()),
    }


def _cycle_distance(one: np.ndarray, other: np.ndarray, cycle: int) -> float:
    """Between the last cycles of two sequences (count, d), as sets: either may be a step ahead of the other."""
    one, other = (samples[np.isfinite(samples[:, 0])][-cycle:] for samples in (one, other))
    gaps = np.abs(one[:, None] - other[None]).max(axis=2)
    return float(max(gaps.min(axis=0).max(), gaps.min(axis=1).max()))


def _errors_explode(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Whether two series (n, count, d) agree for a while and then part exponentially, as chaos or a blow-up makes them.

    A step that is too large shows instead as a gap that grows in proportion to time.
    """
    gap = np.maximum.accumulate(np.nan_to_num(np.abs(one - other)).max(axis=2), axis=1)
    visible = np.argmax(gap > TOLERANCE / 2, axis=1)
    return (visible > 0) & (gap[np.arange(len(gap)), visible // 2] < TOLERANCE / 16)
