"""Confirming that a stored result came from a Python model, where their hashes cannot tell."""

from dataclasses import replace

import numpy as np

from fracjax.codes import Regime, Status
from fracjax.errors import warn
from fracjax.storage.schema import Store
from fracjax.sweeping.running.planned import Run
from fracjax.sweeping.tiles import TileSolver

_POINTS = 32
_NUDGE = 1e-10  # of the start: far more than rounding, which is all that two versions differ by
_ALIKE = 1e-7  # of each variable's size


def reproduces(run: Run, store: Store) -> bool:
    """Whether a spread of the points, solved again, gives the stored samples.

    Chaos magnifies rounding, also on the way to a cycle. So only orbits that are not moved by a nudge are compared.
    """
    run = run.with_step_chosen(store.header.attrs)
    solver = TileSolver(replace(run.problem, starts=store), run.machine) if run.follower else run.solver
    solved = np.flatnonzero(store.take("status", np.arange(store.header.size)) != Status.PENDING)
    size, device = len(solved), solver.machine.devices[0]
    points = solved[np.unique(np.linspace(0, size - 1, min(size, _POINTS)).round().astype(int))]
    nudged = TileSolver(replace(solver.problem, nudge=_NUDGE), solver.machine, judge=False)
    compared = 0
    for part in run.by_plan:
        if (chosen := np.intersect1d(part.points, points)).size:
            ours, moved = (each.solve(part._replace(points=chosen), device) for each in (solver, nudged))
            calm = _alike(ours["samples"], moved["samples"]) & ~np.isin(
                ours["regime"], (Regime.CHAOTIC, Regime.APERIODIC)
            )
            if not _alike(ours["samples"], store.take("samples", chosen))[calm].all():
                return False
            compared += int(calm.sum())
    if size and not compared:
        warn(
            "The stored result has this model's source, but its orbits are too sensitive to confirm that the model "
            "is unchanged. If it has changed, set overwrite=true."
        )
    elif "former_id" in run.header.attrs and compared < size:  # an entry of its data may matter at one point alone
        warn(
            f"The stored result's hash says nothing of this model's data, and {compared} of its {size:,} points were "
            "solved again to confirm it. If the data has changed, set overwrite=true."
        )
    return True


def _alike(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """For each point of two sets of samples."""
    size = np.abs(np.nan_to_num(ours)).max(axis=1, keepdims=True)
    size = np.maximum(size, _ALIKE * size.max(axis=2, keepdims=True))  # a variable at 0 holds only rounding
    return ((np.abs(ours - theirs) <= _ALIKE * size) | (np.isnan(ours) & np.isnan(theirs))).all(axis=(1, 2))
