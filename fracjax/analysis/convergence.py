"""Judging a run against the same points at half the step."""

from typing import Any

import numpy as np

from fracjax.codes import Regime, Status
from fracjax.sampling import Sampler
from fracjax.storage.schema import Fields

TOLERANCE = 0.01  # of each variable's size: about what shows in a diagram
_SENSITIVE_SHARE = 0.25  # of the points may change status or regime, if they are sensitive to any change at all
NUDGE = 1e-9
_MAGNIFIED = 20
_IRREGULAR = (Regime.QUASIPERIODIC, Regime.CHAOTIC, Regime.APERIODIC)


def compare_runs(runs: dict[str, Fields], initial: np.ndarray, sampler: Sampler, rate: float) -> dict[str, Any]:
    """The error, and whether status and regime held.

    `runs` holds "coarse" and "fine" (the whole run), "early", "early_fine" and perhaps "early_exact" (its first
    periods), and for a time series "path", "path_fine" and "path_nudged" (all of it from t = 0).
    The error falls like h^rate.
    """
    coarse, fine = runs["coarse"], runs["fine"]
    # A high quantile, not the maximum: next to a blow-up every error would look small.
    sizes = [np.quantile(np.abs(np.nan_to_num(runs[name]["samples"])), 0.95, axis=1) for name in ("fine", "early_fine")]
    size = np.maximum.reduce([*sizes, np.abs(initial), np.full(initial.shape, 1e-300)])[:, None]

    def gaps(one: str, other: str) -> np.ndarray:
        """(points, samples)."""
        a, b = runs[one]["samples"], runs[other]["samples"]
        return np.nan_to_num(np.abs(a - b) / np.maximum(size, np.abs(b))).max(axis=2)

    regimes = [np.where(np.isin(run["regime"], _IRREGULAR), Regime.APERIODIC, run["regime"]) for run in (coarse, fine)]
    regular = np.isin(regimes, (Regime.EQUILIBRIUM, Regime.PERIODIC))
    # An orbit that never repeats magnifies any error, so only the first half of its early run counts.
    time = np.nan_to_num(runs["early"]["time"])
    counts = (regular[0] & regular[1])[:, None] | (time <= 0.501 * time.max(axis=1, keepdims=True))
    early = gaps("early", "early_fine").max(axis=1, where=counts, initial=0)
    same = (regimes[0] == regimes[1]) & (coarse["period"] == fine["period"])
    late = np.zeros(len(size))  # stays 0 for orbits that never repeat: the early runs and their regime judge them
    if "path" in runs:  # only as long as the orbit does not magnify a nudge to its start, as chaos and blow-ups do
        calm = np.maximum.accumulate(gaps("path_nudged", "path_fine"), axis=1) < _MAGNIFIED * NUDGE
        late = gaps("path", "path_fine").max(axis=1, where=calm, initial=0)
    for i in np.flatnonzero(same & regular[0]) if sampler.samples_per_cycle else ():
        cycle = max(1, coarse["period"][i]) * sampler.samples_per_cycle
        late[i] = _cycle_distance(coarse["samples"][i] / size[i], fine["samples"][i] / size[i], cycle)
    # A wandering start can end on either of two coexisting cycles. That is a change of regime, not an error in one.
    switched = regular[0] & (late > np.maximum(10 * TOLERANCE, 100 * early))
    error = np.minimum(np.maximum(early, np.where(switched, 0.0, late)) / (1 - 2.0**-rate), 1e6)

    # A true blow-up or early failure keeps its time. One that the scheme causes moves with the step, or goes away.
    kept_time = (coarse["status"] == fine["status"]) & (np.abs(coarse["failed_at"] / fine["failed_at"] - 1) <= 0.1)
    unstable = ((coarse["status"] == Status.DIVERGED) | (runs["early"]["status"] != Status.OK)) & ~kept_time
    status_changed = (coarse["status"] != fine["status"]) | unstable
    # A transient has no cycle to compare, but its samples should end in the same range.
    ranges = [_late_range(run["samples"] / size) for run in (coarse, fine)]
    shifted = np.nan_to_num(np.abs(ranges[0] - ranges[1])).max(axis=(0, 2)) > 10 * TOLERANCE
    unsettled, failed = (np.equal(regimes, code).any(axis=0) for code in (Regime.UNSETTLED, Regime.FAILED))
    regime_changed = switched | (~failed & np.where(unsettled, shifted & ("path" not in runs), ~same))
    changed = status_changed | regime_changed
    # An orbit that never repeats may leave the domain, or fall onto a cycle, at any time whatever the step.
    excused = (switched | ~regular.all(axis=0)) & (runs["early"]["status"] == runs["early_fine"]["status"])
    # One regular point of many may sit on a bifurcation, which any change of step moves a little.
    held = (changed & ~excused).sum() <= len(size) // 16 and changed.sum() <= _SENSITIVE_SHARE * len(size)
    broke = unstable | (coarse["status"] == Status.NOT_CONVERGED)
    history_error = float(gaps("early", "early_exact").max()) if "early_exact" in runs else 0.0
    return {
        "passed": bool(max(error.max(), history_error) <= TOLERANCE and held and not broke.any()),
        "points": len(size),
        "error": float(error.max()),
        "tolerance": TOLERANCE,
        "history_error": history_error,
        "status_changed": int(status_changed.sum()),
        "regime_changed": int(regime_changed.sum()),
    }


def _cycle_distance(one: np.ndarray, other: np.ndarray, cycle: int) -> float:
    """Between the last cycles of two sequences (count, d), as sets: either may be a step ahead of the other."""
    one, other = (samples[np.isfinite(samples[:, 0])][-cycle:] for samples in (one, other))
    gaps = np.abs(one[:, None] - other[None]).max(axis=2)
    return float(max(gaps.min(axis=0).max(), gaps.min(axis=1).max()))


def _late_range(samples: np.ndarray) -> np.ndarray:
    """(2, n, d) the least and the greatest of the later half of each point's samples."""
    count = np.isfinite(samples[..., :1]).sum(axis=1, keepdims=True)
    late = np.where(np.arange(samples.shape[1])[:, None] >= count // 2, samples, np.nan)
    return np.stack([np.fmin.reduce(late, 1), np.fmax.reduce(late, 1)])
